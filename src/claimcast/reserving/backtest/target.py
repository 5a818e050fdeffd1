"""The payments of one triangle after a backtest's cut, and the score of a forecast of them."""

from dataclasses import dataclass, replace

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Floats
from claimcast.core.findings import Failure
from claimcast.core.messages import Message
from claimcast.reserving.future import FutureCells
from claimcast.reserving.projection import PaymentDraws, Projection
from claimcast.reserving.risk.distributions import build_reserve_distribution

INTERVAL_PROBABILITIES = (0.05, 0.95)
TIE_TOLERANCE = 1e-10
"""Amounts that differ by less than this fraction of the paid to date count as equal."""


@dataclass(frozen=True)
class Score:
    """One forecast against its outcome. The optional fields are None for a model without a distribution."""

    expected: float
    crps: float
    next_diagonal: list[float]
    sd: float | None = None
    lower: float | None = None
    upper: float | None = None
    covered: bool | None = None
    lower_percentile: float | None = None
    """P(X < outcome)."""
    upper_percentile: float | None = None
    """P(X <= outcome)."""


@dataclass(frozen=True, eq=False)
class Target:
    """The payments of one triangle after its cut."""

    actual: float
    age_count: int
    period_weights: Floats
    """1 for each future calendar period that is scored, and 0 for the others."""
    paid: float
    premium: float
    next_origin_indices: list[int]
    """The origins that have a cell in the next calendar period."""
    next_payments: list[float]


def build_target(full: Triangle, training: Triangle, horizon: int | None) -> Target | Failure:
    """Return the payments in `full` after the cut. They end at the last age of `training`, as models do."""
    future = FutureCells.from_triangle(training)
    if not future.cells.any():
        return Failure(
            Message("Every origin had reached the last observed age, so there was nothing to project.")
        )
    period_index = np.zeros(future.cells.shape, dtype=np.int64)
    period_index[future.cells] = future.period_index
    period_count = min(horizon or len(future.periods), len(future.periods))
    is_scored = future.cells & (period_index < period_count)

    actual = 0.0
    for origin_index in np.flatnonzero(is_scored.any(axis=1)).tolist():
        age_indices = np.flatnonzero(is_scored[origin_index]).tolist()
        payments = full.cumulative[origin_index, age_indices[-1]] - future.paid[origin_index]
        actual += full.incremental[origin_index, age_indices].sum() if np.isnan(payments) else payments
        if np.isnan(actual):
            origin, age = training.origins[origin_index], training.ages[age_indices[-1]]
            return Failure(Message(f"The data do not show what origin {origin} paid by age {age}."))

    next_age_index = future.cells.argmax(axis=1)
    origin_indices = np.flatnonzero((future.cells & (period_index == 0)).any(axis=1))
    next_payments = full.incremental[origin_indices, next_age_index[origin_indices]]
    is_observed = ~np.isnan(next_payments)
    return Target(
        actual=float(actual),
        age_count=len(training.ages),
        period_weights=(np.arange(len(future.periods)) < period_count).astype(float),
        paid=float(np.nansum(future.paid)),
        premium=np.nan if training.premium is None else float(training.premium.sum()),
        next_origin_indices=origin_indices[is_observed].tolist(),
        next_payments=next_payments[is_observed].tolist(),
    )


def score_projection(projection: Projection, target: Target, *, has_implied_tail: bool) -> Score | Failure:
    """Score `projection` against `target`. An implied tail is removed, and any other tail is a failure."""
    # Later payments do not separate losses before the cut from those after it, so whole origins are scored.
    projection = projection.whole or projection
    if has_implied_tail and projection.future.cells.shape[1] != target.age_count:
        projection = _remove_tail(projection)
    if projection.future.cells.shape[1] != target.age_count:
        return Failure(
            Message(
                "The model projects past the last age observed at the cut, where the outcome is measured. "
                "Backtest it without a tail."
            )
        )
    # With `closed`, a model may omit the newest origins, and so the last periods. It expects nothing there.
    actual, weights = target.actual, target.period_weights[: len(projection.future.periods)]
    expected = projection.compute_mean(weights)
    next_payments = projection.next_diagonal.tolist()
    next_diagonal = [
        next_payments[index] if index < len(next_payments) else 0.0 for index in target.next_origin_indices
    ]
    if projection.uncertainty is None:
        return Score(expected, abs(expected - actual), next_diagonal)
    distribution = build_reserve_distribution(projection, weights)
    lower, upper = (distribution.quantile(probability) for probability in INTERVAL_PROBABILITIES)
    tolerance = TIE_TOLERANCE * max(abs(target.paid), abs(actual))
    below, above = np.nextafter([actual - tolerance, actual + tolerance], [-np.inf, np.inf]).tolist()
    return Score(
        expected=expected,
        crps=float(distribution.crps(actual)),
        next_diagonal=next_diagonal,
        sd=projection.compute_sd(weights),
        lower=float(lower),
        upper=float(upper),
        covered=bool(lower <= above and below <= upper),
        lower_percentile=distribution.percentile(below),
        upper_percentile=distribution.percentile(above),
    )


def _remove_tail(projection: Projection) -> Projection:
    """Truncate at the last age. A period's error is scaled as its expected payments are."""
    uncertainty = projection.uncertainty
    if isinstance(uncertainty, PaymentDraws):
        return projection
    future = FutureCells.from_triangle(projection.triangle)
    expected = projection.increments[:, : future.cells.shape[1]][future.cells]
    if uncertainty is not None:
        period_count = len(future.periods)
        totals_with_tail = projection.future.sum_by_period(np.abs(projection.expected))[:period_count]
        shares = future.sum_by_period(np.abs(expected)) / np.where(
            totals_with_tail > 0, totals_with_tail, np.inf
        )
        covariance = uncertainty.period_covariance[:period_count, :period_count] * np.outer(shares, shares)
        uncertainty = replace(uncertainty, period_covariance=covariance)
    return Projection(future, expected, uncertainty)


def count_observed_periods(full: Triangle, training: Triangle) -> int:
    """Return the number of calendar periods after the cut that `full` reaches."""
    return int((FutureCells.from_triangle(training).periods <= full.latest_valuation).sum())
