"""LCA, FDM and the classical Rusam method, each worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

import claimcast as cc
from tests.projection.tables import build_example_table, pivot_to_grid, replace_cells


def compute_principal_forecast(curves, components, span):
    """Two years on from the first components, each score a random walk over `span` years."""
    mean = curves.mean(axis=1, keepdims=True)
    basis = np.linalg.svd(curves - mean)[0][:, :components]
    fitted = mean + basis @ basis.T @ (curves - mean)
    return fitted[:, -1:] + (fitted[:, -1:] - fitted[:, :1]) / span * [1, 2]


def test_lca_is_the_first_singular_vector():
    table = build_example_table()
    assert pivot_to_grid(cc.LCA().fit(table).forecast()) == pytest.approx(
        compute_principal_forecast(table.values, 1, 7)
    )


@pytest.mark.parametrize(("first", "components"), [(2017, 3), (2021, 2), (2022, 1)])
def test_fdm_takes_three_components_or_the_years_less_two(first, components):
    table = build_example_table(years=(first, 2024))
    expected = compute_principal_forecast(table.values, components, 2024 - first)
    assert pivot_to_grid(cc.FDM(smoothing=None).fit(table).forecast()) == pytest.approx(expected)


def test_fdm_smooths_as_whittaker_does():
    table, differences = build_example_table(), np.diff(np.eye(20), 2, axis=0)
    curves = np.linalg.solve(np.eye(20) + 50 * differences.T @ differences, table.values)
    fit = cc.FDM(smoothing=50, components=2).fit(table)
    assert pivot_to_grid(fit.forecast()) == pytest.approx(compute_principal_forecast(curves, 2, 7))


def test_cross_validation_brings_noisy_curves_closer_to_the_truth():
    table = build_example_table((21, 80))
    truth = np.outer(300 + (table.ages - 20) ** 2, np.linspace(1, 1.3, 8))
    noisy = replace(table, values=truth + np.random.default_rng(1).normal(0, 50, truth.shape))
    rough, smooth = (
        np.std(pivot_to_grid(cc.FDM(smoothing=smoothing).fit(noisy).fitted(), "fitted") - truth)
        for smoothing in (None, "auto")
    )
    assert smooth < rough / 2


def test_fdm_ignores_an_excluded_year_and_keeps_the_time_that_it_took():
    table = build_example_table()
    fit = cc.FDM(smoothing=None, disrupted=[2020]).fit(replace_cells(table, np.s_[:, 3], 1e6))
    assert pivot_to_grid(fit.forecast()) == pytest.approx(
        compute_principal_forecast(np.delete(table.values, 3, axis=1), 3, 7)
    )


def test_fdm_with_holts_method_continues_a_straight_line():
    table = build_example_table()
    lines = table.values[:, :1] * (1 + 0.05 * np.arange(10))
    fit = cc.FDM(trend="holt", smoothing=None, components=1).fit(replace(table, values=lines[:, :8]))
    assert pivot_to_grid(fit.forecast()) == pytest.approx(lines[:, 8:])


@pytest.mark.parametrize("weighted", [True, False])
def test_classical_rusam_on_three_years_is_the_statutory_formula(weighted):
    table = build_example_table(years=(2022, 2024))
    insured, profile = table.exposure if weighted else np.ones((20, 3)), table.values[:, -1]
    levels = (insured * table.values).sum(axis=0) / (profile @ insured)
    fit = cc.ClassicalRusam().fit(table if weighted else replace(table, exposure=None))
    assert pivot_to_grid(fit.forecast())[:, -1] == pytest.approx(profile * (levels @ [-7 / 6, 1 / 3, 11 / 6]))


def test_classical_rusam_extrapolates_log_linearly_and_simulates_the_error_of_its_line():
    table = build_example_table()
    profile, time = table.values[:, -1], np.arange(8)
    levels = (table.exposure * table.values).sum(axis=0) / (profile @ table.exposure)
    line, squares, *_ = np.polyfit(time, np.log(levels), 1, full=True)
    fit = cc.ClassicalRusam(extrapolation="log-linear").fit(table)
    assert pivot_to_grid(fit.forecast()) == pytest.approx(np.outer(profile, np.exp(np.polyval(line, [8, 9]))))
    variance = squares.item() / 6 * (1 + 1 / 8 + (9 - 3.5) ** 2 / 42)
    assert np.log(fit.simulate(20_000, seed=1).draws[:, 0, -1]).var() == pytest.approx(variance, rel=0.04)
