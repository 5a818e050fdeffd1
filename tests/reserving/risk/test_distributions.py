import numpy as np
import pytest
from pytest import approx
from scipy import stats

import claimcast as cc
from claimcast.reserving.risk.distributions import Empirical, MatchedLogNormal, MatchedNormal
from tests.reserving.triangles import load_civil


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        (MatchedNormal(-5, 2), stats.norm(-5, 2)),
        (MatchedLogNormal(2, 2), stats.lognorm(np.log(2) ** 0.5, scale=2**0.5)),
    ],
)
def test_formulas_match_empirical_distribution(distribution, reference):
    draws = Empirical(reference.ppf((np.arange(100_000) + 0.5) / 100_000))
    outcome = reference.ppf(0.7)
    for measure, argument in (
        ("quantile", 0.9),
        ("tail_value_at_risk", 0.9),
        ("percentile", outcome),
        ("crps", outcome),
    ):
        assert getattr(distribution, measure)(argument) == approx(getattr(draws, measure)(argument), rel=1e-3)


@pytest.mark.parametrize("probability", [0.1, 0.75, 0.995])
@pytest.mark.parametrize("simulation_count", [1, 5])
def test_monte_carlo_error_matches_sd_over_seeds(probability, simulation_count):
    rng = np.random.default_rng(0)
    samples = [
        Empirical(
            np.exp(rng.normal(0, 0.3, (2000, 1)) + rng.normal(0, 0.15, (2000, simulation_count))).ravel()
        )
        for _ in range(150)
    ]
    for measure, error in (("quantile", "quantile_error"), ("tail_value_at_risk", "tail_value_error")):
        sd = np.std([getattr(sample, measure)(probability) for sample in samples])
        assert np.mean([getattr(sample, error)(probability) for sample in samples]) == approx(sd, rel=0.2)


def test_only_simulated_quantile_has_mc_error():
    fit = cc.Tweedie().fit(load_civil())
    assert "mc_error" not in fit.quantile(0.9)
    errors = fit.bootstrap(500, seed=1).quantile([0.9, 0.9999])["mc_error"]
    assert 0 < errors[0] < fit.totals()["sd"][0] / 5
    assert np.isnan(errors[1])  # no draw lies beyond it
