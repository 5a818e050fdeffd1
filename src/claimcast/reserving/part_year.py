"""The reserve for losses up to the valuation date, where an origin's period has not ended by then.

A model projects whole origins, since the older origins are whole. Exposure is assumed uniform over the
period, so the elapsed share of it gets the same share of the origin's ultimate and of its error.
"""

from dataclasses import replace

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.findings import Finding, Location
from claimcast.core.messages import Option
from claimcast.reserving.future import FutureCells
from claimcast.reserving.measures import PAID_TERMS, get_terms
from claimcast.reserving.projection import PaymentDraws, Projection


def remove_unexpired_part(whole: Projection, errors: Projection | None = None) -> Projection:
    """Return `whole` without its unexpired part, or unchanged if it has none.

    Args:
        whole: The projection of whole origins. Its draws, if it has any, are scaled here.
        errors: For a model whose errors are formulas, its projection with each origin's error scaled by
            `future.exposed_share`. The result takes its uncertainty and its further columns.
    """
    future = whole.future
    if whole.whole is not None or (future.exposed_share == 1).all():
        return whole
    paid_to_date = whole.expected_paid
    if paid_to_date is None:
        observed_sums = np.nansum(whole.triangle.incremental, axis=1)
        paid_to_date = np.where(np.isnan(future.paid), observed_sums, future.paid)

    expected, findings = whole.expected.copy(), list(whole.findings)
    for index in _find_part_year_origins(future):
        in_origin, share = future.origin_index == index, future.exposed_share[index]
        whole_reserve = expected[in_origin].sum()
        reserve = whole_reserve - (1 - share) * (paid_to_date[index] + whole_reserve) if share else 0
        if reserve < 0 and get_terms(whole.triangle) == PAID_TERMS:
            reserve = min(whole_reserve, 0)
            findings.append(_build_overpayment_finding(whole.triangle.origins[index]))
        expected[in_origin] = reserve * _compute_timing(
            future, index, paid_to_date[index], expected[in_origin]
        )

    scaled = errors or whole
    is_simulated = isinstance(whole.uncertainty, PaymentDraws)
    return replace(
        whole,
        expected=expected,
        uncertainty=_scale_draws(whole, expected) if is_simulated else scaled.uncertainty,
        band=_scale_band(whole, expected),
        origin_columns=scaled.origin_columns,
        total_columns=scaled.total_columns,
        findings=tuple(findings),
        whole=whole,
    )


def _find_part_year_origins(future: FutureCells) -> list[int]:
    return list(np.flatnonzero((future.exposed_share < 1) & future.cells.any(axis=1)).tolist())


def _build_overpayment_finding(origin: object) -> Finding:
    return Finding(
        "paid-exceeds-earned-ultimate",
        t"Origin {origin} has paid more than the expected ultimate of the elapsed part of its period, so "
        t"no further payment is expected for that part. If its exposure is uneven, give "
        t"{Option('whole_origins', True)} and deduct the unexpired part yourself.",
        location=Location(origin=origin),
    )


def _compute_timing(future: FutureCells, origin_index: int, paid_to_date: float, payments: Floats) -> Floats:
    """Return the share of the earned reserve in each of the origin's future cells.

    The unexpired part follows the curve of the whole origin's `payments`, delayed by as much as its losses
    occur later.
    """
    timeline, share = future.triangle.timeline, future.exposed_share[origin_index]
    current_age = future.triangle.latest_valuation - timeline.starts[origin_index]
    ages = timeline.age_months[0] + future.step * np.flatnonzero(future.cells[origin_index])
    is_later = ages > current_age
    curve_ages = [0, current_age, *ages[is_later]]
    curve_amounts = [0, paid_to_date, *(paid_to_date + payments.cumsum()[is_later])]
    delay = share * timeline.origin_months / 2
    unexpired = (1 - share) * np.interp(ages - delay, curve_ages, curve_amounts)
    cumulative_earned = np.maximum(payments - np.diff(unexpired, prepend=0), 0).cumsum()
    earned_reserve = max(share * (paid_to_date + payments.sum()) - paid_to_date, 0)
    earned = np.diff(np.minimum(cumulative_earned, earned_reserve), prepend=0)
    return _normalize_shares(earned if earned.any() else payments)


def _scale_draws(whole: Projection, expected: Floats) -> PaymentDraws:
    """Return the draws of the earned part, whose mean is `expected`.

    Draws hold only sums of cells, so an origin's deviation is allocated to periods by its expected payments.
    """
    future, draws, removed = whole.future, whole.draws, whole.expected - expected
    by_origin = draws.by_origin - future.sum_by_origin(removed)
    by_period = draws.by_period - future.sum_by_period(removed)
    next_by_origin = None
    if draws.next_by_origin is not None:
        next_by_origin = draws.next_by_origin - future.sum_next_period_by_origin(removed)
    for index in _find_part_year_origins(future):
        payments = future.sum_by_period(np.where(future.origin_index == index, whole.expected, 0))
        unexpired_share = 1 - future.exposed_share[index]
        deviation = unexpired_share * (draws.by_origin[:, index] - payments.sum())
        by_origin[:, index] -= deviation
        first_allocated = 0
        if next_by_origin is not None and draws.next_by_origin is not None:
            next_deviation = unexpired_share * (draws.next_by_origin[:, index] - payments[0])
            next_by_origin[:, index] -= next_deviation
            by_period[:, 0] -= next_deviation
            deviation -= next_deviation
            first_allocated = 1
        by_period[:, first_allocated:] -= np.outer(deviation, _normalize_shares(payments[first_allocated:]))
    return replace(
        draws, by_origin=by_origin, by_period=by_period, next_by_origin=next_by_origin, year_by_origin=None
    )


def _scale_band(whole: Projection, expected: Floats) -> Floats | None:
    """Return the band around `expected`, narrowed by each origin's exposed share."""
    if whole.band is None:
        return None
    future = whole.future
    paid, shares = future.paid[future.origin_index], future.exposed_share[future.origin_index]
    deviations = whole.band - (paid + future.accumulate_increments(whole.expected))
    return paid + future.accumulate_increments(expected) + shares * deviations


def _normalize_shares(amounts: Floats) -> Floats:
    """Return the absolute `amounts` as shares of their sum, or equal shares if all are 0."""
    weights = np.abs(amounts) if amounts.any() else np.ones(len(amounts))
    return weights / max(weights.sum(), np.finfo(float).tiny)
