"""Summation of the snapshots of single claims."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.inputs.layouts import CASE, INCURRED, PAID, RESERVE, YEARS, compute_reserve, read_with_warnings
from tests.inputs.triangles.helpers import (
    build_claims,
    get_finding,
    raises_with_options,
    read_silently,
)

SNAPSHOTS = build_claims(
    PAID, CASE, INCURRED, names=["Paid to date", "Case reserve", "Incurred to date"], date="Valuation date"
)
PAID_TO_DATE = {"value": "Paid to date"}


@pytest.mark.parametrize("options", [{}, {"grain": "year"}])
@pytest.mark.parametrize("dropped_columns", [[], ["Claim number"]])
def test_snapshots_are_summed(options, dropped_columns):
    triangles, warning_text = read_with_warnings(
        SNAPSHOTS.drop(columns=dropped_columns), None, columns=PAID_TO_DATE, **options
    )
    assert (list(triangles["all"].origins), compute_reserve(triangles), warning_text) == (YEARS, RESERVE, "")


@pytest.mark.parametrize("role", [{"case": "Case reserve"}, {"incurred": "Incurred to date"}])
def test_absent_claim_is_closed_or_missing(role):
    snapshots = SNAPSHOTS[(SNAPSHOTS["Claim number"] != "C2020-2") | (SNAPSHOTS["Valuation date"] < "2022")]
    with raises_with_options(match="'C2020-2'.*2021-12", absent="closed"):
        read_with_warnings(snapshots, None, columns=PAID_TO_DATE | role)
    closed = read_with_warnings(snapshots, None, columns=PAID_TO_DATE | role, absent="closed")[0]["all"]
    assert_allclose(closed.cumulative[4, :4], [5262, 8159, (9705 + 8159) / 2, (10302 + 8159) / 2])
    assert_allclose((closed.incurred - closed.cumulative)[4, :4], np.multiply(CASE[4], [1, 1, 0.5, 0.5]))
    missing = read_silently(snapshots, None, columns=PAID_TO_DATE, absent="missing")
    assert_array_equal(missing["all"].cumulative[4, :4], [5262, 8159, np.nan, np.nan])
    assert get_finding(missing, "cells-missing").location.origin == 2020
