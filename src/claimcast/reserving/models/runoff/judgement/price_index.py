"""An index of past prices, with a rate for the future."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from claimcast.bayes.judgement import Judgement, get_mean_and_sd
from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Location
from claimcast.core.messages import Option
from claimcast.reserving.future import get_age_step

MAX_STEP_RATIO = 3
"""Consecutive values that differ by more than this factor are an error."""
MIN_PLAUSIBLE_STEP = 0.9
MAX_PLAUSIBLE_STEP = 1.3
"""Relative to the median step."""

_INDEX_OPTION = Option("inflation_index")


@dataclass(frozen=True, eq=False)
class PriceIndex:
    """Times are in months. Each value applies at the midpoint of its period."""

    midpoints: Floats
    log_levels: Floats
    future_rate: Judgement
    """The yearly rate after the last value."""
    findings: tuple[Finding, ...]

    @classmethod
    def from_levels(cls, levels: Mapping[Any, float], future_rate: Judgement, triangle: Triangle) -> Self:
        """Return the index with `levels` by period, which must cover every observed period of `triangle`."""
        try:
            period_by_end = {int(triangle.timeline.parse_valuation(period)): period for period in levels}
        except InputError as error:
            raise InputError(t"In {_INDEX_OPTION}: {error.message}") from None
        periods = [period_by_end[end] for end in sorted(period_by_end)]
        values = np.array([levels[period] for period in periods])
        ends = np.array(sorted(period_by_end))
        period_months = int(np.diff(ends).min(initial=12))
        midpoints = ends - period_months / 2
        _check_coverage(midpoints, period_months, triangle)
        is_jump = np.abs(np.diff(np.log(values))) > np.log(MAX_STEP_RATIO)
        if is_jump.any():
            index = int(is_jump.argmax())
            raise InputError(
                t"{_INDEX_OPTION} changes from {values[index]:g} to {values[index + 1]:g} in "
                t"{periods[index + 1]}, by a factor of over {MAX_STEP_RATIO}. Give price levels on one base, "
                t"such as 100 and 106, and not yearly rates."
            )
        findings = tuple(_check_levels(periods, values, period_months))
        return cls(midpoints, np.log(values), future_rate, findings)

    def compute_log_level(self, months: NDArray[Any]) -> Floats:
        """Return the log index, extrapolated backward by its first step, and forward at the mean rate."""
        first_slope = np.diff(self.log_levels[:2]).sum() / max(np.diff(self.midpoints[:2]).sum(), 1)
        backward = first_slope * np.minimum(months - self.midpoints[0], 0)
        forward = np.log1p(get_mean_and_sd(self.future_rate)[0]) * self.compute_years_ahead(months)
        return np.interp(months, self.midpoints, self.log_levels) + backward + forward

    @property
    def max_past_rate(self) -> float:
        """The highest rate over any twelve months of the index, and at least 0."""
        year_earlier = np.interp(self.midpoints - 12, self.midpoints, self.log_levels)
        return float(np.expm1(self.log_levels - year_earlier).max())

    def compute_years_ahead(self, months: NDArray[Any]) -> Floats:
        """Return the years from the last value to each of `months`, or 0 for an earlier date."""
        return np.maximum(months - self.midpoints[-1], 0) / 12


def _check_coverage(midpoints: Floats, period_months: int, triangle: Triangle) -> None:
    dates = np.unique(triangle.valuation[triangle.observed])
    payment_dates = dates - min(get_age_step(triangle), triangle.timeline.age_months[0]) / 2
    is_covered = (np.abs(payment_dates[:, None] - midpoints) <= period_months / 2).any(axis=1)
    if not is_covered.all():
        period = triangle.valuation_label(int(dates[~is_covered][0]))
        raise InputError(
            t"{_INDEX_OPTION} has no value for the period {period}. Give one for each period in the data."
        )


def _check_levels(periods: Sequence[object], values: Floats, period_months: int) -> Iterator[Finding]:
    """Yield a finding for a mistyped value, a change of base, or yearly changes instead of levels."""
    steps = values[1:] / values[:-1]
    if not steps.size:
        return
    is_outlier = (steps < MIN_PLAUSIBLE_STEP) | (steps > MAX_PLAUSIBLE_STEP * np.median(steps))
    is_near_base = any(((base < values) & (values < MAX_PLAUSIBLE_STEP * base)).all() for base in (1, 100))
    if is_outlier.any():
        index = int(is_outlier.argmax())
        yield Finding(
            "inflation-index-jump",
            t"{_INDEX_OPTION} changes from {values[index]:g} to {values[index + 1]:g} in "
            t"{periods[index + 1]}. Check that it holds price levels, all on one base.",
            location=Location(period=periods[index + 1]),
        )
    elif is_near_base and period_months == 12 and len(steps) > 3 and (steps <= 1).mean() >= 1 / 3:
        yield Finding(
            "inflation-index-not-cumulative",
            t"{_INDEX_OPTION} stays between {values.min():g} and {values.max():g}, as year-on-year changes "
            t"would. Check that it holds price levels, all on one base.",
        )
