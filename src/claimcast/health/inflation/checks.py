"""The findings of a fit of `ProductInflation`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from claimcast.bayes.posterior import Posterior
from claimcast.bayes.priors import LogNormal, Normal, Uniform
from claimcast.containers.experience import Experience
from claimcast.core.arrays import Floats
from claimcast.core.findings import Finding
from claimcast.core.messages import Message, Option
from claimcast.health.checks import check_last_period, check_outliers, locate_product
from claimcast.health.inflation.design import InflationDesign
from claimcast.health.parameters import BENEFIT_CHANGES_OPTION
from claimcast.report.table_format import format_amount

BOUND_Z_THRESHOLD = 2  # a bound that is nearer to the posterior mean visibly truncates the posterior
NEAR_BOUND_FACTOR = 2  # between a product's mean claim and the bound
LEVEL_Z_THRESHOLD = 3
MIN_HIERARCHICAL_LOG_SD = 0.75
MAX_PRIOR_RATE = 0.5  # a larger mean was probably typed in percentage points

_ALTERNATIVE = "MedicalTrend (--model medical-trend)"
_OUTLIER_HINT = Message(
    f"If it is correct, it moves this forecast and widens every interval: {_ALTERNATIVE} downweights it."
)
MODEL_CHECK_HINTS = {
    "cell": Message(t"Check that figure. {_OUTLIER_HINT}"),
    "period": Message(
        t"This model has no shock that products share. {_ALTERNATIVE} has, and takes {Option('disrupted')}."
    ),
    "step": Message(
        t"If its benefits changed, declare that to {_ALTERNATIVE}, with {BENEFIT_CHANGES_OPTION}."
    ),
    "curvature": Message(
        t"This model's trend is linear. {_ALTERNATIVE} compounds it, and takes {Option('disrupted')}."
    ),
    "noise": Message(
        f"This model has one noise per person for all products. {_ALTERNATIVE} has one for each."
    ),
}


def check_fit(
    data: Experience, design: InflationDesign, posterior: Posterior, forecast: pd.DataFrame
) -> Iterator[Finding]:
    yield from check_last_period(data)
    yield from check_outliers(data, _OUTLIER_HINT)
    level_prior, inflation_prior = design.assumptions.level_prior, design.assumptions.inflation_prior
    if isinstance(level_prior, Uniform):
        yield from _check_level_bounds(design, level_prior, posterior.get_draws("level") / design.unit)
    elif isinstance(level_prior, LogNormal):
        yield from _check_level_tails(design, level_prior)
    if isinstance(inflation_prior, Normal) and abs(inflation_prior.mean) >= MAX_PRIOR_RATE:
        yield Finding(
            "inflation-prior-implausible",
            t"The mean of {Option('inflation_prior')} is {inflation_prior.mean:.0%} a year. Rates are "
            t"fractions: 0.04 means 4%.",
        )
    for product in forecast["product"][forecast["lower"] < 0]:
        yield Finding(
            "interval-below-zero",
            "The 80% interval extends below zero. The model's errors are normal, which describes so noisy a "
            "product poorly.",
            location=locate_product(product),
        )


def _compute_mean_claims(design: InflationDesign) -> Floats:
    """Return each product's exposure-weighted mean claim, on the scaled axis."""
    histories = design.histories.values()
    means = [np.average(history.claims, weights=history.get_exposure(history.years)) for history in histories]
    return np.array(means) / design.unit


def _check_level_bounds(design: InflationDesign, prior: Uniform, level_draws: Floats) -> Iterator[Finding]:
    """`level_draws` are on the scaled axis."""
    products, claims = np.array(list(design.histories)), _compute_mean_claims(design)
    mean, margin = level_draws.mean(axis=0), BOUND_Z_THRESHOLD * level_draws.std(axis=0)
    # Noise alone can extend a small product's posterior to a bound, so its claims must be near it too.
    reaches_lower = (claims < NEAR_BOUND_FACTOR * prior.lower) & (mean - margin < prior.lower)
    reaches_upper = (claims > prior.upper / NEAR_BOUND_FACTOR) & (mean + margin > prior.upper)
    for side, bound, is_truncated in (
        ("lower", prior.lower, reaches_lower | (claims < prior.lower)),
        ("upper", prior.upper, reaches_upper | (claims > prior.upper)),
    ):
        for product in products[is_truncated]:
            yield Finding(
                "level-at-prior-bound",
                t"The level is truncated by the uniform prior's {side} bound, "
                t"{format_amount(bound * design.unit)} ({bound:g} times the median claim). That distorts "
                t"this forecast, and may distort the others. Give {Option('level', 'lognormal')}, widen "
                t"{Option('level_prior')}, or fit the product separately.",
                location=locate_product(product),
            )


def _check_level_tails(design: InflationDesign, prior: LogNormal) -> Iterator[Finding]:
    log_sd = prior.log_sd
    if design.assumptions.level == "hierarchical":
        log_sd = max(log_sd, MIN_HIERARCHICAL_LOG_SD)
    for product, claim in zip(design.histories, _compute_mean_claims(design), strict=True):
        if abs(np.log(max(claim, 1e-300)) - prior.log_mean) > LEVEL_Z_THRESHOLD * log_sd:
            yield Finding(
                "level-outside-prior",
                f"The claims are {claim:.2g} times the median, over {LEVEL_Z_THRESHOLD} standard deviations "
                "from the centre of the level prior. The model gives all products the same noise per "
                "person, so check the data, and fit such a product separately.",
                parameter="level_prior",
                location=locate_product(product),
            )
