"""Detecting damage in format 1. It has no checksum, but records most values twice."""

import json
import re
from collections.abc import Iterator
from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd

from claimcast.bayes.convergence import compute_convergence_statistics
from claimcast.bayes.diagnostics import Diagnostics
from claimcast.bayes.model import FitState
from claimcast.bayes.storage.archive import Archive
from claimcast.bayes.storage.encoding import decode_value
from claimcast.core.findings import Finding
from claimcast.core.provenance import hash_frames

_NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:e[+-]?\d+)?")
# A table and the start of its hash, to detect a version of pandas that hashes differently.
_REFERENCE_COLUMNS = {"text": ["a"], "whole": [1], "number": [0.5]}
_REFERENCE_HASH_PREFIX = "aeba3b3484b298d8"


def check_consistency(state: FitState, archive: Archive) -> tuple[Finding, ...]:
    """Raise a ValueError if two records disagree, or return a finding where an intact file could too.

    `archive` is the file before migration.
    """
    if subject := next(_find_inconsistencies(state, archive), None):
        raise ValueError(f"its records of {subject} disagree")
    if not hash_frames(pd.DataFrame(_REFERENCE_COLUMNS)).startswith(_REFERENCE_HASH_PREFIX):
        return ()
    frame = decode_value(archive.manifest["data"]["frame"])
    candidates = [frame, frame.astype({"origin": object})] if "origin" in frame else [frame]
    if state.provenance.data_hash in map(hash_frames, candidates):
        return ()
    is_missing = frame.select_dtypes(float).isna()
    if not (is_missing.any() & ~is_missing.all()).any():
        raise ValueError("its data do not match their hash")
    # The hash depends on the sign bit of each NaN, which was not stored.
    finding = Finding(
        "saved-data-hash-mismatch",
        "The data in this saved fit do not match their hash, so the file is probably damaged. Compare "
        "fit.data with the original data, or repeat the fit.",
    )
    return (finding,)


def _find_inconsistencies(state: FitState, archive: Archive) -> Iterator[str]:
    if state.request.seed != state.provenance.seed:
        yield "the seed"
    field_numbers = _extract_sorted_numbers(json.dumps(archive.manifest["model"]))
    repr_numbers = _extract_sorted_numbers(state.provenance.model)
    if len(field_numbers) != len(repr_numbers) or not np.allclose(field_numbers, repr_numbers, 1e-6, atol=0):
        yield "the model"
    values = np.concatenate([run.posterior.observations["value"] for run in state.runs.values()])
    if not np.array_equal(values, archive.arrays["observed_data/value"], equal_nan=True):
        yield "the observations"
    for run in state.runs.values():
        for dim, labels in run.posterior.coords.items():
            stored_labels = archive.arrays.get(f"posterior/{dim}")
            if stored_labels is not None and not np.isin(labels, stored_labels).all():
                yield f"each {dim}"
        for name, stored in run.convergence.items():
            draws = run.posterior.get_element_draws(name)
            is_finite = np.isfinite(draws).all()
            if not is_finite or not _is_close(compute_convergence_statistics(draws)[:, 1], stored[:, 1]):
                yield f"the draws of {name}"
        statistics = np.concatenate(list(run.convergence.values()))
        expected = Diagnostics.from_run(
            statistics, run.stats, run.settings.max_treedepth, len(run.retry_notes)
        )
        if not _is_close(astuple(expected), astuple(run.diagnostics)):
            yield "the sampler's diagnostics"


def _extract_sorted_numbers(text: str) -> list[float]:
    return sorted(map(float, _NUMBER.findall(text)))


def _is_close(first: Any, second: Any) -> bool:
    return np.allclose(first, second, rtol=1e-6, equal_nan=True)
