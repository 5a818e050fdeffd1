"""StMoMo's numbers, the published ones, and convergence on real data."""

import json

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from tests.projection.tables import build_test_model, compute_max_score, get_findings, pivot_to_grid

PRESETS = ("lc", "rh", "apc", "cbd", "m7", "plat", "plat2", "rusam")


@pytest.fixture(scope="module")
def bafin(shared):
    data = shared / "data"
    return cc.read_age_period(data / "bafin_inpatient.csv", exposure=data / "bafin_exposure.csv")


@pytest.fixture(scope="module")
def england_wales(shared):
    return cc.read_age_period(shared / "data" / "england_wales_males.csv")


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize("case", ["bafin_3_years", "bafin_13_years", "england_wales"])
def test_every_value_of_stmomo(shared, bafin, england_wales, case, name):
    reference = json.loads((shared / "reference" / "gapc.json").read_text())[case]
    assert set(reference["models"]) == set(PRESETS)
    expected, years = reference["models"][name], tuple(reference["years"])
    table = england_wales if case == "england_wales" else bafin
    fit = build_test_model(name).fit(table.select(ages=tuple(reference["ages"]), years=years))
    actual = fit.statistics().iloc[0]
    assert (actual["converged"], actual["parameters"]) == (expected["converged"], expected["parameters"])
    assert actual["deviance"] == pytest.approx(expected["deviance"], rel=1e-9, abs=1e-9)
    assert actual["log_likelihood"] == pytest.approx(expected["log_likelihood"], rel=1e-9)
    if (case, name) == ("bafin_3_years", "rh"):
        # Many parameters fit exactly, each with its own forecast. StMoMo's is where its search stopped.
        assert "2 parameters" in str(get_findings(fit)["projection-undetermined-parameters"])
        assert "projection-saturated" in get_findings(fit)
    else:
        forecast = pivot_to_grid(fit.forecast(expected["forecast_year"] - years[1]))[:, -1]
        assert forecast == pytest.approx(expected["forecast"], rel=1e-6)


@pytest.mark.parametrize("name", ["rh", "rusam"])
@pytest.mark.parametrize(
    "length", [4, pytest.param(5, marks=pytest.mark.long), pytest.param(10, marks=pytest.mark.long)]
)
def test_converges_unaided_on_every_window(bafin, name, length):
    smaller = ("lc", "apc") if name == "rh" else ()
    for first in range(1995, 2013 - length):
        table = bafin.select(ages=(21, 80), years=(first, first + length - 1))
        fit = build_test_model(name).fit(table)
        assert fit.converged, first
        assert compute_max_score(fit) < 1e-5, first
        for nested in smaller:
            assert (
                fit.statistics()["deviance"][0]
                < build_test_model(nested).fit(table).statistics()["deviance"][0]
            )


def test_percentiles_of_the_total_are_not_the_total_of_the_percentiles(bafin):
    table = bafin.select(ages=(21, 80), years=(2007, 2009))
    simulation = (
        cc.GAPC.plat2().fit(table).bootstrap(10_000, seed=1, resample="observed", drift_uncertainty=False)
    )
    total, by_age = simulation.total().iloc[-1], simulation.forecast().query("year == 2011")
    ends = ["lower", "upper"]
    # Each end has a simulation error of 0.0015 here, and the stated figures have their own.
    assert (total[ends] / total["total"] - 1).tolist() == pytest.approx([-0.092, 0.108], abs=0.005)
    added = table.exposure[:, -1] @ by_age[ends].to_numpy()
    assert added / total["total"] - 1 == pytest.approx([-0.122, 0.143], abs=0.005)
    assert simulation.failed == 0


def test_errors_of_the_functional_data_model(bafin):
    table = bafin.select(ages=(20, 80))

    def errors(**options):
        fit = cc.FDM(**options).fit(table.select(years=(1995, 2008)))
        return np.abs(pivot_to_grid(fit.forecast(3)) - table.values[:, -3:]).mean(axis=0)

    assert errors(smoothing=None) == pytest.approx([29.8, 42.5, 64.5], abs=0.05)
    # Piontkowski's table 3, with all years and without his three outliers.
    assert errors() == pytest.approx([30.0, 41.7, 64.3], rel=0.02)
    assert errors(disrupted=[1995, 2003, 2004]) == pytest.approx([27.2, 50.9, 56.7], rel=0.02)


def test_command_reads_the_bafin_files_as_they_are(shared, run_json):
    data = shared / "data"
    expected = json.loads((shared / "reference" / "gapc.json").read_text())["bafin_3_years"]["models"][
        "plat2"
    ]
    tables = run_json(
        *("project", data / "bafin_inpatient.csv", "--exposure", data / "bafin_exposure.csv"),
        *("--ages", "21-80", "--years", "2007-2009"),
    )["tables"]
    assert pivot_to_grid(pd.DataFrame(tables["forecast"]))[:, -1] == pytest.approx(
        expected["forecast"], rel=1e-6
    )
    insured = pd.read_csv(data / "bafin_exposure.csv", sep=";", decimal=",", index_col=0).loc[21:80, "2009"]
    assert tables["totals"][-1]["total"] == pytest.approx(insured @ expected["forecast"], rel=1e-6)
