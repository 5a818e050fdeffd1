"""Roots of covariance matrices. Each root R has `R @ R.T == covariance`, but each gives different draws."""

import numpy as np

from claimcast.core.arrays import Floats


def decompose_covariance(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvectors, as columns, and their ascending variances, floored at zero."""
    variances, vectors = np.linalg.eigh(covariance)
    return vectors, np.maximum(variances, 0)


def compute_principal_root(covariance: Floats) -> Floats:
    """Return the root whose columns are the principal components, in ascending order of variance."""
    vectors, variances = decompose_covariance(covariance)
    return vectors * np.sqrt(variances)


def compute_symmetric_root(covariance: Floats) -> Floats:
    """Return the symmetric positive semi-definite root. `covariance` may be singular."""
    vectors, variances = decompose_covariance(covariance)
    return vectors * np.sqrt(variances) @ vectors.T


def compute_inverse_root(precision: Floats) -> Floats:
    """Return the upper triangular root of the inverse of the positive definite `precision`."""
    from scipy.linalg.lapack import dtrtri

    return dtrtri(np.linalg.cholesky(precision), lower=True)[0].T
