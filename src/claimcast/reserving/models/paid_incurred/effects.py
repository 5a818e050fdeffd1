"""The effects that the paid-incurred model adds to the run-off model's."""

from dataclasses import dataclass

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.reserving.models.paid_incurred.assumptions import CaseAssumptions, CaseStructure
from claimcast.reserving.models.runoff.effects import (
    SCALES,
    Effect,
    VarianceMultipliers,
    build_drift_covariance,
    build_pattern_covariance,
    build_walk_covariance,
    decompose_centred,
)
from claimcast.reserving.models.runoff.grid import Grid
from claimcast.stats.matrices import decompose_covariance

JOINT_SCALES = (*SCALES, "adequacy_scale", "case_noise")
JOINT_VARIANCE_PARTS = (*VarianceMultipliers._fields, "adequacy")
TRUST_EFFECTS = ("market_trust", "trust")
PAYMENT_ONLY_EFFECTS = ("calendar", "one_off")
"""A group that pays more in one period mostly pays sooner, so its case reserves do not increase with it."""


@dataclass(frozen=True, eq=False)
class CaseEffect(Effect):
    """An effect that is in no payment's steady mean. Its `weight` applies to the case reserves."""


def build_market_case_effects(
    model: CaseAssumptions, grid: Grid, structure: CaseStructure
) -> tuple[Effect, ...]:
    ones, sd = np.ones(len(grid.ages)), model.market_adequacy_sd

    covariance = build_pattern_covariance(grid, **grid.structure.market_pattern_sds)
    basis, variances = decompose_covariance(covariance + structure.market_case_sd**2)
    pattern = CaseEffect("market_case_pattern", "age", ones, basis, {"fixed": variances})

    basis, variances = decompose_centred(sd**2 * build_walk_covariance(grid.periods / 12))
    by_period = CaseEffect("market_adequacy", "period", ones, basis[:, 1:], {"fixed": variances[1:]})

    origin_sd = structure.origin_adequacy_share * sd
    basis, variances = decompose_centred(origin_sd**2 * build_walk_covariance(grid.starts / 12))
    by_origin = CaseEffect("market_origin_adequacy", "origin", ones, basis[:, 1:], {"fixed": variances[1:]})
    return (
        pattern,
        by_period,
        by_origin,
        _build_trust_effect("market_trust", model.market_trust_sd, len(ones)),
    )


def build_group_case_effects(
    model: CaseAssumptions, grid: Grid, structure: CaseStructure
) -> tuple[Effect, ...]:
    ones, memory_years = np.ones(len(grid.ages)), grid.structure.memory_years

    covariance = build_pattern_covariance(grid, slope=model.case_slope_sd, walk=model.case_walk_sd)
    basis, variances = decompose_covariance(covariance + model.case_level_sd**2)
    pattern = CaseEffect("case_pattern", "age", ones, basis, {"pattern": variances})

    basis, variances = decompose_covariance(build_drift_covariance(grid.periods / 12, memory_years))
    parts = {"adequacy": model.adequacy_sd**2 * (variances + structure.adequacy_jump_share**2)}
    by_period = CaseEffect("adequacy", "period", compute_adequacy_weights(grid, structure), basis, parts)

    basis, variances = decompose_centred(build_drift_covariance(grid.starts / 12, memory_years))
    jump_variance = model.origin_adequacy_jump_sd**2 * 12 / grid.origin_months  # a year averages its origins
    parts = {"adequacy": model.origin_adequacy_sd**2 * variances + jump_variance}
    by_origin = CaseEffect("origin_adequacy", "origin", ones, basis, parts)
    return pattern, by_period, by_origin, _build_trust_effect("trust", model.trust_sd, len(ones))


def compute_adequacy_weights(grid: Grid, structure: CaseStructure) -> Floats:
    """Return the weight of a group's adequacy by age. The first estimates of young claims change most."""
    return 1 + structure.young_adequacy / grid.scaled_ages


def _build_trust_effect(name: str, sd: float, age_count: int) -> Effect:
    """Return one term for all ages. It shifts the log odds of `Transition`, and no steady mean."""
    return CaseEffect(name, "age", np.zeros(age_count), np.ones((age_count, 1)), {"fixed": np.array([sd**2])})
