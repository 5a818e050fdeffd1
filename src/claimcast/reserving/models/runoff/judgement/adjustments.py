"""Applies judgement to a simulated forecast.

The order is benchmark, tail, inflation, and last the plans, because those concern the ultimate. No adjustment
consumes the model's random numbers, so the effect of each is exact and has no simulation noise.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from claimcast.bayes.judgement import Judgement, get_mean_and_sd
from claimcast.core.arrays import Floats, Ints
from claimcast.core.findings import Finding
from claimcast.core.seeds import create_generator
from claimcast.reserving.future import FutureCells
from claimcast.reserving.models.runoff.age_draws import AgeDraws, build_period_indices, build_projection
from claimcast.reserving.models.runoff.grid import Grid
from claimcast.reserving.models.runoff.judgement.checks import check_judgement, check_plans, check_tail_curve
from claimcast.reserving.models.runoff.judgement.development import (
    compute_benchmark_multipliers,
    compute_benchmark_weights,
    compute_tail_shares,
    count_tail_ages,
)
from claimcast.reserving.models.runoff.judgement.plan import Plans, condition_reserves
from claimcast.reserving.models.runoff.payment_data import PaymentData
from claimcast.reserving.projection import Projection

UNADJUSTED = "unadjusted"
STEPS = ("benchmark", "tail", "inflation", "extra inflation", "plan")
MIN_ALLOCATION_SHARE = 1e-3
"""The weight of a cell without a payment in the allocation of a plan's change, relative to its mean."""
MIN_YEARLY_FACTOR = 0.1


class Forecast(Protocol):
    """One group's future payments without judgement. Each call returns the same draws."""

    @property
    def data(self) -> PaymentData: ...

    @property
    def grid(self) -> Grid: ...

    @property
    def expected(self) -> Floats:
        """The mean payment of every past and future cell up to the last age, as origins by ages."""

    def simulate_ages(self) -> Iterator[AgeDraws]:
        """Yield the future payments up to the last age."""

    def simulate_tail(self, age_count: int) -> Iterator[AgeDraws]:
        """Yield the payments at `age_count` ages after the last."""


@dataclass(frozen=True, eq=False)
class AdjustedProjection:
    """A projection, with the contribution of each judgement."""

    projection: Projection
    unadjusted: Floats
    """Draws of the total reserve without the adjustments."""
    steps: Mapping[str, float]
    """The change in the mean from each of the `STEPS` that applies."""
    benchmark_multipliers: Floats | None
    """Origins by ages."""
    tail_factor: Floats | None
    """Draws of the factor for all origins together."""
    unexpired: Mapping[str, Floats]
    """For `UNADJUSTED` and each step, draws of the part that is for exposure after the valuation."""


class ForecastAdjuster:
    def __init__(self, forecast: Forecast, draw_count: int, seed: int, pool: str) -> None:
        self._forecast = forecast
        self._draw_count = draw_count
        self._seed = seed
        self._pool = pool
        self._data = forecast.data
        self._judgement = forecast.data.judgement
        self._tail_age_count = count_tail_ages(self._judgement, self._data.triangle, forecast.grid)
        self._future = FutureCells.from_triangle(self._data.triangle, self._tail_age_count)
        self._totals: dict[str, Floats] = {}
        self._unexpired: dict[str, Floats] = {}

    def apply_judgement(self) -> AdjustedProjection:
        data, judgement = self._data, self._judgement
        ages, plans = self._simulate_adjusted_ages(), None
        if judgement.loss_ratios:
            reserves, weight_sums = self._sum_by_origin(ages)
            plans = Plans(judgement.loss_ratios, data.triangle, data.paid, reserves)
            changes = condition_reserves(reserves, plans.targets) - reserves
            rates = changes / np.where(weight_sums > 0, weight_sums, 1)
            ages = self._allocate_plan_changes(self._simulate_adjusted_ages(), rates)
        projection = build_projection(self._future, ages, data.paid, self._draw_count, self._pool)
        totals, tail_factor = self._totals, None
        if judgement.tail is not None:
            before_tail = data.paid.sum() + totals[UNADJUSTED] + totals.get("benchmark", 0)
            tail_factor = 1 + totals["tail"] / np.where(before_tail > 0, before_tail, np.inf)
        return AdjustedProjection(
            projection=replace(
                projection,
                origin_columns={} if plans is None else plans.build_columns(),
                findings=tuple(self._build_findings(projection, plans)),
            ),
            unadjusted=totals[UNADJUSTED],
            steps={step: float(totals[step].mean()) for step in STEPS if step in totals},
            benchmark_multipliers=self._benchmark_multipliers,
            tail_factor=tail_factor,
            unexpired=dict(self._unexpired),
        )

    def _build_findings(self, projection: Projection, plans: Plans | None) -> Iterator[Finding]:
        unadjusted = self._totals[UNADJUSTED]
        if self._judgement.adjusts_forecast:
            yield from check_judgement(self._data, self._forecast.expected, unadjusted)
        if plans is not None:
            yield from check_plans(plans, projection.compute_sd(), float(unadjusted.std()))
        if self._judgement.tail == "curve":
            tail_payments = projection.increments[:, -self._tail_age_count :].sum(axis=0)
            yield from check_tail_curve(self._data, tail_payments)

    def _simulate_adjusted_ages(self) -> Iterator[AgeDraws]:
        """Yield the payments with all adjustments but the plans, and record each step in `_totals`."""
        self._totals = defaultdict(lambda: np.zeros(self._draw_count))
        self._unexpired = defaultdict(lambda: np.zeros(self._draw_count))
        paid = np.repeat(self._data.paid[:, None], self._draw_count, axis=1)
        multipliers = self._benchmark_multipliers
        for draws in self._forecast.simulate_ages():
            self._record_step(UNADJUSTED, draws.origins, draws.amounts)
            if multipliers is not None:
                draws = self._scale_amounts("benchmark", draws, multipliers[draws.origins, draws.age, None])
            paid[draws.origins] += draws.amounts
            yield self._apply_inflation(draws)
        for draws in self._simulate_tail(paid):
            self._record_step("tail", draws.origins, draws.amounts)
            yield self._apply_inflation(draws)

    def _record_step(self, step: str, origins: Ints, amounts: Floats) -> None:
        self._totals[step] += amounts.sum(axis=0)
        unexpired_shares = 1 - self._future.exposed_share[origins]
        if unexpired_shares.any():
            self._unexpired[step] += unexpired_shares @ amounts

    def _scale_amounts(self, step: str, draws: AgeDraws, factors: Floats) -> AgeDraws:
        amounts = draws.amounts * factors
        self._record_step(step, draws.origins, amounts - draws.amounts)
        return AgeDraws(draws.age, draws.origins, amounts)

    @cached_property
    def _benchmark_multipliers(self) -> Floats | None:
        factors = self._judgement.benchmark
        if factors is None:
            return None
        strength = self._judgement.benchmark_strength or self._forecast.grid.structure.benchmark_strength
        weights = compute_benchmark_weights(factors, strength, self._data.triangle)
        return compute_benchmark_multipliers(factors, weights, self._forecast.expected, self._data.is_future)

    def _simulate_tail(self, paid: Floats) -> Iterator[AgeDraws]:
        """Yield the tail's payments. `paid` has the amounts by the last age, as origins by draws."""
        tail, multipliers = self._judgement.tail, self._benchmark_multipliers
        if isinstance(tail, str):
            last_multipliers = np.ones((len(paid), 1)) if multipliers is None else multipliers[:, -1:]
            for age, origins, amounts in self._forecast.simulate_tail(self._tail_age_count):
                yield AgeDraws(age, origins, amounts * last_multipliers[origins])
        elif tail is not None:
            mean, sd = get_mean_and_sd(tail)
            errors = np.exp(np.sqrt(np.log1p((sd / (mean - 1)) ** 2)) * self._draw_scores("tail"))
            amounts = np.maximum(paid, 0) * (mean - 1) * errors / errors.mean()
            expected = self._forecast.expected
            shares = compute_tail_shares(
                mean - 1, expected[:, -1].sum() / expected.sum(), self._tail_age_count
            )
            for age, share in enumerate(shares, len(self._data.triangle.ages)):
                yield AgeDraws(age, np.arange(len(paid)), share * amounts)

    def _apply_inflation(self, draws: AgeDraws) -> AgeDraws:
        for step, factors in self._inflation_factors.items():
            draws = self._scale_amounts(step, draws, factors[self._period_indices[draws.origins, draws.age]])
        return draws

    @cached_property
    def _period_indices(self) -> Ints:
        return build_period_indices(self._future)

    @cached_property
    def _inflation_factors(self) -> dict[str, Floats]:
        """By step, future periods by draws. The model's means already include an index at its mean rate."""
        price_index, extra_rate, future = (
            self._judgement.price_index,
            self._judgement.extra_inflation,
            self._future,
        )
        factors = {}
        if price_index is not None:
            rate = price_index.future_rate
            errors = self._draw_yearly_factors(rate, "future inflation") / (1 + get_mean_and_sd(rate)[0])
            years = price_index.compute_years_ahead(future.periods - future.step / 2)
            factors["inflation"] = np.power(errors, years[:, None])
        if extra_rate is not None:
            yearly_factors = self._draw_yearly_factors(extra_rate, "extra inflation")
            factors["extra inflation"] = yearly_factors ** future.payment_years[:, None]
        return factors

    def _draw_yearly_factors(self, rate: Judgement, purpose: str) -> Floats:
        mean, sd = get_mean_and_sd(rate)
        return np.maximum(1 + mean + sd * self._draw_scores(purpose), MIN_YEARLY_FACTOR)

    def _draw_scores(self, purpose: str) -> Floats:
        """Return stratified standard normal draws. All groups of a market share a judgement's error."""
        ranks = create_generator(self._seed, purpose, self._pool).permutation(self._draw_count)
        return ndtri((ranks + 0.5) / self._draw_count)

    def _sum_by_origin(self, ages: Iterable[AgeDraws]) -> tuple[Floats, Floats]:
        """Return the sums of the amounts and of the allocation weights, as origins by draws."""
        reserves, weight_sums = np.zeros((2, len(self._data.paid), self._draw_count))
        for _, origins, amounts in ages:
            reserves[origins] += amounts
            weight_sums[origins] += _compute_allocation_weights(amounts)
        return reserves, weight_sums

    def _allocate_plan_changes(self, ages: Iterable[AgeDraws], rates: Floats) -> Iterator[AgeDraws]:
        """Allocate each origin's change to its cells, at `rates` per unit of allocation weight."""
        for age, origins, amounts in ages:
            changes = rates[origins] * _compute_allocation_weights(amounts)
            self._record_step("plan", origins, changes)
            yield AgeDraws(age, origins, amounts + changes)


def _compute_allocation_weights(amounts: Floats) -> Floats:
    payments = np.maximum(amounts, 0)
    return np.where(payments > 0, payments, MIN_ALLOCATION_SHARE * payments.mean(axis=1, keepdims=True))
