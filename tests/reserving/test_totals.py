"""A total covers every group, and never adds across bases, units, measures or valuations."""

from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

import claimcast as cc
from claimcast.bayes.fit import get_fit_state
from claimcast.core.messages import Syntax
from claimcast.report.result import build_report
from claimcast.reserving.risk_report import RiskRequest, build_risk_report
from tests.findings import expect_warning

pytestmark = pytest.mark.filterwarnings("ignore::claimcast.ClaimcastWarning")

APPROXIMATE = {"seed": 1, "method": "approximate", "progress": False}
FULL_REQUEST = RiskRequest(one_year=True, correlation=0.25, adjustment=("quantile", 0.75))
TOTAL_TABLES = {
    "grand_total", "grand_total_quantiles", "grand_total_one_year_quantiles", "company", "one_year_company",
    "comparison",
}  # fmt: skip
GROUPS_BY_BASIS = {"gross": ["Motor gross", "Fire gross"], "net": ["Motor net", "Fire net"]}


@pytest.fixture(scope="module")
def insurers():
    return list(cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997).values())[:4]


@pytest.fixture(scope="module")
def incomplete(insurers):
    lines = [replace(insurers[0], group="Motor"), replace(insurers[1], group="Fire")]
    return cc.Triangles(lines, rejected={"Marine": "Row 4 is not a number."})


@pytest.fixture(scope="module")
def gross_and_net(insurers):
    groups = ["Motor gross", "Motor net", "Fire gross", "Fire net"]
    return cc.Triangles(
        replace(triangle, group=group, basis=group.split()[1])
        for triangle, group in zip(insurers, groups, strict=True)
    )


def read_summary_column(path):
    return [cell.value for cell in openpyxl.load_workbook(path)["Summary"]["A"]]


@pytest.mark.parametrize(
    "get_total",
    [
        lambda fit: fit.grand_total(),
        lambda fit: fit.grand_total(discount=0.03),
        lambda fit: fit.quantile(0.75, by="all"),
        lambda fit: fit.tail_value_at_risk(0.75, by="all"),
        lambda fit: fit.one_year(by="all"),
        lambda fit: fit.company_total(0.25),
        lambda fit: fit.plot_distribution(),
        lambda fit: cc.compare_reserves([fit]).summary(),
    ],
)
def test_total_without_a_group_raises_and_suggested_selection_gives_it(incomplete, get_total):
    with pytest.raises(cc.FitError, match=r"Marine.*select\(\['Motor', 'Fire'\]\)"):
        get_total(cc.Mack().fit(incomplete))
    assert get_total(cc.Mack().fit(incomplete.select(["Motor", "Fire"]))) is not None


def test_report_without_a_group_shows_the_others_and_no_total(incomplete, tmp_path):
    fit = cc.Mack().fit(incomplete)
    report = build_risk_report(fit, [0.75], 0.03, FULL_REQUEST)
    assert not report.is_complete
    assert not TOTAL_TABLES & set(report.tables)
    assert "distribution" not in report.plots
    assert list(report.tables["quantiles"].frame["group"]) == ["Motor", "Fire"]
    assert f"{fit.totals()['reserve'].sum():,.0f}" not in repr(fit)
    labels = read_summary_column(fit.export(tmp_path / "reserves.xlsx"))
    assert "Fire" in labels
    assert "Total" not in labels


def test_only_remaining_group_is_not_presented_as_the_total(insurers):
    fit = cc.Runoff().fit(cc.Triangles(insurers[:1], rejected={"Marine": "No value."}), **APPROXIMATE)
    assert f"{fit.totals()['reserve'][0]:,.0f}" not in str(build_report(fit).answer)
    for get_total in (fit.grand_total, fit.reserve_draws, fit.plot_bridge):
        with pytest.raises(cc.FitError, match="Marine"):
            get_total()
    for plot in build_report(fit).plots.values():
        plot.draw()


def test_fit_saved_before_strict_totals_keeps_its_total(incomplete, tmp_path):
    fit = cc.Runoff().fit(incomplete, **APPROXIMATE)
    state = get_fit_state(fit)
    structure = {key: value for key, value in state.structure.items() if key != "strict_totals"}
    earlier = cc.load(replace(state, structure=structure).build_fit().save(tmp_path / "earlier.nc"))
    assert earlier.grand_total()["reserve"][0] == approx(fit.totals()["reserve"].sum())
    with expect_warning("incomplete-total") as findings:
        earlier.quantile(0.75, by="all")
    assert findings[0].location.scope == ("Marine",)
    with pytest.raises(cc.FitError, match="Marine"):
        cc.load(fit.save(tmp_path / "current.nc")).grand_total()


@pytest.mark.parametrize("models", [["chain-ladder"], ["chain-ladder", "mack"]])
def test_command_writes_outputs_then_exits_with_status_4(run_json, incomplete, tmp_path, models):
    frame = incomplete.select(["Motor", "Fire"]).to_frame()[["group", "origin", "development", "cumulative"]]
    frame = frame.astype({"cumulative": object})
    frame.loc[2, "cumulative"] = "#N/A"
    frame.to_csv(tmp_path / "paid.csv", index=False)
    arguments = [
        "reserve",
        tmp_path / "paid.csv",
        "--discount",
        0.03,
        *(f"--model={name}" for name in models),
    ]
    tables = run_json(*arguments, "--out", tmp_path / "report.xlsx", exit_code=4)["tables"]
    assert (tmp_path / "report.xlsx").exists()
    assert not TOTAL_TABLES & set(tables)
    assert {row["group"] for row in tables["totals"]} == {"Fire"}
    selected = run_json(*arguments, "--group", "Fire")
    assert selected["tables"]["grand_total"][0]["reserve"] == approx(tables["totals"][0]["reserve"])
    assert not selected["findings"]


def test_one_bad_cell_case_has_no_total(run, shared):
    result = run("reserve", shared / "cases/inputs/one_bad_cell.csv", "--model", "chain-ladder")
    assert result.exit_code == 4
    assert "--group" in result.stdout
    assert "Grand total" not in result.stdout


@pytest.mark.parametrize(
    "get_table",
    [
        lambda fit: fit.grand_total(discount=0.03),
        lambda fit: fit.quantile([0.75, 0.995], by="all"),
        lambda fit: fit.one_year(by="all"),
        lambda fit: fit.company_total(0.25),
        lambda fit: fit.company_total("inflation", one_year=True),
        lambda fit: cc.compare_reserves({"first": fit, "second": fit}).summary(),
    ],
)
def test_each_basis_has_the_total_of_its_groups_alone(gross_and_net, get_table):
    table = get_table(cc.Mack().fit(gross_and_net))
    assert set(table["basis"]) == set(GROUPS_BY_BASIS)
    for basis, groups in GROUPS_BY_BASIS.items():
        rows = table[table["basis"] == basis].drop(columns="basis").reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, get_table(cc.Mack().fit(gross_and_net.select(groups))))


def test_report_has_a_total_for_each_basis_and_none_across(gross_and_net, tmp_path):
    fit = cc.Mack().fit(gross_and_net)
    report = build_risk_report(fit, [0.75], 0.03, FULL_REQUEST)
    assert report.is_complete
    assert list(report.tables["grand_total"].frame["basis"]) == ["gross", "net"]
    for reserve in fit.grand_total()["reserve"]:
        assert f"{reserve:,.0f}" in str(report.answer)
    assert f"{fit.totals()['reserve'].sum():,.0f}" not in repr(fit)
    assert read_summary_column(fit.export(tmp_path / "reserves.xlsx")).count("Total") == 2


@pytest.mark.parametrize(
    ("change", "labels"),
    [
        (lambda triangle: replace(triangle, unit="USD"), ["EUR", "USD"]),
        (lambda triangle: replace(triangle, measure="incurred"), ["EUR, paid", "EUR, incurred"]),
        (lambda triangle: triangle.as_of(1996), ["EUR, as of 1997", "EUR, as of 1996"]),
    ],
    ids=["unit", "measure", "valuation"],
)
def test_total_does_not_mix_units_measures_or_valuations(insurers, change, labels):
    first, second = (replace(triangle, unit="EUR") for triangle in insurers[:2])
    fit = cc.ChainLadder().fit(cc.Triangles([first, change(second)]))
    assert list(fit.grand_total()["basis"]) == labels
    assert list(fit.grand_total()["reserve"]) == approx(list(fit.totals()["reserve"]))


def test_unit_appears_in_reports(insurers):
    triangles = cc.Triangles(replace(triangle, unit="EUR thousand") for triangle in insurers[:2])
    fit = cc.Mack().fit(triangles)
    assert "basis" not in fit.grand_total()
    for result in (fit, cc.compare_reserves([fit]), cc.review({"methods": {"mack": {}}}, triangles)):
        assert "EUR thousand" in str(build_report(result).answer)


def test_runoff_does_not_pool_across_bases(insurers):
    def fit_gross_reserve(net):
        bases = [replace(insurers[0], group="gross", basis="gross"), replace(net, group="net", basis="net")]
        return cc.Runoff().fit(cc.Triangles(bases), **APPROXIMATE).totals()["reserve"][0]

    assert fit_gross_reserve(insurers[1]) == fit_gross_reserve(insurers[2])


def test_growth_curve_does_not_pool_across_bases(gross_and_net):
    model = cc.GrowthCurve()
    parts = model._split_data(gross_and_net, model._build_structure(gross_and_net))
    assert {name: [triangle.group for triangle in part] for name, part in parts.items()} == GROUPS_BY_BASIS


def test_review_has_a_company_total_for_each_basis(gross_and_net, tmp_path):
    risk = {"correlation": 0.25, "one_year": True, "risk_adjustment": "quantile"}
    choices = {"methods": {"mack": {}}, "risk": risk, "seed": 1}
    previous = cc.review(choices, gross_and_net, as_of=1996).save(tmp_path / "1996.nc")
    review = cc.review(choices, gross_and_net, previous=previous)
    for basis, groups in GROUPS_BY_BASIS.items():
        alone = cc.review(choices, gross_and_net.select(groups))
        for name in ("grand_total", "company_total", "quantiles", "risk_adjustment"):
            table = getattr(review, name)()
            rows = table[table["basis"] == basis].drop(columns="basis").reset_index(drop=True)
            pd.testing.assert_frame_equal(rows, getattr(alone, name)())
    for amounts in (review.totals()["reserve"], review.actual_and_expected()["actual"]):
        assert f"{amounts.sum():,.0f}" not in repr(review)
    labels = read_summary_column(review.export(tmp_path / "review.xlsx"))
    assert {"By line: gross", "By line: net"} <= set(labels)


def test_data_hash_depends_on_rejected_groups_but_not_on_their_messages(insurers):
    hashes = [
        cc.ChainLadder().fit(cc.Triangles(insurers, rejected=rejected)).provenance.data_hash
        for rejected in ({"Marine": "No value."}, {"Marine": "It has no value."}, {"Fire": "No value."}, {})
    ]
    assert hashes[0] == hashes[1]
    assert len(set(hashes)) == 3


def test_part_year_answer_spells_option_for_each_front_end():
    payments = pd.DataFrame(
        {"origin": [2021, 2021, 2021, 2022, 2022, 2023], "age_months": [6, 18, 30, 6, 18, 6]}
    ).assign(cumulative_paid=[10, 80, 100, 11, 85, 12])
    report = build_report(cc.ChainLadder().fit(payments))
    (python_text,) = report.answer_paragraphs
    (command_text,) = report.with_syntax(Syntax.COMMAND_LINE).answer_paragraphs
    assert "whole_origins=True" in python_text
    assert command_text == python_text.replace("whole_origins=True", "--whole-origins")


def test_reader_findings_are_removed_with_their_group_or_cell(insurers):
    frame = cc.Triangles(insurers[:3]).to_frame()[["group", "origin", "development", "cumulative"]]
    frame["group"] = pd.factorize(frame["group"])[0]
    frame = frame.rename(columns={"cumulative": "cumulative_paid"})
    frame["cumulative_incurred"] = 1.2 * frame["cumulative_paid"]
    for group, origin in ((0, 1996), (1, 1990)):
        is_cell = (frame["group"] == group) & (frame["origin"] == origin) & (frame["development"] == 2)
        frame.loc[is_cell, "cumulative_incurred"] /= 2
    frame.loc[np.flatnonzero(frame["group"] == 2)[3], "cumulative_paid"] = np.nan
    triangles = cc.read_triangles(
        frame, columns={"value": "cumulative_paid", "incurred": "cumulative_incurred"}
    )

    def get_scopes(data):
        findings = cc.ChainLadder().fit(data).findings
        return {finding.location.scope for finding in findings if finding in triangles.findings}

    assert get_scopes(triangles) == {("0",), ("1",), ("2",)}
    assert get_scopes(triangles.select("1")) == {("1",)}
    assert get_scopes(triangles.as_of(1996)) == {("1",), ("2",)}


def test_gross_ceded_and_net_case_has_each_basis(run_json, shared):
    path = shared / "cases/inputs/gross_ceded_net_groups.csv"
    rows = run_json("reserve", path, "--model", "chain-ladder")["tables"]["grand_total"]
    assert {row["basis"]: round(row["reserve"]) for row in rows} == {
        "gross": 12492,
        "ceded": 3980,
        "net": 8521,
    }
