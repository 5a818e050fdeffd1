"""Removal of rows that are totals of the other rows."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow.compute as pc

from claimcast.core.arrays import Bools, Floats
from claimcast.core.findings import Finding
from claimcast.core.formatting import quote_value
from claimcast.inputs.parsing.amounts import Amounts
from claimcast.inputs.parsing.names import is_total, mentions_total
from claimcast.inputs.table import Column, Table, match_regex, to_numpy

# A fast superset of the texts that `mentions_total` accepts.
_TOTAL_PREFILTER = "(?i)tot|sum|gesamt|ergebnis|all|zusammen|i alt|razem|celkem|yhteens|σ"  # noqa: RUF001
_RELATIVE_TOLERANCE = 0.005


def mark_totals(column: Column, predicate: Callable[[str], bool] = mentions_total) -> Bools:
    """Return a mask of the cells that name a total, according to `predicate`."""
    if column.is_text and not pc.all(pc.ascii_is_decimal(column.cells)).as_py():
        has_few_values = len(pc.unique(column.cells.slice(0, 100_000))) < 30_000
        texts = column.distinct[1] if has_few_values else column.cells
        texts = pc.unique(texts.filter(match_regex(texts, _TOTAL_PREFILTER)))
        matches = np.array([predicate(text) for text in texts.to_pylist()], dtype=bool)
        if matches.any():
            return to_numpy(pc.is_in(column.cells, value_set=texts.filter(matches)))
    return np.zeros(len(column.cells), dtype=bool)


def drop_totals(table: Table, keys: Sequence[Column]) -> None:
    """Drop the rows that name a total in one of the columns `keys`, or beside a blank key."""
    totals, has_blank_key = np.zeros((2, len(table)), dtype=bool)
    for column in keys:
        totals |= mark_totals(column)
        has_blank_key |= column.blank
    if has_blank_key.any():
        rows = np.flatnonzero(has_blank_key)
        for column in table.columns:
            totals[rows] |= mark_totals(column.take(rows))
    table.drop_rows(totals, "totals")


def parse_amounts_without_totals(
    table: Table,
    columns: Sequence[Column | None],
    *,
    keys: Sequence[Column],
    labels: Sequence[Column],
    rates: Sequence[Column | None] = (),
) -> Amounts:
    """Parse `columns`, after dropping the rows that are totals of the first of them.

    The candidates are rows that name a total in `labels`, and a last row with blank `keys`. Each must also
    equal the sum, since a product may be called Total.
    """
    amounts, additive_column = Amounts(table, columns, rates), columns[0]
    masks = {column: mark_totals(column) for column in labels}
    candidates = {column: mask for column, mask in masks.items() if mask.any() and not mask.all()}
    is_unlabelled = table.rows == table.rows[-1]
    for column in keys:
        is_unlabelled &= column.blank
    if additive_column is None or not (candidates or is_unlabelled.any()):
        return amounts
    values = np.nan_to_num(amounts.peek_column(additive_column), posinf=0, neginf=0)
    is_detail = ~np.any([is_unlabelled, *candidates.values()], axis=0)
    totals = np.zeros(len(table), dtype=bool)
    if _matches_sum(values, is_unlabelled, is_detail, max_levels=1):
        totals |= is_unlabelled
    for column, mask in candidates.items():
        is_grand_total = mark_totals(column, is_total)
        has_several_labels = len(np.unique(column.distinct[0][is_detail])) > 1
        if _matches_sum(values, is_grand_total, ~is_grand_total & ~is_unlabelled, max_levels=1):
            totals |= is_grand_total
        elif has_several_labels and _matches_sum(values, mask, ~mask & ~is_unlabelled, max_levels=2):
            totals |= mask
        elif is_grand_total.any():
            position = int(is_grand_total.argmax())
            label = quote_value(column.get_text(position))
            message = f"{label} in column {column.title} is not the sum of all the other rows."
            table.add_finding(Finding("total-row-mismatch", message, location=table.locate(position, column)))
    table.drop_rows(totals, "totals")
    return Amounts(table, columns, rates) if totals.any() else amounts


def _matches_sum(values: Floats, totals: Bools, details: Bools, *, max_levels: int) -> bool:
    """Return whether `totals` sum `details` up to `max_levels` times. Subtotals add one level."""
    total, detail_sum = values[totals].sum(), values[details].sum()
    errors = [abs(total - levels * detail_sum) for levels in range(1, max_levels + 1)]
    return bool(detail_sum and min(errors) <= _RELATIVE_TOLERANCE * abs(detail_sum))
