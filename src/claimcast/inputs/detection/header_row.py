"""The header row of one table: finding it below the titles, and separating the data from the footnotes."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from claimcast.containers.periods import parse_periods
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Severity
from claimcast.core.formatting import format_list, quote_value
from claimcast.core.messages import Option
from claimcast.inputs.options import FileOptions
from claimcast.inputs.parsing.ages import parse_age_band, parse_development_age
from claimcast.inputs.parsing.amounts import is_numeric_text
from claimcast.inputs.parsing.names import is_role_name
from claimcast.inputs.parsing.units import is_unit_statement
from claimcast.inputs.schemas import Schema
from claimcast.inputs.table import Column, Table, match_regex, to_numpy, to_text_array

PREVIEW_ROW_COUNT = 100
UNIT = re.compile(
    r"[(\[].*[)\]]|(?:in )?(?:[TkM]?(?:EUR|USD|CHF|GBP|[€$£%])|years?|months?|Jahre?)"
    "|(?i:persons|personen|number|count|anzahl)"
)
_YEAR = r"(?:19|20)\d\d"

type Row = tuple[str, ...]


class Header(NamedTuple):
    """A candidate header: its index, and how many of its cells are role names, axis labels and non-blank."""

    row: int
    role_count: int
    label_count: int
    cell_count: int


@dataclass(frozen=True)
class HeaderSearch:
    """Recognises the header of a table of `schema`, including the column names in `options`."""

    schema: Schema
    options: FileOptions

    @cached_property
    def explicit_names(self) -> list[str]:
        """The column names in the `columns` option."""
        names = []
        for value in (self.options.get("columns") or {}).values():
            names += [value] if isinstance(value, str) else list(value or ())
        return names

    @property
    def option_names(self) -> list[str]:
        """The column names in the `columns` and `where` options."""
        return [*self.explicit_names, *(self.options.get("where") or ())]

    def is_role_name(self, name: str) -> bool:
        if self.schema.has_year_columns and name not in self.explicit_names:
            name = (split_measure_and_year(name) or [name])[0]
        return is_role_name(name, self.schema.vocabulary, self.explicit_names)

    def find_header(self, rows: Sequence[Sequence[str]]) -> Header | None:
        """Return the row of role names or axis labels, or else the first text row that spans the table."""
        cell_counts = [sum(map(bool, row)) for row in rows]
        data_widths = [
            count for count, row in zip(cell_counts, rows, strict=True) if any(map(is_numeric_text, row))
        ]
        data_width = max(data_widths, default=0)
        best = fallback = None
        for index, (row, cell_count) in enumerate(zip(rows, cell_counts, strict=True)):
            if cell_count < 2 or cell_count <= data_width / 2:
                continue
            names = [cell for cell in row if cell][:60]
            has_numbers = any(map(is_numeric_text, names))
            if self.schema.has_year_columns and best and has_numbers and _has_years(rows[best.row]):
                break  # the rows below the years say "exposure" and "claim", but are not a header
            labels = _parse_axis_values([name for name in names if not self.is_role_name(name)])
            header = Header(index, sum(map(self.is_role_name, set(names))), len(labels), cell_count)
            is_axis = _is_regular(labels) and not is_numeric_text(row[0])
            is_cornerless_axis = is_axis and not row[0]
            has_roles = header.role_count > 1 or (header.role_count > 0 and len(labels) > 0)
            is_candidate = has_roles or is_cornerless_axis or (is_axis and len(labels) > 2)
            if is_candidate and (best is None or _is_better_header(header, best, is_cornerless_axis)):
                best = header
            elif has_numbers:
                if best and max(best.role_count, best.label_count) > 1:
                    break
            elif fallback is None or (fallback.row >= index - 3 and cell_count > fallback.cell_count):
                fallback = header
        return best or fallback


def _is_better_header(header: Header, best: Header, is_cornerless_axis: bool) -> bool:
    return (
        header.role_count > best.role_count
        or (is_cornerless_axis and header.cell_count > best.cell_count)
        or (header.role_count > 0 and best.label_count == 1 < header.label_count)
    )


def _is_regular(values: Sequence[float]) -> bool:
    """Return whether `values` are strictly monotonic, in mostly equal steps."""
    steps = np.diff(values)
    is_monotonic = len(steps) > 0 and ((steps > 0).all() or (steps < 0).all())
    return bool(is_monotonic and (steps == steps[-1]).mean() > 0.6)


def split_measure_and_year(name: str) -> tuple[str, str] | None:
    """Return the two parts of a header such as "exposure_2021" or "2021 claim"."""
    match = re.fullmatch(rf"(\D+?)[ _.,:(-]*({_YEAR})\)?|({_YEAR})[ _.,:-]*(\D+)", name[:200])
    if not match or parse_periods([name])[0]:
        return None
    measure, year = match[1] or match[4], match[2] or match[3]
    return (measure, year) if re.search(r"[^\W_]", measure) else None


def _has_years(row: Sequence[str]) -> bool:
    return sum(bool(re.fullmatch(_YEAR, cell)) for cell in row) > 1


def _parse_axis_values(names: Sequence[str]) -> list[float]:
    """Return the values of those `names` that are ages or periods."""
    values: list[float] = []
    for name, period in zip(names, parse_periods(names), strict=True):
        if age := parse_development_age(name):
            values.append(age[0])
        elif period:
            values.append(period.month)
        elif not is_numeric_text(name) and (band := parse_age_band(name)):
            values.append(band[0])
    return values


def preview_rows(table: Table, count: int = PREVIEW_ROW_COUNT) -> list[Row]:
    return list(zip(*(column.cells.slice(0, count).to_pylist() for column in table.columns), strict=True))


def apply_header(table: Table, search: HeaderSearch, row_number: int | None = None) -> int:
    """Name the columns of a table of text, keep only its data rows, and return the header's row number.

    `row_number` is that number, if detection has already determined it.
    """
    is_blank = np.ones(len(table), dtype=bool)
    for column in table.columns:
        is_blank &= column.blank
    if is_blank.all():
        raise InputError(f"{table.subject} is empty.")
    table.drop_rows(is_blank)
    table.columns = [column for column in table.columns if not column.blank.all()]
    position = int(np.searchsorted(table.rows, row_number or 0))
    rows = preview_rows(table, PREVIEW_ROW_COUNT + position)
    if search.schema.has_year_columns:
        _merge_two_row_header(rows, search)
    if row_number is None:
        header = search.find_header(rows)
        if header is None:
            raise _build_missing_header_error(table, rows[0])
        position = header.row
    leading_rows, names = rows[:position], rows[position]
    numeric_row_count = sum(sum(map(is_numeric_text, row)) > max(2, len(row) / 2) for row in leading_rows)
    if numeric_row_count > 1:
        raise _build_missing_header_error(table, rows[0])

    header_row = int(table.rows[position])
    has_adjacent_row = position > 0 and table.rows[position - 1] == header_row - 1
    for index, (column, name) in enumerate(zip(table.columns, names, strict=True)):
        upper = leading_rows[-1][index] if has_adjacent_row else ""
        two_line_name = f"{upper} {name}".strip()
        is_wrapped = upper and upper != name and search.is_role_name(two_line_name)
        column.name = " ".join((two_line_name if is_wrapped else name).split())
    _record_titles(table, leading_rows, is_warning=numeric_row_count > 0 and row_number is None)
    table.drop_rows(np.arange(len(table)) <= position)
    _drop_repeated_headers(table, names)
    if search.schema.has_year_columns:
        _apply_index_names(table, search)
    _drop_comments(table)
    return header_row


def apply_borrowed_header(table: Table, names: Mapping[int, str]) -> int:
    """Give a table without a header the `names` by column index, and return its first row number."""
    table.drop_rows(np.all([column.blank for column in table.columns], axis=0))
    columns = {column.index: column for column in table.columns}
    blanks = to_text_array([""] * len(table))
    table.columns = [
        replace(columns.get(index) or Column("", blanks, index=index), name=name)
        for index, name in names.items()
    ]
    _drop_comments(table)
    table.add_note(f"The rows from {table.rows[0]} of {table.description} have the header of another table.")
    return int(table.rows[0])


def _build_missing_header_error(table: Table, first_row: Row) -> InputError:
    cells = format_list((quote_value(cell) for cell in first_row if cell), 4)
    return InputError(
        t"{table.subject} has no header above its data. Row {table.rows[0]} has {cells}. Add a row that "
        t"names the columns, or give the table's cells with {Option('range')}."
    )


def _record_titles(table: Table, rows: Sequence[Row], *, is_warning: bool) -> None:
    titles = [
        " ".join(filter(None, row))
        for row in rows
        if any(row) and not re.fullmatch('"?sep=.?"?', "".join(row), re.IGNORECASE)
    ]
    if titles:
        table.headings = titles[::-1]
        message = f"Left out above the header: {format_list(map(quote_value, titles), 2)}."
        severity = Severity.WARNING if is_warning else Severity.NOTE
        table.add_finding(Finding("rows-omitted", message, severity=severity, location=table.locate(0)))


def _fill_blank(previous: str, cell: str) -> str:
    return cell or previous


def _merge_two_row_header(rows: list[Row], search: HeaderSearch) -> None:
    """Merge, in place, a row of years and an adjacent row of measures into the lower of the two."""
    for index, (upper, lower) in enumerate(pairwise(rows[:20])):
        filled_upper = accumulate(upper, _fill_blank)
        names = [f"{top} {bottom}" for top, bottom in zip(filled_upper, lower, strict=True)]
        pairs = [
            split_measure_and_year(name) if cell else None for name, cell in zip(names, lower, strict=True)
        ]
        year_counts = Counter(pair[0] for pair in set(pairs) if pair and search.is_role_name(pair[0]))
        if sum(count > 1 for count in year_counts.values()) > 1:
            cells = zip(names, pairs, upper, lower, strict=True)
            rows[index + 1] = tuple(
                name if pair else f"{top} {bottom}".strip() for name, pair, top, bottom in cells
            )
            rows[index] = ("",) * len(upper)
            return


def _apply_index_names(table: Table, search: HeaderSearch) -> None:
    """Name the leading columns from the row below the years, where a pivot table has its index names."""
    cells = [column.get_text(0) for column in table.columns]
    index_count = cells.index("") if "" in cells else 0
    if not index_count or any(cells[index_count:]):
        return
    names, vocabulary = cells[:index_count], search.schema.select_vocabulary("product", "age", "year")
    if not all(is_role_name(name, vocabulary) for name in names) or _parse_axis_values(names):
        return
    headers = [column.name for column in table.columns[index_count:]]
    if len(_parse_axis_values(headers)) + sum(bool(split_measure_and_year(name)) for name in headers) > 1:
        for column, name in zip(table.columns, names, strict=False):
            column.name = name
        table.drop_rows(np.arange(len(table)) == 0)


def _drop_repeated_headers(table: Table, names: Row) -> None:
    is_header = np.ones(len(table), dtype=bool)
    for column, name in zip(table.columns, names, strict=True):
        if is_header.any():
            is_header &= to_numpy(pc.equal(column.cells, name))
    table.drop_rows(is_header, "the header where it is repeated")


def _drop_comments(table: Table) -> None:
    """Drop the rows that start with #, a first row of units or rules, and the footnotes."""

    def get_cells(position: int) -> list[str]:
        return [text for column in table.columns if (text := column.get_text(position))]

    is_comment = to_numpy(pc.starts_with(table.columns[0].cells, "#"))
    if is_comment.any():
        for column in table.columns[1:]:
            is_comment &= ~match_regex(column.cells, r"^\W*\d")
    units = [text for text in dict.fromkeys(get_cells(0)) if is_unit_statement(text)]
    is_comment[0] |= all(
        text in units or UNIT.fullmatch(text) or not text.strip("-+= ") for text in get_cells(0)
    )
    if is_comment[0] and len(units) == 1:
        table.headings = [*table.headings, *units]
    for position in range(len(table) - 1, max(len(table) - PREVIEW_ROW_COUNT, 0), -1):
        first, *rest = get_cells(position)
        is_sparse = not rest or (len(rest) < len(table.columns) / 2 and not any(map(is_numeric_text, rest)))
        is_footnote = is_sparse or first.endswith(":") or is_comment[position]
        if not is_footnote or is_numeric_text(first) or parse_periods([first])[0]:
            break
        is_comment[position] = True
    if is_comment.any():
        rows = [get_cells(position) for position in np.flatnonzero(is_comment)[:PREVIEW_ROW_COUNT].tolist()]
        has_numbers = any(sum(map(is_numeric_text, row)) > 1 for row in rows)
        table.drop_rows(is_comment, f"comments such as {quote_value(rows[0][0])}", is_warning=has_numbers)
