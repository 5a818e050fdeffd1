"""Robust estimators of location and scale. All treat NaN as a missing value."""

import math

import numpy as np
from numpy.typing import ArrayLike

from claimcast.core.arrays import Floats

SD_PER_MAD = 1.48  # of a normal distribution
SCALE_PROBABILITY, HALF_NORMAL_QUANTILE = 0.8, 1.28


def compute_median(values: ArrayLike) -> float:
    """Return the median of all non-NaN `values`, or NaN if there is none.

    `np.nanmedian` is many times slower on small arrays, and warns if every value is NaN.
    """
    ordered = np.sort(np.asarray(values, dtype=float), axis=None)
    count = int(ordered.searchsorted(math.nan))  # NaNs sort last
    return (ordered.item((count - 1) // 2) + ordered.item(count // 2)) / 2 if count else math.nan


def compute_column_medians(values: Floats) -> Floats:
    """Return `compute_median` of each column of the matrix `values`, which has at least one row."""
    ordered, counts = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    columns = np.arange(values.shape[1])
    return (ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]) / 2


def compute_mad(deviations: ArrayLike) -> float:
    """Return the median absolute value of `deviations`, which the caller has already centred."""
    return compute_median(np.abs(np.asarray(deviations)))


def estimate_sd_from_mad(deviations: ArrayLike) -> float:
    """Return the sd of the zero-mean normal distribution that has the MAD of `deviations`."""
    return SD_PER_MAD * compute_mad(deviations)


def estimate_sd_from_quantile(absolute_deviations: Floats, probability: float) -> float:
    """Return the sd that matches the interpolated `probability` quantile of all `absolute_deviations`."""
    from scipy.special import ndtri

    return float(np.nanquantile(absolute_deviations, probability) / ndtri((1 + probability) / 2))


def estimate_sd_from_order_statistic(absolute_deviations: Floats) -> Floats:
    """Return, along axis 0, the sd that matches the order statistic at or below the 80% quantile.

    There is no interpolation, so an outlier at the next rank does not affect a small sample's estimate.
    """
    counts = np.isfinite(absolute_deviations).sum(axis=0, keepdims=True)
    indices = (SCALE_PROBABILITY * np.maximum(counts - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(absolute_deviations, axis=0), indices, axis=0)[0] / HALF_NORMAL_QUANTILE
