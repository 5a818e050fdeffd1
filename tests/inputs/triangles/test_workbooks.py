"""Workbooks with several sheets: reinsurance recoveries, units on a sheet of notes, and errors."""

import pytest

import claimcast as cc
from claimcast.inputs.parsing.semantics import infer_reinsurance
from tests.inputs.layouts import INCURRED, PAID, YEARS, build_wide_table, write_workbook
from tests.inputs.triangles.helpers import get_codes, raises_with_options, read_silently

MOTOR, FIRE = build_wide_table(), build_wide_table(INCURRED)


def read_sheets(directory, sheets, sheet="all"):
    return read_silently(write_workbook(directory / "sheets.xlsx", sheets), sheet=sheet)


def read_with_notes(directory, notes, motor=MOTOR, sheet="all"):
    return read_sheets(directory, {"Notes": [[note] for note in notes], "Motor": motor, "Fire": FIRE}, sheet)


@pytest.mark.parametrize(
    "name",
    [
        "Motor XoL recoveries",
        "Quota share recoveries",
        "Motor R-I recoveries",
        "Recoveries from reinsurers",
        "Motor retrocession",
        "Motor RI",
        "Motor XoL",
        "Motor quota share",
        "Motor RV-Erstattungen",
        "Rückversicherungserstattungen",
        "Motor Retrozession",
        "Récupérations de réassurance",
        "Motor quote-part",
    ],
)
def test_recoveries_are_ceded(name, tmp_path):
    partition = read_sheets(tmp_path, {"Motor": MOTOR, name: FIRE}).partition_by_basis()
    assert partition == {"basis not stated": ("Motor",), "ceded": (name,)}


def test_recoveries_in_title_are_ceded(tmp_path):
    sheets = {"Motor": MOTOR, "Sheet2": [["XoL recoveries"], *FIRE]}
    assert read_sheets(tmp_path, sheets).partition_by_basis()["ceded"] == ("Sheet2",)


def test_assumed_treaties_are_added(tmp_path):
    assert len(read_sheets(tmp_path, {"Motor XoL": MOTOR, "Motor QS": FIRE}).partition_by_basis()) == 1


@pytest.mark.parametrize(
    ("title", "expected"),
    [
        ("Net of XoL recoveries", "net"),
        ("Motor after reinsurance recoveries", "net"),
        ("Net of retrocession", "net"),
        ("Gross of quota share recoveries", "gross"),
        ("Salvage recoveries", ""),
    ],
)
def test_recoveries_may_qualify_another_basis(title, expected):
    assert infer_reinsurance([title]) == expected


@pytest.mark.parametrize(
    "notes",
    [
        ["Motor is in EUR thousands. Fire is in EUR."],
        ["Motor in k€, Fire in €"],
        ["Motor: Angaben in Tsd. EUR", "Fire: Angaben in EUR"],
        ["All amounts in EUR", "The sheet Motor is in EUR thousands"],
    ],
)
def test_notes_state_unit_of_named_sheet(notes, tmp_path):
    triangles = read_with_notes(tmp_path, notes)
    assert triangles.partition_by_basis() == {"EUR": ("Motor", "Fire")}
    assert [triangle.latest[-1] for triangle in triangles.values()] == [1000 * PAID[-1][0], INCURRED[-1][0]]
    assert get_codes(triangles) == []


@pytest.mark.parametrize(
    ("note", "expected"),
    [
        ("All figures are shown in EUR thousands unless stated otherwise.", "EUR thousand"),
        ("Motor and Fire are in EUR thousands.", "EUR thousand"),
        ("Motor had a large loss of EUR 2.5 million in 2021.", ""),
    ],
)
def test_notes_without_different_units_give_one_total(note, expected, tmp_path):
    assert read_with_notes(tmp_path, [note]).partition_by_basis() == {expected: ("Motor", "Fire")}


@pytest.mark.parametrize(
    "notes",
    [
        ["The vehicle portfolio is in thousands."],
        ["All amounts in EUR thousands except Fire."],
        ["Motor", "Amounts in thousands"],
    ],
)
def test_unclear_note_is_rejected(notes, tmp_path):
    with raises_with_options(match="'Notes'", sheet="Motor"):
        read_with_notes(tmp_path, notes)
    assert read_with_notes(tmp_path, notes, sheet="Motor")["all"].latest[-1] == PAID[-1][0]
    sheets = {"Notes": [[note] for note in notes], "Motor": [["TEUR"], *MOTOR], "Fire": [["EUR"], *FIRE]}
    assert read_sheets(tmp_path, sheets)["Motor"].latest[-1] == 1000 * PAID[-1][0]


def test_note_that_contradicts_sheet_is_rejected(tmp_path):
    with raises_with_options(match="EUR million", sheet="Motor"):
        read_with_notes(tmp_path, ["Motor is in EUR thousands."], [["EUR millions"], *MOTOR])


def test_unit_of_one_sheet_is_reported_for_that_sheet(tmp_path):
    triangles = read_sheets(tmp_path, {"Motor": [*MOTOR, [], ["All figures in thousands"]], "Fire": FIRE})
    (note,) = (line for line in triangles.reading if line.startswith("Unit"))
    assert "'Motor': thousand" in note


@pytest.mark.parametrize(
    "rows",
    [
        build_wide_table([*PAID[:-1], ["tbc"]]),
        build_wide_table(ages=[12, 24, "#REF!", 48, 60, 72, 84, 96]),
        build_wide_table(origins=[*YEARS[:-1], "2O23"]),
    ],
)
def test_error_names_sheet(rows, tmp_path):
    with pytest.raises(cc.InputError, match="Sheet 'Fire'"):
        read_sheets(tmp_path, {"Motor": MOTOR, "Fire": rows})
