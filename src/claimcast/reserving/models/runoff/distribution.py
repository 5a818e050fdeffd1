"""The run-off model's distribution of one payment.

Amounts are in units of one year of a group's business. The noise is roughly one claim in those units.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import betaln

from claimcast.core.arrays import Floats
from claimcast.reserving.models.runoff.assumptions import RunoffAssumptions

MAX_EXPONENT = 700
"""Below the argument at which `np.exp` overflows."""


class PaymentDistribution(NamedTuple):
    """Zero, or else `3 * exp(log_size)` times a beta prime(shape, 1 + 3 shape) variable."""

    log_odds_nil: Floats
    log_size: Floats
    """The log mean of a positive amount."""
    shape: Floats
    """At least 2/3, which keeps the mean, the variance and the skewness finite."""

    @classmethod
    def from_mean(
        cls, model: RunoffAssumptions, log_mean: Floats, log_noise: Floats, log_age: Floats
    ) -> Self:
        log_claims = log_mean - log_noise - model.claim_growth * log_age
        log_odds = np.log(model.nil_odds) - model.nil_power * log_claims
        shape = 2 / 3 + 1 / (model.least_variation**2 + np.exp(np.minimum(-log_claims, MAX_EXPONENT)))
        return cls(log_odds, log_mean + _compute_softplus(log_odds), shape)

    def compute_log_density(self, amounts: Floats) -> Floats:
        """Return the log density of `amounts`. An amount of zero or less counts as no payment."""
        is_positive, shape = amounts > 0, self.shape
        log_amounts = np.log(np.where(is_positive, amounts, 1))
        log_ratios = log_amounts - np.log(3) - self.log_size
        kernel = shape * log_ratios - (1 + 4 * shape) * _compute_softplus(log_ratios)
        positive_density = kernel - betaln(shape, 1 + 3 * shape) - log_amounts
        return np.where(is_positive, positive_density, self.log_odds_nil) - _compute_softplus(
            self.log_odds_nil
        )

    def draw_amounts(self, rng: np.random.Generator) -> Floats:
        """Return one amount per element. The last axis is the draw, and `rng` is consumed draw by draw."""
        shape = self.shape.T
        ratios = rng.standard_gamma(shape) / rng.standard_gamma(1 + 3 * shape)
        amounts = 3 * np.exp(self.log_size) * ratios.T
        return np.where(self.nil_probability > rng.random(shape.shape).T, 0, amounts)

    @property
    def nil_probability(self) -> Floats:
        return 1 / (1 + np.exp(np.minimum(-self.log_odds_nil, MAX_EXPONENT)))

    @property
    def variance(self) -> Floats:
        second_moment = np.exp(2 * self.log_size - _compute_softplus(self.log_odds_nil))
        return second_moment * (4 / (3 * self.shape - 1) + self.nil_probability)


def _compute_softplus(x: Floats) -> Floats:
    """Return log(1 + exp(x)), several times as fast as np.logaddexp."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))
