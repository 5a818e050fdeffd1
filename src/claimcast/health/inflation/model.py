"""The Bayesian model of medical inflation across small health products."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from claimcast.bayes.engines.engine import StanJob
from claimcast.bayes.model import SINGLE_PART, BayesianModel, FitState, Structure
from claimcast.bayes.posterior import Posterior
from claimcast.bayes.priors import (
    POSITIVE_FAMILIES,
    REAL_FAMILIES,
    Beta,
    Cauchy,
    LogNormal,
    Normal,
    Prior,
    Uniform,
)
from claimcast.bayes.sensitivity.perturbations import scale_value, shift_prior, widen_prior
from claimcast.bayes.value_types import PriorOf
from claimcast.containers.experience import Experience
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Boolean, Choice, Number
from claimcast.health.checks import require_noise
from claimcast.health.correlation import CORRELATION_PRESETS, PUBLISHED_LAM, PUBLISHED_RHO, Correlation
from claimcast.health.forecast.fit import InflationFit
from claimcast.health.inflation.design import (
    LEVELS,
    SLOPES,
    Assumptions,
    InflationDesign,
    build_posterior,
    build_stan_job,
    select_reference_exposure,
)
from claimcast.health.inflation.predictive import InflationPredictive
from claimcast.health.parameters import (
    CORRELATION_NUMBER_OR_PRIOR,
    IOTA_HELP,
    LAM_HELP,
    RHO_HELP,
    require_defaults,
)
from claimcast.health.periods import require_yearly_claims
from claimcast.inputs.health.experience import as_experience

DEFAULT_STRUCTURE: Structure = {
    "correlations": {None: (PUBLISHED_RHO, PUBLISHED_LAM), **CORRELATION_PRESETS},
    "preset_weight": 40,  # a + b of a beta prior around rho or lam, which gives an sd of 0.08 at 0.6
    "level_priors": (Uniform(0.25, 4), LogNormal(0.25, 0.75)),
    "sd_priors": (Cauchy(0, 0.01), Normal(0, 0.75)),  # of sigma_b and sigma_a
}


@dataclass(frozen=True)
class ProductInflation(BayesianModel[Experience, InflationFit]):
    """A line for each product, trend(t) = level (1 + inflation t), whose inflation the products share.

    This is Piontkowski's model as published. Its priors are for claims divided by their median, and a prior
    on a positive parameter is truncated at zero.

    Example:
        >>> claims = cc.example_path("nine_products_simulated")
        >>> model = cc.ProductInflation(noise_prior=cc.LogNormal.from_range(1500, 6000))
        >>> model.fit(claims, seed=1).forecast()
    """

    slope: str = parameter(
        Choice(*SLOPES),
        "Whether the products have one inflation rate (pooled) or similar rates (hierarchical).",
        default="hierarchical",
        label="Inflation",
    )
    level: str = parameter(
        Choice(*LEVELS), "The form of the prior of the products' levels.", default="uniform", label="Levels"
    )
    _: KW_ONLY
    rho: float | Beta | None = parameter(
        CORRELATION_NUMBER_OR_PRIOR,
        RHO_HELP,
        default=None,
        default_text=str(PUBLISHED_RHO),
        label="Correlation",
    )
    lam: float | Beta | None = parameter(
        CORRELATION_NUMBER_OR_PRIOR,
        LAM_HELP,
        default=None,
        default_text=str(PUBLISHED_LAM),
        label="Correlation",
    )
    iota: float = parameter(Number(), IOTA_HELP, default=0.0, label="Noise")
    correlation: str | None = parameter(
        Choice(*CORRELATION_PRESETS),
        "A preset for rho and lam.",
        default=None,
        flag=False,  # the command's --correlation also takes a cover, and serves MedicalTrend too
        label="Correlation",
    )
    uncertain_correlation: bool = parameter(
        Boolean(),
        "Put beta priors around rho and lam, or around the preset.",
        default=False,
        label="Correlation",
    )
    inflation_prior: Prior = parameter(
        PriorOf(*REAL_FAMILIES),
        "The prior of the common yearly rate.",
        default=Normal(0.03, 0.03),
        label="Inflation",
    )
    variance_prior: Prior = parameter(
        PriorOf(*POSITIVE_FAMILIES), "The prior of sigma^2.", default=Normal(0, 0.5), label="Noise"
    )
    level_prior: Prior | None = parameter(
        PriorOf(Uniform, LogNormal),
        "The prior of each level over the median claim, or of alpha if the levels are hierarchical.",
        default=None,
        default_text="Uniform(0.25, 4) for uniform levels, otherwise LogNormal(0.25, 0.75)",
        label="Levels",
    )
    sigma_b_prior: Prior | None = parameter(
        PriorOf(*POSITIVE_FAMILIES),
        "The prior of the sd of the products' rates.",
        default=None,
        default_text="Cauchy(0, 0.01)",
        label="Inflation",
    )
    sigma_a_prior: Prior | None = parameter(
        PriorOf(*POSITIVE_FAMILIES),
        "The prior of the sd of the products' log levels.",
        default=None,
        default_text="Normal(0, 0.75)",
        label="Levels",
    )
    noise_prior: Prior | None = parameter(
        PriorOf(*POSITIVE_FAMILIES),
        "The prior of the sd of one person's yearly claims, in the data's currency. It replaces "
        "that of sigma^2.",
        default=None,
        label="Noise",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._validate_correlation()
        self._validate_priors()

    def _validate_correlation(self) -> None:
        if self.correlation is not None:
            require_defaults(self, t"with {Option('correlation')}, whose preset sets it", "rho", "lam")
        if self.uncertain_correlation and not self._resolve_assumptions().correlation.priors:
            raise InputError(
                t"{Option('uncertain_correlation', True)} cannot centre a prior on rho = lam = 0. Give them "
                t"as Beta priors."
            )

    def _validate_priors(self) -> None:
        if self.noise_prior is not None:
            require_defaults(self, t"with {Option('noise_prior')}, which replaces it", "variance_prior")
        if self.slope != "hierarchical":
            require_defaults(self, t"with {Option('slope', self.slope)}", "sigma_b_prior")
        if self.level != "hierarchical":
            require_defaults(self, t"with {Option('level', self.level)}", "sigma_a_prior")
        prior, family = self.level_prior, Uniform if self.level == "uniform" else LogNormal
        if prior is not None and not isinstance(prior, family):
            raise InputError(
                t"{Option('level_prior')} is {prior!r}. With {Option('level', self.level)}, give a "
                t"{family.__name__} prior."
            )
        if isinstance(prior, Uniform) and prior.lower < 0:
            raise InputError(t"{Option('level_prior')} is {prior!r}. Give a lower bound of at least 0.")

    def _resolve_assumptions(self, structure: Structure = DEFAULT_STRUCTURE) -> Assumptions:
        def resolve_correlation(argument: float | Beta | None, default: float) -> float | Beta:
            value, weight = default if argument is None else argument, structure["preset_weight"]
            if isinstance(value, Beta):
                return value
            if self.uncertain_correlation and value > 0:
                return Beta(value * weight, (1 - value) * weight)
            return float(value)

        default_rho, default_lam = structure["correlations"][self.correlation]
        uniform_prior, lognormal_prior = structure["level_priors"]
        sigma_b_prior, sigma_a_prior = structure["sd_priors"]
        return Assumptions(
            slope=self.slope,
            level=self.level,
            correlation=Correlation(
                resolve_correlation(self.rho, default_rho), resolve_correlation(self.lam, default_lam)
            ),
            iota=self.iota,
            preset=self.correlation,
            inflation_prior=self.inflation_prior,
            variance_prior=self.variance_prior,
            noise_prior=self.noise_prior,
            level_prior=self.level_prior or (uniform_prior if self.level == "uniform" else lognormal_prior),
            sigma_b_prior=self.sigma_b_prior or sigma_b_prior,
            sigma_a_prior=self.sigma_a_prior or sigma_a_prior,
            reference_exposure=structure.get("reference_exposure"),
        )

    def _prepare_data(self, data: Any) -> Experience:
        return require_yearly_claims(as_experience(data), "ProductInflation")

    def _build_structure(self, data: Experience) -> Structure:
        design = InflationDesign(data, self._resolve_assumptions())  # raises the more specific errors first
        require_noise(data)
        reference_exposure = select_reference_exposure(design.observed["exposure"].to_numpy())
        return {**DEFAULT_STRUCTURE, "reference_exposure": reference_exposure}

    def _split_data(self, data: Experience, structure: Structure) -> dict[str, InflationDesign]:
        return {SINGLE_PART: InflationDesign(data, self._resolve_assumptions(structure))}

    @property
    def _program_name(self) -> str:
        return self._resolve_assumptions().program_name

    def _build_job(self, part: InflationDesign, *, prior_only: bool) -> StanJob:
        return build_stan_job(part, prior_only=prior_only)

    def _build_posterior(
        self, part: InflationDesign, draws: Mapping[str, Floats], rng: np.random.Generator
    ) -> Posterior:
        return build_posterior(part, draws)

    def _build_fit(self, state: FitState) -> InflationFit:
        return InflationFit(state, InflationPredictive(state))

    def _resolve_parameter(self, name: str) -> Any:
        assumptions = self._resolve_assumptions()
        values = {**vars(self), **vars(assumptions), **assumptions.correlation.values}
        return self.correlation if name == "correlation" else values[name]

    def _build_scenarios(self) -> dict[str, ProductInflation]:
        return {name: replace(self, **changes) for name, changes in self._iter_scenario_changes()}

    def _iter_scenario_changes(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield scenarios in pairs. For the default model, the first of each is one of the source's five."""
        assumptions = self._resolve_assumptions()
        for name, values in assumptions.correlation.build_scenarios():
            if values != assumptions.correlation.values:
                yield name, {**values, "correlation": None, "uncertain_correlation": False}
        for step in (0.04, -0.04):  # named by the step where iota may differ by sex
            yield f"iota {step:+g}" if self.iota else f"iota = {step}", {"iota": round(self.iota + step, 12)}
        field, symbol = ("noise_prior", "noise") if self.noise_prior else ("variance_prior", "sigma^2")
        for factor in (1.5, 1 / 1.5):
            prior = scale_value(getattr(self, field), factor)
            yield f"{symbol} ~ {_format_positive_prior(prior)}", {field: prior}
        for sd_count in (2 / 3, -2 / 3):
            prior = shift_prior(self.inflation_prior, sd_count)
            yield f"inflation ~ {prior}", {"inflation_prior": prior}
        for width_factor, sigma_b_factor in ((5 / 3, 2), (3 / 5, 1 / 2)):
            prior = widen_prior(self.inflation_prior, width_factor)
            name, changes = f"inflation ~ {prior}", {"inflation_prior": prior}
            if self.slope == "hierarchical":
                changes["sigma_b_prior"] = scale_value(assumptions.sigma_b_prior, sigma_b_factor)
                name += f", sigma_b ~ {_format_positive_prior(changes['sigma_b_prior'])}"
            yield name, changes

    def _build_variants(self) -> dict[str, ProductInflation]:
        variants = {}
        for slope in SLOPES:
            if slope != self.slope:
                variants[f"{slope} slope"] = replace(self, slope=slope, sigma_b_prior=None)
        for level in LEVELS:
            if level != self.level:
                variants[f"{level} level"] = replace(self, level=level, level_prior=None, sigma_a_prior=None)
        correlation = self._resolve_assumptions().correlation
        rho, lam = correlation.means.values()
        fixed = replace(self, rho=rho, lam=lam, correlation=None, uncertain_correlation=False)
        if correlation.priors:
            variants["fixed correlation"] = fixed
        elif rho or lam:
            variants["uncertain correlation"] = replace(self, uncertain_correlation=True)
        if rho or lam:
            variants["independent errors"] = replace(fixed, rho=0.0, lam=0.0)
        return variants


def _format_positive_prior(prior: Prior) -> str:
    """Return the name of a prior on a positive parameter, with "half-" if it is centred on zero."""
    is_centred = getattr(prior, "mean", getattr(prior, "location", None)) == 0
    return f"half-{prior}" if is_centred else str(prior)
