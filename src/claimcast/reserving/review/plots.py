"""A review's plots."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from claimcast.core.arithmetic import divide_or_default
from claimcast.core.lazy_types import Axes, Figure
from claimcast.report import style
from claimcast.report.charts import (
    add_side_legend,
    create_panel_grid,
    get_or_create_axes,
    join_rows,
    set_category_ticks,
    set_row_labels,
)
from claimcast.report.style import BLUE, GREY, INK, SKY, VERMILION, format_label
from claimcast.reserving.measures import PAID_TERMS
from claimcast.reserving.report import plots
from claimcast.reserving.report.line import Line
from claimcast.reserving.risk.distributions import Distribution


def plot_line_panels(line: Line, distributions: Mapping[str, Distribution]) -> Figure:
    figure, (reserve_ax, method_ax, path_ax, distribution_ax) = create_panel_grid(4, columns=2, size=(5, 3.4))
    figure.suptitle(format_label(line.name), x=0.01, ha="left", weight="bold")
    plots.plot_reserves_by_origin(line.selected, reserve_ax)
    reserve_ax.set_title("Paid and selected reserve")
    _draw_method_ultimates(line, method_ax)
    _draw_payment_paths(line, path_ax)
    method_reserves = {
        name: distributions.get(name, method.projection.reserve) for name, method in line.methods.items()
    }
    plots.plot_distributions(method_reserves, None, PAID_TERMS, distribution_ax)
    distribution_ax.axvline(line.selected.reserve, color=INK, linewidth=2, label="Selected")
    x_values = [line.selected.reserve, *distribution_ax.get_xlim()]
    margin = 0.02 * np.ptp(x_values)
    distribution_ax.set(
        xlim=(min(x_values) - margin, max(x_values) + margin),
        title="Each method's own reserve",
        xlabel="Reserve",
    )
    distribution_ax.locator_params(axis="x", nbins=5)
    style.format_amount_axis(distribution_ax.xaxis)
    for ax in (reserve_ax, method_ax, path_ax, distribution_ax):
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, fontsize=8)
    return figure


def plot_movements(table: pd.DataFrame) -> Axes:
    """Plot the change in the earlier origins' ultimates. The new origin would dominate the scale."""
    steps = [name for name in ("experience", "assumptions", "unexplained") if name in table]
    table = table.loc[table[steps].abs().sum(axis=1).nlargest(plots.MAX_GROUPS).index.sort_values()]
    ax, positions = get_or_create_axes(size=(7.5, 1.6 + 0.45 * len(table))), np.arange(len(table))
    height = 0.8 / len(steps)
    for index, (step, color) in enumerate(zip(steps, (BLUE, VERMILION, GREY), strict=False)):
        ax.barh(
            positions - 0.4 + (index + 0.5) * height,
            table[step],
            height,
            color=color,
            label=step.capitalize(),
        )
    ax.axvline(0, color=INK, linewidth=0.8)
    set_row_labels(ax, [format_label(name) for name in table["group"]])
    ax.set(xlabel="Change in the ultimate", title="Why the earlier origins moved")
    ax.locator_params(axis="x", nbins=5)
    style.format_amount_axis(ax.xaxis)

    add_side_legend(ax)
    return ax


def _draw_method_ultimates(line: Line, ax: Axes) -> None:
    base = np.ones(len(line.triangle.origins)) if line.premium is None else line.premium
    for index, (name, method) in enumerate(line.methods.items()):
        values = divide_or_default(
            method.projection.origin_ultimates + method.projection.unexpired, base, np.nan
        )
        ax.plot(values, linewidth=1.2, label=format_label(name), **style.get_series_style(index))
    selected = divide_or_default(line.selected.origin_ultimates + line.selected.unexpired, base, np.nan)
    ax.plot(selected, "o", color=INK, markersize=4, label="Selected")
    set_category_ticks(ax.xaxis, line.triangle.origins, max_ticks=6)
    format_axis = style.format_amount_axis if line.premium is None else style.format_percent_axis
    format_axis(ax.yaxis)
    ax.set(xlabel="Origin", title=f"{'Ultimate' if line.premium is None else 'Loss ratio'} by method")


def _draw_payment_paths(line: Line, ax: Axes) -> None:
    """Draw all origins as one NaN-separated line, which is faster than one line for each."""
    triangle, future = line.triangle, line.selected.future
    count = len(triangle.ages)
    projected = future.paid[:, None] + np.nancumsum(line.selected.increments[:, :count], axis=1)
    projected[np.arange(count) < (~future.cells).sum(axis=1, keepdims=True) - 1] = np.nan
    ages = np.tile([*range(count), np.nan], len(projected))
    for values, color, label in ((triangle.cumulative, INK, "Observed"), (projected, SKY, "As selected")):
        ax.plot(ages, join_rows(values), color=color, linewidth=1, label=label)
    set_category_ticks(ax.xaxis, triangle.ages, max_ticks=10)
    style.format_amount_axis(ax.yaxis)
    ax.set(xlabel=plots.format_age_label(triangle), title="Cumulative payments of each origin")
