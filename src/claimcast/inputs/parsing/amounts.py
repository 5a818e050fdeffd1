"""The parser of numbers, which infers one decimal mark for the whole table."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from claimcast.containers.periods import normalize_full_width
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import pluralize, quote_value
from claimcast.core.messages import Message, Option, Text
from claimcast.inputs.parsing.names import matches_name
from claimcast.inputs.parsing.units import is_unit_statement, parse_unit
from claimcast.inputs.table import (
    Column,
    Table,
    combine_chunks,
    find_first_rows,
    is_numeric_type,
    match_regex,
    to_numpy,
)

# Programs write the first for a missing value. The second may as well mean zero: Excel shows 0 as a dash.
_MISSING = r"(?i)^(na|nan|null|none|<na>|\\n|[(\[]null[)\]])?$"
_PLACEHOLDER = r"(?i)^([-\x{2013}\x{2014}]{1,3}|\.{1,3}|#?n/a|#nv|n\.a\.?|k\. ?a\.?|\.*x{1,5}\.*)$"
_CURRENCY = (
    r"(?:US|[ACRS]|AU|CA|HK|NZ)?\$|\p{Sc}|EUR|USD|GBP|CHF|JPY|CNY|CAD|AUD|NZD|SEK|NOK|DKK|"
    r"PLN|CZK|HUF|INR|BRL|ZAR|MXN|SGD|HKD|Euro|S?Fr\.?|[Kk]r\.?|Rs\.?|zł|Kč|Ft"
)
_NORMALIZATIONS = (
    (r"[\x{00a0}\x{2007}\x{2009}\x{202f}]", " "),
    (r"[\x{200b}\x{200e}\x{200f}]|^'", ""),
    (r"[\x{2212}\x{2013}\x{2010}\x{2011}]", "-"),
    (r"[\x{2019}\x{02bc}\x{00b4}`]", "'"),
    (rf"^([-+(]?) *(?:{_CURRENCY}) *", r"\1"),
    (rf" *(?:{_CURRENCY}) *([-)]?)$", r"\1"),
    (r"(\d)[.,]--?$", r"\1"),  # 120,- is a round amount
    (r"^\( *(.*\d) *\)$|^(.*\d) ?-$", r"-\1\2"),
    (r"^\+ *|^(-) +", r"\1"),
)
_MAX_UNIT_COUNT = 20


def _build_number_pattern(decimal: str, thousands: str) -> str:
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in (thousands, " ", "'"))
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return rf"^-?(?:(?:\d+|{grouped}|{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d{{1,3}})?$"


_NUMBER = re.compile(r"\W{0,3}\d[\d.,' \u00a0]*(?:[eE][-+]?\d+)?\W{0,3}")
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER_PATTERNS = {mark: _build_number_pattern(mark, other) for mark, other in _OTHER_MARK.items()}
_CURRENCY_SYMBOLS = {"EUR": "€", "Euro": "€", "USD": "$", "US$": "$", "GBP": "£"}
# With this many ambiguous cells, a single 12.5 does not turn a table of 1.234 and 56.789 into fractions.
_MANY_AMBIGUOUS_CELLS = 10
_INFINITE = "is infinite. Give a finite number."

PLACEHOLDER_CHOICES = Message(t"{Option('placeholder', 'zero')} or {Option('placeholder', 'missing')}")


def is_numeric_text(text: str) -> bool:
    """Return whether `text` resembles a number in any locale."""
    return len(text) < 50 and bool(_NUMBER.fullmatch(text))


class _TextNumbers:
    """A text column without currency signs and brackets, and each cell's valid decimal marks."""

    def __init__(self, column: Column, is_rate: bool) -> None:
        self.column = column
        self.texts = (
            column.cells if column.is_text else pc.fill_null(column.cells.cast(pa.large_string()), "")
        )
        self.is_missing = column.blank.copy()
        self.is_stored, self.is_placeholder, self.is_percent = np.zeros((3, len(self.texts)), dtype=bool)
        if column.is_stored_number is not None:
            self.is_stored = column.is_stored_number & ~column.blank
        self.is_decorated = ~(match_regex(self.texts, r"^-?\d[\d.,]*$") | self.is_missing | self.is_stored)
        if self.is_decorated.any():
            self._strip_decoration(is_rate)
        self.is_valid = {
            mark: match_regex(self.texts, pattern) & ~self.is_stored
            for mark, pattern in _NUMBER_PATTERNS.items()
        }

    def _strip_decoration(self, is_rate: bool) -> None:
        mask = self.is_decorated
        texts = combine_chunks(self.texts.filter(mask))
        if match_regex(texts, r"[\x{ff01}-\x{ff5e}]").any():
            texts = pa.array([normalize_full_width(text) for text in texts.to_pylist()], texts.type)
        self.is_missing[mask] = match_regex(texts, _MISSING)
        for pattern, replacement in _NORMALIZATIONS:
            if match_regex(texts, pattern).any():
                texts = pc.replace_substring_regex(texts, pattern, replacement)
        self.is_placeholder[mask] = match_regex(texts, _PLACEHOLDER)
        if is_rate:
            self.is_percent[mask] = match_regex(texts, "%$")
            texts = pc.replace_substring_regex(texts, " ?%$", "")
        self.texts = pc.replace_with_mask(combine_chunks(self.texts), pa.array(mask), texts)

    def count_votes(self, decimal: str) -> int:
        """Return the number of cells that are valid only with the mark `decimal`."""
        return int((self.is_valid[decimal] & ~self.is_valid[_OTHER_MARK[decimal]]).sum())

    def mark_ambiguous(self) -> Bools:
        """Return a mask of the cells, such as 1.234, whose value depends on the decimal mark."""
        return self.is_valid["."] & self.is_valid[","] & match_regex(self.texts, "[.,]")

    def parse_values(self, decimal: str) -> Floats:
        values, is_valid = np.full(len(self.texts), np.nan), self.is_valid[decimal]
        digits = self.texts if is_valid.all() else self.texts.filter(is_valid)
        grouping_marks = [_OTHER_MARK[decimal]]
        if self.is_decorated.any():
            grouping_marks += [" ", "'"]
        for mark in grouping_marks:
            digits = pc.replace_substring(digits, mark, "")
        values[is_valid] = _to_floats(pc.replace_substring(digits, ",", ".") if decimal == "," else digits)
        if self.is_stored.any():
            values[self.is_stored] = _to_floats(self.texts.filter(self.is_stored))
        values[self.is_percent] /= 100
        return values


def _to_floats(cells: Any) -> Floats:
    return np.array(to_numpy(cells.cast(pa.float64(), safe=False)), dtype=float)


class Amounts:
    """The numbers in `columns` of a table. The cells of the columns `rates` may be percentages."""

    def __init__(
        self, table: Table, columns: Sequence[Column | None], rates: Sequence[Column | None] = ()
    ) -> None:
        self._table, self._rates = table, rates
        present = [column for column in columns if column]
        self._texts = {
            column: _TextNumbers(column, column in rates)
            for column in present
            if not is_numeric_type(column.cells.type)
        }
        self._decimal = table.options.get("decimal") or self._infer_decimal()
        if self._decimal == "," and self._count_votes(","):
            table.add_note("The numbers have a decimal comma.")
        scaled = [column for column in present if parse_unit(column.name).scale > 1]
        if 0 < len(scaled) < len(present):
            message = f"Column {scaled[0].title} names a unit that others do not. Nothing was rescaled."
            table.add_finding(
                Finding("column-units-differ", message, location=table.locate(column=scaled[0]))
            )

    def parse_column(self, column: Column, *, due: Bools | None = None, required: bool = False) -> Floats:
        """Return the numbers of `column`, with NaN for blanks, and reject the invalid cells.

        Outside the rows where a value is `due`, a placeholder is a blank. If `required`, a blank is invalid.
        """
        table, numbers = self._table, self._texts.get(column)
        values = self.peek_column(column)
        if numbers:
            is_invalid = np.isnan(values) & ~(numbers.is_missing | numbers.is_placeholder | numbers.is_stored)
            if column.is_merged is not None:
                is_invalid &= ~column.is_merged
            table.reject_cells(is_invalid, column, lambda position: self._explain_invalid(numbers, position))
            placeholders = numbers.is_placeholder if due is None else numbers.is_placeholder & due
            self._resolve_placeholders(placeholders, column, values)
            self._reject_mixed_symbols(numbers)
            self._reject_partial_conversion(numbers, values)
        has_percent_header = column in self._rates and "%" in column.name
        if (
            has_percent_header
            and not (numbers and numbers.is_percent.any())
            and np.nanmax(values, initial=0) > 1
        ):
            table.add_note(
                f"Read column {column.title} as percentages.", location=table.locate(column=column)
            )
            values /= 100
        table.reject_cells(np.isinf(values), column, _INFINITE)
        if required:
            table.reject_cells(np.isnan(values), column, "must hold a number.")
        return values

    def peek_column(self, column: Column) -> Floats:
        """Return the numbers of `column`, with NaN for all other cells, and reject nothing."""
        numbers = self._texts.get(column)
        values = numbers.parse_values(self._decimal) if numbers else _to_floats(column.cells)
        if column.is_merged is not None:
            values[column.is_merged] = np.nan
        return values

    def has_placeholders(self, column: Column) -> bool:
        return column in self._texts and bool(self._texts[column].is_placeholder.any())

    def _count_votes(self, decimal: str) -> int:
        return sum(numbers.count_votes(decimal) for numbers in self._texts.values())

    def _infer_decimal(self) -> str:
        votes = {mark: self._count_votes(mark) for mark in ".,"}
        decimal = max(votes, key=votes.__getitem__)
        votes_for, votes_against = votes[decimal], votes[_OTHER_MARK[decimal]]
        if votes_for > 1 and votes_for > 2 * votes_against:
            return decimal
        ambiguous = {column: numbers.mark_ambiguous() for column, numbers in self._texts.items()}
        has_many = sum(int(mask.sum()) for mask in ambiguous.values()) >= _MANY_AMBIGUOUS_CELLS
        for column, mask in ambiguous.items():
            if not mask.any():
                continue
            if not votes[","] and self._has_thousands_commas(column, mask):
                self._table.add_note("Read the commas in the numbers as thousands marks.")
                continue
            position = int(mask.argmax())
            is_outnumbered = has_many and decimal in self._texts[column].texts[position].as_py()
            if not votes_for or votes_against or is_outnumbered:
                location, cell = self._table.format_location(position, column), column.get_text(position)
                raise InputError(
                    t"{location}: in {quote_value(cell)} the mark may stand for decimals or for thousands, "
                    t"and the other numbers do not determine it. Give the decimal mark: "
                    t"{Option('decimal', '.')} or {Option('decimal', ',')}."
                )
        return decimal

    def _has_thousands_commas(self, column: Column, mask: Bools) -> bool:
        """Locales with a decimal comma use neither commas as separators, nor dollars or pounds."""
        texts = column.cells.filter(mask)
        if column in self._rates or not match_regex(texts, r"^[^.]*,[^.]*$").all():
            return False
        is_comma_separated = self._table.separator == "," and not match_regex(texts, r"\d ?(€|EUR)").any()
        return is_comma_separated or bool(match_regex(texts, r"^[-(]?(US)?[$£]").any())

    def _explain_invalid(self, numbers: _TextNumbers, position: int) -> Text:
        text, other_mark = numbers.column.get_text(position), _OTHER_MARK[self._decimal]
        if numbers.is_valid[other_mark][position]:
            return Message(
                t"does not fit the decimal mark {self._decimal!r} of this table. Write all numbers one way, "
                t"or give {Option('decimal', other_mark)}."
            )
        if text.casefold().lstrip("+-") in ("inf", "infinity", "∞"):
            return _INFINITE
        if text.startswith("="):
            return (
                "is a formula with no stored value. Open the file in a spreadsheet, calculate it and save it."
            )
        return (
            "is not a number. Correct it. An unknown value may be left empty, except on the latest diagonal "
            "of a triangle."
        )

    def _resolve_placeholders(self, mask: Bools, column: Column, values: Floats) -> None:
        """Set the `values` in `mask` as the `placeholder` option says. Without it, reject them."""
        table = self._table
        meaning = table.options.get("placeholder")
        if meaning is None:
            problem = Message(t"is not a number, and may mean zero or unknown. Give {PLACEHOLDER_CHOICES}.")
            table.reject_cells(mask, column, problem)
        elif mask.any():
            values[mask] = 0.0 if meaning == "zero" else np.nan
            table.add_note(f"Read {pluralize(int(mask.sum()), 'placeholder')} as {meaning}.")

    def _reject_partial_conversion(self, numbers: _TextNumbers, values: Floats) -> None:
        """A spreadsheet in another locale stores 455.026 as a fraction, and leaves 1.455.026 as text."""
        stored = values[numbers.is_stored & ~np.isnan(values)]
        if not len(stored) or not (np.abs(stored) < 1000).all():
            return
        is_suspect = numbers.is_stored & match_regex(numbers.texts, r"\.\d{3}$")
        is_grouped = ~numbers.is_stored & match_regex(
            numbers.texts, rf"\d[{_OTHER_MARK[self._decimal]}]\d{{3}}"
        )
        if is_suspect.any() and is_grouped.any():
            example = quote_value(numbers.column.get_text(int(is_grouped.argmax())))
            self._table.reject_cells(
                is_suspect,
                numbers.column,
                f"is stored as a fraction, beside text such as {example}. A spreadsheet has probably taken "
                "its thousands mark for a decimal mark. Give the original file, or import it again.",
            )

    def _reject_mixed_symbols(self, numbers: _TextNumbers) -> None:
        if not numbers.is_decorated.any():
            return
        matches = pc.extract_regex(
            numbers.column.cells.filter(numbers.is_decorated), f"(?P<symbol>{_CURRENCY})"
        )
        symbols = pc.fill_null(pc.struct_field(matches, "symbol"), "")
        for code, symbol in _CURRENCY_SYMBOLS.items():
            symbols = pc.replace_substring(symbols, code, symbol)
        currencies = np.full(len(numbers.texts), -1)
        currencies[numbers.is_decorated] = _encode_currencies(Column("", symbols))
        _reject_other_currencies(self._table, numbers.column, currencies)


def reject_mixed_currencies(table: Table) -> None:
    """Reject a table, or a group, whose currency column has more than one value."""
    for column in find_unit_columns(table):
        _reject_other_currencies(table, column, _encode_currencies(column))


def find_unit_columns(table: Table) -> list[Column]:
    """Return the columns that state the currency or the scale of each row."""
    return [
        column
        for column in table.columns
        if matches_name(column.name, "(?:currency|ccy|curr|wahrung|devise|monnaie)(?:code)?")
        or (
            matches_name(column.name, "units?|einheit|unite|scale")
            and any(map(is_unit_statement, column.distinct[1][:_MAX_UNIT_COUNT].to_pylist()))
        )
    ]


def _encode_currencies(column: Column) -> Ints:
    return np.where(column.blank, -1, column.distinct[0])


def _reject_other_currencies(table: Table, column: Column, currencies: Ints) -> None:
    """Reject the cells whose currency code differs from the first of their group. The code -1 is none."""
    groups = np.zeros(len(table), dtype=np.int64) if table.groups is None else table.groups
    first_rows = find_first_rows(groups, currencies >= 0)

    def describe_problem(position: int) -> str:
        return (
            f"is in another currency or unit than row {table.rows[first_rows[position]]}. Convert all to one."
        )

    table.reject_cells((currencies >= 0) & (currencies != currencies[first_rows]), column, describe_problem)
