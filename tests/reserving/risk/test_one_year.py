import pickle

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from claimcast.reserving.future import FutureCells
from claimcast.reserving.projection import PaymentDraws, Projection
from claimcast.reserving.result import get_group_projections, get_one_year_view
from claimcast.reserving.risk.one_year import build_one_year_views
from tests.reserving.triangles import (
    _,
    build_cumulative,
    build_genins,
    build_incremental,
    build_midyear,
    load_civil,
    load_insurers,
    simulate_increments,
)

CIVIL = (cc.example_path("trygg_hansa_civil"), "--incremental")
FUTURE = FutureCells.from_triangle(build_cumulative([[1, 2, 3], [1, 2, 3], [1, 2, 3], [1, 2, _], [1, _, _]]))


def build_quarterly_triangle():
    return build_incremental(
        simulate_increments(1, 12, 12),
        origins=[f"{y}Q{q}" for y in (2021, 2022, 2023) for q in (1, 2, 3, 4)],
        ages=range(3, 37, 3),
    )


@pytest.mark.parametrize(
    ("paid", "options"),
    [
        (build_genins, {}),
        (load_civil, {"tail": 1.05, "diagonals": 6}),
        (load_civil, {"average": "simple"}),
        (build_quarterly_triangle, {}),
        (lambda: build_midyear(noise=0.2), {}),
    ],
)
def test_mack_bootstrap_matches_analytic_errors(paid, options):
    formula, bootstrap = cc.Mack(**options).fit(paid()), cc.MackBootstrap(**options).fit(paid(), seed=1)
    assert bootstrap.totals()["reserve"][0] == approx(formula.totals()["reserve"][0])
    assert bootstrap.totals()["sd"][0] == approx(formula.totals()["sd"][0], rel=0.05)
    for by in ("group", "origin"):
        assert list(bootstrap.one_year(by=by)["one_year_sd"]) == approx(
            list(formula.one_year(by=by)["one_year_sd"]), rel=0.05, abs=1e-4
        )


def test_poisson_bootstrap_matches_chain_ladder_linearization():
    """To first order, the loss is the chain ladder's response to each new cell, times that cell's error."""
    triangle, fit = load_civil(), cc.Tweedie().fit(load_civil())
    means, dispersion = get_group_projections(fit).get_projection(None).fitted, fit.summary()["dispersion"][0]
    rows, ages = np.arange(1, 12), 12 - np.arange(1, 12)

    def ultimate(diagonal):
        values = triangle.incremental.copy()
        values[rows, ages] = diagonal
        return cc.ChainLadder().fit(build_incremental(values)).totals()["ultimate"][0]

    next_means = means[rows, ages]
    response = np.array([ultimate(next_means + step) - ultimate(next_means) for step in np.eye(11)])
    design = np.array([np.r_[np.eye(12)[row], np.eye(12)[age][1:]] for row, age in np.ndindex(12, 12)])
    observed_design = design[triangle.observed.ravel()]
    covariance = np.linalg.inv(observed_design.T * means[triangle.observed] @ observed_design)
    slope = response * next_means @ design[12 * rows + ages]
    sd = np.sqrt(dispersion * (response**2 @ next_means + slope @ covariance @ slope))
    assert fit.bootstrap(10_000, seed=1).one_year()["one_year_sd"][0] == approx(sd, rel=0.05)


def test_one_year_view_equals_ultimate_view_in_last_year():
    paid = build_incremental(simulate_increments(2, 8, 2))
    for fit in (
        cc.Tweedie(1.5).fit(paid).bootstrap(seed=1),
        cc.Runoff().fit(paid, seed=1, method="approximate"),
    ):
        assert fit.one_year(0.9)["one_year_sd"][0] == approx(fit.totals()["sd"][0], rel=0.04)


def build_projection(first, second, pool=None, signals=None):
    """Return a projection whose newest origin pays `first` and `second` in the next two years."""
    by_origin, year = np.zeros((2, len(first), 5))
    by_origin[:, -1], year[:, -1] = first + second, first
    draws = PaymentDraws(by_origin, np.c_[first, second], pool, year, signals=signals)
    return Projection(FUTURE, np.array([0, first.mean(), second.mean()]), draws)


def test_update_matches_lognormal_posterior_mean():
    level, noise, later = np.random.default_rng(0).normal(0, 0.3, (3, 200_000))
    first, second = np.exp(level + noise), 3 * np.exp(level + later)
    exact = first + 3 * np.exp((level + noise) / 2 + 1.5 * 0.3**2 / 2)
    losses = build_one_year_views({"a": build_projection(first, second)}, "toy")["a"].by_origin[:, -1]
    assert np.std(losses - exact) < 0.04 * exact.std()
    assert np.quantile(losses, 0.995) == approx(np.quantile(exact, 0.995) - exact.mean(), rel=0.03)


def test_update_uses_market_and_signals():
    level, *noises = np.random.default_rng(0).normal(0, 0.1, (4, 20_000))
    target, other = (
        build_projection(1e-3 * np.exp(level + noise), np.exp(level), "market") for noise in noises[:2]
    )
    informed = build_projection(1e-3 * np.exp(level + noises[0]), np.exp(level), signals=level[:, None])
    shares = [
        build_one_year_views(groups, "toy")["a"].sd ** 2 / target.compute_sd() ** 2
        for groups in ({"a": target}, {"a": target, "b": other}, {"a": informed})
    ]
    assert shares == approx([1 / 2, 2 / 3, 1], abs=0.02)


def test_quarterly_view_spans_four_quarters():
    fit = cc.Runoff().fit(build_quarterly_triangle(), seed=1, method="approximate")
    year = fit.reserve_draws(by="period").iloc[:, :4].sum(axis=1)
    losses = get_one_year_view(fit).by_origin.sum(axis=1)
    assert year.std() < losses.std() < fit.totals()["sd"][0]
    assert np.cov(losses, year)[0, 1] == approx(np.cov(fit.reserve_draws().sum(axis=1), year)[0, 1], rel=0.03)


def test_scaled_view_matches_unpickled_bootstrap():
    fit = pickle.loads(pickle.dumps(cc.MackBootstrap(replicates=20_000).fit(load_civil(), seed=1)))
    factors = np.linspace(1, 1.5, 12)
    assert get_one_year_view(cc.Mack().fit(load_civil())).scale_origins(factors).sd == approx(
        get_one_year_view(fit).scale_origins(factors).sd, rel=0.03
    )


def test_variances_of_independent_groups_add():
    for fit in (
        cc.Mack().fit(load_insurers()),
        cc.MackBootstrap(replicates=4000).fit(load_insurers(), seed=1),
    ):
        assert fit.one_year(by="all")["one_year_sd"][0] == approx(
            np.linalg.norm(fit.one_year()["one_year_sd"]), rel=0.04
        )


def test_command_adds_one_year_tables(run_json):
    tables = run_json(
        "reserve", *CIVIL, "--model", "tweedie", "--one-year", "--quantiles", "0.05,0.95", "--seed", 1
    )["tables"]
    table = cc.Tweedie().fit(load_civil()).bootstrap(seed=1).one_year([0.05, 0.95])
    assert tables["one_year_quantiles"] == table.drop(columns="one_year_sd").to_dict("records")
    assert list(table)[:3] == ["group", "probability", "loss"]
    assert tables["totals"][0]["one_year_sd"] == table["one_year_sd"][0]


def test_comparison_reports_model_without_one_year_view(run_json):
    arguments = "--model mack-bootstrap --replicates 500 --model clark --model chain-ladder --one-year"
    result = run_json("reserve", *CIVIL, *arguments.split())
    assert [row["model"] for row in result["tables"]["one_year_quantiles"]] == ["mack-bootstrap"]
    assert [row["one_year_sd"] is None for row in result["tables"]["totals"]] == [False, True, True]
    scopes = [
        finding["location"]["scope"]
        for finding in result["findings"]
        if finding["code"] == "comparison-no-one-year-view"
    ]
    assert scopes == [["clark"], ["chain-ladder"]]


@pytest.mark.parametrize(
    ("arguments", "expected_text"),
    [
        ("--model chain-ladder --one-year", "--one-year does not apply"),
        ("--model clark --risk-adjustment cost-of-capital", "--risk-adjustment does not apply"),
        ("--model mack --risk-adjustment quantile=75", "level of the method quantile"),
        ("--model mack --risk-adjustment median", "Choose one of"),
        ("--model mack --correlation 25", "--correlation is 25"),
        ("--model mack --correlation high", "--correlation is 'high'"),
    ],
)
def test_invalid_options_exit_with_status_2(run, arguments, expected_text):
    outcome = run("reserve", *CIVIL, *arguments.split())
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert expected_text in outcome.stderr
