"""Rounding and formatting of table cells, shared by all renderers."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from claimcast.containers.triangle import DEFAULT_GROUP
from claimcast.core.arrays import Floats
from claimcast.report.content import Table

MISSING = "-"
_PERIOD_COLUMN = re.compile(r"(^|_)(year|origin|period|cohort|age|development|valuation|as_of|seed|label)$")
_MIN_YEAR, _MAX_YEAR = 1800, 2200
_MAX_DECIMALS = 5
_MIN_SCIENTIFIC_MAGNITUDE = 1e15
_RELATIVE_TOLERANCE = 1e-12
_PLACEHOLDER_LABELS = {"group": {DEFAULT_GROUP}, "segment": {""}}
"""The labels of data that have no groups or segments."""


@dataclass(frozen=True)
class NumberFormat:
    decimals: int
    percent: bool = False
    separators: bool = True
    zero_tolerance: float = 0.0
    """Values up to this magnitude are the rounding error of larger ones, and are shown as zero."""
    fixed: bool = False
    """Whether every value gets `decimals`, whatever its magnitude."""

    def format_text(self, value: float) -> str:
        if math.isinf(value):
            return "infinite" if value > 0 else "-infinite"
        decimals = self._choose_decimals(value)
        scaled, unit = (100 * value, "%") if self.percent else (value, "")
        if decimals is None:
            return f"{scaled:.2e}{unit}"
        return f"{scaled:z{',' if self.separators else ''}.{decimals}f}{unit}"

    def get_excel_format(self, value: float) -> str:
        decimals = self._choose_decimals(value)
        if decimals is None:
            return "0.00E+00"
        integer_part = "#,##0" if self.separators else "0"
        return integer_part + ("." + "0" * decimals if decimals else "") + ("%" if self.percent else "")

    def _choose_decimals(self, value: float) -> int | None:
        """Return `decimals`, adjusted for a value of another magnitude, or None for scientific notation."""
        magnitude = abs(value)
        if magnitude >= _MIN_SCIENTIFIC_MAGNITUDE:
            return None
        if self.fixed or self.percent:
            return self.decimals
        if self.decimals >= 3 and magnitude >= 10:  # an amount in a column of rates
            return max(0, _count_decimals(magnitude, significant_digits=4))
        if magnitude <= self.zero_tolerance or round(magnitude, self.decimals) == magnitude:
            return self.decimals
        required = _count_decimals(magnitude, significant_digits=2)
        return max(self.decimals, required) if required <= _MAX_DECIMALS else None


@dataclass(frozen=True)
class FormattedColumn:
    name: str
    cells: list[str]
    is_numeric: bool
    is_label: bool
    """Whether the column identifies the row, as a product or a year does."""


@dataclass(frozen=True)
class FormattedTable:
    """A table as text. `omitted_row_count` rows are omitted before the row `omission_index`."""

    caption: str
    columns: list[FormattedColumn]
    omission_index: int | None
    omitted_row_count: int
    has_total: bool

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    @property
    def omission_note(self) -> str:
        row_count = self.omitted_row_count + len(self.rows)
        return (
            f"{self.omitted_row_count:,} of {row_count:,} rows are not shown. "
            "A workbook or a report directory has all."
        )


def format_table(table: Table, max_rows: int) -> FormattedTable:
    """Return `table` as text. A long one keeps its first rows and its last, which hold the totals."""
    frame, omission_index = table.frame, None
    omitted_row_count = max(0, len(frame) - max_rows)
    if omitted_row_count:
        omission_index = max_rows - max_rows // 4
        frame = frame.iloc[np.r_[:omission_index, omission_index + omitted_row_count : len(frame)]]
    columns = []
    for (name, values), number_format in zip(frame.items(), choose_number_formats(table), strict=True):
        is_numeric = any(is_number(value) for value in values)
        cells = [_format_cell(value, number_format) for value in values]
        is_label = not (is_numeric and number_format.separators)
        columns.append(FormattedColumn(table.titles.get(name, str(name)), cells, is_numeric, is_label))
    return FormattedTable(table.caption, columns, omission_index, omitted_row_count, table.total)


def format_display_table(table: Table, max_rows: int) -> FormattedTable:
    """Format the table's `display` version, without the columns that hold only placeholder labels."""
    table = table.display or table
    placeholder_columns = [
        name
        for name, labels in _PLACEHOLDER_LABELS.items()
        if name in table.frame and set(table.frame[name]) == labels
    ]
    return format_table(replace(table, frame=table.frame.drop(columns=placeholder_columns)), max_rows)


def add_display_layout(
    table: Table, amounts: Collection[str], *, thousands: bool, total: Mapping[str, Any] | None = None
) -> Table:
    """Return `table` with a `display` version that has a `total` row and the `amounts` rounded alike."""
    display = table.display or table
    frame = display.frame
    if total is not None:
        total_row = {name: total.get(name, "") for name in frame} | {frame.columns[0]: "Total"}
        frame = pd.DataFrame([*frame.to_dict("records"), total_row])
    amount_columns = [name for name in frame if name in amounts]
    unit = 1000 if thousands else 1
    max_amount = max((_get_magnitudes(frame[name]).max(initial=0) for name in amount_columns), default=0)
    decimals = max(0, _count_decimals(max_amount / unit or 1, significant_digits=4))
    scaled_columns = {
        name: frame[name].map(lambda cell: cell / unit if is_number(cell) else cell)
        for name in amount_columns
    }
    display = replace(
        display,
        frame=frame.assign(**scaled_columns),
        caption=f"{display.caption}, in thousands" if thousands else display.caption,
        decimals=dict.fromkeys(amount_columns, decimals),
        total=display.total or total is not None,
    )
    return replace(table, display=display)


def choose_number_formats(table: Table) -> list[NumberFormat]:
    """Return one format for each column, chosen from all its rows."""
    columns = [(str(name), _get_magnitudes(values)) for name, values in table.frame.items()]
    has_thousands = any(
        magnitudes.size and np.median(magnitudes) >= 1000 and not _is_period_column(name, magnitudes)
        for name, magnitudes in columns
    )
    return [
        NumberFormat(table.decimals[name], fixed=True)
        if name in table.decimals
        else _choose_number_format(
            name, magnitudes, percent=name in table.percent, has_thousands=has_thousands
        )
        for name, magnitudes in columns
    ]


def format_amount(value: float) -> str:
    """Return one number for a sentence, rounded as a table would round it."""
    number_format = _choose_number_format("", _get_magnitudes(pd.Series([value], dtype=float)))
    return _format_cell(value, replace(number_format, separators=True))


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_missing(value: Any) -> bool:
    return bool(pd.api.types.is_scalar(value) and pd.isna(value))


def _format_cell(value: Any, number_format: NumberFormat) -> str:
    if is_missing(value):
        return MISSING
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return number_format.format_text(float(value)) if is_number(value) else str(value)


def _count_decimals(magnitude: float, *, significant_digits: int) -> int:
    return significant_digits - 1 - math.floor(math.log10(magnitude))


def _get_magnitudes(values: pd.Series) -> Floats:
    """Return the absolute values of a column's finite, nonzero numbers."""
    if values.dtype.kind in "iuf":
        magnitudes = np.abs(values.to_numpy(dtype=float, na_value=np.nan))
    else:
        magnitudes = np.abs(np.array([value for value in values if is_number(value)], dtype=float))
    return magnitudes[np.isfinite(magnitudes) & (magnitudes > 0)]


def _is_period_column(name: str, magnitudes: Floats) -> bool:
    are_years = magnitudes.size > 0 and ((magnitudes >= _MIN_YEAR) & (magnitudes <= _MAX_YEAR)).all()
    return bool((magnitudes % 1 == 0).all() and (are_years or _PERIOD_COLUMN.search(name)))


def _choose_number_format(
    name: str, magnitudes: Floats, *, percent: bool = False, has_thousands: bool = False
) -> NumberFormat:
    if not percent and _is_period_column(name, magnitudes):
        return NumberFormat(0, separators=False)
    zero_tolerance = _RELATIVE_TOLERANCE * max(magnitudes.max(initial=0), 1)
    magnitudes = magnitudes[magnitudes > zero_tolerance] * (100 if percent else 1)
    if not magnitudes.size:
        return NumberFormat(0, percent, zero_tolerance=zero_tolerance)
    median = float(np.median(magnitudes))
    if percent:
        decimals = 1 if median >= 10 else 2 if median >= 0.1 else 3
    elif median >= (100 if has_thousands else 1000) or name.startswith("ess_"):
        decimals = 0
    elif median >= 2:
        decimals = 1 if median >= 10 else 2
    else:
        decimals = min(_MAX_DECIMALS, max(3, _count_decimals(median, significant_digits=3)))
    # Typed values, such as a power of 1.5 or a probability of 99.95%, are shown exactly.
    for exact_decimals in range(1 + max(decimals, 2 if percent else 0)):
        if np.allclose(magnitudes.round(exact_decimals), magnitudes, rtol=_RELATIVE_TOLERANCE, atol=0):
            return NumberFormat(exact_decimals, percent, zero_tolerance=zero_tolerance)
    return NumberFormat(decimals, percent, zero_tolerance=zero_tolerance)
