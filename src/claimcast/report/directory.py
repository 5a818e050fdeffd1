"""A report as a directory of CSV and PNG files, which may also hold the user's files."""

import hashlib
import json
import os
import re
from collections.abc import Collection, Sequence
from itertools import count
from pathlib import Path

import pandas as pd

from claimcast.core.overwrite import UNRECOGNISED, check_replaceable, find_kind_conflict, reject_conflict
from claimcast.core.progress import print_status
from claimcast.core.sources import PathLike, check_not_source
from claimcast.core.transaction import recover_directory, replace_files
from claimcast.report.content import NOT_CONVERGED, Report
from claimcast.report.images import render_plots
from claimcast.report.text import render_cover_note

COVER_NOTE = "report.txt"
_PROVENANCE = "provenance.csv"
_MANIFEST = ".claimcast-files.json"
_KIND_KEY = "/kind"  # cannot collide with a file name
_FORMULA = re.compile(r"(?![+-]?[\d.]*$)(\s*[=+@-]|[\t\r])")


def write_directory(
    report: Report, directory: Path, *, kind: str, overwrite: bool, inputs: Sequence[PathLike]
) -> None:
    """Replace the previous report, whose files the manifest lists. Files that the user edited are renamed."""
    files = _render_files(report)
    check_directory(directory, kind=kind, overwrite=overwrite, inputs=inputs, names=files)
    checksums = _read_manifest(directory)[1]
    renames = {
        name: _find_backup_name(directory / name)
        for name, checksum in checksums.items()
        if _compute_checksum((directory / name).read_bytes()) != checksum
    }
    manifest = {name: _compute_checksum(content) for name, content in files.items()} | {_KIND_KEY: kind}
    files[_MANIFEST] = json.dumps(manifest).encode()
    old_names = [name for name in checksums | files if os.path.lexists(directory / name)]
    replace_files(directory, files, old_names, renames)
    for name, backup_name in renames.items():
        print_status(f"{directory / name} was edited, and is preserved as {backup_name}.")


def check_directory(
    directory: Path,
    *,
    kind: str,
    overwrite: bool,
    inputs: Sequence[PathLike],
    names: Collection[str] = (COVER_NOTE, _PROVENANCE),
) -> None:
    """Raise unless a report with the files `names` may be written. Every report has the default names."""
    recover_directory(directory)
    existing_kind, checksums = _read_manifest(directory)
    for name in checksums:
        check_not_source(directory / name, inputs)
    if checksums and not overwrite:
        reject_conflict(directory, find_kind_conflict(existing_kind, kind) if existing_kind else UNRECOGNISED)
    for name in names:
        if name not in checksums and os.path.lexists(directory / name):
            check_replaceable(
                directory / name,
                lambda _: "is not from an earlier report",
                overwrite=overwrite,
                inputs=inputs,
            )


def _render_files(report: Report) -> dict[str, bytes]:
    warnings = [*report.warnings] if report.converged else [NOT_CONVERGED, *report.warnings]
    provenance = pd.DataFrame(list(report.describe_provenance().items()), columns=["subject", "value"])
    parts = {
        f"{name}.csv": (_render_csv(table.frame), table.caption) for name, table in report.tables.items()
    }
    parts |= {f"{name}.png": (image.png, image.caption) for name, image in render_plots(report).items()}
    if warnings:
        parts["warnings.csv"] = (_render_csv(pd.DataFrame({"warning": warnings})), "The warnings")
    parts[_PROVENANCE] = (_render_csv(provenance), "What is needed to reproduce the result")
    note = render_cover_note(report, {name: caption for name, (_, caption) in parts.items()})
    return {COVER_NOTE: note.encode(errors="replace")} | {
        name: content for name, (content, _) in parts.items()
    }


def _render_csv(frame: pd.DataFrame) -> bytes:
    """With a byte-order mark, without which Excel misreads accented labels."""
    escaped = frame.copy()
    for index, (_, values) in enumerate(frame.items()):
        if values.dtype.kind not in "iufb":
            escaped.isetitem(index, pd.Series(map(_escape_formula, values), index=values.index, dtype=object))
    return (
        escaped.rename(columns=_escape_formula)
        .to_csv(index=False, lineterminator="\r\n")
        .encode("utf-8-sig", "replace")
    )


def _escape_formula(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _read_manifest(directory: Path) -> tuple[str | None, dict[str, str]]:
    """Return the previous report's kind, and the recorded checksum of each of its files that still exists."""
    try:
        manifest = dict(json.loads((directory / _MANIFEST).read_bytes()))
    except OSError, ValueError, TypeError:
        return None, {}
    names = [path.name for path in directory.iterdir() if path.name in manifest and path.is_file()]
    return manifest.get(_KIND_KEY), {name: manifest[name] for name in names}


def _find_backup_name(path: Path) -> str:
    candidates = (path.with_stem(f"{path.stem} (earlier run {number})") for number in count(1))
    return next(candidate.name for candidate in candidates if not os.path.lexists(candidate))


def _compute_checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
