"""Parsing of years, quarters, months and dates in their common notations."""

import calendar
import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from claimcast.core.arrays import Ints
from claimcast.core.formatting import normalize_name

MONTHS_BY_FORM = {"number": 12, "year": 12, "fiscal": 12, "half": 6, "quarter": 3, "month": 1, "date": 1}
PERIOD_EXAMPLES = "2021, 2021Q3, 2021H1, 2021-03 or 2021-03-31"
TIME_OF_DAY_PATTERN = (
    r"([T :]\s*\d\d?:\d\d(:\d\d([.,]\d+)?)?| \d\d\.\d\d\.\d\d[.,]\d+)"  # the second form is Oracle's
    r"\s*([AaPp][Mm])?\s*(Z|UTC|[+-]\d\d(:?\d\d)?)?$"
)
MONTH_END = 31
"""The value of `Period.day` for the last day of any month."""
MIN_MONTH_LENGTH = 28

_YEAR = r"(1[5-9]\d\d|2[01]\d\d)"
_MONTH_NAMES = (
    "jan january januar janner janv janvier", "feb february februar fev fevr fevrier",
    "mar march marz maerz mrz mars", "apr april avr avril", "may mai", "jun june juni juin",
    "jul july juli juil juillet", "aug august aout", "sep sept september septembre",
    "oct october okt oktober octobre", "nov november novembre", "dec december dez dezember decembre",
)  # fmt: skip
_MONTH_NUMBERS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_SUBPERIOD_MARKERS = {
    "half": "h|hy|hj|s|halbjahr|half|semester",
    "quarter": "q|qtr|quarter|quartal|t",
    "month": "m",
}
_LABEL_AFFIXES = (
    r"^(?:['\u2019_]|(?:ay|uy|uwy|cy|fy|py|gj|sj|aj|year|jahr|yr|x|y)[ _]?['\u2019]?(?=\d)|"
    r"(?:accident|underwriting|policy|origin|uw)(?: year)? ?(?=\d)|ye ?(?=\d{4}))|\s*\*+$"
)
_YEAR_WITH_THOUSANDS_MARK = r"^([12])[.,' \u202f\u2019](?=\d{3}(?:[.,]0+)?$)(\d{3}).*"
_AMBIGUOUS_DATE = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d\d|\d{4})", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_EXCEL_EPOCHS = {1900: datetime.date(1899, 12, 30), 1904: datetime.date(1904, 1, 1)}
_EXCEL_SERIAL_1970 = 25_569
_CENTURY_PIVOT = 50
_MAX_LABEL_LENGTH = 60
_FULL_WIDTH_OFFSET = 0xFEE0


class Period(NamedTuple):
    form: str
    """A key of `MONTHS_BY_FORM`."""
    month: int
    """The first month, counted from the start of year 0. A number counts as a year."""
    day: int = 0
    """The day of a date, or `MONTH_END`. It is 0 for the other forms."""


@dataclass(frozen=True)
class Periods:
    """The `Period` of each row, all of one form."""

    form: str
    month: Ints
    day: Ints

    @property
    def is_irregular(self) -> bool:
        """Whether these are the dates of single events, and not labels of periods."""
        return self.form == "date" and bool(
            (self.day != self.day[0]).any() and self.day.min() < MIN_MONTH_LENGTH
        )


def parse_periods(texts: Sequence[str], order: str = "dmy", epoch: int = 1900) -> list[Period | None]:
    """Parse the cells of one column, with None for a cell that is not a period.

    The column as a whole determines what ambiguous cells such as 2011-12 and 44197 mean.

    Args:
        texts: The cells.
        order: The order of day, month and year in a date such as 01/02/2024.
        epoch: The year from which Excel's serial dates count, 1900 or 1904.
    """
    texts = [_clean_label(text) for text in texts]
    fiscal_years = [_parse_fiscal_year(text) for text in texts]
    months = [_parse_month(text) for text in texts]
    fiscal_count, month_count = sum(map(bool, fiscal_years)), sum(map(bool, months))
    is_fiscal = fiscal_count > month_count or fiscal_count == month_count > 1
    periods = [
        period or _parse_period(text, order)
        for text, period in zip(texts, fiscal_years if is_fiscal else months, strict=True)
    ]
    five_digit_texts = [text for text in texts if re.fullmatch(r"\d{5}(\.\d+)?", text, re.ASCII)]
    if not five_digit_texts or any(period and period.form != "date" for period in periods):
        return periods
    period_by_text = _parse_five_digit_numbers(five_digit_texts, epoch)
    return [period or period_by_text.get(text) for text, period in zip(texts, periods, strict=True)]


def match_ambiguous_date(text: str) -> re.Match[str] | None:
    """Match a date such as 01/02/2024, whose notation does not fix the order of day and month."""
    return _AMBIGUOUS_DATE.fullmatch(_clean_label(text))


def normalize_number(text: str) -> str:
    """Expand scientific notation such as 2.021E+03, and convert full-width characters."""
    if re.fullmatch(r"\d(\.\d+)?[Ee]\+0?\d", text, re.ASCII):
        return f"{float(text):.10g}"
    return normalize_full_width(text)


def normalize_full_width(text: str) -> str:
    """Convert the full-width digits and signs of East Asian keyboards to ASCII."""
    if text.isascii():
        return text
    return re.sub("[\uff01-\uff5e]", lambda match: chr(ord(match[0]) - _FULL_WIDTH_OFFSET), text)


def expand_year(digits: str) -> int:
    """Return the year of two or four digits. Two digits lie in 1950 to 2049."""
    year = int(digits)
    if len(digits) == 4:
        return year
    return year + (2000 if year < _CENTURY_PIVOT else 1900)


def _clean_label(text: str) -> str:
    """Strip a time of day, a prefix such as "AY", a footnote mark and zero decimals."""
    if len(text) > _MAX_LABEL_LENGTH:
        return ""
    if _ISO_DATE.fullmatch(text):
        return text
    text = re.sub(TIME_OF_DAY_PATTERN, "", normalize_number(text).strip())
    text = text.replace("\u00a0", " ").replace("\u2013", "-").casefold()
    text = re.sub(_LABEL_AFFIXES, "", text)
    if re.fullmatch(r"[12][.,]000", text):  # a year with a thousands mark
        return text
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def _parse_five_digit_numbers(texts: list[str], epoch: int) -> dict[str, Period | None]:
    """Parse quarters such as 20213, or else Excel's serial dates."""
    if all(re.fullmatch(f"{_YEAR}[1-4]", text) for text in texts) and any(text[4] in "34" for text in texts):
        return {text: _build_subperiod("quarter", int(text[:4]), int(text[4])) for text in texts}
    if max(map(float, texts)) <= _EXCEL_SERIAL_1970:  # without a later one, these are mistyped years
        return {}
    dates = {text: _EXCEL_EPOCHS[epoch] + datetime.timedelta(int(float(text))) for text in texts}
    return {text: _build_date(date.year, date.month, date.day) for text, date in dates.items()}


def _parse_fiscal_year(text: str) -> Period | None:
    if match := re.fullmatch(rf"{_YEAR} ?[/-] ?(\d\d|\d{{4}})", text):
        year = int(match[1])
        if int(match[2]) in (year + 1, (year + 1) % 100):
            return Period("fiscal", year * 12)
    match = re.fullmatch(r"(\d\d)/(\d\d)", text)
    if match and int(match[2]) == (int(match[1]) + 1) % 100:
        return Period("fiscal", expand_year(match[1]) * 12)
    return None


def _parse_month(text: str) -> Period | None:
    # 2021.1 does not match: it may be January, October or the first quarter.
    if match := re.fullmatch(rf"{_YEAR}(?:[-/_ ](\d\d?)|\.?(\d\d))", text):
        return _build_subperiod("month", int(match[1]), int(match[2] or match[3]))
    if match := re.fullmatch(rf"0?(\d\d?)[-/. ]{_YEAR}", text):
        return _build_subperiod("month", int(match[2]), int(match[1]))
    return None


def _parse_period(text: str, order: str) -> Period | None:
    if match := re.fullmatch(rf"{_YEAR}(?:([-/.])(\d\d?)\2(\d\d?)|(\d\d)(\d\d))", text):
        return _build_date(int(match[1]), int(match[3] or match[5]), int(match[4] or match[6]))
    if re.fullmatch(r"-?\d{1,3}", text, re.ASCII):
        return Period("number", int(text) * 12)
    year_text = re.sub(_YEAR_WITH_THOUSANDS_MARK, r"\1\2", text)
    if re.fullmatch(_YEAR, year_text):
        return Period("year", int(year_text) * 12)
    if match := _AMBIGUOUS_DATE.fullmatch(text):
        fields = dict(zip(order, (match[1], match[3], match[4]), strict=True))
        return _build_date(expand_year(fields["y"]), int(fields["m"]), int(fields["d"]))
    return _parse_tokens(" ".join(re.findall(r"[0-9]+|[^\W\d]+", normalize_name(text))))


def _parse_tokens(tokens: str) -> Period | None:
    """Parse words and numbers that are separated by spaces, such as "2021 q 3" or "31 mar 2021"."""
    for form, markers in _SUBPERIOD_MARKERS.items():
        for pattern in (
            rf"(?P<year>{_YEAR}|\d\d) (?:{markers}) (?P<number>\d\d?)",
            rf"(?:{markers}) (?P<number>\d\d?) (?P<year>{_YEAR}|\d\d)",
            rf"(?P<number>\d) (?:{markers}) (?P<year>{_YEAR}|\d\d)",
            rf"(?P<year>{_YEAR}) (?P<number>\d) (?:{markers})",
        ):
            if match := re.fullmatch(pattern, tokens, re.ASCII):
                return _build_subperiod(form, expand_year(match["year"]), int(match["number"]))
    for pattern in (
        rf"(?:(?P<day>\d\d?) )?(?P<month>[a-z]+) (?P<year>{_YEAR}|\d\d)",
        rf"(?P<month>[a-z]+) (?P<day>\d\d?) (?P<year>{_YEAR})",
        rf"(?P<year>{_YEAR}) (?P<month>[a-z]+)(?: (?P<day>\d\d?))?",
    ):
        match = re.fullmatch(pattern, tokens, re.ASCII)
        if match and match["month"] in _MONTH_NUMBERS:
            year, month = expand_year(match["year"]), _MONTH_NUMBERS[match["month"]]
            if match["day"]:
                return _build_date(year, month, int(match["day"]))
            return _build_subperiod("month", year, month)
    return None


def _build_subperiod(form: str, year: int, number: int) -> Period | None:
    """Return the half-year, quarter or month with this `number`, counted from 1, if the year has it."""
    month_index = (number - 1) * MONTHS_BY_FORM[form]
    return Period(form, year * 12 + month_index) if 0 <= month_index < 12 else None


def _build_date(year: int, month: int, day: int) -> Period | None:
    if not (1500 <= year < 2200 and 1 <= month <= 12):
        return None
    month_length = calendar.monthrange(year, month)[1]
    if not 1 <= day <= month_length:
        return None
    return Period("date", year * 12 + month - 1, MONTH_END if day == month_length else day)
