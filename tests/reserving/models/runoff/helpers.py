"""Triangles and fits that the run-off model's tests share."""

from pathlib import Path

import numpy as np

import claimcast as cc
from tests.reserving.triangles import build_incremental, compute_diagonal_index

CASES = Path(__file__).parent / "cases"
SHORT = {"seed": 1, "chains": 1, "warmup": 120, "draws": 300, "progress": False}
DECAY = 0.6 ** np.arange(10)
YEARS, PREMIUM = range(2014, 2024), 3500.0
PRICES = np.arange(100, 140, 4)


def fit_exact(paid, **assumptions):
    return cc.Runoff(**assumptions).fit(paid, **SHORT)


def fit_approximate(paid, **assumptions):
    return cc.Runoff(**assumptions).fit(paid, seed=1, method="approximate", draws=500, progress=False)


def simulate_square(pattern=DECAY, origins=None, growth=1.0, seed=1):
    means = 1000 * np.outer(growth ** np.arange(origins or len(pattern)), pattern)
    return means * np.random.default_rng(seed).gamma(200, 1 / 200, means.shape)


def mask_future(values):
    return np.where(compute_diagonal_index(values) < max(values.shape), values, np.nan)


def scale_cells(index, factor):
    values = simulate_square()
    values[index] *= factor
    return values


def build_portfolio(values=None, **labels):
    labels = {"origins": YEARS, "premium": np.full(10, PREMIUM), **labels}
    return build_incremental(mask_future(simulate_square() if values is None else values), **labels)


def build_index_arguments(levels):
    return {"inflation_index": dict(zip(YEARS, levels, strict=True)), "future_inflation": 0.03}


def simulate_fixed_term(term_months, step_months, size, claim_count=5000, seed=1):
    """A complete square of increments, whose delays from loss to payment are uniform up to `term_months`."""
    loss_months = (np.arange(96) + 0.5) / 96 * step_months
    delays = step_months * np.arange(size + 1)[:, None] - loss_months
    shares = np.diff(np.clip(delays / term_months, 0, 1).mean(axis=1))
    rng = np.random.default_rng(seed)
    return rng.gamma(rng.poisson(claim_count * shares, (size, size)) / 2, 2000)


def read_case(name):
    return cc.read_triangles(CASES / f"{name}.csv", cumulative=True)


def get_reserve(fit):
    return fit.totals()["reserve"][0]


def get_locations(fit, code):
    return [finding.location for finding in fit.findings if finding.code == code]


def has_finding(fit, code):
    return bool(get_locations(fit, code))
