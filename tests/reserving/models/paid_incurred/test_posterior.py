"""The paid-incurred model against its equations."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import claimcast as cc
from claimcast.bayes.fit import get_fit_state
from claimcast.bayes.model import build_parts
from claimcast.bayes.posterior import Variable
from tests.reserving.models.paid_incurred import formulas
from tests.reserving.models.runoff import formulas as runoff
from tests.reserving.triangles import simulate_increments

MODEL = cc.PaidIncurred(
    tail=None, case_weight=0.7, persistence=0.6, drawdown=0.4, case_power=0.7, adequacy_sd=0.1
)
SIZE = 5
SHARES = runoff.compute_base_curve(SIZE)
SHORT = {"seed": 1, "chains": 2, "warmup": 150, "draws": 500, "progress": False}


@pytest.fixture(scope="module")
def pair():
    """With a cell that pays nothing, a recovery, and a zero and a negative case reserve."""
    paid = np.array([simulate_increments(1, SIZE, SIZE), 40 * simulate_increments(2, SIZE, SIZE)])
    case = np.array([1.5 * simulate_increments(3, SIZE, SIZE), 60 * simulate_increments(4, SIZE, SIZE)])
    paid[0, 1, 2], paid[1, 0, 3], case[0, 0, 3], case[1, 1, 2] = 0, -50, 0, -30
    totals = paid.cumsum(axis=2)
    return cc.Triangles(
        cc.Triangle.from_array(
            totals[k], cumulative=True, incurred=totals[k] + case[k], premium=premium, group="ab"[k]
        )
        for k, premium in enumerate(([9, 10, 12, 11, 14], None))
    )


@pytest.fixture(scope="module")
def fits(pair):
    return {
        "exact": MODEL.fit(pair, **SHORT),
        "approximate": MODEL.fit(pair, seed=1, method="approximate", draws=250),
    }


def get_effects(fit, group, draw=0):
    posterior = get_fit_state(fit).runs[""].posterior
    return {n: posterior.get_draws(n)[draw if "market" in n else (draw, group)] for n in posterior.variables}


def compute_exposure_and_size(triangle):
    exposure = np.ones(SIZE) if triangle.premium is None else triangle.premium / triangle.premium.mean()
    return exposure, np.nansum(triangle.incremental.clip(min=0)) / np.outer(exposure, SHARES)[
        triangle.observed
    ].sum()


def assert_likelihood(fit, pair):
    cells = [
        formulas.compute_log_likelihoods(
            MODEL,
            get_effects(fit, k),
            SHARES,
            *compute_exposure_and_size(t),
            t.incremental,
            t.incurred - t.cumulative,
        )
        for k, t in enumerate(pair.values())
    ]
    expected = np.concatenate([item[kind][pair["a"].observed] for kind in (0, 1) for item in cells])
    np.testing.assert_allclose(get_fit_state(fit).runs[""].densities["log_lik"][0, 0], expected, atol=2e-3)


def test_likelihood_matches_the_equations_on_each_engine(pair, engine):
    assert_likelihood(MODEL.fit(pair, engine=engine, **SHORT), pair)


def test_approximate_likelihood_matches_the_equations(fits, pair):
    assert_likelihood(fits["approximate"], pair)


def test_stan_prior_has_the_documented_covariances(pair):
    prior, distances = MODEL.fit(pair, prior_only=True, **SHORT), {}
    for draw in range(0, 1000, 4):
        effects = get_effects(prior, 1, draw)
        covariances = formulas.build_market_covariances(MODEL, SHARES, SIZE)
        covariances |= formulas.build_group_covariances(
            MODEL, SHARES, SIZE, effects["noise"], effects["adequacy_scale"]
        )
        for name, covariance in covariances.items():
            values, rank = np.atleast_1d(effects[name]), np.linalg.matrix_rank(covariance, 1e-9)
            distance = values @ np.linalg.pinv(covariance, 1e-9) @ values
            distances.setdefault(name, []).append(stats.chi2.cdf(distance, rank))
    assert {name: np.mean(item) for name, item in distances.items()} == approx(
        dict.fromkeys(distances, 0.5), abs=0.08
    )


def test_linearization_is_tangent_across_gaps(pair):
    paid, incurred = pair["a"].cumulative.copy(), pair["a"].incurred.copy()
    paid[1, 1] = incurred[0, 2] = np.nan
    gaps = cc.Triangle.from_array(paid, cumulative=True, incurred=incurred, group="a")
    design = build_parts(replace(MODEL, one_off=3), cc.Triangles([gaps, pair["b"]]))[""].joint
    rng = np.random.default_rng(1)
    market_terms, group_terms = (
        rng.normal(0, 0.3, shape)
        for shape in ((1, len(design.market_variance)), (2, 1, len(design.group_layer.variances)))
    )
    linearized = design.linearize_at(market_terms[0], group_terms[:, 0])
    perturbed = [x + rng.normal(0, 1e-5, x.shape) for x in (market_terms, group_terms)]
    linear = linearized.observations.sum_effects(
        linearized.build_loadings(linearized.market_layer),
        linearized.build_loadings(linearized.group_layer),
        *perturbed,
    )
    np.testing.assert_allclose(linear, design.compute_log_means(*perturbed), atol=2e-8)


def test_approximation_matches_the_sampler(fits):
    exact, approximate = (fit.quantile([0.1, 0.5, 0.9])["reserve"].to_numpy() for fit in fits.values())
    assert approximate == approx(exact, rel=0.12)


def test_forecast_matches_the_equations(fits, pair):
    """One draw of the effects, repeated, with no calendar effect to go on."""
    model = replace(MODEL, market_calendar_sd=1e-4, calendar_sd=1e-4)
    state = get_fit_state(fits["approximate"])
    run = state.runs[""]
    constant = {
        name: Variable(
            item.dims, np.broadcast_to(item.values[:1, :1] * ("calendar" not in name), item.values.shape)
        )
        for name, item in run.posterior.variables.items()
    }
    runs = {"": replace(run, posterior=replace(run.posterior, variables=constant))}
    fit, triangle = replace(state, model=model, runs=runs).build_fit(), pair["a"]
    case = (triangle.incurred - triangle.cumulative)[3, 1]
    arguments = (model, get_effects(fit, 0), SHARES, *compute_exposure_and_size(triangle), 3, 1, case)
    expected = formulas.simulate_origin(*arguments, 4000, np.random.default_rng(1))
    assert stats.ks_2samp(fit.reserve_draws("a").iloc[:, 3], expected).pvalue > 0.001
