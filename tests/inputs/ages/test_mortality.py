"""Deaths and exposures, as the Human Mortality Database lays them out. The figures are invented."""

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.inputs.ages.reader import read_age_periods
from tests.inputs.assertions import expect_error, expect_finding


def format_mortality_file(title, size):
    lines = [f"{'Year':>6}{'Age':>13}{'Female':>19}{'Male':>16}{'Total':>16}"]
    for year in (2019, 2020):
        for age, share in (("108", 100), ("109", 10), ("110+", 1)):
            lines.append(
                f"{year:>6}{age:>13}" + "".join(f"{item * share * size:>17.2f}" for item in (2, 1, 3))
            )
    heading = [
        f"Exampleland, {title} (period 1x1), \tLast modified: 01 Jan 2024;  Methods Protocol: v6 (2017)",
        "",
    ]
    return "\n".join(heading * bool(title) + lines)


@pytest.mark.parametrize("titled", [True, False])
@pytest.mark.parametrize("options", [{}, {"separator": " "}])
def test_the_advice_leads_to_counts(titled, options, file):
    deaths, exposure = (
        file(format_mortality_file("Deaths" * titled, 1.25)),
        file(format_mortality_file("Exposure to risk" * titled, 4)),
    )
    with expect_error("--column count=Male"):
        cc.read_age_period(deaths, exposure=exposure, **options)
    table = cc.read_age_period(deaths, exposure=exposure, columns={"count": "Male"}, **options)
    assert (table.kind, table.age_labels) == ("count", (108, 109, "110+"))
    assert (list(table.values[:, 0]), list(table.exposure[:, 1])) == ([125, 12.5, 1.25], [400, 40, 4])
    with expect_finding("values-may-be-counts", "count=Male"):
        cc.read_age_period(deaths, exposure=exposure, columns={"value": "Male"}, **options)


def test_a_wide_table_titled_deaths_holds_counts(file):
    rows = "age,2019,2020 / 70,10.5,11 / 71,12,13"
    assert (
        cc.read_age_period(file(f"Deaths / {rows}"), exposure=file(rows.replace(",1", ",90"))).kind == "count"
    )


def test_parses_open_band_with_unit():
    frame = pd.DataFrame({"age": ["90 to 94 years", "95+ years"], "year": 2020, "value": [1.5, 2.5]})
    assert cc.read_age_period(frame).age_labels == ("90-94", "95+")


def test_groups_share_an_exposure_that_lacks_their_column():
    rows = pd.MultiIndex.from_product(
        [["dental", "physio"], ["f", "m"], [40, 41], [2020]], names=["benefit", "sex", "age", "year"]
    )
    costs = rows.to_frame(False).assign(value=np.arange(8) + 0.5)
    insured = costs[:4].drop(columns=["benefit", "value"]).assign(exposure=[10, 20, 30, 40])
    tables = read_age_periods(costs, exposure=insured, group=["benefit", "sex"])
    assert list(tables) == ["dental/f", "dental/m", "physio/f", "physio/m"]
    assert (list(tables["physio/m"].values[:, 0]), list(tables["physio/m"].exposure[:, 0])) == (
        [6.5, 7.5],
        [30, 40],
    )
