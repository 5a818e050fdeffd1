"""Against the figures of Gisler, Hofmann and Schnieper (1986), whose volumes are in thousands."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import claimcast as cc

SURCHARGES = {"additive": [0.050928, 0.010953], "multiplicative": [0.058308, 0.014533]}
both_models = pytest.mark.parametrize("model", SURCHARGES)


@pytest.fixture(params=[0, 2016], ids=["numbered", "calendar"])
def first(request):
    return request.param


@pytest.fixture
def fitted(counts, statistics, first):
    """Fit to the Swiss data, with their rows shuffled and their years starting at `first`."""
    counts = counts.assign(origin=counts["origin"] + first).sample(frac=1, random_state=1)
    statistics = statistics.assign(year=statistics["year"] + first).sample(frac=1, random_state=2)
    return lambda model: cc.ExcessLayer(model).fit(counts, statistics)


@both_models
def test_surcharge_and_its_error(fitted, first, model):
    fit = fitted(model)
    row = fit.surcharge(first + 11).iloc[0]
    assert (row["model"], row["year"]) == (model, first + 11)
    assert [row["surcharge"], row["rmse"]] == approx(SURCHARGES[model], abs=5e-7)
    assert fit.warnings == ()


def test_severity_ratio(fitted):
    fit = fitted("additive")
    ratio = fit.summary().set_index("parameter").loc["Q"]
    assert [ratio["estimate"], ratio["sd"] ** 2] == approx([140.906, 118.835], abs=5e-4)
    assert fit.history()["severity_ratio"].round().tolist() == [
        302,
        126,
        108,
        136,
        120,
        138,
        138,
        152,
        124,
        142,
    ]


def test_additive_parameters_and_covariance(fitted):
    fit = fitted("additive")
    estimates = fit.summary().set_index("parameter")["estimate"]
    assert estimates["v"] == approx(1.201439, abs=5e-7)
    assert list(1e6 * estimates["a_0":]) == approx([24.1841, 7.0777, 5.9257, 10.8200], abs=5e-5)
    published = [
        [1681.45, -219.97, -56.22, -40.52, -62.17],
        [-219.97, 34.14, 7.35, 5.30, 8.13],
        [-56.22, 7.35, 3.96, 1.35, 2.07],
        [-40.52, 5.30, 1.35, 3.31, 1.49],
        [-62.17, 8.13, 2.07, 1.49, 8.15],
    ]
    units = np.array([1, 1e3, 1e3, 1e3, 1e3])
    covariance = fit.covariance().set_index("parameter").to_numpy() * np.outer(units, units)
    assert 1e6 * covariance[0] == approx(published[0], abs=5e-3)
    # Some of the other printed entries are cut, not rounded: 2.07 for 2.0786.
    assert 1e6 * covariance == approx(np.array(published), abs=1e-2)


def test_multiplicative_parameters_and_covariance(fitted):
    fit = fitted("multiplicative")
    estimates = fit.summary().set_index("parameter")["estimate"]
    logs = estimates["nu":"alpha_3"] + np.array([0, np.log(1000), 0, 0, 0])
    assert list(logs) == approx([0.207580, -3.908064, 0.298206, 0.156182, 0.287950], abs=5e-7)
    assert list(estimates["sigma2_0":] / 1000) == approx([11.7545, 5.9292, 1.5375, 8.4010], abs=5e-5)
    published = np.diag([0.0010, 0.0359, 0.0045, 0.0014, 0.0091])
    published[0, 1] = published[1, 0] = -0.0053
    assert fit.covariance().set_index("parameter").to_numpy() == approx(published, abs=5e-5)


@pytest.mark.parametrize(
    ("model", "published"),
    [("additive", [4, 6, 8, 11, 15, 19, 26]), ("multiplicative", [4, 5, 7, 10, 14, 19, 26])],
)
def test_fitted_against_observed_counts(fitted, model, published):
    settled = fitted(model).counts().query("development == 3").dropna()
    assert settled["observed"].tolist() == [8, 4, 7, 8, 15, 21, 24]
    assert settled["fitted"].round().tolist() == published


def test_raw_ratio_and_the_change_after_settlement(fitted):
    fit = fitted("additive")
    # The paper divides rounded amounts for each policy.
    published = [2.06, 0.37, 0.96, 1.26, 1.44, 1.71, 1.89, 2.33, 1.39, 1.99]
    assert list(100 * fit.history()["raw_ratio"]) == approx(published, rel=0.02)
    assert fit.development().iloc[-1].tolist() == [4, 6, 63, 67, approx(4 / 63), False]
    assert "+6.3%" in repr(fit)


def test_without_a_volume_it_is_frequency_times_exposure(counts, statistics):
    product = statistics.assign(volume=statistics["frequency"] * statistics["excess_exposure"])
    expected = cc.ExcessLayer().fit(counts, product.drop(columns=["frequency", "excess_exposure"]))
    actual = cc.ExcessLayer().fit(counts, statistics.drop(columns="volume"))
    pd.testing.assert_frame_equal(actual.surcharge([10, 11]), expected.surcharge([10, 11]))


def test_development_counts_from_the_first_column_whatever_its_label(counts, statistics):
    ages = [12, 24, 36, 48, 60]
    triangle = cc.Triangle.from_array(
        counts.iloc[:, 1:], cumulative=True, origins=range(2016, 2026), ages=ages
    )
    table = cc.read_excess_statistics(statistics.assign(year=statistics["year"] + 2016))
    fit = cc.ExcessLayer().fit(triangle, table)
    assert fit.surcharge(2027)["surcharge"].item() == approx(0.050928, abs=5e-7)


@both_models
def test_what_if_changes_only_future_growth(fitted, first, model):
    fit = fitted(model)
    last, tariff = fit.surcharge([first + 9, first + 11])["surcharge"]
    as_fitted = (tariff / last) ** (1 / 2 / 2.5) - 1
    table = fit.what_if(first + 11, inflation=[0, 0.04, as_fitted], pareto_index=2.5)
    assert list(table["surcharge"]) == approx([last, last * 1.04**5, tariff])
    assert table["growth"][1] == approx(1.04**2.5 - 1)
    assert table["rmse"][1] == approx(fit.surcharge(first + 9)["rmse"].item() * 1.04**5)


def test_fit_pickles_and_reports_on_its_tariff_year(counts, statistics):
    fit = pickle.loads(pickle.dumps(cc.ExcessLayer().fit(counts, statistics, year=12)))
    assert f"for year 12 is {0.050928 * 1.201439:.2%}" in repr(fit)


def test_plots_draw_the_results(fitted, first):
    fit = fitted("additive")
    assert fit.plot().lines[0].get_xydata()[-1] == approx([first + 11, 0.050928], abs=5e-7)
    assert fit.plot_frequency().lines[0].get_ydata()[0] == approx(48.01, abs=0.005)
    assert fit.plot_severity().lines[0].get_ydata()[0] == approx(140.906, abs=5e-4)
    assert fit.plot_counts().axes[0].lines[-1].get_ydata()[-1] == 30
