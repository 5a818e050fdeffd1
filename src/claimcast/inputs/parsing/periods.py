"""The parser of period columns, which infers one form and one date order for a whole column."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from claimcast.containers.periods import (
    MONTHS_BY_FORM,
    PERIOD_EXAMPLES,
    TIME_OF_DAY_PATTERN,
    Period,
    Periods,
    match_ambiguous_date,
    parse_periods,
)
from claimcast.core.arrays import Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import quote_value
from claimcast.core.messages import Option
from claimcast.inputs import limits
from claimcast.inputs.parsing.names import infer_period_months
from claimcast.inputs.parsing.roles import Roles
from claimcast.inputs.table import Column, Table, match_regex

_FORM_PLURALS = {"number": "plain numbers", "fiscal": "fiscal years", "half": "half-years"}
_SUBPERIOD_LETTERS = {1: "M", 3: "Q", 6: "H"}
_MAX_YEAR_STEP = 3


def get_distinct_texts(table: Table, column: Column) -> tuple[Ints, list[str]]:
    """Return each row's index into the distinct cells, and those cells without any time of day."""
    if column.is_text and match_regex(column.cells.slice(0, 1000), TIME_OF_DAY_PATTERN).any():
        column = Column(column.name, pc.replace_substring_regex(column.cells, TIME_OF_DAY_PATTERN, ""))
    codes, texts = column.distinct
    subject, hint = table.format_column(column), "Is it the right column?"
    limits.check_limit(subject, len(texts), limits.MAX_DISTINCT_PERIODS, "distinct values", hint)
    return codes, texts.to_pylist()


def parse_period_column(
    table: Table,
    column: Column,
    *,
    related: Sequence[Column] = (),
    optional: bool = False,
    allow_gaps: bool = False,
) -> Periods:
    """Parse `column` in its most frequent form. The `related` columns share its order of day and month.

    A blank in an `optional` column gives month -1. A period far from the others is rejected, unless
    `allow_gaps`, as for birth years.
    """
    codes, texts = get_distinct_texts(table, column)
    date_order = _resolve_date_order(table, column, codes, texts, related)
    periods = parse_periods(texts, date_order, table.epoch or 1900)
    row_counts = np.bincount(codes[table.usable], minlength=len(texts))
    form_counts: Counter[str] = Counter()
    for period, row_count in zip(periods, row_counts, strict=True):
        form_counts[period.form if period else ""] += int(row_count) if period else 0
    form = form_counts.most_common(1)[0][0]

    is_omitted = np.array([optional and not text for text in texts])
    is_invalid = np.array([period is None for period in periods])
    is_other_form = np.array([period is not None and period.form != form for period in periods])
    table.reject_cells(
        (is_invalid & ~is_omitted)[codes], column, f"is not a period. Write it as {PERIOD_EXAMPLES}."
    )
    plural = _FORM_PLURALS.get(form, f"{form}s")
    table.reject_cells(is_other_form[codes], column, f"is not like the others, which are {plural}.")

    # The cells of rejected groups take a valid value, so that later arithmetic needs no mask.
    default = next((period for period in periods if period and period.form == form), Period("year", -1))
    months = np.array([(period or default).month for period in periods])
    days = np.array([(period or default).day for period in periods])
    months[is_other_form], months[is_omitted] = default.month, -1
    if not allow_gaps:
        _reject_outliers(table, column, codes, months, np.where(is_invalid | is_other_form, 0, row_counts))
    if form == "month":
        _reject_numbered_quarters(table, column, months[~is_invalid], texts)
    if form == "date" and any(text[:5].isdecimal() and len(text.partition(".")[0]) == 5 for text in texts):
        _report_serial_dates(table, column)
    return Periods(form, months[codes], days[codes])


def parse_year_column(table: Table, column: Column) -> Ints:
    """Parse a column of numbers, fiscal years, or dates that are whole years apart."""
    periods = parse_period_column(table, column)
    years, months = np.divmod(periods.month, 12)
    if MONTHS_BY_FORM[periods.form] < 12:
        table.reject_cells(
            months != months[0],
            column,
            f"and {quote_value(column.get_text(0))} are not whole years apart. Add the data up to years, or "
            "number the periods 1, 2, 3 to have each count as a year.",
        )
    distinct = np.unique(pd.unique(years))
    gaps = np.flatnonzero(np.diff(distinct) > _MAX_YEAR_STEP)
    if len(gaps):
        before, after = distinct[gaps[0]], distinct[gaps[0] + 1]
        message = f"Column {column.title} jumps from {before} to {after}. Check the years."
        table.add_finding(Finding("year-gap", message, location=table.locate(column=column)))
    if periods.form == "fiscal":
        table.add_note("Each fiscal year is named by the year in which it starts.")
    return years


def join_period_columns(roles: Roles, role: str) -> None:
    """Replace the candidates of `role` by one column, if they are a year and its half, quarter or month."""
    candidates = roles.get_candidates(role)
    by_length = {infer_period_months(column.name): column for column in candidates}
    if len(candidates) != 2 or None in by_length or len(by_length) != 2 or 12 not in by_length:
        return
    year = by_length.pop(12)
    months, subperiod = by_length.popitem()
    years, numbers = (
        pc.replace_substring_regex(column.distinct[1], r"^[QHM]|\.0+$", "") for column in (year, subperiod)
    )
    if match_regex(years, r"^\d{4}$").mean() <= 0.5 or match_regex(numbers, r"^(0?\d|1[012])$").mean() < 0.5:
        return
    years, numbers = years.take(year.distinct[0]), numbers.take(subperiod.distinct[0])
    letter = pa.scalar(_SUBPERIOD_LETTERS[months or 1], pa.large_string())
    cells = pc.if_else(year.blank, years, pc.binary_join_element_wise(years, numbers, letter))
    joined = Column(f"{year.name} and {subperiod.name}", cells, index=year.index)
    table = roles.table
    table.columns = [
        joined if column is year else column for column in table.columns if column is not subperiod
    ]
    roles.candidates[role] = [joined]
    roles.explicit.pop(role, None)


def _resolve_date_order(
    table: Table, column: Column, codes: Ints, texts: list[str], related: Sequence[Column]
) -> str:
    ambiguous = [match[0] for match in map(match_ambiguous_date, texts) if match]
    if not ambiguous:
        return "dmy"
    order = table.options.get("date_order") or _infer_date_order(table, column, codes, texts, related)
    text_days = [period.day for period in parse_periods(ambiguous, order) if period]
    iso_dates = [parse_periods([text])[0] for text in texts if text[4:5] == "-"]
    iso_days = [period.day for period in iso_dates if period]
    if text_days and iso_days and min(text_days) > 12 >= max(iso_days) > 1:
        raise InputError(
            f"{table.format_column(column)} has real dates up to the 12th of a month, and text such as "
            f"{quote_value(ambiguous[0])} for later days. A spreadsheet has probably swapped day and month "
            "in the real ones. Import the column again, with the right order."
        )
    return order


def _infer_date_order(
    table: Table, column: Column, codes: Ints, texts: list[str], related: Sequence[Column]
) -> str:
    """Return the order under which most dates are valid. Raise if another ties and gives other dates."""
    related_texts = [text for other in related for text in get_distinct_texts(table, other)[1]]
    matches = [match for match in map(match_ambiguous_date, [*texts, *related_texts]) if match]
    separators = {match[2] for match in matches}
    orders = ["dmy", "mdy"]
    if separators == {"-"} and all(len(match[4]) == 2 for match in matches):
        orders.append("ymd")
    dates = [match[0] for match in matches]
    valid_counts = {order: sum(map(bool, parse_periods(dates, order))) for order in orders}
    best, *tied = [order for order in orders if valid_counts[order] == max(valid_counts.values())]
    if best == "dmy" and separators == {"."}:
        return best
    for order in tied:
        pairs = zip(parse_periods(texts, best), parse_periods(texts, order), strict=True)
        differs = np.array([first != second for first, second in pairs])[codes]
        if differs.any():
            position = int(differs.argmax())
            raise InputError(
                t"{table.format_location(position, column)}: {quote_value(column.get_text(position))} does "
                t"not show the order of day and month. Give {Option('date_order', best)} or "
                t"{Option('date_order', order)}."
            )
    return best


def _reject_outliers(table: Table, column: Column, codes: Ints, months: Ints, row_counts: Ints) -> None:
    """Split the periods at each gap above the limit, and reject all but the cluster with the most rows."""
    observed = np.unique(months[row_counts > 0])
    cluster_starts = observed[1:][np.diff(observed) > 12 * limits.MAX_GAP_YEARS]
    clusters = np.searchsorted(cluster_starts, months, side="right")
    main_cluster = np.bincount(clusters, weights=row_counts).argmax()
    table.reject_cells(
        ((clusters != main_cluster) & (row_counts > 0))[codes],
        column,
        f"is more than {limits.MAX_GAP_YEARS} years from the other periods, which is the limit. Correct it, "
        "and write years with four digits.",
    )


def _reject_numbered_quarters(table: Table, column: Column, months: Ints, texts: list[str]) -> None:
    years, months_of_year = np.divmod(months, 12)
    if len(set(years)) > 1 and set(months_of_year) in ({0, 1}, {0, 1, 2, 3}):
        raise InputError(
            f"{table.format_column(column)} has periods such as {quote_value(max(texts))}, but no month "
            f"after {months_of_year.max() + 1}. If they are quarters or half-years, write them as 2021Q1 or "
            "2021H1. If they are months, write them as dates."
        )


def _report_serial_dates(table: Table, column: Column) -> None:
    prefix, location = (
        f"Read the numbers in column {column.title} as Excel dates",
        table.locate(column=column),
    )
    if table.epoch is None:
        message = f"{prefix} from 1900. If the workbook counts from 1904, format them as dates."
        table.add_finding(Finding("date-epoch-unknown", message, location=location))
    else:
        suffix = " of the 1904 system" if table.epoch == 1904 else ""
        table.add_note(f"{prefix}{suffix}.", location=location)
