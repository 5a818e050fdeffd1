"""What a reserving model returns for each group: expected payments and their uncertainty."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError
from claimcast.core.findings import Failure, Finding
from claimcast.core.messages import Message
from claimcast.reserving.future import FutureCells

MAX_QUOTED_FAILURES = 3
BAND_PROBABILITIES = (0.1, 0.9)
DRAWS_PER_OUTLIER = 200

type Outcomes = Mapping[str, Projection | Failure]
"""By group, its projection or the reason that it has none."""


@dataclass(frozen=True, eq=False)
class PaymentDraws:
    """Simulated payments, summed by origin and by period. Draws of single cells take too much memory."""

    by_origin: Floats
    by_period: Floats
    pool: str | None = None
    """Groups of one pool are drawn jointly, row by row. A group without a pool is independent of the rest."""
    next_by_origin: Floats | None = None
    """The payments of the first future period: draws by origins."""
    year_by_origin: Floats | None = None
    """The payments of the next twelve months, for a one-year view. Not needed where periods are years."""
    signals: Floats | None = None
    """Other observations of those months, such as incurred amounts: draws by any number of columns."""

    def compute_origin_sd(self) -> Floats:
        return np.array([column.std(ddof=1) for column in self.by_origin.T])

    def compute_period_sd(self) -> Floats:
        return np.array([column.std(ddof=1) for column in self.by_period.T])

    def compute_total_sd(self, weights: Floats) -> float:
        return float((self.by_period @ weights).std(ddof=1))

    def is_dominated_by_outliers(self) -> bool:
        """Return whether one draw in `DRAWS_PER_OUTLIER` accounts for most of the total's variance."""
        totals = self.by_origin.sum(axis=1)
        squares = np.sort((totals - totals.mean()) ** 2)
        outlier_count = len(squares) // DRAWS_PER_OUTLIER
        return bool(squares[len(squares) - outlier_count :].sum() > squares.sum() / 2)


@dataclass(frozen=True, eq=False)
class PaymentMoments:
    """Mean squared errors of prediction, from a formula."""

    origin_variance: Floats
    period_covariance: Floats

    def compute_origin_sd(self) -> Floats:
        return np.sqrt(np.maximum(self.origin_variance, 0))

    def compute_period_sd(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.period_covariance), 0))

    def compute_total_sd(self, weights: Floats) -> float:
        return float(np.sqrt(np.maximum(weights @ self.period_covariance @ weights, 0)))


@dataclass(frozen=True, eq=False)
class Projection:
    """One group's future payments. Amounts that are not finite raise a FitError."""

    future: FutureCells
    expected: Floats
    """The expected increment of each future cell, in the order of `values[future.cells]`."""
    uncertainty: PaymentDraws | PaymentMoments | None = None
    band: Floats | None = None
    """For plots: the cumulative amount's quantiles at `BAND_PROBABILITIES`, 2 by future cells."""
    fitted: Floats | None = None
    """For plots: the fitted value of each residual, origins by ages."""
    residuals: Floats | None = None
    """Standardised residuals, origins by ages, NaN where there is none."""
    origin_columns: Mapping[str, Floats] = field(default_factory=dict)
    """Further columns of the `reserves` table."""
    total_columns: Mapping[str, float] = field(default_factory=dict)
    """Further columns of the `totals` table."""
    findings: tuple[Finding, ...] = ()
    """The messages omit the group's name. The result adds it as the scope."""
    expected_paid: Floats | None = None
    """By origin, the amount expected to date, for a model whose future ignores the actual amount."""
    simulate_one_year_losses: Callable[[], Floats] | None = None
    """Returns a bootstrap's one-year losses of whole origins: draws by origins."""
    whole: Projection | None = None
    """The projection of whole origins, if this one excludes their unexpired part."""

    def __post_init__(self) -> None:
        with np.errstate(all="ignore"):
            amounts = [self.reserve]
            if self.uncertainty:
                amounts += [self.compute_sd(), *self.compute_origin_sd()]
        if not np.isfinite(amounts).all():
            raise FitError("The projected payments are not finite. Check the data, or use another model.")

    @classmethod
    def from_cumulative_draws(
        cls, triangle: Triangle, cumulative: Floats, *, pool: str | None = None, **fields: Any
    ) -> Self:
        """Build a projection from `cumulative`: draws by origins by ages.

        Only the future cells are read. Ages beyond those of `triangle` are a tail.
        """
        future = FutureCells.from_triangle(triangle, cumulative.shape[2] - len(triangle.ages))
        with np.errstate(all="ignore"):
            paths = np.where(future.cells, cumulative, future.require_paid()[:, None])
            increments = np.diff(paths, axis=2, prepend=0)[:, future.cells]
            draws = PaymentDraws(
                future.sum_by_origin(increments),
                future.sum_by_period(increments),
                pool,
                future.sum_next_period_by_origin(increments),
                future.sum_next_year_by_origin(increments),
            )
            band = np.quantile(paths[:, future.cells], BAND_PROBABILITIES, axis=0)
            return cls(future, increments.mean(axis=0), draws, band, **fields)

    @classmethod
    def from_increments(cls, triangle: Triangle, increments: Floats, **fields: Any) -> Self:
        """Build a projection from expected `increments`: origins by ages.

        Only the future cells are read. Ages beyond those of `triangle` are a tail.
        """
        future = FutureCells.from_triangle(triangle, increments.shape[1] - len(triangle.ages))
        return cls(future, increments[future.cells], **fields)

    @property
    def triangle(self) -> Triangle:
        return self.future.triangle

    @property
    def reserve(self) -> float:
        return float(self.expected.sum())

    @property
    def origin_reserves(self) -> Floats:
        return self.future.sum_by_origin(self.expected)

    @property
    def origin_ultimates(self) -> Floats:
        return self.future.paid + self.origin_reserves

    @property
    def unexpired(self) -> Floats:
        """By origin, the expected cost of the excluded losses, which occur after the valuation."""
        if self.whole is None:
            return np.zeros(len(self.future.cells))
        return self.future.sum_by_origin(self.whole.expected - self.expected)

    @property
    def increments(self) -> Floats:
        """The expected increments, origins by ages, NaN outside the future cells."""
        increments = np.full(self.future.cells.shape, np.nan)
        increments[self.future.cells] = self.expected
        return increments

    @property
    def next_diagonal(self) -> Floats:
        """Each origin's expected increment at its next age, NaN where it has reached the last age."""
        return self.increments[np.arange(len(self.future.cells)), self.future.cells.argmax(axis=1)]

    @property
    def draws(self) -> PaymentDraws:
        """The uncertainty of a projection that is known to be simulated."""
        assert isinstance(self.uncertainty, PaymentDraws)
        return self.uncertainty

    def compute_origin_sd(self) -> Floats:
        """Return the sd of each origin's reserve, or NaN if the model has no distribution."""
        if self.uncertainty is None:
            return np.full(len(self.future.cells), np.nan)
        return self.uncertainty.compute_origin_sd()

    def compute_sd(self, weights: Floats | None = None) -> float:
        """Return the sd of the total, with `weights` by period such as discount factors, or NaN."""
        if self.uncertainty is None:
            return np.nan
        return self.uncertainty.compute_total_sd(self.resolve_weights(weights))

    def compute_mean(self, weights: Floats | None = None) -> float:
        """Return the mean of the total, with `weights` by period such as discount factors."""
        return float(self.expected @ self.resolve_weights(weights)[self.future.period_index])

    def resolve_weights(self, weights: Floats | None) -> Floats:
        """Return `weights`, or by default a weight of 1 for each future period."""
        return np.ones(len(self.future.periods)) if weights is None else weights


def compute_band_from_moments(future: FutureCells, expected: Floats, variance: Floats) -> Floats:
    """Return a projection's `band` from the `variance` of each future cumulative amount.

    The unpaid part is lognormal where its mean is positive, and normal elsewhere.
    """
    mean = future.accumulate_increments(expected)
    z = np.array([[NormalDist().inv_cdf(probability)] for probability in BAND_PROBABILITIES])
    with np.errstate(all="ignore"):
        sigma = np.sqrt(np.log1p(variance / mean**2))
        unpaid = np.where(mean > 0, mean * np.exp(sigma * (z - sigma / 2)), mean + z * np.sqrt(variance))
    return future.paid[future.origin_index] + unpaid


def describe_failures(failures: Mapping[str, Failure]) -> Message:
    """Return the error of a fit in which all groups failed."""
    if len(failures) == 1:
        return next(iter(failures.values())).message
    quoted = islice(failures.items(), MAX_QUOTED_FAILURES)
    reasons = Message.join(" ", (t"{group}: {failure.message}" for group, failure in quoted))
    return Message(t"None of the {len(failures)} groups could be fitted. {reasons}")
