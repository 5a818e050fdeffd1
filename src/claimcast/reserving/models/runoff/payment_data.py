"""The payments and the exposure that the run-off model extracts from one triangle, with their findings."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.reserving.future import FutureCells, get_age_step
from claimcast.reserving.models.runoff.assumptions import RunoffAssumptions, RunoffStructure
from claimcast.reserving.models.runoff.judgement.resolution import ResolvedJudgement, resolve_judgement
from claimcast.reserving.screening.unpaid_origins import MAX_UNPAID_PROBABILITY, count_precedents

MAX_RECOVERY_SHARE = 0.2


class Recoveries(NamedTuple):
    """The observed cells without a payment."""

    age_indices: Ints
    shares: Floats
    """The recovery, as a share of the amount paid before."""


class _Exposure(NamedTuple):
    by_origin: Floats
    is_premium: bool
    findings: list[Finding]


@dataclass(frozen=True, eq=False)
class PaymentData:
    """`origins`, `first_ages`, `last_ages` (all indices) and `amounts` have one entry per fitted payment.

    A payment covers more than one age only where a cumulative value is missing.
    """

    triangle: Triangle
    judgement: ResolvedJudgement
    origins: Ints
    first_ages: Ints
    last_ages: Ints
    amounts: Floats
    exposure: Floats
    """By origin, in years of business: its length, times its premium over the mean if `has_premium`."""
    has_premium: bool
    paid: Floats
    """To date, by origin."""
    is_future: Bools
    """Origins by ages: the cells that the reserve covers."""
    active_age_count: int
    """The number of ages that can have a payment. Cells at later ages are not fitted."""
    recoveries: Recoveries
    findings: tuple[Finding, ...]

    @property
    def payment_count(self) -> int:
        """The number of positive payments."""
        return int((self.amounts > 0).sum())

    def compute_log_exposure(self, origins: Ints, dates: Floats | Ints) -> Floats:
        """Return the log exposure of `origins`, at the price level of `dates` if there is an index."""
        log_exposure = np.log(self.exposure[origins])
        if self.judgement.price_index is None:
            return log_exposure
        return log_exposure + self._compute_log_prices(origins, dates) - self._mean_log_price

    def _compute_log_prices(self, origins: Ints, dates: Floats | Ints) -> Floats:
        """Return the log price level, relative to that of the origin if premium already includes it."""
        price_index, timeline = self.judgement.price_index, self.triangle.timeline
        assert price_index is not None
        log_prices = price_index.compute_log_level(dates - get_age_step(self.triangle) / 2)
        if not self.has_premium:
            return log_prices
        return log_prices - price_index.compute_log_level(
            timeline.starts[origins] + timeline.origin_months / 2
        )

    @cached_property
    def _mean_log_price(self) -> float:
        """The normalising constant that keeps amounts near the group's unit."""
        log_prices = self._compute_log_prices(
            self.origins, self.triangle.valuation[self.origins, self.last_ages]
        )
        return float(np.average(log_prices, weights=np.maximum(self.amounts, 0)))


def build_payment_data(
    triangles: Triangles, group: str, model: RunoffAssumptions, structure: RunoffStructure
) -> PaymentData:
    triangle, judgement = triangles[group], resolve_judgement(model, triangles, group)
    origins, first_ages, last_ages, amounts = _extract_payments(triangle, structure.rounding)
    has_payments = np.bincount(origins, amounts != 0, len(triangle.origins)) > 0
    is_trailing_unpaid = ~np.logical_or.accumulate(has_payments[::-1])[::-1]
    is_open = ~(is_trailing_unpaid & model.closed)
    exposure, has_premium, findings = _compute_exposure(triangle, has_payments, is_open, model)

    is_future = FutureCells.from_triangle(triangle).cells & (exposure > 0)[:, None]
    is_unobserved = ~triangle.observed.any(axis=1) & (exposure > 0)
    if not structure.reserves_unobserved_past:
        is_future[is_unobserved] &= triangle.valuation[is_unobserved] > triangle.latest_valuation

    is_regular = ~(judgement.is_one_off | judgement.is_excluded)[origins, last_ages]
    if (amounts > 0).any():
        if not (amounts[is_regular] > 0).any():
            raise InputError(
                t"{Option('one_off')} covers every payment of {group}. Leave some to fit the model to."
            )
        findings += _check_unobserved_origins(triangle, is_unobserved, structure)
        if not (has_premium or model.late_start):
            findings += _check_unpaid_origins(triangle, is_trailing_unpaid & (exposure > 0))
    else:
        findings = [
            Finding(
                "no-payments", "Nothing has been paid, so the reserve is zero. Estimate it from the exposure."
            )
        ]
    findings += _check_recoveries(amounts[first_ages > 0])

    active_age_count = structure.active_age_counts.get(group, len(triangle.ages))
    if structure.min_cutoff_cell_count is not None:
        is_informative = has_payments[origins] & is_regular
        active_age_count = _count_legacy_active_ages(
            last_ages[is_informative],
            amounts[is_informative],
            len(triangle.ages),
            structure.min_cutoff_cell_count,
        )
    if active_age_count < len(triangle.ages):
        age = triangle.ages[active_age_count]
        findings.append(
            Finding(
                "payment-cutoff",
                f"Payments stop abruptly at age {age}, so none is projected from that age on.",
                location=Location(age=age),
            )
        )

    mask = (
        (exposure[origins] > 0) & (last_ages < active_age_count) & ~judgement.is_excluded[origins, last_ages]
    )
    mask &= is_regular | (amounts > 0)  # no level of a one-off period can explain a cell without a payment
    return PaymentData(
        triangle=triangle,
        judgement=judgement,
        origins=origins[mask],
        first_ages=first_ages[mask],
        last_ages=last_ages[mask],
        amounts=amounts[mask],
        exposure=exposure * triangle.timeline.origin_months / 12,
        has_premium=has_premium,
        paid=np.bincount(origins, amounts, len(exposure)).astype(float),
        is_future=is_future,
        active_age_count=active_age_count,
        recoveries=_extract_recoveries(origins, last_ages, amounts, is_regular),
        findings=tuple(findings),
    )


def _count_legacy_active_ages(
    age_indices: Ints, payments: Floats, age_count: int, min_cell_count: int
) -> int:
    """Return `age_count` or the age index of the cutoff, by the rule of saved fits that do not store it.

    Payments end if every cell of two ages has one and no later cell has, with `min_cell_count` on each side.
    """
    cutoff = int(age_indices[payments > 0].max(initial=-1)) + 1
    preceding_payments = payments[(age_indices >= cutoff - 2) & (age_indices < cutoff)]
    trailing_cell_count = int((age_indices >= cutoff).sum())
    has_enough_cells = min(trailing_cell_count, len(preceding_payments)) >= min_cell_count
    return cutoff if has_enough_cells and (preceding_payments > 0).all() else age_count


def _extract_payments(triangle: Triangle, rounding: float) -> tuple[Ints, Ints, Ints, Floats]:
    """Return the origin, the first and last age, and the amount of each payment, in row-major order."""
    rows = []
    for origin, (increments, cumulative) in enumerate(
        zip(triangle.incremental, triangle.cumulative, strict=True)
    ):
        first_age, previous_cumulative = 0, 0.0
        for age in np.flatnonzero(triangle.observed[origin]).tolist():
            if np.isnan(increments[age]):
                rows.append((origin, first_age, age, cumulative[age] - previous_cumulative))
            else:
                rows.append((origin, age, age, increments[age]))
            first_age, previous_cumulative = age + 1, cumulative[age]
    table = np.array(rows, dtype=float).reshape(-1, 4)
    table = table[np.isfinite(table[:, 3])]
    origins, first_ages, last_ages = table[:, :3].T.astype(np.int64)
    amounts = table[:, 3]
    is_negligible = np.abs(amounts) <= rounding * np.abs(amounts).max(initial=0)
    return origins, first_ages, last_ages, np.where(is_negligible, 0, amounts)


def _extract_recoveries(origins: Ints, ages: Ints, amounts: Floats, is_regular: Bools) -> Recoveries:
    running_total = amounts.cumsum() - amounts
    paid_before = running_total - running_total[np.searchsorted(origins, origins)]
    mask = is_regular & (amounts <= 0) & (paid_before > 1e-9 * np.abs(amounts).max(initial=0))
    return Recoveries(ages[mask], np.minimum(-amounts[mask] / paid_before[mask], 1))


def _compute_exposure(
    triangle: Triangle, has_payments: Bools, is_open: Bools, model: RunoffAssumptions
) -> _Exposure:
    premium = triangle.premium
    if not model.use_premium or premium is None or not (premium > 0).any() or not is_open.any():
        return _Exposure(is_open.astype(float), False, [])
    has_business = is_open & (has_payments | ~(premium <= 0))  # a missing premium counts as business
    is_usable = bool((premium[has_business] > 0).all())
    findings = []
    if not is_usable:
        findings.append(
            Finding(
                "premium-unusable", "Premium is not used, because an origin's is missing, zero or negative."
            )
        )
    if (is_open & ~has_business).any():
        findings.append(
            Finding(
                "origin-without-business", "Origins with neither premium nor payments have a reserve of zero."
            )
        )
    relative_exposure = premium / premium[has_business].mean() if is_usable else 1.0
    return _Exposure(np.where(has_business, relative_exposure, 0), is_usable, findings)


def _check_recoveries(later_amounts: Floats) -> Iterator[Finding]:
    recoveries, payments = later_amounts[later_amounts < 0], later_amounts[later_amounts > 0]
    if len(recoveries) > 2 and -recoveries.sum() > MAX_RECOVERY_SHARE * payments.sum():
        yield Finding(
            "large-recoveries",
            f"Recoveries exceed {MAX_RECOVERY_SHARE:.0%} of the payments after the first age. The run-off "
            "model is designed for amounts that mostly increase: compare it with Mack's.",
        )


def _check_unobserved_origins(
    triangle: Triangle, is_unobserved: Bools, structure: RunoffStructure
) -> Iterator[Finding]:
    if not is_unobserved.any():
        return
    consequence = (
        "The reserve there is estimated from the neighbouring origins."
        if structure.reserves_unobserved_past
        else "The reserve there covers the payments after the valuation, estimated from the neighbouring "
        "origins, and the ultimate lacks the earlier payments. Add the rows, or give a premium of zero if "
        "there was no business."
    )
    yield Finding(
        "origin-imputed",
        f"There is no observation of {_format_origins(triangle, is_unobserved)}. {consequence}",
        location=Location(origin=triangle.origins[int(is_unobserved.argmax())]),
    )


def _check_unpaid_origins(triangle: Triangle, is_unpaid: Bools) -> Iterator[Finding]:
    """Yield a finding if the newest origins have paid nothing by ages at which that was rare before."""
    is_unpaid = is_unpaid & triangle.observed.any(axis=1)
    _, probabilities = count_precedents(triangle, is_unpaid)
    if probabilities.min(initial=1) <= MAX_UNPAID_PROBABILITY:
        yield Finding(
            "newest-origins-unpaid",
            t"Nothing has been paid for {_format_origins(triangle, is_unpaid)}, unlike the earlier origins "
            t"at that age, and the reserve still assumes business there. If the portfolio is closed, give "
            t"{Option('closed', True)}.",
            location=Location(origin=triangle.origins[int(is_unpaid.argmax())]),
        )


def _format_origins(triangle: Triangle, mask: Bools) -> str:
    labels = [label for label, is_selected in zip(triangle.origins, mask, strict=True) if is_selected]
    noun = "origins" if len(labels) > 1 else "origin"
    return f"{noun} {format_list(labels)}"
