"""Writing a report in the format that its path selects."""

import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal

from claimcast.core.atomic import check_writable, translate_write_errors, write_atomically
from claimcast.core.errors import InputError
from claimcast.core.overwrite import (
    append_checksum,
    append_zip_checksum,
    check_replaceable,
    find_checksum_conflict,
)
from claimcast.core.sources import PathLike, check_not_source
from claimcast.report.content import Report
from claimcast.report.directory import check_directory, write_directory

type Format = Literal["html", "xlsx", "directory"]

_FORMATS: dict[str, Format] = {".html": "html", ".htm": "html", ".xlsx": "xlsx"}
_FILE_SUFFIX = re.compile(r"\.[a-z][a-z0-9]*")  # does not match a directory such as run-1.5 or 2026.12.31


def export(
    report: Report,
    path: PathLike,
    *,
    kind: str = "report",
    overwrite: bool = False,
    inputs: Sequence[PathLike] = (),
) -> Path:
    """Write `.html`, `.xlsx` or a directory atomically. By default it replaces only the same `kind`."""
    check = partial(check_destination, path, kind=kind, overwrite=overwrite, inputs=inputs)
    output_format, target = check(), Path(path).expanduser()
    if output_format == "directory":
        with translate_write_errors(path):
            write_directory(report, target, kind=kind, overwrite=overwrite, inputs=inputs)
        return target
    if output_format == "html":
        from claimcast.report.html import render_page

        page = render_page(report).encode(errors="replace")
        content = append_checksum(page, kind, prefix=b"\n<!-- ", suffix=b" -->\n")
    else:
        from claimcast.report.workbook import render_workbook

        content = append_zip_checksum(render_workbook(report), kind)
    check()  # the file may have changed during rendering
    write_atomically(target, content)
    return target


def check_destination(
    path: PathLike, *, kind: str = "report", overwrite: bool = False, inputs: Sequence[PathLike] = ()
) -> Format:
    """Return the format that `path` selects, or raise if a report may not be written there."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"The report's path is {path!r}. Give FILE.html, FILE.xlsx or a directory.")
    target = Path(path).expanduser()
    check_not_source(target, inputs)
    with translate_write_errors(path):
        output_format = _select_format(target, has_trailing_slash=os.fspath(path).endswith(("/", os.sep)))
        if output_format == "directory":
            check_writable(path, is_directory=True)
            check_directory(target, kind=kind, overwrite=overwrite, inputs=inputs)
        else:
            check_replaceable(path, partial(find_checksum_conflict, kind=kind), overwrite=overwrite)
    return output_format


def _select_format(target: Path, *, has_trailing_slash: bool) -> Format:
    suffix = target.suffix.lower()
    if has_trailing_slash:
        return "directory"
    if suffix in _FORMATS:
        if target.is_dir():
            raise InputError(
                f"Cannot write the file {target}: a directory has that name. Choose another path."
            )
        return _FORMATS[suffix]
    if _FILE_SUFFIX.fullmatch(suffix) and not target.is_dir():
        raise InputError(
            f"Cannot write a report as {suffix}. Give FILE.html, FILE.xlsx, or a directory for CSV and PNG "
            "files (end its name with / if it has a dot)."
        )
    return "directory"
