"""The exhibits, the exclusions, fitted tails, and the methods that blend in a loss ratio."""

from dataclasses import fields

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from claimcast.core.parameters import get_parameters
from tests.reserving.triangles import (
    PREMIUM,
    SMALL,
    SMALL_FACTORS,
    build_cumulative,
    build_incremental,
    compute_diagonal_index,
    fit_totals,
    get_codes,
    load_civil,
    simulate_increments,
)

F1, F2, F3 = SMALL_FACTORS
DEVELOPED = 1 / np.array([1, F3, F2 * F3, F1 * F2 * F3])
LATEST = np.array([170, 190, 174, 130])


def fit_factors(paid, **options):
    return cc.ChainLadder(**options).fit(paid).factors()["factor"].to_numpy()


def build_triangle_with_factors(steps):
    values = np.outer(100 + np.arange(len(steps) + 1), np.append(1, np.cumprod(steps)))
    return build_cumulative(np.where(compute_diagonal_index(values) <= len(steps), values, np.nan))


def test_link_ratios_and_averages_match_manual_calculation():
    fit = cc.ChainLadder(exclude=[(2, 1)], factors={2: 1.2}).fit(build_cumulative(SMALL))
    first = fit.link_ratios().query("age == 1")
    assert first[["origin", "period", "used"]].to_numpy().tolist() == [
        [1, 2, True],
        [2, 3, False],
        [3, 4, True],
    ]
    np.testing.assert_allclose(fit.link_ratios(wide=True), SMALL[:3, 1:] / SMALL[:3, :-1])
    averages = fit.averages()
    assert list(averages["selected"]) == approx([324 / 220, 1.2, F3])
    assert list(averages.loc[0, ["volume", "simple", "without_high_low", "median"]]) == approx(
        [F1, 4.55 / 3, 1.5, 1.5]
    )
    assert list(cc.Mack().fit(load_civil()).averages()["volume_3"]) == approx(
        fit_factors(load_civil(), diagonals=3)[:-1]
    )


def test_extremes_and_diagonals_are_excluded():
    paid = build_cumulative(SMALL)
    assert fit_factors(paid, exclude_high=1) == approx([324 / 220, 190 / 176, F3, 1])
    assert fit_factors(paid, exclude_high=1, exclude_low=1) == approx([1.5, F2, F3, 1])
    assert fit_factors(paid, exclude_diagonals=3) == approx([324 / 220, 190 / 176, F3, 1])
    with pytest.raises(cc.InputError, match="The latest is 4"):
        fit_factors(paid, exclude_diagonals=[2020])
    assert "trimmed-variance" in get_codes(cc.Mack(exclude_high=1).fit(load_civil()))


def test_calendar_test_detects_diagonal_effect_at_nominal_level():
    def run_calendar_tests(shocks):
        values = [
            simulate_increments(seed, 14, 14) * shocks[compute_diagonal_index(np.empty((14, 14)))]
            for seed in range(40)
        ]
        groups = [build_incremental(increments, group=seed) for seed, increments in enumerate(values)]
        return cc.ChainLadder().fit(groups).assumption_tests().query("test == 'calendar'")["verdict"]

    assert (run_calendar_tests(np.ones(27)) == "outside").mean() < 0.15
    assert (run_calendar_tests(np.resize([1, 3], 27)) == "outside").mean() > 0.9
    tiny = cc.ChainLadder().fit(build_cumulative([[1, 2], [3, np.nan]]))
    assert list(tiny.assumption_tests()["verdict"]) == ["too few ratios"] * 2


@pytest.mark.parametrize("options", [{}, {"tail": 1.05}, {"tail": "exponential"}, {"average": "simple"}])
def test_yearly_errors_sum_to_mack_error(options):
    fit = cc.Mack(**options).fit(load_civil())
    first, totals = fit.yearly_errors().iloc[0], fit.totals().iloc[0]
    assert [first["sd"], first["remaining_sd"]] == approx([totals["one_year_sd"], totals["sd"]])
    with pytest.raises(cc.InputError, match="Use Mack"):
        cc.ChainLadder(**options).fit(load_civil()).yearly_errors()


def test_inverse_power_tail_extrapolates_exact_curve():
    steps = 1 + 0.9 / np.arange(1, 107) ** 2
    paid = build_triangle_with_factors([3, *steps[1:6]])
    tail_options = {"tail": "inverse-power", "tail_ages": (2, 6)}
    assert fit_factors(paid, **tail_options)[-1] == approx(steps[6:].prod())
    assert fit_factors(paid, **tail_options, tail_years=4)[-1] == approx(steps[6:10].prod())
    divergent = build_triangle_with_factors(1 + 0.1 / np.arange(1, 7) ** 0.8)
    with pytest.raises(cc.FitError, match="inverse power") as raised:
        fit_factors(divergent, tail="inverse-power")
    assert [option.name for option in raised.value.message.options] == ["tail", "tail_years"]


@pytest.mark.parametrize("curve", ["exponential", "inverse-power"])
@pytest.mark.parametrize("age", [3, 7, 10, 11])
def test_tail_curve_ignores_factor_barely_above_one(curve, age):
    def fit_with_payment(payment):
        values = load_civil().incremental.copy()
        values[:, age] *= 0
        values[0, age] = payment
        return cc.Mack(tail=curve).fit(build_incremental(values))

    exact = fit_with_payment(0).totals()[["reserve", "sd"]]
    for payment in (1e-3, 1, 10):
        fit = fit_with_payment(payment)
        np.testing.assert_allclose(fit.totals()[["reserve", "sd"]], exact, rtol=0.002)
        locations = {finding.code: finding.location for finding in fit.findings}
        assert locations["tail-curve-ignores-outlier"].age == age


def test_low_outlier_is_detected_among_three_factors():
    assert fit_factors(build_triangle_with_factors([1.5, 1.1, 1 + 1e-6]), tail="exponential")[-1] == approx(
        1.005, abs=1e-4
    )


@pytest.mark.parametrize("payment", [0, 1])
def test_tail_of_altered_genins_triangle_is_stable(shared, payment):
    paid = cc.read_triangles(shared / "cases" / "wrong" / f"tail_age7_pays_{payment}.csv", cumulative=False)
    assert fit_factors(paid, tail="exponential")[-1] == approx(1.0336, abs=5e-5)


def test_benktander_interpolates_bornhuetter_ferguson_and_chain_ladder():
    paid = build_cumulative(SMALL, premium=PREMIUM)
    parents = [
        model.fit(paid).reserves()["reserve"] for model in (cc.BornhuetterFerguson(0.7), cc.ChainLadder())
    ]
    once, twice, converged = (
        cc.Benktander(0.7, iterations=n).fit(paid).reserves()["reserve"] for n in (1, 2, 60)
    )
    np.testing.assert_allclose([once, converged], parents, atol=1e-9)
    np.testing.assert_allclose(twice, (1 - DEVELOPED) * parents[0] + DEVELOPED * parents[1])


def test_cape_cod_with_trend_and_decay_matches_manual_calculation():
    paid, weights = build_cumulative(SMALL, premium=PREMIUM), np.array([0.125, 0.25, 0.5, 1])
    newest = weights @ (LATEST * 1.1 ** np.arange(3, -1, -1)) / (weights @ (DEVELOPED * PREMIUM))
    assert cc.CapeCod(trend=0.1, decay=0.5).fit(paid).reserves()["expected_loss_ratio"][3] == approx(newest)
    assert fit_totals(cc.CapeCod(trend=0.1, decay=0), paid)["reserve"] == approx(
        fit_totals(cc.ChainLadder(), paid)["reserve"]
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: cc.Mack(exclude_high=-1),
        lambda: cc.Mack(tail_ages=(2, 5)),
        lambda: cc.Mack(tail=1.1, tail_years=5),
        lambda: cc.Mack(tail="exponential", tail_ages=(5, 2)),
        lambda: cc.Mack(tail="exponential", tail_ages=(2, 60)).fit(load_civil()),
        lambda: cc.Mack(basis="case"),
        lambda: cc.CapeCod(trend=3),
        lambda: cc.CapeCod(decay=75),
        lambda: cc.Benktander(0.7, iterations=0),
        lambda: cc.MunichChainLadder(average="simple"),
        lambda: cc.MackBootstrap(basis="incurred"),
    ],
)
def test_invalid_selection_raises(build):
    with pytest.raises(cc.InputError):
        build()


@pytest.mark.parametrize(
    "name", ["ChainLadder", "Mack", "BornhuetterFerguson", "Benktander", "CapeCod", "MunichChainLadder"]
)
def test_help_documents_every_parameter_once(name):
    model = getattr(cc, name)
    assert [field.name for field in fields(model) if model.__doc__.count(f"\n    {field.name}: ") != 1] == []


def test_command_forwards_selection_flags(run_json):
    options = "--exclude-diagonals 2000 --exclude-high 1 --exclude-low 1"
    options += " --tail inverse-power --tail-ages 3,9 --tail-years 8"
    command = ["reserve", cc.example_path("trygg_hansa_civil"), "--incremental", "--model", "mack"]
    tables = run_json(*command, *options.split())["tables"]
    model = cc.Mack(
        exclude_diagonals=[2000],
        exclude_high=1,
        exclude_low=1,
        tail="inverse-power",
        tail_ages=(3, 9),
        tail_years=8,
    )
    assert tables["totals"][0]["reserve"] == approx(fit_totals(model, load_civil())["reserve"])
    assert {"link_ratios", "averages", "assumption_tests", "yearly_errors"} <= set(tables)


@pytest.mark.parametrize(
    ("model_class", "name", "arguments", "expected"),
    [
        (cc.Mack, "exclude", ["2019:12,2020Q1:3", "2018:24"], ((2019, 12), ("2020Q1", 3), (2018, 24))),
        (cc.Mack, "exclude_diagonals", ["2020,2021"], (2020, 2021)),
        (cc.Mack, "factors", ["12=1.8", "24=1.2"], {12: 1.8, 24: 1.2}),
        (cc.Mack, "tail", ["1.05"], 1.05),
        (cc.Mack, "tail", ["inverse-power"], "inverse-power"),
        (cc.Mack, "tail_ages", ["36,108"], (36, 108)),
        (cc.BornhuetterFerguson, "loss_ratio", ["0.7"], 0.7),
        (cc.BornhuetterFerguson, "loss_ratio", ["2022=0.6,2023=70%"], {2022: 0.6, 2023: 0.7}),
        (cc.Clark, "to_age", ["inf"], np.inf),
        (cc.Tweedie, "power", ["estimate"], "estimate"),
        (cc.Tweedie, "power", ["1.5"], 1.5),
    ],
)
def test_parameters_parse_command_line_syntax(model_class, name, arguments, expected):
    assert get_parameters(model_class)[name].parse(arguments) == expected
