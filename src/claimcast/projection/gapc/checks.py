"""Checks of the data before a GAPC fit, and of the solution after it."""

from collections.abc import Iterator, Sequence

import numpy as np

from claimcast.core.errors import FitError
from claimcast.core.findings import Failure, Finding
from claimcast.core.formatting import format_list, pluralize
from claimcast.core.messages import Message, Option
from claimcast.projection.cells import AgeCells
from claimcast.projection.families import Family
from claimcast.projection.gapc.design import Design
from claimcast.projection.gapc.solver import Problem, Solution


def check_value_range(cells: AgeCells, family: Family, family_name: str) -> None:
    """Raise an InputError for values outside the support of `family`."""

    def build_hint(alternative: str) -> Message:
        return Message(t"Use {Option('family', alternative)}, or give those cells a weight of zero.")

    subject = f"The {family_name} family takes no"
    cells.reject(cells.observed < family.lower_bound, f"{subject} negative values", build_hint("normal"))
    cells.reject(
        cells.observed > family.upper_bound,
        f"{subject} count above its exposure, and no rate above 1",
        Message(t"Use {Option('family', 'poisson')}."),
    )
    if not family.allows_zero:
        cells.reject(cells.observed == 0, f"{subject} zeros", build_hint("poisson"))


def check_estimability(name: str, family: Family, cells: AgeCells, design: Design) -> None:
    """Raise a FitError for an age or a year whose cells cannot determine its parameters."""
    years, term_count = cells.table.years, len(design.period)
    age_parameter_count = int(design.static + design.is_free.sum() + design.has_free_cohort)
    is_sparse_age = cells.used.sum(axis=1) < age_parameter_count
    if is_sparse_age.any():
        raise FitError(
            t"{name} needs {pluralize(age_parameter_count, 'usable cell')} for each age, and has fewer at "
            t"{cells.format_ages(is_sparse_age)}. Give more years, or exclude those ages with "
            t"{Option('ages')}."
        )
    is_sparse_year = design.years_used & (cells.used.sum(axis=0) < term_count)
    if is_sparse_year.any():
        raise FitError(
            f"{name} needs {term_count} usable cells in a year, and has fewer in "
            f"{format_list(years[is_sparse_year])}. Complete those years, or leave them empty."
        )
    if design.years_used.sum() < 2 or (design.cohort is not None and design.cohorts_used.sum() < 2):
        raise FitError(f"{name} needs two years and two cohorts with values above zero. Give more data.")
    if family.link == "identity":
        return
    is_positive = cells.used & (cells.observed > 0)
    is_zero_age = ~np.any(is_positive, axis=1)
    if age_parameter_count and is_zero_age.any():
        raise FitError(
            f"Every cell is zero at {cells.format_ages(is_zero_age)}, so {name} would always forecast zero "
            "there. Group the ages into bands, exclude those ages, or choose a model that is smooth in age, "
            "such as cbd."
        )
    is_zero_year = design.years_used & ~is_positive.any(axis=0)
    if term_count and is_zero_year.any():
        raise FitError(
            t"Every cell is zero in {format_list(years[is_zero_year])}, so {name} has no finite trend. If "
            t"those data are missing, leave the cells empty. Otherwise choose other years with "
            t"{Option('years')}."
        )


def diagnose_failure(
    name: str, problem: Problem, cells: AgeCells, solutions: Sequence[Solution]
) -> Failure | None:
    """Return why the first of `solutions`, the best, did not converge, or None if it did."""
    if solutions[0].converged:
        return None
    with np.errstate(all="ignore"):
        is_at_boundary = problem.find_boundary_cells(problem.design.compute_predictor(solutions[0].vector))
    cause = f"{pluralize(len(solutions), 'start')} led to no maximum of the likelihood"
    if is_at_boundary.any():
        cause = f"it can fit {cells.format_cells(is_at_boundary)} only with infinite parameters"
    return Failure(
        Message(f"{name} did not converge: {cause}. Choose a smaller model, or other ages or years.")
    )


def check_convergence(
    name: str, problem: Problem, solutions: Sequence[Solution], failure: Failure | None
) -> Iterator[Finding]:
    best_deviance, min_deviance = solutions[0].deviance, min(solution.deviance for solution in solutions)
    rounding = 1e-12 * problem.weights.sum() * problem.scale**2
    if failure:
        yield Finding("projection-not-converged", failure.message)
    elif min_deviance < best_deviance * (1 - 1e-6) - rounding:
        yield Finding(
            "projection-local-maximum",
            f"{name} converged to a local maximum, with a deviance of {best_deviance:.6g}. Another start "
            f"reached {min_deviance:.6g} without converging, so the likelihood may have no global maximum.",
        )


def check_identification(name: str, undetermined_count: int) -> Iterator[Finding]:
    if undetermined_count > 0:
        yield Finding(
            "projection-undetermined-parameters",
            f"The cells leave {pluralize(undetermined_count, 'parameter')} of {name} undetermined: other "
            "values fit equally well and give other forecasts. Give more years, or choose a smaller model.",
        )
