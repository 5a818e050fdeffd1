"""Maximum likelihood for a GAPC model, by Newton's method with variable projection.

A free age function together with a cohort term gives likelihood ridges that extend to infinity, and a search
in all parameters follows them indefinitely. Here only the indexes are searched, and the linear parameters are
solved at each step. In the space of the indexes such a ridge is an ordinary point, which the search crosses.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from claimcast.core.arrays import Bools, Floats
from claimcast.projection.families import Family
from claimcast.projection.gapc.design import Design, PivotedCholesky

_MAX_ITERATIONS = 200
_TOLERANCE = 1e-7  # on the change of every cell's predictor; the step that meets it is still taken
_MAX_HALVINGS = 25
_MAX_INDEX_STEP = 0.5  # relative to the norm of the indexes
_BOUNDARY_TOLERANCE = 1e-9  # a fitted value this small relative to the mean is converging to zero
_MAX_BATCH_ITERATIONS = 60
_STALL_ITERATIONS = 4  # within these, a replicate must halve its step or leave the batch


class Solution(NamedTuple):
    vector: Floats
    deviance: float
    converged: bool


class NewtonSystem:
    """The Newton equations at one point, with the linear parameters eliminated."""

    def __init__(self, design: Design, vector: Floats, curvature: Floats, score: Floats) -> None:
        linear_size = self._linear_size = design.linear_size
        information = design.compute_information(design.unpack(vector), curvature)
        self._factor = PivotedCholesky(information[:linear_size, :linear_size])
        self.is_concave = self._factor.rank >= design.ranks.linear
        """Whether the likelihood is concave in every direction that the cells determine."""
        self._inverse = np.zeros((design.size - linear_size,) * 2)
        self._coupling = np.zeros((linear_size, design.size - linear_size))
        if design.ranks.nonlinear:
            self._eliminate_linear(
                information, design.compute_bilinear_curvature(score), design.ranks.nonlinear
            )

    def _eliminate_linear(self, information: Floats, bilinear: Floats, rank: int) -> None:
        split = self._linear_size
        index_block, expected = information[split:, split:], information[:split, split:]
        observed = expected - bilinear
        expected_coupling, self._coupling = np.hsplit(self._factor.solve(np.hstack([expected, observed])), 2)
        scale = 1 / np.sqrt(np.where(index_block.diagonal() > 0, index_block.diagonal(), np.inf))
        schur_complement = index_block - expected.T @ expected_coupling
        eigenvalues, directions = np.linalg.eigh(schur_complement * scale * scale[:, None])
        # The other directions only shift or rescale an index, which changes no fitted value.
        selected = np.flatnonzero(eigenvalues > 1e-14)[-rank:]
        basis = scale[:, None] * directions[:, selected] / np.sqrt(eigenvalues[selected])
        curvatures, rotation = np.linalg.eigh(basis.T @ (index_block - observed.T @ self._coupling) @ basis)
        self.is_concave &= len(selected) == rank and bool((curvatures > 0).all())
        basis = basis @ rotation
        # Absolute curvatures make the step an ascent direction at a saddle point too.
        self._inverse = basis / np.maximum(np.abs(curvatures), 1e-6) @ basis.T

    def solve(self, gradient: Floats) -> Floats:
        linear_gradient, index_gradient = gradient[: self._linear_size], gradient[self._linear_size :]
        index_step = self._inverse @ (index_gradient - self._coupling.T @ linear_gradient)
        return np.concatenate([self._factor.solve(linear_gradient) - self._coupling @ index_step, index_step])


@dataclass(frozen=True, eq=False)
class Problem:
    """A design with its data. An unused cell has a weight of zero and a valid placeholder value."""

    design: Design
    family: Family
    values: Floats
    weights: Floats

    @cached_property
    def scale(self) -> float:
        """The unit in which changes of the predictor are measured."""
        if self.family.link != "identity":
            return 1.0
        return float(np.abs(self.values).max()) or 1.0

    def compute_mean(self, predictor: Floats) -> Floats:
        """Return the fitted values. An unused cell keeps its placeholder, so that it cannot overflow."""
        return np.where(self.design.used, self.family.invert_link(predictor), self.values)

    def compute_deviance(self, predictor: Floats) -> float:
        deviances = self.family.compute_deviance(self.values, self.compute_mean(predictor))
        total = float(np.vdot(self.weights, deviances))
        return max(total, 0) if np.isfinite(total) else np.inf

    def compute_derivatives(self, predictor: Floats) -> tuple[Floats, Floats]:
        """Return the weighted curvature and score of each cell."""
        mean = self.compute_mean(predictor)
        curvature = self.weights * self.family.compute_curvature(self.values, mean)
        return curvature, self.weights * self.family.compute_score(self.values, mean)

    def find_boundary_cells(self, predictor: Floats) -> Bools:
        """Return the cells whose fitted value converges to a bound, which no finite parameters reach."""
        if self.family.link == "identity":
            return np.zeros(predictor.shape, dtype=bool)
        mean = self.compute_mean(predictor)
        is_at_zero = (self.values <= 0) & (mean < _BOUNDARY_TOLERANCE * np.abs(self.values).mean())
        return self.design.used & (is_at_zero | (self.family.upper_bound - mean < _BOUNDARY_TOLERANCE))

    def solve_linear(self, vector: Floats, predictor: Floats, curvature: Floats, score: Floats) -> Floats:
        """Return `vector` with its linear parameters solved, in the quadratic expansion at `predictor`."""
        design = self.design
        terms = design.unpack(vector)
        offset = predictor - terms.compute_predictor(design.cohort_indices)
        gradient = design.compute_gradient(terms, score + curvature * offset)
        factor = PivotedCholesky(design.compute_information(terms, curvature, linear_only=True))
        solved = vector.copy()
        solved[: design.linear_size] += factor.solve(gradient[: design.linear_size])
        return solved

    @np.errstate(all="ignore")
    def solve(self, vector: Floats) -> Solution:
        """Run Newton's method with step halving, from the starting value `vector`."""
        design, split = self.design, self.design.linear_size
        predictor = design.compute_predictor(vector)
        deviance = self.compute_deviance(predictor)
        for _ in range(_MAX_ITERATIONS):
            curvature, score = self.compute_derivatives(predictor)
            if not (np.isfinite(deviance) and np.isfinite(curvature).all() and np.isfinite(vector).all()):
                break
            terms = design.unpack(vector)
            try:
                system = NewtonSystem(design, vector, curvature, score)
            except np.linalg.LinAlgError:
                break
            step = system.solve(design.compute_gradient(terms, score))
            index_step = np.linalg.norm(step[split:]) / (np.linalg.norm(vector[split:]) or 1)
            rounding = 1e-22 * curvature.sum() * self.scale**2
            change = np.abs(design.compute_predictor_change(terms, step)[design.used]).max() / self.scale
            is_stationary = deviance <= rounding or (change < _TOLERANCE and index_step < 100 * _TOLERANCE)

            step_length = min(1, _MAX_INDEX_STEP / index_step) if index_step else 1
            for _ in range(_MAX_HALVINGS):
                candidate = vector + step_length * step
                if index_step:
                    candidate = self.solve_linear(candidate, predictor, curvature, step_length * score)
                candidate_predictor = design.compute_predictor(candidate)
                candidate_deviance = self.compute_deviance(candidate_predictor)
                if candidate_deviance <= deviance * (1 + 1e-10) + rounding:
                    vector, predictor, deviance = candidate, candidate_predictor, candidate_deviance
                    break
                if is_stationary:
                    break
                step_length /= 2
            else:
                break
            if self.find_boundary_cells(predictor).any():
                break
            if is_stationary:
                return Solution(vector, deviance, bool(system.is_concave or deviance <= rounding))
        return Solution(vector, deviance, False)


@np.errstate(all="ignore")
def solve_batch(problem: Problem, solution: Floats, values: Floats) -> tuple[Floats, Bools]:
    """Return the parameter vectors for the stack of tables `values`, and a mask of those that converged.

    All start from the original `solution` and share its factorised information matrix. The gradient is
    computed for each table, so each converges to its maximum. One that stalls is solved by Newton's method.
    """
    design, family = problem.design, problem.family
    predictor = design.compute_predictor(solution)
    mean = problem.compute_mean(predictor)
    curvature = problem.weights * family.compute_curvature(mean, mean)
    inverse = NewtonSystem(design, solution, curvature, np.zeros_like(mean)).solve(np.eye(design.size))

    vectors = np.tile(solution, (len(values), 1))
    converged = np.zeros(len(values), dtype=bool)
    active, tables, current = np.arange(len(values)), values, vectors.copy()
    terms = design.unpack(current)
    changes = np.full((_MAX_BATCH_ITERATIONS + _STALL_ITERATIONS, len(values)), np.inf)
    for iteration in range(_MAX_BATCH_ITERATIONS):
        score = problem.weights * family.compute_score(tables, problem.compute_mean(predictor))
        current += design.compute_gradient(terms, score) @ inverse
        terms = design.unpack(current)
        previous, predictor = predictor, terms.compute_predictor(design.cohort_indices)
        cell_changes = np.abs((predictor - previous) * design.used).reshape(len(active), -1)
        change = cell_changes.max(axis=1) / problem.scale
        changes[iteration + _STALL_ITERATIONS, active] = change
        is_done = change < _TOLERANCE / 10
        vectors[active[is_done]], converged[active[is_done]] = current[is_done], True
        is_progressing = ~is_done & (change < changes[iteration, active] / 2)
        if not is_progressing.any():
            break
        if not is_progressing.all():
            active, tables = active[is_progressing], tables[is_progressing]
            current, predictor = current[is_progressing], predictor[is_progressing]
            terms = terms.take(is_progressing)

    for replicate in np.flatnonzero(~converged):
        result = replace(problem, values=values[replicate]).solve(solution)
        vectors[replicate], converged[replicate] = result.vector, result.converged
    return vectors, converged
