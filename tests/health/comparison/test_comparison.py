import numpy as np
import pandas as pd
import pytest

import claimcast as cc

MODEL = cc.ProductInflation("pooled", correlation="inpatient-men", iota=0.02)
QUICK = {"seed": 1, "chains": 2, "warmup": 200, "draws": 500}
NINE = pd.read_csv(cc.example_path("nine_products_simulated"))


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(NINE, **QUICK)


@pytest.fixture(scope="module")
def comparison(fit):
    return cc.compare_inflation(fit)


def fit_each_method(data):
    return {
        "Bayesian": MODEL.fit(data, **QUICK),
        "separate lines": cc.SeparateLines().fit(data),
        "pooled GLS": cc.PooledGLS(rho=0.17, lam=0.05, iota=0.02).fit(data),
        "Rusam": cc.Rusam().fit(data),
    }


def test_table_matches_separate_fits(comparison, fit):
    table = comparison.table()
    for method, method_fit in fit_each_method(NINE).items():
        rows, expected = table[table["model"] == method], method_fit.forecast()["mean"]
        np.testing.assert_allclose(rows["mean"], expected)
        np.testing.assert_allclose(rows["difference"], expected / fit.forecast()["mean"] - 1, atol=1e-12)


def test_hold_out_scores_match_refits(comparison):
    scores = comparison.scores().set_index("model")
    observed = NINE["claim"][NINE["year"].isin([2016, 2017])].to_numpy()
    for method, method_fit in fit_each_method(
        NINE.assign(claim=NINE["claim"].where(NINE["year"] < 2016))
    ).items():
        forecast = method_fit.forecast([2016, 2017])
        error = forecast["mean"] / observed - 1
        covered = (
            ((forecast["lower"] < observed) & (observed < forecast["upper"])).mean()
            if method != "Rusam"
            else np.nan
        )
        expected = [18, error.abs().mean(), np.sqrt((error**2).mean()), error.mean(), covered]
        np.testing.assert_allclose(scores.loc[method], expected)


def test_methods_are_scored_on_the_same_claims():
    late = NINE.query("(product != 'T9' or year >= 2015) and (product != 'T8' or year >= 2017)")
    comparison = cc.compare_inflation(MODEL.fit(late, **QUICK))
    assert comparison.scores()["n"].tolist() == [14] * 4
    assert any("up to 2015" in str(finding) and "T9" in str(finding) for finding in comparison.findings)
    assert len(comparison.plot_held_out().axes) == 8


def test_plots_show_every_method(comparison):
    for figure in (comparison.plot(), comparison.plot_held_out()):
        labels = {text.get_text() for text in figure.legends[0].get_texts()}
        assert labels >= {"Bayesian", "separate lines", "pooled GLS", "Rusam"}
        assert len(figure.axes) == 9


def test_selected_methods_without_hold_out(fit):
    comparison = cc.compare_inflation(fit, [cc.Rusam(), cc.Rusam(years=4)], hold_out=0)
    assert comparison.table()["model"].unique().tolist() == ["Bayesian", "Rusam", "Rusam, years 4"]
    with pytest.raises(cc.InputError, match="no hold-out"):
        comparison.scores()


def test_three_years_give_no_hold_out():
    comparison = cc.compare_inflation(MODEL.fit(NINE[NINE["year"] > 2014], **QUICK))
    assert comparison.findings[-1].code == "hold-out-too-few-years"


def test_invalid_arguments_are_rejected(fit):
    with pytest.raises(cc.InputError, match="takes a fit"):
        cc.compare_inflation(NINE)
    with pytest.raises(cc.InputError, match="from 0 to 3"):
        cc.compare_inflation(fit, hold_out=4)
    with pytest.raises(cc.InputError, match="Give it to Repricing"):
        cc.compare_inflation(fit, [cc.Rusam(skip_years=3)])
    with pytest.raises(cc.InputError, match="'Rusam'"):
        cc.compare_inflation(fit, [cc.Rusam(), cc.Rusam()])
