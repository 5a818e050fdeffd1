"""The reserve that a Bayesian model would set after one more year, without refitting it.

That reserve is the mean of the later payments, conditional on the year's observations. The predictive draws
hold the joint distribution of both, including every judgement. Where the log amounts are jointly normal, as
in the normal approximation, the conditional mean is a linear regression. So each observation is transformed
to a normal score, and the later payments are regressed on the scores.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from claimcast.core.arrays import Floats
from claimcast.reserving.future import FutureCells
from claimcast.reserving.projection import PaymentDraws

MIN_DRAWS_PER_REGRESSOR = 10
RIDGE_PENALTY = 1e-8


def get_year_payments(draws: PaymentDraws, future: FutureCells) -> Floats | None:
    """Return the payments of the next twelve months, draws by origins, or None if `draws` lacks them."""
    if draws.year_by_origin is None and future.in_next_year.sum() <= 1:
        return draws.next_by_origin
    return draws.year_by_origin


def compute_normal_scores(values: Floats) -> Floats:
    """Return the normal scores of each non-constant column. Ties, such as zero payments, share a score."""
    columns = []
    for column in values.T:
        _, value_index, counts = np.unique(column, return_inverse=True, return_counts=True)
        if len(counts) > 1:
            columns.append(ndtri((counts.cumsum() - counts / 2) / len(column))[value_index])
    return np.array(columns).reshape(-1, len(values)).T


def compute_observation_scores(draws: PaymentDraws, future: FutureCells, year_payments: Floats) -> Floats:
    """Return the normal scores of all that the next year reveals about one group."""
    observations = [year_payments]
    period_payments = draws.by_period[:, future.in_next_year]
    if period_payments.shape[1] > 1:
        observations.append(period_payments)
    if draws.signals is not None:
        observations.append(draws.signals)
    return compute_normal_scores(np.hstack(observations))


def compute_market_scores(scores_by_group: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return for each group of a pool the normal score of the other groups' mean scores.

    The result has no columns for a pool of one group, or if the groups differ in their numbers of draws.
    """
    means = {
        group: scores.sum(axis=1, keepdims=True) / max(scores.shape[1], 1)
        for group, scores in scores_by_group.items()
    }
    if len(means) == 1 or len(set(map(len, means.values()))) > 1:
        return {group: mean[:, :0] for group, mean in means.items()}
    total = np.sum(list(means.values()), axis=0)
    return {group: compute_normal_scores(total - mean) for group, mean in means.items()}


def estimate_losses(total_payments: Floats, year_payments: Floats, scores: Floats) -> Floats:
    """Return the year's payments plus the updated reserve, less their mean: draws by origins."""
    # Extreme scores of either sign raise the estimate of the drift, and so the mean.
    mean_square = (scores**2).sum(axis=1) / max(scores.shape[1], 1)
    design = np.column_stack([np.ones(len(scores)), scores, mean_square])
    losses = year_payments + _regress_amounts(total_payments - year_payments, design)
    # A model of cumulative amounts reverses this year's noise next year, so its total regresses better.
    direct = _regress_amounts(total_payments, design)
    is_direct_better = (total_payments - direct).var(axis=0) < (total_payments - losses).var(axis=0)
    losses[:, is_direct_better] = direct[:, is_direct_better]
    return losses - losses.mean(axis=0)


def _regress_amounts(amounts: Floats, design: Floats) -> Floats:
    """Return least-squares fits plus a quadratic term in each, since amounts are convex in their logs."""
    gram = design.T @ design + RIDGE_PENALTY * len(design) * np.eye(design.shape[1])
    means = amounts.mean(axis=0)
    linear = design @ np.linalg.solve(gram, design.T @ (amounts - means))
    quadratic = linear**2 - design @ np.linalg.solve(gram, design.T @ linear**2)
    norms = (quadratic**2).sum(axis=0)
    products = (quadratic * (amounts - means)).sum(axis=0)
    return means + linear + quadratic * products / np.where(norms > 0, norms, np.inf)
