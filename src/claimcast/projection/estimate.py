"""The estimated parameters of a frequentist model, in one form for all, and their extrapolation."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.findings import Failure, Finding
from claimcast.projection.cells import AgeCells
from claimcast.projection.families import Family, LognormalErrors
from claimcast.projection.series import RANDOM_WALK, Extrapolator, Process


class Terms(NamedTuple):
    """alpha(x) + sum of beta_i(x) kappa_i(t) + beta0(x) gamma(t - x).

    `beta` and `kappa` have a row for each period term. Without a cohort term, `gamma` is empty.
    Every array may have a leading axis of replicates.
    """

    alpha: Floats
    beta: Floats
    kappa: Floats
    beta0: Floats
    gamma: Floats

    @classmethod
    def from_period_terms(cls, alpha: Floats, beta: Floats, kappa: Floats) -> Terms:
        return cls(alpha, beta, kappa, np.zeros_like(alpha), alpha[..., :0])

    @classmethod
    def concatenate(cls, parts: Sequence[Terms]) -> Terms:
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def to_dict(self) -> dict[str, Floats]:
        return self._asdict()

    def take(self, replicates: Any) -> Terms:
        return Terms(*(array[replicates] for array in self))

    def repeat(self, replicate_count: int) -> Terms:
        return Terms(*(np.broadcast_to(array, (replicate_count, *array.shape)) for array in self))

    def compute_predictor(self, cohort_indices: Ints) -> Floats:
        """Return the predictor by age and year. `cohort_indices` holds each cell's index into `gamma`."""
        predictor = self.beta.mT @ self.kappa
        predictor += self.alpha[..., None]
        if self.gamma.shape[-1]:
            predictor += self.beta0[..., None] * self.gamma[..., cohort_indices]
        return predictor


def compute_cohort_indices(ages: Ints, year_count: int) -> Ints:
    """Return each cell's year of birth, counted from that of the oldest cohort."""
    return (ages[-1] - ages)[:, None] + np.arange(year_count)


def compute_birth_years(table: AgePeriodTable) -> Ints:
    """Return the label of each element of `gamma`: the year less the age."""
    return np.arange(table.years[0] - table.ages[-1], table.years[-1] - table.ages[0] + 1)


class ParameterVector(NamedTuple):
    name: str
    axis: str
    labels: Ints
    values: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    cells: AgeCells
    family: Family
    terms: Terms
    parameter_count: int
    refit: Callable[[Floats], tuple[Terms, Bools]]
    """Maps a stack of tables to their terms and a mask of the fits that converged."""
    period_processes: Sequence[Process]
    cohort_process: Process = RANDOM_WALK
    cohorts_used: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))
    fixed_functions: Collection[str] = ()
    """The names of the age functions that were not estimated."""
    starts_from_observed: bool = False
    has_likelihood: bool = True
    convergence_failure: Failure | None = None
    assumptions: Mapping[str, str]
    findings: Sequence[Finding] = ()
    notes: Sequence[str] = ()

    @property
    def converged(self) -> bool:
        return self.convergence_failure is None

    @cached_property
    def years_used(self) -> Bools:
        return np.any(self.cells.used, axis=0)

    @cached_property
    def cell_count(self) -> int:
        return int(self.cells.used.sum())

    @property
    def degrees_of_freedom(self) -> int:
        return self.cell_count - self.parameter_count

    @property
    def is_saturated(self) -> bool:
        return self.degrees_of_freedom <= 0

    @cached_property
    def centre(self) -> Floats:
        """The inverse link of the predictor, or NaN where a cell's year or cohort has no estimate."""
        cohort_indices = self._compute_cohort_indices(0)
        is_estimated = np.broadcast_to(self.years_used, cohort_indices.shape)
        if self.cohorts_used.size:
            has_no_loading = (self.terms.beta0 == 0)[:, None]
            is_estimated = is_estimated & (self.cohorts_used[cohort_indices] | has_no_loading)
        with np.errstate(over="ignore"):
            centre = self.family.invert_link(self.terms.compute_predictor(cohort_indices))
        return np.where(is_estimated, centre, np.nan)

    @cached_property
    def residuals(self) -> Floats:
        """The unscaled deviance residuals of the used cells."""
        cells, used = self.cells, self.cells.used
        with np.errstate(all="ignore"):
            unit_residuals = self.family.compute_residual(cells.values[used], self.centre[used])
            return np.sqrt(cells.weights[used]) * unit_residuals

    @property
    def scaled_residuals(self) -> Floats:
        residuals = np.full(self.cells.used.shape, np.nan)
        if self.dispersion:
            residuals[self.cells.used] = self.residuals / np.sqrt(self.dispersion)
        return residuals

    @property
    def fitted(self) -> Floats:
        return self.centre * self.mean_correction

    @cached_property
    def deviance(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def dispersion(self) -> float:
        return 0.0 if self.is_saturated else self.deviance / self.degrees_of_freedom

    @cached_property
    def mean_correction(self) -> Floats:
        """The ratio of the mean to `centre`, by age. It is 1 except in the lognormal family."""
        if not isinstance(self.family, LognormalErrors):
            return np.ones((len(self.cells.used), 1))
        return np.exp(self.dispersion / self.latest_weights / 2)

    @cached_property
    def latest_weights(self) -> Floats:
        """The weight of each age's latest used cell, or the mean weight for an age with none."""
        cells = self.cells
        columns = np.where(cells.used, np.arange(cells.used.shape[1]), 0).argmax(axis=1, keepdims=True)
        weights = np.take_along_axis(cells.weights, columns, axis=1)
        return np.where(weights > 0, weights, cells.weights[cells.used].mean())

    @cached_property
    def log_likelihood(self) -> float:
        cells, used, family = self.cells, self.cells.used, self.family
        is_exact = self.is_saturated or not self.deviance
        if not self.has_likelihood or (family.has_dispersion and is_exact):
            return np.nan
        values, centre = cells.values[used], self.centre[used]
        if family.has_dispersion:
            sizes = cells.weights[used] * self.cell_count / self.deviance
            return float(family.compute_log_density(values, centre, sizes).sum())
        log_densities = family.compute_log_density(values, centre, cells.exposure[used])
        return float(cells.prior_weights[used] @ log_densities)

    def compute_statistics(self) -> dict[str, Any]:
        penalized_count = self.parameter_count + int(self.family.has_dispersion)
        return {
            "parameters": self.parameter_count,
            "deviance": self.deviance,
            "log_likelihood": self.log_likelihood,
            "aic": 2 * penalized_count - 2 * self.log_likelihood,
            "bic": float(np.log(self.cell_count)) * penalized_count - 2 * self.log_likelihood,
            "converged": self.converged,
            "cells": self.cell_count,
        }

    def label_terms(self, terms: Terms) -> Iterator[ParameterVector]:
        """Yield the model's vectors from `terms`, without the years and cohorts that have no estimate."""
        table = self.cells.table
        if self.terms.alpha.any():
            yield ParameterVector("alpha", "age", table.ages, terms.alpha)
        for term in range(len(self.period_processes)):
            kappa = terms.kappa[..., term, self.years_used]
            yield ParameterVector(f"beta{term + 1}", "age", table.ages, terms.beta[..., term, :])
            yield ParameterVector(f"kappa{term + 1}", "year", table.years[self.years_used], kappa)
        if self.cohorts_used.size:
            birth_years = compute_birth_years(table)[self.cohorts_used]
            yield ParameterVector("beta0", "age", table.ages, terms.beta0)
            yield ParameterVector("gamma", "cohort", birth_years, terms.gamma[..., self.cohorts_used])

    def compute_forecast(self, horizon: int) -> Floats:
        """Return the central path, by age and future year."""
        return self._extrapolate(self.terms, horizon, Extrapolator.predict)

    def simulate_paths(
        self,
        terms: Terms,
        horizon: int,
        rng: np.random.Generator,
        *,
        drift_uncertainty: bool,
        volatility_rng: np.random.Generator | None,
    ) -> Floats:
        """Return one simulated path for each replicate of `terms`."""
        simulate = partial(
            Extrapolator.simulate, rng=rng, drift_uncertainty=drift_uncertainty, volatility_rng=volatility_rng
        )
        return self._extrapolate(terms, horizon, simulate)

    @np.errstate(all="ignore")
    def _extrapolate(
        self, terms: Terms, horizon: int, extend: Callable[[Extrapolator, Floats], Floats]
    ) -> Floats:
        year_count = len(self.years_used)
        kappa = np.zeros((*terms.kappa.shape[:-1], year_count + horizon))
        if self.period_processes:
            extrapolator = Extrapolator(self.period_processes, self.years_used, year_count + horizon)
            kappa = extend(extrapolator, terms.kappa)
        gamma = terms.gamma
        if cohort_count := len(self.cohorts_used):
            extrapolator = Extrapolator([self.cohort_process], self.cohorts_used, cohort_count + horizon)
            gamma = extend(extrapolator, gamma[..., None, :])[..., 0, :]
        # The table's last year is included, for the jump-off.
        extended = Terms(terms.alpha, terms.beta, kappa[..., year_count - 1 :], terms.beta0, gamma)
        cohort_indices = self._compute_cohort_indices(horizon)[:, year_count - 1 :]
        mean = self.family.invert_link(extended.compute_predictor(cohort_indices))
        last_fitted, future = mean[..., :1], mean[..., 1:]
        if not self.starts_from_observed:
            return future * self.mean_correction
        last_observed = self.cells.observed[:, -1:]
        if self.family.link == "identity":
            return future + last_observed - last_fitted
        return np.minimum(future * last_observed / last_fitted, self.family.upper_bound)

    def _compute_cohort_indices(self, horizon: int) -> Ints:
        return compute_cohort_indices(self.cells.table.ages, len(self.years_used) + horizon)
