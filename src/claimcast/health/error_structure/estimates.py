"""Estimates of rho, lam, iota and the variance power from the covariances of age-normalised claims.

Every function is vectorised over replicates, which are the first axis of levels, covariances and results.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claimcast.core.arrays import Floats, Ints

CORRELATION_RANGE = (0.0, 0.99)
POWER_RANGE = (-2.0, 6.0)
_GRID_SIZE, _REFINEMENT_COUNT = 21, 4


@dataclass(frozen=True)
class Moments:
    """One product's age-normalised claims and their covariances."""

    times: Ints
    """The years, with the portfolio's last observed year at -1."""
    exposure: Floats
    level: Floats
    """In the shape (replicate, year)."""
    covariance: Floats
    """In the shape (replicate, year, year)."""

    @property
    def variance_per_person(self) -> Floats:
        return self.exposure * np.diagonal(self.covariance, axis1=1, axis2=2)

    @property
    def mean_level(self) -> Floats:
        return np.average(self.level, weights=self.exposure, axis=1, keepdims=True)


class PairCorrelations(NamedTuple):
    first_times: Ints
    lags: Ints
    values: Floats
    """In the shape (replicate, pair of years)."""
    exposure: Floats


class LagCorrelations(NamedTuple):
    lags: Ints
    values: Floats
    """In the shape (replicate, lag)."""
    exposure: Floats


def estimate_parameters(products: Sequence[Moments]) -> dict[str, Floats]:
    rho, lam = _fit_correlation(*compute_lag_correlations(products))
    return {"rho": rho, "lam": lam, "iota": _fit_iota(products), "power": _fit_power(products)}


def compute_pair_correlations(products: Sequence[Moments]) -> PairCorrelations:
    """Return the correlation for each pair of years.

    Products are pooled before dividing, because a few large claims bias the correlation of a small product.
    """
    times = np.unique(np.concatenate([product.times for product in products]))
    shape = (len(products[0].level), len(times), len(times))
    covariance, variance, exposure = np.zeros(shape), np.zeros(shape), np.zeros(shape[1:])
    for product in products:
        columns = np.searchsorted(times, product.times)
        rows = columns[:, None]
        weight = np.sqrt(np.outer(product.exposure, product.exposure))
        relative_weight = weight / product.mean_level[:, :, None] ** 2
        covariance[:, rows, columns] += relative_weight * weight * product.covariance
        variance[:, rows, columns] += relative_weight * product.variance_per_person[:, :, None]
        exposure[rows, columns] += weight
    first, second = np.nonzero(np.triu(exposure, k=1))
    values = covariance[:, first, second] / np.sqrt(variance[:, first, second] * variance[:, second, first])
    return PairCorrelations(times[first], times[second] - times[first], values, exposure[first, second])


def compute_lag_correlations(products: Sequence[Moments]) -> LagCorrelations:
    """Return the correlation at each lag.

    Pairs of years are pooled after dividing, so that inflation gives the late ones no extra weight.
    """
    pairs = compute_pair_correlations(products)
    lags = np.unique(pairs.lags)
    weights = (pairs.lags[:, None] == lags) * pairs.exposure[:, None]
    return LagCorrelations(lags, pairs.values @ weights / weights.sum(axis=0), weights.sum(axis=0))


def get_iota_range(products: Sequence[Moments]) -> tuple[float, float]:
    """Return search bounds that keep 1 + iota t above zero from the first year to the pricing year."""
    return -0.5, 0.95 / -min(int(product.times[0]) for product in products)


def _fit_correlation(lags: Ints, correlation: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return rho and lam by weighted least squares. Given rho, the best lam has a closed form."""

    def compute_lam_and_loss(rho: Floats) -> tuple[Floats, Floats]:
        decay = rho[..., None] ** lags
        response, regressor = correlation[:, None] - decay, 1 - decay
        lam = np.clip((response * regressor) @ weights / (regressor**2 @ weights), *CORRELATION_RANGE)
        return lam, (response - lam[..., None] * regressor) ** 2 @ weights

    rho = _minimise_loss(lambda rho: compute_lam_and_loss(rho)[1], CORRELATION_RANGE, len(correlation))
    return rho, compute_lam_and_loss(rho[:, None])[0][:, 0]


def _fit_iota(products: Sequence[Moments]) -> Floats:
    """Return iota in: sd per person = s (1 + iota t), with an s for each product.

    The loss is a gamma deviance of the variances. Unlike a fit to their logarithms, it has no downward bias
    in years with few insured, whose estimates are usually too low and occasionally much too high.
    """

    def compute_loss(iota: Floats) -> Floats:
        total = np.zeros(iota.shape)
        for product in products:
            growth = (1 + iota[..., None] * product.times) ** 2
            total += _compute_gamma_loss(product.variance_per_person, growth, product.exposure)
        return total

    return _minimise_loss(compute_loss, get_iota_range(products), len(products[0].level))


def _fit_power(products: Sequence[Moments]) -> Floats:
    """Return the power in: variance per person = A level^power, with one A for all products."""
    exposure = np.concatenate([product.exposure for product in products])
    variance = np.hstack([product.variance_per_person for product in products])
    log_level = np.log(_smooth_levels(products))
    log_level -= log_level.mean(axis=1, keepdims=True)

    def compute_loss(powers: Floats) -> Floats:
        shapes = (np.exp(power[:, None] * log_level)[:, None] for power in powers.T)
        return np.hstack([_compute_gamma_loss(variance, shape, exposure) for shape in shapes])

    return _minimise_loss(compute_loss, POWER_RANGE, len(variance))


def _smooth_levels(products: Sequence[Moments]) -> Floats:
    """Return each product's mean level on a common exponential trend.

    A large claim raises both the level and the variance of its year, which would bias the power upwards.
    """
    pairs = [(item, item.times - np.average(item.times, weights=item.exposure)) for item in products]
    numerator = sum((item.level / item.mean_level) @ (item.exposure * times) for item, times in pairs)
    slope = numerator / sum(item.exposure @ times**2 for item, times in pairs)
    return np.hstack([item.mean_level * np.exp(np.outer(slope, times)) for item, times in pairs])


def _compute_gamma_loss(variance: Floats, shape: Floats, weights: Floats) -> Floats:
    """Return the loss if `variance` (replicate, cell) scales with `shape` (replicate, candidate, cell)."""
    return weights.sum() * np.log((variance[:, None] / shape) @ weights) + np.log(shape) @ weights


def _minimise_loss(
    loss: Callable[[Floats], Floats], bounds: tuple[float, float], replicate_count: int
) -> Floats:
    """Return each replicate's minimiser by grid refinement. `loss` takes the shape (replicate, candidate)."""
    lower, upper = np.full(replicate_count, bounds[0]), np.full(replicate_count, bounds[1])
    rows = np.arange(replicate_count)
    for _ in range(_REFINEMENT_COUNT):
        grid = np.linspace(lower, upper, _GRID_SIZE, axis=1)
        best = loss(grid).argmin(axis=1)
        lower, upper = grid[rows, np.maximum(best - 1, 0)], grid[rows, np.minimum(best + 1, _GRID_SIZE - 1)]
    return grid[rows, best]
