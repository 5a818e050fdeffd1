"""One or several tables by age and year, for a joint fit or a comparison."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import (
    Finding,
    convert_notes,
    deduplicate_findings,
    emit_warnings,
    format_reading,
)
from claimcast.core.formatting import format_list, quote_value
from claimcast.inputs.ages.reader import as_age_period
from claimcast.inputs.parsing.names import mentions_total
from claimcast.inputs.parsing.subtotals import find_subtotals

UNNAMED_GROUP = ""
"""The name of a table that is not in a dictionary."""
TOTAL_GROUP = "total"


class AgePeriodTables(Mapping[str, AgePeriodTable]):
    """Tables by name, such as benefits or sexes, on the same years. It is the `data` of an `AgeTrend` fit.

    Args:
        tables: One table, or tables or DataFrames by name. Their ages may differ. A year that one lacks
            counts as missing. A table that is the sum of some others is excluded, with a warning.

    Example:
        >>> cc.AgePeriodTables({"inpatient": cc.example_path("claims_by_age_simulated")})["inpatient"]
    """

    def __init__(self, tables: Any) -> None:
        self._align_years(convert_to_named_tables(tables))
        subtotals, new_findings = _find_subtotal_tables(self)
        emit_warnings(new_findings)
        if new_findings:
            findings = (*self.findings, *new_findings)
            self._align_years(
                {
                    name: replace(table, findings=findings)
                    for name, table in self.items()
                    if name not in subtotals
                }
            )

    def _align_years(self, tables: Mapping[str, AgePeriodTable]) -> None:
        if len({table.kind for table in tables.values()}) > 1:
            raise InputError(
                f"Some of {format_list(tables)} hold counts and some amounts. Fit them separately."
            )
        years = np.concatenate([table.years for table in tables.values()])
        self.years: Ints = np.arange(years.min(), years.max() + 1)
        self._tables = {name: _pad_years(table, self.years) for name, table in tables.items()}

    def __getitem__(self, name: str) -> AgePeriodTable:
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return "\n\n".join(f"{name}\n{table!r}".lstrip() for name, table in self.items())

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The notes and warnings of the reader."""
        return deduplicate_findings(finding for table in self.values() for finding in table.findings)

    @property
    def reading(self) -> tuple[str, ...]:
        """What was read from the inputs: `findings` as text."""
        return format_reading(self.findings)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each cell, with its group. An age has a label and a first year."""
        frames = []
        for name, table in self.items():
            frame = table.to_frame().astype({"age": str})
            frame.insert(0, "group", name)
            first_ages = np.repeat(table.ages, len(self.years))
            frames.append(frame.assign(first_age=first_ages, band_width=table.band_width or 0))
        return pd.concat(frames, ignore_index=True)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, reading: Sequence[str | Finding] = ()) -> AgePeriodTables:
        """Return the tables from which `to_frame` made `frame`.

        Args:
            frame: The rows.
            reading: The reader's findings, or notes as text. By default none.
        """
        kind: Any = "value" if "value" in frame else "count"
        years, tables = np.unique(frame["year"]), {}
        for name, rows in frame.groupby("group", sort=False):
            age_rows = rows[:: len(years)]
            columns = rows.reindex(columns=[kind, "exposure"]).to_numpy(float)
            values, exposure = columns.T.reshape(2, -1, len(years))
            tables[str(name)] = AgePeriodTable(
                age_rows["first_age"].to_numpy(int),
                tuple(int(label) if label.isdecimal() else label for label in age_rows["age"]),
                int(age_rows["band_width"].iloc[0]) or None,
                years,
                values,
                None if np.isnan(exposure).all() else exposure,
                kind,
                convert_notes(reading),
            )
        instance = cls.__new__(cls)  # skips the search for subtotals: a saved fit keeps all its groups
        instance._align_years(tables)
        return instance


def convert_to_named_tables(data: Any) -> dict[str, AgePeriodTable]:
    """Return a table, or a dictionary of them, by name. A key ("dental", "male") becomes "dental/male"."""
    if not isinstance(data, Mapping):
        return {UNNAMED_GROUP: as_age_period(data)}
    names = ["/".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in data]
    has_reserved_name = len(names) > 1 and not {UNNAMED_GROUP, TOTAL_GROUP}.isdisjoint(names)
    if not names or len(set(names)) < len(names) or has_reserved_name:
        raise InputError(
            f"The tables are named {names!r}. Give at least one, each with a distinct name that is not "
            f"{TOTAL_GROUP!r}."
        )
    return dict(zip(names, map(as_age_period, data.values()), strict=True))


def stack_frames(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the groups' frames as one, with a column `group` if they are named."""
    if UNNAMED_GROUP in frames:
        return frames[UNNAMED_GROUP]
    return pd.concat(frames, names=["group"]).reset_index("group").reset_index(drop=True)


@contextmanager
def add_group_context(name: str) -> Iterator[None]:
    """Prefix the message of an InputError or a FitError with the group's `name`, if it has one."""
    try:
        yield
    except (FitError, InputError) as error:
        if not name:
            raise
        raise type(error)(t"{name}: {error.message}") from None


def _pad_years(table: AgePeriodTable, years: Ints) -> AgePeriodTable:
    def pad_array(array: Floats) -> Floats:
        widths = (table.years[0] - years[0], years[-1] - table.years[-1])
        return np.pad(array.astype(float), ((0, 0), widths), constant_values=np.nan)

    exposure = None if table.exposure is None else pad_array(table.exposure)
    return replace(table, years=years, values=pad_array(table.values), exposure=exposure)


def _find_subtotal_tables(tables: Mapping[str, AgePeriodTable]) -> tuple[set[str], list[Finding]]:
    """Return the names of the tables that a joint total would count twice, and the findings about them."""
    names, subtotals, findings = list(tables), set[str](), list[Finding]()
    if len(names) > 2 and (amounts := _stack_amounts(list(tables.values()))).size:
        subtotals, findings = find_subtotals(names, amounts, "group", "The joint total replaces it.")
    total_names = [name for name in names if any(map(mentions_total, name.split("/")))]
    reported_names = subtotals | {str(finding.location.row) for finding in findings}
    if len(total_names) < len(names):
        findings += [
            Finding(
                "projection-unmatched-total",
                f"The group {quote_value(name)} is called a total, but is not the sum of any others. If it "
                "overlaps them, remove it: the joint total adds all groups.",
            )
            for name in total_names
            if name not in reported_names
        ]
    return subtotals, findings


def _stack_amounts(tables: Sequence[AgePeriodTable]) -> Floats:
    """Return each table's claims or counts in the cells that all observe. An age that one lacks is zero."""
    ages = list(dict.fromkeys(label for table in tables for label in table.age_labels))

    def align_ages(table: AgePeriodTable, array: Floats) -> Floats:
        return pd.DataFrame(array, list(table.age_labels)).reindex(ages, fill_value=0).to_numpy(float).ravel()

    amounts = np.array([align_ages(table, table.values) for table in tables])
    insured = np.array([align_ages(table, table.exposure) for table in tables if table.exposure is not None])
    if tables[0].kind == "value" and len(insured) == len(tables):
        # The amounts stay per person, which the tolerance for rounding assumes.
        amounts *= insured / np.maximum(insured.max(axis=0), 1e-300)
    return amounts[:, np.isfinite(amounts).all(axis=0)]
