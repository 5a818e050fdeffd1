"""The error of an estimated age profile, from the noise of the claims and the bias of smoothing."""

import numpy as np
import pandas as pd
from scipy.linalg import eigh, null_space

from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Bools, Floats
from claimcast.health.profiles import DEFAULT_SMOOTHING, ProfileEstimator, weight_exposure
from claimcast.stats.smoothing import build_curvature_penalty, build_smoother_matrices

VARIANCE_POWERS = np.linspace(1, 2, 11)
"""The variance of a person's claims is proportional to the profile to one of these powers."""
ROUGHNESS_PRIOR_MEDIAN, ROUGHNESS_PRIOR_LOG_SD = 0.002, 1.0
"""The lognormal prior of the sd of the true profile's second differences, relative to the profile."""
_MIN_RELATIVE_PROFILE = 0.1  # of the average, so that an estimate near zero does not imply a variance of zero


def estimate_profile_variance(rows: pd.DataFrame, estimator: ProfileEstimator) -> pd.DataFrame:
    """Return the relative variance that an estimated profile adds to a price, by age (rows) and product.

    A product's level is fitted with the same profile, so a common factor cancels. What remains is the error
    of the profile at an age relative to its average over the product's insured. `rows` are records whose
    held-out claims are blank.
    """
    ages = pd.RangeIndex(rows["age"].min(), rows["age"].max() + 1, name="age")
    products = pd.Index(rows["product"].astype(str).unique())
    claims, exposure = _sum_cells(estimator.select_rows(rows), products, ages)
    weights = weight_exposure(claims.sum(axis=1).T, exposure.sum(axis=1).T)
    if np.count_nonzero(weights) < 2:
        return pd.DataFrame(0.0, ages, products)
    raw_profile = divide_or_default(claims.sum(axis=(0, 1)), weights, 0)
    smoother = _build_smoother(weights, estimator.smoothing or DEFAULT_SMOOTHING)
    profile = np.maximum(smoother @ raw_profile, _MIN_RELATIVE_PROFILE * claims.sum() / weights.sum())

    claims_covariance = _estimate_claims_covariance(claims, exposure, profile, float(np.trace(smoother)))
    covariance = divide_or_default(claims_covariance, np.outer(weights, weights), 0)
    if estimator.smoothing is not None:
        # Column j is the effect on the profile of a relative second difference of 1 at the age index j + 1.
        indices = np.arange(len(ages))
        curvature_effects = np.maximum(indices[:, None] - indices[1:-1], 0) * profile[1:-1]
        roughness = _estimate_squared_roughness(raw_profile, covariance, curvature_effects, weights > 0)
        bias = smoother @ curvature_effects - curvature_effects
        covariance = smoother @ covariance @ smoother.T + roughness * bias @ bias.T

    relative_covariance = covariance / np.outer(profile, profile)
    age_exposure = _sum_cells(rows[rows["claims"].notna()], products, ages)[1].sum(axis=1)
    age_exposure[age_exposure.sum(axis=1) == 0] = age_exposure.sum(axis=0)  # a new product follows its peers
    shares = age_exposure * profile / (age_exposure @ profile)[:, None]
    cross_terms = relative_covariance @ shares.T
    variance = np.diag(relative_covariance)[:, None] - 2 * cross_terms + (shares.T * cross_terms).sum(axis=0)
    return pd.DataFrame(np.maximum(variance, 0), ages, products)


def _sum_cells(rows: pd.DataFrame, products: pd.Index, ages: pd.Index) -> tuple[Floats, Floats]:
    """Return the claims and the exposure in the shape (product, year, age)."""
    year_index = (rows["year"] - rows["year"].min()).to_numpy(int)
    cells = (products.get_indexer(rows["product"].astype(str)), year_index, ages.get_indexer(rows["age"]))
    claims, exposure = np.zeros((2, len(products), year_index.max() + 1, len(ages)))
    np.add.at(claims, cells, rows["claims"].to_numpy(float))
    np.add.at(exposure, cells, rows["exposure"].to_numpy(float))
    return claims, exposure


def _build_smoother(weights: Floats, strength: float) -> Floats:
    """Return the matrix of `smooth_whittaker_henderson`."""
    penalty = build_curvature_penalty(np.ones(len(weights) - 1))
    return build_smoother_matrices(weights[None] / weights[weights > 0].mean(), penalty, strength)[0]


def _estimate_claims_covariance(
    claims: Floats, exposure: Floats, profile: Floats, profile_parameter_count: float
) -> Floats:
    """Return the covariance between ages of the claims, summed over products and years.

    A birth cohort of a product holds mostly the same persons each year, so its residuals are correlated
    along the diagonals of (year, age). All cells share one autocovariance of the standardised residuals.
    """
    levels = divide_or_default(claims.sum(axis=2), exposure @ profile, 0)[..., None]
    residuals = claims - levels * exposure * profile
    is_observed = levels * exposure > 0
    cell_count = int(is_observed.sum())

    def compute_scale(power: float) -> Floats:
        return np.abs(levels) * np.sqrt(exposure * profile**power)

    def compute_deviance(power: float) -> float:
        scale = compute_scale(power)[is_observed]
        # The variance times the squared geometric mean of the scales is monotonic in the normal deviance.
        return float(np.mean((residuals[is_observed] / scale) ** 2) * np.exp(2 * np.log(scale).mean()))

    scale = compute_scale(min(VARIANCE_POWERS.tolist(), key=compute_deviance))
    standardised = divide_or_default(residuals, scale, 0)
    degrees_of_freedom = max(cell_count - np.count_nonzero(levels) - profile_parameter_count + 1, 1)
    _, year_count, age_count = claims.shape
    covariance, autocovariance = np.zeros((age_count, age_count)), np.inf
    for lag in range(min(year_count, age_count)):
        earlier, later = np.s_[:, : year_count - lag, : age_count - lag], np.s_[:, lag:, lag:]
        if pair_count := (is_observed[earlier] & is_observed[later]).sum():
            mean_product = (standardised[earlier] * standardised[later]).sum() / pair_count
            autocovariance = np.clip(mean_product * cell_count / degrees_of_freedom, 0, autocovariance)
            band = np.diag(autocovariance * (scale[earlier] * scale[later]).sum(axis=(0, 1)), lag)
            covariance += band + band.T if lag else band
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    return (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T


def _estimate_squared_roughness(
    raw_profile: Floats, noise_covariance: Floats, curvature_effects: Floats, is_observed: Bools
) -> float:
    """Return the posterior mean of the variance of the relative second differences of the true profile.

    The likelihood is that of the contrasts of `raw_profile` that no linear function of age affects.
    """
    indices = np.flatnonzero(is_observed)
    prior_scores = np.linspace(-5, 7, 121)
    variances = (ROUGHNESS_PRIOR_MEDIAN * np.exp(ROUGHNESS_PRIOR_LOG_SD * prior_scores)) ** 2
    log_density = -(prior_scores**2) / 2
    if len(indices) > 2:
        contrasts = null_space(np.vander(indices, 2).T).T
        effects = contrasts @ curvature_effects[indices]
        noise = contrasts @ noise_covariance[np.ix_(indices, indices)] @ contrasts.T
        jitter = 1e-10 * (np.trace(noise) + np.mean(raw_profile**2))  # claims without noise are valid
        eigenvalues, eigenvectors = eigh(effects @ effects.T, noise + jitter * np.eye(len(noise)))
        coordinates = eigenvectors.T @ contrasts @ raw_profile[indices]
        totals = 1 + variances[:, None] * np.maximum(eigenvalues, 0)
        log_density -= (np.log(totals) + coordinates**2 / totals).sum(axis=1) / 2
    return float(np.average(variances, weights=np.exp(log_density - log_density.max())))
