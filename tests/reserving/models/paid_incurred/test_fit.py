"""The paid-incurred model on regular and on outlying case reserves."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from claimcast.reserving.result import get_group_projections
from tests.reserving.models.runoff.helpers import get_locations, get_reserve
from tests.reserving.triangles import compute_diagonal_index

FILE = cc.example_path("schedule_p_five_lines")
APPROXIMATE = {"method": "approximate", "seed": 1, "chains": 1, "draws": 600, "progress": False}
PERIOD = compute_diagonal_index(np.zeros((10, 10)))


@cache
def read_insurer():
    return cc.read_triangles(FILE, columns={"incurred": "cumulative_incurred"})


def build_portfolio(factor=1.0):
    """A real triangle, with its case reserves multiplied."""
    (source,) = (t for name, t in read_insurer().as_of(1997).items() if "workers" in name)
    return replace(source, incurred=source.cumulative + (source.incurred - source.cumulative) * factor)


def scale_cell(origin, age, factor):
    factors = np.ones((10, 10))
    factors[origin, age] = factor
    return factors


def fit_approximate(triangles, **assumptions):
    return cc.PaidIncurred(**assumptions).fit(triangles, **APPROXIMATE)


def get_flagged_cells(fit):
    return {(finding.location.origin, finding.location.age) for finding in fit.findings}


@pytest.fixture(scope="module")
def fit():
    return fit_approximate(build_portfolio())


def test_regular_triangle_has_no_warning_and_consistent_tables(fit):
    table, source = fit.reserves(), build_portfolio()
    assert not fit.warnings
    assert table["case"].to_numpy() == approx((source.incurred - source.cumulative)[PERIOD == 9])
    assert (table["case"] + table["ibnr"]).to_numpy() == approx(table["reserve"])
    assert fit.bridge()["amount"].sum() == approx(get_reserve(fit))
    assert fit.variance()["share"].sum() == approx(1)
    assert {"case reserves", "tail"} <= set(fit.bridge()["step"])
    assert 0 < fit.one_year(0.9)["one_year_sd"][0] < fit.totals()["sd"][0]
    assert not fit.check().warnings


def test_bridge_includes_the_runoff_reserve(fit):
    steps = fit.bridge().set_index("step")["amount"]
    paid = cc.Runoff().fit(build_portfolio(), seed=1, method="approximate")
    assert steps.drop(["case reserves", "tail"]).sum() == approx(get_reserve(paid))


def test_large_case_reserve_raises_its_origins_reserve(fit):
    before, after = (
        source.reserves()["reserve"]
        for source in (fit, fit_approximate(build_portfolio(scale_cell(6, 3, 2))))
    )
    assert after[6] > 1.25 * before[6]
    assert after.drop(6).sum() == approx(before.drop(6).sum(), rel=0.08)


def test_stronger_reserving_is_attributed_to_adequacy(fit):
    strengthened = build_portfolio(np.where(PERIOD >= 8, 1.4, 1))
    result = fit_approximate(strengthened)
    rises = [np.diff(np.log1p(source.adequacy()["adequacy"]))[7] for source in (result, fit)]
    assert rises[0] - rises[1] == approx(np.log(1.4), abs=0.1)
    naive = [
        get_reserve(cc.ChainLadder(basis="incurred").fit(source))
        for source in (strengthened, build_portfolio())
    ]
    assert abs(get_reserve(result) - get_reserve(fit)) < (naive[0] - naive[1]) / 5


def test_volatile_case_reserves_have_less_weight(fit):
    volatile = fit_approximate(build_portfolio(np.random.default_rng(1).lognormal(0, 0.6, (10, 10))))
    assert volatile.totals()["case_weight"][0] < fit.totals()["case_weight"][0] - 0.15
    assert get_reserve(volatile) == approx(get_reserve(fit), rel=0.2)


def test_default_tail_pays_the_last_case_reserves(fit):
    oldest, without = fit.reserves().iloc[0], fit_approximate(build_portfolio(), tail=1)
    assert oldest["reserve"] == approx(oldest["case"], rel=0.3)
    assert fit_approximate(build_portfolio(scale_cell(0, 9, 0))).reserves()["reserve"][0] == 0
    assert without.reserves()["reserve"][0] == 0
    assert get_reserve(fit) - get_reserve(without) == approx(fit.bridge().set_index("step")["amount"]["tail"])
    assert fit_approximate(build_portfolio(), tail=1.05).totals()["ultimate"][0] == approx(
        1.05 * without.totals()["ultimate"][0]
    )
    assert get_reserve(fit_approximate(build_portfolio(), tail="curve")) > get_reserve(without)
    with pytest.raises(cc.InputError, match="curve"):
        cc.Runoff(tail="case")


def test_runoff_judgement_applies():
    result = fit_approximate(build_portfolio(), loss_ratio={1997: 0.6}, one_off=1995, extra_inflation=0.02)
    assert result.reserves()["ultimate"].iloc[-1] == approx(0.6 * build_portfolio().premium[-1], rel=1e-4)
    assert {"plan", "one-off", "extra inflation"} <= set(result.bridge()["step"])
    assert result.bridge()["amount"].sum() == approx(get_reserve(result))


@pytest.mark.parametrize(
    ("origin", "age", "factor"), [(3, 3, 1000), (4, 0, 0.001), (2, 4, 30), (9, 0, 10), (9, 0, 0.1)]
)
def test_outlying_earlier_case_reserve_is_located_and_excluded(fit, origin, age, factor):
    result = fit_approximate(build_portfolio(scale_cell(origin, age, factor)))
    assert (1988 + origin, age + 1) in get_flagged_cells(result)
    assert get_reserve(result) == approx(get_reserve(fit), rel=0.05)


@pytest.mark.parametrize(
    ("origin", "factor"), [(9, 0), (7, 10), (8, 0.1), (8, 0), (8, -1), (2, 1000), (1, 10), (0, 10)]
)
def test_outlying_latest_case_reserve_is_located(origin, factor):
    result = fit_approximate(build_portfolio(scale_cell(origin, 9 - origin, factor)))
    assert (1988 + origin, 10 - origin) in get_flagged_cells(result)


@pytest.mark.parametrize(("paid_times", "incurred_times"), [(0, 1000), (1, 1)])
def test_case_reserves_above_paid_have_a_finding(paid_times, incurred_times):
    source = build_portfolio()
    result = fit_approximate(
        replace(source, incurred=paid_times * source.cumulative + incurred_times * source.incurred)
    )
    assert [
        (location.origin, location.age) for location in get_locations(result, "case-reserves-exceed-paid")
    ] == [(1988, 10)]


def test_recent_case_reserves_are_sufficient(fit):
    recent = fit_approximate(build_portfolio(np.where(PERIOD >= 7, 1, np.nan)))
    assert get_reserve(recent) == approx(get_reserve(fit), rel=0.15)


def test_unusable_incurred_amounts_have_findings():
    source = build_portfolio()
    swapped = replace(source.of_incurred(), group="swapped", incurred=source.cumulative, measure="paid")
    unpaid = cc.Triangle.from_array(
        0 * source.cumulative,
        cumulative=True,
        incurred=source.incurred,
        group="unpaid",
        origins=source.origins,
    )
    result = fit_approximate(
        cc.Triangles([source, replace(source, group="lacking", incurred=None), swapped, unpaid]), alone=True
    )
    assert [location.scope for location in get_locations(result, "incurred-missing")] == [("lacking",)]
    assert [location.scope for location in get_locations(result, "no-positive-case-reserves")] == [
        ("swapped",)
    ]
    assert result.failures()["group"].tolist() == ["unpaid"]
    assert np.isnan(result.totals().set_index("group")["ibnr"]["lacking"])
    summed = cc.ChainLadder().fit(cc.Triangles([source, replace(source, group="lacking", incurred=None)]))
    assert np.isnan(summed.grand_total()["ibnr"][0])
    with pytest.raises(cc.InputError, match="incurred"):
        fit_approximate(replace(source, incurred=None))


def test_quarterly_reserve_matches_simulated_future():
    rng, age = np.random.default_rng(1), np.arange(16)
    payments = 1000 * rng.lognormal(0, 0.2, (16, 1)) * 0.75**age * rng.gamma(100, 0.01, (16, 16))
    case = 0.8 * (payments.sum(axis=1, keepdims=True) - payments.cumsum(axis=1))
    observed = np.where(compute_diagonal_index(payments) < 16, payments.cumsum(axis=1), np.nan)
    quarters = [f"{2020 + k // 4}Q{k % 4 + 1}" for k in age]
    source = cc.Triangle.from_array(
        observed, cumulative=True, incurred=observed + case, origins=quarters, ages=3 * age + 3
    )
    assert get_reserve(fit_approximate(source)) == approx(
        payments[compute_diagonal_index(payments) >= 16].sum(), rel=0.08
    )


def test_saved_fit_round_trips(fit, tmp_path):
    loaded = cc.load(fit.save(tmp_path / "fit.nc"))
    assert isinstance(loaded, cc.PaidIncurredFit)
    for table in ("reserves", "totals", "cash_flows", "bridge", "adequacy"):
        assert getattr(loaded, table)().equals(getattr(fit, table)()), table


def test_every_model_splits_case_and_ibnr():
    ladder = cc.ChainLadder().fit(build_portfolio())
    assert ladder.grand_total()["case"][0] == 22_985
    assert ladder.totals()["ibnr"][0] == approx(get_reserve(ladder) - 22_985)
    by_age, by_origin = ladder.plot_paid_to_incurred().axes
    ratios = build_portfolio().cumulative / build_portfolio().incurred
    assert by_age.lines[0].get_ydata() == approx(ratios[0])
    assert by_origin.lines[0].get_ydata() == approx(ratios[:, 0])
    paid_only = cc.ChainLadder().fit(replace(build_portfolio(), incurred=None))
    assert "case" not in paid_only.reserves()
    with pytest.raises(cc.InputError, match="no incurred"):
        paid_only.plot_paid_to_incurred()


def test_backtest_excludes_the_tail():
    whole = read_insurer()[build_portfolio().group]
    joint, mack = cc.backtest(
        [cc.PaidIncurred(), cc.Mack(basis="incurred")], whole, 1997, **APPROXIMATE
    ).outcomes()["expected"]
    assert joint == approx(get_reserve(fit_approximate(build_portfolio(), tail=None)))
    payments = (
        get_group_projections(cc.Mack(basis="incurred").fit(build_portfolio()))
        .get_projection(None)
        .increments
    )
    assert mack == approx(np.nansum(payments[:, :10]))
    assert np.nansum(payments[:, 10:]) > 0


@pytest.mark.parametrize(
    ("role", "model"), [("incurred=cumulative_incurred", "PaidIncurred"), ("value=cumulative_paid", "Runoff")]
)
def test_command_selects_the_model_by_column_roles(role, model, run_json):
    arguments = [str(FILE), "--column", role, "--as-of", "1997", "--group", build_portfolio().group]
    result = run_json("reserve", *arguments, "--method", "approximate", "--draws", "50")
    assert result["provenance"]["model"].startswith(model)
