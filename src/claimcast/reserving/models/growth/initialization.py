"""Least-squares estimates that initialise and reparameterise the sampler. They do not alter the posterior."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.reserving.models.growth.design import GrowthDesign
from claimcast.reserving.models.growth.search import MIN_SIGMA
from claimcast.reserving.patterns.curves import compute_log_growth

ITERATION_COUNT = 30
MAX_LOG_STEP = 0.3
FINITE_DIFFERENCE_STEP = 1e-6
COMPANY_LOG_SD = 0.25
"""Shrinks a company's log theta and log omega towards the common curve where its data say little."""
DEFAULT_SIGMA = 0.1
MIN_ORIGIN_CV = 0.05
PRECISE_THETA_ERROR = 0.06
"""The relative error of the median company's theta below which the likelihood is nearly normal."""


@dataclass(frozen=True, eq=False)
class InitialEstimates:
    curves: Floats
    """Theta and omega by company."""
    information: Floats
    """Their precision matrix by company, at a sigma of 1."""
    sigma: float
    sd_origin: float
    omega_prior_sd: float

    @classmethod
    def from_design(
        cls, design: GrowthDesign, curve: str, common_curve: Floats, omega_prior_sd: float
    ) -> Self:
        """Fit each company's curve with a free level by origin, from the theta and omega `common_curve`."""
        curves, information, sigma = _fit_least_squares(design, curve, common_curve)
        ulrs = np.exp(design.average_by_origin(_compute_implied_log_ulrs(design, curve, curves)))
        sd_origin = max(float(ulrs.std()), MIN_ORIGIN_CV * float(ulrs.mean()))
        if len(design.paid) <= len(design.first_cells) + curves.size:  # too few cells to show any noise
            sigma = max(sigma, DEFAULT_SIGMA)
        information /= curves[:, :, None] * curves[:, None, :]
        return cls(curves, information, sigma, sd_origin, omega_prior_sd)

    @property
    def is_exact(self) -> bool:
        """Whether the curves pass through every cell."""
        return self.sigma < 2 * MIN_SIGMA

    @property
    def is_precise(self) -> bool:
        """Whether the data determine the curves so well that their likelihood is nearly normal."""
        precision = self.build_stan_data()["theta_information"] * (self.curves[:, 0] / self.sigma) ** 2
        return bool(np.median(precision) > PRECISE_THETA_ERROR**-2)

    def build_stan_data(self) -> dict[str, Floats]:
        theta_information, omega_information = self.information[:, 0, 0], self.information[:, 1, 1]
        cross_information = self.information[:, 0, 1]
        slope = -cross_information / np.maximum(omega_information, 1e-12)
        # Where the data determine only a ridge in theta and omega, the prior of omega sets its length.
        explained = cross_information**2 / (omega_information + (self.sigma / self.omega_prior_sd) ** 2)
        return {
            "theta_estimate": self.curves[:, 0],
            "omega_estimate": self.curves[:, 1],
            "omega_slope": slope * self.curves[:, 0] / self.curves[:, 1],
            "theta_information": np.maximum(theta_information - explained, 0),
            "omega_information": omega_information,
        }

    def draw_initial_values(self, origin_count: int, rng: np.random.Generator) -> dict[str, Any]:
        """Return one chain's initial values, which are overdispersed relative to the posterior."""
        is_pooled = len(self.curves) > 1
        effect_count = len(self.curves) if is_pooled else 0
        sizes = {
            "z_industry": 3,
            "z_theta": effect_count,
            "z_omega": effect_count,
            "z_ulr": effect_count,
            "z_origin": origin_count,
        }
        company_sds = np.array([*(0.1 * self.curves.mean(axis=0)), self.sd_origin])
        return {
            "log_sigma": rng.normal(math.log(self.sigma), 0.3),
            "log_sd_origin": rng.normal(math.log(self.sd_origin), 0.3),
            "sd_company": (company_sds * rng.lognormal(0, 0.7, 3))[: 3 if is_pooled else 0],
            "cor_factor": np.eye(3 if is_pooled else 1),
            **{name: rng.uniform(-2, 2, size) for name, size in sizes.items()},
        }


def _compute_implied_log_ulrs(design: GrowthDesign, curve: str, curves: Floats) -> Floats:
    """Return the log ultimate loss ratio that each cell implies, given theta and omega by company."""
    theta, omega = curves[design.company_index].T
    return np.log(design.loss_ratio) - compute_log_growth(curve, design.age_years, omega, theta)


def _fit_least_squares(
    design: GrowthDesign, curve: str, common_curve: Floats
) -> tuple[Floats, Floats, float]:
    """Return the curves, the information of their logarithms, and sigma, by penalised Gauss-Newton steps."""

    def compute_residuals(log_curves: Floats) -> Floats:
        implied = _compute_implied_log_ulrs(design, curve, np.exp(log_curves))
        return implied - design.average_by_origin(implied)[design.origin_index]

    company_starts = np.flatnonzero(np.diff(design.company_index, prepend=-1))
    log_curves = np.tile(np.log(common_curve), (len(company_starts), 1))
    degrees_of_freedom = max(len(design.paid) - len(design.first_cells), 1)
    for _ in range(ITERATION_COUNT):
        residuals = compute_residuals(log_curves)
        variance = max(float(residuals @ residuals) / degrees_of_freedom, MIN_SIGMA**2)
        shifted = [compute_residuals(log_curves + FINITE_DIFFERENCE_STEP * unit) for unit in np.eye(2)]
        jacobian = np.column_stack([(residuals - values) / FINITE_DIFFERENCE_STEP for values in shifted])
        information = np.add.reduceat(jacobian[:, :, None] * jacobian[:, None, :], company_starts)
        score = np.add.reduceat(jacobian * residuals[:, None], company_starts)
        penalty = variance / COMPANY_LOG_SD**2
        score -= penalty * (log_curves - np.log(common_curve))
        step = np.linalg.solve(information + penalty * np.eye(2), score[:, :, None])[:, :, 0]
        log_curves += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / MAX_LOG_STEP, 1)
    return np.exp(log_curves), information, math.sqrt(variance)
