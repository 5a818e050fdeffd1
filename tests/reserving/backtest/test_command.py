import json
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import claimcast as cc

FILE = cc.example_path("schedule_p_workers_comp.csv")


def test_command_matches_python(run, tmp_path):
    paid = cc.read_triangles(FILE)
    arguments = [
        "--as-of",
        1997,
        "--model",
        "mack",
        "--model",
        "tweedie",
        "--power",
        "1,1.5",
        "--replicates",
        300,
    ]
    outcome = run(
        "backtest", FILE, *arguments, "--seed", 1, "--jobs", 2, "--json", "--out", tmp_path / "report"
    )
    scores = pd.DataFrame(json.loads(outcome.stdout)["tables"]["scores"])
    assert list(scores)[:6] == ["model", "n", "failed", "ks", "coverage_90", "crps"]
    direct = cc.backtest([cc.Mack(), cc.Tweedie(), cc.Tweedie(1.5)], paid, 1997, replicates=300, seed=1)
    assert scores["crps"].tolist() == direct.scores()["crps"].tolist()
    assert {"calibration.png", "next_diagonal.png"} <= {path.name for path in tmp_path.rglob("*.png")}


def test_command_exits_with_3_without_convergence(run):
    outcome = run(
        "backtest", FILE, "--as-of", 1991, "--model", "csr", "--warmup", 20, "--draws", 10, "--json"
    )
    assert outcome.exit_code == 3
    output = json.loads(outcome.stdout)
    assert output["tables"]["scores"][0]["unconverged"] == 10
    assert "backtest-not-converged" in {finding["code"] for finding in output["findings"]}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "either a FILE"),
        ([FILE], "--as-of"),
        ([FILE, "--as-of", 1980], "Nothing was observed"),
        ([FILE, "--as-of", 2006], "nothing to project"),
        ([FILE, "--as-of", 1997, "--replicates", 100], "does not apply"),
        ([FILE, "--as-of", 1997, "--engine", "cmdstan"], "does not apply"),
        ([FILE, "--as-of", 1997, "--tail", 1.1], "does not apply"),
        ([FILE, "--as-of", 1997, "--segment", "motor"], "segment"),
    ],
)
def test_command_rejects_invalid_input(run, arguments, message):
    outcome = run("backtest", "--model", "mack", *arguments)
    assert outcome.exit_code == 2
    assert message in outcome.stderr


def test_segment_selects_groups_and_alone_disables_pooling(run, tmp_path):
    cells = pd.read_csv(FILE)
    cells["segment"] = cells["group"].str.startswith("State").map({True: "state", False: "other"})
    cells.to_csv(tmp_path / "paid.csv", index=False)
    arguments = [
        "backtest",
        tmp_path / "paid.csv",
        "--as-of",
        1992,
        "--model",
        "runoff",
        "--segment",
        "state",
    ]
    arguments += ["--chains", 1, "--warmup", 60, "--draws", 40, "--seed", 1, "--json"]
    for alone, fits in (([], 1), (["--alone"], 2)):
        checkpoint = tmp_path / f"{fits}.jsonl"
        tables = json.loads(run(*arguments, *alone, "--checkpoint", checkpoint).stdout)["tables"]
        assert [row["group"] for row in tables["outcomes"]] == ["State Farm Mut Grp", "State Fund Mut Ins Co"]
        assert len(checkpoint.read_text().splitlines()) == 1 + fits


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal to a process group")
def test_command_resumes_after_sigint(run_json, tmp_path):
    checkpoint = tmp_path / "fits.jsonl"
    serial = ["backtest", str(FILE), "--as-of", "1997", "--model", "csr", "--seed", "1"]
    arguments = [*serial, "--jobs", "2", "--checkpoint", str(checkpoint)]

    def count_records():
        return checkpoint.read_text().count("\n") if checkpoint.exists() else 0

    with subprocess.Popen(
        [sys.executable, "-m", "claimcast", *arguments],
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        while process.poll() is None and count_records() < 2:
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert "Traceback" not in errors
    assert 2 <= count_records() < 10
    assert run_json(*arguments)["tables"] == run_json(*serial)["tables"]
    assert count_records() == 10
