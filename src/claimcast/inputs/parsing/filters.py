"""The row filters of the `where` option."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from claimcast.core.arrays import Bools
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_list, pluralize, quote_value
from claimcast.core.messages import where_option
from claimcast.inputs.options import OptionalFilters
from claimcast.inputs.parsing.names import matches_name
from claimcast.inputs.parsing.roles import find_named_columns
from claimcast.inputs.schemas import TRIANGLE
from claimcast.inputs.table import Column, Table


def filter_rows(table: Table) -> None:
    """Keep the rows that have one of the listed values in each column of `where`."""
    filters: Any = table.options.get("where") or {}
    mask, descriptions = np.ones(len(table), dtype=bool), []
    for name, values in filters.items():
        option, columns = where_option(name, values[0] if values else ""), find_named_columns(table, name)
        if not columns and isinstance(filters, OptionalFilters):
            table.add_note(
                t"{table.subject} has no column {quote_value(name)}, so {option} does not apply to it."
            )
            continue
        if len(columns) != 1:
            problem = "there is no such column"
            if columns:
                problem = "several columns have that name, so write #3 for the third"
            titles = format_list((column.title for column in table.columns), 25)
            raise InputError(t"{option}: {problem}. {table.subject} has the columns {titles}.")
        mask &= _match_rows(table, columns[0], name, values)
        descriptions.append(f"{columns[0].title} is {' or '.join(map(quote_value, values))}")
        table.headings = [" ".join(values), *table.headings]
    if not descriptions:
        return
    condition = " and ".join(descriptions)
    if not mask.any():
        raise InputError(f"{table.subject} has no row in which {condition}.")
    table.add_note(f"Kept the {mask.sum():,} of {len(table):,} rows in which {condition}.")
    # A pivot table has each origin or group once, perhaps in a row that is dropped.
    for role in ("origin", "group", "segment"):
        for column in table.columns:
            if column.is_text and matches_name(column.name, TRIANGLE.vocabulary[role].combined):
                _fill_down_column(table, column, role)
    table.drop_rows(~mask)


def match_distinct_values(column: Column, value: str) -> Bools:
    """Return a mask of the distinct cells of `column` that equal `value`, ignoring case and spacing."""
    expected = _normalize_value(value)
    return np.array([_normalize_value(text) == expected for text in column.distinct[1].to_pylist()])


def _match_rows(table: Table, column: Column, name: str, values: Sequence[str]) -> Bools:
    _fill_down_column(table, column, "value")
    codes, texts = column.distinct
    is_selected = np.zeros(len(texts), dtype=bool)
    for value in values:
        matches = match_distinct_values(column, value)
        if not matches.any():
            examples = format_list(map(quote_value, texts[:100].to_pylist()))
            raise InputError(
                t"{where_option(name, value)}: no row has that value. Column {column.title} holds {examples}."
            )
        is_selected |= matches
    blank_rows = np.flatnonzero(column.blank & ~is_selected[codes]).tolist()
    if blank_rows:
        message = (
            f"Left out {pluralize(len(blank_rows), 'row')} with a blank in column {column.title}, "
            f"first row {table.rows[blank_rows[0]]}."
        )
        table.add_finding(
            Finding("filter-column-blank", message, location=table.locate(blank_rows[0], column))
        )
    return is_selected[codes]


def _fill_down_column(table: Table, column: Column, role: str) -> None:
    filled = table.fill_down(column, role)
    if filled is not column:
        codes, texts = filled.distinct
        column.relabel(codes, texts.to_pylist())


def _normalize_value(text: str) -> str:
    return " ".join(text.casefold().split()).removesuffix(".0")
