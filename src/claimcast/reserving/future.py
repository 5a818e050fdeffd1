"""The unobserved cells of a triangle and their payment dates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from claimcast.containers.timeline import Label
from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import FitError


@dataclass(frozen=True, eq=False)
class FutureCells:
    """The cells after each origin's last observation. A tail continues the ages in equal steps.

    An array "by future cell" has a last axis in the order of `values[cells]`.
    """

    triangle: Triangle
    cells: Bools
    """The mask of future cells: origins by ages, including the ages of the tail."""
    paid: Floats
    """Paid to date by origin: 0 if nothing is observed, NaN if an earlier increment is missing."""
    overdue: Bools
    """Future cells whose date has passed without an observation. They fall in the first period."""
    periods: Ints
    """The end of each future calendar period, in months."""
    period_index: Ints
    """The index in `periods` of each future cell."""
    payment_years: Floats
    """The time from the latest valuation to the middle of each period."""

    @classmethod
    def from_triangle(cls, triangle: Triangle, tail_ages: int = 0) -> Self:
        """Return the future cells of `triangle`, with `tail_ages` further ages after its last."""
        observed = triangle.observed
        origin_count, age_count = observed.shape
        latest_index = np.where(observed.any(axis=1), age_count - 1 - observed[:, ::-1].argmax(axis=1), -1)
        paid = np.where(latest_index >= 0, triangle.cumulative[np.arange(origin_count), latest_index], 0.0)

        step, valuation = get_age_step(triangle), triangle.latest_valuation
        age_index = np.arange(age_count + tail_ages)
        dates = triangle.valuation[:, :1] + step * age_index
        cells = age_index > latest_index[:, None]
        overdue = cells & (dates <= valuation)
        first_period = dates[cells & ~overdue].min(initial=valuation + step)
        periods, period_index = np.unique(np.maximum(dates[cells], first_period), return_inverse=True)
        midpoints = (np.maximum(periods - step, valuation) + periods) / 2
        return cls(triangle, cells, paid, overdue, periods, period_index, (midpoints - valuation) / 12)

    @property
    def step(self) -> int:
        """The months between consecutive ages."""
        return get_age_step(self.triangle)

    @property
    def in_next_year(self) -> Bools:
        """By future period, whether it ends within twelve months. The first period always counts."""
        return self.periods <= max([self.triangle.latest_valuation + 12, *self.periods[:1]])

    @property
    def latest_age_index(self) -> Ints:
        """By origin, the index of its last observed age, or -1 if it has no observation."""
        return (~self.cells).sum(axis=1) - 1

    @cached_property
    def case(self) -> Floats:
        """By origin, the case reserve at the date of `paid`, or NaN where it is unknown."""
        incurred = self.triangle.incurred
        if incurred is None:
            return np.full(len(self.paid), np.nan)
        age_index = self.latest_age_index
        return np.where(age_index >= 0, incurred[np.arange(len(age_index)), age_index] - self.paid, 0)

    @cached_property
    def exposed_share(self) -> Floats:
        """By origin, the share that is reserved: `elapsed_share`, or all of an underwriting period."""
        return np.ones(len(self.cells)) if self.triangle.has_underwriting_origins else self.elapsed_share

    @cached_property
    def elapsed_share(self) -> Floats:
        """By origin, the elapsed share of the exposure that elapses by the last projected age."""
        timeline = self.triangle.timeline
        last_age_months = timeline.age_months[0] + self.step * (self.cells.shape[1] - 1)
        exposure_months = min(timeline.origin_months, last_age_months)
        return np.clip((self.triangle.latest_valuation - timeline.starts) / exposure_months, 0, 1)

    @property
    def origin_index(self) -> Ints:
        """The origin index of each future cell."""
        return np.nonzero(self.cells)[0]

    @property
    def period_labels(self) -> list[Label]:
        return [self.triangle.valuation_label(int(months)) for months in self.periods]

    def sum_by_origin(self, amounts: Floats) -> Floats:
        """Sum `amounts` by future cell over each origin."""
        return _sum_by_index(amounts, self.origin_index, len(self.cells))

    def sum_next_period_by_origin(self, amounts: Floats) -> Floats:
        """Sum `amounts` by future cell over each origin's cells in the first future period."""
        is_next = self.period_index == 0
        return _sum_by_index(amounts[..., is_next], self.origin_index[is_next], len(self.cells))

    def sum_next_year_by_origin(self, amounts: Floats) -> Floats:
        """Sum `amounts` by future cell over each origin's cells in the next twelve months."""
        return self.sum_by_origin(amounts * self.in_next_year[self.period_index])

    def sum_by_period(self, amounts: Floats) -> Floats:
        """Sum `amounts` by future cell over each calendar period."""
        return _sum_by_index(amounts, self.period_index, len(self.periods))

    def accumulate_increments(self, increments: Floats) -> Floats:
        """Return the cumulative future payments of each future cell's origin, without `paid`."""
        grid = np.zeros(self.cells.shape)
        grid[self.cells] = increments
        return grid.cumsum(axis=1)[self.cells]

    def require_paid(self) -> Floats:
        """Return `paid`, or raise a FitError if it is unknown for an origin that has future cells."""
        is_unknown = np.isnan(self.paid) & self.cells.any(axis=1)
        if is_unknown.any():
            raise FitError(
                f"Origin {self.triangle.origins[is_unknown.argmax()]} lacks an increment, so its amount paid "
                "to date is unknown. Fill the gap, or use a Tweedie model, which needs increments only."
            )
        return self.paid


def get_age_step(triangle: Triangle) -> int:
    """Return the months between consecutive ages."""
    dates = triangle.valuation[0] if len(triangle.ages) > 1 else triangle.valuation[:, 0]
    return int(dates[1] - dates[0]) if len(dates) > 1 else 12


def _sum_by_index(amounts: Floats, index: Ints, size: int) -> Floats:
    sums = np.zeros((*amounts.shape[:-1], size))
    if len(index):
        order = np.argsort(index, kind="stable")
        present, starts = np.unique(index[order], return_index=True)
        sums[..., present] = np.add.reduceat(amounts[..., order], starts, axis=-1)
    return sums
