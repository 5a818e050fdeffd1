"""Clark's growth curve for one triangle, by over-dispersed Poisson maximum likelihood."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import expit

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import FitError
from claimcast.reserving.future import FutureCells
from claimcast.reserving.projection import PaymentMoments, Projection, compute_band_from_moments

OMEGA_GRID = np.geomspace(0.05, 12, 25)
RELATIVE_THETA_GRID = np.geomspace(1e-3, 30, 31)  # theta over the last age
MIN_SHARE, NEGLIGIBLE_SHARE = 1e-200, 1e-12
FINITE_DIFFERENCE_STEP = 1e-4  # in log omega and log theta
NO_CURVE_MESSAGE = (
    "No growth curve fits: the payments stop at once, or do not slow down by the last age. "
    "Try the other curve, or use the chain ladder."
)


@dataclass(frozen=True, eq=False)
class CurveEstimate:
    """The mean of an increment is its origin's exposure, times a level, times its age's share.

    `log_parameters` are log omega and log theta, on the last axis.
    """

    triangle: Triangle
    curve: str
    exposure: Floats
    """By origin, its premium or 1. It is 0 for an origin that is excluded."""
    level_index: Ints
    """By origin, the index of its level."""

    @cached_property
    def used(self) -> Bools:
        return np.isfinite(self.triangle.incremental) & (self.exposure > 0)[:, None]

    @cached_property
    def increments(self) -> Floats:
        return np.where(self.used, self.triangle.incremental, 0)

    @cached_property
    def level_matrix(self) -> Floats:
        """Origins by levels: 1 where the origin has that level."""
        is_exposed = self.exposure > 0
        levels = np.unique(self.level_index[is_exposed])
        return ((self.level_index[:, None] == levels) & is_exposed[:, None]).astype(float)

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.used.sum()) - self.level_matrix.shape[1] - 2

    def compute_shares(self, log_parameters: Floats, ages: Floats) -> Floats:
        """Return the share of the ultimate that is paid at each of `ages`, since the age before.

        The curve starts at the average date of loss. Until an origin's period ends, only a part has occurred.
        """
        origin_years = self.triangle.timeline.origin_months / 12
        years_since_loss = np.maximum(ages - origin_years / 2, ages / 2)
        occurred = np.minimum(ages / origin_years, 1)
        x = np.exp(log_parameters[..., :1]) * (np.log(years_since_loss) - log_parameters[..., 1:])
        # The unpaid share keeps its precision at late ages, and the paid share does not.
        survival = expit(-x) if self.curve == "loglogistic" else np.exp(-np.exp(np.minimum(x, 100)))
        return np.maximum(np.diff(occurred, prepend=0) - np.diff(occurred * survival, prepend=0), MIN_SHARE)

    @cached_property
    def log_parameters(self) -> Floats:
        """The estimates, from the best point of a grid. Given them, the levels have a closed form."""
        from scipy.optimize import minimize

        ages = self.triangle.age_years
        if self.degrees_of_freedom < 1 or self.used.any(axis=0).sum() < 3:
            raise FitError(
                "A growth curve needs three ages, and more increments with claims than parameters. "
                "Use the chain ladder."
            )
        level_exposure = self.level_matrix.T @ (self.exposure[:, None] * self.used)

        def compute_loss(log_parameters: Floats, increments: Floats) -> Floats:
            shares = self.compute_shares(log_parameters, ages)
            level_totals = increments.sum(axis=1) @ self.level_matrix
            loss = np.log(shares @ level_exposure.T) @ level_totals - np.log(shares) @ increments.sum(axis=0)
            return loss / level_totals.sum()

        grid = np.log(list(product(OMEGA_GRID, RELATIVE_THETA_GRID * ages[-1])))
        # A recovery favours a curve that gives its age a share of zero, so the start ignores recoveries.
        start = grid[compute_loss(grid, self.increments.clip(min=0)).argmin()]
        result = minimize(
            compute_loss,
            start,
            (self.increments,),
            method="Nelder-Mead",
            bounds=list(zip(grid[0] - 1, grid[-1] + 1, strict=True)),
            options={
                "xatol": 1e-7,
                "fatol": 1e-14,
                "initial_simplex": start + 0.1 * np.eye(3, 2),
                "maxiter": 1000,
            },
        )
        is_near_bound = (result.x < grid[0] - 0.9).any() or (result.x > grid[-1] + 0.9).any()
        if not result.success or is_near_bound:
            raise FitError(NO_CURVE_MESSAGE)
        is_unexplained = (self.increments != 0) & (self.compute_shares(result.x, ages) < NEGLIGIBLE_SHARE)
        if is_unexplained.any():
            row, column = np.argwhere(is_unexplained)[0].tolist()
            raise FitError(
                f"The curve leaves nothing for age {self.triangle.ages[column]}, where origin "
                f"{self.triangle.origins[row]} has a payment or a recovery, so the error has no bound. "
                "Try the other curve, or use the chain ladder."
            )
        return np.asarray(result.x)

    @cached_property
    def age_shares(self) -> Floats:
        """The fitted share of each of the triangle's ages."""
        return self.compute_shares(self.log_parameters, self.triangle.age_years)

    @cached_property
    def ultimates(self) -> Floats:
        """By origin, the mean of its payments to an infinite age."""
        used_up_exposure = self.exposure * (self.used @ self.age_shares)
        levels = self.increments.sum(axis=1) @ self.level_matrix / (used_up_exposure @ self.level_matrix)
        return self.exposure * (self.level_matrix @ levels)

    @cached_property
    def means(self) -> Floats:
        return np.outer(self.ultimates, self.age_shares)

    @cached_property
    def pearson_residuals(self) -> Floats:
        return (self.increments - self.means) / np.sqrt(np.where(self.used, self.means, np.nan))

    @cached_property
    def dispersion(self) -> float:
        return float(np.nansum(self.pearson_residuals**2) / self.degrees_of_freedom)

    def _compute_gradient(self, log_parameters: Floats, ages: Floats) -> Floats:
        """Return the derivatives of each age's log share in `log_parameters`: ages by 2."""
        steps = FINITE_DIFFERENCE_STEP * np.eye(2)
        upper = np.log(self.compute_shares(log_parameters + steps, ages))
        lower = np.log(self.compute_shares(log_parameters - steps, ages))
        return (upper - lower).T / (2 * FINITE_DIFFERENCE_STEP)

    @cached_property
    def covariance(self) -> Floats:
        """Of the log levels, log omega and log theta, from the observed information."""
        ages, means, estimates = self.triangle.age_years, self.used * self.means, self.log_parameters
        gradient = self._compute_gradient(estimates, ages)
        gradient_differences = np.array(
            [
                self._compute_gradient(estimates + step, ages)
                - self._compute_gradient(estimates - step, ages)
                for step in 10 * FINITE_DIFFERENCE_STEP * np.eye(2)
            ]
        )
        residual_sums = (self.increments - means).sum(axis=0)
        residual_term = residual_sums @ gradient_differences / (20 * FINITE_DIFFERENCE_STEP)
        curve_block = (gradient.T * means.sum(axis=0)) @ gradient - residual_term
        level_means = self.level_matrix.T @ means
        cross_block = level_means @ gradient
        information = np.block(
            [
                [np.diag(level_means.sum(axis=1)), cross_block],
                [cross_block.T, (curve_block + curve_block.T) / 2],
            ]
        )
        try:
            inverse_root = np.linalg.inv(np.linalg.cholesky(information))
        except np.linalg.LinAlgError:
            raise FitError(NO_CURVE_MESSAGE) from None
        return self.dispersion * inverse_root.T @ inverse_root

    def build_projection(self, ages: Floats, origin_shares: Floats | float = 1) -> Projection:
        """Project to `ages`, which start with the triangle's. The errors are those of `origin_shares`."""
        future = FutureCells.from_triangle(self.triangle, len(ages) - len(self.triangle.ages))
        means = future.cells * np.outer(self.ultimates, self.compute_shares(self.log_parameters, ages))
        expected, scaled_means = means[future.cells], (means.T * origin_shares).T
        process = self.dispersion * (scaled_means.T * origin_shares).T

        # A cell depends on three parameters: its origin's level, omega and theta.
        parameter_count = len(self.covariance)
        curve_indices = np.tile([parameter_count - 2, parameter_count - 1], (len(means), 1))
        indices = np.c_[self.level_matrix.argmax(axis=1), curve_indices]
        log_gradient = np.c_[np.ones(len(ages)), self._compute_gradient(self.log_parameters, ages)]
        gradient = scaled_means[:, :, None] * log_gradient
        cumulative_gradient = gradient.cumsum(axis=1)
        origin_covariance = self.covariance[indices[:, :, None], indices[:, None, :]]
        estimation = ((cumulative_gradient @ origin_covariance) * cumulative_gradient).sum(axis=2).clip(min=0)
        variance = process.cumsum(axis=1) + estimation

        period_gradient = np.zeros((len(future.periods), parameter_count))
        cell_indices = future.period_index[:, None], indices[future.origin_index]
        np.add.at(period_gradient, cell_indices, gradient[future.cells])
        period_estimation = period_gradient @ self.covariance @ period_gradient.T
        period_process = np.diag(future.sum_by_period(process[future.cells]))
        return Projection(
            future,
            expected,
            PaymentMoments(variance[:, -1], period_estimation + period_process),
            band=compute_band_from_moments(future, expected, variance[future.cells]),
            fitted=self.means,
            residuals=self.pearson_residuals / np.sqrt(self.dispersion),
            origin_columns={
                "process_sd": np.sqrt(process.sum(axis=1)),
                "estimation_sd": np.sqrt(estimation[:, -1]),
            },
            total_columns={
                "process_sd": np.sqrt(process.sum()),
                "estimation_sd": np.sqrt(max(period_estimation.sum(), 0)),
            },
            expected_paid=(self.means * ~future.cells[:, : self.means.shape[1]]).sum(axis=1),
        )
