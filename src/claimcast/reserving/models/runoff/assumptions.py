"""The parameters and the structural constants of the run-off model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from claimcast.bayes.priors import LogNormal
from claimcast.bayes.value_types import PriorOf
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Boolean, Number, ValueType
from claimcast.reserving.model import OriginLevelModel
from claimcast.reserving.models.runoff.judgement.spec import JudgementSpec

SD_RANGE = (1e-4, 2.0)
MARKET_SDS = ("market_level_sd", "market_speed_sd", "market_calendar_sd")
PATTERN_SDS = ("pattern_slope_sd", "pattern_early_sd", "pattern_walk_sd")
DRIFT_SDS = ("late_drift_sd", "late_jump_sd", "calendar_sd")

SD = Number(at_least=SD_RANGE[0], at_most=SD_RANGE[1])
EXPONENT = Number(at_least=0, at_most=3)
SCALE_PRIOR = PriorOf(LogNormal)


def declare_hyperparameter(value_type: ValueType, default: object, help: str) -> Any:
    """Return the field of a parameter that has no command-line flag."""
    return parameter(value_type, help, default=default, flag=False)


@dataclass(frozen=True, kw_only=True)
class RunoffAssumptions(JudgementSpec, OriginLevelModel):
    """The fields of `Runoff`, separate from it so that the modules which it imports can refer to them."""

    alone: bool = parameter(Boolean(), "Fit each group separately, without pooling.", default=False)
    use_premium: bool = parameter(
        Boolean(),
        "Use premium as the exposure, where the data have it.",
        default=True,
        flag="--ignore-premium",
    )

    market_level_sd: float = parameter(
        SD, "The sd of a year's change in the market's cost level.", default=0.07
    )
    market_speed_sd: float = parameter(
        SD, "The sd of a year's change in the market's speed of settlement.", default=0.035
    )
    market_calendar_sd: float = parameter(
        SD, "The sd of a year's change in the market's payments by calendar period.", default=0.05
    )

    drift_scale_prior: LogNormal = declare_hyperparameter(
        SCALE_PRIOR, LogNormal(0, 0.4), "The prior of a group's multiplier of its drifts and jumps."
    )

    noise_prior: LogNormal = declare_hyperparameter(
        SCALE_PRIOR,
        LogNormal(-5.2, 2.06),
        "The prior of the noise: roughly one claim over a year's payments.",
    )
    level_sd_prior: LogNormal = declare_hyperparameter(
        SCALE_PRIOR, LogNormal(-2.48, 0.5), "The prior of the sd of the random walk in a group's loss ratio."
    )
    volume_sd_prior: LogNormal = declare_hyperparameter(
        SCALE_PRIOR, LogNormal(-2.03, 0.51), "Without premium, the prior of the sd of the walk in its volume."
    )
    pattern_slope_sd: float = declare_hyperparameter(
        SD, 0.42, "The sd of a group's slope of log payments on log age."
    )
    pattern_early_sd: float = declare_hyperparameter(
        SD, 0.38, "The sd of a group's random walk in the reciprocal of the age, which frees the first ages."
    )
    pattern_walk_sd: float = declare_hyperparameter(SD, 0.19, "The sd of a group's random walk in the age.")
    late_drift_sd: float = declare_hyperparameter(
        SD, 0.23, "The sd of the drift in a group's late payments by origin."
    )
    late_jump_sd: float = declare_hyperparameter(
        SD, 0.3, "The sd of one origin's independent deviation in late payments."
    )
    calendar_sd: float = declare_hyperparameter(
        SD, 0.24, "The sd of the drift in a group's late payments by calendar period."
    )
    drift_power: float = declare_hyperparameter(
        EXPONENT, 0.31, "The variances of patterns and drifts grow with this power of the noise."
    )
    jump_power: float = declare_hyperparameter(
        EXPONENT, 1.16, "The variance of jumps grows with this power of the noise."
    )
    claim_growth: float = declare_hyperparameter(
        EXPONENT, 0.76, "The size of a claim grows with this power of the age at which it is paid."
    )
    nil_odds: float = declare_hyperparameter(
        SD, 0.06, "The odds of no payment in a cell that expects one claim."
    )
    nil_power: float = declare_hyperparameter(
        EXPONENT, 1.22, "The odds of no payment fall with this power of the expected claim count."
    )
    least_variation: float = declare_hyperparameter(
        SD, 0.029, "The coefficient of variation of a cell with very many claims."
    )


@dataclass(frozen=True, kw_only=True)
class RunoffStructure:
    """The constants of the run-off model. A fit stores its values, and never reads these defaults again."""

    # The base curve: a Lomax delay from a loss to its payment
    curve_shape: float = 5.0
    curve_years: float = 7.0
    fast_curve_years: float = 3.0  # business that pays faster than this curve gets a `Grid.pace` above 1
    late_years: float = 4.0  # the age scale over which a group's drift by origin takes effect
    calendar_years: float = 3.0  # the same for its drift by period

    # Deliberately wide: the data determine these effects, also for business unlike the industry's.
    group_size_sd: float = 0.55
    market_size_sd: float = 1.0
    market_growth_sd: float = 0.1
    market_pattern_sds: Mapping[str, float] = field(
        default_factory=lambda: {"slope": 0.5, "decay": 0.1, "first": 0.8, "walk": 0.2}
    )

    typical_noise: float = 0.009
    noise_span: float = 3.5  # the log distance from `typical_noise` at which its influence saturates
    largest_scale: float = 3.0  # a soft upper limit on a group's other scales, which keeps the mean finite
    level_jump_share: float = 0.1  # the variance of a yearly origin's jump, relative to a step of the walk
    speed_trend_share: float = 1 / 3  # the sd of the trend in the market's speed, relative to a step
    memory_years: float = 15.0  # drifts revert over this time, or they would be unbounded in a long triangle

    rounding: float = 1e-12  # the floating-point residue of a difference, relative to the largest amount
    cutoff_prior_odds: float = 0.01  # that a pattern reaches zero after its last age with a payment
    recovery_concealment: float = 0.5  # the probability that a recovery exceeds a payment in its cell
    min_cutoff_payment_count: int = 6  # fewer payments do not determine the noise, on which the odds depend
    min_cutoff_cell_count: int | None = None  # set only in saved fits that predate `active_age_counts`
    recovery_years: float = 1.5  # the distance in age over which the weight of a past recovery decays
    no_recovery_weight: float = 0.5
    max_group_count: int = 60  # in one fit: more add little information, and the time per group grows
    reserves_unobserved_past: bool = False  # whether an origin without observations owes its past cells

    # Judgement
    one_off_sd: float = 2.0  # on the log scale, so wide that a one-off period has a free level
    benchmark_strength: float = 5.0  # in origins, unless the user specifies it
    tail_factor_years: float = 15.0  # the payment duration of a tail factor, in scaled age
    tail_curve_years: float = 25.0  # the same for a tail curve
    tail_shift_years: float = 15.0  # a tail curve is a power of the age plus this
    tail_fitted_share: float = 0.3  # the share of the ages, from the last, to which that power is fitted
    tail_min_power: float = 1.5
    tail_slope_sd: float = 0.35  # of the log of the power, in addition to the posterior uncertainty
    tail_level_sd: float = 0.35

    # Measured on the data at the time of the fit, by group
    active_age_counts: Mapping[str, int] = field(default_factory=dict)  # only of the groups with a cutoff
    paces: Mapping[str, float] = field(default_factory=dict)
    sizes: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def from_mapping(cls, structure: Mapping[str, Any]) -> Self:
        """Return the constants in a fit's `structure`, which has other entries too."""
        return cls(**{entry.name: structure[entry.name] for entry in fields(cls)})
