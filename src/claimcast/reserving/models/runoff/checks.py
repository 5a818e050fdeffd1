"""Findings for conflicts between a triangle and the run-off model's priors."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import chdtri

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Floats
from claimcast.core.findings import Finding, Location
from claimcast.core.messages import Option
from claimcast.reserving.models.runoff.assumptions import MARKET_SDS
from claimcast.reserving.models.runoff.effects import Layer
from claimcast.reserving.models.runoff.means import CellMeans

MIN_PRIOR_PROBABILITY = 0.001
MAX_SCALE_Z = 3.0
MAX_RESIDUAL_SUM_Z = 3.3
MAX_RESIDUAL = 2
"""Residuals are clipped to this before they are summed, so that no single cell determines a sum."""
MAX_MARKET_SD = 0.5
MIN_PAYMENT_COUNT = 8
# The limits of the approximate method, from benchmarks/runoff_approximate.py
MIN_APPROXIMATE_PAYMENT_COUNT = 12
MAX_APPROXIMATE_NOISE = 0.2


def check_priors(means: CellMeans, residuals: Floats) -> Iterator[Finding]:
    """Yield the findings for one group. `residuals` is origins by ages."""
    if means.data.payment_count < MIN_PAYMENT_COUNT:
        yield Finding(
            "few-payments",
            f"Fewer than {MIN_PAYMENT_COUNT} cells have a payment, so the priors dominate the reserve.",
        )
    yield from _check_effects(means)
    yield from _check_residual_sums(residuals, means.data.triangle)
    for name in MARKET_SDS:
        sd = getattr(means.design.model, name)
        if sd >= MAX_MARKET_SD:
            yield Finding(
                "market-sd-extreme",
                t"{Option(name)} is {sd:g}, a change of about {sd:.0%} every year. For 2%, give 0.02.",
            )


def _format_conflict(condition: str) -> str:
    return (
        f"The industry priors do not suit these data: {condition}. Compare with Mack, and run a sensitivity "
        "study."
    )


def _check_effects(means: CellMeans) -> Iterator[Finding]:
    design, log_scales = means.design, means.stack_log_scales()
    prior_means, prior_sds = design.scale_priors[:, means.group_index]
    noise_z, level_z, drift_z = (np.median(log_scales, axis=0) - prior_means) / prior_sds
    extreme_effects = {
        *_find_extreme_effects(design.group_layer, means.draws, design.compute_group_variance(log_scales)),
        *_find_extreme_effects(design.market_layer, means.draws, design.market_variance),
    }
    if noise_z < -MAX_SCALE_Z:
        yield Finding(
            "prior-conflict-low-noise",
            _format_conflict(
                "payments are far less volatile than in the industry, so the range may be too wide"
            ),
        )
    if noise_z > MAX_SCALE_Z:
        yield Finding(
            "prior-conflict-high-noise",
            _format_conflict("payments are far more volatile than in the industry"),
        )
    if level_z > MAX_SCALE_Z or extreme_effects & {"level", "market_level"}:
        yield Finding(
            "prior-conflict-level", _format_conflict("the origins differ far more in size than expected")
        )
    if extreme_effects & {"pattern", "market_pattern"}:
        yield Finding(
            "prior-conflict-pattern",
            _format_conflict("the pattern by age is unlike the industry's or the other groups'"),
        )
    if drift_z > MAX_SCALE_Z or extreme_effects & {"market_speed", "market_calendar", "tail", "calendar"}:
        yield Finding(
            "prior-conflict-drift", _format_conflict("the pattern changes far more over time than expected")
        )


def _find_extreme_effects(layer: Layer, draws: Mapping[str, Floats], variance: Floats) -> Iterator[str]:
    """Yield the effects whose median Mahalanobis distance is in the upper tail of its chi-squared prior."""
    for effect in layer.effects:
        terms = draws[effect.name] @ effect.basis  # the columns of the basis are orthonormal
        distances = (terms**2 / variance[..., layer.term_slices[effect.name]]).sum(axis=1)
        if terms.size and np.median(distances) > chdtri(terms.shape[1], MIN_PRIOR_PROBABILITY):
            yield effect.name


def _check_residual_sums(residuals: Floats, triangle: Triangle) -> Iterator[Finding]:
    """Yield a finding for the origin, age or period with the largest standardised sum, if it is extreme."""
    origins, ages = np.nonzero(np.isfinite(residuals))
    clipped = np.clip(residuals[origins, ages], -MAX_RESIDUAL, MAX_RESIDUAL)
    dates, periods = np.unique(triangle.valuation[origins, ages], return_inverse=True)
    period_labels = [triangle.valuation_label(date) for date in dates.tolist()]
    candidates: list[tuple[float, str, Location]] = []
    for name, axis, labels, indices in (
        ("origin", "origin", triangle.origins, origins),
        ("age", "age", triangle.ages, ages),
        ("calendar period", "period", period_labels, periods),
    ):
        z_scores = np.bincount(indices, clipped) / np.sqrt(np.bincount(indices).clip(min=1))
        for label, z in zip(labels, z_scores.tolist(), strict=False):
            if abs(z) > MAX_RESIDUAL_SUM_Z:
                coordinates: dict[str, Any] = {axis: label}
                candidates.append((z, f"{name} {label}", Location(**coordinates)))
    if candidates:
        z, subject, location = max(candidates, key=lambda candidate: abs(candidate[0]))
        direction = "above" if z > 0 else "below"
        yield Finding(
            "prior-conflict-residuals",
            _format_conflict(f"the payments of {subject} are mostly {direction} the fitted values"),
            location=location,
        )


def check_approximation(means: CellMeans) -> Iterator[Finding]:
    """Yield a finding for data on which the approximate method deviates from the sampler."""
    has_few_payments = means.data.payment_count < MIN_APPROXIMATE_PAYMENT_COUNT
    if has_few_payments or np.exp(means.log_noise.mean()) > MAX_APPROXIMATE_NOISE:
        yield Finding(
            "approximation-inaccurate",
            t"The approximate method is inaccurate for so few or so volatile payments: the range is often "
            t"too narrow, and the mean and the high quantiles too low. Use {Option('method', 'exact')}.",
        )


def standardize_calendar_steps(means: CellMeans) -> dict[str, Floats]:
    """Return draws of the market's steps by period, minus their average and over their prior sd."""
    design, grid = means.design, means.design.grid
    if len(grid.periods) < 3:
        return {}
    step_years, steps = np.diff(grid.periods) / 12, np.diff(means.draws["market_calendar"])
    time_shares = step_years / step_years.sum()
    sds = design.model.market_calendar_sd * np.sqrt(step_years * (1 - time_shares))
    shocks = (steps - steps.sum(axis=1, keepdims=True) * time_shares) / sds
    return {str(label): draws for label, draws in zip(grid.period_labels[1:], shocks.T, strict=True)}
