import json

import pandas as pd
import pytest
from pytest import approx

import claimcast as cc
from claimcast.cli.reserve_options import build_models
from claimcast.report.result import build_report

CIVIL = (cc.example_path("trygg_hansa_civil"), "--incremental")
INSURERS = cc.example_path("schedule_p_workers_comp")
GROUP = "Church Mut Ins Co"
ONE = (INSURERS, "--as-of", 1997, "--group", GROUP)
AMOUNTS = ["latest", "ultimate", "reserve", "sd"]


def load_insurer():
    return cc.read_triangles(INSURERS).as_of(1997).select(GROUP)


def test_json_tables_have_the_documented_columns(run_json):
    tables = run_json("reserve", *CIVIL, "--model", "mack", "--quantiles", "0.75,0.995")["tables"]
    assert list(tables["reserves"][0])[:6] == ["group", "origin", *AMOUNTS]
    assert list(tables["totals"][0])[:5] == ["group", *AMOUNTS]
    assert list(tables["quantiles"][0])[:3] == ["group", "probability", "reserve"]
    assert tables["totals"][0]["one_year_sd"] == approx(65038.34785)
    assert [row["probability"] for row in tables["quantiles"]] == [0.75, 0.995]


@pytest.mark.parametrize(
    ("arguments", "model"),
    [
        ("chain-ladder --average simple --diagonals 3", cc.ChainLadder(average="simple", diagonals=3)),
        ("mack --exclude 1990:1,1991:2 --tail 1.1", cc.Mack(exclude=[(1990, 1), (1991, 2)], tail=1.1)),
        ("cape-cod --factors 2=1.3 --tail exponential", cc.CapeCod(factors={2: 1.3}, tail="exponential")),
        ("bornhuetter-ferguson --loss-ratio 0.7", cc.BornhuetterFerguson(0.7)),
        ("tweedie --power 1.25", cc.Tweedie(1.25)),
        ("tweedie --power estimate", cc.Tweedie("estimate")),
    ],
)
def test_options_reach_the_model(run_json, arguments, model):
    (total,) = run_json("reserve", *ONE, "--model", *arguments.split())["tables"]["totals"]
    assert total["reserve"] == model.fit(load_insurer()).totals()["reserve"][0]


def test_options_reach_the_stan_models():
    arguments = {"alone": (), "use_premium": (), "curve": ["weibull"], "to_age": ["inf"]}
    assert build_models(["runoff", "growth"], arguments) == {
        "runoff": cc.Runoff(alone=True, use_premium=False),
        "growth": cc.GrowthCurve(curve="weibull", to_age=float("inf")),
    }


def test_a_bootstrap_with_present_values(run_json):
    arguments = "--model tweedie --replicates 300 --bootstrap-method thesis --seed 4 --quantiles 0.9"
    tables = run_json("reserve", *ONE, *arguments.split(), "--discount", "1=0.02,5=0.04")["tables"]
    fit, curve = cc.Tweedie().fit(load_insurer()).bootstrap(300, seed=4, method="thesis"), {1: 0.02, 5: 0.04}
    assert tables["discounted"] == fit.discounted(curve).to_dict("records")
    assert [tables["quantiles"][0][name] for name in ("reserve", "tail_value_at_risk", "discounted")] == [
        table["reserve"][0]
        for table in (fit.quantile(0.9), fit.tail_value_at_risk(0.9), fit.quantile(0.9, discount=curve))
    ]


def test_the_default_model_is_a_stan_fit_that_can_be_saved(run, tmp_path):
    path = tmp_path / "fit.nc"
    invocation = run("reserve", *ONE, "--chains", 2, "--warmup", 50, "--draws", 20, "--save", path, "--json")
    result, fit = json.loads(invocation.stdout), cc.load(path)
    assert (invocation.exit_code, result["diagnostics"]["converged"]) == (3, False)
    assert fit.model == cc.Runoff()
    assert result["tables"]["totals"][0]["reserve"] == approx(fit.totals()["reserve"][0])
    assert "parameters" in result["tables"]


def test_a_sensitivity_study_joins_the_report(run):
    arguments = (
        "--model csr --sensitivity --chains 1 --warmup 30 --draws 20 --max-treedepth 4 --seed 1 --json"
    )
    tables = json.loads(run("reserve", *ONE, *arguments.split()).stdout)["tables"]
    assert len({row["scenario"] for row in tables["sensitivity"]}) > 1
    alone = cc.CSR().fit(load_insurer(), chains=1, warmup=30, draws=20, max_treedepth=4, seed=1)
    assert tables["totals"] == alone.totals().to_dict("records")


def test_bad_triangles_are_reported_and_do_not_stop_the_others(run_json, tmp_path):
    cells = pd.read_csv(INSURERS).astype({"cumulative_paid": object})
    cells.loc[(cells["group"] == GROUP) & (cells["development"] == 10), "cumulative_paid"] = -1
    cells.loc[3, "cumulative_paid"] = "see note"
    cells.to_csv(tmp_path / "paid.csv", index=False)
    result = run_json("reserve", tmp_path / "paid.csv", "--as-of", 1997, "--model", "mack", exit_code=4)
    reasons = {row["group"]: row["reason"] for row in result["tables"]["failures"]}
    assert len(result["tables"]["totals"]) == 8
    assert "negative" in reasons[GROUP]
    assert "see note" in reasons[cells["group"][3]]
    assert GROUP in " ".join(result["warnings"])


def test_several_models_side_by_side(run_json, tmp_path):
    arguments = "--model mack --model chain-ladder --model tweedie --power 1,2 --diagonals 1 --quantiles 0.9"
    result = run_json("reserve", *ONE, *arguments.split(), "--out", tmp_path / "models.html", exit_code=4)
    assert [row["model"] for row in result["tables"]["comparison"]] == [
        "chain-ladder",
        "tweedie-1",
        "tweedie-2",
    ]
    assert [row["model"] for row in result["tables"]["quantiles"]] == ["tweedie-1", "tweedie-2"]
    assert (result["findings"][0]["code"], result["findings"][0]["location"]) == (
        "comparison-model-failed",
        {"scope": ["mack"]},
    )
    assert "Reserves by model" in (tmp_path / "models.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--power 1.5", "--power does not apply to the model runoff"),
        ("--model mack --replicates 100", "--replicates does not apply"),
        ("--model mack --chains 2", "--chains does not apply"),
        ("--model mack --sensitivity", "--sensitivity does not apply"),
        ("--model mack --alone", "--alone does not apply"),
        ("--model csr --curve weibull", "growth, clark"),
        ("--model tweedie --tail 1.1", "--tail does not apply"),
        ("--model tweedie --save fit.nc", "--save does not apply"),
        ("--model chain-ladder --quantiles 0.9", "--quantiles does not apply"),
        ("--model tweedie --replicates 0", "replicates is 0"),
        ("--model tweedie --bootstrap-method thesis", "needs --replicates"),
        ("--model tweedie --power 3", "at most 2"),
        ("--model tweedie --power 1,5", "at most 2"),
        ("--model mack --quantiles 99.5", "--quantiles is 99.5"),
        ("--model mack --discount 3", "0.03"),
        ("--model mack --discount 0,03", "decimal mark"),
        ("--model mack --exclude 1995", "ORIGIN:AGE"),
        ("--model mack --factors 1=2,1=3", "each label once"),
        ("--model mack --group nobody", "no group 'nobody'"),
        ("--model mack --as-of 1950", "Nothing was observed"),
        ("--model bornhuetter-ferguson", "needs --loss-ratio"),
        ("--model cape-cod", "needs premium"),
        ("--model csr --model runoff --sensitivity", "one model at a time"),
        ("--save fit.csv", "ends in .nc"),
    ],
)
def test_bad_options_exit_with_2(run, arguments, cause):
    invocation = run("reserve", *CIVIL, *arguments.split())
    assert (invocation.exit_code, invocation.stdout) == (2, "")
    assert cause in invocation.stderr


def test_the_approximate_method_with_a_check_and_tail_quantiles(run_json):
    result = run_json(
        "reserve", *ONE, "--method", "approximate", "--check", "--quantiles", 0.995, "--seed", 1
    )
    fit = cc.Runoff().fit(load_insurer(), method="approximate", seed=1)
    (row,), (expected,) = result["tables"]["quantiles"], fit.quantile(0.995).to_dict("records")
    assert expected.items() <= row.items()
    assert set(build_report(fit.check()).tables) <= set(result["tables"])
