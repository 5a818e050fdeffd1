"""The Stan program against the model as it is written down."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import claimcast as cc
from claimcast.bayes.engines.embedded import build_stan_model
from claimcast.bayes.engines.engine import SamplerSettings
from claimcast.bayes.engines.selection import load_engine
from claimcast.bayes.model import SINGLE_PART, build_parts
from tests.health.inflation.formulas import simulate_ragged_experience, to_scipy_distribution
from tests.health.trend.formulas import (
    SCALES,
    UNKNOWN,
    compute_log_claim_moments,
    compute_log_factor_moments,
    simulate_quarters,
)

pytestmark = pytest.mark.filterwarnings("ignore::claimcast.ClaimcastWarning")
INDEX = dict(zip(range(2010, 2018), (100, 104, 103, 110, 115, 116, 120, 124), strict=True))
UPPER = dict(zip(SCALES, (3, 0.5, 1, 2, 2), strict=True)) | {"sigma_season": 2, "period_sd": 1000}


class Case:
    def __init__(self, model, frame, effects=lambda rows: [], disrupted=lambda rows: rows["year"] < 0):
        self.model, self.data = model, cc.read_experience(frame)
        rows = self.data.to_frame().dropna().reset_index(drop=True)
        time = rows["year"] + (rows["quarter"] / 4 if "quarter" in rows else 0)
        self.rows = rows.assign(time=time - time.min(), disrupted=disrupted(rows))
        self.effects, self.per_year = effects(rows), 4 if "quarter" in rows else 1
        positive = rows["claim"].where(rows["claim"] > 0)
        self.unit = positive.median()
        by_product = positive.groupby(rows["product"])
        self.claims = positive.fillna(
            np.minimum(by_product.transform("min"), 0.75 * by_product.transform("median"))
        )
        self.zeros = (rows["claim"] == 0).to_numpy()
        index = np.log([INDEX[year] for year in range(2010, 2016)])
        self.index = index[rows["year"] - 2010] - index.mean() if model.index else 0
        self.rate = compute_log_factor_moments(*(0.01, 0.03) if model.index else (0.035, 0.035))

    def constrain_values(self, free):
        """Return the parameters that the unconstrained values represent, and the log Jacobian."""
        upper = {"relative_noise": 1000} | dict(list(UPPER.items())[: 5 if self.per_year == 1 else 7])
        upper |= {name: 1 for name in ("rho", "lam") if isinstance(getattr(self.model, name), cc.Beta)}
        shares = expit(free[: len(upper)])
        values = {"rho": self.model.rho, "lam": self.model.lam, "middle": self.rows["time"].max() / 2}
        values |= {name: bound * share for (name, bound), share in zip(upper.items(), shares, strict=True)}
        jacobian = np.log(shares * (1 - shares)).sum()
        if self.per_year > 1:
            values["period_noise"] = values["period_sd"] / values["relative_noise"]
            jacobian -= np.log(values["relative_noise"])
        sizes = [self.rows["product"].nunique(), len(self.rows), 2 * self.rows["year"].nunique() - 1]
        *raws, shortfall = np.split(free[len(upper) :], np.cumsum(sizes))
        values |= dict(zip(("raw_noise", "raw_one_off", "raw_shock"), raws, strict=True))
        return values | {"shortfall": np.exp(shortfall)}, jacobian + shortfall.sum()

    def compute_log_prior(self, values):
        priors = {name: getattr(self.model, f"{name}_prior") for name in (*SCALES, "sigma_season")}
        priors |= {"relative_noise": cc.LogNormal(1, 1), "period_noise": cc.LogNormal(-0.5, 1)}
        priors |= {name: x for name in ("rho", "lam") if isinstance(x := getattr(self.model, name), cc.Beta)}
        return sum(
            to_scipy_distribution(prior).logpdf(values[name])
            for name, prior in priors.items()
            if name in values
        )

    def compute_logs(self, shortfall):
        logs = (np.log(self.claims / self.unit) - self.index).to_numpy(copy=True)
        logs[self.zeros] -= shortfall
        return logs

    def compute_log_density(self, free, prior_only):
        values, density = self.constrain_values(np.array(free))
        density += self.compute_log_prior(values)
        density += sum(stats.norm.logpdf(x).sum() for name, x in values.items() if name.startswith("raw"))
        if prior_only:
            return density - values["shortfall"].sum()
        mean, covariance = compute_log_claim_moments(
            self.rows, values, self.rate, self.effects, self.per_year
        )
        return density + stats.multivariate_normal.logpdf(
            self.compute_logs(values["shortfall"]), mean, covariance
        )


def simulate_experience_with_zero():
    frame = simulate_ragged_experience()
    return frame.assign(claim=frame["claim"].mask((frame["product"] == "long") & (frame["year"] == 2012), 0))


CASES = {
    "default": lambda: Case(cc.MedicalTrend(), simulate_ragged_experience()),
    "independent": lambda: Case(
        cc.MedicalTrend(rho=0, lam=0, sigma_b_prior=cc.Cauchy(0, 0.01)), simulate_experience_with_zero()
    ),
    "judgement": lambda: Case(
        cc.MedicalTrend(
            disrupted={2012: None, 2013: cc.Normal(-0.1, 0.03)},
            benefit_changes={"long": {2012: 0.2, 2014: None}, "late": {2017: cc.Normal(0.1, 0.05)}},
            index=INDEX,
            lam=cc.Beta(3, 9),
        ),
        simulate_experience_with_zero(),
        lambda rows: [
            (rows["year"] == 2012, *UNKNOWN),
            (rows["year"] == 2013, *compute_log_factor_moments(-0.1, 0.03)),
            ((rows["product"] == "long") & (rows["year"] >= 2012), np.log(1.2), 0),
            ((rows["product"] == "long") & (rows["year"] >= 2014), *UNKNOWN),
        ],
        lambda rows: rows["year"].isin([2012, 2013]),
    ),
    "quarters": lambda: Case(
        cc.MedicalTrend(disrupted="2020Q2"),
        simulate_quarters(years=3).drop(index=[5, 11, 12, 35]),
        lambda rows: [((rows["year"] == 2020) & (rows["quarter"] == 2), *UNKNOWN)],
        lambda rows: (rows["year"] == 2020) & (rows["quarter"] == 2),
    ),
}


@pytest.mark.parametrize(("name", "prior_only"), [*((name, False) for name in CASES), ("judgement", True)])
def test_log_density_differences(name, prior_only):
    case = CASES[name]()
    job = case.model._build_job(build_parts(case.model, case.data)[SINGLE_PART], prior_only=prior_only)
    job = replace(job, data={**job.data, "prior_only": int(prior_only), "pointwise": 0})
    program, rng = build_stan_model(job), np.random.default_rng(1)
    points = [program.unconstrain(job.initializer(rng)) for _ in range(5)]
    in_stan = [program.log_prob_grad(point)[0] for point in points]
    in_numpy = [case.compute_log_density(point, prior_only) for point in points]
    np.testing.assert_allclose(np.diff(in_stan), np.diff(in_numpy), rtol=1e-6, atol=1e-6)


def test_the_likelihood_for_power_scaling_is_that_given_the_inflation(engine):
    case = CASES["default"]()
    job = case.model._build_job(build_parts(case.model, case.data)[SINGLE_PART], prior_only=False)
    job = replace(job, data={**job.data, "prior_only": 0, "pointwise": 1})
    variables = (
        load_engine(engine).sample(job, SamplerSettings(1, 1, 30, 10, 0.8, 5), progress=False).variables
    )
    totals, priors = [], []
    for draw in range(10):
        values = {name: np.squeeze(x[0, draw]) for name, x in variables.items()}
        values |= {"rho": values["free_rho"], "lam": 0.25, "middle": 2.5}
        rate = values["effects"][-1]
        mean, covariance = compute_log_claim_moments(case.rows, values, (rate, 0), [])
        totals.append(stats.multivariate_normal.logpdf(case.compute_logs(0), mean, covariance))
        values.pop("sigma_season", None)
        priors.append(
            case.compute_log_prior(values) + stats.norm.logpdf(rate, case.rate[0], case.rate[1] ** 0.5)
        )
    np.testing.assert_allclose(np.diff(variables["log_lik_total"].ravel()), np.diff(totals), atol=1e-3)
    np.testing.assert_allclose(np.diff(variables["log_prior"].ravel()), np.diff(priors), atol=1e-3)


@pytest.mark.parametrize("name", ["judgement", "quarters"])
def test_held_out_draws_follow_the_pointwise_densities(name):
    """Stan computes the effects on its internal axes, and Python from the user's parameters."""
    case = CASES[name]()
    fit = case.model.fit(case.data, seed=1, chains=1, warmup=30, draws=10, max_treedepth=5)

    def compute_logs(normal):
        fixed = SimpleNamespace(standard_normal=lambda shape: np.full(shape, normal))
        with np.errstate(divide="ignore"):
            return np.log(fit._simulate_loo_replicates(SINGLE_PART, fixed))

    others = ~case.rows["product"].isin(case.rows["product"][case.zeros]).to_numpy()
    mean, sd, claims = (
        compute_logs(0)[:, others],
        (compute_logs(1) - compute_logs(0))[:, others],
        case.claims[others].to_numpy(),
    )
    expected = stats.lognorm.logpdf(claims, sd, scale=np.exp(mean))
    np.testing.assert_allclose(
        fit._state.runs[SINGLE_PART].densities["log_lik"][0][:, others], expected, atol=1e-6
    )
