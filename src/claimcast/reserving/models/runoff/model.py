"""The run-off model: Claimcast's default for paid triangles."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from claimcast.bayes.engines.engine import StanJob
from claimcast.bayes.model import FitState
from claimcast.bayes.posterior import Posterior
from claimcast.bayes.sampling import SamplingRequest
from claimcast.containers.triangle import Triangles
from claimcast.core.arrays import Floats
from claimcast.reserving.bayesian import BayesianReserveModel, apply_premium_replacements
from claimcast.reserving.model import Abilities
from claimcast.reserving.models.runoff.approximation import fit_approximation
from claimcast.reserving.models.runoff.assumptions import (
    DRIFT_SDS,
    MARKET_SDS,
    PATTERN_SDS,
    SD_RANGE,
    RunoffAssumptions,
    RunoffStructure,
)
from claimcast.reserving.models.runoff.cutoff import estimate_cutoffs
from claimcast.reserving.models.runoff.design import Market, build_markets, measure_structure
from claimcast.reserving.models.runoff.fit import RunoffFit
from claimcast.reserving.models.runoff.grid import get_grid_key
from claimcast.reserving.models.runoff.judgement.resolution import check_labels
from claimcast.reserving.models.runoff.judgement.scenarios import build_judgement_scenarios
from claimcast.reserving.models.runoff.sampling import (
    build_posterior,
    build_stan_job,
    draw_approximate_posterior,
)

# For many groups the approximate method makes fewer draws, because time and memory grow with both.
REDUCED_DRAWS_GROUP_COUNT = 20
REDUCED_DRAWS_PER_CHAIN = 250


@dataclass(frozen=True, kw_only=True)
class Runoff(RunoffAssumptions, BayesianReserveModel[RunoffFit]):
    """Forecasts payments from each group's pattern, its market's pattern, and industry priors.

    A market is the groups of one segment. The market's sds and `drift_scale_prior` are judgements. The
    hyperparameters after them were estimated from US Schedule P, accident years 1988-1997. Each sd is on the
    log scale, and that of a random walk is for a step of one year.

    A judgement is a number, which is certain, or `claimcast.Normal(value, sd)`. Each of the arguments from
    `tail` to `one_off` applies to all groups, or is a dict by group or segment.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> model = cc.Runoff(tail=cc.Normal(1.05, 0.02), extra_inflation=0.02)
        >>> table = model.fit(paid, seed=1, method="approximate").totals()
    """

    abilities = Abilities(
        distribution=True, pooling=True, tail=True, saving=True, sampling=True, one_year=True
    )
    _program_name = "runoff"
    _supported_methods = ("exact", "approximate")

    def _sample_parts(self, data: Triangles, request: SamplingRequest, **settings: Any) -> FitState:
        if (
            request.method == "approximate"
            and request.draws is None
            and len(data) >= REDUCED_DRAWS_GROUP_COUNT
        ):
            request = replace(request, draws=REDUCED_DRAWS_PER_CHAIN)
        return super()._sample_parts(data, request, **settings)

    def _remove_closed_origins(self, triangles: Triangles) -> Triangles:
        return triangles

    def _build_structure(self, data: Triangles) -> Mapping[str, Any]:
        return self._measure_structure(data, RunoffStructure())

    def _build_approximate_structure(self, data: Triangles) -> Mapping[str, Any]:
        return self._measure_structure(data, RunoffStructure(max_group_count=len(data)))

    def _measure_structure(self, data: Triangles, constants: RunoffStructure) -> Mapping[str, Any]:
        check_labels(self, data)
        common = super()._build_structure(data)
        triangles = apply_premium_replacements(data, common)
        constants = replace(constants, active_age_counts=self._estimate_cutoffs(triangles, constants))
        return {**common, **asdict(measure_structure(self, triangles, constants))}

    def _estimate_cutoffs(self, triangles: Triangles, constants: RunoffStructure) -> dict[str, int]:
        return estimate_cutoffs(self, triangles, constants)

    def _split_data(self, data: Triangles, structure: Mapping[str, Any]) -> Mapping[str, Market]:
        triangles = apply_premium_replacements(data, structure)
        return build_markets(self, triangles, RunoffStructure.from_mapping(structure))

    def _approximate_posterior(
        self, part: Market, request: SamplingRequest, rng: np.random.Generator
    ) -> tuple[Posterior, Mapping[str, Floats]]:
        return draw_approximate_posterior(part.design, request, rng, has_group_axis=part.has_group_axis)

    def _build_job(self, part: Market, *, prior_only: bool) -> StanJob:
        return build_stan_job(fit_approximation(part.design, prior_only=prior_only), "runoff")

    def _build_posterior(
        self, part: Market, draws: Mapping[str, Floats], rng: np.random.Generator
    ) -> Posterior:
        return build_posterior(part.design, draws, has_group_axis=part.has_group_axis)

    def _build_fit(self, state: FitState) -> RunoffFit:
        return RunoffFit(state)

    def _build_scenarios(self) -> Mapping[str, Runoff]:
        return self._build_variants() | {
            "calmer market": self._scale_sds(MARKET_SDS, 0.5),
            "wilder market": self._scale_sds(MARKET_SDS, 2),
            "steadier groups": self._scale_sds(DRIFT_SDS, 0.5),
            "less steady groups": self._scale_sds(DRIFT_SDS, 2),
            "stiffer patterns": self._scale_sds(PATTERN_SDS, 0.5),
            "freer patterns": self._scale_sds(PATTERN_SDS, 2),
            **{name: replace(self, **changes) for name, changes in build_judgement_scenarios(self).items()},
        }

    def _get_inactive_parameters(self, data: Triangles) -> Collection[str]:
        inactive = []
        market_keys = {(data.segments.get(group), get_grid_key(triangle)) for group, triangle in data.items()}
        if len(market_keys) == len(data):
            inactive.append("alone")
        if not any(
            triangle.premium is not None and (triangle.premium > 0).any() for triangle in data.values()
        ):
            inactive.append("use_premium")
        return inactive

    def _build_variants(self) -> dict[str, Runoff]:
        return {
            "pooled" if self.alone else "each group alone": replace(self, alone=not self.alone),
            "without premium" if self.use_premium else "with premium": replace(
                self, use_premium=not self.use_premium
            ),
        }

    def _scale_sds(self, names: tuple[str, ...], factor: float) -> Self:
        sds: dict[str, Any] = {
            name: float(np.clip(factor * getattr(self, name), *SD_RANGE)) for name in names
        }
        return replace(self, **sds)
