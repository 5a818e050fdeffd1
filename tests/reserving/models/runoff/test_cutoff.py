"""The estimated end of a pattern, in the run-off and paid-incurred models."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import claimcast as cc
from claimcast.bayes.storage.migrations import migrate_structure
from claimcast.reserving.models.runoff.assumptions import RunoffStructure
from claimcast.reserving.models.runoff.cutoff import estimate_cutoffs
from claimcast.reserving.models.runoff.payment_data import build_payment_data
from tests.reserving.models.runoff.helpers import (
    CASES,
    PRICES,
    SHORT,
    build_index_arguments,
    build_portfolio,
    fit_approximate,
    fit_exact,
    get_reserve,
    has_finding,
    mask_future,
    scale_cells,
    simulate_fixed_term,
)
from tests.reserving.triangles import build_incremental, build_midyear

APPROXIMATE = {"method": "approximate", "seed": 1, "draws": 200, "progress": False}


def get_cutoff(triangle, **assumptions):
    cutoffs = estimate_cutoffs(cc.Runoff(**assumptions), cc.Triangles([triangle]), RunoffStructure())
    return cutoffs.get(triangle.group)


def build_paid_incurred(square):
    """Case reserves are 70% of the unpaid amount."""
    paid = square.cumsum(axis=1)
    incurred = mask_future(paid + 0.7 * (paid[:, -1:] - paid))
    return replace(build_incremental(mask_future(square)), incurred=incurred, measure="paid")


@pytest.mark.parametrize("fit_model", [fit_approximate, fit_exact])
@pytest.mark.parametrize("valued_at", ["2023-12", "2024-06"])
def test_fixed_term_benefit_has_its_true_reserve(fit_model, valued_at):
    paid = replace(build_midyear(valued_at), premium=None)
    assert get_reserve(fit_model(paid)) == approx(27_600, rel=0.04)


@pytest.mark.parametrize("fit_model", [fit_approximate, fit_exact])
def test_short_tail_has_its_true_reserve(fit_model):
    fit = fit_model(cc.read_triangles(CASES / "short_tail.csv"))
    assert get_reserve(fit) == approx(220_000, rel=0.05)


@pytest.mark.parametrize("model", [cc.Runoff(), cc.PaidIncurred()], ids=["runoff", "paid_incurred"])
@pytest.mark.parametrize("settings", [APPROXIMATE, SHORT], ids=["approximate", "exact"])
@pytest.mark.parametrize(("term_months", "size"), [(24, 5), (48, 6)])
def test_reserve_matches_the_outcome_of_a_fixed_term(model, settings, term_months, size):
    square = simulate_fixed_term(term_months, 12, size, claim_count=50_000)
    fit = model.fit(build_paid_incurred(square), **settings)
    assert get_reserve(fit) == approx(square[np.isnan(mask_future(square))].sum(), rel=0.06)
    assert has_finding(fit, "payment-cutoff")


@pytest.mark.parametrize(("claim_count", "expected"), [(50_000, 5), (30, None)])
def test_one_zero_is_a_cutoff_only_with_low_noise(claim_count, expected):
    square = simulate_fixed_term(48, 12, 6, claim_count)
    assert (square[:2, 4] > 0).all()
    assert get_cutoff(build_incremental(mask_future(square))) == expected


def test_recoveries_are_weaker_evidence_than_zeros():
    square = simulate_fixed_term(24, 12, 5)
    assert get_cutoff(build_incremental(mask_future(square))) == 3
    square[:, 3:] = -100
    assert get_cutoff(build_incremental(mask_future(square))) is None
    assert get_cutoff(build_portfolio(scale_cells(np.s_[:, 3:], -0.01))) == 3


def test_few_payments_give_no_cutoff():
    square = np.zeros((10, 10))
    square[:3, 0] = 5
    assert get_cutoff(build_incremental(mask_future(square))) is None


def test_cutoff_with_gaps_and_judgement():
    values = mask_future(scale_cells(np.s_[:, 5:], 0).cumsum(axis=1))
    values[1, [2, 6]] = np.nan
    paid = cc.Triangle.from_array(values, cumulative=True, origins=range(2014, 2024))
    assert get_cutoff(paid, one_off=[2020], **build_index_arguments(PRICES)) == 5


def test_cutoff_in_a_triangle_larger_than_the_window():
    assert get_cutoff(build_incremental(mask_future(simulate_fixed_term(24, 1, 60)))) == 25


def test_open_case_reserve_prevents_a_cutoff():
    triangle = build_paid_incurred(simulate_fixed_term(24, 12, 5))
    incurred = triangle.incurred.copy()
    incurred[1, 3] += 50_000
    fit = cc.PaidIncurred().fit(replace(triangle, incurred=incurred), **APPROXIMATE)
    assert not has_finding(fit, "payment-cutoff")
    assert fit.reserves()["reserve"][1] > 0


@pytest.mark.parametrize("model", [cc.Runoff(), cc.PaidIncurred()], ids=["runoff", "paid_incurred"])
def test_saved_fit_keeps_its_cutoff(model, tmp_path, monkeypatch):
    fit = model.fit(build_paid_incurred(simulate_fixed_term(24, 12, 5)), **APPROXIMATE)
    assert fit.bridge()["amount"].sum() == approx(get_reserve(fit))
    assert "Payments stop abruptly" in str(fit)
    path = fit.save(tmp_path / "fit.nc")
    monkeypatch.setitem(RunoffStructure.__init__.__kwdefaults__, "cutoff_prior_odds", 1e-300)
    pd.testing.assert_frame_equal(cc.load(path).reserves(), fit.reserves())


@pytest.mark.parametrize(("size", "expected"), [(5, 5), (8, 3)])
def test_earlier_files_keep_the_rule_of_six_cells(size, expected):
    triangle = build_incremental(mask_future(simulate_fixed_term(24, 12, size)))
    structure = RunoffStructure.from_mapping(migrate_structure("Runoff", {}))
    data = build_payment_data(cc.Triangles([triangle]), triangle.group, cc.Runoff(), structure)
    assert data.active_age_count == expected
