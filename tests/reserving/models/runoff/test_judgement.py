"""Each judgement against a closed form, or a simulation with a known future."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import claimcast as cc
from claimcast.cli.main import main
from claimcast.reserving.models.runoff.judgement.plan import condition_reserves
from tests.reserving.models.runoff.helpers import (
    CASES,
    DECAY,
    PREMIUM,
    PRICES,
    YEARS,
    build_index_arguments,
    build_portfolio,
    fit_approximate,
    fit_exact,
    get_locations,
    get_reserve,
    has_finding,
    mask_future,
    simulate_square,
)
from tests.reserving.triangles import build_incremental, compute_diagonal_index


def compute_loss_ratios(fit):
    return (fit.reserves()["latest"].to_numpy() + fit.reserve_draws()) / PREMIUM


@pytest.fixture(scope="module")
def baseline():
    return fit_approximate(build_portfolio())


def test_certain_tail_multiplies_ultimates_and_has_cash_flows(baseline):
    fit = fit_approximate(build_portfolio(), tail=1.02)
    np.testing.assert_allclose(compute_loss_ratios(fit), 1.02 * compute_loss_ratios(baseline))
    cells = fit.completed().query("origin == 2014 and age > 10")["incremental"].to_numpy()
    assert (np.diff(cells) < 0).all()
    assert cells[0] == pytest.approx(1000 * DECAY[-1], rel=0.25)  # it goes on from the last age
    flows = fit.cash_flows(discount=0.03)
    assert flows["payment"].sum() == pytest.approx(get_reserve(fit))
    assert fit.discounted(0.03)["discounted"][0] == pytest.approx(flows["payment"] @ 1.03 ** -flows["years"])


def test_uncertain_tail_has_its_mean_and_sd(baseline):
    factors = (
        compute_loss_ratios(fit_approximate(build_portfolio(), tail=cc.Normal(1.05, 0.02), to_age=14))
        / compute_loss_ratios(baseline)
    )[2014]
    assert (factors.mean(), factors.std()) == pytest.approx((1.05, 0.02), abs=5e-4)
    assert factors.min() > 1


@pytest.mark.parametrize("pattern", [DECAY, np.arange(2.0, 12) ** -2], ids=["geometric", "power"])
def test_tail_curve_recovers_truncated_ages(pattern):
    values = simulate_square(pattern)
    short = build_incremental(mask_future(values)[:, :6][4:], origins=YEARS[4:])
    fit = fit_approximate(short, tail="curve", to_age=10)
    rows = fit.completed().query("age > 6")
    assert rows["age"].max() == 10
    tail = (fit.reserve_draws() - fit_approximate(short).reserve_draws()).sum(axis=1)
    assert tail.mean() == pytest.approx(rows["incremental"].sum())
    assert tail.median() == pytest.approx(
        values[4:, 6:].sum(), rel=0.3
    )  # its uncertainty puts the mean higher
    low, high = fit.quantile([0.05, 0.95])["reserve"]
    assert low < values[4:][np.isnan(mask_future(values))[4:] | (np.arange(10) >= 6)].sum() < high


def test_tail_recoveries_decay_with_payments():
    values = simulate_square(0.7 ** np.arange(12), origins=30)
    values[::4, 8:] *= -1
    months = pd.period_range("2020-01", periods=30, freq="M").astype(str)
    fit = fit_approximate(build_incremental(mask_future(values), origins=months), tail="curve")
    assert 1 < fit.factors()["factor"].iloc[-1] < 1.05


def test_flat_tail_curve_has_a_finding():
    assert has_finding(
        fit_approximate(build_portfolio(simulate_square(0.99 ** np.arange(10))), tail="curve"),
        "tail-curve-truncated",
    )


def test_conditioning_matches_the_gaussian_update():
    covariance, mean = 4 * (0.5 + 0.5 * np.eye(3)), np.array([100.0, 80, 60])
    draws = np.random.default_rng(1).multivariate_normal(mean, covariance, 20_000).T
    shifted = condition_reserves(draws, {0: (103, 1.0), 1: (79, 2.0)})
    gain = covariance[:, :2] @ np.linalg.inv(covariance[:2, :2] + np.diag([1, 4]))
    np.testing.assert_allclose(shifted.mean(axis=1), mean + gain @ ([103, 79] - mean[:2]), atol=0.05)
    np.testing.assert_allclose(np.cov(shifted), covariance - gain @ covariance[:2], atol=0.1)


def test_plan_matches_importance_reweighting(baseline):
    fit, before = (
        fit_approximate(build_portfolio(), loss_ratio={2023: cc.Normal(0.75, 0.05)}),
        compute_loss_ratios(baseline),
    )
    weights = stats.norm.pdf(before[2023], 0.75, 0.05)
    np.testing.assert_allclose(
        compute_loss_ratios(fit).mean(), np.average(before, axis=0, weights=weights), atol=0.003
    )
    variance = before[2023].var()
    assert fit.reserves()["plan_weight"].iloc[-1] == pytest.approx(variance / (variance + 0.05**2), rel=1e-2)
    np.testing.assert_allclose(fit.reserve_draws().sum(axis=1), fit.reserve_draws(by="period").sum(axis=1))
    assert not any(finding.parameter == "loss_ratio" for finding in fit.findings)


def test_plan_weight_depends_on_its_sd(baseline):
    tight = fit_approximate(
        build_portfolio(), loss_ratio={2023: 0.8, 2022: cc.Normal(0.7, 1e-4)}, tail=1.02, extra_inflation=0.02
    )
    np.testing.assert_allclose(
        compute_loss_ratios(tight)[[2022, 2023]], np.tile([0.7, 0.8], (2000, 1)), atol=1e-3
    )
    assert has_finding(
        fit_approximate(build_portfolio(), loss_ratio=0.72), "plan-removes-uncertainty"
    ) and not has_finding(tight, "plan-removes-uncertainty")
    loose = fit_approximate(build_portfolio(), loss_ratio=cc.Normal(0.75, 50))
    np.testing.assert_allclose(
        loose.reserves()[["reserve", "sd"]], baseline.reserves()[["reserve", "sd"]], rtol=2e-3
    )


@pytest.mark.parametrize(("plan", "expected"), [(3.0, 3.0), (0.1, None)])
def test_conflicting_plan_is_located(baseline, plan, expected):
    fit = fit_approximate(build_portfolio(), loss_ratio={2023: plan})
    assert [location.origin for location in get_locations(fit, "plan-conflict")] == [2023]
    assert compute_loss_ratios(fit)[2023].mean() == pytest.approx(
        expected or fit.reserves()["latest"].iloc[-1] / PREMIUM, rel=0.01
    )
    assert fit.reserves()["reserve"][:9].sum() == pytest.approx(
        baseline.reserves()["reserve"][:9].sum(), rel=0.6
    )


def test_benchmark_credibility_depends_on_its_strength(baseline):
    factors = np.array([2.0, 1.4, 1.2, 1.1, 1.05, 1.03, 1.02, 1.01, 1.005])
    strong, weak, even = (
        fit_approximate(build_portfolio(), benchmark_factors=factors, benchmark_strength=k)
        for k in (1e9, 1e-9, 9)
    )
    to_ultimate = np.cumprod(np.append(1, factors[::-1]))
    assert get_reserve(strong) == pytest.approx(baseline.reserves()["latest"] @ (to_ultimate - 1), rel=0.04)
    np.testing.assert_allclose(strong.factors()["factor"][:9], factors, rtol=0.005)
    assert get_reserve(weak) == pytest.approx(get_reserve(baseline))
    assert even.factors()["factor"][0] == pytest.approx((2 + baseline.factors()["factor"][0]) / 2, rel=0.005)
    shares = dict(enumerate(0.95 / to_ultimate[::-1], 1))
    same = fit_approximate(build_portfolio(), benchmark_shares=shares, benchmark_strength=1e9)
    assert get_reserve(same) == pytest.approx(get_reserve(strong))
    assert has_finding(same, "benchmark-tail-unused")


def test_extra_inflation_compounds_from_the_valuation(baseline):
    flows = baseline.cash_flows()
    certain, uncertain = (
        fit_approximate(build_portfolio(), extra_inflation=rate) for rate in (0.05, cc.Normal(0.05, 0.03))
    )
    np.testing.assert_allclose(certain.cash_flows()["payment"], flows["payment"] * 1.05 ** flows["years"])
    growth = uncertain.reserve_draws(by="period")[2024] / baseline.reserve_draws(by="period")[2024]
    assert ((growth**2).mean(), (growth**2).std()) == pytest.approx((1.05, 0.03), abs=2e-4)


@pytest.mark.parametrize("with_premium", [False, True])
@pytest.mark.parametrize("future", [0.0, 0.1])
def test_index_removes_past_inflation_from_the_pattern(with_premium, future):
    prices = np.cumprod([1, *[1.02] * 6, 1.15, 1.25, 1.2, *[1 + future] * 9])
    values = simulate_square() * prices[compute_diagonal_index(simulate_square())]
    paid = build_portfolio(values, premium=PREMIUM * prices[:10] if with_premium else None)
    fit = fit_approximate(paid, inflation_index=pd.Series(prices[:10], YEARS), future_inflation=future)
    assert get_reserve(fit) == pytest.approx(values[compute_diagonal_index(values) > 9].sum(), rel=0.06)


def test_yearly_index_covers_quarters_and_future_periods():
    quarters = pd.period_range("2021Q1", periods=12, freq="Q").astype(str)
    values = simulate_square(0.8 ** np.arange(12))
    values *= 1.2 ** (compute_diagonal_index(values) / 4)
    index = {year: 1.2 ** (year - 2021) for year in range(2021, 2028)}
    fit = fit_approximate(
        build_incremental(mask_future(values), origins=quarters), inflation_index=index, future_inflation=-0.3
    )
    assert get_reserve(fit) == pytest.approx(values[compute_diagonal_index(values) > 11].sum(), rel=0.08)


def test_inflation_in_the_data_is_reported():
    fit = fit_approximate(
        build_portfolio(
            simulate_square() * 1.06 ** compute_diagonal_index(simulate_square()),
            premium=PREMIUM * 1.04 ** np.arange(10),
        )
    )
    (row,) = fit.inflation().itertuples()
    assert row.lower < 0.06 < row.upper < row.lower + 0.03
    assert row.premium_growth == pytest.approx(0.04)
    assert "and premium by 4.0%" in fit._build_report().assumptions["Inflation in the data"]


@pytest.mark.parametrize("method", [fit_approximate, fit_exact])
def test_one_off_diagonal_does_not_affect_the_reserve(method):
    fit = method(cc.read_triangles(CASES / "one_off_diagonal.csv"), one_off=2023)
    assert get_reserve(fit) == pytest.approx(1_940_000, rel=0.07)
    assert fit.summary().set_index("parameter")["mean"]["one_off[2023]"] == pytest.approx(
        np.log(1.2), abs=0.04
    )


@pytest.mark.parametrize("factor", [30, 0, -1])
def test_one_off_cell_counts_only_as_paid(factor):
    values = simulate_square()
    values[7, 2] *= factor
    fit, clean = (
        fit_approximate(build_portfolio(item), one_off=[(2021, 3)]) for item in (values, simulate_square())
    )
    assert get_reserve(fit) == pytest.approx(get_reserve(clean))
    assert fit.totals()["latest"][0] == pytest.approx(np.nansum(mask_future(values)))


def test_judgement_by_group_or_segment_does_not_affect_others():
    paid = cc.Triangles(
        [build_portfolio(simulate_square(seed=k), group=name) for k, name in enumerate("abc")],
        segments={"c": "x"},
    )
    before = fit_approximate(paid).totals().set_index("group")
    fit = fit_approximate(paid, tail={"x": 1.1}, loss_ratio={"b": {2023: 0.8}})
    after = fit.totals().set_index("group")
    assert (after["ultimate"] / before["ultimate"])[["a", "c"]].tolist() == pytest.approx([1, 1.1])
    assert fit.reserves().dropna()[["group", "origin", "ultimate"]].values.tolist() == [
        ["b", 2023, pytest.approx(2800)]
    ]


ALL = {
    "tail": "curve",
    "loss_ratio": {2023: cc.Normal(0.75, 0.05)},
    "benchmark_factors": {1: 1.7},
    "inflation_index": {year: 1.03**k for k, year in enumerate(YEARS)},
    "future_inflation": cc.Normal(0.04, 0.01),
    "extra_inflation": 0.01,
    "one_off": [2020, (2016, 2)],
}


def test_every_judgement_is_reported_saved_bridged_and_varied(tmp_path):
    fit = fit_approximate(build_portfolio(), **ALL)
    subjects = {"Planned loss ratio", "Benchmark strength", "Past inflation", "Extra inflation", "One-off"}
    assert subjects <= fit._build_report().assumptions.keys()
    reopened = cc.load(fit.save(tmp_path / "fit.nc"))
    assert reopened.model == fit.model
    pd.testing.assert_frame_equal(reopened.reserve_draws(), fit.reserve_draws())
    steps = reopened.bridge().set_index("step")["amount"]
    assert steps.sum() == pytest.approx(get_reserve(fit))
    assert {"one-off", "inflation", "benchmark", "tail", "extra inflation", "plan"} <= set(steps.index)
    model = replace(fit.model, loss_ratio=None)
    scenarios = {name: item for name, item in model._build_scenarios().items() if "extra inflation" in name}
    study = cc.sensitivity(
        model, build_portfolio(), scenarios, seed=1, method="approximate", draws=100, progress=False
    )
    change = study.table().set_index("scenario")["change"]
    assert change["without the extra inflation"] < 0 < change["higher extra inflation"]


@pytest.mark.parametrize(
    ("judgement", "expected"),
    [
        ({"tail": {"motor": 1.1}}, "motor, which is not a group"),
        ({"tail": 1.1, "to_age": 10}, "no age for a tail"),
        ({"loss_ratio": {2024: 0.7}}, "2024, which is not an origin"),
        ({"one_off": 2024}, "period 2024"),
        ({"one_off": [(2023, 2)]}, "origin 2023 at age 2"),
        ({"one_off": YEARS}, "every payment"),
        ({"benchmark_factors": {1.5: 1.2}}, "age 1.5"),
        ({"benchmark_factors": {12: 1.7, 24: 1.3}}, "starts at the age 12, after the data end"),
        ({"benchmark_shares": {12: 0.3, 24: 0.6}}, "starts at the age 12, after the data end"),
        ({"benchmark_shares": {1: 0.5, 3: 0.8}}, "skips an age"),
        ({"inflation_index": dict.fromkeys(YEARS[1:], 1), "future_inflation": 0}, "period 2014"),
        (
            {"inflation_index": dict.fromkeys(YEARS, 0.01) | {2022: 0.08}, "future_inflation": 0},
            "not yearly rates",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_judgement_inconsistent_with_the_data_is_rejected(judgement, expected):
    with pytest.raises(cc.InputError, match=expected):
        fit_approximate(build_portfolio(), **judgement)


LINKS = DECAY.cumsum()[1:] / DECAY.cumsum()[:-1]


@pytest.mark.parametrize(
    ("judgement", "expected"),
    [
        ({"tail": 5}, "large-tail-factor"),
        ({"tail": "curve", "to_age": 120}, "tail-end-in-months"),
        ({"loss_ratio": {2023: cc.Normal(0.75, 5)}}, "plan-sd-extreme"),
        ({"benchmark_factors": {2: 12.5}}, "benchmark-conflict"),
        ({"benchmark_factors": {2: 1 + (LINKS[1] - 1) / 10}}, "benchmark-conflict"),
        ({"benchmark_factors": np.cumprod(LINKS[::-1])[::-1]}, "benchmark-conflict"),
        (build_index_arguments([*PRICES[:7], 100, 104, 108]), "inflation-index-jump"),
        (build_index_arguments([*PRICES[:9], 236]), "inflation-index-jump"),
        (build_index_arguments([4.1, 4.8, 5.4, 4.2, 3, 3, 2.6, 2.8, 3, 2.3]), "inflation-index-jump"),
        (
            build_index_arguments([1.04, 1.05, 1.03, 1.03, 1.02, 1.04, 1.02, 1.05, 1.08, 1.06]),
            "inflation-index-not-cumulative",
        ),
        ({"market_speed_sd": 2}, "market-sd-extreme"),
        ({"extra_inflation": 0.5}, "inflation-rate-extreme"),
        ({"extra_inflation": cc.Normal(0.02, 0.2)}, "inflation-rate-extreme"),
        ({**build_index_arguments(PRICES), "future_inflation": 0.3}, "inflation-rate-extreme"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_implausible_judgement_has_a_finding(judgement, expected):
    assert has_finding(fit_approximate(build_portfolio(), **judgement), expected)


def test_plausible_judgement_has_no_finding(baseline):
    judgement = {
        "tail": 1.15,
        "to_age": 40,
        "loss_ratio": {2023: cc.Normal(1, 0.3)},
        **build_index_arguments(PRICES + 1),
    }
    fit = fit_approximate(
        build_portfolio(), benchmark_factors=1 + 1.2 * (LINKS - 1), market_calendar_sd=0.2, **judgement
    )
    assert fit.warnings == baseline.warnings


def test_high_future_rate_is_plausible_after_high_past_rates():
    prices = build_index_arguments(1.25 ** np.arange(10))
    assert not has_finding(
        fit_approximate(build_portfolio(), **{**prices, "future_inflation": 0.3}), "inflation-rate-extreme"
    )


def test_yearly_plan_is_rejected_for_a_quarterly_group():
    quarters = pd.period_range("2021Q3", periods=10, freq="Q").astype(str)
    paid = [build_portfolio(group="yearly"), build_portfolio(group="quarterly", origins=quarters)]
    with pytest.raises(cc.InputError, match="the origins of quarterly are shorter, such as 2023Q4"):
        fit_approximate(paid, loss_ratio={2023: 0.8})
    plans = fit_approximate(paid, loss_ratio={"yearly": {2023: 0.8}, "2023Q4": 0.8}).reserves()["plan"]
    assert plans.count() == 2


def test_group_without_a_tail_entry_keeps_the_default():
    both = cc.read_triangles(
        cc.example_path("schedule_p_five_lines"), columns={"incurred": "cumulative_incurred"}
    )
    both = both.as_of(1997).select(["other_liability", "workers_compensation"])
    default_reserve, is_adjusted = (
        model.fit(both, seed=1, method="approximate", draws=50, progress=False).totals()["reserve"]
        for model in (cc.PaidIncurred(), cc.PaidIncurred(tail={"workers_compensation": 1}))
    )
    assert is_adjusted[0] == pytest.approx(default_reserve[0])
    assert is_adjusted[1] < default_reserve[1]


def test_plan_requires_premium():
    with pytest.raises(cc.InputError, match="origin 2023, which has no premium"):
        fit_approximate(replace(build_portfolio(), premium=None), loss_ratio={2023: 0.7})


def run_command(*options):
    arguments = [
        "reserve",
        str(CASES / "steady.csv"),
        "--method",
        "approximate",
        "--draws",
        "50",
        "--seed",
        "1",
    ]
    return CliRunner().invoke(main, [*arguments, "--json", *options])


def test_command_accepts_each_judgement():
    index = ",".join(f"{year}={value}" for year, value in ALL["inflation_index"].items())
    options = f"""--tail all=curve --loss-ratio all:2023=0.75~0.05 --benchmark-factors 1=1.7
        --inflation-index {index} --future-inflation 4%~1% --extra-inflation 0.01 --one-off 2020,2016:2
        --market-calendar-sd 2%"""
    (total,) = json.loads(run_command(*options.split()).stdout)["tables"]["totals"]
    model = cc.Runoff(**ALL, market_calendar_sd=0.02)
    fit = model.fit(CASES / "steady.csv", method="approximate", draws=50, seed=1)
    assert total["reserve"] == pytest.approx(get_reserve(fit))


@pytest.mark.parametrize(
    ("options", "is_adjusted"),
    [
        ("--model mack --tail exponential", False),
        ("--model mack --tail 1.05~0.01", True),
        ("--model mack --tail curve", True),
        ("--model mack --tail all=1.05", True),
        ("--model bornhuetter-ferguson --loss-ratio 0.9", False),
        ("--model bornhuetter-ferguson --loss-ratio 0.9~0.1", True),
    ],
)
def test_shared_flag_applies_to_the_models_that_accept_its_value(options, is_adjusted):
    alone = json.loads(run_command().stdout)["tables"]["totals"][0]
    combined = json.loads(run_command("--model", "runoff", *options.split()).stdout)["tables"]["totals"][0]
    assert (combined["reserve"] > alone["reserve"]) == is_adjusted


def test_factor_model_rejects_values_by_group():
    result = run_command("--model", "runoff", "--model", "benktander", "--loss-ratio", "all:2023=0.7~0.05")
    assert result.exit_code == 2
    assert "all:2023" in result.output
