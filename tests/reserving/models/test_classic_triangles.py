"""The classic triangles, against R's ChainLadder 0.2.21 and chainladder-python."""

import json
import math
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import claimcast as cc
from tests.reserving.triangles import build_cumulative, fit_totals

GENINS_PREMIUM = 1e7 + 4e5 * np.arange(10)


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "reference" / "year_end.json").read_text())


def read_sample(name):
    package = find_spec("chainladder")
    if package is None:
        pytest.skip("the classic triangles are read from the chainladder package, which is not installed")
    return pd.read_csv(Path(package.origin).parent / "utils" / "data" / f"{name}.csv")


def read_square(name, column="values"):
    cells = read_sample(name)
    cells["development"] -= cells["origin"] - 1
    return cells.pivot(index="origin", columns="development", values=column).to_numpy()


def load_genins():
    return build_cumulative(read_square("genins"), premium=GENINS_PREMIUM)


@pytest.mark.parametrize(("case", "last_sigma"), [("last_sigma_0.1", 0.1), ("mack_rule", None)])
@pytest.mark.parametrize("basis", ["paid", "incurred"])
def test_munich_matches_r(reference, case, last_sigma, basis):
    expected, both = (
        reference["munich_mcl"][case],
        build_cumulative(read_square("mcl", "paid"), incurred=read_square("mcl", "incurred")),
    )
    fit = cc.MunichChainLadder(last_sigma=last_sigma, basis=basis).fit(both)
    for side in ("paid", "incurred"):
        assert fit.totals()[f"lambda_{side}"][0] == approx(expected[f"lambda_{side}"], rel=1e-6)
        assert list(fit.reserves()[f"{side}_ultimate"]) == approx(expected[f"ult_{side}"], rel=1e-6)
    assert list(fit.reserves()["reserve"]) == approx(expected[f"ult_{basis}"] - both.latest, rel=1e-6)
    assert not fit.warnings


@pytest.mark.parametrize(
    ("case", "model"),
    [
        ("clark_ldf_loglogistic_genins", cc.Clark(to_age=math.inf)),
        ("clark_ldf_loglogistic_240_genins", cc.Clark(to_age=20)),
        ("clark_ldf_weibull_genins", cc.Clark("weibull", to_age=math.inf)),
        ("clark_capecod_240_genins", cc.Clark(to_age=20, cape_cod=True)),
    ],
)
def test_clark_matches_r(reference, case, model):
    fit = model.fit(load_genins())
    actual = {**fit.totals().iloc[0], **fit.summary().iloc[0]}
    actual["theta_months"] = 12 * actual["theta"]
    for name, expected in reference[case].items():
        assert actual[name] == approx(expected, rel=0.02 if name.endswith("sd") else 0.005), name


@pytest.mark.parametrize("name", ["raa", "genins"])
def test_assumption_tests_match_r(reference, name):
    tests = cc.Mack().fit(build_cumulative(read_square(name))).assumption_tests().set_index("test")
    for test, statistic in (("calendar", "Z"), ("correlation", "T_stat")):
        actual, expected = tests.loc[test], reference[f"{test}_{name}"]
        figures = [
            actual["statistic"],
            actual["expected"],
            actual["sd"] ** 2,
            actual["lower"],
            actual["upper"],
        ]
        expected_figures = [expected[statistic], expected.get("E", 0), expected["Var"], *expected["Range"]]
        assert figures == approx(expected_figures, rel=1e-6)
    assert list(tests["verdict"]) == ["inside", "inside" if name == "raa" else "outside"]


@pytest.mark.parametrize("name", ["genins", "mw2008", "mw2014"])
def test_yearly_errors_match_r(reference, name):
    actual = cc.Mack().fit(build_cumulative(read_square(name))).yearly_errors()["sd"]
    assert [*actual, 0] == approx(reference[f"yearly_sds_{name}"], rel=1e-6)


def test_benktander_matches_reference(reference):
    expected = reference["benktander_genins"]
    for name, model in (("bornhuetter_ferguson", cc.BornhuetterFerguson), ("benktander", cc.Benktander)):
        assert fit_totals(model(expected["loss_ratio"]), load_genins())["reserve"] == approx(
            expected[name], rel=1e-6
        )


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (cc.CapeCod(trend=0.05, decay=0.75), 22446795.87),
        (cc.Benktander(0.5, iterations=4), 20347214.56),
        (cc.ChainLadder(exclude_high=1, exclude_low=1), 18666210.70),
        (cc.ChainLadder(exclude_high=2), 14293815.49),
        (cc.ChainLadder(exclude_diagonals=[8]), 19845688.46),
        (cc.ChainLadder(tail="inverse-power"), 34191051.00),
        (cc.ChainLadder(tail="inverse-power", tail_years=10), 27020971.97),
        (cc.ChainLadder(tail="exponential", tail_ages=(3, 8)), 22939466.50),
    ],
)
def test_options_match_chainladder_python(model, expected):
    assert fit_totals(model, load_genins())["reserve"] == approx(expected, rel=1e-6)


def test_poisson_bootstrap_of_quarterly_sample_is_stable():
    cells = read_sample("quarterly")
    dates = pd.to_datetime(cells["development"])
    cells["development"] = 12 * (dates.dt.year - cells["origin"]) + dates.dt.month
    wide = cells.pivot(index="origin", columns="development", values="paid")
    paid = build_cumulative(wide.to_numpy(), origins=list(wide.index), ages=list(wide.columns))
    fit = cc.Tweedie(whole_origins=True).fit(paid)
    assert fit.totals()["sd"][0] == approx(2301, abs=1)
    sds = [fit.bootstrap(4000, seed=seed).totals()["sd"][0] for seed in range(4)]
    assert 2301 < min(sds) < max(sds) < min(1.4 * 2301, 1.15 * min(sds))
