"""The data, initial values and draws of stan/medical_trend.stan."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from claimcast.bayes.engines.engine import StanJob
from claimcast.bayes.judgement import get_mean_and_sd
from claimcast.bayes.model import MAX_POINTWISE_OBSERVATIONS
from claimcast.bayes.posterior import Posterior, Variable
from claimcast.bayes.priors import encode_prior
from claimcast.core.arrays import Floats
from claimcast.health.periods import PERIOD_NAMES, format_step
from claimcast.health.trend.design import (
    EFFECT_DIMENSIONS,
    SCALE_NAMES,
    Effect,
    TrendDesign,
    compute_log_factor_moments,
    compute_log_moments,
)
from claimcast.stats.robust import compute_mad

PROGRAM_NAME = "medical_trend"
_INITIAL_SCALES = {
    "sigma_a": 0.35,
    "sigma_b": 0.01,
    "sigma_walk": 0.02,
    "sigma_lasting": 0.025,
    "sigma_passing": 0.02,
}
_RANK_TOLERANCE = 1e-8


def build_stan_job(design: TrendDesign) -> StanJob:
    constants, observed, claims = design.constants, design.observed, design.floored_claims
    products, steps = observed["product"].to_numpy(), observed["step"].to_numpy()
    product_index, period_index = pd.Index(design.products).get_indexer(products), steps - design.first_step
    censored = np.flatnonzero(observed["claim"] < design.floors)
    offset = sum(
        effect.mean * effect.build_mask(products, steps) for effect in design.effects if not effect.sd
    )
    uncertain_effects = [effect for effect in design.effects if effect.sd]
    normal_priors = [(effect.mean, effect.sd) for effect in uncertain_effects]
    normal_priors += [(0, constants.common_level_sd), compute_log_factor_moments(design.inflation_prior)]
    basis_columns, mapping = _factor_columns(design.build_shared_columns(uncertain_effects))
    basis = np.zeros((len(design.steps), len(design.products), len(mapping)))
    basis[period_index, product_index] = basis_columns
    data: dict[str, Any] = {
        "P": len(design.products),
        "T": len(design.steps),
        "Y": len(design.years),
        "per_year": design.per_year,
        "time": (design.steps - design.first_step) / design.per_year,
        "N": len(observed),
        "product": product_index + 1,
        "period": period_index + 1,
        "exposure": observed["exposure"].to_numpy(),
        "log_claim": np.log(claims / design.unit) - offset - _centre_log_index(design)[period_index],
        "log_amount": np.log(claims),
        "extra_variance": design.extra_variance,
        "Z": len(censored),
        "censored": censored + 1,
        "unit": design.yearly_unit,
        "S": design.season_count,
        "F": len(normal_priors),
        "J": len(mapping),
        "basis": basis,
        "mapping": mapping,
        "given_mean": [mean for mean, _ in normal_priors],
        "given_sd": [sd for _, sd in normal_priors],
        "noise_prior": encode_prior(design.noise_prior),
        "period_noise_prior": encode_prior(constants.period_noise_prior),
        "one_off_share": constants.one_off_share,
        "one_off_tail": constants.one_off_tail,
        "shock_tail": constants.shock_tail,
        "noise_spread": constants.noise_log_sd,
        **{f"{name}_prior": encode_prior(getattr(design.model, f"{name}_prior")) for name in SCALE_NAMES},
        **design.correlation.build_stan_data(),
    }
    initializer = partial(_draw_initial_values, design, len(censored), _estimate_noise_roughly(design))
    return StanJob(PROGRAM_NAME, data, initializer, adapt_delta=0.85, warmup=300)


def build_posterior(design: TrendDesign, draws: Mapping[str, Floats], rng: np.random.Generator) -> Posterior:
    """Convert the draws to the user's terms: levels in currency, and rates and effects as fractions."""
    years, season_count = design.years, design.season_count
    boundaries = np.cumsum([len(years) - 1, len(years), season_count])
    permanent, transient, season, remaining = np.split(draws["effects"], boundaries, axis=-1)
    *effect_draws, middle_level, excess_rate = np.moveaxis(remaining, -1, 0)
    level_deviation, rate_deviation, transient_error, permanent_error = np.moveaxis(draws["own"], -1, 0)
    rate = excess_rate + design.index_rate

    # Stan's common level refers to the middle of the data, and `alpha` to the year after the data.
    last_time, middle_time = design.compute_time(design.last_step), design.compute_time(design.steps).mean()
    log_alpha = middle_level + excess_rate * (last_time - middle_time) + _centre_log_index(design)[-1]
    log_alpha = log_alpha - rate * last_time + permanent.sum(axis=-1)

    coords: dict[str, Any] = {"product": design.products, "year": years.tolist(), "from": years[1:].tolist()}
    log_effects = {
        "lasting_shock": Variable(("from",), permanent),
        "passing_shock": Variable(("year",), transient),
    }
    if season_count:  # the factors average 1, so that a level is that of the whole year
        season = season - season.mean(axis=-1, keepdims=True)
        log_mean_factor = np.log(np.exp(season).mean(axis=-1))
        log_alpha += log_mean_factor
        log_effects["season"] = Variable((PERIOD_NAMES[season_count],), season - log_mean_factor[..., None])
        coords[PERIOD_NAMES[season_count]] = list(range(1, season_count + 1))
    sizes = dict(zip((effect for effect in design.effects if effect.sd), effect_draws, strict=True))
    for kind, dimension in EFFECT_DIMENSIONS.items():
        if effects := [effect for effect in sizes if effect.kind == kind]:
            log_effects[kind] = Variable(
                (dimension,), np.stack([sizes[effect] for effect in effects], axis=-1)
            )
            coords[dimension] = [effect.label for effect in effects]

    variables = {"inflation": Variable((), np.expm1(rate))}
    if design.model.index is not None:
        variables["excess_inflation"] = Variable((), np.expm1(excess_rate))
    scales = _extract_scales(design, draws)
    variables |= {name: Variable((), values) for name, values in scales.items()}
    variables["alpha"] = Variable((), design.unit * np.exp(log_alpha))
    variables |= {name: Variable(dims, np.expm1(values)) for name, (dims, values) in log_effects.items()}

    log_level = (
        log_alpha[..., None] + level_deviation - rate_deviation * design.compute_time(design.first_step)
    )
    noise_factor = np.exp(design.constants.noise_log_sd * draws["raw_noise"].reshape(log_level.shape))
    by_product = {
        "level": _compute_levels(design, log_level, sizes, rng),
        "product_inflation": np.expm1(rate[..., None] + rate_deviation),
        "product_noise": scales["noise"][..., None] * noise_factor,
        "passing_error": transient_error,
        "lasting_error": permanent_error,
    }
    variables |= {
        name: Variable(("product",), np.ascontiguousarray(values)) for name, values in by_product.items()
    }

    products, claims = design.observed["product"], design.observed["claim"]
    periods = [format_step(step, design.per_year) for step in design.observed["step"]]
    has_pointwise = np.size(draws.get("log_lik", ())) > 0
    if len(claims) <= MAX_POINTWISE_OBSERVATIONS or has_pointwise:  # only the model checks need these
        variables["one_off"] = Variable(("cell",), draws["raw_one_off"])
        coords["cell"] = [f"{product} in {period}" for product, period in zip(products, periods, strict=True)]
    period_column = "year" if design.per_year == 1 else "period"
    observations = pd.DataFrame({"product": products, period_column: periods, "value": claims})
    return Posterior(variables, coords, observations, {"product_inflation": "inflation"})


def _extract_scales(design: TrendDesign, draws: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return the draws of the noise, the standard deviations, rho and lam, in the shape (chain, draw)."""

    def get_scalar(name: str) -> Floats:
        return draws[name].reshape(draws["sigma_a"].shape[:2])

    scales = {"noise": get_scalar("relative_noise") * design.yearly_unit}
    scales |= {name: get_scalar(name) for name in SCALE_NAMES if name != "sigma_season"}
    if design.season_count:
        scales["sigma_season"] = get_scalar("sigma_season")
        scales["period_noise"] = get_scalar("period_sd") / get_scalar("relative_noise")
    return scales | {name: get_scalar(f"free_{name}") for name in design.correlation.priors}


def _compute_levels(
    design: TrendDesign, log_level: Floats, sizes: Mapping[Effect, Floats], rng: np.random.Generator
) -> Floats:
    """Return the levels with past benefit changes, and with the user's judgement for new products."""
    log_level = log_level.copy()
    for effect in design.effects:
        if effect.product is not None and effect.step <= design.last_step:
            log_level[..., design.products.index(effect.product)] += sizes.get(effect, effect.mean)
    level = design.unit * np.exp(log_level)
    for product, judgement in (design.model.new_levels or {}).items():
        log_mean, log_sd = compute_log_moments(*get_mean_and_sd(judgement))
        level[..., design.products.index(product)] = rng.lognormal(log_mean, log_sd, level.shape[:2])
    return level


def _centre_log_index(design: TrendDesign) -> Floats:
    logs = design.compute_log_index(design.steps)
    return logs - logs.mean()


def _factor_columns(columns: Floats) -> tuple[Floats, Floats]:
    """Return a subset of `columns` that is a basis, and the matrix that maps it to all columns."""
    _, triangular, pivots = linalg.qr(columns, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangular)) > _RANK_TOLERANCE)
    basis = columns[:, np.sort(pivots[:rank])]
    return basis, np.linalg.lstsq(basis, columns, rcond=None)[0].round(12).astype(float)


def _estimate_noise_roughly(design: TrendDesign) -> float:
    """Return an initial value of the relative noise, from the median change between periods."""
    observed = design.observed
    change = pd.Series(np.log(design.floored_claims)).groupby(observed["product"]).diff()
    mad = compute_mad((change - change.median()) * np.sqrt(observed["exposure"] / design.per_year))
    return float(np.clip(1.5 * mad, 0.05, 100))


def _draw_initial_values(
    design: TrendDesign, censored_count: int, noise: float, rng: np.random.Generator
) -> dict[str, Any]:
    """Return dispersed values, so that R-hat can detect non-convergence."""

    def jitter_value(value: float, size: int | None = None) -> Any:
        return value * np.exp(rng.uniform(-0.7, 0.7, size))

    seasonal_size = 1 if design.season_count else 0
    return {
        "relative_noise": jitter_value(noise),
        **{name: jitter_value(value) for name, value in _INITIAL_SCALES.items()},
        "sigma_season": jitter_value(0.05, seasonal_size),
        "period_sd": jitter_value(noise, seasonal_size),
        **design.correlation.draw_initial_values(rng),
        "raw_noise": rng.standard_normal(len(design.products)),
        "raw_one_off": rng.standard_normal(len(design.observed)),
        "raw_shock": rng.standard_normal(2 * len(design.years) - 1),
        "shortfall": jitter_value(0.5, censored_count),
    }
