"""Workbooks: xlsx, xlsb, xls and ods. Calamine reads the cells."""

import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

import numpy as np
from python_calamine import (
    CalamineError,
    CalamineWorkbook,
    CellError,
    MergedCellsNotSupported,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Severity
from claimcast.core.formatting import format_cell, format_list, quote_value
from claimcast.inputs import limits
from claimcast.inputs.files.xlsx_metadata import WORKBOOK_PART, XlsxMetadata
from claimcast.inputs.options import FileOptions
from claimcast.inputs.sheet import Sheet, Workbook
from claimcast.inputs.table import Column, Table, to_text_array

_CORRUPTION_ERRORS = (
    zipfile.BadZipFile, zlib.error, CalamineError, ParseError, ExpatError, KeyError, EOFError, ValueError,
    RuntimeError, OverflowError,
)  # fmt: skip


def read_workbook(path: Path, options: FileOptions) -> Workbook:
    limits.check_limit(path.name, path.stat().st_size, limits.MAX_WORKBOOK_BYTES, "bytes", "Save it as CSV.")
    content, source = path.read_bytes(), path.name
    with _translate_errors(source):
        archive = _open_archive(content, source) if content.startswith(b"PK") else None
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        xlsx = XlsxMetadata(archive) if archive and WORKBOOK_PART in archive.namelist() else None
        named_areas = tuple(xlsx.read_named_areas()) if xlsx else ()
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]

    def load_sheet(name: str) -> Sheet:
        with _translate_errors(source):
            metadata = xlsx.scan_sheet(name, f"Sheet {quote_value(name)} of {source}") if xlsx else None
            reader = workbook
            if metadata and metadata.stray_cells:
                reader = CalamineWorkbook.from_filelike(io.BytesIO(metadata.content_without_strays))
            columns, row_count = _read_columns(reader, name, metadata.uncalculated if metadata else {})
        rows, description = np.arange(1, row_count + 1), f"sheet {quote_value(name)}"
        cells = Table(columns, rows, source, description, options, epoch=xlsx.epoch if xlsx else None)
        if metadata is None:
            return Sheet(cells, check_table=_report_missing_metadata)
        if metadata.stray_cells:
            cells.add_note(
                f"Left out {format_list(metadata.stray_cells)} of {description}, far from all other cells."
            )
        return Sheet(cells, metadata.hidden_rows, metadata.hidden_columns)

    loaders: dict[str, Callable[[], Sheet]] = {
        sheet.name: partial(load_sheet, sheet.name) for sheet in sheets
    }
    hidden_sheets = frozenset(sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible)
    return Workbook(source, loaders, hidden_sheets, named_areas)


@contextmanager
def _translate_errors(source: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PasswordError:
        raise InputError(f"{source} is password-protected. Save it without a password.") from None
    except BaseException as error:
        # A panic in the Rust library is not an Exception.
        if isinstance(error, _CORRUPTION_ERRORS) or type(error).__name__ == "PanicException":
            raise InputError(
                f"{source} is damaged or cut off, or has a password. Save it as xlsx, without one."
            ) from None
        raise


def _open_archive(content: bytes, source: str) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(content))
    size = sum(member.file_size for member in archive.infolist())
    limits.check_limit(source, size, limits.MAX_WORKBOOK_BYTES, "bytes when unpacked", "Save it as CSV.")
    if not {WORKBOOK_PART, "xl/workbook.bin", "content.xml"} & set(archive.namelist()):
        raise InputError(f"{source} is an archive, but not a workbook. Save the table as xlsx or CSV.")
    if archive.testzip():  # a member may be larger than its declared size
        raise zipfile.BadZipFile
    return archive


def _report_missing_metadata(table: Table, header_row: int) -> None:
    message = (
        f"In the format of {table.source}, an uncalculated formula (and in ods an error such as #REF!) "
        "cannot be told from a blank, nor a hidden row from the others. Save it as xlsx to have them checked."
    )
    has_blanks = any(column.blank.any() for column in table.columns)
    severity = Severity.WARNING if has_blanks else Severity.NOTE
    table.add_finding(Finding("workbook-format-unchecked", message, severity=severity))


def _read_columns(
    workbook: CalamineWorkbook, name: str, formulas: dict[tuple[int, int], str]
) -> tuple[list[Column], int]:
    """Return the non-empty columns of a sheet as text, and its row count. `formulas` replace their cells."""
    try:
        sheet = workbook.get_sheet_by_name(name, load_merged_cells=True)
        merged_ranges = sheet.merged_cell_ranges
    except MergedCellsNotSupported:  # ods
        sheet, merged_ranges = workbook.get_sheet_by_name(name, load_merged_cells=False), []
    rows = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    height = max([len(rows), *(row + 1 for row, _ in formulas)])
    width = max([len(rows[0]) if rows else 0, *(column + 1 for _, column in formulas)])
    cells = np.full((height, width), "", dtype=object)
    if rows:
        cells[: len(rows), : len(rows[0])] = rows
    for cell, formula in formulas.items():
        cells[cell] = formula
    is_merged = np.zeros(cells.shape, dtype=bool)
    for (top, left), (bottom, _) in merged_ranges:
        if top < height and left < width:
            cells[top + 1 : bottom + 1, left] = cells[top, left]
            is_merged[top + 1 : bottom + 1, left] = True
    columns = []
    for index in np.flatnonzero((cells != "").any(axis=0)).tolist():
        values = cells[:, index].tolist()
        texts = [value.value if type(value) is CellError else format_cell(value) for value in values]
        is_number = np.array([type(value) in (float, int) for value in values], dtype=bool)
        columns.append(Column("", to_text_array(texts), is_number, is_merged[:, index], index))
    return columns, height
