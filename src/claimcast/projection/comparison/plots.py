"""Plots of a rolling comparison."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.messages import Option
from claimcast.projection.folds import Fold
from claimcast.projection.plots import POINTS, format_age_axis, get_value_label
from claimcast.report import style
from claimcast.report.charts import create_panel_grid, get_or_create_axes

_LOG_SCALE_RATIO = 30  # errors that differ by more than this factor get a logarithmic axis


def plot_errors(summary: pd.DataFrame, yearly: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = _create_model_axes(summary, ax)
    rows = pd.Index(summary["model"]).get_indexer(yearly["model"])
    ax.plot(yearly["mae"], rows, "o", color=style.GREY, markersize=3, alpha=0.7, label="One window")
    ax.plot(summary["mae"], summary.index, "D", color=style.BLUE, label="All windows")
    if 0 < _LOG_SCALE_RATIO * yearly["mae"].min() < yearly["mae"].max():
        ax.set_xscale("log")
    else:
        ax.set_xlim(left=0)
    style.format_amount_axis(ax.xaxis)
    ax.set_xlabel("Mean absolute error over the ages")
    return _add_top_legend(ax)


def plot_coverage(summary: pd.DataFrame, nominal: float, ax: Axes | None) -> Axes:
    if summary["coverage"].isna().all():
        raise InputError(
            t"This comparison has no intervals. Give {Option('replicates')}, and a {Option('window')} of "
            t"three years or more."
        )
    ax = _create_model_axes(summary, ax)
    ax.plot(summary["coverage"], summary.index, "D", color=style.BLUE, label="Single ages")
    ax.plot(summary["total_coverage"], summary.index, "o", color=style.ORANGE, markersize=5, label="Total")
    ax.axvline(nominal, color=style.INK, linestyle="--", linewidth=1, label="Intended")
    ax.set(xlim=(-0.02, 1.02), xlabel="Actual values inside the interval")
    style.format_percent_axis(ax.xaxis)
    return _add_top_legend(ax)


def plot_forecasts(fold: Fold, values: Mapping[str, Floats]) -> Figure:
    table, actual = fold.table, fold.actual
    figure, (absolute, relative) = create_panel_grid(2, columns=2, size=(4.6, 3.6))
    absolute.plot(
        table.ages,
        actual,
        label=style.format_label(f"Actual {fold.target} {fold.group}".strip()),
        zorder=3,
        **POINTS,
    )
    relative.axhline(0, color=style.INK, linewidth=1)
    for index, (name, value) in enumerate(values.items()):
        absolute.plot(
            table.ages, value, label=style.format_label(name), linewidth=1.2, **style.get_series_style(index)
        )
        ratio = value / np.where(actual == 0, np.nan, actual)
        relative.plot(table.ages, ratio - 1, linewidth=1.2, **style.get_series_style(index))
    for ax, label in ((absolute, get_value_label(table)), (relative, "Forecast over actual, less 1")):
        format_age_axis(ax, table)
        ax.set_ylabel(label)
    style.format_amount_axis(absolute.yaxis)
    style.format_percent_axis(relative.yaxis)
    figure.legend(loc="outside upper center", ncols=min(len(values) + 1, 7))
    return figure


def _create_model_axes(summary: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = get_or_create_axes(ax, size=(7.5, 1.4 + 0.28 * len(summary)))
    ax.set_yticks(summary.index, [style.format_label(name) for name in summary["model"]])
    ax.set_ylim(len(summary) - 0.5, -0.5)
    return ax


def _add_top_legend(ax: Axes) -> Axes:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return ax
