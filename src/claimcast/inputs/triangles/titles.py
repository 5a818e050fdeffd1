"""What the titles and labels of a table state about its triangles: unit, basis, origin type and date."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from claimcast.containers.triangle import Triangle, truncate_triangle
from claimcast.core.errors import InputError
from claimcast.core.findings import Location
from claimcast.core.formatting import normalize_name, pluralize, quote_value
from claimcast.core.messages import Option, column_option
from claimcast.inputs.parsing.amounts import find_unit_columns
from claimcast.inputs.parsing.semantics import (
    MONTH_NAME,
    MONTH_NAMES,
    infer_reinsurance,
    mentions_accident_periods,
    mentions_underwriting_periods,
)
from claimcast.inputs.parsing.units import Unit, infer_unit, parse_unit
from claimcast.inputs.table import Table
from claimcast.inputs.triangles.cells import Cells

MAX_NAMED_GROUPS = 100
"""From this many groups on, their names are taken as identifiers, which say nothing about the amounts."""

_YEAR = r"(?:19|20)\d\d"
_DAY = r"\d\d?(?:st|nd|rd|th|er)?"
_DATE_PREFIX = (
    r"as (?:at|of)|(?:valued|evaluated)(?: at| on)?|(?:valuation|evaluation)(?: date)?|"
    r"(?:year ?)?end(?: of)?|ye|\w*stand|\w*stichtag|per|zum|(?:jahres)?ende|au|fin|arretee?s?|"
    rf"inventaire|(?:at|am|le)(?= (?:{_DAY}|{MONTH_NAME})\b)"
)
_PRICE_LEVEL = "(?i)price|money|preis|prix"
# Each matches a date after `normalize_name`, which replaces punctuation with spaces.
_DATE_PATTERNS = (
    rf"(?P<year>{_YEAR}) (?P<month>\d\d)(?: (?P<day>\d\d))?\b",
    rf"(?:(?P<day>{_DAY}) (?:of )?)?(?P<name>{MONTH_NAME})(?: (?P<trailing_day>{_DAY}))? (?P<year>{_YEAR})\b",
    rf"(?P<day>\d\d?) (?P<month>\d\d?) (?P<year>{_YEAR}|\d\d)\b",
    rf"(?P<day>{_DAY}) (?P<name>{MONTH_NAME}) (?P<year>\d\d)\b",
    rf"(?P<month>\d\d?) (?P<year>{_YEAR})\b",
    rf"[hs](?P<half>[12]) (?P<year>{_YEAR})\b",
    rf"[qt](?P<quarter>[1-4]) (?P<year>{_YEAR})\b",
    rf"(?P<year>{_YEAR}) ?[qt](?P<quarter>[1-4])\b",
    rf"(?P<year>{_YEAR})\b(?! \d)",
)


def describe_triangles(cells: Cells, triangles: Mapping[int, Triangle]) -> dict[int, Triangle]:
    """Return `triangles`, by group code, with the unit, basis and origin type that the table states."""
    table, layout = cells.table, cells.layout
    corner_texts = [layout.origin.name, layout.development.name] if table.melted else []
    texts = [layout.value.name, *table.headings, *corner_texts]
    table_basis = infer_reinsurance([*texts, *table.footnotes])
    is_underwriting = _has_underwriting_origins(table, layout.origin.name)
    unit_columns = find_unit_columns(table)
    first_rows = dict(zip(*np.unique(cells.groups, return_index=True), strict=True)) if unit_columns else {}
    has_names = len(cells.group_names) < MAX_NAMED_GROUPS
    result = {}
    for code, triangle in triangles.items():
        name = triangle.group if has_names else ""
        group_texts = [column.get_text(int(first_rows[np.int64(code)])) for column in unit_columns]
        group_texts += re.findall(r"[(\[].*?[)\]]|\b(?:in|en) .*|\b[kTM](?:EUR|USD|GBP|CHF|€)", name)
        unit = infer_unit([*group_texts, *texts, *table.footnotes])
        result[code] = replace(
            triangle,
            unit=str(unit),
            basis=infer_reinsurance([name]) or table_basis,
            has_underwriting_origins=is_underwriting,
        )
    if all(triangle.unit for triangle in result.values()):
        if layout.premium:
            result = _convert_premium(table, result, layout.premium.name)
        if all(
            parse_unit(column.name).is_stated for column in (layout.premium, layout.other_measure) if column
        ):
            table.findings[:] = [
                finding for finding in table.findings if finding.code != "column-units-differ"
            ]
    if any(triangle.has_open_underwriting_period for triangle in result.values()):
        table.add_note(
            "The origins are underwriting periods, so the newest is reserved whole, with its unexpired part."
        )
    return result


def _has_underwriting_origins(table: Table, origin_name: str) -> bool:
    """The nearest text that names a kind of origin decides."""
    for text in (origin_name, *table.headings):
        if mentions_underwriting_periods(text):
            return True
        if mentions_accident_periods(text):
            return False
    return False


def _convert_premium(table: Table, triangles: dict[int, Triangle], name: str) -> dict[int, Triangle]:
    """Convert the premium in the column `name` to the scale of the amounts, if it states a unit."""
    premium_unit = parse_unit(name)
    for code, triangle in triangles.items():
        unit = parse_unit(triangle.unit)
        if triangle.premium is None or not premium_unit.conflicts_with(unit):
            continue
        if premium_unit.has_other_currency(unit):
            raise InputError(
                t"The premium {quote_value(name)} is in {premium_unit}, the claims in {unit}. Convert it, "
                t"or leave it out with {column_option('premium', '')}."
            )
        triangles[code] = replace(triangle, premium=triangle.premium * premium_unit.scale / unit.scale)
        table.add_note(f"Converted the premium from {premium_unit} to {unit}.")
    return triangles


def convert_triangle(triangle: Triangle, unit: Unit) -> Triangle:
    """Return `triangle` in the scale of `unit`, which must have the same currency."""
    scale = parse_unit(triangle.unit).scale
    if scale == unit.scale:
        return replace(triangle, unit=str(unit))
    factor = scale / unit.scale
    return replace(
        triangle,
        cumulative=triangle.cumulative * factor,
        incremental=triangle.incremental * factor,
        incurred=None if triangle.incurred is None else triangle.incurred * factor,
        premium=None if triangle.premium is None else triangle.premium * factor,
        unit=str(unit),
    )


def parse_title_date(text: str, *, needs_prefix: bool = True) -> int | None:
    """Return the end of the latest month that `text` gives as a valuation date, as a month count.

    Unless `needs_prefix`, any date with a month counts, even without a term such as "as at".
    """
    prefix_pattern = rf"\b(?:{_DATE_PREFIX})(?: |(?=\d))" if needs_prefix else r"\b(?=\w)"
    patterns = _DATE_PATTERNS if needs_prefix else _DATE_PATTERNS[:3]
    normalized, months = normalize_name(text), []
    for prefix in re.finditer(prefix_pattern, normalized):
        match = match_date(normalized[prefix.end() :], patterns)
        if match and (month := parse_month(match.groupdict())) <= 12:
            year = int(match["year"])
            months.append(12 * (year if year > 99 else 2000 + year) + month)
    return max(months, default=None)


def match_date(text: str, patterns: Sequence[str] = _DATE_PATTERNS) -> re.Match[str] | None:
    """Return the first match of `patterns` at the start of the normalized `text`."""
    return next(filter(None, (re.match(pattern, text) for pattern in patterns)), None)


def parse_month(parts: Mapping[str, str]) -> int:
    """Return the month's number from the groups of `match_date`. It is above 12 for an invalid date."""
    if "half" in parts:
        return 6 * int(parts["half"])
    if "name" in parts:
        return next(index for index, name in enumerate(MONTH_NAMES, 1) if re.fullmatch(name, parts["name"]))
    if "quarter" in parts:
        return 3 * int(parts["quarter"])
    month = int(parts.get("month", 12))
    return int(parts["day"]) if month > 12 and parts.get("day") else month


def remove_projections(table: Table, triangles: dict[int, Triangle]) -> dict[int, Triangle]:
    """Remove the cells that complete a square after its title's date. Raise if they may be observations."""
    members = list(triangles.values())
    valuations = np.unique(np.concatenate([triangle.valuation[triangle.observed] for triangle in members]))
    newest = max(members, key=lambda triangle: triangle.timeline.starts[-1])
    first_valuation, last_period = int(newest.valuation[-1, 0]), newest.valuation_label(int(valuations[-1]))
    is_square = len(newest.ages) > 2 and bool(newest.observed[-1].all())
    texts = [*table.headings, *table.footnotes]
    dates = {text: date for text in texts if (date := parse_title_date(text))}
    if is_square and not dates:
        bare_dates = {text: parse_title_date(text, needs_prefix=False) for text in texts}
        dates = {
            text: date
            for text, date in bare_dates.items()
            if date == first_valuation and not re.search(_PRICE_LEVEL, text)
        }
    if not dates:
        return triangles
    title, date = max(dates.items(), key=lambda item: item[1])
    has_later_origin = newest.timeline.starts[-1] >= date
    # The title may give the day of the extract, or a date within the period of the latest diagonal.
    past_valuations = valuations[valuations <= (date if has_later_origin else max(date, first_valuation))]
    if not len(past_valuations) or valuations[-1] - newest.timeline.age_step < date:
        return triangles
    end = int(past_valuations[-1])
    period = newest.valuation_label(end)
    if has_later_origin or not is_square:
        raise InputError(
            t"{table.subject} has the title {quote_value(title)}, but its cells run to {last_period}. If the "
            t"later ones are projections, give {Option('valued_at', period)}. If they were observed, give "
            t"{Option('valued_at', last_period)}."
        )
    cell_count = sum(int((triangle.observed & (triangle.valuation > end)).sum()) for triangle in members)
    table.add_note(
        t"Left out {pluralize(cell_count, 'cell')} after {period}, the date in the title, as projections. If "
        t"they were observed, give {Option('valued_at', last_period)}.",
        location=Location(period=period),
    )
    truncated = {code: truncate_triangle(triangle, end) for code, triangle in triangles.items()}
    return {code: triangle for code, triangle in truncated.items() if triangle is not None}
