"""The equations of docs/reference/runoff.md for yearly triangles, implemented independently."""

import numpy as np
from scipy import integrate, special, stats


def compute_base_curve(ages):
    """The share of an origin paid at each age: losses spread over a year, and a Lomax delay."""
    paid = [
        integrate.quad(lambda loss, t=t: stats.lomax.cdf(t - loss, 5, scale=7), 0, 1)[0]
        for t in range(ages + 1)
    ]
    return np.diff(paid) / paid[-1]


def build_walk_covariance(times):
    return np.minimum.outer(times, times) - times[0]


def build_drift_covariance(times):
    return 7.5 * np.exp(-np.abs(np.subtract.outer(times, times)) / 15)


def centre_covariance(covariance, weights=None):
    centring = np.eye(len(covariance)) - (1 / len(covariance) if weights is None else weights)
    return centring @ covariance @ centring.T


def build_market_covariances(model, shares, periods):
    t = np.arange(1.0, len(shares) + 1)
    trend = np.outer(t, t)
    pattern = (
        0.25 * np.outer(np.log(t), np.log(t))
        + 0.01 * trend
        + 0.64 * build_walk_covariance(-1 / t)
        + 0.04 * build_walk_covariance(t)
    )
    return {
        "market_level": 1
        + centre_covariance(0.01 * trend + model.market_level_sd**2 * build_walk_covariance(t)),
        "market_pattern": centre_covariance(pattern, shares),
        "market_speed": model.market_speed_sd**2 * centre_covariance(build_walk_covariance(t) + trend / 9),
        "market_calendar": model.market_calendar_sd**2
        * centre_covariance(build_walk_covariance(np.arange(periods))),
    }


def build_group_covariances(model, shares, periods, noise, level_sd, drift_scale):
    t, identity = np.arange(1.0, len(shares) + 1), np.eye(len(shares))
    roughness = np.exp(3.5 * np.tanh(np.log(noise / 0.009) / 3.5))
    level, drift = (scale**2 / (1 + scale**2 / 9) for scale in (level_sd, drift_scale))
    pattern = model.pattern_slope_sd**2 * np.outer(np.log(t), np.log(t))
    pattern += model.pattern_early_sd**2 * build_walk_covariance(
        -1 / t
    ) + model.pattern_walk_sd**2 * build_walk_covariance(t)
    pattern_multiplier, jumps = (
        roughness**model.drift_power,
        roughness**model.jump_power * model.late_jump_sd**2 * identity,
    )
    return {
        "level": 0.55**2 + level * (centre_covariance(build_walk_covariance(t)) + identity / 10),
        "pattern": pattern_multiplier * centre_covariance(pattern, shares),
        "tail": drift
        * (
            pattern_multiplier * model.late_drift_sd**2 * centre_covariance(build_drift_covariance(t)) + jumps
        ),
        "calendar": drift
        * pattern_multiplier
        * model.calendar_sd**2
        * build_drift_covariance(np.arange(periods)),
    }


def compute_log_means(effects, shares, exposure):
    """Origins by ages. Beyond the periods in `effects`, the latest stands in."""
    origin, column = np.indices((len(shares), len(shares)))
    age, period = column + 1, np.minimum(origin + column, len(effects["calendar"]) - 1)
    return (
        np.log(np.outer(exposure, shares))
        + (effects["market_level"] + effects["level"])[origin]
        + (effects["market_pattern"] + effects["pattern"])[column]
        + (shares @ np.log(age[0]) - np.log(age)) * effects["market_speed"][origin]
        + (1 - np.exp(-(((age - 1) / 4) ** 2))) * effects["tail"][origin]
        + effects["market_calendar"][period]
        + (1 - np.exp(-(age - 1) / 3)) * effects["calendar"][period]
    )


def build_payment_distribution(model, log_mean, noise, size):
    """For each cell, the chance of a payment and the distribution of its amount."""
    mean, age = np.exp(log_mean), np.arange(1, log_mean.shape[1] + 1)
    claims = mean / (noise * age**model.claim_growth)
    probability = special.expit(model.nil_power * np.log(claims) - np.log(model.nil_odds))
    shape = 2 / 3 + 1 / (model.least_variation**2 + 1 / claims)
    return probability, stats.betaprime(shape, 1 + 3 * shape, scale=3 * size * mean / probability)


def simulate_market(model, groups, size, rng):
    """Complete squares of increments from one market."""
    shares, periods = compute_base_curve(size), 2 * size - 1

    def draw_values(covariances):
        return {name: rng.multivariate_normal(0 * c[0], c, method="eigh") for name, c in covariances.items()}

    market, squares = draw_values(build_market_covariances(model, shares, periods)), []
    market["market_level"] -= market["market_level"].mean()  # the noise is relative to an origin's total
    for _ in range(groups):
        priors = (model.noise_prior, model.level_sd_prior, model.drift_scale_prior)
        scales = [rng.lognormal(prior.log_mean, prior.log_sd) for prior in priors]
        group_effects = draw_values(build_group_covariances(model, shares, periods, *scales))
        probability, amount = build_payment_distribution(
            model, compute_log_means(market | group_effects, shares, np.ones(size)), scales[0], 1000
        )
        squares.append(amount.rvs(random_state=rng) * (rng.random(probability.shape) < probability))
    return squares
