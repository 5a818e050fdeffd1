"""Starting values, and the multi-start search."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.projection.gapc.design import Design
from claimcast.projection.gapc.solver import Problem, Solution

_SMALL_TABLE_CELLS = 1500  # short windows have more local maxima, and extra starts are cheap there
_MAX_STARTS = 10


def search_solutions(problem: Problem) -> list[Solution]:
    """Return the solution from each start. The first has the lowest deviance of those that converged."""
    min_starts, max_starts = _count_starts(problem.design)
    solutions: list[Solution] = []
    for start in _generate_starts(problem):
        solutions.append(problem.solve(start))
        has_converged = any(solution.converged for solution in solutions)
        if len(solutions) >= (min_starts if has_converged else max_starts):
            break
    best = min(solutions, key=lambda solution: (not solution.converged, solution.deviance))
    return [best, *(solution for solution in solutions if solution is not best)]


def _count_starts(design: Design) -> tuple[int, int]:
    """Return the number of starts to try if one of them converges, and if none does."""
    is_small = design.used.size <= _SMALL_TABLE_CELLS
    if not design.ranks.nonlinear:
        return 1, 1
    if design.has_free_cohort:
        return 3, 3
    if design.cohort is None:
        return (2 if is_small else 1), 4
    return (7 if is_small else 3), _MAX_STARTS


def _generate_starts(problem: Problem) -> Iterator[Floats]:
    design = problem.design
    if design.linear_size == design.size:
        yield _build_start(problem)
    elif design.has_free_cohort:
        nested = _build_nested_problem(problem, design.period)
        terms = nested.design.unpack(search_solutions(nested)[0].vector)
        yield _build_start(problem, terms.kappa[design.is_free], terms.gamma)
        trend = np.linspace(-1, 1, len(terms.gamma)) * np.ptp(terms.gamma)
        for sign in (1, -1):
            yield _build_start(problem, terms.kappa[design.is_free], terms.gamma + sign * trend)
    else:
        patterns = _compute_year_patterns(problem)
        leading = patterns[: design.is_free.sum()]
        yield _build_start(problem, leading)
        for index in _generate_alternative_indexes(problem, patterns[len(leading) :]):
            yield _build_start(problem, np.vstack([leading[:-1], index]))


def _generate_alternative_indexes(problem: Problem, patterns: Floats) -> Iterator[Floats]:
    design = problem.design
    years_used, year_count = design.years_used, len(design.years_used)
    if design.cohort is not None:
        # A cohort trend can replace a period trend of either sign. Start on each side of that ridge.
        additive = _build_nested_problem(problem, np.vstack([np.ones(len(design.used)), design.fixed_period]))
        index = additive.design.unpack(_build_start(additive)).kappa[0]
        lines = np.linalg.qr(np.vander(np.arange(year_count), 2, increasing=True) * years_used[:, None])[0]
        detrended = index * years_used - lines @ (lines.T @ index)
        detrended /= np.linalg.norm(detrended) or 1
        yield from (lines[:, 1] + weight * detrended for weight in (0.1, -0.1, 0.5, -0.5))
        yield detrended
    yield from patterns[:2]
    yield from np.sin(np.outer(np.arange(1, _MAX_STARTS), np.arange(1, year_count + 1) ** 2)) * years_used


def _build_nested_problem(problem: Problem, period: Floats) -> Problem:
    """Return the same data with the age functions `period`, and a fixed age function for the cohort term."""
    design = problem.design
    cohort = np.ones(len(design.used)) if design.has_free_cohort else design.cohort
    return replace(problem, design=Design(design.static, period, cohort, design.ages, design.used))


def _compute_working_values(problem: Problem) -> tuple[Floats, Floats]:
    """Return the data on the predictor's scale, moved off the poles of the link, and their weights."""
    family, mean = problem.family, problem.values
    if family.link != "identity":
        min_positive = np.where(mean > 0, mean, np.inf).min()
        mean = np.where(mean > 0, mean, min_positive / 2)
        mean = np.where(mean < family.upper_bound, mean, 1 - 0.5 / (1 + problem.weights.max()))
    return family.apply_link(mean), problem.weights * family.compute_curvature(mean, mean)


def _build_start(problem: Problem, *indexes: Floats) -> Floats:
    """Return a vector of `indexes` and the linear parameters that fit the working values by least squares."""
    vector = np.concatenate([np.zeros(problem.design.linear_size), *(index.ravel() for index in indexes)])
    values, weights = _compute_working_values(problem)
    return problem.solve_linear(vector, values, weights, np.zeros_like(values))


def _compute_year_patterns(problem: Problem) -> Floats:
    """Return the singular vectors of what the fixed age functions leave unexplained, as Lee and Carter do."""
    design, used = problem.design, problem.design.used
    values, weights = _compute_working_values(problem)
    level = (values * used).sum(axis=1, keepdims=True) / used.sum(axis=1, keepdims=True)
    residuals = (values - level) * used
    residuals += ~used * residuals.sum(axis=0) / np.maximum(used.sum(axis=0), 1)
    if not design.static:
        residuals += level * design.years_used
    residuals -= np.linalg.pinv(design.fixed_period) @ design.fixed_period @ residuals
    return np.linalg.svd(np.sqrt(weights.mean(axis=1, keepdims=True)) * residuals, full_matrices=False)[2]
