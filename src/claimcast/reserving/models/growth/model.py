"""Hierarchical growth curves, after Zhang, Dukic and Guszcza (2012) in the form of Gesmann's brms model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, Literal

import numpy as np

from claimcast.bayes.engines.engine import StanJob
from claimcast.bayes.engines.program import Program
from claimcast.bayes.model import SINGLE_PART, FitState, Structure
from claimcast.bayes.posterior import Posterior, Variable
from claimcast.bayes.priors import LogNormal, encode_prior
from claimcast.bayes.sensitivity.perturbations import scale_value
from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.messages import column_option
from claimcast.reserving.bayesian import BayesianReserveModel, apply_premium_replacements
from claimcast.reserving.model import Abilities
from claimcast.reserving.models.growth.assumptions import (
    COMPANY_EFFECTS,
    COMPANY_PRIORS,
    POOLING_PARAMETERS,
    PRIORS,
    GrowthAssumptions,
    GrowthStructure,
)
from claimcast.reserving.models.growth.custom_curve import tabulate_curve
from claimcast.reserving.models.growth.design import GrowthDesign
from claimcast.reserving.models.growth.fit import GrowthFit
from claimcast.reserving.models.growth.initialization import InitialEstimates
from claimcast.reserving.models.growth.search import CurveGrid, approximate_moments
from claimcast.reserving.patterns.curves import CURVE_NAMES, check_to_age

NO_SEGMENT = "no segment"  # saved fits identify a part by this name
MIN_COMPANIES_FOR_LARGE_STEPS = 8  # with fewer, the posterior has long tails that need smaller steps
PRIOR_SCALINGS = {
    "lower loss ratio": (["ulr_prior"], 2 / 3),
    "higher loss ratio": (["ulr_prior"], 3 / 2),
    "faster payment": (["theta_prior"], 1 / 2),
    "slower payment": (["theta_prior"], 2),
    "flatter curve": (["omega_prior"], 1 / 2),
    "steeper curve": (["omega_prior"], 2),
    "companies more alike": (COMPANY_PRIORS, 1 / 10),
    "companies less alike": (COMPANY_PRIORS, 2),
    "origins more alike": (["sd_origin_prior"], 1 / 10),
    "origins less alike": (["sd_origin_prior"], 2),
    "smaller noise": (["sigma_prior"], 1 / 10),
    "larger noise": (["sigma_prior"], 2),
}


@dataclass(frozen=True)
class GrowthCurve(GrowthAssumptions, BayesianReserveModel[GrowthFit]):
    """cumulative paid / premium ~ lognormal(log(ulr[company, origin] G(age; omega, theta)), sigma).

    The groups of a segment are companies that share an industry's curve and loss ratio. Priors are cut off
    at zero.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997)
        >>> table = cc.GrowthCurve().fit(paid.select("Church Mut Ins Co"), seed=1).reserves()
    """

    abilities = Abilities(
        distribution=True, pooling=True, tail=True, saving=True, sampling=True, one_year=True
    )

    def _prepare_data(self, data: Any) -> Triangles:
        triangles = super()._prepare_data(data)
        if all(triangle.premium is None for triangle in triangles.values()):
            raise InputError(
                t"A growth curve needs premium. Name its column with {column_option('premium')}."
            )
        check_to_age(
            self.to_age, triangles.values(), " For the amounts at an earlier age, use the fit's predict()."
        )
        return triangles

    def _build_structure(self, data: Triangles) -> Structure:
        return {**super()._build_structure(data), **asdict(GrowthStructure())}

    def _tabulate_custom_function(self, program: Program, engine: str) -> Structure:
        return tabulate_curve(program, engine, is_weibull=self.curve == "weibull")

    def _split_data(self, data: Triangles, structure: Structure) -> Mapping[str, Sequence[Triangle]]:
        pools: dict[str, list[Triangle]] = {}
        triangles, groups_by_basis = apply_premium_replacements(data, structure), data.partition_by_basis()
        # Gross and net amounts of one portfolio are not independent evidence, so bases share no pool.
        for basis, groups in groups_by_basis.items():
            for group in groups:
                pool = data.segments.get(group) or NO_SEGMENT
                if len(groups_by_basis) > 1:
                    pool = f"{pool} ({basis})" if data.segments.get(group) else basis
                pools.setdefault(pool, []).append(triangles[group])
        return pools if len(pools) > 1 else {SINGLE_PART: pools.popitem()[1]}

    @property
    def _program_name(self) -> str:
        return "growth_curve"

    def _build_job(self, part: Sequence[Triangle], *, prior_only: bool) -> StanJob:
        design = GrowthDesign.from_triangles(part)
        common_curve = CurveGrid.from_design(design, self).mode
        _, omega_prior_sd = approximate_moments(self.omega_prior)
        estimates = InitialEstimates.from_design(design, self.curve, common_curve, omega_prior_sd)
        has_no_noise = estimates.is_exact or design.is_flat
        if has_no_noise and not prior_only and not isinstance(self.sigma_prior, LogNormal):
            raise FitError(
                "The amounts lie exactly on a curve, or never change after the first age, so there is no "
                "noise to estimate. Use the chain ladder, or a narrow claimcast.LogNormal as sigma_prior."
            )
        data = {
            **design.build_stan_data(),
            **estimates.build_stan_data(),
            **{name: encode_prior(getattr(self, name)) for name in PRIORS},
            **{
                f"rough_{name}_prior": list(approximate_moments(getattr(self, f"{name}_prior")))
                for name in COMPANY_EFFECTS
            },
            "lkj_shape": float(self.lkj_shape),
            "weibull": int(self.curve == "weibull"),
        }
        is_well_determined = len(design.triangles) >= MIN_COMPANIES_FOR_LARGE_STEPS and estimates.is_precise
        adapt_delta = 0.9 if is_well_determined and not prior_only else 0.95
        initializer = partial(estimates.draw_initial_values, len(design.first_cells))
        return StanJob("growth_curve", data, initializer, adapt_delta=adapt_delta)

    def _build_posterior(
        self, part: Sequence[Triangle], draws: Mapping[str, Floats], rng: np.random.Generator
    ) -> Posterior:
        design = GrowthDesign.from_triangles(part)
        shape = draws["sigma"].shape[:2]
        scalars = {name: draws[name] for name in ("ulr", "omega", "theta", "sigma", "sd_origin")}
        company_names, coords = {}, {"origin": design.origin_labels}
        if len(design.triangles) > 1:
            correlation = draws["cor_factor"] @ draws["cor_factor"].swapaxes(-1, -2)
            stan_index = {name: index for index, name in enumerate(reversed(COMPANY_EFFECTS))}
            for name in COMPANY_EFFECTS:
                scalars[f"sd_{name}"] = draws["sd_company"][..., stan_index[name]]
            for first, second in combinations(COMPANY_EFFECTS, 2):
                scalars[f"cor_{first}_{second}"] = correlation[..., stan_index[first], stan_index[second]]
            company_names = {f"company_{name}": name for name in COMPANY_EFFECTS}
            coords["group"] = design.groups
        variables = {
            **{name: Variable((), values.reshape(shape).copy()) for name, values in scalars.items()},
            **{name: Variable(("group",), draws[name].copy()) for name in company_names},
            "origin_ulr": Variable(("origin",), draws["origin_ulr"].reshape(*shape, -1).copy()),
        }
        return Posterior(variables, coords, design.build_observations(), company_names)

    def _build_fit(self, state: FitState) -> GrowthFit:
        return GrowthFit(state)

    def _build_scenarios(self) -> dict[str, GrowthCurve]:
        return self._build_variants() | {
            f"prior: {scenario}": replace(
                self, **{name: scale_value(getattr(self, name), factor) for name in names}
            )
            for scenario, (names, factor) in PRIOR_SCALINGS.items()
        }

    def _get_inactive_parameters(self, data: Triangles) -> Collection[str]:
        is_pooled = len({data.segments.get(group) for group in data}) < len(data)
        return () if is_pooled else POOLING_PARAMETERS

    def _build_variants(self) -> dict[str, GrowthCurve]:
        curve: Literal["loglogistic", "weibull"] = "weibull" if self.curve == "loglogistic" else "loglogistic"
        return {f"{CURVE_NAMES[curve]} curve": replace(self, curve=curve)}
