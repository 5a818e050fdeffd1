"""Recognition of one table in several pieces: over sheets, continued below, or without its second header.

Names alone never join two tables: their cells must be complementary too. `joining` concatenates the pieces.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise, product

import numpy as np
import pandas as pd

from claimcast.containers.periods import parse_periods
from claimcast.core.arrays import Ints
from claimcast.core.errors import InputError
from claimcast.core.formatting import normalize_name
from claimcast.inputs.detection.detected_table import NO_MATCH, POSSIBLE_MATCH, DetectedTable
from claimcast.inputs.detection.header_row import HeaderSearch
from claimcast.inputs.parsing.amounts import is_numeric_text
from claimcast.inputs.parsing.labels import AxisLabel, is_label, parse_label
from claimcast.inputs.parsing.names import compact_name, is_role_name, matches_name, split_camel_case
from claimcast.inputs.parsing.semantics import (
    CLAIM_NUMBER,
    MONTH_NAME,
    describe_column,
    infer_measure,
    infer_reinsurance,
)
from claimcast.inputs.parsing.units import strip_unit
from claimcast.inputs.schemas import PAYMENT_DATE, TRIANGLE
from claimcast.inputs.table import Column, Table, to_numpy

type Group = list[_Piece]
type Row = dict[int, str]
"""Non-blank cells by column index."""

_CONTINUATION = r"cont(?:inued|inuation|d)?|fortsetzung|forts|fortgesetzt|suite"
_PIECE_NAME = r"sheet|tabelle|blatt|feuil(?:le)?|part|teil|partie|page|seite"
_GENERIC_TERM = re.compile(
    rf"{_CONTINUATION}|{_PIECE_NAME}|{MONTH_NAME}|data|daten|donnees|export|extract|ledger|journal|"
    r"transactions?|buchungen|payments?|paid|zahlungen|paiements?|reglements?|claims?|schaden|sinistres?|"
    r"accident|calendar|survenance|years?|\w*jahre?|annees?|exercices?|[acfu]y|[gks]j|of|von|de|"
    r"to|from|until|before|after|bis|ab|vor|nach|avant|apres|depuis"
)
_KEY_ROLES = ("group", "segment", "origin", "development", "product", "year", "person", "age", "sex")
_SAMPLE_ROW_COUNT = 30
_MAX_HEADER_CANDIDATES = 5
_MAX_REPEATED_PAYMENT_SHARE = 0.5  # above this, two lists of payments are extracts of the same data


@dataclass(eq=False)
class _Piece:
    """A table, with the properties that decide whether it continues another. Each is computed on demand."""

    table: DetectedTable
    search: HeaderSearch
    names: tuple[str, str]
    """The sheet and the title. An untitled table has the title of the one before it on its sheet."""

    @cached_property
    def terms(self) -> frozenset[str]:
        """The terms of `names` that identify a line: all but numbers, periods and the like."""
        text = " ".join(normalize_name(strip_unit(name)) for name in self.names)
        tokens = re.findall(r"[^\W\d]+", re.sub(r"(?<![a-z])[qht]\d|(?<=\d )a(?= \d)", " ", text))
        return frozenset(token for token in tokens if not _GENERIC_TERM.fullmatch(token))

    @cached_property
    def is_named_as_piece(self) -> bool:
        """Whether a name is like "Sheet2", "2021" or "Motor (continued)", and unlike "Line 2" or "1001"."""
        text = " ".join(self.names).casefold()
        has_marker = re.search(rf"\b(?:{_CONTINUATION}|(?:{_PIECE_NAME}) ?\d+)\b|\(\d\)", text)
        is_code = re.fullmatch(r"(?!(?:19|20)\d\d$)\d+", text.strip())
        return bool(has_marker or (re.search(r"\d", text) and not (self.terms or is_code)))

    @cached_property
    def meaning(self) -> tuple[str, str]:
        """The measure and the reinsurance basis that the names state, each "" if they do not."""
        measure = infer_measure(self.names[::-1])
        return "" if measure == "unknown" else measure, infer_reinsurance(self.names[::-1])

    @cached_property
    def labels(self) -> list[list[AxisLabel]]:
        """For a matrix, the labels of its rows and of its columns."""
        return [list(filter(None, map(parse_label, texts))) for texts in self.table.get_axis_labels()]

    @cached_property
    def axes(self) -> list[list[float]]:
        """The sorted labels of a matrix's two axes, or a long table's range of origins and of ages."""
        if self.table.is_matrix:
            return [sorted({label.value for label in labels}) for labels in self.labels]
        origins, ages = (self.find_columns(role) for role in ("origin", "development"))
        return [_compute_span(origins[0]), _compute_span(ages[0])] if origins and ages else [[], []]

    @cached_property
    def has_periods(self) -> tuple[bool, ...]:
        """For each axis that has labels, whether they are periods."""
        return tuple(labels[0].is_period for labels in self.labels if labels)

    @cached_property
    def header(self) -> list[str]:
        """The meanings of the columns that have a role, or all names unless each role has one column."""
        names = self.names_by_index.values()
        meanings = sorted(filter(None, map(self.describe_column, names)))
        roles = {meaning.partition(" ")[0] for meaning in meanings}
        is_complete = {"origin", "development", "value"} <= roles and len(set(meanings)) == len(meanings)
        return meanings if is_complete else sorted(map(compact_name, names))

    @property
    def names_by_index(self) -> Row:
        return self.table.read_column_names(self.search)

    def describe_column(self, name: str) -> str:
        if is_role_name(name, {}, self.search.option_names):
            return compact_name(name)
        return describe_column(name, self.search.schema.vocabulary)

    @cached_property
    def cells(self) -> Table:
        return self.table.extract_table(self.search)

    def find_columns(self, *roles: str) -> list[Column]:
        explicit = self.search.options.get("columns") or {}
        return [
            column
            for role, names in self.search.schema.select_vocabulary(*roles).items()
            for column in self.cells.columns
            if column.name in (explicit.get(role) or ()) or matches_name(column.name, names.combined)
        ]

    @cached_property
    def has_payments(self) -> bool:
        """Whether a row is one of many that add up to a cell."""
        pattern = f"{PAYMENT_DATE}|{CLAIM_NUMBER}"
        return self.search.schema is TRIANGLE and any(
            matches_name(name, pattern) for name in self.names_by_index.values()
        )

    @cached_property
    def row_hashes(self) -> Ints:
        """The distinct hashes of the rows: of every role of a payment, and otherwise of the keys."""
        if self.has_payments:
            is_shared = [
                self.describe_column(column.name) in self.header or compact_name(column.name) in self.header
                for column in self.cells.columns
            ]
            columns = list(compress(self.cells.columns, is_shared))
        else:
            columns = self.find_columns(*_KEY_ROLES)
        hashes = np.zeros(len(self.cells), dtype=np.uint64)
        for column in columns:
            codes, texts = column.distinct
            prefix = self.describe_column(column.name) or compact_name(column.name)
            hashes += pd.util.hash_array(prefix + to_numpy(texts), categorize=False)[codes] ** 2
        return np.unique(hashes.view(np.int64))


def group_pieces(tables: Sequence[DetectedTable], search: HeaderSearch) -> list[list[DetectedTable]]:
    """Partition `tables`, which are in reading order, into the pieces of each whole table."""
    pieces: list[_Piece] = []
    for table in tables:
        title = table.title
        is_untitled = not title or re.fullmatch(_CONTINUATION, split_camel_case(title))
        if is_untitled and pieces and pieces[-1].table.sheet is table.sheet:
            title = f"{pieces[-1].names[1]} {title}"
        pieces.append(_Piece(table, search, (table.sheet_name, title)))
    groups = [[piece] for piece in pieces]
    for is_continuation in (_continues_with_same_name, _continues_with_like_name, _continues_development):
        while len(merged := _merge_groups(groups, is_continuation)) < len(groups):
            groups = merged
    return [[piece.table for piece in group] for group in groups]


def _merge_groups(groups: list[Group], is_continuation: Callable[[Group, Group], bool]) -> list[Group]:
    """Append each group to the nearest earlier one that it continues, and with which it has no conflict."""
    merged: list[Group] = []
    for group in groups:
        for earlier in reversed(merged):
            if (
                all(_are_alike(*pair) for pair in product(earlier, group))
                and is_continuation(earlier, group)
                and not any(_overlap(*pair) for pair in product(earlier, group))
            ):
                earlier += group
                break
        else:
            merged.append(list(group))
    return merged


def _are_alike(first: _Piece, second: _Piece) -> bool:
    """Return whether two tables have one layout, and no names that state different kinds of amounts."""
    if NO_MATCH in (first.table.score, second.table.score) or first.table.is_matrix != second.table.is_matrix:
        return False
    if any(one and other and one != other for one, other in zip(first.meaning, second.meaning, strict=True)):
        return False
    if first.table.is_matrix:
        return first.has_periods == second.has_periods and len(first.has_periods) == 2
    if not (first.header and first.header == second.header):
        return False
    try:
        return all(piece.find_columns(piece.search.schema.key_roles[0]) for piece in (first, second))
    except InputError:  # it is raised again if the table is selected
        return False


def _continues_with_same_name(earlier: Group, later: Group) -> bool:
    first, second = earlier[0], later[0]
    lacks_header = bool(second.table.borrowed_names) or all(piece.table.borrowed_names for piece in earlier)
    if first.terms != second.terms and not lacks_header:
        return False
    if not first.table.is_matrix:
        if lacks_header or first.is_named_as_piece or second.is_named_as_piece:
            return True
        has_one_triangle = first.search.schema is TRIANGLE and not first.find_columns("group", "segment")
        if has_one_triangle and not first.has_payments:
            return True
    return any(_are_complementary([piece], later, axis) for piece in earlier for axis in (0, 1))


def _continues_with_like_name(earlier: Group, later: Group) -> bool:
    """Return whether one name is part of the other, and one table has the later origins or ages."""
    first, second = earlier[0], later[0]
    has_like_name = first.terms <= second.terms or second.terms <= first.terms
    return has_like_name and any(_are_complementary(earlier, later, axis) for axis in (0, 1))


def _continues_development(earlier: Group, later: Group) -> bool:
    """Return whether one table has the later ages or payments of the other's origins, whatever its name."""
    first = earlier[0]
    if first.search.schema is not TRIANGLE:
        return False
    is_transposed = first.table.is_matrix and first.has_periods == (False, True)
    origin_axis, age_axis = (1, 0) if is_transposed else (0, 1)
    if not _are_complementary(earlier, later, age_axis):
        return False
    origins, other_origins = (_collect_axis(group, origin_axis) for group in (earlier, later))
    return bool(origins and other_origins) and max(origins[0], other_origins[0]) <= min(
        origins[-1], other_origins[-1]
    )


def _collect_axis(group: Group, axis: int) -> list[float]:
    return sorted({value for piece in group for value in piece.axes[axis]})


def _are_complementary(first: Group, second: Group, axis: int) -> bool:
    """Return whether the values of one group along `axis` follow the other's. They may share the boundary.

    The labels of a matrix must also be in equal steps.
    """
    earlier, later = sorted(_collect_axis(group, axis) for group in (first, second))
    if not earlier or earlier == later or earlier[-1] > later[0]:
        return False
    if not first[0].table.is_matrix:
        return True
    labels = sorted({*earlier, *later})
    has_equal_steps = len({high - low for low, high in pairwise(labels)}) == 1
    return has_equal_steps and len(labels) > max(len(earlier), len(later))


def _overlap(first: _Piece, second: _Piece) -> bool:
    """Return whether two tables hold the same cells. A matrix may repeat its last row or column."""
    if first.table.is_matrix:
        return all(len(set(first.axes[axis]) & set(second.axes[axis])) > 1 for axis in (0, 1))
    shared_count = len(np.intersect1d(first.row_hashes, second.row_hashes, assume_unique=True))
    max_share = _MAX_REPEATED_PAYMENT_SHARE if first.has_payments else 0
    return shared_count > max_share * min(len(first.row_hashes), len(second.row_hashes))


def _compute_span(column: Column) -> list[float]:
    """Return the first and the last period or age in `column`, or nothing if it has none."""
    texts = column.distinct[1].to_pylist()
    day_first, month_first = (
        [period.month for period in parse_periods(texts, order) if period] for order in ("dmy", "mdy")
    )
    values: Sequence[float] = max(day_first, month_first, key=len)
    if len(values) < len(texts) / 2:
        values = [label.value for text in texts if (label := parse_label(text))]
    return [min(values), max(values)] if values else []


def complete_fragment(
    block: DetectedTable, candidates: Sequence[DetectedTable], search: HeaderSearch
) -> DetectedTable | None:
    """Return `block` as a table like the first of `candidates` that it resembles, if there is one.

    Detection misses a table that has no header, and a matrix that has only one row or column.
    """
    if block.has_anchor or not len(block.rows):
        return None
    rows = block.preview_rows()
    start = next((index for index, row in enumerate(rows) if len(row) > 1), None)
    if start is None:
        return None
    titles = [text for row in rows[:start] for text in row.values()][::-1]
    fragment = replace(block, rows=block.rows[start:], has_anchor=True, titles=titles)
    for candidate in candidates[:_MAX_HEADER_CANDIDATES]:
        names = candidate.read_column_names(search) if candidate.score != NO_MATCH else {}
        table = names and (
            _complete_small_matrix(fragment, rows[start:], candidate, names)
            or _borrow_header(fragment, rows[start:], candidate, names, search)
        )
        if table and (not table.is_matrix or _extends_matrix(table, candidate, search)):
            return table
    return None


def _extends_matrix(table: DetectedTable, matrix: DetectedTable, search: HeaderSearch) -> bool:
    """Return whether `table` has rows or columns beyond those of `matrix`, in the same steps."""
    first, second = (_Piece(item, search, ("", "")) for item in (matrix, table))
    if not _are_alike(first, second) or _overlap(first, second):
        return False
    return any(
        len(labels) > 1
        and not set(others) & set(labels)
        and (others[0] - labels[0]) % (labels[1] - labels[0]) == 0
        for labels, others in zip(first.axes, second.axes, strict=True)
    )


def _complete_small_matrix(
    fragment: DetectedTable, rows: Sequence[Row], matrix: DetectedTable, names: Row
) -> DetectedTable | None:
    """Return `fragment` as a matrix, if its first row has the corner of `matrix` and then only labels."""
    (key_index, corner), *headers = rows[0].items()
    is_header = corner == names.get(matrix.key_index) and all(is_label(text) for _, text in headers)
    if not (matrix.is_matrix and is_header):
        return None
    return replace(
        fragment,
        score=POSSIBLE_MATCH,
        header_row=int(fragment.sheet.cells.rows[fragment.rows[0]]),
        key_index=key_index,
        axis_indexes=[index for index, _ in headers],
    )


def _borrow_header(
    fragment: DetectedTable, rows: Sequence[Row], table: DetectedTable, names: Row, search: HeaderSearch
) -> DetectedTable | None:
    """Return `fragment` under the header `names` of `table`, if all its `rows` are like that table's data."""
    shift = min(min(row) for row in rows if row) - min(names)
    rows = [{index - shift: text for index, text in row.items()} for row in rows if len(row) > 1]
    data_rows = [row for row in table.preview_rows() if len(row) > 1][-_SAMPLE_ROW_COUNT:]
    data_rows = [row for row in data_rows if row.get(min(names)) != names[min(names)]]
    kinds, expected_kinds = _classify_columns(rows), _classify_columns(data_rows)
    role_indexes = [index for index, name in names.items() if search.is_role_name(name)]
    required_indexes = [table.key_index] if table.is_matrix else role_indexes
    for index in required_indexes:
        if index not in kinds or _classify_cell(rows[0].get(index, "")) != kinds[index]:
            return None
    if not set(kinds) <= set(names) or any(
        expected_kinds.get(index, kind) != kind for index, kind in kinds.items()
    ):
        return None
    period_index = next((index for index in required_indexes if _has_periods(data_rows, index)), None)
    if period_index is not None and not _has_periods(rows, period_index):
        return None
    return replace(
        fragment,
        score=table.score,
        borrowed_names={index + shift: name for index, name in names.items()},
        key_index=table.key_index + shift,
        axis_indexes=[index + shift for index in table.axis_indexes],
    )


def _has_periods(rows: Sequence[Row], index: int) -> bool:
    labels = [parse_label(row.get(index, "")) for row in rows]
    return sum(bool(label and label.is_period) for label in labels) > len(labels) / 2


def _classify_columns(rows: Sequence[Row]) -> dict[int, str]:
    """Return the most frequent kind of cell in each column of `rows`, by index."""
    counts: dict[int, Counter[str]] = {}
    for row in rows:
        for index, text in row.items():
            counts.setdefault(index, Counter())[_classify_cell(text)] += 1
    return {index: counter.most_common(1)[0][0] for index, counter in counts.items()}


def _classify_cell(text: str) -> str:
    if is_numeric_text(text):
        return "number"
    label = parse_label(text)
    return "period" if label and label.is_period else "text"
