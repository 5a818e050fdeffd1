"""Files whose tables need interpretation.

The amounts in `table_cases/` are simulated, except those of `premium_sheet.xlsx`, which are from Schedule P.
"""

from pathlib import Path

import pytest

import claimcast as cc
from tests.inputs.triangles.helpers import get_codes, raises_with_options, read_silently

CASES = Path(__file__).parent / "table_cases"
RESERVE = 12_492


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("french_title.csv", {"cumulative": True}, -258.50),
        ("underwriting.csv", {"cumulative": True}, 2252.11),
        ("two_line_header.xlsx", {"cumulative": True, "table": "Motor"}, 2087.06),
        ("captions_below.xlsx", {"cumulative": True, "table": "Motor"}, RESERVE),
        ("continued_below.xlsx", {"cumulative": True, "table": "all"}, RESERVE),
        ("continued_below.xlsx", {"cumulative": True}, RESERVE),
        ("ledger_by_payment_year.xlsx", {"sheet": "all"}, RESERVE),
        ("ledger_by_accident_year.xlsx", {"sheet": "all", "valued_at": 2023}, RESERVE),
        ("ledger_second_sheet_no_header.xlsx", {}, RESERVE),
        ("mixed_units.xlsx", {"cumulative": True, "sheet": "all"}, 75_973),
        ("projections_filled_in.xlsx", {}, RESERVE),
        ("stray_cell_in_last_row.xlsx", {"cumulative": True}, RESERVE),
    ],
)
def test_reserve_is_correct_without_warning(name, options, expected):
    triangles = cc.read_triangles(CASES / name, **options)
    totals = cc.ChainLadder().fit(triangles).totals()
    reserve = totals["reserve"].sum()
    assert reserve == pytest.approx(expected, abs=0.5 if isinstance(expected, int) else 0.005)
    assert get_codes(triangles) == []


def test_french_incurred_title_refuses_discount():
    fit = cc.ChainLadder().fit(cc.read_triangles(CASES / "french_title.csv"))
    with pytest.raises(cc.ClaimcastError, match="IBNR"):
        fit.grand_total(discount=0.03)


def test_two_line_header_is_no_title():
    with raises_with_options(table="Motor claims paid", match="Liability claims paid"):
        read_silently(CASES / "two_line_header.xlsx")


def test_report_states_unit():
    fit = cc.ChainLadder().fit(read_silently(CASES / "mixed_units.xlsx", sheet="Liability"))
    assert "EUR thousand" in str(fit)


@pytest.mark.parametrize(
    ("name", "bases"),
    [("gross_net_groups.csv", ["gross", "net"]), ("gross_ceded_net_groups.csv", ["ceded", "gross", "net"])],
)
def test_each_basis_is_separate(name, bases):
    triangles = cc.read_triangles(CASES / name)
    assert triangles.partition_by_basis() == {basis: (basis.title(),) for basis in bases}
    assert (
        cc.Triangles.from_frame(triangles.to_frame()).partition_by_basis() == triangles.partition_by_basis()
    )
    assert cc.ChainLadder().fit(triangles.select("Gross")).totals()["reserve"].sum() == pytest.approx(
        RESERVE, abs=0.5
    )


def test_premium_sheet_is_used():
    triangles = read_silently(CASES / "premium_sheet.xlsx", None, table="all")
    assert [triangle.premium[0] for triangle in triangles.values()] == [6935, 9622, 12072, 2235, 17144]
    assert (
        read_silently(CASES / "premium_sheet.xlsx", None, sheet="GL", table="Paid")["all"].premium[-1]
        == 18279
    )
