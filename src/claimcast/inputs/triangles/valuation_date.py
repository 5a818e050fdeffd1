"""A valuation date that a title or a footnote states, and that lies within the table's last period."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from claimcast.containers.periods import parse_periods
from claimcast.containers.timeline import format_period
from claimcast.core.errors import InputError
from claimcast.core.formatting import normalize_name, quote_value
from claimcast.core.messages import Message, Option
from claimcast.inputs.parsing.semantics import MONTH_NAME
from claimcast.inputs.table import Table
from claimcast.inputs.triangles.cells import Cells
from claimcast.inputs.triangles.grain import resolve_grains
from claimcast.inputs.triangles.titles import match_date, parse_month

MIN_MONTH_END_DAY = 26
"""From this day on, a date may be the last working day of its month."""

_CLAUSE_SEPARATOR = r"[;|()\n]|,(?!\s*\d{4})|(?<=[^\W\d]{2})\.\s(?!\d)"
_SERIAL_DATE = r"(?i)(?:date|\bas at|\bas of|stand|stichtag|\bau)\W+([45]\d{4})$"
# The other patterns match text after `normalize_name`.
_VALUATION_PREFIX = (
    r"\b(?:as (?:at|of|on)|(?:valued|evaluated)(?: at| on)?|(?:e?valuation|cut ?off)(?: date)?(?: at| is)?|"
    r"(?:paid|payments|incurred|reported|claims|losses|triangles?|reserves|position|data) "
    r"(?:at|to|up to|through)|(?:year ?)?end(?:ed|ing| of)?|ytd|year to date|"
    r"\w*stand(?: vom)?|\w*stichtag|bewertet am|per|zum|bis|ende|au|fin|(?:arrete|evalue)e?s?(?: le)?|"
    r"inventaire)(?: the)? "
)
_OTHER_DATE_SUBJECT = (
    r"\b(?:print\w*|next|previous|prior|rates?|fx|prices?|index|version|"
    r"\w*druck\w*|\w*kurs\w*|preis\w*|vorherig\w*|nachst\w*|"
    r"imprime\w*|taux|cours|prix|precedente?|prochaine?)\b"
)
_PRICE_LEVEL_SUFFIX = r" (?:prices?|money|(?:exchange |fx )?rates?|preis\w*)\b"
_SUBJECT_WORD_COUNT = 3
_YEAR_END = rf"\b(?:year ?end\w*|jahresende)(?: \w+){{0,2}} (?:\d|{MONTH_NAME})"


class StatedDate(NamedTuple):
    valuation: int
    """The end of the date's month, as a month count. The first of a month ends the previous one."""
    is_month_end: bool
    text: str

    @property
    def month(self) -> str:
        return str(format_period(self.valuation - 1, 1))


def find_stated_dates(table: Table) -> list[StatedDate]:
    """Return the valuation dates in the titles and footnotes of `table`, without print dates and the like."""
    texts = dict.fromkeys([*table.headings, *table.footnotes, *table.sheet_footer])
    return [date for text in texts for date in _parse_dates(_format_serial_date(text, table.epoch or 1900))]


def _format_serial_date(text: str, epoch: int) -> str:
    """Return `text` with an Excel date at its end, as in "Valuation date: 45107", in ISO format."""
    match = re.search(_SERIAL_DATE, text)
    if match is None or (period := parse_periods([match[1]], "dmy", epoch)[0]) is None:
        return text
    return f"{text[: match.start(1)]}{format_period(period.month, 1)}-{period.day:02d}"


def _parse_dates(text: str) -> Iterator[StatedDate]:
    for clause in map(normalize_name, re.split(_CLAUSE_SEPARATOR, text)):
        for prefix in re.finditer(_VALUATION_PREFIX, clause):
            remainder = clause[prefix.end() :]
            match = match_date(remainder)
            # A year alone does not give the month in which a fiscal year ends.
            if match is None or set(match.groupdict()) == {"year"}:
                continue
            subject = " ".join([*clause[: prefix.start()].split()[-_SUBJECT_WORD_COUNT:], prefix[0]])
            if re.search(_OTHER_DATE_SUBJECT, subject):
                continue
            parts = match.groupdict()
            month, year = parse_month(parts), int(parts["year"])
            if month > 12 or re.match(_PRICE_LEVEL_SUFFIX, remainder[match.end() :]):
                continue
            day_text = parts.get("day") or parts.get("trailing_day")
            if int(parts.get("month", 0)) > 12:  # the month comes first
                day_text = parts["month"]
            day = int(re.sub(r"\D", "", day_text)) if day_text else MIN_MONTH_END_DAY
            valuation = 12 * (year if year > 99 else 2000 + year) + month
            if day == 1:
                yield StatedDate(valuation - 1, True, text)
            else:
                yield StatedDate(valuation, day >= MIN_MONTH_END_DAY, text)


def find_last_period_end(cells: Cells, end: int) -> int:
    """Return `end`, the last valuation, or the end of the period that a title dates in a completed square."""
    coordinates, dates = cells.coordinates, find_stated_dates(cells.table)
    if not dates:
        return end
    starts, ages = coordinates.origins.starts[cells.observed], coordinates.ages[cells.observed]
    newest_ages = ages[starts == starts.max()]
    first_valuation = int(starts.max() + newest_ages.min())
    is_square = newest_ages.max() == ages.max() and newest_ages.min() == ages.min()
    is_dated = first_valuation - coordinates.step < max(date.valuation for date in dates) < first_valuation
    return first_valuation if is_square and is_dated else end


def select_stated_date(table: Table, start: int, end: int, end_option: Option) -> StatedDate | None:
    """Return the stated date between the month counts `start` and `end`. Raise if another contradicts it."""
    dates = sorted(date for date in find_stated_dates(table) if date.valuation > start)
    if not dates or dates[0].valuation >= end:
        return None
    first, last = dates[0], dates[-1]
    if first.valuation != last.valuation:
        raise InputError(
            t"{table.subject} states two valuation dates, {first.month} in {quote_value(first.text)} and "
            t"{last.month} in {quote_value(last.text)}. {_format_advice(first, end_option)}"
        )
    return last


def _format_advice(date: StatedDate, end_option: Option) -> Message:
    return Message(
        t"If the last period ends in {date.month}, give {Option('valued_at', date.month)} and "
        t"{Option('open_periods', 'keep')}. If it is complete, give {end_option}."
    )


def infer_payment_valuation(cells: Cells) -> str | None:
    """Return the stated month within the last period of a list of payments, as a value for `valued_at`."""
    table, coordinates = cells.table, cells.coordinates
    if not find_stated_dates(table):
        return None
    _, step = resolve_grains(coordinates, cells.options)
    latest = int(coordinates.valuations[cells.observed].max())
    end = latest + ((cells.options.year_start or 1) - 1 - latest) % step
    date = select_stated_date(table, end - step, end, Option("valued_at", str(format_period(end - 1, 1))))
    if date is None or not date.is_month_end:  # the payments show where they end
        return None
    if date.valuation < latest:
        last_month = str(format_period(latest - 1, 1))
        raise InputError(
            t"{table.subject} is dated {quote_value(date.text)}, but its payments run to {last_month}. Give "
            t"{Option('valued_at', date.month)} to leave out the later ones, or "
            t"{Option('valued_at', last_month)} to include them."
        )
    table.add_note(f"Read the valuation date {date.month} from {quote_value(date.text)}.")
    return date.month


def check_stated_date(
    cells: Cells, date: StatedDate, end: int, end_option: Option, *, is_labelled: bool
) -> None:
    """Raise unless the period up to `end` clearly stops at `date`. `is_labelled` if its label says "YTD"."""
    context = f"{cells.table.subject} is dated {quote_value(date.text)}, within its last period"
    advice = _format_advice(date, end_option)
    if not date.is_month_end:
        raise InputError(t"{context}, but not at the end of a month. {advice}")
    if is_labelled:
        return
    elapsed_share = 1 - (end - date.valuation) / cells.coordinates.step
    is_year_end = re.search(_YEAR_END, normalize_name(date.text))
    # The threshold is halfway between a partial period and a complete one.
    if is_year_end or not 0 < _compute_development_ratio(cells, end) < (1 + elapsed_share) / 2:
        raise InputError(
            t"{context}, but that period may be complete, as a fiscal year is. {advice} If every diagonal is "
            t"valued in that month of its year, label the ages in months, as 9, 21, 33 for September."
        )


def _compute_development_ratio(cells: Cells, end: int) -> float:
    """Return the change on the diagonal `end` over the change that earlier link ratios imply, or NaN."""
    coordinates = cells.coordinates
    rows = cells.observed & (coordinates.valuations <= end)
    keys = [cells.groups[rows], coordinates.origins.starts[rows], coordinates.ages[rows]]
    amounts = pd.Series(cells.values[rows]).groupby(keys).sum().rename_axis(["group", "start", "age"])
    if not cells.layout.cumulative:
        amounts = amounts.groupby(["group", "start"]).cumsum()
    previous = amounts.groupby(["group", "start"]).shift()
    links = pd.DataFrame({"previous": previous, "change": amounts - previous}).dropna().reset_index()
    is_latest = links["start"] + links["age"] == end
    earlier = links[~is_latest].groupby(["group", "age"])[["previous", "change"]].sum()
    growth = (earlier["change"] / earlier["previous"].replace(0, np.nan)).rename("growth")
    latest = links[is_latest].join(growth, on=["group", "age"]).dropna()
    expected = (latest["previous"] * latest["growth"]).sum()
    return float(latest["change"].sum() / expected) if expected else np.nan
