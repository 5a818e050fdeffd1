"""Premium in a table of its own: by origin, with a column or a row for each line, or long."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from claimcast.containers.periods import parse_periods
from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Severity
from claimcast.core.formatting import format_list, normalize_name, quote_value
from claimcast.core.messages import Text, column_option
from claimcast.inputs.detection.catalog import TableCatalog
from claimcast.inputs.detection.detected_table import DetectedTable
from claimcast.inputs.parsing.amounts import Amounts, is_numeric_text
from claimcast.inputs.parsing.labels import is_label, normalize_label
from claimcast.inputs.parsing.names import mentions_total
from claimcast.inputs.parsing.semantics import (
    infer_measure,
    infer_reinsurance,
    mentions_ratios,
    strip_measure,
)
from claimcast.inputs.parsing.units import infer_unit, parse_unit
from claimcast.inputs.table import Column, Table
from claimcast.inputs.triangles.bases import replace_members

_PREMIUM_TERM = r"premiums?|\w*pramien?|\w*beitrage?|primes?|cotisations?|[gn][ew]p"
_EARNED_TERM = r"earned|verdient\w*|acquises?|[gn]ep"
_QUALIFIER = (
    rf"{_PREMIUM_TERM}|{_EARNED_TERM}|written|gebucht\w*|emises?|gross|net|brutto|netto|(?:brut|nett)es?"
)
_LOSS_RATIO_RANGE = (0.01, 10)
"""Outside it, a premium whose unit is in doubt has another scale than the claims."""


@dataclass(frozen=True)
class PremiumSeries:
    """The premium of one line, by origin label."""

    line: frozenset[str]
    """The terms of the line's name, or none if the table has only one line."""
    labels: Sequence[str]
    amounts: Floats
    texts: Sequence[str]
    """The name and the titles, nearest first."""


@dataclass(frozen=True)
class PremiumTable:
    description: str
    series: Sequence[PremiumSeries] = ()
    problem: Text = ""
    has_other_lines: bool = False
    """Whether the source has lines that were not read, to which a premium without a name may belong."""


def mentions_premium(text: str) -> bool:
    is_ratio = mentions_ratios(text)
    return bool(re.search(rf"\b(?:{_PREMIUM_TERM})\b", normalize_name(text))) and not is_ratio


def read_premium_tables(catalog: TableCatalog) -> list[PremiumTable]:
    """Return the unselected tables of `catalog` that are named as premium. An invalid one has a `problem`."""
    has_other_lines = bool(catalog.search.options.get("where")) or any(
        infer_measure([*table.titles, table.sheet_name]) in ("paid", "unknown")
        for table in catalog.list_omitted_tables()
    )
    results = []
    for detected in catalog.select_related_tables(mentions_premium):
        sheet = f" of sheet {quote_value(detected.sheet_name)}" if detected.sheet_name else ""
        description = f"{detected.area}{sheet}"
        try:
            table = replace(detected, header_row=_find_header_row(detected)).extract_table(catalog.search)
            if series := _parse_series(table):
                results.append(PremiumTable(description, series, has_other_lines=has_other_lines))
        except InputError as error:
            if any(is_label(text) for row in detected.preview_rows() for text in row.values()):
                results.append(PremiumTable(description, problem=error.message))
    return results


def _find_header_row(detected: DetectedTable) -> int | None:
    """Return the number of the first row that spans the table, but for a blank corner."""
    widths = [len(row) for row in detected.preview_rows()]
    min_width = max(max(widths) - 1, min(2, max(widths)))
    index = next(index for index, width in enumerate(widths) if width >= min_width)
    return detected.header_row or int(detected.sheet.cells.rows[detected.rows[index]])


def _parse_series(table: Table) -> list[PremiumSeries]:
    year_columns = [column for column in table.columns if is_label(column.name)]
    if len(year_columns) > 1:
        amounts = Amounts(table, year_columns)
        rows = np.column_stack([amounts.parse_column(column) for column in year_columns])
        labels = [column.name for column in year_columns]
        names = table.columns[0].cells.to_pylist()
        series = [_build_series(table, name, labels, row) for name, row in zip(names, rows, strict=True)]
        return _keep_premium(table, series)
    origin = next((column for column in table.columns if is_label(column.get_text(0))), None)
    if origin is None:
        return []
    table.drop_rows(np.array([not is_label(text) for text in origin.cells.to_pylist()]))
    others = [column for column in table.columns if column is not origin]
    amount_columns = [column for column in others if _has_numbers(column)]
    line_columns = [column for column in others if column not in amount_columns][:1]
    lines = np.array(
        table.fill_down(line_columns[0], "line").cells.to_pylist() if line_columns else [""] * len(table)
    )
    amounts, origins = Amounts(table, amount_columns), np.array(origin.cells.to_pylist())
    series = []
    for column in amount_columns:
        values = amounts.parse_column(column)
        for line in dict.fromkeys(lines.tolist()):
            name = f"{line} {column.name}".strip()
            series.append(_build_series(table, name, origins[lines == line].tolist(), values[lines == line]))
    return _keep_premium(table, series)


def _has_numbers(column: Column) -> bool:
    return any(map(is_numeric_text, column.distinct[1].to_pylist()))


def _build_series(table: Table, name: str, labels: Sequence[str], amounts: Floats) -> PremiumSeries:
    return PremiumSeries(_get_line_terms(name), labels, amounts, [name, *table.headings, *table.footnotes])


def _keep_premium(table: Table, series: list[PremiumSeries]) -> list[PremiumSeries]:
    """Return the `series` that are named as premium, or else all of them, if the table's title is."""
    named = [item for item in series if mentions_premium(item.texts[0])]
    is_titled = any(map(mentions_premium, (*table.headings, table.columns[0].name)))
    return named or [item for item in series if is_titled and not mentions_ratios(item.texts[0])]


def _get_line_terms(name: str) -> frozenset[str]:
    terms = normalize_name(strip_measure(name)).split()
    return frozenset(term for term in terms if not re.fullmatch(_QUALIFIER, term))


def attach_premium(
    triangles: Triangles, tables: Sequence[PremiumTable], titles: Sequence[str], findings: list[Finding]
) -> Triangles:
    """Give each group without premium that of its line in `tables`. `titles` name a sole group's line."""
    sources = format_list(table.description for table in tables)
    if all(triangle.premium is not None for triangle in triangles.values()):
        message = f"Left out {sources}, since the triangles have their own premium."
        findings.append(Finding("input-note", message, severity=Severity.NOTE))
        return triangles
    series = [item for table in tables for item in table.series]
    is_sole_line = len(triangles) == 1 and not any(table.has_other_lines for table in tables)
    table_problem = next((table.problem for table in tables if table.problem), "")
    selected: dict[str, PremiumSeries] = {}
    premiums: dict[str, Floats] = {}
    problems: dict[str, Text] = {}
    for group, triangle in triangles.items():
        if triangle.premium is not None:
            continue
        names = [group, *titles] if len(triangles) == 1 else [group]
        try:
            selected[group] = _select_series(
                _match_series(series, names, is_sole_line=is_sole_line), triangle
            )
            premiums[group] = _align_premium(selected[group], triangle)
        except InputError as error:
            problems[group] = table_problem or error.message
    use_counts = Counter((id(item.amounts), triangles[group].basis) for group, item in selected.items())
    for group, item in selected.items():
        if use_counts[id(item.amounts), triangles[group].basis] > 1:
            problems[group] = f"{quote_value(item.texts[0])} fits several groups."
    members = [
        triangle if group in problems else replace(triangle, premium=premiums.get(group, triangle.premium))
        for group, triangle in triangles.items()
    ]
    if premiums.keys() - problems.keys():
        findings.append(Finding("input-note", f"Read the premium from {sources}.", severity=Severity.NOTE))
    if problems:
        findings.append(
            Finding(
                "premium-table-omitted",
                t"Could not take the premium of {format_list(map(quote_value, problems), 5)} from {sources}. "
                t"{next(iter(problems.values()))} To ignore it, give {column_option('premium', '')}.",
            )
        )
    return replace_members(triangles, members)


def _match_series(
    series: Sequence[PremiumSeries], names: Sequence[str], *, is_sole_line: bool
) -> list[PremiumSeries]:
    """Return the `series` with the longest line name that is part of the first possible of `names`."""
    for name in names:
        terms = set(normalize_name(name).split())
        matches = [item for item in series if item.line and item.line <= terms]
        # A column may say only "Premium", under a title that names the line.
        matches = matches or [
            replace(item, line=line)
            for item in series
            for text in item.texts[1:]
            if not item.line and (line := _get_line_terms(text)) and line <= terms
        ]
        if matches:
            term_count = max(len(item.line) for item in matches)
            return list({id(item.amounts): item for item in matches if len(item.line) == term_count}.values())
    return [item for item in series if is_sole_line and not item.line and not mentions_total(item.texts[0])]


def _select_series(matches: list[PremiumSeries], triangle: Triangle) -> PremiumSeries:
    """Return the match on the basis of `triangle`. Earned premium is preferred, except for underwriting."""
    if not matches:
        raise InputError("No column or row has that name.")
    bases = [infer_reinsurance(item.texts) for item in matches]
    same_basis = [item for item, basis in zip(matches, bases, strict=True) if basis == triangle.basis]
    matches = same_basis or [
        item for item, basis in zip(matches, bases, strict=True) if not (basis and triangle.basis)
    ]
    preferred = [
        item
        for item in matches
        if bool(re.search(rf"\b(?:{_EARNED_TERM})\b", normalize_name(" ".join(item.texts))))
        != triangle.has_underwriting_origins
    ]
    matches = preferred or matches
    if len(matches) != 1:
        raise InputError("Several premiums fit." if matches else f"It is not {triangle.basis} premium.")
    return matches[0]


def _align_premium(series: PremiumSeries, triangle: Triangle) -> Floats:
    """Return the premium of each origin of `triangle`, in its unit, with NaN where `series` has none."""
    periods = parse_periods([normalize_label(label)[0] for label in series.labels])
    by_period = {period: amount for period, amount in zip(periods, series.amounts, strict=True) if period}
    origins = parse_periods([str(origin) for origin in triangle.origins])
    premium = np.array([by_period.get(origin, np.nan) if origin else np.nan for origin in origins])
    if len(by_period) < sum(map(bool, periods)) or np.isnan(premium).all() or (premium < 0).any():
        raise InputError("It does not have one non-negative amount for each of the origins.")
    unit, claims_unit = infer_unit(series.texts), parse_unit(triangle.unit)
    if unit.has_other_currency(claims_unit):
        raise InputError(f"It is in {unit}, and the claims in {claims_unit}.")
    if unit.is_stated and claims_unit.is_stated:
        return premium * unit.scale / claims_unit.scale
    claims, total = np.nansum(triangle.latest[~np.isnan(premium)]), np.nansum(premium)
    min_ratio, max_ratio = _LOSS_RATIO_RANGE
    if triangle.measure != "count" and not min_ratio * total <= claims <= max_ratio * total:
        raise InputError(
            f"It totals {total:,.0f} beside claims of {claims:,.0f}. State both units in the titles."
        )
    return premium
