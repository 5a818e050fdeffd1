"""The fit of a frequentist model, and its simulation."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from claimcast.core.errors import FitError
from claimcast.core.findings import emit_warnings
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.parameters import describe_parameters
from claimcast.core.provenance import Provenance
from claimcast.core.seeds import resolve_seed
from claimcast.projection import plots
from claimcast.projection.cells import build_long_frame
from claimcast.projection.checks import check_fit, check_forecast, check_simulation
from claimcast.projection.contract import ProjectionModel, ProjectionResult
from claimcast.projection.estimate import Estimate
from claimcast.projection.forecast import Forecast, check_horizon, compute_interval_columns, get_last_exposure
from claimcast.projection.report import build_forecast_report, describe_simulation
from claimcast.projection.screening import check_gaps
from claimcast.projection.simulation import SimulationSettings, simulate_replicates
from claimcast.report.content import NOT_CONVERGED, Plot, Report, Table
from claimcast.report.style import with_plot_style


class ProjectionFit(ProjectionResult):
    """The result of fitting `GAPC`, `LCA`, `FDM` or `ClassicalRusam`.

    Values are claims per person, or for a table of counts, rates per unit of exposure.

    Example:
        >>> table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
        >>> cc.GAPC.lc().fit(table).total(2)
    """

    def __init__(self, model: ProjectionModel, estimate: Estimate) -> None:
        self.model, self.data, self._estimate = model, estimate.cells.table, estimate
        self.converged = estimate.converged
        frame = self.data.to_frame().assign(weight=estimate.cells.prior_weights.ravel())
        findings = [*check_gaps(estimate.cells), *check_fit(model.name, estimate)]
        super().__init__(Provenance.record(model, frame), findings, inherited=self.data.findings)

    def forecast(self, horizon: int = 2) -> pd.DataFrame:
        """Return the value at each age in each forecast year. For intervals, see `bootstrap`.

        Args:
            horizon: The number of years to forecast, by default 2.
        """
        return self._build_checked_forecast(horizon).to_frame()

    def total(self, horizon: int = 2, *, exposure: Any = None) -> pd.DataFrame:
        """Return the total claims of each forecast year.

        Args:
            horizon: The number of years to forecast, by default 2.
            exposure: A Series by age, or a DataFrame of ages by years. By default that of the last year.
        """
        return self._build_checked_forecast(horizon).compute_totals(exposure).to_frame()

    def statistics(self) -> pd.DataFrame:
        """Return one row with the number of parameters, the deviance, the log likelihood, AIC and BIC."""
        return pd.DataFrame([{"model": self.model.name, **self._estimate.compute_statistics()}])

    def summary(self) -> pd.DataFrame:
        """Return the parameters. `label` is the age, the year or the year of birth, according to `axis`."""
        frames = [
            pd.DataFrame({"parameter": name, "axis": axis, "label": labels, "estimate": values})
            for name, axis, labels, values in self._estimate.label_terms(self._estimate.terms)
        ]
        return pd.concat(frames, ignore_index=True)

    def fitted(self) -> pd.DataFrame:
        """Return each cell's observed and fitted value, and its weight, which is zero if it is excluded."""
        return self._estimate.cells.build_fitted_frame(self._estimate.fitted)

    def residuals(self) -> pd.DataFrame:
        """Return the deviance residuals over sqrt(deviance / (cells - parameters)), or NaN if that is 0."""
        return build_long_frame(self.data, self.data.years, residual=self._estimate.scaled_residuals)

    def simulate(
        self,
        replicates: int = 1000,
        *,
        horizon: int = 2,
        seed: int | None = None,
        drift_uncertainty: bool = True,
        noise: bool = False,
        volatility_uncertainty: bool = False,
    ) -> ProjectionSimulation:
        """Simulate the period and cohort indexes from the fitted parameters, without refitting.

        Args:
            replicates, horizon, seed, drift_uncertainty, noise, volatility_uncertainty: As in `bootstrap`.
        """
        settings = SimulationSettings(
            replicates, horizon, False, None, drift_uncertainty, noise, volatility_uncertainty
        )
        return ProjectionSimulation(self, settings, seed)

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        horizon: int = 2,
        seed: int | None = None,
        resample: str | None = None,
        drift_uncertainty: bool = True,
        noise: bool = False,
        volatility_uncertainty: bool = False,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> ProjectionSimulation:
        """Resample the table, refit it, and simulate one path for each replicate.

        Args:
            replicates: The number of paths to simulate, by default 1,000.
            horizon: The number of years to forecast, by default 2.
            seed: By default one is drawn and recorded.
            resample: "residual" draws from the deviance residuals, and is the default for claims per person.
                "observed" and "fitted" draw from the model's family, such as Poisson, around those values.
                "observed" is the default for counts.
            drift_uncertainty: Whether to include the estimation error of each drift.
            noise: Whether to add observation noise, so that the intervals are for the observed values.
            volatility_uncertainty: Whether to include the estimation error of each index's volatility.
                On few years that makes the intervals much wider.
            executor: Runs the replicates in parallel. By default they run in this process.
            progress: Show a progress bar for a long run, by default True.
        """
        settings = SimulationSettings(
            replicates, horizon, True, resample, drift_uncertainty, noise, volatility_uncertainty
        )
        return ProjectionSimulation(self, settings, seed, executor, progress)

    @with_plot_style
    def plot(self, horizon: int = 2, *, ax: Axes | None = None) -> Axes:
        """Plot the forecast by age, with the last observed year.

        Args:
            horizon: The number of years to forecast, by default 2.
            ax: The axes to draw on. By default, new ones.
        """
        return plots.plot_forecast(self._build_forecast(horizon), ax)

    @with_plot_style
    def plot_parameters(self) -> Figure:
        """Plot the estimates by age, year and year of birth."""
        return plots.plot_parameters(self._estimate)

    @with_plot_style
    def plot_residuals(self, *, ax: Axes | None = None) -> Axes:
        """Plot a heat map by age and year. Diagonal stripes are cohort effects that the model lacks.

        Args:
            ax: The axes to draw on. By default, new ones.
        """
        if not self._estimate.dispersion:
            raise FitError(f"{self.model.name} fits every cell exactly, so it has no residuals to plot.")
        residuals = self._estimate.scaled_residuals
        return plots.plot_residuals(self.data, residuals, "Scaled deviance residual", ax)

    def _build_forecast(self, horizon: int) -> Forecast:
        estimate = self._estimate
        values = estimate.compute_forecast(check_horizon(horizon))
        no_draws = np.empty((0, *values.shape))
        forecast = Forecast(estimate.cells, estimate.fitted, values, no_draws, estimate.starts_from_observed)
        if not np.isfinite(values).all():
            year = forecast.years[~np.isfinite(values).all(axis=0)][0]
            raise FitError(
                f"The forecast of {self.model.name} is infinite from {year}. Choose a smaller model."
            )
        return forecast

    def _build_checked_forecast(self, horizon: int) -> Forecast:
        forecast = self._build_forecast(horizon)
        emit_warnings(check_forecast(forecast))
        return forecast

    def _get_plot_stamp(self) -> str | None:
        return None if self.converged else NOT_CONVERGED

    def _build_horizon_report(self, *, horizon: int, interval: float, noise: bool) -> Report:
        plot = Plot(lambda: self.plot(horizon), "The forecast by age")
        return self._build_fit_report(self._build_forecast(horizon), interval, {"forecast": plot})

    def _build_fit_report(
        self, forecast: Forecast, interval: float, forecast_plots: Mapping[str, Plot]
    ) -> Report:
        estimate = self._estimate
        report = build_forecast_report(self.model.name, forecast, interval, self.provenance)
        fitted = self.fitted().assign(residual=self.residuals()["residual"])
        report_plots = dict(forecast_plots)
        report_plots.setdefault("parameters", Plot(self.plot_parameters, "Parameters"))
        if estimate.dispersion:
            report_plots["residuals"] = Plot(self.plot_residuals, "Scaled deviance residuals")
        return replace(
            report,
            tables={
                **report.tables,
                "fit": Table(self.statistics(), "The fit", brief=True),
                "parameters": Table(self.summary(), "Parameters"),
                "fitted": Table(fitted, "Fitted values and residuals"),
            },
            plots=report_plots,
            assumptions={**report.assumptions, **describe_parameters(self.model), **estimate.assumptions},
            diagnostics={
                "converged": self.converged,
                "cells": estimate.cell_count,
                "saturated": estimate.is_saturated,
            },
            checks=[*report.checks, *estimate.notes],
            findings=[*self.findings, *check_forecast(forecast)],
        )


class ProjectionSimulation(ProjectionResult):
    """The result of `bootstrap` or `simulate`.

    Attributes:
        draws: The simulated values, with the axes replicate, age and future year.
        failed: The number of replicates that `draws` lacks, because their refit or their path failed.

    Example:
        >>> table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
        >>> cc.GAPC.lc().fit(table).simulate(1000, seed=1).total()
    """

    def __init__(
        self,
        fit: ProjectionFit,
        settings: SimulationSettings,
        seed: int | None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> None:
        seed, estimate = resolve_seed(seed), fit._estimate
        settings = settings.resolve_resampling(estimate)
        forecast = fit._build_forecast(settings.horizon)
        replicates = simulate_replicates(estimate, settings, seed, executor=executor, progress=progress)
        self.fit, self.draws = fit, replicates.paths
        self.draws.flags.writeable = False
        self.failed = settings.replicates - len(self.draws)
        self._settings, self._terms = settings, replicates.terms
        self._forecast = replace(forecast, draws=self.draws)
        provenance = replace(fit.provenance, seed=seed, model=f"{fit.provenance.model} with {settings}")
        findings = list(check_simulation(estimate, settings, self._forecast))
        super().__init__(provenance, findings, inherited=fit.findings)

    def forecast(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Return the point forecast at each age and year, with a central interval.

        Args:
            interval: The probability of the interval, by default 0.95.
        """
        return self._forecast.to_frame(interval)

    def total(self, *, exposure: Any = None, interval: float = 0.95) -> pd.DataFrame:
        """Return the total claims by year: the point forecast, and the simulated mean, sd and interval.

        Args:
            exposure: A Series by age, or a DataFrame of ages by years. By default that of the last year.
            interval: The probability of the interval, by default 0.95.
        """
        return self._forecast.compute_totals(exposure).to_frame(interval)

    def total_draws(self, *, exposure: Any = None) -> pd.DataFrame:
        """Return the simulated totals, with a row for each replicate and a column for each year.

        Args:
            exposure: A Series by age, or a DataFrame of ages by years. By default that of the last year.
        """
        return self._forecast.compute_totals(exposure).build_draws_frame()

    def summary(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Return the parameters, with their sd and interval over the refits. After `simulate` the sd is 0.

        Args:
            interval: The probability of the interval, by default 0.95.
        """
        draws = np.hstack([vector.values for vector in self.fit._estimate.label_terms(self._terms)])
        bounds = compute_interval_columns(draws, interval)
        return self.fit.summary().assign(sd=draws.std(axis=0, ddof=1), **bounds)

    @with_plot_style
    def plot(self, year: int | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot a fan chart (50%, 80%, 95%) over the ages, for one year.

        Args:
            year: The forecast year. By default, the last.
            ax: The axes to draw on. By default, new ones.
        """
        return plots.plot_fan_by_age(self._forecast, year, ax)

    @with_plot_style
    def plot_fans(self, ages: Sequence[int | str] | int | str | None = None) -> Figure:
        """Plot fan charts (50%, 80%, 95%) over the years, one for each age.

        Args:
            ages: Ages or their labels. By default, six.
        """
        return plots.plot_fans_by_year(self._forecast, ages)

    @with_plot_style
    def plot_total(self, year: int | None = None, *, exposure: Any = None, ax: Axes | None = None) -> Axes:
        """Plot the distribution of one year's total claims.

        Args:
            year: The forecast year. By default, the last.
            exposure: A Series by age, or a DataFrame of ages by years. By default that of the last year.
            ax: The axes to draw on. By default, new ones.
        """
        column = self._forecast.find_column(year)
        return plots.plot_total(self._forecast.compute_totals(exposure), column, self.fit.data.kind, ax)

    @with_plot_style
    def plot_parameters(self) -> Figure:
        """Plot the parameters, with fans (50%, 80%, 95%) of their refits."""
        return plots.plot_parameters(self.fit._estimate, self._terms)

    def _get_plot_stamp(self) -> str | None:
        return self.fit._get_plot_stamp()

    def _build_horizon_report(self, *, horizon: int, interval: float, noise: bool) -> Report:
        settings, year = self._settings, self._forecast.years[-1]
        report_plots = {
            "forecast": Plot(self.plot, f"The forecast for {year}, by age"),
            "fans": Plot(self.plot_fans, "The forecast at several ages"),
        }
        if get_last_exposure(self.fit.data) is not None:
            report_plots["total"] = Plot(self.plot_total, f"The distribution of the total in {year}")
        tables, checks = {}, []
        if settings.refit:
            report_plots["parameters"] = Plot(self.plot_parameters, "Parameters, with bootstrap intervals")
            caption = f"Parameters, with {100 * interval:g}% intervals"
            tables["parameters"] = Table(self.summary(interval=interval), caption)
            checks.append(f"{self.failed:,} of {settings.replicates:,} refits failed.")
        report = self.fit._build_fit_report(self._forecast, interval, report_plots)
        return replace(
            report,
            tables={**report.tables, **tables},
            provenance=self.provenance,
            assumptions={**report.assumptions, "Intervals": describe_simulation(settings)},
            diagnostics={**report.diagnostics, "replicates": settings.replicates, "failed": self.failed},
            checks=[*checks, *report.checks],
            findings=self.findings,
        )
