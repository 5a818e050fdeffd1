"""Missing cells, zeros, gaps, bands and wrong options: each is handled, or refused by name."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.core.findings import Location
from tests.findings import expect_warning
from tests.projection import tables
from tests.projection.tables import (
    ALL_NAMES,
    GAPC_NAMES,
    build_example_table,
    build_test_model,
    get_findings,
    pivot_to_grid,
    replace_cells,
    simulate_deaths,
)


def build_banded_table():
    frame = tables.simulate_example_frame().query("year > 2016 and age % 5 == 0 and age < 80")
    return cc.read_age_period(frame.assign(age=[f"{age}-{age + 4}" for age in frame["age"]]))


@pytest.mark.parametrize("name", ALL_NAMES)
def test_missing_cell_equals_zero_weight(name):
    weights = np.ones((20, 8))
    weights[4, 2] = 0
    missing = build_test_model(name).fit(replace_cells(build_example_table(), (4, 2), np.nan))
    ignored = build_test_model(name).fit(replace_cells(build_example_table(), (4, 2), 1e7), weights=weights)
    assert get_findings(missing)["projection-missing-cell"].location == Location(age=55, period=2019)
    assert pivot_to_grid(missing.forecast()) == pytest.approx(pivot_to_grid(ignored.forecast()))


@pytest.mark.parametrize("name", ["lc", "apc", "cbd", "m6", "m7", "m8", "plat", "plat2"])
@pytest.mark.parametrize("gap", [[3], [2, 3, 6]])
def test_constant_trend_continues_across_missing_years(name, gap):
    table = build_example_table()
    truth = 100 * np.exp(0.04 * table.ages[:, None] + 0.03 * np.arange(10))
    fit = build_test_model(name).fit(
        replace_cells(replace(table, values=truth[:, :8]), np.s_[:, gap], np.nan)
    )
    assert "projection-missing-year" in get_findings(fit)
    assert pivot_to_grid(fit.forecast()) == pytest.approx(truth[:, 8:])


def test_absent_years_are_reported_as_missing():
    fit = cc.GAPC.lc().fit(tables.simulate_example_frame().query("year in (2018, 2019, 2023, 2024)"))
    assert get_findings(fit)["projection-missing-year"].location.period == 2020
    kappa, beta = (tables.get_estimates(fit)[name] for name in ("kappa1", "beta1"))
    growth = np.diff(np.log(pivot_to_grid(fit.forecast())))[:, 0]
    assert growth == pytest.approx(beta.to_numpy() * (kappa[2024] - kappa[2018]) / 6)


def test_alternate_years_leave_cohort_parameters_undetermined():
    fit = cc.GAPC.apc().fit(replace_cells(build_example_table(years=(2016, 2024)), np.s_[:, 1::2], np.nan))
    assert "projection-undetermined-parameters" in get_findings(fit)


def test_zero_value_is_used():
    table = replace_cells(build_example_table(), (4, 2), 0)
    fit = cc.GAPC.apc().fit(table)
    assert fit.converged
    assert fit.statistics()["cells"][0] == 160
    assert pivot_to_grid(fit.fitted(), "fitted").sum(axis=1) == pytest.approx(table.values.sum(axis=1))


def test_zero_cohort_is_excluded_with_finding():
    fit = cc.GAPC.plat2().fit(replace_cells(build_example_table(), (0, -1), 0))
    assert get_findings(fit)["projection-zero-cohort"].location == Location(age=51, period=2024)
    assert pivot_to_grid(fit.forecast()) == pytest.approx(
        pivot_to_grid(cc.GAPC.plat2().fit(replace_cells(build_example_table(), (0, -1), np.nan)).forecast())
    )


def test_non_convergence_is_reported_in_every_view():
    fit = cc.GAPC.lc().fit(replace_cells(build_example_table(), np.s_[4, :-1], 0))
    assert not fit.converged
    assert not fit.statistics()["converged"][0]
    assert "age 55" in str(get_findings(fit)["projection-not-converged"])
    assert "did not converge" in repr(fit)
    with pytest.raises(cc.FitError, match="needs a fit that converged"):
        fit.bootstrap()


@pytest.mark.parametrize(
    ("projection_model", "cells", "value", "message"),
    [
        (cc.GAPC.lc(), (4, 2), -1, "negative values: age 55 in 2019"),
        (cc.GAPC.lc(family="gamma"), (4, 2), 0, "no zeros: age 55 in 2019"),
        (cc.GAPC.lc(family="lognormal"), (4, 2), 0, "no zeros: age 55 in 2019"),
        (cc.GAPC.lc(), 4, 0, "zero at age 55"),
        (cc.GAPC.lc(), 4, np.nan, "fewer at age 55"),
        (cc.GAPC.cbd(), np.s_[:, 2], 0, "zero in 2019"),
        (cc.GAPC.m7(), np.s_[2:, 2], np.nan, "fewer in 2019"),
        (cc.GAPC.cbd(), np.s_[:, 1:], np.nan, "only 2017"),
        (cc.GAPC.lc(jump_off="observed"), (4, -1), np.nan, "missing or zero at age 55"),
        (cc.GAPC.lc(), (4, 2), 1e200, "too large"),
        (cc.FDM(), np.s_[:, 2:], np.nan, "at least three years"),
        (cc.ClassicalRusam(), (4, -1), 0, "2024, which has no claims or no insured at age 55"),
        (cc.ClassicalRusam(), (4, 2), -1, "negative values: age 55 in 2019"),
    ],
)
def test_invalid_cells_raise_error_with_location(projection_model, cells, value, message):
    with pytest.raises(cc.ClaimcastError, match=message):
        projection_model.fit(replace_cells(build_example_table(), cells, value))


def test_two_years_give_forecast_without_interval():
    table = build_example_table(years=(2023, 2024))
    fit = cc.GAPC.lc().fit(table)
    before, last = table.values.T
    assert pivot_to_grid(fit.forecast(1))[:, 0] == pytest.approx(last**2 / before)
    with pytest.raises(cc.FitError, match="at least three years"):
        fit.bootstrap()


def test_negative_forecast_emits_warning():
    table = build_example_table()
    fit = cc.LCA().fit(replace(table, values=table.values * np.linspace(1, 0.1, 8)))
    with expect_warning("projection-negative-forecast") as findings:
        fit.forecast(3)
    assert findings[0].location.age in table.ages


@pytest.mark.parametrize("name", ALL_NAMES)
def test_age_bands_are_fitted_or_rejected(name):
    if name in GAPC_NAMES and build_test_model(name).cohort:
        with pytest.raises(cc.InputError, match="bands"):
            build_test_model(name).fit(build_banded_table())
    else:
        assert build_test_model(name).fit(build_banded_table()).forecast(1)["age"].tolist()[:2] == [
            "25-29",
            "30-34",
        ]


def test_uneven_bands_use_midpoints():
    labels, middles, years = (
        ["20-29", "30-34", "35-39", "40-59"],
        np.array([24.5, 32, 37, 49.5]),
        np.arange(2020, 2024),
    )
    values = np.exp(0.05 * middles[:, None] + 0.03 * np.arange(4))
    assert (
        cc.GAPC.cbd().fit(tables.build_long_frame(labels, years, value=values)).statistics()["deviance"][0]
        < 1e-12
    )


@pytest.mark.parametrize("labels", [{80: "80+"}, {21: "0-21"}])
def test_cohort_model_rejects_table_with_one_band(labels):
    frame = tables.simulate_example_frame().query("year > 2016")
    table = cc.read_age_period(frame.assign(age=[labels.get(age, str(age)) for age in frame["age"]]))
    with pytest.raises(cc.InputError, match="bands"):
        cc.GAPC.plat2().fit(table)
    actual = cc.GAPC.plat2().fit(table.select(ages=(51, 70))).forecast()
    assert pivot_to_grid(actual) == pytest.approx(
        pivot_to_grid(cc.GAPC.plat2().fit(build_example_table()).forecast())
    )


def test_absent_ages_do_not_shift_cohorts():
    frame = tables.simulate_example_frame().query("year > 2016 and 50 < age < 71")
    weights = np.ones((20, 8))
    weights[5] = 0
    expected = cc.GAPC.m7().fit(frame, weights=weights).forecast().query("age != 56")
    actual = cc.GAPC.m7().fit(frame.query("age != 56")).forecast().query("age != 56")
    assert pivot_to_grid(actual) == pytest.approx(pivot_to_grid(expected))


def test_weight_frame_is_aligned_by_labels():
    table, weights = build_example_table(), np.random.default_rng(1).uniform(0.5, 2, (20, 8))
    labelled = pd.DataFrame(weights, table.ages, table.years).iloc[::-1, ::-1]
    assert np.array_equal(
        pivot_to_grid(cc.GAPC.lc().fit(table, weights=labelled).fitted(), "weight"), weights
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cc.GAPC.lc(family="tweedie"), "family"),
        (lambda: cc.GAPC.lc(link="logit"), "link"),
        (lambda: cc.GAPC.lc(cohort_arima=(1, 1, 0)), "no cohort term"),
        (lambda: cc.GAPC.lc(period_arima=(1, 1)), "order"),
        (lambda: cc.GAPC(period="free"), "is 'free'"),
        (lambda: cc.GAPC(period=[]), "`period` or `cohort`"),
        (
            lambda: cc.GAPC(period=["linear", "falling"]).fit(build_example_table()),
            "combination of the others",
        ),
        (lambda: cc.GAPC(period=[[1, 2]]).fit(build_example_table()), "2 values for 20 ages"),
        (lambda: cc.GAPC.lc(family="binomial").fit(build_example_table()), "number of trials"),
        (
            lambda: cc.GAPC.lc(family="binomial").fit(replace_cells(simulate_deaths(), (0, 0), 1e6)),
            "age 60 in 2010",
        ),
        (lambda: cc.GAPC.apc(clip=8).fit(build_example_table()), "Clip fewer"),
        (
            lambda: cc.GAPC.lc(period_arima=(2, 1, 2)).fit(build_example_table(years=(2020, 2024))),
            "needs 7 values",
        ),
        (lambda: cc.GAPC.lc().fit(build_example_table(), weights=-np.ones((20, 8))), "age 51 in 2017"),
        (lambda: cc.GAPC.lc().fit(build_example_table(), weights=np.ones((8, 20))), "shape"),
        (lambda: cc.GAPC.lc().fit(build_example_table(ages=(51, 51))), "two ages"),
        (lambda: cc.GAPC.lc().fit(build_example_table()).forecast(0), "horizon"),
        (lambda: cc.GAPC.lc().fit(build_example_table()).bootstrap(10**7), "memory"),
        (lambda: cc.FDM(components=7).fit(build_example_table()), "allow 6"),
        (lambda: cc.FDM(disrupted=[1999]).fit(build_example_table()), "1999"),
    ],
)
def test_invalid_options_raise_error(call, message):
    with pytest.raises(cc.ClaimcastError, match=message):
        call()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(n, marks=pytest.mark.long) for n in range(2, 12))]
)
def test_sparse_tables_give_finite_forecast_or_error(seed):
    random, answers = np.random.default_rng(seed), 0
    for name in ALL_NAMES * 2:
        table = build_example_table(
            (51, 51 + int(random.integers(3, 10))), (2024 - int(random.integers(2, 7)), 2024)
        )
        values = random.poisson(table.values / random.choice([1, 100, 400])) * 10.0 ** random.integers(-4, 7)
        values[random.random(values.shape) < 0.05] = np.nan
        try:
            fit = build_test_model(name, family=random.choice(["poisson", "normal", "gamma"])).fit(
                replace(table, values=values)
            )
            assert np.isfinite(fit.forecast()["value"]).all()
            assert fit.converged or "did not converge" in repr(fit)
            ends = fit.bootstrap(6, seed=seed, noise=True).forecast()
            assert (ends["lower"] <= ends["upper"]).all()
            answers += 1
        except cc.ClaimcastError:
            continue
    assert answers > 8
