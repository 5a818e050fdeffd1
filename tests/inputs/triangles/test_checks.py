"""Rows that must not be summed, and amounts that contradict their labels."""

import pandas as pd
import pytest

import claimcast as cc
from tests.inputs.layouts import (
    INCREMENTS,
    RESERVE,
    YEARS,
    build_wide_table,
    compute_reserve,
    read_with_warnings,
)
from tests.inputs.samples import assert_same
from tests.inputs.triangles.helpers import (
    build_claims,
    build_frame,
    get_codes,
    raises_with_options,
    read_silently,
)

PAYMENTS = build_claims(INCREMENTS, names=["Amount"])


@pytest.mark.parametrize(
    ("column", "first", "second", "is_paired"),
    [
        ("Basis", "Gross", "Net", True),
        ("Basis", "Direct", "Ceded", False),
        ("Sicht", "Brutto", "Netto", False),
        ("Transaction type", "Payment", "Reserve change", False),
        ("Code", "Loss payment", "Case estimate", False),
        ("View", "G", "N", True),
        ("Layer", 1, 2, True),
    ],
)
def test_incompatible_categories_are_not_summed(column, first, second, is_paired):
    others = PAYMENTS.assign(Amount=700) if is_paired else PAYMENTS[:5].assign(**{"Claim number": "X"})
    both = pd.concat(
        [PAYMENTS.assign(**{column: first}), others.assign(**{column: second})], ignore_index=True
    )
    with raises_with_options("where", match=f"Column '{column}'"):
        read_with_warnings(both, None)
    triangles, warning_text = read_with_warnings(both, None, where={column: str(first).upper()})
    assert (compute_reserve(triangles), warning_text) == (RESERVE, "")
    assert compute_reserve(read_with_warnings(both, None, where={column: [first, second]})[0]) != RESERVE


def test_category_of_distinct_claims_is_summed():
    triangles, warning_text = read_with_warnings(PAYMENTS.assign(Region=["North", "South"] * 36), None)
    assert (compute_reserve(triangles), warning_text) == (RESERVE, "")


def test_every_reader_accepts_where(sample):
    both = pd.concat([sample.frame.assign(Basis=basis) for basis in ("Gross", "Net")], ignore_index=True)
    with raises_with_options(where={"Basis": "Gross"}):
        sample.read(both)
    assert_same(sample.read(both, where={"basis": "Net"}), sample.read(sample.frame))
    for where, pattern in (({"Basis": "Ceded"}, "'Gross', 'Net'"), ({"Base": "Net"}, "'?Base'?")):
        with pytest.raises(cc.InputError, match=pattern):
            sample.read(both, where=where)


def test_command_accepts_where(run_json, tmp_path):
    pd.concat([PAYMENTS.assign(Basis=basis) for basis in ("Gross", "Net")]).to_csv(
        tmp_path / "a.csv", index=False
    )
    answer = run_json("reserve", tmp_path / "a.csv", "--model", "chain-ladder", "--where", "Basis=Gross")
    assert "15445.1" in str(answer)


def test_basis_is_checked_against_amounts():
    assert get_codes(read_silently(build_frame(build_wide_table()), False)) == ["basis-contradicts-amounts"]
    assert get_codes(read_silently(build_frame(build_wide_table(INCREMENTS)), True)) == [
        "basis-contradicts-amounts"
    ]
    assert get_codes(read_silently(build_frame(build_wide_table(INCREMENTS)), False)) == []


def test_duplicate_origin_raises():
    with pytest.raises(cc.InputError, match="column 'Accident year': '2022'"):
        read_with_warnings(build_frame(build_wide_table(origins=[*YEARS[:-1], 2022])))


def test_incomplete_underwriting_year_is_marked():
    triangles = read_silently(
        build_frame(build_wide_table(ages=range(6, 97, 12), corner="Underwriting year"))
    )
    assert triangles["all"].has_open_underwriting_period
