"""Detection of the tables on one sheet."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from claimcast.core.findings import Finding, Location, Severity
from claimcast.core.formatting import format_list, quote_value
from claimcast.core.messages import Message, Option
from claimcast.inputs.detection.anchors import (
    Anchor,
    find_continued_axis,
    find_long_anchors,
    find_matrix_anchors,
)
from claimcast.inputs.detection.cell_grid import CellGrid, find_runs
from claimcast.inputs.detection.columns import find_column_runs, find_columns
from claimcast.inputs.detection.detected_table import FULL_MATCH, NO_MATCH, POSSIBLE_MATCH, DetectedTable
from claimcast.inputs.detection.header_row import HeaderSearch, preview_rows
from claimcast.inputs.detection.pieces import complete_fragment
from claimcast.inputs.detection.rows import Extent, MatrixScanner, find_long_extent
from claimcast.inputs.detection.titles import (
    assign_captions,
    attach_offset_title,
    claim_title_rows,
    list_footer_lines,
    list_titles,
)
from claimcast.inputs.parsing.names import matches_name, mentions_total
from claimcast.inputs.parsing.semantics import mentions_ratios
from claimcast.inputs.schemas import TRIANGLE
from claimcast.inputs.sheet import Area, Sheet
from claimcast.inputs.table import Table, format_row_numbers

_MAX_SEARCHED_CELLS = 3_000_000  # a larger sheet is one table
_MAX_CONTIGUOUS_ROWS = 2_000  # so is a sheet with more rows and no gap
_AGE_INTERVAL = r"[1-9]\d* ?(?:[-:/\u2013]|to) ?\d\d?\d?$"
_NEAR_ONE = r"1([.,]0\d*)?|0[.,]9\d*|.*%"


class SheetContents(NamedTuple):
    tables: list[DetectedTable]
    other_blocks: list[DetectedTable]


def detect_sheet_contents(sheet: Sheet, search: HeaderSearch) -> SheetContents:
    """Return the tables and the other blocks of cells. A sheet with no anchor is one table."""
    cells = sheet.cells
    if all(column.blank.all() for column in cells.columns):
        return SheetContents([], [])
    is_large = len(cells) * len(cells.columns) > _MAX_SEARCHED_CELLS
    if is_large or (len(cells) > _MAX_CONTIGUOUS_ROWS and _is_contiguous(cells)):
        score = FULL_MATCH if search.find_header(preview_rows(cells)) else POSSIBLE_MATCH
        return SheetContents([DetectedTable.from_area(sheet, score=score)], [])
    grid = CellGrid(cells)
    extents: list[Extent] = []
    for row in range(grid.row_count - 1):
        if grid.unclaimed[row].sum() > 1:
            extents += _claim_extents(grid, find_matrix_anchors(grid, row, search), search)
            extents += _claim_extents(grid, find_long_anchors(grid, row, search), search)
        previous = extents[-1].anchor if extents else None
        if previous and (axis := find_continued_axis(grid, row, previous)):
            anchor = Anchor(row, range(previous.columns.start, axis[-1] + 1), axis, previous.key)
            extents += _claim_extents(grid, [anchor], search)
    if not extents:
        numeric_column_count = (grid.numeric.sum(axis=0) > 1).sum()
        score = POSSIBLE_MATCH if numeric_column_count > 1 else NO_MATCH
        return SheetContents([DetectedTable.from_area(sheet, score=score)], [])
    claim_title_rows(grid, extents)
    assign_captions(grid, extents, search.schema)
    tables = [_build_table(grid, sheet, extent, search) for extent in extents]
    footer_lines = list_footer_lines(grid, extents)
    for table in tables:
        table.sheet_footer = footer_lines
    blocks = [
        _build_block(grid, sheet, rows, columns, tables, search)
        for rows, columns in _split_blocks(grid, range(grid.row_count), range(grid.texts.shape[1]))
    ]
    tables += [block for block in blocks if block.score != NO_MATCH]
    return SheetContents(tables, [block for block in blocks if block.score == NO_MATCH])


def _is_contiguous(cells: Table) -> bool:
    """Return whether `cells` has no empty column, and no empty row after the first ten filled ones."""
    indexes = [column.index for column in cells.columns if not column.blank.all()]
    rows = np.flatnonzero(~np.all([column.blank for column in cells.columns], axis=0))
    return indexes[-1] - indexes[0] < len(indexes) and not (np.diff(rows[10:]) > 1).any()


def _claim_extents(grid: CellGrid, anchors: list[Anchor], search: HeaderSearch) -> list[Extent]:
    """Extend the `anchors` of one row, each up to the last gap before the next, and claim the cells."""
    edges = [0]
    for anchor, following in pairwise(anchors):
        between = range(anchor.columns.stop, following.columns.start)
        empty = [
            column for column in between if not grid.unclaimed[anchor.row : anchor.row + 3, column].any()
        ]
        edges.append(empty[-1] if empty else following.columns.start)
    edges.append(grid.texts.shape[1])
    extents = []
    for anchor, (left, right) in zip(anchors, pairwise(edges), strict=False):
        extents += _extend_anchor(grid, anchor, range(left, right), search)
    for extent in extents:
        rows = [
            extent.anchor.row,
            extent.header_row,
            *extent.rows,
            *extent.omitted_rows,
            *extent.unrecognized_rows,
        ]
        grid.unclaimed[np.ix_(rows, extent.columns)] = False
    return extents


def _extend_anchor(grid: CellGrid, anchor: Anchor, bounds: range, search: HeaderSearch) -> list[Extent]:
    """Return the tables that share `anchor` as their header, within the columns `bounds`."""
    runs, anchor_index = find_column_runs(grid, anchor, anchor.row + 1, bounds)
    if anchor.is_matrix:
        extents = MatrixScanner(grid, anchor, runs[anchor_index], search).find_extents()
    else:
        extents = [find_long_extent(grid, anchor, runs[anchor_index], search)]
    extents = [extent for extent in extents if extent.rows]
    if extents:
        columns = find_columns(grid, anchor, extents[0].rows, bounds, search)
        for extent in extents:
            extent.columns = columns
    return extents


def _build_table(grid: CellGrid, sheet: Sheet, extent: Extent, search: HeaderSearch) -> DetectedTable:
    anchor = extent.anchor
    is_later_section = extent.section_titles and extent.rows[0] > anchor.row + 6
    top_row = extent.rows[0] if is_later_section else extent.header_row
    table = DetectedTable(
        sheet,
        grid.get_row_positions([*extent.title_rows, extent.header_row, *extent.rows]),
        grid.get_column_positions(extent.columns),
        grid.get_area([top_row, *extent.rows], extent.columns),
        has_anchor=True,
        titles=list_titles(grid, extent, search.schema),
        rival_titles=extent.rival_titles,
        footnotes=extent.footnotes,
    )
    if extent.rival_titles:
        above, below = map(quote_value, extent.rival_titles)
        table.error = Message(
            t"The table in {table.area} has {above} above it and {below} below it, and either may be its "
            t"title. Select a table by its cells, as in {Option('range', str(table.area))}."
        )
    if not anchor.is_matrix:
        table.score = FULL_MATCH if _has_key_roles(grid, extent, search) else POSSIBLE_MATCH
        return table
    table.header_row = grid.get_row_number(extent.header_row)
    table.key_index, *table.axis_indexes = (
        sheet.cells.columns[grid.column_positions[column]].index for column in (anchor.key, *anchor.axis)
    )
    table.annotations = _find_annotations(grid, extent)
    label_columns = [column for column in extent.columns if column < anchor.axis[0]]
    table.label_column_count = len(grid.get_column_positions(label_columns))
    for column, name in extent.label_names.items():
        table.label_names[sheet.cells.columns[grid.column_positions[column]].index] = name
    table.score = FULL_MATCH if grid.numeric[np.ix_(extent.rows, anchor.axis)].any() else NO_MATCH
    if search.schema is TRIANGLE and _holds_link_ratios(grid, extent, table.titles[:2]):
        table.score = NO_MATCH
        table.error = Message(
            t"The table {table} looks like link ratios. If it holds amounts, give "
            t"{Option('range', str(table.area))}."
        )
    table.findings += _report_omitted_rows(grid, extent)
    return table


def _report_omitted_rows(grid: CellGrid, extent: Extent) -> list[Finding]:
    def format_row(row: int) -> str:
        first_cell = next(filter(None, grid.texts[row, extent.columns]), "")
        return f"row {grid.get_row_number(row)} ({quote_value(first_cell)})"

    def build_finding(rows: list[int], message: str, severity: Severity) -> Finding:
        return Finding(
            "rows-omitted", message, severity=severity, location=Location(row=grid.get_row_number(rows[0]))
        )

    findings = []
    if totals := [row for row in extent.omitted_rows if mentions_total(grid.texts[row, extent.anchor.key])]:
        row_numbers = format_row_numbers([grid.get_row_number(row) for row in totals])
        findings.append(build_finding(totals, f"Left out totals: {row_numbers}.", Severity.NOTE))
    if others := sorted(set(extent.omitted_rows) - set(totals)):
        findings.append(
            build_finding(others, f"Left out {format_list(map(format_row, others))}.", Severity.NOTE)
        )
    if rows := extent.unrecognized_rows:
        labels = format_list(map(format_row, rows))
        message = f"Left out {labels} below the table. If they are data, correct their labels."
        findings.append(build_finding(rows, message, Severity.WARNING))
    return findings


def _find_annotations(grid: CellGrid, extent: Extent) -> list[Area]:
    """Return the blocks with text that lie within a matrix but touch none of its cells."""
    axis, top, bottom = extent.anchor.axis, extent.rows[0], extent.rows[-1]
    if len(axis) < 2 or grid.blocks[top, axis[0]] != grid.blocks[top, axis[1]]:
        return []
    offsets = np.argwhere(grid.textual[top : bottom + 1, axis[0] : axis[-1] + 1])[:50].tolist()
    areas = []
    for row_offset, column_offset in offsets:
        rows, columns = grid.get_bounding_box(top + row_offset, axis[0] + column_offset)
        if rows.start > top + 1 and columns.start > axis[1]:
            areas.append(grid.get_area(range(rows.start, rows.stop), range(columns.start, columns.stop)))
    return list(dict.fromkeys(areas))


def _has_key_roles(grid: CellGrid, extent: Extent, search: HeaderSearch) -> bool:
    schema, explicit = search.schema, search.options.get("columns") or {}
    names = {column: grid.texts[extent.header_row, column] for column in extent.columns}
    origin_columns: list[int] = []
    for role in schema.key_roles:
        pattern = schema.vocabulary[role].combined
        if role == "development":
            pattern += "|year|jahr|variable"
        columns = [
            column
            for column, name in names.items()
            if name in (explicit.get(role) or ()) or matches_name(name, pattern)
        ]
        if role == "origin":
            origin_columns = columns
        elif columns == origin_columns[:1]:  # one column "Year" cannot have both roles
            columns = []
        if not columns:
            return schema.has_year_columns and any(re.search(r"(19|20)\d\d", name) for name in names.values())
        if role == "origin" and len(extent.rows) < 100:  # a summary has one row for each origin
            origins = [text for text in grid.texts[extent.rows, columns[0]] if text]
            has_dates = origins and re.search(r"\d+\D\d+\D\d", origins[0])
            if len(set(origins)) == len(origins) and not has_dates:
                return False
    return True


def _holds_link_ratios(grid: CellGrid, extent: Extent, titles: list[str]) -> bool:
    """Small numbers may be amounts in millions, unless they are named as ratios or converge to 1."""
    anchor, rows = extent.anchor, extent.rows
    if not grid.has_ratios(rows, anchor.axis):
        return False
    headings = [*titles, *grid.texts[extent.header_row, [anchor.key, anchor.axis[0]]]]
    if any(mentions_ratios(text) or re.match(_AGE_INTERVAL, text) for text in headings):
        return True
    share_near_one = np.mean(
        [bool(re.fullmatch(_NEAR_ONE, text)) for text in grid.get_numeric_texts(rows, anchor.axis)]
    )
    first_row = grid.get_numeric_texts(rows[:1], anchor.axis)
    converges = len(first_row) > 2 and re.fullmatch(_NEAR_ONE, first_row[-1]) and first_row[0] > first_row[-1]
    return bool(share_near_one > 0.3 and converges)


def _build_block(
    grid: CellGrid,
    sheet: Sheet,
    rows: range,
    columns: range,
    tables: list[DetectedTable],
    search: HeaderSearch,
) -> DetectedTable:
    """Classify unclaimed cells as a title, a triangle with unknown labels, or numbers that `tables` omit."""
    cells = np.ix_(rows, columns)
    number_counts = (grid.numeric[cells] & grid.unclaimed[cells]).sum(axis=1)
    lines = [" ".join(grid.get_unclaimed_texts(row, columns)) for row in rows[:3]]
    block = DetectedTable.from_area(sheet, grid.get_area(rows, columns), NO_MATCH)
    if not number_counts.any():
        block.titles = lines
        attach_offset_title(tables, block.area, lines)
        return block
    if len(grid.get_unclaimed_texts(rows[0], columns)) == 1:
        block.titles = lines[:1]
    is_shorter = np.diff(number_counts[number_counts > 0]) < 0
    is_triangular = is_shorter.sum() > max(2, len(is_shorter) / 2)
    if search.schema is TRIANGLE and is_triangular and not grid.has_ratios(rows, columns):
        block.score = FULL_MATCH
        return block
    starts_with_numbers = number_counts[0] > max(grid.textual[rows[0], columns].sum(), 1)
    is_headless = starts_with_numbers and not grid.has_ratios(rows, columns[1:] or columns)
    area = block.area
    if complete_fragment(block, tables[::-1], search):
        return block
    for table in tables:
        is_aligned_below = (area.left, area.right) == (
            table.area.left,
            table.area.right,
        ) and area.top > table.area.bottom
        if is_headless or (is_aligned_below and table.header_row is None and number_counts.sum() > 1):
            message = f"Left out the numbers in {area}, as no part of the table. If they are, close the gap."
            table.findings.append(Finding("numeric-block-omitted", message, location=Location(row=area.top)))
    return block


def _split_blocks(grid: CellGrid, rows: range, columns: range) -> list[tuple[range, range]]:
    """Split the unclaimed cells in `rows` and `columns` recursively along empty rows and columns."""
    unclaimed = grid.unclaimed[rows.start : rows.stop, columns.start : columns.stop]
    parts = [
        (rows[row_run.start : row_run.stop], columns[column_run.start : column_run.stop])
        for row_run in find_runs(unclaimed.any(axis=1))
        for column_run in find_runs(unclaimed[row_run.start : row_run.stop].any(axis=0))
    ]
    if parts == [(rows, columns)]:
        return parts
    return [block for part in parts for block in _split_blocks(grid, *part)]
