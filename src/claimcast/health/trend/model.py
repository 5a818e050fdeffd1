"""The Bayesian model of medical trend through shocks, disruptions and benefit changes."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from claimcast.bayes.engines.engine import StanJob
from claimcast.bayes.judgement import Judgement, get_mean_and_sd
from claimcast.bayes.model import SINGLE_PART, BayesianModel, FitState, Structure
from claimcast.bayes.posterior import Posterior
from claimcast.bayes.priors import Normal
from claimcast.bayes.sensitivity.perturbations import scale_value, shift_prior, widen_prior
from claimcast.containers.experience import Experience
from claimcast.core.arrays import Floats
from claimcast.health.checks import require_noise
from claimcast.health.correlation import Correlation
from claimcast.health.forecast.fit import InflationFit
from claimcast.health.trend.design import Constants, TrendDesign, resolve_inflation_prior
from claimcast.health.trend.parameters import TrendParameters
from claimcast.health.trend.predictive import TrendPredictive
from claimcast.health.trend.stan import PROGRAM_NAME, build_posterior, build_stan_job
from claimcast.health.trend.value_types import (
    MAX_RELATIVE_CHANGE,
    Sizes,
)
from claimcast.inputs.health.experience import as_experience


@dataclass(frozen=True, kw_only=True)
class MedicalTrend(TrendParameters, BayesianModel[Experience, InflationFit]):
    """Compound trend that products share, with yearly shocks, one-off claims and the actuary's judgement.

    It takes yearly, quarterly or monthly claims. Rates and changes are fractions, and rates are yearly. In
    judgement, a number is certain and a `Normal` uncertain.

    Example:
        >>> claims = cc.example_path("nine_products_simulated")
        >>> model = cc.MedicalTrend(disrupted=2015, future_inflation=cc.Normal(0.04, 0.01))
        >>> model.fit(claims, seed=1).forecast()
    """

    _program_name = PROGRAM_NAME

    def _prepare_data(self, data: Any) -> Experience:
        return as_experience(data)

    def _build_structure(self, data: Experience) -> Structure:
        TrendDesign(data, self, Constants())  # raises the more specific errors first
        require_noise(data)
        return vars(Constants())

    def _split_data(self, data: Experience, structure: Structure) -> dict[str, TrendDesign]:
        return {SINGLE_PART: TrendDesign(data, self, Constants(**structure))}

    def _build_job(self, part: TrendDesign, *, prior_only: bool) -> StanJob:
        return build_stan_job(part)

    def _build_posterior(
        self, part: TrendDesign, draws: Mapping[str, Floats], rng: np.random.Generator
    ) -> Posterior:
        return build_posterior(part, draws, rng)

    def _build_fit(self, state: FitState) -> InflationFit:
        return InflationFit(state, TrendPredictive(state))

    def _get_inactive_parameters(self, data: Experience) -> Collection[str]:
        return () if data.per_year > 1 else ("sigma_season_prior",)

    def _resolve_parameter(self, name: str) -> Any:
        return (
            resolve_inflation_prior(self, Constants()) if name == "inflation_prior" else getattr(self, name)
        )

    def _build_scenarios(self) -> dict[str, MedicalTrend]:
        scenarios = [
            *self._iter_prior_changes(),
            *Correlation(self.rho, self.lam).build_scenarios(),
            *self._iter_judgement_changes(1),
            *self._iter_judgement_changes(-1),
        ]
        changes_by_name: dict[str, Mapping[str, Any]] = dict(scenarios)
        return {name: replace(self, **changes) for name, changes in changes_by_name.items()}

    def _iter_prior_changes(self) -> Iterator[tuple[str, Mapping[str, Any]]]:
        rate = resolve_inflation_prior(self, Constants())
        for prior in (
            shift_prior(rate, 1),
            shift_prior(rate, -1),
            widen_prior(rate, 2),
            widen_prior(rate, 0.5),
        ):
            yield f"inflation ~ {prior}", {"inflation_prior": prior}
        for direction, factor in (("larger", 2), ("smaller", 0.5)):
            for subject, names in (
                ("shared shocks", ("sigma_lasting_prior", "sigma_passing_prior")),
                ("departures of products", ("sigma_b_prior", "sigma_walk_prior")),
            ):
                yield (
                    f"{direction} {subject}",
                    {name: scale_value(getattr(self, name), factor) for name in names},
                )

    def _iter_judgement_changes(self, sign: int) -> Iterator[tuple[str, Mapping[str, Any]]]:
        direction = "higher" if sign > 0 else "lower"
        for name in ("future_inflation", "index_growth"):
            if (rate := getattr(self, name)) is not None:
                yield f"{name.replace('_', ' ')} a point {direction}", {name: _shift_rate(rate, 0.01 * sign)}
        if self.new_levels:
            levels = {
                product: scale_value(level, 1 + 0.1 * sign) for product, level in self.new_levels.items()
            }
            yield f"new levels 10% {direction}", {"new_levels": levels}
        if self.benefit_changes:
            changes = {
                product: _scale_sizes(sizes, 1 + 0.25 * sign)
                for product, sizes in self.benefit_changes.items()
            }
            means = [
                get_mean_and_sd(size)[0] for sizes in changes.values() for size in sizes.values() if size
            ]
            if all(-1 < mean < MAX_RELATIVE_CHANGE for mean in means):
                yield (
                    f"benefit changes a quarter {'larger' if sign > 0 else 'smaller'}",
                    {"benefit_changes": changes},
                )

    def _build_variants(self) -> dict[str, MedicalTrend]:
        """Return the model without each kind of judgement."""
        return {
            "no disrupted period": replace(self, disrupted=()),
            "no benefit change": replace(self, benefit_changes=None),
            "no index": replace(self, index=None, index_growth=None),
            "no view on inflation": replace(self, future_inflation=None),
            "new products as their peers": replace(self, new_levels=None),
            "independent errors": replace(self, rho=0.0, lam=0.0),
        }


def _shift_rate(rate: Judgement, step: float) -> Judgement:
    mean = round(get_mean_and_sd(rate)[0] + step, 12)
    return replace(rate, mean=mean) if isinstance(rate, Normal) else mean


def _scale_sizes(sizes: Sizes, factor: float) -> Sizes:
    return {period: None if size is None else scale_value(size, factor) for period, size in sizes.items()}
