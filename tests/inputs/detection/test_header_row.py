"""What headers, titles and labels say about a table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import claimcast as cc
from tests.findings import expect_warning
from tests.inputs.assertions import expect_error, expect_finding
from tests.inputs.triangles.test_table_reader import (
    CELLS,
    YEARS,
    build_long_rows,
    build_wide_rows,
    read_single_triangle,
)

AGES = [[YEARS[i], j + 1, CELLS[i][j]] for i in range(3) for j in range(3 - i)]


@pytest.mark.parametrize(
    ("name", "first_latest"),
    [
        ("Schadenstände kumuliert", 17),
        ("Jun cumulative", 17),
        ("paid de-cumulated", 42),
        ("uncumulated paid", 42),
        ("Zahlung nicht kumuliert", 42),
    ],
)
def test_infers_basis_from_tokens(name, first_latest):
    assert (
        read_single_triangle(pd.DataFrame(AGES, columns=["origin", "lag", name]), None).latest[0]
        == first_latest
    )


@pytest.mark.parametrize(
    "rows",
    [
        [["Incremental paid"], *build_wide_rows(YEARS, [1, 2, 3])],
        build_wide_rows(YEARS, [1, 2, 3], "Incremental"),
    ],
)
def test_a_title_against_the_basis(saved, rows):
    with expect_warning("basis-contradicts-title") as findings:
        read_single_triangle(saved(rows))
    assert findings[0].parameter == "cumulative"
    assert "as cumulative" in str(findings[0])
    assert "'Incremental" in str(findings[0])


@pytest.mark.parametrize("other", ["incurred", "count"])
def test_payments_under_an_unusual_name_are_not_passed_over(other):
    frame = pd.DataFrame(AGES, columns=["origin", "lag", "paid_with_alae"]).assign(**{other: 50})
    with expect_error("--column value=paid_with_alae"):
        read_single_triangle(frame)


@pytest.mark.parametrize(("corner", "months"), [("Accident quarter", 3), ("origin_month", 1), ("AY", 12)])
def test_numbered_origins_take_their_length_from_the_header(saved, corner, months):
    triangle = read_single_triangle(saved(build_wide_rows([1, 2, 3], [1, 2, 3], corner)))
    assert triangle.origins == (1, 2, 3)
    assert list(triangle.age_years) == pytest.approx(np.arange(1, 4) * months / 12)


@pytest.mark.parametrize(
    "rows",
    [
        build_wide_rows(YEARS, ["N", "N+1", "N+2"]),
        build_wide_rows(YEARS, ["_1", "_2", "_3"]),
        build_wide_rows(YEARS, ["12 mois", "24 mois", "36 mois"], "Survenance"),
        [["development", 1, 2, 3], ["origin"], *build_wide_rows(YEARS, [1, 2, 3])[1:]],
        [["Année de survenance", "Développement", "Paiements cumulés"], *AGES],
        build_long_rows(YEARS, [f"12.{year}" for year in YEARS]),
        build_long_rows(YEARS, [f"012.{year}" for year in YEARS]),
        build_long_rows(YEARS, [f"31-DEC-{year - 2000} 12.00.00.000000 AM" for year in YEARS]),
        build_wide_rows(YEARS, ["1. AJ", "2. AJ", "3. AJ"]),
        [*build_wide_rows(YEARS, [1, 2, 3]), ["Razem", 60, 43, 17]],
        build_long_rows(YEARS, YEARS, "year"),
        [["origin", "variable", "value"], *AGES],
        [["origin", "lag", "paid", "as of"], *([*row, "2022-12-31"] for row in AGES)],
        [["Line", "origin", "lag", "paid"], *([number, *row] for number, row in enumerate(AGES))],
    ],
)
def test_the_same_triangle(saved, rows):
    assert_array_equal(read_single_triangle(saved(rows)).cumulative, CELLS)


def test_what_pandas_makes(tmp_path):
    sums = pd.DataFrame(AGES, columns=["origin", "lag", "paid"]).groupby(["origin", "lag"])["paid"].sum()
    pd.DataFrame(CELLS, index=list(YEARS), columns=["1", "2", "3"]).to_parquet(tmp_path / "paid.parquet")
    for source in (sums, tmp_path / "paid.parquet"):
        assert_array_equal(read_single_triangle(source).cumulative, CELLS)


def test_an_early_last_valuation_can_be_left_out(saved):
    path = saved(build_long_rows(YEARS, ["2020-12-31", "2021-12-31", "2022-09-30"]))
    with expect_warning("cells-estimated") as findings:
        assert list(read_single_triangle(path).latest) == [17, 28, 30]
    assert "2022Q3" in str(findings[0])
    assert_array_equal(read_single_triangle(path, valued_at=2021).cumulative, [[10, 15], [20, np.nan]])


def test_a_full_square_that_settles_early_is_not_padding():
    increments = np.zeros((12, 12))
    increments[:, :2] = 5
    square = pd.DataFrame(increments, pd.RangeIndex(12, name="origin"))
    assert read_single_triangle(square, False).observed.all()


def test_fills_down_product_labels(saved):
    header = ["Tariff", "Year", "Insured persons", "Kopfschaden in €"]
    rows = [header, ["A", 2020, 9, 5], [None, 2021, 9, 6], ["B", 2020, 9, 7], [None, 2021, 9, 8]]
    with expect_finding("labels-filled-down", "as the product above it"):
        assert list(cc.read_experience(saved(rows)).to_frame()["product"]) == ["A", "A", "B", "B"]
    with pytest.raises(cc.InputError, match="names no product"):
        cc.read_experience(saved([*rows, ["A", 2022, 9, 7], [None, 2023, 9, 8]]))


def test_fills_down_groups_in_wide_table(saved):
    header, *rows = build_wide_rows(YEARS, [1, 2, 3])
    body = [[name if row is rows[0] else None, *row] for name in "AB" for row in rows]
    with expect_finding("labels-filled-down", "as the group above it"):
        triangles = cc.read_triangles(saved([["Class", *header], *body]), cumulative=True)
    assert_array_equal([triangles[name].cumulative for name in "AB"], [CELLS, CELLS])


def test_age_bands_as_pandas_cuts_them():
    ages = pd.cut([22, 27], [20, 25, 30], right=False)
    table = cc.read_age_period(pd.DataFrame({"age": ages, "year": 2020, "value": [1.5, 2.5]}))
    assert table.age_labels == ("20-24", "25-29")


def test_warns_of_rollup_total(saved):
    sizes = {"A": 1, "B": 3, "NULL": 4}
    rows = [[name, year, age, size * paid] for name, size in sizes.items() for year, age, paid in AGES]
    with expect_finding("possible-subtotal", "group 'NULL' is as large as all the others"):
        cc.read_triangles(saved([["group", "origin", "lag", "cumulative"], *rows]))
