"""The file format of saved fits and reviews: groups of arrays in NetCDF, a JSON manifest, and a checksum.

The checksum is a last line with the SHA-256 of every byte before it. HDF5 records where its data end, so
ArviZ and other readers ignore it. Every later format must keep the checksum and the root attributes.
"""

import hashlib
import io
import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from claimcast.bayes.storage import hdf5
from claimcast.bayes.storage.hdf5 import EXTERNAL_REFERENCE_STATUS, ExternalReferenceError
from claimcast.core.atomic import write_atomically
from claimcast.core.errors import InputError
from claimcast.core.value_types import normalize_label

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 3
VERSION_KEY = "claimcast_format_version"
MANIFEST_KEY = "claimcast_manifest"
KIND_KEY = "claimcast_holds"

# An intact file takes a small fraction of this time, also on a slow machine.
PARSE_TIMEOUT_SECONDS = 30.0
MIN_BYTES_PER_SECOND = 5e6

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class _UnsupportedFileError(InputError):
    """The file is intact, but has another kind or a later version."""


class Archive(NamedTuple):
    version: int
    manifest: Mapping[str, Any]
    arrays: Mapping[str, Any]
    """By `group/name`."""


def write_archive(
    path: str | os.PathLike[str], kind: str, manifest: Mapping[str, Any], groups: Mapping[str, xr.Dataset]
) -> Path:
    """Write an archive atomically. `kind` is the type of its content, such as "fit".

    The caller must have passed `path` to `check_replaceable`.
    """
    import h5netcdf
    import xarray as xr

    manifest_text = json.dumps(manifest, default=normalize_label)
    root = xr.Dataset(attrs={VERSION_KEY: FORMAT_VERSION, KIND_KEY: kind, MANIFEST_KEY: manifest_text})
    content = io.BytesIO()  # HDF5 crashes the process when one of its writes fails, as on a full disk
    with h5netcdf.File(content, "w") as netcdf:  # an older xarray's to_netcdf cannot write groups to memory
        for name, dataset in [(None, root), *groups.items()]:
            dataset.dump_to_store(xr.backends.H5NetCDFStore(netcdf, group=name, mode="w"))
    write_atomically(path, content.getbuffer(), build_checksum_trailer(content.getbuffer()))
    return Path(path).expanduser()


def read_archive(path: str | os.PathLike[str], kind: str) -> Archive:
    """Verify and read an archive of type `kind`, in the format in which it was written."""
    try:
        content = Path(path).expanduser().read_bytes()
    except (FileNotFoundError, IsADirectoryError) as error:
        raise InputError(f"There is no file {path}.") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    with report_damage(path, kind):
        has_checksum = _ends_with_checksum(content)
        if not has_checksum and (KIND_KEY.encode() in content or not content.startswith(_HDF5_SIGNATURE)):
            raise ValueError("its content does not match its hash")
        entries = hdf5.read_contents(content) if has_checksum else _parse_in_subprocess(content)
        if VERSION_KEY not in entries:
            raise _UnsupportedFileError(f"{path} is a NetCDF file, but not a {kind} that Claimcast saved.")
        version = int(entries.pop(VERSION_KEY).item())
        if not has_checksum and version != 1:
            raise ValueError("its hash is missing")
        if version > FORMAT_VERSION:
            raise _UnsupportedFileError(
                f"{path} has format version {version}, and this Claimcast reads up to version "
                f"{FORMAT_VERSION}. Upgrade Claimcast to open it."
            )
        if (stored_kind := str(entries.pop(KIND_KEY, "fit"))) != kind:
            raise _UnsupportedFileError(f"{path} holds a {stored_kind}, and a saved {kind} is needed here.")
        return Archive(version, json.loads(entries.pop(MANIFEST_KEY).item()), entries)


def has_valid_checksum(path: Path) -> bool:
    with path.open("rb") as file:
        signature = file.read(len(_HDF5_SIGNATURE))
        return signature == _HDF5_SIGNATURE and _ends_with_checksum(signature + file.read())


def _ends_with_checksum(content: bytes) -> bool:
    end = len(content) - len(build_checksum_trailer(b""))
    return content[end:] == build_checksum_trailer(memoryview(content)[:end])


def build_checksum_trailer(content: bytes | memoryview) -> bytes:
    return f"\nclaimcast sha256 {hashlib.sha256(content).hexdigest()}\n".encode()


@contextmanager
def report_damage(path: object, kind: str) -> Iterator[None]:
    """Turn any error in reading the file at `path` into an InputError that names the file."""
    try:
        yield
    except _UnsupportedFileError:
        raise
    except ExternalReferenceError as error:
        raise InputError(
            f"{path} contains {error}, which can read other files on this computer. Claimcast never saves "
            f"one, so the file was modified. Get the original, or repeat the {kind}."
        ) from error
    except Exception as error:  # damage can make any step of reading fail in any way
        raise InputError(
            f"{path} is truncated, damaged, or not a saved {kind} ({error}). "
            f"Copy it again, or repeat the {kind}."
        ) from error


def _parse_in_subprocess(content: bytes) -> dict[str, Any]:
    """Parse format 1, which has no checksum: damage can make HDF5 crash, or loop uninterruptibly."""
    try:
        process = subprocess.run(
            [sys.executable, "-P", hdf5.__file__],
            input=content,
            capture_output=True,
            check=True,
            timeout=PARSE_TIMEOUT_SECONDS + len(content) / MIN_BYTES_PER_SECOND,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
    except subprocess.SubprocessError as error:
        if isinstance(error, subprocess.CalledProcessError) and error.returncode == EXTERNAL_REFERENCE_STATUS:
            raise ExternalReferenceError(error.stdout.decode()) from None
        raise ValueError("HDF5 cannot read it") from error
    except OSError:  # this interpreter is not allowed to start a process
        return hdf5.read_contents(content)
    return dict(np.load(io.BytesIO(process.stdout)))
