from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import claimcast as cc
from tests.reserving.triangles import get_codes

SHORT_RUN = {"seed": 1, "chains": 2, "warmup": 150, "draws": 300, "progress": False}
MODEL = cc.CSR(
    gamma_prior=cc.Normal(0.01, 0.04), alpha_prior=cc.Normal(-0.3, 0.5), beta_prior=cc.Normal(-0.2, 0.7)
)


def simulate_square(seed=1, size=10, gamma=0.05, group="all"):
    """Return a full square from the model."""
    rng = np.random.default_rng(seed)
    premium = rng.uniform(800, 1200, size)
    beta = np.r_[-np.geomspace(1.5, 0.05, size - 1), 0]
    location = rng.normal(-0.4, 0.1, (size, 1)) + np.outer((1 - gamma) ** np.arange(size), beta)
    paid = premium[:, None] * rng.lognormal(location, np.geomspace(0.04, 0.005, size))
    return cc.Triangle.from_array(paid, cumulative=True, premium=premium, group=group)


def replace_amounts(triangle, where=np.s_[:0], value=0.0, **settings):
    paid = triangle.cumulative.copy()
    paid[where] = np.where(np.isnan(paid[where]), np.nan, value)
    return cc.Triangle.from_array(paid, cumulative=True, **{"premium": triangle.premium} | settings)


def get_location(fit, code):
    (location,) = [finding.location for finding in fit.findings if finding.code == code]
    return location


def build_regression(triangle, gamma, sigma):
    """Return the model as y = X (alpha, beta) + noise, with MODEL's priors."""
    origin, age = np.nonzero(triangle.cumulative > 0)
    origins, ages = triangle.cumulative.shape
    design = np.hstack([np.eye(origins)[origin], np.eye(ages)[age, :-1] * (1 - gamma) ** origin[:, None]])
    mean, sd = (np.repeat(pair, [origins, ages - 1]) for pair in ([-0.3, -0.2], [0.5, 0.7]))
    y = np.log(triangle.cumulative[origin, age] / triangle.premium[origin])
    return y, design, mean, np.diag(sd**2), np.diag(sigma[age] ** 2)


@pytest.fixture(scope="module")
def triangle():
    return simulate_square().as_of(10)


@pytest.fixture(scope="module")
def fit(triangle):
    return MODEL.fit(triangle, seed=1, progress=False)


def test_log_density_equals_multivariate_normal(triangle):
    pytest.importorskip("stanli")
    from claimcast.bayes.engines.embedded import build_stan_model

    triangle = replace_amounts(triangle, np.s_[2, 0])
    job = MODEL._build_job(triangle, prior_only=False)
    program = build_stan_model(replace(job, data={**job.data, "prior_only": 0, "pointwise": 0}))

    def compute_log_density(point):
        gamma, share = 1 - np.exp(0.02 * point[0]), special.expit(point[1:])
        steps = 1e-10 + (1 - 1e-10) * share
        y, design, mean, prior, noise = build_regression(triangle, gamma, np.sqrt(steps[::-1].cumsum()[::-1]))
        likelihood = stats.multivariate_normal(design @ mean, design @ prior @ design.T + noise).logpdf(y)
        jacobian = 0.02 * point[0] + np.log(share * (1 - share)).sum()
        return likelihood + stats.norm.logpdf(gamma, 0.01, 0.04) + jacobian

    points = np.random.default_rng(1).normal([0, *[-7] * 10], 2, (20, 11))
    differences = [program.log_prob_grad(point)[0] - compute_log_density(point) for point in points]
    assert np.ptp(differences) < 1e-6
    gradient = [
        (compute_log_density(points[0] + step) - compute_log_density(points[0] - step)) / 2e-4
        for step in 1e-4 * np.eye(11)
    ]
    np.testing.assert_allclose(program.log_prob_grad(points[0])[1], gradient, rtol=1e-4, atol=1e-4)


def test_alpha_and_beta_follow_conditional_normal(fit, triangle):
    draws = fit._state.runs[""].posterior.get_draws
    standardised = []
    for gamma, sigma, alpha, beta in zip(*map(draws, ("gamma", "sigma", "alpha", "beta")), strict=True):
        y, design, mean, prior, noise = build_regression(triangle, gamma, sigma)
        precision = np.linalg.inv(prior) + design.T @ np.linalg.solve(noise, design)
        location = np.linalg.solve(
            precision, np.linalg.solve(prior, mean) + design.T @ np.linalg.solve(noise, y)
        )
        standardised.append((np.r_[alpha, beta] - location) @ np.linalg.cholesky(precision))
    error = 1 / np.sqrt(len(standardised))
    assert np.abs(np.mean(standardised, axis=0)).max() < 4 * error
    assert np.abs(np.cov(standardised, rowvar=False) - np.eye(19)).max() < 5.5 * error


def test_simulated_parameters_are_recovered(fit):
    assert fit.converged
    gamma = fit.summary().set_index("parameter").loc["gamma"]
    assert abs(gamma["mean"] - 0.05) < 3 * gamma["sd"] < 0.03
    (total,) = fit.totals().itertuples()
    assert abs(total.ultimate - simulate_square().cumulative[:, -1].sum()) < 3 * total.sd


def test_reserve_is_lognormal_mean_less_paid(fit, triangle):
    draws = fit._state.runs[""].posterior.get_draws
    ultimate = triangle.premium * np.exp(draws("alpha") + draws("sigma")[:, -1:] ** 2 / 2)
    expected = (ultimate - triangle.latest)[:, 1:]
    reserves = fit.reserves()
    assert reserves["reserve"][0] == 0
    assert (
        np.abs(reserves["reserve"][1:] - expected.mean(axis=0)) < 4 * reserves["sd"][1:] / 4000**0.5
    ).all()
    np.testing.assert_allclose(fit._compute_expected_values("")["all"].ravel(), expected.sum(axis=1))
    assert fit.cash_flows()["payment"].sum() == pytest.approx(reserves["reserve"].sum())


def test_pointwise_likelihood_and_replicates_match_model(fit, triangle):
    run = fit._state.runs[""]
    gamma, sigma, alpha, beta = (
        run.posterior.get_draws(name)[0] for name in ("gamma", "sigma", "alpha", "beta")
    )
    y, design, _, _, noise = build_regression(triangle, gamma, sigma)
    pointwise = stats.norm.logpdf(y, design @ np.r_[alpha, beta], np.sqrt(np.diag(noise)))
    np.testing.assert_allclose(run.densities["log_lik"][0, 0], pointwise, atol=1e-8)
    observed = triangle.cumulative[triangle.observed]
    np.testing.assert_allclose(np.median(fit.posterior_predictive(), axis=0), observed, rtol=0.12)


def test_prior_only_fit_recovers_priors(fit):
    summary = fit.prior().summary().set_index("parameter")
    for name, mean, sd in (("gamma", 0.01, 0.04), ("alpha[3]", -0.3, 0.5), ("beta[2]", -0.2, 0.7)):
        assert summary.loc[name, ["mean", "sd"]].tolist() == pytest.approx([mean, sd], abs=0.08 * sd)
    assert summary.loc["sigma[10]", "mean"] == pytest.approx(2 / 3, abs=0.02)


def test_saved_fit_reproduces_reserves(fit, tmp_path):
    reopened = cc.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(reopened.reserves(), fit.reserves(), check_exact=True)
    assert repr(reopened) == repr(fit)


def test_premium_barely_matters_under_wide_priors(triangle):
    with_premium, without = (
        cc.CSR().fit(data, **SHORT_RUN).totals().iloc[0]
        for data in (triangle, replace_amounts(triangle, premium=None))
    )
    assert abs(with_premium["reserve"] - without["reserve"]) < 0.25 * without["sd"]


def test_zero_amount_is_excluded_and_reported(triangle):
    fit = cc.CSR().fit(replace_amounts(triangle, np.s_[2, 0]), **SHORT_RUN)
    assert "csr-cells-excluded" in get_codes(fit)
    assert fit.idata.observed_data["value"].size == triangle.observed.sum() - 1


def test_claim_free_origin_gets_only_future_payments(fit, triangle):
    empty = cc.CSR().fit(replace_amounts(triangle, np.s_[[2, 9], :]), **SHORT_RUN)
    assert get_location(empty, "csr-origin-without-payments").origin == 3
    actual, reference = empty.reserves(), fit.reserves()
    assert (np.abs(actual["reserve"] - reference["reserve"]) < 0.15 * reference["ultimate"]).all()


def test_claim_free_ages_get_no_payment(triangle):
    late = cc.CSR().fit(replace_amounts(triangle, np.s_[:, :2]), **SHORT_RUN)
    assert late._get_projection(None).next_diagonal[-1] == 0
    short = cc.CSR().fit(replace_amounts(triangle, np.s_[0, :]), **SHORT_RUN)
    assert short.reserves()["reserve"][1] == 0
    assert get_location(short, "csr-age-without-payments").age == 10


def test_completed_development_gives_negligible_reserve():
    paid = simulate_square().cumulative.copy()
    paid[:, 2:] = paid[:, [1]]
    fit = cc.CSR().fit(cc.Triangle.from_array(paid, cumulative=True).as_of(10), seed=1, progress=False)
    assert fit.converged
    assert (fit.reserves()[["reserve", "sd"]][:9].abs() < 0.1).all(axis=None)


def test_failed_group_is_reported_and_affects_no_other():
    good = simulate_square(group="good").as_of(10)
    tiny = cc.Triangle.from_array([[1, 2], [1, np.nan]], cumulative=True, group="tiny")
    both = cc.CSR().fit([tiny, good], **SHORT_RUN)
    assert both.failures()["group"].tolist() == ["tiny"]
    pd.testing.assert_frame_equal(both.totals(), cc.CSR().fit(good, **SHORT_RUN).totals(), check_exact=True)
    with pytest.raises(cc.FitError, match="3 positive cumulative amounts"):
        cc.CSR().fit(tiny)


def test_small_triangle_reports_prior_dominance_and_extreme_draws(fit):
    codes = get_codes(cc.CSR().fit(simulate_square().as_of(4), **SHORT_RUN))
    assert {"csr-variance-prior-dominates", "extreme-draws"} <= set(codes)
    assert not fit.warnings


@pytest.mark.parametrize(
    "priors",
    [{"gamma_prior": 0.05}, {"alpha_prior": cc.Cauchy(0, 1)}, {"variance_step_prior": cc.Uniform(-1, 1)}],
)
def test_invalid_prior_raises(priors):
    with pytest.raises(cc.InputError, match=next(iter(priors))):
        cc.CSR(**priors)


@pytest.mark.parametrize("engine", ["cmdstan"], indirect=True)
def test_engines_agree(engine, fit, triangle):
    actual, reference = fit.summary(), MODEL.fit(triangle, seed=1, engine=engine, progress=False).summary()
    assert (np.abs(reference["mean"] - actual["mean"]) < 0.2 * actual["sd"]).all()
    np.testing.assert_allclose(reference["sd"], actual["sd"], rtol=0.25)


def test_mean_increments_sum_to_expected_reserve(fit, triangle):
    ultimates = fit._compute_mean_increments("all", np.arange(50)).sum(axis=2)
    np.testing.assert_allclose(
        (ultimates - triangle.latest)[:, 1:].sum(axis=1), fit._compute_expected_values("")["all"].ravel()[:50]
    )
