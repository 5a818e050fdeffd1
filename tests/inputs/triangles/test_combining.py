"""Subtotals and groups that do not add up."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.inputs.layouts import CASE, INCREMENTS, PAID, build_long_table, read_with_warnings
from tests.inputs.triangles.helpers import (
    build_frame,
    read_silently,
)


def build_lines(**amounts):
    return pd.concat(
        [build_frame(build_long_table()).assign(Line=name, Paid=paid) for name, paid in amounts.items()]
    )


HULL, FIRE, TPL = (build_frame(build_long_table(cells))["Paid"] for cells in (PAID, CASE, INCREMENTS))


@pytest.mark.parametrize("count", [4, 12, 30, 90])
@pytest.mark.parametrize("size", [2, 3])
def test_subtotal_is_dropped_regardless_of_name_and_position(count, size):
    random = np.random.default_rng(count)
    cells = build_frame(build_long_table())
    lines = {
        f"L{n}": cells["Paid"] * random.lognormal(0, 0.5) * random.uniform(0.9, 1.1, 36) for n in range(count)
    }

    def build_table():
        return pd.concat(
            [cells.assign(Line=name, Paid=paid.round()) for name, paid in lines.items()], ignore_index=True
        )

    assert read_with_warnings(build_table())[1] == ""
    lines["Kasko"] = sum(lines[name] for name in random.choice(list(lines), size, replace=False))
    triangles, warning_text = read_with_warnings(build_table())
    assert (len(triangles), "Kasko" in triangles) == (count, False)
    assert "'Kasko'" in warning_text
    assert "Kasko" in read_with_warnings(build_table(), subtotals="keep")[0]


def test_proportional_groups_are_reported_and_retained():
    cells = build_frame(build_long_table())
    triangles, warning_text = read_with_warnings(
        pd.concat([cells.assign(Line=f"L{n}", Paid=cells["Paid"] * n) for n in (1, 2, 3, 7)])
    )
    assert len(triangles) == 4
    assert "'L3'" in warning_text


@pytest.mark.parametrize("cell_value", [9000, 90_000])
def test_subtotal_with_one_differing_cell_is_reported(cell_value):
    motor = (HULL + TPL).mask(HULL.index == 10, cell_value)
    triangles, warning_text = read_with_warnings(build_lines(Hull=HULL, TPL=TPL, Motor=motor, Fire=FIRE))
    assert len(triangles) == 4
    assert re.search("'Motor'.*'Hull', 'TPL'.*1 cell", warning_text)
    assert triangles.partition_by_basis()["Motor"] == ("Motor",)


def test_subtotal_of_one_group_is_dropped_only_if_named_total():
    for others in ({}, {"Hull": HULL, "TPL": TPL}):
        triangles, warning_text = read_with_warnings(
            build_lines(Fire=FIRE, **{"Property total": FIRE}, **others)
        )
        assert set(triangles) == {"Fire", *others}
    assert re.search("'Property total'.*'Fire'", warning_text)
    triangles, warning_text = read_with_warnings(build_lines(Fire=FIRE, Property=FIRE, Hull=HULL))
    assert len(triangles) == 3
    assert re.search("'Fire'.*'Property'", warning_text)


def test_total_after_eliminations_is_dropped():
    triangles, warning_text = read_with_warnings(
        build_lines(Hull=HULL, TPL=TPL, Internal=-FIRE // 9, Acme=HULL + TPL + -FIRE // 9)
    )
    assert (set(triangles), "'Acme'" in warning_text) == ({"Hull", "TPL", "Internal"}, True)


def test_line_and_its_subset_are_not_additive():
    triangles = read_silently(build_lines(Motor=HULL + FIRE, **{"Motor excl. large": HULL}))
    assert list(triangles.partition_by_basis().values()) == [("Motor",), ("Motor excl. large",)]
    assert read_with_warnings(build_lines(Fire=FIRE, **{"Motor excl. large": HULL}))[1] == ""
