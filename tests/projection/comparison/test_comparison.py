"""The rolling comparison, repeatedst an explicit loop."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from tests.projection.tables import build_example_table, build_test_model, pivot_to_grid, replace_cells

NAMES = ["lc", "plat2", "rusam2"]


@pytest.fixture(scope="module")
def comparison():
    return cc.compare_projections(
        build_example_table(),
        NAMES,
        bands=[(51, 55), (56, 70)],
        average_of=["lc", "plat2"],
        replicates=100,
        seed=1,
    )


def test_errors_and_ranks(comparison):
    table, errors = build_example_table(), {}
    for name in NAMES:
        fits = [
            build_test_model(name).fit(table.select(years=(first, first + 2))) for first in range(2017, 2021)
        ]
        errors[name] = (
            np.column_stack([pivot_to_grid(fit.forecast())[:, -1] for fit in fits]) - table.values[:, 4:]
        )
    errors["average"] = (errors["lc"] + errors["plat2"]) / 2
    for band, rows in {"all": np.s_[:], "51-55": np.s_[:5], "56-70": np.s_[5:]}.items():
        summary = comparison.summary(band).set_index("model")
        mae = pd.DataFrame({name: np.abs(error[rows]).mean(axis=0) for name, error in errors.items()})
        rmse = pd.DataFrame(
            {name: np.sqrt((error[rows] ** 2).mean(axis=0)) for name, error in errors.items()}
        )
        for measure, yearly in {"mae": mae, "rmse": rmse}.items():
            assert summary[measure].to_dict() == pytest.approx(yearly.mean().to_dict())
            assert summary[f"{measure}_rank_sum"].to_dict() == yearly.rank(axis=1).sum().to_dict()
        assert summary["mae_rank_sum"].is_monotonic_increasing
    insured = table.exposure[:, 4:]
    relative = (insured * errors["lc"]).sum(axis=0) / (insured * table.values[:, 4:]).sum(axis=0)
    assert comparison.summary().set_index("model")["total_error"]["lc"] == pytest.approx(
        np.abs(relative).mean()
    )


def test_coverage_matches_intervals(comparison):
    cells = comparison.forecasts()
    inside = cells["actual"].between(cells["lower"], cells["upper"]).groupby(cells["model"]).mean()
    assert comparison.summary().set_index("model")["coverage"].to_dict() == pytest.approx(inside.to_dict())


def test_intervals_match_bootstrap_of_window():
    table, options = build_example_table(years=(2020, 2024)), {"noise": True, "drift_uncertainty": False}
    rolling = cc.compare_projections(
        table, ["cbd"], replicates=4000, interval=0.8, seed=1, **options
    ).forecasts()
    direct = cc.GAPC.cbd().fit(table.select(years=(2020, 2022))).bootstrap(4000, seed=2, **options)
    bounds = direct.forecast(interval=0.8).query("year == 2024")
    widths = [(frame["upper"] - frame["lower"]).to_numpy() for frame in (rolling, bounds)]
    assert widths[0] == pytest.approx(widths[1], rel=0.08)


def test_future_years_do_not_change_forecasts(comparison):
    changed = replace_cells(build_example_table(), np.s_[:, -2:], 9999)
    with ThreadPoolExecutor(2) as pool:
        repeated = cc.compare_projections(
            changed, NAMES, average_of=["lc", "plat2"], replicates=100, seed=1, executor=pool
        )
    columns = ["value", "lower", "upper"]
    pd.testing.assert_frame_equal(repeated.forecasts()[columns], comparison.forecasts()[columns])


def test_default_models_and_aic_ranks():
    result = cc.compare_projections(build_example_table(years=(2019, 2024)), replicates=None)
    presets = {"lc", "rh", "apc", "cbd", "m7", "plat", "plat2", "rusam"}
    assert set(result.summary()["model"]) == {*presets, "lca", "fdm", "rusam2", "average"}
    assert set(result.criteria()["model"]) == presets
    assert result.summary()["coverage"].isna().all()
    fits = result.statistics().query("last_year == 2022").dropna(subset="aic_rank")
    assert fits["aic_rank"].tolist() == fits["aic"].rank().tolist()


def test_failed_model_ranks_last():
    models = {"poisson": cc.GAPC.cbd(), "gamma": cc.GAPC.lc(family="gamma")}
    result = cc.compare_projections(replace_cells(build_example_table(), (3, 0), 0), models, replicates=None)
    assert result.summary().set_index("model")["failed"].to_dict() == {"poisson": 0, "gamma": 1}
    assert result.errors().query("model == 'gamma' and year == 2021")["mae_rank"].eq(2).all()
    scopes = [finding.location.scope for finding in result.findings if finding.code == "fold-failed"]
    assert scopes == [("gamma",)]
    assert "age 54 in 2017" in result.failures()["reason"].item()


def test_windows_with_gap_are_skipped():
    result = cc.compare_projections(
        replace_cells(build_example_table(), np.s_[:, 1], np.nan), ["lc"], replicates=None
    )
    assert result.errors()["year"].unique().tolist() == [2023, 2024]
    (finding,) = [finding for finding in result.findings if finding.code == "fold-skipped"]
    assert "2021" in str(finding)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 7}, "9 consecutive years"),
        ({"models": ["lc", "lc"]}, "Two models are named 'lc'"),
        ({"models": ["m8"]}, "pivot"),
        ({"models": ["lc", "apc"], "average_of": ["lc", "m7"]}, "m7"),
        ({"bands": [(1, 5)]}, "band 1-5"),
        ({"replicates": None, "noise": True}, "replicates"),
    ],
)
def test_invalid_options_are_rejected(options, message):
    with pytest.raises(cc.InputError, match=message):
        cc.compare_projections(build_example_table(), **options)


def test_several_tables_are_ranked_together():
    tables = {
        "young": build_example_table(ages=(21, 32)),
        "old": build_example_table(ages=(61, 72), years=(2019, 2024)),
    }
    names = ["lc", "cbd", "rusam2"]
    joint = cc.compare_projections(tables, names, bands=[], replicates=None)
    separate = {name: cc.compare_projections(item, names, replicates=None) for name, item in tables.items()}
    sums = sum(item.summary().set_index("model")["mae_rank_sum"] for item in separate.values())
    assert joint.summary().set_index("model")["mae_rank_sum"].to_dict() == sums.to_dict()
    old_forecasts = joint.forecasts().query("group == 'old'").drop(columns="group").reset_index(drop=True)
    pd.testing.assert_frame_equal(old_forecasts, separate["old"].forecasts())
    errors = joint.forecasts().eval("error = abs(value / actual - 1)").groupby("model")["error"].mean()
    assert joint.summary().set_index("model")["relative_error"].to_dict() == pytest.approx(errors.to_dict())
    assert joint.plot_forecasts(group="old").axes[0].lines[0].get_xdata()[0] == 61
    assert "young, old" in repr(joint._build_report().assumptions)
