"""Plots of a Stan model's posterior: the development pattern, the loss ratios and the calendar trend.

`means` are draws of the expected increments, without process noise: draws by origins by ages.
"""

import numpy as np

from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.lazy_types import Axes
from claimcast.report import style
from claimcast.report.charts import draw_band, get_or_create_axes, set_category_ticks
from claimcast.report.style import BLUE, GREY, INK, SKY, VERMILION, format_label
from claimcast.reserving.measures import PAID_TERMS, capitalize_first, get_terms
from claimcast.reserving.projection import BAND_PROBABILITIES, Projection
from claimcast.reserving.report.plots import (
    INTERVAL,
    compute_bounds,
    format_age_label,
    format_group_suffix,
    set_period_ticks,
)
from claimcast.reserving.risk.distributions import build_origin_distributions

PROPORTIONAL_FITTING_ITERATIONS = 50


def plot_pattern(projection: Projection, means: Floats, ax: Axes | None) -> Axes:
    """Plot the cumulative share by age of the first and the last origin that have a positive amount."""
    triangle, ax = projection.triangle, get_or_create_axes(ax)
    ages = np.arange(len(triangle.ages))
    whole = projection.whole or projection
    last_amounts = whole.future.paid + np.nansum(whole.increments[:, : len(ages)], axis=1)
    observed = triangle.cumulative / np.where(last_amounts > 0, last_amounts, np.nan)[:, None]
    ax.plot(np.tile(ages, len(observed)), observed.ravel(), ".", color=GREY, alpha=0.6, label="Observed")

    cumulative = means.cumsum(axis=2)
    origins = np.flatnonzero((cumulative[:, :, -1] > 0).all(axis=0)).tolist()
    colors = {origins[0]: VERMILION, origins[-1]: BLUE} if origins else {}
    for index, color in colors.items():
        label = f"Origin {format_label(triangle.origins[index])}, with its {INTERVAL}"
        _draw_median_with_band(ax, ages, cumulative[:, index] / cumulative[:, index, -1:], color, label)
    set_category_ticks(ax.xaxis, triangle.ages, max_ticks=12)
    style.format_percent_axis(ax.yaxis)
    terms = get_terms(triangle)
    ax.set_xlabel(format_age_label(triangle))
    ax.set_ylabel(f"{capitalize_first(terms.latest)}, as a share of that at the last age")
    subject = "Payment pattern" if terms == PAID_TERMS else "Development pattern"
    ax.set_title(f"{subject}{format_group_suffix(triangle.group)}")
    ax.legend(loc="lower right")
    return ax


def plot_loss_ratios(projection: Projection, ax: Axes | None) -> Axes:
    """Plot the loss ratios of whole origins, or their ultimates if there is no premium."""
    whole, ax = projection.whole or projection, get_or_create_axes(ax)
    triangle, paid = whole.triangle, whole.future.paid
    if triangle.premium is not None and (triangle.premium > 0).any():
        denominator = np.where(triangle.premium > 0, triangle.premium, np.nan)
        subject, y_label, format_axis = "Loss ratios", "Share of premium", style.format_percent_axis
    else:
        denominator = np.ones(len(paid))
        subject, y_label, format_axis = "Ultimates", "Amount (there is no premium)", style.format_amount_axis
    lower, upper = (paid + compute_bounds(build_origin_distributions(whole)).T) / denominator
    draw_band(ax, np.arange(len(paid)), lower, upper, color=SKY, alpha=0.4, label=INTERVAL)
    ax.plot(whole.origin_ultimates / denominator, ".-", color=BLUE, label="Ultimate")
    ax.plot(
        paid / denominator, ".:", color=INK, label=f"{capitalize_first(get_terms(triangle).latest)} to date"
    )
    set_period_ticks(ax.xaxis, triangle.origins, max_years=10, max_other=6)
    format_axis(ax.yaxis)
    ax.set(xlabel="Origin", ylabel=y_label, ylim=(min(ax.get_ylim()[0], 0), None))
    ax.set_title(f"{subject} by origin{format_group_suffix(triangle.group)}")
    ax.legend(loc="lower left")
    return ax


def plot_calendar(projection: Projection, means: Floats, ax: Axes | None) -> Axes:
    """Plot each period's amount relative to fixed origin and age effects, which absorb a constant trend."""
    triangle, ax = projection.triangle, get_or_create_axes(ax)
    is_observed = np.isfinite(triangle.incremental)
    cells = is_observed | (triangle.valuation > triangle.latest_valuation)
    dates, period_index = np.unique(triangle.valuation[cells], return_inverse=True)
    baseline = np.bincount(period_index, _fit_origin_age_effects(means.mean(axis=0), is_observed)[cells])
    baseline[baseline <= 0] = np.nan
    modelled = np.array([np.bincount(period_index, draw[cells]) for draw in means]) / baseline - 1
    observed = np.bincount(period_index, triangle.incremental[cells]) / baseline - 1

    past_count = int((dates <= triangle.latest_valuation).sum())
    # The last future periods have only a few small cells, and are omitted.
    positions = np.arange(len(dates))[: past_count + max(past_count // 3, 1)]
    _draw_median_with_band(ax, positions, modelled[:, positions], BLUE, f"Expected, with its {INTERVAL}")
    ax.plot(observed[:past_count], "o", color=INK, markersize=4, label="Observed")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(past_count - 0.5, color=GREY, linestyle=":", label="Valuation")
    labels = [triangle.valuation_label(int(date)) for date in dates[positions]]
    set_period_ticks(ax.xaxis, labels, max_years=10, max_other=6)
    style.format_percent_axis(ax.yaxis)
    ax.set(xlabel="Calendar period", ylabel="Departure from one fixed pattern")
    ax.set_title(f"Calendar trend{format_group_suffix(triangle.group)}")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3)
    return ax


def _fit_origin_age_effects(means: Floats, is_observed: Bools) -> Floats:
    """Return the product of origin and age effects whose sums over the observed cells match `means`."""
    values, age_effects = np.where(is_observed, means, 0), np.ones(means.shape[1])
    for _ in range(PROPORTIONAL_FITTING_ITERATIONS):
        origin_weights = is_observed @ age_effects
        origin_effects = values.sum(axis=1) / np.where(origin_weights, origin_weights, np.inf)
        age_weights = origin_effects @ is_observed
        age_effects = values.sum(axis=0) / np.where(age_weights, age_weights, np.inf)
    is_unidentified = ~is_observed.any(axis=1, keepdims=True) | ~is_observed.any(axis=0)
    return np.where(is_unidentified, means, np.outer(origin_effects, age_effects))


def _draw_median_with_band(ax: Axes, positions: Ints, draws: Floats, color: str, label: str) -> None:
    lower, upper, median = np.quantile(draws, [*BAND_PROBABILITIES, 0.5], axis=0)
    draw_band(ax, positions, lower, upper, color=color, alpha=0.2)
    ax.plot(positions, median, color=color, label=label)
