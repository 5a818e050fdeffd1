"""The lower part of a line's sheet: triangles, link ratios, and each method's formulas for the ultimates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from claimcast.core.arrays import Bools
from claimcast.report.sheets import Formula, Reference, Sheet, format_ranges, sum_cells, verify_formula
from claimcast.reserving.measures import capitalize_first
from claimcast.reserving.patterns.exhibits import AVERAGES
from claimcast.reserving.patterns.pattern import Pattern, compute_factors_to_ultimate
from claimcast.reserving.patterns.selection import select_link_ratios
from claimcast.reserving.patterns.trace import CalculationTrace, LossExpectation
from claimcast.reserving.report.line import AVERAGE_LABELS, ExhibitPattern, Method, format_step_labels
from claimcast.reserving.report.sheet_table import SheetTable, get_values, write_notes

FACTOR_ROW_LABELS = ("Average of the ratios used", "Selected", "To ultimate")


class DevelopmentExhibit:
    """Writes a triangle with its link ratios and their averages, and keeps the references to their cells."""

    amounts: list[list[Reference]]
    """Ages by origins."""
    ratios: list[list[Reference]]
    """Steps by origins."""
    next_row: int

    def __init__(self, sheet: Sheet, row: int, measure: str, exhibit: ExhibitPattern) -> None:
        triangle, subject = exhibit.pattern.future.triangle, capitalize_first(measure)
        self.steps = format_step_labels(triangle.ages)
        sheet.add_heading(row, f"{subject}, cumulative, by age")
        table = SheetTable(sheet, row + 1, "Origin", triangle.origins)
        columns = zip(triangle.ages, triangle.cumulative.T, strict=True)
        self.amounts = [table.add_column(str(age), column) for age, column in columns]
        self.ratios = []
        self.next_row = table.total_row + 1
        if self.steps:
            self._write_link_ratios(sheet, subject, exhibit)
            self._write_averages(sheet, exhibit.pattern)

    def _write_link_ratios(self, sheet: Sheet, subject: str, exhibit: ExhibitPattern) -> None:
        pattern = exhibit.pattern
        table = SheetTable(sheet, self.next_row + 1, "Origin", pattern.future.triangle.origins)
        suffix = ""
        for step, label in enumerate(self.steps):
            formulas = [
                end / start for start, end in zip(self.amounts[step], self.amounts[step + 1], strict=True)
            ]
            cells = table.add_column(label, formulas, "factor")
            self.ratios.append(cells)
            for index in np.flatnonzero(~pattern.used[:, step] & np.isfinite(get_values(cells))).tolist():
                sheet.set_cell(cells[index].row, cells[index].column, formulas[index], "factor", "excluded")
                suffix = f". Those struck out are left out by the method {exhibit.method_name}"
        sheet.add_heading(self.next_row, f"{subject} link ratios{suffix}")
        self.next_row = table.total_row + 1

    def _write_averages(self, sheet: Sheet, pattern: Pattern) -> None:
        table = SheetTable(sheet, self.next_row, "Average", [AVERAGE_LABELS[key] for key in AVERAGES])
        averages = [
            (select_link_ratios(pattern.future.triangle, selection), selection.average == "simple")
            for selection in AVERAGES.values()
        ]
        for step, label in enumerate(self.steps):
            formulas = [self.build_average(step, used, is_simple=is_simple) for used, is_simple in averages]
            table.add_column(label, formulas, "factor")
        self.next_row = table.total_row + 1

    def build_average(self, step: int, used: Bools, *, is_simple: bool) -> Formula:
        """Return the simple or volume-weighted average of the link ratios of `step` that `used` selects."""
        origins = np.flatnonzero(used[:, step]).tolist()
        if not is_simple:
            starts, ends = ([self.amounts[age][index] for index in origins] for age in (step, step + 1))
            return sum_cells(ends) / sum_cells(starts)
        ratios = [
            self.ratios[step][index] for index in origins if np.isfinite(self.ratios[step][index].value)
        ]
        mean = float(np.mean(get_values(ratios))) if ratios else np.nan
        return Formula(f"AVERAGE({format_ranges(ratios)})", mean)

    def link_latest(self, values: Sequence[float]) -> list[Formula | float]:
        """Return a reference to each origin's last amount, or its entry of `values` where they differ."""
        is_observed = np.isfinite([get_values(column) for column in self.amounts])
        latest_ages = (len(is_observed) - 1 - is_observed[::-1].argmax(axis=0)).tolist()
        cells = [self.amounts[age][index] for index, age in enumerate(latest_ages)]
        return list(map(verify_formula, cells, values, strict=True))


class _CapeCodInputs(NamedTuple):
    trend: Reference
    decay: Reference


class _OriginColumns(NamedTuple):
    latest: Sequence[Reference]
    developed: Sequence[Reference]
    premium: Sequence[Reference]


def write_method(
    sheet: Sheet,
    row: int,
    name: str,
    method: Method,
    trace: CalculationTrace,
    exhibit: DevelopmentExhibit,
    line_premium: Sequence[Reference],
) -> tuple[list[Reference], int]:
    """Write the ultimates as formulas of the selected factors. Return their cells and the next free row."""
    expectation, future = trace.expectation, trace.pattern.future
    sheet.add_heading(row, method.title if name == method.title else f"{name}: {method.title}")
    row = write_notes(sheet, row + 1, method.notes)
    to_ultimate = _write_factors(sheet, row, trace.pattern, exhibit)
    row += len(FACTOR_ROW_LABELS) + 2
    cape_cod = None
    if expectation and expectation.trend_and_decay:
        trend, decay = expectation.trend_and_decay
        cape_cod = _CapeCodInputs(
            _write_input(sheet, row, "Trend", trend), _write_input(sheet, row + 1, "Decay", decay)
        )
        row += len(cape_cod) + 1

    table = SheetTable(sheet, row, "Origin", future.triangle.origins)
    ages = future.latest_age_index.tolist()
    latest = table.add_column(
        "Latest", [exhibit.amounts[age][index] if age >= 0 else 0 for index, age in enumerate(ages)]
    )
    factors = table.add_column(
        "To ultimate", [to_ultimate[age] if age >= 0 else np.nan for age in ages], "factor"
    )
    ultimates = expected = [amount * factor for amount, factor in zip(latest, factors, strict=True)]
    if expectation:
        shares = [1 / factor if age >= 0 else 0 for factor, age in zip(factors, ages, strict=True)]
        developed = table.add_column("Developed", shares, "share")
        premium = table.add_column(
            "Premium", map(verify_formula, line_premium, expectation.premium, strict=False)
        )
        columns = _OriginColumns(latest, developed, premium)
        expected = _write_expected_ultimates(table, trace.pattern, expectation, columns, cape_cod)
        ultimates = [
            amount + prior * (1 - share)
            for amount, prior, share in zip(latest, expected, developed, strict=True)
        ]
    if method.projection.whole:
        entries = zip(expected, (1 - future.exposed_share).tolist(), method.projection.unexpired, strict=True)
        unexpired = table.add_column(
            "Unexpired",
            [verify_formula(whole * share, value) if share else 0 for whole, share, value in entries],
        )
        ultimates = [whole - part for whole, part in zip(ultimates, unexpired, strict=True)]
    contents = map(verify_formula, ultimates, method.projection.origin_ultimates, strict=True)
    cells = table.add_column("Ultimate", contents, style="result")
    table.add_total(cells)
    table.add_total(latest)
    return cells, table.total_row + 2


def _write_input(sheet: Sheet, row: int, label: str, value: float) -> Reference:
    sheet.set_cell(row, 0, label)
    return sheet.set_cell(row, 1, value, "share", "input")


def _write_factors(sheet: Sheet, row: int, pattern: Pattern, exhibit: DevelopmentExhibit) -> list[Reference]:
    """Write the rows of `FACTOR_ROW_LABELS`, and return the factor to ultimate of each age."""
    table = SheetTable(sheet, row, "Factor", FACTOR_ROW_LABELS)
    selected_row, product_row = row + 2, row + 3
    selected = []
    for step, label in enumerate(exhibit.steps):
        formula = exhibit.build_average(step, pattern.used, is_simple=pattern.power == 2)
        (average,) = table.add_column(label, [formula], "factor")
        factor = pattern.factors[step] if pattern.factors[step] >= 0 else 1
        selected.append(
            sheet.set_cell(selected_row, average.column, verify_formula(average, factor), "factor", "input")
        )
    table.add_column("Tail", [], "factor")
    tail = compute_factors_to_ultimate(pattern.factors)[len(exhibit.steps)]
    selected.append(sheet.set_cell(selected_row, len(selected) + 1, tail, "factor", "input"))
    products: list[Reference] = []
    for cell in reversed(selected):
        products.append(
            sheet.set_cell(product_row, cell.column, cell * products[-1] if products else cell, "factor")
        )
    return products[::-1]


def _write_expected_ultimates(
    table: SheetTable,
    pattern: Pattern,
    expectation: LossExpectation,
    columns: _OriginColumns,
    cape_cod: _CapeCodInputs | None,
) -> list[Formula]:
    """Write and return the ultimates that the undeveloped share multiplies."""
    if cape_cod and cape_cod.decay.value > 0:  # 0^0 is an error in Excel
        ratios = _write_cape_cod_ratios(table, pattern, expectation, columns, cape_cod)
    else:
        ratios = table.add_column("Loss ratio", np.nan_to_num(expectation.loss_ratios), "share", "input")
    expected = table.add_column(
        "Expected", [premium * ratio for premium, ratio in zip(columns.premium, ratios, strict=True)]
    )
    if expectation.iterations > 1:
        entries = zip(columns.latest, expected, columns.developed, strict=True)
        formulas = [_build_iterated_ultimate(*entry, expectation.iterations - 1) for entry in entries]
        expected = table.add_column("Iterated", formulas)
    return list(expected)


def _build_iterated_ultimate(latest: Formula, expected: Formula, developed: Formula, count: int) -> Formula:
    """Return the ultimate after `count` Bornhuetter-Ferguson iterations from `expected`."""
    if count == 1:
        return latest + expected * (1 - developed)
    prior_weight = (1 - developed) ** count
    return latest / developed * (1 - prior_weight) + expected * prior_weight


def _write_cape_cod_ratios(
    table: SheetTable,
    pattern: Pattern,
    expectation: LossExpectation,
    columns: _OriginColumns,
    inputs: _CapeCodInputs,
) -> list[Reference]:
    """Write each origin's ratio of trended latest amounts to used-up premium, both weighted by the decay."""
    trend, decay = inputs
    starts = pattern.future.triangle.origin_years
    years = table.add_column("Years on", starts - starts[0], "number")
    latest = np.array(get_values(columns.latest))
    used_up_premium = np.multiply(get_values(columns.premium), get_values(columns.developed))
    latest_range, developed_range, premium_range = map(format_ranges, columns)
    formulas = []
    for year, start, ratio in zip(years, starts, expectation.loss_ratios, strict=True):
        lag_text, lags = f"({year.text}-{format_ranges(years)})", start - starts
        weight_text, weights = f"{decay.text}^ABS{lag_text}", decay.value ** np.abs(lags)
        numerator = Formula(
            f"SUMPRODUCT({weight_text}*(1+{trend.text})^{lag_text}*{latest_range})",
            weights * (1 + trend.value) ** lags @ latest,
        )
        denominator = Formula(
            f"SUMPRODUCT({weight_text}*{premium_range}*{developed_range})", weights @ used_up_premium
        )
        formulas.append(verify_formula(numerator / denominator, ratio))
    return table.add_column("Loss ratio", formulas, "share")
