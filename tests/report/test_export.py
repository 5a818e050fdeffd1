import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.text import Text

from claimcast import InputError
from claimcast.core.sources import register_source
from claimcast.report.content import NOT_CONVERGED, Plot, Table
from claimcast.report.export import export

FORMS = ["report.html", "report.xlsx", "report"]


def read_directory(directory):
    return {
        path.relative_to(directory): path.is_file() and path.read_bytes() for path in directory.rglob("*")
    }


def test_the_page_puts_the_answer_first_and_escapes_labels(example, tmp_path):
    page = example(warnings=["Look <b>here."]).export(tmp_path / "new" / "report.HTML").read_text("utf-8")
    parts = ["needs 1,234,568", "Look &lt;b&gt;here.", "<table", "<img", "None after", "no pattern", "Read 5"]
    positions = [page.index(part) for part in [*parts, "Factors", "12345678901234567"]]
    assert positions == sorted(positions)
    assert "<b>" not in page
    assert str(tmp_path) not in page


def test_the_workbook_holds_real_numbers_and_no_formula(example, tmp_path):
    result = example(warnings=["=Look here."])
    workbook = openpyxl.load_workbook(result.export(tmp_path / "report.xlsx"))
    assert workbook.sheetnames == ["Report", "reserves", "details"]
    assert [(cell.value, cell.number_format) for cell in workbook["reserves"][2]] == [
        ("=1+1", "@"),
        (2021, "0"),
        (1234567.891, "#,##0"),
        (0.03127, "#,##0.00%"),
    ]
    assert [cell.value for cell in workbook["reserves"]["A"][1:]] == list(result.frame["product"])
    assert workbook["reserves"]["C5"].value is None
    assert not [cell for sheet in workbook for row in sheet for cell in row if cell.data_type == "f"]
    summary = {cell.value for cell in workbook["Report"]["B"]}
    assert {
        "=1+1 needs 1,234,568.",
        "=Look here.",
        "12345678901234567",
        result.provenance.data_hash,
    } <= summary


def test_sheet_names_are_short_and_distinct_and_unusual_cells_survive(example, tmp_path):
    table = Table(pd.DataFrame({"value": [np.inf], "period": [pd.Period("2021Q3")]}), "")
    report = replace(example()._build_report(), tables=dict.fromkeys(["report", "x" * 40, "x" * 41], table))
    workbook = openpyxl.load_workbook(export(report, tmp_path / "report.xlsx"))
    assert [[cell.value for cell in sheet[2]] for sheet in workbook.worksheets[1:]] == [
        ["infinite", "2021Q3"]
    ] * 3


def test_export_rejects_table_above_excel_row_limit(example, tmp_path):
    report = replace(
        example()._build_report(), tables={"draws": Table(pd.DataFrame({"x": np.ones(2**20)}), "")}
    )
    with pytest.raises(InputError, match="directory of CSV"):
        export(report, tmp_path / "report.xlsx")


def test_directory_holds_unrounded_tables_plots_and_provenance(example, tmp_path):
    result = example(warnings=["@Look here."])
    directory = result.export(tmp_path / "run-1.5")
    expected = result.frame.assign(product=["'=1+1", "<b>", "$x_$", "007", "Zürich"])
    pd.testing.assert_frame_equal(pd.read_csv(directory / "reserves.csv"), expected)
    assert (directory / "reserves.png").read_bytes().startswith(b"\x89PNG")
    assert list(pd.read_csv(directory / "warnings.csv")["warning"]) == ["'@Look here."]
    assert result.provenance.data_hash in (directory / "provenance.csv").read_text("utf-8")
    assert "needs 1,234,568" in (directory / "report.txt").read_text("utf-8")


@pytest.mark.parametrize(
    ("label", "written"),
    [("+A1", "'+A1"), ("-1+1", "'-1+1"), (" =1", "' =1"), ("\tx", "'\tx"), ("-5", "-5"), ("a=b", "a=b")],
)
def test_csv_cells_and_headers_are_never_formulas(example, tmp_path, label, written):
    table = Table(pd.DataFrame({label: pd.Categorical([label])}), "")
    export(replace(example()._build_report(), tables={"only": table}, plots={}), tmp_path)
    assert (tmp_path / "only.csv").read_text("utf-8-sig").splitlines() == [written, written]


def test_every_form_says_that_a_fit_did_not_converge(example, tmp_path):
    result, drawn = example(converged=False), []
    plot = Plot(lambda: drawn.append(result.plot()) or drawn[-1], "")
    for name in FORMS:
        export(replace(result._build_report(), plots={"reserves": plot}), tmp_path / name)
    for name in ["report.html", "report/report.txt", "report/warnings.csv"]:
        assert NOT_CONVERGED in (tmp_path / name).read_text("utf-8")
    workbook = openpyxl.load_workbook(tmp_path / "report.xlsx")
    assert NOT_CONVERGED in [cell.value for cell in workbook["Report"]["B"]]
    assert [sheet.oddHeader.center.text for sheet in workbook] == [NOT_CONVERGED] * 3
    assert [sum("did not converge" in text.get_text() for text in ax.findobj(Text)) for ax in drawn] == [1, 1]


def test_new_report_removes_stale_files_and_preserves_user_files(example, tmp_path):
    example(warnings=["Old doubt."], extra="old").export(tmp_path)
    (tmp_path / "notes.csv").write_text("mine")
    (tmp_path / "reserves.csv").write_text("edited")
    example(extra="new").export(tmp_path)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {
        *["report.txt", "provenance.csv", "reserves.csv", "reserves.png", "new.csv"],
        *["notes.csv", "reserves (earlier run 1).csv"],
    }
    assert (tmp_path / "reserves (earlier run 1).csv").read_text() == "edited"


def test_a_users_file_with_the_name_of_a_table_is_not_replaced(example, tmp_path):
    (tmp_path / "reserves.csv").write_text("mine")
    with pytest.raises(InputError, match=r"reserves\.csv is not from an earlier report"):
        example().export(tmp_path)
    assert read_directory(tmp_path) == {Path("reserves.csv"): b"mine"}


@pytest.mark.parametrize("name", FORMS)
def test_interrupted_write_leaves_previous_report_intact(example, tmp_path, monkeypatch, name):
    example().export(tmp_path / name)
    before = read_directory(tmp_path)

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        example(extra="new").export(tmp_path / name)
    assert read_directory(tmp_path) == before


def test_locked_file_leaves_previous_directory_intact(example, tmp_path, monkeypatch):
    example().export(tmp_path)
    before, move = read_directory(tmp_path), Path.replace

    def locked(source, destination):
        if Path(destination).name == "new.csv":
            raise PermissionError(13, "Permission denied")
        return move(source, destination)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(InputError, match="Permission denied"):
        example(extra="new").export(tmp_path)
    assert read_directory(tmp_path) == before


def test_an_output_never_replaces_an_input(example, tmp_path):
    named, read = tmp_path / "named.xlsx", tmp_path / "read.xlsx"
    named.write_text("data")
    read.write_text("data")
    register_source(read)
    os.link(read, tmp_path / "link.xlsx")
    register_source(example().export(tmp_path / "folder") / "details.csv")
    before = read_directory(tmp_path)
    for name in ["named.xlsx", "read.xlsx", "link.xlsx", "folder", "absent/../read.xlsx"]:
        with pytest.raises(InputError, match="is an input"):
            export(example(extra="new")._build_report(), tmp_path / name, inputs=[named])
    assert read_directory(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("report.pdf", r"as \.pdf"),
        ("report.csv", r"as \.csv"),
        ("file/report.html", "file is not a directory"),
        ("file", "file is not a directory"),
        ("folder.html", "a directory has that name"),
    ],
)
def test_invalid_destination_is_rejected(example, tmp_path, name, cause):
    (tmp_path / "file").touch()
    (tmp_path / "folder.html").mkdir()
    with pytest.raises(InputError, match=cause):
        example().export(tmp_path / name)
