"""The prose and the labels of a reserving report."""

import pytest

import claimcast as cc
from claimcast.report.result import build_report
from claimcast.reserving.risk_report import build_risk_report
from tests.reserving.triangles import (
    SMALL,
    build_cumulative,
    build_incremental,
    load_civil,
    simulate_increments,
)

PAID = build_cumulative(SMALL, origins=range(2020, 2024))


@pytest.mark.parametrize(("tail", "phrase"), [(None, "no tail"), (1.05, "a tail")])
def test_answer_states_valuation_tail_and_present_value(tail, phrase):
    fit = cc.ChainLadder(tail=tail).fit(PAID)
    answer = str(build_risk_report(fit, [], 0.05).answer)
    assert answer.startswith("The undiscounted reserve as of 2023 is")
    assert f"includes {phrase} beyond the last age in the data, 48 months" in answer
    assert f"present value is {fit.discounted(0.05)['discounted'][0]:.1f}" in answer


def test_total_states_independence_and_long_names_are_truncated():
    name = "The Very Long Named Mutual Fire and Casualty Insurance Company of Ohio"
    fit = cc.Mack().fit(
        cc.Triangles([build_incremental(simulate_increments(n), group=f"{name} {n}") for n in (1, 2)])
    )
    assert "if the groups are independent" in str(fit._build_report().answer)
    ax = fit.plot()
    ax.figure.draw_without_rendering()
    assert ax.get_position().width > 0.35
    assert [label.get_text()[-6:] for label in ax.get_yticklabels()] in (
        ["Ohio 1", "Ohio 2"],
        ["Ohio 2", "Ohio 1"],
    )


def test_largest_residual_is_reported_for_each_model():
    fit = cc.Tweedie().fit(load_civil())
    cells = fit.completed().dropna(subset="residual")
    largest = cells.loc[cells["residual"].abs().idxmax()]
    (check,) = fit._build_report().checks
    assert f"residual is {abs(largest['residual']):.1f}" in check
    assert f"origin {largest['origin']} at age {largest['age']}." in check
    chain_ladder = cc.ChainLadder().fit(load_civil())
    checks = cc.compare_reserves({"odp": fit, "cl": chain_ladder})._build_report().checks
    assert list(map(str, checks)) == [f"odp: {check}", f"cl: {chain_ladder._build_report().checks[0]}"]


def test_ages_are_plotted_with_their_unit():
    in_months = build_cumulative(SMALL, origins=range(2020, 2024), ages=[12, 24, 36, 48])
    assert cc.ChainLadder().fit(in_months).plot_triangle().get_xlabel() == "Age in months"
    assert cc.ChainLadder().fit(PAID).plot_development().axes[-1].get_xlabel() == "Age in years"


def test_runoff_report_does_not_resample(monkeypatch):
    fit = cc.Runoff().fit(
        load_civil(), seed=1, chains=1, warmup=40, draws=30, max_treedepth=4, progress=False
    )
    monkeypatch.setattr("claimcast.bayes.model.run_job", lambda *_, **__: pytest.fail("Stan ran again"))
    for plot in build_report(fit).plots.values():
        assert plot.draw().figure.axes
