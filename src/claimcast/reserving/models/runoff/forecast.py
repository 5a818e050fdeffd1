"""Future payments from the run-off model's posterior draws."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from claimcast.bayes.model import FitState
from claimcast.bayes.posterior import Posterior
from claimcast.core.arrays import Floats, Ints
from claimcast.core.findings import Finding
from claimcast.core.seeds import create_generator
from claimcast.reserving.future import FutureCells, get_age_step
from claimcast.reserving.models.runoff.age_draws import AgeDraws
from claimcast.reserving.models.runoff.design import Design
from claimcast.reserving.models.runoff.distribution import PaymentDistribution
from claimcast.reserving.models.runoff.effects import Layer
from claimcast.reserving.models.runoff.grid import Grid
from claimcast.reserving.models.runoff.judgement.adjustments import AdjustedProjection, ForecastAdjuster
from claimcast.reserving.models.runoff.judgement.development import draw_tail_decay
from claimcast.reserving.models.runoff.means import CellMeans, Shocks
from claimcast.reserving.models.runoff.payment_data import PaymentData
from claimcast.reserving.projection import PaymentDraws, Projection

MEAN_DRAW_COUNT = 500


class RecoveryDistribution(NamedTuple):
    """The possible recoveries of a cell without a payment, as shares of the amount paid to date."""

    shares: Floats
    probabilities: Floats


@dataclass(frozen=True, eq=False)
class RunoffForecast:
    """One group's future payments without judgement."""

    means: CellMeans
    market_shocks: Mapping[str, Shocks]
    seed: int
    pool: str

    @property
    def data(self) -> PaymentData:
        return self.means.data

    @property
    def grid(self) -> Grid:
        return self.means.design.grid

    @cached_property
    def expected(self) -> Floats:
        return self.means.thin_draws(MEAN_DRAW_COUNT).compute_square().mean(axis=2)

    def apply_judgement(self) -> AdjustedProjection:
        adjusted = ForecastAdjuster(self, self.means.draw_count, self.seed, self.pool).apply_judgement()
        return replace(adjusted, projection=_add_fitted_values(adjusted.projection, self.means))

    def draw_shocked_means(self) -> tuple[CellMeans, np.random.Generator]:
        """Return the means with their future shocks, and the group's generator after those draws."""
        rng = create_generator(self.seed, "group", self.data.triangle.group)
        group_shocks = _draw_shocks(self.means, self.means.design.group_layer, rng)
        return replace(self.means, shocks={**self.market_shocks, **group_shocks}), rng

    def simulate_ages(self) -> Iterator[AgeDraws]:
        means, rng = self.draw_shocked_means()
        data = self.data
        paid = means.repeat_by_draw(data.paid)
        for age, is_future in enumerate(data.is_future.T):
            origins = np.flatnonzero(is_future)
            unit = means.size if age < data.active_age_count else 0.0
            amounts = unit * means.build_distribution(means.compute_log_mean(age, origins), age).draw_amounts(
                rng
            )
            recoveries = build_recovery_distribution(means, self.grid.scaled_ages[age])
            apply_recoveries(amounts, paid, origins, recoveries, rng)
            yield AgeDraws(age, origins, amounts)

    def simulate_tail(self, age_count: int) -> Iterator[AgeDraws]:
        data, grid, step = self.data, self.grid, get_age_step(self.data.triangle)
        last_age, origins = len(data.triangle.ages) - 1, np.flatnonzero(data.exposure > 0)
        rng = create_generator(self.seed, "tail curve", data.triangle.group)
        first_fitted_age = min(int((last_age + 1) * (1 - grid.structure.tail_fitted_share)), last_age - 1)
        fitted_ages = range(max(first_fitted_age, 0), last_age + 1)
        # Every age is evaluated at the date of the last, so that calendar effects do not bias the slope.
        log_payments = np.array(
            [
                self.means.compute_log_mean(age, origins, (last_age - age) * step).mean(axis=0)
                for age in fitted_ages
            ]
        )
        tail_ages = grid.scaled_ages[last_age] + grid.pace * step / 12 * np.arange(1, age_count + 1)
        decay = draw_tail_decay(
            log_payments, np.append(grid.scaled_ages[fitted_ages], tail_ages), grid.structure, rng
        )
        means = self._extend_means(age_count * step, rng)
        unit = means.size if last_age < data.active_age_count else 0.0
        # The expected amount by the last age is accurate enough as the base of recoveries.
        paid = means.repeat_by_draw(data.paid + (self.expected * data.is_future).sum(axis=1))
        for offset, (scaled_age, log_share) in enumerate(zip(tail_ages, decay, strict=True), 1):
            log_mean = means.compute_log_mean(last_age, origins, offset * step) + log_share
            distribution = PaymentDistribution.from_mean(
                means.design.model, log_mean, means.log_noise, np.log(scaled_age)
            )
            amounts = unit * distribution.draw_amounts(rng)
            # The share of cells without a payment increases, so recoveries must decay with the payments.
            shares, probabilities = build_recovery_distribution(means, scaled_age)
            recoveries = RecoveryDistribution(shares * min(np.exp(np.median(log_share)), 1), probabilities)
            apply_recoveries(amounts, paid, origins, recoveries, rng)
            yield AgeDraws(last_age + offset, origins, amounts)

    def _extend_means(self, month_count: int, rng: np.random.Generator) -> CellMeans:
        """Return the shocked means with dates and shocks for `month_count` more months."""
        means, _ = self.draw_shocked_means()
        step = math.gcd(get_age_step(self.data.triangle), self.grid.origin_months)
        dates = means.dates[-1] + np.arange(step, month_count + 1, step)
        step_years, shocks = np.full(len(dates), step / 12), dict(means.shocks)
        market_rng = create_generator(self.seed, "tail market", self.pool)
        for layer, layer_rng in ((means.design.market_layer, market_rng), (means.design.group_layer, rng)):
            for effect in layer.effects:
                if effect.future_process:
                    shocks[effect.name] = shocks[effect.name].extend_dates(
                        effect.future_process, step_years, layer_rng
                    )
        return replace(means, dates=np.append(means.dates, dates), shocks=shocks)


def build_forecasts(state: FitState) -> dict[str, RunoffForecast]:
    """Return the forecast of each fitted group. The groups of a market share its shocks, draw by draw."""
    forecasts, seed = {}, state.request.seed
    for part, run in state.runs.items():
        design, pool = state.parts[part].design, state.parts[part].pool
        dates = np.unique(np.concatenate([data.triangle.valuation.ravel() for data in design.groups]))
        market_shocks = None
        for index, data in enumerate(design.groups):
            means = CellMeans(design, index, select_group_draws(run.posterior, design, index), dates, {})
            if market_shocks is None:
                market_shocks = _draw_shocks(
                    means, design.market_layer, create_generator(seed, "market", pool)
                )
            forecasts[data.triangle.group] = RunoffForecast(means, market_shocks, seed, pool)
    return forecasts


def select_group_draws(posterior: Posterior, design: Design, group_index: int) -> dict[str, Floats]:
    """Return one group's draws of the scales and effects of `design`, including the market's."""
    names = {*design.scales, *design.market_layer.term_slices, *design.group_layer.term_slices}
    return {
        name: posterior.get_draws(name)[:, group_index]
        if "group" in variable.dims
        else posterior.get_draws(name)
        for name, variable in posterior.variables.items()
        if name in names
    }


def _draw_shocks(means: CellMeans, layer: Layer, rng: np.random.Generator) -> dict[str, Shocks]:
    past_count = len(means.design.grid.periods)
    past_shocks = Shocks(np.zeros((past_count, means.draw_count)), np.zeros(past_count))
    step_years = np.diff(means.dates[past_count - 1 :]) / 12
    return {
        effect.name: past_shocks.extend_dates(effect.future_process, step_years, rng)
        for effect in layer.effects
        if effect.future_process
    }


def build_recovery_distribution(means: CellMeans, scaled_age: float) -> RecoveryDistribution:
    """Return the group's observed recoveries, weighted by their proximity to `scaled_age`."""
    grid, observed = means.design.grid, means.data.recoveries
    distances = np.abs(grid.scaled_ages[observed.age_indices] - scaled_age)
    weights = np.append(np.exp(-distances / grid.structure.recovery_years), grid.structure.no_recovery_weight)
    return RecoveryDistribution(np.append(observed.shares, 0), weights / weights.sum())


def apply_recoveries(
    amounts: Floats, paid: Floats, origins: Ints, recoveries: RecoveryDistribution, rng: np.random.Generator
) -> None:
    """Replace the zeros in `amounts` with recoveries, then add `amounts` to `paid[origins]`, in place."""
    uniforms = rng.random(amounts.T.shape).T
    if recoveries.shares.any():
        is_nil = amounts <= 0
        indices = np.searchsorted(recoveries.probabilities.cumsum()[:-1], uniforms[is_nil], side="right")
        amounts[is_nil] = -recoveries.shares[indices] * np.maximum(paid[origins][is_nil], 0)
    paid[origins] += amounts


def compute_expected_reserve(means: CellMeans) -> Floats:
    """Return the mean of the group's reserve, conditional on each draw."""
    return np.sum([draws.amounts.sum(axis=0) for draws in _compute_net_means(means)], axis=0)


def compute_expected_recoveries(means: CellMeans) -> float:
    if not means.data.recoveries.shares.any():
        return 0
    gross_reserve = means.compute_square()[means.data.is_future].sum(axis=0).mean()
    return float(gross_reserve - compute_expected_reserve(means).mean())


def compute_net_square(means: CellMeans) -> Floats:
    """Return `means.compute_square()` with the future cells net of their expected recoveries."""
    square = means.compute_square()
    if means.data.recoveries.shares.any():
        for age, origins, amounts in _compute_net_means(means):
            square[origins, age] = amounts
    return square


def _compute_net_means(means: CellMeans) -> Iterator[AgeDraws]:
    data = means.data
    paid = means.repeat_by_draw(data.paid)
    for age, is_future in enumerate(data.is_future.T):
        origins, is_active = np.flatnonzero(is_future), age < data.active_age_count
        log_mean = means.compute_log_mean(age, origins)
        amounts = (means.size if is_active else 0.0) * np.exp(log_mean)
        recoveries = build_recovery_distribution(means, means.design.grid.scaled_ages[age])
        mean_share = np.dot(recoveries.shares, recoveries.probabilities)
        if mean_share:
            nil_probability = means.build_distribution(log_mean, age).nil_probability if is_active else 1
            amounts -= nil_probability * mean_share * np.maximum(paid[origins], 0)
        paid[origins] += amounts
        yield AgeDraws(age, origins, amounts)


def replicate_payments(means: CellMeans, rng: np.random.Generator) -> Floats:
    """Return replicates as draws by observations. A recovery is zero, as it is in the likelihood."""
    data = means.data
    amounts = np.zeros((len(data.amounts), means.draw_count))
    for age in range(len(data.triangle.ages)):
        mask = (data.first_ages <= age) & (age <= data.last_ages)
        log_mean = means.compute_log_mean(age, data.origins[mask])
        amounts[mask] += means.build_distribution(log_mean, age).draw_amounts(rng)
    return means.size * amounts.T


def build_zero_projection(data: PaymentData, draw_count: int) -> Projection:
    """Return the projection of a group that has no positive payment."""
    future = FutureCells.from_triangle(data.triangle)
    by_origin = np.zeros((draw_count, len(future.paid)))
    uncertainty = PaymentDraws(by_origin, np.zeros((draw_count, len(future.periods))), None, by_origin)
    findings = list(data.findings)
    if data.judgement.adjusts_forecast:
        findings.append(
            Finding("judgement-unused", "There is no payment to develop, so the judgement is not applied.")
        )
    return Projection(future, np.zeros(future.cells.sum()), uncertainty, findings=tuple(findings))


def _add_fitted_values(projection: Projection, means: CellMeans) -> Projection:
    """Return `projection` with the data's findings, and fitted values and residuals at the posterior mean."""
    average, data = means.average_draws(), means.data
    square = average.compute_square()[..., 0]
    fitted = np.where(square > 0, square, np.nan)
    log_ages = np.log(means.design.grid.scaled_ages[: square.shape[1]])
    distribution = PaymentDistribution.from_mean(
        means.design.model, np.log(fitted / means.size), average.log_noise, log_ages
    )
    residuals = (data.triangle.incremental - fitted) / (means.size * np.sqrt(distribution.variance))
    return replace(
        projection,
        fitted=fitted,
        residuals=np.where(data.judgement.is_excluded, np.nan, residuals),
        expected_paid=np.where(data.is_future, 0, square).sum(axis=1),
        findings=(*data.findings, *projection.findings),
    )
