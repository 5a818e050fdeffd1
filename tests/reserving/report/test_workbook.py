"""Lines on the page and in the workbook. LibreOffice, where there is one, recalculates the formulas."""

import json
import shutil
import subprocess
import zipfile
from copy import deepcopy
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

import claimcast as cc
from claimcast.report.json_output import render_json
from claimcast.report.result import build_report
from claimcast.report.sheets import Formula, create_sheet_names

AUTO, UNSAFE_NAME = "commercial_auto", "Owner's [A/B] =1+1"
CHOICES = {
    "methods": {
        "cl": {"model": "chain-ladder", "exclude_high": 1, "tail": 1.02},
        "inc": {"model": "mack", "basis": "incurred", "average": "simple", "diagonals": 5},
        "bf": {"model": "bornhuetter-ferguson", "loss_ratio": 0.7, "factors": {2: 1.3}},
        "gb": {"model": "benktander", "loss_ratio": 0.7},
        "gb4": {"model": "benktander", "loss_ratio": 0.7, "iterations": 4},
        "cc": {"model": "cape-cod", "trend": 0.03, "decay": 0.8},
        "munich": {},
    },
    "weights": {"cl": 0.1, "inc": 0.2, "bf": 0.1, "gb": 0.1, "gb4": 0.1, "cc": 0.3, "munich": 0.1},
    "lines": {AUTO: {"origins": {1990: {"ultimate": 9100, "reason": "=A large claim."}}}},
}


@pytest.fixture(scope="module")
def lines():
    columns = {"value": "cumulative_paid", "incurred": "cumulative_incurred"}
    paid = cc.read_triangles(cc.example_path("schedule_p_five_lines"), columns=columns, valued_at=1997)
    return cc.Triangles([paid[AUTO], replace(paid["workers_compensation"], group=UNSAFE_NAME)])


@pytest.fixture(scope="module")
def part_year():
    months = pd.period_range("2019-01", "2024-06", freq="M")
    rows = [
        (a.start_time, p.start_time, 100 + a.month) for a in months for p in months if 0 <= (p - a).n < 40
    ]
    payments = pd.DataFrame(rows, columns=["accident_date", "payment_date", "amount"])
    paid = cc.read_triangles(payments, cumulative=False, grain="year", development_grain="half")["all"]
    return replace(paid, premium=np.full(6, 70_000.0))


def find_row(sheet, heading, label):
    """Return the first row with this label after a heading."""
    rows = sheet.iter_rows()
    next(row for row in rows if str(row[0].value).startswith(heading))
    return next(row for row in rows if row[0].value == label)


@pytest.fixture(scope="module")
def workbook_directory(lines, part_year, tmp_path_factory):
    """Write each workbook, and recalculate a copy without stored values in LibreOffice."""
    office = shutil.which("soffice") or pytest.skip("needs LibreOffice")
    directory = tmp_path_factory.mktemp("workbooks")
    cc.review(CHOICES, lines, thousands=True).export(directory / "review.xlsx")
    methods = {name: CHOICES["methods"][name] for name in ("cl", "gb", "cc")} | {
        "bf": cc.BornhuetterFerguson(0.7)
    }
    for name in ("edited", "unbalanced"):
        shutil.copy(directory / "review.xlsx", directory / f"{name}.xlsx")
    cc.review({"methods": methods, "weights": dict.fromkeys(methods, 0.25)}, part_year).export(
        directory / "part.xlsx"
    )
    cc.Mack(tail="exponential").fit(lines).export(directory / "fit.xlsx")
    (directory / "bare").mkdir()
    for path in directory.glob("*.xlsx"):
        workbook = openpyxl.load_workbook(path)
        if path.stem == "edited":
            for method in ("cl", "inc", "bf", "gb", "gb4", "cc"):
                find_row(workbook[AUTO], f"{method}:", "Selected")[1].value = 1.5
            find_row(workbook[AUTO], "cl:", "Selected")[10].value = 1.1
            find_row(workbook[AUTO], "cc:", "Trend")[1].value = 0.05
            find_row(workbook[AUTO], "Ultimates by method", 1995)[8].value = 9500
        if path.stem == "unbalanced":
            find_row(workbook[AUTO], "Weights", 1997)[1].value = 0.5
        workbook.save(directory / "bare" / path.name)
    profile = f"-env:UserInstallation={(directory / 'profile').as_uri()}"
    command = [office, profile, "--headless", "--convert-to", "xlsx", "--outdir", directory / "recalculated"]
    subprocess.run([*command, *(directory / "bare").iterdir()], check=True, capture_output=True, timeout=600)
    return directory


@pytest.mark.parametrize("name", ["review", "part", "fit"])
def test_formulas_recalculate_to_stored_values(workbook_directory, name):
    formulas = openpyxl.load_workbook(workbook_directory / f"{name}.xlsx")
    stored, recalculated = (
        openpyxl.load_workbook(f / f"{name}.xlsx", data_only=True)
        for f in (workbook_directory, workbook_directory / "recalculated")
    )
    addresses = [
        (s.title, c.coordinate) for s in formulas for row in s.iter_rows() for c in row if c.data_type == "f"
    ]
    assert len(addresses) > 400
    for sheet, address in addresses:
        assert recalculated[sheet][address].value == approx(
            stored[sheet][address].value, rel=1e-9, abs=1e-7
        ), (
            sheet,
            address,
        )


def test_part_year_origin_has_formulas(workbook_directory):
    sheet = openpyxl.load_workbook(workbook_directory / "part.xlsx")["Triangle"]
    for method in ("cl", "bf", "gb", "cc"):
        nonempty = [cell for cell in find_row(sheet, f"{method}:", 2024) if cell.value is not None]
        assert [cell.data_type for cell in nonempty[-2:]] == ["f", "f"]


def test_edited_workbook_matches_edited_review(workbook_directory, lines):
    choices = deepcopy(CHOICES)
    methods = {name: {"factors": {1: 1.5}} for name in ("cl", "inc", "bf", "gb", "gb4", "cc")}
    methods["bf"]["factors"][2], methods["cl"]["tail"], methods["cc"]["trend"] = 1.3, 1.1, 0.05
    choices["lines"][AUTO]["methods"] = methods
    choices["lines"][AUTO]["origins"][1995] = {"ultimate": 9500}
    expected = cc.review(choices, lines).grand_total()["reserve"][0]
    assert abs(expected / cc.review(CHOICES, lines).grand_total()["reserve"][0] - 1) > 0.02
    summary = openpyxl.load_workbook(workbook_directory / "recalculated" / "edited.xlsx", data_only=True)[
        "Summary"
    ]
    assert find_row(summary, "By line", "Total")[4].value == approx(expected, rel=1e-9)


def test_unbalanced_weights_give_error_value(workbook_directory):
    summary = openpyxl.load_workbook(workbook_directory / "recalculated" / "unbalanced.xlsx", data_only=True)[
        "Summary"
    ]
    assert find_row(summary, "By line", "Total")[4].value == "#N/A"


def test_fit_workbook_has_sheet_for_each_group(lines, tmp_path):
    path = cc.Mack().fit(lines).export(tmp_path / "fit.xlsx")
    workbook = openpyxl.load_workbook(path)
    assert workbook.sheetnames[:4] == ["Report", "grand_total", "reserves", "totals"]
    assert workbook.sheetnames[-3:] == ["Summary", AUTO, "Owner's  A B  =1+1"]
    assert workbook[workbook.sheetnames[-1]]["A1"].data_type == "s"
    assert sum("xl/charts/chart" in name for name in zipfile.ZipFile(path).namelist()) == 6


def test_thousands_scale_display_but_not_json(run, run_json, tmp_path, monkeypatch):
    monkeypatch.setattr("claimcast.report.html.render_plots", lambda _: {})  # they take most of the time
    arguments = ["reserve", cc.example_path("schedule_p_workers_comp"), "--as-of", 1997, "--model", "mack"]
    arguments += ["--group", "Alaska Nat Ins Co"]
    total = run_json(*arguments)["tables"]["totals"][0]
    assert run_json(*arguments, "--thousands")["tables"]["totals"][0] == total
    text = run(*arguments, "--thousands", "--out", tmp_path / "page.html").stdout
    assert f"{total['ultimate'] / 1000:.1f}" in text.partition("Total, in thousands")[2]
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "Paid, cumulative, by age, in thousands" in page
    assert "<td>1988</td><td>4.39</td><td>7.91</td>" in page


def test_formula_preserves_operator_precedence():
    a, b, c = Formula("A1", 2), Formula("B1", 3), Formula("C1", 4)
    formula = a * (1 - b / c) ** 2 - (b - c) / (a * c)
    assert (formula.text, formula.value) == ("A1*(1-B1/C1)^2-(B1-C1)/(A1*C1)", 0.25)


def test_sheet_names_are_valid_and_unique():
    names = create_sheet_names(["report", "Totals", "x" * 40, "X" * 41, "'", "a:b"], ["totals"])
    assert names == ["1 report", "2 Totals", "x" * 31, "4 " + "X" * 29, "5", "a b"]


@pytest.mark.parametrize(
    "cells",
    [
        [[0, 0, 0], [0, 0, np.nan], [0, np.nan, np.nan]],
        [[1], [2]],
        [[1, 2, 3], [2, 4, 5], [2, 3, 5]],
        [[1, 2, 3, 3], [np.nan] * 4, [2, 3, np.nan, np.nan], [2, np.nan, np.nan, np.nan]],
    ],
    ids=["no claims", "one age", "run off", "an empty origin"],
)
def test_degenerate_triangle_exports(cells, tmp_path):
    paid = cc.Triangle.from_array(cells, cumulative=True)
    result = cc.review({"methods": {"chain-ladder": {}}}, paid)
    expected = cc.ChainLadder().fit(paid).totals()["reserve"][0]
    summary = openpyxl.load_workbook(result.export(tmp_path / "degenerate.xlsx"), data_only=True)["Summary"]
    assert find_row(summary, "By line", "Total")[3].value == approx(expected)
    assert json.loads(render_json(build_report(result)))["tables"]["grand_total"][0]["reserve"] == approx(
        expected
    )
