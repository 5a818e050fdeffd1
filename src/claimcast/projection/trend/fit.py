"""The result of `AgeTrend`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from claimcast.bayes.checks.design import CheckSettings
from claimcast.bayes.fit import BayesianFit
from claimcast.bayes.judgement import check_future_rate, get_mean_and_sd
from claimcast.bayes.model import SINGLE_PART
from claimcast.bayes.predictions import PredictiveSummary, summarize_draws
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_list
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.messages import Message, Option
from claimcast.core.seeds import create_generator
from claimcast.core.validation import check_choice
from claimcast.core.workers import limit_blas_threads
from claimcast.projection import plots
from claimcast.projection.cells import build_long_frame
from claimcast.projection.contract import ProjectionResult
from claimcast.projection.forecast import (
    MAX_STORED_NUMBERS,
    Forecast,
    Totals,
    check_horizon,
    get_last_exposure,
    resolve_exposure,
)
from claimcast.projection.screening import check_gaps, mask_immaterial_residuals, screen_cells
from claimcast.projection.tables import TOTAL_GROUP, UNNAMED_GROUP, add_group_context, stack_frames
from claimcast.projection.trend.checks import check_drift
from claimcast.projection.trend.design import Group
from claimcast.projection.trend.effects import (
    Effects,
    Hyperparameters,
    compute_loo_moments,
    draw_effects,
    draw_future_shocks,
    draw_observations,
)
from claimcast.projection.trend.report import build_trend_report
from claimcast.report.content import Report
from claimcast.report.style import with_plot_style

GROUP_VARIABLES = ("lasting_sd", "passing_sd", "age_shock_sd", "age_drift_sd", "noise")
JOINT_VARIABLES = ("group_drift_sd", "correlation")
"""The posterior has these only if there are several groups."""

_SENSITIVITY_HORIZON = 2
_SENSITIVITY_PATHS = 10  # for each draw; with one, the heavy tails make a study's sds mostly noise
_RESIDUAL_DRAWS = 50
_QUADRATURE_POINTS = 25
_MIN_INFLATION = -0.9
_DISRUPTED_HINT = Message(t"If the effect is transient, exclude the year with {Option('disrupted')}.")


class _LooResiduals(NamedTuple):
    """Leave-one-out errors by age and year."""

    standardized: Floats
    relative: Floats


class AgeTrendFit(BayesianFit, ProjectionResult):
    """The result of `AgeTrend.fit`: forecasts by age and in total, and the methods of every Bayesian fit.

    With several groups each table has a column `group`, and the totals have one more group, "total". A
    sensitivity study compares the totals two years ahead, or without an exposure the means over the ages.

    Example:
        >>> table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
        >>> cc.AgeTrend().fit(table.select(ages=(51, 60), years=(2022, 2024)), seed=1).total(2)
    """

    _quantity = "forecast"
    _check_settings = CheckSettings(hints=dict.fromkeys(("period", "shock"), _DISRUPTED_HINT))

    def forecast(self, horizon: int = 2, *, noise: bool = False, interval: float = 0.95) -> pd.DataFrame:
        """Return the value at each age in each forecast year, with a central interval.

        Args:
            horizon: The number of years to forecast, by default 2.
            noise: Add observation noise, so that the interval is for the observed value. By default it is
                for the expected claims.
            interval: The probability between `lower` and `upper`, by default 0.95.
        """
        forecasts = self._simulate_forecasts(horizon, noise)
        return stack_frames({name: forecast.to_frame(interval) for name, forecast in forecasts.items()})

    def total(
        self, horizon: int = 2, *, exposure: Any = None, noise: bool = False, interval: float = 0.95
    ) -> pd.DataFrame:
        """Return the total claims by year: the point forecast, and the simulated mean, sd and interval.

        Args:
            horizon, noise, interval: As in `forecast`.
            exposure: A Series by age, or a DataFrame of ages by years; for several groups, a dictionary of
                those. By default, the insured of the last year.
        """
        totals = self._simulate_totals(horizon, exposure, noise)
        return stack_frames({name: total.to_frame(interval) for name, total in totals.items()})

    def total_draws(
        self, horizon: int = 2, *, exposure: Any = None, noise: bool = False, group: str | None = None
    ) -> pd.DataFrame:
        """Return the simulated totals, with a row for each draw and a column for each year.

        Args:
            horizon, exposure, noise: As in `total`.
            group: By default, all groups together.
        """
        totals = self._simulate_totals(horizon, exposure, noise)
        return totals[_select_group(group, reversed(totals))].build_draws_frame()

    def fitted(self) -> pd.DataFrame:
        """Return each cell's observed and smoothed value, and its weight, which is zero if it is excluded."""
        return stack_frames(
            {name: group.cells.build_fitted_frame(self._fitted[name]) for name, group in self._groups.items()}
        )

    def residuals(self) -> pd.DataFrame:
        """Return each cell's leave-one-out error, in standard deviations."""
        frames = {
            name: build_long_frame(self.data[name], self.data.years, residual=residuals.standardized)
            for name, residuals in self._loo_residuals.items()
        }
        return stack_frames(frames)

    @with_plot_style
    def plot(
        self, horizon: int = 2, *, noise: bool = False, group: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot a fan chart (50%, 80%, 95%) over the ages, `horizon` years ahead.

        Args:
            horizon, noise: As in `forecast`.
            group: By default, the first.
            ax: The axes to draw on. By default, new ones.
        """
        name = _select_group(group, self._groups)
        forecast = self._simulate_forecasts(horizon, noise)[name]
        return plots.set_group_title(plots.plot_fan_by_age(forecast, None, ax), name)

    @with_plot_style
    def plot_fans(
        self,
        horizon: int = 2,
        *,
        ages: Sequence[int | str] | int | str | None = None,
        noise: bool = False,
        group: str | None = None,
    ) -> Figure:
        """Plot fan charts (50%, 80%, 95%) over the years, one for each age.

        Args:
            horizon, noise, group: As in `plot`.
            ages: By default, six ages.
        """
        name = _select_group(group, self._groups)
        return plots.plot_fans_by_year(self._simulate_forecasts(horizon, noise)[name], ages, name)

    @with_plot_style
    def plot_total(
        self,
        horizon: int = 2,
        *,
        exposure: Any = None,
        noise: bool = False,
        group: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the distribution of the total claims `horizon` years ahead.

        Args:
            horizon, exposure, noise, group: As in `total_draws`.
            ax: The axes to draw on. By default, new ones.
        """
        totals = self._simulate_totals(horizon, exposure, noise)
        kind = next(iter(self.data.values())).kind
        ax = plots.plot_total(totals[_select_group(group, reversed(totals))], -1, kind, ax)
        return plots.set_group_title(ax, group or UNNAMED_GROUP)

    @with_plot_style
    def plot_residuals(self, *, group: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot a heat map of `residuals` by age and year. Diagonal stripes are cohort effects.

        Args:
            group, ax: As in `plot`.
        """
        name = _select_group(group, self._groups)
        residuals = self._loo_residuals[name].standardized
        ax = plots.plot_residuals(self.data[name], residuals, "Residual, in sds", ax)
        return plots.set_group_title(ax, name)

    @property
    def _groups(self) -> Mapping[str, Group]:
        groups: Mapping[str, Group] = self._state.parts[SINGLE_PART].groups
        return groups

    @cached_property
    def _hyperparameters(self) -> Hyperparameters:
        posterior = self._state.runs[SINGLE_PART].posterior
        draws = {name: posterior.get_draws(name) for name in ("drift", "lasting_factor", "passing_factor")}
        for name in GROUP_VARIABLES:
            draws[name] = posterior.get_draws(name).reshape(len(draws["drift"]), -1)
        for name in JOINT_VARIABLES:
            draws[name] = (
                posterior.get_draws(name) if name in posterior.variables else np.zeros_like(draws["drift"])
            )
        draws["noise"] = np.hypot(draws["noise"], self._state.structure["min_noise"])
        return Hyperparameters(**draws)

    @cached_property
    def _effects(self) -> dict[str, Effects]:
        groups, rng = list(self._groups.values()), self._create_stream("effects")
        with limit_blas_threads():
            effects = draw_effects(
                groups, self._hyperparameters, rng, prior_only=self._state.request.prior_only
            )
        return dict(zip(self._groups, effects, strict=True))

    @cached_property
    def _fitted(self) -> dict[str, Floats]:
        return {name: np.exp(effects.surface.mean(axis=0)) for name, effects in self._effects.items()}

    @cached_property
    def _loo_residuals(self) -> dict[str, _LooResiduals]:
        stride = max(1, len(self._hyperparameters.drift) // _RESIDUAL_DRAWS)
        thinned_draws = self._hyperparameters.take(slice(None, None, stride))
        with limit_blas_threads():
            moments = compute_loo_moments(list(self._groups.values()), thinned_draws)
        residuals = {}
        for (name, group), (errors, sds) in zip(self._groups.items(), moments, strict=True):
            arrays = np.full((2, *group.is_informative.shape), np.nan)
            arrays[:, group.is_informative] = np.mean([errors / sds, errors], axis=1)
            residuals[name] = _LooResiduals(*arrays)
        return residuals

    @property
    def _has_exposure(self) -> bool:
        return all(get_last_exposure(table) is not None for table in self.data.values())

    def _create_stream(self, *purpose: object) -> np.random.Generator:
        return create_generator(self._state.request.seed, *purpose)

    def _compute_trend_paths(self, horizon: int) -> dict[str, Floats]:
        """Return each group's log claims by draw, age and future year, without further shocks."""
        drift, age_count = self._hyperparameters.drift, sum(len(table.ages) for table in self.data.values())
        if len(drift) * check_horizon(horizon) * age_count > MAX_STORED_NUMBERS:
            raise InputError(
                t"{len(drift):,} draws of {horizon} years would not fit in memory. Shorten "
                t"{Option('horizon')}, or fit with fewer {Option('draws')}."
            )
        if self.model.future_inflation is not None:
            mean, sd = get_mean_and_sd(self.model.future_inflation)
            rate = self._create_stream("inflation").normal(mean, sd, len(drift))
            drift = np.log1p(np.maximum(rate, _MIN_INFLATION))
        steps = np.arange(1, horizon + 1)
        return {
            name: effects.start[..., None] + (drift[:, None] + effects.extra_drift)[..., None] * steps
            for name, effects in self._effects.items()
        }

    def _simulate_forecasts(
        self, horizon: int, noise: bool, exposures: Mapping[str, Any] | None = None, path_index: int = 0
    ) -> dict[str, Forecast]:
        """Return each group's forecast. Random streams are by year, so `horizon` affects no earlier year."""
        check_choice(Option("noise"), noise, (True, False))
        paths, groups = self._compute_trend_paths(horizon), self._groups
        central = {name: np.exp(np.median(path, axis=0)) for name, path in paths.items()}
        create_stream = partial(self._create_stream, path_index) if path_index else self._create_stream
        for year in range(horizon):
            shocks = draw_future_shocks(
                list(groups.values()),
                self._hyperparameters,
                self.model.year_spread,
                self._state.structure["max_shock"],
                create_stream("shocks", year),
            )
            for path, (permanent, transient) in zip(paths.values(), shocks, strict=True):
                path[..., year:] += permanent[..., None]
                path[..., year] += transient
        forecasts = {}
        for index, (name, group) in enumerate(groups.items()):
            draws = np.exp(paths[name])
            if noise:
                noise_variance = self._hyperparameters.noise[:, index, None] ** 2
                cell_variance = group.compute_future_variance(horizon, (exposures or {}).get(name))
                for year in range(horizon):
                    variance, rng = (
                        noise_variance * cell_variance[:, year],
                        create_stream("noise", name, year),
                    )
                    draws[..., year] = draw_observations(draws[..., year], variance, rng)
            forecasts[name] = Forecast(group.cells, self._fitted[name], central[name], draws)
        return forecasts

    def _simulate_totals(self, horizon: int, exposure: Any, noise: bool) -> dict[str, Totals]:
        """Return the totals by group. If there are several groups, the last entry is their sum."""
        names, years = list(self._groups), self.data.years[-1] + np.arange(1, check_horizon(horizon) + 1)
        is_by_group = isinstance(exposure, Mapping) and set(exposure) <= set(names)
        if not is_by_group:
            if len(names) > 1 and exposure is not None:
                raise InputError(
                    t"For several groups, {Option('exposure')} is a dictionary with keys among: "
                    t"{format_list(names)}."
                )
            exposure = dict.fromkeys(names, exposure)
        insured = {}
        for name in names:
            with add_group_context(name):
                insured[name] = resolve_exposure(self.data[name], years, exposure.get(name))
        forecasts = self._simulate_forecasts(horizon, noise, insured)
        totals = {name: forecast.compute_totals(insured[name]) for name, forecast in forecasts.items()}
        if len(names) > 1:
            totals[TOTAL_GROUP] = Totals(
                years,
                exposure=np.full(horizon, np.nan),  # two benefits may cover the same people
                central=np.sum([total.central for total in totals.values()], axis=0),
                draws=np.sum([total.draws for total in totals.values()], axis=0),
            )
        return totals

    def _aggregate_ages(self, draws_by_group: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return each group's total, or without an exposure its mean over the ages."""
        if not self._has_exposure:
            return {name or "all": draws.mean(axis=1) for name, draws in draws_by_group.items()}
        totals = {
            name or TOTAL_GROUP: draws @ np.asarray(get_last_exposure(self.data[name]))
            for name, draws in draws_by_group.items()
        }
        return totals | {TOTAL_GROUP: np.sum(list(totals.values()), axis=0)}

    def _compute_expected_values(self, part: str) -> Mapping[str, Floats]:
        paths = self._compute_trend_paths(_SENSITIVITY_HORIZON)
        totals = self._aggregate_ages({name: np.exp(path[..., -1]) for name, path in paths.items()})
        return {name: draws.reshape(self._sample_shape) for name, draws in totals.items()}

    def _describe_scope(self) -> str:
        quantity = "the total" if self._has_exposure else "the mean over the ages"
        return f"The study compares {quantity} in {self.data.years[-1] + _SENSITIVITY_HORIZON}."

    def _get_predictive_draws(self, path_index: int = 0) -> Mapping[str, Floats]:
        forecasts = self._simulate_forecasts(_SENSITIVITY_HORIZON, noise=True, path_index=path_index)
        return self._aggregate_ages({name: forecast.draws[..., -1] for name, forecast in forecasts.items()})

    def _summarize_predictions(self, probabilities: Sequence[float]) -> Mapping[str, PredictiveSummary]:
        paths = [self._get_predictive_draws(path_index) for path_index in range(_SENSITIVITY_PATHS)]
        # The paths of one draw are adjacent, so that the Monte Carlo errors allow for their correlation.
        draws = {label: np.column_stack([path[label] for path in paths]) for label in paths[0]}
        return summarize_draws(draws, (self._sample_shape[0], -1), probabilities)

    def _simulate_replicates(self, part: str, rng: np.random.Generator) -> Floats:
        replicates = []
        for index, (name, group) in enumerate(self._groups.items()):
            variance = self._hyperparameters.noise[:, index, None] ** 2 * group.variance[group.is_informative]
            expected = np.exp(self._effects[name].surface[:, group.is_informative])
            replicates.append(draw_observations(expected, variance, rng))
        return np.hstack(replicates)

    def _simulate_loo_replicates(self, part: str, rng: np.random.Generator) -> Floats:
        groups, replicates = list(self._groups.values()), []
        with limit_blas_threads():
            moments = compute_loo_moments(groups, self._hyperparameters)
        for group, (errors, sds) in zip(groups, moments, strict=True):
            # A working value is linear in the value.
            slope = group.pilot.linearization_point[group.is_informative]
            replicates.append(group.cells.values[group.is_informative] + slope * rng.normal(-errors, sds))
        return np.hstack(replicates)

    def _get_standardized_shocks(self, part: str) -> Mapping[str, Floats]:
        probabilities = np.arange(0.5, _QUADRATURE_POINTS) / _QUADRATURE_POINTS
        year_factors = np.exp(self.model.year_spread * ndtri(probabilities))
        scores_by_label, draws = {}, self._hyperparameters
        for index, (name, effects) in enumerate(self._effects.items()):
            shocks_by_kind = {
                "lasting": effects.permanent_shocks / draws.lasting_sd[:, index, None],
                "passing": effects.transient_shocks / draws.passing_sd[:, index, None],
            }
            for kind, shocks in shocks_by_kind.items():
                ranks = ndtr(shocks[..., None] / year_factors).mean(axis=-1)
                scores = ndtri(np.clip(ranks, 1e-12, 1 - 1e-12))
                description = f"{kind}, {name}" if name else kind
                # The first year has no permanent shock.
                for year, year_scores in zip(self.data.years[::-1], scores.T[::-1], strict=False):
                    scores_by_label[f"{year} ({description})"] = year_scores
        return scores_by_label

    def _build_findings(self) -> Iterator[Finding]:
        uses_data = not self._state.request.prior_only
        for index, (name, group) in enumerate(self._groups.items()):
            residuals = mask_immaterial_residuals(*self._loo_residuals[name]) if uses_data else None
            findings = [*check_gaps(group.cells), *screen_cells(group.cells, residuals)]
            if uses_data:
                findings.extend(check_drift(self.model, group, index, self._hyperparameters))
            yield from (finding.with_scope(name) if name else finding for finding in findings)
        if uses_data:
            past_rate = np.expm1(self._hyperparameters.drift.mean())
            yield from check_future_rate(
                "future_inflation", self.model.future_inflation, past_rate, "the fit"
            )

    def _build_horizon_report(self, *, horizon: int, interval: float, noise: bool) -> Report:
        forecasts = self._simulate_forecasts(horizon, noise)
        report = build_trend_report(self, forecasts, horizon=horizon, interval=interval, noise=noise)
        return self._add_posterior_sections(report)


def simulate_forecasts(fit: AgeTrendFit, horizon: int, noise: bool) -> dict[str, Forecast]:
    """Return the forecast of each group of `fit`, with its draws. This is not public."""
    return fit._simulate_forecasts(horizon, noise)


def _select_group(group: str | None, names: Iterable[str]) -> str:
    """Return `group`, or if it is None the first of `names`."""
    choices = list(names)
    if group is None:
        return choices[0]
    check_choice(Option("group"), group, choices)
    return group
