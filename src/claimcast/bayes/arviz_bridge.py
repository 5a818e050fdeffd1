"""All calls of ArviZ. It and xarray are imported inside the functions, because they are slow to import."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from claimcast.bayes.sampling import SamplerRun
from claimcast.core.arrays import Floats
from claimcast.core.findings import Finding, emit_warnings
from claimcast.core.formatting import pluralize

if TYPE_CHECKING:
    import xarray as xr

SENSITIVITY_THRESHOLD = 0.05
"""From Kallioinen, Paananen, Buerkner and Vehtari (2024)."""
POWER_STEP = 0.01
MAX_PARETO_K = 0.7
"""From Vehtari, Simpson, Gelman, Yao and Gabry (2024), who lower it to 1 - 1 / log10(draws) for few draws."""


@dataclass(frozen=True, eq=False)
class Loo:
    """The expected log density of a new observation, summed over the observations. Higher is better."""

    elpd: float
    se: float
    p_loo: float
    """The effective number of parameters."""
    unreliable: int
    """How many observations have a Pareto k that is NaN or above the limit (0.7 from 2,155 draws up)."""
    pointwise: pd.DataFrame = field(repr=False)
    """Each observation with its `elpd` and `pareto_k`."""
    findings: tuple[Finding, ...] = field(default=(), repr=False)


def build_data_tree(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    import xarray as xr

    return xr.DataTree.from_dict(dict(groups))


def compute_loo(runs: Mapping[str, SamplerRun]) -> Loo:
    import arviz

    from claimcast.bayes.datasets import build_groups, get_observations

    ess_bulk = np.concatenate([rows[:, 1] for run in runs.values() for rows in run.convergence.values()])
    chains, draws = next(iter(runs.values())).shape
    sample_size = chains * draws
    tree = build_data_tree(build_groups(runs))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about Pareto k, which is reported below
        result = arviz.loo(
            tree, var_name="value", pointwise=True, reff=float(np.nanmean(ess_bulk) / sample_size)
        )
    table = get_observations(runs).assign(elpd=result.elpd_i.to_numpy(), pareto_k=result.pareto_k.to_numpy())
    limit = min(1 - 1 / np.log10(sample_size), MAX_PARETO_K)
    unreliable_count = int((table["pareto_k"].isna() | (table["pareto_k"] > limit)).sum())
    findings = []
    if unreliable_count:
        findings.append(
            Finding(
                "loo-unreliable",
                f"LOO is unreliable for {pluralize(unreliable_count, 'observation')} with a Pareto k that "
                f"is NaN or above {limit:.2g}. Its table `pointwise` shows which.",
            )
        )
    emit_warnings(findings)
    elpd = float(table["elpd"].sum())
    return Loo(elpd, float(result.se), float(result.p), unreliable_count, table, tuple(findings))


def compute_power_scaling(draws: Mapping[str, Floats], densities: Mapping[str, Floats]) -> pd.DataFrame:
    """Return the sensitivity of each quantity in `draws` to the top-level priors and to the likelihood."""
    import arviz
    import xarray as xr

    dims = ("chain", "draw")
    varying = {name: values for name, values in draws.items() if np.ptp(values) > 0}
    tree = build_data_tree(
        {
            "posterior": xr.Dataset({"x": ((*dims, "quantity"), np.stack(list(varying.values()), axis=2))}),
            "log_prior": xr.Dataset({"top_level": (dims, densities["log_prior"])}),
            "log_likelihood": xr.Dataset({"total": (dims, densities["log_lik_total"])}),
        }
    )
    table = pd.DataFrame({"parameter": list(varying)})
    for component in ("prior", "likelihood"):
        sensitivity = arviz.psense(tree, group=component, alphas=(1 / (1 + POWER_STEP), 1 + POWER_STEP))
        table[component] = sensitivity["x"].to_numpy()
    depends_on_prior = table["prior"] >= SENSITIVITY_THRESHOLD
    depends_on_data = table["likelihood"] >= SENSITIVITY_THRESHOLD
    diagnosis = np.select(
        [depends_on_prior & depends_on_data, depends_on_prior],
        ["prior and data may conflict", "sensitive to the prior, and hardly to the data's weight"],
        "not sensitive to the prior",
    )
    return table.assign(finding=diagnosis)
