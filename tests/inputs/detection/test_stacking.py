"""Health tables that come in several pieces, or with other words for their ages."""

import pytest

import claimcast as cc
from tests.inputs.assertions import expect_error
from tests.inputs.layouts import transpose_rows, write_workbook

YEARS = [2021, 2022, 2023]
EXPOSURE = {"Basic": [5000, 5100, 5250], "Plus": [800, 830, 870]}
CLAIM = {"Basic": [1400.5, 1450, 1490], "Plus": [2100, 2180, 2290]}
ROWS = [[name, *row] for name in CLAIM for row in zip(YEARS, EXPOSURE[name], CLAIM[name], strict=True)]
BY_PRODUCT = {
    name: [["Year", "Exposure", "Claim"], *(row[1:] for row in ROWS if row[0] == name)] for name in CLAIM
}
BY_YEAR = {
    str(year): [["Product", "Exposure", "Claim"], *([row[0], *row[2:]] for row in ROWS if row[1] == year)]
    for year in YEARS
}
BY_FIGURE = {
    title: [["Product", *YEARS], *([name, *row] for name, row in figures.items())]
    for title, figures in {"Exposure": EXPOSURE, "Claim per person": CLAIM}.items()
}


@pytest.mark.parametrize("tables", [BY_PRODUCT, BY_YEAR, BY_FIGURE])
def test_a_sheet_for_each(tables, tmp_path):
    path = write_workbook(tmp_path / "health.xlsx", tables)
    assert cc.read_experience(path, sheet="all").to_frame().to_numpy().tolist() == ROWS
    with expect_error("--sheet all"):
        cc.read_experience(path)


@pytest.mark.parametrize("tables", [BY_PRODUCT, BY_FIGURE])
def test_a_titled_table_for_each(tables, tmp_path):
    path = write_workbook(
        tmp_path / "health.xlsx", [row for name, item in tables.items() for row in [[name], *item, []]]
    )
    assert cc.read_experience(path, table="all").to_frame().to_numpy().tolist() == ROWS


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"Gross": BY_PRODUCT["Basic"], "Net": BY_PRODUCT["Plus"]}, "'Gross', 'Net'"),
        (
            BY_PRODUCT | {"Top": [["Year", "Claim", "Exposure"], [2021, 9, 8], [2022, 7, 6]]},
            "different headers",
        ),
        (BY_PRODUCT | {"Top": [*BY_PRODUCT["Plus"], [2024, -5, 9]]}, "Row 5, .*table 'Top'"),
    ],
)
def test_rejects_incompatible_tables(tables, message, tmp_path):
    with pytest.raises(cc.InputError, match=message):
        cc.read_experience(write_workbook(tmp_path / "health.xlsx", tables), sheet="all")


@pytest.mark.parametrize("ages_across", [False, True])
@pytest.mark.parametrize(
    "bands",
    [
        ("bis 19", "20 - 39", "40 - 59", "ab 60"),
        ("Moins de 20 ans", "20 à 39 ans", "40 à 59 ans", "60 ans et plus"),
        ("Y_LT20", "Y20-39", "Y40-59", "Y_GE60"),
    ],
)
def test_parses_localized_age_bands(bands, ages_across, tmp_path):
    cells = [[500.5 + 100 * age + year for year in range(3)] for age in range(4)]
    rows = [["Age", *YEARS], *([band, *row] for band, row in zip(bands, cells, strict=True))]
    table = cc.read_age_period(
        write_workbook(tmp_path / "ages.xlsx", transpose_rows(rows) if ages_across else rows)
    )
    assert table.age_labels == ("0-19", "20-39", "40-59", "60+")
    assert table.values.tolist() == cells
