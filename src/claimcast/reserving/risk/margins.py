"""Margins above the best estimate: IFRS 17's risk adjustment and the cost-of-capital risk margin."""

from collections.abc import Iterator, Sequence

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError
from claimcast.core.findings import Finding
from claimcast.core.validation import check_choice, check_number
from claimcast.reserving.projection import Projection
from claimcast.reserving.risk.discounting import (
    Discount,
    compute_discount_factors,
    compute_discount_factors_at,
)
from claimcast.reserving.risk.distributions import Distribution

COST_OF_CAPITAL = "cost-of-capital"
DEFAULT_LEVELS = {"quantile": 0.75, "tail-value": 0.4, "proportional-hazards": 1.85, COST_OF_CAPITAL: 0.06}
"""By method: a probability for the first two, then the index of the transform, then a yearly rate."""
QUADRATURE_POINTS = 20_000
HIGH_RATE = 0.2
"""A higher yearly rate is probably a typing error."""


def check_level(method: str, level: object) -> float:
    """Return `level` as a float if it is valid for `method`, or the method's default for None."""
    check_choice("method", method, DEFAULT_LEVELS)
    default = DEFAULT_LEVELS[method]
    if level is None:
        return default
    if method == "proportional-hazards":
        return check_number(f"The level of the method {method}", level, at_least=1, at_most=3)
    return check_number(f"The level of the method {method} (such as {default:g})", level, above=0, below=1)


def build_level_findings(method: str, level: float) -> Iterator[Finding]:
    """Yield a finding for a valid `level` that appears mistyped or meant for another method."""
    if method == COST_OF_CAPITAL and level > HIGH_RATE:
        yield Finding(
            "high-cost-of-capital",
            f"The cost of capital is {100 * level:g}% a year. Check it: 6% is 0.06.",
            parameter="level",
        )
    elif method == "quantile" and level < 0.5:
        yield Finding(
            "risk-adjustment-below-median",
            f"The risk adjustment is at the {100 * level:g}% quantile. Check it: 75% is 0.75.",
            parameter="level",
        )


def compute_risk_adjustment(
    distribution: Distribution, method: str = "quantile", level: float | None = None
) -> float:
    """Return a risk measure of `distribution` less its mean. The cost of capital is `compute_risk_margin`."""
    check_choice("method", method, [name for name in DEFAULT_LEVELS if name != COST_OF_CAPITAL])
    level = check_level(method, level)
    if method == "quantile":
        return distribution.quantile(level) - distribution.mean
    if method == "tail-value":
        return distribution.tail_value_at_risk(level) - distribution.mean
    # The proportional-hazards transform raises the survival function to the power 1 / level.
    survival = (np.arange(QUADRATURE_POINTS) + 0.5) / QUADRATURE_POINTS
    transformed_mean = distribution.quantiles(1 - survival**level).mean()
    return float(transformed_mean - distribution.quantiles(1 - survival).mean())


def compute_confidence_level(distribution: Distribution, adjustment: float) -> float:
    """Return the probability that the mean plus `adjustment` suffices."""
    return distribution.percentile(distribution.mean + adjustment)


def compute_run_off(projections: Sequence[Projection], discount: Discount | None) -> Floats:
    """Return the expected reserve at the start of each future year, discounted to then at forward rates."""
    years = np.concatenate([projection.future.payment_years for projection in projections])
    present_values = np.concatenate(
        [
            projection.future.sum_by_period(projection.expected)
            * compute_discount_factors(discount, projection.future)
            for projection in projections
        ]
    )
    remaining = np.bincount(years.astype(int), present_values)[::-1].cumsum()[::-1]
    return remaining / compute_discount_factors_at(discount, np.arange(len(remaining), dtype=float))


def compute_risk_margin(
    capital: float, projections: Sequence[Projection], discount: Discount | None, rate: float = 0.06
) -> float:
    """Return the present value of paying `rate` at each year's end on `capital`, run off with the reserve."""
    rate = check_level(COST_OF_CAPITAL, rate)
    reserves = compute_run_off(projections, discount)
    if capital <= 0:
        return 0
    if not len(reserves) or reserves[0] <= 0:
        raise FitError("The reserve is not positive, so capital cannot run off with it. Use another method.")
    capital_by_year = capital * np.maximum(reserves, 0) / reserves[0]
    year_ends = np.arange(1.0, len(reserves) + 1)
    return float(rate * capital_by_year @ compute_discount_factors_at(discount, year_ends))


def compute_present_values(projection: Projection, discount: Discount | None) -> Floats:
    """Return the present value of each origin's expected payments."""
    future = projection.future
    factors = compute_discount_factors(discount, future)
    return future.sum_by_origin(projection.expected * factors[future.period_index])
