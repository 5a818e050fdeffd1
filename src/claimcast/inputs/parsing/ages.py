"""Parsers of development ages and of people's ages."""

import re
from dataclasses import dataclass

import numpy as np

from claimcast.containers.periods import normalize_number
from claimcast.core.arrays import Ints
from claimcast.inputs import limits
from claimcast.inputs.parsing.names import infer_period_months
from claimcast.inputs.parsing.periods import get_distinct_texts
from claimcast.inputs.table import Column, Table

_UNITS = "months?|mths?|mos?|m|mois|monate?|quarters?|qtrs?|quartale?|q|years?|yrs?|y|jahre?|j"
_PREFIX = (
    f"(?:development|dev|lag|age|delay|period|entwicklungs?|abwicklungs?|dy|dq|ej|aj|col|d|x|v|t|n|{_UNITS})"
)
_DEVELOPMENT = re.compile(
    rf"_?((?:{_PREFIX}[ _.]?){{0,2}})\+?(\d{{1,4}}(?:[.,]\d+)?)\.?[ _]?({_UNITS}|aj|ej)?\.?", re.ASCII
)
_FIRST_VALUATION = (
    r"[-\u2013 ]*(?:(?:as )?at )?(?:the )?end of (?:the )?(?:(?:accident|underwriting|loss|reporting|"
    r"financial|policy|"
    r"origin|claim|first|same) )?(?:year|period)(?: of \w+)?:?|(?:at )?year[- ]end|(?:in the )?same year|"
    r"(?:am )?ende des \w*jahr(?:e?s)?|[aà] la fin de l.(?:année|exercice).*"
)
_LATER = (
    r"[-\u2013 ]*(\w+) (?:years?|year\(s\)|jahre?|ans?) (?:later|after|on|später|danach|après|plus tard):?"
)
_CARDINALS = {
    word: number
    for language in (
        "one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen "
        "seventeen eighteen nineteen twenty",
        "ein zwei drei vier fünf sechs sieben acht neun zehn elf zwölf",
        "un deux trois quatre cinq six sept huit neuf dix",
    )
    for number, word in enumerate(language.split(), 1)
}
_MIN_CALENDAR_YEAR = 1500
_ABBREVIATED_UNIT_MONTHS = {"m": 1, "mo": 1, "mos": 1, "mois": 1, "q": 3, "y": 12, "j": 12}
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth")
_YEARS = r"(?: ?(?:years?(?: old| of age)?|yrs?|y|jahre?n?|ans?|j\.?))?"


def parse_development_age(text: str) -> tuple[float, int | None] | None:
    """Return the number in "12", "dev 3" or "24m", and the months in its unit if it has one."""
    match = _DEVELOPMENT.fullmatch(
        _normalize_age_text(" ".join(normalize_number(text[:60]).casefold().split()))
    )
    if not match:
        return None
    number = float(match[2].replace(",", "."))
    if number >= _MIN_CALENDAR_YEAR:
        return None
    if re.fullmatch(r"0?(0?[1-9]|1[012])\.(19|20)\d\d", match[2]):  # 12.2021 is a month
        return None
    unit = match[3] or match[1].strip(" _.")
    return number, _ABBREVIATED_UNIT_MONTHS.get(unit) or infer_period_months(unit)


def _normalize_age_text(text: str) -> str:
    """Rewrite an age such as "two years later", "1st year" or "12-24" as a number and a unit."""
    if re.fullmatch(_FIRST_VALUATION, text):
        return "1 year"
    if match := re.fullmatch(_LATER, text):
        count = int(match[1]) if match[1].isdecimal() else _CARDINALS.get(match[1])
        return text if count is None else f"{count + 1} years"
    if match := re.fullmatch(rf"(\d{{1,3}}) ?(?:[-\u2013]|to|bis) ?(\d{{1,3}})( ?(?:{_UNITS}))?", text):
        first, last = int(match[1]), int(match[2])
        if last % 3 == 2 and first % 3 == 0 and last - first > 1:
            last += 1  # 0-11 ends where 0-12 does
        return f"{last}{match[3] or ''}" if first < last else text
    first_token = text.partition(" ")[0]
    if first_token in _ORDINALS:
        text = text.replace(first_token, f"{_ORDINALS.index(first_token) + 1}th")
    text = re.sub(r"^(\d+)(?:st|nd|rd|th|er|ère|e|ème)\b(?: dev(?:elopment|\.)?| report)?", r"\1", text)
    return re.sub(r"^(?:after|at|nach) (?=\d)", "", text)


def parse_age_band(text: str) -> tuple[int, int | None] | None:
    """Return the first and last age of "40", "40-44", "under 20" or "85+". An open band ends in None."""
    text = normalize_number(text[:60]).casefold().replace("\u00a0", " ")
    text = re.sub(r"^(?:age|alter|x|y(?=\d|_[lg]))[ _]?|(?<=\d)[.,]0+$", "", text)
    if match := re.fullmatch(rf"(\d{{1,9}}){_YEARS}", text):
        return int(match[1]), int(match[1])
    if match := re.fullmatch(
        rf"(\d{{1,3}}) ?(?:[-\u2013\u2014]|to|bis|à)( unter| under)? ?(\d{{1,3}}){_YEARS}", text
    ):
        first, last = int(match[1]), int(match[3]) - bool(match[2])
        return (first, last) if first <= last else None
    if match := re.fullmatch(r"\[(\d{1,3}), ?(\d{1,3})\)", text):  # the intervals of R and pandas
        return (int(match[1]), int(match[2]) - 1) if int(match[1]) < int(match[2]) else None
    if match := re.fullmatch(rf"(?:<|under|unter|less than|moins de|lt) ?([1-9]\d?){_YEARS}", text):
        return 0, int(match[1]) - 1
    if match := re.fullmatch(rf"(?:<=|≤|up to|bis) ?(\d\d?){_YEARS}", text):
        return 0, int(match[1])
    open_suffix = r"\+|(?:et )?plus|(?:and|or) (?:over|older|above|more)|(?:und|u\.) (?:mehr|älter)"
    if match := re.fullmatch(
        rf"(\d{{1,3}}){_YEARS} ?(?:{open_suffix}){_YEARS}|(?:>=|≥|ab|ge) ?(\d{{1,3}}){_YEARS}", text
    ):
        return int(match[1] or match[2]), None
    return None


@dataclass(frozen=True)
class AgeBands:
    """The first and last age of each row's band. An open band has -1 as its last."""

    first: Ints
    last: Ints


def parse_age_column(table: Table, column: Column, *, allow_bands: bool = False) -> AgeBands:
    """Parse a column of people's ages. Only with `allow_bands` may a cell span several years."""
    codes, texts = get_distinct_texts(table, column)
    bands = [parse_age_band(text) for text in texts]
    expected = "an age in whole years"
    if allow_bands:
        expected += ", or a band such as 40-44 or 85+"
    is_invalid = np.array([band is None or not (allow_bands or band[0] == band[1]) for band in bands])
    table.reject_cells(is_invalid[codes], column, f"is not {expected}.")
    first, last = np.array([(band[0], -1 if band[1] is None else band[1]) for band in bands if band]).T
    table.reject_cells(
        (first > limits.MAX_AGE)[codes], column, f"is above the limit for an age, {limits.MAX_AGE}."
    )
    return AgeBands(first[codes], last[codes])
