"""Runs as xarray datasets, in ArviZ's groups.

If a model has several parts, their draws are stacked along the axis `part`. The other axes then hold the
labels of all parts, and an element that a part does not have is NaN.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from claimcast.bayes.model import SINGLE_PART
from claimcast.bayes.posterior import Variable
from claimcast.bayes.sampling import SamplerRun
from claimcast.bayes.summary import concatenate_observations
from claimcast.core.arrays import Floats

type Runs = Mapping[str, SamplerRun]
type LabelIndices = Mapping[str, Mapping[Any, int]]

SAMPLE_DIMS = ("chain", "draw")
LOG_LIKELIHOOD_TOLERANCE = 1e-2
_STAT_DTYPES = {"diverging": bool, "tree_depth": int, "n_steps": int}


def build_groups(runs: Runs, *, joint: bool = False) -> dict[str, xr.Dataset]:
    """Return the groups that need no further simulation, by name. `joint` has the likelihood as one term."""
    first_run = next(iter(runs.values()))
    stats = {
        name: _stack_parts(runs, [run.stats[name] for run in runs.values()]).astype(
            _STAT_DTYPES.get(name, float)
        )
        for name in first_run.stats
    }
    groups = {"posterior": _build_posterior_group(runs), "sample_stats": xr.Dataset(stats)}
    if first_run.densities:
        log_prior = _stack_parts(runs, [run.densities["log_prior"] for run in runs.values()])
        totals = _stack_parts(runs, [run.densities["log_lik_total"] for run in runs.values()])
        groups["log_likelihood"] = (
            totals.to_dataset(name="total") if joint else _build_pointwise_group(runs, totals)
        )
        groups["log_prior"] = log_prior.to_dataset(name="top_level")
        groups["sample_stats"]["log_lik_total"] = totals
    coords = {dim: np.arange(size) for dim, size in zip(SAMPLE_DIMS, first_run.shape, strict=True)}
    groups = {name: group.assign_coords(coords) for name, group in groups.items()}
    observed = np.concatenate([run.posterior.observations["value"].to_numpy(float) for run in runs.values()])
    return groups | {"observed_data": label_observations(runs, observed, ()).to_dataset()}


def build_replicates_group(runs: Runs, replicates: Floats) -> xr.Dataset:
    shape = next(iter(runs.values())).shape
    return _add_sample_coords(label_observations(runs, replicates.reshape(*shape, -1), SAMPLE_DIMS))


def build_predictions_group(
    draws: Mapping[str, Floats], name: str, unit: str, shape: tuple[int, int]
) -> xr.Dataset:
    values = np.stack(list(draws.values()), axis=1).reshape(*shape, -1)
    return _add_sample_coords(
        xr.DataArray(values, {unit: _to_coordinate(list(draws))}, (*SAMPLE_DIMS, unit), name)
    )


def label_observations(runs: Runs, values: Floats, leading_dims: tuple[str, ...]) -> xr.DataArray:
    """Return `values`, whose last axis runs over the observations of all parts, with their labels."""
    labels = get_observations(runs).drop(columns="value")
    coords: dict[str, Any] = {name: ("observation", _to_coordinate(labels[name].tolist())) for name in labels}
    coords["observation"] = np.arange(len(labels))
    return xr.DataArray(values, dims=(*leading_dims, "observation"), coords=coords, name="value")


def get_observations(runs: Runs) -> pd.DataFrame:
    return concatenate_observations({part: run.posterior.observations for part, run in runs.items()})


def index_labels(coords_by_part: Sequence[Mapping[str, Sequence[Any]]]) -> LabelIndices:
    """Return the index of each label on each axis, in the order of first appearance among the parts."""
    indices_by_dim: dict[str, dict[Any, int]] = {}
    for coords in coords_by_part:
        for dim, labels in coords.items():
            indices = indices_by_dim.setdefault(dim, {})
            for label in labels:
                indices.setdefault(label, len(indices))
    return indices_by_dim


def build_part_indexer(
    dims: Sequence[str], coords: Mapping[str, Sequence[Any]], label_indices: LabelIndices
) -> tuple[Any, ...]:
    """Return the index of one part's draws within an array that has the labels of all parts."""
    indices = [np.array([label_indices[dim][label] for label in coords[dim]], int) for dim in dims]
    return (..., *np.ix_(*indices))


def _build_posterior_group(runs: Runs) -> xr.Dataset:
    label_indices = index_labels([run.posterior.coords for run in runs.values()])
    variables: dict[str, Variable] = {}
    for index, (part, run) in enumerate(runs.items()):
        for name, (dims, values) in run.posterior.variables.items():
            if part == SINGLE_PART:
                variables[name] = Variable(dims, values)
                continue
            if name not in variables:
                shape = (*values.shape[:2], len(runs), *(len(label_indices[dim]) for dim in dims))
                variables[name] = Variable(("part", *dims), np.full(shape, np.nan))
            indexer = build_part_indexer(dims, run.posterior.coords, label_indices)
            variables[name].values[:, :, index][indexer] = values
    labels = {"part": list(runs), **{dim: list(indices) for dim, indices in label_indices.items()}}
    return xr.Dataset(
        {name: ((*SAMPLE_DIMS, *dims), values) for name, (dims, values) in variables.items()},
        coords={dim: _to_coordinate(labels[dim]) for variable in variables.values() for dim in variable.dims},
    )


def _build_pointwise_group(runs: Runs, totals: xr.DataArray) -> xr.Dataset:
    """Return a `log_likelihood` group whose variables sum to `totals`, as ArviZ's power-scaling assumes.

    With correlated errors, each term of `value` is conditional on the other observations, as LOO needs. Such
    terms do not sum to the log likelihood, so the variable `remainder` holds the difference.
    """
    terms = [run.densities["log_lik"] for run in runs.values()]
    group = label_observations(runs, np.concatenate(terms, axis=2), SAMPLE_DIMS).to_dataset()
    if not all(_has_additive_terms(run.densities) for run in runs.values()):
        # ArviZ cannot sum variables unless they share all label coordinates. `observed_data` has the labels.
        group = group.reset_coords(drop=True)
        group["remainder"] = totals - _stack_parts(runs, [log_lik.sum(axis=2) for log_lik in terms])
    return group


def _has_additive_terms(densities: Mapping[str, Floats]) -> bool:
    """Return whether the pointwise terms sum to the log likelihood, up to a constant."""
    return bool(
        np.ptp(densities["log_lik"].sum(axis=2) - densities["log_lik_total"]) < LOG_LIKELIHOOD_TOLERANCE
    )


def _add_sample_coords(draws: xr.DataArray) -> xr.Dataset:
    return draws.assign_coords({dim: np.arange(draws.sizes[dim]) for dim in SAMPLE_DIMS}).to_dataset()


def _stack_parts(runs: Runs, values: Sequence[Floats]) -> xr.DataArray:
    if SINGLE_PART in runs:
        return xr.DataArray(values[0], dims=SAMPLE_DIMS)
    return xr.DataArray(np.stack(values, axis=2), dims=(*SAMPLE_DIMS, "part"), coords={"part": list(runs)})


def _to_coordinate(labels: Sequence[Any]) -> Any:
    """Return `labels` as numbers or as text, the two types that NetCDF holds."""
    array = np.array(labels)
    return array if array.dtype.kind in "iuf" else np.array([str(label) for label in labels], dtype=str)
