"""A development pattern as a function of age: between its ages, before the first and beyond the last."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincc, gammaln

from claimcast.core.arrays import Floats
from claimcast.reserving.patterns.tails import split_tail_factor

WINDOW_STEP_COUNT = 4
"""The number of consecutive steps that determine the delay's three parameters and its total."""
MIN_DELAY_PARAMETERS, MAX_DELAY_PARAMETERS = (0.005, 0.05, 0.05), (20, 3, 8)
"""The bounds of the delay's scale (relative to the window's last age), dispersion and shape."""
NEGLIGIBLE_INCREMENT = 1e-9
"""Relative to the largest increment."""
RIDGE_WEIGHT = 1e-4
"""Selects an exponential delay where the increments do not determine the parameters."""


@dataclass(frozen=True, eq=False)
class DevelopmentCurve:
    """The developed share of a whole origin's ultimate, at any age in months from the origin's start.

    The curve is 0 at age 0, passes through each of `shares`, and is constant after the last. Within a step it
    is monotonic, and follows losses that occur uniformly over the origin's period with a generalised gamma
    delay. That is fitted to the absolute increments of the nearest steps, so `shares` may also decrease.
    """

    age_months: Floats
    """Positive and increasing, not necessarily in equal steps."""
    shares: Floats
    origin_months: int

    @classmethod
    def from_factors(
        cls, age_months: ArrayLike, factors: ArrayLike, origin_months: int, tail: float = 1
    ) -> Self:
        """Build a curve from positive `factors`, the first of which starts at the first of `age_months`.

        Factors beyond the last age, and then `tail`, continue the ages by their last step.
        """
        ages, step_factors = np.asarray(age_months, dtype=float), np.asarray(factors, dtype=float)
        step = ages[-1] - ages[-2] if len(ages) > 1 else origin_months
        step_factors = np.append(step_factors, split_tail_factor(tail, step_factors, step))
        later_ages = ages[-1] + step * np.arange(1, len(step_factors) + 2 - len(ages))
        growth = np.append(1, step_factors.cumprod())
        return cls(np.append(ages, later_ages), growth / growth[-1], origin_months)

    def compute_shares(self, age_months: ArrayLike) -> Floats:
        """Return the developed share at each of `age_months`."""
        return self.interpolate_values(age_months, self.shares)

    def compute_factors(self, age_months: ArrayLike) -> Floats:
        """Return the factor from each of the positive `age_months` to the next, and last that to ultimate."""
        shares = np.append(self.compute_shares(age_months), self.shares[-1])
        return shares[1:] / shares[:-1]

    def interpolate_values(self, age_months: ArrayLike, values: Floats) -> Floats:
        """Interpolate cumulative `values`, one for each age of the curve, with its timing within a step."""
        knots = np.append(0, self.age_months)
        ages = np.clip(np.atleast_1d(np.asarray(age_months, dtype=float)), 0, knots[-1])
        steps = np.searchsorted(knots, ages, side="right") - 1
        positions = steps.astype(float)
        is_between = ages > knots[steps]
        for step in np.unique(steps[is_between]).tolist():
            mask = is_between & (steps == step)
            positions[mask] += self._compute_step_fractions(step, ages[mask])
        return np.interp(positions, np.arange(len(knots)), np.append(0, values))

    def _compute_step_fractions(self, step: int, ages: Floats) -> Floats:
        """Return the fraction of the increment of `step` that has developed at each of `ages` within it."""
        knots, increments = np.append(0, self.age_months), np.abs(np.diff(self.shares, prepend=0))
        start, end = knots[step : step + 2]
        if increments[step] > 0:
            # Steps after the end of development say little, so they only fill a short window.
            last_active = int(np.flatnonzero(increments > NEGLIGIBLE_INCREMENT * increments.max())[-1])
            step_count = max(last_active, step) + 1
            first = max(min(step - 1, step_count - WINDOW_STEP_COUNT), 0)
            stop = first + WINDOW_STEP_COUNT
            delay = _fit_delay(knots[first : stop + 1], increments[first:stop], self.origin_months)
            undeveloped = _compute_undeveloped_share(np.r_[start, ages, end], delay, self.origin_months)
            developed = undeveloped[0] - undeveloped[1:]
            if developed[-1] > 0:
                return np.clip(developed[:-1] / developed[-1], 0, 1)
        return np.asarray((ages - start) / (end - start))


def _fit_delay(ages: Floats, increments: Floats, origin_months: int) -> Floats:
    """Return the parameters of the delay that best reproduces the ratios of the `increments` between `ages`.

    The residuals are differences of square roots, which are finite for an increment of zero.
    """
    from scipy.optimize import least_squares

    target = np.sqrt(increments / increments.sum())
    units = np.array([ages[-1], 1, 1])
    initial = np.log([0.5, 1, 1])

    def compute_residuals(log_parameters: Floats) -> Floats:
        undeveloped = _compute_undeveloped_share(ages, units * np.exp(log_parameters), origin_months)
        fitted = np.maximum(-np.diff(undeveloped), np.finfo(float).tiny)
        return np.append(np.sqrt(fitted / fitted.sum()) - target, RIDGE_WEIGHT * (log_parameters - initial))

    bounds = np.log([MIN_DELAY_PARAMETERS, MAX_DELAY_PARAMETERS])
    return np.asarray(units * np.exp(least_squares(compute_residuals, initial, bounds=bounds).x))


def _compute_undeveloped_share(ages: Floats, delay: Floats, origin_months: int) -> Floats:
    """Return the delay's survival function at `ages`, averaged over the dates of loss within the origin.

    `delay` holds exp(mu), sigma and q of Prentice's generalised gamma. That is a Weibull for q = 1 and a
    gamma for q = sigma. It tends to a lognormal as q falls to 0, and to a uniform as q = 1 / sigma grows.
    """
    scale, dispersion, shape = delay
    gamma_shape, exponent = shape**-2, dispersion / shape
    log_moment = gammaln(gamma_shape + exponent) - gammaln(gamma_shape) - exponent * np.log(gamma_shape)
    limits = np.array([ages - origin_months, ages])
    with np.errstate(over="ignore"):
        standardized = gamma_shape * (np.maximum(limits, 0) / scale) ** (1 / exponent)
    partial_means = scale * np.exp(log_moment) * gammaincc(gamma_shape + exponent, standardized)
    expected_excess = partial_means - limits * gammaincc(gamma_shape, standardized)
    return np.asarray((expected_excess[0] - expected_excess[1]) / origin_months)
