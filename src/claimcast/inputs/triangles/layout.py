"""The column of each role in a long or wide table of triangles, and the basis and measure of its values."""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np

from claimcast.containers.triangle import GRID_COLUMNS, Measure
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_list, quote_value
from claimcast.core.messages import column_option
from claimcast.inputs import limits
from claimcast.inputs.parsing.amounts import is_numeric_text
from claimcast.inputs.parsing.names import infer_basis, matches_name, mentions_payments, strip_basis
from claimcast.inputs.parsing.periods import join_period_columns, parse_period_column
from claimcast.inputs.parsing.roles import Roles, have_same_partition
from claimcast.inputs.parsing.semantics import CLAIM_NUMBER, infer_measure
from claimcast.inputs.parsing.totals import drop_totals
from claimcast.inputs.schemas import PAYMENT_DATE
from claimcast.inputs.table import Column, Table, combine_codes, fold_label, mark_duplicates
from claimcast.inputs.triangles.options import BASIS_OPTIONS
from claimcast.inputs.triangles.wide import (
    extract_premium_row,
    find_wide_columns,
    is_age_column,
    matches_role,
    melt_triangle,
)

_MAX_CODE_LENGTH = 3


@dataclass(frozen=True, kw_only=True)
class Layout:
    groups: list[Column]
    segments: list[Column]
    origin: Column
    development: Column
    value: Column
    premium: Column | None
    increments: Column | None
    """Increments beside cumulative values, if the user selected neither. The two must agree."""
    other_measure: Column | None
    """The other of two measures, which a separate pass reads."""
    claim: Column | None
    cumulative: bool | None
    stated_measure: Measure
    """The measure that the names in the table state."""
    measure: Measure
    """The measure that the user assigned, or else `stated_measure`."""

    @property
    def has_payment_header(self) -> bool:
        """Whether the development column is named as a payment date."""
        return matches_name(self.development.name, PAYMENT_DATE)


def format_basis(cumulative: bool | None) -> str:
    return "cumulative" if cumulative else "incremental"


def infer_layout(
    roles: Roles, cumulative: bool | None, default_cumulative: bool | None, measure: Measure | None
) -> Layout:
    """Assign every role, and melt a wide table.

    `cumulative` and `measure` come from the user. `default_cumulative` applies if nothing states the basis.
    """
    table = roles.table
    _exclude_exported_columns(roles)
    for role in ("origin", "development"):
        join_period_columns(roles, role)
    wide_columns, prefix = find_wide_columns(roles)
    title_bases = {infer_basis(text) for text in table.headings} - {None}
    if wide_columns and len(title_bases) == 1:
        default_cumulative = title_bases.pop()
    if _is_wide(roles, len(wide_columns)):
        expected_basis = default_cumulative if cumulative is None else cumulative
        origin, development, value = _assign_wide_roles(roles, wide_columns, prefix, expected_basis)
        increments = None
    else:
        drop_totals(table, roles.get_candidates("origin", "development"))
        origin = _select_origin(roles)
        development = _select_development(roles, origin)
        value, increments = _select_value(roles, cumulative)
    basis = _select_basis(value, cumulative, default_cumulative)
    _check_title_basis(table, origin, basis)
    groups, segments = _select_groups(roles, development)
    premium = roles.find_optional_column("premium")
    other_measure = roles.find_column("incurred") or roles.find_column("case")
    claims = (column for column in roles.get_unassigned_columns() if matches_name(column.name, CLAIM_NUMBER))
    stated_measure = _infer_stated_measure(table, origin, development, value)
    return Layout(
        groups=groups,
        segments=segments,
        origin=origin,
        development=development,
        value=value,
        premium=premium,
        increments=increments,
        other_measure=other_measure,
        claim=next(claims, None),
        cumulative=basis,
        stated_measure=stated_measure,
        measure=measure or stated_measure,
    )


def unify_spellings(table: Table, layout: Layout, column: Column) -> None:
    """Give labels of `column` that differ only in case, spacing or a final period their commonest spelling.

    Two triangles that both have a cell stay apart. So do short codes in a list of payments.
    """
    codes, distinct = column.distinct
    if len(distinct) > limits.MAX_TRIANGLES:
        return
    labels: list[str] = distinct.to_pylist()
    spellings: dict[str, list[int]] = {}
    for code, label in enumerate(labels):
        spellings.setdefault(fold_label(label), []).append(code)
    unified = list(labels)
    for key, variants in spellings.items():
        if len(variants) == 1 or not key:
            continue
        rows = np.flatnonzero(np.isin(codes, variants))
        if layout.has_payment_header:
            is_one_group = len(key) > _MAX_CODE_LENGTH
        else:
            keys = [layout.origin, layout.development, *layout.groups, *layout.segments]
            cell_keys = [other.distinct[0][rows] for other in keys if other is not column]
            is_one_group = not mark_duplicates(cell_keys).any()
        if is_one_group:
            spelling = labels[int(np.bincount(codes[rows]).argmax())]
            others = [labels[code] for code in variants if labels[code] != spelling]
            table.add_note(f"Read {format_list(map(quote_value, others))} as {quote_value(spelling)}.")
            for code in variants:
                unified[code] = spelling
    if unified != labels:
        column.relabel(codes, unified)


def _exclude_exported_columns(roles: Roles) -> None:
    """In a table that `to_frame` wrote, the auxiliary columns fill no role by their names."""
    if not set(GRID_COLUMNS) <= {column.name for column in roles.table.columns}:
        return
    auxiliary_names = (*GRID_COLUMNS, "incurred", "company")
    for role, columns in roles.candidates.items():
        if role not in roles.explicit:
            roles.candidates[role] = [column for column in columns if column.name not in auxiliary_names]


def _is_wide(roles: Roles, wide_column_count: int) -> bool:
    """The more roles of a long table have a column, the more headers must be ages or periods."""
    if roles.explicit.get("value"):
        return False
    if all(map(roles.has_candidate, ("origin", "development", "value"))):
        return wide_column_count >= 3
    return wide_column_count >= (2 if roles.has_candidate("value") else 1)


def _assign_wide_roles(
    roles: Roles, wide_columns: list[Column], prefix: str, cumulative: bool | None
) -> tuple[Column, Column, Column]:
    """Melt the table, and return its origin, development and value columns."""
    is_transposed, row_labels, headers, value = melt_triangle(roles, wide_columns, prefix, cumulative)
    if is_transposed:
        origin, development = headers, roles.require_column("development")
    else:
        origin, development = _select_origin(roles), headers
    roles.assigned |= {"origin" if is_transposed else "development": [headers], "value": [value]}
    extract_premium_row(roles, row_labels, origin)
    return origin, development, value


def _select_origin(roles: Roles) -> Column:
    _sort_finest_first(roles, "origin")
    candidates = roles.get_candidates("origin")
    if len(candidates) > 1:  # prefer a calendar year to its sequence number
        roles.candidates["origin"] = sorted(candidates, key=partial(is_age_column, roles.table))
    return roles.require_column("origin", partial(_have_same_periods, roles.table))


def _select_development(roles: Roles, origin: Column) -> Column:
    if "development" not in roles.explicit:
        # Beside an origin, a column "Year" is the valuation. A constant date is that of the extract.
        columns = roles.get_candidates("development") or [
            column
            for column in _get_unclaimed_columns(roles)
            if matches_name(column.name, "year|jahr|variable")
        ]
        roles.candidates["development"] = [
            column for column in columns if len(column.distinct[1]) > 1
        ] or columns
    _sort_finest_first(roles, "development")
    return roles.require_column("development", partial(_have_same_ages, roles.table, origin))


def _select_value(roles: Roles, cumulative: bool | None) -> tuple[Column, Column | None]:
    """Return the value column, and the column of its increments if the two must be checked for agreement."""
    if "value" in roles.explicit:
        return roles.require_column("value"), None
    candidates, unclaimed = roles.get_candidates("value"), _get_unclaimed_columns(roles)
    if not candidates and len(unclaimed) == 1:
        roles.candidates["value"] = unclaimed
    if len(candidates) == 1 and not mentions_payments(candidates[0].name):
        # Incurred amounts or counts must not be selected only because the payments have an unusual name.
        payment_columns = [
            column
            for column in unclaimed
            if mentions_payments(column.name) and is_numeric_text(column.get_text(0))
        ]
        roles.candidates["value"] = [*payment_columns, *candidates]
    column_by_basis = {infer_basis(column.name): column for column in candidates}
    stems = {strip_basis(column.name) for column in candidates}
    if len(candidates) == 2 and set(column_by_basis) == {True, False} and len(stems) == 1:
        roles.candidates["value"] = [column_by_basis[cumulative is not False]]
        return roles.require_column("value"), column_by_basis[False] if cumulative is None else None
    try:
        return roles.require_column("value"), None
    except InputError as error:
        by_measure = {infer_measure([column.name]): column for column in roles.get_candidates("value")}
        if "paid" not in by_measure or "incurred" not in by_measure:
            raise
        incurred_option = column_option("incurred", roles.get_selector(by_measure["incurred"]))
        raise InputError(t"{error.message} To read both, add {incurred_option}.") from None


def _select_groups(roles: Roles, development: Column) -> tuple[list[Column], list[Column]]:
    """Return the columns of the groups and of the segments. Without a group, the segment is the group."""
    _exclude_row_numbers(roles, development)
    has_explicit_segment = bool(roles.explicit.get("segment"))
    is_ungrouped = roles.explicit.get("group") == [] and not has_explicit_segment
    groups = roles.find_label_columns("group")
    segments = [] if is_ungrouped else roles.find_label_columns("segment")
    if segments and not groups:
        groups = roles.assigned.setdefault("group", segments)
        if not has_explicit_segment:  # only an explicit segment prevents pooling
            segments = []
            del roles.assigned["segment"]
    return groups, segments


def _exclude_row_numbers(roles: Roles, development: Column) -> None:
    """A column "Line" with a distinct value in every row holds row numbers, and not lines of business."""
    table = roles.table
    row_count = len(table) // len(development.distinct[1]) if table.melted else len(table)
    if "segment" not in roles.explicit and row_count > 3:
        roles.candidates["segment"] = [
            column
            for column in roles.get_candidates("segment")
            if not (column.name.casefold() == "line" and len(column.distinct[1]) == row_count)
        ]


def _select_basis(value: Column, cumulative: bool | None, default_cumulative: bool | None) -> bool | None:
    """Return the user's basis, that of the column's name, or the default. Raise if the first two differ."""
    stated = infer_basis(value.name)
    if None not in (stated, cumulative) and stated != cumulative:
        raise InputError(
            t"Column {value.title} says that it is {format_basis(stated)}, but is to be read as "
            t"{format_basis(cumulative)}. Choose the right one of {BASIS_OPTIONS}, or another column with "
            t"{column_option('value')}."
        )
    return next((basis for basis in (cumulative, stated, default_cumulative) if basis is not None), None)


def _check_title_basis(table: Table, origin: Column, cumulative: bool | None) -> None:
    title = next((text for text in (origin.name, *table.headings) if infer_basis(text) is not None), None)
    if title is not None and cumulative is not None and infer_basis(title) != cumulative:
        table.add_finding(
            Finding(
                "basis-contradicts-title",
                t"The values are read as {format_basis(cumulative)}, but the table is headed "
                t"{quote_value(title)}. Check {BASIS_OPTIONS}.",
            )
        )


def _infer_stated_measure(table: Table, origin: Column, development: Column, value: Column) -> Measure:
    """Search the value's name, the nearest heading, the corner cell, other headings and the file's name."""
    corner_texts = [
        column.name
        for column in (origin, development)
        if table.melted
        and not (matches_role(column.name, "origin") or matches_role(column.name, "development"))
    ]
    file_terms = (
        [] if re.search("(?i)paid|payment", table.source) else re.findall("(?i)incurred", table.source)
    )
    return infer_measure([value.name, *table.headings[:1], *corner_texts, *table.headings[1:], *file_terms])


def _get_unclaimed_columns(roles: Roles) -> list[Column]:
    """Return the columns that are neither assigned to a role nor candidates for one."""
    candidates = roles.get_candidates(*roles.candidates)
    return [column for column in roles.get_unassigned_columns() if column not in candidates]


def _sort_finest_first(roles: Roles, role: str) -> None:
    """Prefer a date to its year among the candidates for `role`."""
    candidates = roles.get_candidates(role)
    if len(candidates) > 1 and not any(is_age_column(roles.table, column) for column in candidates):
        roles.candidates[role] = sorted(candidates, key=lambda column: -len(column.distinct[1]))


def _have_same_periods(table: Table, first: Column, second: Column) -> bool:
    """Return whether one column only numbers the other's periods, reformats them, or gives their year."""
    try:
        first_periods = parse_period_column(table, first, related=[second])
        second_periods = parse_period_column(table, second, related=[first])
    except InputError:
        return have_same_partition(first, second)
    forms = {first_periods.form, second_periods.form}
    if "number" in forms:
        return have_same_partition(first, second)
    have_same_years = np.array_equal(first_periods.month // 12, second_periods.month // 12)
    return have_same_years and ("year" in forms or have_same_partition(first, second))


def _have_same_ages(table: Table, origin: Column, first: Column, second: Column) -> bool:
    """Return whether two development columns are equivalent, as an age and a valuation year may be."""
    age_columns = [column for column in (first, second) if is_age_column(table, column)]
    if not age_columns:
        return _have_same_periods(table, first, second)
    if len(age_columns) == 2:
        return have_same_partition(first, second)
    try:
        valuations = parse_period_column(table, second if first in age_columns else first, related=[origin])
        lags = valuations.month - parse_period_column(table, origin, related=[first, second]).month
    except InputError:
        return False
    return np.array_equal(combine_codes([lags]), combine_codes([age_columns[0].distinct[0]]))
