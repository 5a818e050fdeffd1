"""The plots show the numbers, and the command gives them."""

import json

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from tests.findings import expect_warning
from tests.projection import tables
from tests.projection.tables import build_example_table, pivot_to_grid

BUNDLED = cc.example_path("claims_by_age_simulated")
PART = ("project", BUNDLED, "--ages", "51-70", "--years", "2017-2024")


@pytest.fixture(scope="module")
def simulation():
    return cc.GAPC.plat2().fit(build_example_table()).bootstrap(200, seed=1)


def get_line(ax, label):
    return next(drawn for drawn in ax.lines if drawn.get_label() == label)


def test_fans_match_intervals(simulation):
    ax = simulation.plot(2025)
    assert get_line(ax, "Forecast 2025").get_ydata() == pytest.approx(
        pivot_to_grid(simulation.forecast())[:, 0]
    )
    for band, share in zip(ax.collections, (0.95, 0.8, 0.5), strict=True):
        points = band.get_paths()[0].vertices
        ends = simulation.forecast(interval=share).query("age == 60 and year == 2025")[["lower", "upper"]]
        assert np.unique(points[points[:, 0] == 60, 1]) == pytest.approx(ends.to_numpy()[0])
    (panel,) = simulation.plot_fans(60).axes
    assert get_line(panel, "Forecast").get_ydata()[1:] == pytest.approx(
        pivot_to_grid(simulation.forecast())[9]
    )
    assert (
        get_line(simulation.plot_total(), "Forecast").get_xdata()[0] == simulation.total()["total"].iloc[-1]
    )


def test_fit_plots_match_tables(simulation):
    fit = simulation.fit
    assert [ax.get_ylabel() for ax in fit.plot_parameters().axes] == ["alpha", "kappa1", "kappa2", "gamma"]
    displayed = np.asarray(fit.plot_residuals().collections[0].get_array())
    assert displayed == pytest.approx(pivot_to_grid(fit.residuals(), "residual"))
    assert get_line(fit.plot(), "Observed 2024").get_ydata() == pytest.approx(
        build_example_table().values[:, -1]
    )


def test_uneven_bands_are_plotted_and_missing_band_is_reported():
    frame = build_example_table(ages=(51, 55)).to_frame()
    bands = dict(zip(range(51, 56), ("0-19", "20-29", "30-39", "40-59", "60+"), strict=True))
    frame["age"] = frame["age"].map(bands)
    assert cc.GAPC.lc().fit(frame).plot_residuals().get_ylim() == (-0.5, 79.5)
    with expect_warning("projection-missing-band") as findings:
        cc.GAPC.lc().fit(frame[frame["age"] != "30-39"])
    assert findings[0].location.age == "30-39"


def test_comparison_plots_match_tables():
    result = cc.compare_projections(build_example_table(), ["lc", "cbd"], replicates=50, seed=1)
    assert get_line(result.plot(), "All windows").get_xdata() == pytest.approx(
        result.summary()["mae"].to_numpy()
    )
    assert get_line(result.plot_coverage(), "Single ages").get_xdata() == pytest.approx(
        result.summary()["coverage"].to_numpy()
    )
    cells = result.forecasts().query("model == 'lc' and year == 2022")
    relative = result.plot_forecasts(2022, models=["lc"]).axes[1].lines[-1].get_ydata()
    assert relative == pytest.approx((cells["value"] / cells["actual"] - 1).to_numpy())


def test_command_returns_documented_tables(run_json, simulation):
    baseline = run_json(*PART)["tables"]
    assert {"model", "parameters", "deviance", "log_likelihood", "aic", "bic", "converged"} <= set(
        baseline["fit"][0]
    )
    pd.testing.assert_frame_equal(pd.DataFrame(baseline["forecast"]), simulation.fit.forecast())
    simulated = run_json(*PART, "--replicates", 200, "--seed", 1, "--interval", 0.8)
    pd.testing.assert_frame_equal(
        pd.DataFrame(simulated["tables"]["forecast"]), simulation.forecast(interval=0.8)
    )
    pd.testing.assert_frame_equal(pd.DataFrame(simulated["tables"]["totals"]), simulation.total(interval=0.8))
    assert simulated["diagnostics"]["failed"] == 0


@pytest.mark.parametrize(
    ("arguments", "projection_model"),
    [
        (
            "--model M7 --family gamma --clip 2 --weighting exposure",
            cc.GAPC.m7(family="gamma", clip=2, weighting="exposure"),
        ),
        ("--model m8 --pivot-age 90 --cohort-arima 1,1,0", cc.GAPC.m8(90, cohort_arima=(1, 1, 0))),
        ("--model lca --jump-off observed", cc.LCA(jump_off="observed")),
        (
            "--model fdm --smoothing 0 --components 2 --disrupted 2020",
            cc.FDM(smoothing=None, components=2, disrupted=[2020]),
        ),
        ("--model rusam2 --extrapolation log-linear", cc.ClassicalRusam(extrapolation="log-linear")),
    ],
)
def test_flags_set_model_parameters(run_json, arguments, projection_model):
    actual = run_json(*PART, "--horizon", 3, *arguments.split())["tables"]["forecast"]
    pd.testing.assert_frame_equal(
        pd.DataFrame(actual), projection_model.fit(build_example_table()).forecast(3)
    )


def test_flags_set_bootstrap_options(run_json, simulation):
    actual = run_json(
        *PART, "--replicates", 50, "--seed", 1, "--resample", "fitted", "--known-drift", "--noise"
    )
    expected = simulation.fit.bootstrap(50, seed=1, resample="fitted", drift_uncertainty=False, noise=True)
    pd.testing.assert_frame_equal(pd.DataFrame(actual["tables"]["forecast"]), expected.forecast())


def test_command_matches_compare_projections(run_json):
    arguments = "--compare --model lc --model apc --window 4 --average-of lc,apc --replicates 50 --seed 1"
    expected = cc.compare_projections(
        build_example_table(), ["lc", "apc"], window=4, average_of=["lc", "apc"], replicates=50, seed=1
    )
    pd.testing.assert_frame_equal(
        pd.DataFrame(run_json(*PART, *arguments.split())["tables"]["comparison"]), expected.summary()
    )


def test_command_reads_wide_files_with_decimal_commas(run_json, tmp_path, simulation):
    frame = build_example_table().to_frame()
    for column in ("value", "exposure"):
        wide = frame.pivot(index="age", columns="year", values=column)
        wide.to_csv(tmp_path / f"{column}.csv", sep=";", decimal=",")
    actual = run_json("project", tmp_path / "value.csv", "--exposure", tmp_path / "exposure.csv")
    pd.testing.assert_frame_equal(pd.DataFrame(actual["tables"]["totals"]), simulation.fit.total())


@pytest.mark.parametrize("arguments", [[], ["--replicates", 100]])
def test_non_convergence_exits_with_status_3(run, tmp_path, arguments):
    tables.replace_cells(build_example_table(), np.s_[4, :-1], 0).to_frame().to_csv(
        tmp_path / "zeros.csv", index=False
    )
    outcome = run("project", tmp_path / "zeros.csv", "--model", "lc", "--json", *arguments)
    printed = json.loads(outcome.stdout)
    assert (outcome.exit_code, printed["diagnostics"]["converged"]) == (3, False)
    assert (printed["findings"][-1]["code"] == "projection-bootstrap-skipped") == bool(arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--ages 80-21", "21-80"),
        ("--years 1990-1995", "1990-1995"),
        ("--model lc --model apc", "--compare"),
        ("--window 4", "--window does not apply"),
        ("--known-drift", "--known-drift does not apply"),
        ("--components 2", "--components does not apply to the model plat2"),
        ("--replicates 1", "replicates"),
        ("--horizon 0", "horizon"),
    ],
)
def test_invalid_options_exit_with_status_2(run, arguments, message):
    outcome = run("project", BUNDLED, *arguments.split())
    assert outcome.exit_code == 2
    assert message in outcome.output


@pytest.mark.long
@pytest.mark.parametrize("arguments", ["--replicates 50", "--compare --model lc --model cbd --replicates 50"])
def test_report_contains_every_plot(run, tmp_path, arguments):
    assert run(*PART, *arguments.split(), "--out", tmp_path / "report").exit_code == 0
    assert len(list((tmp_path / "report").rglob("*.png"))) == (3 if "--compare" in arguments else 5)


def test_answer_states_growth_and_total(simulation):
    answer = simulation._build_report().answer
    assert answer.startswith("For the insured of")
    assert f"a total of {simulation.total()['total'].iloc[-1]:,.0f}. Its 95% interval" in answer


def test_comparison_reports_model_names_and_ties():
    table = cc.read_age_period(BUNDLED).select(ages=(51, 70), years=(2019, 2024))
    twins = [cc.GAPC.lc(), cc.GAPC.lc(name="twin")]
    report = cc.compare_projections(table, twins, replicates=None)._build_report()
    assert "shares that rank with twin" in report.answer
    assert report.assumptions["Models"] == "lc: Lee-Carter."
