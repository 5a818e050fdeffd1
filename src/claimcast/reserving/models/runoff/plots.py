"""Plots of the implied development factors and of the bridge."""

import math
from typing import Any

import numpy as np
import pandas as pd

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Floats
from claimcast.core.lazy_types import Axes, Figure
from claimcast.report import style
from claimcast.report.charts import create_panel_grid, draw_band, get_or_create_axes
from claimcast.report.table_format import format_amount
from claimcast.reserving.report.plots import format_age_label

MIN_GROWTH, MAX_TICKS = 1e-4, 10


def plot_factors(table: pd.DataFrame, triangle: Triangle) -> Figure:
    """Plot one group's link ratios and shares paid from `table`, with 80% intervals."""
    figure, (left, right) = create_panel_grid(2, size=(4.4, 3.4))
    ages = table["age"].to_numpy()
    has_tail = table["factor"].iloc[-1] != 1
    stop_index = None if has_tail else -1
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = triangle.cumulative[:, 1:] / triangle.cumulative[:, :-1]
    origins, steps = np.nonzero(np.isfinite(ratios))
    marker_style: Any = {
        "s": 14 if len(ages) <= 20 else 4,
        "color": style.GREY,
        "alpha": 0.6,
        "linewidths": 0,
    }
    left.scatter(ages[steps], ratios[origins, steps] - 1, label="Observed", **marker_style)
    growth = table[["factor", "lower", "upper", "chain_ladder"]].to_numpy() - 1
    growth[-1, 3] = np.nan  # the chain ladder has no tail
    _draw_model_and_chain_ladder(left, ages[:stop_index], growth[:stop_index])
    smallest = max(growth[:, 1].min(where=growth[:, 1] > 0, initial=1), MIN_GROWTH)
    left.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(smallest)), linscale=0.5)
    left.yaxis.set_major_formatter(lambda value, _: f"{1 + value:.6g}")
    left.set_title("Link ratio from each age, then the tail" if has_tail else "Link ratio from each age")
    left.legend()
    _draw_model_and_chain_ladder(
        right, ages, table[["share_paid", "share_lower", "share_upper", "chain_ladder_share"]].to_numpy()
    )
    style.format_percent_axis(right.yaxis)
    right.set_title("Share paid by each age")
    for ax in (left, right):
        ax.set_xlabel(format_age_label(triangle))
        ax.set_xticks(ages[:: math.ceil(len(ages) / MAX_TICKS)])
    return figure


def _draw_model_and_chain_ladder(ax: Axes, ages: Floats, columns: Floats) -> None:
    model, lower, upper, chain_ladder = columns.T
    draw_band(ax, ages, lower, upper, color=style.BLUE, alpha=0.2)
    ax.plot(ages, model, color=style.BLUE, label="Model, with 80% interval")
    ax.plot(ages, chain_ladder, color=style.VERMILION, linestyle="--", label="Chain ladder")


def plot_waterfall(steps: pd.Series, ax: Axes | None) -> Axes:
    """Plot the bridge as a waterfall. The first element of `steps` is the starting amount."""
    ax = get_or_create_axes(ax, size=(7.5, 1.4 + 0.36 * (len(steps) + 1)))
    changes = steps.to_numpy()
    ends, rows = changes.cumsum(), np.arange(len(changes) + 1)
    starts, widths = np.array([0, *ends[:-1], 0]), np.append(changes, ends[-1])
    colors = [style.GREY, *(style.VERMILION if x > 0 else style.GREEN for x in changes[1:]), style.BLUE]
    ax.barh(rows, widths, left=starts, color=colors, height=0.6)
    ax.vlines(ends, rows[:-1] + 0.3, rows[1:] - 0.3, color=style.GREY, linewidth=0.8)
    for row, start, width in zip(rows, starts, widths, strict=True):
        is_increase = width > 0 and 0 < row < len(changes)
        label = f"+{format_amount(width)}" if is_increase else format_amount(width)
        ax.annotate(label, (max(start, start + width), row), (4, 0), textcoords="offset points", va="center")
    low, high = min(ends.min(), 0), max(ends.max(), 0)
    ax.set_xlim(low, high + 0.2 * (high - low) or 1)
    ax.set_yticks(rows, [name.capitalize() for name in (*steps.index, "reserve")])
    ax.invert_yaxis()
    ax.grid(axis="y", visible=False)
    style.format_amount_axis(ax.xaxis)
    ax.set_title("From the chain ladder to the reserve")
    return ax
