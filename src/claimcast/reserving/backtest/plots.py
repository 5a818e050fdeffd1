"""The plots of a backtest."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from claimcast.core.lazy_types import Axes, Figure
from claimcast.report.charts import add_figure_legend, create_panel_grid, draw_pp_plot, get_or_create_axes
from claimcast.report.style import (
    GREY,
    format_amount_axis,
    format_label,
    get_series_style,
)
from claimcast.stats.calibration import compute_ks_critical_value, compute_pit_curve

PP_X_LABEL = "Percentile of the forecast"
PP_Y_LABEL = "Share of outcomes at or below it"
LOG_SCALE_RATIO = 100
"""Payments that span more than this factor get logarithmic axes."""


def plot_pp(outcomes: pd.DataFrame, models: Sequence[str], segment: str | None, ax: Axes | None) -> Axes:
    ax = get_or_create_axes(ax, size=(5.8, 5.4))
    _draw_pp(ax, outcomes, models, "Calibration" if segment is None else segment)
    ax.set(xlabel=PP_X_LABEL, ylabel=PP_Y_LABEL)
    ax.legend(loc="best", fontsize="small")
    return ax


def plot_pp_by_segment(outcomes: pd.DataFrame, models: Sequence[str]) -> Figure:
    segments = outcomes.groupby("segment")
    figure, axes = create_panel_grid(segments.ngroups, size=(3.7, 3.3))
    labels: list[str] = []
    for ax, (segment, rows) in zip(axes, segments, strict=True):
        _draw_pp(ax, rows, models, str(segment) or "No segment")
        labels.extend(ax.get_legend_handles_labels()[1])
    figure.supxlabel(PP_X_LABEL)
    figure.supylabel(PP_Y_LABEL)
    entry_inches = 0.8 + 0.075 * max(map(len, labels))
    columns = max(1, int(figure.get_figwidth() / entry_inches))
    add_figure_legend(figure, columns=columns)
    return figure


def _draw_pp(ax: Axes, outcomes: pd.DataFrame, models: Sequence[str], title: str) -> None:
    group_count = outcomes["group"].nunique()
    curves = []
    for index, model in enumerate(models):
        rows = outcomes[outcomes["model"] == model]
        if not rows.empty:
            x, y = compute_pit_curve(rows["lower_percentile"].to_numpy(), rows["upper_percentile"].to_numpy())
            curves.append((x, y, {"label": format_label(model), **get_series_style(index)}))
    draw_pp_plot(ax, curves, compute_ks_critical_value(group_count))
    ax.set_title(f"{format_label(title)} (n = {group_count:,})")


def plot_next_diagonal(cells: pd.DataFrame, models: Sequence[str]) -> Figure:
    totals = cells.groupby(["model", "group"])[["actual", "expected"]].sum()
    plotted_models = [model for model in models if model in totals.index]
    figure, axes = create_panel_grid(
        len(plotted_models), columns=min(3, len(plotted_models)), size=(3.4, 3.2)
    )
    values = totals.to_numpy()
    limits = [values.min(), values.max()]
    low_quantile = np.quantile(np.abs(values[values != 0]), 0.05) if values.any() else 1.0
    for ax, model in zip(axes, plotted_models, strict=True):
        if limits[1] > LOG_SCALE_RATIO * low_quantile:  # symlog also shows zero and negative payments
            threshold = 10 ** np.floor(np.log10(low_quantile))
            ax.set_xscale("symlog", linthresh=threshold)
            ax.set_yscale("symlog", linthresh=threshold)
            ax.locator_params(numticks=5)
        else:
            ax.locator_params(nbins=4)
        ax.plot(limits, limits, color=GREY, lw=0.8)
        color = get_series_style(models.index(model))["color"]
        ax.scatter(totals.loc[model, "expected"], totals.loc[model, "actual"], s=14, color=color, alpha=0.7)
        ax.set_title(format_label(model))
        format_amount_axis(ax.xaxis)
        format_amount_axis(ax.yaxis)
    figure.supxlabel("Expected payments on the next diagonal")
    figure.supylabel("Actual payments")
    return figure
