"""The Stan program and the draws of its effects, against the dense formulas and against known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import claimcast as cc
from claimcast.bayes.engines.embedded import build_stan_model
from claimcast.bayes.model import SINGLE_PART, build_parts
from claimcast.projection.trend.effects import Hyperparameters, compute_loo_moments, draw_effects
from tests.projection.tables import build_example_table, replace_cells
from tests.projection.trend import formulas

pytestmark = pytest.mark.filterwarnings("ignore::claimcast.ClaimcastWarning")
RAGGED = replace_cells(
    replace_cells(build_example_table(ages=(41, 60), years=(2020, 2024)), (3, 4), np.nan), np.s_[:, 1], np.nan
)
OTHER = replace_cells(build_example_table(ages=(70, 74), years=(2021, 2024)), (1, 2), 0)
DATA = {"one": RAGGED, "two": {"a": RAGGED, "b": replace(OTHER, exposure=None)}}
MODEL = cc.AgeTrend(drift_prior=cc.StudentT(4, 0.02, 0.01), correlation_prior=cc.Beta(3, 2))


def transform_parameters(free, groups, years=5):
    """What the sampler's unbounded values stand for, and the log prior of all but the drift."""
    drift, sds, lasting, passing, shared = np.split(free, np.cumsum([1, 5 * groups, years - 1, years]))
    names = ("age_shock_sd", "noise", "usual_lasting_sd", "usual_passing_sd", "usual_age_drift_sd")
    p = dict(zip(names, np.exp(sds).reshape(5, -1), strict=True))
    p |= {
        "drift": drift[0],
        "lasting_factor": np.exp(1.1 * lasting),
        "passing_factor": np.exp(1.1 * passing),
    }
    prior = stats.norm.logpdf([*lasting, *passing]).sum()
    for name, logs in zip(formulas.SDS, sds.reshape(5, -1), strict=True):
        supplied = getattr(MODEL, f"{name}_prior")
        prior += stats.norm(supplied.log_mean, supplied.log_sd).logpdf(logs).sum()
    p |= {"group_drift_sd": 0.0, "correlation": 0.0}
    if groups > 1:
        p |= {"group_drift_sd": np.exp(shared[0]), "correlation": (share := expit(shared[1]))}
        prior += stats.norm(np.log(0.01), 0.6).logpdf(shared[0])
        prior += stats.beta(3, 2).logpdf(share) + np.log(share * (1 - share))
    return formulas.apply_turbulence(p), prior


def draw_unconstrained_values(random, groups):
    sds = random.normal(-3.5, 0.7, 5 * groups)
    return np.r_[
        random.normal(0, 0.03), sds, random.normal(size=9), random.normal([-4, 0])[: 2 * (groups > 1)]
    ]


def build_hyperparameters(p, draws):
    return Hyperparameters(
        *(np.repeat([p[name]], draws, axis=0) for name in Hyperparameters._fields)
    )._replace(noise=np.tile(np.hypot(p["noise"], 0.001), (draws, 1)))


@pytest.mark.parametrize("prior_only", [0, 1])
@pytest.mark.parametrize("case", DATA)
def test_density_is_that_of_the_dense_formulas(case, prior_only):
    part = build_parts(MODEL, DATA[case])[SINGLE_PART]
    job, groups = MODEL._build_job(part, prior_only=bool(prior_only)), list(part.groups.values())
    program = build_stan_model(replace(job, data={**job.data, "prior_only": prior_only, "pointwise": 0}))
    cells, random, gaps = formulas.build_cell_frame(groups), np.random.default_rng(1), []
    for _ in range(5):
        free = draw_unconstrained_values(random, len(groups))
        p, prior = transform_parameters(free, len(groups))
        # The sampler moves the drift in units of its sd given the rest, under a normal prior.
        low, middle, high = (
            (1 - prior_only) * formulas.compute_log_likelihood(cells, groups, p | {"drift": drift})
            for drift in (-1, 0, 1)
        )
        precision = 2 * middle - low - high + 0.01**-2
        free[0] = (p["drift"] - ((high - low) / 2 + 0.02 / 0.01**2) / precision) * np.sqrt(precision)
        expected = prior + stats.t(4, 0.02, 0.01).logpdf(p["drift"]) - np.log(precision) / 2
        expected += (1 - prior_only) * formulas.compute_log_likelihood(cells, groups, p)
        gaps.append(program.log_prob_grad(free)[0] - expected)
    assert np.ptp(gaps) < 1e-6


def test_pointwise_terms_leave_one_cell_out(engine):
    fit = MODEL.fit(DATA["two"], seed=1, engine=engine, chains=1, warmup=30, draws=10)
    groups, densities = formulas.build_groups(MODEL, DATA["two"]), fit._state.runs[SINGLE_PART].densities
    cells, gaps = formulas.build_cell_frame(groups), []
    moments = np.concatenate(compute_loo_moments(groups, fit._hyperparameters), axis=2)
    for draw in range(10):
        p = {name: values[draw] for name, values in fit._hyperparameters._asdict().items()}
        p["noise"] = np.sqrt(p["noise"] ** 2 - 0.001**2)
        errors, sds = formulas.compute_dense_loo(cells, groups, p)
        assert densities["log_lik"][0, draw] == pytest.approx(stats.norm(0, sds).logpdf(errors), abs=1e-3)
        assert moments[:, draw] == pytest.approx(np.array([errors, sds]), abs=1e-5)
        gaps.append(densities["log_lik_total"][0, draw] - formulas.compute_log_likelihood(cells, groups, p))
    assert np.ptp(gaps) < 1e-2  # CmdStan writes few digits


def test_effects_are_those_of_kriging():
    """Without graduation, the expected claims of every cell follow from the dense covariance."""
    groups = formulas.build_groups(MODEL, DATA["two"])
    groups = [replace(group, pilot=replace(group.pilot, smoothing=0.0)) for group in groups]
    p, _ = transform_parameters(draw_unconstrained_values(np.random.default_rng(2), 2), 2)
    cells = formulas.build_cell_frame(groups)
    noise = np.diag((p["noise"][cells["g"]] ** 2 + 0.001**2) * cells["variance"])
    free = formulas.compute_contrasts(cells)
    precision = free @ np.linalg.solve(free.T @ formulas.compute_covariance(cells, groups, p) @ free, free.T)
    mean = cells["z"] - noise @ precision @ (cells["z"] - p["drift"] * cells["time"])
    sd = np.sqrt(np.diag(noise - noise @ precision @ noise))
    effects = draw_effects(groups, build_hyperparameters(p, 4000), np.random.default_rng(1), prior_only=False)
    drawn = np.hstack(
        [one.surface[:, group.is_informative] for one, group in zip(effects, groups, strict=True)]
    )
    assert np.abs((drawn.mean(axis=0) - mean) / sd).max() < 4 / np.sqrt(4000)
    assert drawn.std(axis=0) == pytest.approx(sd, rel=0.05)


@pytest.mark.long
def test_simulation_based_calibration():
    """The truth's rank among the draws is uniform, for the parameters and for the forecast."""
    model, random, ranks = (
        cc.AgeTrend(noise_prior=cc.LogNormal(np.log(0.02), 0.7)),
        np.random.default_rng(1),
        [],
    )
    for seed in range(200):
        truth, table, future = formulas.simulate_from_prior(model, random)
        fit = model.fit(table, seed=seed, chains=1, warmup=150, draws=300, pointwise=False, progress=False)
        names = ("drift", "noise", "age_shock_sd", "lasting_sd", "passing_sd", "age_drift_sd")
        posterior, insured = fit._state.runs[SINGLE_PART].posterior, table.exposure[:, -1]
        actual = {name: (posterior.get_draws(name) < truth[name]).mean() for name in names}
        actual["total"] = (fit.total_draws(2)[2026] < insured @ future).mean()
        actual["youngest"] = (fit.total_draws(2, exposure=np.eye(10)[0])[2026] < future[0]).mean()
        ranks.append(actual)
    p_values = pd.DataFrame(ranks).apply(lambda column: stats.kstest(column, "uniform").pvalue)
    print(p_values.round(3).to_dict())
    assert p_values.min() > 0.01 / len(p_values)
