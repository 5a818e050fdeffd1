"""AgeTrend as it is written down: one dense normal distribution of all cells, and a simulation of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import null_space

from claimcast.bayes.model import SINGLE_PART, build_parts
from tests.projection.tables import build_example_table

SDS = ("age_shock", "noise", "lasting", "passing", "age_drift")


def build_groups(model, data):
    return list(build_parts(model, data)[SINGLE_PART].groups.values())


def build_cell_frame(groups):
    """The cells of the likelihood. `time` is 0 in the last year."""
    parts = []
    for g, group in enumerate(groups):
        age, year = np.nonzero(group.is_informative)
        columns = {"z": group.working_values[age, year], "variance": group.variance[age, year]}
        parts.append(pd.DataFrame({"g": g, "age": age, "time": year - year.max(), **columns}))
    return pd.concat(parts, ignore_index=True)


def compute_covariance(cells, groups, p):
    """Of log claims around the profile and the drift. `p` may hold factors for future years too."""
    g, age, time = (cells[name].to_numpy() for name in ("g", "age", "time"))
    first = 1 - groups[0].is_informative.shape[1]
    steps = first + 1 + np.arange(len(p["lasting_factor"]))
    # Going back from the last year takes a shock away, and going on adds one.
    has = (steps <= time[:, None]) * 1.0 - (steps <= 0)
    same = g[:, None] == g
    between = np.where(same, 1, p["correlation"])
    lasting = has * p["lasting_factor"] * p["lasting_sd"][g, None]
    passing = p["passing_sd"][g] * p["passing_factor"][time - first]
    alike = np.zeros(same.shape)
    for number, group in enumerate(groups):
        shapes = group.pilot.age_basis[age[g == number]]
        alike[np.ix_(g == number, g == number)] = shapes @ shapes.T
    return (
        between * (lasting @ lasting.T + np.outer(passing, passing) * (time[:, None] == time))
        + same * p["group_drift_sd"] ** 2 * np.outer(time, time)
        + alike
        * (p["age_drift_sd"][g] ** 2 * np.outer(time, time) + p["age_shock_sd"][g] ** 2 * (has @ has.T))
        + np.diag((p["noise"][g] ** 2 + 0.001**2) * cells["variance"])
    )


def compute_contrasts(cells):
    """The combinations of cells in which the profile cancels."""
    return null_space(pd.get_dummies(1000 * cells["g"] + cells["age"]).to_numpy(float).T)


def compute_log_likelihood(cells, groups, p):
    free = compute_contrasts(cells)
    errors = (cells["z"] - p["drift"] * cells["time"]) @ free
    return stats.multivariate_normal(cov=free.T @ compute_covariance(cells, groups, p) @ free).logpdf(errors)


def compute_dense_loo(cells, groups, p):
    """Each cell's error and sd, given the others."""
    free = compute_contrasts(cells)
    precision = free @ np.linalg.solve(free.T @ compute_covariance(cells, groups, p) @ free, free.T)
    errors = precision @ (cells["z"] - p["drift"] * cells["time"]) / precision.diagonal()
    return errors, precision.diagonal() ** -0.5


def apply_turbulence(p):
    factor = np.sqrt((0.01 + p["age_shock_sd"]) / 0.04)
    return p | {f"{name}_sd": p[f"usual_{name}_sd"] * factor for name in SDS[2:]}


def simulate_from_prior(model, random, years=3):
    """The parameters, a table, and the true expected claims two years on."""
    table = build_example_table(ages=(41, 50), years=(2025 - years, 2024))
    names = ("age_shock_sd", "noise", *(f"usual_{name}_sd" for name in SDS[2:]))
    priors = (getattr(model, f"{name}_prior") for name in SDS)
    p = apply_turbulence(
        {n: random.lognormal(x.log_mean, x.log_sd) for n, x in zip(names, priors, strict=True)}
    )
    p["drift"] = random.normal(model.drift_prior.mean, model.drift_prior.sd)
    (group,), span = build_groups(model, table), years + 2
    lasting, passing = random.normal(size=(2, span)) * random.lognormal(0, model.year_spread, (2, span))
    smooth = group.pilot.age_basis @ random.normal(size=(group.pilot.age_basis.shape[1], span + 1))
    changes = p["drift"] + p["lasting_sd"] * lasting + p["age_drift_sd"] * smooth[:, :1]
    walk = (changes + p["age_shock_sd"] * smooth[:, 1:]).cumsum(axis=1)
    logs = np.log(table.values[:, -1:]) + walk - walk[:, [years - 1]] + p["passing_sd"] * passing
    shape = 1 / (p["noise"] ** 2 * group.variance)
    values = np.exp(logs[:, :years]) * random.gamma(shape) / shape
    return p, replace(table, values=values), np.exp(logs[:, -1])
