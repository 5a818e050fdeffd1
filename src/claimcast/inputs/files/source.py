"""Dispatch on the type of a source. A file's content determines its format, not its suffix."""

import os
from pathlib import Path

import pandas as pd

from claimcast.core.errors import InputError
from claimcast.core.sources import register_source
from claimcast.inputs import limits
from claimcast.inputs.detection.header_row import HeaderSearch
from claimcast.inputs.files.frames import read_arrow, read_frame, read_parquet
from claimcast.inputs.files.text import read_text
from claimcast.inputs.files.workbook import read_workbook
from claimcast.inputs.sheet import Sheet, Workbook
from claimcast.inputs.table import Table

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06", b"\xd0\xcf\x11\xe0")
_PARQUET_SIGNATURE = b"PAR1"
_UNSUPPORTED_SIGNATURES = {
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF. Save the table as CSV or xlsx",
    b"\x89HDF": "a saved fit or another HDF5 file. Give the table as CSV or xlsx",
}


def open_source(source: object, search: HeaderSearch) -> Table | Sheet | Workbook:
    """Load the cells of `source`. `search` identifies the header where the format has none."""
    if isinstance(source, pd.Series) and source.index.nlevels > 1:  # the sums of a groupby
        source = source.to_frame(source.name or "value")
    if isinstance(source, pd.DataFrame):
        return read_frame(source, search)
    has_arrow_interface = hasattr(source, "__arrow_c_stream__") or hasattr(source, "__arrow_c_array__")
    if has_arrow_interface and not isinstance(source, pd.Series):
        return read_arrow(source, search)
    if not isinstance(source, str | os.PathLike):
        hint = " Call its collect() first." if hasattr(source, "collect") else ""
        raise InputError(
            "Give the path of a file, a pandas DataFrame or a data frame with the Arrow interface, not "
            f"{type(source).__name__}.{hint}"
        )
    try:
        path = Path(source).expanduser()
        if not path.is_file():
            problem = "is a directory, a pipe or a device" if path.exists() else "does not exist"
            raise InputError(f"{source} {problem}. Give the path of a CSV, xlsx or Parquet file.")
        return _open_file(path, search)
    except OSError as error:
        raise InputError(
            f"{source} could not be read: {error.strerror or error}. Is it open elsewhere?"
        ) from None


def _open_file(path: Path, search: HeaderSearch) -> Table | Sheet | Workbook:
    limits.check_limit(
        path.name, path.stat().st_size, limits.MAX_FILE_BYTES, "bytes", "Keep fewer columns or rows."
    )
    with path.open("rb") as file:
        signature = file.read(4)
    register_source(path)
    for prefix, problem in _UNSUPPORTED_SIGNATURES.items():
        if signature.startswith(prefix):
            raise InputError(f"{path.name} is {problem}.")
    if signature in _WORKBOOK_SIGNATURES:
        return read_workbook(path, search.options)
    if signature == _PARQUET_SIGNATURE:
        return read_parquet(path, search)
    return read_text(path, search)
