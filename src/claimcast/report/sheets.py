"""Worksheets with a free layout, formulas and charts. `workbook` writes them."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

COVER_SHEET_NAME = "Report"
MAX_NAME_LENGTH = 31
_FORMULA_TOLERANCE = 1e-9
_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # operator precedence
CellStyle = Literal["default", "title", "heading", "header", "note", "input", "excluded", "total", "result"]
CellKind = Literal["label", "amount", "factor", "share", "number"]


@dataclass(frozen=True)
class Formula:
    """A formula and its value. Arithmetic builds both at once, so they are always consistent.

    The value is stored in the file for readers that do not calculate, such as pandas and previews.
    """

    text: str
    value: float
    precedence: int = field(default=_ATOM, kw_only=True)

    def __add__(self, other: Formula | float) -> Formula:
        return _apply_operator(self, "+", other, _SUM, np.add)

    def __sub__(self, other: Formula | float) -> Formula:
        return _apply_operator(self, "-", other, _SUM, np.subtract)

    def __rsub__(self, other: float) -> Formula:
        return _apply_operator(other, "-", self, _SUM, np.subtract)

    def __mul__(self, other: Formula | float) -> Formula:
        return _apply_operator(self, "*", other, _PRODUCT, np.multiply)

    def __truediv__(self, other: Formula | float) -> Formula:
        return _apply_operator(self, "/", other, _PRODUCT, np.divide)

    def __rtruediv__(self, other: float) -> Formula:
        return _apply_operator(other, "/", self, _PRODUCT, np.divide)

    def __pow__(self, other: Formula | float) -> Formula:
        return _apply_operator(self, "^", other, _POWER, np.power)


@dataclass(frozen=True)
class Reference(Formula):
    """The formula that refers to one cell, with the position of that cell."""

    row: int
    column: int
    sheet: str

    @property
    def sheet_qualified(self) -> Formula:
        """The reference with its sheet's name, for use on another sheet."""
        return Formula("'{}'!{}".format(self.sheet.replace("'", "''"), self.text), self.value)


class Cell(NamedTuple):
    content: Any
    kind: CellKind
    style: CellStyle


class Chart(NamedTuple):
    """A native chart of cells, with its top left corner at `row` and `column`."""

    chart_type: Literal["stacked", "bars", "lines"]
    title: str
    labels: Sequence[Reference]
    series: Sequence[tuple[Reference, Sequence[Reference]]]
    """The cell with each series' name, and the cells with its values."""
    kind: CellKind
    row: int
    column: int


@dataclass
class Sheet:
    """The cells and charts of one worksheet. Rows and columns count from 0."""

    name: str
    caption: str
    thousands: bool = False
    """Whether amounts are shown in thousands. The cells hold them in full."""
    precedes_tables: bool = False
    """Whether the sheet comes before those of the report's tables."""
    cells: dict[tuple[int, int], Cell] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)
    page_break_rows: list[int] = field(default_factory=list)
    """The rows at which a printed page may start."""

    def set_cell(
        self, row: int, column: int, content: Any, kind: CellKind = "label", style: CellStyle = "default"
    ) -> Reference:
        """Set a cell and return its reference. Only a `Formula` is evaluated, never a string."""
        from xlsxwriter.utility import xl_rowcol_to_cell  # only a workbook needs this slow import

        self.cells[row, column] = Cell(content, kind, style)
        value = content.value if isinstance(content, Formula) else content
        number = float(value) if isinstance(value, int | float | np.number) else math.nan
        return Reference(xl_rowcol_to_cell(row, column), number, row, column, self.name)

    def add_heading(self, row: int, text: str) -> None:
        """Set a heading in the first column of `row`, and allow a page break above it."""
        self.set_cell(row, 0, text, style="heading")
        self.page_break_rows.append(row)


def verify_formula(formula: Formula, value: float, scale: float = 0) -> Formula | float:
    """Return `formula` if it evaluates to `value`, relative to that or to `scale`, and otherwise `value`."""
    return formula if abs(formula.value - value) <= _FORMULA_TOLERANCE * max(abs(value), scale) else value


def format_ranges(cells: Iterable[Reference]) -> str:
    """Return text such as B2:B5,B7 for cells of one row or one column."""
    runs: list[list[Reference]] = []
    for cell in cells:
        if runs and cell.row + cell.column == runs[-1][-1].row + runs[-1][-1].column + 1:
            runs[-1].append(cell)
        else:
            runs.append([cell])
    return ",".join(f"{run[0].text}:{run[-1].text}" if len(run) > 1 else run[0].text for run in runs)


def sum_cells(cells: Sequence[Reference]) -> Formula:
    """Return the SUM formula. A blank cell counts as zero, as in Excel."""
    return Formula(f"SUM({format_ranges(cells) or 0})", float(np.nansum([cell.value for cell in cells])))


def create_sheet_names(labels: Iterable[str], reserved_names: Iterable[str] = ()) -> list[str]:
    """Return names that Excel accepts: short, without reserved characters, and unique in any letter case."""
    used_names, names = {name.lower() for name in (COVER_SHEET_NAME, "History", *reserved_names)}, []
    for number, label in enumerate(labels, start=1):
        candidate = re.sub(r"[\[\]:*?/\\\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", label)
        name = _truncate_name(candidate).strip("' ")
        while not name or name.lower() in used_names:
            candidate = f"{number} {candidate}"
            name = _truncate_name(candidate).strip("' ")
        used_names.add(name.lower())
        names.append(name)
    return names


def _truncate_name(name: str) -> str:
    """Truncate `name` to `MAX_NAME_LENGTH` UTF-16 code units, without splitting a surrogate pair."""
    return name.encode("utf-16-le")[: 2 * MAX_NAME_LENGTH].decode("utf-16-le", errors="ignore")


def _apply_operator(
    left: Formula | float, symbol: str, right: Formula | float, precedence: int, operation: Callable[..., Any]
) -> Formula:
    first, second = (x if isinstance(x, Formula) else Formula(repr(x), x) for x in (left, right))
    left_text = first.text if first.precedence >= precedence else f"({first.text})"
    right_text = second.text if second.precedence > precedence else f"({second.text})"
    with np.errstate(all="ignore"):
        return Formula(
            left_text + symbol + right_text,
            float(operation(first.value, second.value)),
            precedence=precedence,
        )
