from dataclasses import replace

import numpy as np
import pytest

import claimcast as cc
from claimcast.reserving.screening.cells import check_cells
from tests.reserving.triangles import build_cumulative, get_codes, load_civil, load_insurers, load_trygg_hansa


def get_flagged_cells(findings, code="cell-outlier"):
    return [(finding.location.origin, finding.location.age) for finding in findings if finding.code == code]


def test_bundled_triangles_have_no_outliers():
    for paid in (load_insurers(), *map(load_trygg_hansa, ("civil", "motor", "accident"))):
        for model in (cc.ChainLadder(), cc.Mack(), cc.Tweedie()):
            assert "cell-outlier" not in get_codes(model.fit(paid))


@pytest.mark.parametrize("model", [cc.ChainLadder(), cc.Mack(), cc.Tweedie()])
@pytest.mark.parametrize("cell", [(11, 0), (4, 7), (0, 11)])
def test_outlier_masked_by_model_variance_is_reported(model, cell):
    values = load_civil().cumulative.copy()
    values[cell] *= 10
    assert (cell[0] + 1, cell[1] + 1) in get_flagged_cells(model.fit(build_cumulative(values)).findings)


def test_unit_error_in_any_cell_is_reported():
    for origin_index, age_index in np.argwhere(load_civil().observed):
        values = load_civil().cumulative.copy()
        values[origin_index, age_index] *= 1000
        assert (origin_index + 1, age_index + 1) in get_flagged_cells(
            check_cells(build_cumulative(values), None)
        )


def test_three_largest_model_residuals_are_reported():
    triangle = load_civil()
    residuals = np.where(triangle.observed, 0.5, np.nan)
    residuals[2, :5] = [20, 16, 30, -579, 17]
    findings = list(check_cells(triangle, residuals))
    assert get_flagged_cells(findings) == [(1993, triangle.ages[index]) for index in (3, 2, 0)]
    assert "579" in str(findings[0])
    assert "2 more cells" in str(findings[-1])


@pytest.mark.parametrize("factor", [1e-3, 0.1], ids=["in thousands", "missing digit"])
def test_low_newest_origin_is_reported_unless_premium_matches(factor):
    """Its residual is small, and the chain ladder would lose that origin's whole reserve."""
    triangle = load_insurers()["Church Mut Ins Co"]
    factors = np.where(np.arange(10) == 9, factor, 1)
    low = replace(
        triangle,
        cumulative=triangle.cumulative * factors[:, None],
        incremental=triangle.incremental * factors[:, None],
    )
    assert get_flagged_cells(check_cells(low, None), "low-first-amount") == [(1997, triangle.ages[0])]
    consistent = replace(low, premium=low.premium * factors)
    assert not get_flagged_cells(check_cells(consistent, None), "low-first-amount")


def test_decay_in_short_triangle_is_not_an_outlier():
    """The last ages have too few ratios for a separate median."""
    values = np.outer(np.linspace(1000, 1200, 6), [0.3, 0.55, 0.75, 1, 1.01, 1.01])
    values[np.add.outer(np.arange(6), np.arange(6)) > 5] = np.nan
    assert "cell-outlier" not in get_codes(cc.ChainLadder().fit(build_cumulative(values)))
