"""The variance and correlation of age-normalised claims, by a bootstrap of persons."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import pandas as pd

from claimcast.core.parameters import Parameterized
from claimcast.core.provenance import Provenance
from claimcast.core.seeds import resolve_seed
from claimcast.health.error_structure.design import (
    add_residuals,
    build_panels,
    compute_sd_by_age,
    tabulate_largest_claims,
)
from claimcast.health.error_structure.fit import MAX_LARGEST_CLAIMS, Bootstrap, ErrorStructureFit
from claimcast.health.error_structure.resampling import resample_persons
from claimcast.health.normalisation import AdjustedRecords
from claimcast.health.parameters import (
    declare_cap,
    declare_drop,
    declare_reference_age,
    declare_replicates,
    declare_skip_years,
)
from claimcast.health.profiles import ProfileEstimator, to_profile_frame
from claimcast.inputs.health.records import as_records


@dataclass(frozen=True, kw_only=True)
class ErrorStructure(Parameterized):
    """Estimate rho, lam, iota and the variance power by resampling each product's persons.

    Example:
        >>> records = cc.example_path("health_records_simulated")
        >>> cc.ErrorStructure(cap=50_000, replicates=200).fit(records, seed=1).summary()
    """

    replicates: int = declare_replicates()
    cap: float | None = declare_cap()
    drop: Iterable[object] = declare_drop()
    skip_years: int = declare_skip_years()
    reference_age: int = declare_reference_age()

    def fit(
        self,
        records: Any,
        profile: Any = None,
        *,
        as_of: int | None = None,
        seed: int | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> ErrorStructureFit:
        """Resample records by person.

        Args:
            records: `Records`, a file or a DataFrame.
            profile: The age profile: a file, a Series or a DataFrame. By default one is estimated.
            as_of: The last year whose claims are used. By default all are.
            seed: By default one is drawn and recorded.
            executor: Runs the work in parallel, with the same results. By default none.
            progress: Whether to show a progress bar for long work. By default True.
        """
        seed = resolve_seed(seed)
        adjusted = AdjustedRecords.from_records(as_records(records), skip_years=self.skip_years, as_of=as_of)
        persons = select_persons(self, adjusted)
        return fit_error_structure(self, persons, to_profile_frame(profile), seed, executor, progress)


def select_persons(model: ErrorStructure, records: AdjustedRecords) -> AdjustedRecords:
    records.require_persons("The error structure")
    return records.drop_persons(model.drop) if model.drop else records


def fit_error_structure(
    model: ErrorStructure,
    records: AdjustedRecords,
    profile: pd.DataFrame | None,
    seed: int,
    executor: Executor | None,
    progress: bool,
) -> ErrorStructureFit:
    """Fit the `records` that `select_persons` returned, which are not capped yet."""
    largest_claims = records.rows["claims"][records.is_observed].nlargest(MAX_LARGEST_CLAIMS)
    normalised = records.apply_cap(model.cap).normalise_ages(
        profile, reference_age=model.reference_age, estimator=ProfileEstimator()
    )
    rows = add_residuals(normalised.rows[records.is_observed])
    panels, findings = build_panels(rows, records.last_year)
    bootstrap = Bootstrap(
        resample_persons(
            panels, replicates=model.replicates, seed=seed, executor=executor, progress=progress
        ),
        compute_sd_by_age(rows),
        tabulate_largest_claims(rows, largest_claims),
        records.last_year,
    )
    hashed_rows = rows[["product", "person", "year", "age", "exposure", "weight", "claims"]]
    provenance = Provenance.record(model, hashed_rows, seed=seed)
    return ErrorStructureFit(bootstrap, provenance, [*normalised.warnings, *findings], normalised.reading)
