"""The development factors of one triangle."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.reserving.future import FutureCells, get_age_step
from claimcast.reserving.patterns.selection import (
    FactorSelection,
    compute_link_ratios,
    match_label,
    select_link_ratios,
)
from claimcast.reserving.patterns.tails import (
    TAIL_CURVES,
    fit_tail_curve,
    select_curve_factors,
    split_tail_factor,
)
from claimcast.reserving.screening.tail_factor import check_tail_factor

MIN_PLAUSIBLE_TAIL, MAX_PLAUSIBLE_TAIL = 0.7, 3
LATE_FACTOR_COUNT = 3
"""The number of last factors with which a selected tail is compared."""
SELECTED_FACTOR_MARGIN = 0.03
ROUNDING_TOLERANCE = 1e-12
"""A sum that is this small relative to its terms is zero."""

UNPAID_ORIGIN_FINDING = Finding(
    "origin-without-payments",
    "An open origin with nothing paid gets a reserve of zero. If it has exposure, use a model that takes "
    "premium, such as Cape Cod.",
)
CLAIM_FREE_AGES_FINDING = Finding(
    "claim-free-ages",
    "Only claim-free origins have reached some ages. No development is assumed there, and no error.",
)


@dataclass(frozen=True, eq=False)
class Pattern:
    """One triangle's factors. Step k leads from age k to age k + 1, and the steps of a tail come last."""

    future: FutureCells
    factors: Floats
    """NaN where there is neither an average nor a selection."""
    averages: Floats
    """The average link ratio of each step before the tail, regardless of a selected factor."""
    used: Bools
    """The mask of the pairs of cells in the averages, origins by steps."""
    is_claim_free: Bools
    """The mask of the steps before the tail whose pairs are all zero. Their factor is 1."""
    power: int
    """The power of the starting amount in a step's variance for which the averages are optimal."""
    findings: tuple[Finding, ...]

    @classmethod
    def from_triangle(cls, triangle: Triangle, selection: FactorSelection) -> Self:
        used = select_link_ratios(triangle, selection)
        start, end = get_step_amounts(triangle, used)
        is_claim_free = np.asarray(used.any(axis=0) & ~(start.any(axis=0) | end.any(axis=0)))
        if selection.average == "simple":
            ratio_sums = divide_or_default(end, start, 0).sum(axis=0)
            averages = divide_or_default(ratio_sums, (start != 0).sum(axis=0, dtype=float), np.nan)
        else:
            averages = divide_or_default(end.sum(axis=0), sum_with_cancellation(start, axis=0), np.nan)
        averages[is_claim_free] = 1

        factors = averages.copy()
        for age, factor in selection.factors.items():
            is_selected = match_label(age, triangle.ages[:-1])
            factors[is_selected] = factor
            is_claim_free[is_selected] = False

        tail, tail_findings = _build_tail(triangle, selection, factors)
        return cls(
            future=FutureCells.from_triangle(triangle, len(tail)),
            factors=np.append(factors, tail),
            averages=averages,
            used=used,
            is_claim_free=is_claim_free,
            power=1 if selection.average == "volume" else 2,
            findings=(*tail_findings, *_check_selected_factors(triangle, selection)),
        )

    def complete_triangle(self) -> tuple[Floats, Floats, list[Finding]]:
        """Return the cumulative amounts from each origin's latest on, the factors applied, and findings."""
        future = self.future
        paid = np.nan_to_num(future.require_paid())
        factors, findings = self.require_factors(paid != 0)
        if (future.cells.any(axis=1) & (paid == 0)).any():
            findings.append(UNPAID_ORIGIN_FINDING)
        growth = np.where(future.cells, np.append(1, factors), 1).cumprod(axis=1)
        return paid[:, None] * growth, factors, findings

    def require_factors(self, origin_mask: Bools) -> tuple[Floats, list[Finding]]:
        """Return the factors and their findings.

        A missing or negative factor raises a FitError if an origin in `origin_mask` needs it, or else is 1.
        """
        is_needed = np.asarray(self.future.cells[origin_mask, 1:].any(axis=0))
        is_invalid = ~(self.factors >= 0)
        if (is_needed & is_invalid).any():
            step = int((is_needed & is_invalid).argmax())
            if not self.used[:, step].any():
                problem = "has no link ratio"
            elif self.factors[step] < 0:
                problem = "is negative"
            else:
                problem = "is undefined: its starting amounts sum to zero"
            age = self.future.triangle.ages[step]
            raise FitError(t"The factor from age {age} {problem}. Select one with {Option('factors')}.")
        findings = list(self.findings)
        if (is_needed[: len(self.averages)] & self.is_claim_free).any():
            findings.insert(0, CLAIM_FREE_AGES_FINDING)
        return np.where(is_invalid, 1, self.factors), findings


def _build_tail(
    triangle: Triangle, selection: FactorSelection, factors: Floats
) -> tuple[Floats, list[Finding]]:
    """Return the factors that follow `factors`, and findings about them."""
    tail = selection.tail
    if tail is None or tail == 1:
        return np.zeros(0), []
    if not isinstance(tail, str):
        tail_factors = split_tail_factor(tail, factors, get_age_step(triangle))
        return tail_factors, list(_check_selected_tail(triangle, tail, factors))
    ages = np.array(triangle.ages[:-1])
    first_age, last_age = selection.tail_ages or (-np.inf, np.inf)
    curve_factors = np.where((first_age <= ages) & (ages <= last_age), factors, np.nan)
    return (
        fit_tail_curve(tail, curve_factors, get_age_step(triangle), selection.tail_years),
        list(_check_tail_curve(triangle, TAIL_CURVES[tail], curve_factors)),
    )


def _check_selected_tail(triangle: Triangle, tail: float, factors: Floats) -> Iterator[Finding]:
    late_factors = factors[np.isfinite(factors)][-LATE_FACTOR_COUNT:]
    if not MIN_PLAUSIBLE_TAIL <= tail <= MAX_PLAUSIBLE_TAIL:
        yield Finding(
            "tail-factor-out-of-range",
            f"The tail is {tail:g}, outside {MIN_PLAUSIBLE_TAIL} to {MAX_PLAUSIBLE_TAIL}. Check it: it "
            "multiplies the ultimate, so 1.05 adds 5%.",
            parameter="tail",
        )
    elif len(late_factors):
        yield from check_tail_factor(tail, float(np.abs(late_factors - 1).mean()), len(triangle.ages))


def _check_selected_factors(triangle: Triangle, selection: FactorSelection) -> Iterator[Finding]:
    for age, factor in selection.factors.items():
        ratios = compute_link_ratios(triangle)[:, match_label(age, triangle.ages[:-1])]
        ratios = ratios[np.isfinite(ratios)]
        if not len(ratios):
            continue
        lowest, highest = ratios.min(), ratios.max()
        # Half to twice the observed growth is narrow enough to detect a factor selected for the wrong age.
        lower_limit = lowest - max(lowest - 1, 0) / 2 - SELECTED_FACTOR_MARGIN
        upper_limit = highest + max(highest - 1, 0) + SELECTED_FACTOR_MARGIN
        if not lower_limit <= factor <= upper_limit:
            yield Finding(
                "selected-factor-outlier",
                f"The factor selected from age {age} is {factor:g}, far from that age's link ratios of "
                f"{lowest:.3f} to {highest:.3f}. Check it.",
                parameter="factors",
                location=Location(age=age),
            )


def _check_tail_curve(triangle: Triangle, curve_name: str, factors: Floats) -> Iterator[Finding]:
    if (factors <= 1).any():
        yield Finding(
            "tail-curve-ignores-decreases",
            f"The {curve_name} tail ignores the factors of 1 or less, and so may be too long.",
            parameter="tail",
        )
    outlier_steps = np.flatnonzero((factors > 1) & ~select_curve_factors(factors))
    ages = [triangle.ages[step] for step in outlier_steps.tolist()]
    if ages:
        yield Finding(
            "tail-curve-ignores-outlier",
            t"The {curve_name} tail ignores the factor from age {format_list(ages)}, which is barely above 1 "
            t"and far below the others' curve. If development does stop there, give {Option('tail')} as a "
            t"number.",
            location=Location(age=ages[0]),
        )


def compute_future_increments(future: FutureCells, cumulative: Floats) -> Floats:
    """Return the increments by future cell of a completed triangle of `cumulative` amounts."""
    return np.diff(cumulative, axis=1, prepend=0)[future.cells]


def get_step_amounts(triangle: Triangle, used: Bools) -> tuple[Floats, Floats]:
    """Return the cumulative amounts at the start and the end of each step, with zero outside `used`."""
    return np.where(used, triangle.cumulative[:, :-1], 0), np.where(used, triangle.cumulative[:, 1:], 0)


def sum_with_cancellation(values: Floats, axis: int) -> Floats:
    """Return the sums along `axis`, with exactly zero where the terms cancel up to rounding."""
    sums = values.sum(axis=axis)
    return np.where(np.abs(sums) > ROUNDING_TOLERANCE * np.abs(values).sum(axis=axis), sums, 0)


def compute_factors_to_ultimate(factors: Floats) -> Floats:
    """Return for each age the product of the `factors` from that age on."""
    return np.append(np.cumprod(factors[::-1])[::-1], 1)
