"""A line's section of the HTML page: its reserves, its methods, its triangles and their factors."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from claimcast.report.content import Section, Table
from claimcast.report.table_format import add_display_layout
from claimcast.reserving.measures import capitalize_first, get_terms
from claimcast.reserving.patterns import exhibits
from claimcast.reserving.patterns.pattern import Pattern, compute_factors_to_ultimate
from claimcast.reserving.patterns.selection import compute_link_ratios
from claimcast.reserving.report.line import (
    AVERAGE_LABELS,
    LINE_AMOUNT_COLUMNS,
    LINE_RATIO_COLUMNS,
    Blend,
    ExhibitPattern,
    Line,
    format_step_labels,
    get_traced_measure,
)

MAX_PAGE_AGES = 40
"""A wider triangle appears only in the workbook."""
FACTOR_DECIMALS = 3


def build_line_section(line: Line, plots: Sequence[str], *, thousands: bool) -> Section:
    """Return the section of `line`. `plots` are keys of the report's plots."""
    tables = [_build_origin_table(line, thousands)]
    if line.blend:
        tables += [_build_method_table(line, thousands), _build_weight_table(line, line.blend)]
    if len(line.triangle.ages) <= MAX_PAGE_AGES:
        for measure, exhibit in line.patterns.items():
            tables += _build_development_tables(line, measure, exhibit, thousands)
    method_notes = [
        f"{name}: {' '.join(method.notes)}" for name, method in line.methods.items() if method.notes
    ]
    return Section(line.heading, [*line.notes, *line.premium_notes, *method_notes], tables, plots)


def _build_origin_table(line: Line, thousands: bool) -> Table:
    terms = get_terms(line.triangle)
    titles = {"latest": terms.latest, "reserve": terms.column}
    table = Table(
        pd.DataFrame(line.build_origin_columns()), "By origin", percent=LINE_RATIO_COLUMNS, titles=titles
    )
    return add_display_layout(table, LINE_AMOUNT_COLUMNS, thousands=thousands, total=line.build_total_row())


def _format_method_column(name: str) -> str:
    """Append a space, so that a method named "origin" or "selected" does not replace that column."""
    return f"{name} "


def _build_method_table(line: Line, thousands: bool) -> Table:
    ultimates = {
        _format_method_column(name): method.projection.origin_ultimates
        for name, method in line.methods.items()
    }
    ultimates["selected"] = line.selected.origin_ultimates
    table = Table(pd.DataFrame({"origin": line.triangle.origins, **ultimates}), "Ultimates by method")
    total = {name: column.sum() for name, column in ultimates.items()}
    return add_display_layout(table, ultimates, thousands=thousands, total=total)


def _build_weight_table(line: Line, blend: Blend) -> Table:
    is_manual = ~np.isnan(blend.manual_ultimates)
    effective_weights = np.where(~is_manual[:, None] & (blend.weights > 0), blend.weights, np.nan)
    weights = {
        _format_method_column(name): column
        for name, column in zip(line.methods, effective_weights.T, strict=True)
        if (column > 0).any()
    }
    if is_manual.any():
        weights["by_hand"] = np.where(is_manual, 1, np.nan)
    frame = pd.DataFrame({"origin": line.triangle.origins, **weights, "reason": blend.reasons})
    return Table(frame, "Weights", percent=tuple(weights))


def _build_development_tables(
    line: Line, measure: str, exhibit: ExhibitPattern, thousands: bool
) -> Iterator[Table]:
    triangle = exhibit.pattern.future.triangle
    ages = list(map(str, triangle.ages))
    frame = _build_grid("origin", triangle.origins, ages, triangle.cumulative)
    cumulative = Table(frame, f"{capitalize_first(measure)}, cumulative, by age")
    yield add_display_layout(cumulative, ages, thousands=thousands)
    if len(ages) > 1:
        yield _build_link_ratio_table(measure, exhibit)
        yield _build_factor_table(line, measure, exhibit.pattern)
        tests = pd.DataFrame(exhibits.build_assumption_test_columns(exhibit.pattern))
        yield Table(tests, f"Mack's tests of the {measure} link ratios", percent=("interval",))


def _build_link_ratio_table(measure: str, exhibit: ExhibitPattern) -> Table:
    triangle = exhibit.pattern.future.triangle
    ratios, steps = compute_link_ratios(triangle), format_step_labels(triangle.ages)
    is_excluded = np.isfinite(ratios) & ~exhibit.pattern.used
    cells = ratios.astype(object)
    cells[is_excluded] = [f"({ratio:.{FACTOR_DECIMALS}f})" for ratio in ratios[is_excluded]]
    caption = f"{capitalize_first(measure)} link ratios"
    if is_excluded.any():
        caption += f". Those in brackets are left out by the method {exhibit.method_name}"
    frame = _build_grid("origin", triangle.origins, steps, cells)[np.isfinite(ratios).any(axis=1)]
    return Table(frame, caption, decimals=dict.fromkeys(steps, FACTOR_DECIMALS))


def _build_factor_table(line: Line, measure: str, pattern: Pattern) -> Table:
    """Return the standard averages, and the factors of each method that develops `measure`."""
    steps = format_step_labels(pattern.future.triangle.ages)
    averages = exhibits.build_average_columns(pattern)
    rows = {label: np.append(averages[key], np.nan) for key, label in AVERAGE_LABELS.items()}
    for name, method in line.methods.items():
        if method.trace and get_traced_measure(method.trace) == measure:
            factors = method.trace.pattern.factors
            tail = compute_factors_to_ultimate(factors)[len(steps)]
            rows[f"Selected: {name}"] = np.append(factors[: len(steps)], tail)
    columns = [*steps, "tail"]
    frame = _build_grid("factor", list(rows), columns, list(rows.values()))
    return Table(
        frame, f"{capitalize_first(measure)} factors", decimals=dict.fromkeys(columns, FACTOR_DECIMALS)
    )


def _build_grid(
    header: str, row_labels: Sequence[object], columns: Sequence[str], cells: object
) -> pd.DataFrame:
    """Return `cells` with blanks for NaN, after a first column `header` of `row_labels`."""
    frame = pd.DataFrame(cells, columns=columns).astype(object)
    frame = frame.where(frame.notna(), "")
    frame.insert(0, header, list(row_labels))
    return frame
