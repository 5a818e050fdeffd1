"""The equations of docs/reference/paid-incurred.md for yearly triangles, implemented independently."""

from dataclasses import replace

import numpy as np
from scipy import integrate, special, stats

from tests.reserving.models.runoff import formulas as runoff


def build_market_covariances(model, shares, periods):
    t = np.arange(1.0, len(shares) + 1)
    return {
        "market_case_pattern": 1 + runoff.build_market_covariances(model, shares, periods)["market_pattern"],
        "market_adequacy": model.market_adequacy_sd**2
        * runoff.centre_covariance(runoff.build_walk_covariance(np.arange(periods))),
        "market_origin_adequacy": (2 / 3 * model.market_adequacy_sd) ** 2
        * runoff.centre_covariance(runoff.build_walk_covariance(t)),
        "market_trust": np.array([[model.market_trust_sd**2]]),
    }


def build_group_covariances(model, shares, periods, noise, scale):
    t = np.arange(1.0, len(shares) + 1)
    pattern_multiplier = np.exp(3.5 * np.tanh(np.log(noise / 0.009) / 3.5)) ** model.drift_power
    adequacy_multiplier = pattern_multiplier * scale**2 / (1 + scale**2 / 9)
    pattern = model.case_slope_sd**2 * np.outer(
        np.log(t), np.log(t)
    ) + model.case_walk_sd**2 * runoff.build_walk_covariance(t)
    by_origin = model.origin_adequacy_sd**2 * runoff.centre_covariance(runoff.build_drift_covariance(t))
    return {
        "case_pattern": pattern_multiplier
        * (model.case_level_sd**2 + runoff.centre_covariance(pattern, shares)),
        "adequacy": adequacy_multiplier
        * model.adequacy_sd**2
        * (runoff.build_drift_covariance(np.arange(periods)) + 0.16 * np.eye(periods)),
        "origin_adequacy": adequacy_multiplier
        * (by_origin + model.origin_adequacy_jump_sd**2 * np.eye(len(t))),
        "trust": np.array([[model.trust_sd**2]]),
    }


def compute_steady_case_reserves(effects, shares, exposure):
    """Origins by ages. Beyond the periods in `effects`, the latest stands in."""
    size, t = len(shares), np.arange(1, len(shares) + 1)
    unpaid = np.array([integrate.quad(lambda x, a=a: stats.lomax.sf(a - x, 5, scale=7), 0, 1)[0] for a in t])
    means = np.empty((size, size))
    for i, a in np.ndindex(size, size):
        later = np.where(t > a + 1, shares, 0) if a + 1 < size else 1.0 * (t == size)
        c = min(i + a, len(effects["adequacy"]) - 1)
        by_age = (
            effects["market_pattern"]
            + effects["pattern"]
            + (shares @ np.log(t) - np.log(t)) * effects["market_speed"][i]
            + (1 - np.exp(-(((t - 1) / 4) ** 2))) * effects["tail"][i]
        )
        log_mean = (
            sum(
                effects[name][i]
                for name in ("market_level", "level", "market_origin_adequacy", "origin_adequacy")
            )
            + later @ by_age / later.sum()
            + effects["market_calendar"][c]
            + effects["market_case_pattern"][a]
            + effects["case_pattern"][a]
            + effects["market_adequacy"][c]
            + (1 + 2 / t[a]) * effects["adequacy"][c]
        )
        means[i, a] = exposure[i] * 0.6 * unpaid[a] / (1 - unpaid[-1]) * np.exp(log_mean)
    return means


def compute_next_means(model, effects, age, steady_payment, steady_case, ratio):
    """The mean payment at a column, and a function from the payment to the mean case reserve."""
    trust, log_age = effects["market_trust"] + effects["trust"], np.log((age + 1) / 4)
    w = special.expit(special.logit(model.case_weight) + model.case_weight_slope * log_age + trust)
    r = special.expit(special.logit(model.persistence) + model.persistence_slope * log_age + trust)
    strength = np.maximum(ratio, 0) ** model.case_power
    payment, case = steady_payment * (1 - w + w * strength), steady_case * (1 - r + r * strength)
    return payment, lambda paid: case * ((case + payment) / (case + np.maximum(paid, 0))) ** model.drawdown


def build_distributions(model, effects, payments, cases, size):
    """For payments and for case reserves of these means: the chance of an amount, and its distribution."""
    case_model = replace(
        model, claim_growth=model.case_claim_growth, least_variation=model.case_least_variation
    )
    return (
        runoff.build_payment_distribution(model, np.log(payments), effects["noise"], size),
        runoff.build_payment_distribution(
            case_model, np.log(cases), effects["noise"] * effects["case_noise"], size
        ),
    )


def compute_log_likelihoods(model, effects, shares, exposure, size, paid, case):
    """Of each increment and each case reserve, as origins by ages."""
    steady = (
        np.exp(runoff.compute_log_means(effects, shares, exposure)),
        compute_steady_case_reserves(effects, shares, exposure),
    )
    payments, cases = np.empty((2, *paid.shape))
    for age in range(len(shares)):
        ratio = case[:, age - 1] / size / steady[1][:, age - 1] if age else 1
        payments[:, age], compute_case_mean = compute_next_means(
            model, effects, age, steady[0][:, age], steady[1][:, age], ratio
        )
        cases[:, age] = compute_case_mean(paid[:, age] / size)
    return [
        np.where(amounts > 0, np.log(probability) + distribution.logpdf(amounts), np.log1p(-probability))
        for amounts, (probability, distribution) in zip(
            (paid, case), build_distributions(model, effects, payments, cases, size), strict=True
        )
    ]


def simulate_origin(model, effects, shares, exposure, size, origin, age, case, count, rng):
    """What an origin pays after this column, at which its case reserve is `case`."""
    steady = (
        np.exp(runoff.compute_log_means(effects, shares, exposure)),
        compute_steady_case_reserves(effects, shares, exposure),
    )
    total, case = np.zeros(count), np.full(count, case)

    def draw_values(kind_index, means, age):
        tiled = np.repeat(means[:, None], age + 1, axis=1)
        probability, distribution = build_distributions(model, effects, tiled, tiled, size)[kind_index]
        return (distribution.rvs(random_state=rng) * (rng.random(probability.shape) < probability))[:, -1]

    for later in range(age + 1, len(shares)):
        ratio = case / size / steady[1][origin, later - 1]
        mean, compute_case_mean = compute_next_means(
            model, effects, later, steady[0][origin, later], steady[1][origin, later], ratio
        )
        paid = draw_values(0, mean, later)
        total, case = total + paid, draw_values(1, compute_case_mean(paid / size), later)
    return total
