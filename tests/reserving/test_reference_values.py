"""Figures from R, and published ones."""

import io
import json
import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import claimcast as cc
from tests.reserving.triangles import (
    build_cumulative,
    build_incremental,
    compute_diagonal_index,
    fit_totals,
    load_civil,
    load_trygg_hansa,
)

LINES, POWERS = ("civil", "motor", "accident"), (1, 1.5, 2)


@pytest.fixture(scope="module")
def reference(shared):
    values = json.loads((shared / "reference" / "reserving.json").read_text())
    return {line: values[f"trygg_hansa_{line}.csv"] for line in LINES}


@pytest.mark.parametrize("line", LINES)
def test_mack_and_one_year_errors(reference, line):
    expected = reference[line]["mack"]
    assert dict(fit_totals(cc.Mack(), load_trygg_hansa(line))[list(expected)]) == approx(expected, rel=1e-6)


@pytest.mark.parametrize("line", LINES)
@pytest.mark.parametrize("power", POWERS)
def test_tweedie_and_both_bootstraps(reference, line, power):
    (expected,) = (row for row in reference[line]["tweedie"] if row["power"] == power)
    fit = cc.Tweedie(power).fit(load_trygg_hansa(line))
    exact = fit.totals().iloc[0][["reserve", "dispersion", "sd"]]
    assert list(exact) == approx(
        [expected[key] for key in ("reserve", "dispersion", "analytic_sd")], rel=1e-6
    )
    assert fit.bootstrap(10_000, seed=1).totals()["sd"][0] == approx(expected["bootstrap_sd"], rel=0.05)

    thesis, published = fit.bootstrap(10_000, seed=1, method="thesis").totals().iloc[0], expected["published"]
    assert thesis["reserve"] == approx(published["reserve"], rel=0.0015)
    assert thesis["sd"] == approx(published["bootstrap_sd"], rel=0.08)
    # The published mean is of 1,000 replicates.
    assert thesis["bootstrap_mean"] == approx(published["bootstrap_mean"], abs=4 * thesis["sd"] / 1000**0.5)


@pytest.mark.parametrize(
    ("line", "counts"), [("civil", (2728, 253, 0)), ("motor", (46, 0, 0)), ("accident", (885, 189, 357))]
)
def test_thesis_bootstrap_negative_counts(line, counts):
    for power, count in zip(POWERS, counts, strict=True):
        fit = cc.Tweedie(power).fit(load_trygg_hansa(line)).bootstrap(4000, seed=1, method="thesis")
        assert fit.summary()["negatives"][0] / 4 == approx(count, abs=4 * (1.25 * count) ** 0.5)


@pytest.mark.parametrize(
    ("name", "expected", "digit"),
    [
        ("raa", (52_135.228, 26_909.011, 25_181.951), 0.001),
        ("genins", (18_680_855.61, 2_447_094.86, 1_778_967.66), 0.01),
        ("mw2014", (24_134.870, 3_233.681, 1_842.851), 0.001),
    ],
)
def test_classic_triangles(name, expected, digit):
    package = find_spec("chainladder")
    if package is None:
        pytest.skip("the classic triangles are read from the chainladder package, which is not installed")
    cells = pd.read_csv(Path(package.origin).parent / "utils" / "data" / f"{name}.csv")
    cells["development"] -= cells["origin"] - 1
    paid = build_cumulative(cells.pivot(index="origin", columns="development", values="values").to_numpy())
    assert list(fit_totals(cc.Mack(), paid)[["reserve", "sd", "one_year_sd"]]) == approx(
        expected, abs=digit / 2
    )


def test_tweedie_against_rs_glm_on_ten_insurers(tmp_path):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(statmod)"]).returncode:
        pytest.skip("needs R with statmod")
    paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997)
    cells = pd.concat(
        pd.DataFrame(triangle.incremental).rename_axis("origin").reset_index().assign(group=group)
        for group, triangle in paid.items()
    ).melt(["group", "origin"], var_name="age", value_name="paid")
    cells.to_csv(tmp_path / "cells.csv", index=False)
    command = ["Rscript", Path(__file__).with_name("tweedie.R"), tmp_path / "cells.csv"]
    r_results = pd.read_csv(io.BytesIO(subprocess.run(command, check=True, capture_output=True).stdout))
    assert len(r_results) == 40
    for power, expected in r_results.set_index("group").groupby("power"):
        actual = cc.Tweedie(power).fit(paid).totals().set_index("group").loc[expected.index]
        columns = ["reserve", "sd", "dispersion"]
        np.testing.assert_allclose(actual[columns], expected[columns], rtol=1e-6)


# The rest is for the civil triangle, from R's ChainLadder 0.2.21 with est.sigma = "Mack", and glm.


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"average": "simple"}, (722895.6954455, 73978.9641272, 68731.6901131)),
        ({"tail": 1.05}, (1246253.5784445, 94163.3730862, 68400.5036481)),
        ({"tail": "exponential"}, (745132.9894186, 69536.7933343, 64099.4061313)),
        ({"diagonals": 4}, (825362.9995141, 58981.0027397, 46559.3815110)),
        ({"exclude": [(1992, 1), (1994, 3)]}, (739325.9946226, 61751.2790139, 55165.5850984)),
    ],
)
def test_mack_options(options, expected):
    fit = cc.Mack(**options).fit(load_civil())
    actual = (*fit.totals().loc[0, ["reserve", "sd"]], fit.reserves()["sd"].iloc[-1])
    assert actual == approx(expected, rel=1e-9)


def test_one_year_error_by_origin():
    expected = [0, 639.953288, 662.233412, 730.625968, 752.343096, 817.943925, 876.827075, 3530.101568]
    expected += [3388.146023, 10324.875508, 12488.870108, 61595.244629]
    assert list(cc.Mack().fit(load_civil()).reserves()["one_year_sd"]) == approx(expected, abs=1e-6)


def test_quarterly_one_year_error_spans_four_periods():
    quarters = [f"{2020 + index // 4}Q{1 + index % 4}" for index in range(12)]
    paid = build_cumulative(load_civil().cumulative, origins=quarters, ages=range(3, 37, 3))
    assert fit_totals(cc.Mack(), paid)["one_year_sd"] == approx(69111.9171351, rel=1e-9)


def test_mack_with_more_origins_than_ages():
    actual = fit_totals(cc.Mack(), build_cumulative(load_civil().cumulative[:, :7]))[
        ["reserve", "sd", "one_year_sd"]
    ]
    assert list(actual) == approx([612747.8984455, 67784.9107668, 63879.0786244], rel=1e-9)


def test_mack_with_early_diagonals_missing():
    values = load_civil().cumulative
    actual = fit_totals(
        cc.Mack(), build_cumulative(np.where(compute_diagonal_index(values) < 3, np.nan, values))
    )
    assert list(actual[["reserve", "sd"]]) == approx([759021.1675033, 59320.3547001], rel=1e-9)


def make_ragged(values):
    values = np.where(compute_diagonal_index(values) < 3, np.nan, values)
    values[4, 2], values[3, 7], values[8, 3] = np.nan, 0, np.nan
    return values


@pytest.mark.parametrize(
    ("shape", "power", "expected"),
    [
        (make_ragged, 1, (771188.02676510, 55054.67862647, 1207.60299199)),
        (make_ragged, 1.3, (770389.00320499, 60499.66477506, 53.6212221375)),
        (make_ragged, 1.8, (773605.178027, 127433.176375, 0.494022256711)),
        (lambda values: values[:7], 1.5, (51212.37512055, 8166.52255952, 5.88209140048)),
        (lambda values: values[:, :7], 2, (614826.636156, 130097.821214, 0.0515446969183)),
    ],
)
def test_tweedie_on_irregular_shapes(shape, power, expected):
    actual = fit_totals(cc.Tweedie(power), build_incremental(shape(load_civil().incremental)))
    assert list(actual[["reserve", "sd", "dispersion"]]) == approx(expected, rel=1e-6)


def test_standardised_residuals():
    cells = cc.Tweedie(1.5).fit(load_civil()).completed()
    assert list(cells[cells["age"] == 1]["residual"][:3]) == approx(
        [0.2171689, 2.3093183, 1.6830601], abs=1e-6
    )


@pytest.mark.parametrize(
    ("line", "expected"), [("civil", (1.6816, 1.4645, 1.8834)), ("accident", (1.1136, 1.0508, 1.2991))]
)
def test_estimated_power_and_interval_match_mgcv(line, expected):
    actual = cc.Tweedie("estimate").fit(load_trygg_hansa(line)).summary().loc[0, ["power", "lower", "upper"]]
    assert list(actual) == approx(expected, abs=0.0011)
