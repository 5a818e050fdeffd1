"""The error distributions. Each works on a cell's value per unit of exposure."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln, logit, xlog1py, xlogy

from claimcast.core.arrays import Floats

_MAX_INVERSION_STEPS = 60


@dataclass(frozen=True)
class Family(ABC):
    link: str

    has_dispersion = True
    lower_bound, upper_bound = 0.0, math.inf
    allows_zero = True

    def invert_link(self, predictor: Floats) -> Floats:
        if self.link == "identity":
            return predictor
        return np.exp(predictor) if self.link == "log" else expit(predictor)

    def apply_link(self, mean: Floats) -> Floats:
        if self.link == "identity":
            return mean
        return np.log(mean) if self.link == "log" else logit(mean)

    @abstractmethod
    def compute_deviance(self, values: Floats, mean: Floats) -> Floats:
        """Return the deviance of each cell, at a weight of 1."""

    @abstractmethod
    def compute_score(self, values: Floats, mean: Floats) -> Floats:
        """Return the derivative of minus half the deviance with respect to the predictor."""

    @abstractmethod
    def compute_curvature(self, values: Floats, mean: Floats) -> Floats:
        """Return minus the derivative of the score, or its expectation where that could be negative."""

    @abstractmethod
    def compute_log_density(self, values: Floats, mean: Floats, size: Floats) -> Floats:
        """Return each cell's log density. `size` is the exposure, or the weight over the dispersion."""

    @abstractmethod
    def draw_values(self, rng: np.random.Generator, mean: Floats, size: Floats) -> Floats:
        """Return random values in the shape of `mean`."""

    @abstractmethod
    def invert_residual(self, mean: Floats, residual: Floats) -> Floats:
        """Return the values with these deviance residuals at a weight of 1, or the nearest possible."""

    def compute_residual(self, values: Floats, mean: Floats) -> Floats:
        return np.sign(values - mean) * np.sqrt(np.maximum(self.compute_deviance(values, mean), 0))


class NormalErrors(Family):
    lower_bound = -math.inf

    def compute_deviance(self, values: Floats, mean: Floats) -> Floats:
        return (values - mean) ** 2

    def compute_score(self, values: Floats, mean: Floats) -> Floats:
        return (values - mean) * (mean if self.link == "log" else 1)

    def compute_curvature(self, values: Floats, mean: Floats) -> Floats:
        return mean**2 if self.link == "log" else np.ones_like(mean)

    def compute_log_density(self, values: Floats, mean: Floats, size: Floats) -> Floats:
        return (np.log(size / (2 * np.pi)) - size * (values - mean) ** 2) / 2

    def draw_values(self, rng: np.random.Generator, mean: Floats, size: Floats) -> Floats:
        return mean + rng.standard_normal(mean.shape) / np.sqrt(size)

    def invert_residual(self, mean: Floats, residual: Floats) -> Floats:
        return mean + residual


class LognormalErrors(Family):
    """Normal errors on the logarithms. `mean` is the median: see `Estimate.mean_correction`."""

    allows_zero = False

    def compute_deviance(self, values: Floats, mean: Floats) -> Floats:
        return np.log(values / mean) ** 2

    def compute_score(self, values: Floats, mean: Floats) -> Floats:
        return np.log(values / mean)

    def compute_curvature(self, values: Floats, mean: Floats) -> Floats:
        return np.ones_like(mean)

    def compute_log_density(self, values: Floats, mean: Floats, size: Floats) -> Floats:
        return (np.log(size / (2 * np.pi)) - size * self.compute_deviance(values, mean)) / 2 - np.log(values)

    def draw_values(self, rng: np.random.Generator, mean: Floats, size: Floats) -> Floats:
        return self.invert_residual(mean, rng.standard_normal(mean.shape) / np.sqrt(size))

    def invert_residual(self, mean: Floats, residual: Floats) -> Floats:
        return mean * np.exp(residual)


class _SkewedFamily(Family):
    """A family whose deviance residual has no inverse in closed form."""

    @abstractmethod
    def _compute_variance(self, mean: Floats) -> tuple[Floats, Floats | float]:
        """Return the variance function and its derivative."""

    @abstractmethod
    def _compute_natural_parameter(self, mean: Floats) -> Floats:
        """Return the natural parameter."""

    def invert_residual(self, mean: Floats, residual: Floats) -> Floats:
        shape = np.broadcast_shapes(mean.shape, residual.shape)
        mean, residual = np.broadcast_to(mean, shape).ravel(), np.broadcast_to(residual, shape).ravel()
        variance, slope = self._compute_variance(mean)
        first_order = residual * np.sqrt(variance)
        distance_to_bound = np.minimum(mean, self.upper_bound - mean)
        is_interior = np.abs(first_order) < distance_to_bound
        values = self._limit_step(mean + first_order + is_interior * residual**2 * slope / 6, mean)
        # For a small residual that series is exact to rounding, and Newton's step would be 0 / 0.
        is_pending = np.abs(first_order) > 1e-4 * distance_to_bound
        for bound, sign in ((self.lower_bound, -1), (self.upper_bound, 1)):
            if self.allows_zero and math.isfinite(bound):
                candidates = np.flatnonzero(~is_interior & (sign * residual > 0))
                max_deviance = self.compute_deviance(np.full(len(candidates), bound), mean[candidates])
                out_of_range = candidates[residual[candidates] ** 2 >= max_deviance]
                values[out_of_range], is_pending[out_of_range] = bound, False
        pending = np.flatnonzero(is_pending)
        for _ in range(_MAX_INVERSION_STEPS):
            current, centre = values[pending], mean[pending]
            error = self.compute_deviance(current, centre) - residual[pending] ** 2
            step = error / (
                2 * (self._compute_natural_parameter(current) - self._compute_natural_parameter(centre))
            )
            values[pending] = self._limit_step(current - step, current)
            pending = pending[np.abs(step) > 1e-5 * np.minimum(np.abs(current - centre), current)]
            if not pending.size:
                break
        return values.reshape(shape)

    def _limit_step(self, proposed: Floats, previous: Floats) -> Floats:
        """Return `proposed`, at most nine tenths of the distance from `previous` to a bound."""
        ceiling = 1 - (1 - previous) / 10 if self.upper_bound == 1 else math.inf
        return np.minimum(np.maximum(proposed, previous / 10), ceiling)


def _compute_divergence(values: Floats, mean: Floats) -> Floats:
    """Return y log(y / m) - (y - m), in a form that stays exact where y is near m."""
    difference = values - mean
    return xlog1py(values, np.maximum(difference / mean, -1 + 1e-16)) - difference


class Poisson(_SkewedFamily):
    has_dispersion = False

    def compute_deviance(self, values: Floats, mean: Floats) -> Floats:
        return 2 * _compute_divergence(values, mean)

    def compute_score(self, values: Floats, mean: Floats) -> Floats:
        return values - mean

    def compute_curvature(self, values: Floats, mean: Floats) -> Floats:
        return mean

    def compute_log_density(self, values: Floats, mean: Floats, size: Floats) -> Floats:
        return xlogy(values * size, mean * size) - mean * size - gammaln(values * size + 1)

    def draw_values(self, rng: np.random.Generator, mean: Floats, size: Floats) -> Floats:
        return rng.poisson(mean * size) / size

    def _compute_variance(self, mean: Floats) -> tuple[Floats, Floats | float]:
        return mean, 1.0

    def _compute_natural_parameter(self, mean: Floats) -> Floats:
        return np.log(mean)


class Binomial(_SkewedFamily):
    has_dispersion = False
    upper_bound = 1.0

    def compute_deviance(self, values: Floats, mean: Floats) -> Floats:
        return 2 * (_compute_divergence(values, mean) + _compute_divergence(1 - values, 1 - mean))

    def compute_score(self, values: Floats, mean: Floats) -> Floats:
        return values - mean

    def compute_curvature(self, values: Floats, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def compute_log_density(self, values: Floats, mean: Floats, size: Floats) -> Floats:
        trials, events = np.round(size), np.round(values * size)
        log_binomial = gammaln(trials + 1) - gammaln(events + 1) - gammaln(trials - events + 1)
        return log_binomial + size * (xlogy(values, mean) + xlog1py(1 - values, -mean))

    def draw_values(self, rng: np.random.Generator, mean: Floats, size: Floats) -> Floats:
        trials = np.maximum(np.round(size), 1)
        return rng.binomial(trials.astype(np.int64), mean) / trials

    def _compute_variance(self, mean: Floats) -> tuple[Floats, Floats | float]:
        return mean * (1 - mean), 1 - 2 * mean

    def _compute_natural_parameter(self, mean: Floats) -> Floats:
        return logit(mean)


class Gamma(_SkewedFamily):
    allows_zero = False

    def compute_deviance(self, values: Floats, mean: Floats) -> Floats:
        ratio = values / mean
        return 2 * (ratio - 1 - np.log(ratio))

    def compute_score(self, values: Floats, mean: Floats) -> Floats:
        return values / mean - 1

    def compute_curvature(self, values: Floats, mean: Floats) -> Floats:
        return values / mean

    def compute_log_density(self, values: Floats, mean: Floats, size: Floats) -> Floats:
        scaled = size * values / mean
        return size * np.log(scaled) - scaled - np.log(values) - gammaln(size)

    def draw_values(self, rng: np.random.Generator, mean: Floats, size: Floats) -> Floats:
        return rng.gamma(size, mean / size)

    def _compute_variance(self, mean: Floats) -> tuple[Floats, Floats | float]:
        return mean**2, 2 * mean

    def _compute_natural_parameter(self, mean: Floats) -> Floats:
        return -1 / mean


# Each family, with the links that it takes. The first is its default.
FAMILIES: dict[str, tuple[type[Family], tuple[str, ...]]] = {
    "poisson": (Poisson, ("log",)),
    "binomial": (Binomial, ("logit",)),
    "normal": (NormalErrors, ("identity", "log")),
    "lognormal": (LognormalErrors, ("log",)),
    "gamma": (Gamma, ("log",)),
}


def build_family(name: str, link: str | None = None) -> Family:
    family_class, links = FAMILIES[name]
    return family_class(link or links[0])
