"""The table that passes through the pipeline: unparsed cells, their source locations, and findings."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from claimcast.core.arrays import Bools, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Location, Severity
from claimcast.core.formatting import format_cell_location, format_list, quote_value
from claimcast.core.messages import Message, Text
from claimcast.inputs import limits
from claimcast.inputs.options import FileOptions


def to_numpy(cells: Any) -> Any:
    return cells.to_numpy(zero_copy_only=False)


def to_text_array(texts: Any) -> Any:
    return pa.array(texts, pa.large_string())


def combine_chunks(cells: Any) -> Any:
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def is_numeric_type(arrow_type: Any) -> bool:
    return bool(pa.types.is_integer(arrow_type) or pa.types.is_floating(arrow_type))


def match_regex(texts: Any, pattern: str) -> Bools:
    """Return a mask of the `texts` that contain a match of the RE2 `pattern`."""
    return to_numpy(pc.match_substring_regex(texts, pattern))


def combine_codes(keys: Sequence[Any]) -> Ints:
    """Return one code for each distinct combination of `keys`, numbered in order of appearance."""
    codes = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        key_codes, distinct = pd.factorize(key, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + key_codes)[0]
    return codes


def mark_duplicates(keys: Sequence[Any]) -> Bools:
    """Return a mask of the rows whose `keys` occur in an earlier row."""
    codes = combine_codes(keys)
    return np.r_[False, codes[1:] <= np.maximum.accumulate(codes)[:-1]][: len(codes)]


def find_first_rows(codes: Ints, mask: Bools) -> Ints:
    """Return, for each row, the position of the first row in `mask` with the same code, or -1."""
    first_rows = np.full(codes.max(initial=0) + 1, -1)
    rows = np.flatnonzero(mask)[::-1]
    first_rows[codes[rows]] = rows
    return first_rows[codes]


def concatenate_masks(masks: Sequence[Bools | None], sizes: Sequence[int]) -> Bools:
    """Concatenate `masks` of the given `sizes`. None stands for a mask that is all False."""
    pairs = zip(masks, sizes, strict=True)
    return np.concatenate([np.zeros(size, dtype=bool) if mask is None else mask for mask, size in pairs])


def fold_label(label: str) -> str:
    """Return `label` without its case, its spacing and a final period."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def format_row_numbers(numbers: Any) -> str:
    return f"{'rows' if len(numbers) > 1 else 'row'} {format_list(numbers, 5)}"


@dataclass(eq=False)
class Column:
    """An Arrow array of trimmed text with "" for a blank, or of numbers or dates with nulls."""

    name: str
    cells: Any
    is_stored_number: Bools | None = None
    """The text cells that were numbers in the source, and so follow no locale."""
    is_merged: Bools | None = None
    """The cells that only repeat the top of a merged range. They count as labels, but not as amounts."""
    index: int = 0
    """The zero-based column index in the source."""
    locations: Any = None
    """The source location of each cell, if the column was assembled from several rows or columns."""

    @property
    def title(self) -> str:
        return quote_value(self.name) if self.name else f"{self.index + 1} (no name)"

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_large_string(self.cells.type) or pa.types.is_string(self.cells.type))

    @cached_property
    def blank(self) -> Bools:
        return to_numpy(pc.equal(self.cells, "") if self.is_text else pc.is_null(self.cells))

    @cached_property
    def distinct(self) -> tuple[Ints, Any]:
        """Each row's index into the distinct cells, and those cells as an Arrow array of text."""
        cells = pc.unique(self.cells)
        codes = to_numpy(pc.index_in(self.cells, value_set=cells)).astype(np.int64)
        return codes, pc.fill_null(cells.cast(pa.large_string()), "")

    @property
    def nonzero(self) -> Bools:
        """A mask of the cells that have a digit other than zero."""
        codes, texts = self.distinct
        return match_regex(texts, "[1-9]")[codes]

    def get_text(self, position: int) -> str:
        return self.cells.slice(position, 1).cast(pa.large_string())[0].as_py() or ""

    def take(self, rows: Ints) -> Column:
        """Return a new column with the cells at the positions `rows`."""
        column = replace(self)
        column._set_rows(self.cells.take(rows), rows)
        return column

    def take_or_blank(self, rows: Ints) -> Column:
        """Like `take`, with a blank for each position of -1."""
        column = self.take(np.maximum(rows, 0))
        cells = self.cells.take(pa.array(rows, mask=rows < 0))
        column.cells = cells.fill_null("") if self.is_text else cells
        return column

    def relabel(self, codes: Ints, texts: Sequence[str]) -> None:
        """Replace each cell by the entry of `texts` at its code."""
        self.cells, self.is_stored_number = to_text_array(texts).take(codes), None
        self._clear_cache()

    def keep_rows(self, mask: Bools) -> None:
        start, count = int(mask.argmax()), int(np.count_nonzero(mask))
        is_contiguous = mask[start : start + count].all()  # as below a header, where a slice avoids a copy
        self._set_rows(self.cells.slice(start, count) if is_contiguous else self.cells.filter(mask), mask)

    def take_rows(self, rows: Ints) -> None:
        self._set_rows(self.cells.take(rows), rows)

    def _set_rows(self, cells: Any, indexer: Ints | Bools) -> None:
        self.cells = cells
        self.is_stored_number, self.is_merged, self.locations = (
            None if values is None else values[indexer]
            for values in (self.is_stored_number, self.is_merged, self.locations)
        )
        self._clear_cache()

    def _clear_cache(self) -> None:
        for name in ("blank", "distinct"):
            vars(self).pop(name, None)


@dataclass(eq=False)
class Table:
    """Columns of unparsed cells. The stages of the pipeline modify it in place and record their findings."""

    columns: list[Column]
    rows: Any
    """The number of each row in the source. A position is an index into this array."""
    source: str
    """The file name, or "" for a data frame."""
    description: str
    """The format, sheet and range, for the summary."""
    options: FileOptions = field(default_factory=FileOptions)
    findings: list[Finding] = field(default_factory=list)
    melted: tuple[Column, Column] | None = None
    """After `melt_columns`: the column of the former headers, and the column of the cells."""
    groups: Ints | None = None
    """Each row's group code. Once it is set, an invalid cell rejects only its group."""
    rejected: dict[int, Message] = field(default_factory=dict)
    """The reason for each rejected group code."""
    headings: list[str] = field(default_factory=list)
    """Texts that may describe the values, nearest first: filter values, titles and the sheet name."""
    separator: str = ""
    epoch: int | None = 1900
    """The year from which serial dates count, or None if the format does not show it."""
    name: str = ""
    """Distinguishes this table from the others that are read with it."""
    sheet_name: str = ""
    """The sheet to name in errors, if the workbook has several and the table is in one piece."""
    piece_codes: Ints | None = None
    """For a table that was joined from pieces, each row's index into `piece_names`."""
    piece_names: Sequence[str] = ()
    footnotes: Sequence[str] = ()
    """Texts below the table or atop its sheet, which may state its unit or its date."""
    sheet_footer: Sequence[str] = ()
    """The lines below the last table of the sheet, which may state a valuation date."""

    def __len__(self) -> int:
        return len(self.rows)

    def copy(self) -> Table:
        """Return a table that can be read independently. The cell arrays are shared."""
        columns = [replace(column) for column in self.columns]
        return replace(
            self, columns=columns, findings=list(self.findings), rejected={}, options=self.options.copy()
        )

    @property
    def subject(self) -> str:
        return self.source or "The table"

    @property
    def row_ids(self) -> Ints:
        """A code for each row of the source. Unlike `rows`, it distinguishes the pieces of a table."""
        return self.rows if self.piece_codes is None else self.rows + self.piece_codes * limits.MAX_ROWS

    @property
    def usable(self) -> Bools:
        """A mask of the rows whose group has not been rejected."""
        if self.groups is None or not self.rejected:
            return np.ones(len(self), dtype=bool)
        return ~np.isin(self.groups, list(self.rejected))

    def format_column(self, column: Column) -> str:
        return f"Column {column.title} of {self.source or 'the table'}"

    def format_location(self, position: int, column: Column) -> str:
        """Return the source row and column of a cell, for the start of a message."""
        if column.locations is not None:
            return str(column.locations[position])
        title = column.title
        if self.melted and column in self.melted:
            headers = self.melted[0]
            if column is headers:
                return f"The header of {self.source}" if self.source else "The header"
            title = quote_value(headers.get_text(position))
        location = format_cell_location(self.rows[position], title, self.source)
        if self.piece_codes is None:
            return location
        return f"{location} ({self.piece_names[self.piece_codes[position]]})"

    def locate(self, position: int | None = None, column: Column | None = None) -> Location:
        """Return the source location of a cell, a row or a column, for a finding."""
        name = column.name or column.index + 1 if column else None
        if position is None:
            return Location(source=self.source or None, column=name)
        if self.melted and column in self.melted:
            name = self.melted[0].get_text(position)
        return Location(source=self.source or None, row=int(self.rows[position]), column=name)

    def add_finding(self, finding: Finding) -> None:
        """Record `finding` once, with this table as its source. A warning gets `name` as its scope."""
        self.add_findings([finding])

    def add_findings(self, findings: Iterable[Finding]) -> None:
        """Do `add_finding` for each of `findings`, in a time proportional to their number."""
        self.findings[:] = dict.fromkeys([*self.findings, *map(self._attribute_finding, findings)])

    def _attribute_finding(self, finding: Finding) -> Finding:
        if self.source and finding.location.source is None:
            finding = replace(finding, location=replace(finding.location, source=self.source))
        if self.name and finding.severity is not Severity.NOTE:
            finding = finding.with_scope(self.name)
        return finding

    def add_note(self, message: Text, *, location: Location | None = None) -> None:
        """Record a step of the reader that needs no action from the user."""
        self.add_finding(Finding("input-note", message, severity=Severity.NOTE, location=location))

    def reject_cells(self, mask: Bools, column: Column, problem: Text | Callable[[int], Text]) -> None:
        """Reject each group with a cell in `mask`, or raise at the first cell if no group would remain.

        `problem` completes a sentence whose subject is the cell. A callable receives the cell's position.
        """

        def build_message(position: int) -> Message:
            text = column.get_text(position)
            cell = quote_value(text) if text else "the blank cell"
            predicate = problem(position) if callable(problem) else problem
            return Message(f"{self.format_location(position, column)}: {cell} ", predicate)

        if not mask.any():
            return
        if self.groups is None:
            raise InputError(build_message(int(mask.argmax())))
        positions = np.flatnonzero(mask & self.usable)
        first_positions = np.sort(positions[np.unique(self.groups[positions], return_index=True)[1]])
        if not self.usable[~np.isin(self.groups, self.groups[first_positions])].any():
            raise InputError(build_message(int(first_positions[0])))
        for position in first_positions.tolist():
            self.rejected[int(self.groups[position])] = build_message(position)

    def drop_rows(self, mask: Bools, description: str = "", *, is_warning: bool = False) -> None:
        """Remove the rows in `mask`. With a `description`, record a note, or a warning if `is_warning`."""
        if not mask.any():
            return
        if description:
            message = f"Left out {description}: {format_row_numbers(pd.unique(self.rows[mask]))}."
            severity = Severity.WARNING if is_warning else Severity.NOTE
            location = self.locate(int(mask.argmax()))
            self.add_finding(Finding("rows-omitted", message, severity=severity, location=location))
        remaining = ~mask
        for column in self.columns:
            column.keep_rows(remaining)
        self.rows = self.rows[remaining]
        self.groups = None if self.groups is None else self.groups[remaining]
        self.piece_codes = None if self.piece_codes is None else self.piece_codes[remaining]
        if not len(self):
            raise InputError(f"{self.subject} has a header, but no rows of data.")

    def take_rows(self, rows: Ints) -> None:
        """Keep the positions `rows`, in order and with repeats. The columns remain the same objects."""
        for column in self.columns:
            column.take_rows(rows)
        self.rows = self.rows[rows]
        self.groups = None if self.groups is None else self.groups[rows]
        self.piece_codes = None if self.piece_codes is None else self.piece_codes[rows]

    def melt_columns(self, columns: Sequence[Column], name: str) -> tuple[Column, Column]:
        """Give each cell of `columns` a row. Return the new columns of their headers and their cells."""
        row_count, column_count = len(self), len(columns)
        cell_count = row_count * column_count
        limits.check_limit(
            self.subject, cell_count, limits.MAX_WIDE_CELLS, "cells", "Split it, or make it long."
        )
        rows, column_indexes = np.divmod(np.arange(cell_count), column_count)
        headers = Column("", to_text_array([column.name for column in columns]).take(column_indexes))
        self.melted = headers, _concatenate_columns(columns, name).take(column_indexes * row_count + rows)
        self.columns = [column for column in self.columns if column not in columns]
        self.take_rows(rows)
        self.columns += self.melted
        return self.melted

    def encode_labels(self, columns: Sequence[Column], role: str) -> tuple[Ints, Any]:
        """Return each row's code, and the labels as typed. A slash joins the labels of several columns."""
        if role != "person":
            columns = [self.fill_down(column, role) for column in columns]
        for column in columns:
            self.reject_cells(column.blank, column, f"names no {role}. Fill it in, in every row.")
        codes, labels = columns[0].distinct
        if len(columns) > 1:
            codes = combine_codes([column.distinct[0] for column in columns])
            first_rows = np.unique(codes, return_index=True)[1]
            parts = [column.distinct[1].take(column.distinct[0][first_rows]) for column in columns]
            labels = pc.binary_join_element_wise(*parts, pa.scalar("/", pa.large_string()))
        if not pc.all(pc.string_is_ascii(labels)).as_py():
            # macOS writes an umlaut as two code points.
            labels = pa.array(
                [unicodedata.normalize("NFC", text) for text in labels.to_pylist()], labels.type
            )
        single_spaced = pc.replace_substring_regex(labels, r"[\s\pZ]+", " ")
        if not single_spaced.equals(labels):
            labels = pc.if_else(pc.is_in(single_spaced, value_set=labels), single_spaced, labels)
        encoded = labels.dictionary_encode()
        return to_numpy(encoded.indices).astype(np.int64)[codes], encoded.dictionary

    def fill_down(self, column: Column, role: str) -> Column:
        """Return `column` forward-filled if it has each label once, above its block, as in a pivot table.

        Any other pattern of blanks is invalid, and `column` itself is returned.
        """
        if column.blank[0] or not column.blank.any():
            return column
        is_source_row = ~mark_duplicates([self.row_ids])  # melting repeats each row
        label_codes = column.distinct[0][is_source_row & ~column.blank]
        blank_count = is_source_row.sum() - len(label_codes)
        if len(np.unique(label_codes)) < len(label_codes) or blank_count < max(len(label_codes), 2):
            return column
        message = f"Read each blank in column {column.title} as the {role} above it."
        self.add_finding(Finding("labels-filled-down", message, location=self.locate(column=column)))
        return column.take(np.maximum.accumulate(np.where(column.blank, 0, np.arange(len(self)))))

    def check_similar_labels(self, labels: Sequence[str], role: str) -> None:
        """Warn of the first two `labels` that differ only in case, spacing or a final period."""
        labels_by_key: dict[str, str] = {}
        for label in labels:
            earlier = labels_by_key.setdefault(fold_label(label), label)
            if earlier != label:
                pair = f"{quote_value(earlier)} and {quote_value(label)}"
                self.add_finding(
                    Finding("similar-labels", f"{pair} are read as two {role}s. Check the spelling.")
                )
                return


def _concatenate_columns(columns: Sequence[Column], name: str) -> Column:
    """Concatenate `columns`, as text unless they all have one other type."""
    if len({column.cells.type for column in columns}) == 1 and not columns[0].is_text:
        return Column(name, pa.concat_arrays([combine_chunks(column.cells) for column in columns]))
    texts = [pc.fill_null(combine_chunks(column.cells).cast(pa.large_string()), "") for column in columns]
    sizes = [len(column.cells) for column in columns]
    stored_masks = [
        np.ones(size, dtype=bool) if is_numeric_type(column.cells.type) else column.is_stored_number
        for column, size in zip(columns, sizes, strict=True)
    ]
    is_merged = concatenate_masks([column.is_merged for column in columns], sizes)
    result = Column(name, pa.concat_arrays(texts), concatenate_masks(stored_masks, sizes), is_merged)
    if all(column.locations is not None for column in columns):
        result.locations = np.concatenate([column.locations for column in columns])
    return result
