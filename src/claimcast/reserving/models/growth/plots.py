"""Plots of a growth curve: companies against their industry, and development fans."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from claimcast.bayes.model import SINGLE_PART
from claimcast.containers.triangle import DEFAULT_GROUP, Triangle, Triangles
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.validation import get_interval_probabilities
from claimcast.inputs.triangles.reader import as_triangles
from claimcast.report import style
from claimcast.report.charts import (
    add_figure_legend,
    create_panel_grid,
    draw_band,
    draw_dot_intervals,
    get_or_create_axes,
    select_spaced_indices,
    set_row_labels,
)
from claimcast.report.style import BLUE, GREY, INK, SKY, VERMILION, format_label
from claimcast.reserving.models.growth.posterior import Company, CurveDraws
from claimcast.reserving.patterns.exposure import get_premium
from claimcast.reserving.projection import BAND_PROBABILITIES
from claimcast.reserving.report.plots import select_held_out_cells

MAX_COMPANIES = 60
DEFAULT_FAN_ROWS, MAX_FAN_ROWS, MAX_FAN_ORIGINS = 10, 60, 12


def plot_ulrs(table: pd.DataFrame, interval: float, ax: Axes | None) -> Axes:
    selected = table.sort_values("difference")
    if len(selected) > MAX_COMPANIES:
        selected = pd.concat([selected.head(MAX_COMPANIES // 2), selected.tail(MAX_COMPANIES // 2)])
    positions = np.arange(len(selected))
    ax = get_or_create_axes(ax, size=(7.5, 1.6 + 0.22 * len(selected)))
    ax.axvline(0, color=INK, linewidth=0.8)
    bounds = selected["difference_lower"], selected["difference_upper"]
    draw_dot_intervals(ax, positions, selected["difference"], bounds, horizontal=True, markersize=5)
    labels = [
        f"{format_label(group)} ({mean:.0%})"
        for group, mean in zip(selected["group"], selected["mean"], strict=True)
    ]
    set_row_labels(ax, labels)
    ax.xaxis.set_major_formatter(lambda value, _: f"{round(100 * value, 8) + 0:g}")
    industries = table["industry"].unique()
    reference_label = f"the industry's {industries[0]:.0%}" if len(industries) == 1 else "the segment's"
    subset_note = (
        f"\nThe {len(selected)} highest and lowest of {len(table):,}" if len(selected) < len(table) else ""
    )
    ax.set_title(f"Ultimate loss ratio against {reference_label}{subset_note}")
    ax.set_xlabel(f"Difference in percentage points, with its {interval:.0%} interval")

    return ax


def plot_curves(
    industries: Mapping[str, CurveDraws], pools: Mapping[str, Mapping[str, Company]], ax: Axes | None
) -> Axes:
    ax = get_or_create_axes(ax)
    last_age = max(company.triangle.age_years[-1] for pool in pools.values() for company in pool.values())
    ages = np.linspace(0, 1.5 * last_age, 91)[1:]
    ax.axvspan(last_age, ages[-1], color=GREY, alpha=0.12, linewidth=0, label="Beyond the data")
    for index, (part, industry) in enumerate(industries.items()):
        line_style, has_multiple_companies = style.get_series_style(index), len(pools[part]) > 1
        share = industry.compute_share_paid(ages)
        lower, upper = np.quantile(share, BAND_PROBABILITIES, axis=0)
        draw_band(ax, ages, lower, upper, color=line_style["color"], alpha=0.25)
        name = part
        if part == SINGLE_PART:
            name = "Industry" if has_multiple_companies else "Curve"
        ax.plot(ages, share.mean(axis=0), linewidth=2, label=format_label(name), zorder=3, **line_style)
        if has_multiple_companies and len(pools) == 1:
            company_shares = np.column_stack(
                [company.curves.compute_share_paid(ages).mean(axis=0) for company in pools[part].values()]
            )
            ax.plot(ages, company_shares, color=GREY, linewidth=0.6)[0].set_label("Companies")
    style.format_percent_axis(ax.yaxis)
    ax.set(xlim=(0, ages[-1]), ylim=(0, 1.02), xlabel="Age in years", ylabel="Share paid")
    ax.set_title(
        f"Share of the ultimate paid, with its {BAND_PROBABILITIES[1] - BAND_PROBABILITIES[0]:.0%} interval"
    )
    ax.legend(loc="lower right")
    return ax


def select_largest_companies(companies: Mapping[str, Company]) -> list[Company]:
    """Return the `DEFAULT_FAN_ROWS` companies with the largest premium, in input order."""
    by_premium = sorted(companies, key=lambda group: -np.nansum(get_premium(companies[group].triangle)))
    selected = by_premium[:DEFAULT_FAN_ROWS]
    return [company for group, company in companies.items() if group in selected]


def plot_fans(
    companies: Sequence[Company],
    fitted_count: int,
    held_out: Triangles | Triangle | pd.DataFrame | None,
    interval: float,
) -> Figure:
    """Plot a row for each of `companies`, with its origins side by side."""
    if not 0 < len(companies) <= MAX_FAN_ROWS:
        raise InputError(f"groups names {len(companies)} groups. Name from 1 to {MAX_FAN_ROWS}.")
    probabilities = get_interval_probabilities(interval)
    full_triangles = None if held_out is None else as_triangles(held_out)
    held_out_ratios = [_compute_held_out_ratios(company.triangle, full_triangles) for company in companies]
    height = 1.35 if len(companies) > 3 else 2.3
    figure, axes = create_panel_grid(len(companies), columns=1, size=(10, height))
    for ax, company, ratios in zip(axes, companies, held_out_ratios, strict=True):
        _draw_fan_row(ax, company, ratios, probabilities)
    subset_note = f" ({len(companies)} of {fitted_count:,} groups)" if len(companies) < fitted_count else ""
    figure.suptitle(f"Paid loss ratio by origin, each from its first age to its last{subset_note}")
    figure.supylabel("Paid over premium")
    axes[-1].set_xlabel("Origin")
    add_figure_legend(figure, columns=4, side="lower")
    return figure


def _draw_fan_row(
    ax: Axes, company: Company, held_out_ratios: pd.DataFrame, probabilities: tuple[float, float]
) -> None:
    triangle, curves = company.triangle, company.curves
    ulrs = np.column_stack([company.origin_ulr, curves.draw_new_origin_ulr()])
    observed = np.vstack(
        [
            _compute_loss_ratios(triangle.cumulative, get_premium(triangle)),
            np.full(len(triangle.ages), np.nan),
        ]
    )
    labels = [*triangle.origins, "New"]
    origin_indices = select_spaced_indices(len(triangle.origins), MAX_FAN_ORIGINS)
    rows = [*origin_indices, len(triangle.origins)]
    ages = held_out_ratios.columns.to_numpy()
    share = curves.compute_share_paid(ages) * curves.draw_noise(1, "fans")
    size = 3.5 if len(ages) <= 15 else 2
    for position, row in enumerate(rows):
        x = position - 0.47 + 0.88 * ages / ages[-1]
        lower, median, upper = np.quantile(
            ulrs[:, [row]] * share, [probabilities[0], 0.5, probabilities[1]], axis=0
        )
        band = f"{probabilities[1] - probabilities[0]:.0%} interval"
        draw_band(ax, x, lower, upper, color=SKY, alpha=0.45, label=band)
        ax.plot(x, median, color=BLUE, linewidth=0.9, label="Median")
        ax.plot(
            x[: observed.shape[1]], observed[row], ".", color=INK, markersize=size + 0.5, label="Observed"
        )
        if (points := held_out_ratios.iloc[row]).notna().any():
            ax.plot(x, points, "o", color=VERMILION, fillstyle="none", markersize=size, label="Held out")
    ax.set_xticks(range(len(rows)), [format_label(labels[row]) for row in rows])
    ax.set_xticks(np.arange(len(rows) - 1) + 0.5, minor=True)
    ax.tick_params(axis="x", which="both", length=0)
    ax.grid(visible=False, axis="x")
    ax.grid(visible=True, axis="x", which="minor")
    ax.set_xlim(-0.5, len(rows) - 0.5)
    ax.set_ylim(bottom=min(ax.dataLim.y0, 0))
    ax.locator_params(axis="y", nbins=4)
    style.format_percent_axis(ax.yaxis)
    if triangle.group != DEFAULT_GROUP:
        ax.set_title(format_label(triangle.group), fontsize=10, pad=3)


def _compute_held_out_ratios(triangle: Triangle, full_triangles: Triangles | None) -> pd.DataFrame:
    """Return the held-out loss ratios of each origin and of the next origin, by age in years."""
    ratios = pd.DataFrame(
        _compute_loss_ratios(select_held_out_cells(triangle, full_triangles), get_premium(triangle))
    )
    ratios = ratios.set_axis(triangle.age_years, axis=1).reindex(range(len(triangle.origins) + 1))
    if full_triangles is None:
        return ratios
    full = full_triangles[triangle.group]
    table = pd.DataFrame(
        _compute_loss_ratios(full.cumulative, get_premium(full)), list(full.origins), full.age_years
    )
    older = table.loc[:, full.age_years > triangle.age_years[-1]].reindex(list(triangle.origins))
    ratios = ratios.join(older.reset_index(drop=True))
    for row in np.flatnonzero(full.origin_years > triangle.origin_years[-1])[:1]:
        ratios.iloc[-1] = table.iloc[row].reindex(ratios.columns).to_numpy()
    return ratios


def _compute_loss_ratios(amounts: Floats, premium: Floats) -> Floats:
    return amounts / np.where(premium > 0, premium, np.nan)[:, None]
