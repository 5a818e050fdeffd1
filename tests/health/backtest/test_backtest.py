import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import claimcast as cc

NINE = pd.read_csv(cc.example_path("nine_products_simulated"))
QUICK = {"seed": 1, "window": 3, "horizon": 1, "chains": 1, "warmup": 50, "draws": 200}
MODELS = [cc.ProductInflation(), cc.ProductInflation("pooled"), cc.PooledGLS(), cc.Rusam()]
pytestmark = pytest.mark.filterwarnings("ignore::claimcast.ClaimcastWarning")


@pytest.fixture(scope="module")
def backtest():
    return cc.backtest_inflation(NINE, MODELS, **QUICK)


def test_scores_are_by_model_and_size(backtest):
    scores = backtest.scores().set_index(["model", "size"])
    assert scores.loc["ProductInflation(slope=pooled)", "n"].to_dict() == {
        "2,000 and more": 6,
        "500 to 1,999": 6,
        "under 500": 6,
        "all products": 18,
        "the total": 2,
    }
    assert scores.loc["Rusam", "coverage_80"].isna().all()
    assert (scores.loc["ProductInflation", "crps_change"] == 0).all()
    assert len(backtest.plot().axes) == 2


def test_rusam_score_matches_manual_calculation(backtest):
    past, observed = np.array([1408.38, 1419.25, 1441.34]), 1413.01
    row = backtest.outcomes().query("model == 'Rusam' and product == 'T1' and year == 2017").iloc[0]
    assert row["crps"] == pytest.approx(abs(past @ [-2 / 3, 1 / 3, 4 / 3] - observed) / past.mean())
    assert row["exposure"] == 6580


def test_classical_percentile_matches_interval(backtest):
    row = backtest.outcomes().query("model == 'PooledGLS' and product == 'T1' and year == 2017").iloc[0]
    fit = cc.PooledGLS().fit(NINE[NINE["year"].between(2014, 2016)])
    bounds = fit.forecast(2017, interval=abs(2 * row["percentile"] - 1)).iloc[0]
    assert bounds["lower" if row["percentile"] < 0.5 else "upper"] == pytest.approx(1413.01, rel=1e-3)


def test_future_exposure_and_executor_do_not_change_outcomes(backtest):
    modified = NINE.assign(exposure=NINE["exposure"] * np.where(NINE["year"] >= 2017, 2, 1))
    with ThreadPoolExecutor(2) as pool:
        repeated = cc.backtest_inflation(modified, MODELS, executor=pool, **QUICK)
    pd.testing.assert_frame_equal(repeated.outcomes(), backtest.outcomes())


def test_failed_window_is_excluded_for_all_models():
    planned = pd.concat([NINE, pd.DataFrame({"product": ["new"], "year": 2019, "exposure": 50})])
    new_product = {
        "new_levels": {"new": 900},
        "benefit_changes": {"new": {2019: 0.1}},
    }  # absent from every window
    models = {
        "lines": cc.SeparateLines(),
        "trend": cc.MedicalTrend(disrupted=(2013, 2014, 2015), **new_product),
    }
    result = cc.backtest_inflation({"one": planned}, models, **QUICK)
    assert result.failures[["model", "portfolio", "last_year"]].to_numpy().tolist() == [
        ["trend", "one", 2015]
    ]
    assert (result.findings[0].code, result.findings[0].location.scope) == ("fold-failed", ("trend",))
    assert result.scores().query("size == 'all products'")["n"].tolist() == [9, 9]


def test_too_few_years_are_rejected():
    with pytest.raises(cc.InputError, match="needs 7 years"):
        cc.backtest_inflation(NINE)


def test_command_scores_every_model(run):
    flags = [
        "--backtest",
        "--window",
        4,
        "--horizon",
        1,
        "--seed",
        1,
        "--draws",
        20,
        "--warmup",
        20,
        "--chains",
        1,
    ]
    outcome = run(
        "inflation", cc.example_path("nine_products_simulated"), "--slope", "pooled", *flags, "--json"
    )
    rows = json.loads(outcome.stdout)["tables"]["backtest"]
    assert [row["model"] for row in rows[:3]] == ["your model", "medical-trend", "product-inflation"]
