"""The distribution of one reserve, from draws or from two moments."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from claimcast.core.arrays import Bools, Floats
from claimcast.reserving.projection import PaymentDraws, Projection
from claimcast.stats.scoring import compute_sample_crps

BATCH_COUNT = 200
_STANDARD_NORMAL = NormalDist()


class Distribution(ABC):
    """A univariate distribution. As in SciPy, each method has the name of the function that it evaluates."""

    mean: float

    @abstractmethod
    def quantile(self, probability: float) -> float: ...

    @abstractmethod
    def quantiles(self, probabilities: Floats) -> Floats:
        """Return `quantile` for an array of probabilities."""

    @abstractmethod
    def tail_value_at_risk(self, probability: float) -> float:
        """Return the mean of the quantiles above `probability`."""

    @abstractmethod
    def percentile(self, outcome: float) -> float:
        """Return P(X < outcome) + P(X = outcome) / 2."""

    @abstractmethod
    def crps(self, outcome: float) -> float:
        """Return the continuous ranked probability score, in the currency of `outcome`."""

    def quantile_error(self, probability: float) -> float:
        """Return the Monte Carlo error of `quantile`, which is 0 for a formula."""
        return 0

    def tail_value_error(self, probability: float) -> float:
        """Return the Monte Carlo error of `tail_value_at_risk`, which is 0 for a formula."""
        return 0


@dataclass(frozen=True, eq=False)
class Empirical(Distribution):
    draws: Floats

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", float(self.draws.mean()))

    @cached_property
    def _sorted_draws(self) -> Floats:
        return np.sort(self.draws)

    def quantile(self, probability: float) -> float:
        index, fraction = divmod(probability * (len(self.draws) - 1), 1)
        neighbours = self._sorted_draws[int(index) : int(index) + 2]
        return float(neighbours[0] + fraction * (neighbours[-1] - neighbours[0]))

    def quantiles(self, probabilities: Floats) -> Floats:
        count = len(self.draws)
        return np.interp(probabilities * (count - 1), np.arange(count), self._sorted_draws)

    def tail_value_at_risk(self, probability: float) -> float:
        count = len(self.draws)
        tail_weights = np.clip(np.arange(1, count + 1) - probability * count, 0, 1)
        return float(tail_weights @ self._sorted_draws / tail_weights.sum())

    def percentile(self, outcome: float) -> float:
        return float(np.mean(self.draws < outcome) + np.mean(self.draws == outcome) / 2)

    def crps(self, outcome: float) -> float:
        return float(compute_sample_crps(self._sorted_draws, outcome))

    def quantile_error(self, probability: float) -> float:
        """Return the error of the share of draws above the quantile, divided by the density there."""
        tail_probability = min(probability, 1 - probability)
        if tail_probability * len(self.draws) < 1:
            return math.nan
        share_error = _estimate_mean_error(self.draws > self.quantile(probability))
        bandwidth = min(max(3 * share_error, tail_probability / 10), tail_probability / 2)
        width = self.quantile(probability + bandwidth) - self.quantile(probability - bandwidth)
        return share_error * width / (2 * bandwidth)

    def tail_value_error(self, probability: float) -> float:
        if (1 - probability) * len(self.draws) < 1:
            return math.nan
        excess = np.maximum(self.draws - self.quantile(probability), 0)
        return _estimate_mean_error(excess) / (1 - probability)


@dataclass(frozen=True)
class MatchedNormal(Distribution):
    mean: float
    sd: float

    def quantile(self, probability: float) -> float:
        return self.mean + self.sd * _STANDARD_NORMAL.inv_cdf(probability)

    def quantiles(self, probabilities: Floats) -> Floats:
        return self.mean + self.sd * _compute_normal_quantiles(probabilities)

    def tail_value_at_risk(self, probability: float) -> float:
        density = _STANDARD_NORMAL.pdf(_STANDARD_NORMAL.inv_cdf(probability))
        return self.mean + self.sd * density / (1 - probability)

    def percentile(self, outcome: float) -> float:
        return _STANDARD_NORMAL.cdf((outcome - self.mean) / self.sd)

    def crps(self, outcome: float) -> float:
        z, normal = (outcome - self.mean) / self.sd, _STANDARD_NORMAL
        return self.sd * (z * (2 * normal.cdf(z) - 1) + 2 * normal.pdf(z) - 1 / math.sqrt(math.pi))


@dataclass(frozen=True)
class MatchedLogNormal(Distribution):
    """The lognormal with this `mean` and `sd`."""

    mean: float
    sd: float

    @property
    def _sigma(self) -> float:
        return math.sqrt(math.log1p((self.sd / self.mean) ** 2))

    def _compute_z_score(self, outcome: float) -> float:
        if outcome <= 0:
            return -math.inf
        return math.log(outcome / self.mean) / self._sigma + self._sigma / 2

    def quantile(self, probability: float) -> float:
        return self.mean * math.exp(self._sigma * (_STANDARD_NORMAL.inv_cdf(probability) - self._sigma / 2))

    def quantiles(self, probabilities: Floats) -> Floats:
        return self.mean * np.exp(self._sigma * (_compute_normal_quantiles(probabilities) - self._sigma / 2))

    def tail_value_at_risk(self, probability: float) -> float:
        z = _STANDARD_NORMAL.inv_cdf(probability)
        return self.mean * _STANDARD_NORMAL.cdf(self._sigma - z) / (1 - probability)

    def percentile(self, outcome: float) -> float:
        return _STANDARD_NORMAL.cdf(self._compute_z_score(outcome))

    def crps(self, outcome: float) -> float:
        z, sigma, cdf = self._compute_z_score(outcome), self._sigma, _STANDARD_NORMAL.cdf
        return outcome * (2 * cdf(z) - 1) - 2 * self.mean * (cdf(z - sigma) + cdf(sigma / math.sqrt(2)) - 1)


class Shifted(Distribution):
    """Another distribution plus a constant."""

    def __init__(self, base: Distribution, shift: float) -> None:
        self._base = base
        self._shift = shift
        self.mean = base.mean + shift

    def quantile(self, probability: float) -> float:
        return self._base.quantile(probability) + self._shift

    def quantiles(self, probabilities: Floats) -> Floats:
        return self._base.quantiles(probabilities) + self._shift

    def tail_value_at_risk(self, probability: float) -> float:
        return self._base.tail_value_at_risk(probability) + self._shift

    def percentile(self, outcome: float) -> float:
        return self._base.percentile(outcome - self._shift)

    def crps(self, outcome: float) -> float:
        return self._base.crps(outcome - self._shift)


def match_moments(mean: float, sd: float) -> Distribution:
    """Return the lognormal with these moments, or the normal if `mean` is not positive."""
    if sd == 0:
        return Empirical(np.array([mean]))
    return MatchedLogNormal(mean, sd) if mean > 0 else MatchedNormal(mean, sd)


def build_reserve_distribution(projection: Projection, weights: Floats | None = None) -> Distribution:
    """Return the distribution of the total, with `weights` by period such as discount factors.

    `projection` must have an `uncertainty`.
    """
    if isinstance(projection.uncertainty, PaymentDraws):
        return Empirical(projection.uncertainty.by_period @ projection.resolve_weights(weights))
    return match_moments(projection.compute_mean(weights), projection.compute_sd(weights))


def build_origin_distributions(projection: Projection) -> list[Distribution]:
    """Return the distribution of each origin's reserve. `projection` must have an `uncertainty`."""
    if isinstance(projection.uncertainty, PaymentDraws):
        return [Empirical(column) for column in projection.uncertainty.by_origin.T]
    return list(map(match_moments, projection.origin_reserves, projection.compute_origin_sd(), strict=True))


def _compute_normal_quantiles(probabilities: Floats) -> Floats:
    from scipy.special import ndtri

    return ndtri(probabilities)


def _estimate_mean_error(values: Floats | Bools) -> float:
    """Use batch means, since consecutive draws share a chain or a posterior draw."""
    batch_size = max(len(values) // BATCH_COUNT, 1)
    means = values[: len(values) // batch_size * batch_size].reshape(-1, batch_size).mean(axis=1)
    return math.sqrt(max(means.var(ddof=1) / len(means), values.var() / len(values)))
