"""Simulated payments one age at a time, so that the draws of all cells are never in memory together."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from claimcast.core.arrays import Floats, Ints
from claimcast.reserving.future import FutureCells
from claimcast.reserving.projection import BAND_PROBABILITIES, PaymentDraws, Projection


class AgeDraws(NamedTuple):
    """The future payments at one age. `age` and `origins` are indices in the triangle."""

    age: int
    origins: Ints
    amounts: Floats
    """`origins` by draws."""


def build_period_indices(future: FutureCells) -> Ints:
    """Return each future cell's index among the future periods, as origins by ages."""
    indices = np.zeros(future.cells.shape, dtype=np.int64)
    indices[future.cells] = future.period_index
    return indices


def build_projection(
    future: FutureCells, ages: Iterable[AgeDraws], paid: Floats, draw_count: int, pool: str
) -> Projection:
    """Return the projection that sums `ages`. A future cell that is in none of them pays nothing."""
    by_origin, next_period_by_origin, next_year_by_origin = np.zeros((3, len(paid), draw_count))
    by_period = np.zeros((len(future.periods), draw_count))
    expected = np.zeros(future.cells.shape)
    band = np.zeros((len(BAND_PROBABILITIES), *future.cells.shape))
    period_indices = build_period_indices(future)
    periods_in_year = future.in_next_year.sum()
    ranks, fractions = np.divmod(np.array(BAND_PROBABILITIES) * (draw_count - 1), 1)
    for age, origins, amounts in ages:
        by_origin[origins] += amounts
        for origin, period, row in zip(origins, period_indices[origins, age], amounts, strict=True):
            by_period[period] += row
            if period == 0:
                next_period_by_origin[origin] += row
            if periods_in_year > 1 and period < periods_in_year:
                next_year_by_origin[origin] += row
        expected[origins, age] = amounts.mean(axis=1)
        ordered = np.sort(by_origin[origins], axis=1)  # several times as fast as np.quantile
        lower, upper = ordered[:, ranks.astype(int)], ordered[:, ranks.astype(int) + 1]
        band[:, origins, age] = paid[origins] + ((1 - fractions) * lower + fractions * upper).T
    uncertainty = PaymentDraws(
        by_origin.T,
        by_period.T,
        pool,
        next_period_by_origin.T,
        next_year_by_origin.T if periods_in_year > 1 else None,
    )
    return Projection(future, expected[future.cells], uncertainty, band[:, future.cells])
