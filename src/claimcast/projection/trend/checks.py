"""Findings about the drift of an `AgeTrend` fit."""

from collections.abc import Iterator

import numpy as np

from claimcast.core.findings import Finding
from claimcast.core.messages import Message, Option
from claimcast.projection.trend.assumptions import AgeTrendAssumptions, get_location_and_scale
from claimcast.projection.trend.design import Group, build_step_matrix
from claimcast.projection.trend.effects import Hyperparameters

_CONFLICT_Z_THRESHOLD = 2.5
_DRIFT_OPTION = Option("drift_prior", flag="--drift")


def check_drift(
    model: AgeTrendAssumptions, group: Group, index: int, draws: Hyperparameters
) -> Iterator[Finding]:
    """Yield a finding if the group at `index` shows no trend, or one that conflicts with the prior."""
    if not group.degrees_of_freedom:
        yield Finding(
            "age-trend-prior-only",
            "No age has two usable years, so the trend and its uncertainty come from the priors alone.",
        )
        return
    location, scale = get_location_and_scale(model.drift_prior)
    drift, standard_error = _estimate_drift(group, index, draws)
    has_conflict = abs(drift - location) > _CONFLICT_Z_THRESHOLD * np.hypot(standard_error, scale)
    # A few years of deaths cannot reject a prior of growth, but its rationale does not apply to them.
    has_slow_counts = group.cells.table.kind == "count" and drift < location - scale and location - scale > 0
    if has_conflict or has_slow_counts:
        hint = Message(t"Check {_DRIFT_OPTION}, which is a fraction, such as 0.03 for 3%.")
        if model.drift_prior == AgeTrendAssumptions.drift_prior:
            hint = Message(t"The default suits health claims, not deaths. Set {_DRIFT_OPTION}.")
        yield Finding(
            "age-trend-drift-conflict",
            t"The data change by {np.expm1(drift):+.1%} a year, and the prior expects "
            t"{np.expm1(location):+.1%}, so it shifts the forecast towards that rate. {hint}",
        )


def _estimate_drift(group: Group, index: int, draws: Hyperparameters) -> tuple[float, float]:
    """Return the drift of the yearly levels alone and its standard error, with shocks of median size."""
    is_year_used = np.any(group.cells.used, axis=0)
    steps, time = build_step_matrix(len(is_year_used))[is_year_used], np.flatnonzero(is_year_used)
    permanent_sd = np.median(draws.lasting_sd[:, index, None] * draws.lasting_factor, axis=0)
    transient_sd = np.median(draws.passing_sd[:, index, None] * draws.passing_factor, axis=0)[is_year_used]
    year_weights = (group.cells.used / group.variance).sum(axis=0)[is_year_used]
    noise_variance = np.median(draws.noise[:, index]) ** 2 / year_weights
    precision = np.linalg.inv((steps * permanent_sd**2) @ steps.T + np.diag(transient_sd**2 + noise_variance))
    design = np.column_stack([time, np.ones(len(time))])
    covariance = np.linalg.inv(design.T @ precision @ design)
    drift = covariance[0] @ design.T @ precision @ np.log(group.pilot.expected[0, is_year_used])
    return float(drift), float(np.sqrt(covariance[0, 0]))
