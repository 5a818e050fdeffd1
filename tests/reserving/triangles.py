"""Triangles that the tests of the reserving models share."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import claimcast as cc

_ = np.nan
SMALL = np.array([[100, 150, 165, 170], [110, 176, 190, _], [120, 174, _, _], [130, _, _, _]])
SMALL_FACTORS = (500 / 330, 355 / 326, 170 / 165)
PREMIUM = (200, 220, 250, 300)


def load_trygg_hansa(line):
    return cc.read_triangles(cc.example_path(f"trygg_hansa_{line}"), cumulative=False)


def load_civil():
    """Return the 12 by 12 triangle, whose origins are 1991 to 2002."""
    return next(iter(load_trygg_hansa("civil").values()))


def build_cumulative(values, **labels):
    return cc.Triangle.from_array(values, cumulative=True, **labels)


def build_incremental(values, **labels):
    return cc.Triangle.from_array(values, cumulative=False, **labels)


def fit_totals(model, paid):
    """Return the totals of a single triangle."""
    return model.fit(paid).totals().iloc[0]


def compute_diagonal_index(values):
    """Return each cell's calendar period, from 0."""
    return np.indices(values.shape).sum(axis=0)


def simulate_increments(seed, origins=8, ages=8, valuations=None):
    """Return positive increments, observed up to a diagonal."""
    values = np.random.default_rng(seed).gamma(6, 500 * 0.7 ** np.arange(ages), (origins, ages))
    return np.where(compute_diagonal_index(values) < (valuations or max(origins, ages)), values, np.nan)


@cache
def load_insurers():
    return cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997)


def build_monthly_payments(until="2024-06", noise=0.0):
    """Each month's accidents, from 2019 on, cost 2,400 and are paid evenly over 24 months."""
    months = pd.period_range("2019-01", until, freq="M")
    rows = [(start, start + lag) for start in months for lag in range(24) if start + lag <= months[-1]]
    dates = pd.DataFrame(rows, columns=["Accident date", "Payment date"]).map(lambda month: f"{month}-15")
    return dates.assign(Amount=100 * np.random.default_rng(0).lognormal(-(noise**2) / 2, noise, len(rows)))


@cache
def build_midyear(valued_at="2024-06", noise=0.0):
    """Return the monthly payments by accident year, with a premium of 40,000 for each whole year."""
    (triangle,) = cc.read_triangles(
        build_monthly_payments(valued_at, noise), grain="year", valued_at=valued_at
    ).values()
    return replace(triangle, premium=np.full(len(triangle.origins), 40_000.0))


def build_genins():
    """Return the increments of Taylor and Ashe (1983)."""
    rows = [
        [357848, 766940, 610542, 482940, 527326, 574398, 146342, 139950, 227229, 67948],
        [352118, 884021, 933894, 1183289, 445745, 320996, 527804, 266172, 425046],
        [290507, 1001799, 926219, 1016654, 750816, 146923, 495992, 280405],
        [310608, 1108250, 776189, 1562400, 272482, 352053, 206286],
        [443160, 693190, 991983, 769488, 504851, 470639],
        [396132, 937085, 847498, 805037, 705960],
        [440832, 847631, 1131398, 1063269],
        [359480, 1061648, 1443370],
        [376686, 986608],
        [344014],
    ]
    return build_incremental([row + [_] * (10 - len(row)) for row in rows])


def get_codes(result):
    """Return the codes of the findings of `result`, in order."""
    return [finding.code for finding in result.findings]
