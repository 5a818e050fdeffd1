"""Tables with several measures, and the titles and labels that state what a table holds."""

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.inputs.parsing.semantics import find_incompatible_values, infer_measure
from tests.inputs.layouts import (
    INCURRED,
    MONTHS,
    PAID,
    RESERVE,
    YEARS,
    build_matrix,
    build_wide_table,
    compute_reserve,
    pad_rows,
    read_with_warnings,
    write_workbook,
)
from tests.inputs.triangles.helpers import get_codes, get_finding, raises_with_options, read_silently

PAIRS = list(zip(YEARS, pad_rows(PAID), pad_rows(INCURRED), strict=True))
ALTERNATING = [
    [year, *(amount for pair in zip(a, b, strict=True) for amount in pair)] for year, a, b in PAIRS
]
LAYOUTS = {
    "one header": [
        ["AY", *(f"{name} {age}" for name in ("Paid", "Incurred") for age in MONTHS)],
        *([year, *paid, *incurred] for year, paid, incurred in PAIRS),
    ],
    "valuation dates": [
        ["AY", *(f"{name} at 12/31/{year}" for name in ("Paid", "Incurred") for year in YEARS)],
        *([YEARS[n], *[None] * n, *PAID[n], *[None] * n, *INCURRED[n]] for n in range(8)),
    ],
    "under each age": [
        [None, *(cell for age in MONTHS for cell in (age, None))],
        ["AY", *["Paid", "Incurred"] * 8],
        *ALTERNATING,
    ],
    "an origin named once for two rows": [
        ["AY", "Type", *MONTHS],
        *(row for year, a, b in PAIRS for row in ([year, "Paid", *a], [None, "Incurred", *b])),
    ],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_paid_and_incurred_are_read_from_one_table(name, tmp_path):
    path = write_workbook(tmp_path / "both.xlsx", LAYOUTS[name])
    triangle = read_with_warnings(path, columns={"value": "Paid", "incurred": "Incurred"})[0]["all"]
    np.testing.assert_array_equal(triangle.cumulative, build_matrix(PAID))
    np.testing.assert_array_equal(triangle.incurred, build_matrix(INCURRED))
    with pytest.raises(cc.InputError):
        read_with_warnings(path)


def test_one_of_two_header_measures_is_selected(tmp_path):
    path = write_workbook(tmp_path / "both.xlsx", LAYOUTS["one header"])
    with raises_with_options(columns={"incurred": "Incurred"}):
        read_with_warnings(path)
    np.testing.assert_array_equal(
        read_with_warnings(path, columns={"incurred": "Incurred"})[0]["all"].incurred, build_matrix(INCURRED)
    )
    triangles = read_with_warnings(path, columns={"value": "incurred"})[0]
    np.testing.assert_array_equal(triangles["all"].cumulative, build_matrix(INCURRED))
    assert triangles["all"].measure == "incurred"
    assert "Left out the columns of 'Paid'." in triangles.reading


@pytest.mark.parametrize(
    "kinds",
    [("PMT", "RSV"), ("Loss paid", "O/S change"), ("Posted", "Estimate"), ("Indemnity", "Change in reserve")],
)
def test_reserve_changes_on_other_days_are_not_added_to_payments(kinds):
    rows = [
        (f"{year}-03-05", f"{year + lag}-12-{31 - day}", 100 + lag, kind)
        for year in (2021, 2022, 2023)
        for lag in range(2024 - year)
        for day, kind in enumerate(kinds)
    ]
    frame = pd.DataFrame(rows, columns=["Loss date", "Payment date", "Amount", "Trans"])
    with raises_with_options("where", match=kinds[0]):
        read_with_warnings(frame, False)
    assert read_with_warnings(frame, False, where={"Trans": kinds[0]})[0]["all"].latest.tolist() == [
        303,
        201,
        100,
    ]


@pytest.mark.parametrize(
    "values", [("Western Reserve Grp", "Acme"), ("Outstanding", "Settled"), ("Indemnity", "Expense")]
)
def test_ordinary_labels_are_compatible(values):
    assert find_incompatible_values(values) == []


@pytest.mark.parametrize("title", ["Charge sinistres", "Ultimate losses"])
def test_title_states_incurred_measure(title):
    assert infer_measure([title]) == "incurred"


@pytest.mark.parametrize(
    ("title", "is_truncated"),
    [
        ("Paid as at 31 December 2023", True),
        ("Paiements cumulés au 31 décembre 2023", True),
        ("Règlements à fin 2023", True),
        ("Zahlungen per 31. Dezember 2023", True),
        ("Zahlungen, Datenstand 15.02.2024", True),
        ("Bewertungsstichtag: 31.12.23", True),
        ("Paid, evaluated 12/31/2023", True),
        ("Paid at December 31, 2023", True),
        ("Paid YE2023", True),
        ("Paid, 31.12.2023", True),
        ("Paid in December 2023 prices", False),
        ("Paid as at Q4 2023", True),
        ("Zahlungen, Stand 31.12.2023", True),
        ("Paid as of 2023-12-31", True),
        ("Paid as of 12/31/2030", False),
        ("Paid at 2015 prices", False),
        ("Paid per year 2016-2023", False),
    ],
)
def test_cells_after_title_date_are_omitted(title, is_truncated, tmp_path):
    cells = [[*row, *(row[-1] + 100 * n for n in range(1, 9 - len(row)))] for row in PAID]
    path = write_workbook(tmp_path / "square.xlsx", build_wide_table(cells, title=title))
    triangles = read_silently(path)
    assert (compute_reserve(triangles), get_codes(triangles)) == (RESERVE if is_truncated else 0, [])
    assert compute_reserve(read_with_warnings(path, valued_at=2023)[0]) == RESERVE


def test_year_truncates_two_digit_origins(tmp_path):
    path = write_workbook(tmp_path / "short.xlsx", build_wide_table(origins=range(16, 24)))
    whole = read_with_warnings(path)[0]
    for truncated in (whole.as_of(2021), whole.as_of(21), read_with_warnings(path, valued_at=2021)[0]):
        assert truncated["all"].latest.tolist() == [row[5 - n] for n, row in enumerate(PAID[:6])]


def test_year_cannot_truncate_numbered_origins():
    with pytest.raises(cc.InputError, match="numbered from 1"):
        cc.Triangle.from_array(build_matrix(PAID), cumulative=True).as_of(2021)


@pytest.mark.parametrize(
    ("titles", "partition", "factors"),
    [
        (("Paid in EUR thousands", "Paid in EUR"), ["EUR"], (1000, 1)),
        (("Paid (USD)", "Paid (EUR)"), ["USD", "EUR"], (1, 1)),
        (("Paid, £m", "Paid, £000"), ["GBP thousand"], (1000, 1)),
        (("Paid in TEUR", "Paid (€000)"), ["EUR thousand"], (1, 1)),
        (("Paid in TEUR", "Paid"), ["EUR thousand", "unit not stated"], (1, 1)),
        (("Paiements en k€", "Paiements en M€"), ["EUR thousand"], (1, 1000)),
        (("Zahlungen in Mio. €", "Zahlungen in Euro"), ["EUR"], (10**6, 1)),
        (("Paiements (en milliers)", "Paiements en millions d'euros"), ["EUR thousand"], (1, 1000)),
        (("Paid, EUR, claims above EUR 1 million", "Paid, EUR, xs 250,000"), ["EUR"], (1, 1)),
        (("Paid in EUR", "Paid"), ["EUR"], (1, 1)),
    ],
)
def test_units_are_converted_or_separated(titles, partition, factors, tmp_path):
    sheets = {"Motor": build_wide_table(title=titles[0]), "Fire": build_wide_table(INCURRED, title=titles[1])}
    triangles = read_silently(write_workbook(tmp_path / "lines.xlsx", sheets), sheet="all")
    assert (list(triangles.partition_by_basis()), get_codes(triangles)) == (partition, [])
    first_cells = [triangle.cumulative[0, 0] for triangle in triangles.values()]
    assert first_cells == [PAID[0][0] * factors[0], INCURRED[0][0] * factors[1]]


@pytest.mark.parametrize(
    "sheets",
    [
        {"Motor": build_wide_table(INCURRED), "of which large": build_wide_table()},
        {"Paid": build_wide_table(INCURRED), "Average paid": build_wide_table()},
        {
            "YE 2022": build_wide_table([row[:-1] for row in PAID[:-1]], ages=MONTHS[:-1]),
            "YE 2023": build_wide_table(),
        },
    ],
)
def test_nonadditive_sheets_have_separate_bases(sheets, tmp_path):
    triangles = read_silently(write_workbook(tmp_path / "sheets.xlsx", sheets), sheet="all")
    assert list(triangles.partition_by_basis().values()) == [(name,) for name in sheets]


def test_isolated_cell_beyond_diagonal_is_reported(tmp_path):
    finding = get_finding(
        read_silently(write_workbook(tmp_path / "budget.xlsx", [*build_wide_table(), [2024, 7000]])),
        "cells-missing",
    )
    assert "origin 2024 at age 12" in str(finding)
    assert [(option.name, option.value) for option in finding.message.options] == [("valued_at", 2023)]
