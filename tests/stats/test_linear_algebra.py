import numpy as np
from scipy.linalg import sqrtm

from claimcast.core.arithmetic import divide_or_default
from claimcast.stats import matrices
from claimcast.stats.gaussian import compute_loo_from_covariance

COVARIANCE = np.array([[4.0, 1, -1], [1, 3, 0.5], [-1, 0.5, 2]])


def test_principal_root_has_orthogonal_columns_in_ascending_order():
    root = matrices.compute_principal_root(COVARIANCE)
    np.testing.assert_allclose(root @ root.T, COVARIANCE)
    np.testing.assert_allclose(root.T @ root, np.diag(np.linalg.eigvalsh(COVARIANCE)), atol=1e-12)


def test_symmetric_root_equals_sqrtm_and_accepts_singular_matrix():
    np.testing.assert_allclose(matrices.compute_symmetric_root(COVARIANCE), sqrtm(COVARIANCE))
    np.testing.assert_allclose(matrices.compute_symmetric_root(np.ones((4, 4))), 0.5, atol=1e-7)


def test_inverse_root_is_upper_triangular():
    root = matrices.compute_inverse_root(np.linalg.inv(COVARIANCE))
    np.testing.assert_allclose(root @ root.T, COVARIANCE)
    assert not np.tril(root, -1).any()


def test_loo_equals_conditioning_on_other_observations():
    residuals, covariances = np.array([[1, -2, 0.5], [3, 0, 1]]), np.array([COVARIANCE, COVARIANCE + 1])
    errors, sds = compute_loo_from_covariance(residuals, covariances)
    for draw, index in np.ndindex(residuals.shape):
        covariance, mask = covariances[draw], np.arange(3) != index
        gain = np.linalg.solve(covariance[np.ix_(mask, mask)], covariance[mask, index])
        np.testing.assert_allclose(errors[draw, index], residuals[draw, index] - gain @ residuals[draw, mask])
        np.testing.assert_allclose(
            sds[draw, index] ** 2, covariance[index, index] - gain @ covariance[mask, index]
        )


def test_division_broadcasts_and_uses_default_for_zero_denominator():
    result = divide_or_default(np.array([[2.0], [4]]), np.array([-2.0, 0]), 7)
    np.testing.assert_array_equal(result, [[-1, 7], [-2, 7]])
