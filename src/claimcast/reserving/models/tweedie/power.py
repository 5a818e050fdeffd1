"""Estimation of the Tweedie power by profile likelihood."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError
from claimcast.core.messages import Option
from claimcast.reserving.models.tweedie.glm import Glm

# Closer to 1 the density has a spike at every multiple of the dispersion, and the likelihood has spurious
# maxima. Its curvature is high there too, so the grid is finer.
POWER_GRID = np.r_[1050:1150:20, 1160, 1200:2001:50] / 1000
MAX_POWER_WITH_ZEROS = 1.99
SERIES_TERM_COUNT = 48
DECISIVE_LOG_LIKELIHOOD_DROP = 6
"""A decrease from the maximum that puts a power outside any conventional interval."""


def compute_log_density(values: Floats, means: Floats, dispersion: float, power: float) -> Floats:
    """Return the log density of a Poisson sum of gammas, or of a gamma at power 2.

    For a value of zero it is the log probability.
    """
    from scipy.special import gammaln, xlogy

    scale = dispersion * (power - 1) * means ** (power - 1)
    if power == 2:
        shape = 1 / dispersion
        return xlogy(shape - 1, values) - values / scale - shape * np.log(scale) - gammaln(shape)
    log_density = -(means ** (2 - power)) / (dispersion * (2 - power))
    is_positive = values > 0
    amounts, rate, scale = values[is_positive], -log_density[is_positive], scale[is_positive]
    shape = (2 - power) / (power - 1)
    # The terms are smooth and unimodal in the claim count. Where they are wide, every n-th term suffices.
    modal_count = amounts ** (2 - power) / (dispersion * (2 - power))
    stride = np.maximum(np.floor(np.sqrt(modal_count * (power - 1)) / 1.5), 1)
    first_count = np.maximum(np.round(modal_count) - stride * (SERIES_TERM_COUNT // 2), 1)
    counts = first_count + stride * np.arange(SERIES_TERM_COUNT)[:, None]
    terms = counts * (np.log(rate) + shape * np.log(amounts / scale))
    terms -= gammaln(counts + 1) + gammaln(counts * shape)
    max_term = terms.max(axis=0)
    series = stride * np.exp(terms - max_term).sum(axis=0)
    log_density[is_positive] += max_term + np.log(series / amounts) - amounts / scale
    return log_density


@dataclass(frozen=True, eq=False)
class PowerProfile:
    """The log likelihood at each power, maximised over the means and the dispersion."""

    powers: Floats
    log_likelihood: Floats

    @classmethod
    def from_triangle(cls, triangle: Triangle) -> Self:
        if (triangle.incremental < 0).any():
            raise FitError(
                t"A negative increment has no Tweedie likelihood, so no power can be estimated. Give "
                t"{Option('power')} as a number."
            )
        has_zeros = (triangle.incremental == 0).any()
        powers = np.minimum(POWER_GRID, MAX_POWER_WITH_ZEROS) if has_zeros else POWER_GRID
        profile: list[float] = []
        for power in powers:
            try:
                profile.append(_maximize_log_likelihood(Glm.fit(triangle, power)))
            except FitError:
                # Near 2, zeros can drive means out of range. That does not matter beyond the maximum.
                if not profile or profile[-1] > max(profile) - DECISIVE_LOG_LIKELIHOOD_DROP:
                    raise
                break
        return cls(powers[: len(profile)], np.array(profile))

    def interpolate(self) -> tuple[Floats, Floats]:
        """Return powers in steps of 0.001, and the log likelihood at each."""
        from scipy.interpolate import CubicSpline

        powers = np.arange(round(1000 * self.powers[0]), round(1000 * self.powers[-1]) + 1) / 1000
        return powers, CubicSpline(self.powers, self.log_likelihood)(powers)

    @property
    def estimate(self) -> float:
        powers, log_likelihood = self.interpolate()
        return float(powers[log_likelihood.argmax()])

    def compute_interval(self, probability: float) -> tuple[float, float]:
        """Return the range of the searched powers that a likelihood ratio test accepts."""
        powers, log_likelihood = self.interpolate()
        max_drop = NormalDist().inv_cdf((1 + probability) / 2) ** 2 / 2
        accepted = powers[log_likelihood >= log_likelihood.max() - max_drop]
        return float(accepted[0]), float(accepted[-1])


def _maximize_log_likelihood(glm: Glm) -> float:
    """Return the maximum of the log likelihood over the dispersion."""
    from scipy.optimize import minimize_scalar

    if not glm.dispersion > 0:
        raise FitError(
            t"Too few claims, or an exact fit, leave no noise to estimate a power from. Give "
            t"{Option('power')} as a number."
        )
    values, means = glm.future.triangle.incremental[glm.active], glm.means[glm.active]
    start = np.log((glm.pearson_residuals**2).sum() / len(values))
    result = minimize_scalar(
        lambda log_dispersion: -compute_log_density(values, means, np.exp(log_dispersion), glm.power).sum(),
        bounds=(start - 5, start + 5),
        options={"xatol": 1e-4},
    )
    return float(-result.fun)
