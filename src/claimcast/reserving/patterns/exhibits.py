"""The exhibits from which factors are selected, each as the columns of one group."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from claimcast.core.arrays import Floats, Ints
from claimcast.reserving.patterns.pattern import Pattern
from claimcast.reserving.patterns.selection import FactorSelection, compute_link_ratios

AVERAGES = {
    "volume": FactorSelection(),
    "volume_5": FactorSelection(diagonals=5),
    "volume_3": FactorSelection(diagonals=3),
    "simple": FactorSelection(average="simple"),
    "simple_5": FactorSelection(average="simple", diagonals=5),
    "simple_3": FactorSelection(average="simple", diagonals=3),
    "without_high_low": FactorSelection(average="simple", exclude_high=1, exclude_low=1),
}
CALENDAR_INTERVAL, CORRELATION_INTERVAL = 0.95, 0.5  # as in Mack (1994)


def build_link_ratio_columns(pattern: Pattern) -> dict[str, Any]:
    triangle = pattern.future.triangle
    ratios = compute_link_ratios(triangle)
    is_observed = np.isfinite(ratios)
    rows, steps = np.nonzero(is_observed)
    return {
        "origin": [triangle.origins[row] for row in rows],
        "age": [triangle.ages[step] for step in steps],
        "period": [
            triangle.valuation_label(date) for date in triangle.valuation[:, 1:][is_observed].tolist()
        ],
        "ratio": ratios[is_observed],
        "used": pattern.used[is_observed],
    }


def build_average_columns(pattern: Pattern) -> dict[str, Any]:
    triangle = pattern.future.triangle
    ratios = pd.DataFrame(compute_link_ratios(triangle))
    return {
        "age": triangle.ages[:-1],
        "ratios": ratios.count(),
        **{name: Pattern.from_triangle(triangle, selection).averages for name, selection in AVERAGES.items()},
        "median": [column.median() if column.count() else np.nan for _, column in ratios.items()],
        "selected": pattern.factors[: len(pattern.averages)],
    }


def build_assumption_test_columns(pattern: Pattern) -> dict[str, Any]:
    """Return Mack's tests (1994) of the link ratios that are used. With too few, the figures are NaN."""
    triangle = pattern.future.triangle
    ratios = np.where(pattern.used, compute_link_ratios(triangle), np.nan)
    results = np.array([_run_calendar_test(ratios, triangle.valuation[:, 1:]), _run_correlation_test(ratios)])
    statistic, expected, variance = np.where(results[:, 2] > 0, results.T, np.nan)
    sd = np.sqrt(variance)
    intervals = np.array([CALENDAR_INTERVAL, CORRELATION_INTERVAL])
    half_width = sd * [NormalDist().inv_cdf((1 + interval) / 2) for interval in intervals]
    distance = np.abs(statistic - expected)
    is_inside, is_outside = distance <= half_width, distance > half_width
    return {
        "test": ["calendar", "correlation"],
        "statistic": statistic,
        "expected": expected,
        "sd": sd,
        "interval": intervals,
        "lower": expected - half_width,
        "upper": expected + half_width,
        "p_value": [math.erfc(z / math.sqrt(2)) for z in distance / sd],
        "verdict": np.select([is_inside, is_outside], ["inside", "outside"], "too few ratios").tolist(),
    }


def _run_calendar_test(ratios: Floats, end_dates: Ints) -> Floats:
    """Return the statistic, its mean and its variance.

    The statistic sums over diagonals the count of ratios above, or below, their age's median: the smaller.
    """
    signs = np.zeros(ratios.shape)
    for step in np.flatnonzero(np.isfinite(ratios).any(axis=0)):
        signs[:, step] = np.sign(ratios[:, step] - np.nanmedian(ratios[:, step]))
    sums = np.zeros(3)
    for date in np.unique(end_dates):
        high_count, low_count = (int((signs[end_dates == date] == sign).sum()) for sign in (1, -1))
        count = high_count + low_count
        if count > 1:
            shortfall = math.comb(count - 1, (count - 1) // 2) * count / 2**count
            mean = count / 2 - shortfall
            variance = (count - 1) * (count / 4 - shortfall) + mean - mean**2
            sums += min(high_count, low_count), mean, variance
    return sums


def _run_correlation_test(ratios: Floats) -> Floats:
    """Return the precision-weighted rank correlation of successive link ratios, its mean and its variance."""
    weighted_sum = total_weight = 0.0
    for step in range(1, ratios.shape[1]):
        ranks = pd.DataFrame(ratios[:, step - 1 : step + 1]).dropna().rank().to_numpy()
        if len(ranks) > 1 and ranks.std(axis=0).all():
            weighted_sum += (len(ranks) - 1) * np.corrcoef(ranks.T)[0, 1]
            total_weight += len(ranks) - 1
    return np.array([weighted_sum / total_weight, 0, 1 / total_weight]) if total_weight else np.zeros(3)
