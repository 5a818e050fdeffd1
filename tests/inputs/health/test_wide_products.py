"""Products with the years across the top."""

import warnings

import pandas as pd
import pytest

import claimcast as cc
from claimcast.inputs.health.records import read_health
from tests.inputs.assertions import expect_error, expect_finding
from tests.inputs.samples import assert_same, join_reading

# NA starts a year late, and 2022 is planned.
LONG = pd.DataFrame(
    [
        ["007", 2020, 100, 1410.5],
        ["007", 2021, 110, 1450.5],
        ["007", 2022, 120, None],
        ["NA", 2021, 300, 980.25],
        ["NA", 2022, 320, None],
    ],
    columns=["product", "year", "exposure", "claim"],
)
YEARS = [2020, 2021, 2022]
BY_ROW = [
    ["Tarif", "Kennzahl", *YEARS],
    ["007", "Bestand", 100, 110, 120],
    ["007", "Kopfschaden", 1410.5, 1450.5, None],
    ["NA", "Kopfschaden", None, 980.25, None],
    ["NA", "Bestand", None, 300, 320],
]
BODY = [["007", 100, 110, 120, 1410.5, 1450.5], ["NA", None, 300, 320, None, 980.25]]
BY_COLUMN = [
    ["product", "exposure_2020", "exposure_2021", "exposure_2022", "2020 claim", "2021 claim"],
    *BODY,
]
TWO_HEADERS = [["Tarif", "Bestand", None, None, "Kopfschaden"], [None, *YEARS, 2020, 2021], *BODY]


def replace_cell(rows, row, column, cell):
    rows = [list(item) for item in rows]
    rows[row][column] = cell
    return rows


@pytest.mark.parametrize(
    "rows",
    [
        BY_ROW,
        replace_cell(replace_cell(BY_ROW, 2, 0, None), 4, 0, None),
        BY_COLUMN,
        [*BY_COLUMN, ["Total", 100, 410, 440, None, None]],
        [["A title"], *TWO_HEADERS],
    ],
)
def test_each_layout_gives_the_long_table(saved, rows):
    for read in (cc.read_experience, read_health):
        result = read(saved(rows))
        assert_same(result, cc.read_experience(LONG))
        assert "year across the top" in join_reading(result)


def test_pivot_tables(tmp_path):
    pivot = LONG.pivot(index="product", columns="year")
    for frame in (pivot, pivot.swaplevel(axis=1).sort_index(axis=1)):
        frame.to_csv(tmp_path / "pivot.csv")
        frame.to_excel(tmp_path / "pivot.xlsx")
        for source in (frame, tmp_path / "pivot.csv", tmp_path / "pivot.xlsx"):
            assert_same(cc.read_experience(source), cc.read_experience(LONG))


def test_explicit_names_with_blank_corner(saved):
    replacements = {"Tarif": None, "Kennzahl": None, "Kopfschaden": "Coût"}
    path = saved([[replacements.get(cell, cell) for cell in row] for row in BY_ROW])
    result = cc.read_experience(path, columns={"product": "#1", "claim": "Coût"})
    assert_same(result, cc.read_experience(LONG))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (replace_cell(BY_ROW, 3, 3, "x"), "Row 4, column '2021'.*not a number"),
        (replace_cell(BY_ROW, 4, 3, -3), "Row 5, column '2021'.*negative"),
        (replace_cell(BY_COLUMN, 2, 2, None), "Row 3, column 'exposure_2021'.*must hold"),
        (replace_cell(BY_COLUMN, 0, 2, "exposure 2020"), "twice"),
        (replace_cell(BY_ROW, 0, 3, 2020), "twice"),
        (replace_cell(BY_ROW, 0, 3, "2O21"), "'2O21'.*Correct the header"),
        (replace_cell(BY_COLUMN, 0, 2, "exposure_2O21"), "'exposure_2O21'.*Correct the header"),
        (replace_cell(BY_COLUMN, 0, 5, "claim 21"), "'claim 21'.*Correct the header"),
        ([*BY_ROW, BY_ROW[1]], "Row 6.*twice"),
        (BY_ROW[:-1], "must hold the exposure"),
        ([["product", *YEARS], ["A", 1.5, 2.5, 3.5]], "which rows are the exposure"),
    ],
)
def test_error_names_source_cell(saved, rows, cause):
    with expect_error(cause):
        cc.read_experience(saved(rows))


@pytest.mark.parametrize("header", ["claim 2O21", "claim 2021*", "cliam 2021"])
def test_a_mistyped_last_claim_does_not_quietly_become_a_planned_year(saved, header):
    rows = replace_cell(BY_COLUMN[:2], 0, 5, header)
    with expect_finding("numeric-column-omitted", f"'{header[:10]}.*correct its header"):
        cc.read_experience(saved(rows))


def test_another_figure_by_year_is_left_out_with_no_warning(saved):
    rows = [[*BY_COLUMN[0], "lapses 2021", "lapses 2022"], *([*row, 3, 4] for row in BODY)]
    with warnings.catch_warnings():
        warnings.simplefilter("error", cc.ClaimcastWarning)
        assert_same(cc.read_experience(saved(rows)), cc.read_experience(LONG))
