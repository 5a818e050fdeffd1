"""A comparison of fitted reserving models."""

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from claimcast.core.findings import Failure
from claimcast.core.messages import Message, Option
from tests.reserving.triangles import (
    SMALL,
    build_cumulative,
    build_incremental,
    load_civil,
    simulate_increments,
)


@pytest.fixture(scope="module")
def triangles():
    """Return two triangles that fit, and one that does not."""
    bad = build_cumulative(SMALL * [0, 1, 1, 1] + np.diag([0, 0, 0, 5])[:, ::-1], group="bad")
    first, second = (
        build_incremental(simulate_increments(seed), group=name) for seed, name in ((1, "a"), (2, "b"))
    )
    return cc.Triangles([first, bad, second])


def test_comparison_tables_match_fits():
    paid = load_civil()
    fits = [cc.ChainLadder().fit(paid), cc.Mack().fit(paid), cc.Tweedie(2).fit(paid).bootstrap(200, seed=1)]
    comparison = cc.compare_reserves(fits)
    summary, table = comparison.summary(), comparison.table("sd")
    assert list(summary["model"]) == ["Chain ladder", "Mack", "Tweedie, power 2, bootstrap"]
    assert list(summary["reserve"]) == approx([fit.totals()["reserve"][0] for fit in fits])
    assert list(summary["quantile_0.995"][1:]) == approx(
        [fit.quantile(0.995)["reserve"][0] for fit in fits[1:]]
    )
    assert list(table["origin"]) == list(paid.origins)
    assert list(table["Mack"]) == list(fits[1].reserves()["sd"])
    assert [text.get_text() for text in comparison.plot().get_legend().texts][:3] == list(summary["model"])
    assert not comparison.warnings


def test_comparison_has_no_total_if_a_model_lacks_a_group(triangles):
    fits = {"all": cc.Mack().fit(triangles), "one": cc.Mack().fit(triangles.select("b"))}
    comparison = cc.compare_reserves(fits)
    for get_total in (comparison.summary, comparison.plot):
        with pytest.raises(cc.FitError, match=r"a, bad.*select\(\['b'\]\)"):
            get_total()
    assert list(comparison.summary("b")["reserve"]) == [fits["one"].totals()["reserve"][0]] * 2
    assert list(comparison.table(by="group")["one"].isna()) == [True, False]


@pytest.mark.parametrize(
    ("model", "values", "code"),
    [
        (cc.Mack(), SMALL * 1.01, "comparison-different-data"),
        (cc.Mack(tail=1.1), SMALL, "comparison-different-tails"),
    ],
)
def test_comparison_warns_of_different_data_or_tails(model, values, code):
    fits = [cc.Mack().fit(build_cumulative(SMALL)), model.fit(build_cumulative(values))]
    with pytest.warns(cc.ClaimcastWarning):
        comparison = cc.compare_reserves(fits)
    assert list(comparison.fits) == ["Mack (1)", "Mack (2)"]
    assert [finding.code for finding in comparison.findings] == [code]


def test_failed_model_becomes_finding():
    failure = Failure(Message(t"Give {Option('tail', 1.05)}."))
    comparison = cc.ReserveComparison({"bad": failure, "mack": cc.Mack().fit(build_cumulative(SMALL))})
    (finding,) = comparison.findings
    assert (finding.code, finding.location.scope, finding.parameter) == (
        "comparison-model-failed",
        ("bad",),
        "tail",
    )
    assert list(comparison.fits) == ["mack"]
    with pytest.raises(cc.FitError) as raised:
        cc.ReserveComparison({"bad": failure})
    assert raised.value.message.options == failure.message.options


@pytest.mark.parametrize("fits", [[], [cc.Mack()], cc.Mack()])
def test_comparison_requires_fits(fits):
    with pytest.raises(cc.InputError, match="fitted reserving models"):
        cc.compare_reserves(fits)
