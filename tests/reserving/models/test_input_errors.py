"""Premium outliers, part-year origins and mistyped figures in the classical reserving models."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from tests.reserving.triangles import build_incremental, get_codes, load_civil

SHORT_RUN = {"chains": 2, "warmup": 150, "draws": 300}


@cache
def load_insurer_list():
    return list(cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997).values())


def get_locations(fit, *codes):
    """Return the origin and age of each finding that has one of `codes`."""
    return [
        (finding.location.origin, finding.location.age) for finding in fit.findings if finding.code in codes
    ]


def fit_model(model, paid):
    return model.fit(paid, seed=1, progress=False, **SHORT_RUN if model.abilities.sampling else {})


@pytest.mark.parametrize(
    ("model", "trial_count"),
    [
        (cc.BornhuetterFerguson(0.7), 40),
        (cc.Benktander(0.7), 20),
        (cc.CapeCod(), 40),
        (cc.Clark(cape_cod=True), 10),
        (cc.GrowthCurve(), 2),
        (cc.CSR(), 2),
    ],
)
def test_premium_outlier_is_reported_and_barely_moves_reserve(model, trial_count):
    rng = np.random.default_rng(13)
    for _ in range(trial_count):
        clean, origin = load_insurer_list()[rng.integers(10)], rng.integers(10)
        premium = clean.premium.copy()
        premium[origin] *= rng.choice([1e-3, 0.01, 0.1, 0.2, 10, 100, 1e3])
        fit = fit_model(model, replace(clean, premium=premium))
        assert fit.totals()["reserve"][0] == approx(fit_model(model, clean).totals()["reserve"][0], rel=0.1)
        assert (clean.origins[origin], None) in get_locations(fit, "premium-outlier")


def build_half_year_triangle(noise=0.0):
    """Each half-year's losses cost 600, paid evenly in it and the next three. 900 of them are unpaid."""
    values = np.tile([150.0, 300, 300, 300, 150], (6, 1))
    values *= 1 + noise * np.random.default_rng(1).standard_normal(values.shape)
    values[2 * np.arange(6)[:, None] + np.arange(5) > 10] = np.nan
    return build_incremental(values, origins=range(2019, 2025), ages=range(6, 31, 6), premium=[2000] * 6)


@pytest.mark.parametrize(
    "model",
    [
        cc.ChainLadder(),
        cc.Mack(),
        cc.Tweedie(),
        cc.CapeCod(),
        cc.BornhuetterFerguson(0.6),
        cc.Benktander(0.6),
    ],
)
def test_reserve_excludes_unexpired_losses(model):
    assert list(model.fit(build_half_year_triangle()).totals().loc[0, ["reserve", "unexpired"]]) == approx(
        [900, 600]
    )
    assert replace(model, whole_origins=True).fit(build_half_year_triangle()).totals()["reserve"][
        0
    ] == approx(1500)


@pytest.mark.parametrize("model", [cc.Mack(), cc.Tweedie(1.5), cc.Clark(), cc.Mack(basis="incurred")])
def test_half_origin_has_half_error(model):
    paid = build_half_year_triangle(0.1)
    paid = replace(paid, incurred=paid.cumulative * [3, 2, 1.4, 1.1, 1])
    earned, whole = (replace(model, whole_origins=whole_origins).fit(paid) for whole_origins in (False, True))
    for column in ("ultimate", "sd", "process_sd", "estimation_sd"):
        assert list(earned.reserves()[column]) == approx(
            list(whole.reserves()[column] * [1, 1, 1, 1, 1, 0.5])
        )
    totals = earned.totals().iloc[0]
    assert np.hypot(totals["process_sd"], totals["estimation_sd"]) == approx(totals["sd"])


@pytest.mark.parametrize("power", [1, 1.5])
def test_part_year_bootstrap_matches_analytic_error(power):
    fit = cc.Tweedie(power).fit(build_half_year_triangle(0.1))
    totals = fit.bootstrap(5000, seed=1).totals().iloc[0]
    assert totals["bootstrap_mean"] == approx(totals["reserve"], rel=0.01)
    assert totals["sd"] == approx(totals["analytic_sd"], rel=0.1)
    assert totals["unexpired"] == approx(fit.totals()["unexpired"][0])


@pytest.mark.parametrize(
    "model",
    [
        cc.ChainLadder(),
        cc.Mack(),
        cc.CapeCod(),
        cc.BornhuetterFerguson(0.7),
        cc.Tweedie(),
        cc.Clark(),
        cc.CSR(),
    ],
)
def test_outlier_cell_is_reported_with_largest_residual_of_its_age(model):
    values = load_civil().incremental.copy()
    values[3, 4] *= 1000
    fit = fit_model(model, build_incremental(values, premium=[1e6] * 12))
    assert (4, 5) in get_locations(fit, "cell-outlier")
    assert fit.completed().query("age == 5").set_index("origin")["residual"].idxmax() == 4


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"factors": {2: 2.0}}, "selected-factor-outlier"),
        ({"factors": {1: 1.3}}, "selected-factor-outlier"),
        ({"factors": {9: 1.1}}, "selected-factor-outlier"),
        ({"tail": 2}, "large-tail-factor"),
        ({"tail": 5}, "tail-factor-out-of-range"),
    ],
)
def test_mistyped_factor_or_tail_is_reported(options, code):
    paid = next(insurer for insurer in load_insurer_list() if insurer.group == "Church Mut Ins Co")
    assert not cc.ChainLadder(factors={1: 2.0, 2: 1.3}, tail=1.1).fit(paid).warnings
    assert get_codes(cc.ChainLadder(**options).fit(paid)) == [code]


@pytest.mark.parametrize("model", [cc.MunichChainLadder(), cc.Mack(basis="incurred")])
@pytest.mark.parametrize(("origin", "multiplier"), [(4, 10), (8, 10), (9, 10), (9, 0), (9, 1000)])
def test_mistyped_latest_case_reserve_is_reported(model, origin, multiplier):
    columns = {"value": "cumulative_paid", "incurred": "cumulative_incurred"}
    lines = cc.read_triangles(cc.example_path("schedule_p_five_lines"), columns=columns, valued_at=1997)
    clean, cell = lines["workers_compensation"], (origin, 9 - origin)
    incurred = clean.incurred.copy()
    incurred[cell] += (multiplier - 1) * (incurred - clean.cumulative)[cell]
    codes = ("incurred-basis-case-outlier", "cell-outlier", "low-first-amount")
    assert model.fit(clean).findings == clean.findings
    with pytest.warns(cc.ClaimcastWarning):
        fit = model.fit(replace(clean, incurred=incurred))
    assert (clean.origins[origin], 10 - origin) in get_locations(fit, *codes)
