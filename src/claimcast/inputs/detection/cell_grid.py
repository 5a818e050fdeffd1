"""A sheet as a matrix of texts, with the masks that table detection reads and updates."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from claimcast.core.arrays import Bools, Ints
from claimcast.inputs.parsing.labels import AxisLabel, parse_label
from claimcast.inputs.sheet import Area
from claimcast.inputs.table import Table, match_regex, to_numpy, to_text_array

_NUMBER_OR_DATE = (
    r"^(\W{0,3}|[A-Z]{3} ?|=)\d[\d.,' \x{a0}\x{202f}]*([eE][-+]?\d+)?(\W{0,3}| ?[A-Z]{3})$|^\d{4}-\d\d-\d\d"
)
_TEXT = r"^[^\d#=]*\pL[^\d]*$|^\W*[A-Za-z]{4}|[A-Za-z]{5}"
_PLACEHOLDER = r"(?i)^(na|nan|null|none|<na>|n/a|n\.a\.?|k\. ?a\.?|\.*x+\.*|inf)$"


class CellGrid:
    """The cells of a sheet. Each run of empty rows or columns becomes one, and one more ends each axis.

    Attributes:
        texts: The text of each cell.
        filled, numeric, textual: Masks of the cells that are non-blank, numbers or dates, and prose or names.
        unclaimed: A mask of the filled cells that belong to no table yet.
        blocks: A label for each set of filled cells that touch at a side or a corner.
        row_positions, column_positions: The position in `cells` of each row or column, or -1 if it is empty.
    """

    def __init__(self, cells: Table) -> None:
        self.cells = cells
        used_rows = np.flatnonzero(~np.all([column.blank for column in cells.columns], axis=0))
        used_columns = [position for position, column in enumerate(cells.columns) if not column.blank.all()]
        rows = _collapse_gaps(cells.rows[used_rows])
        columns = _collapse_gaps([cells.columns[position].index for position in used_columns])
        shape = rows[-1] + 2, columns[-1] + 2
        self.row_positions, self.column_positions = np.full(shape[0], -1), np.full(shape[1], -1)
        self.row_positions[rows], self.column_positions[columns] = used_rows, used_columns
        self.texts = np.full(shape, "", dtype=object)
        for column, position in zip(columns, used_columns, strict=True):
            self.texts[rows, column] = to_numpy(cells.columns[position].cells)[used_rows]
        self.filled: Any = self.texts != ""
        self.numeric, self.textual = np.zeros((2, *shape), dtype=bool)
        texts = to_text_array(self.texts[self.filled])
        is_numeric = match_regex(texts, _NUMBER_OR_DATE)
        self.numeric[self.filled] = is_numeric
        self.textual[self.filled] = (
            match_regex(texts, _TEXT) & ~match_regex(texts, _PLACEHOLDER) & ~is_numeric
        )
        self.blocks, _ = ndimage.label(self.filled, np.ones((3, 3)))
        self._bounding_boxes = ndimage.find_objects(self.blocks)
        self.unclaimed: Any = self.filled.copy()

    @property
    def row_count(self) -> int:
        return len(self.texts)

    def get_bounding_box(self, row: int, column: int) -> tuple[slice, slice]:
        """Return the rows and columns of the block that contains a filled cell."""
        return self._bounding_boxes[self.blocks[row, column] - 1]

    def extends_beyond(self, row: int, columns: Sequence[int]) -> bool:
        """Return whether a cell of `row` in `columns` belongs to a block that is wider than `columns`."""
        spans = (self.get_bounding_box(row, column)[1] for column in columns if self.filled[row, column])
        return any(span.start < columns[0] or span.stop > columns[-1] + 1 for span in spans)

    def has_claimed_cell(self, row: int, columns: Sequence[int]) -> bool:
        return bool((self.filled[row, columns] & ~self.unclaimed[row, columns]).any())

    def get_unclaimed_texts(self, row: int, columns: Sequence[int]) -> list[str]:
        return [self.texts[row, column] for column in columns if self.unclaimed[row, column]]

    def join_texts(self, row: int, columns: Sequence[int]) -> str:
        return " ".join(filter(None, self.texts[row, columns]))

    def get_numeric_texts(self, rows: Sequence[int], columns: Sequence[int]) -> Any:
        cells = np.ix_(rows, columns)
        return self.texts[cells][self.numeric[cells]]

    def parse_label(self, row: int, column: int) -> AxisLabel | None:
        return parse_label(self.texts[row, column])

    def has_ratios(self, rows: Sequence[int], columns: Sequence[int]) -> bool:
        """Return whether the numbers in these cells are mostly fractions below ten, or percentages."""
        texts = self.get_numeric_texts(rows, columns)[:2000]
        small = [text for text in texts if re.fullmatch(r"-?\d?[.,]\d+|\d|.*%", text)]
        return len(small) > 0.8 * len(texts) and any(not text.isdecimal() for text in small)

    def get_row_positions(self, rows: Sequence[int]) -> Ints:
        positions = self.row_positions[list(rows)]
        return positions[positions >= 0]

    def get_column_positions(self, columns: Sequence[int]) -> list[int]:
        return [position for position in self.column_positions[list(columns)].tolist() if position >= 0]

    def get_row_number(self, row: int) -> int:
        return int(self.cells.rows[self.row_positions[row]])

    def get_area(self, rows: Sequence[int], columns: Sequence[int]) -> Area:
        """Return the area of the source that `rows` and `columns` cover."""
        row_numbers, positions = (
            self.cells.rows[self.get_row_positions(rows)],
            self.get_column_positions(columns),
        )
        left, right = self.cells.columns[positions[0]].index, self.cells.columns[positions[-1]].index
        return Area(int(row_numbers.min()), left, int(row_numbers.max()), right)


def find_runs(mask: Bools) -> list[range]:
    """Return the runs of True in `mask`."""
    edges = np.flatnonzero(np.diff(np.r_[False, mask, False])).tolist()
    return [range(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def _collapse_gaps(indexes: Sequence[int]) -> Ints:
    return np.r_[0, np.minimum(np.diff(indexes), 2).cumsum()].astype(np.int64)
