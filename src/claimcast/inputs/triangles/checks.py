"""Checks of one table: its gaps, padding, basis, sign and premium, and rows that must not be summed."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from claimcast.containers.triangle import DEFAULT_GROUP, Triangle, truncate_triangle
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Location, Severity
from claimcast.core.formatting import format_list, pluralize, quote_value
from claimcast.core.messages import Message, Option, column_option, where_option
from claimcast.inputs.parsing.names import compact_name, matches_name
from claimcast.inputs.parsing.semantics import find_incompatible_values
from claimcast.inputs.table import Column, Table, combine_codes, find_first_rows
from claimcast.inputs.triangles.cells import Cells
from claimcast.inputs.triangles.options import BASIS_OPTIONS, INCREMENTAL_OPTION, RECORDS_OPTION

MIN_STATIONARY_PROBABILITY = 0.01**2
"""Diagonals without any change are padding if they are less probable than this."""

_MIN_BASIS_CHECK_STEPS = 6
_MAX_CATEGORY_COUNT = 12
_MIN_PAIRED_SHARE = 0.8
_CATEGORY_SAMPLE_SIZE = 1009
_PAIRING_SAMPLE_SIZE = 50_000
_HASH_MULTIPLIER = 7919
_CATEGORY_NAME_PATTERN = (
    "(?:transaction|trans|payment|movement|amount|value|record)(?:type|kind)|measure|metric|basis|"
    "(?:buchungs|zahlungs)art|type|kind|art|sollhaben(?:kennzeichen)?|sh|debitcredit|drcr|sign|vorzeichen"
)


def locate_first_cell(triangle: Triangle, mask: Bools) -> Location:
    """Return the earliest valued cell in `mask`, so that `Triangles.as_of` can tell whether any remains."""
    origin_index, age_index = np.argwhere(mask)[triangle.valuation[mask].argmin()].tolist()
    return Location(origin=triangle.origins[origin_index], age=triangle.ages[age_index])


def format_first_cell(triangle: Triangle, mask: Bools) -> str:
    """Return the address of the first cell in `mask`, as an example in a message about all groups."""
    group = "" if triangle.group == DEFAULT_GROUP else f" of group {quote_value(triangle.group)}"
    return format_cell(locate_first_cell(triangle, mask)) + group


def format_cell(location: Location) -> str:
    return f"origin {location.origin} at age {location.age}"


def scope_to_group(finding: Finding, group: str) -> Finding:
    """Return `finding` with the scope `group`, so that it is removed with that group."""
    return finding if group == DEFAULT_GROUP else finding.with_scope(group)


def find_missing_cells(triangle: Triangle) -> Bools:
    """Return the mask of unknown cells between the first and the latest diagonal."""
    valuation = triangle.valuation
    is_missing = ~triangle.observed & (valuation <= triangle.latest_valuation)
    is_before_history = valuation < valuation[triangle.observed].min()
    if is_before_history.sum() > 1:  # the corner cell alone is a gap, and not a later start of the history
        is_missing &= ~is_before_history
    return is_missing


def check_missing_cells(table: Table, triangles: Mapping[int, Triangle], cumulative: bool) -> None:
    findings = []
    for triangle in triangles.values():
        mask = find_missing_cells(triangle)
        if not mask.any():
            continue
        cell_count, location = pluralize(int(mask.sum()), "cell"), locate_first_cell(triangle, mask)
        message = Message(f"Unknown: {cell_count} up to the latest valuation, first {format_cell(location)}.")
        if not cumulative:
            message = Message(t"{message} If nothing was paid there, give {RECORDS_OPTION}.")
        message += _describe_isolated_cell(triangle)
        findings.append(scope_to_group(Finding("cells-missing", message, location=location), triangle.group))
    table.add_findings(findings)


def _describe_isolated_cell(triangle: Triangle) -> Message:
    """Return a hint if the latest diagonal has one cell, such as a budget, which moves the valuation."""
    is_latest = triangle.valuation == triangle.latest_valuation
    earlier_valuations = triangle.valuation[triangle.observed & ~is_latest]
    if (is_latest & triangle.observed).sum() > 1 or is_latest.sum() < 3 or not len(earlier_valuations):
        return Message()
    cell = locate_first_cell(triangle, is_latest & triangle.observed)
    return Message(
        t" The latest diagonal has only origin {cell.origin} at age {cell.age}. If that is no observation, "
        t"give {Option('valued_at', triangle.valuation_label(int(earlier_valuations.max())))}."
    )


def check_first_age(cells: Cells, triangles: Mapping[int, Triangle]) -> None:
    """Raise for increments whose first age is later than the first period."""
    coordinates = cells.coordinates
    first_age = next(iter(triangles.values())).timeline.age_months[0]
    if first_age >= coordinates.step + max(coordinates.step, coordinates.origins.months):
        raise InputError(
            t"The increments start at {first_age} months, so they exclude all earlier payments. Add those. "
            t"If nothing was paid earlier, or the first increment includes it, give {RECORDS_OPTION}."
        )


def check_empty_origins(cells: Cells, triangles: Mapping[int, Triangle]) -> None:
    """Report leading and trailing origins that have rows but no value. Past trailing ones are a warning."""
    origins = cells.coordinates.origins
    bounds = np.zeros((len(cells.group_names), 2), dtype=np.int64)
    for code, triangle in triangles.items():
        bounds[code] = triangle.timeline.starts[[0, -1]]
    first_starts, last_starts = bounds[cells.groups].T
    is_trailing = origins.starts > last_starts
    is_omitted = cells.included & np.isin(cells.groups, list(triangles))
    is_omitted &= is_trailing | (origins.starts < first_starts)
    if not is_omitted.any():
        return
    latest_valuation = max(triangle.latest_valuation for triangle in triangles.values())
    omitted_groups, omitted_starts = cells.groups[is_omitted], origins.starts[is_omitted]
    findings = []
    for code in np.unique(omitted_groups).tolist():
        triangle, starts = triangles[code], np.unique(omitted_starts[omitted_groups == code])
        labels = [origins.format_label(start) for start in starts.tolist()]
        has_past_origin = ((starts > triangle.timeline.starts[-1]) & (starts < latest_valuation)).any()
        finding = Finding(
            "empty-origins-omitted",
            f"Left out origins where they have no value: {format_list(labels)}.",
            severity=Severity.WARNING if has_past_origin else Severity.NOTE,
            location=Location(origin=labels[0]),
        )
        findings.append(scope_to_group(finding, triangle.group))
    cells.table.add_findings(findings)


def remove_padding(table: Table, triangles: dict[int, Triangle], cumulative: bool) -> dict[int, Triangle]:
    """Remove future cells that a spreadsheet filled with zeros. Raise if they may also be observations."""
    members = list(triangles.values())
    valuations = np.concatenate([triangle.valuation[triangle.observed] for triangle in members])
    levels = np.concatenate([triangle.cumulative[triangle.observed] for triangle in members])
    changes = np.concatenate([triangle.incremental[triangle.observed] for triangle in members])
    newest_valuation = max(int(triangle.valuation[-1, 0]) for triangle in members)
    has_change = np.abs(changes) > 0
    if not has_change.any():
        return triangles
    format_valuation = members[0].valuation_label
    last_period = format_valuation(int(valuations.max()))

    if cumulative and (levels != 0).any():
        end = int(valuations[levels != 0].max())
        is_later = valuations > end
        max_drop_count = 1 if end > newest_valuation else 0
        if (changes[is_later] != 0).sum() > max_drop_count:
            table.add_finding(
                Finding(
                    "zero-padding-omitted",
                    t"Left out {pluralize(int(is_later.sum()), 'zero')} after {format_valuation(end)}, as "
                    t"padding. If they were observed, give {Option('valued_at', last_period)}.",
                    location=Location(period=format_valuation(end)),
                )
            )
            truncated = {code: truncate_triangle(triangle, end) for code, triangle in triangles.items()}
            return {code: triangle for code, triangle in truncated.items() if triangle is not None}

    # Zero increments, or cumulative amounts that are carried forward, would hide the reserve.
    end = int(valuations[has_change].max())
    is_later = valuations > end
    age_index = np.concatenate([np.nonzero(triangle.observed)[1] for triangle in members])
    peer_has_change = has_change[~is_later & np.isin(age_index, age_index[is_later])]
    ends_at_newest_origin = (
        end < newest_valuation + members[0].timeline.origin_months
        and (valuations > max(end, newest_valuation)).any()
    )
    # The rates are by age, since late ages may have no change where early ones always have.
    change_counts = np.bincount(age_index[~is_later], has_change[~is_later], age_index.max() + 1)
    change_rates = change_counts / (np.bincount(age_index[~is_later], minlength=len(change_counts)) + 1)
    is_improbable = (1 - change_rates)[age_index[is_later]].prod() < MIN_STATIONARY_PROBABILITY
    if peer_has_change.any() and ((ends_at_newest_origin and peer_has_change.mean() > 0.5) or is_improbable):
        period = format_valuation(max(end, newest_valuation) if ends_at_newest_origin else end)
        raise InputError(
            t"Nothing changes after {period}, in {pluralize(int(is_later.sum()), 'cell')} up to "
            t"{last_period}. If those cells only fill the future, give {Option('valued_at', period)}. If "
            t"they were observed, give {Option('valued_at', last_period)}."
        )
    return triangles


def check_sign(table: Table, triangles: Mapping[int, Triangle]) -> None:
    """Report payments with the negative sign of an accounting report, which would negate the reserve."""
    amounts = np.concatenate([triangle.cumulative[triangle.observed] for triangle in triangles.values()])
    if (amounts < 0).sum() > max(2, 9 * int((amounts > 0).sum())):
        table.add_finding(
            Finding(
                "amounts-negative",
                "The amounts are negative, and are read as recoveries. If they are claims, as a ledger or an "
                "annual report may show them, change their sign.",
            )
        )


def check_basis(table: Table, triangles: Mapping[int, Triangle], cumulative: bool) -> None:
    """Report amounts that contradict their basis: increments decay with age, and cumulative ones do not."""
    step_count = decrease_count = 0
    last_total = peak_total = 0.0
    for triangle in triangles.values():
        amounts = triangle.cumulative if cumulative else triangle.incremental
        before, after = amounts[:, :-1], amounts[:, 1:]
        has_pair = (before > 0) & ~np.isnan(after)
        step_count += int(has_pair.sum())
        decrease_count += int((has_pair & (after < 0.9 * before)).sum())
        oldest_amounts = amounts[0][~np.isnan(amounts[0])]
        if len(oldest_amounts) > 2:
            last_total += oldest_amounts[-1]
            peak_total += oldest_amounts.max()
    if step_count < _MIN_BASIS_CHECK_STEPS or peak_total <= 0:
        return
    looks_incremental = decrease_count > 0.6 * step_count and last_total < 0.3 * peak_total
    looks_cumulative = decrease_count <= 0.12 * step_count and last_total > 0.7 * peak_total
    if cumulative and looks_incremental:
        problem = "are read as cumulative, but they look incremental: they decay with age"
    elif not cumulative and looks_cumulative:
        problem = "are read as increments, but they look cumulative: they rarely fall with age"
    else:
        return
    if any(finding.code == "basis-contradicts-title" for finding in table.findings):
        option = INCREMENTAL_OPTION if cumulative else Option("cumulative", True)
        raise InputError(t"The amounts {problem}, and their title says so too. Give {option}.")
    table.add_finding(Finding("basis-contradicts-amounts", t"The amounts {problem}. Check {BASIS_OPTIONS}."))


def reject_invalid_premium(cells: Cells) -> None:
    """Reject the groups with a negative premium, or with several premiums for one origin."""
    table, column, premium = cells.table, cells.layout.premium, cells.premium
    if column is None or premium is None:
        return
    alternative = Message(t"or leave the column out with {column_option('premium', '')}")
    table.reject_cells(premium < 0, column, t"is a negative premium. Correct it, {alternative}.")
    has_premium = ~np.isnan(premium) & cells.included
    first_rows = find_first_rows(combine_codes([cells.groups, cells.coordinates.origins.starts]), has_premium)
    table.reject_cells(
        has_premium & ~np.isclose(premium, premium[first_rows], rtol=1e-9, atol=0),
        column,
        lambda position: Message(
            t"differs from the premium of the same origin in row {table.rows[first_rows[position]]}. Give "
            t"each origin one premium, {alternative}."
        ),
    )


def check_increments(cells: Cells, column: Column, increments: Floats) -> None:
    """Raise if the `increments` in `column` are not those of the cumulative values, up to rounding."""
    coordinates = cells.coordinates
    rows = np.lexsort((coordinates.ages, coordinates.origins.starts, cells.groups))
    rows = rows[cells.observed[rows]]
    levels = cells.values[rows]
    is_next_age = (
        (np.diff(coordinates.ages[rows]) == coordinates.step)
        & (np.diff(coordinates.origins.starts[rows]) == 0)
        & (np.diff(cells.groups[rows]) == 0)
    )
    tolerance = 1e-4 * np.abs(levels[1:]) + (0.0101 if (levels % 1).any() else 1.01)
    differs = is_next_age & (np.abs(np.diff(levels) - increments[rows][1:]) > tolerance)
    if differs.any():
        raise InputError(
            t"{cells.table.format_location(int(rows[1:][differs][0]), column)} disagrees with column "
            t"{cells.layout.value.title}. Choose one of them with {BASIS_OPTIONS}."
        )


def check_unassigned_columns(cells: Cells, *, is_summed: bool) -> None:
    """Check for a column without a role that separates gross from net, or payments from reserves."""
    table = cells.table
    filtered_names = {compact_name(name) for name in table.options.get("where") or ()}
    sample_rows = np.arange(0, len(table), len(table) // _CATEGORY_SAMPLE_SIZE + 1)
    for column in cells.roles.get_unassigned_columns():
        if column is cells.layout.claim or filtered_names & {
            compact_name(column.name),
            str(column.index + 1),
        }:
            continue
        if len(column.take(sample_rows).distinct[1]) <= _MAX_CATEGORY_COUNT:
            _check_categories(cells, column, is_summed)


def _check_categories(cells: Cells, column: Column, is_summed: bool) -> None:
    table = cells.table
    categories = column.distinct[1][: 5 * _MAX_CATEGORY_COUNT].to_pylist()
    if len(categories) < 2:
        return
    incompatible = find_incompatible_values(categories)
    has_paired_rows = is_summed and len(categories) <= _MAX_CATEGORY_COUNT and _has_paired_rows(cells, column)
    examples, selector = incompatible or categories, cells.roles.get_selector(column)
    values = format_list(map(quote_value, examples), 4)
    hint = Message(
        t"Keep one with {where_option(selector, examples[0])}, or separate them with "
        t"{column_option('group', selector)}."
    )
    identifies_claims = cells.layout.claim is not None or cells.coordinates.has_accident_dates
    if incompatible or (has_paired_rows and identifies_claims):
        reason = "which must not be added up" if incompatible else "with the same claims and dates under each"
        raise InputError(
            t"Column {column.title} of {table.source or 'the table'} has the values {values}, {reason}. "
            t"{hint} If they do add up, list each of them in {Option('where')}."
        )
    if has_paired_rows or (is_summed and matches_name(column.name, _CATEGORY_NAME_PATTERN)):
        table.add_finding(
            Finding(
                "categories-combined",
                t"Added up the rows of every {column.title}: {values}. {hint}",
                location=table.locate(column=column),
            )
        )


def _has_paired_rows(cells: Cells, column: Column) -> bool:
    """Return whether nearly all rows of one category have the claim and dates of a row in another."""
    coordinates, layout = cells.coordinates, cells.layout
    rows = np.flatnonzero(cells.observed)
    if len(rows) > _PAIRING_SAMPLE_SIZE:  # sample whole cells, so that pairs stay together
        bucket_count = len(rows) // _PAIRING_SAMPLE_SIZE + 1
        buckets = (
            coordinates.origins.starts[rows] * _HASH_MULTIPLIER + coordinates.ages[rows]
        ) % bucket_count
        rows = rows[buckets == buckets[0]]
    keys = [key.take(rows).distinct[0] for key in (layout.claim, layout.origin, layout.development) if key]
    frame = pd.DataFrame(
        {"key": combine_codes([cells.groups[rows], *keys]), "category": column.distinct[0][rows]}
    ).drop_duplicates()
    pairing = frame["key"].duplicated(keep=False).groupby(frame["category"]).agg(["mean", "size"])
    return bool(((pairing["mean"] > _MIN_PAIRED_SHARE) & (pairing["size"] > 2)).any())
