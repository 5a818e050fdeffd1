"""The case reserves that the paid-incurred model extracts from one triangle, with their findings."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list, pluralize
from claimcast.report.table_format import format_amount
from claimcast.reserving.models.paid_incurred.assumptions import CaseStructure
from claimcast.reserving.models.runoff.payment_data import PaymentData
from claimcast.stats.robust import estimate_sd_from_mad

MIN_CHANGE_COUNT = 10
MIN_FIRST_AGE_COUNT = 4
MAX_REPORTED_CELLS = 3
MAX_NEGATIVE_SHARE = 0.1
_PAYMENTS_ONLY = "so the reserve depends on the payments alone, and has no tail unless you give one."


@dataclass(frozen=True, eq=False)
class CaseData:
    amounts: Floats
    """Origins by ages: the case reserves that the model is fitted to, and NaN elsewhere."""
    findings: tuple[Finding, ...]
    closing_age: int | None = None
    """With a payment cutoff, the age index from which every case reserve is zero, and is not fitted."""

    @cached_property
    def is_observed(self) -> Bools:
        return np.isfinite(self.amounts)

    @cached_property
    def opening_ages(self) -> Ints:
        """Origins by ages plus one: the last earlier age with an observed case reserve, or -1."""
        ages = np.where(self.is_observed, np.arange(self.amounts.shape[1]), -1)
        return np.pad(np.maximum.accumulate(ages, axis=1), ((0, 0), (1, 0)), constant_values=-1)


def build_case_data(data: PaymentData, structure: CaseStructure, rounding: float) -> CaseData:
    triangle, missing = data.triangle, np.full(data.is_future.shape, np.nan)
    if triangle.incurred is None or np.isnan(triangle.incurred - triangle.cumulative).all():
        finding = Finding("incurred-missing", f"There are no incurred amounts, {_PAYMENTS_ONLY}")
        return CaseData(missing, (finding,))
    amounts = triangle.incurred - triangle.cumulative
    amounts[np.abs(amounts) <= rounding * np.nanmax(np.abs(triangle.incurred))] = 0
    if not (amounts > 0).any():
        finding = Finding(
            "no-positive-case-reserves",
            f"No incurred amount is above the paid one, {_PAYMENTS_ONLY} Check that the two are not swapped.",
        )
        return CaseData(missing, (finding,))
    is_interior_outlier = _find_interior_outliers(amounts, structure)
    is_first_age_outlier = _find_first_age_outliers(amounts, data, structure)
    is_closed = (data.exposure <= 0)[:, None]
    is_excluded = is_interior_outlier | is_first_age_outlier | is_closed | data.judgement.is_excluded
    findings = (
        *_report_outliers(triangle, amounts, is_interior_outlier, is_first_age_outlier),
        *_check_open_amounts(triangle, amounts, is_closed),
    )
    closing_age = None
    if structure.closes_at_cutoff and data.active_age_count < len(triangle.ages):
        closing_age = data.active_age_count - 1
        is_excluded[:, closing_age:] = True
    return CaseData(np.where(is_excluded, np.nan, amounts), findings, closing_age)


def has_open_case_reserve(triangle: Triangle, first_age: int, rounding: float) -> bool:
    """Return whether an origin whose latest age index is at least `first_age` has a case reserve there."""
    if triangle.incurred is None:
        return False
    origins = np.flatnonzero(triangle.latest_index >= first_age)
    cells = origins, triangle.latest_index[origins]
    incurred = triangle.incurred[cells]
    return bool((incurred - triangle.cumulative[cells] > rounding * np.abs(incurred)).any())


def compute_log_changes(amounts: Floats) -> tuple[Floats, float]:
    """Return each case reserve's log change from the previous age minus the median, and their robust sd."""
    changes = np.diff(np.log(np.where(amounts > 0, amounts, np.nan)), axis=1, prepend=np.nan)
    is_finite = np.isfinite(changes)
    if is_finite.sum() < MIN_CHANGE_COUNT:
        return np.full(changes.shape, np.nan), np.inf
    changes -= [
        np.median(column[mask] if mask.sum() > 2 else changes[is_finite])
        for column, mask in zip(changes.T, is_finite.T, strict=True)
    ]
    return changes, estimate_sd_from_mad(changes[is_finite])


def _find_interior_outliers(amounts: Floats, structure: CaseStructure) -> Bools:
    """Return the mask of probable typing errors: values far from both adjacent ages, which agree.

    A real large claim stays open or is paid. The latest value has no later one, so it is never selected.
    """
    incoming, sd = compute_log_changes(amounts)
    outgoing = np.roll(incoming, -1, axis=1)
    limit = max(np.log(structure.interior_outlier_ratio), structure.interior_outlier_sds * sd)
    has_first = amounts[:, 0] > 0
    if has_first.any():  # the first age is compared with the other origins
        incoming[has_first, 0] = np.log(amounts[has_first, 0] / np.median(amounts[has_first, 0]))
    return (np.minimum(np.abs(incoming), np.abs(outgoing)) > limit) & (np.abs(incoming + outgoing) < limit)


def _find_first_age_outliers(amounts: Floats, data: PaymentData, structure: CaseStructure) -> Bools:
    """Return the mask of an origin's only case reserve, if it is extreme against exposure and payments.

    The model would attribute it to a change of adequacy in all origins, and move the reserve the wrong way.
    """
    first_amounts, mask = amounts[:, 0], np.zeros(amounts.shape, dtype=bool)
    is_outlier = data.triangle.latest_index == 0
    for base in (data.exposure, data.triangle.cumulative[:, 0]):
        is_usable = (first_amounts > 0) & (base > 0)
        if is_usable.sum() < MIN_FIRST_AGE_COUNT:
            return mask
        log_ratios = np.log(first_amounts[is_usable] / base[is_usable])
        deviations = np.abs(log_ratios - np.median(log_ratios))
        sd = estimate_sd_from_mad(deviations)
        limit = max(np.log(structure.latest_outlier_ratio), structure.latest_outlier_sds * sd)
        is_outlier[is_usable] &= deviations > limit
        is_outlier &= is_usable
    mask[:, 0] = is_outlier
    return mask


def _report_outliers(
    triangle: Triangle, amounts: Floats, is_interior: Bools, is_first_age: Bools
) -> Iterator[Finding]:
    if is_interior.any():
        cells, location = describe_cells(triangle, amounts, is_interior)
        yield Finding(
            "case-reserve-outlier",
            f"A case reserve is far from those at both adjacent ages, and is excluded: {cells}. Check the "
            "paid and the incurred amount there.",
            location=location,
        )
    if is_first_age.any():
        cells, location = describe_cells(triangle, amounts, is_first_age)
        yield Finding(
            "first-case-reserve-outlier",
            "A new origin's case reserve is extreme relative to its exposure and its payments, and is "
            f"excluded: {cells}. Check the value. If it includes a large claim, add that to the reserve.",
            location=location,
        )


def _check_open_amounts(triangle: Triangle, amounts: Floats, is_closed: Bools) -> Iterator[Finding]:
    ages = np.arange(amounts.shape[1])
    is_last_age = np.isfinite(amounts) & (ages == ages[-1])
    open_total, paid_total = amounts[is_last_age].sum(), triangle.cumulative[is_last_age].sum()
    if open_total > paid_total > 0:
        cells, location = describe_cells(triangle, amounts, is_last_age)
        yield Finding(
            "case-reserves-exceed-paid",
            f"At the last age the case reserves ({format_amount(open_total)}) exceed the amount paid "
            f"({format_amount(paid_total)}): {cells}. Check that paid and incurred have the same unit, and "
            "that incurred amounts are not given as case reserves. If they are correct, much of the reserve "
            "is tail, on which the data have little information.",
            location=location,
        )
    is_latest = ages == triangle.latest_index[:, None]
    is_positive, is_negative = is_latest & (amounts > 0), is_latest & (amounts < 0)
    if (is_closed & is_positive).any():
        cells, location = describe_cells(triangle, amounts, is_closed & is_positive)
        yield Finding(
            "case-reserve-without-exposure",
            f"An origin without business has an open case reserve, which the reserve omits: {cells}. Give it "
            "a premium, or do not declare it closed.",
            location=location,
        )
    if -amounts[is_negative].sum() > MAX_NEGATIVE_SHARE * amounts[is_positive].sum():
        cells, location = describe_cells(triangle, amounts, is_negative)
        yield Finding(
            "negative-case-reserves",
            f"Incurred is below paid at {cells}. A negative case reserve counts as zero. If it is an "
            "expected recovery, subtract it from the reserve.",
            location=location,
        )


def describe_cells(triangle: Triangle, amounts: Floats, mask: Bools) -> tuple[str, Location]:
    """Return a list of the cells in `mask` with the largest `amounts` as text, and the first's location."""
    cells = sorted(np.argwhere(mask).tolist(), key=lambda cell: -abs(amounts[*cell]))
    entries = [
        f"origin {triangle.origins[origin]} at age {triangle.ages[age]} "
        f"({format_amount(amounts[origin, age])})"
        for origin, age in cells[:MAX_REPORTED_CELLS]
    ]
    if len(cells) > MAX_REPORTED_CELLS:
        entries.append(pluralize(len(cells) - MAX_REPORTED_CELLS, "more cell"))
    origin, age = cells[0]
    return format_list(entries), Location(origin=triangle.origins[origin], age=triangle.ages[age])
