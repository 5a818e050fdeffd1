"""Summaries of the table of a sensitivity study."""

from collections.abc import Sequence

import pandas as pd

from claimcast.bayes.sensitivity.measures import Measure
from claimcast.bayes.sensitivity.scenarios import BASELINE
from claimcast.core.formatting import pluralize
from claimcast.report.table_format import format_amount


def describe_largest_changes(
    table: pd.DataFrame, measures: Sequence[Measure], unit: str, quantity: str
) -> str:
    """Return a paragraph on the largest change of each measure. `unit` is the column of labels."""
    is_baseline = table["scenario"] == BASELINE
    changes, baseline = table[~is_baseline], table[is_baseline].set_index(unit)
    if changes["change"].isna().all():
        return f"No {quantity} is different from zero, so none has a relative change."

    def describe_row(row: pd.Series) -> str:
        label = f"for {row[unit]} " if len(baseline) > 1 else ""
        return f"{label}under '{row['scenario']}'"

    largest = _sort_by_magnitude(changes, "change").iloc[0]
    paragraphs = [
        f"Over {pluralize(changes['scenario'].nunique(), 'scenario')}, the largest change of an expected "
        f"{quantity} is {largest['change']:+.2%} (Monte Carlo error {largest['change_error']:.2%}), "
        f"{describe_row(largest)}."
    ]
    for measure in measures[1:]:
        ranked = _sort_by_magnitude(changes, measure.change_column)
        if ranked.empty:
            continue
        largest = ranked.iloc[0]
        amounts = table.loc[table[unit] == largest[unit], measure.name]
        paragraphs.append(
            f"The {measure.description} changes by up to {largest[measure.change_column]:+.1%} (error "
            f"{largest[f'{measure.change_column}_error']:.1%}), {describe_row(largest)}. It is "
            f"{format_amount(baseline[measure.name][largest[unit]])} in the baseline, and runs from "
            f"{format_amount(amounts.min())} to {format_amount(amounts.max())}."
        )
    return "\n".join(paragraphs)


def select_largest_changes(changes: pd.DataFrame, measures: Sequence[Measure], unit: str) -> pd.DataFrame:
    """Return a row for each scenario. Its label is that of the mean, and another measure's may differ."""
    columns = ["scenario", unit, "change", "change_error", "converged"]
    table = _sort_by_magnitude(changes, "change").drop_duplicates("scenario")[columns]
    for measure in measures[1:]:
        column = measure.change_column
        table[column] = table["scenario"].map(
            _sort_by_magnitude(changes, column).groupby("scenario")[column].first()
        )
    return table.reset_index(drop=True)


def _sort_by_magnitude(changes: pd.DataFrame, column: str) -> pd.DataFrame:
    return changes.dropna(subset=column).sort_values(column, key=abs, ascending=False, kind="stable")
