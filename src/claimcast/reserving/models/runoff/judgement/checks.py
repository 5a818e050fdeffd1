"""Findings for judgement that is valid, and is applied, but is probably mistyped or contradicts the data."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from claimcast.bayes.judgement import format_judgement, get_mean_and_sd
from claimcast.core.arrays import Floats
from claimcast.core.findings import Finding, Location
from claimcast.core.messages import Option
from claimcast.reserving.future import get_age_step
from claimcast.reserving.models.runoff.judgement.development import compute_benchmark_multipliers
from claimcast.reserving.models.runoff.judgement.plan import Plans
from claimcast.reserving.models.runoff.judgement.resolution import ResolvedJudgement
from claimcast.reserving.models.runoff.payment_data import PaymentData
from claimcast.reserving.screening.tail_factor import check_tail_factor

MIN_TAIL_PROBABILITY = 0.005
"""A plan or benchmark conflicts with the data if the model gives it less than this on either side."""
MIN_BENCHMARK_TAIL = 1.002
MAX_GROWTH_RATIO = 4
"""The limit on a benchmark factor's excess over 1, relative to the model's, and on its reciprocal."""
MIN_RESERVE_EFFECT = 0.1
"""The share of the reserve from which the effect of one benchmark factor is material."""
MAX_RATE_EXCESS = 0.15
"""The limit on a yearly rate, or its sd, above the past rate."""
MAX_FINAL_PAYMENT_RATIO = 0.5
"""The limit on the last payment of a tail curve over its mean payment."""
MIN_PLANNED_SD_RATIO = 0.05
"""The limit on the reserve's sd with plans over its sd without judgement."""


def check_judgement(data: PaymentData, expected: Floats, unadjusted: Floats) -> Iterator[Finding]:
    """Yield the findings for the tail, the benchmark and inflation.

    `expected` has the means as origins by ages, and `unadjusted` the reserve's draws without judgement.
    """
    yield from _check_tail(data, expected)
    yield from _check_benchmark(data, expected, unadjusted)
    yield from _check_rates(data.judgement)
    if data.judgement.price_index is not None:
        yield from data.judgement.price_index.findings


def _check_rates(judgement: ResolvedJudgement) -> Iterator[Finding]:
    """Detect values such as 0.5 for half a percent, or 0.2 for 0.02."""
    rates = {"extra_inflation": (judgement.extra_inflation, 0.0)}
    if judgement.price_index is not None:
        rates["future_inflation"] = judgement.price_index.future_rate, judgement.price_index.max_past_rate
    for name, (rate, past_rate) in rates.items():
        if rate is None:
            continue
        mean, sd = get_mean_and_sd(rate)
        if max(mean - past_rate, -mean, sd - past_rate) >= MAX_RATE_EXCESS:
            yield Finding(
                "inflation-rate-extreme",
                t"{Option(name)} is {format_judgement(rate, percent=True)} in every future year. Check that "
                t"it is a fraction: 2% is 0.02.",
            )


def _check_tail(data: PaymentData, expected: Floats) -> Iterator[Finding]:
    tail, to_age, triangle = data.judgement.tail, data.judgement.to_age, data.triangle
    if tail is None:
        return
    last_age_months = triangle.timeline.age_months[-1]
    if to_age is not None and to_age >= last_age_months:
        yield Finding(
            "tail-end-in-months",
            t"The tail continues to the age of {to_age:g} years, and the data end at {last_age_months} "
            t"months. If you meant months, give {Option('to_age')} in years.",
        )
    if not isinstance(tail, str):
        last_age_share = expected[:, -1].sum() / expected.sum()
        yield from check_tail_factor(get_mean_and_sd(tail)[0], last_age_share, len(triangle.ages))


def _check_benchmark(data: PaymentData, expected: Floats, unadjusted: Floats) -> Iterator[Finding]:
    factors, is_future = data.judgement.benchmark, data.is_future
    if factors is None:
        return
    if factors[-1] > MIN_BENCHMARK_TAIL and data.judgement.tail is None:
        yield Finding(
            "benchmark-tail-unused",
            t"The benchmark has a factor of {factors[-1]:.4g} beyond the last age, which the reserve omits. "
            t"To include it, give it as {Option('tail')}.",
        )
    is_developing = is_future[:, 1:] & (expected[:, 1:] > 0)
    age_indices = np.flatnonzero(is_developing.any(axis=0) & np.isfinite(factors[:-1]))
    if not age_indices.size:
        return
    mask, cumulative, reserve = (
        is_developing[:, age_indices],
        expected.cumsum(axis=1),
        expected[is_future].sum(),
    )
    benchmark = factors[age_indices]
    fitted = (mask * cumulative[:, age_indices + 1]).sum(axis=0) / (mask * cumulative[:, age_indices]).sum(
        axis=0
    )
    effects = np.abs(benchmark / fitted - 1) * (cumulative[:, -1] @ mask) / reserve
    is_too_high = benchmark - 1 > MAX_GROWTH_RATIO * (fitted - 1)
    is_too_low = fitted - 1 > MAX_GROWTH_RATIO * (benchmark - 1)
    is_outlier = (effects > MIN_RESERVE_EFFECT) & (is_too_high | is_too_low)

    full_weights = np.isfinite(factors[:-1]).astype(float)
    multipliers = compute_benchmark_multipliers(factors, full_weights, expected, is_future)
    reserve_ratio = (multipliers * expected)[is_future].sum() / reserve
    if is_outlier.any() or _is_extreme((unadjusted < reserve_ratio * unadjusted.mean()).mean()):
        index = int((np.where(is_outlier, effects, 0) if is_outlier.any() else effects).argmax())
        age = data.triangle.ages[int(age_indices[index])]
        yield Finding(
            "benchmark-conflict",
            f"The benchmark conflicts with the data: alone it gives {reserve_ratio:,.2f} times the model's "
            f"reserve. Its factor from age {age} is {benchmark[index]:.4g}, and the model's "
            f"{fitted[index]:.4g}. Check that it is for the same ages, and that each factor is to the "
            "next age.",
            location=Location(age=age),
        )


def check_tail_curve(data: PaymentData, tail_payments: Floats) -> Iterator[Finding]:
    """Yield a finding if the curve is truncated early. `tail_payments` has the means by tail age."""
    triangle = data.triangle
    if (
        data.judgement.to_age is None
        and tail_payments[-1] > MAX_FINAL_PAYMENT_RATIO * tail_payments.mean() > 0
    ):
        years = (triangle.timeline.age_months[-1] + get_age_step(triangle) * len(tail_payments)) / 12
        yield Finding(
            "tail-curve-truncated",
            t"Payments decay so slowly that the tail curve is truncated at the age of {years:.3g} years, and "
            t"the reserve depends on that age. Set it with {Option('to_age')}, or give a tail factor.",
        )


def check_plans(plans: Plans, planned_sd: float, unadjusted_sd: float) -> Iterator[Finding]:
    """Yield the findings for `plans`. The sds are the reserve's, with all judgement and without any."""
    assert plans.triangle.premium is not None
    for index, (target, sd) in plans.targets.items():
        draws, premium, paid = plans.reserves[index], plans.triangle.premium[index], plans.paid[index]
        if sd >= max(premium, target + paid):
            yield Finding(
                "plan-sd-extreme",
                f"A planned loss ratio has the sd {sd / premium:.0%}, so its weight is negligible. For 5 "
                "points, give 0.05.",
                parameter="loss_ratio",
            )
        if _is_extreme(ndtr((target - draws) / max(sd, premium / 1000)).mean()):
            origin = plans.triangle.origins[index]
            lower, upper = (paid + np.quantile(draws, [0.05, 0.95])) / premium
            note = " The amount paid already exceeds the plan." if target < 0 else ""
            yield Finding(
                "plan-conflict",
                f"The planned loss ratio of origin {origin}, {(target + paid) / premium:.1%}, conflicts with "
                f"the data, which give {lower:.1%} to {upper:.1%} (90% interval).{note} Check the plan and "
                "the premium, or give the plan a larger sd.",
                parameter="loss_ratio",
                location=Location(origin=origin),
            )
    if planned_sd < MIN_PLANNED_SD_RATIO * unadjusted_sd:
        yield Finding(
            "plan-removes-uncertainty",
            "The planned loss ratios are so certain that the reserve has almost no range. If the outcome can "
            "differ from the plan, give each an sd: 0.75~0.05, or Normal(0.75, 0.05).",
            parameter="loss_ratio",
        )


def _is_extreme(probability: float) -> bool:
    return not MIN_TAIL_PROBABILITY < probability < 1 - MIN_TAIL_PROBABILITY
