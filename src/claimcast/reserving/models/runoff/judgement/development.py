"""Judgement on the development pattern: a benchmark blended by credibility, and a tail."""

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Bools, Floats
from claimcast.reserving.future import get_age_step
from claimcast.reserving.models.runoff.assumptions import RunoffStructure
from claimcast.reserving.models.runoff.grid import Grid
from claimcast.reserving.models.runoff.judgement.resolution import ResolvedJudgement

MAX_TAIL_AGE_COUNT = 240


def compute_benchmark_weights(factors: Floats, strength: float, triangle: Triangle) -> Floats:
    """Return the credibility of each benchmark factor: `strength` origins against the observed ones."""
    origin_counts = triangle.observed[:, 1:].sum(axis=0)
    return np.where(np.isnan(factors[:-1]), 0, strength / (strength + origin_counts))


def compute_benchmark_multipliers(
    factors: Floats, weights: Floats, expected: Floats, is_future: Bools
) -> Floats:
    """Return the ratio of the blended payments to the model's `expected` payments, as origins by ages.

    Each origin develops from its fitted amount to date, so that noise in the actual amount is not multiplied.
    """
    cumulative = expected.cumsum(axis=1)
    multipliers = np.ones(expected.shape)
    blended = cumulative[:, 0].copy()
    for age in range(1, expected.shape[1]):
        mask = is_future[:, age] & (expected[:, age] > 0)
        growth = expected[mask, age] / cumulative[mask, age - 1]
        growth += weights[age - 1] * (np.nan_to_num(factors[age - 1]) - 1 - growth)
        multipliers[mask, age] = blended[mask] * growth / expected[mask, age]
        blended += multipliers[:, age] * expected[:, age]
    return multipliers


def count_tail_ages(judgement: ResolvedJudgement, triangle: Triangle, grid: Grid) -> int:
    """Return the number of ages after the last. It depends on no draw, so every run has the same cells."""
    if judgement.tail is None:
        return 0
    step = get_age_step(triangle)
    if judgement.to_age is not None:
        return int((12 * judgement.to_age - triangle.timeline.age_months[-1] + 1e-6) // step)
    structure = grid.structure
    years = structure.tail_curve_years if judgement.tail == "curve" else structure.tail_factor_years
    return int(np.clip(12 * years / grid.pace // step, 1, MAX_TAIL_AGE_COUNT))


def compute_tail_shares(tail_amount: float, last_payment: float, age_count: int) -> Floats:
    """Return the share of a tail that is paid at each of `age_count` ages.

    Payments decay geometrically from `last_payment`, at the rate at which they sum to `tail_amount` (in the
    same unit). The mean delay of that rate is at most half of `age_count`.
    """
    ratio = min(tail_amount / (tail_amount + last_payment), 1 - 1 / (1 + age_count / 2))
    shares = ratio ** np.arange(age_count)
    return shares / shares.sum()


def draw_tail_decay(
    log_payments: Floats, ages: Floats, structure: RunoffStructure, rng: np.random.Generator
) -> Floats:
    """Return the log of each tail age's expected payment over that of the last age, as ages by draws.

    `log_payments` has draws for the last few observed ages. `ages` lists those, then the tail's. A power of
    the shifted age is fitted to each draw. Both the power and the level then get a lognormal error.
    """
    fitted_count = len(log_payments)
    log_ages = np.log(ages + structure.tail_shift_years)
    centred = log_ages[:fitted_count] - log_ages[:fitted_count].mean()
    power = -centred @ log_payments / (centred @ centred) if fitted_count > 1 else structure.curve_shape + 1
    slope_error, level_error = rng.standard_normal((2, log_payments.shape[1]))
    # An outlying draw must not keep payments flat for decades, unless the median does, as for annuities.
    min_power = np.clip(np.median(power), 0, structure.tail_min_power)
    power = np.maximum(power, min_power) * np.exp(structure.tail_slope_sd * slope_error)
    level = structure.tail_level_sd * level_error - structure.tail_level_sd**2 / 2
    return level - np.outer(log_ages[fitted_count:] - log_ages[fitted_count - 1], power)
