"""Conversion of labels such as "2016 & prior", "7+", "Ult" and "2023 YTD" to single periods and ages."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from claimcast.containers.periods import expand_year, parse_periods
from claimcast.core.arrays import Bools
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Location, Severity
from claimcast.core.formatting import normalize_name, quote_value
from claimcast.core.messages import Message, Option
from claimcast.inputs.parsing.ages import parse_development_age
from claimcast.inputs.parsing.labels import normalize_label, parse_label
from claimcast.inputs.parsing.names import matches_name
from claimcast.inputs.parsing.periods import get_distinct_texts
from claimcast.inputs.parsing.semantics import MONTH_NAME, ULTIMATE
from claimcast.inputs.table import Column, Table
from claimcast.inputs.triangles.cells import Cells
from claimcast.inputs.triangles.layout import Layout
from claimcast.inputs.triangles.options import TriangleOptions
from claimcast.inputs.triangles.valuation_date import (
    check_stated_date,
    find_last_period_end,
    find_stated_dates,
    infer_payment_valuation,
    select_stated_date,
)

_OPEN_PERIOD_EFFECTS = {
    "prior": "holds several origins of different ages, and is read as one. Its link ratios are too low "
    "for its ages, and it has too much weight in the factors.",
    "later": "holds all later ages, and is read as one. The last factor is then too high for one step, "
    "and includes a part of any tail.",
}
_DROP_HINT = Message(t"To leave it out, give {Option('open_periods', 'drop')}.")
_LATE_START = rf"\b(?:from|since|start\w*|ab|seit|rumpf\w*|depuis|des|partir|{MONTH_NAME})\b"
_UNIT_SUFFIXES = {1: "m", 3: "q", 12: "y"}
_MAX_ULTIMATE_LABEL_LENGTH = 20


def rewrite_labels(table: Table, layout: Layout, options: TriangleOptions) -> Bools:
    """Rewrite the origin and development labels in place. Return the mask of rows in a partial period."""
    axes = (layout.origin, layout.development)
    if all(not column.is_text or re.match(r"\d{4}-\d\d-\d\d", column.get_text(0)) for column in axes):
        return np.zeros(len(table), dtype=bool)
    _resolve_ultimate(table, layout)
    _resolve_late_start(table, layout.origin, options.open_periods)
    for column in axes:
        _resolve_open_periods(table, layout, column, options.open_periods)
    is_partial = np.zeros(len(table), dtype=bool)
    valuation_labels: list[str] = []
    for column in (layout.development, layout.origin):
        codes, texts = get_distinct_texts(table, column)
        is_partial |= np.array([normalize_label(text)[1] == "part" for text in texts])[codes]
        closed_labels = _close_labels(texts)
        labels = _expand_years(_resolve_relative_years(closed_labels, options.valued_at), valuation_labels)
        if labels != texts:
            column.relabel(codes, labels)
        valuation_labels = closed_labels
    return is_partial


def resolve_partial_period(cells: Cells, is_partial: Bools) -> tuple[Cells, object]:
    """Date a year to date by `valued_at` or a title. Return the cells, and the valuation to truncate them at.

    The rows `is_partial` are labelled as such. That is harmless if the ages show it, as 9, 21, 33 do.
    """
    coordinates, options, observed = cells.coordinates, cells.options, cells.observed
    is_labelled, step = bool(is_partial.any()), coordinates.step
    valued_at = options.valued_at
    if coordinates.has_payment_dates:
        return cells, infer_payment_valuation(cells) if valued_at is None else valued_at
    if not (is_labelled or valued_at is not None or find_stated_dates(cells.table)):
        return cells, None
    rows = is_partial if is_labelled else observed
    end, start = int(coordinates.valuations[rows].max()), int(coordinates.origins.starts[rows].min())
    end = end if is_labelled else find_last_period_end(cells, end)
    if (end - start) % coordinates.origins.months:
        return cells, valued_at
    timeline = coordinates.build_timeline(start, start, range(step, 3 * step, step))
    period, previous_period = timeline.format_valuation(end), timeline.format_valuation(end - step)
    end_option = Option("valued_at", period)
    date = select_stated_date(cells.table, end - step, end, end_option) if valued_at is None else None
    if date is not None:
        if not (is_labelled or _has_period_labels(cells)):
            raise InputError(
                t"{cells.table.subject} is dated {quote_value(date.text)}, but has cells valued at {period}. "
                t"If they were observed, give {end_option}. To leave them out, give "
                t"{Option('valued_at', previous_period)}."
            )
        check_stated_date(cells, date, end, end_option, is_labelled=is_labelled)
        cells.table.add_note(f"Read the valuation date {date.month} from {quote_value(date.text)}.")
        valued_at = date.month
    if valued_at is None:
        if not is_labelled:
            return cells, None
        if options.open_periods is None:
            first_month = timeline.format_valuation(end - step + 1)
            raise InputError(
                t"The period {period} is incomplete, and the table does not show its last month. Give that "
                t"month, from {first_month} on, with {Option('valued_at')}. To leave the period out, give "
                t"{Option('open_periods', 'drop')}."
            )
        if options.open_periods == "drop":
            return cells, previous_period
        cells.table.add_note(f"The period {period} is incomplete, but is read as a whole one.")
        return cells, None

    cutoff = timeline.parse_valuation(valued_at)
    if not end - step < cutoff < end or not (is_labelled or _has_period_labels(cells)):
        return cells, valued_at
    if options.open_periods == "drop":
        return cells, previous_period
    if not is_labelled and date is None and options.open_periods is None:
        raise InputError(
            t"{Option('valued_at', valued_at)} lies within the table's last period, {period}. If its "
            t"amounts are those up to that date, give {Option('open_periods', 'keep')}. To leave the period "
            t"out, give {Option('open_periods', 'drop')}."
        )
    cells.table.add_note(f"The period {period} is read as ending in {valued_at}.")
    ages = np.where(coordinates.valuations == end, coordinates.ages - (end - cutoff), coordinates.ages)
    dated = replace(
        coordinates, ages=ages, step=math.gcd(step, end - cutoff), age_unit=None, is_zero_based=False
    )
    return replace(cells, coordinates=dated, included=ages > 0, has_partial_period=True), valued_at


def _has_period_labels(cells: Cells) -> bool:
    """Return whether the development is in ages or in periods, which a part of a period may also bear."""
    if cells.coordinates.age_unit is not None:
        return True
    (period,) = parse_periods([cells.layout.development.get_text(int(cells.observed.argmax()))])
    return period is not None and period.form in ("year", "fiscal", "half", "quarter")


def _resolve_open_periods(table: Table, layout: Layout, column: Column, open_periods: str | None) -> None:
    """Keep or drop the rows whose label in `column` spans several periods, and report each such label."""
    codes, texts = get_distinct_texts(table, column)
    is_dropped = np.zeros(len(texts), dtype=bool)
    for code, text in enumerate(texts):
        label, open_end = normalize_label(text)
        if open_end not in _OPEN_PERIOD_EFFECTS:
            continue
        has_values = not layout.value.blank[codes == code].all()
        is_dropped[code] = open_periods == "drop" or not label or not has_values
        if not has_values:
            continue
        location = Location(origin=text) if column is layout.origin else Location(age=text)
        if is_dropped[code]:
            if column is layout.origin:
                message = (
                    f"Left out {quote_value(text)}, which is not a single period. Nothing is reserved for it."
                )
            else:
                message = f"Left out the age {quote_value(text)}."
            severity = Severity.NOTE if open_periods == "drop" else Severity.WARNING
            table.add_finding(Finding("open-period-omitted", message, severity=severity, location=location))
        elif open_end == "prior" and open_periods is None:
            raise InputError(
                t"{quote_value(text)} holds several origins of different ages, so its link ratios would bias "
                t"the factors. {_DROP_HINT} To read it as one origin, give {Option('open_periods', 'keep')}."
            )
        else:
            table.add_finding(
                Finding(
                    "open-period",
                    t"{quote_value(text)} {_OPEN_PERIOD_EFFECTS[open_end]} {_DROP_HINT}",
                    severity=Severity.NOTE if open_periods else Severity.WARNING,
                    location=location,
                )
            )
    table.drop_rows(is_dropped[codes])


def _resolve_late_start(table: Table, column: Column, open_periods: str | None) -> None:
    """Keep or drop a first origin that is a part of its year, such as "2017 (from Sep)", or else raise."""
    codes, texts = get_distinct_texts(table, column)
    years = [min(re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", text), default="") for text in texts]
    distinct_years = sorted(set(years) - {""})
    if len(distinct_years) < 2 or years.count(distinct_years[0]) > 1:
        return
    code = years.index(distinct_years[0])
    text = texts[code]
    names_start = parse_label(text) is None and re.search(_LATE_START, normalize_name(text))
    if not (names_start or normalize_label(text)[1] == "part"):
        return
    if not all(parse_label(other) for other, year in zip(texts, years, strict=True) if year > years[code]):
        return
    if open_periods is None:
        raise InputError(
            t"The origin {quote_value(text)} is a part of a year, so it is younger than its ages state, and "
            t"its link ratios would bias the factors, also if it were labelled {years[code]}. {_DROP_HINT} "
            t"Its reserve and any age that only it has reached are then omitted. To include them, read "
            t"payments or shorter origins with {Option('grain', 'month')}. To accept the bias, give "
            t"{Option('open_periods', 'keep')}."
        )
    if open_periods == "drop":
        message = f"Left out {quote_value(text)}, which is a part of a year. Nothing is reserved for it."
        location = Location(origin=text)
        table.add_finding(Finding("open-period-omitted", message, severity=Severity.NOTE, location=location))
        table.drop_rows(codes == code)
    else:
        table.add_note(f"The origin {quote_value(text)} is read as the whole year {years[code]}.")
        texts[code] = years[code]
        column.relabel(codes, texts)


def _close_labels(texts: list[str]) -> list[str]:
    """Return each label without its open end. After "72-84", the label "84+" becomes the next age, 96."""
    labels = [normalize_label(text)[0] for text in texts]
    for index, text in enumerate(texts):
        if normalize_label(text)[1] != "later":
            continue
        parsed = parse_development_age(labels[index])
        ages = [age[0] for age in map(parse_development_age, labels) if age]
        if parsed and ages.count(parsed[0]) > 1:
            previous_age = max((age for age in ages if age < parsed[0]), default=0)
            labels[index] = f"{2 * parsed[0] - previous_age:g}"
    return labels


def _resolve_relative_years(labels: list[str], valued_at: object) -> list[str]:
    """Convert "N", "-1" and so on to years. N is the year that ends at `valued_at`, or else 0."""
    if not {"N", "-1"} <= set(map(str.upper, labels)):
        return labels
    is_year_end = re.fullmatch(r"\d{4}(-12(-31)?)?", str(valued_at))
    reporting_year = int(str(valued_at)[:4]) if is_year_end else 0
    offsets = {label: int(label) for label in labels if re.fullmatch(r"-\d+", label)} | {"N": 0, "n": 0}
    return [str(reporting_year + offsets[label]) if label in offsets else label for label in labels]


def _expand_years(labels: list[str], valuation_labels: list[str]) -> list[str]:
    """Convert two digits to years if 00 follows 99, or if the valuations start in the first such year."""
    matches = [re.fullmatch(r"(?i)(?:[a-z]{2,3} ?)?['\u2019]?(\d\d?)", label) for label in labels]
    if not all(matches):
        return labels
    digits = [match[1] for match in matches if match]
    years, numbers = [expand_year(text) for text in digits], set(map(int, digits))
    valuation_years = [
        label.value // 12 for label in map(parse_label, valuation_labels) if label and label.is_period
    ]
    spans_century = {99, 0} <= numbers and not numbers & {49, 50, 51}
    matches_valuations = (
        valuation_years and min(valuation_years) == min(years) and all(len(text) == 2 for text in digits)
    )
    return list(map(str, years)) if spans_century or matches_valuations else labels


def _resolve_ultimate(table: Table, layout: Layout) -> None:
    """Read "Ult" as the last age if its cells continue the latest diagonal. Else drop them as estimates."""
    codes, texts = get_distinct_texts(table, layout.development)
    ultimate_codes = [
        code
        for code, text in enumerate(texts)
        if len(text) < _MAX_ULTIMATE_LABEL_LENGTH and matches_name(text, ULTIMATE)
    ]
    ages = {code: age for code, text in enumerate(texts) if (age := parse_development_age(text))}
    if len(ultimate_codes) != 1 or (len(ages) < 2 and not table.melted):
        return
    ultimate_code = ultimate_codes[0]
    name, is_nonzero = texts[ultimate_code], layout.value.nonzero

    def find_origins(code: int) -> set[int]:
        return set(pd.unique(layout.origin.distinct[0][is_nonzero & (codes == code)]))

    ultimate_origins = find_origins(ultimate_code)
    if ultimate_origins and len(ages) >= 2:
        previous_code, last_code = sorted(ages, key=lambda code: ages[code][0])[-2:]
        previous_origins, last_origins = find_origins(previous_code), find_origins(last_code)
        has_same_slope = len(previous_origins) - len(last_origins) == len(last_origins) - len(
            ultimate_origins
        )
        if ultimate_origins < last_origins and has_same_slope:
            (previous_age, _), (last_age, unit) = ages[previous_code], ages[last_code]
            label = f"{2 * last_age - previous_age:g}{_UNIT_SUFFIXES.get(unit or 0, '')}"
            table.add_note(
                f"Read {quote_value(name)} as the age {label}, since only origins of that age have it."
            )
            texts[ultimate_code] = label
            layout.development.relabel(codes, texts)
            return
    if ultimate_origins:
        table.add_finding(
            Finding(
                "ultimates-omitted",
                f"Left out {quote_value(name)}, as estimates of the ultimates. If they are observed amounts, "
                "label them with their age.",
                location=Location(age=name),
            )
        )
    table.drop_rows(codes == ultimate_code)
