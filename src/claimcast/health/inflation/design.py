"""The data, initial values and draws of the Stan programs of `ProductInflation`.

Time is -1 in the last observed year, and claims are divided by their median.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from claimcast.bayes.engines.engine import StanJob
from claimcast.bayes.posterior import Posterior, Variable
from claimcast.bayes.priors import Prior, Uniform, encode_prior
from claimcast.containers.experience import Experience
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.health.correlation import Correlation
from claimcast.health.periods import PRICING_HORIZON, carry_forward

SLOPES = ("pooled", "hierarchical")
LEVELS = ("uniform", "lognormal", "hierarchical")
"""In the order of `level_form` in stan/functions/levels.stan."""

MIN_REFERENCE_EXPOSURE = 30
MIN_REFERENCE_SHARE = 0.02  # of the median exposure
MAX_REFERENCE_GAP = 1.5  # the ratio of the next larger exposure to the reference


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """The parameters of one fit, with every default and preset resolved."""

    slope: str
    level: str
    correlation: Correlation
    iota: float
    preset: str | None
    inflation_prior: Prior
    variance_prior: Prior
    noise_prior: Prior | None
    level_prior: Prior
    sigma_b_prior: Prior
    sigma_a_prior: Prior
    reference_exposure: float | None
    """The exposure at which an error has the sd sigma. None stands for the smallest observed one."""

    @property
    def program_name(self) -> str:
        return "inflation_correlated" if self.correlation.priors else f"inflation_{self.slope}"


@dataclass(frozen=True, eq=False)
class ProductHistory:
    """One product's observed years, and all its observed or planned exposures."""

    years: Ints
    claims: Floats
    """In the user's currency."""
    exposure_years: Ints
    exposures: Floats

    def get_exposure(self, years: Ints) -> Floats:
        return carry_forward(self.exposure_years, self.exposures, years)


class InflationDesign:
    def __init__(self, experience: Experience, assumptions: Assumptions) -> None:
        frame = experience.to_frame()
        self.observed = frame.dropna(subset="claim").reset_index(drop=True)
        self.assumptions, self.last_year = assumptions, experience.last_year
        self.unit = float(self.observed["claim"].median())
        self.reference_exposure = assumptions.reference_exposure or float(self.observed["exposure"].min())
        self.sd_per_person = self.unit * float(np.sqrt(self.reference_exposure))
        """The sd of one person's yearly claims, in the user's currency, if sigma is 1."""
        self.histories: dict[str, ProductHistory] = {}
        years, exposures, claims = (frame[name].to_numpy() for name in ("year", "exposure", "claim"))
        indices = frame.groupby("product", sort=False).indices
        for product in self.observed["product"].unique():
            rows = indices[product]
            claim_rows = rows[~np.isnan(claims[rows])]
            self.histories[product] = ProductHistory(
                years[claim_rows], claims[claim_rows], years[rows], exposures[rows]
            )
        self._validate_data()

    def compute_time(self, years: Ints) -> Floats:
        return np.asarray(years - self.last_year - 1, dtype=float)

    def compute_weight(self, history: ProductHistory, years: Ints) -> Floats:
        """Return sigma divided by the standard deviation of each year's error."""
        return np.sqrt(history.get_exposure(years) / self.reference_exposure) / self._compute_sd_growth(years)

    def _compute_sd_growth(self, years: Ints) -> Floats:
        growth = 1 + self.assumptions.iota * self.compute_time(years)
        if (growth <= 0).any():
            raise InputError(
                t"{Option('iota')} is {self.assumptions.iota:g}, so 1 + iota t is not above 0 in "
                t"{years[growth <= 0][0]}, and that year has no standard deviation. Give a value nearer to "
                t"0, or exclude the year."
            )
        return growth

    def _validate_data(self) -> None:
        if self.unit <= 0:
            raise InputError(
                f"The median claim is {self.unit:g}. The model scales by it, so it must be above 0: "
                "exclude the products that have no claims."
            )
        if max(len(history.years) for history in self.histories.values()) < 2:
            raise InputError("No product has claims in two years, so inflation cannot be estimated.")
        self._compute_sd_growth(np.array([self.observed["year"].min(), self.last_year + PRICING_HORIZON]))


class _RoughEstimate(NamedTuple):
    """Values on the scaled axis that guide the sampler. They do not affect the posterior."""

    inflation: float
    variance: float
    level: Floats
    log_level_precision: Floats


def select_reference_exposure(exposures: Floats) -> float:
    """Return the smallest exposure that is neither tiny nor isolated, or else the median.

    The variance prior is set at this exposure, so a lower one tightens it for every product. On ordinary data
    it is the minimum, as in the source.
    """
    ordered = np.sort(exposures)
    median = float(np.median(ordered))
    candidates = ordered[:-1][ordered[1:] <= MAX_REFERENCE_GAP * ordered[:-1]]
    candidates = candidates[candidates >= max(MIN_REFERENCE_EXPOSURE, MIN_REFERENCE_SHARE * median)]
    return float(candidates[0]) if len(candidates) else median


def build_stan_job(design: InflationDesign, *, prior_only: bool) -> StanJob:
    assumptions, histories = design.assumptions, design.histories.values()
    year_counts = [len(history.years) for history in histories]
    observed, time, weight, claim = np.zeros((4, len(year_counts), max(year_counts)))
    for row, (history, count) in enumerate(zip(histories, year_counts, strict=True)):
        observed[row, :count] = 1
        time[row, :count] = design.compute_time(history.years)
        weight[row, :count] = design.compute_weight(history, history.years)
        claim[row, :count] = history.claims / design.unit
    estimate = _estimate_roughly(time, weight, claim, **assumptions.correlation.means)
    data: dict[str, Any] = {  # as in stan/blocks/inflation_data.stan
        "P": len(year_counts),
        "T": max(year_counts),
        "years": year_counts,
        "observed": observed,
        "time": time,
        "weight": weight,
        "claim": claim,
        "unit": design.unit,
        "level_form": LEVELS.index(assumptions.level) + 1,
        "level_guess": np.log(estimate.level),
        "level_guess_precision": np.zeros(len(year_counts)) if prior_only else estimate.log_level_precision,
        "level_prior": encode_prior(assumptions.level_prior),
        "sigma_a_prior": encode_prior(assumptions.sigma_a_prior),
        "inflation_prior": encode_prior(assumptions.inflation_prior),
        "variance_prior": encode_prior(assumptions.noise_prior or assumptions.variance_prior),
        "per_person": design.sd_per_person if assumptions.noise_prior else 0.0,
    }
    is_hierarchical, correlation = assumptions.slope == "hierarchical", assumptions.correlation
    if correlation.priors:
        data |= {"hierarchical": int(is_hierarchical), **correlation.build_stan_data()}
    else:
        data |= correlation.means
    if correlation.priors or is_hierarchical:
        data["sigma_b_prior"] = encode_prior(assumptions.sigma_b_prior)
    initializer = partial(_draw_initial_values, assumptions, estimate)
    return StanJob(assumptions.program_name, data, initializer, adapt_delta=0.9)


def build_posterior(design: InflationDesign, draws: Mapping[str, Floats]) -> Posterior:
    assumptions, shape = design.assumptions, draws["variance"].shape[:2]
    scalars = {"inflation": draws["inflation"], "sigma": np.sqrt(draws["variance"])}
    if assumptions.noise_prior:
        scalars["noise"] = scalars["sigma"] * design.sd_per_person
    if assumptions.slope == "hierarchical":
        scalars["sigma_b"] = draws["sigma_b"]
    if assumptions.level == "hierarchical":
        scalars |= {"alpha": draws["shared"][..., 0] * design.unit, "sigma_a": draws["shared"][..., 1]}
    scalars |= {name: draws[name] for name in assumptions.correlation.priors}
    level = draws["level"].reshape(*shape, -1) * design.unit
    rates = draws["own_inflation" if assumptions.slope == "hierarchical" else "inflation"].reshape(*shape, -1)
    variables = {name: Variable((), values.reshape(shape)) for name, values in scalars.items()}
    variables["level"] = Variable(("product",), level)
    variables["product_inflation"] = Variable(("product",), np.broadcast_to(rates, level.shape).copy())
    return Posterior(
        variables,
        coords={"product": list(design.histories)},
        observations=design.observed[["product", "year", "claim"]].rename(columns={"claim": "value"}),
        display_names={"product_inflation": "inflation"},
    )


def _estimate_roughly(time: Floats, weight: Floats, claim: Floats, rho: float, lam: float) -> _RoughEstimate:
    """Fit weighted lines with one common rate, as if the errors were independent."""
    precision = weight**2
    total_precision = precision.sum(axis=1)
    mean_time = (precision * time).sum(axis=1) / total_precision
    mean_claim = np.maximum((precision * claim).sum(axis=1) / total_precision, 0.01)
    regressor, response = mean_claim[:, None] * (time - mean_time[:, None]), claim - mean_claim[:, None]
    slope = (precision * regressor * response).sum() / (precision * regressor**2).sum()
    rate = float(np.clip(slope, 0.5 / mean_time.min(), 0.5))
    degrees_of_freedom = max(int(np.count_nonzero(weight)) - len(weight) - 1, 1)
    squares = (precision * (response - rate * regressor) ** 2).sum()
    variance = max(squares / degrees_of_freedom / (1 - lam) / (1 - rho / 2), 1e-8)
    # Averaging reduces correlated errors little, so a level is about as precise as its best year.
    log_level_precision = precision.max(axis=1) * mean_claim**2 / variance
    growth = 1 - rate * mean_time
    return _RoughEstimate(rate / growth.mean(), variance, mean_claim * growth, log_level_precision)


def _draw_initial_values(
    assumptions: Assumptions, estimate: _RoughEstimate, rng: np.random.Generator
) -> dict[str, Any]:
    """Return values that are dispersed around `estimate`, so that R-hat can detect non-convergence."""

    def jitter_value(value: float, size: int | None = None) -> Any:
        return value * np.exp(rng.uniform(-1, 1, size))

    raw_level, prior = rng.uniform(-1, 1, len(estimate.level)), assumptions.level_prior
    if isinstance(prior, Uniform):
        position = (estimate.level - prior.lower) / (prior.upper - prior.lower)
        raw_level = logit(np.clip(position, 0.02, 0.98)) + 0.2 * raw_level
    values = {
        "inflation": estimate.inflation + rng.uniform(-0.02, 0.02),
        "variance": jitter_value(2 * estimate.variance),
        "shared": jitter_value(0.7, 2 if assumptions.level == "hierarchical" else 0),
        "raw_level": raw_level,
    }
    if assumptions.correlation.priors:
        values["sigma_b"] = jitter_value(0.01, int(assumptions.slope == "hierarchical"))
        values |= assumptions.correlation.draw_initial_values(rng)
    elif assumptions.slope == "hierarchical":
        values["sigma_b"] = jitter_value(0.01)
    return values
