"""The review's file and its command."""

import re
import tomllib
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import claimcast as cc
from claimcast.core.messages import Option
from claimcast.reserving.review.config import ConfigTable, prefix_errors
from claimcast.reserving.review.methods import build_method_plan

LINE = "lines.commercial_auto"
MACK = "methods.mack = {}\n"
TWO = MACK + "methods.cape-cod = {}\n"
INVALID_CONFIGS = [
    ("titel = 'x'", "titel is not a key of a review. Did you mean title?"),
    ("data.fiel = 'x'", "data.fiel is not"),
    ("data.lines = ['fire']", "data.lines has 'fire'"),
    (
        "lines.comercial_auto = {}",
        "lines.comercial_auto is not a line of the data. Did you mean commercial_auto?",
    ),
    ("lines = 3", "lines is '3'. Give a table"),
    (f"{LINE}.tail = 1.05", f"{LINE}.tail is not a key of a line"),
    ("methods.custom = {}", "methods.custom.model is missing"),
    ("methods.custom.model = 'os.system'", "methods.custom.model is 'os.system'"),
    (
        "methods.mack.tial = 1.05",
        "methods.mack.tial is not an argument of the model mack. Did you mean tail?",
    ),
    ("methods.runoff.program = 'own.stan'", "methods.runoff.program is not an argument"),
    ("methods.mack = { diagonals = 0, tail = 1.1 }", "methods.mack.diagonals:"),
    (MACK + f"{LINE}.methods.mack.tail = -1", f"{LINE}.methods.mack.tail:"),
    (MACK + f"{LINE}.methods.mack.factors.77 = 1.1", f"{LINE}.methods.mack:"),
    (MACK + f"{LINE}.methods.csr = false", f"{LINE}.methods.csr omits"),
    ("methods.runoff.tail = '1,05~0.02'", "methods.runoff.tail: '1,05~0.02'"),
    ("methods.runoff.noise_prior.LogNormal = [1]", "methods.runoff.noise_prior: Give the prior as"),
    ("methods.benktander = {}", f"{LINE}.methods.benktander.loss_ratio is missing"),
    ("methods.tweedie.replicates = 1", "methods.tweedie.replicates:"),
    (TWO, f"{LINE}.weights is missing"),
    (TWO + "weights = { mack = 0.5, cape-cod = 0.4 }", "weights add up to 0.9."),
    (TWO + "weights = { mack = 1.5, cape-cod = -0.5 }", "weights.mack is 1.5"),
    (TWO + "weights = { mack = nan }", "weights.mack is nan"),
    (MACK + f"{LINE}.origins.1997.weights.mack = 0.5", f"{LINE}.origins.1997.weights add up to 0.5."),
    (MACK + f"{LINE}.weights.csr = 1", f"{LINE}.weights.csr is not a method"),
    (MACK + f"{LINE}.origins.1979.ultimate = 1", f"{LINE}.origins.1979: there is no origin 1979"),
    (MACK + f"{LINE}.origins.1997.ultimate = '9,000'", f"{LINE}.origins.1997.ultimate is '9,000'"),
    (MACK + "origins.1997.ultimate = 1", "origins.1997.ultimate must be for one origin of one line"),
    (MACK + "origins.'1997..1990' = {}", 'origins."1997..1990": the range is reversed'),
    (
        MACK + "origins.'1995..'.weights.mack = 1\norigins.1996.weights.mack = 1",
        'origins.1996.weights and origins."1995..".weights are both for origin 1996',
    ),
    (TWO + "weights.mack = 1\ndistribution = 'cape-cod'", "distribution is 'cape-cod', not a method with"),
    (MACK + "scaling = 'none'", "scaling is 'none'"),
    (MACK + "method = 'approximate'", "method is 'approximate', which no model"),
    (MACK + "as_of = 1999", "as_of: The data have no valuation at the end of 1999"),
    (MACK + "risk.one_yaer = true", "risk.one_yaer is not"),
    (MACK + "risk.one_year = 'yes'", "risk.one_year is 'yes'"),
    (MACK + "risk.quantiles = [99.5]", "risk.quantiles:"),
    (MACK + "risk.discount = 3", "risk.discount:"),
    (MACK + "risk.cost_of_capital = 6", "risk.cost_of_capital"),
    (MACK + "risk.risk_adjustment = 'var'", "risk.risk_adjustment:"),
    (MACK + "risk.correlation = [[1, 0.2], [0.5, 1]]", "risk.correlation"),
    (MACK + "risk.correlation = 1.2", "risk.correlation"),
    (MACK + "risk.correlation.fire.commercial_auto = 0.1", "'fire'"),
    ("methods.cape-cod = {}\nrisk.one_year = true", "risk.one_year needs a distribution for every line"),
    (MACK + "previous = 'none.nc'", "previous: There is no file"),
    ("title = unquoted", "is not valid TOML"),
    ("seed = 1\nrisk.discount = 3%", "The line is 'risk.discount = 3%'. Put text"),
    ("risk.discount = 0,03", "with a decimal point"),
    ("[lines.commercial auto]", "Put a name with spaces or dots in quotes"),
    ('data.file = "C:\\Users\\a.csv"', "Windows path"),
    ("risk.one_year = True", "lower case"),
    ("seed = 1\nseed = 2\n", "Give each key once"),
]


@pytest.mark.parametrize(("text", "expected"), INVALID_CONFIGS, ids=range(len(INVALID_CONFIGS)))
def test_invalid_config_error_names_the_key(insurer, tmp_path, text, expected):
    (tmp_path / "review.toml").write_text(text)
    with pytest.raises(cc.InputError, match=re.escape(expected)):
        cc.review(tmp_path / "review.toml", insurer)


def test_keys_are_the_arguments_of_the_model():
    text = """
        tail = "1.05~0.02"
        loss_ratio = { 2023 = "75%~5%", 2022 = "0.7" }
        noise_prior = { LogNormal = [-5, 2] }
        one_off = [2020, [2019, 3]]
        chains = 2
    """
    plan = build_method_plan("runoff", "", [ConfigTable(tomllib.loads(text))], "approximate")
    assert plan.settings == {"chains": 2, "method": "approximate"}
    assert plan.model == cc.Runoff(
        tail=cc.Normal(1.05, 0.02),
        loss_ratio={2023: cc.Normal(0.75, 0.05), 2022: 0.7},
        noise_prior=cc.LogNormal(-5, 2),
        one_off=[2020, (2019, 3)],
    )


def test_errors_spell_options_as_keys():
    with pytest.raises(cc.InputError) as raised, prefix_errors("data"):
        raise cc.InputError(t"Choose {Option('table', 'Motor (paid) 2024')}.")
    assert str(raised.value) == 'data: Choose table = "Motor (paid) 2024".'


def test_each_line_can_name_its_file(tmp_path, insurer, run_json):
    for name, triangle in insurer.items():
        triangle.to_frame()[["origin", "development", "cumulative"]].to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    lines = "".join(f'lines."Line {k}".data.file = "{name}.csv"\n' for k, name in enumerate(insurer))
    (tmp_path / "review.toml").write_text(MACK + lines, "utf-8-sig")
    totals = run_json("review", tmp_path / "review.toml")["tables"]["totals"]
    assert [row["group"] for row in totals] == ["Line 0", "Line 1"]
    assert [row["reserve"] for row in totals] == approx(list(cc.Mack().fit(insurer).totals()["reserve"]))


def test_lines_must_be_paid_and_of_one_date(insurer):
    first, second = insurer.values()
    with pytest.raises(cc.InputError, match="line commercial_auto holds incurred"):
        cc.review({}, first.of_incurred())
    with pytest.raises(cc.InputError, match="line commercial_auto is valued at 1996"):
        cc.review({}, cc.Triangles([first.as_of(1996), second]))


def test_template_runs_with_commented_keys_enabled(run, run_json, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("review", "--init", "first.toml").exit_code == 0
    text = Path("first.toml").read_text()
    assert run("review", "--init", "first.toml").exit_code == 0
    assert Path("first.toml").read_text() == text
    Path("first.toml").write_text(re.sub(r"(?m)^# (?!file|previous|sheet)(\[|\w+ = )", r"\1", text))
    result = run_json("review", "first.toml")
    assert result["tables"]["reserves"][-1]["ultimate"] == approx(1000)
    assert result["provenance"]["engine"].startswith("approximate")


def test_template_references_the_data_file(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("paid.csv").write_bytes(cc.example_path("trygg_hansa_civil").read_bytes())
    assert run("review", "--init", "reviews/a.toml", "--data", "paid.csv").exit_code == 0
    assert tomllib.loads(Path("reviews/a.toml").read_text())["data"] == {"file": "../paid.csv"}
    assert run("review", "--init", "paid.csv").exit_code == 0
    assert tomllib.loads(Path("review.toml").read_text())["data"] == {"file": "paid.csv"}


def test_template_reads_one_sheet_per_line(run, insurer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pd.ExcelWriter("claims.xlsx", engine="xlsxwriter") as workbook:
        for line, triangle in insurer.items():
            for row, title, cells in ((1, "paid", triangle.cumulative), (15, "incurred", triangle.incurred)):
                table = pd.DataFrame(cells, pd.Index(triangle.origins, name="Accident year"), triangle.ages)
                table.to_excel(workbook, sheet_name=line, startrow=row)
                workbook.sheets[line].write(row - 1, 0, f"Cumulative {title} claims")
    assert "commercial auto, workers compensation" in run("review", "--init", "--data", "claims.xlsx").output
    data = tomllib.loads(Path("review.toml").read_text())["data"]
    result = cc.review({"data": data, "methods": {"chain-ladder": {}}}).totals()
    expected = cc.ChainLadder().fit(insurer).totals()
    assert result[["reserve", "case"]].to_numpy() == approx(expected[["reserve", "case"]].to_numpy())


@pytest.mark.parametrize(
    ("keys", "parameter"),
    [
        ({"risk": {"discount": {"1": 0.04, "5": 0.4}}}, "discount"),
        ({"risk": {"cost_of_capital": 0.6}}, "level"),
        ({"risk": {"risk_adjustment": "cost-of-capital", "level": 0.75}}, "level"),
        ({"risk": {"risk_adjustment": "quantile", "level": 0.075}}, "level"),
    ],
)
def test_implausible_rate_gives_a_finding(auto, keys, parameter):
    with pytest.warns(cc.ClaimcastWarning):
        (finding,) = cc.review({"methods": {"mack": {}}} | keys, auto, seed=1).findings
    assert finding.parameter == parameter


def test_identical_weighted_methods_give_a_finding(auto):
    choices = {
        "methods": {"paid": cc.Mack(), "incurred": cc.Mack()},
        "weights": {"paid": 0.5, "incurred": 0.5},
    }
    assert [finding.code for finding in cc.review(choices, auto, seed=1).findings] == ["duplicate-methods"]


def test_a_correlation_can_be_a_percentage(insurer):
    first, second = (
        cc.review(
            {"methods": {"mack": {}}, "risk": {"correlation": correlation}}, insurer, seed=1
        ).company_total()
        for correlation in ("25%", 0.25)
    )
    assert first.equals(second)


def test_unnamed_correlation_rows_need_a_stated_order(auto):
    lines = cc.Triangles(
        [replace(auto["commercial_auto"], group=name) for name in ("motor", "fire", "casco")]
    )
    choices = {"methods": {"mack": {}}, "risk": {"correlation": [[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]]}}
    with pytest.raises(cc.InputError, match=r"data\.lines"):
        cc.review(choices, lines, seed=1)
    stated = cc.review(choices | {"data": {"lines": ["casco", "fire", "motor"]}}, lines, seed=1)
    assert stated.company_total().set_index("group")["allocated"].idxmin() == "motor"
    assert stated.warnings == ()
    alike = {"risk": {"correlation": [[1, 0.2, 0.2], [0.2, 1, 0.2], [0.2, 0.2, 1]]}}
    assert cc.review(choices | alike, lines, seed=1).warnings == ()


def test_review_includes_reader_findings(tmp_path):
    (path := tmp_path / "paid.csv").write_text("Origin,1,2,3+\n2021,100,200,300\n2022,200,400,\n2023,150,,\n")
    with pytest.warns(cc.ClaimcastWarning) as raised:
        review = cc.review({"methods": {"chain-ladder": {}}, "data": {"file": path, "cumulative": True}})
    assert len(review.findings) == len(raised) == 1
    assert review.findings[0].code == "open-period"
    assert "3+" in str(review.findings[0])
    assert "3+" in str(raised[0].message)


@pytest.mark.parametrize(
    "arguments", [("--as-of", 1996), ("--seed", 0), ("--method", "approximate"), ("--thousands",)]
)
def test_init_rejects_run_options(run, tmp_path, arguments):
    assert run("review", "--init", tmp_path / "review.toml", *arguments).exit_code == 2
    assert not (tmp_path / "review.toml").exists()


def test_risk_error_includes_line_findings(auto):
    with pytest.raises(cc.FitError, match=r"Warning: .*0\.02"):
        cc.review({"methods": {"mack": {"tail": 0.02}}, "risk": {"cost_of_capital": 0.06}}, auto)


def test_a_line_without_incurred_amounts_can_leave_that_method_out(small):
    with pytest.raises(cc.InputError, match=r"lines\.motor\.methods\.mack = false"):
        cc.review({"methods": {"mack": {"basis": "incurred"}}}, small)


def test_the_bundled_reviews_close_a_year_and_roll_it_forward(run, run_json, tmp_path):
    saved, page, quick = tmp_path / "1996.nc", tmp_path / "review.html", ("--method", "approximate")
    before = run_json("review", cc.example_path("review_1996.toml"), *quick, "--save", saved)["tables"]
    after = run_json("review", cc.example_path("review.toml"), *quick, "--previous", saved, "--out", page)
    assert after["warnings"] == []
    tables = after["tables"]
    for was, moved, now in zip(before["totals"], tables["movements"], tables["totals"], strict=True):
        steps = moved["experience"] + moved["assumptions"] + moved["new_origin"]
        assert was["ultimate"] + steps == approx(now["ultimate"])
    assert 0 < tables["grand_total"][0]["one_year_sd"] < tables["grand_total"][0]["sd"]
    manual_choice = {"key": "lines.products_liability.origins.1996.ultimate", "value": "300"}
    assert any(
        manual_choice.items() <= row.items() and "case reserves" in row["reason"] for row in tables["choices"]
    )
    text = page.read_text("utf-8")
    assert text.count("Paid, cumulative, by age") == text.count('<img alt="The selection of') == 5
    again = run("review", cc.example_path("review.toml"), "--previous", saved, "--save", saved)
    assert again.exit_code == 2
    assert "is an input" in again.output
