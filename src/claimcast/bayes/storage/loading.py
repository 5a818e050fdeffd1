"""Loading a saved fit of any format."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from claimcast.bayes.datasets import build_part_indexer, index_labels
from claimcast.bayes.diagnostics import Diagnostics
from claimcast.bayes.engines.engine import SAMPLER_COLUMNS, SamplerSettings
from claimcast.bayes.engines.program import Program
from claimcast.bayes.fit import BayesianFit
from claimcast.bayes.model import SINGLE_PART, FitState, get_model_program
from claimcast.bayes.posterior import Posterior, Variable
from claimcast.bayes.sampling import SamplerRun, SamplingRequest
from claimcast.bayes.storage.archive import Archive, read_archive, report_damage
from claimcast.bayes.storage.consistency import check_consistency
from claimcast.bayes.storage.encoding import decode_value, get_public_class
from claimcast.bayes.storage.migrations import migrate_fit
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Failure, decode_finding, decode_message
from claimcast.core.provenance import Provenance


def load(path: str | os.PathLike[str]) -> BayesianFit:
    """Reopen a fit that `save` wrote, with all its methods and the answers that it gave then.

    Nothing in the file is compiled or run. A truncated or damaged file raises an `InputError`.

    Args:
        path: The file, from this release or any earlier one.

    Returns:
        A result of the class that was saved, such as `RunoffFit`. `isinstance` tells a type checker which.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> path = cc.Runoff().fit(paid, method="approximate", seed=1).save("fit.nc")
        >>> totals = cc.load("fit.nc").totals()
    """
    archive = read_archive(path, "fit")
    _check_release(archive, path)
    with report_damage(path, "fit"):
        state = _decode_state(migrate_fit(archive))
        if archive.version == 1:
            return replace(state, file_findings=check_consistency(state, archive)).build_fit()
    return state.build_fit()


def _check_release(archive: Archive, path: object) -> None:
    """Reject a file of a later minor release, whose model may have rules that this release would ignore."""
    installed = version("claimcast")
    stored = archive.manifest.get("release", installed)
    if _parse_minor_version(stored) > _parse_minor_version(installed):
        raise InputError(
            f"{path} was saved by Claimcast {stored}, and this is {installed}. Upgrade Claimcast to open it."
        )


def _parse_minor_version(release: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", release)[:2]]


def _decode_state(archive: Archive) -> FitState:
    manifest = archive.manifest
    model, data = decode_value(manifest["model"]), manifest["data"]
    data_findings = [decode_finding(entry) for entry in data["findings"]]
    request = decode_value(manifest["request"])
    custom_program = Program(**request["program"]) if request.get("program") else None
    return FitState(
        model=model,
        data=get_public_class(data["class"]).from_frame(decode_value(data["frame"]), data_findings),
        request=SamplingRequest(**request | {"program": custom_program}),
        runs=_decode_runs(manifest["runs"], archive.arrays),
        failures={part: Failure(decode_message(message)) for part, message in manifest["failures"].items()},
        provenance=Provenance(**decode_value(manifest["provenance"])),
        structure=decode_value(manifest["structure"]),
        program=Program(**decode_value(manifest["program"]))
        if manifest["program"]
        else get_model_program(model),
        can_resample=custom_program is None,
        file_findings=tuple(map(decode_finding, manifest["findings"])),
        extra_runs=tuple(
            _decode_runs(runs, archive.arrays, prefix=f"extra_run_{index}_")
            for index, runs in enumerate(manifest["extra_runs"])
        ),
        stored_tables=decode_value(manifest["stored_tables"]),
    )


def _decode_runs(encoded: Any, arrays: Mapping[str, Any], prefix: str = "") -> dict[str, SamplerRun]:
    """Return the run of each part, from the groups whose names start with `prefix`."""

    def read_array(name: str, *indexers: Any) -> Floats:
        array = arrays[prefix + name]
        for indexer in indexers:
            array = array[indexer]
        return np.ascontiguousarray(array, dtype=float)

    metadata_by_part = decode_value(encoded)
    label_indices = index_labels([metadata["coords"] for metadata in metadata_by_part.values()])
    runs, first_row = {}, 0
    for index, (part, metadata) in enumerate(metadata_by_part.items()):
        part_slice: Any = np.s_[...] if part == SINGLE_PART else np.s_[:, :, index]
        coords, settings = metadata["coords"], SamplerSettings(**metadata["settings"])
        variables = {}
        for name, dims in metadata["dims"].items():
            indexer = build_part_indexer(dims, coords, label_indices)
            variables[name] = Variable(dims, read_array(f"posterior/{name}", part_slice, indexer))
        end_row = first_row + len(metadata["observations"])
        densities = {}
        if f"{prefix}log_likelihood/value" in arrays:
            densities = {
                "log_lik": read_array("log_likelihood/value", np.s_[:, :, first_row:end_row]),
                "log_lik_total": read_array("sample_stats/log_lik_total", part_slice),
                "log_prior": read_array("log_prior/top_level", part_slice),
            }
        first_row = end_row
        stat_names = SAMPLER_COLUMNS if settings.max_treedepth else ()  # an approximation has none
        runs[part] = SamplerRun(
            posterior=Posterior(variables, coords, metadata["observations"], metadata["display_names"]),
            stats={name: read_array(f"sample_stats/{name}", part_slice) for name in stat_names},
            convergence={
                name: np.array(rows, float).reshape(-1, 3) for name, rows in metadata["convergence"].items()
            },
            densities=densities,
            settings=settings,
            diagnostics=Diagnostics(**metadata["diagnostics"]),
            retry_notes=metadata["retry_notes"],
        )
    return runs
