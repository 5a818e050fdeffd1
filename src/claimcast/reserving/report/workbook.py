"""A sheet for each line and a summary sheet, with formulas from the factors to the reserve."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from claimcast.core.formatting import pluralize
from claimcast.report.content import Report, Table
from claimcast.report.sheets import (
    CellKind,
    Chart,
    Formula,
    Reference,
    Sheet,
    create_sheet_names,
    format_ranges,
    verify_formula,
)
from claimcast.reserving.measures import Terms, capitalize_first, get_terms
from claimcast.reserving.report.development_sheet import DevelopmentExhibit, write_method
from claimcast.reserving.report.line import Blend, Line, get_traced_measure
from claimcast.reserving.report.sheet_table import SheetTable, write_notes

CHART_ROWS = 18
CHART_COLUMNS = 5
BLEND_FRAME_ROWS = 7
"""The rows of a blend's two tables that are not origins: headings, headers, totals and blanks."""
USAGE_NOTE = (
    "Change a blue cell, and the reserve follows. Errors, quantiles and the ultimates of methods without a "
    "block of formulas below are results of the run, and do not follow."
)

type Cells = Sequence[Reference]
type Totals = dict[str, Reference]


def build_sheets(
    lines: Sequence[Line],
    lines_by_basis: Mapping[str, Sequence[str]],
    report: Report,
    *,
    precedes_tables: bool = False,
    summary_tables: Sequence[Table] = (),
    amounts: Sequence[str] = (),
) -> list[Sheet]:
    """Return the summary sheet and a sheet for each of `lines`.

    Args:
        lines: The lines of business.
        lines_by_basis: The names of the lines in each table of the summary, by the label of their basis.
        report: Gives the title, the warnings and the scale. The summary has totals if it has `grand_total`.
        precedes_tables: Put these sheets before those of the report's tables.
        summary_tables: Tables to append to the summary.
        amounts: The columns of `summary_tables` that hold money.
    """
    labels = ["Summary", *(line.heading for line in lines)]
    summary_name, *names = create_sheet_names(labels, create_sheet_names(report.tables))
    notes = ["Amounts are shown in thousands. The cells hold them in full."] if report.thousands else []
    sheets, totals = [], {}
    for name, line in zip(names, lines, strict=True):
        sheet = Sheet(
            name, f"{line.heading}: from the triangle to the reserve", report.thousands, precedes_tables
        )
        totals[line.name] = _write_line(sheet, line, [USAGE_NOTE, *notes])
        sheets.append(sheet)

    summary = Sheet(
        summary_name, "The reserve of each line, as formulas of its sheet", report.thousands, precedes_tables
    )
    summary.set_cell(0, 0, report.heading, "label", "title")
    if report.warnings:
        notes.append(f"See the {pluralize(len(report.warnings), 'warning')} on the sheet Report.")
    grand_total = report.tables.get("grand_total")
    if grand_total is None:
        notes.append("There is no total, because a line has no result. See the sheet failures.")
    row = write_notes(summary, 1, notes) + 1
    for index, (label, line_names) in enumerate(lines_by_basis.items()):
        summary.add_heading(row, f"By line: {label}" if label else "By line")
        members = [line for line in lines if line.name in line_names]
        total_row = None if grand_total is None else grand_total.frame.iloc[index]
        row = _write_summary(summary, row + 1, members, [totals[line.name] for line in members], total_row)
    for table in summary_tables:
        row = _write_value_table(summary, row, table, amounts)
    return [summary, *sheets]


def _write_line(sheet: Sheet, line: Line, notes: Sequence[str]) -> Totals:
    """The table by origin is at the top, but is completed last, since it refers to the tables below it."""
    sheet.set_cell(0, 0, line.heading, "label", "title")
    heading_row = write_notes(sheet, 1, [*notes, *line.notes, *line.premium_notes]) + 1
    sheet.add_heading(heading_row, "By origin")
    table = SheetTable(sheet, heading_row + 1, "Origin", line.triangle.origins)
    premium, earned_premium = _write_premium(table, line)
    chart_row = table.total_row + 2
    sheet.page_break_rows.append(chart_row)
    blend_row = chart_row + CHART_ROWS
    blend_height = 2 * len(line.triangle.origins) + BLEND_FRAME_ROWS if line.blend else 0

    exhibits, method_ultimates = _write_development(sheet, blend_row + blend_height, line, premium)
    if line.blend:
        selected = _write_blend(sheet, blend_row, line, line.blend, method_ultimates, chart_row)
    else:
        selected = next(iter(method_ultimates.values()), [])
    columns: dict[str, Cells] = {"premium": earned_premium} if premium else {}
    columns |= _write_amounts(table, line, exhibits, selected)
    totals, ratios = _write_totals_and_ratios(table, columns)
    if line.selected.uncertainty:
        sds = table.add_column("Error (sd)", line.selected.compute_origin_sd())
        totals["sd"] = table.add_total(sds, line.selected.compute_sd())

    _add_amount_chart(table, columns, get_terms(line.triangle), "origin", chart_row)
    if not line.blend:
        _add_ratio_chart(table, columns, ratios, "origin", chart_row)
    return totals


def _write_premium(table: SheetTable, line: Line) -> tuple[Cells, Cells]:
    """Return the cells of the whole origins' premium, and those of its earned part."""
    if line.premium is None:
        return [], []
    if not line.selected.whole:
        cells = table.add_column("Premium", line.premium, style="input")
        return cells, cells
    whole = table.add_column("Whole premium", line.premium, style="input")
    formulas = [cell * share for cell, share in zip(whole, line.earned_share.tolist(), strict=True)]
    return whole, table.add_column("Premium", formulas)


def _write_development(
    sheet: Sheet, row: int, line: Line, premium: Cells
) -> tuple[dict[str, DevelopmentExhibit], dict[str, Cells]]:
    """Return the exhibits by measure, and the ultimates of each method that has formulas."""
    exhibits: dict[str, DevelopmentExhibit] = {}
    ultimates: dict[str, Cells] = {}
    for measure, pattern in line.patterns.items():
        exhibits[measure] = DevelopmentExhibit(sheet, row, measure, pattern)
        row = exhibits[measure].next_row
    for name, method in line.methods.items():
        if method.trace:
            exhibit = exhibits[get_traced_measure(method.trace)]
            ultimates[name], row = write_method(sheet, row, name, method, method.trace, exhibit, premium)
    for name, method in line.methods.items():
        if not method.trace and method.notes:
            sheet.add_heading(row, f"{name}: {method.title}")
            row = write_notes(sheet, row + 1, method.notes) + 1
    return exhibits, ultimates


def _write_amounts(
    table: SheetTable, line: Line, exhibits: Mapping[str, DevelopmentExhibit], selected: Cells
) -> dict[str, Cells]:
    """Add the amount columns after the premium. Without `selected` cells, the ultimates are values."""
    projection, terms = line.selected, get_terms(line.triangle)
    main_exhibit = next(iter(exhibits.values()))
    latest = table.add_column(
        capitalize_first(terms.latest), main_exhibit.link_latest(list(projection.future.paid))
    )
    values = projection.origin_ultimates
    ultimates = table.add_column(
        "Ultimate", map(verify_formula, selected, values, strict=True) if selected else values
    )
    formulas = [
        verify_formula(ultimate - paid, reserve, abs(ultimate.value))
        for ultimate, paid, reserve in zip(ultimates, latest, projection.origin_reserves, strict=True)
    ]
    reserves = table.add_column(capitalize_first(terms.future), formulas, style="result")
    columns: dict[str, Cells] = {"latest": latest, "ultimate": ultimates, "reserve": reserves}
    if line.incurred is not None:
        incurred = exhibits["incurred"].link_latest(list(line.incurred))
        differences = [
            amount - paid if isinstance(amount, Formula) else amount - paid.value
            for amount, paid in zip(incurred, latest, strict=True)
        ]
        columns["case"] = table.add_column("Case", differences)
        columns["ibnr"] = table.add_column(
            "IBNR", [reserve - case for reserve, case in zip(reserves, columns["case"], strict=True)]
        )
    if projection.whole:
        columns["unexpired"] = table.add_column("Unexpired", projection.unexpired)
    return columns


def _write_totals_and_ratios(
    table: SheetTable, columns: Mapping[str, Cells], *, has_total: bool = True
) -> tuple[Totals, Cells]:
    """Add the ratio columns and, if `has_total`, the total row. Return the totals and the first ratios."""
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    row_count, totals = len(rows), {}
    if has_total:
        totals = {name: table.add_total(cells) for name, cells in columns.items()}
        rows.append(totals)
    ratios = {}
    if "premium" in columns:
        ratios["Loss ratio"] = [row["ultimate"] / row["premium"] for row in rows]
    ratios["Developed"] = [row["latest"] / row["ultimate"] for row in rows]
    ratio_columns = []
    for header, formulas in ratios.items():
        cells = table.add_column(header, formulas[:row_count], "share")
        if has_total:
            table.add_total(cells, formulas[-1], "share")
        ratio_columns.append(cells)
    return totals, ratio_columns[0]


def _write_blend(
    sheet: Sheet, row: int, line: Line, blend: Blend, method_ultimates: Mapping[str, Cells], chart_row: int
) -> Cells:
    """Write the methods' ultimates above their weights, and return the selected ultimates."""
    sheet.add_heading(row, "Ultimates by method")
    table = SheetTable(sheet, row + 1, "Origin", line.triangle.origins)
    ultimates = [
        table.add_column(name, method_ultimates.get(name) or method.projection.origin_ultimates)
        for name, method in line.methods.items()
    ]
    manual = table.add_column("Set by hand", blend.manual_ultimates, style="input")

    sheet.add_heading(table.total_row + 2, "Weights. An origin's must add up to 100%")
    weight_table = SheetTable(sheet, table.total_row + 3, "Origin", line.triangle.origins)
    weights = [
        weight_table.add_column(name, column, "share", "input")
        for name, column in zip(line.methods, blend.weights.T, strict=True)
    ]
    weight_table.add_column("  Reason", [f"  {reason}" for reason in blend.reasons], "label", "note")

    ultimate_rows, weight_rows = zip(*ultimates, strict=True), zip(*weights, strict=True)
    formulas = map(_build_selection_formula, manual, ultimate_rows, weight_rows, strict=True)
    selected = table.add_column("Selected", formulas, style="result")
    for cells in (selected, *ultimates):
        table.add_total(cells)
    series = [table.get_series(cells) for cells in (selected, *ultimates)]
    sheet.charts.append(
        Chart("lines", "Ultimates by method", table.labels, series, "amount", chart_row, CHART_COLUMNS)
    )
    return selected


def _build_selection_formula(manual: Reference, ultimates: Cells, weights: Cells) -> Formula:
    """Return `manual` if it is set, or else the weighted sum, which is #N/A unless `weights` sum to 1."""
    weight_range = format_ranges(weights)
    weighted_sum = f"SUMPRODUCT({format_ranges(ultimates)},{weight_range})"
    checked_sum = f"IF(ABS(SUM({weight_range})-1)<0.00001,{weighted_sum},NA())"
    text = f"IF(ISNUMBER({manual.text}),{manual.text},{checked_sum})"
    value = sum(ultimate.value * weight.value for ultimate, weight in zip(ultimates, weights, strict=True))
    return Formula(text, value if np.isnan(manual.value) else manual.value)


def _write_summary(
    sheet: Sheet, row: int, lines: Sequence[Line], totals: Sequence[Totals], grand_total: pd.Series | None
) -> int:
    """Write the table by line and its charts, and return the next free row."""

    def link_totals(name: str) -> list[Formula | float]:
        default = 0 if name == "unexpired" else np.nan
        return [cells[name].sheet_qualified if name in cells else default for cells in totals]

    terms = get_terms(*(line.triangle for line in lines))
    table = SheetTable(sheet, row, "Line", [line.heading for line in lines])
    headers = {
        "premium": "Premium",
        "latest": capitalize_first(terms.latest),
        "ultimate": "Ultimate",
        "reserve": capitalize_first(terms.future),
        "case": "Case",
        "ibnr": "IBNR",
        "unexpired": "Unexpired",
    }
    available = {name for cells in totals for name in cells}
    columns = {
        name: table.add_column(header, link_totals(name), style="result" if name == "reserve" else "default")
        for name, header in headers.items()
        if name in available
    }
    _, ratios = _write_totals_and_ratios(table, columns, has_total=grand_total is not None)
    if "sd" in available:
        sds = table.add_column("Error (sd)", link_totals("sd"))
        if grand_total is not None:
            table.add_total(sds, grand_total.get("sd") or np.nan)
    chart_row = table.total_row + 2
    _add_amount_chart(table, columns, terms, "line", chart_row)
    _add_ratio_chart(table, columns, ratios, "line", chart_row)
    sheet.page_break_rows.append(chart_row)
    return chart_row + CHART_ROWS


def _write_value_table(sheet: Sheet, row: int, source: Table, amount_columns: Sequence[str]) -> int:
    """Write `source` as values without formulas, and return the next free row."""
    sheet.add_heading(row, source.caption)
    label_name, *names = source.frame.columns
    label_header = capitalize_first(source.titles.get(label_name, label_name))
    table = SheetTable(sheet, row + 1, label_header, source.frame[label_name])
    for name in names:
        kind: CellKind = (
            "amount" if name in amount_columns else "share" if name in source.percent else "factor"
        )
        header = capitalize_first(source.titles.get(name, name).replace("_", " "))
        table.add_column(header, source.frame[name], kind)
    if source.total:
        last_row = table.total_row - 1
        for column in range(len(table.headers)):
            content, kind, _ = sheet.cells[last_row, column]
            sheet.set_cell(last_row, column, content if column else "Total", kind, "total")
    return table.total_row + 1


def _add_amount_chart(
    table: SheetTable, columns: Mapping[str, Cells], terms: Terms, by: str, row: int
) -> None:
    title = f"{capitalize_first(terms.latest)} and {terms.future} by {by}"
    series = [table.get_series(columns["latest"]), table.get_series(columns["reserve"])]
    table.sheet.charts.append(Chart("stacked", title, table.labels, series, "amount", row, 0))


def _add_ratio_chart(
    table: SheetTable, columns: Mapping[str, Cells], ratios: Cells, by: str, row: int
) -> None:
    title = f"Loss ratio by {by}" if "premium" in columns else f"Share developed by {by}"
    series = [table.get_series(ratios)]
    table.sheet.charts.append(Chart("bars", title, table.labels, series, "share", row, CHART_COLUMNS))
