"""The figure of a model check."""

import numpy as np
import pandas as pd

from claimcast.bayes.checks.design import Axis, Layout
from claimcast.bayes.checks.statistics import SIGNIFICANCE_LEVEL
from claimcast.core.arrays import Floats, Ints
from claimcast.core.lazy_types import Axes, Figure
from claimcast.report.charts import draw_band, draw_residual_panel
from claimcast.report.style import (
    BLUE,
    GREY,
    INK,
    SKY,
    VERMILION,
    format_amount_axis,
    format_label,
    format_log_amount_axis,
    format_percent_axis,
)

MAX_TICKS = 20
MAX_TICK_CHARACTERS = 130  # total tick label length above which labels are rotated
LOG_SCALE_RATIO = 20  # ratio of largest to smallest amount from which the axis is logarithmic
MAX_AXIS_EXTENSION = 100  # factor by which the axis may extend beyond the data


def plot_check(layout: Layout, observations: pd.DataFrame, tests: pd.DataFrame, series: list[int]) -> Figure:
    """Plot the predictive intervals of `series`, above the residuals, PIT and tests of all series."""
    import matplotlib.pyplot as plt

    bands = [prefix for prefix in ("prior_", "") if f"{prefix}median" in observations]
    fitted = "" in bands
    mosaic = [[f"{prefix}band"] * 3 for prefix in bands]
    if fitted:
        mosaic.append(["residuals", "pit", "tests"])
    figure, axes = plt.subplot_mosaic(mosaic, figsize=(11, 0.5 + 2.8 * len(mosaic)), layout="constrained")  # type: ignore[arg-type]
    for prefix in bands:
        _draw_intervals(axes[f"{prefix}band"], layout, observations, series, prefix)
    if fitted:
        _draw_residuals(axes["residuals"], layout.periods, observations["residual"].to_numpy())
        name = "loo_pit" if observations["loo_pit"].notna().all() else "pit"
        _draw_calibration(axes["pit"], observations[name].to_numpy(), left_out=name == "loo_pit")
        _draw_tests(axes["tests"], tests)
    return figure


def _draw_intervals(
    ax: Axes, layout: Layout, observations: pd.DataFrame, series: list[int], prefix: str
) -> None:
    rows = np.concatenate([layout.rows[index] for index in series])
    if len(series) > 1:
        blocks, order_label = layout.series, "by origin and age" if layout.is_triangle else "by period"
    else:
        blocks, order_label = (layout.origins, "by age") if layout.is_triangle else (layout.periods, "")
    origin = layout.origins.codes if layout.is_triangle else blocks.codes
    rows = rows[np.lexsort((layout.time[rows], origin[rows], blocks.codes[rows]))]
    selected, codes = observations.iloc[rows], blocks.codes[rows]
    x = np.arange(len(rows))
    if order_label:  # leave a gap between blocks
        x += np.cumsum(np.diff(codes, prepend=codes[0]) != 0)
    lower, median, upper = (selected[prefix + name].to_numpy() for name in ("lower", "median", "upper"))
    width = float(np.clip(400 / len(x), 0.4, 5))
    color = GREY if prefix else SKY
    ax.vlines(x, lower, upper, color=color, linewidth=width, alpha=0.6, label="80% interval")
    ax.plot(x, median, "_", color=GREY if prefix else BLUE, markersize=width + 1, label="median")
    ax.plot(x, selected["value"], "o", color=INK, markersize=min(3, width + 1), label="observed")
    if not prefix and (has_finding := (selected["finding"] != "").to_numpy()).any():
        ax.plot(
            x[has_finding],
            selected["value"][has_finding],
            "o",
            color=VERMILION,
            fillstyle="none",
            ms=9,
            label="finding",
        )
    _scale_amount_axis(ax, selected["value"].to_numpy(), lower, upper)
    _set_block_ticks(ax, x, codes, blocks.labels)
    ticks = ax.get_xticklabels()
    if len(ticks) * max(len(tick.get_text()) + 1 for tick in ticks) > MAX_TICK_CHARACTERS:
        for tick in ticks:
            tick.set(rotation=20, rotation_mode="anchor", horizontalalignment="right", fontsize=7)
    title = "Prior predictive" if prefix else "Posterior predictive"
    if layout.is_triangle and len(series) == 1:
        block_label = "Origin"
    else:
        block_label = "Series" if order_label else "Period"
    order_label = f", and within it {order_label}" if order_label else ""
    if len(series) < len(layout.rows):
        series_label = (
            format_label(layout.series.labels[series[0]]) if len(series) == 1 else f"{len(series)} series"
        )
        order_label += f" ({series_label}, of {len(layout.rows)})"
    ax.set(title=title, xlabel=block_label + order_label, ylabel="Amount")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, borderaxespad=0)


def _scale_amount_axis(ax: Axes, values: Floats, lower: Floats, upper: Floats) -> None:
    positive = values[values > 0]
    if not len(positive) or max(upper.max(), positive.max()) < LOG_SCALE_RATIO * positive.min():
        format_amount_axis(ax.yaxis)
        return
    low = max(min(lower.min(), positive.min()), positive.min() / MAX_AXIS_EXTENSION) / 1.5
    high = min(max(upper.max(), positive.max()), positive.max() * MAX_AXIS_EXTENSION) * 1.5
    if len(positive) < len(values):
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
        ax.set_ylim(min(1.5 * values.min(), -positive.min() / 5), high)
        format_amount_axis(ax.yaxis)
    else:
        ax.set(yscale="log", ylim=(low, high))
        format_log_amount_axis(ax.yaxis, low, high)


def _set_block_ticks(ax: Axes, x: Ints, codes: Ints, labels: list[str], max_ticks: int = MAX_TICKS) -> None:
    ticks: dict[float, str] = {}
    for code in np.unique(codes):
        middle = x[codes == code].mean()
        if not ticks or middle - max(ticks) >= np.ptp(x) / max_ticks:
            ticks[middle] = format_label(labels[code])
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.grid(axis="x", visible=False)


def _draw_residuals(ax: Axes, periods: Axis, residuals: Floats) -> None:

    alpha = float(np.clip(150 / len(residuals), 0.1, 0.6))
    draw_residual_panel(ax, periods.codes, residuals, mean_label="mean", alpha=alpha)
    _set_block_ticks(ax, periods.codes, periods.codes, periods.labels, 5)
    ax.set(title="Residuals", xlabel="Period", ylabel="Normal score")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)


def _draw_calibration(ax: Axes, pit: Floats, *, left_out: bool) -> None:
    shares = np.linspace(0, 1, 201)
    half_width = 1.96 * np.sqrt(shares * (1 - shares) / len(pit))
    draw_band(ax, shares, -half_width, half_width, color=GREY, alpha=0.25, label="95% by chance")
    ax.plot(shares, np.searchsorted(np.sort(pit), shares, side="right") / len(pit) - shares, color=BLUE)
    ax.set(title="LOO-PIT" if left_out else "PIT, in sample", xlabel="Predicted share below")
    ax.set_ylabel("Observed less predicted")
    format_percent_axis(ax.xaxis)
    format_percent_axis(ax.yaxis)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, handlelength=1)


def _draw_tests(ax: Axes, tests: pd.DataFrame) -> None:
    min_p_value = SIGNIFICANCE_LEVEL / 10
    colors = np.where(tests["finding"], VERMILION, BLUE)
    ax.scatter(tests["p_value"].clip(lower=min_p_value), range(len(tests)), c=colors, s=22, zorder=3)
    ax.axvspan(min_p_value / 2, SIGNIFICANCE_LEVEL, color=VERMILION, alpha=0.1, linewidth=0)
    for row, location in enumerate(tests["place"]):
        if tests["finding"].iloc[row] and location != "all":
            ax.text(
                1.2 * SIGNIFICANCE_LEVEL,
                row,
                format_label(location),
                va="center",
                fontsize=7,
                color=VERMILION,
                clip_on=True,
            )
    ax.set_yticks(range(len(tests)), tests["statistic"], fontsize=8)
    ax.set(title="Tests", xlabel="p-value; findings are shaded", xscale="log", xlim=(min_p_value / 2, 1.5))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.invert_yaxis()
