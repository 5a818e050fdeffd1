"""Fitting a GAPC model to a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.projection.cells import AgeCells, is_banded
from claimcast.projection.estimate import Estimate, Terms, compute_birth_years, compute_cohort_indices
from claimcast.projection.families import Family, build_family
from claimcast.projection.gapc import checks, report
from claimcast.projection.gapc.age_functions import evaluate_age_function
from claimcast.projection.gapc.constraints import Constraints, build_cohort_minimizer
from claimcast.projection.gapc.design import Design
from claimcast.projection.gapc.solver import Problem, solve_batch
from claimcast.projection.gapc.specification import CustomConstraint, Specification
from claimcast.projection.gapc.starts import search_solutions
from claimcast.projection.series import RANDOM_WALK, Arima, Process


@dataclass(frozen=True, eq=False)
class _Fitter:
    """Converts parameter vectors to constrained terms, for the fit and for its replicates."""

    problem: Problem
    solution: Floats
    constraints: Constraints
    cohort_minimizer: Floats | None
    custom_constraint: CustomConstraint | None
    table: AgePeriodTable

    def __call__(self, values: Floats) -> tuple[Terms, Bools]:
        vectors, converged = solve_batch(self.problem, self.solution, values)
        vectors[~converged] = self.solution
        return self.build_terms(vectors), converged

    def build_terms(self, vectors: Floats) -> Terms:
        if self.cohort_minimizer is not None:
            vectors = vectors @ self.cohort_minimizer
        terms = self.constraints.apply(self.problem.design.unpack(vectors))
        if self.custom_constraint is None:
            return terms
        rows = (self._apply_custom(self.custom_constraint, terms.take(row)) for row in range(len(vectors)))
        return Terms.concatenate([row.repeat(1) for row in rows])

    def _apply_custom(self, constraint: CustomConstraint, terms: Terms) -> Terms:
        design, table, arrays = self.problem.design, self.table, terms.to_dict()
        cohorts = compute_birth_years(table)[: len(terms.gamma)]
        labels = {"ages": table.ages, "years": table.years, "cohorts": cohorts}
        result = constraint({name: array.astype(float) for name, array in (arrays | labels).items()})
        for name, array in arrays.items():
            if not isinstance(result, Mapping) or np.shape(result.get(name, 0)) != array.shape:
                raise InputError(
                    t"{Option('constraint')} must return a dictionary with {name} of shape {array.shape}."
                )
        constrained = Terms(*(np.asarray(result[name], dtype=float) for name in arrays))
        indices = design.cohort_indices
        changes = np.abs(constrained.compute_predictor(indices) - terms.compute_predictor(indices))
        max_change = changes[design.used].max()
        if not max_change < 1e-6 * self.problem.scale:
            raise InputError(
                t"{Option('constraint')} changes the predictor by up to {max_change:.3g}. It must leave the "
                t"fitted values unchanged."
            )
        return constrained


def estimate_gapc(model: Specification, table: AgePeriodTable, weights: Any) -> Estimate:
    name, family = model.name, build_family(model.family, model.link)
    by_exposure = model.weighting == "exposure" or (table.kind == "count" and not family.has_dispersion)
    cells = _select_cells(model, table, weights, by_exposure=by_exposure)
    checks.check_value_range(cells, family, model.family)
    cells, cell_findings = _exclude_zero_cohorts(model, family, cells)
    design = _build_design(model, cells)
    checks.check_estimability(name, family, cells, design)
    problem = Problem(design, family, cells.values, cells.weights)
    solutions = search_solutions(problem)
    best = solutions[0]
    if not np.isfinite(best.deviance):
        raise FitError(f"{name} has no finite fit. Check the table for values of very different sizes.")

    constraints = Constraints(design)
    undetermined_count = constraints.count_undetermined()
    cohort_minimizer = None
    # The null space is the same for every replicate only if no index is searched.
    if undetermined_count > 0 and design.cohort is not None and not design.ranks.nonlinear:
        cohort_minimizer = build_cohort_minimizer(design, best.vector)
    fitter = _Fitter(problem, best.vector, constraints, cohort_minimizer, model.constraint, table)
    terms = fitter.build_terms(best.vector[None]).take(0)

    fixed_functions = [f"beta{term + 1}" for term in np.flatnonzero(~design.is_free)]
    if not design.has_free_cohort:
        fixed_functions.append("beta0")
    failure = checks.diagnose_failure(name, problem, cells, solutions)
    return Estimate(
        cells=cells,
        family=family,
        terms=terms,
        parameter_count=design.ranks.total,
        refit=fitter,
        period_processes=[
            _fit_process(model.period_arima, index, design.years_used, "kappa") for index in terms.kappa
        ],
        cohort_process=_fit_process(model.cohort_arima, terms.gamma, design.cohorts_used, "gamma"),
        cohorts_used=design.cohorts_used,
        fixed_functions=fixed_functions,
        starts_from_observed=model.jump_off == "observed",
        convergence_failure=failure,
        assumptions=report.describe_assumptions(model, family, by_exposure=by_exposure),
        findings=[
            *checks.check_convergence(name, problem, solutions, failure),
            *cell_findings,
            *checks.check_identification(name, undetermined_count),
        ],
        notes=report.describe_unit_dependence(name, family, design, table),
    )


def _select_cells(
    model: Specification, table: AgePeriodTable, weights: Any, *, by_exposure: bool
) -> AgeCells:
    if model.family == "binomial" and not by_exposure:
        raise InputError(
            t"The binomial family needs the number of trials. Give counts with their exposure, or rates with "
            t"{Option('weighting', 'exposure')}."
        )
    if is_banded(table) and not model.abilities.bands:
        raise InputError(
            t"Some ages are in bands, so a cell holds several birth years and {model.name} cannot separate "
            t"its cohorts. Select single ages with {Option('ages')}, or choose a model with no cohort term "
            t"and no clipping: lc, cbd, rusam, lca, fdm or rusam2."
        )
    cells = AgeCells.from_table(table, by_exposure=by_exposure, weights=weights)
    if model.clip:
        cohorts = compute_cohort_indices(table.ages, len(table.years))
        cells = cells.exclude((cohorts < model.clip) | (cohorts > cohorts.max() - model.clip))
        if cells.used.any(axis=0).sum() < 2 or (model.static and model.clip >= len(table.years)):
            raise InputError(
                t"{Option('clip', model.clip)} excludes every cell of some ages in a table of "
                t"{len(table.years)} years. Clip fewer cohorts."
            )
    return cells


def _exclude_zero_cohorts(
    model: Specification, family: Family, cells: AgeCells
) -> tuple[AgeCells, list[Finding]]:
    """Exclude cohorts with only zeros. Their effect is minus infinity, which would break the cohort trend."""
    if family.link == "identity":
        return cells, []
    is_positive = cells.used & (cells.observed > 0)
    if not is_positive.any():
        raise FitError(f"No cell is above zero, so {model.name} has nothing to fit.")
    cohorts = compute_cohort_indices(cells.table.ages, len(cells.table.years))
    is_zero_cohort = cells.used & ~np.isin(cohorts, cohorts[is_positive])
    if model.cohort is None or not is_zero_cohort.any():
        return cells, []
    birth_years = format_list(compute_birth_years(cells.table)[np.unique(cohorts[is_zero_cohort])])
    finding = Finding(
        "projection-zero-cohort",
        f"Excluded, because their cohorts (born {birth_years}) have only zeros and so no finite effect: "
        f"{cells.format_cells(is_zero_cohort)}. That raises the forecast. A model with no cohort term can "
        "use those cells.",
        location=cells.locate_first(is_zero_cohort),
    )
    return cells.exclude(is_zero_cohort), [finding]


def _build_design(model: Specification, cells: AgeCells) -> Design:
    ages = cells.midpoints
    period = np.array([evaluate_age_function(function, ages, "period") for function in model.period])
    period = period.reshape(-1, len(ages))
    fixed = period[~np.isnan(period[:, 0])]
    normalized = fixed / (np.linalg.norm(fixed, axis=1, keepdims=True) + 1e-300)
    if len(period) > len(ages) or (len(fixed) and np.linalg.matrix_rank(normalized) < len(fixed)):
        raise InputError(
            f"On these {len(ages)} ages, one age function of {model.name} is a linear combination of the "
            "others. Omit that term, or give more ages."
        )
    cohort = None if model.cohort is None else evaluate_age_function(model.cohort, ages, "cohort")
    return Design(model.static, period, cohort, cells.table.ages, cells.used)


def _fit_process(
    order: tuple[int, int, int] | None, series: Floats, is_observed: Bools, index_name: str
) -> Process:
    return RANDOM_WALK if order is None else Arima.fit(order, series, is_observed, index_name)
