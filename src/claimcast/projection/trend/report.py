"""The report of an `AgeTrend` fit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import pandas as pd

from claimcast.bayes.priors import describe_positive_prior
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.parameters import describe_parameters
from claimcast.core.provenance import Provenance
from claimcast.projection.forecast import Forecast
from claimcast.projection.report import build_forecast_report, describe_total
from claimcast.projection.tables import AgePeriodTables, stack_frames
from claimcast.projection.trend.assumptions import AgeTrendAssumptions
from claimcast.report.content import Plot, Report, Table


class _Fit(Protocol):
    """The part of `AgeTrendFit` that the report reads. Importing that class would create a cycle."""

    model: AgeTrendAssumptions
    data: AgePeriodTables
    provenance: Provenance

    def total(self, horizon: int, *, noise: bool, interval: float) -> pd.DataFrame: ...
    def fitted(self) -> pd.DataFrame: ...
    def residuals(self) -> pd.DataFrame: ...
    def plot(self, horizon: int, *, noise: bool, group: str) -> Axes: ...
    def plot_fans(self, horizon: int, *, noise: bool, group: str) -> Figure: ...
    def plot_total(self, horizon: int, *, noise: bool) -> Axes: ...
    def plot_residuals(self, *, group: str) -> Axes: ...


def build_trend_report(
    fit: _Fit, forecasts: Mapping[str, Forecast], *, horizon: int, interval: float, noise: bool
) -> Report:
    """Return the report of an `AgeTrendFit` and its `forecasts`, without the posterior sections."""
    reports = {
        name: build_forecast_report(fit.model.name, forecast, interval, fit.provenance)
        for name, forecast in forecasts.items()
    }
    first_report = next(iter(reports.values()))
    year = fit.data.years[-1] + horizon
    has_groups = len(reports) > 1
    paragraphs = [_add_group_name(name, str(report.answer)) for name, report in reports.items()]
    frames, plots = {}, {}
    if all("totals" in report.tables for report in reports.values()):
        frames["totals"] = fit.total(horizon, noise=noise, interval=interval)
        plots["total"] = Plot(partial(fit.plot_total, horizon, noise=noise), f"The total in {year}")
        if has_groups:
            paragraphs.insert(
                0, f"In {year}, all groups come to {describe_total(frames['totals'], interval)}"
            )
    frames["forecast"] = stack_frames(
        {name: report.tables["forecast"].frame for name, report in reports.items()}
    )
    for number, name in enumerate(reports, 1):
        key, suffix = (f"_{number}", f": {name}") if has_groups else ("", "")
        keywords: dict[str, Any] = {"horizon": horizon, "noise": noise, "group": name}
        plots |= {
            f"forecast{key}": Plot(partial(fit.plot, **keywords), f"The forecast for {year}, by age{suffix}"),
            f"fans{key}": Plot(partial(fit.plot_fans, **keywords), f"The forecast at several ages{suffix}"),
            f"residuals{key}": Plot(partial(fit.plot_residuals, group=name), f"Residuals{suffix}"),
        }
    fitted = fit.fitted().assign(residual=fit.residuals()["residual"])
    tables = {name: replace(first_report.tables[name], frame=frame) for name, frame in frames.items()}
    data_descriptions = (
        _add_group_name(name, report.assumptions["Data"]) for name, report in reports.items()
    )
    return replace(
        first_report,
        answer="\n".join(paragraphs),
        tables={**tables, "fitted": Table(fitted, "Fitted values and residuals")},
        plots=plots,
        assumptions={
            "Data": " ".join(data_descriptions),
            **describe_parameters(fit.model),
            **_describe_assumptions(fit.model, has_groups=has_groups, noise=noise),
        },
        checks=list(dict.fromkeys(check for report in reports.values() for check in report.checks)),
        reading=fit.data.findings,
    )


def _add_group_name(name: str, text: str) -> str:
    return f"{name}: {text}" if name else text


def _describe_assumptions(model: AgeTrendAssumptions, *, has_groups: bool, noise: bool) -> dict[str, str]:
    sd_priors = {
        "Permanent shocks": model.lasting_prior,
        "Transient shocks": model.passing_prior,
        "Shocks by age": model.age_shock_prior,
        "Drift by age": model.age_drift_prior,
        "Noise of a typical cell": model.noise_prior,
    }
    assumptions = {
        "Model": "Log claims change each year by a common drift, a drift by age, permanent and transient "
        "shocks to all ages, and a permanent shock by age. Ages are correlated over about "
        f"{model.age_reach:g} years.",
        **{
            name: f"The prior of the sd is {describe_positive_prior(prior)}."
            for name, prior in sd_priors.items()
        },
    }
    if has_groups:
        assumptions["Groups"] = (
            f"The prior of the correlation of their shocks is {model.correlation_prior}. The prior of the sd "
            f"of a group's drift is {describe_positive_prior(model.group_drift_prior)}."
        )
    assumptions["Intervals"] = (
        "The forecast is the median path without further shocks. The intervals "
        f"{'include' if noise else 'exclude'} the observation noise of future cells."
    )
    return assumptions
