"""Incurred amounts and case reserves beside the paid amounts."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import claimcast as cc
from tests.inputs.layouts import (
    CASE,
    INCREMENTS,
    INCURRED,
    PAID,
    RESERVE,
    YEARS,
    build_long_table,
    build_matrix,
    build_wide_table,
    compute_reserve,
    read_with_warnings,
)
from tests.inputs.triangles.helpers import (
    build_claims,
    build_frame,
    get_finding,
    raises_with_options,
    read_silently,
)

BOTH = build_frame(build_long_table(PAID, INCURRED, CASE, names=["Paid", "Incurred", "Outstanding"]))
CHANGES = [np.diff(row, prepend=0).tolist() for row in CASE]
BY_TYPE = pd.concat(
    [
        build_frame(build_long_table(cells, names=["Amount"])).assign(Type=name)
        for name, cells in {"Paid": PAID, "Incurred": INCURRED}.items()
    ]
)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (BOTH, {"columns": {"incurred": "Incurred"}}),
        (BOTH, {"columns": {"value": "Paid", "case": "Outstanding"}}),
        (
            build_frame(build_wide_table()),
            {"incurred": build_frame(build_long_table(INCURRED, names=["Amount"]))},
        ),
        (
            build_frame(build_wide_table(INCREMENTS)),
            {"case": build_frame(build_wide_table(CASE)), "cumulative": False},
        ),
        (build_frame(build_wide_table()), {"incurred": BOTH, "columns": {"incurred": "Incurred"}}),
        (
            build_frame(
                build_long_table(INCREMENTS, INCURRED, names=["Incremental paid", "Cumulative incurred"])
            ),
            {"columns": {"incurred": "Cumulative incurred"}, "cumulative": None},
        ),
        (
            build_claims(INCREMENTS, CHANGES, names=["Paid", "Reserve change"]),
            {"columns": {"case": "Reserve change"}, "cumulative": None},
        ),
        (BY_TYPE, {"columns": {"value": "Paid", "incurred": "Incurred"}}),
        (BY_TYPE, {"where": {"Type": "Paid"}, "columns": {"incurred": "Incurred"}}),
    ],
)
def test_incurred_is_aligned_with_paid(source, options, tmp_path):
    triangles, warning_text = read_with_warnings(source, **options)
    assert_allclose(triangles["all"].incurred, build_matrix(INCURRED))
    assert (compute_reserve(triangles), triangles["all"].measure, warning_text) == (RESERVE, "paid", "")
    triangles.to_frame().to_csv(tmp_path / "a.csv", index=False)
    assert_allclose(read_with_warnings(tmp_path / "a.csv", None)[0]["all"].incurred, build_matrix(INCURRED))


def test_incurred_is_read_only_if_named():
    assert read_with_warnings(BOTH, columns={"value": "Paid"})[0]["all"].incurred is None
    with raises_with_options(columns={"incurred": "Incurred"}):
        read_with_warnings(BOTH)


@pytest.mark.parametrize(
    ("source", "options", "pattern"),
    [
        (
            BOTH,
            {"columns": {"value": "Incurred", "incurred": "Paid"}},
            "'Incurred' is to be read as paid.*swapped",
        ),
        (
            build_frame(build_wide_table(INCURRED)),
            {"incurred": build_frame(build_wide_table())},
            "below paid in 36 cells, first origin 2016 at age 12.*swapped",
        ),
        (
            build_frame(build_wide_table()),
            {"incurred": build_frame(build_wide_table([row[:-1] for row in INCURRED[:-1]]))},
            "as of 2023.*as of 2022.*origin 2016 at age 96",
        ),
        (
            build_frame(build_wide_table()),
            {"incurred": build_frame(build_wide_table(INCURRED, ages=range(6, 97, 12)))},
            "origin 2016 at age 12.*origin 2016 at age 6",
        ),
        (BOTH, {"columns": {"incurred": "Incurred", "case": "Outstanding"}}, "Give one"),
        (
            build_claims(INCREMENTS, CASE, names=["Paid", "Case"]),
            {"columns": {"case": "Case"}, "cumulative": None},
            "balances",
        ),
    ],
)
def test_mismatched_measures_raise(source, options, pattern):
    with pytest.raises(cc.InputError, match=pattern):
        read_with_warnings(source, **options)


@pytest.mark.parametrize(
    ("paid", "options", "code", "values"),
    [
        (
            PAID,
            {"incurred": build_wide_table([*INCURRED[:-1], [100]])},
            "incurred-below-paid",
            "1 cell.*2023.*12.*100.*6,592",
        ),
        (
            PAID,
            {"incurred": build_wide_table(INCURRED[2:], YEARS[2:])},
            "incurred-cells-unmatched",
            "15 cells.*2016.*12",
        ),
        (PAID, {"incurred": build_wide_table()}, "incurred-equals-paid", "2016.*12"),
        (CASE, {"case": build_wide_table()}, "paid-case-swapped", "2016.*24"),
        (
            PAID,
            {"incurred": build_wide_table([[1000 * amount for amount in row] for row in INCURRED])},
            "case-reserve-scale",
            "incurred amounts",
        ),
        (
            PAID,
            {"case": build_wide_table([[1000 * amount for amount in row] for row in CASE])},
            "case-reserve-scale",
            r"\d times",
        ),
        (
            PAID,
            {"case": build_wide_table([[amount / 1000 for amount in row] for row in CASE])},
            "case-reserve-scale",
            r"\d times",
        ),
        (PAID, {"case": build_wide_table(INCURRED)}, "case-includes-paid", "incurred"),
    ],
)
def test_inconsistent_measures_are_reported(paid, options, code, values):
    triangles = read_silently(
        build_frame(build_wide_table(paid)), **{role: build_frame(rows) for role, rows in options.items()}
    )
    assert re.search(values, str(get_finding(triangles, code)))
