"""The run-off model against its equations, and against data simulated from them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import claimcast as cc
from claimcast.bayes.model import build_parts
from claimcast.reserving.models.runoff.approximation import fit_approximation
from claimcast.reserving.models.runoff.distribution import PaymentDistribution
from claimcast.reserving.models.runoff.sampling import build_posterior, build_stan_job
from tests.reserving.models.runoff import formulas
from tests.reserving.triangles import build_incremental, compute_diagonal_index, simulate_increments

MODEL = cc.Runoff(late_drift_sd=0.3, calendar_sd=0.15, market_speed_sd=0.05, nil_odds=0.1, claim_growth=0.5)
SIZE = 5
SCALES = ("noise", "level_sd", "drift_scale")


@pytest.fixture(scope="module")
def pair():
    first, second = simulate_increments(1, SIZE, SIZE), 40 * simulate_increments(2, SIZE, SIZE)
    first[1, 2], second[0, 3] = 0, -50
    return cc.Triangles(
        [
            build_incremental(first, premium=[9, 10, 12, 11, 14], group="a"),
            build_incremental(second, group="b"),
        ]
    )


@pytest.fixture(scope="module")
def fit(pair):
    return MODEL.fit(pair, seed=1, progress=False)


def compute_exposure_and_size(triangle, shares):
    exposure = np.ones(SIZE) if triangle.premium is None else triangle.premium / triangle.premium.mean()
    return exposure, np.nansum(triangle.incremental.clip(min=0)) / np.outer(exposure, shares)[
        triangle.observed
    ].sum()


def select_group(values, group):
    return {name: value if "market" in name else value[group] for name, value in values.items()}


def compute_log_densities(values, pair, shares):
    """The log density of the market and the log scales, of the groups' effects, and of each cell."""

    def normal(effects, covariances):
        return sum(
            stats.multivariate_normal(cov=c, allow_singular=True).logpdf(effects[n])
            for n, c in covariances.items()
        )

    prior, effects, cells = normal(values, formulas.build_market_covariances(MODEL, shares, SIZE)), 0, []
    for group, triangle in enumerate(pair.values()):
        item, (exposure, size) = select_group(values, group), compute_exposure_and_size(triangle, shares)
        level = MODEL.volume_sd_prior if triangle.premium is None else MODEL.level_sd_prior
        for name, prior_distribution in zip(
            SCALES, (MODEL.noise_prior, level, MODEL.drift_scale_prior), strict=True
        ):
            prior += stats.norm.logpdf(
                np.log(item[name]), prior_distribution.log_mean, prior_distribution.log_sd
            )
        effects += normal(
            item, formulas.build_group_covariances(MODEL, shares, SIZE, *(item[name] for name in SCALES))
        )
        probability, amount = formulas.build_payment_distribution(
            MODEL, formulas.compute_log_means(item, shares, exposure), item["noise"], size
        )
        paid = triangle.incremental
        cells += [
            np.where(paid > 0, np.log(probability) + amount.logpdf(paid), np.log1p(-probability))[
                triangle.observed
            ]
        ]
    return prior, effects, np.concatenate(cells)


@pytest.fixture(scope="module")
def shares(pair):
    shares = build_parts(MODEL, pair)[""].design.grid.shares
    np.testing.assert_allclose(shares, formulas.compute_base_curve(SIZE), rtol=1e-4)
    return shares


def test_log_density_matches_the_equations(pair, shares):
    pytest.importorskip("stanli")
    from claimcast.bayes.engines.embedded import build_stan_model

    market = build_parts(MODEL, pair)[""]
    job = build_stan_job(fit_approximation(market.design), "runoff")
    program = build_stan_model(replace(job, data={**job.data, "prior_only": 0, "pointwise": 0}))

    def compute_effects(points):
        settings = {"chains": len(points), "warmup": 0, "samples": 1, "refresh": 0, "parallel_chains": 1}
        # A chain that takes one step of next to no length reports the model's parameters at its start.
        constant = program.sample(inits=points, adapt_engaged=False, step_size=1e-14, max_depth=1, **settings)
        return build_posterior(
            market.design, {name: constant.draws(name) for name in constant.variables}, has_group_axis=True
        )

    gaps = []
    for point in np.random.default_rng(2).normal(0, 1.5, (8, program.n_unconstrained)):
        # The Jacobian of the sampler's coordinates is estimated by finite differences.
        perturbed = compute_effects(np.vstack([point, point + 1e-6 * np.eye(len(point))]))
        columns = [
            np.log(perturbed.get_draws(n)) if n in SCALES else perturbed.get_draws(n)
            for n in perturbed.variables
        ]
        table = np.hstack([column.reshape(len(column), -1) for column in columns])
        volume = np.log(np.linalg.svd((table[1:] - table[0]) / 1e-6, compute_uv=False)).sum()
        prior, effects, cells = compute_log_densities(
            {n: perturbed.get_draws(n)[0] for n in perturbed.variables}, pair, shares
        )
        gaps.append(program.log_prob_grad(point)[0] - prior - effects - cells.sum() - volume)
    assert np.ptp(gaps) < 3e-4


def test_pointwise_likelihood_is_in_currency(fit, pair, shares):
    run = fit._state.runs[""]
    prior, _, cells = compute_log_densities(
        {n: run.posterior.get_draws(n)[0] for n in run.posterior.variables}, pair, shares
    )
    np.testing.assert_allclose(run.densities["log_lik"][0, 0], cells, atol=2e-5)
    assert run.densities["log_prior"][0, 0] == pytest.approx(prior)


def test_payment_distribution_matches_scipy():
    log_mean = np.log([[0.002, 0.02, 2.0]])
    payment = PaymentDistribution.from_mean(MODEL, log_mean, np.log(0.01), np.log([1, 2, 3]))
    probability, amount = formulas.build_payment_distribution(MODEL, log_mean, 0.01, 1)
    np.testing.assert_allclose(probability * amount.mean(), np.exp(log_mean))
    np.testing.assert_allclose(payment.variance, probability * amount.moment(2) - np.exp(2 * log_mean))
    np.testing.assert_allclose(
        payment.compute_log_density(np.array(0.3)), np.log(probability) + amount.logpdf(0.3)
    )
    draws = (
        PaymentDistribution(*(np.repeat(part.T, 20_000, axis=1) for part in payment))
        .draw_amounts(np.random.default_rng(1))
        .T
    )
    np.testing.assert_allclose((draws > 0).mean(axis=0), probability[0], atol=0.012)
    for column, percentiles in zip(draws.T, amount.cdf(draws).T, strict=True):
        assert stats.kstest(percentiles[column > 0], "uniform").pvalue > 0.001


def test_future_shocks_preserve_the_expected_reserve(pair):
    volatile = replace(MODEL, market_calendar_sd=0.25, calendar_sd=0.5)
    fit = volatile.fit(pair, seed=1, progress=False, draws=6000)
    for group, expected in fit._compute_expected_values("").items():
        gap = fit.reserve_draws(group).sum(axis=1) - expected.ravel()
        assert abs(gap.mean()) < 4 * gap.sem() < 0.04 * expected.mean()


def test_prior_has_the_documented_covariances(fit, shares):
    prior = fit.prior()
    posterior = prior._state.runs[""].posterior
    assert prior.converged
    assert not any(finding.code.startswith("prior-conflict") for finding in prior.findings)
    for name, covariance in formulas.build_market_covariances(MODEL, shares, SIZE).items():
        np.testing.assert_allclose(
            np.cov(posterior.get_draws(name).T), covariance, atol=0.15 * covariance.max()
        )
    for name, prior_distribution in (("noise", MODEL.noise_prior), ("level_sd", MODEL.level_sd_prior)):
        logs = (
            np.log(posterior.get_draws(name)[:, 0]) - prior_distribution.log_mean
        ) / prior_distribution.log_sd
        assert (logs.mean(), logs.std()) == pytest.approx((0, 1), abs=0.08)


def compute_outcome_percentiles(markets, groups, size, **sampler):
    rng = np.random.default_rng(1)
    model = cc.Runoff(noise_prior=cc.LogNormal(-5.5, 1))
    paid, segments = [], {}
    for market in range(markets):
        for group, square in enumerate(formulas.simulate_market(model, groups, size, rng)):
            paid.append(build_incremental(square, premium=np.ones(size), group=f"{market}/{group}"))
            segments[paid[-1].group] = str(market)
    result = cc.backtest(
        model, cc.Triangles(paid, segments=segments), size, seed=1, progress=False, **sampler
    )
    return result.outcomes()["percentile"]


def test_simulated_outcomes_have_uniform_percentiles():
    percentiles = compute_outcome_percentiles(20, 3, 5, chains=1, warmup=100, draws=150)
    assert stats.kstest(percentiles, "uniform").pvalue > 0.01
    assert 0.78 <= percentiles.between(0.05, 0.95).mean() < 1


@pytest.mark.long
def test_intervals_cover_many_simulated_markets():
    percentiles = compute_outcome_percentiles(150, 2, 8, chains=1, warmup=150, draws=300)
    assert stats.kstest(percentiles, "uniform").pvalue > 0.01
    assert percentiles.between(0.05, 0.95).mean() == pytest.approx(0.9, abs=0.05)


def test_market_speed_change_is_recovered():
    rng, speeds = np.random.default_rng(1), np.linspace(-0.2, 0.2, 8)
    shares = formulas.compute_base_curve(8)
    means = (
        1000 * shares * np.exp(np.outer(speeds, shares @ np.log(np.arange(1, 9)) - np.log(np.arange(1, 9))))
    )
    squares = rng.gamma(400, means / 400, (8, 8, 8))
    paid = [
        build_incremental(np.where(compute_diagonal_index(s) < 8, s, np.nan), group=k)
        for k, s in enumerate(squares)
    ]
    summary = cc.Runoff().fit(paid, seed=1, chains=1, warmup=150, draws=300, progress=False).summary()
    rows = summary[summary["parameter"].str.startswith("market_speed")]
    assert (np.abs(rows["mean"] - speeds) < 3 * rows["sd"]).all()
    assert rows["mean"].iloc[-1] - rows["mean"].iloc[0] > 0.2
