"""The findings that every reserving result reports."""

from dataclasses import replace

import numpy as np
import pytest

import claimcast as cc
from tests.reserving.triangles import _, build_cumulative, build_incremental, get_codes, simulate_increments


def test_full_square_reports_no_future_cells():
    square = build_incremental(simulate_increments(3, 5, 5, valuations=99))
    fit = cc.Mack().fit(square)
    assert fit.totals()["reserve"][0] == 0
    assert [(finding.code, finding.parameter) for finding in fit.findings] == [("no-future-cells", "as_of")]
    assert not cc.ChainLadder(tail=1.1).fit(square).findings


def test_lognormal_with_quartile_below_mean_is_reported():
    paid = build_cumulative([[100, 150, 150, 150], [100, 52, 52, _], [100, 101, _, _], [100, _, _, _]])
    fit = cc.Mack().fit(paid)
    assert "wide-lognormal" in get_codes(fit)
    assert fit.quantile(0.75)["reserve"][0] < fit.totals()["reserve"][0]


def test_group_with_earlier_valuation_is_reported():
    first, second = (
        build_incremental(simulate_increments(seed), group=name) for seed, name in ((1, "a"), (2, "b"))
    )
    (finding,) = cc.Mack().fit([first, second.as_of(7)]).findings
    assert (finding.code, finding.location.scope) == ("earlier-valuation", ("b",))
    assert not cc.Mack().fit([first.as_of(7), second.as_of(7)]).findings


def test_market_emits_one_short_warning_for_each_code():
    triangles = []
    for index in range(50):
        values = simulate_increments(index)
        if index % 2:
            values[index % 5, 2] *= 1000
        else:
            values[index % 5, 1] = np.nan
        triangles.append(replace(build_incremental(values), group=f"Company {index}"))
    with pytest.warns(cc.ClaimcastWarning) as caught:
        fit = cc.ChainLadder().fit(triangles, progress=False)
    assert set(get_codes(fit)) == {"group-failed", "cell-outlier"}
    assert len({finding.location.scope for finding in fit.findings}) == 50
    assert not any("Company" in str(finding.message) for finding in fit.findings)
    assert [len(str(warning.message).splitlines()) for warning in caught] == [4, 4]
