"""A detected table, and its extraction from the cells of its sheet."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pyarrow.compute as pc
from xlsxwriter.utility import xl_col_to_name

from claimcast.core.arrays import Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list, quote_value
from claimcast.core.messages import Message
from claimcast.inputs.detection.header_row import (
    PREVIEW_ROW_COUNT,
    UNIT,
    HeaderSearch,
    apply_borrowed_header,
    apply_header,
)
from claimcast.inputs.parsing.names import matches_name
from claimcast.inputs.parsing.units import is_unit_statement
from claimcast.inputs.schemas import TRIANGLE
from claimcast.inputs.sheet import Area, Sheet
from claimcast.inputs.table import Table

# How well a table matches the schema.
NO_MATCH, POSSIBLE_MATCH, FULL_MATCH = range(3)

_AXIS_NAMES = "|".join(TRIANGLE.vocabulary[role].primary for role in TRIANGLE.key_roles)


@dataclass(eq=False)
class DetectedTable:
    """A table, by the positions of its rows and columns in `sheet.cells`."""

    sheet: Sheet
    rows: Ints
    columns: list[int]
    area: Area
    score: int = POSSIBLE_MATCH
    header_row: int | None = None
    """The row number of the header, if it is certain."""
    has_anchor: bool = False
    """False if no header was detected, and the cells are only assumed to be a table."""
    annotations: list[Area] = field(default_factory=list)
    """Notes in the empty corner of a triangle."""
    label_column_count: int = 0
    """The number of columns left of the amounts of a matrix."""
    titles: list[str] = field(default_factory=list)
    """Nearest first."""
    label_names: dict[int, str] = field(default_factory=dict)
    """By column index, the names that are not in the header row."""
    findings: list[Finding] = field(default_factory=list)
    sheet_name: str = ""
    excel_names: list[str] = field(default_factory=list)
    rival_titles: list[str] = field(default_factory=list)
    """The texts above and below, if either may be the title. `titles` is then empty."""
    footnotes: list[str] = field(default_factory=list)
    sheet_footer: list[str] = field(default_factory=list)
    key_index: int = -1
    axis_indexes: list[int] = field(default_factory=list)
    """With `key_index`, the column indexes of the amounts and the row labels of a matrix."""
    borrowed_names: dict[int, str] = field(default_factory=dict)
    """By column index, the header of another table, if this one has none."""
    pieces: tuple[DetectedTable, ...] = ()
    """If the table is joined from several, all of them. The other attributes are those of the first."""
    error: Message | None = None
    """The reason why the table can be read only by its range."""
    _column_names: dict[int, str] | None = field(default=None, init=False)

    @classmethod
    def from_area(cls, sheet: Sheet, area: Area | None = None, score: int = POSSIBLE_MATCH) -> Self:
        """Return `area`, or else the whole `sheet`, as one table."""
        cells = sheet.cells
        if area is None:
            area = Area(1, cells.columns[0].index, len(cells), cells.columns[-1].index)
            return cls(
                sheet, np.arange(len(cells), dtype=np.int32), list(range(len(cells.columns))), area, score
            )
        columns = [
            position
            for position, column in enumerate(cells.columns)
            if area.left <= column.index <= area.right
        ]
        rows = np.flatnonzero((cells.rows >= area.top) & (cells.rows <= area.bottom)).astype(np.int32)
        return cls(sheet, rows, columns, area, score)  # type: ignore[arg-type]  # int32 halves the memory

    @property
    def title(self) -> str:
        """The nearest title that is not just an axis name or a unit, or else the name in Excel."""
        titles = (
            text
            for text in self.titles
            if not (UNIT.fullmatch(text) or is_unit_statement(text) or matches_name(text, _AXIS_NAMES))
        )
        return next(titles, self.excel_names[0] if self.excel_names else "")

    def __str__(self) -> str:
        return f"{quote_value(self.title)} ({self.area})" if self.title else str(self.area)

    @property
    def is_matrix(self) -> bool:
        return bool(self.axis_indexes)

    def preview_rows(self) -> list[dict[int, str]]:
        """Return the non-blank cells of the first rows, by column index."""
        columns = [self.sheet.cells.columns[position] for position in self.columns]
        rows = self.rows[:PREVIEW_ROW_COUNT]
        texts = zip(*(column.cells.take(rows).to_pylist() for column in columns), strict=True)
        return [
            {column.index: text for column, text in zip(columns, row, strict=True) if text} for row in texts
        ]

    def read_column_names(self, search: HeaderSearch) -> dict[int, str]:
        """Return the header by column index. It is empty if the table has none."""
        if self._column_names is None:
            self._column_names = {}
            preview = replace(self, rows=self.rows[: 2 * PREVIEW_ROW_COUNT])
            with suppress(InputError):
                columns = preview.extract_table(search).columns
                self._column_names = {column.index: column.name for column in columns}
        return self._column_names

    def get_axis_labels(self) -> tuple[list[str], list[str]]:
        """Return the labels of the rows and of the columns of a matrix."""
        cells = self.sheet.cells
        columns = {column.index: column for column in cells.columns}
        data_rows = self.rows[cells.rows[self.rows] > (self.header_row or 0)]
        row_labels = columns[self.key_index].cells.take(data_rows).to_pylist()
        if self.borrowed_names:
            return row_labels, [self.borrowed_names.get(index, "") for index in self.axis_indexes]
        header = int(np.searchsorted(cells.rows, self.header_row or 0))
        return row_labels, [columns[index].get_text(header) for index in self.axis_indexes]

    def extract_table(self, search: HeaderSearch) -> Table:
        """Return the data rows under their column names, with the findings of the detection."""
        cells = self.sheet.cells
        columns = [replace(cells.columns[position]) for position in self.columns]
        table = replace(cells, columns=columns, findings=list(cells.findings))
        self._clear_annotations(table)
        if len(self.rows):
            is_outside = np.ones(len(table), dtype=bool)
            is_outside[self.rows] = False
            table.drop_rows(is_outside)
        if self.borrowed_names:
            header_row = apply_borrowed_header(table, self.borrowed_names)
        else:
            header_row = apply_header(table, search, self.header_row)
        table.footnotes = self.footnotes
        table.sheet_footer = self.sheet_footer
        for column in table.columns:
            column.name = self.label_names.get(column.index, column.name)
        table.headings = list(
            dict.fromkeys([*self.titles, *table.headings, *self.excel_names, self.sheet_name])
        )
        if table.source:
            table.description += f", {self.area._replace(top=header_row, bottom=int(table.rows[-1]))}"
        if self.sheet.check_table:
            self.sheet.check_table(table, header_row)
        self._check_hidden_cells(table)
        for finding in self.findings:
            table.add_finding(finding)
        return table

    def _clear_annotations(self, table: Table) -> None:
        for area in self.annotations:
            in_area = (table.rows >= area.top) & (table.rows <= area.bottom)
            for column in table.columns:
                if area.left <= column.index <= area.right:
                    column.cells = pc.if_else(in_area, "", column.cells)
            message = f"Left out {area}, as a note that stands apart within the table."
            table.add_finding(
                Finding(
                    "annotation-omitted",
                    message,
                    location=Location(row=area.top, column=xl_col_to_name(area.left)),
                )
            )

    def _check_hidden_cells(self, table: Table) -> None:
        def report_hidden(kind: str, labels: list[int] | list[str], location: Location) -> None:
            message = (
                f"Sheet {quote_value(self.sheet_name)} of {table.source} has {kind}: "
                f"{format_list(labels, 5)}. They are read like the others."
            )
            table.add_finding(Finding("hidden-cells", message, location=location))

        hidden_rows, hidden_columns = self.sheet.hidden_rows, self.sheet.hidden_columns
        if hidden_rows and (rows := sorted(hidden_rows.intersection(table.rows.tolist()))):
            report_hidden("hidden or filtered rows", rows, Location(row=rows[0]))
        if letters := [
            xl_col_to_name(column.index) for column in table.columns if column.index in hidden_columns
        ]:
            report_hidden("hidden columns", letters, Location(column=letters[0]))
