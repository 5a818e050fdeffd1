"""The Stan programs against the model as it is written down."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import claimcast as cc
from claimcast.bayes.engines.embedded import build_stan_model
from claimcast.bayes.model import SINGLE_PART, build_parts
from claimcast.health.inflation.design import select_reference_exposure
from tests.health.inflation.formulas import compute_covariance, compute_log_prior, simulate_ragged_experience

MODELS = [
    cc.ProductInflation("pooled", "uniform", rho=0.0, lam=0.0),
    cc.ProductInflation(
        "pooled", "hierarchical", rho=0.3, lam=0.5, inflation_prior=cc.StudentT(4, 0.02, 0.01)
    ),
    cc.ProductInflation("hierarchical", "uniform", rho=0.6, lam=0.25, level_prior=cc.Uniform(0.1, 7)),
    cc.ProductInflation(
        "hierarchical", "lognormal", rho=0.9, lam=0.0, iota=0.05, variance_prior=cc.LogNormal(-2, 1)
    ),
    cc.ProductInflation("hierarchical", "hierarchical", rho=cc.Beta(6, 4), lam=cc.Beta(3, 9), iota=-0.03),
    cc.ProductInflation("pooled", "lognormal", rho=cc.Beta(2, 5), lam=0.2),
    cc.ProductInflation(
        "hierarchical", "uniform", rho=0.0, lam=cc.Beta(2, 5), sigma_b_prior=cc.Normal(0, 0.02)
    ),
    cc.ProductInflation(rho=0.6, lam=0.25, noise_prior=cc.LogNormal(8, 0.5)),
]
FRAME = simulate_ragged_experience()
OBSERVED = FRAME.dropna().assign(time=lambda rows: rows["year"] - 2016)
UNIT, REFERENCE = OBSERVED["claim"].median(), select_reference_exposure(OBSERVED["exposure"].to_numpy())
PRODUCTS = sorted(OBSERVED["product"].unique())


def constrain_values(model, data, free):
    """Return the parameters that the sampler's unconstrained values represent."""
    names = (
        ["inflation", "sigma_b", "variance"] if model.slope == "hierarchical" else ["inflation", "variance"]
    )
    names += [name for name in ("rho", "lam") if isinstance(getattr(model, name), cc.Beta)]
    if model.level == "hierarchical":
        names += ["alpha", "sigma_a"]
    transforms = {"inflation": lambda points: points / 100, "rho": expit, "lam": expit}
    values = {name: transforms.get(name, np.exp)(x) for name, x in zip(names, free, strict=False)}
    raw, (_, first, second, _) = free[len(names) :], data["level_prior"]
    if model.level == "uniform":
        return values | {"level": first + (second - first) * expit(raw)}
    if model.level == "hierarchical":
        first, second = np.log(values["alpha"]), values["sigma_a"]
    precision = data["level_guess_precision"] + second**-2
    centre = (first / second**2 + data["level_guess"] * data["level_guess_precision"]) / precision
    return values | {"level": np.exp(centre + raw / np.sqrt(precision))}


def iter_product_normals(model, values, product_rates=None):
    """Each product's scaled claims, mean and covariance. Without product rates, those are integrated out."""
    rho, lam = values.get("rho", model.rho), values.get("lam", model.lam)
    for p, product in enumerate(PRODUCTS):
        rows = OBSERVED[OBSERVED["product"] == product]
        time, level = rows["time"].to_numpy(), values["level"][p]
        covariance = values["variance"] * compute_covariance(
            time, rows["exposure"], REFERENCE, rho, lam, model.iota
        )
        if product_rates is None:
            covariance += (level * values.get("sigma_b", 0)) ** 2 * np.outer(time, time)
        rate = values["inflation"] if product_rates is None else product_rates[p]
        yield rows["claim"].to_numpy() / UNIT, level * (1 + rate * time), covariance


def compute_log_density(model, data, free):
    def flatten_values(point):
        return np.hstack(list(constrain_values(model, data, point).values()))

    jacobian = [
        (flatten_values(free + step) - flatten_values(free - step)) / 2e-5
        for step in 1e-5 * np.eye(len(free))
    ]
    values = constrain_values(model, data, free)
    density = compute_log_prior(model, values, UNIT * REFERENCE**0.5) + np.linalg.slogdet(jacobian)[1]
    if data["prior_only"]:
        return density
    return density + sum(
        stats.multivariate_normal.logpdf(*arguments) for arguments in iter_product_normals(model, values)
    )


@pytest.mark.parametrize("prior_only", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_log_density_differences(model, prior_only):
    job = model._build_job(build_parts(model, cc.read_experience(FRAME))[SINGLE_PART], prior_only=prior_only)
    job = replace(job, data={**job.data, "prior_only": int(prior_only), "pointwise": 0})
    program, rng = build_stan_model(job), np.random.default_rng(1)
    points = [program.unconstrain(job.initializer(rng)) for _ in range(5)]
    in_stan = [program.log_prob_grad(point)[0] for point in points]
    in_numpy = [compute_log_density(model, job.data, np.array(point)) for point in points]
    np.testing.assert_allclose(np.diff(in_stan), np.diff(in_numpy), rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("model", [MODELS[1], MODELS[3], MODELS[4]])
def test_pointwise_densities(model):
    fit = model.fit(FRAME, seed=1, chains=1, warmup=50, draws=10)
    run = fit._state.runs[""]
    totals, priors = [], []
    for draw in range(10):
        values = {name: run.posterior.get_draws(name)[draw] for name in run.posterior.variables}
        values |= {name: values[name] / UNIT for name in ("level", "alpha") if name in values}
        values["variance"] = values["sigma"] ** 2
        expected, total = [], 0
        for claims, mean, covariance in iter_product_normals(model, values, values["product_inflation"]):
            joint = stats.multivariate_normal.logpdf(claims, mean, covariance)
            total += joint
            for others in ~np.eye(len(claims), dtype=bool):
                rest = (claims[others], mean[others], covariance[others][:, others])
                expected.append(joint - (stats.multivariate_normal.logpdf(*rest) if others.any() else 0))
        np.testing.assert_allclose(run.densities["log_lik"][0, draw], expected - np.log(UNIT), atol=1e-8)
        totals.append(total)
        priors.append(compute_log_prior(model, values, UNIT * REFERENCE**0.5, top_level_only=True))
    np.testing.assert_allclose(np.diff(run.densities["log_lik_total"][0]), np.diff(totals), atol=1e-7)
    np.testing.assert_allclose(np.diff(run.densities["log_prior"][0]), np.diff(priors), atol=1e-7)


@pytest.mark.parametrize("model", [MODELS[0], MODELS[3], MODELS[4]])
def test_forecast_is_the_conditional_normal(model):
    fit = model.fit(FRAME, seed=2, chains=2, warmup=200, draws=1000)
    posterior, years = fit._state.runs[SINGLE_PART].posterior, np.array([2016, 2017, 2020])
    table, draws = fit.forecast(years).set_index("product"), fit.forecast_draws(years)
    sigma = posterior.get_draws("sigma") * UNIT
    rho, lam = (
        posterior.get_draws(name)
        if name in posterior.variables
        else np.full(len(sigma), getattr(model, name))
        for name in ("rho", "lam")
    )
    for p, product in enumerate(PRODUCTS):
        rows = FRAME[FRAME["product"] == product].sort_values("year")
        past = rows.dropna()
        n, time = len(past), np.append(past["year"], years) - 2016
        exposure = [*past["exposure"], *(rows["exposure"][rows["year"] <= year].iloc[-1] for year in years)]
        S = np.array(
            [
                compute_covariance(time, exposure, REFERENCE, *pair, model.iota)
                for pair in zip(rho, lam, strict=True)
            ]
        )
        w = np.linalg.solve(S[:, :n, :n], S[:, :n, n:])
        trend = posterior.get_draws("level")[:, [p]] * (
            1 + posterior.get_draws("product_inflation")[:, [p]] * time
        )
        mean = trend[:, n:] + np.einsum("sot,so->st", w, past["claim"].to_numpy() - trend[:, :n])
        covariance = sigma[:, None, None] ** 2 * (S[:, n:, n:] - w.transpose(0, 2, 1) @ S[:, :n, n:])
        variance = mean.var(axis=0, ddof=1) + np.diag(covariance.mean(axis=0))
        np.testing.assert_allclose(table.loc[product, "mean"], mean.mean(axis=0), rtol=1e-9)
        np.testing.assert_allclose(table.loc[product, "sd"], np.sqrt(variance), rtol=1e-9)
        np.testing.assert_allclose(table.loc[product, "trend"], trend[:, n:].mean(axis=0), rtol=1e-9)
        # Joint draws, whitened by their conditional distribution, are independent standard normals.
        errors = draws.sel(product=product).to_numpy() - mean
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), errors[..., None])[..., 0]
        np.testing.assert_allclose(
            whitened.T @ whitened / len(whitened), np.eye(3), atol=4 * np.sqrt(2 / len(whitened))
        )


def test_replicates_have_the_models_covariance():
    model = cc.ProductInflation(rho=0.6, lam=0.25, iota=0.05)
    fit = model.fit(FRAME, seed=3)
    replicates, get_draws = fit.posterior_predictive(), fit._state.runs[SINGLE_PART].posterior.get_draws
    rows, p = OBSERVED[OBSERVED["product"] == "gaps"], PRODUCTS.index("gaps")
    trend = get_draws("level")[:, [p]] * (
        1 + get_draws("product_inflation")[:, [p]] * rows["time"].to_numpy()
    )
    errors = (
        (replicates[:, replicates["product"] == "gaps"].to_numpy() - trend)
        / get_draws("sigma")[:, None]
        / UNIT
    )
    root = np.linalg.cholesky(compute_covariance(rows["time"], rows["exposure"], REFERENCE, 0.6, 0.25, 0.05))
    whitened = np.linalg.solve(root, errors.T)
    np.testing.assert_allclose(whitened @ whitened.T / 4000, np.eye(3), atol=4 * np.sqrt(2 / 4000))


@pytest.mark.parametrize("model", [MODELS[3], MODELS[4]])
def test_held_out_draws_follow_the_pointwise_densities(model):
    fit = model.fit(FRAME, seed=1, chains=1, warmup=50, draws=10)
    draws = np.array(
        [fit._simulate_loo_replicates(SINGLE_PART, np.random.default_rng(seed)) for seed in range(200)]
    )
    run = fit._state.runs[SINGLE_PART]
    observed = run.posterior.observations["value"].to_numpy()
    densities = stats.norm.logpdf(observed, draws.mean(axis=0), draws.std(axis=0, ddof=1))
    assert np.abs(densities - run.densities["log_lik"][0]).mean() < 0.12
