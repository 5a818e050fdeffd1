"""Wide triangles: their columns, their orientation and their premium row."""

import re
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd

from claimcast.containers.periods import parse_periods
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import quote_value
from claimcast.core.messages import Message, column_option
from claimcast.inputs.parsing.ages import parse_development_age
from claimcast.inputs.parsing.amounts import Amounts
from claimcast.inputs.parsing.labels import is_label, normalize_label, parse_label
from claimcast.inputs.parsing.names import matches_name
from claimcast.inputs.parsing.periods import get_distinct_texts
from claimcast.inputs.parsing.roles import Roles
from claimcast.inputs.parsing.semantics import ULTIMATE
from claimcast.inputs.parsing.totals import drop_totals
from claimcast.inputs.parsing.wide import find_axis_columns, find_row_label_column, melt_columns
from claimcast.inputs.schemas import TRIANGLE
from claimcast.inputs.table import Column, Table

type AxisKind = Literal["periods", "ages", "origins", "numbers"]
"""Calendar periods, ages, numbered origins, or numbers that may be either ages or origins."""

_CORNER_SEPARATOR_PATTERN = r"[\\/|]| by | vs "
_MAX_HEADER_LENGTH = 100
_MIN_ORIENTATION_SIZE = 4
_MAX_PATTERN_MISFIT = 0.6
_MIN_MISFIT_MARGIN = 0.4
_MIN_LOG_DECAY = 0.7


def matches_role(name: str, role: str) -> bool:
    """Return whether `name` is one of the primary column names of `role`."""
    return matches_name(name, TRIANGLE.vocabulary[role].primary)


def is_amount_name(name: str) -> bool:
    return matches_name(name, f"{TRIANGLE.vocabulary['value'].primary}|case(?:reserves?)?|outstanding|os")


def is_age_column(table: Table, column: Column) -> bool:
    """Return whether the majority of `column` is development ages, and not calendar periods."""
    codes, texts = get_distinct_texts(table, column)
    is_age = np.array([parse_development_age(normalize_label(text)[0]) is not None for text in texts])[codes]
    return bool(is_age.sum() > (~column.blank).sum() / 2)


def group_columns_by_prefix(table: Table) -> dict[str, list[tuple[Column, str]]]:
    """Return the columns such as "paid_12" or "Paid at 12/31/2023", each with its age or valuation."""
    columns_by_prefix: dict[str, list[tuple[Column, str]]] = {}
    for column in table.columns:
        header = column.name[:_MAX_HEADER_LENGTH]
        if match := re.fullmatch(r"(?i)(\D+?)(?: as of| as at| at)?[ _.@]*(\d.*)", header):
            prefix, label = match.groups()
            if is_amount_name(prefix) and (label.isdecimal() or parse_label(label)):
                columns_by_prefix.setdefault(prefix, []).append((column, label))
    return columns_by_prefix


def find_wide_columns(roles: Roles) -> tuple[list[Column], str]:
    """Return the columns whose headers are ages or periods, and their prefix, such as "paid" in "paid_12"."""
    table = roles.table
    for column, next_column in pairwise(table.columns):
        if (column.name + next_column.name).upper() == "NN+1":  # French notation: N, N+1, N+2
            column.name += "+0"
    if columns := find_axis_columns(roles, _is_axis_header):
        next_index = table.columns.index(columns[-1]) + 1
        if len(columns) > 1 and next_index < len(table.columns):
            next_column = table.columns[next_index]
            if matches_name(next_column.name, ULTIMATE) and next_column not in roles.get_candidates(
                *roles.explicit
            ):
                columns = [*columns, next_column]
        return columns, ""
    columns_by_prefix = group_columns_by_prefix(table)
    if len(columns_by_prefix) != 1 or roles.has_candidate("development"):
        return [], ""
    ((prefix, members),) = columns_by_prefix.items()
    for column, label in members:
        column.name = label
    return [column for column, _ in members], prefix


def melt_triangle(
    roles: Roles, wide_columns: list[Column], prefix: str, cumulative: bool | None
) -> tuple[bool, Column, Column, Column]:
    """Return whether the headers are origins, and the melted columns of row labels, headers and values."""
    candidates = roles.get_candidates("origin", "development")
    row_labels = candidates[0] if candidates else find_row_label_column(roles, wide_columns, "origin")
    drop_totals(roles.table, roles.get_candidates("origin") or [row_labels])
    is_transposed = _is_transposed(roles, row_labels, wide_columns, cumulative)
    if is_transposed:
        roles.candidates |= {"origin": [], "development": [row_labels]}
    elif not roles.has_candidate("origin"):
        roles.candidates |= {"origin": [row_labels], "development": []}
    headers, values = melt_columns(roles, wide_columns, prefix)
    return is_transposed, row_labels, headers, values


def extract_premium_row(roles: Roles, row_labels: Column, origin: Column) -> None:
    """Convert a row of premiums, whose headers are the origins, to a premium column of the melted table."""
    table = roles.table
    codes, texts = get_distinct_texts(table, row_labels)
    is_premium = np.array([matches_role(text, "premium") for text in texts])[codes]
    if not (is_premium.any() and table.melted):
        return
    is_role_open = "premium" not in roles.explicit and not roles.has_candidate("premium")
    headers, values = table.melted
    name = row_labels.get_text(int(is_premium.argmax()))
    row_by_origin = {
        normalize_label(headers.get_text(row))[0]: row for row in np.flatnonzero(is_premium).tolist()
    }
    codes, texts = get_distinct_texts(table, origin)
    premium_rows = np.array([row_by_origin.get(normalize_label(text)[0], -1) for text in texts])[codes]
    if is_role_open and len(row_by_origin) == is_premium.sum() and (premium_rows[~is_premium] >= 0).any():
        column = values.take_or_blank(premium_rows)
        column.name = name
        column.locations = np.array(
            [table.format_location(row, values) for row in np.maximum(premium_rows, 0)]
        )
        table.columns.append(column)
        roles.candidates["premium"] = [column]
        table.drop_rows(is_premium)
    else:
        description = f"{quote_value(name)}, which does not give one premium for each origin"
        table.drop_rows(is_premium, description, is_warning="premium" not in roles.explicit)


def _is_axis_header(name: str) -> bool:
    label, open_end = normalize_label(name)
    return bool(
        parse_development_age(label) or (is_label(name) and (open_end or label != name or name == "N"))
    )


def _is_transposed(
    roles: Roles, row_labels: Column, wide_columns: list[Column], cumulative: bool | None
) -> bool:
    """Return whether the headers are the origins, from the user's roles, the labels, or the amounts."""
    if roles.explicit.get("origin") or roles.explicit.get("development"):
        return not roles.explicit.get("origin")
    _, labels = get_distinct_texts(roles.table, row_labels)
    headers = [column.name for column in wide_columns]
    row_kind, header_kind = _classify_axis(labels), _classify_axis(headers)
    has_development_corner = roles.has_candidate("development") and not roles.has_candidate("origin")
    if row_kind in ("numbers", "origins") and header_kind == "periods":
        return not _are_abbreviated_years(labels, headers)
    if row_kind == header_kind == "periods":
        are_headers_earlier = _compare_header_dates(row_labels, wide_columns)
        return has_development_corner if are_headers_earlier is None else are_headers_earlier
    if row_kind != header_kind:
        return row_kind == "ages" or (header_kind in ("periods", "origins") and row_kind != "periods")
    if row_kind != "numbers" or len(roles.get_candidates("origin")) > 1:
        return has_development_corner
    return _is_numbered_table_transposed(roles, row_labels, wide_columns, cumulative)


def _are_abbreviated_years(labels: list[str], headers: list[str]) -> bool:
    """Return whether the row `labels` are the years of the `headers` in two digits."""
    years = {normalize_label(header)[0][2:4] for header in headers}
    suffixes = (normalize_label(label)[0].lstrip("'")[-2:] for label in labels if is_label(label))
    return all(len(suffix) == 2 and suffix in years for suffix in suffixes) and min(labels) != "01"


def _is_numbered_table_transposed(
    roles: Roles, row_labels: Column, wide_columns: list[Column], cumulative: bool | None
) -> bool:
    """A corner cell may name either axis, so the amounts must not contradict it."""
    table = roles.table
    corner_parts = re.split(_CORNER_SEPARATOR_PATTERN, row_labels.name)
    row_axis_name = corner_parts[0] if len(corner_parts) > 1 else ""
    if matches_role(row_axis_name, "development"):
        expected, is_stated = True, True
    elif roles.has_candidate("origin") or matches_role(row_axis_name, "origin"):
        expected, is_stated = False, True
    else:
        has_origin_heading = any(matches_role(heading, "origin") for heading in table.headings[:1])
        expected, is_stated = roles.has_candidate("development") or has_origin_heading, False

    amounts = Amounts(table.copy(), wide_columns)
    frame = pd.DataFrame(
        {
            label.value: amounts.peek_column(column)
            for column in wide_columns
            if (label := parse_label(column.name))
        }
    )
    grid = frame.groupby(_parse_row_positions(row_labels)).sum(min_count=1).sort_index(axis=1).to_numpy()
    if min(grid.shape) < _MIN_ORIENTATION_SIZE or cumulative is None:
        return expected
    inferred = _infer_transposition(grid, cumulative)
    selector = roles.get_selector(row_labels)
    hint = Message(
        t"Give {column_option('origin', selector)} if each row is an origin, or "
        t"{column_option('development', selector)} if each row is an age."
    )
    is_unconfirmed = inferred is None and not is_stated
    if (inferred is not None and inferred != expected) or (is_unconfirmed and expected):
        raise InputError(
            t"{table.subject} numbers both its rows and its columns, and its corner and its amounts do not "
            t"agree on which are the origins. {hint}"
        )
    if is_unconfirmed:
        table.add_finding(
            Finding(
                "orientation-assumed",
                t"The rows are read as the origins, but neither the labels nor the amounts show it. {hint}",
            )
        )
    return expected


def _classify_axis(texts: list[str]) -> AxisKind:
    labels = [normalize_label(text)[0] for text in texts if parse_label(text)]
    parsed_labels = [parsed for label in labels if (parsed := parse_label(label))]
    if not parsed_labels or sum(parsed.is_period for parsed in parsed_labels) > len(parsed_labels) / 2:
        return "periods"
    numbers = np.unique([parsed.value for parsed in parsed_labels])
    has_age_notation = sum(period is None for period in parse_periods(labels)) > len(labels) / 2
    if has_age_notation or (len(numbers) > 1 and np.median(np.diff(numbers)) in (3, 6, 12)):
        return "ages"
    spans_century = numbers[0] == 0 and numbers[-1] == 99 and len(numbers) < 50
    are_two_digit_years = len(numbers) > 2 and (numbers[0] >= 10 or spans_century)
    if are_two_digit_years or numbers[0] < 0 or not any(map(parse_development_age, labels)):
        return "origins"
    return "numbers"


def _parse_row_positions(row_labels: Column) -> Floats:
    """Return the age or the month count of each row's label, or NaN."""
    codes, texts = row_labels.distinct
    return np.array([label.value if label else np.nan for label in map(parse_label, texts.to_pylist())])[
        codes
    ]


def _compare_header_dates(row_labels: Column, wide_columns: list[Column]) -> bool | None:
    """Return True if no amount has a header year after its row's, False for the reverse, and else None."""
    row_years = _parse_row_positions(row_labels) // 12
    has_earlier_header = has_later_header = False
    for column in wide_columns:
        if label := parse_label(column.name):
            years = row_years[column.nonzero]
            has_earlier_header |= bool((label.value // 12 < years).any())
            has_later_header |= bool((label.value // 12 > years).any())
    return None if has_earlier_header == has_later_header else has_earlier_header


def _infer_transposition(grid: Floats, cumulative: bool) -> bool | None:
    """Return whether the amounts develop down the columns and not along the rows, or None if unclear."""
    along_rows, down_columns = _compute_log_factors(grid), _compute_log_factors(grid.T)
    if min(len(along_rows), len(down_columns)) < 3:
        return None
    if cumulative:
        row_misfit, column_misfit = _compute_pattern_misfit(along_rows), _compute_pattern_misfit(down_columns)
        best, worst = sorted((row_misfit, column_misfit))
        if best > _MAX_PATTERN_MISFIT or worst < best + _MIN_MISFIT_MARGIN:
            return None
        return column_misfit < row_misfit
    row_decay, column_decay = _compute_log_decay(along_rows), _compute_log_decay(down_columns)
    if max(row_decay, column_decay) < max(_MIN_LOG_DECAY, 2 * min(row_decay, column_decay)):
        return None
    return column_decay > row_decay


def _compute_log_factors(grid: Floats) -> Floats:
    """Return the logarithm of the factor from each column to the next."""
    has_pair = ~np.isnan(grid[:, 1:] + grid[:, :-1])
    before, after = (np.abs(np.where(has_pair, side, 0)).sum(axis=0) for side in (grid[:, :-1], grid[:, 1:]))
    offset = 1e-4 * max(before.max(), 1e-9)
    return np.log((after + offset) / (before + offset))[has_pair.any(axis=0)]


def _compute_pattern_misfit(log_factors: Floats) -> float:
    """Return the departure from cumulative development, whose log factors are positive and decreasing."""
    magnitudes, half = np.abs(log_factors), len(log_factors) // 2
    if not magnitudes[:half].any():
        return np.inf
    violations = np.maximum(-log_factors, 0).sum() + np.maximum(np.diff(log_factors), 0).sum()
    return float(violations / magnitudes.sum() + magnitudes[-half:].mean() / magnitudes[:half].mean())


def _compute_log_decay(log_factors: Floats) -> float:
    """Return the decrease of the log increments from their peak to the last two."""
    log_levels = np.r_[0, log_factors.cumsum()]
    return float(log_levels.max() - log_levels[-2:].mean())
