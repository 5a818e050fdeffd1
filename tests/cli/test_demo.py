def test_the_demo_runs_both_families_and_draws_them(run_json, tmp_path):
    result = run_json("demo", "--seed", 1, "--out", tmp_path / "demo")
    assert result["diagnostics"]["converged"] is True
    assert [row["product"] for row in result["tables"]["forecast"]] == [f"T{n}" for n in range(1, 10)]
    totals = result["tables"]["totals"]
    assert sum(row["paid_later"] for row in totals) == 1_250_824
    assert sum(row["lower"] <= row["paid_later"] <= row["upper"] for row in totals) >= 7
    first = result["tables"]["reserves"][0]
    assert first["ulr"] == first["latest"] / 22_244  # a closed origin, and its premium in the file
    assert result["warnings"] == []
    assert {path.name for path in (tmp_path / "demo").glob("*.png")} == {
        "outcome.png",
        "forecast.png",
        "fans.png",
        "ulrs.png",
    }


def test_a_fit_that_did_not_converge_exits_with_status_3(run):
    outcome = run("demo", "--seed", 1, "--warmup", 30, "--draws", 20)
    assert outcome.exit_code == 3
    assert "did not converge" in outcome.stdout
    assert "went on to pay 1,250,824" in " ".join(outcome.stdout.split())
