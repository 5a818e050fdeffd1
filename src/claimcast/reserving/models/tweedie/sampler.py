"""The steps of a Tweedie GLM's two-stage bootstrap. The last axis of every array runs over replicates."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Floats, Ints
from claimcast.reserving.models.tweedie.glm import Glm
from claimcast.reserving.models.tweedie.solvers import (
    AlternatingSolver,
    compute_inverse_power,
    is_staircase,
    solve_poisson_levels,
)

GAMMA_FLOOR_SHARE, THESIS_GAMMA_FLOOR = 0.01, 100
"""At power 2, a negative pseudo-value becomes this share of its mean, or in the thesis this amount."""
MAX_POISSON_MEAN = 1e15
MIN_VOLUME_SHARE = 0.5
"""With recoveries, the denominator of a pseudo-triangle's factor keeps this share of its mean."""
MIN_DISPERSION_SHARE = 1e-12
"""An exactly fitted pseudo-triangle gets this share of the dispersion, which avoids a division by zero."""


class BootstrapSampler:
    """Works on the origins and ages whose level is not zero."""

    def __init__(self, glm: Glm, is_thesis: bool, rng: np.random.Generator) -> None:
        self.glm, self.is_thesis, self.rng, self.power = glm, is_thesis, rng, glm.power
        self.origin_mask, self.age_mask = glm.origin_levels != 0, glm.age_levels != 0
        self.block = np.ix_(self.origin_mask, self.age_mask)
        self.observed, future_cells = glm.observed[self.block], glm.future.cells[self.block]
        self.rows, self.columns = np.nonzero(self.observed)
        self.indices_by_origin = [
            (_convert_to_slice(np.flatnonzero(self.rows == row)), _convert_to_slice(np.flatnonzero(ages)))
            for row, ages in enumerate(self.observed)
        ]
        self.degrees_of_freedom = glm.degrees_of_freedom
        self.has_closed_form = self.power == 1 and is_staircase(self.observed)
        self.keeps_negatives = self.power == 1 and bool((glm.future.triangle.incremental < 0).any())

        self.residual_pool = glm.residuals[np.isfinite(glm.residuals)]
        self.means = glm.means[glm.active][:, None]
        self.cell_sd = np.sqrt(glm.dispersion * np.abs(self.means) ** self.power)
        if is_thesis:
            leverage = glm.leverage[glm.active][:, None]
            self.cell_sd *= np.sqrt(np.where(leverage == 1, 1, 1 - leverage))

        period_grid = np.zeros(glm.future.cells.shape, dtype=np.int64)
        period_grid[glm.future.cells] = glm.future.period_index
        period_index = period_grid[self.block][future_cells]
        self.future_rows, self.future_columns = np.nonzero(future_cells)
        self.next_year_cells = np.flatnonzero(glm.future.in_next_year[period_index])
        self.next_period_cells = np.flatnonzero(period_index == 0)
        self.future_sum_matrix = np.vstack(
            [
                _build_sum_matrix(self.future_rows, len(future_cells)),
                _build_sum_matrix(period_index, len(glm.future.periods)),
            ]
        )

    @cached_property
    def _observed_sum_matrix(self) -> Floats:
        origin_count, age_count = self.observed.shape
        return np.vstack(
            [_build_sum_matrix(self.rows, origin_count), _build_sum_matrix(self.columns, age_count)]
        )

    @cached_property
    def _solver(self) -> AlternatingSolver:
        means = None if self.keeps_negatives else self.glm.means[self.block]
        return AlternatingSolver(self.observed, self.power, self.glm.age_levels[self.age_mask], means)

    def draw_pseudo_data(self, size: int) -> tuple[Floats, int]:
        """Return `size` replicates of the observed cells, and the number of values that were negative."""
        indices = self.rng.integers(len(self.residual_pool), size=(len(self.means), size))
        values: Floats = np.asarray(self.residual_pool.take(indices, mode="clip"))
        values *= self.cell_sd
        values += self.means
        is_negative = values < 0
        if self.power == 2:
            floor = THESIS_GAMMA_FLOOR if self.is_thesis else GAMMA_FLOOR_SHARE * self.means
            np.copyto(values, floor, where=is_negative)
        elif self.keeps_negatives:
            self._enforce_min_volumes(values)
        else:
            np.copyto(values, 0, where=is_negative)
        return values, int(np.count_nonzero(is_negative))

    def _enforce_min_volumes(self, values: Floats) -> None:
        """Raise the factors' denominators in place. One that can cross zero gives no finite variance."""
        for cells in self._unstable_volume_cells:
            means = self.means[cells]
            shortfall = (
                np.maximum(MIN_VOLUME_SHARE - values[cells].sum(axis=0) / means.sum(), 0) * means.sum()
            )
            values[cells] += shortfall * np.abs(means) / np.abs(means).sum()

    @cached_property
    def _unstable_volume_cells(self) -> list[Ints]:
        """For each factor whose denominator resampling could bring too low, the cells that it sums."""
        volumes = []
        for column in range(1, self.observed.shape[1]):
            cells = np.flatnonzero(self.observed[self.rows, column] & (self.columns < column))
            margin = (1 - MIN_VOLUME_SHARE) * abs(self.means[cells].sum())
            if 0 < margin < 2 * np.abs(self.residual_pool).max() * np.linalg.norm(self.cell_sd[cells]):
                volumes.append(cells)
        return volumes

    def refit(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the origin levels, age levels and dispersion of the replicates that have a fit."""
        if self.has_closed_form:
            origin_sums, age_sums = np.split(self._observed_sum_matrix @ values, [len(self.observed)])
            origin_levels, age_levels = solve_poisson_levels(self.observed, origin_sums, age_sums)
        else:
            triangles = np.zeros((*self.observed.shape, values.shape[1]))
            triangles[self.observed] = values
            origin_levels, age_levels = self._solver.solve(triangles)
        with np.errstate(all="ignore"):
            origin_terms = compute_inverse_power(origin_levels, self.power)
            age_weights = compute_inverse_power(age_levels, self.power)
            if self.keeps_negatives:  # a refitted mean can cancel to zero, and then cannot scale a residual
                origin_terms[:] = compute_inverse_power(self.glm.origin_levels[self.origin_mask], 1)[:, None]
                age_weights[:] = compute_inverse_power(self.glm.age_levels[self.age_mask], 1)[:, None]
            # One origin at a time: slices need no copy, and the work stays in the cache.
            for row, (cells, ages) in enumerate(self.indices_by_origin):
                deviations = age_levels[ages] * origin_levels[row]
                deviations -= values[cells]
                origin_terms[row] *= np.einsum("cn,cn,cn->n", deviations, deviations, age_weights[ages])
            dispersion = origin_terms.sum(axis=0) / self.degrees_of_freedom
        has_fit = np.isfinite(dispersion)
        # Unlike indexing, compress keeps each row contiguous.
        return (
            origin_levels.compress(has_fit, axis=1),
            age_levels.compress(has_fit, axis=1),
            dispersion[has_fit],
        )

    def simulate_payments(
        self, origin_levels: Floats, age_levels: Floats, dispersion: Floats
    ) -> list[Floats]:
        """Return future payments by origin and by period, and above power 1 the next period's by origin."""
        means = origin_levels[self.future_rows]
        means *= age_levels[self.future_columns]
        dispersion = np.maximum(dispersion, MIN_DISPERSION_SHARE * self.glm.dispersion)
        if self.power == 1:
            if not self.keeps_negatives:
                return self._draw_poisson_sums(means, dispersion)
            payments = self._draw_poisson_sums(np.maximum(means, 0), dispersion)
            recoveries = self._draw_poisson_sums(np.maximum(-means, 0), dispersion)
            return [paid - recovered for paid, recovered in zip(payments, recoveries, strict=True)]
        cells = self._draw_cells(means, origin_levels, age_levels, dispersion, slice(None))
        origin_count, next_cells = len(origin_levels), self.next_period_cells
        next_by_origin = self.future_sum_matrix[:origin_count, next_cells] @ cells[next_cells]
        return [*np.split(self.future_sum_matrix @ cells, [origin_count]), next_by_origin]

    def simulate_year_end_costs(
        self, origin_levels: Floats, age_levels: Floats, dispersion: Floats
    ) -> Floats:
        """Return one year's payments plus the refitted reserve: replicates that have a fit, by origins."""
        rows, columns = self.future_rows[self.next_year_cells], self.future_columns[self.next_year_cells]
        dispersion = np.maximum(dispersion, MIN_DISPERSION_SHARE * self.glm.dispersion)
        means = origin_levels[rows] * age_levels[columns]
        paid = self._draw_cells(means, origin_levels, age_levels, dispersion, self.next_year_cells)

        observed = self.observed.copy()
        observed[rows, columns] = True
        values = np.where(self.observed, self.glm.future.triangle.incremental[self.block], 0)
        values = values[..., None].repeat(len(dispersion), axis=2)
        values[rows, columns] = paid
        if self.power == 1 and is_staircase(observed):
            origin_levels, age_levels = solve_poisson_levels(observed, values.sum(axis=1), values.sum(axis=0))
        else:
            origin_levels, age_levels = replace(self._solver, observed=observed).solve(values)
        with np.errstate(invalid="ignore"):
            reserves = origin_levels * ((self.glm.future.cells[self.block] & ~observed) @ age_levels)
            costs = _build_sum_matrix(rows, len(observed)) @ paid + reserves
        return costs.T[np.isfinite(costs).all(axis=0)]

    def _draw_cells(
        self,
        means: Floats,
        origin_levels: Floats,
        age_levels: Floats,
        dispersion: Floats,
        cells: slice | Ints,
    ) -> Floats:
        """Draw the future cells with the indices `cells`, whose means are `means`."""
        power = self.power
        if power == 1:
            rates = np.abs(means) / dispersion
            units = self._draw_counts(rates) if self.is_thesis else self.rng.standard_gamma(rates)
            return np.sign(means) * dispersion * units
        if power == 2:
            return self.rng.standard_gamma(1 / dispersion, means.shape) * dispersion * means
        scale = (dispersion * (power - 1) * origin_levels ** (power - 1))[self.future_rows[cells]]
        scale *= (age_levels ** (power - 1))[self.future_columns[cells]]
        shape = (2 - power) / (power - 1)
        return self._draw_gamma_sums(divide_or_default(means, shape * scale, 0), shape) * scale

    def _draw_poisson_sums(self, means: Floats, dispersion: Floats) -> list[Floats]:
        """Draw each period's sum, and allocate the total to origins. At power 1, sums stay in the family."""
        origin_rates, period_rates = np.split(
            self.future_sum_matrix @ means / dispersion, [len(self.observed)]
        )
        if self.is_thesis:
            period_counts = self._draw_counts(period_rates)
            shares = divide_or_default(origin_rates, origin_rates.sum(axis=0), 0).T
            origin_counts = self.rng.multinomial(period_counts.sum(axis=0).astype(np.int64), shares).T
            return [origin_counts * dispersion, period_counts * dispersion]
        by_period = self.rng.standard_gamma(period_rates) * dispersion
        shares = np.asarray(self.rng.standard_gamma(origin_rates))
        # Gammas of a tiny shape can all underflow to zero. Their means then serve as the shares.
        underflows = ~shares.any(axis=0)
        shares[:, underflows] = origin_rates[:, underflows]
        totals = np.asarray(shares.sum(axis=0))
        return [divide_or_default(shares, totals, 0) * by_period.sum(axis=0), by_period]

    def _draw_gamma_sums(self, rates: Floats, shape: float) -> Floats:
        """Draw sums of a Poisson number of gammas with `shape` and a scale of 1."""
        if shape != 1:
            return self.rng.standard_gamma(shape * self._draw_counts(rates))
        # Power 1.5 needs no count. If a first claim arrives, twice the sum is a chi-square on two degrees of
        # freedom, whose non-centrality is twice the remaining rate.
        remaining_rates = rates - self.rng.standard_exponential(rates.shape)
        normals = self.rng.standard_normal((2, *rates.shape))
        normals[0] += np.sqrt(2 * np.abs(remaining_rates))
        normals *= normals
        return (normals[0] + normals[1]) * (remaining_rates > 0) / 2

    def _draw_counts(self, means: Floats) -> Floats:
        """Draw Poisson counts. Beyond the generator's range their relative noise is negligible."""
        capped = np.minimum(means, MAX_POISSON_MEAN)
        return self.rng.poisson(capped) + (means - capped)


def _build_sum_matrix(index: Ints, size: int) -> Floats:
    """Return the matrix that sums cells by their `index`."""
    return (index == np.arange(size)[:, None]).astype(float)


def _convert_to_slice(indices: Ints) -> slice | Ints:
    """Return sorted `indices` as a slice if they are contiguous."""
    is_contiguous = len(indices) and indices[-1] - indices[0] < len(indices)
    return slice(indices[0], indices[-1] + 1) if is_contiguous else indices
