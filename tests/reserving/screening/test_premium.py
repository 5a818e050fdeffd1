from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from claimcast.bayes.fit import get_fit_state
from claimcast.report.result import build_report
from claimcast.reserving.screening.premium import (
    EARNED_PART,
    build_premium_findings,
    find_premium_replacements,
)
from tests.reserving.triangles import build_midyear, load_insurers

MODEL = cc.CSR()


def scale_premium(triangle, origins, factor):
    premium = triangle.premium.copy()
    premium[origins] *= factor
    return replace(triangle, premium=premium)


def test_bundled_premiums_are_unchanged():
    assert not any(find_premium_replacements(triangle, MODEL) for triangle in load_insurers().values())


def test_single_outlier_is_reported_and_replaced():
    rng, errors = np.random.default_rng(1), []
    for triangle in load_insurers().values():
        for origin in range(10):
            mistyped = scale_premium(triangle, origin, 10 ** (rng.choice([-1, 1]) * rng.uniform(0.7, 4)))
            (replacement,) = find_premium_replacements(mistyped, MODEL)
            (finding,) = build_premium_findings(mistyped, [replacement])
            assert replacement.origin_index == origin
            assert (finding.code, finding.location.origin) == ("premium-outlier", 1988 + origin)
            assert finding.parameter == "trust_premium"
            errors.append(abs(replacement.premium / triangle.premium[origin] - 1))
    assert np.median(errors) < 0.1


@pytest.mark.parametrize("origins", [[0], [9], [2, 6], [4, 5], [7, 8, 9]])
@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_unit_error_is_corrected_exactly(origins, factor):
    for triangle in load_insurers().values():
        replacements = find_premium_replacements(scale_premium(triangle, origins, factor), MODEL)
        assert [replacement.origin_index for replacement in replacements] == origins
        assert [replacement.premium for replacement in replacements] == approx(triangle.premium[origins])


@pytest.mark.parametrize("factor", [0.01, 0.2, 5, 100])
def test_premium_that_matches_payments_is_unchanged(factor):
    triangle = load_insurers()["Church Mut Ins Co"]
    for origin in (0, 5, 9):
        rows = np.where(np.arange(10) == origin, factor, 1)[:, None]
        rescaled = replace(
            triangle, cumulative=triangle.cumulative * rows, incremental=triangle.incremental * rows
        )
        assert not find_premium_replacements(scale_premium(rescaled, origin, factor), MODEL)


def test_trust_premium_disables_replacement():
    assert not find_premium_replacements(
        scale_premium(load_insurers()["Church Mut Ins Co"], 3, 1e-3), cc.CSR(trust_premium=True)
    )


def test_earned_premium_is_scaled_to_whole_period():
    whole = build_midyear()
    earned = scale_premium(whole, -1, 0.5)
    assert not find_premium_replacements(whole, MODEL)
    assert find_premium_replacements(earned, MODEL) == ((5, whole.premium[-1], EARNED_PART),)
    assert not find_premium_replacements(earned, cc.CSR(whole_origins=True))


@pytest.mark.parametrize("origins", [range(5, 10), range(5), range(3, 10), range(8), range(2, 8)])
@pytest.mark.parametrize("factor", [1e-3, 1e3, 1e-6])
def test_unit_change_over_most_origins_is_corrected(origins, factor):
    for triangle in load_insurers().values():
        replacements = find_premium_replacements(scale_premium(triangle, list(origins), factor), MODEL)
        assert [replacement.origin_index for replacement in replacements] == list(origins)
        assert [replacement.premium for replacement in replacements] == approx(
            triangle.premium[list(origins)]
        )


def test_thousandfold_decline_in_premium_and_payments_is_unchanged():
    triangle = load_insurers()["Church Mut Ins Co"]
    rows = np.where(np.arange(10) >= 5, 1e-3, 1)[:, None]
    rescaled = replace(
        triangle, cumulative=triangle.cumulative * rows, incremental=triangle.incremental * rows
    )
    assert not find_premium_replacements(scale_premium(rescaled, slice(5, None), 1e-3), MODEL)


def collect_section_notes(fit):
    report = build_report(fit)
    return [note for section in report.sections(report) for note in section.notes]


def test_fit_saved_without_screening_reports_original_premium():
    triangle = scale_premium(load_insurers()["Church Mut Ins Co"], 4, 1e-3)
    fit = cc.Runoff().fit(triangle, method="approximate", draws=50, seed=1)
    state = get_fit_state(fit)
    structure = {key: value for key, value in state.structure.items() if key != "premium_replacements"}
    screened = replace(state, structure=structure | {"premium_replacements": {}}).build_fit()
    (note,) = collect_section_notes(screened)
    assert "origin 1992" in note
    assert not collect_section_notes(replace(state, structure=structure).build_fit())
