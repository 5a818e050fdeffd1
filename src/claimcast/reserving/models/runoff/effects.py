"""The effects whose sum is a cell's log mean.

The Stan data, the normal approximation, the posterior variables and the forecast all derive from these lists.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from claimcast.core.arrays import Floats, Ints
from claimcast.reserving.models.runoff.assumptions import RunoffAssumptions, RunoffStructure
from claimcast.reserving.models.runoff.grid import Grid
from claimcast.stats.matrices import decompose_covariance

SCALES = ("noise", "level_sd", "drift_scale")


class VarianceMultipliers(NamedTuple):
    """The factor that a group's three scales apply to each part of the variance of its effects."""

    fixed: Floats
    level: Floats
    pattern: Floats
    drift: Floats
    jump: Floats

    @classmethod
    def from_scales(cls, model: RunoffAssumptions, structure: RunoffStructure, log_scales: Floats) -> Self:
        """Return the multipliers for `log_scales`, whose last axis has the logs of `SCALES`."""
        span, max_scale = structure.noise_span, structure.largest_scale
        roughness = span * np.tanh((log_scales[..., 0] - np.log(structure.typical_noise)) / span)
        level, drift = (1 / (np.exp(-2 * log_scales[..., index]) + max_scale**-2) for index in (1, 2))
        pattern, jump = np.exp(model.drift_power * roughness), np.exp(model.jump_power * roughness)
        return cls(np.ones_like(level), level, pattern, pattern * drift, jump * drift)


class FutureProcess(NamedTuple):
    """The continuation of an effect by period: yearly steps with `sd`, which revert over `memory_years`."""

    sd: float
    memory_years: float = np.inf
    multiplier: str = "fixed"
    """The field of `VarianceMultipliers` that scales the variance."""


@dataclass(frozen=True, eq=False)
class Effect:
    """Normal values along one axis: `basis` times independent terms, which are their principal components."""

    name: str
    axis: Literal["origin", "age", "period"]
    weight: Floats
    """The coefficient of the effect in a cell's log mean, by age."""
    basis: Floats
    variances: Mapping[str, Floats]
    """The parts of the terms' variances, by field of `VarianceMultipliers`."""
    future_process: FutureProcess | None = None
    is_one_off: bool = False
    """Whether the effect applies only to the cells that are one-off for their group."""

    @property
    def term_count(self) -> int:
        return int(self.basis.shape[1])


@dataclass(frozen=True, eq=False)
class Layer:
    """The market's effects, or those that each group has separately. Their terms are concatenated."""

    effects: tuple[Effect, ...]
    variance_parts: tuple[str, ...] = VarianceMultipliers._fields

    @cached_property
    def term_slices(self) -> dict[str, slice]:
        bounds = np.cumsum([0, *(effect.term_count for effect in self.effects)]).tolist()
        return {effect.name: slice(*bounds[index : index + 2]) for index, effect in enumerate(self.effects)}

    @cached_property
    def variances(self) -> Floats:
        """Terms by `variance_parts`."""
        variances = np.zeros((sum(effect.term_count for effect in self.effects), len(self.variance_parts)))
        for effect in self.effects:
            for part, variance in effect.variances.items():
                variances[self.term_slices[effect.name], self.variance_parts.index(part)] = variance
        return variances

    def compute_values(self, terms: Floats) -> dict[str, Floats]:
        """Return each effect along its axis, from an array whose last axis is the terms."""
        return {
            effect.name: np.tensordot(terms[..., self.term_slices[effect.name]], effect.basis.T, 1)
            for effect in self.effects
        }


def build_market_layer(model: RunoffAssumptions, grid: Grid) -> Layer:
    structure, years, ones = grid.structure, grid.starts / 12, np.ones(len(grid.ages))
    trend, walk = np.outer(years - years.mean(), years - years.mean()), build_walk_covariance(years)

    basis, variances = decompose_centred(
        structure.market_growth_sd**2 * trend + model.market_level_sd**2 * walk
    )
    variances[0] = structure.market_size_sd**2 * len(years)
    level = Effect("market_level", "origin", ones, basis, {"fixed": variances})

    basis, variances = _decompose_pattern(grid, **structure.market_pattern_sds)
    pattern = Effect("market_pattern", "age", ones, basis, {"fixed": variances})

    basis, variances = decompose_centred(
        model.market_speed_sd**2 * (walk + structure.speed_trend_share**2 * trend)
    )
    log_ages = np.log(grid.scaled_ages)
    speed_weight = grid.shares @ log_ages - log_ages  # raises early payments and lowers late ones
    speed = Effect("market_speed", "origin", speed_weight, basis[:, 1:], {"fixed": variances[1:]})

    basis, variances = decompose_centred(
        model.market_calendar_sd**2 * build_walk_covariance(grid.periods / 12)
    )
    process = FutureProcess(model.market_calendar_sd)
    calendar = Effect("market_calendar", "period", ones, basis[:, 1:], {"fixed": variances[1:]}, process)
    return Layer((level, pattern, speed, calendar))


def build_group_layer(model: RunoffAssumptions, grid: Grid, one_off_periods: Ints) -> Layer:
    """Return a group's effects. `one_off_periods` indexes the periods that are one-off for any group."""
    structure, years, ones = grid.structure, grid.starts / 12, np.ones(len(grid.ages))
    memory_years, years_after_first = structure.memory_years, np.maximum(grid.scaled_ages - 1, 0)
    jump_variances = np.full(len(years), 12 / grid.origin_months)  # a year averages its origins' jumps

    basis, variances = decompose_centred(build_walk_covariance(years))
    size_variances = np.zeros(len(years))
    size_variances[0] = structure.group_size_sd**2 * len(years)
    parts = {"fixed": size_variances, "level": variances + structure.level_jump_share * jump_variances}
    level = Effect("level", "origin", ones, basis, parts)

    basis, variances = _decompose_pattern(
        grid, slope=model.pattern_slope_sd, early=model.pattern_early_sd, walk=model.pattern_walk_sd
    )
    pattern = Effect("pattern", "age", ones, basis, {"pattern": variances})

    basis, variances = decompose_centred(model.late_drift_sd**2 * build_drift_covariance(years, memory_years))
    weight = -np.expm1(-((years_after_first / structure.late_years) ** 2))
    parts = {"drift": variances, "jump": model.late_jump_sd**2 * jump_variances}
    late_payments = Effect("tail", "origin", weight, basis, parts)

    basis, variances = decompose_covariance(
        model.calendar_sd**2 * build_drift_covariance(grid.periods / 12, memory_years)
    )
    weight = -np.expm1(-years_after_first / structure.calendar_years)
    process = FutureProcess(model.calendar_sd, memory_years, "drift")
    calendar = Effect("calendar", "period", weight, basis, {"drift": variances}, process)

    effects = [level, pattern, late_payments, calendar]
    if len(one_off_periods):
        basis = np.eye(len(grid.periods))[:, one_off_periods]
        parts = {"fixed": np.full(len(one_off_periods), structure.one_off_sd**2)}
        effects.append(Effect("one_off", "period", ones, basis, parts, is_one_off=True))
    return Layer(tuple(effects))


def _decompose_pattern(grid: Grid, **sds: float) -> tuple[Floats, Floats]:
    basis, variances = decompose_covariance(build_pattern_covariance(grid, **sds))
    return basis[:, 1:], variances[1:]


def build_pattern_covariance(
    grid: Grid, *, slope: float, walk: float, early: float = 0, first: float = 0, decay: float = 0
) -> Floats:
    """Return the covariance of deviations from the base curve that, to first order, keep an origin's total.

    The arguments are sds. `slope` and `decay` are of slopes in the log age and the age. The others are of
    random walks: `walk` in the age, `early` in its reciprocal, which frees the first years, and `first` in
    the reciprocal of the column number, which frees the first columns however short they are.
    """
    ages, columns = grid.scaled_ages, np.arange(1.0, len(grid.ages) + 1)
    slopes = slope**2 * np.outer(np.log(ages), np.log(ages)) + decay**2 * np.outer(ages, ages)
    walks = (
        walk**2 * build_walk_covariance(ages)
        + early**2 * build_walk_covariance(-1 / ages)
        + first**2 * build_walk_covariance(-1 / columns)
    )
    centring = np.eye(len(ages)) - grid.shares
    return centring @ (slopes + walks) @ centring.T


def build_walk_covariance(times: Floats) -> Floats:
    """Return the covariance of a random walk with unit variance per unit of time."""
    return np.minimum.outer(times, times) - times[0]


def build_drift_covariance(years: Floats, memory_years: float) -> Floats:
    """Return the covariance of a random walk that reverts to zero: an Ornstein-Uhlenbeck process."""
    return memory_years / 2 * np.exp(-np.abs(years[:, None] - years) / memory_years)


def decompose_centred(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the basis and variances of a series minus its mean. The first, the constant, has no variance."""
    centring = np.eye(len(covariance)) - 1 / len(covariance)
    return decompose_covariance(centring @ covariance @ centring)
