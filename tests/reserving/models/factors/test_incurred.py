"""The chain ladder family on incurred amounts, and the Munich chain ladder."""

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from tests.reserving.triangles import (
    PREMIUM,
    SMALL,
    SMALL_FACTORS,
    build_cumulative,
    compute_diagonal_index,
    fit_totals,
)

_ = np.nan
INCURRED = np.array([[160, 172, 176, 178], [185, 200, 199, _], [180, 201, _, _], [215, _, _, _]])
BOTH = build_cumulative(SMALL, incurred=INCURRED, premium=PREMIUM)


def simulate_claims(seed, size=12):
    """Return a triangle of paid and incurred amounts, and each origin's payments by the last age."""
    rng = np.random.default_rng(seed)
    cost = rng.gamma(25, 40, (size, 1))
    unpaid_share = np.cumprod(1 - rng.beta(8, 14, (size, size)), axis=1)
    paid = cost * (1 - unpaid_share)
    incurred = paid + cost * unpaid_share * rng.lognormal(-0.1, 0.1, unpaid_share.shape)
    observed = compute_diagonal_index(paid) < size
    return build_cumulative(
        np.where(observed, paid, _), incurred=np.where(observed, incurred, _), group=seed
    ), paid[:, -1]


@pytest.mark.parametrize("tail", [None, 1.03])
@pytest.mark.parametrize(
    "model_class", [cc.ChainLadder, cc.Mack, cc.CapeCod, cc.BornhuetterFerguson, cc.Benktander]
)
def test_incurred_basis_uses_incurred_ultimates_and_unpaid_reserve(model_class, tail):
    arguments = [0.8] if issubclass(model_class, cc.BornhuetterFerguson) else []
    fit = model_class(*arguments, basis="incurred", tail=tail).fit(BOTH)
    incurred_fit = model_class(*arguments, tail=tail).fit(BOTH.of_incurred())
    np.testing.assert_allclose(
        fit.reserves()[["ultimate", "sd"]], incurred_fit.reserves()[["ultimate", "sd"]]
    )
    np.testing.assert_allclose(fit.totals()["sd"], incurred_fit.totals()["sd"])
    assert list(fit.reserves()["latest"]) == list(BOTH.latest)
    assert fit.cash_flows()["payment"].sum() == approx(fit.totals()["ultimate"][0] - BOTH.latest.sum())
    assert fit.factors().equals(incurred_fit.factors())


def test_unpaid_amount_follows_payment_pattern():
    fit = cc.ChainLadder(basis="incurred").fit(BOTH)
    pattern = np.diff(np.cumprod([1, *SMALL_FACTORS, 178 / 170]))
    newest = fit.completed().query("origin == 4 and projected")["incremental"]
    shares = (newest / newest.sum()).to_numpy()
    assert [*shares[:3], shares[3:].sum()] == approx(pattern / pattern.sum())
    assert fit.reserves()["reserve"][0] == approx(8)


def test_ultimate_below_paid_is_reported():
    fit = cc.ChainLadder(basis="incurred", factors={3: 0.9}).fit(BOTH)
    locations = {finding.code: finding.location for finding in fit.findings}
    assert locations["incurred-ultimate-below-paid"].origin == 2


@pytest.mark.parametrize("model", [cc.Mack(basis="incurred"), cc.MunichChainLadder()])
def test_missing_incurred_amounts_raise(model):
    with pytest.raises(cc.InputError, match="needs incurred amounts"):
        model.fit(build_cumulative(SMALL))
    assert "no incurred" in model.fit([BOTH, build_cumulative(SMALL, group="b")]).failures()["reason"][0]


def test_munich_narrows_gap_and_outperforms_paid_chain_ladder():
    groups, outcomes = zip(*map(simulate_claims, range(20)), strict=True)
    munich, paid = (model.fit(groups).reserves() for model in (cc.MunichChainLadder(), cc.ChainLadder()))
    incurred = cc.ChainLadder(basis="incurred").fit(groups).reserves()
    gap = (munich["paid_ultimate"] - munich["incurred_ultimate"]).abs().mean()
    assert gap < (paid["ultimate"] - incurred["ultimate"]).abs().mean() / 2
    errors = [(table["ultimate"] - np.concatenate(outcomes)).abs().mean() for table in (munich, paid)]
    assert errors[0] < 0.7 * errors[1]


def test_munich_equals_chain_ladder_when_ratios_are_constant():
    both = build_cumulative(SMALL, incurred=SMALL * [1.5, 1.2, 1.1, 1])
    assert fit_totals(cc.MunichChainLadder(tail=1.1), both)["reserve"] == approx(
        fit_totals(cc.ChainLadder(tail=1.1), both)["reserve"]
    )


def test_munich_rejects_triangles_ending_at_different_ages():
    with pytest.raises(cc.FitError, match="origin 3 end at different ages"):
        cc.MunichChainLadder().fit(build_cumulative(SMALL, incurred=np.where(INCURRED == 201, _, INCURRED)))
