"""The one-year view: the next twelve months' payments plus the reserve then, less the reserve now."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.reserving.projection import PaymentDraws, Projection
from claimcast.reserving.risk import reserve_update
from claimcast.reserving.risk.distributions import Distribution, Empirical, Shifted, match_moments
from claimcast.reserving.risk.grand_total import sum_draws


@dataclass(frozen=True, eq=False)
class OneYearView:
    """One group's loss over the next year, as draws or as standard deviations."""

    reserves: Floats
    origin_sd: Floats
    sd: float
    by_origin: Floats | None = None
    """Draws by origins."""

    @classmethod
    def from_draws(cls, reserves: Floats, losses: Floats) -> Self:
        return cls(reserves, losses.std(axis=0, ddof=1), float(losses.sum(axis=1).std(ddof=1)), losses)

    def build_distribution(self) -> Distribution:
        if self.by_origin is None:
            return _build_loss_distribution(float(self.reserves.sum()), self.sd)
        return Empirical(self.by_origin.sum(axis=1))

    def build_origin_distributions(self) -> list[Distribution]:
        if self.by_origin is None:
            return list(map(_build_loss_distribution, self.reserves, self.origin_sd, strict=True))
        return [Empirical(column) for column in self.by_origin.T]

    def scale_origins(self, factors: Floats) -> Self:
        """Multiply each origin's loss by its factor. Without draws, the mean correlation is preserved."""
        if self.by_origin is not None:
            return self.from_draws(self.reserves * factors, self.by_origin * factors)
        old_sds, new_sds = self.origin_sd, self.origin_sd * np.abs(factors)
        cross_products = old_sds.sum() ** 2 - old_sds @ old_sds
        correlation = (self.sd**2 - old_sds @ old_sds) / cross_products if cross_products > 0 else 0
        variance = new_sds @ new_sds + correlation * (new_sds.sum() ** 2 - new_sds @ new_sds)
        sd = math.sqrt(max(float(variance), 0))
        return replace(self, reserves=self.reserves * factors, origin_sd=new_sds, sd=sd)


class _RegressionData(NamedTuple):
    total_payments: Floats
    year_payments: Floats
    scores: Floats


def build_one_year_views(projections: Mapping[str, Projection], model_name: str) -> dict[str, OneYearView]:
    """Return the views of all groups together, since the groups of a pool inform each other's reserves."""
    views = {}
    pools: dict[object, dict[str, _RegressionData]] = {}
    for group, projection in projections.items():
        view = _build_view_without_regression(projection)
        if view is not None:
            views[group] = view
            continue
        data = _prepare_regression(group, projection, model_name)
        pool = projection.draws.pool
        pools.setdefault((group,) if pool is None else pool, {})[group] = data
    for members in pools.values():
        market = reserve_update.compute_market_scores({group: data.scores for group, data in members.items()})
        for group, data in members.items():
            scores = np.hstack([data.scores, market[group]])
            losses = reserve_update.estimate_losses(data.total_payments, data.year_payments, scores)
            views[group] = _build_earned_view(projections[group], losses)
    return {group: views[group] for group in projections}


def build_total_loss_distribution(views: Sequence[OneYearView]) -> Distribution:
    """Sum the losses. As in the grand total, groups are independent except for pooled parameters."""
    totals = [view.by_origin.sum(axis=1) for view in views if view.by_origin is not None]
    if len(totals) == len(views):
        return Empirical(sum_draws(totals))
    reserve = sum(view.reserves.sum() for view in views)
    return _build_loss_distribution(reserve, math.hypot(*(view.sd for view in views)))


def compute_total_loss_sd(views: Sequence[OneYearView]) -> float:
    distribution = build_total_loss_distribution(views)
    if isinstance(distribution, Empirical):
        return float(distribution.draws.std(ddof=1))
    return math.hypot(*(view.sd for view in views))


def _build_view_without_regression(projection: Projection) -> OneYearView | None:
    """Return the view of a bootstrap, of a formula, or of a group without future payments."""
    whole = projection.whole or projection
    if whole.simulate_one_year_losses:
        return _build_earned_view(projection, whole.simulate_one_year_losses())
    if "one_year_sd" in projection.total_columns:
        origin_sd, sd = projection.origin_columns["one_year_sd"], projection.total_columns["one_year_sd"]
        return OneYearView(projection.origin_reserves, origin_sd, sd)
    if isinstance(whole.uncertainty, PaymentDraws) and not whole.draws.by_period.any():
        return OneYearView.from_draws(projection.origin_reserves, np.zeros_like(whole.draws.by_origin))
    return None


def _prepare_regression(group: str, projection: Projection, model_name: str) -> _RegressionData:
    whole, year_payments = projection.whole or projection, None
    if isinstance(whole.uncertainty, PaymentDraws):
        year_payments = reserve_update.get_year_payments(whole.draws, whole.future)
    if year_payments is None:
        raise InputError(f"{model_name} gives no one-year view. Use Mack, a bootstrap or a Stan model.")
    scores = reserve_update.compute_observation_scores(whole.draws, whole.future, year_payments)
    min_draw_count = reserve_update.MIN_DRAWS_PER_REGRESSOR * scores.shape[1]
    if len(scores) < min_draw_count:
        raise InputError(
            f"A one-year view of {group} needs {min_draw_count:,} draws or more, and the fit has "
            f"{len(scores):,}. Fit it with more draws."
        )
    return _RegressionData(whole.draws.by_origin, year_payments, scores)


def _build_earned_view(projection: Projection, whole_origin_losses: Floats) -> OneYearView:
    shares = projection.future.exposed_share if projection.whole else 1
    return OneYearView.from_draws(projection.origin_reserves, whole_origin_losses * shares)


def _build_loss_distribution(reserve: float, sd: float) -> Distribution:
    """Assume that the payments plus the closing reserve are lognormal, as the reserve to ultimate is."""
    return Shifted(match_moments(reserve, sd), -reserve)
