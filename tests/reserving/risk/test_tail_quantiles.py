"""The further draws for tail quantiles."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import claimcast as cc
from claimcast.bayes.fit import get_fit_state
from claimcast.bayes.model import FitState
from claimcast.reserving.future import FutureCells
from claimcast.reserving.projection import PaymentDraws, Projection
from claimcast.reserving.risk import tail_quantiles
from claimcast.reserving.risk.distributions import (
    build_reserve_distribution,
)
from tests.reserving.triangles import SMALL, build_cumulative, load_civil

FUTURE = FutureCells.from_triangle(build_cumulative([[1, 2], [1, np.nan]]))


def create_simulator(seed, posterior_sd, noise_sd):
    def simulate_projections(index):
        posterior = np.random.default_rng(seed).normal(0, posterior_sd, (4000, 1))
        draws = np.exp(posterior + np.random.default_rng([seed, index, 1]).normal(0, noise_sd, (4000, 1)))
        mean = np.exp([(posterior_sd**2 + noise_sd**2) / 2])
        return {"all": Projection(FUTURE, mean, PaymentDraws(np.c_[0 * draws, draws], draws))}

    return simulate_projections


@pytest.mark.parametrize(
    ("posterior_sd", "noise_sd", "sampled_again"), [(0.05, 0.3, False), (0.3, 0.05, True)]
)
def test_posterior_is_resampled_only_if_simulations_do_not_suffice(posterior_sd, noise_sd, sampled_again):
    capitals, runs = [], []
    for seed in range(0, 120, 4):
        first, *extra = (create_simulator(seed + run, posterior_sd, noise_sd) for run in range(4))
        simulators = iter([first, *extra])
        projection = tail_quantiles.refine_projections(first(0), simulators, tail_quantiles.RefinementRule())[
            "all"
        ]
        assert projection.reserve == first(0)["all"].reserve
        capitals.append(build_reserve_distribution(projection).quantile(0.995) - projection.reserve)
        runs.append(4 - len(list(simulators)))
    reference = stats.lognorm(np.hypot(posterior_sd, noise_sd))
    assert np.mean(capitals) == approx(reference.ppf(0.995) - reference.mean(), rel=0.02)
    assert np.std(capitals) < 0.03 * np.mean(capitals)
    assert (np.mean(runs) > 1) == sampled_again


def test_stan_fit_refines_only_tail_quantiles(tmp_path):
    fit = cc.Runoff().fit(
        load_civil(), seed=1, chains=1, warmup=100, draws=400, max_treedepth=5, progress=False
    )
    totals, draws = fit.totals(), fit.reserve_draws().sum(axis=1)
    table = fit.quantile([0.995, 0.75])
    assert table["reserve"][1] == approx(np.quantile(draws, 0.75))
    assert table["reserve"][0] != approx(np.quantile(draws, 0.995))
    assert fit.totals().equals(totals)
    assert cc.load(fit.save(tmp_path / "fit.nc")).quantile(0.995).equals(table[:1])
    summary = cc.compare_reserves([fit]).summary()
    assert list(summary.loc[0, ["quantile_0.995", "mc_error_0.995"]]) == approx(list(table.iloc[0, 2:]))


def test_saved_fit_stores_extra_runs_and_never_samples(tmp_path, monkeypatch):
    fit = cc.Runoff().fit(build_cumulative(SMALL), seed=1, method="approximate", chains=1, draws=300)
    path = fit.save(tmp_path / "fit.nc")
    expected = fit.quantile(0.995), fit.one_year()
    monkeypatch.setattr(FitState, "resample", lambda *_, **__: pytest.fail("A loaded fit sampled"))
    for loaded in (cc.load(path), cc.load(cc.load(path).save(tmp_path / "again.nc"))):
        assert len(get_fit_state(loaded).extra_runs) == 3
        assert loaded.quantile(0.995).equals(expected[0])
        assert loaded.one_year().equals(expected[1])
