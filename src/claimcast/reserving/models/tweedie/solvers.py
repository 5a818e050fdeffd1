"""Solvers of the Tweedie score equations for means of the form m[i, j] = origin_level[i] * age_level[j]."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Bools, Floats

MAX_NEWTON_STEPS, MAX_STEP_HALVINGS = 100, 40
NEWTON_TOLERANCE = 1e-8
MIN_LINE_SEARCH_STEP = 1e-4
MIN_CURVATURE_EIGENVALUE = 1e-11
MAX_SWEEPS, ACCELERATED_SWEEP_COUNT = 2000, 12
MAX_ACCELERATION = 0.5  # in the log level of an age


def is_staircase(observed: Bools) -> bool:
    """Return whether each origin is observed from the first age to its last without a gap."""
    return bool((observed[:, :-1] >= observed[:, 1:]).all())


def solve_poisson_levels(observed: Bools, origin_sums: Floats, age_sums: Floats) -> tuple[Floats, Floats]:
    """Return the levels at power 1 on a staircase, in closed form, or values that are not finite.

    The last axis of the sums and of the levels runs over triangles.
    """
    origin_levels, age_levels = np.zeros_like(origin_sums), np.zeros_like(age_sums)
    rows_by_last_age: dict[int, list[int]] = {}
    for row, length in enumerate(observed.sum(axis=1).tolist()):
        rows_by_last_age.setdefault(length - 1, []).append(row)
    has_origin, has_age = origin_sums != 0, age_sums != 0
    paid_share, exposure = np.ones(origin_sums.shape[1]), np.zeros(origin_sums.shape[1])
    with np.errstate(all="ignore"):
        for column in reversed(range(len(age_levels))):
            for row in rows_by_last_age.get(column, ()):
                np.divide(origin_sums[row], paid_share, out=origin_levels[row], where=has_origin[row])
                exposure += origin_levels[row]
            np.divide(age_sums[column], exposure, out=age_levels[column], where=has_age[column])
            paid_share -= age_levels[column]
            paid_share[np.abs(paid_share) < 1e-11] = 0  # everything is paid later, up to rounding
    return origin_levels, age_levels


def build_normal_matrix(weights: Floats) -> Floats:
    """Return X'WX for the log levels of every origin and of every age but the first."""
    by_origin, by_age, cross = weights.sum(axis=1), weights[:, 1:].sum(axis=0), weights[:, 1:]
    return np.block([[np.diag(by_origin), cross], [cross.T, np.diag(by_age)]])


def solve_by_newton(values: Floats, observed: Bools, power: float) -> tuple[Floats, Floats] | None:
    """Return positive levels that maximise the quasi-likelihood, or None. Unobserved `values` must be 0."""
    scale = np.abs(values).max()
    values, origin_count = values / scale, len(values)
    origin_levels = np.abs(values).sum(axis=1) / observed.sum(axis=1)
    age_levels = np.abs(values).sum(axis=0) / (origin_levels @ observed)
    log_levels = np.log(np.append(origin_levels * age_levels[0], age_levels[1:] / age_levels[0]))

    def expand_to_cells(parameters: Floats) -> Floats:
        cells = parameters[:origin_count, None] + np.append(0, parameters[origin_count:])
        return np.where(observed, cells, 0)

    def integrate_exponential(exponent: float, change: Floats) -> Floats:
        return np.expm1(exponent * change) / exponent if exponent else change

    for _ in range(MAX_NEWTON_STEPS):
        log_means = expand_to_cells(log_levels)
        value_terms = values * np.exp((1 - power) * log_means)
        mean_terms = np.exp((2 - power) * log_means) * observed
        cell_scores = value_terms - mean_terms
        score = np.append(cell_scores.sum(axis=1), cell_scores.sum(axis=0)[1:])
        curvature = build_normal_matrix((power - 1) * value_terms + (2 - power) * mean_terms)
        try:
            np.linalg.cholesky(curvature)
        except np.linalg.LinAlgError:  # negative values can make it indefinite, so use its expectation
            curvature = build_normal_matrix(mean_terms)
        try:
            step = np.linalg.solve(curvature, score)
        except np.linalg.LinAlgError:
            return None
        step_size = np.abs(step).max()
        if step_size < NEWTON_TOLERANCE:
            # Steps also vanish on a ridge, and once means that tend to zero are lost in rounding.
            scales = np.sqrt(np.abs(np.diag(curvature)))
            if not np.linalg.eigvalsh(curvature / np.outer(scales, scales))[0] > MIN_CURVATURE_EIGENVALUE:
                return None
            levels = np.exp(log_levels + step)
            return scale * levels[:origin_count], np.append(1, levels[origin_count:])
        step /= max(step_size, 1)
        if step_size >= MIN_LINE_SEARCH_STEP:
            for _ in range(MAX_STEP_HALVINGS):
                change = expand_to_cells(step)
                gain = value_terms * integrate_exponential(1 - power, change)
                if (gain - mean_terms * integrate_exponential(2 - power, change)).sum() > 0:
                    break
                step /= 2
        log_levels = log_levels + step
    return None


@dataclass(frozen=True, eq=False)
class AlternatingSolver:
    """Solves many triangles at once, by updating the levels of the origins and of the ages in turn."""

    observed: Bools
    power: float
    initial_age_levels: Floats
    means: Floats | None = None
    """Positive means near every solution. Their curvature accelerates the first sweeps."""
    tolerance: float = 1e-6

    @cached_property
    def _acceleration_matrix(self) -> Floats | None:
        """Maps one sweep's correction of the log age levels to the sum of it and all later corrections."""
        if self.means is None:
            return None
        weights = self.observed * self.means ** (2 - self.power)
        by_age = weights.sum(axis=0)
        iteration_matrix = (weights / by_age).T @ (weights / weights.sum(axis=1)[:, None])
        return np.linalg.inv(np.eye(len(by_age)) - iteration_matrix + by_age / by_age.sum())

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the levels for `values`, origins by ages by triangles. NaN where they do not converge."""
        triangle_count, mask = values.shape[2], self.observed.astype(float)
        solved_origins, solved_ages = (np.full((size, triangle_count), np.nan) for size in mask.shape)
        pending = np.arange(triangle_count)
        age_levels = np.repeat(self.initial_age_levels[:, None], triangle_count, axis=1)
        with np.errstate(all="ignore"):
            for sweep in range(MAX_SWEEPS):
                origin_levels = self._update_levels("ijn,jn->in", values, mask, age_levels)
                updated = self._update_levels("ijn,in->jn", values, mask.T, origin_levels)
                ratio = divide_or_default(updated, age_levels, 1)
                converged = np.abs(ratio - 1).max(axis=0) < self.tolerance
                age_levels = updated
                if self._acceleration_matrix is not None and sweep < ACCELERATED_SWEEP_COUNT:
                    step = np.log(ratio, out=np.zeros_like(ratio), where=ratio > 0)
                    extrapolation = self._acceleration_matrix @ step - step
                    age_levels = updated * np.exp(extrapolation.clip(-MAX_ACCELERATION, MAX_ACCELERATION))
                # Copying the pending triangles costs about one sweep, so wait until a third can be dropped.
                if 3 * converged.sum() >= len(pending) or sweep == MAX_SWEEPS - 1:
                    solved_origins[:, pending[converged]] = origin_levels[:, converged]
                    solved_ages[:, pending[converged]] = updated[:, converged]
                    if converged.all():
                        break
                    pending, age_levels = pending[~converged], age_levels[:, ~converged]
                    values = values.compress(~converged, axis=2)
        return solved_origins, solved_ages

    def _update_levels(self, subscripts: str, values: Floats, mask: Floats, other_levels: Floats) -> Floats:
        if self.power == 1:
            weights = np.ones_like(other_levels)
        else:
            weights = compute_inverse_power(other_levels, self.power - 1)
        return divide_or_default(np.einsum(subscripts, values, weights), mask @ (weights * other_levels), 0)


def compute_inverse_power(levels: Floats, exponent: float) -> Floats:
    """Return |`levels`|^-`exponent`, or zero for a level of zero, whose cells then have no weight."""
    return divide_or_default(np.ones(1), np.abs(levels) ** exponent, 0)
