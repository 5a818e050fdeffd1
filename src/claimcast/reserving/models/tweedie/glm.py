"""One triangle's Tweedie GLM: its means, dispersion, residuals and analytic prediction error."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError
from claimcast.reserving.future import FutureCells
from claimcast.reserving.models.tweedie.solvers import (
    AlternatingSolver,
    build_normal_matrix,
    compute_inverse_power,
    is_staircase,
    solve_by_newton,
    solve_poisson_levels,
)
from claimcast.reserving.patterns.pattern import ROUNDING_TOLERANCE, sum_with_cancellation
from claimcast.reserving.projection import PaymentMoments, Projection, compute_band_from_moments

LEVERAGE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Glm:
    """A cell's mean is its origin's level times its age's. A mean of zero has a variance of zero."""

    future: FutureCells
    power: float
    origin_levels: Floats
    age_levels: Floats

    @classmethod
    def fit(cls, triangle: Triangle, power: float) -> Self:
        future = FutureCells.from_triangle(triangle)
        observed, values = np.isfinite(triangle.incremental), np.nan_to_num(triangle.incremental)
        is_unknown_origin = ~observed.any(axis=1) & future.cells.any(axis=1) & (future.paid != 0)
        if is_unknown_origin.any():
            origin = triangle.origins[is_unknown_origin.argmax()]
            raise FitError(f"Origin {origin} has no known increment. Use Mack's model.")
        is_unknown_age = ~observed.any(axis=0) & future.cells.any(axis=0)
        if is_unknown_age.any():
            raise FitError(f"Age {triangle.ages[is_unknown_age.argmax()]} has no known increment. Add one.")

        if power == 1 and is_staircase(observed):
            origin_sums, age_sums = (sum_with_cancellation(values, axis)[:, None] for axis in (1, 0))
            solution = solve_poisson_levels(observed, origin_sums, age_sums)
            origin_levels, age_levels = (levels[:, 0] for levels in solution)
        else:
            origin_levels, age_levels = _solve_iteratively(values, observed, power)
        if not (np.isfinite(origin_levels).all() and np.isfinite(age_levels).all()):
            raise _build_no_solution_error(triangle, power)
        return cls(future, power, origin_levels, age_levels)

    def copy_without_cache(self) -> Self:
        """Return a copy that is small enough to store for thousands of groups."""
        return replace(self)

    @cached_property
    def observed(self) -> Bools:
        return np.isfinite(self.future.triangle.incremental)

    @cached_property
    def means(self) -> Floats:
        return np.outer(self.origin_levels, self.age_levels)

    @cached_property
    def active(self) -> Bools:
        """The mask of the observed cells whose mean is not zero."""
        return self.observed & (self.means != 0)

    @property
    def is_settled(self) -> bool:
        """Whether every future mean is zero."""
        return not self.means[self.future.cells].any()

    @property
    def degrees_of_freedom(self) -> int:
        """A gamma cannot have a mean of zero, so at power 2 only the active cells count."""
        return count_degrees_of_freedom(self.active if self.power == 2 else self.observed)

    @cached_property
    def pearson_residuals(self) -> Floats:
        values = np.where(self.active, self.future.triangle.incremental, self.means)
        deviations = values - self.means
        deviations = np.where(np.abs(deviations) > ROUNDING_TOLERANCE * np.abs(values), deviations, 0)
        return deviations * compute_inverse_power(self.means, self.power / 2)

    @cached_property
    def dispersion(self) -> float:
        if not count_degrees_of_freedom(self.active):
            return 0.0 if self.is_settled else np.nan
        return float((self.pearson_residuals**2).sum() / self.degrees_of_freedom)

    @cached_property
    def _inverse_and_covariance(self) -> tuple[Floats, Floats]:
        """The inverse of X'WX, and the covariance at a dispersion of 1, of the log origin and age levels.

        The two differ only where some means are negative, which power 1 allows.
        """
        origin_mask, age_mask = self.origin_levels != 0, self.age_levels != 0
        level_count = len(origin_mask) + len(age_mask)
        inverse, covariance = np.zeros((2, level_count, level_count))
        if self.active.any():
            weights = self.active * self.means * compute_inverse_power(self.means, self.power - 1)
            weights = weights[np.ix_(origin_mask, age_mask)]
            free_indices = np.flatnonzero(np.append(origin_mask, age_mask & (age_mask.cumsum() > 1)))
            try:
                free_inverse = np.linalg.inv(build_normal_matrix(weights))
            except np.linalg.LinAlgError:
                raise _build_no_solution_error(self.future.triangle, self.power) from None
            free_block = np.ix_(free_indices, free_indices)
            inverse[free_block] = free_inverse
            covariance[free_block] = free_inverse @ build_normal_matrix(np.abs(weights)) @ free_inverse
        return inverse, covariance

    @cached_property
    def leverage(self) -> Floats:
        """h, such that a residual's variance is (1 - h) times its cell's. Exactly 1 if it has none."""
        origin_count = len(self.origin_levels)

        def compute_cell_forms(matrix: Floats) -> Floats:
            diagonal, cross = np.diag(matrix), matrix[:origin_count, origin_count:]
            return diagonal[:origin_count, None] + diagonal[origin_count:] + 2 * cross

        inverse, covariance = map(compute_cell_forms, self._inverse_and_covariance)
        weights = self.means * compute_inverse_power(self.means, self.power - 1)
        leverage = 2 * weights * inverse - np.abs(weights) * covariance
        return np.where(self.active & (leverage < 1 - LEVERAGE_TOLERANCE), leverage, 1)

    @cached_property
    def residuals(self) -> Floats:
        residual_sd = np.sqrt(self.dispersion * (1 - self.leverage))
        return divide_or_default(self.pearson_residuals, residual_sd, np.nan)

    def build_projection(self, origin_shares: Floats | float = 1) -> Projection:
        """Return the future means, with the errors of `origin_shares` of each origin."""
        future, origin_count, dispersion = self.future, len(self.origin_levels), self.dispersion
        if np.isnan(dispersion):
            raise FitError(
                "There are no more cells with claims than parameters, so the dispersion is unknown. "
                "Use the chain ladder, which needs none."
            )
        means = np.where(future.cells, self.means, 0)
        expected, process = means[future.cells], dispersion * np.abs(means) ** self.power
        means, process = (means.T * origin_shares).T, (process.T * origin_shares**2).T
        covariance = dispersion * self._inverse_and_covariance[1]

        # The estimation variance of each origin's payments up to each age.
        cumulative, age_covariance = means.cumsum(axis=1), covariance[origin_count:, origin_count:]
        origin_term = cumulative**2 * np.diag(covariance)[:origin_count, None]
        cross_term = 2 * cumulative * (means * covariance[:origin_count, origin_count:]).cumsum(axis=1)
        age_terms = means * (2 * means @ np.triu(age_covariance) - means * np.diag(age_covariance))
        estimation = (origin_term + cross_term + age_terms.cumsum(axis=1)).clip(min=0)
        variance = process.cumsum(axis=1) + estimation

        gradient = np.zeros((len(future.periods), len(covariance)))
        origin_index, age_index = np.nonzero(future.cells)
        for level_index in (origin_index, origin_count + age_index):
            np.add.at(gradient, (future.period_index, level_index), means[future.cells])
        period_estimation = gradient @ covariance @ gradient.T
        period_process = np.diag(future.sum_by_period(process[future.cells]))
        return Projection(
            future,
            expected,
            PaymentMoments(variance[:, -1], period_estimation + period_process),
            band=compute_band_from_moments(future, expected, variance[future.cells]),
            fitted=self.means,
            residuals=self.residuals,
            origin_columns={
                "process_sd": np.sqrt(process.sum(axis=1)),
                "estimation_sd": np.sqrt(estimation[:, -1]),
            },
            total_columns={
                "process_sd": np.sqrt(process.sum()),
                "estimation_sd": np.sqrt(max(period_estimation.sum(), 0)),
                "dispersion": dispersion,
            },
        )

    def build_residual_columns(self) -> dict[str, Any]:
        """Return the columns of the `residuals` table, with one entry for each known increment."""
        triangle, observed = self.future.triangle, self.observed
        rows, columns = np.nonzero(observed)
        return {
            "origin": [triangle.origins[row] for row in rows],
            "age": [triangle.ages[column] for column in columns],
            "period": [triangle.valuation_label(date) for date in triangle.valuation[observed].tolist()],
            "observed": triangle.incremental[observed],
            "fitted": self.means[observed],
            "pearson": np.where(self.active, self.pearson_residuals, np.nan)[observed],
            "leverage": self.leverage[observed],
            "residual": self.residuals[observed],
        }


def count_degrees_of_freedom(mask: Bools) -> int:
    """Return the number of cells in `mask` less the number of their parameters."""
    parameter_count = mask.any(axis=1).sum() + mask.any(axis=0).sum() - 1
    return max(int(mask.sum() - parameter_count), 0) if mask.any() else 0


def _solve_iteratively(values: Floats, observed: Bools, power: float) -> tuple[Floats, Floats]:
    """Return the origin and age levels where no closed form applies. They are NaN without a solution."""
    origin_levels, age_levels = np.zeros(len(values)), np.zeros(values.shape[1])
    origin_mask, age_mask = values.any(axis=1), values.any(axis=0)
    if not origin_mask.any():
        return origin_levels, age_levels
    values, observed = values[np.ix_(origin_mask, age_mask)], observed[np.ix_(origin_mask, age_mask)]
    if np.linalg.matrix_rank(build_normal_matrix(observed.astype(float))) < sum(observed.shape) - 1:
        raise FitError("The known increments fall into parts that share no origin or age. Fill the gaps.")
    with np.errstate(all="ignore"):
        solution = solve_by_newton(values, observed, power)
    if solution is None and power == 1 and (values < 0).any():
        initial_levels = np.abs(values).sum(axis=0) / observed.sum(axis=0)
        solver = AlternatingSolver(observed, power, initial_levels, tolerance=1e-12)
        by_origin, by_age = solver.solve(values[..., None])
        solution = (
            np.where(sum_with_cancellation(values, axis=1) == 0, 0, by_origin[:, 0]),
            np.where(sum_with_cancellation(values, axis=0) == 0, 0, by_age[:, 0]),
        )
    origin_levels[origin_mask], age_levels[age_mask] = solution or (np.nan, np.nan)
    return origin_levels, age_levels


def _build_no_solution_error(triangle: Triangle, power: float) -> FitError:
    if power > 1 and (triangle.incremental < 0).any():
        row, column = np.unravel_index(np.nanargmin(triangle.incremental), triangle.incremental.shape)
        return FitError(
            "Negative increments leave no positive means that fit. The lowest is that of origin "
            f"{triangle.origins[row]} at age {triangle.ages[column]}. Use power 1, which allows recoveries."
        )
    hint = "a lower power" if power == 2 else "the chain ladder with selected factors"
    return FitError(f"The zeros in the data leave some means without a finite estimate. Use {hint}.")
