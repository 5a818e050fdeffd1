import pandas as pd
import pytest
from pytest import approx

import claimcast as cc

SWISS = [cc.example_path(f"swiss_motor_excess_{name}") for name in ("counts", "statistics")]


def test_command_fits_both_models_by_default(run_json):
    rows = run_json("excess", *SWISS, "--year", 11)["tables"]["surcharge"]
    assert [[row[name] for name in ("model", "year", "surcharge", "rmse")] for row in rows] == [
        approx(["additive", 11, 0.050928, 0.010953], abs=5e-7),
        approx(["multiplicative", 11, 0.058308, 0.014533], abs=5e-7),
    ]
    picked = run_json("excess", *SWISS, "--year", 11, "--model", "multiplicative")
    assert picked["tables"]["surcharge"] == rows[1:]


def test_flags_set_what_if_and_settlement(run_json):
    options = ["--model", "additive", "--settled-after", 4, "--inflation", "0.02,0.05", "--pareto-index", 2]
    rows = run_json("excess", *SWISS, "--year", 11, *options)["tables"]["what_if"]
    expected = cc.ExcessLayer(settled_after=4).fit(*SWISS).what_if(11, inflation=[0.02, 0.05], pareto_index=2)
    assert rows == expected.to_dict("records")


def test_failed_model_is_reported_beside_the_other(run, run_json, counts, tmp_path):
    counts.loc[2, "0"] = 0
    counts.to_csv(tmp_path / "counts.csv", index=False)
    arguments = ["excess", tmp_path / "counts.csv", SWISS[1], "--year", 11]
    result = run_json(*arguments)
    assert [row["surcharge"] is None for row in result["tables"]["surcharge"]] == [False, True]
    finding = result["findings"][0]
    assert finding["code"] == "excess-model-failed"
    assert all(value in finding["message"] for value in ("multiplicative", "zero", "year 2"))
    assert result["warnings"][0] == finding["message"]
    alone = run(*arguments, "--model", "multiplicative")
    assert alone.exit_code == 2
    assert "Use the additive model" in alone.stderr


def test_command_reads_two_sheets_and_export_protects_workbook(run_json, counts, statistics, tmp_path):
    path = tmp_path / "layer.xlsx"
    with pd.ExcelWriter(path) as writer:
        counts.to_excel(writer, sheet_name="N", index=False)
        statistics.rename(columns={"volume": "A"}).to_excel(writer, sheet_name="S", index=False)
    result = run_json(
        "excess", path, path, "--year", 11, "--sheet", "N", "--sheet", "S", "--column", "volume=A"
    )
    assert result["tables"]["surcharge"][0]["surcharge"] == approx(0.050928, abs=5e-7)
    fit = cc.ExcessLayer().fit(cc.read_triangles(path, sheet="N", cumulative=True), statistics)
    with pytest.raises(cc.InputError, match="is an input"):
        fit.export(path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--year", 2027], "years 0 to 9"),
        (["--year", 11, "--inflation", 0.03], "--pareto-index"),
        (["--year", 11, "--inflation", "x", "--pareto-index", 2], "--inflation"),
        (["--year", 11, "--settled-after", 9], "--settled-after 4"),
    ],
)
def test_invalid_options_exit_with_status_2(run, options, cause):
    outcome = run("excess", *SWISS, *options)
    assert outcome.exit_code == 2
    assert cause in outcome.stderr


def test_counts_accept_triangle_options(run_json, counts, tmp_path):
    totals = counts.set_index("origin")
    totals.diff(axis=1).assign(**{"0": totals["0"]}).to_csv(tmp_path / "new.csv")
    supplied = run_json("excess", tmp_path / "new.csv", SWISS[1], "--year", 11, "--incremental")
    assert supplied["tables"]["surcharge"] == run_json("excess", *SWISS, "--year", 11)["tables"]["surcharge"]
