"""Whittaker-Henderson smoothers: minimise `sum(weights * (values - s)**2) + strength * s @ penalty @ s`."""

import numpy as np

from claimcast.core.arrays import Floats


def _build_second_differences(spacings: Floats) -> Floats:
    widths = spacings[:, None]
    slopes = np.diff(np.eye(len(spacings) + 1), axis=0) / widths
    return np.diff(slopes, axis=0) / np.sqrt((widths[1:] + widths[:-1]) / 2)


def build_curvature_penalty(spacings: Floats) -> Floats:
    """Return the quadratic form of the integrated squared second derivative on a grid with `spacings`."""
    differences = _build_second_differences(spacings)
    return differences.T @ differences


def decompose_penalty(penalty: Floats, root_weights: Floats) -> tuple[Floats, Floats]:
    """Return the ascending eigenvalues and the eigenvectors of `penalty / outer(root_weights, root_weights)`.

    In this basis the smoother multiplies each coordinate of `root_weights * values` by
    `1 / (1 + strength * eigenvalue)`. The first two eigenvalues, those of linear functions, are exactly zero.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(penalty / np.outer(root_weights, root_weights))
    eigenvalues[:2] = 0
    return np.maximum(eigenvalues, 0), eigenvectors


def smooth_values(values: Floats, weights: Floats, strength: float) -> Floats:
    """Return the smoothed `values` on a grid with unit spacing. At least two `weights` must be positive."""
    differences = _build_second_differences(np.ones(len(values) - 1))
    return np.linalg.solve(np.diag(weights) + strength * differences.T @ differences, weights * values)


def build_smoother_matrices(weights: Floats, penalty: Floats, strength: float) -> Floats:
    """Return, for each row of `weights`, the matrix that maps values to smoothed values."""
    unique_weights, row_indices = np.unique(weights, axis=0, return_inverse=True)
    diagonals = unique_weights[:, :, None] * np.eye(len(penalty))
    return np.linalg.solve(diagonals + strength * penalty, diagonals)[row_indices.ravel()]


def smooth_by_marginal_likelihood(
    values: Floats, precisions: Floats, penalty: Floats, strengths: Floats
) -> tuple[float, Floats]:
    """Return the element of `strengths` with the highest marginal likelihood, and the smoothed `values`.

    `precisions` are the inverse noise variances. They are floored at 1e-7 of their maximum.
    """
    root_weights = np.sqrt(np.maximum(precisions, 1e-7 * precisions.max()))
    eigenvalues, eigenvectors = decompose_penalty(penalty, root_weights)
    coordinates = eigenvectors.T @ (root_weights * values)
    prior_precisions = strengths[:, None] * np.maximum(eigenvalues[2:], 1e-300)
    shrinkage = prior_precisions / (1 + prior_precisions)
    deviances = (shrinkage * coordinates[2:] ** 2 - np.log(shrinkage)).sum(axis=1)
    strength = float(strengths[deviances.argmin()])
    return strength, eigenvectors @ (coordinates / (1 + strength * eigenvalues)) / root_weights
