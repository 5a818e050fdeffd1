"""Inference of a triangle's origins, valuations and ages, in months, from their labels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from claimcast.containers.periods import MONTH_END, MONTHS_BY_FORM, Periods
from claimcast.containers.timeline import Label, format_period
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.messages import Option

GRAIN_NAMES = {1: "month", 3: "quarter", 6: "half-year", 12: "year"}

_DEFAULT_FISCAL_YEAR_START = 7
_AGE_STEPS_IN_TWELFTHS = (144, 72, 48, 36, 24, 12, 6, 3)
_MIN_SHARE_ON_STEP = 0.9
_STEPS_IN_MONTHS = (3, 6, 12)
"""Ages that advance by one of these count months."""


@dataclass(frozen=True)
class Origins:
    """The start of each row's origin, the length of an origin in months, and the form of the labels."""

    starts: Ints
    months: int
    form: str

    def format_label(self, start: int) -> Label:
        return start // self.months if self.form in ("number", "year") else format_period(start, self.months)


def infer_grain(months: Ints, default: int) -> int:
    """Return the longest grain that divides all differences of `months`, or `default` if all are equal."""
    distinct = pd.unique(months)
    step = int(np.gcd.reduce(distinct - distinct[0]))
    return next(grain for grain in (12, 6, 3, 1) if step % grain == 0) if step else default


def infer_origins(periods: Periods, grain: int | None, year_start: int | None) -> Origins:
    """Return the origins at the grain of their labels. `grain` applies to numbers and to a single date."""
    form, month = periods.form, periods.month
    if form == "number":
        return Origins(month // 12 * (grain or 12), grain or 12, form)
    if form in ("year", "fiscal"):
        first_month = year_start or (1 if form == "year" else _DEFAULT_FISCAL_YEAR_START)
        return Origins(month + first_month - 1, 12, form)
    if form in ("half", "quarter"):
        return Origins(month, MONTHS_BY_FORM[form], form)
    length = infer_grain(month, grain or (12 if form == "date" else 1))
    if length == 12 and year_start:
        return Origins(month - (month - year_start + 1) % 12, 12, form)
    # A label is the first or last day or month of its period. Any other date lies in a calendar period.
    if (periods.day == MONTH_END).all() or (form == "month" and month[0] % 3 == 2):
        return Origins(month + 1 - length, length, form)
    return Origins(month if (periods.day <= 1).all() else month - month % length, length, form)


def infer_valuations(periods: Periods, origins: Origins) -> Ints:
    """Return the month count at which each row was valued."""
    form, month, offset = periods.form, periods.month, int(origins.starts[0])
    if form in ("year", "fiscal"):
        ends_with_origins = form == "fiscal" or origins.form in ("year", "fiscal")
        return month + 12 + (offset % 12 if ends_with_origins else 0)
    if form in ("half", "quarter"):
        return month + MONTHS_BY_FORM[form]
    are_period_starts = (periods.day <= 1).all()
    step = infer_grain(month, origins.months if are_period_starts else 1)
    # The first day of a period labels that period, unless no origin is valued in its first period.
    if (periods.day == 1).all() and (month > origins.starts).all():
        return month
    if are_period_starts and (month[0] - offset) % min(step, origins.months) == 0:
        return month + step
    return month + 1


def infer_valuation_step(valuations: Ints, ages: Ints, origin_months: int) -> int:
    """Return the months between valuations."""
    return min(infer_grain(valuations, origin_months), infer_grain(ages, 12))


def infer_age_step(ages: Floats) -> float:
    """Return the step between `ages`, robustly against a few outliers, or 0 if there is only one age."""
    distinct, counts = np.unique(ages, return_counts=True)
    if len(distinct) <= 1:
        return 0.0
    twelfths = np.round(distinct * 12).astype(np.int64)
    for step in _AGE_STEPS_IN_TWELFTHS:
        remainders = twelfths % step
        remainder_counts = np.bincount(remainders, weights=counts)
        is_dominant = remainder_counts.max() >= _MIN_SHARE_ON_STEP * counts.sum()
        if is_dominant and (remainders == remainder_counts.argmax()).sum() > 1:
            return step / 12
    return 1.0 if (twelfths % 12 == 0).all() else 1 / 12


def compute_diagonal_steps(groups: Ints, positions: Ints, ages: Floats) -> Floats:
    """Return the decrease of the latest age per origin period, among the origins that are still developing.

    `positions` counts the origins in periods, of which some may have no row.
    """
    latest = pd.Series(ages).groupby([groups, positions]).max()
    latest_groups, latest_ages = latest.index.get_level_values(0).to_numpy(), latest.to_numpy()
    is_developing = (latest < latest.groupby(level=0).transform("max")).to_numpy()
    is_same_group = latest_groups[:-1] == latest_groups[1:]
    mask = is_same_group & is_developing[1:]
    return -np.diff(latest_ages)[mask] / np.diff(latest.index.get_level_values(1).to_numpy())[mask]


def find_majority_step(diagonal_steps: Floats) -> float | None:
    """Return the value that more than half of two or more `diagonal_steps` have, if there is one."""
    distinct, counts = np.unique(diagonal_steps, return_counts=True)
    if len(diagonal_steps) > 1 and counts.max() > len(diagonal_steps) / 2:
        return float(distinct[counts.argmax()])
    return None


def infer_age_unit(
    step: float, first_age: float, diagonal_steps: Floats, origin_months: int, stated_unit: int | None
) -> int:
    """Return the months in one unit of age, from `step`, the header's `stated_unit` or the diagonal."""
    if step in _STEPS_IN_MONTHS or (step == 0 and first_age in _STEPS_IN_MONTHS):
        return 1
    if 0 < step < 1:
        return 12
    diagonal_step = find_majority_step(diagonal_steps)
    if stated_unit and not (diagonal_step and diagonal_step * stated_unit != origin_months):
        return stated_unit
    if not stated_unit and diagonal_step and origin_months / diagonal_step in GRAIN_NAMES:
        return int(origin_months / diagonal_step)
    has_slope = len(diagonal_steps) > 3 or (len(diagonal_steps) > 0 and diagonal_steps.min() > 2)
    slope = diagonal_steps.mean() if has_slope else 1
    is_too_steep = slope >= 2 or (diagonal_step or 1) > 1
    is_too_flat = slope <= 0.6 and origin_months < 12
    if stated_unit or step > 1 or is_too_steep or is_too_flat:
        raise InputError(
            t"The unit of the development ages is ambiguous: their header, their steps and the latest "
            t"diagonal disagree. Give {Option('age_unit', 'year')}, or half, quarter or month."
        )
    return origin_months


def convert_ages_to_months(ages: Floats, first_age: float, step: float, unit: int) -> Floats:
    """Return the months from the start of the origin. If `first_age` is 0, it ends the first step."""
    offset = (step or 1) if first_age == 0 else 0
    return np.round((ages + offset) * unit, 1)
