"""Detection and replacement of outlying and part-year premiums.

Real premiums can grow and shrink fast, but then the payments follow. So a premium is an outlier only if it
deviates from those of the neighbouring origins and its origin's payments do not. All deviations are on the
log scale.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Final, Literal, NamedTuple

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.findings import Finding, Location
from claimcast.core.messages import Option
from claimcast.report.table_format import format_amount
from claimcast.reserving.future import FutureCells
from claimcast.reserving.model import PremiumModel
from claimcast.stats.robust import compute_mad, compute_median

NEIGHBOUR_COUNT = 4
THRESHOLD_MADS = 8
"""The outlier threshold in median absolute deviations of the growth rate, before it is clipped."""
MIN_THRESHOLD = np.log(1.4)
MAX_THRESHOLD = np.log(2.5)
GROSS_DEVIATION = np.log(10)
MAX_REQUIRED_MISMATCH = GROSS_DEVIATION * 1.4 / 2
"""An outlier's payments must leave half of its deviation unexplained, or this much."""
MAX_GROWTH = 0.2
"""The limit of the growth per origin that is extrapolated."""
LOG_THOUSAND = np.log(1000)
UNIT_TOLERANCE_PER_ORIGIN = np.log(1.6)
"""How near a premium in another unit must be to the expected one, for each origin from a trusted one."""
UNIT_CHANGE_TOLERANCE = np.log(4)
"""How much a premium can grow or shrink in the period in which its unit changes."""
PART_YEAR_MARGIN = np.log(1.15)
"""Within this margin it is ambiguous whether a premium is the earned part or the whole period's."""

# Saved fits store these values.
OUTLIER: Final = "out of line"
EARNED_PART: Final = "earned so far"
WHOLE_PERIOD: Final = "whole period"


class PremiumReplacement(NamedTuple):
    """The premium that a model uses for an origin, instead of the one in the data."""

    origin_index: int
    premium: float
    reason: Literal["out of line", "earned so far", "whole period"]
    """`WHOLE_PERIOD` leaves the premium unchanged, and records that the reading was ambiguous."""


def find_premium_replacements(triangle: Triangle, model: PremiumModel) -> tuple[PremiumReplacement, ...]:
    """Return the replacements in the order of the origins. Missing and zero premiums are left to `model`."""
    if triangle.premium is None or model.trust_premium:
        return ()
    original = np.where(triangle.premium > 0, triangle.premium, np.nan)
    premiums = original / 1000.0 ** _detect_unit_exponents(np.log(original), triangle)
    log_premiums = np.log(premiums)
    replacements = {}

    exposed_share = FutureCells.from_triangle(triangle).elapsed_share
    for index, excess in _compare_part_year_premiums(log_premiums, exposed_share).items():
        if excess < 0:
            log_premiums[index] -= np.log(exposed_share[index])
            whole_premium = float(premiums[index] / exposed_share[index])
            replacement = PremiumReplacement(index, whole_premium, EARNED_PART)
        else:
            replacement = PremiumReplacement(index, float(premiums[index]), WHOLE_PERIOD)
        if excess < PART_YEAR_MARGIN and not (model.whole_origins or triangle.has_underwriting_origins):
            replacements[index] = replacement

    for index in np.flatnonzero(np.abs(premiums - original) > 0).tolist():
        premium = replacements[index].premium if index in replacements else float(premiums[index])
        replacements[index] = PremiumReplacement(index, premium, OUTLIER)

    is_trusted = _find_trusted_origins(log_premiums, triangle)
    for index in np.flatnonzero(np.isfinite(log_premiums) & ~is_trusted).tolist():
        log_premium = _estimate_correction(log_premiums, np.flatnonzero(is_trusted), index)
        replacements[index] = PremiumReplacement(index, float(np.exp(log_premium)), OUTLIER)
    return tuple(replacements[index] for index in sorted(replacements))


def replace_premiums(triangle: Triangle, replacements: Iterable[PremiumReplacement]) -> Triangle:
    """Return `triangle` with the premiums of `replacements`."""
    new_premiums = {replacement.origin_index: replacement.premium for replacement in replacements}
    if triangle.premium is None or not new_premiums:
        return triangle
    premiums = [new_premiums.get(index, premium) for index, premium in enumerate(triangle.premium)]
    return replace(triangle, premium=np.array(premiums))


def build_premium_findings(
    triangle: Triangle, replacements: Iterable[PremiumReplacement]
) -> Iterator[Finding]:
    """Yield a finding for each replacement. `triangle` has the original premiums."""
    trust = Option("trust_premium", True)
    for index, premium, reason in replacements:
        assert triangle.premium is not None
        location = Location(origin=triangle.origins[index])
        subject = f"The premium of origin {location.origin}, {format_amount(triangle.premium[index])},"
        if reason == OUTLIER:
            yield Finding(
                "premium-outlier",
                t"{subject} is inconsistent with the neighbouring origins and with its payments. The model "
                t"uses {format_amount(premium)} instead. Correct it, or if it is right, give {trust}.",
                location=location,
            )
        elif reason == EARNED_PART:
            yield Finding(
                "premium-scaled-to-whole-period",
                t"{subject} appears to be the part earned so far, so the whole period's is taken as "
                t"{format_amount(premium)}. If it is the whole period's already, give {trust}.",
                location=location,
            )
        else:
            yield Finding(
                "premium-period-ambiguous",
                t"{subject} is taken as that of the whole period, of which only a part has passed. If it is "
                t"the part earned so far, scale it up. To confirm it, give {trust}.",
                location=location,
            )


def _compare_part_year_premiums(log_premiums: Floats, exposed_share: Floats) -> dict[int, float]:
    """Return each part-year premium's excess over the midpoint of the expected earned and whole premiums."""
    is_observed = np.isfinite(log_premiums)
    complete = np.flatnonzero(is_observed & (exposed_share == 1))
    if not len(complete):
        return {}
    part_year = np.flatnonzero(is_observed & (exposed_share > 0) & (exposed_share < 1)).tolist()
    return {
        index: log_premiums[index]
        - _interpolate_premium(log_premiums, complete, index)
        - np.log(exposed_share[index]) / 2
        for index in part_year
    }


def _estimate_correction(log_premiums: Floats, trusted: Ints, index: int) -> float:
    """Return an outlier's log premium in another unit if that is plausible, or else the expected one."""
    expected = _interpolate_premium(log_premiums, trusted, index)
    exponent = round((expected - log_premiums[index]) / LOG_THOUSAND)
    rescaled = log_premiums[index] + LOG_THOUSAND * exponent
    distance = np.abs(trusted - index).min()
    if exponent and abs(rescaled - expected) < UNIT_TOLERANCE_PER_ORIGIN * distance:
        return float(rescaled)
    return expected


def _detect_unit_exponents(log_premiums: Floats, triangle: Triangle) -> Ints:
    """Return by origin the power of 1,000 by which its premium is too high, for runs of several origins.

    Such a run may hold most of the origins, so the correct unit is the one that matches the payments.
    """
    observed = np.flatnonzero(np.isfinite(log_premiums))
    exponents = np.zeros(len(log_premiums), dtype=np.int64)
    steps = np.diff(log_premiums[observed])
    unit_changes = np.rint(steps / LOG_THOUSAND)
    unit_changes[np.abs(steps - unit_changes * LOG_THOUSAND) > UNIT_CHANGE_TOLERANCE] = 0
    if not unit_changes.any():
        return exponents
    units = np.append(0, unit_changes.cumsum()).astype(int)
    origins_by_unit = {unit: observed[units == unit] for unit in dict.fromkeys(units.tolist())}
    paid = _compute_cumulative_paid(triangle)
    log_max_paid = np.log(np.fmax.reduce(np.where(paid > 0, paid, np.nan), axis=1))

    def rank_unit(unit: int) -> tuple[bool, int]:
        origins = origins_by_unit[unit]
        matches_payments = np.abs(log_premiums[origins] - log_max_paid[origins]) < LOG_THOUSAND / 2
        return bool(matches_payments.sum() > max(1, len(origins) / 2)), len(origins)

    correct_unit = max(origins_by_unit, key=rank_unit)
    references = origins_by_unit[correct_unit]
    for unit, origins in origins_by_unit.items():
        if unit == correct_unit or len(origins) == 1:  # a single origin is tested like any other outlier
            continue
        mismatches = np.array(
            [_compute_payment_mismatch(log_premiums, paid, references, index) for index in origins.tolist()]
        )
        if (np.abs(mismatches - (unit - correct_unit) * LOG_THOUSAND) < GROSS_DEVIATION).mean() > 0.5:
            exponents[origins] = unit - correct_unit
    return exponents


def _compute_cumulative_paid(triangle: Triangle) -> Floats:
    """Return the cumulative amounts, with a missing earlier increment counted as 0."""
    sums = np.where(triangle.observed, np.nancumsum(triangle.incremental, axis=1), np.nan)
    return np.where(np.isnan(triangle.cumulative), sums, triangle.cumulative)


def _find_trusted_origins(log_premiums: Floats, triangle: Triangle) -> Bools:
    """Remove the largest outlier repeatedly, while a majority of the premiums remains."""
    is_trusted = np.isfinite(log_premiums)
    for _ in range((is_trusted.sum() - 1) // 2):
        origins = np.flatnonzero(is_trusted)
        candidates = _find_outlier_candidates(log_premiums, origins)
        if not candidates:
            break
        paid = _compute_cumulative_paid(triangle)
        scores = [
            _score_outlier(log_premiums, paid, origins[origins != index], index) for index in candidates
        ]
        if not max(scores):
            break
        is_trusted[candidates[int(np.argmax(scores))]] = False
    return is_trusted


def _find_outlier_candidates(log_premiums: Floats, origins: Ints) -> list[int]:
    """Return the `origins` that can have a positive score. This fast test excludes nearly all of them."""
    values, distances = log_premiums[origins], np.diff(origins)
    if np.ptp(values) > 2 * GROSS_DEVIATION:
        return list(origins.tolist())
    growth = np.diff(values) / distances
    interior = np.abs(np.diff(growth)) * distances[:-1] * distances[1:] / (distances[:-1] + distances[1:])
    first, last = (np.abs(growth[[0, -1]]) + MAX_GROWTH / 2) * distances[[0, -1]]
    return list(origins[np.concatenate([[first], interior, [last]]) >= MIN_THRESHOLD].tolist())


def _score_outlier(log_premiums: Floats, paid: Floats, references: Ints, index: int) -> float:
    """Return the deviation of the premium at `index` from `references`, or 0 if it is not an outlier."""
    # Compare with all references first, since a change of unit can span several consecutive origins.
    overall_deviation = log_premiums[index] - compute_median(log_premiums[references])
    if abs(overall_deviation) > 2 * GROSS_DEVIATION:
        mismatch = np.sign(overall_deviation) * _compute_payment_mismatch(
            log_premiums, paid, references, index
        )
        if mismatch > abs(overall_deviation) - GROSS_DEVIATION:
            return LOG_THOUSAND + abs(overall_deviation)

    neighbours = _find_neighbours(references, index)
    jump = log_premiums[index] - _interpolate_premium(log_premiums, references, index)
    neighbour_deviation = log_premiums[index] - compute_median(log_premiums[neighbours])
    deviation = min(abs(jump), np.sign(jump) * neighbour_deviation)
    growth = np.diff(log_premiums[references]) / np.diff(references)
    growth_mad = compute_mad(growth - compute_median(growth))
    threshold = np.clip(THRESHOLD_MADS * growth_mad, MIN_THRESHOLD, MAX_THRESHOLD)
    if deviation < threshold:
        return 0
    mismatch = np.sign(jump) * _compute_payment_mismatch(log_premiums, paid, neighbours, index)
    if np.isnan(mismatch):  # there are no payments to compare
        return deviation if deviation > GROSS_DEVIATION else 0
    required_mismatch = max(min(abs(jump) / 2, MAX_REQUIRED_MISMATCH), threshold)
    return deviation if mismatch > required_mismatch else 0


def _compute_payment_mismatch(log_premiums: Floats, paid: Floats, references: Ints, index: int) -> float:
    """Return the median log ratio of premium per amount paid to that of `references`, or NaN.

    Each pair of origins is compared at the last age that both have.
    """
    is_shared = np.isfinite(paid[index] + paid[references])
    ages = is_shared.shape[1] - 1 - is_shared[:, ::-1].argmax(axis=1)
    is_comparable = is_shared.any(axis=1) & (paid[references, ages] > 0)
    if not is_comparable.any():
        return np.nan
    references, ages = references[is_comparable], ages[is_comparable]
    with np.errstate(divide="ignore"):
        log_paid_ratios = np.log(np.maximum(paid[index, ages], 0) / paid[references, ages])
    return compute_median(log_premiums[index] - log_premiums[references] - log_paid_ratios)


def _interpolate_premium(log_premiums: Floats, references: Ints, index: int) -> float:
    """Interpolate the log premium between `references`. Outside them, continue half of the recent growth."""
    neighbours = _find_neighbours(references, index)
    growth = 0.0
    if len(neighbours) > 1:
        growth = compute_median(np.diff(log_premiums[neighbours]) / np.diff(neighbours))
    distance = index - np.clip(index, references[0], references[-1])
    extrapolation = distance * np.clip(growth, -MAX_GROWTH, MAX_GROWTH) / 2
    return float(np.interp(index, references, log_premiums[references]) + extrapolation)


def _find_neighbours(references: Ints, index: int) -> Ints:
    return np.sort(references[np.argsort(np.abs(references - index), kind="stable")[:NEIGHBOUR_COUNT]])
