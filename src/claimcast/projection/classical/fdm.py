"""The functional data model: principal components of smoothed age curves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.formatting import format_list, pluralize
from claimcast.core.messages import Option
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Choice, Integer, Number, OneOf
from claimcast.projection.cells import AgeCells
from claimcast.projection.estimate import Estimate, Terms
from claimcast.projection.families import NormalErrors
from claimcast.projection.folds import Fold, FoldResult, FoldSettings
from claimcast.projection.model import FrequentistModel
from claimcast.projection.parameters import check_disrupted_years, declare_disrupted, declare_name
from claimcast.projection.series import RANDOM_WALK, Holt
from claimcast.stats.smoothing import build_curvature_penalty, build_smoother_matrices

_DEFAULT_COMPONENT_COUNT = 3
_CANDIDATE_STRENGTHS = np.logspace(-2, 6, 33)
_MIN_STRENGTH = 1e-8  # smooths negligibly, but still interpolates a missing cell


@dataclass(frozen=True, kw_only=True)
class FDM(FrequentistModel):
    """Smooth each year's age curve, take the principal components of the curves, and forecast their scores.

    Example:
        >>> table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
        >>> cc.FDM(disrupted=[2020]).fit(table).forecast(2)
    """

    name: str = declare_name("fdm")
    components: int | None = parameter(
        Integer(at_least=1),
        "The number of principal components, at most the number of years less 2.",
        default=None,
        default_text="3, or as many as the years allow",
        label="Model",
    )
    smoothing: float | str | None = parameter(
        OneOf(Choice("auto", None), Number(at_least=0, at_most=1e9)),
        "The penalty on each curve's second differences: auto for generalised cross-validation, a number "
        "such as 100, or 0 for no smoothing.",
        default="auto",
        label="Model",
    )
    trend: str = parameter(
        Choice("random-walk", "holt"),
        "The process of each component's score: a random walk with drift, or Holt's linear trend.",
        default="random-walk",
        label="Trend",
    )
    disrupted: Sequence[int] = declare_disrupted()

    def _forecast_fold(self, fold: Fold, settings: FoldSettings) -> FoldResult:
        model = replace(self, disrupted=[year for year in self.disrupted if year in fold.table.years])
        return super(FDM, model)._forecast_fold(fold, settings)

    def _estimate_terms(self, table: AgePeriodTable, weights: Any) -> Estimate:
        check_disrupted_years(self.disrupted, table.years)
        cells = AgeCells.from_table(table, by_exposure=False, weights=weights)
        cells = cells.exclude(np.isin(table.years, self.disrupted))
        years_used = np.any(cells.used, axis=0)
        year_count = int(years_used.sum())
        component_count = self._resolve_component_count(year_count, len(table.ages))
        has_one_age = years_used & (cells.used.sum(axis=0) < 2)
        if has_one_age.any():
            raise FitError(
                t"A curve needs two ages, and has one in {format_list(table.years[has_one_age])}. Exclude "
                t"those years with {Option('disrupted')}."
            )
        smoother = _Smoother(cells, years_used)
        strength = smoother.select_strength() if self.smoothing == "auto" else float(self.smoothing or 0)
        matrices = smoother.build_matrices(max(strength, _MIN_STRENGTH))
        fitter = _Fitter(matrices, years_used, component_count)
        terms, _ = fitter(cells.values)
        uses_holt = self.trend == "holt"
        # A curve has as many parameters as its smoother has degrees of freedom.
        curve_parameter_count = max(np.trace(matrices, axis1=1, axis2=2).mean(), component_count)
        score_count = component_count * (year_count - 1 - component_count)
        smoothing_text = f"smoothed with a penalty of {strength:.3g}" if strength else "not smoothed"
        trend_text = "Holt's linear trend" if uses_holt else "a random walk with drift"
        return Estimate(
            cells=cells,
            family=NormalErrors("identity"),
            terms=terms,
            parameter_count=round(curve_parameter_count * (component_count + 1) + score_count),
            refit=replace(fitter, reference_basis=terms.beta),
            period_processes=[
                Holt.fit(scores, years_used) if uses_holt else RANDOM_WALK for scores in terms.kappa
            ],
            starts_from_observed=self.jump_off == "observed",
            has_likelihood=False,
            assumptions={
                "Model": f"The mean curve and {pluralize(component_count, 'principal component')} of the "
                f"yearly age curves, which are {smoothing_text}.",
                "Trend": f"Each component's score follows {trend_text}.",
            },
        )

    def _resolve_component_count(self, year_count: int, age_count: int) -> int:
        if year_count < 3:
            raise FitError(
                f"{self.name} needs at least three years, and has {year_count}. Give more, or use lca."
            )
        max_count = min(year_count - 2, age_count)
        if self.components is not None and self.components > max_count:
            raise InputError(
                t"{Option('components', self.components)} is too many: {year_count} years and {age_count} "
                t"ages allow {max_count}."
            )
        return self.components or min(_DEFAULT_COMPONENT_COUNT, max_count)


class _Smoother:
    """Whittaker's smoother for each year, with a penalty that allows for uneven age bands."""

    def __init__(self, cells: AgeCells, years_used: Bools) -> None:
        self._values = cells.values[:, years_used].T
        self._weights = cells.weights[:, years_used].T / cells.weights[cells.used].mean()
        spacings = np.diff(cells.midpoints)
        self._penalty = build_curvature_penalty(spacings / spacings.mean())

    def build_matrices(self, strength: float) -> Floats:
        return build_smoother_matrices(self._weights, self._penalty, strength)

    def select_strength(self) -> float:
        """Return the common strength for all years with the lowest generalised cross-validation score."""
        return float(min(_CANDIDATE_STRENGTHS, key=self._compute_score))

    def _compute_score(self, strength: float) -> float:
        matrices = self.build_matrices(strength)
        errors = self._values - np.vecdot(matrices, self._values[:, None, :])
        degrees_of_freedom = np.count_nonzero(self._weights) - np.trace(matrices, axis1=1, axis2=2).sum()
        return float((self._weights * errors**2).sum() / max(degrees_of_freedom, 1e-9) ** 2)


@dataclass(frozen=True, eq=False)
class _Fitter:
    smoother_matrices: Floats
    years_used: Bools
    component_count: int
    reference_basis: Floats | None = None
    """The components whose signs a refit follows. Without it, each component has a positive sum."""

    def __call__(self, values: Floats) -> tuple[Terms, Bools]:
        columns = np.moveaxis(values[..., self.years_used], -1, 0)
        smoothed = [column @ matrix.T for column, matrix in zip(columns, self.smoother_matrices, strict=True)]
        curves = np.stack(smoothed, axis=-2)
        mean = curves.mean(axis=-2)
        curves -= mean[..., None, :]
        basis = np.linalg.svd(curves, full_matrices=False)[2][..., : self.component_count, :]
        reference = 1 if self.reference_basis is None else self.reference_basis
        basis = np.where((basis * reference).sum(axis=-1, keepdims=True) < 0, -basis, basis)
        scores = np.zeros((*basis.shape[:-1], len(self.years_used)))
        scores[..., self.years_used] = basis @ curves.mT
        return Terms.from_period_terms(mean, basis, scores), np.ones(values.shape[:-2], dtype=bool)
