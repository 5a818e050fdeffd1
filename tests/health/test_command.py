"""`claimcast inflation`."""

import json
import re
import subprocess
import sys

import pandas as pd
import pytest

import claimcast as cc
from claimcast.cli.inflation_models import select_default_model
from claimcast.core.parameters import get_parameters

NINE = cc.example_path("nine_products_simulated")
RECORDS, PROFILE = (cc.example_path(f"health_{name}_simulated") for name in ("records", "profile"))
FORECAST = {"product", "year", "trend", "trend_sd", "mean", "sd", "lower", "upper"}


def test_flags_reach_the_model_and_the_fit_is_saved(run_json, tmp_path):
    flags = ["--slope", "pooled", "--level", "lognormal", "--rho", 0, "--lam", 0, "--iota", 0.02, "--seed", 1]
    output = run_json(
        "inflation", NINE, *flags, "--priced", "T9=3300", "--threshold", 0.05, "--save", tmp_path / "fit.nc"
    )
    saved = cc.load(tmp_path / "fit.nc")
    assert saved.model == cc.ProductInflation("pooled", "lognormal", rho=0, lam=0, iota=0.02)
    assert output["tables"]["forecast"] == saved.forecast().to_dict("records")
    assert output["tables"]["repricing"] == saved.repricing_probability({"T9": 3300}, 0.05).to_dict("records")
    assert set(output["tables"]["forecast"][0]) >= FORECAST
    assert set(output["tables"]["parameters"][0]) >= {
        "parameter",
        "mean",
        "sd",
        "lower",
        "upper",
        "r_hat",
        "ess_bulk",
    }
    assert (output["diagnostics"]["converged"], output["diagnostics"]["divergences"]) == (True, 0)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([], "medical-trend"),
        (["rho", "lam", "cap", "error_structure"], "medical-trend"),
        (["disrupted"], "medical-trend"),
        (["rho", "slope"], "product-inflation"),
        (["level"], "product-inflation"),
        (["iota"], "product-inflation"),
        (["uncertain_correlation"], "product-inflation"),
    ],
)
def test_flags_select_default_model(names, expected):
    assert select_default_model(dict.fromkeys(names, ())) == expected


def test_sensitivity_and_comparison_as_of_a_year(run_json):
    flags = ["--sensitivity", "--compare", "--extrapolation", "log-linear", "--hold-out", 1, "--as-of", 2016]
    tables = run_json("inflation", NINE, "--slope", "pooled", *flags, "--seed", 1)["tables"]
    study = pd.DataFrame(tables["sensitivity"])
    assert len(study) == 11 * 9  # the baseline, and five changes each way
    assert set(study) >= {"scenario", "product", "mean", "change"}
    assert study["mean"][:9].tolist() == pytest.approx([row["mean"] for row in tables["forecast"]])
    assert {row["year"] for row in tables["forecast"]} == {2018}
    assert {row["year"] for row in tables["held_out"]} == {2016}
    assert "log-linear" in tables["scores"][-1]["model"]


def test_records_command_matches_python_api(run_json, tmp_path):
    flags = ["--by-sex", "--error-structure", "--replicates", 200, "--cap", 50_000, "--female-share", 0.4]
    output = run_json("inflation", RECORDS, "--profile", PROFILE, "--slope", "pooled", *flags, "--seed", 1)
    settings = {
        "by_sex": True,
        "error_structure": True,
        "replicates": 200,
        "cap": 50_000,
        "female_share": 0.4,
    }
    fit = cc.Repricing(cc.ProductInflation("pooled"), **settings).fit(RECORDS, PROFILE, seed=1)
    tables = output["tables"]
    assert tables["price_basis"] == fit.price_basis().to_dict("records")
    assert tables["forecast"] == fit.forecast().to_dict("records")
    assert set(tables["forecast"][0]) >= FORECAST
    assert {row["sex"] for row in tables["error_structure"]} == {"female", "male"}
    assert output["diagnostics"]["divergences"] == 0


def test_cover_selects_preset_for_each_sex(run_json, tmp_path):
    flags = ["--by-sex", "--correlation", "dental", "--slope", "pooled", "--save", tmp_path / "fit.nc"]
    run_json("inflation", RECORDS, "--profile", PROFILE, *flags, "--seed", 1)
    presets = [cc.load(tmp_path / f"fit-{sex}.nc").model.correlation for sex in ("female", "male")]
    assert presets == ["dental-women", "dental-men"]


@pytest.mark.long
def test_full_report_contains_all_plots(run, tmp_path):
    flags = ["--by-sex", "--error-structure", "--compare", "--sensitivity", "--as-of", 2023, "--seed", 1]
    flags += ["--model", "product-inflation"]
    result = run("inflation", RECORDS, "--profile", PROFILE, *flags, "--out", tmp_path / "report")
    assert result.exit_code == 0, result.output
    plot_names = {path.stem for path in (tmp_path / "report").glob("*.png")}
    assert plot_names >= {"price_basis", "forecast_male", "error_structure_female", "held_out", "tornado"}


def test_unconverged_fit_exits_with_status_3(run):
    result = run("inflation", RECORDS, "--warmup", 30, "--draws", 20, "--seed", 1)
    assert result.exit_code == 3
    assert "did not converge" in result.stdout


@pytest.mark.parametrize(
    ("row", "expected_text"),
    [
        ("999999,Simulated 1,2024,15,male,2024,1,0", "age 15 has no profile value"),
        ("1,Simulated 1,2020,47,female,2010,1,5", "twice"),
        ("999999,Simulated 1,2024,50,male,2024,1.5,0", "exposure"),
    ],
)
def test_invalid_record_error_gives_row(run, tmp_path, row, expected_text):
    lines = RECORDS.read_text().splitlines()
    (tmp_path / "records.csv").write_text("\n".join([*lines[:776], row, *lines[776:]]))
    result = run("inflation", tmp_path / "records.csv", "--profile", PROFILE)
    assert result.exit_code == 2
    assert expected_text in result.stderr
    assert "777" in result.stderr


@pytest.mark.parametrize(
    ("flags", "expected_text"),
    [
        (["--by-sex"], "--by-sex needs records"),
        (["--skip-years", 0], "--skip-years needs records"),
        (["--profile", PROFILE], "--profile needs records"),
        (["--threshold", 0.05], "only with --priced"),
        (["--priced", "T1=1500", "--threshold", 10], "0<x<1"),
        (["--hold-out", 1], "only with --compare"),
        (["--correlation", "dental"], "dental-women or dental-men"),
        (["--correlation", "dental-men", "--rho", 0.5], "preset"),
        (["--error-structure", "--iota", 0], "either it or --iota"),
        (["--correlation", "optical"], "outpatient-women"),
        (["--slope", "pooled", "--disrupted", 2020], "--disrupted does not apply"),
        (["--model", "medical-trend", "--iota", 0.1], "--iota does not apply"),
        (["--model", "medical-trend", "--benefit-change", "T1"], "PRODUCT:PERIOD"),
        (["--model", "medical-trend", "--disrupted", "2015,2015=0.1"], "once"),
        (["--iota", 0.2], "1 + iota t"),
        (["--as-of", 2030], "from 2013 to 2017"),
        (["--priced", "T1"], "PRODUCT=NUMBER"),
        (["--priced", "T1=1", "--priced", "T1=2"], "once"),
    ],
)
def test_inapplicable_options_are_rejected(run, flags, expected_text):
    result = run("inflation", NINE, *flags)
    assert result.exit_code == 2
    assert expected_text in result.stderr


@pytest.mark.parametrize(
    ("model", "name", "arguments", "expected"),
    [
        (cc.MedicalTrend, "disrupted", ["2020,2021q1", "2022-04"], (2020, "2021Q1", "2022-04")),
        (cc.MedicalTrend, "disrupted", ["2020=-12%,2021"], {2020: -0.12, 2021: None}),
        (
            cc.MedicalTrend,
            "benefit_changes",
            ["A, B:2021=0.2,2022", "7:2020"],
            {"A, B": {2021: 0.2, 2022: None}, "7": {2020: None}},
        ),
        (cc.MedicalTrend, "index", ["2019=103,2018=100"], {2018: 100, 2019: 103}),
        (cc.MedicalTrend, "new_levels", ["007=1500~200", "7=900"], {"007": cc.Normal(1500, 200), "7": 900}),
        (cc.MedicalTrend, "new_levels", ["Dental, plus=900"], {"Dental, plus": 900}),
        (cc.MedicalTrend, "rho", ["Beta(2, 5)"], cc.Beta(2, 5)),
        (cc.Repricing, "smoothing", ["0"], None),
        (cc.Repricing, "drop", ["007", "Doe, J."], ("007", "Doe, J.")),
        (cc.Repricing, "female_share", ["Simulated 1=0.4", "2=0.5"], {"Simulated 1": 0.4, "2": 0.5}),
    ],
)
def test_flag_syntax_parses_to_python_value(model, name, arguments, expected):
    assert get_parameters(model)[name].parse(arguments) == expected


def test_save_never_replaces_the_input(run, tmp_path):
    file = tmp_path / "products.csv"
    file.write_bytes(NINE.read_bytes())
    assert run("inflation", file, "--save", file).exit_code == 2
    assert file.read_bytes() == NINE.read_bytes()


def test_save_to_full_disk_prints_result_and_leaves_no_file(tmp_path):
    pytest.importorskip("resource")
    set_limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))"
    arguments = ["inflation", NINE, "--model", "product-inflation", "--seed", "1", "--json"]
    command = [
        sys.executable,
        "-B",
        "-c",
        f"{set_limit}; from claimcast.cli.main import main; main()",
        *arguments,
    ]
    process = subprocess.run(
        [*command, "--save", tmp_path / "new" / "fit.nc"], capture_output=True, text=True
    )
    assert (process.returncode, list(tmp_path.iterdir())) == (2, [])
    assert re.fullmatch(
        r"Error: Cannot write .*fit\.nc: .*Free some disk space.*", process.stderr.splitlines()[-1]
    )
    assert json.loads(process.stdout)["tables"]["forecast"]
