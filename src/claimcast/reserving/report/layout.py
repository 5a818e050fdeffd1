"""The layout of one model's report: a section and a sheet for each group, and amounts in thousands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from claimcast.report.content import Plot, Report, Section
from claimcast.report.style import with_plot_style
from claimcast.report.table_format import add_display_layout
from claimcast.reserving.report.line import LINE_AMOUNT_COLUMNS, Line
from claimcast.reserving.report.plots import plot_reserves_by_origin
from claimcast.reserving.report.sections import build_line_section
from claimcast.reserving.report.workbook import build_sheets

MAX_DETAILED_GROUPS = 20
"""A report of more groups omits the sections, the sheets and the tables that have a row for each cell."""

AMOUNT_COLUMNS = (
    *LINE_AMOUNT_COLUMNS, "process_sd", "estimation_sd", "one_year_sd", "remaining_sd", "payment", "amount",
    "loss", "discounted", "discounted_sd", "discounted_mc_error", "mc_error", "tail_value_at_risk",
    "tail_value_at_risk_mc_error", "mean", "standalone", "allocated", "diversification", "best_estimate",
    "risk_adjustment",
)  # fmt: skip
UNSCALED_COLUMNS = (
    "group", "line", "origin", "period", "model", "method", "step", "probability", "confidence", "level",
    "basis", "years", "groups", "failed", "year", "expected_loss_ratio",
)  # fmt: skip


def add_lines(report: Report, lines: Sequence[Line], lines_by_basis: Mapping[str, Sequence[str]]) -> Report:
    """Add a section and a sheet for each of `lines`, and a plot for each if there are several."""
    lines_by_key = {f"line_{number}": line for number, line in enumerate(lines, start=1)}
    plots = dict(report.plots)
    if len(lines) > 1:
        for key, line in lines_by_key.items():
            draw = partial(with_plot_style(plot_reserves_by_origin), line.selected, None)
            plots[key] = Plot(draw, f"{line.name}, by origin")

    def build_sections(final_report: Report) -> list[Section]:
        thousands = final_report.thousands
        return [build_line_section(line, [key], thousands=thousands) for key, line in lines_by_key.items()]

    sheets = partial(build_sheets, lines, lines_by_basis)
    return replace(report, plots=plots, sections=build_sections, sheets=sheets)


def scale_to_thousands(report: Report) -> Report:
    """Display amounts in thousands. A table with a column of unknown unit is left unscaled."""
    tables = dict(report.tables)
    for name, table in report.tables.items():
        scaled_columns = set(table.frame) - set(UNSCALED_COLUMNS)
        if scaled_columns and scaled_columns <= set(AMOUNT_COLUMNS):
            tables[name] = add_display_layout(table, AMOUNT_COLUMNS, thousands=True)
    return replace(report, tables=tables, thousands=True)
