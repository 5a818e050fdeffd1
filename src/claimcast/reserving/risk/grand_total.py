"""The sum of the reserves of several groups."""

import math
from collections.abc import Sequence

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.reserving.projection import PaymentDraws, Projection
from claimcast.reserving.risk.discounting import Discount, compute_discount_factors
from claimcast.reserving.risk.distributions import Distribution, Empirical, match_moments


class GrandTotal:
    """The total of `projections`, which are independent unless their draws are of one pool."""

    mean: float
    sd: float

    def __init__(self, projections: Sequence[Projection], discount: Discount | None = None) -> None:
        weighted = [
            (projection, compute_discount_factors(discount, projection.future)) for projection in projections
        ]
        self.mean = sum(projection.compute_mean(factors) for projection, factors in weighted)
        self._draws: Floats | None = None
        if all(isinstance(projection.uncertainty, PaymentDraws) for projection in projections):
            self._draws = sum_draws(
                [projection.draws.by_period @ factors for projection, factors in weighted]
            )
            self.sd = float(self._draws.std(ddof=1))
        else:
            self.sd = math.hypot(*(projection.compute_sd(factors) for projection, factors in weighted))

    def build_distribution(self) -> Distribution:
        return match_moments(self.mean, self.sd) if self._draws is None else Empirical(self._draws)


def sum_draws(draws_by_group: Sequence[Floats]) -> Floats:
    """Add the groups' draws row by row. A group with more draws, after a sampler retry, is thinned evenly."""
    count = min(map(len, draws_by_group))
    return sum((draws[np.arange(count) * len(draws) // count] for draws in draws_by_group), np.zeros(count))


def are_independent(projections: Sequence[Projection]) -> bool:
    """Return whether no two of `projections` were drawn jointly."""
    pools = [pool for pool in map(_get_pool, projections) if pool is not None]
    return len(set(pools)) == len(pools)


def describe_dependence(projections: Sequence[Projection]) -> str:
    """Return the assumption about dependence that the grand total's distribution makes."""
    if are_independent(projections):
        return "The distribution of the grand total assumes that the groups are independent."
    joint = "The grand total adds joint draws of groups that were fitted together"
    if len(set(map(_get_pool, projections))) == 1:
        return f"{joint}. They are independent except for their shared parameters."
    return f"{joint}, and assumes that groups fitted separately are independent."


def _get_pool(projection: Projection) -> str | None:
    return projection.uncertainty.pool if isinstance(projection.uncertainty, PaymentDraws) else None
