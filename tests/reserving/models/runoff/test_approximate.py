"""The approximate method against the equations and the sampler."""

import numpy as np
import pytest

import claimcast as cc
from claimcast.bayes.model import build_parts
from claimcast.reserving.models.runoff.assumptions import RunoffStructure
from tests.reserving.models.runoff.helpers import (
    DECAY,
    fit_approximate,
    has_finding,
    mask_future,
    simulate_square,
)
from tests.reserving.models.runoff.test_posterior import MODEL, compute_log_densities, fit, pair, shares  # noqa: F401
from tests.reserving.triangles import build_incremental


@pytest.fixture(scope="module")
def approximate(pair):  # noqa: F811
    return MODEL.fit(pair, seed=1, method="approximate", progress=False)


def test_approximation_matches_the_sampler(approximate, fit):  # noqa: F811
    for group in "ab":
        approximated, sampled_values = (
            item.reserve_draws(group).sum(axis=1).quantile([0.05, 0.5, 0.95]) for item in (approximate, fit)
        )
        assert np.abs(approximated - sampled_values).max() < 0.1 * np.ptp(sampled_values)
    approximated, sampled_values = approximate.summary(), fit.summary()
    assert (np.abs(approximated["mean"] - sampled_values["mean"]) < 0.4 * sampled_values["sd"]).all()


def test_densities_match_the_equations(approximate, pair, shares):  # noqa: F811
    run = approximate._state.runs[""]
    prior, _, cells = compute_log_densities(
        {n: run.posterior.get_draws(n)[7] for n in run.posterior.variables}, pair, shares
    )
    np.testing.assert_allclose(run.densities["log_lik"][0, 7], cells, atol=2e-5)
    assert run.densities["log_prior"][0, 7] == pytest.approx(prior)


def test_approximate_fit_is_labelled_and_round_trips(approximate, fit, tmp_path):  # noqa: F811
    reopened = cc.load(approximate.save(tmp_path / "fit.nc"))
    assert reopened.totals().equals(approximate.totals())
    assert "approximate method" in str(reopened) and "approximate" not in str(fit)


def test_approximate_method_does_not_use_batches(monkeypatch):
    monkeypatch.setitem(RunoffStructure.__init__.__kwdefaults__, "max_group_count", 2)
    paid = [
        build_incremental(mask_future(simulate_square(DECAY[:4], seed=seed)), group=str(seed))
        for seed in range(5)
    ]
    assert [len(build_parts(cc.Runoff(), paid, method)) for method in ("exact", "approximate")] == [3, 1]


def test_sparse_payments_have_a_finding():
    values = mask_future(simulate_square())
    assert not has_finding(fit_approximate(build_incremental(values)), "approximation-inaccurate")
    values[np.random.default_rng(1).random(values.shape) < 0.85] *= 0
    assert has_finding(fit_approximate(build_incremental(values)), "approximation-inaccurate")
