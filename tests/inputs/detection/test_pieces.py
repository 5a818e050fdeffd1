"""One table in several pieces, and similar tables that must stay apart."""

import numpy as np
import pytest

import claimcast as cc
from tests.inputs.layouts import (
    INCREMENTS,
    INCURRED,
    PAID,
    RESERVE,
    build_long_table,
    build_wide_table,
    compute_reserve,
    join_horizontally,
    read_with_warnings,
    transpose_rows,
    write_workbook,
)
from tests.inputs.samples import save_rows
from tests.inputs.triangles.helpers import raises_with_options

HEADERS = {
    "en": ["Claim number", "Accident date", "Payment date", "Amount"],
    "de": ["Schadennummer", "Schadendatum", "Zahlungsdatum", "Betrag"],
    "fr": ["Numéro de sinistre", "Date de survenance", "Date de règlement", "Montant"],
}
HEADER = HEADERS["en"]
WIDE, LONG = build_wide_table(), build_long_table()


def build_payments(factor=1):
    return [
        [f"C{year}-{claim}", f"{year}-0{claim}-15", f"{year + lag - 1}-12-2{claim}", factor * amount / 2]
        for year, lag, amount in build_long_table(INCREMENTS)[1:]
        for claim in (1, 2)
    ]


PAYMENTS = build_payments()


def split_payments(column, template, header=HEADER):
    years = sorted({row[column][:4] for row in PAYMENTS})
    return {
        template.format(year): [header, *(row for row in PAYMENTS if row[column].startswith(year))]
        for year in years
    }


def select_ages(start, stop, rows=WIDE):
    return [[row[0], *row[start:stop]] for row in rows if row[start] is not None]


def assert_one_triangle(path, cumulative=True, **options):
    triangles, warning_text = read_with_warnings(path, cumulative, **options)
    assert (list(triangles), compute_reserve(triangles), warning_text) == (["all"], RESERVE, "")


@pytest.mark.parametrize("options", [{}, {"sheet": "all"}, {"table": "all"}])
@pytest.mark.parametrize("column", [1, 2])
@pytest.mark.parametrize(
    ("language", "template"), [("en", "Motor {}"), ("de", "GJ {}"), ("fr", "Exercice {}")]
)
def test_payments_by_year_are_joined(language, template, column, options, tmp_path):
    items = list(split_payments(column, template, HEADERS[language]).items())
    sheets = dict(items[1::2] + items[::-1][1::2])
    assert_one_triangle(write_workbook(tmp_path / "a.xlsx", sheets), None, valued_at=2023, **options)


EARLY, LATE = ([row for row in PAYMENTS if (row[2] < "2021") == is_early] for is_early in (True, False))
PAYMENT_SHEETS = {
    "row limit": {"Tabelle1": [HEADER, *PAYMENTS[::2]], "Tabelle2": [HEADER, *PAYMENTS[1::2]]},
    "unrelated names": {"Archive": [HEADER, *EARLY], "Current": [HEADER, *LATE]},
    "two languages": {"2016-2020": [HEADER, *EARLY], "2021-2023": [HEADERS["de"], *LATE]},
    "extra column": {
        "Sheet1": [HEADER, *EARLY],
        "Sheet2": [[*HEADER, "Comment"], *([*row, "x"] for row in LATE)],
    },
    "column order": {"Part 1": [HEADER, *EARLY], "Part 2": [row[::-1] for row in (HEADER, *LATE)]},
    "no header": {"Sheet1": [HEADER, *PAYMENTS[:30]], "Sheet2": PAYMENTS[30:-1], "Sheet3": PAYMENTS[-1:]},
    "no header first": {"Feuil2": LATE, "Feuil1": [HEADERS["fr"], *EARLY]},
    "no header, with title": {"Motor": [["Motor"], HEADER, *EARLY], "Motor (2)": [["continued"], [], *LATE]},
    "no header, other name": {"Daten": [HEADER, *PAYMENTS[:40]], "Rest": PAYMENTS[40:]},
    "below": {"S": [["Teil 1"], HEADER, *EARLY, [], ["Teil 2"], HEADER, *LATE]},
    "beside": {"S": join_horizontally([HEADER, *EARLY], [HEADER, *LATE])},
    "beside, no header": {"S": join_horizontally([HEADER, *EARLY], LATE, gap=2, down=1)},
}


@pytest.mark.parametrize("options", [{}, {"sheet": "all"}])
@pytest.mark.parametrize("name", PAYMENT_SHEETS)
def test_pieces_of_payments_are_joined(name, options, tmp_path):
    assert_one_triangle(write_workbook(tmp_path / "a.xlsx", PAYMENT_SHEETS[name]), None, **options)


def test_selected_sheets_are_joined_without_the_others(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", split_payments(2, "{}"))
    (triangle,) = read_with_warnings(path, None, sheet=["2016", "2017"])[0].values()
    assert triangle.latest.tolist() == [PAID[0][1], PAID[1][0]]


TRIANGLE_ROWS = {
    "three pieces": [*select_ages(1, 4), [], *select_ages(4, 7), [], *select_ages(7, 9)],
    "one last age": [*select_ages(1, 8), [], *select_ages(8, 9)],
    "no gap": [*select_ages(1, 5), *select_ages(5, 9)],
    "repeated age": [*select_ages(1, 5), [], *select_ages(4, 9)],
    "reversed": [*select_ages(5, 9), [], *select_ages(1, 5)],
    "titled": [["Kfz Zahlungen"], *select_ages(1, 5), [], ["Fortsetzung"], *select_ages(5, 9)],
    "other titles": [["Early ages"], *select_ages(1, 5), [], ["Late ages"], *select_ages(5, 9)],
    "by origin": [["Auto"], *WIDE[:5], [], ["Auto (suite)"], WIDE[0], *WIDE[5:]],
    "beside": join_horizontally(select_ages(1, 5), select_ages(5, 9)),
    "transposed": [*transpose_rows(WIDE[:5]), [], *transpose_rows([WIDE[0], *WIDE[5:]])[:5]],
    "long": [["Part 1"], *LONG[:20], [], ["Part 2"], LONG[0], *LONG[20:]],
}


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("name", TRIANGLE_ROWS)
def test_pieces_on_one_sheet_are_joined(name, suffix, tmp_path):
    path = save_rows(tmp_path / f"a.{suffix}", TRIANGLE_ROWS[name])
    assert_one_triangle(path)
    assert_one_triangle(path, table="all")


TRIANGLE_SHEETS = {
    "by age": {"Page 2": select_ages(5, 9), "Page 1": select_ages(1, 5)},
    "by origin": {"2016-2019": WIDE[:5], "2020-2023": [row[:5] for row in (WIDE[0], *WIDE[5:])]},
    "one last origin": {"Sheet1": WIDE[:-1], "Sheet2": [WIDE[0], WIDE[-1]]},
    "one last age": {"Sheet1": select_ages(1, 8), "Sheet2": select_ages(8, 9)},
    "no header, three sheets": {"Sheet1": WIDE[:4], "Sheet2": WIDE[4:6], "Sheet3": WIDE[6:]},
    "no header": {"Sheet1": WIDE[:5], "Sheet2": WIDE[5:]},
    "long, no header": {"Sheet1": LONG[:20], "Sheet2": LONG[20:]},
    "long by valuation": {
        str(year): [LONG[0], *(row for row in LONG[1:] if row[0] + row[1] == year + 1)]
        for year in range(2016, 2024)
    },
}


@pytest.mark.parametrize("options", [{}, {"sheet": "all"}])
@pytest.mark.parametrize("name", TRIANGLE_SHEETS)
def test_pieces_on_several_sheets_are_joined(name, options, tmp_path):
    assert_one_triangle(write_workbook(tmp_path / "a.xlsx", TRIANGLE_SHEETS[name]), **options)


def test_each_line_joins_its_pieces(tmp_path):
    rows = []
    for title, table in {"Motor": WIDE, "Fire": build_wide_table(INCURRED)}.items():
        rows += [[title], *select_ages(1, 5, table), [], *select_ages(5, 9, table), []]
    path = write_workbook(tmp_path / "a.xlsx", rows)
    assert_one_triangle(path, table="Motor")
    triangles = read_with_warnings(path, table="all")[0]
    assert [triangle.latest[0] for triangle in triangles.values()] == [PAID[0][-1], INCURRED[0][-1]]


@pytest.mark.parametrize("names", [("Motor", "Fire"), ("Line 1", "Line 2"), ("1001", "1002"), ("CY", "MAR")])
def test_lines_of_payments_stay_apart(names, tmp_path):
    sheets = {name: [HEADER, *build_payments(factor)] for factor, name in enumerate(names, 1)}
    triangles = read_with_warnings(write_workbook(tmp_path / "a.xlsx", sheets), None, sheet="all")[0]
    assert tuple(triangles) == names


@pytest.mark.parametrize("column", [1, 2])
def test_sheets_by_line_and_year_are_joined_by_line(column, tmp_path):
    sheets = {}
    for year, rows in split_payments(column, "{}").items():
        sheets[f"Motor {year}"] = rows
        sheets[f"Motor liability {year}"] = [HEADER, *([*row[:3], 3 * row[3]] for row in rows[1:])]
    triangles = read_with_warnings(
        write_workbook(tmp_path / "a.xlsx", sheets), None, sheet="all", valued_at=2023
    )[0]
    assert list(triangles) == ["Motor", "Motor liability"]
    assert compute_reserve(triangles) == pytest.approx(4 * RESERVE, abs=0.02)


def test_later_ages_join_the_line_with_the_same_name(tmp_path):
    tables = {"Motor": WIDE, "Motor liability": build_wide_table(INCURRED)}
    rows = []
    for ages in ((1, 5), (5, 9)):
        for title, table in tables.items():
            rows += [[title], *select_ages(*ages, table), []]
    assert_one_triangle(write_workbook(tmp_path / "a.xlsx", rows), table="Motor")


@pytest.mark.parametrize("has_header", [True, False])
def test_large_sheets_are_joined(has_header, tmp_path):
    rows = [[f"{row[0]}-{part}", *row[1:3], row[3] / 64] for row in PAYMENTS for part in range(64)]
    sheets = {
        "Sheet1": [HEADER, *rows[:2500]],
        "Sheet2": [HEADER, *rows[2500:]] if has_header else rows[2500:],
    }
    assert_one_triangle(write_workbook(tmp_path / "a.xlsx", sheets), None)


@pytest.mark.parametrize(("rows", "cumulative"), [([HEADER, *PAYMENTS], None), (LONG, True)])
def test_spellings_of_one_group_are_joined(rows, cumulative, tmp_path):
    names = ["Line", "motor", "MOTOR.", *["Motor"] * (len(rows) - 3)]
    path = save_rows(tmp_path / "a.csv", [[name, *row] for name, row in zip(names, rows, strict=True)])
    triangles, warning_text = read_with_warnings(path, cumulative)
    assert (list(triangles), compute_reserve(triangles), warning_text) == (["Motor"], RESERVE, "")


def test_complete_triangles_with_similar_names_stay_apart(tmp_path):
    rows = [["Line", *LONG[0]], *(["a", *row] for row in LONG[1:])]
    rows += [["A", *row] for row in build_long_table(INCURRED)[1:]]
    assert set(read_with_warnings(save_rows(tmp_path / "a.csv", rows))[0]) == {"a", "A"}


def test_two_extracts_are_not_added(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", {"2020": [HEADER, *EARLY], "2023": [HEADER, *PAYMENTS]})
    assert len(read_with_warnings(path, None, sheet="all")[0].partition_by_basis()) == 2


def test_pieces_in_different_units_raise(tmp_path):
    rows = [["Motor (EUR)"], *select_ages(1, 5), [], ["Motor (EUR thousands)"], *select_ages(5, 9)]
    with raises_with_options("range", match="EUR thousand"):
        read_with_warnings(write_workbook(tmp_path / "a.xlsx", rows))


def test_later_ages_after_a_gap_raise(tmp_path):
    rows = [*select_ages(1, 4), [], *select_ages(5, 9)]
    with raises_with_options("table", match="later ages"):
        read_with_warnings(write_workbook(tmp_path / "a.xlsx", rows), table="all")


@pytest.mark.parametrize(
    ("sheets", "cumulative", "pattern"),
    [
        (
            {"Part 1": [HEADER, *EARLY], "Part 2": [HEADER, [*LATE[0][:3], "oops"], *LATE[1:]]},
            None,
            "2.*Part 2",
        ),
        (
            {
                "S": [
                    *select_ages(1, 5),
                    [],
                    WIDE[0][:1] + WIDE[0][5:],
                    [2016, 1, "oops", 3, 4],
                    [2017, 5, 6, 7],
                ]
            },
            True,
            "12.*'72'",
        ),
    ],
)
def test_error_locates_cell_in_its_piece(sheets, cumulative, pattern, tmp_path):
    with pytest.raises(cc.InputError, match=f"(?i)row {pattern}.*oops"):
        read_with_warnings(write_workbook(tmp_path / "a.xlsx", sheets), cumulative)


@pytest.mark.parametrize("has_header", [True, False])
def test_health_table_is_joined(has_header, tmp_path):
    header = ["Product", "Year", "Exposure", "Claim"]
    rows = [[product, year, 100, year - 1000] for product in "AB" for year in range(2016, 2024)]
    second = [header, *rows[11:]] if has_header else rows[11:]
    joined = cc.read_experience(
        write_workbook(tmp_path / "a.xlsx", {"Sheet1": [header, *rows[:11]], "Sheet2": second})
    )
    whole = cc.read_experience(write_workbook(tmp_path / "b.xlsx", [header, *rows]))
    np.testing.assert_array_equal(joined.to_frame(), whole.to_frame())
