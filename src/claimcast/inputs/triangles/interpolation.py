"""Estimation of the cumulative amounts at ages that a table does not tabulate.

Each function takes cumulative amounts by origin and age, with NaN where unknown, and changes no known cell.
"""

import numpy as np

from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Bools, Floats

MAX_TREND_ORIGINS = 5
"""The level of a new origin is extrapolated from this many origins before it."""

_MAX_ITERATIONS = 2000
_TOLERANCE = 1e-9


def interpolate_ages(cumulative: Floats) -> Floats:
    """Fill the cells before each origin's last known one, by allocating each change to the ages it spans.

    The allocation follows the development pattern, which is estimated with it: this is the EM algorithm for
    the chain ladder's Poisson model. Ages that no origin separates get equal shares.
    """
    is_known = ~np.isnan(cumulative)
    is_spanned = is_known[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    origin_index, age_index = np.nonzero(is_spanned)
    ends_span = is_known[is_spanned]
    span_index = ends_span.cumsum() - ends_span
    span_amounts, span_origins = cumulative[is_known], origin_index[ends_span]
    has_previous_span = np.r_[False, span_origins[1:] == span_origins[:-1]]
    changes = span_amounts - np.where(has_previous_span, np.roll(span_amounts, 1), 0)
    origin_totals = np.bincount(span_origins, np.abs(changes), len(cumulative))

    pattern = np.full(cumulative.shape[1], 1 / cumulative.shape[1])
    for _ in range(_MAX_ITERATIONS):
        weights = np.maximum(pattern, _TOLERANCE**2)[age_index]
        increments = changes[span_index] * weights / np.bincount(span_index, weights)[span_index]
        levels = divide_or_default(origin_totals, is_spanned @ pattern, 0)
        age_totals = np.bincount(age_index, np.abs(increments), len(pattern))
        previous_pattern, pattern = pattern, divide_or_default(age_totals, levels @ is_spanned, 0)
        if np.abs(pattern - previous_pattern).max() < _TOLERANCE:
            break
    grid = np.full(cumulative.shape, np.nan)
    grid[is_spanned] = increments
    return np.where(is_known, cumulative, grid.cumsum(axis=1))


def shift_diagonals(on_cycle: Floats, off_cycle: Floats, is_past: Bools, step_share: float) -> Floats:
    """Complete the `is_past` cells of `off_cycle`, such as March diagonals, from the year-ends `on_cycle`.

    Column k of `off_cycle` lies `step_share` of a step after column k - 1 of `on_cycle`, or after the start
    of the origin. Each estimate is the preceding cell of `on_cycle`, times the growth that the known cells of
    its age show. The link ratios are then those of `on_cycle` up to a constant for each age, so that they
    keep their dispersion.
    """
    factors = np.array(
        [_compute_ratio(on_cycle[:, k + 1], on_cycle[:, k], 1.0) for k in range(on_cycle.shape[1] - 1)]
    )
    result = off_cycle.copy()
    for k in range(off_cycle.shape[1]):
        if k == 0:  # nothing precedes the first age, so it is a share of the following cell
            base = _extrapolate_first_age(on_cycle, factors)
            default_ratio = step_share
        else:
            base = on_cycle[:, k - 1]
            default_ratio = 1 + step_share * (factors[k - 1] - 1) if k <= len(factors) else 1.0
        is_estimated = is_past[:, k] & np.isnan(off_cycle[:, k])
        result[is_estimated, k] = base[is_estimated] * _compute_ratio(off_cycle[:, k], base, default_ratio)
    return result


def _compute_ratio(numerators: Floats, denominators: Floats, default: float) -> float:
    """Return the ratio of the sums over the complete pairs, or `default` if the denominator is zero."""
    is_pair = ~np.isnan(numerators + denominators)
    denominator = denominators[is_pair].sum()
    return float(numerators[is_pair].sum() / denominator) if denominator else default


def _extrapolate_first_age(cumulative: Floats, factors: Floats) -> Floats:
    """Return the first column. If the newest origin lacks it, extend the trend of the earlier ultimates."""
    first_column = cumulative[:, 0].copy()
    if not np.isnan(first_column[-1]):
        return first_column
    growth = np.r_[1, factors].cumprod()
    last_index = np.where(np.isnan(cumulative), 0, np.arange(len(growth))).max(axis=1)
    levels = divide_or_default(cumulative[np.arange(len(cumulative)), last_index], growth[last_index], np.nan)
    positions = np.flatnonzero(~np.isnan(levels))[-MAX_TREND_ORIGINS:]
    if len(positions) > 1 and (levels[positions] > 0).all():
        coefficients = np.polyfit(positions, np.log(levels[positions]), 1)
        first_column[-1] = np.exp(np.polyval(coefficients, len(levels) - 1))
    elif len(positions):
        first_column[-1] = levels[positions].mean()
    return first_column
