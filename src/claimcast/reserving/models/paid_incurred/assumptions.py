"""The parameters and constants that the paid-incurred model adds to those of the run-off model."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from claimcast.bayes.judgement import Judgement
from claimcast.bayes.priors import LogNormal
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Number
from claimcast.reserving.models.runoff.assumptions import (
    EXPONENT,
    SCALE_PRIOR,
    SD,
    RunoffAssumptions,
    declare_hyperparameter,
)
from claimcast.reserving.models.runoff.judgement.spec import (
    TAIL_END_AGE,
    TAIL_END_AGE_HELP,
    ByGroup,
    build_tail_type,
)

ADEQUACY_SDS = ("market_adequacy_sd", "adequacy_sd", "origin_adequacy_sd", "origin_adequacy_jump_sd")

_SHARE = Number(above=0, below=1)
_SLOPE = Number(at_least=-3, at_most=3)


@dataclass(frozen=True, kw_only=True)
class CaseAssumptions(RunoffAssumptions):
    """The fields of `PaidIncurred`."""

    tail: Judgement | str | ByGroup | None = parameter(
        build_tail_type("case", "curve"),
        "The payments after the last age: case for the case reserves that are then open, a factor on the "
        "amount paid (1 for no tail), or curve to extrapolate the fitted pattern.",
        default="case",
    )
    # Without `requires`, because the default tail is sufficient.
    to_age: float | ByGroup | None = parameter(
        TAIL_END_AGE, TAIL_END_AGE_HELP, default=None, label="End of the tail"
    )
    market_adequacy_sd: float = parameter(
        SD, "The sd of a year's change in the adequacy of the market's case reserves.", default=0.12
    )
    adequacy_sd: float = declare_hyperparameter(
        SD, 0.05, "The sd of a year's change in one group's adequacy, relative to the market."
    )
    adequacy_scale_prior: LogNormal = declare_hyperparameter(
        SCALE_PRIOR, LogNormal(0, 0.7), "The prior of a group's multiplier of its adequacy sds."
    )
    market_trust_sd: float = declare_hyperparameter(
        SD, 0.5, "The sd of the market's shift in the log odds of `case_weight` and `persistence`."
    )
    trust_sd: float = declare_hyperparameter(
        SD, 0.8, "The sd of a group's shift in the log odds of `case_weight` and `persistence`."
    )
    case_tail_sd: float = declare_hyperparameter(
        SD,
        0.4,
        "The sd of the payments on a case reserve after the last age, for all origins and again for each.",
    )

    case_noise_prior: LogNormal = declare_hyperparameter(
        SCALE_PRIOR, LogNormal(0.46, 0.7), "The prior of the noise of case reserves over that of payments."
    )
    origin_adequacy_sd: float = declare_hyperparameter(
        SD, 0.1, "The sd of the drift in a group's adequacy by origin."
    )
    origin_adequacy_jump_sd: float = declare_hyperparameter(
        SD, 0.054, "The sd of one origin's independent deviation in adequacy."
    )
    case_level_sd: float = declare_hyperparameter(
        SD, 0.22, "The sd of the level of a group's case reserves, relative to its later payments."
    )
    case_slope_sd: float = declare_hyperparameter(
        SD, 0.14, "The sd of the slope of a group's relative case reserves on log age."
    )
    case_walk_sd: float = declare_hyperparameter(
        SD, 0.09, "The sd of the random walk of a group's relative case reserves in the age."
    )
    case_weight: float = declare_hyperparameter(
        _SHARE, 0.9, "The share of a payment at age 4 that depends on the opening case reserve."
    )
    case_weight_slope: float = declare_hyperparameter(
        _SLOPE, -0.77, "The slope of the log odds of `case_weight` on log age."
    )
    persistence: float = declare_hyperparameter(
        _SHARE, 0.86, "The share of a case reserve at age 4 that depends on the opening one."
    )
    persistence_slope: float = declare_hyperparameter(
        _SLOPE, 2.0, "The slope of the log odds of `persistence` on log age."
    )
    case_power: float = declare_hyperparameter(
        Number(above=0, at_most=1), 0.9, "The power of the opening case reserve on which both shares depend."
    )
    drawdown: float = declare_hyperparameter(
        Number(at_least=0, at_most=1),
        0.64,
        "The degree to which an unexpected payment reduces the case reserve.",
    )
    case_claim_growth: float = declare_hyperparameter(EXPONENT, 0.49, "As `claim_growth`, for case reserves.")
    case_least_variation: float = declare_hyperparameter(
        SD, 0.045, "As `least_variation`, for case reserves."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.to_age is not None and self.tail is None:
            raise InputError(t"{Option('to_age')} needs {Option('tail')}.")


@dataclass(frozen=True, kw_only=True)
class CaseStructure:
    """The constants for case reserves. A fit stores its values, and never reads these defaults again."""

    case_share: float = 0.6  # the prior case reserve, as a share of the base curve's unpaid amount
    market_case_sd: float = 1.0  # deliberately wide, like the market's pattern
    origin_adequacy_share: float = 2 / 3  # the sd of the market's adequacy by origin over that by period
    adequacy_jump_share: float = 0.4  # the sd of one period's jump in adequacy over a step of the drift
    young_adequacy: float = 2.0  # a group's adequacy by period has the weight 1 + young_adequacy / age
    middle_age: float = 4.0  # the age at which `case_weight` and `persistence` apply
    late_share: float = 1 / 3  # the share of the ages, from the last, that determines the tail's payout
    closes_at_cutoff: bool = True  # whether no claim is open after the last age that can have a payment
    # A case reserve is an outlier if it deviates by both this ratio and this many robust sds of the group.
    interior_outlier_ratio: float = 8.0
    interior_outlier_sds: float = 8.0
    # The same for a latest case reserve, which has a neighbour on one side only
    latest_outlier_ratio: float = 4.0
    latest_outlier_sds: float = 5.0

    @classmethod
    def from_mapping(cls, structure: Mapping[str, Any]) -> Self:
        """Return the constants in a fit's `structure`, which has other entries too."""
        return cls(**{entry.name: structure[entry.name] for entry in fields(cls)})
