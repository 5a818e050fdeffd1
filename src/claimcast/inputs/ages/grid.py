"""The reader of one table by age and year, long or wide."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_list, format_range, normalize_name, pluralize, quote_value
from claimcast.core.messages import Message, Option, column_option
from claimcast.inputs import limits
from claimcast.inputs.parsing.ages import AgeBands, parse_age_band, parse_age_column
from claimcast.inputs.parsing.amounts import reject_mixed_currencies
from claimcast.inputs.parsing.duplicates import reject_duplicates
from claimcast.inputs.parsing.names import matches_name
from claimcast.inputs.parsing.periods import parse_year_column
from claimcast.inputs.parsing.roles import Roles, have_same_partition
from claimcast.inputs.parsing.totals import drop_totals, parse_amounts_without_totals
from claimcast.inputs.parsing.wide import find_axis_columns, find_row_label_column, melt_columns
from claimcast.inputs.pipeline import Reader
from claimcast.inputs.schemas import AGE_PERIOD, DEATHS
from claimcast.inputs.table import Column, Table

CELLS = "cells"
"""The column name that selects the cells of a wide table."""

_DEATH_COUNTS = rf"\b(?:{DEATHS})\b(?! (?:rates?|prob|per))"


@dataclass(frozen=True)
class Grid:
    """Matrices by age and year. `role` says what `values` holds: "value", "count" or "exposure"."""

    ages: Ints
    labels: tuple[int | str, ...]
    band_width: int | None
    years: Ints
    values: Floats
    exposure: Floats | None
    role: str
    is_wide: bool
    findings: tuple[Finding, ...]

    def align_with(self, other: Grid) -> Floats:
        """Return these exposures at the ages and years of `other`."""
        frame = pd.DataFrame(self.values, self.ages, self.years).reindex(
            index=other.ages, columns=other.years
        )
        labels_by_age = dict(zip(self.ages, self.labels, strict=True))
        labels_differ = any(
            labels_by_age.get(age, label) != label
            for age, label in zip(other.ages, other.labels, strict=True)
        )
        widths_differ = self.band_width != other.band_width and min(len(self.ages), len(other.ages)) > 1
        if labels_differ or widths_differ or frame.isna().all(axis=None):
            raise InputError(
                f"The exposure has {self._describe_axes()}, and the values have {other._describe_axes()}. "
                "Give both the same age bands and years."
            )
        return frame.to_numpy(float, copy=True)

    def _describe_axes(self) -> str:
        return f"ages {format_list(self.labels, 3)} in {format_range(self.years[0], self.years[-1])}"


class ParsedRows(NamedTuple):
    """The values of each row of a long table."""

    role: str
    bands: AgeBands
    years: Ints
    values: Floats
    exposures: Floats | None


@dataclass(frozen=True)
class GridReader(Reader[ParsedRows, Grid]):
    """Reads values or counts, and their exposure unless it is in a second table."""

    schema = AGE_PERIOD

    has_exposure_table: bool = False

    def assign_roles(self, table: Table) -> Roles:
        explicit = dict(table.options.get("columns") or {})
        cell_roles = [role for role in ("count", "value") if explicit.get(role) == [CELLS]]
        if all(column.name != CELLS for column in table.columns):
            table.options["columns"] = {role: explicit[role] for role in explicit if role not in cell_roles}
        roles = Roles(
            table, self.schema, shared=("age", "year", "exposure") if self.has_exposure_table else ()
        )
        role = self._select_value_role(roles, cell_roles)
        if self.has_exposure_table:
            roles.candidates["exposure"] = []
        _assign_columns(roles, role)
        roles.find_optional_column("exposure")
        return roles

    def _select_value_role(self, roles: Roles, cell_roles: list[str]) -> str:
        """Return "value" or "count". `cell_roles` are the explicit roles of the cells of a wide table."""
        table = roles.table
        value_names = [column.name for column in roles.explicit.get("value", ())]
        is_explicit_count = "count" in cell_roles or bool(roles.explicit.get("count"))
        has_values = roles.has_candidate("value")
        headings = [*value_names, *table.headings, table.source]
        death_heading = next(
            (text for text in headings if re.search(_DEATH_COUNTS, normalize_name(text))), ""
        )
        if is_explicit_count:
            return "count"
        if death_heading and ("value" in cell_roles or value_names):
            message = Message(
                t"The cells are read as amounts per person, but {quote_value(death_heading)} says that they "
                t"are deaths. For counts, give {column_option('count')} in place of the role value."
            )
            table.add_finding(Finding("values-may-be-counts", message))
        elif death_heading and self.has_exposure_table and not has_values:
            return "count"
        if roles.has_candidate("count") and has_values and not value_names:
            value_option, count_option = (
                column_option(role, roles.get_selector(roles.get_candidates(role)[0]))
                for role in ("value", "count")
            )
            raise InputError(
                t"{table.subject} has both values and counts. Choose with {value_option} or {count_option}."
            )
        return "count" if roles.has_candidate("count") and not has_values else "value"

    def parse(self, roles: Roles) -> ParsedRows:
        table = roles.table
        role = next(role for role in ("value", "count", "exposure") if role in roles.assigned)
        age_column, year_column, value_column = (roles.assigned[name][0] for name in ("age", "year", role))
        exposure_column = None if role == "exposure" else roles.find_optional_column("exposure")
        is_inferred_value = role == "value" and exposure_column and not roles.explicit.get("value")
        if is_inferred_value and matches_name(value_column.name, "claims|costs?|amount|schaden"):
            raise InputError(
                t"Column {value_column.title} may hold claims per person or in total. If they are per "
                t"person, give {column_option('value', roles.get_selector(value_column))}. If not, divide "
                t"them by the exposure."
            )
        keys = [column for column in (age_column, year_column) if column not in (table.melted or ())]
        amounts = parse_amounts_without_totals(table, [value_column, exposure_column], keys=keys, labels=[])
        bands = parse_age_column(table, age_column, allow_bands=True)
        years = parse_year_column(table, year_column)
        values = amounts.parse_column(value_column)
        if np.isnan(values).all():
            raise InputError(f"{table.subject} has no {role} in any cell.")
        if role != "value":
            table.reject_cells(values < 0, value_column, f"is negative. The {role} must be zero or more.")
        exposures = None
        if exposure_column:
            exposures = amounts.parse_column(exposure_column)
            table.reject_cells(
                exposures < 0, exposure_column, "is negative. The exposure must be zero or more."
            )
            if role == "count":
                problem = "must be above zero, as its row has a count."
                table.reject_cells((values > 0) & ~(exposures > 0), exposure_column, problem)
        if is_inferred_value:
            _check_integer_values(roles, value_column, values)
        reject_mixed_currencies(table)
        reject_duplicates(
            roles, [bands.first, years], value_column if table.melted else year_column, "age and year"
        )
        _reject_overlapping_bands(table, age_column, bands)
        if role == "count" and exposures is None and not self.has_exposure_table:
            raise InputError(
                t"Counts need their exposure. Name its column with {column_option('exposure')}, or give a "
                t"second table as {Option('exposure')}."
            )
        return ParsedRows(role, bands, years, values, exposures)

    def build(self, roles: Roles, parsed: ParsedRows) -> Grid:
        table, role = roles.table, parsed.role
        ages, labels, band_width = _build_age_axis(parsed.bands)
        # A template has empty columns for future years.
        observed_years = parsed.years[~np.isnan(parsed.values)]
        first_year, last_year = int(observed_years.min()), int(observed_years.max())
        limits.check_limit(
            table.subject, last_year - first_year + 1, limits.MAX_PERIODS, "years", "Check the years."
        )
        years = np.arange(first_year, last_year + 1)
        in_range = (parsed.years >= first_year) & (parsed.years <= last_year)
        indexes = np.searchsorted(ages, parsed.bands.first[in_range]), parsed.years[in_range] - first_year

        def build_matrix(row_values: Floats) -> Floats:
            matrix = np.full((len(ages), len(years)), np.nan)
            matrix[indexes] = row_values[in_range]
            return matrix

        values = build_matrix(parsed.values)
        exposure = None if parsed.exposures is None else build_matrix(parsed.exposures)
        if not in_range.all():
            omitted_years = format_list(np.unique(parsed.years[~in_range]))
            table.add_note(f"Left out the years with no {role}: {omitted_years}.")
        empty_years = years[np.isnan(values).all(axis=0)]
        if len(empty_years):
            table.add_finding(Finding("year-missing", f"There is no {role} for {format_list(empty_years)}."))
        age_range = format_range(labels[0], labels[-1])
        summary = f"{role}s for ages {age_range} in {format_range(first_year, last_year)}"
        if missing_count := int(np.isnan(values).sum()):
            summary += f", {pluralize(missing_count, 'cell')} missing"
        findings = roles.build_findings(summary)
        return Grid(ages, labels, band_width, years, values, exposure, role, bool(table.melted), findings)


class ExposureGridReader(GridReader):
    """Reads a second table, whose cells are exposures."""

    def assign_roles(self, table: Table) -> Roles:
        roles = Roles(table, self.schema, shared=self.schema.roles)
        if not roles.has_candidate("exposure"):
            roles.candidates["exposure"] = roles.get_candidates("value") or roles.get_candidates("count")
        _assign_columns(roles, "exposure")
        return roles


def _assign_columns(roles: Roles, value_role: str) -> None:
    """Assign the columns of the age, the year and `value_role`. A wide table is melted first."""
    axis = find_axis_columns(roles, parse_age_band)
    if axis and not (roles.has_candidate("age") and roles.has_candidate("year")):
        _assign_wide_columns(roles, axis, value_role)
    else:
        _assign_long_columns(roles, value_role)


def _assign_long_columns(roles: Roles, value_role: str) -> None:
    table = roles.table
    drop_totals(table, roles.get_candidates("age", "year"))
    roles.require_column("age")
    roles.require_column("year", have_same_partition)
    exposure_columns = roles.get_candidates("exposure")
    others = [column for column in roles.get_unassigned_columns() if column not in exposure_columns]
    if not roles.has_candidate(value_role):
        if len(others) == 1 and not exposure_columns:
            roles.candidates[value_role] = others
        elif others and value_role != "exposure":
            example = next((column for column in others if matches_name(column.name, "males?")), others[0])
            raise InputError(
                t"No column of {table.source or 'the table'} is clearly the value or the count: it has "
                t"{format_list(column.title for column in others)}. For deaths or other counts, give "
                t"{column_option('count', roles.get_selector(example))}. Only for amounts per person, name "
                t"it as the value."
            )
    roles.require_column(value_role)


def _assign_wide_columns(roles: Roles, axis: list[Column], value_role: str) -> None:
    has_age_headers = all(_is_age(column.name) for column in axis)
    corner = roles.get_candidates("age")[:1]
    if (
        corner
        and has_age_headers
        and "age" not in roles.explicit
        and re.match(r"(19|20)\d\d", corner[0].get_text(0))
    ):
        roles.candidates |= {"age": [], "year": corner}  # the corner cell names the columns, not the rows
    has_age_columns = not roles.has_candidate("age") and (roles.has_candidate("year") or has_age_headers)
    row_role, column_role = ("year", "age") if has_age_columns else ("age", "year")
    if not roles.has_candidate(row_role):
        roles.candidates[row_role] = [find_row_label_column(roles, axis, row_role)]
    drop_totals(roles.table, roles.get_candidates(row_role))
    roles.require_column(row_role)
    headers, cells = melt_columns(roles, axis, value_role)
    roles.assigned |= {column_role: [headers], value_role: [cells]}
    roles.candidates["exposure"] = []


def _is_age(text: str) -> bool:
    band = parse_age_band(text)
    return band is not None and band[0] <= limits.MAX_AGE


def _check_integer_values(roles: Roles, column: Column, values: Floats) -> None:
    """Warn if a column that was taken for claims per person has an unknown name and only whole numbers."""
    if np.nansum(values % 1) or matches_name(column.name, AGE_PERIOD.vocabulary["value"].combined):
        return
    option = column_option("count", roles.get_selector(column))
    message = Message(t"Read column {column.title} as claims per person. If it holds counts, give {option}.")
    roles.table.add_finding(
        Finding("values-may-be-counts", message, location=roles.table.locate(column=column))
    )


def _reject_overlapping_bands(table: Table, column: Column, bands: AgeBands) -> None:
    first_ages, first_rows, codes = np.unique(bands.first, return_index=True, return_inverse=True)
    last_ages = bands.last[first_rows]
    overlaps_previous = np.r_[False, (first_ages[1:] <= last_ages[:-1]) | (last_ages[:-1] < 0)]
    table.reject_cells(
        overlaps_previous[codes] | (bands.last != last_ages[codes]),
        column,
        "overlaps another age band. Write bands as 20-24, 25-29, and remove the rows that sum up others.",
    )


def _build_age_axis(bands: AgeBands) -> tuple[Ints, tuple[int | str, ...], int | None]:
    """Return the first ages, the labels and the common width. A regular axis includes its missing ages."""
    ages, first_rows = np.unique(bands.first, return_index=True)
    last_ages = bands.last[first_rows]
    last_age_by_first = dict(zip(ages.tolist(), last_ages.tolist(), strict=True))
    widths = set((last_ages - ages + 1)[last_ages >= 0].tolist())
    has_bands = bool(widths - {1})
    steps = np.diff(ages)
    step = int(steps.min()) if len(steps) else max(widths, default=1)
    is_step_typical = widths == {step} if has_bands else (steps == step).sum() >= len(steps) / 2
    is_regular = is_step_typical and not (steps % step).any()
    if is_regular:
        ages = np.arange(ages[0], ages[-1] + 1, step)

    def format_label(age: int) -> int | str:
        last_age = last_age_by_first.get(age, age + step - 1 if has_bands else age)
        if last_age == age:
            return age
        return f"{age}+" if last_age < 0 else f"{age}-{last_age}"

    return ages, tuple(map(format_label, ages.tolist())), step if is_regular else None
