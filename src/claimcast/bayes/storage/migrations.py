"""All migrations of saved files. A file that a release has written must always open with the same answers.

- A renamed or new model field or `structure` key needs an entry in `CLASS_MIGRATIONS`.
- A change to the layout of the manifest or the arrays needs a new `FORMAT_VERSION` and a function here.

The values in this module record what earlier releases did. Write them out, and never change or remove one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from claimcast.bayes.priors import Cauchy, LogNormal, Normal, Uniform
from claimcast.bayes.storage.archive import Archive
from claimcast.bayes.storage.encoding import decode_value, encode_value
from claimcast.core.findings import Finding, Severity, encode_finding, encode_message
from claimcast.core.messages import Message


@dataclass(frozen=True, kw_only=True)
class ClassMigration:
    """How to read a public class from a file that is older than some of its fields or `structure` keys."""

    renamed_fields: Mapping[str, str] = field(default_factory=dict)
    """The current name of a field, by its old name."""
    field_defaults: Mapping[str, Any] = field(default_factory=dict)
    """For a newer field whose default is not the old behaviour, the value that is."""
    renamed_keys: Mapping[str, str] = field(default_factory=dict)
    """The current name of a `structure` key, by its old name. A nested key is written "outer.inner": "new",
    with the old name of the outer key."""
    structure_defaults: Mapping[str, Any] = field(default_factory=dict)
    """The value that applied before a key was recorded. `renamed_keys` applies to these too."""


# Renamed `structure` keys, as old name: current name.

_RESERVING_KEYS = {
    "stand_ins": "premium_replacements",
    "far_tail": "tail_refinement",
    "far_tail.wanted_error": "target_error",
    "far_tail.tolerated_error": "max_error",
    "far_tail.futures": "simulation_counts",
    "far_tail.most_runs": "max_runs",
    "far_tail.most_cell_draws": "max_cell_draws",
    "far_tail.small_group": "min_capital_share",
}
"""Of every Bayesian reserving model."""

_RUNOFF_KEYS = {
    "stopped_cells": "min_cutoff_cell_count",
    "most_groups": "max_group_count",
    "reserves_unseen_past": "reserves_unobserved_past",
    "tail_least_power": "tail_min_power",
    "stray_times": "interior_outlier_ratio",
    "stray_sds": "interior_outlier_sds",
    "odd_times": "latest_outlier_ratio",
    "odd_sds": "latest_outlier_sds",
}
"""Of Runoff and PaidIncurred."""

# The constants of release 0.1.0, whose files record no `structure`, and of keys that were added since.

_RUNOFF_DEFAULTS = {
    "curve_shape": 5.0,
    "curve_years": 7.0,
    "fast_curve_years": 3.0,
    "late_years": 4.0,
    "calendar_years": 3.0,
    "group_size_sd": 0.55,
    "market_size_sd": 1.0,
    "market_growth_sd": 0.1,
    "market_pattern_sds": {"slope": 0.5, "decay": 0.1, "first": 0.8, "walk": 0.2},
    "typical_noise": 0.009,
    "noise_span": 3.5,
    "largest_scale": 3.0,
    "level_jump_share": 0.1,
    "speed_trend_share": 1 / 3,
    "memory_years": 15.0,
    "rounding": 1e-12,
    "stopped_cells": 6,
    "recovery_years": 1.5,
    "no_recovery_weight": 0.5,
    "most_groups": 60,
    "reserves_unseen_past": True,
    "one_off_sd": 2.0,
    "benchmark_strength": 5.0,
    "tail_factor_years": 15.0,
    "tail_curve_years": 25.0,
    "tail_shift_years": 15.0,
    "tail_fitted_share": 0.3,
    "tail_least_power": 1.5,
    "tail_slope_sd": 0.35,
    "tail_level_sd": 0.35,
    "cutoff_prior_odds": 0.0,
    "recovery_concealment": 0.0,
    "min_cutoff_payment_count": 0,
    "active_age_counts": {},
    "paces": {},
    "sizes": {},
}

_GROWTH_CURVE_DEFAULTS = {
    "tail_years": 100,
    "lumped_share": 1e-3,
    "largest_exponent": 100,
    "most_redraws": 2000,
}

_PRODUCT_INFLATION_DEFAULTS = {
    "correlations": {
        None: (0.6, 0.25),
        "outpatient-women": (0.59, 0.26),
        "outpatient-men": (0.62, 0.26),
        "inpatient-women": (0.17, 0.06),
        "inpatient-men": (0.17, 0.05),
        "dental-women": (0.18, 0.07),
        "dental-men": (0.15, 0.07),
    },
    "preset_weight": 40,
    "level_priors": (Uniform(0.25, 4), LogNormal(0.25, 0.75)),
    "spread_priors": (Cauchy(0, 0.01), Normal(0, 0.75)),
    "reference_exposure": None,
}

CLASS_MIGRATIONS = {
    "AgeTrend": ClassMigration(
        renamed_keys={
            "least_noise": "min_noise",
            "calm_and_usual": "turbulence_constants",
            "largest_shock": "max_shock",
        },
    ),
    "CSR": ClassMigration(
        renamed_keys=_RESERVING_KEYS,
    ),
    "GrowthCurve": ClassMigration(
        renamed_keys=_RESERVING_KEYS | {"largest_exponent": "max_exponent", "most_redraws": "max_redraws"},
        structure_defaults=_GROWTH_CURVE_DEFAULTS,
    ),
    "MedicalTrend": ClassMigration(
        renamed_keys={
            "noise_spread": "noise_log_sd",
            "unknown_sd": "unknown_size_sd",
            "own_disruption_sd": "product_disruption_sd",
            "least_sd": "rounding_sd",
            "floor": "min_floor",
            "highest_floor": "max_floor",
        },
    ),
    "PaidIncurred": ClassMigration(
        renamed_keys=_RESERVING_KEYS | _RUNOFF_KEYS,
        structure_defaults=_RUNOFF_DEFAULTS | {"closes_at_cutoff": False},
    ),
    "ProductInflation": ClassMigration(
        renamed_keys={"spread_priors": "sd_priors"},
        structure_defaults=_PRODUCT_INFLATION_DEFAULTS,
    ),
    "Runoff": ClassMigration(
        renamed_fields={"tail_sd": "late_drift_sd", "tail_jump_sd": "late_jump_sd"},
        renamed_keys=_RESERVING_KEYS | _RUNOFF_KEYS,
        structure_defaults=_RUNOFF_DEFAULTS,
    ),
}
"""By the name of the public class."""


def migrate_fit(archive: Archive) -> Archive:
    """Return a saved fit of any format with the current layout and names. `version` stays the file's."""
    if archive.version < 3:
        archive = _migrate_fit_to_format_3(archive)
    model = archive.manifest["model"]
    stored_structure = decode_value(migrate_fields(archive.manifest["structure"]))
    structure = encode_value(migrate_structure(model["class"], stored_structure))
    return archive._replace(
        manifest={**archive.manifest, "model": migrate_fields(model), "structure": structure}
    )


def migrate_fields(value: Any) -> Any:
    """Return an encoded value in which every class has its current fields."""
    match value:
        case list():
            return [migrate_fields(item) for item in value]
        case {"mapping": pairs}:
            return {"mapping": migrate_fields(pairs)}
        case {"class": class_name, "fields": entries}:
            migration = CLASS_MIGRATIONS.get(class_name, ClassMigration())
            migrated = {name: encode_value(default) for name, default in migration.field_defaults.items()}
            for name, item in entries.items():
                migrated[migration.renamed_fields.get(name, name)] = migrate_fields(item)
            return {"class": class_name, "fields": migrated}
    return value


def migrate_structure(class_name: str, structure: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored `structure` with its current keys, and with the defaults for the keys that it lacks."""
    migration = CLASS_MIGRATIONS.get(class_name, ClassMigration())
    defaults = _rename_keys(migration.structure_defaults, migration.renamed_keys)
    return defaults | _rename_keys(structure, migration.renamed_keys)


def _rename_keys(
    entries: Mapping[Any, Any], new_names: Mapping[str, str], prefix: str = ""
) -> dict[Any, Any]:
    renamed = {}
    for key, value in entries.items():
        path = f"{prefix}{key}"
        is_nested = isinstance(value, Mapping)
        renamed[new_names.get(path, key)] = _rename_keys(value, new_names, f"{path}.") if is_nested else value
    return renamed


def _migrate_fit_to_format_3(archive: Archive) -> Archive:
    """Convert warnings and failures from text to data, and rename entries. Format 1 lacks some entries."""
    old, empty = archive.manifest, encode_value({})
    manifest = {
        **{key: old[key] for key in ("release", "model", "request", "provenance") if key in old},
        "structure": old.get("structure", empty),
        "program": old.get("source"),
        "findings": [encode_finding(Finding("saved-warning", text)) for text in old.get("doubts", ())],
        "data": {
            "class": old["data"]["class"],
            "frame": old["data"]["frame"],
            "findings": [encode_finding(_convert_reading_line(line)) for line in old["data"]["reading"]],
        },
        "failures": {
            part: encode_message(Message(text)) for part, text in decode_value(old["failures"]).items()
        },
        "runs": _migrate_runs_to_format_3(old["runs"]),
        "extra_runs": [_migrate_runs_to_format_3(runs) for runs in old.get("further", ())],
        "stored_tables": old.get("kept", empty),
    }
    arrays = {
        name.replace("further_", "extra_run_", 1) if name.startswith("further_") else name: array
        for name, array in archive.arrays.items()
    }
    return Archive(archive.version, manifest, arrays)


def _migrate_runs_to_format_3(runs: Mapping[str, Any]) -> dict[str, Any]:
    new_names = {"shown_as": "display_names", "mixing": "convergence"}
    return {
        "mapping": [
            [part, {"mapping": [[new_names.get(key, key), item] for key, item in run["mapping"]]}]
            for part, run in runs["mapping"]
        ]
    }


def _convert_reading_line(line: str) -> Finding:
    """Return a reader's line of formats 1 and 2, in which a prefix marked the warnings, as a finding."""
    prefix = "Warning: "
    if line.startswith(prefix):
        return Finding("saved-warning", line.removeprefix(prefix))
    return Finding("saved-note", line, severity=Severity.NOTE)
