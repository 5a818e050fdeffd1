"""The expected payment of any past or future cell, for each posterior draw."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import exprel

from claimcast.core.arrays import Floats, Ints
from claimcast.reserving.models.runoff.design import Design
from claimcast.reserving.models.runoff.distribution import PaymentDistribution
from claimcast.reserving.models.runoff.effects import SCALES, Effect, FutureProcess, VarianceMultipliers
from claimcast.reserving.models.runoff.payment_data import PaymentData


class Shocks(NamedTuple):
    """The sum of the future innovations of an effect up to each date."""

    values: Floats
    """Dates by draws."""
    variance: Floats
    """By date."""

    def extend_dates(self, process: FutureProcess, step_years: Floats, rng: np.random.Generator) -> Shocks:
        """Return these shocks with one more date for each of `step_years`."""
        values, variance = list(self.values), list(self.variance)
        for step in step_years:
            decay = np.exp(-step / process.memory_years)
            step_variance = process.sd**2 * step * exprel(-2 * step / process.memory_years)
            values.append(decay * values[-1] + np.sqrt(step_variance) * rng.standard_normal(len(values[-1])))
            variance.append(decay**2 * variance[-1] + step_variance)
        return Shocks(np.array(values), np.array(variance))


@dataclass(frozen=True, eq=False)
class CellMeans:
    """The expected payments of one group. Returned arrays have the draws on their last axis."""

    design: Design
    group_index: int
    draws: Mapping[str, Floats]
    """The group's scales and effects and the market's effects, with the draws on the first axis."""
    dates: Ints
    """The grid's periods, then the future ones."""
    shocks: Mapping[str, Shocks]
    """By effect. They are mean-corrected, so expected payments can be computed without them."""

    @property
    def data(self) -> PaymentData:
        return self.design.groups[self.group_index]

    @property
    def size(self) -> float:
        return float(self.design.sizes[self.group_index])

    @cached_property
    def log_noise(self) -> Floats:
        return np.log(self.draws["noise"])

    @property
    def draw_count(self) -> int:
        return len(self.log_noise)

    def stack_log_scales(self, names: tuple[str, ...] = SCALES) -> Floats:
        """Return the logs of the scales `names`, as draws by scales."""
        return np.log(np.column_stack([self.draws[name] for name in names]))

    def repeat_by_draw(self, values: Floats) -> Floats:
        """Return a new array of `values` by draws."""
        return np.repeat(values[:, None], self.draw_count, axis=1)

    def compute_log_mean(self, age: int, origins: Ints, delay_months: int = 0) -> Floats:
        """Return `origins` by draws, in units of the group's size. `delay_months` shifts the cells' dates."""
        grid, data = self.design.grid, self.data
        dates = data.triangle.valuation[origins, age] + delay_months
        indices_by_axis = self._get_axis_indices(origins, np.array([age]), dates)
        log_mean = self.repeat_by_draw(data.compute_log_exposure(origins, dates) + np.log(grid.shares[age]))
        for effect, values, variance in self._paths:
            weight, indices = effect.weight[age], indices_by_axis[effect.axis]
            if effect.is_one_off:
                mask = data.judgement.is_one_off[origins, age] & (delay_months == 0)
                log_mean[mask] += weight * values[indices[mask]]
                continue
            log_mean += weight * values[indices]
            if variance is not None:
                log_mean -= weight**2 / 2 * variance[indices]
        return log_mean

    def build_distribution(self, log_mean: Floats, age: int) -> PaymentDistribution:
        log_age = np.log(self.design.grid.scaled_ages[age])
        return PaymentDistribution.from_mean(self.design.model, log_mean, self.log_noise, log_age)

    def compute_square(self) -> Floats:
        """Return the means in currency as origins by ages by draws, with zero where nothing can be paid."""
        data = self.data
        origins = np.flatnonzero(data.exposure > 0)
        square = np.zeros((*data.triangle.valuation.shape, self.draw_count))
        for age in range(data.active_age_count):
            square[origins, age] = self.size * np.exp(self.compute_log_mean(age, origins))
        return square

    def average_draws(self) -> Self:
        """Return these means with one draw: the posterior mean of the effects and of the log scales."""
        averages = {
            name: np.exp(np.log(values).mean(keepdims=True))
            if name in SCALES
            else values.mean(axis=0, keepdims=True)
            for name, values in self.draws.items()
        }
        return replace(self, draws=averages, shocks={})

    def select_draws(self, indices: Ints) -> Self:
        shocks = {
            name: Shocks(values[:, indices], variance) for name, (values, variance) in self.shocks.items()
        }
        return replace(
            self, draws={name: values[indices] for name, values in self.draws.items()}, shocks=shocks
        )

    def get_thinned_indices(self, max_count: int) -> Ints:
        """Return the indices of at most `max_count` draws, evenly spaced over all chains."""
        count = min(max_count, self.draw_count)
        return np.arange(count) * self.draw_count // count

    def thin_draws(self, max_count: int) -> Self:
        return self.select_draws(self.get_thinned_indices(max_count))

    def get_time_varying_effects(self) -> dict[str, list[Floats]]:
        """Return the past and future values of the "market" and "drift" effects, each as draws by indices."""
        effects_by_source = {
            "market": [effect for effect in self.design.market_layer.effects if effect.axis != "age"],
            "drift": [effect for effect in self.design.group_layer.effects if "drift" in effect.variances],
        }
        past_count = len(self.design.grid.periods)
        return {
            source: [self.draws[effect.name] for effect in effects]
            + [self._build_path(effect)[0][past_count:].T for effect in effects if effect.future_process]
            for source, effects in effects_by_source.items()
        }

    def _get_axis_indices(self, origins: Ints, ages: Ints, dates: Ints) -> dict[str, Ints]:
        return {
            "origin": self.design.grid.get_origin_indices(self.data.triangle)[origins],
            "age": ages,
            "period": np.searchsorted(self.dates, dates),
        }

    @cached_property
    def _paths(self) -> list[tuple[Effect, Floats, Floats | None]]:
        effects = (*self.design.market_layer.effects, *self.design.group_layer.effects)
        return [(effect, *self._build_path(effect)) for effect in effects]

    def _build_path(self, effect: Effect) -> tuple[Floats, Floats | None]:
        """Return `effect` along its whole axis by draws, and the variance of any future shocks in it."""
        values, process = np.ascontiguousarray(self.draws[effect.name].T), effect.future_process
        if process is None:
            return values, None
        years_ahead = (self.dates[len(values) :] - self.dates[len(values) - 1]) / 12
        values = np.vstack([values, np.exp(-years_ahead / process.memory_years)[:, None] * values[-1]])
        if effect.name not in self.shocks:
            return values, None
        design = self.design
        multipliers = VarianceMultipliers.from_scales(
            design.model, design.grid.structure, self.stack_log_scales()
        )
        multiplier = getattr(multipliers, process.multiplier)
        shocks, variance = self.shocks[effect.name]
        return values + np.sqrt(multiplier) * shocks, np.outer(variance, multiplier)
