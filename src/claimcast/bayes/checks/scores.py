"""Observations and their replicates on one scale, on which the replicates are about standard normal."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from claimcast.core.arrays import Bools, Floats

KNOT_SPACING = 0.8
KNOTS = KNOT_SPACING * np.arange(-3, 4)
"""The scores whose quantiles are estimated from the replicates."""
MAX_CONTINUOUS_ZERO_SHARE = 0.01


class Scores(NamedTuple):
    values: Floats
    """A row for each observation. The first column holds the data, and each other one a replicate."""
    weights: Floats
    """The change of a score when its amount rises by 100%."""
    is_continuous: Bools
    """Whether an observation's replicates are hardly ever zero."""


def censor_observations(observed: Floats, replicates: Floats) -> Floats:
    """Return `observed` with recoveries as zeros, if the model censors amounts at zero."""
    return np.maximum(observed, 0) if replicates.min() == 0 else observed


def compute_normal_scores(observed: Floats, replicates: Floats) -> Scores:
    """Interpolate scores between quantiles, and extrapolate them so that an outlier keeps its magnitude."""
    amounts = np.column_stack([observed, replicates.T])
    quantiles = np.sort(amounts[:, 1:])[:, (ndtr(KNOTS) * len(replicates)).astype(int)]
    interval_count = len(KNOTS) - 1
    positions = np.zeros_like(amounts)  # in intervals from the first knot
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for index in range(interval_count):
            low, high = quantiles[:, [index]], quantiles[:, [index + 1]]
            fraction = (amounts - low) / (high - low)
            is_tied = (high == low)[:, 0]
            fraction[is_tied] = (1 + np.sign(amounts[is_tied] - low[is_tied])) / 2
            positions += fraction.clip(0 if index else None, 1 if index < interval_count - 1 else None)
        # Above the last knot the scale is logarithmic, so that a heavy tail does not dominate every test.
        low, high = quantiles[:, [-2]], quantiles[:, [-1]]
        rows, columns = np.nonzero((amounts > high) & (low >= 0) & (high > low))
        excess = np.log(amounts[rows, columns] / high[rows, 0]) / np.log(high / low)[rows, 0]
        positions[rows, columns] = interval_count + np.nan_to_num(excess, posinf=len(KNOTS))
        low, high = quantiles[:, 2], quantiles[:, 4]  # the knots on either side of the median
        weights = np.nan_to_num(KNOT_SPACING * np.abs(high + low) / (high - low), posinf=0)
    scores = KNOTS[0] + KNOT_SPACING * positions
    is_zero = amounts == 0
    zero_share = is_zero.mean(axis=1)
    if replicates.min() == 0:  # zero is then a point mass, which gets the score of its mid-probability
        scores = np.where(is_zero, ndtri(zero_share[:, None] / 2), scores)
    return Scores(scores, weights, (zero_share < MAX_CONTINUOUS_ZERO_SHARE) & (weights > 0))
