"""The cells of a sheet or a text file, before table detection."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from xlsxwriter.utility import xl_cell_to_rowcol, xl_col_to_name

from claimcast.inputs import limits
from claimcast.inputs.table import Table


class Area(NamedTuple):
    """A rectangle of cells, edges included. Rows count from 1, and columns from 0."""

    top: int
    left: int
    bottom: int
    right: int

    def __str__(self) -> str:
        return f"{xl_col_to_name(self.left)}{self.top}:{xl_col_to_name(self.right)}{self.bottom}"

    def intersects(self, other: Area) -> bool:
        shares_rows = self.top <= other.bottom and other.top <= self.bottom
        return shares_rows and self.left <= other.right and other.left <= self.right


def parse_area(text: str) -> Area | None:
    """Return the area of a reference such as "B5:L15", "$B$5:$L$15" or "B:L"."""
    corner = r"([A-Z]{1,3})([1-9]\d{0,8})?"
    match = re.fullmatch(f"{corner}:{corner}", text.replace("$", "").replace(" ", "").upper())
    if not match:
        return None
    top, bottom = sorted((int(match[2] or 1), int(match[4] or limits.MAX_ROWS)))
    left, right = sorted(xl_cell_to_rowcol(f"{letters}1")[1] for letters in (match[1], match[3]))
    return Area(top, left, bottom, right)


class NamedArea(NamedTuple):
    """A named range or a table of Excel."""

    name: str
    sheet_name: str
    area: Area


@dataclass(eq=False)
class Sheet:
    cells: Table
    """Unnamed columns of text."""
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    check_table: Callable[[Table, int], None] | None = None
    """The file format's check of an extracted table. It also receives the header's row number."""


@dataclass(frozen=True)
class Workbook:
    """The sheets of a source, each loaded on demand. A text file has one sheet, named ""."""

    source: str
    sheet_loaders: dict[str, Callable[[], Sheet]]
    hidden_sheets: frozenset[str] = frozenset()
    named_areas: tuple[NamedArea, ...] = ()

    @classmethod
    def from_sheet(cls, sheet: Sheet) -> Self:
        return cls(sheet.cells.source, {"": lambda: sheet})
