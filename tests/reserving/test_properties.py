import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from pytest import approx

import claimcast as cc
from tests.reserving.triangles import build_cumulative, build_incremental, simulate_increments

QUICK_SETTINGS = settings(max_examples=15, deadline=None, derandomize=True, database=None)
increments = st.builds(simulate_increments, st.integers(0, 10**6), st.integers(4, 10), st.integers(4, 10))
MODELS = [cc.Mack(), cc.Mack(average="simple", tail=1.1), cc.CapeCod(), *map(cc.Tweedie, (1, 1.4, 2))]
parametrize_models = pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))


def build_premium(values):
    return np.full(len(values), 2 * np.nansum(values[0]))


def compute_results(model, paid):
    fit = model.fit(paid)
    tables = [fit.reserves()[["reserve", "sd"]], fit.cash_flows()[["payment", "sd"]]]
    if isinstance(model, cc.Tweedie):
        tables.append(fit.bootstrap(20, seed=1).totals()[["bootstrap_mean", "sd"]])
    return np.vstack(tables)


@settings(QUICK_SETTINGS, max_examples=60)
@given(increments, st.integers(0, 10**6))
def test_poisson_equals_chain_ladder_with_zeros_and_recoveries(values, seed):
    values[:, 1:] *= np.random.default_rng(seed).choice([1, 1, 1, 0, -0.1], values[:, 1:].shape)
    values[:2, :2] += 1000  # so that a cell is left for the dispersion
    paid = build_incremental(values)
    poisson, chain_ladder = (
        model.fit(paid).completed()["cumulative"] for model in (cc.Tweedie(), cc.ChainLadder())
    )
    assert list(poisson) == approx(list(chain_ladder), rel=1e-9)


@parametrize_models
@QUICK_SETTINGS
@given(increments, st.sampled_from([1e-6, 0.37, 1e9]))
def test_results_scale_with_currency(model, values, rate):
    before, after = (
        compute_results(model, build_incremental(scale * values, premium=scale * build_premium(values)))
        for scale in (1, rate)
    )
    np.testing.assert_allclose(after / rate, before, rtol=1e-6)


@parametrize_models
@settings(QUICK_SETTINGS, max_examples=5)
@given(increments, st.integers(0, 10**6))
def test_results_are_invariant_to_row_order(model, values, seed):
    origins, ages = np.nonzero(np.isfinite(values))
    cells = pd.DataFrame({"origin": 2000 + origins, "development": 1 + ages, "value": values[origins, ages]})
    rows = pd.concat([cells.assign(group="a"), cells.assign(group="b", value=cells["value"] ** 0.9)])
    rows["premium"] = 20_000
    ordered, shuffled = (
        compute_results(model, cc.read_triangles(table, cumulative=False))
        for table in (rows, rows.sample(frac=1, random_state=seed))
    )
    np.testing.assert_array_equal(ordered, shuffled)


@parametrize_models
@settings(QUICK_SETTINGS, max_examples=5)
@given(increments)
def test_cumulative_incremental_round_trip_is_exact(model, values):
    values = values.round()
    values[1, 1] = 0
    first = build_cumulative(values.cumsum(axis=1), premium=build_premium(values))
    second = build_incremental(first.incremental, premium=first.premium)
    np.testing.assert_array_equal(second.incremental, values)
    np.testing.assert_array_equal(second.cumulative, first.cumulative)
    np.testing.assert_array_equal(compute_results(model, first), compute_results(model, second))
