"""The selected payments of a line, and a model's distribution scaled to them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.reserving.future import FutureCells
from claimcast.reserving.projection import PaymentDraws, PaymentMoments, Projection
from claimcast.reserving.review.plan import LinePlan


def blend_projections(plan: LinePlan, projections: Sequence[Projection | None]) -> Projection:
    """Return each origin's weighted mean of `projections`, in which a method without weight may be None.

    A manual ultimate changes those payments in proportion. If there are none, it is paid in the next period.
    """
    blend, triangle = plan.blend, plan.triangle
    weighted = [
        (projection, weights)
        for projection, weights in zip(projections, blend.weights.T, strict=True)
        if projection is not None
    ]
    age_count = max(len(triangle.ages), *(projection.future.cells.shape[1] for projection, _ in weighted))
    is_manual = np.isfinite(blend.manual_ultimates)
    future = FutureCells.from_triangle(triangle, age_count - len(triangle.ages))
    if (is_manual & ~future.cells.any(axis=1)).any():
        future = FutureCells.from_triangle(triangle, 1)
    for index in np.flatnonzero(is_manual & np.isnan(future.paid)).tolist():
        raise InputError(
            f"{plan.key}.origins: origin {triangle.origins[index]} lacks an increment, so its manual "
            "ultimate gives no reserve. Fill the gap."
        )

    earned = _sum_increments(future, weighted)
    whole_projections = [(projection.whole or projection, weights) for projection, weights in weighted]
    unexpired = _sum_increments(future, whole_projections) - earned
    for index in np.flatnonzero(is_manual).tolist():
        magnitudes = np.abs(earned[index])
        if not magnitudes.any():
            magnitudes[future.cells[index].argmax()] = 1
        difference = blend.manual_ultimates[index] - future.paid[index] - earned[index].sum()
        earned[index] += difference * magnitudes / magnitudes.sum()
    whole = None
    if any(projection.whole for projection, _ in weighted):
        whole = Projection(future, (earned + unexpired)[future.cells])
    return Projection(future, earned[future.cells], whole=whole)


def _sum_increments(future: FutureCells, weighted: Sequence[tuple[Projection, Floats]]) -> Floats:
    payments = np.zeros(future.cells.shape)
    for projection, weights in weighted:
        increments = np.nan_to_num(projection.increments)
        payments[:, : increments.shape[1]] += weights[:, None] * increments
    return payments


def compute_scale(selected: Projection, model: Projection, scaling: str) -> float:
    """Return the factor on the deviations of `model` from its mean.

    One factor serves the whole line. A factor by origin would diverge where the model's reserve is near zero.
    """
    is_proportional = scaling == "proportional" and model.reserve > 0 and selected.reserve > 0
    return selected.reserve / model.reserve if is_proportional else 1.0


def transfer_uncertainty(selected: Projection, model: Projection, scale: float) -> Projection:
    """Return `selected` with the deviations of `model` from its mean, multiplied by `scale`."""
    future, uncertainty = selected.future, model.uncertainty
    assert uncertainty is not None
    period_indices = np.searchsorted(future.periods, model.future.periods)
    if isinstance(uncertainty, PaymentMoments):
        covariance = np.zeros((len(future.periods), len(future.periods)))
        covariance[np.ix_(period_indices, period_indices)] = scale**2 * uncertainty.period_covariance
        return replace(
            selected, uncertainty=PaymentMoments(scale**2 * uncertainty.origin_variance, covariance)
        )

    def scale_deviations(draws: Floats) -> Floats:
        return scale * (draws - draws.mean(axis=0))

    by_period = np.tile(future.sum_by_period(selected.expected), (len(uncertainty.by_period), 1))
    by_period[:, period_indices] += scale_deviations(uncertainty.by_period)
    by_origin = selected.origin_reserves + scale_deviations(uncertainty.by_origin)
    next_by_origin = uncertainty.next_by_origin
    if next_by_origin is not None:
        next_by_origin = future.sum_next_period_by_origin(selected.expected) + scale_deviations(
            next_by_origin
        )
    return replace(selected, uncertainty=PaymentDraws(by_origin, by_period, None, next_by_origin))


def summarize_draws(projection: Projection) -> Projection:
    """Return `projection` with moments in place of draws, which are too large to keep for every method."""
    uncertainty = projection.uncertainty
    if isinstance(uncertainty, PaymentDraws):
        period_count = uncertainty.by_period.shape[1]
        covariance = np.cov(uncertainty.by_period, rowvar=False) if period_count else np.zeros(0)
        uncertainty = PaymentMoments(
            uncertainty.compute_origin_sd() ** 2, covariance.reshape(period_count, period_count)
        )
    whole = projection.whole and Projection(projection.future, projection.whole.expected)
    return Projection(projection.future, projection.expected, uncertainty, whole=whole)
