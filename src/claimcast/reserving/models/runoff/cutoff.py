"""The estimate of the age at which a group's pattern reaches zero.

A pattern either continues to the last age, or ends after the last age with a payment. The payments up to that
age have the same likelihood in both cases. So the Bayes factor for an end is one over the probability that a
continuing pattern gives no payment in all the later cells.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from claimcast.containers.triangle import Triangles
from claimcast.core.arrays import Bools, Floats
from claimcast.reserving.models.runoff.approximation import Approximation, fit_approximation
from claimcast.reserving.models.runoff.assumptions import RunoffAssumptions, RunoffStructure
from claimcast.reserving.models.runoff.design import MAX_AXIS_LENGTH, Design
from claimcast.reserving.models.runoff.distribution import PaymentDistribution
from claimcast.reserving.models.runoff.grid import Grid
from claimcast.reserving.models.runoff.payment_data import PaymentData, build_payment_data

WINDOW_SIZE = 10
"""The evidence uses this many origins, and as many ages after the cutoff, which bounds its computation."""
NORMAL_NODES = np.linspace(-10, 10, 201)
"""The range is wide because a small probability comes from the far tail of the posterior."""


def estimate_cutoffs(
    model: RunoffAssumptions, triangles: Triangles, structure: RunoffStructure
) -> dict[str, int]:
    """Return the number of ages that can have a payment, for each group whose pattern reaches zero."""
    counts = {
        group: _estimate_active_age_count(
            model, build_payment_data(triangles, group, model, structure), structure
        )
        for group, triangle in triangles.items()
        if not (triangle.incremental[:, -1] > 0).any()
    }
    return {group: count for group, count in counts.items() if count < len(triangles[group].ages)}


def _estimate_active_age_count(
    model: RunoffAssumptions, data: PaymentData, structure: RunoffStructure
) -> int:
    """Return the posterior mode of the number of ages that can have a payment. `data` has every age."""
    age_count = len(data.triangle.ages)
    if max(age_count, len(data.triangle.origins)) > MAX_AXIS_LENGTH:  # the fit itself will raise the error
        return age_count
    is_informative = np.isin(data.origins, data.origins[data.amounts != 0])
    is_informative &= ~data.judgement.is_one_off[data.origins, data.last_ages]
    ages, amounts = data.last_ages[is_informative], data.amounts[is_informative]
    cutoff = int(ages[amounts > 0].max(initial=-1)) + 1
    # If the last paying age has a cell without a payment, the decline is gradual and not an end.
    if cutoff == 0 or ages.max() < cutoff or (amounts[ages == cutoff - 1] <= 0).any():
        return age_count
    origins = np.unique(data.origins[is_informative])[:WINDOW_SIZE]
    is_in_window = is_informative & np.isin(data.origins, origins) & (data.last_ages < cutoff + WINDOW_SIZE)
    window = _select_payments(data, is_in_window)
    if window.payment_count < structure.min_cutoff_payment_count or window.last_ages.max() < cutoff:
        return age_count
    log_probability = compute_log_nil_probability(model, window, cutoff, structure)
    return cutoff if log_probability < np.log(structure.cutoff_prior_odds) else age_count


def compute_log_nil_probability(
    model: RunoffAssumptions, data: PaymentData, cutoff: int, structure: RunoffStructure
) -> float:
    """Return the log probability of no payment from the age index `cutoff` on, given the earlier payments.

    The cells' expected claim counts are treated as perfectly correlated, which gives an upper bound.
    """
    is_trailing = data.last_ages >= cutoff
    earlier = _select_payments(data, ~is_trailing)
    grid = _crop_grid(Grid.from_groups([earlier], structure), data)
    approximation = fit_approximation(Design(model, [earlier], grid, grid.shares))
    design = replace(approximation.design, groups=[data])
    log_mean, log_mean_sd = _predict_log_means(approximation, design)
    log_claims_sd = np.hypot(log_mean_sd, approximation.compute_scale_sd()[0, 0])
    distribution = PaymentDistribution.from_mean(
        model,
        log_mean + log_claims_sd * NORMAL_NODES[:, None],
        approximation.sites.log_scales[0, 0],
        design.observations.log_age,
    )
    log_weights = -(NORMAL_NODES**2) / 2
    # A negative amount is weak evidence, because a recovery can conceal a payment in the same cell.
    concealment = np.where(data.amounts < 0, structure.recovery_concealment, 0)
    probabilities = concealment + (1 - concealment) * distribution.nil_probability
    log_probabilities = np.log(probabilities[:, is_trailing]).sum(axis=1)
    return float(logsumexp(log_weights + log_probabilities) - logsumexp(log_weights))


def _select_payments(data: PaymentData, mask: Bools) -> PaymentData:
    return replace(
        data,
        origins=data.origins[mask],
        first_ages=data.first_ages[mask],
        last_ages=data.last_ages[mask],
        amounts=data.amounts[mask],
    )


def _crop_grid(grid: Grid, data: PaymentData) -> Grid:
    """Return `grid` up to the last origin, age and period of the payments in `data`."""
    origin_count, age_count = int(data.origins.max()) + 1, int(data.last_ages.max()) + 1
    period_count = int((grid.periods <= data.triangle.valuation[data.origins, data.last_ages].max()).sum())
    return replace(
        grid,
        starts=grid.starts[:origin_count],
        origins=grid.origins[:origin_count],
        age_months=grid.age_months[:age_count],
        ages=grid.ages[:age_count],
        periods=grid.periods[:period_count],
        period_labels=grid.period_labels[:period_count],
    )


def _predict_log_means(approximation: Approximation, design: Design) -> tuple[Floats, Floats]:
    """Return the posterior mean and sd of the log means of `design`, whose one group `approximation` fits."""
    market_root, group_root = approximation.market_root, approximation.root[0]
    # The first row is the centre. Each other row adds one of the posterior's independent directions.
    market_steps = np.pad(market_root.T, ((1, len(group_root)), (0, 0)))
    group_steps = np.pad(np.vstack([approximation.coupling[0].T, group_root.T]), ((1, 0), (0, 0)))
    log_means = design.compute_log_means(
        approximation.market_centre + market_steps, (approximation.centre[0] + group_steps)[None]
    )
    return log_means[0], np.linalg.norm(log_means - log_means[0], axis=0)
