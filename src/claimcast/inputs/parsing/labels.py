"""Parsers of the labels on a table's axes, which may be ages or periods."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

from claimcast.containers.periods import parse_periods
from claimcast.inputs.parsing.ages import parse_age_band, parse_development_age

type Opening = Literal["", "prior", "later", "part"]

_DATE = r"\d\d?[./]\d\d?[./]\d{2,4}|\d{4}-\d\d-\d\d"
_AND = r"(?:&|and|\+|und|u\.|et|or|/)"
_PRIOR = (
    r"(?:all )?(?:prior|earlier|before|older|previous|früher|vorher|älter|vorjahre|antérieure?s?)(?: years?|"
    r" ays?)?"
)
_PART = (
    r"ytd|year to date|to date|part(?:ial)?(?: year)?|\d\d? ?(?:m|mths?|months?|monate)|(?:to|bis) [a-z]{3,9}"
)
_OPEN_PATTERNS: tuple[tuple[Opening, str], ...] = (
    (
        "prior",
        rf"(.*\d) ?\(?{_AND}? ?{_PRIOR}\)?|(?:<=|≤|up to|bis|through) ?(.*\d)|{_PRIOR} ?{_AND} ?(.*\d)|"
        rf"{_PRIOR}",
    ),
    (
        "later",
        rf"(.*\d.*?) ?(?:{_AND} ?)?(?:\+|\bplus|{_AND} (?:later|over|more|beyond|mehr|später))( ?[a-z]+)?|"
        rf"(?:>=|≥) ?(.*\d.*)",
    ),
    ("part", rf"(\D*\d{{4}})(?: ?[qh]\d)?[ (-]+(?:{_PART})\)?|(\d{{4}})ytd|ytd[ -]?(.*\d)"),
)
# Schedule P numbers its rows, and annual reports have footnote markers and dot leaders.
_DECORATION = r"^\d\d?\. +(?=(?:19|20)\d\d\b(?![./-])|prior)|(?<=\d{4}) ?(?:\([a-z1-9]\)|[¹²³†])$|\.{2,}$"
_MAX_LABEL_LENGTH = 60


class AxisLabel(NamedTuple):
    is_period: bool
    value: float
    """The month index of a period, or the number of an age."""


@lru_cache(maxsize=4096)
def normalize_label(text: str) -> tuple[str, Opening]:
    """Return a label without decoration, and its open end.

    "2016 & prior" gives ("2016", "prior"), and "Prior" alone gives ("", "prior").
    """
    if len(text) > _MAX_LABEL_LENGTH:
        return text, ""
    folded = " ".join(text.casefold().split())
    label = re.sub(_DECORATION, "", folded)
    if match := re.fullmatch(r"(?:<|pre|before|prior to|vor)[ -]?(\d{4})", label):
        return str(int(match[1]) - 1), "prior"
    if match := re.fullmatch(rf"({_DATE}) ?(?:[-\u2013]|to|bis) ?({_DATE})", label):
        first_day, last_day = match.groups()
        is_month_end = re.search(r"(?<!\d)(3[01]|2[89])[./]|-3[01]$", last_day)
        return (last_day if is_month_end else first_day), ""
    if match := re.fullmatch(r"(\d{1,3}) ?(?:[-\u2013]|to) ?ult(?:imate|\.)?|> ?(\d{1,3})", label):
        return match[1] or match[2], "later"
    for opening, pattern in _OPEN_PATTERNS:
        if match := re.fullmatch(pattern, label):
            return "".join(filter(None, match.groups())).strip(), opening
    if match := re.fullmatch(r"[nt] ?[-\u2013\u2212] ?(\d\d?)", label):  # years before the reporting year
        return str(-int(match[1])), ""
    return (text if label == folded else label), ""


@lru_cache(maxsize=65536)
def parse_label(text: str) -> AxisLabel | None:
    """Return the value of an age, an age band or a period on its axis, or None for any other text."""
    text = normalize_label(text)[0]
    if age := parse_development_age(text):
        return AxisLabel(False, age[0])
    if period := parse_periods([text])[0] or parse_periods([text], "mdy")[0]:
        if period.form == "number":
            return AxisLabel(False, period.month // 12)
        return AxisLabel(True, period.month)
    if band := parse_age_band(text):
        return AxisLabel(False, band[0]) if band[0] < 1000 else None
    return AxisLabel(False, 0) if text in ("N", "n") else None


def is_label(text: str) -> bool:
    return parse_label(text) is not None or normalize_label(text) == ("", "prior")
