"""A planned loss ratio as evidence on an origin's ultimate.

Each draw keeps its rank, and moves from the model's distribution to that distribution times the plan's normal
likelihood. The other origins are updated by regression on the normal scores of the ranks.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from claimcast.bayes.judgement import Judgement, get_mean_and_sd
from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Floats

MAX_SCORE = 40.0
"""The distance in normal scores by which a sample is extrapolated."""
MAX_PROPAGATED_SCORE = 3.0
"""The limit on a planned origin's mean score in the update of the other origins."""
MIN_RELATIVE_SD = 1e-7
"""The sd of a certain plan, relative to the plan."""
PLAN_COLUMNS = ("plan", "plan_weight")


class QuantileFunction(NamedTuple):
    """A sample's values by normal score, extrapolated on the log scale."""

    scores: Floats
    values: Floats

    @classmethod
    def from_sample(cls, sample: Floats, scores: Floats) -> Self:
        ordered = np.sort(sample)
        median = ordered[len(ordered) // 2]
        offsets = np.linspace(0, MAX_SCORE, 161)[1:]
        upper_slope = np.log(ordered[-1] / median) / scores[-1] if median > 0 else 1
        lower_slope = np.log(median / ordered[0]) / scores[-1] if ordered[0] > 0 else 0
        upper = max(ordered[-1], 0) * np.exp(upper_slope * offsets)
        lower = ordered[0] * np.exp(-lower_slope * offsets[::-1])
        all_scores = np.concatenate([scores[0] - offsets[::-1], scores, scores[-1] + offsets])
        return cls(all_scores, np.concatenate([lower, ordered, upper]))

    def interpolate_values(self, scores: Floats) -> Floats:
        return np.interp(scores, self.scores, self.values)


def condition_reserves(reserves: Floats, targets: Mapping[int, tuple[float, float]]) -> Floats:
    """Return `reserves` (origins by draws) conditional on `targets`: a mean and an sd by origin index."""
    draw_count = reserves.shape[1]
    sorted_scores = ndtri((np.arange(draw_count) + 0.5) / draw_count)
    scores = sorted_scores[reserves.argsort(axis=1).argsort(axis=1)]
    quantiles = [QuantileFunction.from_sample(row, sorted_scores) for row in reserves]
    is_uncertain = np.ptp(reserves, axis=1) > 0
    for origin, (target, sd) in targets.items():
        if not is_uncertain[origin]:
            continue
        prior = scores[origin].copy()
        posterior = _condition_scores(prior, quantiles[origin], target, sd)
        slopes = scores @ (prior - prior.mean()) / (prior.var() * len(prior))
        # A plan that the data contradict has little information about the other origins.
        excess = posterior.mean() - np.clip(posterior.mean(), -MAX_PROPAGATED_SCORE, MAX_PROPAGATED_SCORE)
        scores += np.outer(slopes, posterior - prior - excess)
        scores[origin] = posterior
    conditioned = [function.interpolate_values(row) for function, row in zip(quantiles, scores, strict=True)]
    return np.where(is_uncertain[:, None], conditioned, reserves)


def _condition_scores(scores: Floats, quantiles: QuantileFunction, target: float, sd: float) -> Floats:
    """Map `scores` to the same quantiles of their posterior, which is integrated on a grid."""
    score_mean, score_sd = scores.mean(), scores.std()
    target = float(np.clip(target, quantiles.values[0] - 3 * sd, quantiles.values[-1]))
    plan_points = np.interp(target + sd * np.linspace(-6, 6, 241), quantiles.values, quantiles.scores)
    intermediate_points = np.linspace(score_mean, plan_points[len(plan_points) // 2], 241)
    prior_points = score_mean + score_sd * np.linspace(-7, 7, 561)
    grid = np.unique([*plan_points, *intermediate_points, *prior_points])
    plan_z = (quantiles.interpolate_values(grid) - target) / sd
    log_density = -(((grid - score_mean) / score_sd) ** 2 + plan_z**2) / 2
    density = np.exp(log_density - log_density.max())
    cumulative = np.append(0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1])))
    return np.interp(ndtr((scores - score_mean) / score_sd), cumulative / cumulative[-1], grid)


class Plans(NamedTuple):
    """The planned loss ratios of one triangle, with the model's draws of the reserves before them."""

    loss_ratios: Mapping[int, Judgement]
    triangle: Triangle
    paid: Floats
    reserves: Floats

    @property
    def targets(self) -> dict[int, tuple[float, float]]:
        """The mean and the sd of the planned reserve, by origin index."""
        assert self.triangle.premium is not None
        targets = {}
        for origin, loss_ratio in self.loss_ratios.items():
            mean, sd = (self.triangle.premium[origin] * moment for moment in get_mean_and_sd(loss_ratio))
            targets[origin] = mean - self.paid[origin], max(sd, MIN_RELATIVE_SD * mean)
        return targets

    def build_columns(self) -> dict[str, Floats]:
        """Return `PLAN_COLUMNS` by origin. The weight is the plan's share of the two precisions."""
        loss_ratios, weights = np.full((2, len(self.paid)), np.nan)
        for origin, (_, sd) in self.targets.items():
            variance = self.reserves[origin].var()
            loss_ratios[origin] = get_mean_and_sd(self.loss_ratios[origin])[0]
            weights[origin] = variance / (variance + sd**2)
        return dict(zip(PLAN_COLUMNS, (loss_ratios, weights), strict=True))
