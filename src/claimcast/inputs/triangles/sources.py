"""Selection of the tables, rows and columns of a source that hold each measure."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from claimcast.containers.triangle import GRID_COLUMNS, Measure, Triangles
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list, quote_value
from claimcast.core.messages import Message, column_option
from claimcast.inputs.detection.catalog import ALL, TableCatalog, name_tables
from claimcast.inputs.detection.detected_table import DetectedTable
from claimcast.inputs.files.frames import convert_chainladder_triangle
from claimcast.inputs.parsing.filters import filter_rows, match_distinct_values
from claimcast.inputs.parsing.labels import parse_label
from claimcast.inputs.parsing.names import compact_name, infer_basis
from claimcast.inputs.parsing.roles import find_named_columns
from claimcast.inputs.parsing.semantics import infer_measure
from claimcast.inputs.pipeline import detect_tables
from claimcast.inputs.schemas import TRIANGLE
from claimcast.inputs.table import Table
from claimcast.inputs.triangles.options import TriangleOptions
from claimcast.inputs.triangles.premium import PremiumTable, read_premium_tables
from claimcast.inputs.triangles.table_reader import TableTriangles, TriangleReader
from claimcast.inputs.triangles.unit_notes import apply_unit_notes
from claimcast.inputs.triangles.wide import group_columns_by_prefix, is_amount_name, matches_role

_MOVEMENT_PATTERN = r"(?i)change|movement|mvmt|delta|änderung|variation"
_MEASURE_ROLES = ("value", "incurred", "case")
_MAX_MEASURE_LABELS = 50


def read_source(
    source: Any,
    cumulative: bool | None,
    options: TriangleOptions,
    file_options: Mapping[str, Any],
    second_measure: Measure | None = None,
) -> list[TableTriangles]:
    """Read each selected table of `source`, and `second_measure` from the same tables or from others."""
    source, cumulative, options, file_options = _convert_source(source, cumulative, options, file_options)
    value_tables, second_tables, premium_tables = _select_tables(source, file_options, second_measure)
    results = []
    for table in value_tables:
        measure = second_measure or _assign_exported_incurred(table)
        if measure and not second_tables:
            results += _read_both_measures(table, cumulative, options, measure)
        else:
            results.append(
                _read_measure(table, TriangleReader(options, cumulative, "paid" if measure else None))
            )
    if second_measure:
        results += [
            _read_second_measure(table, None, options, second_measure, results[0]) for table in second_tables
        ]
    return [replace(results[0], premium_tables=premium_tables), *results[1:]]


def read_second_source(
    source: Any,
    options: TriangleOptions,
    file_options: Mapping[str, Any],
    measure: Measure,
    paid: TableTriangles,
) -> list[TableTriangles]:
    """Read each selected table of `source` as `measure`, beside the `paid` amounts of another source."""
    source, cumulative, options, file_options = _convert_source(source, None, options, file_options)
    tables, _, _ = _select_tables(source, file_options, None)
    return [_read_second_measure(table, cumulative, options, measure, paid) for table in tables]


def _convert_source(
    source: Any, cumulative: bool | None, options: TriangleOptions, file_options: Mapping[str, Any]
) -> tuple[Any, bool | None, TriangleOptions, Mapping[str, Any]]:
    """Replace a `chainladder.Triangle` with a frame and the options that read it."""
    if type(source).__module__.partition(".")[0] != "chainladder":
        return source, cumulative, options, file_options
    frame = convert_chainladder_triangle(source)
    if cumulative is None:
        cumulative = source.is_cumulative
    elif source.is_cumulative not in (None, cumulative):
        raise InputError(f"The triangle has is_cumulative={source.is_cumulative}. Omit cumulative=.")
    keys = [key for key in source.key_labels if key in frame]
    columns: dict[str, Any] = {"origin": "origin", "development": "valuation", "group": keys, "segment": None}
    if len(source.columns) == 1:
        columns["value"] = str(source.columns[0])
    if cumulative is False and options.records is None:  # chainladder does not store zeros
        options = replace(options, records=True)
    columns |= dict(file_options.get("columns") or {})
    return frame, cumulative, options, {**file_options, "columns": columns}


def _select_tables(
    source: Any, file_options: Mapping[str, Any], second_measure: Measure | None
) -> tuple[list[Table], list[Table], list[PremiumTable]]:
    """Return the tables of values, of `second_measure` and of premium. A role may name a table or a sheet."""
    catalog = detect_tables(source, TRIANGLE, file_options)
    if isinstance(catalog, Table):
        return [catalog], [], []
    options = catalog.search.options
    columns: Any = dict(options.get("columns") or {})
    second_matches = _pop_named_tables(catalog, columns, second_measure) if second_measure else []
    value_matches = _pop_named_tables(catalog, columns, "value") or catalog.select_tables(options)
    value_matches = [match for match in value_matches if match not in second_matches] or value_matches
    premium_tables = [] if "premium" in columns else read_premium_tables(catalog)
    matches, tables = [*value_matches, *second_matches], []
    for match, name in zip(matches, name_tables(matches), strict=True):
        sheet_name = match.sheet_name if len(catalog.workbook.sheet_loaders) > 1 and not match.pieces else ""
        with _add_sheet_to_errors(sheet_name):
            table = catalog.extract_table(match)
        table.name, table.sheet_name = name, sheet_name
        overrides: Any = {} if match in value_matches else {"premium": []}
        table.options = {**options, "columns": columns | overrides}
        tables.append(table)
    if len(tables) > 1:
        apply_unit_notes(catalog, tables, [match.sheet_name for match in matches])
    return tables[: len(value_matches)], tables[len(value_matches) :], premium_tables


@contextmanager
def _add_sheet_to_errors(sheet_name: str) -> Iterator[None]:
    """Prefix the message of an InputError with `sheet_name`, unless that is empty."""
    try:
        yield
    except InputError as error:
        if not sheet_name:
            raise
        raise InputError(t"Sheet {quote_value(sheet_name)}: {error.message}") from None


def _pop_named_tables(catalog: TableCatalog, columns: dict[str, Any], role: str) -> list[DetectedTable]:
    """If `columns[role]` is the title of tables and of no column, remove that entry and return them."""
    options = catalog.search.options
    name = (columns.get(role) or [""])[0]
    if not name or catalog.has_column(name, options) or not catalog.find_by_title(name):
        return []
    sheets = options.get("sheet")
    if sheets and len(sheets) == 1 and sheets[0] != ALL and not catalog.find_by_title(name, sheets):
        sheets = None  # the selected sheet is that of the other measure
    return catalog.select_tables({"sheet": sheets, "table": columns.pop(role)})


def _assign_exported_incurred(table: Table) -> Measure | None:
    """Assign the column "incurred" of a table that `to_frame` wrote, unless the user selects a measure."""
    columns = table.options.get("columns") or {}
    is_exported = {*GRID_COLUMNS, "incurred"} <= {column.name for column in table.columns}
    if not is_exported or "value" in columns or "incurred" in columns:
        return None
    table.options["columns"] = {**columns, "incurred": ["incurred"]}
    return "incurred"


def _read_measure(table: Table, reader: TriangleReader) -> TableTriangles:
    with _add_sheet_to_errors(table.sheet_name):
        _select_measure_columns(table)
        _select_measure_rows(table)
        filter_rows(table)
        return reader.read_table(table)


def _read_both_measures(
    table: Table, cumulative: bool | None, options: TriangleOptions, measure: Measure
) -> list[TableTriangles]:
    """Read `table` twice: for its paid amounts, and then with the two roles swapped, for `measure`."""
    second_table = table.copy()
    paid = _read_measure(table, TriangleReader(options, cumulative, "paid"))
    columns = dict(second_table.options.get("columns") or {})
    columns |= {"value": columns[measure], "premium": [], measure: [paid.value_selector]}
    second_table.options["columns"] = columns
    # The second pass shares the findings of the first, and reports only those that it adds.
    second_table.findings, finding_count = table.findings, len(table.findings)
    second = _read_second_measure(second_table, None, options, measure, paid)
    triangles = Triangles(
        second.triangles.values(), rejected=second.triangles.failures, reading=table.findings[finding_count:]
    )
    return [paid, replace(second, triangles=triangles)]


def _read_second_measure(
    table: Table, cumulative: bool | None, options: TriangleOptions, measure: Measure, paid: TableTriangles
) -> TableTriangles:
    """Unless a name states otherwise, incurred amounts have the paid basis and case reserves are balances."""
    names: Any = (table.options.get("columns") or {}).get("value") or table.headings[:1] or [""]
    is_movement = bool(re.search(_MOVEMENT_PATTERN, names[0])) or infer_basis(names[0]) is False
    is_exported = any(column.name == GRID_COLUMNS[0] for column in table.columns)
    is_balance = not (is_movement or paid.has_payment_dates) and (
        measure == "case" or paid.cumulative or is_exported
    )
    if is_balance:
        options = replace(options, records=None)
    result = _read_measure(table, TriangleReader(options, cumulative, measure, default_cumulative=is_balance))
    if result.has_payment_dates and measure == "case" and not is_movement:
        has_decrease = any(np.nanmin(triangle.incremental) < 0 for triangle in result.triangles.values())
        if not has_decrease:
            raise InputError(
                t"The case reserves {quote_value(names[0])} never fall, so they are balances, and cannot be "
                t"summed like payments. Give their changes with {column_option('case')}, or give snapshots."
            )
    return result


def _get_measure_names(columns: Mapping[str, Any]) -> dict[str, str]:
    return {role: columns[role][0] for role in _MEASURE_ROLES if columns.get(role)}


def _select_measure_columns(table: Table) -> None:
    """If each age has a column for each measure, as in "Paid 12", retain those of the value's prefix."""
    _merge_measure_header(table)
    columns_by_prefix = group_columns_by_prefix(table)
    columns: Any = dict(table.options.get("columns") or {})
    names = _get_measure_names(columns)
    is_long = columns.get("development") or any(
        matches_role(column.name, "development") for column in table.columns
    )
    has_several_measures = sum(len(members) > 1 for members in columns_by_prefix.values()) > 1
    if is_long or not has_several_measures or any(find_named_columns(table, name) for name in names.values()):
        return
    prefixes = {compact_name(prefix): prefix for prefix in columns_by_prefix}
    prefix_by_role = {role: prefixes.get(compact_name(name)) for role, name in names.items()}
    unassigned = [prefix for prefix in columns_by_prefix if prefix not in prefix_by_role.values()]
    candidates = [prefix for prefix in unassigned if infer_measure([prefix]) == "paid"] or unassigned
    value_prefix = prefix_by_role.get("value", candidates[0] if names and len(candidates) == 1 else None)
    if value_prefix is None or None in prefix_by_role.values():
        raise InputError(_format_ambiguous_measure(table, list(columns_by_prefix)))
    other_columns = {
        column
        for prefix, members in columns_by_prefix.items()
        if prefix != value_prefix
        for column, _ in members
    }
    table.columns = [column for column in table.columns if column not in other_columns]
    table.options["columns"] = {role: name for role, name in columns.items() if role not in names}
    if unused := [prefix for prefix in unassigned if prefix != value_prefix]:
        table.add_note(f"Left out the columns of {format_list(map(quote_value, unused))}.")


def _format_ambiguous_measure(table: Table, prefixes: list[str]) -> Message:
    message = Message(
        t"{table.subject} has columns of {format_list(map(quote_value, prefixes))} for each age. Choose one "
        t"with {column_option('value', prefixes[0])}"
    )
    prefix_by_measure = {infer_measure([prefix]): prefix for prefix in prefixes}
    for measure in ("incurred", "case"):
        if measure in prefix_by_measure and "paid" in prefix_by_measure:
            return Message(
                t"{message}, or read both with {column_option(measure, prefix_by_measure[measure])}."
            )
    return message + "."


def _merge_measure_header(table: Table) -> None:
    """Merge a pivot table's two header rows: the ages, and the measures under each age."""
    subheaders = [column.get_text(0) for column in table.columns]
    counts = Counter(text for text in subheaders if is_amount_name(text))
    first_index = next((index for index, text in enumerate(subheaders) if text in counts), 0)
    if sum(count > 1 for count in counts.values()) < 2 or not parse_label(table.columns[first_index].name):
        return
    age = ""
    for column, text in zip(table.columns, subheaders, strict=True):
        age = column.name or age
        column.name = f"{text} {age}" if text in counts else text or column.name
    table.drop_rows(np.arange(len(table)) == 0)


def _select_measure_rows(table: Table) -> None:
    """If a column marks the rows as paid or incurred, convert roles that name its values to a row filter."""
    columns: Any = dict(table.options.get("columns") or {})
    names = _get_measure_names(columns)
    labels = {role: name for role, name in names.items() if not find_named_columns(table, name)}
    if not labels or set(names) == {"value"}:
        return
    markers = (
        column
        for column in table.columns
        if column.is_text
        and len(column.distinct[1]) < _MAX_MEASURE_LABELS
        and any(match_distinct_values(column, label).any() for label in labels.values())
    )
    marker = next(markers, None)
    if marker is None:
        return
    if "value" in labels:
        filters = (table.options.get("where") or {}).items()
        where = {name: values for name, values in filters if marker not in find_named_columns(table, name)}
        table.options["where"] = where | {marker.name or f"#{marker.index + 1}": [labels["value"]]}
    resolved_roles = names if "value" in labels else labels
    table.options["columns"] = {role: name for role, name in columns.items() if role not in resolved_roles}
