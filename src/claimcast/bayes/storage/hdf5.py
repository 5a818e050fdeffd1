"""The only code that lets HDF5 parse a file. As a script it does so in a process that may hang or crash."""

import io
import sys
from typing import Any

import h5py
import numpy as np

EXTERNAL_REFERENCE_STATUS = 65
"""The script's exit status for an `ExternalReferenceError`, whose message is on standard output."""


class ExternalReferenceError(ValueError):
    """The file has an object that can make HDF5 read another file. The message names its type."""


def read_contents(content: bytes) -> dict[str, Any]:
    """Return Claimcast's root attributes by name, and every numeric array by `group/name`."""
    with h5py.File(io.BytesIO(content), "r") as root:
        _check_self_contained(root)
        entries = {name: np.asarray(root.attrs[name]) for name in root.attrs if name.startswith("claimcast_")}
        for group in root.values():
            if isinstance(group, h5py.Group):
                entries |= {
                    array.name[1:]: array[()] for array in group.values() if array.dtype.kind in "iufb"
                }
    return entries


def _check_self_contained(root: h5py.File) -> None:
    """Check every link and dataset from metadata alone. The traversal follows only hard links."""
    link_types: dict[bytes, int] = {}
    root.id.links.visit(lambda name, link: link_types.update({name: link.type}), info=True)
    if set(link_types.values()) - {h5py.h5l.TYPE_HARD}:  # Claimcast writes no soft link either
        raise ExternalReferenceError("an external or soft link")
    for name in link_types:
        identifier = h5py.h5o.open(root.id, name)
        if isinstance(identifier, h5py.h5d.DatasetID):
            # Even the shape of a virtual dataset can open its source files.
            properties = identifier.get_create_plist()
            if properties.get_layout() == h5py.h5d.VIRTUAL:
                raise ExternalReferenceError("a virtual dataset")
            if properties.get_external_count():
                raise ExternalReferenceError("a dataset with external storage")


if __name__ == "__main__":
    buffer = io.BytesIO()
    try:
        np.savez(buffer, **read_contents(sys.stdin.buffer.read()))
    except ExternalReferenceError as error:
        sys.stdout.write(str(error))
        sys.exit(EXTERNAL_REFERENCE_STATUS)
    sys.stdout.buffer.write(buffer.getbuffer())
