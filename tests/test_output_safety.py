"""The overwrite rule for saved files, templates and checkpoints, and failures of standard output."""

import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import claimcast as cc
from claimcast.cli.main import main

SAVED_FITS = Path(__file__).parent / "bayes" / "saved_fits"
REVIEW = """\
weights = { mack = 1 }
data = { file = "paid.csv", cumulative = true }
methods = { mack = { model = "mack" } }
"""
SAVE_COMMANDS = {
    "fit": "reserve paid.csv --cumulative --method approximate --save saved.nc",
    "review": "review review.toml --save saved.nc",
}


def write_triangle(scale=1.0, correction=0.0):
    rows = [
        (2015 + origin, age + 1, scale * (1000 + 37 * origin) * (1 - 0.5 ** (age + 1)) + origin * age % 5)
        for origin in range(8)
        for age in range(8 - origin)
    ]
    frame = pd.DataFrame(rows, columns=["origin", "development", "paid"])
    frame.loc[frame.index[-1], "paid"] += correction
    frame.to_csv("paid.csv", index=False)


def run_command(command, expected_status=0):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == expected_status, result.output
    return result


def assert_refused_before_work(command, name, message="--overwrite"):
    content = Path(name).read_bytes()
    result = run_command(command, 2)
    assert message in result.stderr
    assert not result.stdout  # a command that fails to write after its fit still prints the result
    assert Path(name).read_bytes() == content


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_triangle()
    Path("review.toml").write_text(REVIEW)


@pytest.mark.parametrize("kind", SAVE_COMMANDS)
def test_save_replaces_only_the_same_kind_portfolio_and_valuation(kind):
    command = SAVE_COMMANDS[kind]
    (other_command,) = set(SAVE_COMMANDS.values()) - {command}
    run_command(command)
    write_triangle(correction=10)
    run_command(command)
    assert_refused_before_work(f"{command} --as-of 2021", "saved.nc", "valuation 2022")
    assert_refused_before_work(other_command, "saved.nc")
    write_triangle(scale=3)
    assert_refused_before_work(command, "saved.nc", "other data")
    run_command(f"{command} --overwrite")
    run_command(command)
    with Path("saved.nc").open("ab") as file:
        file.write(b"modified")
    assert_refused_before_work(command, "saved.nc")


def test_previous_review_is_never_replaced():
    run_command("review --as-of 2021 --save saved.nc")
    command = "review --previous saved.nc --save saved.nc --overwrite"
    assert_refused_before_work(command, "saved.nc", "is an input")


@pytest.mark.parametrize("name", ["v2_csr.nc", "v2_medical_trend.nc", "v2_age_trend.nc"])
def test_fit_replaces_only_a_fit_of_the_same_data(name):
    fit = cc.load(SAVED_FITS / name)
    fit.save(shutil.copyfile(SAVED_FITS / name, "saved.nc"))
    run_command(f"{SAVE_COMMANDS['fit']} --overwrite")
    with pytest.raises(cc.InputError, match="overwrite=True"):
        fit.save("saved.nc")
    assert type(cc.load(fit.save("saved.nc", overwrite=True))) is type(fit)


@pytest.mark.parametrize(
    ("command", "example"), [("inflation", "nine_products_simulated"), ("project", "claims_by_age_simulated")]
)
def test_save_is_checked_before_sampling(command, example):
    shutil.copyfile(cc.example_path(example), "data.csv")
    shutil.copyfile(SAVED_FITS / "v2_csr.nc", "saved.nc")
    options = "--model age-trend" if command == "project" else ""
    assert_refused_before_work(f"{command} data.csv {options} --save saved.nc", "saved.nc")


def test_repricing_fit_is_replaced_after_an_option_changes_but_not_the_valuation():
    shutil.copyfile(cc.example_path("health_records_simulated"), "records.csv")
    command = (
        "inflation records.csv --slope pooled --by-sex --chains 2 --warmup 50 --draws 50 --save saved.nc"
    )
    for options in ("", "--skip-years 2"):
        assert "Wrote saved-male.nc" in run_command(f"{command} {options}", 3).stderr
    last_year = cc.load("saved-male.nc").data.last_year
    assert_refused_before_work(
        f"{command} --as-of {last_year - 1}", "saved-male.nc", f"valuation {last_year}"
    )


def test_out_is_checked_before_work_and_shares_its_kind_with_export():
    command = "reserve paid.csv --cumulative --model mack --out report.xlsx"
    cc.Mack().fit(cc.read_triangles("paid.csv", cumulative=True)).export("report.xlsx")
    run_command(command)
    assert_refused_before_work("review --out report.xlsx", "report.xlsx")
    run_command("review --out report.xlsx --overwrite")


def test_init_replaces_only_an_unedited_template():
    run_command("review --init new.toml")
    run_command("review --init new.toml --data paid.csv")
    assert_refused_before_work("review --init review.toml", "review.toml")
    assert_refused_before_work("review --init paid.csv --data paid.csv --overwrite", "paid.csv", "an input")
    run_command("review --init review.toml --overwrite")


def test_write_program_replaces_edits_only_with_overwrite():
    path = cc.CSR().write_program("model")
    original = path.read_text()
    path.write_text("// edited")
    with pytest.raises(cc.InputError, match="overwrite=True"):
        cc.CSR().write_program("model")
    assert cc.CSR().write_program("model", overwrite=True).read_text() == original


def test_checkpoint_replaces_another_file_only_with_overwrite():
    Path("notes.txt").write_text("user data")
    shutil.copyfile(cc.example_path("schedule_p_workers_comp"), "paid.csv")
    command = "backtest paid.csv --model mack --as-of 1997 --checkpoint"
    assert_refused_before_work(f"{command} notes.txt", "notes.txt")
    assert_refused_before_work(f"{command} paid.csv --overwrite", "paid.csv", "is an input")
    run_command(f"{command} notes.txt --overwrite")
    run_command(f"{command} notes.txt")


@pytest.mark.parametrize("integer", ["9" * 5000, "0x" + "f" * 5000, "9" * 400], ids=["long", "hex", "float"])
def test_huge_toml_integer_is_refused(integer):
    Path("review.toml").write_text(f"seed = {integer}\n{REVIEW}")
    assert "integer of more than 40 digits" in run_command("review", 2).stderr


def test_oversized_toml_is_refused_without_parsing(monkeypatch):
    Path("review.toml").write_text("".join(f"[table{index}]\n" for index in range(300_000)))
    monkeypatch.setattr("tomllib.loads", lambda _: pytest.fail("The file was parsed."))
    assert "limit of 1,000,000 bytes" in run_command("review", 2).stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize(
    "arguments", ["review --save saved.nc >/dev/full", "review --save saved.nc >&-", "--help >/dev/full"]
)
def test_unwritable_standard_output_is_an_error_without_traceback(arguments):
    process = subprocess.run(
        ["sh", "-c", f'"$0" -m claimcast {arguments}', sys.executable],
        capture_output=True,
        text=True,
        check=False,
    )
    assert process.returncode == 2
    assert process.stderr.splitlines()[-1].startswith("Error: Cannot write")
    assert "Traceback" not in process.stderr
    assert Path("saved.nc").exists() == ("--save" in arguments)
