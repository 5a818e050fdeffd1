import numpy as np

from claimcast.stats import smoothing

GRID = np.array([0.0, 1, 3, 4, 7, 8, 10, 15])
VALUES = np.sin(GRID / 3) + 0.1 * (-1) ** np.arange(8)
WEIGHTS = np.linspace(20, 90, 8)
PENALTY = smoothing.build_curvature_penalty(np.diff(GRID))


def test_penalty_integrates_squared_second_derivative():
    np.testing.assert_allclose(PENALTY @ (2 + 3 * GRID), 0, atol=1e-12)
    np.testing.assert_allclose(GRID**2 @ PENALTY @ GRID**2, 2**2 * (12.5 - 0.5))


def test_smoothers_equal_augmented_least_squares():
    design = np.vstack([np.diag(WEIGHTS**0.5), 7**0.5 * np.diff(np.eye(8), n=2, axis=0)])
    expected = np.linalg.lstsq(design, np.r_[WEIGHTS**0.5 * VALUES, np.zeros(6)])[0]
    np.testing.assert_allclose(smoothing.smooth_values(VALUES, WEIGHTS, 7), expected)
    penalty = smoothing.build_curvature_penalty(np.ones(7))
    matrices = smoothing.build_smoother_matrices(np.array([WEIGHTS, np.ones(8), WEIGHTS]), penalty, 7)
    np.testing.assert_allclose(matrices[::2] @ VALUES, [expected, expected])


def test_selected_strength_maximises_marginal_likelihood():
    def compute_deviance(strength):
        precision, information = np.diag(WEIGHTS) + strength * PENALTY, WEIGHTS * VALUES
        quadratic_form = information @ np.linalg.solve(precision, information)
        return np.linalg.slogdet(precision)[1] - 6 * np.log(strength) - quadratic_form

    strengths = np.logspace(-2, 5, 29)
    strength, smoothed = smoothing.smooth_by_marginal_likelihood(VALUES, WEIGHTS, PENALTY, strengths)
    assert strengths[0] < strength == min(strengths, key=compute_deviance) < strengths[-1]
    np.testing.assert_allclose((np.diag(WEIGHTS) + strength * PENALTY) @ smoothed, WEIGHTS * VALUES)
