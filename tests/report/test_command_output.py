import click
import pytest
from click.testing import CliRunner

from claimcast import InputError
from claimcast.cli.output import ARGUMENTS_KEY, add_output_options, output_report, seed_option


@pytest.fixture
def invoke(example):
    """Run a command whose fits are counted in `invoke.fits`."""

    def call(*arguments, converged=True):
        @click.command()
        @click.argument("file", type=click.Path())
        @seed_option
        @add_output_options
        def fit(file, seed, out, as_json):
            call.fits += 1
            click.get_current_context().meta[ARGUMENTS_KEY] = ("fit", *arguments)
            output_report(example(converged=converged)._build_report(), out=out, as_json=as_json)

        return CliRunner().invoke(fit, arguments, catch_exceptions=False)

    call.fits = 0
    return call


@pytest.mark.parametrize("out", ["report.pdf", "paid.xlsx", "paid.xlsx/report.html"])
def test_invalid_out_is_rejected_before_the_fit(invoke, tmp_path, out):
    (tmp_path / "paid.xlsx").write_text("data")
    with pytest.raises(InputError):
        invoke(str(tmp_path / "paid.xlsx"), "--out", str(tmp_path / out))
    assert invoke.fits == 0


def test_the_command_line_has_file_names_and_the_drawn_seed(invoke, tmp_path):
    invoke(str(tmp_path / "my paid.csv"), f"--out={tmp_path}/run.final/")
    note = (tmp_path / "run.final" / "report.txt").read_text("utf-8")
    assert "Command: claimcast fit 'my paid.csv' --out=run.final/ --seed 12345678901234567\n" in note
    assert str(tmp_path) not in note


def test_a_fit_that_did_not_converge_is_written_and_exits_with_3(invoke, tmp_path):
    assert invoke("paid.csv", "--out", str(tmp_path / "report.xlsx"), converged=False).exit_code == 3
    assert (tmp_path / "report.xlsx").exists()


def test_only_a_drawn_seed_is_printed(invoke):
    assert "--seed 12345678901234567" in invoke("paid.csv").stderr
    assert "--seed" not in invoke("paid.csv", "--seed", "1").stderr
