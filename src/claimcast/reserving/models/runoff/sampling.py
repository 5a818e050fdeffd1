"""Posterior draws of the run-off model: the job for Stan, and the approximate method."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from claimcast.bayes.engines.engine import StanJob
from claimcast.bayes.posterior import Posterior, Variable
from claimcast.bayes.sampling import SamplingRequest
from claimcast.core.arrays import Floats
from claimcast.reserving.models.runoff.approximation import Approximation, Coordinates, fit_approximation
from claimcast.reserving.models.runoff.design import Design

MIN_UNIT_METRIC_SIZE = 400
"""The parameter count from which the sampler uses the unit metric."""
ONE_OFF_EFFECT_INDEX = 4
"""The Stan programs expect the one-off effect at this index among a group's, also if it has no terms."""
STAN_HYPERPARAMETERS = (
    "drift_power",
    "jump_power",
    "claim_growth",
    "nil_odds",
    "nil_power",
    "least_variation",
)


class _TermDraws(NamedTuple):
    log_scales: Floats
    """Groups by draws by scales."""
    market_terms: Floats
    """Draws by terms."""
    group_terms: Floats
    """Groups by draws by terms."""


def build_stan_job(approximation: Approximation, program_name: str) -> StanJob:
    """Return the job in the coordinates of `approximation`. A program with more effects adds its own data."""
    design = approximation.design
    group_count, group_term_count, market_term_count = approximation.coupling.shape
    shapes = {
        "z_market": (market_term_count,),
        "z_own": (group_term_count, group_count),
        "z_scales": (group_count, len(design.scales)),
    }

    def draw_initial_values(rng: np.random.Generator) -> dict[str, Floats]:
        return {name: rng.uniform(-1, 1, shape) for name, shape in shapes.items()}

    coordinates = Coordinates.from_approximation(approximation)
    data = _build_cell_data(design) | _build_prior_data(design) | coordinates.build_stan_data()
    job = StanJob(program_name, data, draw_initial_values, warmup=300, adapt_delta=0.92)
    parameter_count = market_term_count + group_count * (group_term_count + len(design.scales))
    if parameter_count < MIN_UNIT_METRIC_SIZE:
        return job
    # A trajectory's error grows with the square root of the parameter count. This target keeps the step size
    # just large enough for a U-turn in 15 leapfrog steps, where a smaller one needs 31. A metric estimated
    # for so many parameters would add more noise than it removes, so the warm-up adapts only the step size.
    adapt_delta = max(round(1.04 - 0.0058 * parameter_count**0.5, 2), 0.65)
    return replace(job, warmup=100, adapt_delta=adapt_delta, metric="unit_e")


def _build_cell_data(design: Design) -> dict[str, Any]:
    observations = design.observations
    paid, nil = np.flatnonzero(observations.amount > 0), np.flatnonzero(observations.amount <= 0)
    age_effect = next(effect for effect in design.market_layer.effects if effect.axis == "age")
    return {
        "n_groups": len(design.groups),
        "n_origins": len(design.grid.starts),
        "n_ages": len(design.build_basis(age_effect)),
        "n_periods": len(design.grid.periods),
        "n_paid": len(paid),
        "n_nil": len(nil),
        "paid": paid + 1,
        "nil": nil + 1,
        "amount": observations.amount[paid],
        "unit": design.sizes[observations.group[paid]],
        **{axis: getattr(observations, axis) + 1 for axis in ("group", "origin", "age", "period")},
        "log_start": observations.offset,
        "log_age": observations.log_age,
    }


def _build_prior_data(design: Design) -> dict[str, Any]:
    market_effects, group_effects = design.market_layer.effects, design.group_layer.effects
    effects, structure = (*market_effects, *group_effects), design.grid.structure
    group_term_counts = [effect.term_count for effect in group_effects]
    if not any(effect.is_one_off for effect in group_effects):
        group_term_counts.insert(ONE_OFF_EFFECT_INDEX, 0)
    return {
        "one_off_basis": np.zeros((len(design.grid.periods), 0)),
        "one_off_weight": np.zeros(len(design.observations.group)),
        "market_sizes": [effect.term_count for effect in market_effects],
        "own_sizes": group_term_counts,
        **{f"{effect.name}_basis": design.build_basis(effect) for effect in effects},
        **{f"{effect.name}_weight": design.build_weights(effect) for effect in effects},
        "market_sd": np.sqrt(design.market_variance),
        "variance_parts": design.group_layer.variances,
        "scale_prior_mean": design.scale_priors[0],
        "scale_prior_sd": design.scale_priors[1],
        **{name: getattr(structure, name) for name in ("largest_scale", "noise_span", "typical_noise")},
        **{name: float(getattr(design.model, name)) for name in STAN_HYPERPARAMETERS},
    }


def build_posterior(design: Design, draws: Mapping[str, Floats], *, has_group_axis: bool) -> Posterior:
    """Return the scales and effects, from the Stan variables `log_scales`, `market_terms` and `own_terms`."""
    market_values = design.market_layer.compute_values(draws["market_terms"])
    group_values = design.group_layer.compute_values(draws["own_terms"].swapaxes(2, 3))
    dims, group_selector = (("group",), slice(None)) if has_group_axis else ((), 0)
    variables = {
        name: Variable(dims, np.exp(draws["log_scales"][:, :, group_selector, index]))
        for index, name in enumerate(design.scales)
    }
    for effect in design.market_layer.effects:
        variables[effect.name] = Variable((effect.axis,), market_values[effect.name])
    for effect in design.group_layer.effects:
        variables[effect.name] = Variable(
            (*dims, effect.axis), group_values[effect.name][:, :, group_selector]
        )
    grid, group_coords = (
        design.grid,
        dict.fromkeys(dims, tuple(data.triangle.group for data in design.groups)),
    )
    coords = {**group_coords, "origin": grid.origins, "age": grid.ages, "period": grid.period_labels}
    return Posterior(variables, coords, design.build_observation_table())


def draw_approximate_posterior(
    design: Design, request: SamplingRequest, rng: np.random.Generator, *, has_group_axis: bool
) -> tuple[Posterior, dict[str, Floats]]:
    """Return independent draws, and if `request.pointwise` the densities that the Stan program would give."""
    draw_count = int(np.prod(request.shape))
    if request.prior_only:
        terms = _draw_prior_terms(design, draw_count, rng)
    else:
        approximation = fit_approximation(design)
        design, terms = approximation.design, _draw_posterior_terms(approximation, draw_count, rng)

    def split_chains(arrays: Mapping[str, Floats]) -> dict[str, Floats]:
        return {name: array.reshape(*request.shape, *array.shape[1:]) for name, array in arrays.items()}

    stan_variables = {
        "log_scales": terms.log_scales.swapaxes(0, 1),
        "market_terms": terms.market_terms,
        "own_terms": terms.group_terms.transpose(1, 2, 0),
    }
    densities = _compute_densities(design, terms) if request.pointwise else {}
    posterior = build_posterior(design, split_chains(stan_variables), has_group_axis=has_group_axis)
    return posterior, split_chains(densities)


def _draw_prior_terms(design: Design, draw_count: int, rng: np.random.Generator) -> _TermDraws:
    means, sds = design.scale_priors[:, :, None]
    log_scales = means + sds * rng.standard_normal((len(means), draw_count, means.shape[2]))
    market_sd = np.sqrt(design.market_variance)
    market_terms = market_sd * rng.standard_normal((draw_count, len(market_sd)))
    group_sd = np.sqrt(design.compute_group_variance(log_scales))
    return _TermDraws(log_scales, market_terms, group_sd * rng.standard_normal(group_sd.shape))


def _draw_posterior_terms(
    approximation: Approximation, draw_count: int, rng: np.random.Generator
) -> _TermDraws:
    """Transform standard normal draws by the sampler's coordinates."""
    coordinates, scale_centres = Coordinates.from_approximation(approximation), approximation.sites.log_scales
    group_count, term_count = approximation.centre.shape
    scale_count = scale_centres.shape[1]
    z_market = _draw_antithetic_normals(draw_count, len(approximation.market_centre), rng)
    log_scales = np.empty((group_count, draw_count, scale_count))
    group_terms = np.empty((group_count, draw_count, term_count))
    for index in range(group_count):
        steps = coordinates.scale_sd[index] * _draw_antithetic_normals(draw_count, scale_count, rng)
        log_scales[index] = scale_centres[index] + steps @ approximation.design.scale_axes
        z = _draw_antithetic_normals(draw_count, term_count, rng)
        group_terms[index] = coordinates.compute_group_terms(index, z, z_market, log_scales[index])
    market_terms = approximation.market_centre + z_market @ approximation.market_root.T
    return _TermDraws(log_scales, market_terms, group_terms)


def _draw_antithetic_normals(row_count: int, column_count: int, rng: np.random.Generator) -> Floats:
    """Return standard normal rows whose second half negates the first, which reduces the error of means."""
    half = rng.standard_normal(((row_count + 1) // 2, column_count))
    return np.vstack([half, -half])[:row_count]


def _compute_densities(design: Design, terms: _TermDraws) -> dict[str, Floats]:
    observations = design.observations
    log_mean = design.compute_log_means(terms.market_terms, terms.group_terms)
    log_unit = np.where(observations.amount > 0, np.log(design.sizes[observations.group]), 0)
    scale_density = _compute_normal_log_density(terms.log_scales, *design.scale_priors[:, :, None])
    market_density = _compute_normal_log_density(terms.market_terms, 0, np.sqrt(design.market_variance))
    return {
        "log_lik": design.compute_log_likelihood(log_mean, terms.log_scales.swapaxes(0, 1)) - log_unit,
        "log_prior": scale_density.sum(axis=(0, 2)) + market_density.sum(axis=1),
    }


def _compute_normal_log_density(x: Floats, mean: Floats | float, sd: Floats) -> Floats:
    """Avoids scipy.stats, whose import takes longer than an approximate fit."""
    return -(((x - mean) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))
