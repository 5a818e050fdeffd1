"""An invalid cell gives its row and column. An ambiguity names an option that exists and resolves it."""

import inspect
import re
from pathlib import Path

import click
import pytest

import claimcast as cc
from claimcast.cli.main import main
from claimcast.inputs.options import FileOptions
from tests.inputs.assertions import expect_error
from tests.inputs.samples import SAMPLES, assert_same, format_number, with_amounts


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("twelve", "not a number"),
        ("12k", "not a number"),
        ("1,2,3", "not a number"),
        ("12²", "not a number"),
        ("5%", "not a number"),
        ("#DIV/0!", "not a number"),
        (True, "not a number"),
        ("inf", "infinite"),
        ("1e999", "infinite"),
        ("n/a", "--placeholder"),
    ],
)
def test_text_among_numbers(sample, saved, cell, cause):
    column = sample.number_column
    with expect_error(f"Row 3, column '{sample.rows[0][column]}' of table.*{cause}"):
        sample.read(saved(sample.replace_cell(2, column, cell)))


def test_error_uses_spreadsheet_row_number(sample, saved):
    rows = sample.replace_cell(2, sample.number_column, "x")
    with pytest.raises(cc.InputError, match="Row 6,"):
        sample.read(saved([["Title\nin two lines"], [], *rows[:2], [], *rows[2:]]))


def test_rejects_duplicate_rows(sample, saved):
    with pytest.raises(cc.InputError, match=f"Row {len(sample.rows) + 1}, column .* twice.* row 3"):
        sample.read(saved([*sample.rows, sample.rows[2]]))


@pytest.mark.parametrize("year", [20210, 221, 1021, 1921, "20x1"])
def test_a_mistyped_year(sample, saved, year):
    row, column = next((n, item.index(2021)) for n, item in enumerate(sample.rows) if 2021 in item)
    with pytest.raises(cc.InputError, match=f"'{year}'"):
        sample.read(saved(sample.replace_cell(row, column, year)))


def test_no_header_and_no_rows(sample, saved):
    with pytest.raises(cc.InputError, match=r"no header|No column was found"):
        sample.read(saved(sample.rows[1:]))
    with pytest.raises(cc.InputError, match="no rows"):
        sample.read(saved(sample.rows[:1]))


@pytest.mark.parametrize("mark", ".,")
def test_ambiguous_decimal_mark_requires_option(sample, saved, mark):
    whole = with_amounts(sample.rows, lambda x: float(min(abs(int(x)) + 1, 999_999)))
    if sample is SAMPLES["persons"]:
        whole = [whole[0], *([*row[:-1], 1.0] for row in whole[1:])]
    expected = sample.read(saved(whole))
    path = saved(with_amounts(whole, lambda x: format_number(x, mark, "", 0)))
    if mark == "," and path.suffix == ".csv":  # commas part the columns, so they are no decimal mark
        assert_same(sample.read(path), expected)
        path = saved(with_amounts(whole, lambda x: format_number(x, mark, "", 0)), ";")
    with expect_error(r"Row \d+, column .*thousands.*--decimal ,"):
        sample.read(path)
    assert_same(sample.read(path, decimal=".,".replace(mark, "")), expected)


def test_two_conventions_in_one_table(sample, saved):
    rows = with_amounts(sample.rows, lambda x: f"{x:.2f}")
    rows[2][sample.number_column] = "12,5"
    with expect_error(r"Row 3, .*'12,5' does not fit.*--decimal"):
        sample.read(saved(rows))


def test_single_decimal_does_not_determine_mark(file):
    rows = " / ".join(f"T;{2000 + n};10;1.{410 + n}" for n in range(12))
    with expect_error("--decimal"):
        cc.read_experience(file(f"product;year;exposure;claim / {rows} / T;2020;10;12.5"))


@pytest.mark.parametrize(
    ("name", "role", "rival"),
    [
        ("products", "exposure", "Bestand"),
        ("persons", "claims", "Leistungen"),
        ("long", "value", "Cumulative incurred"),
        ("long", "premium", "Earned premium"),
        ("statistics", "volume", "volume"),
    ],
)
def test_two_columns_for_one_role(saved, name, role, rival):
    sample = SAMPLES[name]
    index = sample.rows[0].index("cumulative_paid" if role == "value" else role)
    expected = sample.read(sample.frame)
    agreeing = [[*sample.rows[0], rival], *([*row, row[index]] for row in sample.rows[1:])]
    assert_same(sample.read(saved(agreeing)), expected)
    agreeing[2][-1] += 1
    with expect_error(f"disagree.*--column {role}=") as error:
        sample.read(saved(agreeing))
    offered = error.value.message.options[0].value[role]
    assert_same(sample.read(saved(agreeing), columns={role: offered}), expected)


@pytest.mark.parametrize("name", ["products", "persons", "long", "statistics"])
def test_a_missing_column(name, saved):
    sample = SAMPLES[name]
    role = "origin" if "origin" in sample.rows[0] else "year"
    path = saved(sample.replace_cell(0, sample.rows[0].index(role), "Exercice N°"))
    with expect_error(f"for {role}.*'Exercice N°'.*--column {role}=NAME"):
        sample.read(path)
    with pytest.raises(cc.InputError, match="no such column"):
        sample.read(path, columns={role: "Exercise"})
    assert_same(sample.read(path, columns={role: "exercice n°"}), sample.read(sample.frame))


HEAD = "product,year,exposure,claim / "


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEAD + "A,2020,10,1410,81 / A,2021,10,1420,5", "Row 2.*beyond the 4 columns"),
        (HEAD + "A,2020,10,5 / Smith, Inc,2021,10,6", "Row 3.*beyond the 4 columns"),
        (HEAD[:-3] + ',note / A,2020,10,5,"open / A,2021,10,6,x / A,2022,10,7,y', "Row 2.*opens a quote"),
        (HEAD + "A,2020,10,€5 / A,2021,10,$6", "Row 3.*another currency"),
        (HEAD[:-3] + ",Währung / A,2020,10,5,EUR / A,2021,10,6,CHF", "Row 3.*another currency"),
        (HEAD + "A,2020,10,5 / ,2021,10,6", "Row 3.*names no product"),
        (HEAD + "A,2020,10,5 / A,,10,6 / A,2022,10,7", "Row 3, column 'year'"),
        (HEAD + "A,98,10,5 / A,99,10,6 / A,00,10,7", "four digits"),
        ("", "is empty"),
        ("product year exposure claim / A 2020 10 5", "--separator"),
        ("<html><table><tr><td>1,2</td></tr></table></html>", "HTML"),
    ],
)
def test_rejects_malformed_text(file, text, cause):
    with expect_error(cause):
        cc.read_experience(file(text))


def test_accepts_explicit_separator(file):
    assert cc.read_experience(file("product year exposure claim / A 2020 10 5"), separator=" ").products == (
        "A",
    )


@pytest.mark.parametrize(
    ("label", "encoding"), [("Здоровье", "cp1251"), ("Υγεία", "cp1253"), ("医療保険", "cp932")]
)
def test_other_code_page_takes_encoding_option(file, label, encoding):
    path = file(HEAD + f"A,2020,5,6 / {label},2020,5,6", encoding)
    with pytest.raises(cc.InputError, match=r"Line 3 .*not valid utf-8"):
        cc.read_experience(path, encoding="utf8")
    assert cc.read_experience(path, encoding=encoding).products == ("A", label)


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "nonsense"},
        {"encoding": "hex"},
        {"decimal": ";"},
        {"separator": "ab"},
        {"date_order": "dym"},
        {"columns": {"Jahr": "year"}},
        {"columns": ["year"]},
        {"colums": {}},
        {"sheet": 0},
    ],
)
def test_wrong_options(file, options):
    with pytest.raises(cc.InputError, match=next(iter(options))):
        cc.read_experience(file(HEAD + "A,2020,10,5"), **options)


def test_rejects_unsupported_sources(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(100))
    causes = {
        tmp_path: "directory",
        tmp_path / "none.csv": "not exist",
        tmp_path / "old.xls": "Save it as xlsx",
        3: "int",
    }
    for source, cause in causes.items():
        with expect_error(cause):
            cc.read_experience(source)


def test_every_option_that_a_message_names_exists():
    source = "".join(path.read_text("utf-8") for path in Path(cc.__file__).parent.glob("inputs/**/*.py"))
    names = set(re.findall(r"\bOption\([\"'](\w+)", source))
    flags = set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", source)) | {
        "--" + name.replace("_", "-") for name in names - {"columns"}
    }
    readers = (cc.read_triangles, cc.read_age_period, cc.ChainLadder)
    assert len(names) > 8
    assert names <= {
        *FileOptions.__annotations__,
        *(name for item in readers for name in inspect.signature(item).parameters),
    }

    def list_flags(name):
        command = main.get_command(click.Context(main), name)
        return {
            flag
            for parameter in command.get_params(click.Context(command))
            for flag in (*parameter.opts, *parameter.secondary_opts)
        }

    common = {
        "--column",
        *("--" + name.replace("_", "-") for name in FileOptions.__annotations__ if name != "columns"),
    }
    assert flags - {"--exposure"} <= list_flags("reserve") & list_flags("backtest")
    assert common | {"--exposure"} <= list_flags("project")
    assert common <= list_flags("inflation") & list_flags("excess")


def test_a_command_exits_with_the_message_and_then_takes_the_option(run, file):
    path = file("AY;1;2;3 / 2020;1.000;1.500;1.650 / 2021;2.000;3.000 / 2022;4.000")
    arguments = ["reserve", path, "--model", "chain-ladder"]
    for flag, extra_arguments in (("--decimal", ["--decimal", ","]), ("--cumulative", ["--cumulative"])):
        outcome = run(*arguments)
        assert (outcome.exit_code, flag in outcome.stderr) == (2, True)
        arguments += extra_arguments
    outcome = run(*arguments)
    assert "2,900" in outcome.stdout
    assert "wide: 3 rows, cumulative" in outcome.stderr
