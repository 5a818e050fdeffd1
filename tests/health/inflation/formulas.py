"""The inflation model written out with dense matrices and SciPy, independently of the package."""

import numpy as np
import pandas as pd
from scipy import stats

import claimcast as cc


def simulate_ragged_experience():
    """Simulated products that start late, end early, miss years, or have a single year."""
    years = {
        "long": [2010, 2011, 2012, 2013, 2014, 2015],
        "gaps": [2010, 2013, 2015],
        "ended": [2011, 2012],
        "single": [2015],
        "late": [2014, 2015],
    }
    rng = np.random.default_rng(5)
    rows = [
        (
            product,
            year,
            exposure,
            level * (1 + 0.03 * (year - 2016)) + rng.normal(0, 1500 / np.sqrt(exposure)),
        )
        for (product, product_years), level in zip(years.items(), (900, 1300, 700, 1000, 1500), strict=True)
        for year, exposure in zip(product_years, rng.integers(80, 2000, len(product_years)), strict=True)
    ]
    rows += [("late", 2017, 333, np.nan), ("gaps", 2016, 50, np.nan)]
    return pd.DataFrame(rows, columns=["product", "year", "exposure", "claim"])


def compute_covariance(times, exposures, reference_exposure, rho, lam, iota):
    """Return S over sigma^2."""
    times, exposures = np.asarray(times, float), np.asarray(exposures, float)
    correlation = (1 - lam) * rho ** np.abs(times[:, None] - times) + lam
    scale = (1 + iota * times) / np.sqrt(exposures)
    return reference_exposure * np.outer(scale, scale) * correlation


def to_scipy_distribution(prior):
    match prior:
        case cc.Normal(mean, sd):
            return stats.norm(mean, sd)
        case cc.LogNormal(log_mean, log_sd):
            return stats.lognorm(log_sd, scale=np.exp(log_mean))
        case cc.Cauchy(location, scale):
            return stats.cauchy(location, scale)
        case cc.StudentT(df, location, scale):
            return stats.t(df, location, scale)
        case cc.Beta(a, b):
            return stats.beta(a, b)
        case cc.Uniform(lower, upper):
            return stats.uniform(lower, upper - lower)


def compute_log_prior(model, values, per_person, *, top_level_only=False):
    """`values` are on the scaled axis, and hold `variance` for sigma^2."""
    noise = 0
    default_level_prior = cc.Uniform(0.25, 4) if model.level == "uniform" else cc.LogNormal(0.25, 0.75)
    priors = {
        "inflation": model.inflation_prior,
        "variance": model.variance_prior,
        "sigma_b": model.sigma_b_prior or cc.Cauchy(0, 0.01),
        "sigma_a": model.sigma_a_prior or cc.Normal(0, 0.75),
        "alpha" if model.level == "hierarchical" else "level": model.level_prior or default_level_prior,
        "rho": model.rho,
        "lam": model.lam,
    }
    if model.level == "hierarchical" and not top_level_only:
        priors["level"] = cc.LogNormal(np.log(values["alpha"]), values["sigma_a"])
    if model.noise_prior:  # on sigma x per_person, and so with a Jacobian for the variance
        del priors["variance"]
        noise = to_scipy_distribution(model.noise_prior).logpdf(np.sqrt(values["variance"]) * per_person)
        noise -= 0 if top_level_only else np.log(values["variance"]) / 2
    return noise + sum(
        to_scipy_distribution(prior).logpdf(values[name]).sum()
        for name, prior in priors.items()
        if name in values
    )
