"""Text files: delimited, or in columns aligned by spaces."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import WHITESPACE, quote_value
from claimcast.core.messages import Option
from claimcast.inputs import limits
from claimcast.inputs.detection.header_row import PREVIEW_ROW_COUNT, HeaderSearch
from claimcast.inputs.files.decoding import decode_blocks, resolve_encoding
from claimcast.inputs.parsing.amounts import is_numeric_text
from claimcast.inputs.sheet import Sheet
from claimcast.inputs.table import Column, Table, match_regex, to_numpy, to_text_array

_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_PREFIX_LENGTH = 1_000_000


class _TextSummary(NamedTuple):
    prefix: str
    line_count: int
    has_quotes: bool


def read_text(path: Path, search: HeaderSearch) -> Sheet:
    encoding = resolve_encoding(path, search.options.get("encoding"))
    prefix, line_count, has_quotes = _scan_text(path, encoding)
    aligned_width = (
        _count_aligned_columns(prefix, search) if search.options.get("separator", " ") == " " else 0
    )
    separator, widths = (
        (" ", [aligned_width]) if aligned_width else _detect_separator(prefix, path.name, search)
    )
    limits.check_shape(path.name, line_count, max(widths))
    width = Counter(widths).most_common(1)[0][0]
    irregular_widths: dict[int, int] = {}
    if aligned_width:
        arrays = _parse_aligned(path, encoding, width)
    else:
        arrays, irregular_widths = _parse_delimited(path, encoding, separator, width)
    # Popping frees each array as soon as it is trimmed.
    columns = [
        Column("", _trim_cells(arrays.pop(0), has_quotes), index=index) for index in range(len(arrays))
    ]
    separator_name = "spaces" if separator == " " else _SEPARATOR_NAMES.get(separator, quote_value(separator))
    rows = np.arange(1, len(columns[0].cells) + 1, dtype=np.int32)
    table = Table(
        columns, rows, path.name, f"{separator_name}, {encoding}", search.options, separator=separator
    )
    if encoding == "cp1252" and "encoding" not in search.options:
        table.add_note(
            t"Read the text as cp1252. If its accented letters are wrong, give {Option('encoding')}."
        )
    if has_quotes and len(table) != line_count:
        _reject_unclosed_quotes(table, width)
    return Sheet(table, check_table=partial(_check_row_widths, irregular_widths, width))


def _scan_text(path: Path, encoding: str) -> _TextSummary:
    """Decode the whole file once, and raise if it cannot be a table."""
    prefix = block = ""
    newline_count = carriage_return_count = 0
    has_quotes = False
    for block in decode_blocks(path, encoding):
        prefix = prefix or block[:_PREFIX_LENGTH].lstrip("\ufeff")
        newline_count += block.count("\n")
        carriage_return_count += block.count("\r") if "\r" in block else 0
        has_quotes = has_quotes or '"' in block
        if "\0" in block:
            raise InputError(
                t"{path.name} is not text in {encoding}. Save it as CSV or xlsx, "
                t"or give {Option('encoding')}."
            )
    if not prefix.strip(WHITESPACE):
        raise InputError(f"{path.name} is empty.")
    if re.match(r'(?i)\s*(<(!doctype|\?xml|html|table)|\[?\s*{\s*")', prefix):
        raise InputError(f"{path.name} holds HTML, XML or JSON. Save the table as CSV or xlsx.")
    line_count = max(newline_count, carriage_return_count)
    if not block.endswith(("\n", "\r")):
        line_count += 1
    return _TextSummary(prefix, line_count, has_quotes)


def _count_aligned_columns(prefix: str, search: HeaderSearch) -> int:
    """Return the number of columns if spaces separate them and every row fills them all, or else 0."""
    rows = [line.split() for line in prefix[:100_000].splitlines()[:PREVIEW_ROW_COUNT] if line.strip()]
    for title_count in range(min(len(rows) - 2, 10)):
        names, *body = rows[title_count:]
        is_delimited = re.search('[,;|"]', "".join(names)) or "\t" in prefix.partition(names[-1])[2][:1000]
        if is_delimited or len(names) <= 2 or {len(row) for row in body} != {len(names)}:
            continue
        header = search.find_header([names, *body])
        if header and header.row == 0 and header.role_count > 1 and any(map(is_numeric_text, body[0])):
            return len(names)
    return 0


def _parse_aligned(path: Path, encoding: str, width: int) -> list[Any]:
    """Split each line at runs of spaces. A line of another `width` is a title or a note, and is one cell."""
    lines = "".join(decode_blocks(path, encoding)).lstrip("\ufeff").splitlines()
    padding = [""] * (width - 1)
    rows = [cells if len(cells) == width else [" ".join(cells), *padding] for cells in map(str.split, lines)]
    return [to_text_array(cells) for cells in zip(*rows, strict=True)]


def _parse_first_rows(text: str, separator: str) -> list[list[str]]:
    rows: list[list[str]] = []
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    trimmed_rows = ([cell.strip(WHITESPACE) for cell in row] for row in reader)
    with suppress(csv.Error):  # a field above the size limit: the rows before it suffice
        rows.extend(islice(filter(any, trimmed_rows), PREVIEW_ROW_COUNT))
    return rows


def _detect_separator(prefix: str, source: str, search: HeaderSearch) -> tuple[str, list[int]]:
    """Return the separator that gives the best header, and the widths of the first rows."""
    declaration = re.match(r'"?sep=([^\w\r\n"\x80-\U0010ffff])', prefix, re.IGNORECASE)
    explicit = search.options.get("separator") or (declaration and declaration[1])
    candidates = (
        [explicit] if explicit else [separator for separator in _SEPARATOR_NAMES if separator in prefix]
    )
    scores, widths = {}, {}
    for separator in candidates:
        rows = _parse_first_rows(prefix, separator)
        widths[separator] = [len(row) for row in rows if len(row) > 1]
        if widths[separator]:
            limits.check_shape(source, 1, max(widths[separator]))
            header = search.find_header(rows)
            scores[separator] = (
                header.role_count + header.label_count if header else -1,
                len(widths[separator]),
            )
    if not scores:
        first_line = quote_value(prefix.strip(WHITESPACE).partition("\n")[0])
        raise InputError(
            t"{source} has only one column: it starts with {first_line}. "
            t"Save it as CSV, or give {Option('separator')}."
        )
    best = max(scores, key=scores.__getitem__)
    return best, widths[best]


def _parse_delimited(
    path: Path, encoding: str, separator: str, width: int
) -> tuple[list[Any], dict[int, int]]:
    """Return the cells by column, and by row number the width of each row that does not have `width`."""
    irregular_lines: dict[int, str] = {}

    def defer_row(row: Any) -> str:
        irregular_lines[row.number] = row.text
        return "skip"

    names = [str(index) for index in range(width)]
    try:
        with path.open("rb") as file:
            arrays = pyarrow.csv.read_csv(
                file,
                pyarrow.csv.ReadOptions(
                    column_names=names, encoding=encoding, use_threads=False, block_size=1 << 22
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=separator,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=defer_row,
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
            ).columns
    except pa.ArrowInvalid as error:
        raise InputError(
            f"{path.name} is not a table of text. Look for an unclosed quote. ({quote_value(error)})"
        ) from None
    irregular_rows = {}
    for number, line in irregular_lines.items():
        rows = _parse_first_rows(line, separator)
        if not rows and line.strip(WHITESPACE + separator + '"'):
            raise InputError(
                f"Row {number} of {path.name} has a cell too long to be data. Look for an unclosed quote."
            )
        irregular_rows[number] = rows[0] if rows else []
    if irregular_rows:
        _insert_rows(arrays, irregular_rows, path.name)
    return arrays, {number: len(row) for number, row in irregular_rows.items()}


def _insert_rows(arrays: list[Any], rows_by_number: dict[int, list[str]], source: str) -> None:
    """Insert rows of any width into the column `arrays`, in place, padding with blanks."""
    rows = list(rows_by_number.values())
    regular_count, width = len(arrays[0]), max(len(arrays), *map(len, rows))
    limits.check_shape(source, regular_count + len(rows), width)
    is_inserted = np.zeros(regular_count + len(rows), dtype=bool)
    is_inserted[np.array(list(rows_by_number)) - 1] = True
    order = np.where(is_inserted, regular_count + is_inserted.cumsum(), (~is_inserted).cumsum()) - 1
    blanks = pa.chunked_array([pa.repeat(pa.scalar("", pa.large_string()), regular_count)])
    arrays += [blanks] * (width - len(arrays))
    for index in range(width):
        inserted = to_text_array([row[index] if index < len(row) else "" for row in rows])
        arrays[index] = pa.chunked_array([*arrays[index].chunks, inserted]).take(order)


def _trim_cells(cells: Any, has_quotes: bool) -> Any:
    cells = pc.utf8_trim(cells, WHITESPACE)
    if has_quotes and pc.any(pc.ends_with(cells, '"')).as_py():
        # Exports write ="007" so that Excel keeps the leading zeros.
        cells = pc.replace_substring_regex(cells, r'^=?"([^"]*)"$', r"\1")
    return cells


def _reject_unclosed_quotes(table: Table, width: int) -> None:
    for column in table.columns:
        spans_rows = match_regex(column.cells, r"[\r\n].*\d")
        if spans_rows.any():
            spans_rows &= to_numpy(pc.count_substring(column.cells, table.separator)) >= width - 1
            table.reject_cells(
                spans_rows, column, "opens a quote that takes in the next rows. Close or remove it."
            )


def _check_row_widths(irregular_widths: dict[int, int], width: int, table: Table, header_row: int) -> None:
    header_width = irregular_widths.get(header_row, width)
    for column in table.columns:
        if column.index >= header_width:
            table.reject_cells(
                match_regex(column.cells, r"^\W*\d"),
                column,
                f"lies beyond the {header_width} columns of the header. Put quotes around a label or a "
                f"number that holds {quote_value(table.separator)}, or name the column.",
            )
    last = table.columns[-1]
    if table.separator == "," and not last.name and match_regex(last.cells, r"^\d+$").any():
        message = f"Column {last.title} is left out. Check that no comma has split a number."
        table.add_finding(Finding("numeric-column-omitted", message, location=table.locate(column=last)))
    # An isolated short row has lost a cell, which may shift the others. In a triangle, most rows are short.
    short_rows = [number for number, row_width in irregular_widths.items() if row_width < header_width]
    positions = np.flatnonzero(np.isin(table.rows, short_rows))
    if 0 < len(positions) <= len(table) / 10:
        message = (
            f"Row {table.rows[positions[0]]} has fewer cells than the header. "
            "Its last ones are read as blank."
        )
        table.add_finding(Finding("short-row", message, location=table.locate(int(positions[0]))))
