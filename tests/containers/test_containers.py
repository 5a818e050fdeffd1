"""The fields of the containers, and round trips through their frames."""

import pickle

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.core.messages import Message, Option

NAN = np.nan
PAID = [[10, 30, 40], [12, 33, NAN], [15, NAN, NAN]]
INCURRED = [[35, 42, 41], [36, 45, NAN], [50, NAN, NAN]]


def build_triangle(**options):
    return cc.Triangle.from_array(PAID, cumulative=True, origins=[2021, 2022, 2023], **options)


def test_incurred_amounts_survive_round_trips():
    both = build_triangle(incurred=INCURRED, premium=[60, 61, 62])
    for copy in (both, cc.Triangle.from_frame(both.to_frame()), pickle.loads(pickle.dumps(both))):
        np.testing.assert_array_equal(copy.incurred, INCURRED)
        assert (copy.measure, copy.incurred.flags.writeable) == ("paid", False)
    np.testing.assert_array_equal(both.as_of(2022).incurred, [[35, 42], [36, NAN]])
    incurred = cc.Triangle.from_frame(both.of_incurred().to_frame())
    assert (incurred.measure, incurred.incurred, list(incurred.latest)) == ("incurred", None, [41, 45, 50])
    assert list(incurred.premium) == [60, 61, 62]


def test_paid_frame_has_stable_columns():
    columns = "group origin development cumulative incremental origin_start origin_months age_months"
    assert list(build_triangle(measure="paid").to_frame()) == columns.split()


def test_group_without_incurred_round_trips_as_none():
    mixed = cc.Triangles([build_triangle(group="a", incurred=INCURRED), build_triangle(group="b")])
    restored = cc.Triangles.from_frame(mixed.to_frame())
    assert [triangle.incurred is None for triangle in restored.values()] == [False, True]
    with pytest.raises(cc.InputError, match="'b'"):
        restored["b"].of_incurred()


def test_companies_are_derived_or_explicit():
    lines = {"Motor/A": "Motor", "Fire/A": "Fire"}
    derived = cc.Triangles([build_triangle(group=group) for group in lines], segments=lines)
    assert set(derived.companies.values()) == {"A"}
    assert "company" not in derived.to_frame()
    explicit = cc.Triangles(derived.values(), companies=dict.fromkeys(lines, "B"))
    restored = cc.Triangles.from_frame(explicit.as_of(2022).select("Fire/A").to_frame())
    assert restored.companies == {"Fire/A": "B"}


def test_experience_round_trips_through_frame():
    experience = cc.read_experience(cc.example_path("nine_products_simulated"))
    frame = experience.to_frame()
    pd.testing.assert_frame_equal(cc.Experience.from_frame(frame[::-1]).to_frame(), frame)
    with pytest.raises(cc.InputError, match="'T1' in"):
        cc.Experience.from_frame(frame.assign(exposure=0.0))


def test_reading_accepts_strings_and_findings():
    warning = cc.Finding("cells-missing", "One cell is unknown.")
    triangles = cc.Triangles([build_triangle()], reading=["Warning: is part of this note.", warning])
    assert [finding.severity for finding in triangles.as_of(2022).findings] == ["note", "warning", "note"]
    assert triangles.reading == ("Warning: is part of this note.", "Warning: One cell is unknown.")


def test_rejected_group_retains_its_options():
    reason = Message(t"Give {Option('grain', 'year')}.")
    triangles = cc.Triangles([build_triangle()], rejected={"b": reason}).as_of(2022)
    assert triangles.failures["b"].message == reason
    assert cc.Triangles.from_frame(triangles.to_frame()).rejected == {"b": "Give grain='year'."}
    with pytest.raises(cc.InputError) as raised:
        triangles.select("b")
    assert raised.value.message.options == reason.options
