"""The pilot fit of one table. It fixes the weights, the age basis and the point of linearisation.

The logarithm of a cell with few claims is biased downwards, and that of zero is undefined. The model
therefore uses the working value of a generalised linear model, log(m) + (value - m) / m, with m from the
pilot fit. For a large cell that is the logarithm of the value.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.projection.cells import AgeCells
from claimcast.stats.matrices import compute_principal_root
from claimcast.stats.smoothing import build_curvature_penalty, smooth_by_marginal_likelihood

_MIN_BASIS_SIZE = 6
_MAX_BASIS_SIZE = 16
_MAX_AGE_SHOCKS = 300  # the basis size times the years determines the time of a fit
_FIXED_SHARE = 0.2  # of a typical cell's noise variance, which does not decrease with the exposure
_CELL_EFFECT_SD = 0.05  # of a large cell around profile times level
_CLAIMS_EXPONENT = 0.2  # an age with a 32nd of the claims has age shocks twice as large
_CANDIDATE_SMOOTHINGS = np.logspace(-2, 9, 45)
_ITERATIONS = 20
_DEFAULT_NOISE = 0.05  # where no age has two cells

# The keys under which a saved fit stores the fields, below each group's name.
_STORAGE_KEYS = {
    "linearization_point": "around",
    "expected": "expected",
    "age_basis": "shapes",
    "typical_claims": "typical_claims",
    "fixed_share": "fixed_share",
    "smoothing": "smoothing",
    "noise": "noise",
}


@dataclass(frozen=True, eq=False)
class Pilot:
    linearization_point: Floats
    """The m of the working value, by age and year."""
    expected: Floats
    """A smooth profile times a yearly level, by age and year."""
    age_basis: Floats
    """Ages by components. Standard normal coefficients give a smooth curve that preserves the total."""
    typical_claims: float
    fixed_share: float
    smoothing: float
    """The precision of the second differences of the log profile."""
    noise: float

    def to_dict(self) -> dict[str, Any]:
        return {key: getattr(self, name) for name, key in _STORAGE_KEYS.items()}

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> Pilot:
        values: dict[str, Any] = {
            name: np.array(entries[key]) if np.ndim(entries[key]) else entries[key]
            for name, key in _STORAGE_KEYS.items()
        }
        return cls(**values)

    def compute_variance(self, claims: Floats) -> Floats:
        """Return the noise variance of cells with the expected total `claims`, relative to a typical cell."""
        return _compute_relative_variance(claims, self.typical_claims, self.fixed_share)


def fit_pilot(cells: AgeCells, age_reach: float) -> Pilot:
    used, values, insured = cells.used, cells.values, cells.exposure
    claims = values * cells.weights
    mean = claims.sum() / cells.weights.sum()
    years_used, penalty = np.any(used, axis=0), build_curvature_penalty(np.diff(cells.midpoints))
    year_count, is_positive = len(years_used), used & (values > 0)
    level = np.ones(year_count)
    # Start halfway between each age's mean and the overall mean, so that an age of zeros has a logarithm.
    log_profile = np.log((claims.sum(axis=1) / np.maximum(cells.weights.sum(axis=1), 1e-300) + mean) / 2)
    for _ in range(_ITERATIONS):
        profile = np.exp(log_profile)
        level[years_used] = claims.sum(axis=0)[years_used] / (profile @ cells.weights)[years_used]
        level = np.interp(
            np.arange(year_count), np.flatnonzero(years_used), np.maximum(level[years_used], 1e-6)
        )
        expected = np.outer(profile, level)
        typical_claims = float(np.median((expected * insured)[is_positive]))
        variance = _compute_relative_variance(expected * insured, typical_claims, _FIXED_SHARE)
        weights, errors = used / variance, np.where(used, values / expected - 1, 0)
        age_weights = weights.sum(axis=1)
        step = (weights * errors).sum(axis=1) / np.maximum(age_weights, 1e-300)
        noise = _estimate_noise(errors - step[:, None], weights * np.any(is_positive, axis=1)[:, None])
        smoothing, smoothed = smooth_by_marginal_likelihood(
            log_profile + step, age_weights / noise**2, penalty, _CANDIDATE_SMOOTHINGS
        )
        log_profile = np.maximum(log_profile + np.clip(smoothed - log_profile, -1, 1), np.log(1e-4 * mean))
    credibility = _CELL_EFFECT_SD**2 / (_CELL_EFFECT_SD**2 + noise**2 * variance)
    linearization_point = expected * np.clip(1 + credibility * errors, 0.2, 5)
    recent_claims = profile * np.median(insured[:, -3:], axis=1)
    affordable_size = max(_MIN_BASIS_SIZE, _MAX_AGE_SHOCKS // (year_count - 1))
    basis_size = min(len(profile) - 1, _MAX_BASIS_SIZE, affordable_size)
    age_basis = _build_age_basis(cells.midpoints, recent_claims, age_reach, basis_size)
    return Pilot(linearization_point, expected, age_basis, typical_claims, _FIXED_SHARE, smoothing, noise)


def _compute_relative_variance(claims: Floats, typical_claims: float, fixed_share: float) -> Floats:
    return fixed_share + (1 - fixed_share) * typical_claims / np.maximum(claims, 1e-9 * typical_claims)


def _estimate_noise(errors: Floats, weights: Floats) -> float:
    degrees_of_freedom = np.count_nonzero(weights) - np.count_nonzero(weights.any(axis=1))
    if not degrees_of_freedom:
        return _DEFAULT_NOISE
    return float(np.sqrt((weights * errors**2).sum() / degrees_of_freedom + 1e-6))


def _build_age_basis(ages: Floats, claims: Floats, age_reach: float, size: int) -> Floats:
    """Return the leading components of a Matern 3/2 process, less its mean weighted by `claims`."""
    distance = np.sqrt(3) * np.abs(ages[:, None] - ages) / age_reach
    scale = np.clip((claims / np.median(claims)) ** -_CLAIMS_EXPONENT, 0.5, 2.5)
    centring = np.eye(len(ages)) - claims / claims.sum()
    covariance = centring @ ((1 + distance) * np.exp(-distance) * np.outer(scale, scale)) @ centring.T
    return compute_principal_root(covariance)[:, ::-1][:, :size]
