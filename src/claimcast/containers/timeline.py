"""The positions of a triangle's origins and ages in time, and the labels of its periods.

Time is counted in months from the start of year 0. A period is identified by its start and its length, and
a valuation by the month count at its end.
"""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claimcast.containers.periods import MONTH_END, MONTHS_BY_FORM, PERIOD_EXAMPLES, Period, parse_periods
from claimcast.core.arrays import Ints
from claimcast.core.errors import InputError
from claimcast.core.formatting import quote_value

Label = int | str
FIRST_CALENDAR_MONTH = 1000 * 12
"""Periods that start earlier are numbered, not dated."""

_FISCAL_YEAR_LABEL = r"\d{4}/\d\d"


def format_period(start: int, months: int) -> Label:
    """Return the label of the period of length `months` that begins at the month count `start`."""
    year, month = divmod(start, 12)
    if months == 12:
        return year if month == 0 else f"{year}/{(year + 1) % 100:02d}"
    if months == 6 and month % 6 == 0:
        return f"{year}H{month // 6 + 1}"
    if months == 3 and month % 3 == 0:
        return f"{year}Q{month // 3 + 1}"
    return f"{year}-{month + 1:02d}"


def shift_label(label: Label, start: int, months: int, steps: int) -> Label:
    """Return the label of the period that is `steps` periods after the one with this `label` and `start`."""
    if isinstance(label, int):
        return label + steps
    if re.fullmatch(_FISCAL_YEAR_LABEL, label):
        return format_period((int(label[:4]) + steps) * 12 + 1, 12)
    return format_period(start + steps * months, months)


@dataclass(frozen=True)
class Timeline:
    """The two axes of a triangle, which are both evenly spaced.

    Attributes:
        origins: The label of each origin.
        ages: The label of each development age.
        start: The month count at which the first origin begins.
        origin_months: The length of an origin.
        age_months: The months from the start of an origin to its valuation at each age.
    """

    origins: tuple[Label, ...]
    ages: tuple[int | float, ...]
    start: int
    origin_months: int
    age_months: tuple[int, ...]

    @cached_property
    def starts(self) -> Ints:
        return self.start + self.origin_months * np.arange(len(self.origins), dtype=np.int64)

    @cached_property
    def valuation(self) -> Ints:
        valuation = self.starts[:, None] + np.array(self.age_months, dtype=np.int64)
        valuation.flags.writeable = False
        return valuation

    @property
    def age_step(self) -> int:
        return self.age_months[1] - self.age_months[0] if len(self.ages) > 1 else self.origin_months

    @property
    def is_numbered(self) -> bool:
        return self.start < FIRST_CALENDAR_MONTH

    def head(self, origin_count: int, age_count: int) -> Timeline:
        """Return the timeline of the first `origin_count` origins and `age_count` ages."""
        return Timeline(
            self.origins[:origin_count],
            self.ages[:age_count],
            self.start,
            self.origin_months,
            self.age_months[:age_count],
        )

    def format_valuation(self, valuation: int) -> Label:
        """Return the label of the period that ends at the month count `valuation`."""
        first_origin = self.origins[0]
        period_count, remainder = divmod(valuation - self.start, self.origin_months)
        # A fiscal quarter is labelled with its first month, which would not identify its end.
        has_month_labels = self.origin_months > 1 and re.fullmatch(r"\d{4}-\d\d", str(first_origin))
        if remainder == 0 and self.age_step % self.origin_months == 0 and not has_month_labels:
            return shift_label(first_origin, self.start, self.origin_months, period_count - 1)
        if self.is_numbered:
            period_count, remainder = divmod(valuation - self.start - 1, self.origin_months)
            origin = shift_label(first_origin, self.start, self.origin_months, period_count)
            return f"{origin}+{remainder + 1}m"
        step = min(self.age_step, self.origin_months)
        months = step if step in (3, 6) and valuation % step == 0 else 1
        return format_period(valuation - months, months)

    def parse_valuation(self, label: object) -> int:
        """Return the month count at the end of the period with this `label`, such as 2021 or "7+6m"."""
        text, first_origin = str(label).strip(), self.origins[0]
        elapsed_months = self.origin_months
        if match := re.fullmatch(r"(.*)\+(\d\d?)m", text):
            text, elapsed_months = match[1], int(match[2])
        period = self._parse_period(text, label)
        if period.form in ("number", "year") and isinstance(first_origin, int):
            steps = period.month // 12 - first_origin
            if self.is_numbered and period.form == "year":
                has_two_digit_years = 10 <= first_origin < 100 and self.origin_months == 12
                if not has_two_digit_years:
                    raise InputError(
                        f"{quote_value(label)} is a year, but the origins are numbered from {first_origin}. "
                        "Give one of their numbers."
                    )
                steps = (steps + 50) % 100 - 50
            return self.start + steps * self.origin_months + elapsed_months
        if self.is_numbered:
            raise InputError(
                f"{quote_value(label)} is a date, but the origins are numbered from {first_origin}. "
                "Give a number."
            )
        if period.form == "fiscal":
            return period.month + 12 + self.start % 12
        if period.form == "date":
            return period.month + 1 if period.day == MONTH_END else period.month
        return period.month + MONTHS_BY_FORM[period.form]

    def _parse_period(self, text: str, label: object) -> Period:
        texts, first_origin = [text], str(self.origins[0])
        if "/" in first_origin and re.fullmatch(_FISCAL_YEAR_LABEL, text):
            texts.append(first_origin)  # so that 2011/12 is a fiscal year, and not a month
        day_first, month_first = (parse_periods(texts, order)[0] for order in ("dmy", "mdy"))
        if day_first and month_first and day_first != month_first and "." not in text:
            raise InputError(
                f"{quote_value(label)} does not show the order of day and month. Write it as 2021-03-31."
            )
        period = day_first or month_first
        if period is None:
            raise InputError(f"{quote_value(label)} is not a period. Write it as {PERIOD_EXAMPLES}.")
        return period
