"""Health tables with years as columns: a row for each measure, or a column for each measure and year."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from claimcast.core.arrays import Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_cell_location, quote_value
from claimcast.core.messages import column_option
from claimcast.inputs.detection.header_row import HeaderSearch, split_measure_and_year
from claimcast.inputs.parsing.amounts import reject_mixed_currencies
from claimcast.inputs.parsing.duplicates import reject_duplicates
from claimcast.inputs.parsing.roles import Roles, format_column_titles
from claimcast.inputs.parsing.totals import mark_totals
from claimcast.inputs.parsing.wide import find_axis_columns, melt_columns
from claimcast.inputs.schemas import Schema
from claimcast.inputs.table import Column, Table, combine_codes, find_first_rows, to_text_array


def reshape_wide_table(table: Table, schema: Schema) -> None:
    """Give a wide `table` a row for each product and year. A long table is unchanged."""
    roles = Roles(table, schema, shared=schema.roles)
    has_measure_columns = roles.has_candidate("exposure") and roles.get_candidates("claim", "claims")
    if has_measure_columns or roles.get_candidates("year", "age", "birth_year", "person"):
        return
    search = HeaderSearch(schema, table.options)
    headers = {column: pair for column in table.columns if (pair := split_measure_and_year(column.name))}
    if len({year for _, year in headers.values()}) > 1:
        _reshape_measure_columns(roles, headers, search)
        return
    year_columns = find_axis_columns(roles, is_age=lambda name: False)
    if len(year_columns) > 1:
        _reshape_measure_rows(roles, year_columns, search)


def _reshape_measure_columns(
    roles: Roles, headers: dict[Column, tuple[str, str]], search: HeaderSearch
) -> None:
    """Reshape a table whose `headers` each have a measure and a year, such as "exposure 2021"."""
    table = roles.table
    header_counts = Counter(headers.values())
    for column, header in headers.items():
        if header_counts[header] > 1:
            raise InputError(f"{table.subject} has the column {column.title} twice. Remove one of them.")
    year_counts = Counter(measure for measure, _ in headers.values())
    for column, (measure, _) in headers.items():
        if year_counts[measure] == 1 and not search.is_role_name(measure):
            message = f"Column {column.title} is left out. If it is exposure or claims, correct its header."
            table.add_finding(
                Finding("numeric-column-omitted", message, location=table.locate(column=column))
            )
    measures, years = (np.tile(part, len(table)) for part in zip(*headers.values(), strict=True))
    products = np.repeat(np.arange(len(table)), len(headers))
    header_column, cell_column = melt_columns(roles, list(headers), "")
    _pivot_measures(roles, header_column, cell_column, products, measures, years)


def _reshape_measure_rows(roles: Roles, year_columns: Sequence[Column], search: HeaderSearch) -> None:
    """Reshape a table in which one column names the measure of each row."""
    table = roles.table
    label_columns = [column for column in table.columns if column not in year_columns and column.is_text]
    candidates = [
        column
        for column in label_columns
        if sum(map(search.is_role_name, column.distinct[1][:100].to_pylist())) > 1
    ]
    if len(candidates) != 1:
        raise InputError(
            t"{table.subject} has years across the top, but no column says which rows are the exposure and "
            t"which the claim. Add one with these two terms, or head the columns 'exposure 2021', 'claim "
            t"2021' and so on. For other terms, give {column_option('exposure')} and "
            t"{column_option('claim')}."
        )
    (measure_column,) = candidates
    is_total = np.any([mark_totals(column) for column in label_columns], axis=0)
    table.drop_rows(measure_column.blank & is_total, "totals")
    table.reject_cells(
        measure_column.blank, measure_column, "must say whether its row is the exposure or the claim."
    )
    reject_mixed_currencies(table)
    product_columns = [
        column for column in roles.find_label_columns("product") if column is not measure_column
    ]
    products = np.zeros(len(table), dtype=np.int64)
    if product_columns:
        products = table.encode_labels(product_columns, "product")[0]
    keys = [products, measure_column.distinct[0]]
    reject_duplicates(roles, keys, measure_column, "product and measure", label_role="product")
    if len({column.name for column in year_columns}) < len(year_columns):
        raise InputError(f"{table.subject} has a year twice across the top. Remove one of the columns.")
    header_column, cell_column = melt_columns(roles, year_columns, "")
    table.columns.remove(measure_column)
    measures, years = (np.array(column.cells.to_pylist()) for column in (measure_column, header_column))
    products = np.repeat(products, len(year_columns))
    _pivot_measures(roles, header_column, cell_column, products, measures, years)


def _pivot_measures(
    roles: Roles, headers: Column, cells: Column, products: Ints, measures: np.ndarray, years: np.ndarray
) -> None:
    """Turn a row for each cell into a column for each measure. Each cell keeps its source location."""
    table = roles.table
    locations = np.array(
        [
            format_cell_location(row, quote_value(header), table.source)
            for row, header in zip(table.rows, headers.cells.to_pylist(), strict=True)
        ]
    )
    codes = combine_codes([products, years])
    first_rows = np.unique(codes, return_index=True)[1]
    first_rows = first_rows[np.bincount(codes, ~cells.blank) > 0]  # a product may start late
    if not len(first_rows):
        raise InputError(f"{table.subject} has no value in any cell.")
    year_column = Column("year", to_text_array(years[first_rows].tolist()), index=-1)
    columns, omitted = [year_column], []
    for column in table.columns:
        if column in roles.get_candidates("product"):
            columns.append(table.fill_down(column, "product").take(first_rows))
        elif column in roles.get_candidates("exposure", "claim", "claims"):
            omitted.append(column)
        elif column not in (headers, cells):
            columns.append(column.take(first_rows))
    for measure in pd.unique(measures):
        rows = find_first_rows(codes, measures == measure)[first_rows]
        column = cells.take_or_blank(rows)
        column.name, column.index = str(measure), -1
        defaults = [f"Row {table.rows[row]}, {quote_value(measure)} of {years[row]}" for row in first_rows]
        column.locations = np.where(rows < 0, defaults, locations[rows])
        columns.append(column)
    if omitted:
        table.add_note(f"Left out the {format_column_titles(omitted)}.")
    table.columns, table.rows, table.melted = columns, table.rows[first_rows], (year_column, year_column)
