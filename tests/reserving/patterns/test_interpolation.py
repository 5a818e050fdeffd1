"""The interpolated development pattern, and the timing of a selected tail."""

import numpy as np
import pytest
from pytest import approx

import claimcast as cc
from claimcast.reserving.patterns.interpolation import DevelopmentCurve
from claimcast.reserving.patterns.tails import split_tail_factor
from tests.reserving.delays import DELAYS, compute_developed_share


def compute_true_shares(delay, ages):
    return np.array([compute_developed_share(delay, age) for age in ages])


def build_curve(delay, ages):
    shares = compute_true_shares(delay, ages)
    return DevelopmentCurve.from_factors(ages, shares[1:] / shares[:-1], 12, tail=1 / shares[-1])


@pytest.mark.parametrize("first_age", [3, 6, 12])
def test_exponential_delay_is_exact_at_every_age(first_age):
    curve, ages = build_curve(DELAYS["exponential"], range(first_age, 61, 12)), range(120)
    assert curve.compute_shares(ages) == approx(compute_true_shares(DELAYS["exponential"], ages), abs=1e-5)


@pytest.mark.parametrize("delay", DELAYS.values(), ids=DELAYS)
def test_yearly_factors_give_quarterly_shares(delay):
    curve, ages = build_curve(delay, range(12, 61, 12)), range(3, 73, 3)
    assert curve.compute_shares(ages) == approx(compute_true_shares(delay, ages), abs=0.005)


@pytest.mark.parametrize("factors", [[], [1.0], [2, 1, 1.3, 1], [1.4, 0.9, 1.05, 0.98], [900, 1.00001, 3]])
@pytest.mark.parametrize("tail", [1, 0.97, 1.2])
def test_irregular_factors_are_reproduced_monotonically(factors, tail):
    ages = 12 * np.arange(1, len(factors) + 2)
    curve = DevelopmentCurve.from_factors(ages, factors, 12, tail)
    assert curve.compute_factors(ages) == approx([*factors, tail], rel=1e-12)
    for increments in np.diff(curve.compute_shares(range(ages[-1] + 13))).reshape(-1, 12):
        assert np.abs(increments).sum() == approx(abs(increments.sum()), abs=1e-12)
    assert list(curve.compute_shares([0, 10_000])) == [0, 1]


@pytest.mark.parametrize("factors", [[], [1, 1], [2, np.nan], [1.5, 1.2, 0.99]])
@pytest.mark.parametrize("tail", [0.9, 1 + 1e-9, 1.05, 50])
@pytest.mark.parametrize("step_months", [1, 12])
def test_tail_steps_multiply_to_selected_factor(factors, tail, step_months):
    steps = split_tail_factor(tail, np.array(factors, dtype=float), step_months)
    assert steps.prod() == approx(tail, rel=1e-13)
    assert len(steps) * step_months <= 360


def test_tail_after_short_pattern_is_paid_within_few_years():
    steps = split_tail_factor(1.005, np.array([2, 1.3, 1.05, 1.01, 1, 1, 1, 1, 1, 1, 1]), step_months=1)
    assert steps[:12].prod() > 1.004
    assert len(steps) < 60


@pytest.mark.parametrize("basis", ["paid", "incurred"])
def test_tail_has_true_cash_flows_and_present_value(basis):
    shares = compute_true_shares(DELAYS["exponential"], range(12, 601, 12))
    is_observed = np.add.outer(range(5), range(5)) < 5
    paid, incurred = np.where(is_observed, 1000 * shares[:5], np.nan), np.where(is_observed, 1000, np.nan)
    triangle = cc.Triangle.from_array(paid, cumulative=True, incurred=incurred)
    fit = cc.ChainLadder(basis=basis, tail=1 / shares[4] if basis == "paid" else None).fit(triangle)
    payments = sum(1000 * np.diff(shares)[index : index + 40] for index in range(5))
    cash_flows = fit.cash_flows(discount=0.05)
    assert list(cash_flows["payment"][:8]) == approx(payments[:8])
    assert cash_flows["payment"].sum() == approx(1000 * (1 - shares[:5]).sum(), rel=1e-12)
    assert cash_flows["discounted"].sum() == approx(payments @ 1.05 ** -(np.arange(40) + 0.5), rel=1e-5)
