"""A valuation date in a title or a footnote, and a first origin that starts within its year."""

import datetime

import numpy as np
import pytest

import claimcast as cc
from claimcast.core.findings import suppress_warnings
from tests.inputs.layouts import write_workbook
from tests.inputs.samples import save_rows
from tests.inputs.triangles.helpers import raises_with_options, read_silently

YEARS = range(2017, 2024)
JUNE, DECEMBER = 78, 84  # months from January 2017 to those month-ends of 2023
TITLE = "Paid as at 30 June 2023"


def simulate_payments(start=0):
    """Return the accident month, payment month and amount of each noise-free payment."""
    accidents, lags = (grid.ravel() for grid in np.meshgrid(np.arange(start, DECEMBER), np.arange(48)))
    return accidents, accidents + lags, 100 * np.exp(-lags / 16) * np.sqrt(1 + lags)


def compute_unpaid(valuation):
    accidents, payments, amounts = simulate_payments()
    return amounts[(accidents < valuation) & (payments >= valuation)].sum()


def build_rows(valuation=JUNE, start=0, padding=None):
    """Return a cumulative triangle at year-ends, whose last diagonal stops at `valuation`."""
    accidents, payments, amounts = simulate_payments(start)
    rows = [["Accident year", *range(12, 85, 12)]]
    for index, year in enumerate(YEARS):
        ends = np.minimum(np.arange(12 * index + 12, DECEMBER + 1, 12), valuation)
        paid = [round(float(amounts[(accidents // 12 == index) & (payments < end)].sum()), 2) for end in ends]
        rows.append([year, *paid, *[padding] * index])
    return rows


def fit_reserve(path, **options):
    with suppress_warnings():
        return cc.ChainLadder().fit(read_silently(path, **options)).totals()["reserve"].sum()


def assert_reserve(path, valuation, **options):
    assert fit_reserve(path, **options) == pytest.approx(compute_unpaid(valuation), rel=0.01)


@pytest.mark.parametrize(
    "title",
    [
        TITLE,
        "Paid at June 30, 2023",
        "Paid as of 6/30/2023",
        "Paid as at 30-Jun-23",
        "Paid as at Q2 2023",
        "Paid as at H1 2023",
        "Paid at constant exchange rates, as at 30 June 2023; printed 15 January 2024",
        "Kumulierte Zahlungen, Stand 30.06.2023",
        "Zahlungen per 1. Juli 2023",
        "Règlements cumulés au 30 juin 2023",
    ],
)
def test_title_date_ends_last_period(title, tmp_path):
    assert_reserve(write_workbook(tmp_path / "a.xlsx", [[title], *build_rows()]), JUNE)


@pytest.mark.parametrize("gap", [[], [[]]])
@pytest.mark.parametrize("title", [[], [["Motor"]]])
def test_footnote_date_ends_last_period(title, gap, tmp_path):
    rows = [*title, *build_rows(), *gap, ["Note: the latest diagonal is as at 30 June 2023."]]
    assert_reserve(write_workbook(tmp_path / "a.xlsx", rows), JUNE)
    assert_reserve(save_rows(tmp_path / "a.csv", rows), JUNE)


def test_date_cell_ends_last_period(tmp_path):
    rows = [["Valuation date:", datetime.date(2023, 6, 30)], [], *build_rows()]
    assert_reserve(write_workbook(tmp_path / "a.xlsx", rows), JUNE)


@pytest.mark.parametrize(
    "footer", [[["Source: ledger"], [], [TITLE]], [["Valuation date:", datetime.date(2023, 6, 30)]]]
)
def test_sheet_footer_date_ends_last_period(footer, tmp_path):
    assert_reserve(write_workbook(tmp_path / "a.xlsx", [["Motor"], *build_rows(), [], *footer]), JUNE)


def test_title_date_ends_last_period_of_padded_square(tmp_path):
    assert_reserve(write_workbook(tmp_path / "a.xlsx", [[TITLE], *build_rows(padding=0)]), JUNE)


def test_title_date_ends_labelled_year_to_date(tmp_path):
    rows = build_rows()
    rows[-1][0] = "2023 YTD"
    assert_reserve(write_workbook(tmp_path / "a.xlsx", [[TITLE], *rows]), JUNE)


@pytest.mark.parametrize(
    "title",
    [
        "Printed at 30 June 2023",
        "Erstellt am 30.06.2023",
        "Édité le 30 juin 2023",
        "Exchange rates as at 30 June 2023",
        "Paid at June 2023 prices",
        "Paid as at 31 December 2023",
        "Stand 15.02.2024",
        "Motor, cost per 45107",
    ],
)
def test_other_dates_are_ignored(title, tmp_path):
    assert_reserve(write_workbook(tmp_path / "a.xlsx", [[title], *build_rows(DECEMBER)]), DECEMBER)


def test_complete_last_diagonal_raises_and_valued_at_resolves_it(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", [[TITLE], *build_rows(DECEMBER)])
    with raises_with_options(valued_at=2023, match="fiscal"):
        read_silently(path)
    assert_reserve(path, DECEMBER, valued_at=2023)


@pytest.mark.parametrize("titles", [[TITLE, "Stand 30.09.2023"], ["Paid as at 20 June 2023"]])
def test_ambiguous_date_raises_and_options_resolve_it(titles, tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", [*([title] for title in titles), *build_rows()])
    with raises_with_options(valued_at="2023-06", open_periods="keep"):
        read_silently(path)
    assert_reserve(path, JUNE, valued_at="2023-06", open_periods="keep")


def test_title_date_applies_to_payments(tmp_path):
    def save_payments(valuation):
        rows = [
            [
                f"{2017 + accident // 12}-{accident % 12 + 1:02}-05",
                f"{2017 + paid // 12}-{paid % 12 + 1:02}-27",
                amount,
            ]
            for accident, paid, amount in zip(*simulate_payments(), strict=True)
            if paid < valuation
        ]
        return save_rows(tmp_path / "a.csv", [[TITLE], ["Accident date", "Payment date", "Amount"], *rows])

    path = save_payments(JUNE)
    expected = fit_reserve(path, cumulative=False, valued_at="2023-06")
    assert fit_reserve(path, cumulative=False) == expected
    with raises_with_options(valued_at="2023-06", match="2023-08"):
        read_silently(save_payments(JUNE + 2), cumulative=False)


@pytest.mark.parametrize(
    "label", ["2017 (from Sep)", "2017 (ab September)", "Sep-Dec 2017", "2017 (4 months)"]
)
def test_late_first_origin_raises_and_drop_resolves_it(label, tmp_path):
    rows = build_rows(DECEMBER, start=8)
    rows[1][0] = label
    path = write_workbook(tmp_path / "a.xlsx", rows)
    with raises_with_options(open_periods="drop"):
        read_silently(path)
    assert_reserve(path, DECEMBER, open_periods="drop")
    assert read_silently(path, open_periods="keep")["all"].origins[0] == 2017
