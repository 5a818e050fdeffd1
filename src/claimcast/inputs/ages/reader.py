"""Tables by age and year: their groups, and the join with a separate table of exposures."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, deduplicate_findings, emit_warnings
from claimcast.core.formatting import format_list, get_natural_sort_key, pluralize, quote_value
from claimcast.core.messages import Message, Option, column_option
from claimcast.inputs import limits
from claimcast.inputs.ages.grid import CELLS, ExposureGridReader, Grid, GridReader
from claimcast.inputs.options import FileOptions, Source, split_options
from claimcast.inputs.parsing.roles import find_named_columns
from claimcast.inputs.pipeline import load_table
from claimcast.inputs.schemas import AGE_PERIOD
from claimcast.inputs.table import Table, combine_codes

type GroupKey = tuple[tuple[str, str], ...]
"""The name and the label of each column that defines a group."""


def read_age_period(
    source: Source, *, exposure: Source | None = None, **options: Unpack[FileOptions]
) -> AgePeriodTable:
    """Read a table by age and year.

    A long table has the roles `age`, `year`, and `value` (claims per person) or `count` with `exposure`.
    A wide one has years or ages across the top. Its cells are values, unless `columns={"count": "cells"}`.

    Args:
        source: The path of a text file, a workbook or a Parquet file, or a data frame.
        exposure: A second file or frame, of the exposure by age and year. By default there is none.
        columns: The column of each role, as in `{"count": "Male"}`. By default, the names decide.
        where: The values of the rows to keep, as in `{"Basis": "Gross"}`. By default, all rows are read.
        sheet, table, range: The table to read, by its sheet, by its title or its name in Excel, or by cells
            such as "B5:L15". By default, the only matching table.
            With `exposure`, each may be a pair: one for the values, and one for the exposure.
        encoding, separator, decimal: A text file's encoding, its field separator, and "." or ",".
            By default, each is detected. An encoding other than UTF-8, UTF-16 or cp1252 must be given.
        date_order: "dmy", "mdy" or "ymd". It is needed only where no date shows the order.
        placeholder: Whether a dash or "n/a" among the numbers is "zero" or "missing". By default, an error.

    Example:
        >>> table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
        >>> int(table.years[0])
        2005
    """
    return read_age_periods(source, exposure=exposure, **options)[""]


def read_age_periods(
    source: Source,
    *,
    exposure: Source | None = None,
    group: Sequence[str] = (),
    **options: Unpack[FileOptions],
) -> dict[str, AgePeriodTable]:
    """Read a table for each label of the `group` columns, such as "dental/male", or one labelled ""."""
    if exposure is None:
        table, exposure_table = load_table(source, AGE_PERIOD, options), None
    else:
        value_options, exposure_options = split_options(options, 2)
        table = load_table(source, AGE_PERIOD, value_options)
        exposure_table = load_table(exposure, AGE_PERIOD, exposure_options)
    results = _read_groups(table, exposure_table, group) if group else {"": _read_pair(table, exposure_table)}
    emit_warnings([finding for result in results.values() for finding in result.findings])
    return results


def as_age_period(data: Any) -> AgePeriodTable:
    return data if isinstance(data, AgePeriodTable) else read_age_period(data)


def _read_groups(
    table: Table, exposure_table: Table | None, column_names: Sequence[str]
) -> dict[str, AgePeriodTable]:
    for name in column_names:
        if not find_named_columns(table, name):
            titles = format_list(column.title for column in table.columns)
            raise InputError(
                f"There is no column {quote_value(name)} to group by. {table.subject} has {titles}."
            )
    groups = _split_groups(table, column_names)
    exposure_groups = {} if exposure_table is None else _split_groups(exposure_table, column_names)
    results = {}
    for key, values in groups.items():
        label = "/".join(text for _, text in key)
        # The exposures may lack some of the columns, and then serve several groups.
        matches = (part.copy() for part_key, part in exposure_groups.items() if set(part_key) <= set(key))
        exposures = next(matches, None)
        if exposure_table is not None and exposures is None:
            raise InputError(
                f"{exposure_table.subject} has no exposure for the group {quote_value(label)}. Add its rows."
            )
        results[label] = _read_pair(values, exposures)
    return {label: results[label] for label in sorted(results, key=get_natural_sort_key)}


def _split_groups(table: Table, column_names: Sequence[str]) -> dict[GroupKey, Table]:
    """Return the rows of each group, by those of `column_names` that `table` has."""
    columns = {name: matches[0] for name in column_names if (matches := find_named_columns(table, name))}
    encodings = {name: table.encode_labels([column], "group") for name, column in columns.items()}
    group_codes = combine_codes([np.zeros(len(table)), *(codes for codes, _ in encodings.values())])
    group_count = int(group_codes.max()) + 1
    limits.check_limit(table.subject, group_count, limits.MAX_PERIODS, "groups", "Group by other columns.")
    other_indexes = [index for index, column in enumerate(table.columns) if column not in columns.values()]
    groups = {}
    for group_code, row in enumerate(np.unique(group_codes, return_index=True)[1]):
        part = table.copy()
        part.columns = [part.columns[index] for index in other_indexes]
        part.drop_rows(group_codes != group_code)
        key = tuple((name, labels[codes[row]].as_py()) for name, (codes, labels) in encodings.items())
        groups[key] = part
    return groups


def _read_pair(table: Table, exposure_table: Table | None) -> AgePeriodTable:
    value_name = ((table.options.get("columns") or {}).get("value") or [""])[0]
    grid = GridReader(has_exposure_table=exposure_table is not None).read_table(table)
    exposure, findings = grid.exposure, list(grid.findings)
    if exposure_table is not None:
        exposure_grid = ExposureGridReader().read_table(exposure_table)
        exposure = exposure_grid.align_with(grid)
        findings += exposure_grid.findings
        if np.array_equal(exposure, grid.values, equal_nan=True):
            raise InputError(
                t"The exposure equals the values in every cell. Give another table, or {Option('sheet')} "
                t"for each."
            )
        if grid.role == "count":
            _require_exposure_for_counts(grid, exposure)
        else:
            # A column such as Male that both tables have, as in the Human Mortality Database.
            is_shared = value_name and not grid.is_wide and find_named_columns(exposure_table, value_name)
            findings += _check_values(grid, exposure, value_name if is_shared else None)
    kind: Any = grid.role
    return AgePeriodTable(
        grid.ages,
        grid.labels,
        grid.band_width,
        grid.years,
        grid.values,
        exposure,
        kind,
        deduplicate_findings(findings),
    )


def _require_exposure_for_counts(grid: Grid, exposure: Floats) -> None:
    for age_index, year_index in np.argwhere((grid.values > 0) & ~(exposure > 0)).tolist():
        raise InputError(
            f"Age {grid.labels[age_index]} in {grid.years[year_index]} has a count, but its exposure is zero "
            "or missing. Give the exposure, or leave the count empty."
        )


def _check_values(grid: Grid, exposure: Floats, shared_name: str | None) -> list[Finding]:
    """Warn if claims per person resemble counts, or have no exposure."""
    findings = []
    if shared_name or (grid.is_wide and not np.nansum(grid.values % 1)):
        option = column_option("count", shared_name or CELLS)
        message = Message(t"Read the cells as claims per person. If they are counts, give {option}.")
        findings.append(Finding("values-may-be-counts", message))
    if missing_count := int((np.isnan(exposure) & ~np.isnan(grid.values)).sum()):
        cells = pluralize(missing_count, "cell")
        findings.append(Finding("exposure-missing", f"There is no exposure for {cells} with a value."))
    return findings
