"""Plots of health forecasts: a panel for each product, or all products together."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from claimcast.containers.experience import Experience
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.lazy_types import Axes, Figure
from claimcast.health.periods import build_year_axis_frame, convert_steps_to_years, get_axis_labels
from claimcast.report.charts import (
    add_figure_legend,
    add_side_legend,
    create_panel_grid,
    draw_band,
    draw_dot_intervals,
    get_or_create_axes,
)
from claimcast.report.style import (
    BLUE,
    INK,
    PALETTE,
    format_amount_axis,
    format_integer_axis,
    format_label,
    format_log_amount_axis,
    format_percent_axis,
    get_series_style,
)

MAX_LEGEND_ENTRIES = 21  # the number of distinguishable line styles
_MARKERS = "^sDvPX"
_OBSERVED: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 3, "alpha": 0.6}
_HELD_OUT: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 6, "markerfacecolor": "none"}


def select_held_out_claims(experience: Experience, last_year: int, products: Iterable[str]) -> pd.DataFrame:
    """Return the claims of `products` after `last_year`."""
    rows = (build_year_axis_frame(experience) if experience.per_year > 1 else experience.to_frame()).dropna()
    rows = rows[(rows["year"] > last_year + 0.5) & rows["product"].isin(list(products))]
    if rows.empty:
        raise InputError(f"held_out has no claim of these products after {last_year}.")
    return rows


def plot_forecasts(
    observed: pd.DataFrame,
    forecasts: Mapping[str, pd.DataFrame],
    *,
    lines: pd.DataFrame | None = None,
    held_out: pd.DataFrame | None = None,
    disrupted: Sequence[int] = (),
    per_year: int = 1,
) -> Figure:
    products = observed.groupby("product", sort=False)
    figure, axes = create_panel_grid(len(products), size=(3.4, 2.4))
    for ax, (product, history) in zip(axes, products, strict=True):
        for index, middle in enumerate(convert_steps_to_years(np.array(disrupted), per_year)):
            edges = middle - 0.5 / per_year, middle + 0.5 / per_year
            ax.axvspan(*edges, color="0.93", lw=0, zorder=0, label=None if index else "disrupted")
        if lines is not None:
            _draw_trend(ax, lines[lines["product"] == product])
        ax.plot(history["year"], history["claim"], "o", color=INK, markersize=4, label="observed")
        for index, (method, table) in enumerate(forecasts.items()):
            rows = table[table["product"] == product]
            # Side by side within the year, so that no interval hides another.
            years = rows["year"] + 0.7 * ((index + 0.5) / len(forecasts) - 0.5)
            color, marker = PALETTE[index % len(PALETTE)], _MARKERS[index % len(_MARKERS)]
            bounds = (rows["lower"], rows["upper"]) if "lower" in rows else None
            label = format_label(method)
            draw_dot_intervals(
                ax, years, rows["mean"], bounds, color=color, marker=marker, markersize=5, label=label
            )
        if held_out is not None:
            rows = held_out[held_out["product"] == product]
            half_width = 0.42 * np.diff(np.unique(held_out["year"])).min(initial=1)
            ax.hlines(
                rows["claim"],
                rows["year"] - half_width,
                rows["year"] + half_width,
                color=INK,
                label="held out",
            )
        ax.set_title(f"{format_label(product)} ({history['exposure'].iloc[-1]:,.0f} insured)")
        format_amount_axis(ax.yaxis)
        format_integer_axis(ax.xaxis, max_ticks=5)
    time, claim = get_axis_labels(per_year)
    figure.supxlabel(time)
    figure.supylabel(claim)
    legend_columns = 6 if len(axes) == 3 or len(axes) > 4 else 3  # as the figure's width allows
    add_figure_legend(figure, columns=legend_columns)
    return figure


def plot_price_basis(basis: pd.DataFrame, by_sex: Mapping[str, pd.DataFrame]) -> Figure:
    products = basis.groupby("product", sort=False)
    figure, axes = create_panel_grid(len(products), size=(3.4, 2.4))
    for ax, (product, rows) in zip(axes, products, strict=True):
        ax.plot(rows["age"], rows["mean"], color=BLUE, label="unisex mix" if by_sex else "price basis")
        draw_band(ax, rows["age"], rows["lower"], rows["upper"], color=BLUE, alpha=0.15, label="80% interval")
        for (sex, table), color, dashes in zip(by_sex.items(), PALETTE[1:], ("--", ":"), strict=False):
            sex_rows = table[table["product"] == product]
            ax.plot(sex_rows["age"], sex_rows["mean"], dashes, color=color, linewidth=1.2, label=sex)
        ax.set(title=format_label(product), ylim=(0, None))
        format_amount_axis(ax.yaxis)
        format_integer_axis(ax.xaxis, max_ticks=5)
    figure.supxlabel("Age")
    figure.supylabel(f"Claim per person in {basis['year'].iloc[0]}")
    add_figure_legend(figure, columns=4)
    return figure


def plot_trend_lines(
    lines: pd.DataFrame,
    observed: pd.DataFrame,
    ax: Axes | None,
    *,
    bands: bool = False,
    held_out: pd.DataFrame | None = None,
    per_year: int = 1,
) -> Axes:
    ax, products = get_or_create_axes(ax), lines.groupby("product", sort=False)
    has_legend = len(products) <= MAX_LEGEND_ENTRIES
    for index, (product, line) in enumerate(products):
        style = _get_line_style(index, len(products))
        ax.plot(line["year"], line["trend"], label=format_label(product), **style)
        if bands and has_legend:
            bounds = line["trend_lower"], line["trend_upper"]
            draw_band(ax, line["year"], *bounds, color=style["color"], alpha=0.12)
        for rows, marker in ((observed, _OBSERVED), (held_out, _HELD_OUT)):
            if has_legend and rows is not None:
                product_rows = rows[rows["product"] == product]
                ax.plot(product_rows["year"], product_rows["claim"], color=style["color"], **marker)
    if held_out is not None:
        ax.plot([], [], color=INK, label="held out", **_HELD_OUT)
    title = "Trend of each product, with 80% intervals" if bands else "Trend of each product"
    ax.set(title=title, ylabel=get_axis_labels(per_year)[1])
    return _format_time_plot(ax, len(products), per_year)


def plot_inflation_densities(common: Floats, product_draws: Mapping[str, Floats], ax: Axes | None) -> Axes:
    from scipy.ndimage import gaussian_filter1d

    ax, bounds = (
        get_or_create_axes(ax),
        np.quantile([common, *product_draws.values()], [0.005, 0.995], axis=1),
    )
    edges = np.linspace(bounds.min(), bounds.max(), 241)

    def estimate_density(draws: Floats) -> tuple[Floats, Floats]:
        step, iqr = edges[1] - edges[0], np.diff(np.quantile(draws, [0.25, 0.75])).item()
        heights = np.histogram(draws, edges)[0] / (len(draws) * step)
        return edges[:-1] + step / 2, gaussian_filter1d(heights, max(0.15 * iqr / step, 0.5))

    for index, (product, draws) in enumerate(product_draws.items()):
        if not np.array_equal(draws, common):
            ax.plot(
                *estimate_density(draws),
                **{"linewidth": 1.1, **_get_line_style(index, len(product_draws))},
                label=format_label(product),
            )
    ax.plot(*estimate_density(common), color=INK, linewidth=2.5, label="common")
    ax.set(title="Inflation of each product", xlabel="Inflation a year", ylabel="Density", yticks=[])
    ax.set_ylim(bottom=0)
    format_percent_axis(ax.xaxis)
    return _add_product_legend(ax, len(product_draws))


def plot_exposures(frame: pd.DataFrame, last_year: int, ax: Axes | None, per_year: int) -> Axes:
    ax, products = get_or_create_axes(ax), frame.groupby("product", sort=False)
    for index, (product, rows) in enumerate(products):
        ax.plot(
            rows["year"],
            rows["exposure"],
            ".",
            label=format_label(product),
            **_get_line_style(index, len(products)),
        )
    if (last := frame["year"].max()) > last_year + 0.5:
        ax.axvspan(last_year + 0.5, last + 0.25, color="0.93", zorder=0, label="planned")
    ax.set(title="Exposure of each product", ylabel="Insured (log scale)", yscale="log")
    format_log_amount_axis(ax.yaxis, *ax.get_ylim())
    return _format_time_plot(ax, len(products), per_year)


def _draw_trend(ax: Axes, rows: pd.DataFrame) -> None:
    ax.plot(rows["year"], rows["trend"], color=BLUE, linewidth=1.2, label="trend")
    if "trend_lower" in rows:
        edges = rows["trend_lower"], rows["trend_upper"]
        draw_band(ax, rows["year"], *edges, color=BLUE, alpha=0.15, label="trend, 80% interval")


def _get_line_style(index: int, count: int) -> dict[str, Any]:
    unlabelled_style = {"color": BLUE, "linestyle": "-", "linewidth": 0.7, "alpha": 0.5}
    return get_series_style(index) if count <= MAX_LEGEND_ENTRIES else unlabelled_style


def _format_time_plot(ax: Axes, count: int, per_year: int) -> Axes:
    ax.set_xlabel(get_axis_labels(per_year)[0])
    format_amount_axis(ax.yaxis)
    format_integer_axis(ax.xaxis, max_ticks=8)
    return _add_product_legend(ax, count)


def _add_product_legend(ax: Axes, count: int) -> Axes:
    if count <= MAX_LEGEND_ENTRIES:
        add_side_legend(ax, columns=1 + count // 13)
    return ax
