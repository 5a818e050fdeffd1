"""Concatenation of tables with one header: a table for each product, each year or each measure."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
import pyarrow as pa

from claimcast.core.errors import InputError
from claimcast.core.findings import deduplicate_findings
from claimcast.core.formatting import format_list, normalize_name, quote_value
from claimcast.core.messages import Message, Option
from claimcast.inputs.detection.catalog import TableCatalog, name_tables
from claimcast.inputs.detection.detected_table import DetectedTable
from claimcast.inputs.detection.header_row import HeaderSearch
from claimcast.inputs.parsing.names import is_role_name
from claimcast.inputs.parsing.semantics import find_incompatible_values
from claimcast.inputs.parsing.units import infer_unit
from claimcast.inputs.table import Column, Table, combine_chunks, concatenate_masks, to_text_array

_CHOOSE_ONE = Message(t"Choose one with {Option('sheet')} or {Option('table')}.")


def stack_tables(catalog: TableCatalog, selected: list[DetectedTable]) -> Table:
    """Return the rows of the `selected` tables. If there are several, a first column has their names."""
    if len(selected) == 1:
        return catalog.extract_table(selected[0])
    if not catalog.search.schema.is_stackable:
        raise InputError(t"This reader takes one table, not {len(selected)}. {_CHOOSE_ONE}")
    names, parts = name_tables(selected), [catalog.extract_table(table) for table in selected]
    if len(set(names)) < len(names):
        raise InputError(
            f"Two of the tables {format_list(map(quote_value, names))} share a title. Rename one."
        )
    tables = dict(zip(names, parts, strict=True))
    _check_compatibility(tables, catalog.search)
    labels = to_text_array(np.repeat(names, [len(table) for table in parts]).tolist())
    label_column = Column(_infer_label_role(tables, catalog.search), labels, index=-1)
    return replace(
        parts[0],
        columns=[
            label_column,
            *(_stack_column(tables, position) for position in range(len(parts[0].columns))),
        ],
        rows=np.concatenate([table.rows for table in parts]),
        description="; ".join(table.description for table in parts),
        findings=list(deduplicate_findings(finding for table in parts for finding in table.findings)),
        headings=[],
        piece_codes=None,
    )


def _check_compatibility(tables: Mapping[str, Table], search: HeaderSearch) -> None:
    """Raise if `tables` differ in their basis, their header or their unit."""
    if not all(map(search.is_role_name, tables)) and (names := find_incompatible_values(tables)):
        labels = format_list(map(quote_value, names))
        raise InputError(t"The tables {labels} are not amounts of one kind. {_CHOOSE_ONE}")
    headers = {
        name: [normalize_name(column.name) for column in table.columns] for name, table in tables.items()
    }
    first_name = next(iter(tables))
    for name, header in headers.items():
        if header != headers[first_name]:
            raise InputError(
                t"The tables {quote_value(first_name)} and {quote_value(name)} have different headers. "
                t"To be read together, they need the same columns in one order. {_CHOOSE_ONE}"
            )
    units = {name: infer_unit([*table.headings, *table.footnotes]) for name, table in tables.items()}
    for first, second in combinations(units, 2):
        if units[first].conflicts_with(units[second]) and not all(map(search.is_role_name, (first, second))):
            raise InputError(
                t"The table {quote_value(first)} is in {units[first]}, and {quote_value(second)} in "
                t"{units[second]}. Convert them to one unit. {_CHOOSE_ONE}"
            )


def _infer_label_role(tables: Mapping[str, Table], search: HeaderSearch) -> str:
    """Return the name for the column of table names: their role, unless another column has that role."""
    if all(map(search.is_role_name, tables)):
        return "figure"
    role = "year" if all(re.fullmatch(r"(19|20)\d\d", name) for name in tables) else "product"
    columns = next(iter(tables.values())).columns
    has_role = any(is_role_name(column.name, search.schema.select_vocabulary(role)) for column in columns)
    return "table" if has_role else role


def _stack_column(tables: Mapping[str, Table], position: int) -> Column:
    columns = [table.columns[position] for table in tables.values()]
    sizes = [len(table) for table in tables.values()]
    locations = [
        f"{table.format_location(row, table.columns[position])}, table {quote_value(name)}"
        for name, table in tables.items()
        for row in range(len(table))
    ]
    return Column(
        columns[0].name,
        pa.concat_arrays([combine_chunks(column.cells) for column in columns]),
        concatenate_masks([column.is_stored_number for column in columns], sizes),
        concatenate_masks([column.is_merged for column in columns], sizes),
        columns[0].index,
        np.array(locations, dtype=object),
    )
