import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import claimcast as cc
from claimcast.core.messages import Option, Syntax
from claimcast.report.result import build_report
from claimcast.stats.calibration import compute_ks_distance

FILE = cc.example_path("schedule_p_workers_comp.csv")
QUICK = {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def paid():
    return cc.read_triangles(FILE)


def rebuild_triangle(triangle, cumulative=None, **changes):
    settings = {"origins": triangle.origins, "premium": triangle.premium, "group": triangle.group} | changes
    values = triangle.cumulative if cumulative is None else cumulative
    return cc.Triangle.from_array(values, cumulative=True, **settings)


def get_scopes(result, code):
    return [finding.location.scope for finding in result.findings if finding.code == code]


@dataclass(frozen=True)
class RecordingModel:
    """Mack's model, which records its inputs and raises `errors` by group."""

    errors: dict = field(default_factory=dict)
    inputs = []  # noqa: RUF012  (a class attribute, so that it is not a parameter of the model)
    interrupt_after = None

    def fit(self, paid, **options):
        if len(self.inputs) == self.interrupt_after:
            raise KeyboardInterrupt
        self.inputs.append(paid)
        if error := self.errors.get(next(iter(paid))):
            raise error
        return cc.Mack().fit(paid, **options)


@pytest.fixture(autouse=True)
def clear_recorded_inputs():
    RecordingModel.inputs.clear()


def test_scores_match_definitions(paid):
    result = cc.backtest(cc.Mack(), paid, 1997, **QUICK)
    totals = cc.Mack().fit(paid.as_of(1997)).totals().set_index("group")
    percentiles, crps = [], []
    for group, triangle in paid.items():
        actual = triangle.cumulative[:, -1].sum() - np.trace(triangle.cumulative[:, ::-1])
        mean, sd = totals.loc[group, ["reserve", "sd"]]
        variance = np.log1p((sd / mean) ** 2)
        distribution = stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))
        below, above = np.linspace(0, actual, 20_001), np.linspace(actual, actual + mean + 20 * sd, 20_001)
        area = integrate.simpson(distribution.cdf(below) ** 2, x=below) + integrate.simpson(
            distribution.sf(above) ** 2, x=above
        )
        percentiles.append(distribution.cdf(actual))
        crps.append(area / triangle.premium.sum())
    np.testing.assert_allclose(result.outcomes()["percentile"], percentiles, atol=1e-7)
    (row,) = result.scores().itertuples()
    assert (row.n, row.failed) == (10, 0)
    assert row.ks == pytest.approx(stats.kstest(percentiles, "uniform").statistic, abs=1e-7)
    assert row.coverage_90 == np.mean(np.abs(np.array(percentiles) - 0.5) <= 0.45)
    assert row.crps == pytest.approx(np.mean(crps), rel=1e-6)


def test_outcomes_match_manual_calculation():
    square = cc.Triangle.from_array(
        [[100, 150, 180], [200, 300, 350], [100, 170, 210]], cumulative=True, premium=[200, 400, 400]
    )
    result = cc.backtest(cc.ChainLadder(), square, 3)
    (row,) = result.outcomes().itertuples()
    assert (row.actual, row.expected, row.crps) == pytest.approx((160, 60 + 80, 20 / 1000))
    diagonal = result.next_diagonal()[["origin", "actual", "expected"]].to_numpy(float)
    np.testing.assert_allclose(diagonal, [[2, 50, 60], [3, 70, 50]])
    (row,) = cc.backtest(cc.ChainLadder(), square, 3, horizon=1).outcomes().itertuples()
    assert (row.actual, row.expected) == pytest.approx((120, 110))
    # A period earlier only two origins and two ages were known.
    (row,) = cc.backtest(cc.ChainLadder(), square, 2).outcomes().itertuples()
    assert (row.actual, row.expected) == pytest.approx((100, 100))


def test_true_model_is_calibrated():
    rng = np.random.default_rng(1)
    means = np.outer(np.linspace(2000, 3000, 9), np.geomspace(0.4, 0.05, 9))
    squares = [
        cc.Triangle.from_array(3.0 * rng.poisson(means), cumulative=False, group=i) for i in range(150)
    ]
    (row,) = cc.backtest(cc.Tweedie(), squares, 9, replicates=400, **QUICK).scores().itertuples()
    assert row.ks < stats.kstwo.isf(0.01, 150)
    assert 0.82 < row.coverage_90 < 0.96


def test_ks_distance_handles_point_masses():
    # Half of the outcomes are 0, as forecast. The rest are spread evenly above.
    above = (np.arange(500) + 0.5) / 1000 + 0.5
    assert compute_ks_distance(np.r_[np.zeros(500), above], np.r_[np.full(500, 0.5), above]) < 0.001


def test_fit_receives_no_future_data(paid):
    cc.backtest(RecordingModel(), paid, 1994, **QUICK)
    assert len(RecordingModel.inputs) == 10
    for (triangle,) in (triangles.values() for triangles in RecordingModel.inputs):
        assert triangle.origins == tuple(range(1988, 1995))
        assert len(triangle.premium) == 7
        is_future = np.add.outer(range(7), range(7)) > 6
        np.testing.assert_array_equal(np.isnan(triangle.cumulative), is_future)
        np.testing.assert_array_equal(np.isnan(triangle.incremental), is_future)


def test_future_payments_do_not_change_forecasts(paid):
    triangles = list(paid.values())[:2]
    is_future = np.add.outer(range(10), range(10)) > 5
    inflated = [
        rebuild_triangle(t, t.cumulative * (1 + is_future), premium=t.premium * (1 + is_future[:, 0]))
        for t in triangles
    ]
    models = [cc.Mack(), cc.Tweedie(), cc.CSR(), cc.Runoff()]
    first, second = (
        cc.backtest(models, data, 1993, replicates=200, chains=1, warmup=60, draws=40, **QUICK).outcomes()
        for data in (triangles, inflated)
    )
    assert len(first) == 8
    forecast = ["model", "group", "expected", "sd", "lower", "upper"]
    pd.testing.assert_frame_equal(first[forecast], second[forecast], check_exact=True)
    assert (second["actual"] > first["actual"]).all()


def test_pooling_model_is_fitted_by_segment_unless_alone(paid):
    groups = list(paid)[:3]
    data = cc.Triangles([paid[g] for g in groups], segments=dict(zip(groups, "aab", strict=True)))
    settings = {"chains": 1, "warmup": 60, "draws": 40, **QUICK}
    for alone, fitted in ((False, groups[:2]), (True, groups[:1])):
        result = cc.backtest(cc.Runoff(), data, 1992, alone=alone, **settings)
        direct = cc.Runoff().fit(data.select(fitted).as_of(1992), pointwise=False, **settings)
        assert result.outcomes()["expected"][0] == pytest.approx(direct.totals()["reserve"][0], rel=1e-9)
    assert result.scores(by_segment=True)["n"].tolist() == [2, 1]


def test_failures_appear_in_table_and_scores(paid):
    first, second = list(paid)[:2]
    model = RecordingModel({first: cc.FitError("No fit."), second: ZeroDivisionError("by zero")})
    data = cc.Triangles(paid.values(), rejected={"duplicated": "Two values for one cell."})
    with pytest.warns(cc.ClaimcastWarning):
        result = cc.backtest({"partial": model, "mack": cc.Mack()}, data, 1997, **QUICK)
    assert get_scopes(result, "backtest-no-forecast") == [("partial",), ("mack",)]
    assert result.scores()[["n", "failed"]].to_numpy().tolist() == [[8, 3], [10, 1]]
    assert result.failures()["reason"].tolist()[:3] == [
        "No fit.",
        "ZeroDivisionError: by zero",
        "Two values for one cell.",
    ]
    assert "tie for the lowest CRPS on the 8 outcomes" in " ".join(repr(result).split())


@pytest.mark.parametrize("error_type", [cc.EngineError, MemoryError, OSError])
def test_environment_error_propagates(paid, error_type):
    with pytest.raises(error_type):
        cc.backtest(RecordingModel({next(iter(paid)): error_type("Unavailable.")}), paid, 1997)


def test_models_are_named_by_changed_parameters(paid):
    models = [cc.Mack(diagonals=5), cc.Tweedie(1), cc.Tweedie(1.0)]
    scores = cc.backtest(models, next(iter(paid.values())), 1997, replicates=20, **QUICK).scores()
    assert scores["model"].tolist() == ["Mack(diagonals=5)", "Tweedie", "Tweedie(power=1.0)"]


def test_differences_are_paired(paid):
    models = {
        "point": cc.ChainLadder(),
        "partial": RecordingModel({next(iter(paid)): cc.FitError("No fit.")}),
    }
    result = cc.backtest(models, paid, 1997, **QUICK)
    point, partial = (rows["crps"].to_numpy() for _, rows in result.outcomes().groupby("model", sort=False))
    (row,) = result.differences().itertuples()
    assert (row.model, row.baseline, row.n) == ("partial", "point", 9)
    assert (row.crps, row.baseline_crps) == pytest.approx((partial.mean(), point[1:].mean()))
    assert row.difference / row.difference_se == pytest.approx(stats.ttest_rel(partial, point[1:]).statistic)
    assert result.differences("partial")["difference"][0] == -row.difference
    with pytest.raises(cc.InputError, match="baseline"):
        result.differences("mack")


def test_segment_scores_match_separate_backtest(paid):
    groups = list(paid)
    data = cc.Triangles(paid.values(), segments=dict(zip(groups, "ababababbb", strict=True)))
    models = [cc.Mack(), cc.Tweedie()]
    result = cc.backtest(models, data, 1997, replicates=200, **QUICK)
    scores = result.scores(by_segment=True).query("segment == 'a'").drop(columns="segment")
    alone = cc.backtest(models, paid.select(groups[:8:2]), 1997, replicates=200, **QUICK)
    pd.testing.assert_frame_equal(scores.reset_index(drop=True), alone.scores())
    x, y = result.plot_segments().axes[0].lines[-1].get_data()
    assert np.abs(x - y).max() == pytest.approx(alone.scores()["ks"][1])


def test_quarterly_ages_are_scored_by_quarter():
    rng = np.random.default_rng(1)
    increments = rng.uniform(50, 100, (4, 8))
    triangle = cc.Triangle.from_array(
        increments, cumulative=False, origins=range(2019, 2023), ages=range(3, 25, 3)
    )
    result = cc.backtest(cc.ChainLadder(), triangle, "2022Q2", horizon=3)
    assert result.outcomes()["actual"][0] == pytest.approx(increments[2, 6:].sum() + increments[3, 2:5].sum())
    np.testing.assert_allclose(result.next_diagonal()["actual"], increments[[2, 3], [6, 2]])


def test_dominant_group_has_finding(paid):
    triangle = next(iter(paid.values()))
    copies = [rebuild_triangle(triangle, group=number) for number in range(20)]
    assert not cc.backtest(cc.Mack(), copies, 1997).warnings
    outlier = rebuild_triangle(triangle, group="outlier", premium=triangle.premium / 80)
    (finding,) = cc.backtest(cc.Mack(), [*copies, outlier], 1997).findings
    assert (finding.code, finding.location.scope) == ("backtest-dominant-group", ("Mack", "outlier"))
    assert "80%" in str(finding)


def test_always_failing_model_has_row(paid, tmp_path):
    result = cc.backtest(cc.Mack(tail=1.05), paid, 1997, **QUICK)
    assert result.scores()[["n", "failed"]].to_numpy().tolist() == [[0, 10]]
    assert result.failures()["reason"].str.contains("without a tail").all()
    assert "No model gave a forecast" in result.export(tmp_path / "report.html").read_text("utf-8")


def test_groups_without_outcome_need_horizon(paid):
    first, second = list(paid.values())[:2]
    result = cc.backtest(cc.Mack(), [first, second.as_of(1999)], 1997)
    assert result.unscored()["group"].tolist() == [second.group]
    assert result.scores()["n"].tolist() == [1]
    assert get_scopes(result, "backtest-no-outcome") == [()]
    with pytest.raises(cc.InputError, match="outcome") as raised:
        cc.backtest(cc.Mack(), second.as_of(1999), 1997)
    assert raised.value.message.options == (Option("horizon", 2),)
    (row,) = cc.backtest(cc.Mack(), second.as_of(1999), 1997, horizon=2).outcomes().itertuples()
    assert row.actual == second.as_of(1999).latest.sum() - second.as_of(1997).latest.sum()


def test_crps_is_scaled_by_paid_without_premium(paid):
    triangle = next(iter(paid.values()))
    with_premium, without = (
        cc.backtest(cc.Mack(), t, 1997) for t in (triangle, rebuild_triangle(triangle, premium=None))
    )
    ratio = without.scores()["crps"][0] / with_premium.scores()["crps"][0]
    assert ratio == pytest.approx(triangle.premium.sum() / triangle.as_of(1997).latest.sum())
    assert "total paid to date" in " ".join(repr(without).split())


def test_interrupted_run_resumes_from_checkpoint(paid, tmp_path, monkeypatch):
    path = tmp_path / "fits.jsonl"
    models = [cc.Tweedie(), RecordingModel()]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RecordingModel, "interrupt_after", 6)
        cc.backtest(models, paid, 1997, replicates=200, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-20])  # as if the power failed during the last line
    RecordingModel.inputs.clear()
    resumed = cc.backtest(models, paid, 1997, replicates=200, checkpoint=path)
    assert len(RecordingModel.inputs) == 5
    fresh = cc.backtest(models, paid, 1997, replicates=200, seed=resumed.provenance.seed)
    pd.testing.assert_frame_equal(resumed.outcomes(), fresh.outcomes(), check_exact=True)
    pd.testing.assert_frame_equal(resumed.next_diagonal(), fresh.next_diagonal(), check_exact=True)


def test_checkpoint_reuses_only_identical_fits(paid, tmp_path):
    first, second = list(paid.values())[:2]

    def count_fits(model=None, data=(first, second), as_of=1997, **options):
        RecordingModel.inputs.clear()
        cc.backtest(model or RecordingModel(), data, as_of, checkpoint=tmp_path / "fits", **QUICK | options)
        return len(RecordingModel.inputs)

    assert [count_fits(), count_fits()] == [2, 0]
    assert [
        count_fits(seed=2),
        count_fits(as_of=1996),
        count_fits(horizon=1),
        count_fits(RecordingModel({"other": None})),
    ] == [2] * 4
    for cell in ((0, 0), (9, 9)):  # one known at the cut, one of the outcome
        changed = second.cumulative.copy()
        changed[cell] += 1e-6
        assert count_fits(data=(first, rebuild_triangle(second, changed))) == 1


def test_checkpoint_restores_failures_and_findings(paid, tmp_path):
    error = cc.FitError(t"Give {Option('tail', 1.05)}.")
    models = {"partial": RecordingModel({next(iter(paid)): error}), "low": cc.BornhuetterFerguson(0.007)}
    first, resumed = (
        cc.backtest(models, paid, 1997, checkpoint=tmp_path / "fits", **QUICK) for _ in range(2)
    )
    assert len(RecordingModel.inputs) == 10
    assert len(first.fit_warnings())
    pd.testing.assert_frame_equal(resumed.fit_warnings(), first.fit_warnings())
    assert resumed.failures()["reason"].tolist() == ["Give tail=1.05."]
    table = build_report(resumed).with_syntax(Syntax.COMMAND_LINE).tables["failures"].frame
    assert table["reason"].tolist() == ["Give --tail 1.05."]


def test_checkpoint_of_earlier_release_is_rejected_unless_overwritten(paid, tmp_path):
    path = tmp_path / "fits.jsonl"
    header = json.dumps({"format": "claimcast backtest checkpoint 1", "seed": 77})
    path.write_text(header)
    with pytest.raises(cc.InputError, match=r"0\.2\.0.*seed 77"):
        cc.backtest(cc.Mack(), paid, 1997, checkpoint=path)
    assert path.read_text() == header
    cc.backtest(cc.Mack(), paid, 1997, checkpoint=path, overwrite=True)
    assert len(path.read_text().splitlines()) == 1 + len(paid)


def test_foreign_file_is_rejected_as_checkpoint(paid, tmp_path):
    path = tmp_path / "paid.csv"
    path.write_text("origin,age\n")
    with pytest.raises(cc.InputError, match="is not a backtest checkpoint"):
        cc.backtest(cc.Mack(), paid, 1997, checkpoint=path)
    assert path.read_text() == "origin,age\n"


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ([], {}, "empty"),
        (cc.Mack, {}, "not a reserving model"),
        ("mack", {}, "not a reserving model"),
        (cc.ExcessLayer("additive"), {}, "not a reserving model"),
        ([cc.Mack(), cc.Mack()], {}, "Two models"),
        (cc.Mack(), {"horizon": 0}, "horizon"),
        (cc.Mack(), {"draws": 100}, "for Stan models"),
        (cc.Mack(), {"replicates": 100}, "for Tweedie"),
        (cc.CSR(), {"draws": 1}, "draws.* is 1"),
        (cc.CSR(), {"jobs": 2}, "'jobs'"),
    ],
)
def test_invalid_arguments_are_rejected(paid, models, options, message):
    with pytest.raises(cc.InputError, match=message):
        cc.backtest(models, paid, 1997, **options)


def test_pp_plot_passes_through_percentiles(paid):
    result = cc.backtest(cc.Mack(), paid, 1997)
    x, y = result.plot().lines[-1].get_data()
    assert np.abs(x - y).max() == pytest.approx(result.scores()["ks"][0])
    assert np.isin(result.outcomes()["percentile"], x).all()
    with pytest.raises(cc.InputError, match="stochastic"):
        cc.backtest(cc.ChainLadder(), paid, 1997).plot()


def test_segment_legend_fits_long_names(paid):
    groups = list(paid)[:2]
    data = cc.Triangles([paid[g] for g in groups], segments=dict(zip(groups, "ab", strict=True)))
    models = {f"Mack's model, on the last {n} diagonals only": cc.Mack(diagonals=n) for n in (5, 6, 7)}
    figure = cc.backtest(models, data, 1997).plot_segments()
    figure.draw_without_rendering()
    assert figure.legends[0].get_window_extent().width < figure.bbox.width


def test_approximate_method_applies_to_supporting_models(paid, tmp_path):
    one, models = paid.select(next(iter(paid))), [cc.Runoff(), cc.CSR(), cc.Mack()]
    settings = {"chains": 1, "draws": 40, "checkpoint": tmp_path / "fits.txt", **QUICK}
    result = cc.backtest(models, one, 1993, method="approximate", warmup=40, **settings)
    direct = cc.Runoff().fit(one.as_of(1993), method="approximate", chains=1, draws=40, seed=QUICK["seed"])
    assert result.outcomes()["expected"][0] == pytest.approx(direct.totals()["reserve"][0])
    assert "(approximate method)" in repr(result)
    assert "without sampling, for Runoff." in build_report(result).assumptions["Method"]
    exact = cc.backtest(models, one, 1993, warmup=40, **settings)
    assert "The checkpoint supplied 2 fits." in build_report(exact).checks
    with pytest.raises(cc.InputError, match="CSR"):
        cc.backtest(models[1:], one, 1993, method="approximate")
    with pytest.raises(cc.InputError, match="warmup"):
        cc.backtest(models[0], one, 1993, method="approximate", warmup=40)
