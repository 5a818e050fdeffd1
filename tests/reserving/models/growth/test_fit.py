"""The tables, plots and findings of a growth curve, also on irregular data."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import claimcast as cc
from claimcast.reserving.models.growth.assumptions import GrowthStructure
from tests.reserving.models.growth.simulation import (
    compute_share_paid,
    run_short_fit,
    simulate_frame,
    simulate_short_tail,
)
from tests.reserving.triangles import get_codes

BUNDLED = cc.example_path("schedule_p_workers_comp.csv")


@pytest.fixture(scope="module")
def full_data():
    return cc.read_triangles(simulate_frame(4, 11).query("origin <= 1987 and development <= 72"))


@pytest.fixture(scope="module")
def fit(full_data):
    return run_short_fit(full_data.as_of(1986), draws=1000)


def get_draws(fit, name, **coordinates):
    return fit.idata.posterior[name].sel(coordinates).to_numpy().ravel()


def compute_median_ratio(fit, ulr, age, group="B"):
    omega, theta = (get_draws(fit, f"company_{name}", group=group) for name in ("omega", "theta"))
    return ulr * compute_share_paid("loglogistic", age, omega, theta)


def get_scopes(fit, code):
    return [finding.location.scope for finding in fit.findings if finding.code == code]


def test_reserve_is_predicted_amount_less_paid(fit):
    sigma = get_draws(fit, "sigma")
    median = 1400 * compute_median_ratio(fit, get_draws(fit, "origin_ulr", origin="B, 1985"), 6)
    mean = (median * np.exp(sigma**2 / 2)).mean()
    sd = math.sqrt((median**2 * np.exp(2 * sigma**2)).mean() - mean**2)
    rows = fit.reserves().set_index(["group", "origin"]).loc["B"]
    assert rows.loc[1985, "ultimate"] == pytest.approx(mean)
    assert rows.loc[1985, "sd"] == pytest.approx(sd, rel=0.06)
    assert rows.loc[1981, ["reserve", "sd"]].tolist() == [0, 0]
    predicted = fit.predict().set_index(["group", "origin"]).loc["B", 1985]
    assert (predicted["age"], predicted["mean"]) == (6, pytest.approx(mean))
    assert predicted["upper"] - predicted["lower"] == pytest.approx(2 * 1.2816 * sd, rel=0.08)


def test_cash_flows_totals_and_expected_values_agree(fit):
    totals = fit.totals().set_index("group")["reserve"]
    assert fit.cash_flows().groupby("group")["payment"].sum().to_numpy() == pytest.approx(totals)
    assert [draws.mean() for draws in fit._compute_expected_values("").values()] == pytest.approx(totals)
    variation = fit._projections["A"].uncertainty
    assert variation.next_by_origin.sum(axis=1) == pytest.approx(variation.by_period[:, 0])
    assert variation.by_period.sum(axis=1) == pytest.approx(variation.by_origin.sum(axis=1))
    assert variation.by_origin.sum(axis=1).mean() == pytest.approx(totals["A"], rel=0.01)


@pytest.mark.parametrize("curve", ["loglogistic", "weibull"])
@pytest.mark.parametrize("to_age", [5, 7.3, 500, math.inf])
def test_reserves_run_to_any_age(curve, to_age):
    fit = run_short_fit(
        simulate_frame(1, 5, curve=curve), cc.GrowthCurve(curve, to_age=to_age), chains=1, draws=100
    )
    omega, theta, sigma = (get_draws(fit, name) for name in ("omega", "theta", "sigma"))
    ulr = get_draws(fit, "origin_ulr", origin="1983")
    mean = (1200 * ulr * compute_share_paid(curve, to_age, omega, theta) * np.exp(sigma**2 / 2)).mean()
    assert fit.reserves()["ultimate"][2] == pytest.approx(mean)
    assert (fit.reserves()["sd"][0] > 0) == (to_age > 5)
    flows = fit.cash_flows()
    assert flows["payment"].sum() == pytest.approx(fit.totals()["reserve"].item())
    assert flows["years"].max() < min(to_age, 105)


def test_new_origin_includes_origin_variation(fit):
    rng = np.random.default_rng(0)
    ulr = rng.normal(get_draws(fit, "company_ulr", group="B"), get_draws(fit, "sd_origin"), (20, 2000))
    expected = (
        500 * compute_median_ratio(fit, ulr, 2.5) * rng.lognormal(0, get_draws(fit, "sigma"), ulr.shape)
    )
    row = fit.new_origin([2.5, math.inf], premium={"B": 500}, interval=0.9).iloc[0]
    assert row["mean"] == pytest.approx(expected.mean(), rel=0.01)
    assert row["sd"] == pytest.approx(expected.std(), rel=0.06)
    assert row[["lower", "upper"]].tolist() == pytest.approx(np.quantile(expected, [0.05, 0.95]), rel=0.03)
    assert fit.new_origin()["group"].tolist() == list("ABCD")


def test_new_company_adds_company_variation(fit):
    rng = np.random.default_rng(0)
    variation = np.hypot(get_draws(fit, "sd_ulr"), get_draws(fit, "sd_origin"))
    ulr = rng.normal(get_draws(fit, "ulr"), variation, (20, 2000))
    expected = (ulr * rng.lognormal(0, get_draws(fit, "sigma"), ulr.shape))[ulr > 0]
    row = fit.new_company(math.inf, premium=10).iloc[0]
    assert row[["lower", "upper"]].tolist() == pytest.approx(10 * np.quantile(expected, [0.1, 0.9]), rel=0.03)
    assert row["sd"] > 10 * fit.new_origin(math.inf)["sd"].max()


def test_ulrs_compare_companies_with_industry(fit):
    difference = get_draws(fit, "company_ulr", group="C") - get_draws(fit, "ulr")
    row = fit.ulrs(interval=0.5).set_index("group").loc["C"]
    assert (
        row["mean"] - row["industry"] == pytest.approx(row["difference"]) == pytest.approx(difference.mean())
    )
    assert row["difference_upper"] == pytest.approx(np.quantile(difference, 0.75))
    assert row["probability_above"] == (difference > 0).mean()
    assert row["mean"] == pytest.approx(fit.summary().set_index("parameter").loc["ulr[C]", "mean"])


def test_replicates_and_pointwise_densities_use_data_currency(fit):
    observed = fit.idata.observed_data["value"]
    percentiles = (fit.posterior_predictive() < observed).mean("sample")
    assert stats.kstest(percentiles, "uniform").statistic < 0.2
    median = 1000 * compute_median_ratio(fit, get_draws(fit, "origin_ulr", origin="A, 1981"), 2, "A")
    expected = stats.lognorm.logpdf(observed[1].item(), get_draws(fit, "sigma"), scale=median)
    assert fit.idata.log_likelihood["value"][:, :, 1].to_numpy().ravel() == pytest.approx(expected)


def test_saved_fit_reproduces_all_tables(fit, tmp_path):
    reopened = cc.load(fit.save(tmp_path / "fit.nc"))
    for table in ("reserves", "predict", "new_origin", "new_company", "ulrs", "summary"):
        pd.testing.assert_frame_equal(getattr(reopened, table)(), getattr(fit, table)())


def test_fans_show_held_out_cells(fit, full_data):
    (ax,) = fit.plot_fans("B", held_out=full_data).axes
    points = np.concatenate([line.get_ydata() for line in ax.lines if line.get_label() == "Held out"])
    triangle = full_data["B"]
    held_out = (triangle.cumulative / triangle.premium[:, None])[triangle.valuation > 1987 * 12]
    assert points[np.isfinite(points)] == pytest.approx(held_out[np.isfinite(held_out)])
    assert len(fit.plot_fans().axes) == 4
    assert len(fit.plot_ulrs().get_yticklabels()) == 4
    assert len(fit.plot_curves().lines) == 5


def test_fans_extend_to_last_held_out_age():
    frame = simulate_frame(1, 10).query("origin <= 1985 and development <= 72")
    full_data = cc.read_triangles(frame)
    (ax,) = run_short_fit(full_data.as_of(1984)).plot_fans(held_out=full_data).axes
    points = np.concatenate([line.get_ydata() for line in ax.lines if line.get_label() == "Held out"])
    held_out = frame.query("origin + development / 12 > 1985").eval("cumulative_paid / premium")
    assert points[np.isfinite(points)] == pytest.approx(held_out.to_numpy())


def test_nonpositive_amounts_are_excluded_and_reported():
    frame = simulate_frame(1, 6)
    modified = frame.copy()
    modified.loc[[0, 6], "cumulative_paid"] = [0, -3]
    fit = run_short_fit(modified)
    assert fit.left_out()[["origin", "development", "cumulative"]].to_numpy().tolist() == [
        [1981, 12, 0],
        [1982, 12, -3],
    ]
    assert get_codes(fit).count("growth-cells-excluded") == 1
    pd.testing.assert_frame_equal(fit.summary(), run_short_fit(frame.drop(index=[0, 6])).summary())


def test_origin_without_payments_is_predicted_as_new():
    frame = simulate_frame(1, 6)
    frame.loc[frame["origin"] == 1986, "cumulative_paid"] = 0
    fit = run_short_fit(frame)
    assert fit.reserves()["reserve"].iloc[-1] == pytest.approx(
        fit.new_origin(premium=1500)["mean"].item(), rel=0.03
    )
    assert "growth-origin-without-payments" in get_codes(fit)


def test_failed_company_does_not_stop_others():
    frame = simulate_frame(5, 5)
    frame.loc[frame["group"] == "A", "cumulative_paid"] = 0
    frame.loc[(frame["group"] == "B") & (frame["origin"] == 1984), "premium"] = np.nan
    frame.loc[(frame["group"] == "C") & (frame["origin"] == 1984), ["premium", "cumulative_paid"]] = 0
    frame.loc[(frame["group"] == "D") & (frame["origin"] == 1981), "premium"] = np.nan
    fit = run_short_fit(frame.query("group != 'E' or origin >= 1983"), draws=200)
    reasons = fit.failures().set_index("group")["reason"]
    assert list(reasons.index) == ["A", "B"]
    assert "positive cumulative amount" in reasons["A"]
    assert "premium of origin 1984" in reasons["B"]
    assert fit.reserves().set_index(["group", "origin"]).loc[("C", 1984), "reserve"] == 0
    assert ("D",) in get_scopes(fit, "growth-cells-excluded")
    assert "growth-final-ages-differ" in get_codes(fit)
    assert get_scopes(fit, "group-failed") == [("A",), ("B",)]


def test_segments_are_separate_industries(tmp_path):
    frame = simulate_frame(3, 5)
    frame["segment"] = frame["group"].map({"A": "motor", "B": "motor", "C": "marine"})
    fit = run_short_fit(frame, draws=200)
    assert {"ulr[motor]", "ulr[marine]", "sd_ulr[motor]"} <= set(fit.summary()["parameter"])
    assert fit.ulrs()["group"].tolist() == ["A", "B"]
    assert fit.new_company()["segment"].tolist() == ["motor"]
    frame.loc[frame["group"] == "A", "cumulative_paid"] *= 1.5
    assert run_short_fit(frame, draws=200).totals().iloc[2].equals(fit.totals().iloc[2])
    pd.testing.assert_frame_equal(cc.load(fit.save(tmp_path / "fit.nc")).totals(), fit.totals())


def test_premium_in_other_unit_is_reported(fit):
    frame = simulate_frame(1, 5)
    assert "growth-loss-ratio-prior-conflict" in get_codes(
        run_short_fit(frame.assign(premium=frame["premium"] / 1000))
    )
    assert "growth-loss-ratio-prior-conflict" not in get_codes(fit)


def test_theta_prior_conflict_is_reported(fit):
    model = cc.GrowthCurve(theta_prior=cc.LogNormal(-2, 0.5))
    assert "growth-theta-prior-conflict" in get_codes(run_short_fit(simulate_frame(1, 6), model))
    assert "growth-theta-prior-conflict" not in get_codes(fit)


def test_long_tail_is_reported(fit):
    assert "growth-long-tail" in get_codes(run_short_fit(simulate_frame(1, 8).query("development <= 36")))
    assert "growth-long-tail" not in get_codes(fit)


def test_second_mode_is_reported_unless_prior_excludes_it(fit):
    frame = simulate_short_tail(first_share=0.97, sigma=0.01)
    assert "growth-missed-mode" in get_codes(run_short_fit(frame))
    assert "growth-missed-mode" not in get_codes(
        run_short_fit(frame, cc.GrowthCurve(omega_prior=cc.LogNormal(0.7, 0.5)))
    )
    assert "growth-missed-mode" not in get_codes(fit)


def test_single_company_has_no_industry():
    fit = run_short_fit(simulate_frame(1, 5), cc.GrowthCurve(lkj_shape=4))
    assert "growth-pooling-parameter-unused" in get_codes(fit)
    for method in (fit.ulrs, fit.new_company, fit.plot_ulrs):
        with pytest.raises(cc.InputError, match="two or more companies"):
            method()


@pytest.mark.parametrize(
    "arguments",
    [
        {"curve": "gompertz"},
        {"to_age": 0},
        {"to_age": math.nan},
        {"to_age": "10"},
        {"ulr_prior": 0.6},
        {"sigma_prior": cc.Beta(1, 1)},
        {"lkj_shape": 0},
    ],
)
def test_invalid_parameter_raises(arguments):
    with pytest.raises(cc.InputError, match=next(iter(arguments))):
        cc.GrowthCurve(**arguments)


def test_invalid_requests_raise(fit):
    frame = simulate_frame(1, 5)
    requests = {
        "needs premium": lambda: run_short_fit(frame.drop(columns="premium")),
        "before the last age": lambda: run_short_fit(frame, cc.GrowthCurve(to_age=4)),
        "is -1": lambda: fit.predict([2, -1]),
        "is 0": lambda: fit.new_company(premium=0),
        "No group 'Z'": lambda: fit.new_origin(premium={"Z": 1}),
        "is 80": lambda: fit.plot_fans(interval=80),
    }
    for pattern, request in requests.items():
        with pytest.raises(cc.InputError, match=pattern):
            request()


@pytest.mark.parametrize("curve", ["loglogistic", "weibull"])
def test_noiseless_data_raise(curve):
    frame = simulate_frame(1, 6)
    on_curve = frame["premium"] * compute_share_paid(curve, frame["development"] / 12, 1.5, 2)
    for amounts in (on_curve, frame["premium"] / 2):
        with pytest.raises(cc.FitError, match="no noise"):
            run_short_fit(frame.assign(cumulative_paid=amounts), cc.GrowthCurve(curve))


def test_standard_scenarios_move_reserve_in_expected_direction():
    model, settings = cc.GrowthCurve(to_age=math.inf), {"chains": 1, "warmup": 200, "draws": 400}
    study = cc.sensitivity(model, simulate_frame(1, 6), seed=1, progress=False, **settings)
    change = study.table().set_index("scenario")["change"]
    assert len(change) == 12  # a single company has no pooling scenarios
    assert change["Weibull curve"] < -0.1
    assert change["Weibull curve"] < change["prior: faster payment"] < 0


def test_command_fits_bundled_insurers(run_json):
    output = run_json(
        "reserve", BUNDLED, "--as-of", 1997, "--model", "growth", "--to-age", "inf", "--seed", 1
    )
    assert output["diagnostics"]["converged"]
    assert output["diagnostics"]["retries"] == 0
    tables = output["tables"]
    assert [len(tables[name]) for name in ("reserves", "ulrs", "new_origin", "new_company")] == [
        100,
        10,
        10,
        1,
    ]
    assert all(row["reserve"] > 0 for row in tables["totals"])


def test_saved_fit_keeps_its_structure_constants(tmp_path, monkeypatch):
    model, frame = cc.GrowthCurve(to_age=math.inf), simulate_frame(1, 6)
    with monkeypatch.context() as patch:
        patch.setattr(
            "claimcast.reserving.models.growth.model.GrowthStructure", lambda: GrowthStructure(tail_years=3)
        )
        fit = run_short_fit(frame, model)
    assert len(fit.cash_flows()) == 5 + 3
    assert cc.load(fit.save(tmp_path / "fit.nc")).cash_flows().equals(fit.cash_flows())


def test_mean_increments_sum_to_predicted_amounts():
    fit = run_short_fit(simulate_frame(1, 6))
    increments = fit._compute_mean_increments("A", np.arange(800))
    assert list(increments.sum(axis=2).mean(axis=0)) == pytest.approx(list(fit.predict()["mean"]))
