"""Combination of several tables into one set of groups, whose total must be meaningful."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from claimcast.containers.timeline import Timeline
from claimcast.containers.triangle import DEFAULT_GROUP, Measure, Triangles
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, deduplicate_findings
from claimcast.core.formatting import format_list, normalize_name, quote_value
from claimcast.core.messages import Message, Option
from claimcast.inputs.parsing.names import is_total, mentions_total
from claimcast.inputs.parsing.semantics import strip_measure
from claimcast.inputs.parsing.subtotals import find_subtotals
from claimcast.inputs.triangles.bases import (
    convert_like,
    convert_units,
    replace_members,
    separate_bases,
    separate_groups,
)
from claimcast.inputs.triangles.incurred import attach_incurred
from claimcast.inputs.triangles.premium import attach_premium
from claimcast.inputs.triangles.table_reader import TableTriangles, concatenate_triangles

_MAX_SUBTOTAL_CELLS = 20_000_000
_CELL_KEY_BASE = 100_000
"""Exceeds every age in months, so that `start * base + age` identifies a cell."""
_MEASURE_PRIORITY: tuple[Measure, ...] = ("paid", "incurred", "case", "count")


def combine_tables(tables: Sequence[TableTriangles], subtotals: str | None) -> Triangles:
    """Return the groups of all `tables` without subtotals, with a second measure beside the paid amounts."""
    findings: list[Finding] = []
    primary, secondary, second_measure = _split_by_measure(tables, findings)
    _check_same_line(primary, secondary)
    has_several_lines = max(len(primary), len(secondary)) > 1
    triangles = _concatenate_lines(primary, bool(secondary)) if has_several_lines else primary[0].triangles
    _reject_continued_groups(primary)
    triangles = separate_bases(convert_units(triangles, findings))
    if subtotals != "keep":
        triangles = _drop_subtotals(triangles, findings, is_explicit=subtotals == "drop")
    if premium_tables := [premium for table in tables for premium in table.premium_tables]:
        triangles = attach_premium(triangles, premium_tables, primary[0].headings, findings)
    if secondary:
        second = _concatenate_lines(secondary, True) if has_several_lines else secondary[0].triangles
        second, is_case = convert_like(second, triangles), second_measure == "case"
        triangles = attach_incurred(triangles, second, is_case, findings, secondary[0].absent)
    errors = {
        _name_group(table, group, bool(secondary)) if has_several_lines else group: error
        for table in primary
        for group, error in table.missing_latest.items()
    }
    triangles = _reject_groups(triangles, errors, findings)
    table_findings = [finding for table in (*primary, *secondary) for finding in table.triangles.findings]
    all_findings = deduplicate_findings([*table_findings, *findings])
    members = list(triangles.values())
    if len(members) == 1:
        members = [replace(members[0], findings=all_findings)]
    return Triangles(members, segments=triangles.segments, rejected=triangles.failures, reading=all_findings)


def _reject_groups(triangles: Triangles, errors: Mapping[str, Message], findings: list[Finding]) -> Triangles:
    """Move the groups in `errors` to `rejected`, and append a finding for each. Raise if none remains."""
    rejected = {group: error for group, error in errors.items() if group in triangles}
    members = [triangle for group, triangle in triangles.items() if group not in rejected]
    if not members:
        group, error = next(iter(rejected.items()))
        raise InputError(error if group == DEFAULT_GROUP else Message(t"Group {quote_value(group)}: {error}"))
    findings += [
        Finding("groups-rejected", t"Could not be read. {error}").with_scope(group)
        for group, error in rejected.items()
    ]
    return Triangles(members, segments=triangles.segments, rejected={**triangles.failures, **rejected})


def _split_by_measure(
    tables: Sequence[TableTriangles], findings: list[Finding]
) -> tuple[list[TableTriangles], list[TableTriangles], Measure | None]:
    """Return the tables of the values, those of the measure beside them, and that measure."""
    tables_by_measure: dict[Measure | None, list[TableTriangles]] = {}
    for table in tables:
        if table.role and table.stated_measure not in (table.role, "unknown"):
            has_column_name = table.value_selector[:1] not in ("", "#")
            name = table.value_selector if has_column_name else table.name or "A table"
            raise InputError(
                f"{quote_value(name)} is to be read as {table.role} amounts, but its name says that it holds "
                f"{table.stated_measure} amounts. Check the option, and that the two are not swapped."
            )
        measure = table.role or ("paid" if table.stated_measure == "unknown" else table.stated_measure)
        tables_by_measure.setdefault(measure, []).append(table)
    first, *others = (measure for measure in _MEASURE_PRIORITY if measure in tables_by_measure)
    second = others[0] if first == "paid" and others and others[0] != "count" else None
    omitted_names = [
        quote_value(table.name)
        for measure, members in tables_by_measure.items()
        if measure not in (first, second)
        for table in members
    ]
    if omitted_names:
        message = f"Left out {format_list(omitted_names)}, which hold another measure."
        findings.append(Finding("other-measure-omitted", message))
    return tables_by_measure[first], tables_by_measure.get(second, []), second


def _check_same_line(primary: Sequence[TableTriangles], secondary: Sequence[TableTriangles]) -> None:
    """Raise if two tables were paired only by their measures, and their titles name different lines."""
    if len(primary) != 1 or len(secondary) != 1 or secondary[0].role:
        return
    first, second = primary[0].name, secondary[0].name
    first_line, second_line = (normalize_name(strip_measure(name)) for name in (first, second))
    if first_line and second_line and first_line != second_line:
        raise InputError(
            f"{quote_value(first)} and {quote_value(second)} are neither one measure nor one line. "
            "Read them separately."
        )


def _concatenate_lines(tables: Sequence[TableTriangles], is_paired: bool) -> Triangles:
    """Make each table a segment, so that no model pools two tables.

    If `is_paired`, the names lose their measure, so that "Motor paid" matches "Motor incurred".
    """
    lines: dict[str, Triangles] = {}
    table_names: dict[str, str] = {}
    for table in tables:
        key, triangles = normalize_name(strip_measure(table.name)), table.triangles
        if key in table_names:
            raise InputError(
                t"{quote_value(table_names[key])} and {quote_value(table.name)} seem to be the same line. "
                t"Choose among the tables with {Option('table')} or {Option('sheet')}."
            )
        table_names[key] = table.name
        line = _name_group(table, DEFAULT_GROUP, is_paired)
        names = {group: _name_group(table, group, is_paired) for group in (*triangles, *triangles.failures)}
        lines[line] = Triangles(
            [replace(triangle, group=names[group]) for group, triangle in triangles.items()],
            segments={names[group]: triangles.segments.get(group, line) for group in triangles},
            rejected={names[group]: failure for group, failure in triangles.failures.items()},
        )
    return concatenate_triangles(list(lines.values()))


def _name_group(table: TableTriangles, group: str, is_paired: bool) -> str:
    """Return the name of `group` among the groups of several tables."""
    line = (strip_measure(table.name) or DEFAULT_GROUP) if is_paired else table.name
    return line if group == DEFAULT_GROUP else f"{line}/{group}"


def _drop_subtotals(triangles: Triangles, findings: list[Finding], *, is_explicit: bool) -> Triangles:
    """Drop the subtotals within each basis. A total that differs from its parts gets its own basis."""
    subtotals: set[str] = set()
    inexact_totals = []
    for groups in triangles.partition_by_basis().values():
        members = Triangles([triangles[group] for group in groups])
        exact_totals, subtotal_findings = _find_subtotal_groups(members, is_explicit=is_explicit)
        subtotals |= exact_totals
        findings += subtotal_findings
        suspects = {finding.location.row: finding.code for finding in subtotal_findings}
        inexact_totals += [
            group
            for group in groups
            if len(groups) > 1
            and group not in exact_totals
            and (
                is_total(group)
                or suspects.get(group) == "inexact-subtotal"
                or (group in suspects and mentions_total(group))
            )
        ]
    remaining = replace_members(
        triangles, [triangles[group] for group in triangles if group not in subtotals]
    )
    return separate_groups(remaining, {group: group for group in inexact_totals})


def _find_subtotal_groups(triangles: Triangles, *, is_explicit: bool) -> tuple[set[str], list[Finding]]:
    min_group_count = 2 if any(map(mentions_total, triangles)) else 3
    if len(triangles) < min_group_count:
        return set(), []
    cell_keys = []
    for triangle in triangles.values():
        starts = triangle.timeline.starts[:, None]
        cell_keys.append((starts * _CELL_KEY_BASE + triangle.valuation - starts)[triangle.observed])
    cell_index, distinct_cells = pd.factorize(np.concatenate(cell_keys))
    if len(distinct_cells) * len(triangles) > _MAX_SUBTOTAL_CELLS:
        return set(), []
    group_index = np.repeat(np.arange(len(triangles)), [len(keys) for keys in cell_keys])
    amounts = np.zeros((len(triangles), len(distinct_cells)))
    amounts[group_index, cell_index] = np.nan_to_num(
        np.concatenate([triangle.cumulative[triangle.observed] for triangle in triangles.values()])
    )
    hint = Message(t"To keep it, give {Option('subtotals', 'keep')}.")
    return find_subtotals(list(triangles), amounts, "group", hint, force=is_explicit)


def _reject_continued_groups(tables: Sequence[TableTriangles]) -> None:
    """Raise if a table has only the later ages of another's origins, though the two could not be joined."""
    first_by_start: dict[int, tuple[str, Timeline]] = {}
    for table in tables:
        timeline = next(iter(table.triangles.values())).timeline
        first_name, first = first_by_start.setdefault(timeline.start, (table.name, timeline))
        if timeline.age_months[0] > first.age_months[-1]:
            raise InputError(
                t"{quote_value(table.name)} has only later ages of the origins of {quote_value(first_name)}, "
                t"but does not continue its header. If they are one triangle, give both the same layout and "
                t"consecutive ages. Otherwise select one with {Option('table')} or {Option('sheet')}."
            )
