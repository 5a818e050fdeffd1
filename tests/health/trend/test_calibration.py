"""Simulation-based calibration: a value from the prior has a uniform rank among the posterior draws.

The true values include the claims two years on, so this tests the forecast too.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import claimcast as cc
from claimcast.bayes.engines.embedded import EmbeddedEngine
from claimcast.bayes.engines.engine import SamplerSettings
from claimcast.health.trend.design import Constants, TrendDesign
from claimcast.health.trend.paths import PathSimulator
from claimcast.health.trend.stan import build_posterior, build_stan_job
from tests.health.inflation.formulas import to_scipy_distribution
from tests.health.trend.formulas import SCALES, UNKNOWN, compute_log_claim_moments, compute_log_factor_moments

MODEL = cc.MedicalTrend(
    disrupted=2012,
    benefit_changes={"A": 2013, "B": {2016: cc.Normal(0.1, 0.05)}},
    noise_prior=cc.LogNormal(1, 0.5),
)
YEARS = {"A": range(2010, 2015), "B": (2010, 2012, 2014), "C": (2011, 2012, 2013), "new": ()}
INSURED = {"A": 8000, "B": 900, "C": 150, "new": 400}
ROWS = pd.DataFrame(
    [
        (name, year, INSURED[name] * 1.1 ** (year - 2010))
        for name, years in YEARS.items()
        for year in (*years, 2016)
    ],
    columns=["product", "year", "exposure"],
).assign(time=lambda rows: rows["year"] - 2010, disrupted=lambda rows: rows["year"] == 2012)
IS_FUTURE = (ROWS["year"] == 2016).to_numpy()
DRAW_COUNT = 49
SIGNIFICANCE_LEVEL = 0.01  # shared among the quantities


def simulate_from_prior(rng):
    true = {
        name: to_scipy_distribution(getattr(MODEL, f"{name}_prior")).rvs(random_state=rng) for name in SCALES
    }
    true |= {"noise": rng.lognormal(1, 0.5), "rho": rng.beta(6, 4)}
    rate, variance = compute_log_factor_moments(0.035, 0.035)
    rate, change = rng.normal(rate, variance**0.5), rng.normal(UNKNOWN[0], UNKNOWN[1] ** 0.5)
    values = true | {"relative_noise": true["noise"], "lam": 0.25, "middle": 2}
    values |= {
        f"raw_{name}": rng.standard_normal(n) for name, n in (("noise", 4), ("one_off", 15), ("shock", 13))
    }
    effects = [
        (ROWS["year"] == 2012, *UNKNOWN),
        ((ROWS["product"] == "A") & (ROWS["year"] >= 2013), change, 0),
        ((ROWS["product"] == "B") & IS_FUTURE, *compute_log_factor_moments(0.1, 0.05)),
    ]
    claims = np.exp(rng.multivariate_normal(*compute_log_claim_moments(ROWS, values, (rate, 0), effects)))
    return true | {"inflation": np.expm1(rate), "benefit_change": np.expm1(change)}, claims


def compute_ranks(seed, thin):
    rng = np.random.default_rng(seed)
    true, claims = simulate_from_prior(rng)
    data = cc.Experience.from_frame(ROWS.assign(claim=np.where(IS_FUTURE, np.nan, claims)))
    design = TrendDesign(data, MODEL, Constants(min_floor=0))
    design.unit = 1.0  # the prior is on the scaled axis, so simulate and fit there
    job = build_stan_job(design)
    job = replace(job, data={**job.data, "prior_only": 0, "pointwise": 0})
    settings = SamplerSettings(seed, 1, 20 * thin, DRAW_COUNT, job.adapt_delta, 6, thin, "unit_e")
    variables = EmbeddedEngine().sample(job, settings, progress=False).variables
    posterior = build_posterior(design, {name: x[:, ::thin] for name, x in variables.items()}, rng)
    paths = PathSimulator(design, posterior, seed)
    future = np.array([paths.draw_claims(product, np.array([2016]))[0] for product in YEARS])
    ranks = [
        (posterior.get_draws(name).reshape(DRAW_COUNT, -1)[:, 0] < value).sum()
        for name, value in true.items()
    ]
    ranks += list((future < claims[IS_FUTURE, None]).sum(axis=1))
    return [*ranks, (future[0] / future[1] < claims[IS_FUTURE][0] / claims[IS_FUTURE][1]).sum()]


@pytest.mark.parametrize(("simulations", "thin"), [(30, 2), pytest.param(500, 4, marks=pytest.mark.long)])
def test_ranks_are_uniform(simulations, thin):
    ranks = np.array([compute_ranks(seed, thin) for seed in range(simulations)])
    bins = 5 if simulations < 500 else 10
    counts = [np.bincount(column * bins // (DRAW_COUNT + 1), minlength=bins) for column in ranks.T]
    assert stats.chisquare(counts, axis=1).pvalue.min() > SIGNIFICANCE_LEVEL / len(counts)
