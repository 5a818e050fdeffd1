"""A grid search over curves, because the posterior can have two modes between which no chain moves.

Where most is paid in the first period, a curve that is soon complete competes with one that hardly rises,
under a much higher loss ratio. A local search from the prior finds the second, even if it fits far worse.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax

from claimcast.bayes.priors import Cauchy, LogNormal, Normal, Prior, StudentT
from claimcast.core.arrays import Floats
from claimcast.reserving.models.growth.assumptions import GrowthAssumptions
from claimcast.reserving.models.growth.design import GrowthDesign
from claimcast.reserving.patterns.curves import compute_log_growth

THETA_COUNT = 200
OMEGA_GRID = np.geomspace(0.002, 20, 150)
MIN_SIGMA = 1e-5
LOG_ULR_ERROR = 0.1
"""The error of the log mean loss ratio as an estimate of log ulr."""
MISSED_MODE_RATIO = 2
"""The ratio in theta or omega between the draws and a curve that they have missed."""
MIN_MISSED_WEIGHT = 0.05


def approximate_moments(prior: Prior) -> tuple[float, float]:
    """Return an approximate mean and sd of a prior on a positive parameter."""
    match prior:
        case LogNormal(log_mean, log_sd):
            return math.exp(log_mean), math.exp(log_mean) * log_sd
        case Normal(location, scale) | Cauchy(location, scale) | StudentT(_, location, scale):
            return max(location, 0.0), scale
    raise TypeError(prior)


def compute_log_prior(prior: Prior, x: Floats) -> Floats:
    """Return the log density of log `x`, up to a constant. SciPy's distributions are slow to import."""
    match prior:
        case LogNormal(log_mean, log_sd):
            return -(((np.log(x) - log_mean) / log_sd) ** 2) / 2
        case Normal(mean, sd):
            return np.log(x) - ((x - mean) / sd) ** 2 / 2
        case Cauchy(location, scale):
            return compute_log_prior(StudentT(1, location, scale), x)
        case StudentT(df, location, scale):
            return np.log(x) - (df + 1) / 2 * np.log1p(((x - location) / scale) ** 2 / df)
    raise TypeError(prior)


@dataclass(frozen=True, eq=False)
class CurveGrid:
    """A grid of curves, each with its approximate posterior weight if all companies shared it."""

    curves: Floats
    """Rows of theta and omega."""
    weights: Floats

    @classmethod
    def from_design(cls, design: GrowthDesign, model: GrowthAssumptions) -> Self:
        ages, age_index = np.unique(design.age_years, return_inverse=True)
        max_theta = 10 * max(ages[-1], *approximate_moments(model.theta_prior))
        theta_grid = np.geomspace(ages[0] / 1000, max_theta, THETA_COUNT)
        theta, omega = (axis.ravel() for axis in np.meshgrid(theta_grid, OMEGA_GRID))
        log_growth = compute_log_growth(model.curve, ages, omega[:, None], theta[:, None])

        # With a free level for each origin, the sum of squared errors is a quadratic form in log G by age.
        counts = np.zeros((len(design.first_cells), len(ages)))
        counts[design.origin_index, age_index] = 1
        shares = counts / counts.sum(axis=1, keepdims=True)
        log_ratio = np.log(design.loss_ratio)
        levels = design.average_by_origin(log_ratio)
        deviations = log_ratio - levels[design.origin_index]
        form = np.diag(counts.sum(axis=0)) - counts.T @ shares
        curve_terms = (log_growth @ form - 2 * np.bincount(age_index, deviations)) * log_growth
        sum_of_squares = deviations @ deviations + curve_terms.sum(axis=1)
        degrees_of_freedom = max(len(deviations) - len(levels) - 1, 0)
        score = -degrees_of_freedom / 2 * np.log(np.maximum(sum_of_squares, len(deviations) * MIN_SIGMA**2))

        log_ulr = levels.mean() - log_growth @ shares.mean(axis=0)
        ulr_mean, ulr_sd = approximate_moments(model.ulr_prior)
        ulr_mean = max(ulr_mean, ulr_sd / 2)
        ulr_z = (log_ulr - math.log(ulr_mean)) / math.hypot(ulr_sd / ulr_mean, LOG_ULR_ERROR)
        # The term log_ulr is there because a higher level also widens the range of sd_origin that fits.
        score += log_ulr - ulr_z**2 / 2
        score += compute_log_prior(model.theta_prior, theta) + compute_log_prior(model.omega_prior, omega)
        return cls(np.column_stack([theta, omega]), softmax(score))

    @property
    def mode(self) -> Floats:
        return np.asarray(self.curves[self.weights.argmax()])

    def find_missed_mode(self, draws: Floats) -> Floats | None:
        """Return the best curve that is distant from all `draws`, if such curves have enough total weight."""
        is_below = self.curves < draws.min(axis=0) / MISSED_MODE_RATIO
        is_above = self.curves > draws.max(axis=0) * MISSED_MODE_RATIO
        is_distant = (is_below | is_above).any(axis=1)
        if self.weights[is_distant].sum() < MIN_MISSED_WEIGHT:
            return None
        return np.asarray(self.curves[is_distant][self.weights[is_distant].argmax()])
