"""Mack's prediction error of the chain ladder, and its split by year after Merz and Wuthrich."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Floats
from claimcast.reserving.patterns.pattern import Pattern, compute_factors_to_ultimate
from claimcast.reserving.patterns.variance import MackParameters
from claimcast.reserving.projection import PaymentMoments


@dataclass(frozen=True, eq=False)
class JointMoments(PaymentMoments):
    origin_covariance: Floats


class PredictionError:
    """Mean squared errors to first order. Each step adds process variance and its factor's variance."""

    def __init__(
        self, pattern: Pattern, factors: Floats, starts: Floats, parameters: MackParameters, shares: Floats
    ) -> None:
        """`starts` is the amount at the start of each future step, origins by steps, and zero elsewhere.

        The errors are those of `shares` of each origin. Attributes named `whole_` are for whole origins.
        """
        self.future, self.factors, self.parameters, self.shares = pattern.future, factors, parameters, shares
        self.whole_starts, self.starts = starts, starts * shares[:, None]
        self.to_ultimate = compute_factors_to_ultimate(factors)[1:]  # from the end of each step

        # A tail of several steps divides its two variances among them, in proportion to their payments.
        tail_start, power = len(pattern.averages), parameters.power
        tail_growth = np.append(1, factors[tail_start:].cumprod())
        payment_shares = divide_or_default(np.diff(tail_growth), tail_growth[-1] - 1, 0)
        tail_weights = payment_shares / self.to_ultimate[tail_start:] ** 2
        variance = np.nan_to_num(parameters.variance)
        variance = np.append(variance[:-1], variance[-1] * tail_weights / tail_growth[:-1] ** power)
        factor_variance = np.nan_to_num(parameters.factor_variance)
        self.factor_variance = np.append(
            factor_variance[:-1], factor_variance[-1] * tail_weights / tail_growth[:-1] ** 2
        )
        self.whole_step_variance = variance * np.abs(starts) ** power
        self.step_variance = self.whole_step_variance * shares[:, None] ** 2

    def compute_cell_variances(self) -> tuple[Floats, Floats]:
        """Return the process and the estimation variance of each cumulative amount."""
        added = np.array([self.step_variance, self.starts**2 * self.factor_variance])
        variances = np.zeros((2, *self.future.cells.shape))
        for step, factor in enumerate(self.factors):
            variances[..., step + 1] = variances[..., step] * factor**2 + added[..., step]
        return variances[0], variances[1]

    def compute_total_estimation_variance(self) -> float:
        return float((self.starts.sum(axis=0) * self.to_ultimate) ** 2 @ self.factor_variance)

    def compute_period_covariance(self) -> Floats:
        """Return the covariance of the payments of the calendar periods."""
        cells, period_count = self.future.cells, len(self.future.periods)
        covariance = np.zeros((period_count, period_count))
        flat_index = np.zeros(cells.shape, dtype=int)  # into origins by periods
        flat_index[cells] = self.future.origin_index * period_count + self.future.period_index
        for step in np.flatnonzero(self.starts.any(axis=0)):
            is_open = cells[:, step + 1]
            # The derivative of each later increment in the amount at the end of this step.
            age_effects = np.diff(np.append(1, self.factors[step + 1 :].cumprod()), prepend=0)
            period_effects = np.bincount(
                flat_index[is_open, step + 1 :].ravel(),
                np.tile(age_effects, is_open.sum()),
                len(cells) * period_count,
            ).reshape(-1, period_count)
            factor_effects = self.starts[:, step] @ period_effects
            covariance += (period_effects.T * self.step_variance[:, step]) @ period_effects
            covariance += self.factor_variance[step] * np.outer(factor_effects, factor_effects)
        return covariance

    def compute_origin_covariance(self) -> Floats:
        """Return the covariance of the ultimates."""
        estimation = (self.starts * self.factor_variance * self.to_ultimate**2) @ self.starts.T
        return estimation + np.diag(self.step_variance @ self.to_ultimate**2)

    def iterate_yearly_variances(self) -> Iterator[tuple[Floats, float]]:
        """Yield the variance of the change in the ultimate in each twelve months, by origin and in total."""
        triangle, shares = self.future.triangle, self.shares[:, None]
        end_dates = triangle.valuation[:, :1] + self.future.step * np.arange(1, len(self.factors) + 1)
        years = np.maximum(np.ceil((end_dates - triangle.latest_valuation) / 12), 1)
        volume, factor_variance = self.parameters.volume, self.factor_variance.copy()
        tail_start = len(volume)
        for year in range(1, int(years[self.future.cells[:, 1:]].max(initial=1)) + 1):
            is_new = years == year
            new_starts, later_starts = self.whole_starts * is_new, self.starts * (years > year)
            new_variance = self.whole_step_variance * is_new

            # The derivative of each factor in a new cell's deviation. A tail is never revised.
            influence = self.parameters.compute_weights(new_starts) * is_new
            volume = volume + (influence * new_starts).sum(axis=0)[:tail_start]
            influence[:, :tail_start] *= divide_or_default(np.ones(tail_start), volume, 0)
            influence[:, tail_start:] = 0
            credibility = (influence * new_starts).sum(axis=0)
            revision_variance = (influence**2 * new_variance).sum(axis=0) + credibility**2 * factor_variance
            by_origin = (
                shares**2 * (new_variance + new_starts**2 * factor_variance)
                + later_starts**2 * revision_variance
            )

            cell_effects = shares + later_starts.sum(axis=0) * influence
            factor_effects = (cell_effects * new_starts).sum(axis=0)
            total = (cell_effects**2 * new_variance).sum(axis=0) + factor_effects**2 * factor_variance
            # A tail's estimation error recurs. Its covariance between two years counts in the later one.
            earlier_starts = (self.starts * (years < year)).sum(axis=0)
            total[tail_start:] += (2 * earlier_starts * factor_effects * factor_variance)[tail_start:]
            yield by_origin @ self.to_ultimate**2, float(total @ self.to_ultimate**2)
            factor_variance *= np.abs(1 - credibility)
