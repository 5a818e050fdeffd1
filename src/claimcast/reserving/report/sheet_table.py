"""Tables and notes on a worksheet."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from claimcast.report.sheets import CellKind, CellStyle, Reference, Sheet, sum_cells

NOTE_WIDTH = 170


class SheetTable:
    """A table that is written column by column, so that each column's formulas can refer to earlier ones."""

    def __init__(
        self, sheet: Sheet, header_row: int, label_header: str, row_labels: Iterable[object]
    ) -> None:
        self.sheet = sheet
        self.header_row = header_row
        self.headers: list[Reference] = []
        self.labels = self.add_column(label_header, row_labels, "label")
        self.total_row = header_row + len(self.labels) + 1

    def add_column(
        self, header: str, contents: Iterable[Any], kind: CellKind = "amount", style: CellStyle = "default"
    ) -> list[Reference]:
        column = len(self.headers)
        header_kind: CellKind = "label" if kind == "label" else "number"
        self.headers.append(self.sheet.set_cell(self.header_row, column, header, header_kind, "header"))
        rows = enumerate(contents, start=self.header_row + 1)
        return [self.sheet.set_cell(row, column, content, kind, style) for row, content in rows]

    def add_total(
        self, cells: Sequence[Reference], content: Any = None, kind: CellKind = "amount"
    ) -> Reference:
        """Write `content` below the column `cells`: by default their sum, or a blank if any is blank."""
        if (self.total_row, 0) not in self.sheet.cells:
            for column in range(len(self.headers)):
                self.sheet.set_cell(self.total_row, column, None if column else "Total", "label", "total")
        if content is None:
            content = sum_cells(cells) if np.isfinite(get_values(cells)).all() else np.nan
        return self.sheet.set_cell(self.total_row, cells[0].column, content, kind, "total")

    def get_series(self, cells: Sequence[Reference]) -> tuple[Reference, Sequence[Reference]]:
        """Return the column `cells` with its header, as a chart takes it."""
        return self.headers[cells[0].column], cells


def get_values(cells: Iterable[Reference]) -> list[float]:
    return [cell.value for cell in cells]


def write_notes(sheet: Sheet, row: int, notes: Iterable[str]) -> int:
    """Write `notes` from `row`, wrapped, and return the next free row."""
    for note in notes:
        for text in textwrap.wrap(note, NOTE_WIDTH):
            sheet.set_cell(row, 0, text, "label", "note")
            row += 1
    return row
