"""What titles, captions and labels state: the line, measure, basis, unit, origin type, date and premium."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import claimcast as cc
from claimcast.inputs.parsing.semantics import infer_measure
from tests.inputs.layouts import (
    INCREMENTS,
    INCURRED,
    NUMBERS,
    PAID,
    PREMIUM,
    RATIOS,
    RESERVE,
    STEPS,
    YEARS,
    build_long_table,
    build_wide_table,
    compute_reserve,
    join_horizontally,
    transpose_rows,
    write_workbook,
)
from tests.inputs.samples import save_rows
from tests.inputs.triangles.helpers import build_frame, get_codes, raises_with_options, read_silently

WIDE, OTHER = build_wide_table(), build_wide_table(INCURRED)
SQUARE = [[*row, *(row[-1] + 100 * step for step in range(1, 9 - len(row)))] for row in PAID]


def assert_reserve(source, cumulative=True, **options):
    triangles = read_silently(source, cumulative, **options)
    assert (compute_reserve(triangles), get_codes(triangles)) == (RESERVE, [])


@pytest.mark.parametrize(
    ("title", "expected"),
    [
        ("Paiements + provisions", "incurred"),
        ("Règlements cumulés et PSAP", "incurred"),
        ("Provisions + paiements", "incurred"),
        ("Zahlungen + Reserven", "incurred"),
        ("Schadenzahlungen inkl. Einzelreserven", "incurred"),
        ("Zahlungen und Rückstellungen", "incurred"),
        ("Payments plus reserves", "incurred"),
        ("Paid claims & case reserves", "incurred"),
        ("Paid + O/S", "incurred"),
        ("Paid + IBNR", "incurred"),
        ("Sinistres payés", "paid"),
        ("Paiements hors provisions", "paid"),
        ("Paid excluding case reserves", "paid"),
        ("Paid loss + ALAE", "paid"),
        ("Provisions dossier", "case"),
        ("Schadenreserven", "case"),
        ("Nombre de sinistres", "count"),
        ("Reserve review", "unknown"),
    ],
)
def test_title_states_measure(title, expected):
    assert infer_measure([title]) == expected


CAPTIONED = {
    "no heading": [*OTHER, ["Fire"], [], *WIDE, ["Motor"]],
    "heading": [["Schadendreiecke 2023"], [], *OTHER, [], ["Fire"], [], *WIDE, [], ["Motor"]],
    "nearer above": [["Acme"], [], *WIDE, ["Motor"], [], [], *OTHER, ["Fire"]],
    "numbered": [["Acme"], [], *OTHER, [], ["Tabelle 1: Fire"], [], *WIDE, [], ["Tabelle 2: Motor"]],
    "two lines": [*WIDE, ["Motor"], ["en k€"], [], *OTHER, ["Fire"], ["en k€"]],
    "beside": join_horizontally([*OTHER, ["Fire"]], [*WIDE, ["Motor"]]),
    "long": [*build_long_table(), ["Motor"], [], *build_long_table(INCURRED), ["Fire"]],
    "titles and footnote": [["Fire"], [], *OTHER, [], ["Motor"], [], *WIDE, [], ["Quelle: Hauptbuch"]],
    "titles and other text": [["Fire"], *OTHER, [], ["Motor"], *WIDE, ["Acme"]],
}


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("name", CAPTIONED)
def test_caption_or_title_selects_its_table(name, suffix, tmp_path):
    assert_reserve(save_rows(tmp_path / f"a.{suffix}", CAPTIONED[name]), table="Motor")


@pytest.mark.parametrize("table", ["Motor", "Fire", "all", None])
def test_ambiguous_caption_raises_and_range_resolves_it(table, tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", [["Acme"], [], *WIDE, [], ["Motor"], [], *OTHER, [], ["Fire"]])
    with raises_with_options("range"):
        read_silently(path, table=table)
    assert_reserve(path, range="A3:I11")


@pytest.mark.parametrize(
    ("upper", "corner"),
    [
        (["Schaden-", "Abwicklungsjahr"], "jahr"),
        (["Année de", "Année de développement"], "survenance"),
        (["Accident year", "Development year"], None),
        (["Accident", None, None, "Years since the accident"], "year"),
    ],
)
def test_two_line_header_is_not_the_title(upper, corner, tmp_path):
    rows = [["Motor"], upper, *build_wide_table(ages=NUMBERS, corner=corner), []]
    rows += [["Fire"], upper, *build_wide_table(INCURRED, ages=NUMBERS, corner=corner)]
    path = write_workbook(tmp_path / "a.xlsx", rows)
    assert list(read_silently(path, table="all")) == ["Motor", "Fire"]
    assert_reserve(path, table="Motor")


@pytest.mark.parametrize(
    ("rows", "partition"),
    [
        ([["All amounts in EUR thousands"], [], ["Motor"], *WIDE, [], ["Fire"], *OTHER], ["EUR thousand"]),
        ([["Motor"], *WIDE, [], ["Fire"], *OTHER, ["Beträge in TEUR"]], ["EUR thousand"]),
        ([["Motor"], ["in Tsd. €"], *WIDE, [], ["Fire"], ["in USD"], *OTHER], ["EUR thousand", "USD"]),
        (
            [["Motor"], WIDE[0], [None, *["k€"] * 8], *WIDE[1:], [], ["Fire (USD)"], *OTHER],
            ["EUR thousand", "USD"],
        ),
        ([["Motor"], build_long_table()[0], [None, None, "TEUR"], *build_long_table()[1:]], ["EUR thousand"]),
        ([["Motor brutto"], *WIDE, [], ["Motor netto"], *OTHER], ["gross", "net"]),
    ],
)
def test_heading_and_footnote_apply_to_the_sheet(rows, partition, tmp_path):
    assert (
        list(read_silently(save_rows(tmp_path / "a.csv", rows), table="all").partition_by_basis())
        == partition
    )


def test_second_measure_and_premium_take_the_unit_of_the_paid_amounts():
    rows = build_long_table(
        PAID, [np.divide(row, 1000) for row in INCURRED], names=("Paid (EUR)", "Incurred (TEUR)")
    )
    frame = build_frame(rows).assign(**{"Premium (EUR m)": 0.02})
    triangles = read_silently(frame, columns={"incurred": "Incurred (TEUR)"})
    assert get_codes(triangles) == []
    assert (triangles["all"].incurred[0, 0], triangles["all"].premium[0]) == pytest.approx(
        (INCURRED[0][0], 20_000)
    )


def build_groups(names):
    tables = (PAID, INCURRED, [[0.37 * amount + 50 for amount in row] for row in PAID], INCREMENTS)
    return pd.concat(
        [
            build_frame(build_long_table(cells)).assign(Line=name)
            for name, cells in zip(names, tables, strict=False)
        ]
    )


@pytest.mark.parametrize(
    ("units", "expected"),
    [(("EUR", "TEUR"), {"EUR": ("A", "B")}), (("EUR", "CHF"), {"EUR": ("A",), "CHF": ("B",)})],
)
def test_unit_column_applies_to_each_group(units, expected):
    frame = build_groups("AB")
    frame["Einheit"] = frame["Line"].map(dict(zip("AB", units, strict=True))).to_numpy()
    assert read_silently(frame).partition_by_basis() == expected


@pytest.mark.parametrize(
    ("names", "basis_count"),
    [
        (["Netto", "Brutto", "Rückversicherung"], 3),
        (["Net", "Brut", "Cédé"], 3),
        (["Nettes", "Brutes", "Part des réassureurs"], 3),
        (["Motor net", "Motor gross", "Fire gross", "Fire net"], 2),
        (["Net of reinsurance", "Gross of reinsurance"], 2),
        (["Motor net", "Motor"], 2),
        (["Actual", "Budget"], 2),
        (["Motor", "Fire", "Total"], 2),
        (["Motor net", "Fire net"], 1),
        (["Direct", "Reinsurance"], 1),
        (["Großschäden", "Basisschäden", "Internet"], 1),
    ],
)
def test_group_names_state_bases(names, basis_count):
    triangles = read_silently(build_groups(names))
    assert (set(triangles), len(triangles.partition_by_basis())) == (set(names), basis_count)


def test_gross_paid_and_net_incurred_raise(tmp_path):
    sheets = {"Paid": [["Gross"], *WIDE], "Incurred": [["Net"], *OTHER]}
    with raises_with_options("sheet", match="gross"):
        read_silently(write_workbook(tmp_path / "a.xlsx", sheets), sheet="all")


@pytest.mark.parametrize(
    ("corner", "title", "is_underwriting"),
    [
        ("Zeichnungsjahr", None, True),
        ("Année de souscription", None, True),
        ("Policy year", None, True),
        ("UWY", None, True),
        ("Year of account", None, True),
        ("Year", "Paid by underwriting year", True),
        ("Accident year", "Underwriting year 2024 planning", False),
        ("Year", "Accident year / Underwriting year", False),
    ],
)
def test_underwriting_year_is_reserved_whole(corner, title, is_underwriting, tmp_path):
    rows = build_wide_table(ages=range(6, 97, 12), corner=corner, title=title)
    triangles = cc.read_triangles(save_rows(tmp_path / "a.csv", rows), cumulative=True)
    reserve = cc.ChainLadder().fit(cc.Triangles.from_frame(triangles.to_frame())).totals()["reserve"].sum()
    assert (round(reserve, 2) == RESERVE) == is_underwriting


def test_date_below_the_table_removes_projections(tmp_path):
    assert_reserve(
        save_rows(tmp_path / "a.csv", [["Motor"], *build_wide_table(SQUARE), ["Stand: 31.12.2023"]])
    )


def test_outdated_title_raises_and_valued_at_resolves_it(tmp_path):
    path = save_rows(tmp_path / "a.csv", build_wide_table(title="Paid as at 31 December 2022"))
    with raises_with_options(valued_at=2023):
        read_silently(path)
    assert_reserve(path, valued_at=2023)


def test_projected_rows_raise_and_where_resolves_it():
    rows = [
        [year, age, amount, "Ist" if year + age <= 2024 else "Prognose"]
        for year, amounts in zip(YEARS, SQUARE, strict=True)
        for age, amount in enumerate(amounts, 1)
    ]
    frame = build_frame([["Accident year", "Lag", "Paid", "Status"], *rows])
    with raises_with_options(where={"Status": "Ist"}):
        read_silently(frame)
    assert_reserve(frame, where={"Status": "Ist"})


def test_basis_against_title_and_amounts_raises(tmp_path):
    path = save_rows(tmp_path / "a.csv", build_wide_table(title="Cumulative paid"))
    with raises_with_options(cumulative=True):
        read_silently(path, False)
    assert_reserve(path)


def test_link_ratios_raise_unless_selected_by_range(tmp_path):
    path = save_rows(tmp_path / "a.csv", build_wide_table(RATIOS, YEARS[:-1], STEPS))
    with raises_with_options(range="A1:H8"):
        read_silently(path)
    assert read_silently(path, range="A1:H8")["all"].cumulative[0, 0] == RATIOS[0][0]


BY_LINE = [
    ["Jahr", "Fire", "Motor", "Total"],
    *([year, 2 * amount, amount, 3 * amount] for year, amount in zip(YEARS, PREMIUM, strict=True)),
]
PREMIUM_SHEETS = {
    "Prämien": BY_LINE,
    "Primes": transpose_rows(BY_LINE),
    "Volume": [["Earned premium"], [], *BY_LINE[:1], *BY_LINE[:0:-1]],
    "Beiträge": [["in TEUR"], BY_LINE[0], *([row[0], *np.divide(row[1:], 1000)] for row in BY_LINE[1:])],
    "Long": [
        ["Line", "Year", "Written premium", "Earned premium"],
        *([BY_LINE[0][index], row[0], 1, row[index]] for index in (1, 2) for row in BY_LINE[1:]),
    ],
}


@pytest.mark.parametrize("name", PREMIUM_SHEETS)
def test_premium_table_is_matched_by_line(name, tmp_path):
    sheets = {name: PREMIUM_SHEETS[name], "Motor": [["Paid (EUR)"], *WIDE], "Fire": [["Paid (EUR)"], *OTHER]}
    triangles = read_silently(write_workbook(tmp_path / "a.xlsx", sheets), sheet="all")
    assert (list(triangles), get_codes(triangles)) == (["Motor", "Fire"], [])
    np.testing.assert_allclose([triangles["Motor"].premium, triangles["Fire"].premium / 2], [PREMIUM] * 2)


def test_premium_table_below_a_sole_triangle_is_used(tmp_path):
    rows = [*WIDE, [], [], ["Year", "Earned premium"], *zip(YEARS, PREMIUM, strict=True)]
    path = save_rows(tmp_path / "a.csv", rows)
    assert read_silently(path)["all"].premium.tolist() == PREMIUM
    assert read_silently(path, columns={"premium": None})["all"].premium is None


def test_premium_of_another_line_is_not_used(tmp_path):
    rows = [
        ["Motor"],
        *WIDE,
        [],
        ["Fire"],
        *OTHER,
        [],
        ["Fire"],
        ["Year", "Premium"],
        *zip(YEARS, PREMIUM, strict=True),
    ]
    path = save_rows(tmp_path / "a.csv", rows)
    assert read_silently(path, table="Motor")["all"].premium is None
    assert read_silently(path, table="all")["Fire"].premium.tolist() == PREMIUM


def test_premium_of_one_line_is_not_shared_by_its_parts(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", {"Motor hull": WIDE, "Motor TPL": OTHER, "Premium": BY_LINE})
    assert [triangle.premium for triangle in read_silently(path, sheet="all").values()] == [None, None]


def test_unmatched_premium_table_is_reported(tmp_path):
    triangles = read_silently(write_workbook(tmp_path / "a.xlsx", {"Marine": WIDE, "Premium": BY_LINE}))
    assert (triangles["all"].premium, get_codes(triangles)) == (None, ["premium-table-omitted"])


@pytest.mark.parametrize("references", [["XFD3"], ["A1048576"], ["XFD1048576", "C500000"]])
def test_stray_cells_are_omitted(references, tmp_path):
    workbook = openpyxl.load_workbook(write_workbook(tmp_path / "a.xlsx", WIDE))
    for reference in references:
        workbook.active[reference] = "x"
    workbook.save(tmp_path / "a.xlsx")
    assert_reserve(tmp_path / "a.xlsx")
    assert references[0] in " ".join(read_silently(tmp_path / "a.xlsx").reading)
