"""The parameters of `MedicalTrend`: the user's judgement and priors."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from claimcast.bayes.judgement import Judgement
from claimcast.bayes.priors import POSITIVE_FAMILIES, Beta, LogNormal, Normal, Prior
from claimcast.bayes.value_types import YEARLY_RATE, PriorOf, UncertainNumber
from claimcast.core.messages import Option
from claimcast.core.parameters import Parameterized, parameter
from claimcast.health.parameters import (
    BENEFIT_CHANGES_OPTION,
    CORRELATION_NUMBER_OR_PRIOR,
    LAM_HELP,
    NEW_LEVELS_OPTION,
    RHO_HELP,
    ByProduct,
    require_defaults,
)
from claimcast.health.trend.value_types import (
    BenefitChanges,
    Disruptions,
    IndexLevels,
    Period,
    YearlyRatePrior,
)

_SD_PRIOR = PriorOf(*POSITIVE_FAMILIES)


@dataclass(frozen=True, kw_only=True)
class TrendParameters(Parameterized):
    disrupted: Iterable[Period] | Mapping[Period, Judgement | None] = parameter(
        Disruptions(),
        "The periods with a transient effect on all products, such as 2020 and 2021. A size that is not "
        "given is estimated.",
        default=(),
    )
    benefit_changes: Mapping[str, Any] | None = parameter(
        BenefitChanges(),
        "By product, the periods from which its claims change permanently, past or planned, and by which "
        "fraction. A size that is not given is estimated.",
        default=None,
        flag=str(BENEFIT_CHANGES_OPTION.flag),
    )
    index: Mapping[int, float] | pd.Series | None = parameter(
        IndexLevels(),
        "An external index by year, which claims follow one for one. Later years are its assumed future.",
        default=None,
    )
    index_growth: Judgement | None = parameter(
        YEARLY_RATE,
        "The yearly growth of the index after its last value.",
        default=None,
        label="Index",
        requires=("index",),
    )
    future_inflation: Judgement | None = parameter(
        YEARLY_RATE,
        "The common yearly rate from the end of the data on, instead of the fitted one.",
        default=None,
    )
    new_levels: Mapping[str, Judgement] | None = parameter(
        ByProduct(UncertainNumber(above=0)),
        "For a product with planned exposure and no claims, the expected claim per person and period in the "
        "year after the data.",
        default=None,
        default_text="from its peers",
        flag=str(NEW_LEVELS_OPTION.flag),
        label="New products' levels",
    )
    rho: float | Beta = parameter(
        CORRELATION_NUMBER_OR_PRIOR, RHO_HELP, default=Beta(6, 4), label="Correlation"
    )
    lam: float | Beta = parameter(CORRELATION_NUMBER_OR_PRIOR, LAM_HELP, default=0.25, label="Correlation")
    inflation_prior: Normal | None = parameter(
        YearlyRatePrior(),
        "The prior of the common yearly rate, or with an index of the rate above it.",
        default=None,
        default_text="Normal(0.035, 0.035), or with an index Normal(0.01, 0.03)",
        label="Inflation",
    )
    noise_prior: Prior | None = parameter(
        _SD_PRIOR,
        "The prior of the sd of one person's yearly claims, in the data's currency, at the median claim.",
        default=None,
        default_text="lognormal, with a 90% range of 0.5 to 14 times that claim",
        label="Noise",
    )
    sigma_a_prior: Prior = parameter(
        _SD_PRIOR,
        "The prior of the sd of the products' log levels.",
        default=LogNormal(-1.0, 0.7),
        label="Levels",
    )
    sigma_b_prior: Prior = parameter(
        _SD_PRIOR,
        "The prior of the sd of the products' rates.",
        default=LogNormal(-4.6, 0.8),
        label="Inflation",
    )
    sigma_walk_prior: Prior = parameter(
        _SD_PRIOR,
        "The prior of the sd of a product's yearly random-walk step.",
        default=LogNormal(-4.2, 0.9),
        label="Shocks",
    )
    sigma_lasting_prior: Prior = parameter(
        _SD_PRIOR,
        "The prior of the sd of a permanent shared shock.",
        default=LogNormal(-3.5, 1.1),
        label="Shocks",
    )
    sigma_passing_prior: Prior = parameter(
        _SD_PRIOR,
        "The prior of the sd of a transient shared shock.",
        default=LogNormal(-4.2, 1.0),
        label="Shocks",
    )
    sigma_season_prior: Prior = parameter(
        _SD_PRIOR, "The prior of the sd of the seasons' log factors.", default=LogNormal(-3.0, 0.8)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.future_inflation is not None:
            require_defaults(self, t"with {Option('future_inflation')}, which replaces it", "index_growth")
