"""The probability integral transform (PIT) of outcomes, and its distance from the uniform distribution."""

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.stats.importance import compute_loo_weights

MIN_POINT_MASS = 1e-6  # a smaller jump in a forecast's distribution function is rounding error


def compute_pit(
    observed: Floats, replicates: Floats, log_likelihood: Floats | None, rng: np.random.Generator
) -> Floats:
    """Return the fraction of `replicates` (draw, observation) below `observed`, with ties broken at random.

    With `log_likelihood`, the draws are reweighted as if that observation had been left out of the fit.
    """
    below = (replicates < observed) + rng.random(len(observed)) * (replicates == observed)
    if log_likelihood is None:
        return below.mean(axis=0)
    weights = compute_loo_weights(log_likelihood)
    return (weights * below).sum(axis=0) / weights.sum(axis=0)


def compute_pit_curve(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the vertices of the distribution function of the PIT values, from (0, 0) to (1, 1).

    `lower` is P(X < outcome) and `upper` is P(X <= outcome). The PIT of an outcome with a point mass, such as
    a zero payment, is uniform between them. A calibrated forecast then gives the diagonal, which the
    midpoint would not.
    """
    has_mass = upper - lower > MIN_POINT_MASS
    points = np.sort((lower + upper)[~has_mass] / 2)
    vertices = np.unique(np.concatenate([[0.0, 1.0], points, lower[has_mass], upper[has_mass]]))
    uniform_counts = np.zeros(len(vertices))
    for start, end in zip(lower[has_mass], upper[has_mass], strict=True):
        uniform_counts += np.clip((vertices - start) / (end - start), 0, 1)
    counts = [uniform_counts + np.searchsorted(points, vertices, side) for side in ("left", "right")]
    return vertices.repeat(2), np.column_stack(counts).ravel() / len(lower)


def compute_ks_distance(lower: Floats, upper: Floats) -> float:
    """Return the Kolmogorov-Smirnov distance of `compute_pit_curve` from uniform, or NaN for empty input."""
    if not len(lower):
        return np.nan
    percentiles, fractions = compute_pit_curve(lower, upper)
    return float(np.abs(fractions - percentiles).max())


def compute_ks_critical_value(outcome_count: int) -> float:
    """Return the 5% critical value of the distance for `outcome_count` independent outcomes."""
    from scipy.stats import kstwo

    return float(kstwo.isf(0.05, outcome_count))
