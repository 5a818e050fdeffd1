"""The changes of a sensitivity study, as one plot."""

import math
from collections.abc import Sequence

import pandas as pd

from claimcast.bayes.sensitivity.measures import Measure
from claimcast.core.lazy_types import Axes
from claimcast.report.charts import get_or_create_axes
from claimcast.report.style import INK, PALETTE, format_label, format_percent_axis, wrap_label
from claimcast.report.table_format import format_amount


def plot_tornado(
    table: pd.DataFrame, measures: Sequence[Measure], unit: str, title: str, ax: Axes | None
) -> Axes:
    """Draw a bar for each scenario and measure, with a point for each label, sorted by the first measure."""
    max_changes = table[measures[0].change_column].abs().groupby(table["scenario"]).max()
    order = max_changes.fillna(0).sort_values().index
    ax = get_or_create_axes(ax, size=(9, 2 + (0.2 + 0.14 * len(measures)) * len(order)))
    height, has_multiple_labels = 0.85 / len(measures), table[unit].nunique() > 1
    for position, scenario in enumerate(order):
        if position % 2:
            ax.axhspan(position - 0.5, position + 0.5, color=INK, alpha=0.04, linewidth=0)
        for rank, measure in enumerate(measures):
            rows = table[table["scenario"] == scenario].dropna(subset=measure.change_column)
            if rows.empty:
                continue
            y, color = position + height * ((len(measures) - 1) / 2 - rank), PALETTE[rank % len(PALETTE)]
            changes, legend_label = (
                rows[measure.change_column],
                measure.description if position == len(order) - 1 else None,
            )
            low, high = min(changes.min(), 0), max(changes.max(), 0)
            ax.barh(y, high - low, 0.9 * height, low, color=color, alpha=0.4, label=legend_label)
            ax.plot(changes, [y] * len(rows), "o", markersize=2.5, color=color)
            for end, side in ((changes.idxmin(), -1), (changes.idxmax(), 1)):
                row = rows.loc[end]
                if side * row[measure.change_column] > 0:
                    text = (
                        format_label(row[unit]) if has_multiple_labels else format_amount(row[measure.name])
                    )
                    _annotate_bar_end(
                        ax,
                        row[measure.change_column],
                        2 * row[f"{measure.change_column}_error"],
                        y,
                        side,
                        text,
                        color,
                    )
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.set_yticks(range(len(order)), [wrap_label(scenario, 38) for scenario in order])
    ax.grid(axis="y", visible=False)
    ax.use_sticky_edges = False
    ax.margins(x=0.16)
    ax.set(ylim=(-0.5, len(order) - 0.5), xlabel="Change from the baseline, with twice its Monte Carlo error")
    ax.set_title(title, pad=10 + 14 * math.ceil(len(measures) / 3))
    format_percent_axis(ax.xaxis)
    ax.locator_params(axis="x", nbins=7)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0, handlelength=1)
    return ax


def _annotate_bar_end(
    ax: Axes, change: float, error_margin: float, y: float, side: int, text: str, color: str
) -> None:
    ax.plot([change - error_margin, change + error_margin], [y, y], color=color, linewidth=0.8)
    align = "left" if side > 0 else "right"
    offset = {"xytext": (3 * side, 0), "textcoords": "offset points"}
    ax.annotate(text, (change + side * error_margin, y), ha=align, va="center", fontsize=7, **offset)  # type: ignore[arg-type]
