"""The origins, ages and calendar periods that the triangles of one run-off fit share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import xlogy

from claimcast.containers.timeline import Label
from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Floats, Ints
from claimcast.reserving.models.runoff.assumptions import RunoffStructure
from claimcast.reserving.models.runoff.payment_data import PaymentData

LOSS_DATE_COUNT = 48
"""The number of points over which the base curve averages an origin's loss dates."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Times are in months."""

    starts: Ints
    origin_months: int
    age_months: Ints
    periods: Ints
    """The valuation dates up to the latest."""
    origins: tuple[Label, ...]
    ages: tuple[int | float, ...]
    period_labels: tuple[Label, ...]
    pace: float
    """The factor from real time to scaled age: 1, or more for short-tailed business."""
    structure: RunoffStructure

    @classmethod
    def from_groups(cls, groups: Sequence[PaymentData], structure: RunoffStructure) -> Self:
        triangles = [data.triangle for data in groups]
        origin_by_start = {
            int(start): label
            for triangle in triangles
            for start, label in zip(triangle.timeline.starts, triangle.origins, strict=True)
        }
        starts = sorted(origin_by_start)
        longest = max(triangles, key=lambda triangle: len(triangle.ages))
        origin_months, age_months = longest.timeline.origin_months, np.array(longest.timeline.age_months)
        dates = np.unique(np.concatenate([triangle.valuation.ravel() for triangle in triangles]))
        periods = dates[dates <= max(triangle.latest_valuation for triangle in triangles)]
        return cls(
            starts=np.array(starts),
            origin_months=origin_months,
            age_months=age_months,
            periods=periods,
            origins=tuple(origin_by_start[start] for start in starts),
            ages=longest.ages,
            period_labels=tuple(longest.valuation_label(period) for period in periods.tolist()),
            pace=structure.paces.get(longest.group)
            or _estimate_pace(groups, age_months, origin_months, structure),
            structure=structure,
        )

    def get_origin_indices(self, triangle: Triangle) -> Ints:
        """Return the index in this grid of each origin of `triangle`."""
        return np.searchsorted(self.starts, triangle.timeline.starts)

    @cached_property
    def shares(self) -> Floats:
        """The base curve: the share of an origin's total that is paid at each age."""
        shape, years = self.structure.curve_shape, self.structure.curve_years / self.pace
        return _compute_lomax_shares(self.age_months, self.origin_months, shape, years)

    @cached_property
    def scaled_ages(self) -> Floats:
        """0.5 plus `pace` times the mean years since the losses: 1, 2, 3, ... in a yearly triangle."""
        elapsed_months = self.age_months - np.minimum(self.age_months, self.origin_months) / 2
        return 0.5 + self.pace * elapsed_months / 12


def get_grid_key(triangle: Triangle) -> tuple[int, ...]:
    """Return a key that is equal for triangles that can share a grid."""
    timeline = triangle.timeline
    return (
        timeline.origin_months,
        timeline.start % timeline.origin_months,
        timeline.age_months[0],
        timeline.age_step,
    )


def _compute_lomax_shares(age_months: Ints, origin_months: int, shape: float, years: float) -> Floats:
    loss_dates = (np.arange(LOSS_DATE_COUNT) + 0.5) / LOSS_DATE_COUNT * origin_months
    delays = np.maximum(np.append(0, age_months)[:, None] - loss_dates, 0) / 12
    shares = -np.diff(((1 + delays / years) ** -shape).mean(axis=1))
    return shares / shares.sum()


def _estimate_pace(
    groups: Sequence[PaymentData], age_months: Ints, origin_months: int, structure: RunoffStructure
) -> float:
    """Return the pace whose curve best splits each origin's payments by age. Groups have equal weights."""
    paces = np.geomspace(1, 100, 41)
    shape, years = structure.curve_shape, structure.fast_curve_years
    curves = np.array(
        [_compute_lomax_shares(age_months, origin_months, shape, years / pace) for pace in paces]
    )
    unpaid = np.pad(curves[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    log_likelihood = np.zeros(len(paces))
    for data in groups:
        shares = unpaid[:, data.first_ages] - unpaid[:, data.last_ages + 1]
        origin_totals = shares @ (data.origins[:, None] == np.arange(len(data.exposure)))
        payments = np.maximum(data.amounts, 0)
        log_likelihood += xlogy(payments / payments.sum(), shares / origin_totals[:, data.origins]).sum(
            axis=1
        )
    return float(paces[log_likelihood.round(9).argmax()])
