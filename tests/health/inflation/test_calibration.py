"""Simulation-based calibration: a value from the prior has a uniform rank among the posterior draws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import claimcast as cc
from claimcast.bayes.engines.embedded import EmbeddedEngine
from claimcast.bayes.engines.engine import SamplerSettings
from claimcast.bayes.model import SINGLE_PART, build_parts
from claimcast.health.inflation.design import build_posterior, build_stan_job
from tests.health.inflation.formulas import (
    compute_covariance,
    simulate_ragged_experience,
    to_scipy_distribution,
)

MODELS = {
    "pooled": cc.ProductInflation("pooled", "lognormal", rho=0.6, lam=0.25),
    "hierarchical": cc.ProductInflation("hierarchical", "uniform", rho=0.6, lam=0.25, iota=0.04),
    "correlated": cc.ProductInflation("hierarchical", "hierarchical", rho=cc.Beta(6, 4), lam=cc.Beta(3, 9)),
}
DRAW_COUNT = 49
SIGNIFICANCE_LEVEL = 0.01  # for one model, shared among its quantities


def draw_true_values(model, products, rng):
    true = {"inflation": rng.normal(0.03, 0.03), "sigma": np.sqrt(abs(rng.normal(0, 0.5)))}
    if model.slope == "hierarchical":
        true["sigma_b"] = abs(0.01 * rng.standard_cauchy())
    true["product_inflation"] = rng.normal(true["inflation"], true.get("sigma_b", 0), products)
    if model.level == "uniform":
        true["level"] = rng.uniform(0.25, 4, products)
    elif model.level == "lognormal":
        true["level"] = rng.lognormal(0.25, 0.75, products)
    else:
        true |= {"alpha": rng.lognormal(0.25, 0.75), "sigma_a": abs(rng.normal(0, 0.75))}
        true["level"] = rng.lognormal(np.log(true["alpha"]), true["sigma_a"], products)
    varying = [name for name in ("rho", "lam") if isinstance(getattr(model, name), cc.Beta)]
    return true | {
        name: to_scipy_distribution(getattr(model, name)).rvs(random_state=rng) for name in varying
    }


def compute_ranks(model, experience, seed, thin):
    rng, design = np.random.default_rng(seed), build_parts(model, experience)[SINGLE_PART]
    design.unit = 1.0  # the prior is on the scaled axis, so simulate and fit there
    true = draw_true_values(model, len(design.histories), rng)
    for p, (product, history) in enumerate(design.histories.items()):
        time, pair = (
            design.compute_time(history.years),
            (true.get("rho", model.rho), true.get("lam", model.lam)),
        )
        S = compute_covariance(
            time, history.get_exposure(history.years), design.reference_exposure, *pair, model.iota
        )
        trend = true["level"][p] * (1 + true["product_inflation"][p] * time)
        design.histories[product] = replace(
            history, claims=rng.multivariate_normal(trend, true["sigma"] ** 2 * S)
        )
    job = build_stan_job(design, prior_only=False)
    job = replace(job, data={**job.data, "prior_only": 0, "pointwise": 0})
    settings = SamplerSettings(seed, 1, 50 * thin, DRAW_COUNT, job.adapt_delta, 10, thin)
    variables = EmbeddedEngine().sample(job, settings, progress=False).variables
    posterior = build_posterior(design, {name: x[:, ::thin] for name, x in variables.items()})
    return np.hstack([(posterior.get_draws(name) < value).sum(axis=0) for name, value in true.items()])


@pytest.mark.parametrize(("simulations", "thin"), [(80, 3), pytest.param(1000, 10, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", MODELS)
def test_ranks_are_uniform(name, simulations, thin):
    experience = cc.read_experience(simulate_ragged_experience())
    rank_matrix = np.array(
        [compute_ranks(MODELS[name], experience, seed, thin) for seed in range(simulations)]
    )
    bins = 5 if simulations < 500 else 10
    counts = [np.bincount(column * bins // (DRAW_COUNT + 1), minlength=bins) for column in rank_matrix.T]
    assert stats.chisquare(counts, axis=1).pvalue.min() > SIGNIFICANCE_LEVEL / len(counts)
