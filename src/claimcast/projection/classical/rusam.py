"""Rusam's method on a table by age and year."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Choice
from claimcast.health.classical.rusam import extrapolate_levels
from claimcast.projection.cells import AgeCells
from claimcast.projection.estimate import Estimate, Terms
from claimcast.projection.families import Poisson
from claimcast.projection.model import FrequentistModel
from claimcast.projection.parameters import declare_name
from claimcast.projection.series import Process


@dataclass(frozen=True, kw_only=True)
class ClassicalRusam(FrequentistModel):
    """The last year's age profile, times a least-squares line through each year's claims on that profile.

    The line runs through every year of the table. Three years give the statutory formula. Ages are weighted
    by the insured where the table has them.

    Example:
        >>> table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
        >>> cc.ClassicalRusam().fit(table.select(years=(2022, 2024))).forecast(2)
    """

    name: str = declare_name("rusam2")
    jump_off: str = parameter(
        Choice("fitted"),
        "The forecast starts from the fitted line, since the profile is the observed last year already.",
        default="fitted",
        flag=False,
        label="Start",
    )
    extrapolation: str = parameter(
        Choice("linear", "log-linear"),
        "The form of the line through the yearly levels.",
        default="linear",
        label="Trend",
    )

    def _estimate_terms(self, table: AgePeriodTable, weights: Any) -> Estimate:
        has_exposure = table.exposure is not None
        cells = AgeCells.from_table(table, by_exposure=has_exposure, weights=weights)
        self._check_cells(cells)
        year_count = int(cells.used.any(axis=0).sum())
        is_log_linear = self.extrapolation == "log-linear"
        fitter = _Fitter(cells.weights, cells.last_column, is_log_linear)
        profile_year = table.years[cells.last_column]
        return Estimate(
            cells=cells,
            # Only for residuals: a ratio of sums is the estimate for a variance proportional to the mean.
            family=Poisson("log" if is_log_linear else "identity"),
            terms=fitter(cells.values)[0],
            parameter_count=len(table.ages) + year_count - 1,
            refit=fitter,
            period_processes=[_LinearTrend()],
            fixed_functions=["beta1"] if is_log_linear else [],
            has_likelihood=False,
            assumptions={
                "Model": f"A year's level is its claims over those on the age profile of {profile_year}.",
                "Weights": "The insured." if has_exposure else "Equal by age, as the table has no insured.",
                "Trend": f"A {self.extrapolation} least-squares line through {year_count} yearly levels.",
            },
        )

    def _check_cells(self, cells: AgeCells) -> None:
        years, column = cells.table.years, cells.last_column
        cells.reject(cells.observed < 0, f"{self.name} takes no negative values", "Use lca or fdm.")
        lacks_profile = ~(cells.observed[:, column] > 0) | ~cells.used[:, column]
        if lacks_profile.any():
            raise FitError(
                t"{self.name} takes its profile from {years[column]}, which has no claims or no insured at "
                t"{cells.format_ages(lacks_profile)}. Group the ages into bands, or exclude those ages with "
                t"{Option('ages')}."
            )
        is_zero_year = cells.used.any(axis=0) & ~(cells.weights * cells.values).any(axis=0)
        if is_zero_year.any():
            raise FitError(
                t"Every cell is zero in {format_list(years[is_zero_year])}. If those data are missing, leave "
                t"the cells empty. Otherwise choose other years with {Option('years')}."
            )


@dataclass(frozen=True, eq=False)
class _Fitter:
    weights: Floats
    profile_column: int
    is_log_linear: bool

    @np.errstate(all="ignore")
    def __call__(self, values: Floats) -> tuple[Terms, Bools]:
        last_values = values[..., self.profile_column]
        profile = last_values / last_values.mean(axis=-1, keepdims=True)
        ratios = (values * self.weights).sum(axis=-2) / (profile @ self.weights)
        levels = np.where(self.weights.any(axis=0), ratios, 1)[..., None, :]
        if self.is_log_linear:
            beta = np.ones_like(profile)[..., None, :]
            terms = Terms.from_period_terms(np.log(profile), beta, np.log(levels))
        else:
            terms = Terms.from_period_terms(np.zeros_like(profile), profile[..., None, :], levels)
        return terms, np.all(np.isfinite(terms.kappa), axis=(-2, -1))


@dataclass(frozen=True)
class _LinearTrend(Process):
    """Levels with independent errors around a straight line."""

    def compute_covariance(self, length: int) -> Floats:
        return np.eye(length)

    def compute_weights(self, is_observed: Bools, term_count: int) -> Floats:
        if term_count < self.trend_term_count:
            return super().compute_weights(is_observed, term_count)
        observed_times, other_times = np.flatnonzero(is_observed), np.flatnonzero(~is_observed)
        return extrapolate_levels(observed_times, np.eye(len(observed_times)), other_times).T
