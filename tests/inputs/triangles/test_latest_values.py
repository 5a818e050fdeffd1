"""A blank on the latest diagonal rejects its group, and the recommended options read it."""

import pytest

import claimcast as cc
from claimcast.core.findings import suppress_warnings
from tests.inputs.layouts import INCREMENTS, PAID, RESERVE, build_wide_table, compute_reserve, write_workbook
from tests.inputs.triangles.helpers import get_codes, raises_with_options, read_silently


def clear_latest_value(origin_index, rows=PAID):
    return [row[:-1] if index == origin_index else row for index, row in enumerate(rows)]


@pytest.mark.parametrize("origin_index", [0, 1, 6, 7])
@pytest.mark.parametrize(("rows", "cumulative"), [(PAID, True), (INCREMENTS, False)])
def test_blank_latest_value_rejects_group(origin_index, rows, cumulative, tmp_path):
    sheets = {
        "Motor": build_wide_table(rows),
        "Fire": build_wide_table(clear_latest_value(origin_index, rows)),
    }
    path = write_workbook(tmp_path / "blank.xlsx", sheets)
    triangles = read_silently(path, cumulative, sheet="all")
    assert (list(triangles), compute_reserve(triangles)) == (["Motor"], RESERVE)
    assert f"origin {2016 + origin_index}" in triangles.rejected["Fire"]
    with suppress_warnings(), pytest.raises(cc.FitError, match="Fire"):
        cc.ChainLadder().fit(triangles).grand_total()

    with raises_with_options(valued_at=2022, records=True):
        read_silently(path, cumulative, sheet="Fire")
    earlier = read_silently(path, cumulative, sheet="all", valued_at=2022)
    assert earlier["Fire"].latest.tolist() == [row[-2] for row in PAID[:-1]]
    assert not read_silently(path, cumulative, sheet="all", records=True).rejected
    assert not read_silently(path, cumulative, sheet="all", absent="missing").rejected


def test_line_in_runoff_is_read(tmp_path):
    path = write_workbook(tmp_path / "runoff.xlsx", build_wide_table([*PAID[:5], [], [], []]))
    assert get_codes(read_silently(path)) == ["empty-origins-omitted"]


def test_closed_origin_may_lack_latest_value(tmp_path):
    rows = [row[:4] + [row[3]] * (len(row) - 4) if len(row) > 4 else row for row in PAID]
    path = write_workbook(tmp_path / "closed.xlsx", build_wide_table(clear_latest_value(1, rows)))
    assert read_silently(path)["all"].latest[1] == PAID[1][3]
