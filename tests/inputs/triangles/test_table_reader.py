"""The periods, ages, gaps and groups of one table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import claimcast as cc
from tests.findings import expect_warning
from tests.inputs.samples import SAMPLES, assert_same
from tests.inputs.triangles.helpers import get_codes, get_finding, raises_with_options, read_silently

nan = np.nan
CELLS = [[10, 15, 17], [20, 28, nan], [30, nan, nan]]


def build_wide_rows(origins, ages, corner="origin", blank=None):
    rows = [[blank if np.isnan(cell) else cell for cell in row] for row in CELLS]
    return [[corner, *ages], *([origin, *row] for origin, row in zip(origins, rows, strict=True))]


def build_long_rows(origins, valuations, name="development"):
    cells = [[origins[i], valuations[i + j], CELLS[i][j]] for i in range(3) for j in range(3 - i)]
    return [["origin", name, "paid"], *cells]


def read_single_triangle(source, cumulative=True, **options):
    (triangle,) = cc.read_triangles(source, cumulative=cumulative, **options).values()
    return triangle


QUARTERS, HALVES = ("2021Q3", "2021Q4", "2022Q1"), ("2021H1", "2021H2", "2022H1")
MONTHS, FISCAL = ("2021-11", "2021-12", "2022-01"), ("2010/11", "2011/12", "2012/13")
YEARS = (2020, 2021, 2022)


@pytest.mark.parametrize(
    ("texts", "labels", "months"),
    [
        (("Q3 2021", "Q4 2021", "Q1 2022"), QUARTERS, 3),
        (("2021-q3", "2021 Q4", "1Q22"), QUARTERS, 3),
        (("3. Quartal 2021", "Q4/21", "2022/Q1"), QUARTERS, 3),
        ((20213, 20214, 20221), QUARTERS, 3),
        (("2021-07-01", "2021-10-01", "2022-01-01"), QUARTERS, 3),
        (("9/30/2021", "12/31/2021", "3/31/2022"), QUARTERS, 3),
        ((202109, 202112, 202203), QUARTERS, 3),
        (("2021-H1", "H2 2021", "1. Halbjahr 2022"), HALVES, 6),
        ((202111, 202112, 202201), MONTHS, 1),
        (("Nov-21", "Dez 2021", "January 2022"), MONTHS, 1),
        (("11/2021", "12.2021", "2022M01"), MONTHS, 1),
        (("30NOV2021:00:00:00", "31-Dec-21", "Jan 31, 2022"), MONTHS, 1),
        (("01.11.2021", "01.12.2021", "01.01.2022"), MONTHS, 1),
        (("AY2020", "AY 2021", "2022*"), YEARS, 12),
        ((20201231, 20211231, 20221231), YEARS, 12),
        (("2010-11", "2011-12", "2012-13"), FISCAL, 12),
        (("2010-04-01", "2011-04-01", "2012-04-01"), FISCAL, 12),
    ],
)
def test_period_notations_are_parsed(saved, texts, labels, months):
    for rows in (build_wide_rows(texts, [1, 2, 3]), build_long_rows(texts, texts)):
        triangle = read_single_triangle(saved(rows))
        assert triangle.origins == labels
        assert_array_equal(triangle.cumulative, CELLS)
        assert_array_equal(triangle.age_years * 12, [months, 2 * months, 3 * months])
        assert_array_equal(triangle.as_of(labels[1]).latest, [15, 20])


@pytest.mark.parametrize(
    ("ages", "months"),
    [
        ([0, 1, 2], 12),
        ([12, 24, 36], 12),
        ([0, 12, 24], 12),
        ([6, 18, 30], 6),
        ([0.5, 1.5, 2.5], 6),
        (["12m", "24 months", "36 Monate"], 12),
        (["Dev 1", "dev_2", "DY3"], 12),
        (["1E+00", "2E+00", "3E+00"], 12),
        (["1. Jahr", "2. Jahr", "3. Jahr"], 12),
        (["X1", "X2", "X3"], 12),
        (["paid_12", "paid_24", "paid_36"], 12),
    ],
)
def test_age_notations_are_parsed(saved, ages, months):
    triangle = read_single_triangle(saved(build_wide_rows(YEARS, ages)))
    assert_array_equal(triangle.cumulative, CELLS)
    assert_array_equal(triangle.age_years * 12, months + np.array([0, 12, 24]))


BY_CALENDAR = [[10, 15, 17], [None, 20, 28], [0, None, 30]]


@pytest.mark.parametrize(
    "rows",
    [
        build_wide_rows(YEARS, [1, 2, 3], corner=None),
        build_wide_rows(YEARS, [1, 2, 3], corner="AY \\ DY"),
        build_wide_rows(YEARS, [1, 2, 3], corner="Development year"),
        [["Accident year", "Development year"], *build_wide_rows(YEARS, [1, 2, 3], corner=None)],
        [["Sum of Paid", "Column Labels"], *build_wide_rows(YEARS, [1, 2, 3], corner="Row Labels")],
        build_wide_rows(YEARS, [1, 2, 3], blank="-"),
        build_wide_rows(YEARS, [1, 2, 3], blank="#N/A"),
        build_wide_rows(YEARS, [1, 2, 3], blank=0),
        [list(row) for row in zip(*build_wide_rows(YEARS, [1, 2, 3], corner="Age"), strict=True)],
        [list(row) for row in zip(*build_wide_rows(YEARS, [1, 2, 3], corner=None), strict=True)],
        [["AY", 1, 2, 3], *([year, *row] for year, row in zip(YEARS, BY_CALENDAR, strict=True))],
        [["AY", *YEARS], *([year, *row] for year, row in zip(YEARS, BY_CALENDAR, strict=True))],
        build_long_rows(YEARS, ["2020-12-31", "2021-12-31", "2022-12-31"], "Valuation date"),
        build_long_rows(YEARS, ["2020-12-31", "2021-12-30", "2022-12-29"], "Stichtag"),
        build_long_rows(YEARS, ["2021-01-01", "2022-01-01", "2023-01-01"], "As of"),
        [["Accident", "Development", None], ["Year", "Year", "Paid"], *build_long_rows(YEARS, YEARS)[1:]],
    ],
)
def test_layouts_give_same_triangle(saved, rows):
    triangle = read_single_triangle(saved(rows))
    assert triangle.origins == YEARS
    assert_array_equal(triangle.cumulative, CELLS)
    assert_array_equal(triangle.age_years, [1, 2, 3])


def test_year_and_quarter_columns_are_joined(saved):
    body = [
        [int(row[0][:4]), int(row[0][5]), int(row[1][:4]), row[1][4:], row[2]]
        for row in build_long_rows(QUARTERS, QUARTERS)[1:]
    ]
    triangle = read_single_triangle(
        saved([["Accident year", "Accident quarter", "Calendar year", "Calendar quarter", "Paid"], *body])
    )
    assert triangle.origins == QUARTERS
    assert_array_equal(triangle.cumulative, CELLS)


def test_conflicting_origin_columns_raise():
    frame = pd.DataFrame(build_long_rows(YEARS, YEARS)[1:], columns=["AY", "development", "paid"])
    assert read_single_triangle(frame.assign(origin=frame["AY"] - 2019)).origins == YEARS
    with raises_with_options("columns"):
        read_single_triangle(frame.assign(UY=frame["AY"] - 1))


def test_omitted_column_and_empty_origin_are_reported(saved):
    with expect_warning("numeric-column-omitted") as findings:
        triangle = read_single_triangle(saved([*build_wide_rows(YEARS, [1, 2, "Tail"]), [2023]]))
    assert "'Tail'" in str(findings[0])
    assert get_finding(triangle, "empty-origins-omitted").location.origin == 2023


def test_header_that_contradicts_diagonal_requires_age_unit():
    cells = build_staircase(YEARS, 4, 12).reset_index().melt("origin", var_name="dev_year").dropna()
    with raises_with_options("age_unit"):
        read_single_triangle(cells)


def test_numbered_calendar_periods_are_detected(saved):
    assert_array_equal(read_single_triangle(saved(build_long_rows([1, 2, 3], [1, 2, 3]))).cumulative, CELLS)


def build_staircase(origins, diagonal_step, width):
    rows = [
        [1.0 + age if age < width - int(diagonal_step * row) else nan for age in range(width)]
        for row in range(len(origins))
    ]
    return pd.DataFrame(rows, pd.Index(origins, name="origin"), range(1, width + 1))


def test_age_unit_is_inferred_from_diagonal():
    assert read_single_triangle(build_staircase(YEARS, 4, 12)).age_years[-1] == 3
    assert read_single_triangle(build_staircase(YEARS, 4, 12), age_unit="year").age_years[-1] == 12


def test_quarterly_origins_with_yearly_ages_require_age_unit():
    table = build_staircase(pd.period_range("2020Q1", periods=12, freq="Q"), 0.25, 3)
    with raises_with_options("age_unit"):
        read_single_triangle(table)
    assert list(read_single_triangle(table, age_unit="year").age_years) == [1, 2, 3]


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (
            build_wide_rows(["01/07/2021", "01/10/2021", "01/01/2022"], [1, 2, 3]),
            {"date_order": "dmy"},
        ),
        (build_long_rows(FISCAL, ["2011-03", "2012-03", "2013-03"]), {"year_start": 4}),
        (
            [*build_wide_rows(YEARS, [1, 2, 3])[:3], [2022, 30, 30, 30]],
            {"valued_at": 2022},
        ),
    ],
)
def test_recommended_option_resolves_ambiguity(saved, rows, options):
    with raises_with_options(**options):
        read_single_triangle(saved(rows))
    assert_array_equal(read_single_triangle(saved(rows), **options).cumulative, CELLS)


def test_zero_padding_of_increments_requires_valued_at(saved):
    path = saved(build_wide_rows(YEARS, [1, 2, 3], blank=0))
    for valued_at in (2022, 2024):
        with raises_with_options(valued_at=valued_at):
            read_single_triangle(path, cumulative=False)
    assert_array_equal(read_single_triangle(path, cumulative=False, valued_at=2022).incremental, CELLS)
    assert read_single_triangle(path, cumulative=False, valued_at=2024).observed.all()


@pytest.mark.parametrize(("placeholder", "cell"), [("zero", 0), ("missing", nan)])
def test_dash_in_past_cell_requires_placeholder(saved, placeholder, cell):
    rows = build_wide_rows(YEARS, [1, 2, 3], blank=" - ")
    rows[1][2] = " $ -   "
    with raises_with_options(match="Row 2, column '2'", placeholder=placeholder):
        read_single_triangle(saved(rows), cumulative=False)
    assert_array_equal(
        read_single_triangle(saved(rows), cumulative=False, placeholder=placeholder).incremental,
        [[10, cell, 17], *CELLS[1:]],
    )


@pytest.mark.parametrize(
    ("rows", "pattern"),
    [
        (build_wide_rows(YEARS, [1, "2x", 3]), "'2x'"),
        (build_wide_rows(YEARS, [None, 2, 3]), r"Column 2 \(no name\)"),
        (build_wide_rows(YEARS, ["#REF!", 2, 3]), "'#REF!'"),
        (build_wide_rows(YEARS, [1, 2, 2]), "twice"),
        (build_wide_rows(YEARS, [1, 2, 30]), "unevenly spaced"),
        (build_wide_rows([2020, "2021Q1", 2022], [1, 2, 3]), "Row 3.*not like the others"),
        ([*build_wide_rows([202003, 202004, 202101], [1, 2, 3]), [202102, 1]], "2021Q1"),
        (build_long_rows(YEARS, [2019, 2020, 2021]), "Row 2.*before its origin"),
        (
            [*build_wide_rows(YEARS, [1, 2, 3]), [], ["Incurred"], *build_wide_rows(YEARS, [1, 2, 3])],
            "several tables",
        ),
    ],
)
def test_invalid_table_raises(saved, rows, pattern):
    with pytest.raises(cc.InputError, match=pattern):
        read_single_triangle(saved(rows))


@pytest.mark.parametrize(
    ("name", "cumulative"),
    [("CumPaidLoss", True), ("Paid (cumulative)", True), ("paid to date", True), ("inc_paid", False),
     ("Incremental Paid", False), ("Paid (non-cumulative)", False), ("IncurLoss", None), ("paid", None)],
)  # fmt: skip
def test_basis_comes_from_column_name(name, cumulative):
    frame = pd.DataFrame(build_long_rows(YEARS, YEARS)[1:], columns=["origin", "development", name])
    if cumulative is None:
        with raises_with_options("cumulative"):
            read_single_triangle(frame, None)
    else:
        triangle = read_single_triangle(frame, None)
        assert_array_equal(triangle.cumulative if cumulative else triangle.incremental, CELLS)
        with raises_with_options("cumulative", "columns"):
            read_single_triangle(frame, not cumulative)


def test_cumulative_and_incremental_columns_must_agree():
    frame = pd.DataFrame(
        build_long_rows(YEARS, YEARS)[1:], columns=["origin", "development", "cumulative_paid"]
    )
    frame["incremental_paid"] = [10, 5, 2, 20, 8, 30]
    for basis in (None, True, False):
        assert_array_equal(read_single_triangle(frame, basis).cumulative, CELLS)
    frame.loc[4, "incremental_paid"] = 80
    with raises_with_options("cumulative", match="Row 4, column 'incremental_paid'"):
        read_single_triangle(frame, None)


def test_missing_row_is_unknown_unless_records(saved):
    path = saved([row for row in build_long_rows(YEARS, YEARS) if row[2] != 15])
    with pytest.warns(cc.ClaimcastWarning):
        triangle = read_single_triangle(path, False)
    assert_array_equal(triangle.incremental[0], [10, nan, 17])
    finding = get_finding(triangle, "cells-missing")
    assert (finding.location.origin, finding.location.age, finding.parameter) == (2020, 24, "records")
    assert_array_equal(read_single_triangle(path, False, records=True).incremental[0], [10, 0, 17])
    assert_array_equal(read_single_triangle(path).incremental[0], [10, nan, nan])


def test_missing_corner_cell_is_reported(saved):
    path = saved([row for row in build_long_rows(YEARS, YEARS) if row[2] != 10])
    triangle = read_silently(path)["all"]
    assert_array_equal(triangle.cumulative[0], [nan, 15, 17])
    location = get_finding(triangle, "cells-missing").location
    assert (location.origin, location.age) == (2020, 12)


def build_increments_with_gaps(months, decay):
    cells = [(i, j) for i in range(8) for j in range(8 - i) if (i, j) not in {(0, 5), (1, 5)}]
    rows = [(f"{2020 + i * months // 12}-{i * months % 12 + 1:02}-01", j, decay**j) for i, j in cells]
    return pd.DataFrame(rows, columns=["origin", "development", "incremental"])


def test_omitted_zeros_are_restored():
    frame = build_increments_with_gaps(3, 0.3)
    triangle = read_silently(frame, None)["all"]
    assert (triangle.incremental[0, 5], get_codes(triangle)) == (0, ["gaps-read-as-zero"])
    assert np.isnan(read_single_triangle(frame, None, records=False).incremental[0, 5])


@pytest.mark.parametrize(("months", "decay"), [(12, 0.3), (3, 0.9)])
def test_yearly_or_large_gaps_stay_unknown(months, decay):
    triangle = read_silently(build_increments_with_gaps(months, decay), None)["all"]
    assert np.isnan(triangle.incremental[0, 5])
    assert get_finding(triangle, "cells-missing").parameter == "records"


@pytest.mark.parametrize("cumulative", [True, False])
@pytest.mark.parametrize(("quarters", "first_age"), [(8, 12), (6, 6)])
def test_quarters_aggregate_to_years(cumulative, quarters, first_age):
    random, starts = np.random.default_rng(1), pd.period_range("2020Q1", periods=quarters, freq="Q")
    rows = [(origin, paid, random.integers(1, 99)) for origin in starts for paid in starts if paid >= origin]
    frame = pd.DataFrame(rows, columns=["origin", "valuation", "paid"]).assign(premium=100)
    by_origin = frame.groupby(frame["origin"].dt.year)["paid"].sum()
    first = frame["paid"][frame["valuation"] <= starts[first_age // 3 - 1]].sum()
    if cumulative:
        frame["paid"] = frame.groupby("origin")["paid"].cumsum()
    for records in {None, None if cumulative else True}:
        triangle = read_single_triangle(frame, cumulative, grain="year", records=records)
        assert (triangle.origins, triangle.ages) == ((2020, 2021), (first_age, first_age + 12))
        assert_array_equal(triangle.cumulative, [[first, by_origin[2020]], [by_origin[2021], nan]])
        assert list(triangle.premium) == [400, 100 * (quarters - 4)]
    with raises_with_options("grain"):
        read_single_triangle(frame, cumulative, grain="month")


def build_groups(count):
    frame = SAMPLES["long"].frame
    return pd.concat([frame.assign(group=f"G{number}") for number in range(count)], ignore_index=True).astype(
        object
    )


def test_invalid_cell_rejects_only_its_group(saved):
    frame = build_groups(12)
    invalid_cells = [
        ("cumulative_paid", "x"), ("origin", 20210), ("development", 1), ("development", 900),
        ("development", 2.4), ("premium", -1), ("premium", 1), ("origin", None), ("origin", 1021),
    ]  # fmt: skip
    for group, (column, cell) in enumerate(invalid_cells, 1):
        frame.loc[10 * group + 1, column] = cell
    with expect_warning("groups-rejected") as findings:
        triangles = cc.read_triangles(saved([list(frame), *frame.to_numpy().tolist()]))
    assert findings[0].location.scope == ("G1",)
    assert get_codes(triangles) == ["groups-rejected"] * 9
    for group, (column, _) in enumerate(invalid_cells, 1):
        assert f"Row {10 * group + 3}, column '{column}'" in triangles.rejected[f"G{group}"]
    assert_same(
        triangles.select(list(triangles)), cc.read_triangles(build_groups(12)).select(["G0", "G10", "G11"])
    )


def test_thousands_of_groups_are_read_in_order():
    triangles = cc.read_triangles(
        build_groups(1).loc[np.tile(range(10), 3000)].assign(group=np.repeat(range(3000), 10))
    )
    assert list(triangles) == [str(number) for number in range(3000)]
    assert triangles["2999"].latest[1] == 2480.25


def test_company_in_several_lines_has_group_for_each():
    frame = pd.concat([build_groups(2).assign(LOB=line) for line in ("Motor", "Fire")])
    assert cc.read_triangles(frame).segments == {
        f"{line}/G{n}": line for line in ("Motor", "Fire") for n in (0, 1)
    }
    frame = frame.rename(columns={"LOB": "Region"})
    with raises_with_options(columns={"group": ["group", "Region"]}):
        cc.read_triangles(frame)
    assert len(cc.read_triangles(frame, columns={"group": ["group", "Region"]})) == 4


def test_total_group_is_dropped_only_if_it_is_sum():
    total = build_groups(1).assign(group="Total")
    assert list(cc.read_triangles(pd.concat([build_groups(2), total]))) == ["G0", "G1", "Total"]
    total["cumulative_paid"] *= 2
    triangles = cc.read_triangles(pd.concat([build_groups(2), total]))
    assert list(triangles) == ["G0", "G1"]
    assert get_finding(triangles, "rows-omitted").severity == "note"


def test_exported_frame_round_trips_through_csv(tmp_path):
    triangles = cc.read_triangles(build_groups(2))
    triangles.to_frame().to_csv(tmp_path / "saved.csv", index=False)
    assert_same(cc.read_triangles(tmp_path / "saved.csv"), triangles)


@pytest.mark.parametrize(
    "arguments",
    [{"origins": [2020, 2022, 2023]}, {"origins": [1, 2]}, {"ages": [1, 2, 4]}, {"premium": [1]},
     {"values": [1, 2]}, {"values": [[1, np.inf]]}, {"values": [["a"]]}],
)  # fmt: skip
def test_from_array_rejects_invalid_arguments(arguments):
    with pytest.raises(cc.InputError, match=next(iter(arguments))):
        cc.Triangle.from_array(**{"values": CELLS, "cumulative": True} | arguments)


def test_as_of_parses_any_notation_and_excludes_partial_period():
    triangle = cc.Triangle.from_array(CELLS, cumulative=True, origins=QUARTERS)
    for period in (2021, "Q4 2021", "31.12.2021", "2022-01-01", "2022-03-30", pd.Timestamp("2021-12-31")):
        assert list(triangle.as_of(period).latest) == [15, 20]
    for period in ("soon", "01/02/2022"):
        with pytest.raises(cc.InputError, match="Write it as"):
            triangle.as_of(period)
