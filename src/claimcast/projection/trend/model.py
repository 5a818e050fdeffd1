"""`AgeTrend`: the conversion of its data to Stan's and of Stan's draws back."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from claimcast.bayes.engines.engine import StanJob
from claimcast.bayes.model import SINGLE_PART, BayesianModel, FitState, Structure
from claimcast.bayes.posterior import Posterior, Variable
from claimcast.bayes.priors import (
    Normal,
    encode_prior,
)
from claimcast.bayes.sensitivity.perturbations import scale_value, shift_prior, widen_prior
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Failure, suppress_warnings
from claimcast.core.messages import Option
from claimcast.core.workers import limit_blas_threads
from claimcast.projection.contract import Abilities, ProjectionModel
from claimcast.projection.folds import Fold, FoldResult, FoldSettings
from claimcast.projection.parameters import check_disrupted_years
from claimcast.projection.tables import UNNAMED_GROUP, AgePeriodTables, add_group_context
from claimcast.projection.trend.assumptions import (
    MAX_YEAR_SPREAD,
    AgeTrendAssumptions,
    get_location_and_scale,
)
from claimcast.projection.trend.design import Group, build_stan_data, select_cells
from claimcast.projection.trend.fit import GROUP_VARIABLES, JOINT_VARIABLES, AgeTrendFit, simulate_forecasts
from claimcast.projection.trend.pilot import Pilot, fit_pilot

_PRIOR_FIELDS = (
    "drift_prior",
    "lasting_prior",
    "passing_prior",
    "age_shock_prior",
    "age_drift_prior",
    "noise_prior",
    "group_drift_prior",
    "correlation_prior",
)
_MAX_EFFECTS = 300  # levels and age drifts; the time grows with the cube of their number
_YEAR_SPREAD_STEP = 0.4
_INFLATION_STEP = 0.01


@dataclass(frozen=True, eq=False)
class _Part:
    groups: Mapping[str, Group]
    structure: Structure


@dataclass(frozen=True, kw_only=True)
class AgeTrend(AgeTrendAssumptions, BayesianModel[AgePeriodTables, AgeTrendFit], ProjectionModel):
    """Claims per person by age, with a drift and shocks whose priors make up for a short history.

    `fit` takes a table by age and year, or a dictionary of them, such as benefits or sexes, which then share
    their drift and their shocks. Drifts and sds are yearly, on the logarithm of claims: 0.03 is about 3%.

    Example:
        >>> table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
        >>> cc.AgeTrend().fit(table.select(years=(2022, 2024)), seed=1).forecast(2)
    """

    _program_name = "age_trend"

    @property
    def abilities(self) -> Abilities:
        """The capabilities of this model."""
        return Abilities(sampling=True, groups=True)

    def _prepare_data(self, data: Any) -> AgePeriodTables:
        return data if isinstance(data, AgePeriodTables) else AgePeriodTables(data)

    def _build_structure(self, data: AgePeriodTables) -> Structure:
        check_disrupted_years(self.disrupted, data.years)
        pilots = {}
        for name, table in data.items():
            with add_group_context(name), limit_blas_threads():
                pilots[name] = fit_pilot(select_cells(table, self.disrupted), self.age_reach)
        effects_per_group = len(data.years) + max(pilot.age_basis.shape[1] for pilot in pilots.values())
        if len(data) * effects_per_group > _MAX_EFFECTS:
            raise InputError(
                t"{len(data)} groups of {len(data.years)} years are too many for one fit. Fit at most "
                t"{_MAX_EFFECTS // effects_per_group} together, or select fewer with {Option('years')}."
            )
        return {
            "pilots": {name: pilot.to_dict() for name, pilot in pilots.items()},
            "min_noise": 0.001,
            "turbulence_constants": (0.01, 0.03),
            "max_shock": 1.0,
        }

    def _split_data(self, data: AgePeriodTables, structure: Structure) -> Mapping[str, _Part]:
        groups = {
            name: Group(select_cells(table, self.disrupted), Pilot.from_dict(structure["pilots"][name]))
            for name, table in data.items()
        }
        return {SINGLE_PART: _Part(groups, structure)}

    def _build_job(self, part: _Part, *, prior_only: bool) -> StanJob:
        with limit_blas_threads():
            data = build_stan_data(list(part.groups.values()))
        data |= {
            "least_noise": part.structure["min_noise"],
            "calm_and_usual": np.array(part.structure["turbulence_constants"]).tolist(),
            **{name: encode_prior(getattr(self, name)) for name in _PRIOR_FIELDS},
            "drift_guess": list(get_location_and_scale(self.drift_prior)),
            "year_spread": self.year_spread,
        }
        pilot_noise = np.array([group.pilot.noise for group in part.groups.values()])
        initializer = partial(_draw_initial_values, pilot_noise, data["T"])
        return StanJob(self._program_name, data, initializer, 0.85, warmup=200, draws=750)

    def _build_posterior(
        self, part: _Part, draws: Mapping[str, Floats], rng: np.random.Generator
    ) -> Posterior:
        shape, has_groups = draws["drift"].shape[:2], len(part.groups) > 1
        years = next(iter(part.groups.values())).cells.table.years.tolist()
        coords = {"step": years[1:], "shock_year": years}
        observations = pd.concat(
            [_build_observations(name, group) for name, group in part.groups.items()], ignore_index=True
        )
        variables = {"drift": Variable((), draws["drift"].reshape(shape))}
        for name in GROUP_VARIABLES:
            values = draws[name].reshape(*shape, -1)
            variables[name] = Variable(("group",), values) if has_groups else Variable((), values[..., 0])
        if has_groups:
            variables |= {name: Variable((), draws[name].reshape(shape)) for name in JOINT_VARIABLES}
            coords["group"] = list(part.groups)
        else:
            observations = observations.drop(columns="group")
        for name, dimension in (("lasting_factor", "step"), ("passing_factor", "shock_year")):
            variables[name] = Variable((dimension,), draws[name].reshape(*shape, -1))
        return Posterior(variables, coords, observations)

    def _build_fit(self, state: FitState) -> AgeTrendFit:
        return AgeTrendFit(state)

    def _build_scenarios(self) -> Mapping[str, AgeTrend]:
        def scale_priors(factor: float, *names: str) -> AgeTrend:
            changes: dict[str, Any] = {name: scale_value(getattr(self, name), factor) for name in names}
            return replace(self, **changes)

        drift, correlation, log_sd = self.drift_prior, self.correlation_prior, self.year_spread
        scenarios = {
            "lower drift": replace(self, drift_prior=shift_prior(drift, -1)),
            "higher drift": replace(self, drift_prior=shift_prior(drift, 1)),
            "tighter drift": replace(self, drift_prior=widen_prior(drift, 0.5)),
            "looser drift": replace(self, drift_prior=widen_prior(drift, 2)),
            "smaller shocks": scale_priors(0.5, "lasting_prior", "passing_prior"),
            "larger shocks": scale_priors(2, "lasting_prior", "passing_prior"),
            "lighter tails": replace(self, year_spread=max(log_sd - _YEAR_SPREAD_STEP, 0)),
            "heavier tails": replace(self, year_spread=min(log_sd + _YEAR_SPREAD_STEP, MAX_YEAR_SPREAD)),
            "ages more alike": scale_priors(0.5, "age_shock_prior", "age_drift_prior"),
            "ages less alike": scale_priors(2, "age_shock_prior", "age_drift_prior"),
            "groups less correlated": replace(self, correlation_prior=shift_prior(correlation, -1)),
            "groups more correlated": replace(self, correlation_prior=shift_prior(correlation, 1)),
        }
        if (rate := self.future_inflation) is not None:
            for direction, step in (("lower", -_INFLATION_STEP), ("higher", _INFLATION_STEP)):
                shifted = replace(rate, mean=rate.mean + step) if isinstance(rate, Normal) else rate + step
                scenarios[f"{direction} future inflation"] = replace(self, future_inflation=shifted)
        return scenarios

    def _get_inactive_parameters(self, data: AgePeriodTables) -> Collection[str]:
        return ("group_drift_prior", "correlation_prior") if len(data) == 1 else ()

    def _forecast_fold(self, fold: Fold, settings: FoldSettings) -> FoldResult:
        model = replace(self, disrupted=[year for year in self.disrupted if year in fold.table.years])
        table = replace(fold.table, findings=())  # the comparison reports the reader's findings once
        with suppress_warnings():
            fit = model.fit(table, seed=settings.derive_seed(fold), pointwise=False, progress=False)
        if not fit.converged:  # the sampler's findings come first
            return FoldResult(fold.build_forecast(), failure=Failure(fit.findings[0].message))
        simulation = settings.simulation
        forecast = simulate_forecasts(fit, fold.horizon, bool(simulation and simulation.noise))[UNNAMED_GROUP]
        draws = forecast.draws[..., -1] if simulation else None
        return FoldResult(
            fold.build_forecast(forecast.central[:, -1], draws, settings.probabilities), findings=fit.findings
        )


def _draw_initial_values(pilot_noise: Floats, year_count: int, rng: np.random.Generator) -> dict[str, Any]:
    def jitter_value(median: Any, count: int = len(pilot_noise)) -> Floats:
        return median * rng.lognormal(0, 0.4, count)

    joint_size = 1 if len(pilot_noise) > 1 else 0
    return {
        "raw_drift": rng.normal(),
        "age_shock_sd": jitter_value(0.03),
        "noise": jitter_value(pilot_noise),
        "usual_lasting_sd": jitter_value(0.02),
        "usual_passing_sd": jitter_value(0.02),
        "usual_age_drift_sd": jitter_value(0.01),
        "lasting_size": rng.normal(0, 1, year_count - 1),
        "passing_size": rng.normal(0, 1, year_count),
        "group_drift_sd": jitter_value(0.01, joint_size),
        "correlation": rng.uniform(0.2, 0.8, joint_size),
    }


def _build_observations(name: str, group: Group) -> pd.DataFrame:
    table, (rows, columns) = group.cells.table, np.nonzero(group.is_informative)
    ages = np.array(table.age_labels)[rows]  # all are text if any is
    return pd.DataFrame(
        {"group": name, "age": ages, "year": table.years[columns], "value": group.cells.values[rows, columns]}
    )
