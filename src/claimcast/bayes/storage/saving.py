"""Saving a fit: its draws in ArviZ's groups, and everything else in the manifest."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from claimcast.bayes.datasets import build_groups
from claimcast.bayes.model import FitState
from claimcast.bayes.sampling import SamplerRun
from claimcast.bayes.storage.archive import write_archive
from claimcast.bayes.storage.encoding import encode_value, get_public_name
from claimcast.bayes.storage.replacement import identify_data, make_fit_conflict_finder
from claimcast.core.findings import encode_finding, encode_message
from claimcast.core.overwrite import check_replaceable


def check_save_path(state: FitState, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    check_replaceable(path, make_fit_conflict_finder(identify_data(state.data)), overwrite=overwrite)


def save_fit(state: FitState, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    check_save_path(state, path, overwrite=overwrite)
    groups = build_groups(state.runs)
    for index, runs in enumerate(state.extra_runs or ()):
        groups |= {f"extra_run_{index}_{name}": group for name, group in build_groups(runs).items()}
    return write_archive(path, "fit", _build_manifest(state), groups)


def _build_manifest(state: FitState) -> dict[str, Any]:
    return {
        "release": version("claimcast"),
        "model": encode_value(state.model),
        "structure": encode_value(state.structure),
        "program": encode_value(asdict(state.program)),
        "findings": [encode_finding(finding) for finding in state.file_findings],
        "data": {
            "class": get_public_name(state.data),
            "frame": encode_value(state.data.to_frame()),
            "findings": [encode_finding(finding) for finding in state.data.findings],
        },
        "request": encode_value(asdict(state.request)),
        "provenance": encode_value(asdict(state.provenance)),
        "failures": {part: encode_message(failure.message) for part, failure in state.failures.items()},
        "runs": _encode_runs(state.runs),
        "extra_runs": [_encode_runs(runs) for runs in state.extra_runs or ()],
        "stored_tables": encode_value(state.stored_tables),
    }


def _encode_runs(runs: Mapping[str, SamplerRun]) -> Any:
    return encode_value({part: _get_run_metadata(run) for part, run in runs.items()})


def _get_run_metadata(run: SamplerRun) -> dict[str, Any]:
    posterior = run.posterior
    return {
        "dims": {name: variable.dims for name, variable in posterior.variables.items()},
        "coords": {dim: list(labels) for dim, labels in posterior.coords.items()},
        "observations": posterior.observations,
        "display_names": posterior.display_names,
        "convergence": run.convergence,
        "settings": asdict(run.settings),
        "diagnostics": asdict(run.diagnostics),
        "retry_notes": run.retry_notes,
    }
