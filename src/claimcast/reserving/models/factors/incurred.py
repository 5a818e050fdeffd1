"""The incurred basis: the payments that a projection of incurred amounts implies, and its checks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError
from claimcast.core.findings import Finding, Location, deduplicate_findings
from claimcast.core.formatting import format_list
from claimcast.report.table_format import format_amount
from claimcast.reserving.future import FutureCells
from claimcast.reserving.models.factors.prediction_error import JointMoments
from claimcast.reserving.patterns.pattern import Pattern
from claimcast.reserving.patterns.selection import FactorSelection
from claimcast.reserving.patterns.tails import split_tail_factor
from claimcast.reserving.projection import PaymentMoments, Projection
from claimcast.reserving.screening.cells import check_cells

MAX_NEGATIVE_SHARE = 0.1
"""Negative reserves up to this share of the positive ones are common, and get no warning."""
MIN_PEER_COUNT = 3
HIGH_CASE_RATIO, LOW_CASE_RATIO = 3, 5
"""A case reserve is an outlier at these ratios above its peers' highest, or below their lowest."""
MIN_CASE_EXCESS_SHARE = 0.2
"""An outlier is reported if its excess is over this share of the other origins' case reserves."""


@dataclass(frozen=True, eq=False)
class PayoutSchedule:
    """The timing of each origin's unpaid amount."""

    future: FutureCells
    shares: Floats
    """Origins by ages. Those of an open origin sum to 1."""

    @classmethod
    def from_triangle(cls, paid: Triangle, incurred: Projection, selection: FactorSelection) -> Self:
        """Build the schedule from the chain ladder of `paid`. The oldest origins' unpaid sets its tail."""
        pattern = Pattern.from_triangle(paid, FactorSelection(diagonals=selection.diagonals))
        lacks_incurred = paid.observed.any(axis=1) & incurred.future.cells.all(axis=1)
        if lacks_incurred.any():
            origin = paid.origins[lacks_incurred.argmax()]
            raise FitError(f"Origin {origin} has payments but no incurred amount. Add one.")

        is_at_last_age = ~pattern.future.cells.any(axis=1)
        ultimates = incurred.origin_ultimates[is_at_last_age]
        paid_at_last_age = pattern.future.paid[is_at_last_age].sum()
        tail_growth = max(ultimates.sum() / paid_at_last_age - 1, 0) if paid_at_last_age > 0 else 0
        factors = np.fmax(pattern.factors, 1)
        incurred_tail = np.abs(np.nansum(incurred.increments[:, len(paid.ages) :], axis=0))
        is_settled = np.allclose(ultimates, pattern.future.paid[is_at_last_age], rtol=1e-12, atol=0)
        if is_settled and not incurred_tail.any():
            tail_shares = np.zeros(0)
        elif isinstance(selection.tail, str) and incurred_tail.any():
            tail_shares = incurred_tail / incurred_tail.sum()
        elif tail_growth > 0:
            tail_factors = split_tail_factor(1 + tail_growth, factors, pattern.future.step)
            tail_increments = np.diff(tail_factors.cumprod(), prepend=1)
            tail_shares = tail_increments / tail_increments.sum()
        else:
            tail_shares = np.ones(1)
        future = FutureCells.from_triangle(paid, len(tail_shares))
        future.require_paid()

        growth = np.append(1, factors.cumprod())
        weights = future.cells * np.append(np.diff(growth, prepend=0), tail_growth * growth[-1] * tail_shares)
        for origin_index in np.flatnonzero(future.cells.any(axis=1) & ~weights.any(axis=1)):
            weights[origin_index, future.cells[origin_index].argmax()] = 1  # the pattern has ended: pay next
        return cls(future, divide_or_default(weights, weights.sum(axis=1, keepdims=True), 0))

    def convert_to_payments(self, incurred: Projection) -> Projection:
        """Return payments with the ultimates and errors of `incurred`. An error is timed as its reserve."""
        future = self.future
        unpaid = np.where(future.cells.any(axis=1), incurred.origin_ultimates - future.paid, 0)
        uncertainty = None
        if isinstance(incurred.uncertainty, JointMoments):
            timing = np.zeros((len(unpaid), len(future.periods)))
            np.add.at(timing, (future.origin_index, future.period_index), self.shares[future.cells])
            period_covariance = timing.T @ incurred.uncertainty.origin_covariance @ timing
            uncertainty = PaymentMoments(incurred.uncertainty.origin_variance, period_covariance)
        expected_paid = incurred.expected_paid
        if expected_paid is not None:
            expected_paid = expected_paid + future.paid - incurred.future.paid
        findings = (
            *incurred.findings,
            *check_incurred_amounts(future.triangle),
            *_check_negative_reserves(future.triangle, unpaid),
        )
        return replace(
            incurred,
            future=future,
            expected=(unpaid[:, None] * self.shares)[future.cells],
            uncertainty=uncertainty,
            band=None,
            findings=deduplicate_findings(findings),
            expected_paid=expected_paid,
        )


def _check_negative_reserves(triangle: Triangle, unpaid: Floats) -> Iterator[Finding]:
    if -unpaid[unpaid < 0].sum() > MAX_NEGATIVE_SHARE * unpaid.clip(min=0).sum():
        origins = [triangle.origins[index] for index in np.flatnonzero(unpaid < 0).tolist()]
        yield Finding(
            "incurred-ultimate-below-paid",
            f"The incurred amounts lead to an ultimate below what is already paid for origin "
            f"{format_list(origins)}, and so to a negative reserve. Unless recoveries are due, compare with "
            "the paid basis.",
            parameter="basis",
            location=Location(origin=origins[0]),
        )


def check_incurred_amounts(triangle: Triangle) -> Iterator[Finding]:
    """Yield findings for single incurred amounts of `triangle` that look mistyped."""
    incurred = triangle.of_incurred()
    outliers = [
        replace(finding, message="This concerns the incurred amounts. " + finding.message)
        for finding in check_cells(incurred, None)
    ]
    yield from outliers or _check_case_reserves(triangle, incurred.cumulative - triangle.cumulative)


def _check_case_reserves(triangle: Triangle, case_reserves: Floats) -> Iterator[Finding]:
    """Compare each latest case reserve with earlier origins' at its age, absolutely and relative to paid."""
    is_latest = np.isfinite(case_reserves) & (triangle.valuation == triangle.latest_valuation)
    total = np.abs(case_reserves[is_latest]).sum()
    for row, column in np.argwhere(is_latest).tolist():
        paid, case_reserve = triangle.cumulative[:, column], case_reserves[row, column]
        is_peer = (paid > 0) & np.isfinite(case_reserves[:, column]) & (np.arange(len(paid)) < row)
        peer_reserves = case_reserves[is_peer, column]
        if len(peer_reserves) < MIN_PEER_COUNT or paid[row] <= 0 or peer_reserves.min() <= 0:
            continue  # where case reserves are intermittent, any size is plausible
        references = np.append(peer_reserves, peer_reserves * paid[row] / paid[is_peer])
        if case_reserve > HIGH_CASE_RATIO * references.max():
            excess = case_reserve - references.max()
        elif case_reserve < references.min() / LOW_CASE_RATIO:
            excess = references.min() - case_reserve
        else:
            continue
        if excess > MIN_CASE_EXCESS_SHARE * (total - abs(case_reserve)):
            origin, age = triangle.origins[row], triangle.ages[column]
            yield Finding(
                "incurred-basis-case-outlier",
                f"The case reserve of origin {origin} at age {age}, {format_amount(case_reserve)}, is far "
                f"from the {format_amount(peer_reserves.min())} to {format_amount(peer_reserves.max())} of "
                "the origins before it. Check the figure, which determines that origin's reserve. If it is "
                "one large claim, reserve that separately.",
                location=Location(origin=origin, age=age),
            )
