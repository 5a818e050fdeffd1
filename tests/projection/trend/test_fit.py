"""AgeTrend as a user meets it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.bayes.predictions import PredictiveSummary
from claimcast.report.result import build_report
from tests.findings import expect_warning
from tests.projection.tables import (
    build_example_table,
    build_long_frame,
    pivot_to_grid,
    replace_cells,
    simulate_deaths,
    simulate_true_means,
)

pytestmark = pytest.mark.filterwarnings("ignore::claimcast.ClaimcastWarning")
TABLE = build_example_table(ages=(51, 58), years=(2022, 2024))
BRIEF = {"seed": 1, "chains": 1, "warmup": 100, "draws": 400, "pointwise": False}


def fit_briefly(data=TABLE, **assumptions):
    return cc.AgeTrend(**assumptions).fit(data, **BRIEF)


def get_model_findings(fit):
    return {finding.code: finding for finding in fit.findings if not finding.code.startswith("sampler")}


@pytest.fixture(scope="module")
def fit():
    return cc.AgeTrend().fit(TABLE, seed=1)


@pytest.fixture(scope="module")
def joint():
    """Two groups with the same large shocks."""
    table = build_example_table(ages=(51, 55), years=(2017, 2024))
    table = replace(table, values=table.values * np.random.default_rng(1).lognormal(0, 0.08, 8).cumprod())
    older = build_example_table(ages=(61, 64), years=(2018, 2024))
    older = replace(older, values=older.values * (table.values / build_example_table((51, 55)).values)[0, 1:])
    return cc.AgeTrend().fit({("a", "female"): table, ("a", "male"): older}, **BRIEF)


def test_three_years_give_forecast_with_intervals(fit):
    assert (fit.converged, fit.warnings) == (True, ())
    forecast = fit.forecast(2)
    assert list(forecast) == ["age", "year", "value", "lower", "upper"]
    assert ((forecast["lower"] < forecast["value"]) & (forecast["value"] < forecast["upper"])).all()
    pd.testing.assert_frame_equal(fit.forecast(5).head(16), forecast)
    draws, total = fit.total_draws(2), fit.total(2, interval=0.8)
    assert total["upper"].to_numpy() == pytest.approx(draws.quantile(0.9).to_numpy())


def test_forecast_is_invariant_to_units(fit):
    cents = cc.AgeTrend().fit(
        replace(TABLE, values=100 * TABLE.values, exposure=TABLE.exposure / 1000), seed=1, pointwise=False
    )
    assert pivot_to_grid(cents.forecast()) == pytest.approx(100 * pivot_to_grid(fit.forecast()), rel=0.005)
    assert pivot_to_grid(cents.forecast(), "upper") == pytest.approx(
        100 * pivot_to_grid(fit.forecast(), "upper"), rel=0.03
    )


def test_smoothing_preserves_total_of_small_portfolio():
    random, ages, years = np.random.default_rng(1), np.arange(21, 81), np.arange(2020, 2025)
    truth, insured = simulate_true_means(random, ages, years), np.full((60, 5), 5)
    values = random.gamma(random.poisson(insured * truth / 3000), 3000) / insured
    assert (values[:, :3] == 0).mean() > 0.2
    thin = fit_briefly(
        cc.read_age_period(build_long_frame(ages, years[:3], value=values[:, :3], exposure=insured[:, :3]))
    )
    fitted = pivot_to_grid(thin.fitted(), "fitted")
    assert fitted.sum() == pytest.approx(values[:, :3].sum(), rel=0.05)
    raw = values[:, :3].mean(axis=1)
    assert np.abs(fitted[:, 1] / truth[:, 1] - 1).mean() < np.abs(raw / truth[:, 1] - 1).mean() / 2
    quiet, noisy = (thin.forecast(2, noise=noise).tail(60) for noise in (False, True))
    assert ((noisy["lower"] <= values[:, -1]) & (values[:, -1] <= noisy["upper"])).mean() > 0.88
    assert (noisy["lower"].iloc[0], quiet["lower"].min() > 0, get_model_findings(thin)) == (0, True, {})
    small, large = (thin.total(exposure=np.full(60, size), noise=True, interval=0.5) for size in (1, 500))
    assert (small["upper"] / small["lower"] > 1.05 * large["upper"] / large["lower"]).all()


def test_low_exposure_cell_has_low_weight(fit):
    exposure = TABLE.exposure.copy()
    exposure[3, -1] = 2
    outlier_fit = fit_briefly(
        replace(replace_cells(TABLE, (3, -1), 3 * TABLE.values[3, -1]), exposure=exposure)
    )
    assert pivot_to_grid(outlier_fit.forecast()) == pytest.approx(pivot_to_grid(fit.forecast()), rel=0.03)
    assert get_model_findings(outlier_fit)["projection-exposure-outlier"].location.age == 54


def test_missing_cells_ages_and_years_are_interpolated():
    whole = build_example_table(ages=(51, 58), years=(2020, 2024))
    gaps = fit_briefly(replace_cells(replace_cells(whole, np.s_[:, 2], np.nan), np.s_[4], np.nan))
    assert pivot_to_grid(gaps.forecast()) == pytest.approx(
        pivot_to_grid(fit_briefly(whole).forecast()), rel=0.05
    )
    assert get_model_findings(gaps)["projection-missing-year"].location.period == 2022


@pytest.mark.parametrize("years", [(2021, 2022), (2023, 2024)])
def test_disrupted_years_do_not_affect_forecast(years):
    table = build_example_table(ages=(51, 58), years=(2019, 2024))
    hit = replace(table, values=table.values * np.where(np.isin(table.years, years), 0.8, 1))
    declared = fit_briefly(hit, disrupted=years).forecast()
    pd.testing.assert_frame_equal(declared, fit_briefly(table, disrupted=years).forecast())
    assert pivot_to_grid(declared) == pytest.approx(pivot_to_grid(fit_briefly(table).forecast()), rel=0.08)


def test_single_usable_year_uses_priors():
    alone = fit_briefly(disrupted=(2023, 2024))
    assert "age-trend-prior-only" in get_model_findings(alone)
    expected = TABLE.values[:, 0] @ TABLE.exposure[:, -1] * np.exp(0.03 * 4)
    assert alone.total()["total"][1] == pytest.approx(expected, rel=0.03)


def test_future_inflation_sets_growth_of_total():
    certain, unsure = (fit_briefly(future_inflation=view).total(6) for view in (0.08, cc.Normal(0.08, 0.05)))
    assert certain["total"].pct_change()[1:].to_numpy() == pytest.approx(0.08, abs=0.002)
    assert (unsure["upper"] / unsure["lower"])[5] > 1.5 * (certain["upper"] / certain["lower"])[5]


def test_drift_conflict_is_reported():
    counts = simulate_deaths().select(ages=(60, 67), years=(2015, 2019))
    falling = replace(counts, values=np.round(counts.values * 0.94 ** np.arange(5)))
    assert "age-trend-drift-conflict" in get_model_findings(fit_briefly(falling))
    assert "age-trend-drift-conflict" not in get_model_findings(
        fit_briefly(falling, drift_prior=cc.Normal(-0.02, 0.02))
    )
    assert "+15" in str(
        get_model_findings(
            fit_briefly(replace(TABLE, values=np.outer(TABLE.values[:, 0], 1.155 ** np.arange(3))))
        )["age-trend-drift-conflict"]
    )


def test_implausible_future_inflation_is_reported():
    assert "future-rate-implausible" in get_model_findings(fit_briefly(future_inflation=0.4))
    assert get_model_findings(fit_briefly(future_inflation=0.1)) == {}


def build_tables_with_subtotal(name, *, same_people):
    """Two benefits of the same people, or two sexes, and a third table for both, in whole euros."""
    other = build_example_table(ages=(61, 68), years=(2022, 2024))
    second = replace(TABLE, values=other.values, exposure=TABLE.exposure if same_people else other.exposure)
    insured = TABLE.exposure if same_people else TABLE.exposure + second.exposure
    both = (TABLE.values * TABLE.exposure + second.values * second.exposure) / insured
    tables = {"a": replace_cells(TABLE, (2, 1), np.nan), "b": second}
    tables[name] = replace(TABLE, values=both, exposure=insured)
    return {key: replace(table, values=table.values.round()) for key, table in tables.items()}


@pytest.mark.parametrize("same_people", [True, False])
def test_subtotal_group_is_excluded(same_people, tmp_path):
    tables = build_tables_with_subtotal("c", same_people=same_people)
    with expect_warning("subtotal-omitted") as findings:
        actual = fit_briefly(tables)
    assert [finding.location.row for finding in findings] == ["c"]
    pd.testing.assert_frame_equal(actual.total(), fit_briefly({name: tables[name] for name in "ab"}).total())
    assert findings[0] in build_report(cc.load(actual.save(tmp_path / "f.nc"))).findings


def test_unmatched_total_is_reported_and_stored_groups_are_retained():
    tables = build_tables_with_subtotal("x/Total", same_people=False)
    with expect_warning("projection-unmatched-total") as findings:
        frame = cc.AgePeriodTables({name: tables[name] for name in ("a", "x/Total")}).to_frame()
    assert "'x/Total'" in str(findings[0])
    stored = pd.concat([frame, cc.AgePeriodTables({"b": tables["b"]}).to_frame()])
    assert list(cc.AgePeriodTables.from_frame(stored)) == ["a", "x/Total", "b"]


def test_groups_share_shocks_and_have_joint_total(joint):
    totals = joint.total(1).set_index("group")
    assert list(totals.index) == ["a/female", "a/male", "total"]
    assert totals.loc["total", ["total", "mean"]].to_numpy(float) == pytest.approx(
        totals[["total", "mean"]][:2].sum()
    )
    draws = [joint.total_draws(1, group=name)[2025] for name in totals.index]
    assert draws[0].corr(draws[1], method="spearman") > 0.75  # the prior's mean is 0.67
    assert (draws[0] + draws[1]).to_numpy() == pytest.approx(joint.total_draws(1)[2025])
    assert joint.total(1, exposure={"a/male": np.zeros(4)})["total"][2] == pytest.approx(
        totals["total"].iloc[0]
    )
    assert list(joint.forecast())[:2] == ["group", "age"]
    with pytest.raises(cc.InputError, match="a/female"):
        joint.total(exposure=np.ones(5))


def test_saved_fit_round_trips(joint, tmp_path):
    frame = TABLE.to_frame().drop(columns="exposure")
    frame["age"] = [f"{5 * age - 235}-{5 * age - 231}" if age < 58 else "55+" for age in frame["age"]]
    build_banded_table = fit_briefly(frame, disrupted=2023, future_inflation=cc.Normal(0.04, 0.01))
    for number, saved in enumerate([joint, build_banded_table]):
        loaded = cc.load(saved.save(tmp_path / f"{number}.nc"))
        pd.testing.assert_frame_equal(loaded.forecast(3, noise=True), saved.forecast(3, noise=True))
        assert (loaded.model, repr(loaded)) == (saved.model, repr(saved))


def test_checks_and_sensitivity_study_run(fit):
    assert fit.check().warnings == ()
    assert np.isfinite(fit.loo().elpd)
    settings = {name: value for name, value in BRIEF.items() if name != "pointwise"}
    scenarios = {name: fit.model._build_scenarios()[name] for name in ("lower drift", "larger shocks")}
    study = (
        cc.sensitivity(fit.model, TABLE, scenarios, progress=False, **settings).table().set_index("scenario")
    )
    assert study["change"]["lower drift"] < -0.01
    assert study["upper"]["larger shocks"] > study["upper"]["baseline"]


def test_sensitivity_study_states_scope_and_reduces_simulation_error():
    settings = {name: value for name, value in BRIEF.items() if name != "pointwise"}
    study = cc.sensitivity(cc.AgeTrend(), TABLE, [{"age_reach": 21}], progress=False, **settings)
    assert "the total in 2026" in " ".join(repr(study).split())
    row = study.table().iloc[0]
    one = study.baseline.total_draws(2, noise=True)[2026].to_numpy()
    single = PredictiveSummary.from_draws(one[None], [0.9])
    assert row["upper"] == pytest.approx(single.quantiles[0], abs=3 * single.errors[0])
    assert row["upper_error"] < 0.7 * single.errors[0]


def test_disrupted_sizes_raise_error():
    assert cc.AgeTrend(disrupted={2023: None}).disrupted == (2023,)
    with pytest.raises(cc.InputError, match="without sizes"):
        cc.AgeTrend(disrupted={2023: -0.12})


def test_missing_exposure_is_explained():
    frame = TABLE.to_frame().query("age != 53 or year != 2024")
    both = fit_briefly({"a": TABLE, "b": frame})
    with pytest.raises(cc.InputError, match=r"b: A total needs .* lacks those of 53\."):
        both.total()
    for result in (both, cc.GAPC.lc().fit(frame)):
        assert "lacks those of 53." in " ".join(repr(result).split())


def test_comparison_matches_direct_fit():
    table = build_example_table(ages=(51, 58), years=(2020, 2024))
    forecasts = cc.compare_projections(table, ["age-trend"], seed=1).forecasts()
    alone = fit_briefly(table.select(years=(2020, 2022))).forecast().tail(8)
    for column, tolerance in (("value", 0.01), ("upper", 0.08)):
        assert forecasts[column].to_numpy() == pytest.approx(alone[column], rel=tolerance)


def test_command_fits_groups(run, tmp_path):
    frames = {"f": TABLE.to_frame(), "m": build_example_table(ages=(61, 64), years=(2022, 2024)).to_frame()}
    pd.concat(frames, names=["sex"]).reset_index("sex").to_csv(tmp_path / "both.csv", index=False)
    arguments = (
        "--model age-trend --group sex --future-inflation 0.04~0.01 --drift 0.02~0.01 --noise --interval 0.8"
    )
    arguments += " --horizon 3 --seed 1 --chains 1 --warmup 100 --draws 100 --json"
    printed = json.loads(
        run("project", tmp_path / "both.csv", *arguments.split(), "--save", tmp_path / "f.nc").stdout
    )
    saved = cc.load(tmp_path / "f.nc")
    assert saved.model == cc.AgeTrend(
        future_inflation=cc.Normal(0.04, 0.01), drift_prior=cc.Normal(0.02, 0.01)
    )
    expected = saved.forecast(3, noise=True, interval=0.8)
    pd.testing.assert_frame_equal(pd.DataFrame(printed["tables"]["forecast"]), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--model age-trend --replicates 100", "posterior"),
        ("--model age-trend --known-drift", "--known-drift does not apply"),
        ("--model age-trend --future-inflation 4", "--future-inflation is 4"),
        ("--model age-trend --drift 0.02", "MEAN~SD"),
        ("--model age-trend --disrupted 1999", "1999"),
        ("--model age-trend --years 2023-2024 --disrupted 2023,2024", "Every year"),
        ("--future-inflation 0.04", "does not apply to the model plat2"),
        ("--chains 2", "--chains does not apply to plat2"),
        ("--group sex", "fits one table"),
        ("--compare --check", "with --compare"),
    ],
)
def test_invalid_options_exit_with_status_2(run, arguments, message):
    outcome = run("project", cc.example_path("claims_by_age_simulated"), *arguments.split())
    assert (outcome.exit_code, message in outcome.output) == (2, True)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (replace_cells(TABLE, (1, 1), -5), "age 52 in 2023"),
        ({"a": TABLE, "b": replace_cells(TABLE, np.s_[:, 1], 0)}, "b: Every cell is zero in 2023"),
        ({"a": TABLE, "total": TABLE}, "not 'total'"),
        ({"a": TABLE, "b": simulate_deaths()}, "counts"),
        ({str(number): TABLE for number in range(40)}, "too many"),
    ],
)
def test_invalid_data_raise_error(data, message):
    with pytest.raises(cc.ClaimcastError, match=message):
        fit_briefly(data)


@pytest.mark.long
def test_report_contains_every_plot(joint, tmp_path):
    assert len(list(joint.export(tmp_path / "report").rglob("*.png"))) == 9


def test_format_2_fit_gives_stored_totals():
    """The file is never to be made again: it stands for those that users have saved."""
    total = cc.load(Path(__file__).parent / "v2_age_trend.nc").total(2, noise=True).iloc[-1]
    assert total[["total", "lower", "upper"]].tolist() == pytest.approx([522951227, 485502585, 587186083])
