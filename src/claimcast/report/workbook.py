"""Rendering of a report as an Excel workbook: a cover, a sheet for each table, and any layout sheets."""

import io
import math
import re
import textwrap
from collections.abc import Sequence
from itertools import cycle, pairwise
from typing import Any

import numpy as np
import xlsxwriter
from xlsxwriter.worksheet import Worksheet

from claimcast.core.errors import InputError
from claimcast.report.content import NOT_CONVERGED, Report, Table
from claimcast.report.sheets import (
    COVER_SHEET_NAME,
    Cell,
    CellKind,
    Chart,
    Formula,
    Reference,
    Sheet,
    create_sheet_names,
)
from claimcast.report.style import PALETTE, SKY
from claimcast.report.table_format import (
    NumberFormat,
    choose_number_formats,
    format_table,
    is_missing,
    is_number,
)

_MAX_ROWS = 1_048_575
_SUBJECT_WIDTH, _TEXT_WIDTH, _LINE_HEIGHT = 26, 110, 15
_A4_PAPER = 9
_BLUE, _RED = "#005A8D", "#A63A00"
_LABEL_WIDTH, _NUMBER_WIDTH, _PAGE_COLUMNS, _PAGE_ROWS = 26, 14, 12, 46
_XML_FORBIDDEN = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_CELL_STYLES: dict[str, dict[str, Any]] = {
    "default": {},
    "title": {"bold": True, "font_size": 15, "font_color": _BLUE},
    "heading": {"bold": True, "font_size": 12, "font_color": _BLUE},
    "header": {"bold": True, "bg_color": "#EEF1F4", "bottom": 1, "text_wrap": True},
    "note": {"font_color": "#555555"},
    "input": {"font_color": "#0000FF", "bg_color": "#FFF9E5"},
    "excluded": {"font_strikeout": True, "font_color": "#8A8A8A"},
    "total": {"bold": True, "top": 1},
    "result": {"bold": True},
}


def render_workbook(report: Report) -> bytes:
    for name, table in report.tables.items():
        if len(table.frame) > _MAX_ROWS:
            raise InputError(
                f"The table {name} has {len(table.frame):,} rows, and an Excel sheet holds {_MAX_ROWS:,}. "
                "Write a directory of CSV files instead."
            )
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as workbook:
        workbook.set_properties({"title": _sanitize_text(report.heading)})
        writer = _WorkbookWriter(workbook, report)
        layout_sheets = report.sheets(report) if report.sheets else ()
        sheets: dict[str, Sheet | Table] = {
            sheet.name: sheet for sheet in layout_sheets if sheet.precedes_tables
        }
        sheets |= dict(zip(create_sheet_names(report.tables), report.tables.values(), strict=True))
        sheets |= {sheet.name: sheet for sheet in layout_sheets}
        writer.write_cover({name: part.caption for name, part in sheets.items()})
        for name, part in sheets.items():
            if isinstance(part, Sheet):
                writer.write_layout_sheet(part)
            else:
                writer.write_table(name, part)
    return content.getvalue()


def _sanitize_text(text: str) -> str:
    return _XML_FORBIDDEN.sub("\N{REPLACEMENT CHARACTER}", text)


class _SanitizingWorksheet(Worksheet):  # type: ignore[misc]  # XlsxWriter has no type annotations
    """Sanitizes every text cell, and so also the copies that charts cache."""

    def write_string(self, row: int, column: int, text: str, cell_format: Any = None) -> Any:
        return super().write_string(row, column, _sanitize_text(text), cell_format)


class _WorkbookWriter:
    """Writes text with `write_string` alone, so that a label never becomes a formula, a link or a number."""

    def __init__(self, workbook: Any, report: Report) -> None:
        self.workbook, self.report = workbook, report
        self.formats: dict[tuple[Any, ...], Any] = {}

    def get_format(self, **properties: Any) -> Any:
        key = tuple(properties.items())
        if key not in self.formats:
            self.formats[key] = self.workbook.add_format(properties)
        return self.formats[key]

    def add_sheet(self, name: str) -> Any:
        sheet = self.workbook.add_worksheet(name, worksheet_class=_SanitizingWorksheet)
        sheet.fit_to_pages(1, 0)
        sheet.set_footer("&L&A&R&P / &N")
        if not self.report.converged:
            sheet.set_tab_color(_RED)
            sheet.set_header(f"&C{NOT_CONVERGED}")
        return sheet

    def write_cover(self, captions: dict[str, str]) -> None:
        report, sheet = self.report, self.add_sheet(COVER_SHEET_NAME)
        sheet.hide_gridlines(2)
        sheet.set_landscape()
        sheet.set_column(0, 0, _SUBJECT_WIDTH)
        sheet.set_column(1, 1, _TEXT_WIDTH)
        sheet.write_string(0, 0, report.heading, self.get_format(**_CELL_STYLES["title"]))
        warnings = [*report.warnings] if report.converged else [NOT_CONVERGED, *report.warnings]
        sections = {
            "Answer": [("", part) for part in report.answer_paragraphs],
            "Warnings": [("Warning", line) for warning in warnings for line in warning.split("\n")],
            "Sheets": list(captions.items()),
            "Assumptions": list(report.assumptions.items()),
            "Diagnostics": [("", line) for line in report.check_lines],
            "What was read": [("", line) for line in report.reading_lines],
            "To reproduce this": list(report.describe_provenance().items()),
        }
        heading = self.get_format(bold=True, font_color=_BLUE, bottom=1)
        row = 2
        for title, lines in sections.items():
            if not lines:
                continue
            sheet.write_string(row, 0, title, heading)
            sheet.write_blank(row, 1, None, heading)
            emphasis = {"bold": True, "font_color": _RED} if title == "Warnings" else {}
            style = self.get_format(text_wrap=True, valign="top", **emphasis)
            for line, (subject, text) in enumerate(lines, start=row + 1):
                sheet.write_string(line, 0, subject, style)
                sheet.write_string(line, 1, text, style)
                text_height = sum(len(textwrap.wrap(part, _TEXT_WIDTH)) for part in text.splitlines())
                line_count = max(1, text_height, len(textwrap.wrap(subject, _SUBJECT_WIDTH)))
                sheet.set_row(line, _LINE_HEIGHT * line_count)
            row += len(lines) + 2

    def write_table(self, name: str, table: Table) -> None:
        """Write `table` with its header in the first row, so that programs can read the sheet directly."""
        sheet, (rows, columns) = self.add_sheet(name), table.frame.shape
        parts = zip(
            table.frame.items(), choose_number_formats(table), format_table(table, 1000).columns, strict=True
        )
        for index, ((_, values), number_format, column) in enumerate(parts):
            align = "right" if column.is_numeric else "left"
            header = self.get_format(bold=True, bg_color="#EEF1F4", bottom=1, align=align)
            sheet.write_string(0, index, column.name, header)
            sheet.set_column(index, index, min(60, 4 + max(map(len, [column.name, *column.cells]))))
            for row, value in enumerate(values, start=1):
                self.write_cell(sheet, row, index, value, number_format)
        sheet.freeze_panes(1, 0)
        sheet.repeat_rows(0)
        if not self.report.converged:
            appearance = {
                "width": 260,
                "height": 50,
                "font": {"bold": True, "color": _RED},
                "line": {"color": _RED},
            }
            sheet.insert_textbox(1, columns + 1, NOT_CONVERGED, appearance)
        if rows > 20:
            sheet.autofilter(0, 0, rows, columns - 1)

    def write_cell(self, sheet: Any, row: int, column: int, value: Any, number_format: NumberFormat) -> None:
        if is_missing(value):
            return
        if isinstance(value, bool | np.bool_):
            sheet.write_boolean(row, column, bool(value))
        elif not is_number(value):
            sheet.write_string(row, column, str(value), self.get_format(num_format="@"))
        elif math.isinf(value):
            sheet.write_string(row, column, number_format.format_text(value), self.get_format(align="right"))
        else:
            sheet.write_number(
                row, column, value, self.get_format(num_format=number_format.get_excel_format(float(value)))
            )

    def write_layout_sheet(self, layout: Sheet) -> None:
        sheet = self.add_sheet(layout.name)
        sheet.hide_gridlines(2)
        sheet.set_landscape()
        sheet.set_paper(_A4_PAPER)
        sheet.set_margins(0.5, 0.5, 0.6, 0.7)
        last_row, last_column = map(max, zip(*layout.cells, strict=True))
        amounts = np.array(
            [_get_numeric_value(cell) for cell in layout.cells.values() if cell.kind == "amount"], dtype=float
        )
        max_amount = np.abs(amounts[np.isfinite(amounts)]).max(initial=0) / (1000 if layout.thousands else 1)
        amount_format = "#,##0.00" if max_amount < 1000 else "#,##0"
        formats: dict[CellKind, str] = {
            "label": "General",
            "amount": f"{amount_format}," if layout.thousands else amount_format,
            "factor": "0.0000",
            "share": "0.0%",
            "number": "General",
        }
        sheet.set_column(0, 0, _LABEL_WIDTH)
        sheet.set_column(
            1, max(last_column, _PAGE_COLUMNS), max(_NUMBER_WIDTH, len(f"{max_amount:,.0f}") + 3)
        )
        for (row, column), cell in layout.cells.items():
            align = "left" if cell.kind == "label" else "right"
            style = self.get_format(num_format=formats[cell.kind], align=align, **_CELL_STYLES[cell.style])
            if cell.style == "header" and column and len(str(cell.content)) > _NUMBER_WIDTH:
                sheet.set_row(row, 2 * _LINE_HEIGHT)
            if isinstance(cell.content, str):
                sheet.write_string(row, column, cell.content, style)
            elif not math.isfinite(_get_numeric_value(cell)):
                sheet.write_blank(row, column, None, style)
            elif isinstance(cell.content, Formula):
                sheet.write_formula(row, column, f"={cell.content.text}", style, cell.content.value)
            else:
                sheet.write_number(row, column, cell.content, style)
        if not self.report.converged:
            sheet.write_string(0, 4, NOT_CONVERGED, self.get_format(bold=True, font_color=_RED))
        for chart in layout.charts:
            sheet.insert_chart(chart.row, chart.column, self.create_chart(chart, formats[chart.kind]))
        breaks = [0]
        for start, end in pairwise([*sorted(layout.page_break_rows), last_row]):
            if end - breaks[-1] > _PAGE_ROWS:
                breaks.append(start)
        sheet.set_h_pagebreaks(breaks[1:])

    def create_chart(self, layout: Chart, number_format: str) -> Any:
        chart_types = {"stacked": {"type": "column", "subtype": "stacked"}, "bars": {"type": "column"}}
        chart = self.workbook.add_chart(chart_types.get(layout.chart_type, {"type": "line"}))
        colours = ("#C9C9C9", SKY) if layout.chart_type == "stacked" else PALETTE
        for (name, cells), colour in zip(layout.series, cycle(colours)):
            appearance = {"fill": {"color": colour}, "gap": 60}
            if layout.chart_type == "lines":
                appearance = {"line": {"color": colour, "width": 1.5}}
            series_ranges = {
                "name": _get_range([name])[:3],
                "categories": _get_range(layout.labels),
                "values": _get_range(cells),
            }
            chart.add_series(series_ranges | appearance)
        chart.set_title({"name": _sanitize_text(layout.title), "name_font": {"size": 11}})
        chart.set_legend({"position": "bottom", "none": len(layout.series) == 1})
        chart.set_x_axis({"label_position": "low"})
        axis: dict[str, Any] = {
            "num_format": number_format,
            "major_gridlines": {"visible": True, "line": {"color": "#E6E6E6"}},
        }
        if layout.chart_type == "bars":
            axis["min"] = 0  # truncated bars would overstate a difference
        chart.set_y_axis(axis)
        chart.set_size({"width": 560, "height": 320})
        return chart


def _get_numeric_value(cell: Cell) -> float:
    value = cell.content.value if isinstance(cell.content, Formula) else cell.content
    return value if is_number(value) else math.nan


def _get_range(cells: Sequence[Reference]) -> list[Any]:
    return [cells[0].sheet, cells[0].row, cells[0].column, cells[-1].row, cells[-1].column]
