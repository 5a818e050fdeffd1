"""Newest origins without payments stop a Stan model, unless the data or an option explain them."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from claimcast.reserving.screening.unpaid_origins import reject_unexplained_origins
from tests.reserving.models.runoff.helpers import CASES, read_case

pytestmark = pytest.mark.filterwarnings("ignore::claimcast.ClaimcastWarning")

APPROXIMATE = {"seed": 1, "method": "approximate", "progress": False}


@pytest.fixture
def triangle():
    return read_case("two_empty_years")["all"]


@pytest.mark.parametrize("model", [cc.Runoff(), cc.CSR(), cc.GrowthCurve()], ids=["runoff", "csr", "growth"])
def test_unexplained_origins_raise_with_both_options(triangle, model):
    with pytest.raises(cc.FitError, match="2019, 2020") as raised:
        model.fit(replace(triangle, premium=np.r_[np.full(8, 1e7), np.nan, np.nan]))
    assert [option.name for option in raised.value.message.options] == ["closed", "late_start"]


def test_command_stops_and_each_advised_flag_gives_its_reserve(run, run_json):
    arguments = ["reserve", CASES / "two_empty_years.csv", "--cumulative", "--method=approximate", "--seed=1"]
    result = run(*arguments)
    assert result.exit_code == 2
    assert "--closed" in result.stderr
    assert run_json(*arguments, "--closed")["tables"]["totals"][0]["reserve"] == approx(10.2e6, rel=0.05)
    reserves = run_json(*arguments, "--late-start")["tables"]["reserves"]
    assert min(row["reserve"] for row in reserves[-2:]) > reserves[-3]["reserve"]


def test_closed_csr_equals_fit_without_those_origins(triangle):
    earlier = cc.Triangle.from_array(triangle.cumulative[:8], cumulative=True, origins=triangle.origins[:8])
    settings = {"seed": 1, "chains": 2, "warmup": 150, "draws": 150, "progress": False}
    closed, expected = cc.CSR(closed=True).fit(triangle, **settings), cc.CSR().fit(earlier, **settings)
    assert list(closed.reserves()["reserve"]) == approx(list(expected.reserves()["reserve"]))


def test_only_the_unexplained_group_fails(triangle):
    other = replace(triangle.as_of(2018), group="other")
    fit = cc.Runoff().fit(cc.Triangles([triangle, other]), **APPROXIMATE)
    assert (list(fit.failures()["group"]), list(fit.totals()["group"])) == (["all"], ["other"])


def test_evidence_of_business_or_a_precedent_is_accepted(triangle):
    late_payer = triangle.cumulative.copy()
    late_payer[3, :2] = 0
    for explained in (
        replace(triangle, premium=np.full(10, 1e7)),
        replace(triangle, incurred=triangle.cumulative + 1e5),
        cc.Triangle.from_array(late_payer, cumulative=True),
    ):
        assert not reject_unexplained_origins(cc.Triangles([explained])).failures


def test_closed_contradicts_late_start():
    with pytest.raises(cc.InputError, match="late_start"):
        cc.Runoff(closed=True, late_start=True)


def test_backtest_scores_closed_csr_and_continues_after_unexplained_origins():
    insurer = next(iter(cc.read_triangles(cc.example_path("schedule_p_workers_comp")).values()))
    amounts = np.where(np.arange(10)[:, None] < 8, insurer.cumulative, 0)
    square = cc.Triangle.from_array(amounts, cumulative=True, origins=insurer.origins)
    models = {"closed": cc.CSR(closed=True), "default": cc.CSR()}
    result = cc.backtest(models, square, as_of=1997, seed=1, chains=2, warmup=150, draws=150, progress=False)
    assert list(result.failures()["model"]) == ["default"]
    (outcome,) = result.outcomes().query("model == 'closed'").itertuples()
    assert outcome.expected == approx(outcome.actual, rel=0.5)
