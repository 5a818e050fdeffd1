"""The pipeline stages that turn one table into triangles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from claimcast.containers.axes import GRAIN_NAMES, infer_valuation_step
from claimcast.containers.periods import parse_periods
from claimcast.containers.triangle import DEFAULT_GROUP, Measure, Triangle, Triangles, build_triangle
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, deduplicate_findings
from claimcast.core.formatting import format_range, get_natural_sort_key, pluralize, quote_value
from claimcast.core.messages import Message, Option, column_option
from claimcast.inputs import limits
from claimcast.inputs.parsing.amounts import Amounts, reject_mixed_currencies
from claimcast.inputs.parsing.duplicates import reject_duplicates
from claimcast.inputs.parsing.labels import normalize_label
from claimcast.inputs.parsing.names import infer_basis
from claimcast.inputs.parsing.periods import get_distinct_texts
from claimcast.inputs.parsing.roles import Roles
from claimcast.inputs.parsing.semantics import infer_measure
from claimcast.inputs.parsing.totals import parse_amounts_without_totals
from claimcast.inputs.pipeline import Reader
from claimcast.inputs.schemas import TRIANGLE
from claimcast.inputs.table import Table, combine_codes, find_first_rows, match_regex
from claimcast.inputs.triangles import checks, gaps
from claimcast.inputs.triangles.cells import Cells, Coordinates, infer_coordinates
from claimcast.inputs.triangles.exposure import check_triangle_exposure
from claimcast.inputs.triangles.grain import coarsen_triangle, resolve_grains
from claimcast.inputs.triangles.grids import build_triangles
from claimcast.inputs.triangles.labels import resolve_partial_period, rewrite_labels
from claimcast.inputs.triangles.latest_values import find_missing_latest_values
from claimcast.inputs.triangles.layout import Layout, format_basis, infer_layout, unify_spellings
from claimcast.inputs.triangles.options import BASIS_OPTIONS, CELLS_OPTION, RECORDS_OPTION, TriangleOptions
from claimcast.inputs.triangles.payments import sum_payments
from claimcast.inputs.triangles.premium import PremiumTable
from claimcast.inputs.triangles.snapshots import sum_snapshots
from claimcast.inputs.triangles.titles import MAX_NAMED_GROUPS, describe_triangles, remove_projections


@dataclass(frozen=True, kw_only=True)
class TableTriangles:
    """The triangles of one table, with the metadata for combining them with those of other tables."""

    triangles: Triangles
    name: str
    """The table's sheet or title, if the source has several tables."""
    headings: Sequence[str]
    role: Measure | None
    """The measure that the user assigned to the table."""
    stated_measure: Measure
    """The measure that the table's own names state."""
    value_selector: str
    cumulative: bool
    has_payment_dates: bool
    premium_tables: Sequence[PremiumTable] = ()
    """The tables of premium in the same source."""
    absent: str | None = None
    missing_latest: Mapping[str, Message] = field(default_factory=dict)
    """The error for each group in which an open origin lacks its latest value."""


@dataclass(frozen=True)
class TriangleReader(Reader[list[Cells], TableTriangles]):
    """Reads one measure from one table.

    Args:
        options: The user's options.
        cumulative: The basis that the user specified.
        role: The measure that the user assigned to the table.
        default_cumulative: The basis if neither the user nor the table states one.
    """

    schema = TRIANGLE

    options: TriangleOptions
    cumulative: bool | None = None
    role: Measure | None = None
    default_cumulative: bool | None = None

    def parse(self, roles: Roles) -> list[Cells]:
        """Return one set of cells for each form of origin, since groups may differ in that."""
        original = roles.table.copy()
        layout = infer_layout(roles, self.cumulative, self.default_cumulative, self.role)
        partitions = []
        for row_numbers in _partition_by_origin_form(roles.table, layout):
            subtable = original.copy()
            subtable.findings = roles.table.findings
            subtable.drop_rows(~np.isin(subtable.row_ids, row_numbers))
            partitions += self.parse(self.assign_roles(subtable))
        del original  # it references cells that parsing replaces
        return partitions or [_parse_cells(roles, layout, self.options)]

    def build(self, roles: Roles, parsed: list[Cells]) -> TableTriangles:
        first = parsed[0]
        parts = [_build_groups(cells) for cells in parsed]
        return TableTriangles(
            triangles=concatenate_triangles([triangles for triangles, _ in parts]),
            missing_latest={group: error for _, errors in parts for group, error in errors.items()},
            name=roles.table.name,
            headings=first.table.headings,
            role=self.role,
            stated_measure=first.layout.stated_measure,
            value_selector=first.roles.get_selector(first.layout.value),
            cumulative=bool(first.layout.cumulative),
            has_payment_dates=first.coordinates.has_payment_dates,
            absent=self.options.absent,
        )


def concatenate_triangles(parts: Sequence[Triangles]) -> Triangles:
    return Triangles(
        [triangle for part in parts for triangle in part.values()],
        segments={group: segment for part in parts for group, segment in part.segments.items()},
        rejected={group: failure for part in parts for group, failure in part.failures.items()},
        reading=deduplicate_findings(finding for part in parts for finding in part.findings),
    )


def _partition_by_origin_form(table: Table, layout: Layout) -> list[Ints]:
    """Return the row numbers of each form of origin, if some groups have years and others quarters, say."""
    is_origin_header = layout.origin in (table.melted or ())
    if not layout.groups or is_origin_header or any(column.blank.any() for column in layout.groups):
        return []
    codes, texts = get_distinct_texts(table, layout.origin)
    periods = parse_periods([normalize_label(text)[0] for text in texts])
    forms = [period.form if period else "" for period in periods]
    if len(set(forms) - {""}) < 2:
        return []
    groups = combine_codes([column.distinct[0] for column in (*layout.groups, *layout.segments)])
    group_forms = pd.crosstab(groups, np.array(forms)[codes]).idxmax(axis=1).to_numpy()[groups]
    distinct_forms = pd.unique(group_forms)
    return [table.row_ids[group_forms == form] for form in distinct_forms] if len(distinct_forms) > 1 else []


def _parse_cells(roles: Roles, layout: Layout, options: TriangleOptions) -> Cells:
    table = roles.table
    amounts, is_partial = _clean_rows(roles, layout, options)
    groups, group_names, segments = _encode_groups(table, layout)
    values = amounts.parse_column(layout.value, due=np.zeros(len(table), dtype=bool))
    if np.isnan(values[table.usable]).all():
        raise InputError(t"{table.subject} has no value in any cell. Check {column_option('value')}.")
    coordinates = infer_coordinates(table, layout, options, values)
    layout = replace(layout, cumulative=_resolve_basis(table, layout, options, coordinates))
    cells = Cells(
        roles=roles,
        layout=layout,
        options=options,
        group_names=group_names,
        segments=segments,
        source_row_count=len(pd.unique(table.row_ids)),
        groups=groups,
        coordinates=coordinates,
        values=values,
        included=coordinates.ages > 0,
    )
    cells = _parse_remaining_amounts(cells, amounts, is_partial)
    closed_values = _get_closed_values(cells, amounts) if coordinates.is_snapshot else None
    del amounts, values  # `amounts` holds a copy of the text

    reject_mixed_currencies(table)
    checks.reject_invalid_premium(cells)
    if cells.is_summed or coordinates.is_snapshot:
        checks.check_unassigned_columns(cells, is_summed=True)
    return cells if closed_values is None else sum_snapshots(cells, closed_values)


def _clean_rows(roles: Roles, layout: Layout, options: TriangleOptions) -> tuple[Amounts, Bools]:
    """Drop the rows that hold no observation. Return the amounts, and the mask of partial periods."""
    table = roles.table
    if layout.has_payment_header and layout.development.blank.any():
        codes, texts = layout.value.distinct
        is_zero = match_regex(texts, "^[0.,]*$")[codes]
        table.drop_rows(layout.development.blank & is_zero, "claims with no payment")
    keys = [column for column in (layout.origin, layout.development) if column not in (table.melted or ())]
    text_columns = [column for column in roles.get_unassigned_columns() if column.is_text]
    labels = [*layout.groups, *layout.segments, *text_columns]
    amount_columns = [layout.value, layout.premium, layout.increments, layout.other_measure]
    amounts = parse_amounts_without_totals(table, amount_columns, keys=keys, labels=labels)
    row_count = len(table)
    is_partial = rewrite_labels(table, layout, options)
    return amounts if len(table) == row_count else Amounts(table, amount_columns), is_partial


def _encode_groups(table: Table, layout: Layout) -> tuple[Ints, list[str], dict[str, str]]:
    """Return each row's group code, the names and their segments. From now on, an error rejects one group."""
    if not layout.groups:
        return np.zeros(len(table), dtype=np.int64), [DEFAULT_GROUP], {}
    for column in layout.groups:
        unify_spellings(table, layout, column)
    groups, names = table.encode_labels(layout.groups, "group")
    segments = {}
    if layout.segments:
        segment_codes, segment_names = table.encode_labels(layout.segments, "segment")
        spans_segments = (segment_codes != segment_codes[find_first_rows(groups, segment_codes >= 0)]).any()
        if spans_segments:  # one company in several lines
            groups, names = table.encode_labels([*layout.segments, *layout.groups], "group")
        group_segments = segment_names.take(segment_codes[np.unique(groups, return_index=True)[1]])
        segments = dict(zip(names.to_pylist(), group_segments.to_pylist(), strict=True))
    hint = Message(t"Choose another {column_option('group')}.")
    limits.check_limit(table.subject, len(names), limits.MAX_TRIANGLES, "groups", hint)
    table.check_similar_labels(names.to_pylist(), "group")
    table.groups = groups
    return groups, names.to_pylist(), segments


def _resolve_basis(table: Table, layout: Layout, options: TriangleOptions, coordinates: Coordinates) -> bool:
    """Return whether the values are cumulative. Payment records are incremental."""
    if layout.cumulative is None:
        if options.records or (coordinates.has_payment_dates and layout.has_payment_header):
            return False
        raise InputError(
            t"{table.subject} does not say whether its values are cumulative or incremental. Give "
            t"{BASIS_OPTIONS}."
        )
    if options.records and coordinates.is_snapshot:
        raise InputError(t"{RECORDS_OPTION} sums payments, and cumulative values cannot be summed. Omit it.")
    return layout.cumulative


def _parse_remaining_amounts(cells: Cells, amounts: Amounts, is_partial: Bools) -> Cells:
    """Apply the valuation date, then parse the placeholders, which depend on it, and the premium."""
    table, layout, observed = cells.table, cells.layout, cells.observed
    if not observed.any():
        raise InputError(
            t"{table.subject} has no value dated after its origin. Check {column_option('development')}."
        )
    cells, valued_at = resolve_partial_period(cells, is_partial & observed)
    if valued_at is not None:
        cells = _exclude_later_rows(cells, valued_at)
    if amounts.has_placeholders(layout.value):
        valuations = cells.coordinates.valuations
        observed_valuations = pd.Series(np.where(observed & cells.included, valuations, 0))
        latest = observed_valuations.groupby(cells.groups).transform("max").to_numpy()
        is_due = cells.included & (valuations <= latest)
        cells = replace(cells, values=amounts.parse_column(layout.value, due=is_due))
    if layout.premium:
        cells = replace(cells, premium=amounts.parse_column(layout.premium))
    if layout.increments:
        checks.check_increments(cells, layout.increments, amounts.peek_column(layout.increments))
    return cells


def _exclude_later_rows(cells: Cells, valued_at: object) -> Cells:
    coordinates, observed = cells.coordinates, cells.observed
    valuations = coordinates.valuations
    first_start = int(coordinates.origins.starts[observed].min())
    cutoff = coordinates.build_timeline(first_start, first_start, range(1)).parse_valuation(valued_at)
    is_past = valuations <= cutoff
    if not (observed & is_past).any():
        raise InputError(t"Nothing is dated by {valued_at}. Give a later {Option('valued_at')}.")
    included = cells.included & is_past
    if later_count := int((observed & ~is_past).sum()):
        cells.table.add_note(f"Left out {pluralize(later_count, 'value')} dated after {valued_at}.")
        if coordinates.age_unit is None and not coordinates.has_payment_dates:
            # The excluded rows may have been a partial period, which shortened the step.
            step = infer_valuation_step(
                valuations[included], coordinates.ages[included], coordinates.origins.months
            )
            coordinates = replace(coordinates, step=step)
    return replace(cells, coordinates=coordinates, included=included, cutoff=cutoff)


def _get_closed_values(cells: Cells, amounts: Amounts) -> Floats:
    """Return each snapshot's amount once its claim has closed: no case reserve, and incurred equals paid."""
    layout = cells.layout
    if layout.measure == "case":
        return np.zeros(len(cells.values))
    if layout.measure == "incurred" and layout.other_measure:
        return amounts.peek_column(layout.other_measure)
    return cells.values


def _build_groups(cells: Cells) -> tuple[Triangles, dict[str, Message]]:
    """Return the triangles of `cells`, and the errors for `TableTriangles.missing_latest`."""
    table, layout, names = cells.table, cells.layout, cells.group_names
    triangles = _build_from_payments(cells) if cells.is_summed else _build_from_cells(cells)
    has_measure_names = layout.measure == "unknown" and len(names) < MAX_NAMED_GROUPS
    for code, triangle in triangles.items():
        measure = infer_measure([names[code]]) if has_measure_names else layout.measure
        triangles[code] = replace(triangle, measure=measure)
    triangles = describe_triangles(cells, triangles)
    checks.check_sign(table, triangles)

    order = sorted(range(len(names)), key=lambda code: get_natural_sort_key(names[code]))
    members = [triangles[code] for code in order if code in triangles]
    rejected = {
        names[code]: table.rejected.get(code)
        or Message(f"The group {quote_value(names[code])} has no value.")
        for code in order
        if code not in triangles
    }
    # `attach_incurred` reports the groups whose second measure is merely blank.
    is_second_measure = layout.measure in ("incurred", "case") and layout.other_measure is not None
    if rejected and (table.rejected or not is_second_measure):
        table.add_findings(
            Finding("groups-rejected", t"Could not be read. {reason}").with_scope(group)
            for group, reason in rejected.items()
        )
    findings = cells.roles.build_findings(_format_summary(cells, members))
    result = Triangles(members, segments=cells.segments, rejected=rejected, reading=findings)
    return result, find_missing_latest_values(cells, triangles)


def _build_from_payments(cells: Cells) -> dict[int, Triangle]:
    """Return the triangle of each group code, for a table in which no row means nothing paid."""
    if not cells.has_partial_period:
        return sum_payments(cells)
    # The steps between the table's valuations have no rows because they are not reported.
    valuations = np.unique(cells.coordinates.valuations[cells.observed])
    triangles = build_triangles(cells, zero_until=cells.cutoff)
    for code, triangle in triangles.items():
        increments = np.where(np.isin(triangle.valuation, valuations), triangle.incremental, np.nan)
        triangles[code] = build_triangle(
            triangle.group, increments, False, triangle.premium, triangle.timeline
        )
    return _resample_triangles(cells, triangles)


def _resample_triangles(cells: Cells, triangles: Mapping[int, Triangle]) -> dict[int, Triangle]:
    """Return `triangles` on evenly spaced ages, at the grains that the user asks for."""
    coordinates, options, cumulative = cells.coordinates, cells.options, bool(cells.layout.cumulative)
    origin_months, step = resolve_grains(coordinates, options)
    changes_grain = (origin_months, step) != (coordinates.origins.months, coordinates.step)
    closes = cells.layout.measure == "case" and options.absent == "closed"

    def coarsen(triangle: Triangle) -> Triangle | None:
        if not changes_grain:
            return triangle
        target_step = max(step, triangle.timeline.age_step)
        return coarsen_triangle(triangle, origin_months, target_step, options.year_start, closes=closes)

    results = {}
    for code, triangle in triangles.items():
        result = coarsen(triangle)
        has_gaps = result is None or checks.find_missing_cells(result).any()
        is_uneven = cells.has_partial_period or (
            options.records is None and gaps.has_uneven_schedule(triangle, cumulative)
        )
        if has_gaps and is_uneven:
            result = coarsen(gaps.regularize_schedule(cells.table, triangle, cumulative))
        if result is None:
            is_missing = checks.find_missing_cells(triangle)
            cell = f", such as {checks.format_first_cell(triangle, is_missing)}," if is_missing.any() else ""
            zero_option = Option("absent", "closed") if cells.layout.measure == "case" else RECORDS_OPTION
            raise InputError(
                t"Unknown cells{cell} would change the amount to date at that grain. If no row means no "
                t"amount, give {zero_option}. Otherwise omit {Option('grain')} and "
                t"{Option('development_grain')}."
            )
        results[code] = result
    if cells.layout.measure != "case":
        check_triangle_exposure(cells, triangles, origin_months, step)
    return results


def _build_from_cells(cells: Cells) -> dict[int, Triangle]:
    """Return the triangle of each group code, for a table in which each row is one cell."""
    table, layout, coordinates, options = cells.table, cells.layout, cells.coordinates, cells.options
    cumulative = bool(layout.cumulative)
    resolve_grains(coordinates, options)
    reject_duplicates(
        cells.roles,
        [cells.groups, coordinates.origins.starts, coordinates.ages],
        layout.origin if layout.development in (table.melted or ()) else layout.development,
        "origin and development",
        label_role="group",
        hint="" if cumulative or table.melted else Message(t"add them up with {RECORDS_OPTION}"),
    )
    if not coordinates.is_snapshot:
        checks.check_unassigned_columns(cells, is_summed=False)
    if not options.records:
        gaps.reject_outlying_labels(cells)
    triangles = build_triangles(cells)
    is_balance = cumulative and layout.measure == "case"
    may_omit_zeros = options.records is None and not (is_balance or coordinates.is_snapshot or options.absent)
    omits_zeros = may_omit_zeros and gaps.has_omitted_zeros(cells, triangles)
    if omits_zeros:
        table.add_finding(
            Finding(
                "gaps-read-as-zero",
                t"The table seems to list only the cells in which something was paid, so the others are read "
                t"as nothing paid. If they are unknown, give {CELLS_OPTION}.",
            )
        )
        if not cumulative:
            return _build_from_payments(cells)
    if is_balance and options.absent == "closed" and not coordinates.is_snapshot:
        triangles = {code: gaps.fill_closed_cells(triangle) for code, triangle in triangles.items()}
    elif omits_zeros or options.records:
        valuation = max(triangle.latest_valuation for triangle in triangles.values())
        triangles = {code: gaps.fill_unchanged_cells(item, valuation) for code, item in triangles.items()}
    checks.check_empty_origins(cells, triangles)
    if cells.cutoff is None:
        triangles = remove_projections(table, triangles)
        triangles = checks.remove_padding(table, triangles, cumulative)
    if infer_basis(layout.value.name) is None and layout.measure != "case":
        checks.check_basis(table, triangles, cumulative)
    if not cumulative:
        checks.check_first_age(cells, triangles)
    triangles = _resample_triangles(cells, triangles)
    if options.records is None and not is_balance:
        triangles = gaps.reject_sparse_triangles(cells, triangles)
    checks.check_missing_cells(table, triangles, cumulative)
    return triangles


def _format_summary(cells: Cells, triangles: list[Triangle]) -> str:
    oldest = min(triangles, key=lambda triangle: triangle.timeline.start)
    newest = max(triangles, key=lambda triangle: triangle.timeline.starts[-1])
    latest = max(triangles, key=lambda triangle: triangle.latest_valuation)
    timeline = max(triangles, key=lambda triangle: len(triangle.ages)).timeline
    labels = format_range(timeline.ages[0], timeline.ages[-1])
    months = format_range(timeline.age_months[0], timeline.age_months[-1])
    ages = f"{months} months" if labels == months else f"{labels} ({months} months)"
    rows = pluralize(cells.source_row_count, "payment" if cells.coordinates.has_payment_dates else "row")
    return (
        f"{rows}, {format_basis(cells.layout.cumulative)}, in {pluralize(len(triangles), 'triangle')}. "
        f"Origins {format_range(oldest.origins[0], newest.origins[-1])} by "
        f"{GRAIN_NAMES[timeline.origin_months]}, ages {ages}, as of "
        f"{latest.valuation_label(latest.latest_valuation)}"
    )
