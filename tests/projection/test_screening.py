"""One odd figure changes little or is named, and ordinary data draw no such warning."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.projection.catalogue import MODEL_NAMES
from claimcast.projection.cells import AgeCells
from claimcast.projection.screening import screen_cells
from tests.projection.tables import build_example_table, build_test_model, get_findings, simulate_deaths

pytestmark = pytest.mark.filterwarnings("ignore::claimcast.ClaimcastWarning")


def screen_table(table):
    return {finding.code: finding for finding in screen_cells(AgeCells.from_table(table, by_exposure=False))}


def scale_cells(table, field, cells, factor):
    figures = getattr(table, field).astype(float)
    figures[cells] *= factor
    return replace(table, **{field: figures})


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_every_model_reports_mistyped_cell(name):
    """In the last of three years, where some models fit the cell exactly."""
    table = scale_cells(build_example_table(years=(2022, 2024)), "values", (7, 2), 10)
    assert "age 58 in 2024" in str(
        get_findings(build_test_model(name).fit(table, seed=1))["projection-value-outlier"]
    )


@pytest.mark.parametrize(
    "table",
    [build_example_table(), build_example_table(years=(2022, 2024)), simulate_deaths()],
    ids=["8", "3", "deaths"],
)
@pytest.mark.parametrize("field", ["values", "exposure"])
def test_scaled_value_is_reported(table, field):
    assert screen_table(table) == {}
    random = np.random.default_rng(1)
    for factor in (0.001, 0.1, 10, 1000) * 10:
        row, column = (random.integers(size) for size in table.values.shape)
        actual = screen_table(scale_cells(table, field, (row, column), factor))
        assert f"age {table.ages[row]} in {table.years[column]} (" in " ".join(map(str, actual.values()))


def test_undetected_exposure_error_has_small_effect():
    table = build_example_table()
    for projection_model in (cc.GAPC.plat2(weighting="exposure"), cc.ClassicalRusam()):
        clean = projection_model.fit(table).total()["total"]
        for factor in (0.7, 1.4):
            moved = projection_model.fit(scale_cells(table, "exposure", (10, -1), factor)).total()["total"]
            assert moved.to_numpy() == pytest.approx(clean, rel=0.03)


def test_zero_exposure_and_unit_change_are_reported():
    location = screen_table(scale_cells(build_example_table(), "exposure", (3, -1), 0))[
        "projection-exposure-outlier"
    ].location
    assert (location.age, location.period) == (54, 2024)
    assert (
        screen_table(scale_cells(build_example_table(), "values", np.s_[:, -1], 100))[
            "projection-unit-change"
        ].location.period
        == 2024
    )


def test_residual_outlier_is_reported_for_regular_data():
    table = build_example_table(ages=(21, 80), years=(2022, 2024))
    table = scale_cells(
        table, "values", 30, 30
    )  # in every year, so only a model that is smooth in age misses it
    assert screen_table(table) == {}
    assert get_findings(cc.GAPC.cbd().fit(table))["projection-residual-outlier"].location.age == 51


def test_counts_read_as_values_are_reported():
    assert "projection-totals-as-values" in screen_table(replace(simulate_deaths(), kind="value"))


def test_real_tables_report_only_the_2003_decrease(shared):
    """Claims fell by over 10% in BaFin's 2003, a year that Piontkowski leaves out as an outlier."""
    data = shared / "data"
    dutch = pd.read_csv(data / "dutch_costs_by_age.csv").groupby(["benefit", "sex"])
    tables = [cc.read_age_period(part.drop(columns=["benefit", "sex"])) for _, part in dutch]
    tables.append(cc.read_age_period(data / "bafin_inpatient.csv", exposure=data / "bafin_exposure.csv"))
    tables.append(cc.read_age_period(data / "england_wales_males.csv").select(years=(1990, 2011)))
    actual = [
        screen_table(table.select(years=years))
        for table in tables
        for years in [None, *((first, first + 2) for first in table.years[:-2:2])]
    ]
    assert [(code, finding.location.period) for findings in actual for code, finding in findings.items()] == [
        ("projection-unsettled-year", 2003)
    ]


def test_unsettled_last_year_is_reported():
    table = build_example_table(years=(2022, 2024))
    low = scale_cells(table, "values", np.s_[:, -1], 0.75)
    fall = 1 - np.divide(*(table.exposure[:, -1] @ low.values[:, :0:-1]))
    assert f"fell by {fall:.0%} in 2024" in str(screen_table(low)["projection-unsettled-year"])
    assert "projection-unsettled-year" in screen_table(replace(low, exposure=None))
    assert screen_cells(AgeCells.from_table(low, by_exposure=False).exclude(low.years == 2024)) == []
    assert "projection-unsettled-year" not in screen_table(scale_cells(table, "values", (7, 1), 100))


def test_random_decrease_in_sparse_table_is_not_reported():
    table, random = build_example_table(years=(2022, 2024)), np.random.default_rng(1)
    thin = (scale_cells(table, "values", ..., random.gamma(2, 0.5, table.values.shape)) for _ in range(200))
    assert sum("projection-unsettled-year" in screen_table(one) for one in thin) <= 4


def test_large_outlier_is_formatted_without_exponent():
    table = build_example_table(years=(2022, 2024))
    actual = screen_table(scale_cells(table, "values", (7, 2), 1000))
    assert f"({1000 * table.values[7, 2]:,.0f}, expected" in str(actual["projection-value-outlier"])
