"""The implied factors, the bridge and the split of the variance."""

import numpy as np
import pytest

import claimcast as cc
from tests.reserving.models.runoff.helpers import (
    CASES,
    DECAY,
    PRICES,
    build_index_arguments,
    build_portfolio,
    fit_approximate,
    get_reserve,
    mask_future,
    read_case,
    scale_cells,
    simulate_square,
)
from tests.reserving.triangles import (
    build_cumulative,
    build_incremental,
    build_midyear,
    load_insurers,
    load_trygg_hansa,
)


def get_steps(fit):
    return fit.bridge().set_index("step")["amount"]


def test_factors_match_the_simulated_pattern():
    table, cumulative = fit_approximate(build_portfolio(), tail=1.1).factors(interval=0.95), DECAY.cumsum()
    assert table["factor"].tolist() == pytest.approx([*cumulative[1:] / cumulative[:-1], 1.1], rel=0.02)
    assert (table["share_lower"][:9] < cumulative[:9] / cumulative[-1] / 1.1).all()
    assert (table["share_upper"][:9] > cumulative[:9] / cumulative[-1] / 1.1).all()
    np.testing.assert_allclose(
        table["chain_ladder"], cc.ChainLadder().fit(build_portfolio()).factors()["factor"].fillna(1)
    )


@pytest.mark.parametrize(
    "paid",
    [
        lambda: load_insurers().select(list(load_insurers())[:3]),
        lambda: build_midyear(noise=0.1),
        lambda: read_case("origin_without_rows"),
        lambda: build_portfolio(scale_cells(np.s_[:, 5:], -1)),
        lambda: build_portfolio(scale_cells(np.s_[:, 0], 0)),
        lambda: [build_portfolio(), build_portfolio(0 * simulate_square(), group="empty")],
        lambda: build_cumulative([[5.0]]),
        lambda: build_cumulative([[5.0], [6.0]]),
        lambda: build_cumulative([[5.0, 7.0]]),
    ],
    ids=["market", "part year", "no rows", "salvage", "no chain ladder", "empty group", "1x1", "2x1", "1x2"],
)
@pytest.mark.parametrize("tail", [None, "curve", 1.1])
def test_bridge_and_variance_sum_to_the_totals(paid, tail):
    fit = fit_approximate(paid(), tail=tail)
    totals, tables = (
        fit.totals().set_index("group"),
        {name: item.frame for name, item in fit._build_report().tables.items()},
    )
    bridge, variance = (tables[name].groupby("group", sort=False) for name in ("bridge", "variance"))
    np.testing.assert_allclose(bridge["amount"].sum(), totals["reserve"], atol=1e-6)
    parts = variance["variance"].sum()
    np.testing.assert_allclose(parts, totals["sd"][parts.index] ** 2)
    for group, start in bridge.first().query("step == 'chain ladder'")["amount"].items():
        assert start == pytest.approx(get_reserve(cc.ChainLadder().fit(fit.data[group])))


def test_bridge_attributes_changes_to_their_cause():
    noise = np.random.default_rng(1).gamma(15, 1 / 15, (10, 10))
    low_start = get_steps(fit_approximate(build_portfolio(scale_cells(np.s_[9, 0], 0.2) * noise)))
    assert (low_start - get_steps(fit_approximate(build_portfolio(simulate_square() * noise))))[
        1:
    ].abs().idxmax() == "level of young origins"
    fit = fit_approximate(cc.read_triangles(CASES / "one_off_diagonal.csv"))
    steps = get_steps(fit)
    assert steps[1:].abs().idxmax() == "recent experience"
    assert steps["mean above median"] == pytest.approx(
        get_reserve(fit) - fit.reserve_draws().sum(axis=1).median()
    )
    assert "above the chain ladder's 2,252,194. The largest step is recent experience" in str(
        fit._build_report().answer
    )
    judged = fit_approximate(fit.data, one_off=2023)
    assert get_steps(judged)["one-off"] == pytest.approx(get_reserve(judged) - get_reserve(fit), rel=0.05)
    assert "chain ladder" not in str(fit_approximate(build_portfolio())._build_report().answer)


@pytest.mark.parametrize(
    "judgement", [{"one_off": [2022, 2023]}, {**build_index_arguments(PRICES), "future_inflation": 0.1}]
)
def test_refit_judgement_does_not_change_the_model_steps(judgement):
    paid = build_portfolio(simulate_square() * np.random.default_rng(1).gamma(15, 1 / 15, (10, 10)))
    baseline, judged = (cc.Runoff(**item).fit(paid, seed=1, method="approximate") for item in ({}, judgement))
    assert get_steps(judged)[:-1].to_dict() == pytest.approx(get_steps(baseline).to_dict())
    assert get_steps(judged).iloc[-1] == pytest.approx(get_reserve(judged) - get_reserve(baseline))


@pytest.mark.parametrize("judgement", [{"tail": 1.1}, {"loss_ratio": {2024: 1.0}}, {"extra_inflation": 0.1}])
@pytest.mark.parametrize("whole", [False, True])
def test_part_year_step_equals_the_change_in_reserve(judgement, whole):
    paid = build_midyear("2024-03", noise=0.1)
    baseline, judged = (fit_approximate(paid, whole_origins=whole, **item) for item in ({}, judgement))
    assert get_steps(judged).iloc[-1] == pytest.approx(get_reserve(judged) - get_reserve(baseline))
    assert get_steps(baseline)["mean above median"] == pytest.approx(
        get_reserve(baseline) - baseline.reserve_draws().sum(axis=1).median()
    )


def test_total_waterfall_preserves_the_step_order():
    fit = fit_approximate(
        [build_portfolio(group="a"), build_portfolio(group="b")],
        loss_ratio={"a": {2023: 0.8}},
        tail={"b": 1.05},
    )
    names = [label.get_text() for label in fit.plot_bridge().get_yticklabels()]
    assert names[-3:] == ["Tail", "Plan", "Reserve"]


def test_market_variance_vanishes_with_the_market_sds():
    steady = cc.read_triangles(CASES / "steady.csv")
    fixed_scale = {
        "drift_scale_prior": cc.LogNormal(-1, 0.01)
    }  # or a calm market would also lower its estimate
    fit = fit_approximate(steady, **fixed_scale)
    parts = fit.variance().set_index("source")["variance"]
    minimal_sds = dict.fromkeys(("market_level_sd", "market_speed_sd", "market_calendar_sd"), 1e-4)
    remainder = fit_approximate(steady, **minimal_sds, **fixed_scale).totals()["sd"][0] ** 2
    assert parts["market"] == pytest.approx(parts.sum() - remainder, rel=0.05)
    assert parts["chance"] < 0.02 * parts.sum()
    noisy = np.random.default_rng(1).gamma(1, 1000, (30, 2))
    assert (
        fit_approximate(build_incremental(mask_future(noisy)))
        .variance()
        .set_index("source")["share"]["chance"]
        > 0.6
    )


def test_plots_match_the_tables():
    fit = fit_approximate(load_trygg_hansa("civil"), tail=1.02)
    bars = [bar.get_width() for bar in fit.plot_bridge().patches]
    assert bars == pytest.approx([*get_steps(fit), get_reserve(fit)])
    np.testing.assert_allclose(fit.plot_factors().axes[0].lines[0].get_ydata() + 1, fit.factors()["factor"])
