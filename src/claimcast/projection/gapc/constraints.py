"""One rule that identifies any GAPC model, and gives each preset its conventional constraints.

Among the parameters with the same fitted values, it selects those with the smallest cohort effect, and then
with period indexes that sum to zero. Free age functions are orthogonal to the fixed ones and to each other,
and sum to 1.
"""

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.projection.estimate import Terms
from claimcast.projection.gapc.design import Design


class Constraints:
    def __init__(self, design: Design) -> None:
        self._design = design
        self._fixed = design.fixed_period
        self._fixed_inverse = np.linalg.pinv(self._fixed)
        self._absorbed = self._compute_absorbed_basis()
        self._absorbed_inverse = np.linalg.pinv(self._absorbed * design.cohorts_used[:, None], rcond=1e-8)

    def count_undetermined(self) -> int:
        """Return the number of parameters that neither the cells nor these constraints determine."""
        design = self._design
        free_count, term_count = int(design.is_free.sum()), len(design.period)
        absorbed_count = round(float(np.trace(self._absorbed_inverse @ self._absorbed)))
        constraint_count = absorbed_count + term_count * (design.static + free_count) + design.has_free_cohort
        unobserved_count = term_count * (~design.years_used).sum() + (~design.cohorts_used).sum()
        return int(design.size - unobserved_count - constraint_count - design.ranks.total)

    def apply(self, terms: Terms) -> Terms:
        """Return terms that meet the constraints and have the same fitted values. Accepts replicates."""
        design, is_free = self._design, self._design.is_free
        alpha, beta, kappa, beta0, gamma = (array.copy() for array in terms)

        overlap = beta[..., is_free, :] @ self._fixed_inverse
        beta[..., is_free, :] -= overlap @ self._fixed
        kappa[..., ~is_free, :] += overlap.mT @ kappa[..., is_free, :]

        if self._absorbed.size:
            absorbed = gamma @ self._absorbed_inverse.T @ self._absorbed.T
            gamma -= absorbed
            surface = beta0[..., None] * absorbed[..., design.cohort_indices]
            level = surface[..., 0] * design.static
            alpha += level
            kappa[..., ~is_free, :] += self._fixed_inverse.T @ (surface - level[..., None])
        if design.static:
            centre = kappa[..., design.years_used].mean(axis=-1, keepdims=True)
            kappa -= centre
            alpha += (beta * centre).sum(axis=-2)
        kappa *= design.years_used
        gamma *= design.cohorts_used

        free_count = int(is_free.sum())
        if free_count > 1:
            surface = beta[..., is_free, :].mT @ kappa[..., is_free, :]
            left, singular_values, right = np.linalg.svd(surface, full_matrices=False)
            beta[..., is_free, :] = left.mT[..., :free_count, :]
            kappa[..., is_free, :] = (singular_values[..., None] * right)[..., :free_count, :]
        scale = _compute_scale(beta[..., is_free, :])
        beta[..., is_free, :] /= scale
        kappa[..., is_free, :] *= scale
        if design.has_free_cohort:
            scale = _compute_scale(beta0)
            beta0, gamma = beta0 / scale, gamma * scale
        return Terms(alpha, beta, kappa, beta0, gamma)

    def _compute_absorbed_basis(self) -> Floats:
        """Return a basis of the cohort effects that the other terms can absorb: 1, c and c^2 for M7."""
        design = self._design
        if design.cohort is None:
            return np.zeros((0, 0))
        age_count, year_count = design.used.shape
        # Any irregular function can represent a free one.
        loading = 2 + np.sin(np.arange(age_count) ** 2) if design.has_free_cohort else design.cohort
        offsets, shape = design.cohort_indices[:, 0], (len(design.cohorts_used),) * 2
        age_projection = np.zeros(shape)
        age_projection[np.ix_(offsets, offsets)] = (
            (np.eye(age_count) - self._fixed_inverse @ self._fixed) * loading * loading[:, None]
        )
        year_projection = np.eye(year_count) - design.static / year_count
        # Since c = t - x, the quadratic form of a cohort effect's unabsorbed part is a convolution.
        form = np.fft.irfft2(np.fft.rfft2(age_projection) * np.fft.rfft2(year_projection, shape), shape)
        eigenvalues, eigenvectors = np.linalg.eigh(form)
        return eigenvectors[:, eigenvalues < 1e-11 * year_count * (loading**2).max()]


def build_cohort_minimizer(design: Design, vector: Floats) -> Floats:
    """Return the matrix that moves a vector to the smallest cohort effect, in the null space at `vector`."""
    matrix = design.compute_information(design.unpack(vector), design.used.astype(float), linear_only=True)
    scale = 1 / np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    nullity = design.linear_size - design.ranks.linear
    directions = np.linalg.eigh(matrix * scale * scale[:, None])[1][:, :nullity]
    null_space = np.zeros((directions.shape[1], design.size))
    null_space[:, : design.linear_size] = np.linalg.qr(scale[:, None] * directions)[0].T
    identity = np.eye(design.size)
    effects, null_effects = design.unpack(identity).gamma, design.unpack(null_space).gamma
    return identity - effects @ np.linalg.pinv(null_effects, rcond=1e-8) @ null_space


def _compute_scale(functions: Floats) -> Floats:
    """Return each age function's sum. Where that is zero, return its norm, signed like its largest value."""
    total, norm = functions.sum(axis=-1, keepdims=True), np.linalg.norm(functions, axis=-1, keepdims=True)
    largest = np.take_along_axis(functions, np.abs(functions).argmax(axis=-1, keepdims=True), axis=-1)
    scale = np.where(np.abs(total) > 1e-8 * norm, total, np.sign(largest) * norm)
    return np.where(scale == 0, 1, scale)
