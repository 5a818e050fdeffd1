"""Tables simulated from a known truth, and reference formulas for the projection tests."""

from dataclasses import replace

import numpy as np
import pandas as pd

import claimcast as cc
from claimcast.projection.catalogue import build_model

LINEAR = ("apc", "cbd", "m6", "m7", "m8", "plat", "plat2")
GAPC_NAMES = ("lc", "rh", "rusam", *LINEAR)
ALL_NAMES = (*GAPC_NAMES, "lca", "fdm", "rusam2")
PIVOT_AGE = 100


def build_test_model(name, **options):
    return build_model(name, pivot_age=PIVOT_AGE, **options)


def simulate_true_means(rng, ages, years):
    """PLAT2, with random walks for its indexes: claims grow by 3% a year, and faster at high ages."""
    d = (ages - ages.mean())[:, None]
    profile = np.log(330 + 4200 / (1 + np.exp(-(ages - 70) / 8)))[:, None]
    level = rng.normal(0.03, 0.02, len(years)).cumsum()
    tilt = rng.normal(-0.0002, 0.0003, len(years)).cumsum()
    cohort = rng.normal(0, 0.005, len(ages) + len(years)).cumsum()
    return np.exp(profile + level - d * tilt + cohort[np.arange(len(years)) + (ages[-1] - ages)[:, None]])


def simulate_portfolio(rng, ages, years):
    """Claims per person, their true means, and the insured. Stays are Poisson, and their costs gamma."""
    means = simulate_true_means(rng, ages, years)
    peak = 46 + 0.4 * np.arange(len(years))
    insured = np.round(4000 + 36_000 * np.exp(-(((ages[:, None] - peak) / 18) ** 2)))
    cost = 3000 * 1.02 ** np.arange(len(years))
    stays = rng.poisson(insured * means / cost)
    return rng.gamma(stays, cost) / insured, means, insured


def build_long_frame(ages, years, **columns):
    frame = pd.MultiIndex.from_product([ages, years], names=["age", "year"]).to_frame(index=False)
    return frame.assign(**{name: np.ravel(cells) for name, cells in columns.items()})


def simulate_example_frame():
    """Return the contents of data/claims_by_age_simulated.csv."""
    ages, years = np.arange(21, 81), np.arange(2005, 2025)
    values, _, insured = simulate_portfolio(np.random.default_rng(1), ages, years)
    return build_long_frame(ages, years, value=values.round(2), exposure=insured.astype(int))


def build_example_table(ages=(51, 70), years=(2017, 2024)):
    return cc.read_age_period(simulate_example_frame()).select(ages=ages, years=years)


def simulate_deaths():
    """Simulated counts, with their exposure."""
    rng, ages, years = np.random.default_rng(2), np.arange(60, 80), np.arange(2010, 2020)
    exposure = rng.integers(5000, 20_000, (len(ages), len(years)))
    counts = rng.binomial(exposure, simulate_true_means(rng, ages, years) / 50_000)
    return cc.read_age_period(build_long_frame(ages, years, count=counts, exposure=exposure))


def replace_cells(table, cells, value):
    values = table.values.copy()
    values[cells] = value
    return replace(table, values=values)


def pivot_to_grid(frame, column="value"):
    """A long table as an array of ages by years."""
    return frame.pivot(index="age", columns="year", values=column).to_numpy()


def get_estimates(fit):
    vectors = fit.summary().groupby("parameter")
    return {name: rows.set_index("label")["estimate"] for name, rows in vectors}


def build_design_matrix(name, table):
    """A linear preset, written out with one column for each parameter and one row for each cell."""
    cells = build_long_frame(table.ages, table.years)
    x, t = cells["age"].to_numpy(), cells["year"].to_numpy()
    d = x - table.ages.mean()
    age, year, cohort = (pd.get_dummies(labels).to_numpy(float) for labels in (x, t, t - x))
    slope, curvature, young = (year * f[:, None] for f in (d, d**2, np.maximum(-d, 0)))
    return np.hstack(
        {
            "apc": [age, year, cohort],
            "cbd": [year, slope],
            "m6": [year, slope, cohort],
            "m7": [year, slope, curvature, cohort],
            "m8": [year, slope, cohort * (PIVOT_AGE - x)[:, None]],
            "plat": [age, year, slope, young, cohort],
            "plat2": [age, year, slope, cohort],
        }[name]
    )


def compute_predictor(vectors, ages, years):
    """The model's formula, from the parameters as `summary` gives them."""
    total = np.zeros((len(ages), len(years)))
    if "alpha" in vectors:
        total += vectors["alpha"].to_numpy()[:, None]
    for term in "123":
        if f"kappa{term}" in vectors:
            total += np.outer(vectors[f"beta{term}"], vectors[f"kappa{term}"][years])
    if "gamma" in vectors:
        total += [vectors["beta0"][age] * vectors["gamma"][years - age].to_numpy() for age in ages]
    return total


def extend_random_walk(index, last):
    """A random walk with drift, continued to the label `last`."""
    drift = (index.iloc[-1] - index.iloc[0]) / (index.index[-1] - index.index[0])
    later = np.arange(index.index[-1] + 1, last + 1)
    return pd.concat([index, pd.Series(index.iloc[-1] + drift * (later - index.index[-1]), later)])


def compute_max_score(fit):
    """The largest slope of a Poisson log likelihood by one parameter, in units of its standard error."""
    vectors, cells = get_estimates(fit), fit.fitted().query("weight > 0")
    labels = {"age": cells["age"], "year": cells["year"], "cohort": cells["year"] - cells["age"]}
    slopes = [("year", vectors["beta1"][labels["age"]]), ("age", vectors["kappa1"][labels["year"]])]
    slopes += [
        (axis, np.ones(len(cells)))
        for axis, name in (("age", "alpha"), ("cohort", "gamma"))
        if name in vectors
    ]
    error = cells["weight"] * (cells["observed"] - cells["fitted"])
    variance = cells["weight"] * cells["fitted"]
    return max(
        (
            (error * np.asarray(slope)).groupby(labels[axis]).sum().abs()
            / np.sqrt((variance * np.asarray(slope) ** 2).groupby(labels[axis]).sum())
        ).max()
        for axis, slope in slopes
    )


def get_findings(result):
    """Return the findings of `result` by code."""
    return {finding.code: finding for finding in result.findings}
