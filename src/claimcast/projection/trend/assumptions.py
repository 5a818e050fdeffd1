"""The parameters of `AgeTrend`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from claimcast.bayes.judgement import Judgement
from claimcast.bayes.priors import (
    POSITIVE_FAMILIES,
    REAL_FAMILIES,
    Beta,
    LogNormal,
    Normal,
    Prior,
)
from claimcast.bayes.value_types import YEARLY_RATE, PriorOf
from claimcast.core.parameters import Parameterized, parameter
from claimcast.core.value_types import InvalidValueError, Number
from claimcast.projection.parameters import declare_disrupted, declare_name

MAX_YEAR_SPREAD = 2


def get_location_and_scale(prior: Any) -> tuple[float, float]:
    """Return the location and the scale of a normal, Cauchy or Student-t `prior`."""
    return (prior.mean, prior.sd) if isinstance(prior, Normal) else (prior.location, prior.scale)


class _DriftPrior(PriorOf):
    """A prior that is centred on a yearly rate. The text of a normal one is `MEAN~SD`."""

    @property
    def metavar(self) -> str:
        return "MEAN~SD"

    def validate(self, value: Any) -> Any:
        location, _ = get_location_and_scale(super().validate(value))
        YEARLY_RATE.validate(location)
        return value

    def parse_item(self, text: str) -> Any:
        prior = super().parse_item(text) if "(" in text else YEARLY_RATE.parse_item(text)
        if not self.has_type(prior):
            raise InvalidValueError(text, "MEAN~SD, such as 0.02~0.01")
        return prior


def declare_sd_prior(help: str, median: float, log_sd: float, label: str | None) -> Any:
    return parameter(
        PriorOf(*POSITIVE_FAMILIES),
        help,
        default=LogNormal(math.log(median), log_sd),
        default_text=f"lognormal, with median {median:g} and log sd {log_sd:g}",
        flag=False,
        label=label,
    )


@dataclass(frozen=True, kw_only=True)
class AgeTrendAssumptions(Parameterized):
    name: str = declare_name("age-trend")
    drift_prior: Prior = parameter(
        _DriftPrior(*REAL_FAMILIES),
        "The prior of the yearly drift in log claims that all ages share.",
        default=Normal(0.03, 0.02),
        default_text="normal, with mean 0.03 and sd 0.02, for health claims",
        flag="--drift",
        label="Drift",
    )
    disrupted: Sequence[int] = declare_disrupted()
    future_inflation: Judgement | None = parameter(
        YEARLY_RATE,
        "A yearly rate that replaces the common drift from the last year on. The shocks remain.",
        default=None,
        default_text="the fitted drift",
    )
    lasting_prior: Prior = declare_sd_prior(
        "The prior of the sd of a permanent shock to all ages.", 0.015, 0.55, "Permanent shocks"
    )
    passing_prior: Prior = declare_sd_prior(
        "The prior of the sd of a shock to all ages for one year.", 0.02, 0.55, "Transient shocks"
    )
    age_shock_prior: Prior = declare_sd_prior(
        "The prior of the sd of a permanent shock that is smooth in age. Where that sd differs from 0.03, "
        "the sds of the shocks to all ages and of the drift by age scale with it.",
        0.03,
        0.7,
        "Shocks by age",
    )
    age_drift_prior: Prior = declare_sd_prior(
        "The prior of the sd of a drift that is smooth in age.", 0.007, 0.7, "Drift by age"
    )
    noise_prior: Prior = declare_sd_prior(
        "The prior of the relative noise in a typical cell.", 0.02, 1.5, "Noise of a typical cell"
    )
    group_drift_prior: Prior = declare_sd_prior(
        "The prior of the sd of a group's deviation from the common drift.", 0.01, 0.6, None
    )
    correlation_prior: Prior = parameter(
        PriorOf(Beta),
        "The prior of the correlation between two groups' shocks.",
        default=Beta(2, 1),
        flag=False,
    )
    year_spread: float = parameter(
        Number(at_least=0, at_most=MAX_YEAR_SPREAD),
        "The log sd of each year's factor on its shocks, which makes their tails heavy. With 0 the shocks "
        "are normal.",
        default=1.1,
        label="Heavy tails",
    )
    age_reach: float = parameter(
        Number(at_least=1, at_most=200, unit="years"),
        "The range of ages over which shocks and drifts are correlated.",
        default=20.0,
        label="Model",
    )
