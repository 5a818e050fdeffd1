"""The plots that every reserving result shares."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from claimcast.containers.triangle import DEFAULT_GROUP, Triangle, Triangles
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_range
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.messages import column_option
from claimcast.inputs.triangles.reader import as_triangles
from claimcast.report import style
from claimcast.report.charts import (
    add_figure_legend,
    add_side_legend,
    create_panel_grid,
    draw_band,
    draw_bar_intervals,
    draw_residual_panel,
    get_or_create_axes,
    join_rows,
    select_spaced_indices,
    set_category_ticks,
    set_row_labels,
)
from claimcast.report.style import BLUE, GREY, INK, SKY, VERMILION, format_label
from claimcast.reserving.measures import Terms, capitalize_first, get_terms
from claimcast.reserving.projection import BAND_PROBABILITIES, Projection
from claimcast.reserving.risk.distributions import (
    Distribution,
    Empirical,
    build_origin_distributions,
    build_reserve_distribution,
    match_moments,
)

if TYPE_CHECKING:
    from matplotlib.axis import Axis

MAX_GROUPS = 30
MAX_PANELS = 20
MAX_ROW_ORIGINS = 12
MAX_LINES = 12
MIN_LOG_AXIS_RATIO = 30
"""Fitted values get a log axis if the largest exceeds the smallest by this factor."""
INTERVAL = f"{BAND_PROBABILITIES[1] - BAND_PROBABILITIES[0]:.0%} interval"


def plot_reserves_by_origin(projection: Projection, ax: Axes | None) -> Axes:
    ax = get_or_create_axes(ax)
    future, terms = projection.future, get_terms(projection.triangle)
    paid, positions = np.nan_to_num(future.paid), np.arange(len(future.paid))
    ax.bar(positions, paid, color="#C9C9C9", label=capitalize_first(terms.latest))
    reserves = projection.origin_reserves
    ax.bar(positions, reserves, bottom=paid, color=SKY, label=capitalize_first(terms.future))
    if (is_negative := reserves < 0).any():
        ax.bar(
            positions[is_negative],
            reserves[is_negative],
            bottom=paid[is_negative],
            color=VERMILION,
            label=f"Negative {terms.future}",
        )
    if projection.whole:
        ultimates = paid + reserves
        ax.bar(
            positions,
            projection.unexpired,
            bottom=ultimates,
            fill=False,
            edgecolor=SKY,
            hatch="//",
            linewidth=0,
            label="Unexpired",
        )
    if projection.uncertainty:
        bounds = compute_bounds(build_origin_distributions(projection))
        ax.vlines(positions, paid + bounds[:, 0], paid + bounds[:, 1], color=INK, label=INTERVAL)
    ax.use_sticky_edges = False
    set_period_ticks(ax.xaxis, projection.triangle.origins, max_years=9, max_other=6)
    style.format_amount_axis(ax.yaxis)
    suffix = format_group_suffix(projection.triangle.group)
    ax.set(
        xlabel="Origin",
        ylabel="Amount",
        title=f"{capitalize_first(terms.latest)} and {terms.future}{suffix}",
    )
    ax.grid(visible=False, axis="x")
    add_side_legend(ax)
    return ax


def plot_reserves_by_group(projections: Mapping[str, Projection], ax: Axes | None) -> Axes:
    groups = sorted(projections, key=lambda group: -projections[group].reserve)[:MAX_GROUPS]
    selected = [projections[group] for group in groups]
    terms = get_terms(*(projection.triangle for projection in selected))
    ax = get_or_create_axes(ax, size=(7.5, 1.6 + 0.24 * len(groups)))
    bounds = None
    if selected[0].uncertainty:
        bounds = compute_bounds(map(build_reserve_distribution, selected))
    reserves = [projection.reserve for projection in selected]
    draw_bar_intervals(ax, reserves, bounds, label=capitalize_first(terms.future), interval_label=INTERVAL)
    set_row_labels(ax, [format_label(group) for group in groups])
    ax.locator_params(axis="x", nbins=4)
    style.format_amount_axis(ax.xaxis)
    subset_note = (
        f": the {len(groups)} largest of {len(projections):,}" if len(groups) < len(projections) else ""
    )
    ax.set(
        xlabel=capitalize_first(terms.future), title=f"{capitalize_first(terms.future)} by group{subset_note}"
    )

    add_side_legend(ax)
    return ax


def plot_heat_map(projection: Projection, ax: Axes | None) -> Axes:
    from matplotlib.colors import LogNorm

    triangle, ax = projection.triangle, get_or_create_axes(ax, size=(7.5, 5))
    future = projection.future.cells[:, : len(triangle.ages)]
    values = np.where(future, projection.increments[:, : len(triangle.ages)], triangle.incremental)
    if (values > 0).any():
        positive = np.ma.masked_where(~(values > 0), values)
        image = ax.imshow(positive, cmap=style.SEQUENTIAL, norm=LogNorm(), aspect="auto")
        bar = ax.figure.colorbar(image, ax=ax, label="Increment (log scale)")
        style.format_log_amount_axis(bar.ax.yaxis, *image.get_clim())
    size = min(40, 6000 / values.size**0.9)
    for cells, marker, color, label in (
        (values < 0, "v", VERMILION, "Negative"),
        (values == 0, "o", GREY, "Zero"),
    ):
        if cells.any():
            rows, columns = np.nonzero(cells)
            ax.scatter(columns, rows, s=size, marker=marker, color=color, label=label)
    edges = np.arange(len(future) + 1) - 0.5
    last_observed = (~future).sum(axis=1) - 0.5
    ax.plot(
        last_observed.repeat(2), edges.repeat(2)[1:-1], color=VERMILION, label="Projected beyond this line"
    )
    ax.set(xlim=(-0.5, len(triangle.ages) - 0.5), ylim=(edges[-1], -0.5), xlabel=format_age_label(triangle))
    ax.set_ylabel("Origin")
    ax.set_title(f"Increments{format_group_suffix(triangle.group)}")
    set_category_ticks(ax.xaxis, triangle.ages, max_ticks=12)
    set_category_ticks(ax.yaxis, triangle.origins, max_ticks=20)
    ax.grid(visible=False)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.11), ncols=3)
    return ax


def plot_development(projection: Projection, held_out: Triangles | Triangle | pd.DataFrame | None) -> Figure:
    if held_out is not None:  # the later amounts are those of whole origins
        projection = projection.whole or projection
    triangle, future = projection.triangle, projection.future
    ages = len(triangle.ages)
    held_out_values = select_held_out_cells(triangle, held_out)
    observed, paths = _compute_paths(projection)
    origins = select_spaced_indices(len(observed), MAX_PANELS)
    figure, axes = create_panel_grid(len(origins), size=(2.3, 1.7), sharey=True)
    for ax, origin in zip(axes, origins, strict=True):
        future_ages = np.arange(max(future.latest_age_index[origin], 0), ages)
        mean, lower, upper = paths[:, origin, future_ages]
        if projection.band is not None:
            draw_band(ax, future_ages, lower, upper, color=SKY, alpha=0.4, label=INTERVAL)
        ax.plot(future_ages, mean, color=BLUE, label="Projected")
        ax.plot(observed[origin], ".-", color=INK, linewidth=0.8, markersize=4, label="Observed")
        if np.isfinite(held_out_values).any():
            ax.plot(
                held_out_values[origin],
                "o",
                color=VERMILION,
                fillstyle="none",
                markersize=4,
                label="Held out",
            )
        ax.set(title=format_label(triangle.origins[origin]), xlim=(-0.5, ages - 0.5))
        set_category_ticks(ax.xaxis, triangle.ages, max_ticks=5)
        style.format_amount_axis(ax.yaxis)
    figure.suptitle(_format_development_title(projection, len(origins)))
    figure.supylabel("Cumulative amount")
    for ax in axes[-axes[0].get_gridspec().ncols :]:  # type: ignore[union-attr]
        ax.set_xlabel(format_age_label(triangle))
    add_figure_legend(figure, columns=4, side="lower")
    return figure


def plot_development_row(projection: Projection) -> Axes:
    """Plot the development of all origins on one axes, which renders faster than a panel grid."""
    triangle, ax = projection.triangle, get_or_create_axes(size=(9, 4.2))
    ages, (observed, paths) = np.arange(len(triangle.ages)), _compute_paths(projection)
    origins = select_spaced_indices(len(observed), MAX_ROW_ORIGINS)
    is_projected = ages >= projection.future.latest_age_index[origins, None]

    positions = join_rows(np.arange(len(origins))[:, None] + 0.85 * ((ages + 0.5) / len(ages) - 0.5))
    mean, lower, upper = map(join_rows, np.where(is_projected, paths[:, origins, : len(ages)], np.nan))
    if projection.band is not None:
        draw_band(ax, positions, lower, upper, color=SKY, alpha=0.4, label=INTERVAL)
    ax.plot(positions, mean, color=BLUE, label="Projected")
    ax.plot(
        positions,
        join_rows(observed[origins]),
        ".-",
        color=INK,
        linewidth=0.8,
        markersize=3,
        label="Observed",
    )
    ax.vlines(
        np.arange(len(origins) - 1) + 0.5,
        0,
        1,
        color="#E6E6E6",
        linewidth=0.8,
        transform=ax.get_xaxis_transform(),
    )
    set_category_ticks(ax.xaxis, [triangle.origins[origin] for origin in origins], max_ticks=MAX_ROW_ORIGINS)
    style.format_amount_axis(ax.yaxis)
    ax.set(
        xlim=(-0.5, len(origins) - 0.5),
        xlabel=f"Origin, each from age {format_range(triangle.ages[0], triangle.ages[-1])}",
    )
    ax.set(title=_format_development_title(projection, len(origins)), ylabel="Cumulative amount")
    ax.grid(visible=False, axis="x")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3)
    return ax


def _compute_paths(projection: Projection) -> tuple[Floats, Floats]:
    """Return the observed cumulative amounts, and the projected mean, lower and upper paths."""
    triangle, future = projection.triangle, projection.future
    # Where early increments are missing, the amounts since then are all that can be drawn.
    start = np.where(np.isnan(future.paid), np.nansum(triangle.incremental, axis=1), future.paid)
    partial = np.where(np.isnan(triangle.incremental), np.nan, np.nancumsum(triangle.incremental, axis=1))
    observed = np.where(np.isnan(future.paid)[:, None], partial, triangle.cumulative)
    paths = np.empty((3, *future.cells.shape))
    paths[:] = start[:, None]
    paths[0] += np.nancumsum(projection.increments, axis=1)
    if projection.band is not None:
        paths[1:, future.cells] = projection.band
    return observed, paths


def _format_development_title(projection: Projection, origin_count: int) -> str:
    triangle, (origins, ages) = projection.triangle, projection.future.cells.shape
    subset_note = f" ({origin_count} of {origins} origins)" if origin_count < origins else ""
    tail = ", without the tail" if ages > len(triangle.ages) else ""
    return f"Cumulative amount by age{tail}{format_group_suffix(triangle.group)}{subset_note}"


def select_held_out_cells(triangle: Triangle, held_out: Triangles | Triangle | pd.DataFrame | None) -> Floats:
    """Return the cumulative amounts of `held_out` after the valuation of `triangle`, on its grid."""
    if held_out is None:
        return np.full(triangle.cumulative.shape, np.nan)
    full = as_triangles(held_out).get(triangle.group)
    if full is None:
        raise InputError(
            f"held_out has no group {triangle.group!r}. Give the data as they were before as_of."
        )
    table = pd.DataFrame(full.cumulative, index=list(full.origins), columns=list(full.ages))
    values = table.reindex(index=list(triangle.origins), columns=list(triangle.ages)).to_numpy()
    return np.where(triangle.valuation > triangle.latest_valuation, values, np.nan)


def plot_residuals(projection: Projection) -> Figure:
    triangle = projection.triangle
    if projection.residuals is None or projection.fitted is None or np.isnan(projection.residuals).all():
        raise InputError(
            f"This fit has no residuals for {triangle.group}. Use a stochastic model, such as Mack."
        )
    cells = np.isfinite(projection.residuals)
    values, fitted = projection.residuals[cells], projection.fitted[cells]
    dates, date_index = np.unique(triangle.valuation[cells], return_inverse=True)
    figure, axes = create_panel_grid(4, columns=2, size=(4.2, 2.7), sharey=True)
    draw_residual_panel(axes[0], fitted, values)
    if fitted.min() > 0 and fitted.max() > MIN_LOG_AXIS_RATIO * fitted.min():
        axes[0].set_xscale("log")
    else:
        axes[0].locator_params(axis="x", nbins=5)
    style.format_amount_axis(axes[0].xaxis)
    axes[0].set_xlabel("Fitted value")
    origin_index, age_index = np.nonzero(cells)
    panels: list[tuple[str, Any, Sequence[object]]] = [
        ("Origin", origin_index, triangle.origins),
        (format_age_label(triangle), age_index, triangle.ages),
        ("Calendar period", date_index, [triangle.valuation_label(int(date)) for date in dates]),
    ]
    for ax, (name, index, labels) in zip(axes[1:], panels, strict=True):
        draw_residual_panel(ax, index, values, mean_label="Mean")
        ax.set_xlabel(name)
        set_period_ticks(ax.xaxis, labels, max_years=6, max_other=4)

    figure.supylabel("Standardised residual")
    figure.suptitle(f"Standardised residuals, with their means{format_group_suffix(triangle.group)}")
    return figure


def plot_distributions(
    reserves: Mapping[str, Distribution | float], group: str | None, terms: Terms, ax: Axes | None
) -> Axes:
    """Plot densities on one scale, each with a mark at its 99.5% quantile. A number is a vertical line."""
    ax = get_or_create_axes(ax)
    distribution_by_name = {
        name: reserve if isinstance(reserve, Distribution) else match_moments(reserve, 0)
        for name, reserve in reserves.items()
    }
    low = min(distribution.quantile(0.001) for distribution in distribution_by_name.values())
    high = max(distribution.quantile(0.997) for distribution in distribution_by_name.values())
    margin = 0.03 * (high - low) or 0.01 * abs(high) or 1
    for index, (name, distribution) in enumerate(distribution_by_name.items()):
        line_style = style.get_series_style(index)
        first, last = distribution.quantile(0.0005), min(distribution.quantile(0.9995), high + margin)
        if first == last:
            ax.axvline(first, label=format_label(name), **line_style)
            continue
        edges = np.linspace(first, last, 41 if isinstance(distribution, Empirical) else 201)
        density = np.diff([distribution.percentile(edge) for edge in edges]) / np.diff(edges)
        if isinstance(distribution, Empirical):  # smooth the sampling noise, which can resemble a second mode
            density = np.convolve(np.pad(density, 1, mode="edge"), [0.25, 0.5, 0.25], mode="valid")
        midpoints = (edges[1:] + edges[:-1]) / 2
        ax.plot(midpoints, density, label=format_label(name), **line_style)
        draw_band(ax, midpoints, 0, density, color=line_style["color"], alpha=0.12)
        ax.plot(distribution.quantile(0.995), 0, "^", color=line_style["color"], clip_on=False, zorder=3)
    ax.plot([], [], "^", color=GREY, label="99.5% quantile")
    ax.set(xlim=(low - margin, high + margin), ylim=(0, None), yticks=[], ylabel="Density")
    ax.set_xlabel(capitalize_first(terms.future))
    ax.set_title(f"Distribution of the total {terms.future}{format_group_suffix(group)}")
    style.format_amount_axis(ax.xaxis)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    return ax


def plot_paid_to_incurred(triangle: Triangle) -> Figure:
    """Plot the ratio by age with a line for each origin, and by origin with a line for each age."""
    if triangle.incurred is None:
        raise InputError(t"There are no incurred amounts. Name them with {column_option('incurred')}.")
    ratios = triangle.cumulative / np.where(triangle.incurred > 0, triangle.incurred, np.nan)
    figure, (age_ax, origin_ax) = create_panel_grid(2, size=(5.2, 3.6), sharey=True)
    _draw_rows(age_ax, ratios, triangle.origins, triangle.ages, legend_title="Origin")
    _draw_rows(origin_ax, ratios.T, triangle.ages, triangle.origins, legend_title="Age")
    style.format_percent_axis(age_ax.yaxis)
    age_ax.set(xlabel=format_age_label(triangle), ylabel="Paid over incurred")
    origin_ax.set_xlabel("Origin")
    figure.suptitle(f"Paid over incurred{format_group_suffix(triangle.group)}", x=0.01, ha="left")
    return figure


def _draw_rows(
    ax: Axes,
    values: Floats,
    row_labels: Sequence[object],
    column_labels: Sequence[object],
    *,
    legend_title: str,
) -> None:
    """Draw a line for each of up to `MAX_LINES` evenly spaced rows of `values`."""
    from matplotlib import colormaps

    rows = select_spaced_indices(len(row_labels), MAX_LINES)
    colors = colormaps[style.SEQUENTIAL](np.linspace(0, 0.9, len(rows)))
    for row, color in zip(rows, colors, strict=True):
        ax.plot(values[row], ".-", color=color, label=format_label(row_labels[row]))
    set_category_ticks(ax.xaxis, column_labels, max_ticks=5 if len(str(column_labels[-1])) > 2 else 10)
    ax.legend(title=legend_title, loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)


def compute_bounds(distributions: Iterable[Distribution]) -> Floats:
    """Return a row for each distribution, with its quantiles at `BAND_PROBABILITIES`."""
    return np.array([list(map(distribution.quantile, BAND_PROBABILITIES)) for distribution in distributions])


def set_period_ticks(axis: Axis, labels: Sequence[object], *, max_years: int, max_other: int) -> None:
    """Set at most `max_years` ticks if `labels` are as short as years, and otherwise at most `max_other`."""
    is_short = len(str(labels[-1])) <= len("2024")
    set_category_ticks(axis, labels, max_ticks=max_years if is_short else max_other)


def format_group_suffix(group: str | None) -> str:
    """Return the title suffix for `group`, which is empty for a single unnamed triangle."""
    return "" if group in (None, DEFAULT_GROUP) else f": {format_label(group)}"


def format_age_label(triangle: Triangle) -> str:
    """Return the age axis label, with the unit if ages are in years, quarters or months."""
    for unit, periods_per_year in (("years", 1), ("quarters", 4), ("months", 12)):
        if np.allclose(triangle.ages, periods_per_year * triangle.age_years):
            return f"Age in {unit}"
    return "Age"
