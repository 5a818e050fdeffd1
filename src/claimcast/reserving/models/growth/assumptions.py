"""The parameters of a growth curve: its form, its last age and its priors."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from claimcast.bayes.priors import POSITIVE_FAMILIES, LogNormal, Normal, Prior, StudentT
from claimcast.bayes.value_types import PriorOf
from claimcast.core.parameters import Parameterized, parameter
from claimcast.core.value_types import Number
from claimcast.reserving.patterns.curves import declare_curve, declare_to_age
from claimcast.reserving.patterns.tails import LUMPED_SHARE, MAX_TAIL_YEARS

HALF_T = StudentT(3, 0, 1)
COMPANY_PRIORS = ("sd_ulr_prior", "sd_omega_prior", "sd_theta_prior")
PRIORS = ("ulr_prior", "omega_prior", "theta_prior", "sigma_prior", "sd_origin_prior", *COMPANY_PRIORS)
POOLING_PARAMETERS = (*COMPANY_PRIORS, "lkj_shape")
"""The parameters that have no effect on a company that is fitted alone."""
COMPANY_EFFECTS = ("ulr", "omega", "theta")
"""The posterior variables that differ by company."""


@dataclass(frozen=True)
class GrowthStructure:
    """The constants that affect predictions. Each fit stores the values that it was made with."""

    tail_years: float = MAX_TAIL_YEARS
    lumped_share: float = LUMPED_SHARE
    max_exponent: float = 100  # keeps the most extreme draws of a prior finite
    max_redraws: int = 2000


def _declare_prior(help_text: str, default: Prior = HALF_T, default_text: str | None = None) -> Any:
    return parameter(
        PriorOf(*POSITIVE_FAMILIES),
        help_text,
        default=default,
        default_text=default_text,
        flag=False,
        label="Priors",
        kw_only=True,
    )


@dataclass(frozen=True)
class GrowthAssumptions(Parameterized):
    curve: Literal["loglogistic", "weibull"] = declare_curve()
    to_age: float | None = declare_to_age()
    ulr_prior: Prior = _declare_prior(
        "The industry's ultimate loss ratio.",
        LogNormal(math.log(0.6), math.log(2)),
        "LogNormal(log 0.6, log 2)",
    )
    omega_prior: Prior = _declare_prior("The steepness of the industry's curve.", Normal(2, 1))
    theta_prior: Prior = _declare_prior(
        "The age in years by which half is paid, or 63% on a Weibull curve.", Normal(4, 1)
    )
    sigma_prior: Prior = _declare_prior("The sd of the logarithm of a cumulative amount.")
    sd_origin_prior: Prior = _declare_prior("The sd of loss ratios between a company's origins.")
    sd_ulr_prior: Prior = _declare_prior("The sd of loss ratios between companies.")
    sd_omega_prior: Prior = _declare_prior("The sd of omega between companies.")
    sd_theta_prior: Prior = _declare_prior("The sd of theta between companies, in years.")
    lkj_shape: float = parameter(
        Number(above=0),
        "The shape of the LKJ prior on the correlations of the company effects. Larger values favour "
        "weaker correlations.",
        default=2,
        flag=False,
        label="Priors",
        kw_only=True,
    )
