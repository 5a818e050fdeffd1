"""Which text belongs to which table. A title stands above its table, or every table has one below."""

import re
from typing import Literal

import numpy as np

from claimcast.core.formatting import normalize_name
from claimcast.inputs.detection.cell_grid import CellGrid
from claimcast.inputs.detection.detected_table import DetectedTable
from claimcast.inputs.detection.rows import Extent
from claimcast.inputs.parsing.names import is_role_name
from claimcast.inputs.parsing.semantics import infer_measure
from claimcast.inputs.parsing.units import is_unit_statement
from claimcast.inputs.schemas import Schema
from claimcast.inputs.sheet import Area

_MAX_TITLE_DISTANCE = 5  # rows
_MAX_CAPTION_WORDS = 10
_MAX_FOOTER_ROWS = 50
_FOOTNOTE = (
    r"(?i)[^\w\s]|\d\)|(?:sources?|notes?|nb|comments?|prepared|checked|printed|created|page|end|confidential|"
    r"quelle|hinweis|anmerkung\w*|erstellt|seite|ende|vertraulich|remarques?|etabli|fin|confidentiel)\b"
)
_FIRST_CAPTION = r"(?i)(?:table|tabelle|tableau|figure|abbildung|exhibit) 1\b(?![.,]\d)"
_SHEET_HEADING = (
    r"triangles\b|dreiecke\b|\b(?:review|report|overview|appendix|annexe?|rapport|revue)\b|bericht|ubersicht|"
    r"\b(?:all|by) lines?\b|\b(?:alle|nach) sparten?\b|\bpar branche\b"
)


def claim_title_rows(grid: CellGrid, extents: list[Extent]) -> None:
    """Set the `title_rows` of the first extent of each anchor, and mark their cells as claimed."""
    for extent in extents:
        if extent.rows[0] == min(other.rows[0] for other in extents if other.anchor is extent.anchor):
            extent.title_rows = _find_title_rows(grid, extent)
    for extent in extents:
        grid.unclaimed[np.ix_(extent.title_rows, extent.columns)] = False


def _find_title_rows(grid: CellGrid, extent: Extent) -> list[int]:
    """Return the text rows above a header, with any adjacent numeric rows for `apply_header` to check."""
    columns, is_adjacent = extent.columns, True
    rows: list[int] = []
    for row in range(extent.anchor.row - 1, -1, -1):
        if grid.has_claimed_cell(row, columns) or (
            not is_adjacent and _is_in_numeric_block(grid, row, columns)
        ):
            break
        if not grid.unclaimed[row, columns].any():
            is_adjacent = False
            continue
        follows_numbers = row > 0 and grid.numeric[row - 1, columns].sum() > 1
        if follows_numbers and rows and not is_adjacent:
            break  # the footnote of the table above
        rows.append(row)
    return rows[::-1]


def _is_in_numeric_block(grid: CellGrid, row: int, columns: list[int]) -> bool:
    if grid.numeric[row, columns].sum() > 1:
        return True
    boxes = {
        grid.blocks[row, column]: grid.get_bounding_box(row, column)
        for column in columns
        if grid.unclaimed[row, column]
    }
    for box_rows, box_columns in boxes.values():
        number_count = grid.numeric[box_rows, box_columns].sum()
        max_title_numbers = 2 if box_rows.stop - box_rows.start > 3 else 1  # such as a date
        if number_count > max_title_numbers or (number_count and box_columns.start < columns[0]):
            return True
    return False


def list_titles(grid: CellGrid, extent: Extent, schema: Schema) -> list[str]:
    """Return the titles of `extent`, nearest first. The corner cell of a matrix may be one."""
    rows = _exclude_header_row(grid, extent, schema)
    lines = [*(grid.join_texts(row, extent.columns) for row in rows), *extent.section_titles]
    titles = [line for line in reversed(lines) if re.search(r"[^\W\d]|^\d{4}$", line)]
    key = extent.anchor.key
    if not (extent.anchor.is_matrix and grid.textual[extent.header_row, key]):
        return titles
    corner = extent.label_names.get(key, grid.texts[extent.header_row, key])
    if is_role_name(corner, schema.select_vocabulary(*schema.key_roles)) or re.search(r"[/\\]", corner):
        return titles
    return [*titles, corner] if infer_measure([corner]) == "unknown" else [corner, *titles]


def _exclude_header_row(grid: CellGrid, extent: Extent, schema: Schema) -> list[int]:
    """Return the title rows of `extent`, without the upper line of a header on two lines."""
    row = extent.anchor.row - 1
    if row not in extent.title_rows:
        return extent.title_rows
    vocabulary = schema.select_vocabulary(*schema.key_roles)
    pairs = [grid.texts[row : row + 2, column] for column in extent.columns if grid.filled[row, column]]
    is_wrapped = any(is_role_name(f"{upper} {lower}", vocabulary) for upper, lower in pairs if lower)
    names_axes = extent.anchor.is_matrix and all(is_role_name(upper, vocabulary) for upper, _ in pairs)
    return extent.title_rows[:-1] if is_wrapped or names_axes else extent.title_rows


def attach_offset_title(tables: list[DetectedTable], area: Area, lines: list[str]) -> None:
    """Give the text `lines` in `area` to an untitled table below. A title may start left of its table."""
    below = [
        table
        for table in tables
        if 0 < table.area.top - area.bottom <= _MAX_TITLE_DISTANCE and area.left <= table.area.right
    ]
    nearest = min(below, key=lambda table: table.area.left, default=None)
    if nearest and not (nearest.title or nearest.rival_titles):
        nearest.titles += lines[::-1]


def assign_captions(grid: CellGrid, extents: list[Extent], schema: Schema) -> None:
    """Make the text below each table its title, its footnote, or a rival of the title above."""
    stacks: dict[int, list[Extent]] = {}
    for extent in extents:
        stacks.setdefault(extent.columns[0], []).append(extent)
    for stack in stacks.values():
        above = [_exclude_header_row(grid, extent, schema) for extent in stack]
        next_rows = [*(extent.anchor.row for extent in stack[1:]), grid.row_count]
        below = [_find_rows_below(grid, extent, end) for extent, end in zip(stack, next_rows, strict=True)]
        heading, captions = (
            [grid.join_texts(row, stack[0].columns) for row in above[0]],
            [
                [grid.join_texts(row, extent.columns) for row in rows]
                for extent, rows in zip(stack, below, strict=True)
            ],
        )
        position = _infer_title_position(grid, stack, above, below)
        for index, extent in enumerate(stack):
            if position == "above":
                is_unshared = index == len(stack) - 1 or not set(below[index]) & set(above[index + 1])
                footnotes = captions[index] if is_unshared else []
                # A title belongs to one table. The lines above the first title describe the sheet.
                extent.footnotes = [
                    *footnotes,
                    *_get_sheet_heading(heading),
                    *filter(is_unit_statement, captions[-1]),
                ]
                continue
            if position == "below":
                extent.section_titles = [*heading, *captions[index][::-1]]
            else:
                title = grid.join_texts(above[index][-1], extent.columns)
                extent.rival_titles = [title, captions[index][0]]
            extent.title_rows = [row for row in extent.title_rows if row not in above[index]]
            grid.unclaimed[np.ix_(below[index], extent.columns)] = False


def _get_sheet_heading(lines: list[str]) -> list[str]:
    """Return those of the `lines` above the first table that precede its title."""
    titles = [index for index, line in enumerate(lines) if not is_unit_statement(line)]
    return lines[: titles[-1]] if titles else lines


def list_footer_lines(grid: CellGrid, extents: list[Extent]) -> list[str]:
    """Return the text of each row below all `extents` that has at most one number, such as a date."""
    first_row = max(row for extent in extents for row in extent.rows) + 1
    rows = range(first_row, min(first_row + _MAX_FOOTER_ROWS, grid.row_count))
    columns = range(grid.texts.shape[1])
    return [grid.join_texts(row, columns) for row in rows if grid.numeric[row].sum() <= 1]


def _find_last_row(grid: CellGrid, extent: Extent) -> int:
    rows = [*extent.rows, *extent.omitted_rows, *extent.unrecognized_rows]
    return next(
        (row for row in sorted(rows, reverse=True) if grid.numeric[row, extent.columns].any()), max(rows)
    )


def _find_rows_below(grid: CellGrid, extent: Extent, end: int) -> list[int]:
    """Return the first run of rows with one text each between `extent` and the row `end`."""
    rows: list[int] = []
    for row in range(_find_last_row(grid, extent) + 1, end):
        cell_count = grid.filled[row, extent.columns].sum()
        if cell_count == 1 and not grid.numeric[row, extent.columns].any():
            rows.append(row)
        elif cell_count or rows:
            is_title_of_other_block = cell_count and row < end - 1
            return [] if is_title_of_other_block else rows
    return rows


def _infer_title_position(
    grid: CellGrid, stack: list[Extent], above: list[list[int]], below: list[list[int]]
) -> Literal["above", "below", "unknown"]:
    """Return where the titles of the tables in `stack` are, from the text rows `above` and `below` each."""
    is_shared = [
        not rows or set(rows) <= set(previous) for previous, rows in zip(below, above[1:], strict=False)
    ]
    if not (all(below) and all(is_shared)):
        return "above"
    last_text = grid.join_texts(below[-1][0], stack[-1].columns)
    following = grid.filled[below[-1][-1] + 1 : below[-1][-1] + 3, stack[-1].columns]
    if _is_footnote(last_text) or (following.sum(axis=1) > 1).any():
        return "above"
    if re.match(_FIRST_CAPTION, grid.join_texts(below[0][0], stack[0].columns)):
        return "below"
    first_texts = [grid.join_texts(row, stack[0].columns) for row in above[0]]
    if not any(map(_names_content, first_texts)) and (len(stack) > 1 or not first_texts):
        return "below"
    if len(stack) == 1:
        return "above"
    # The distance in rows from each shared text to the next table, less that to the previous one.
    margins = [
        grid.get_row_number(following.anchor.row)
        - grid.get_row_number(rows[-1])
        - (grid.get_row_number(rows[0]) - grid.get_row_number(_find_last_row(grid, previous)))
        for previous, following, rows in zip(stack, stack[1:], below, strict=False)
    ]
    if min(margins) > 0:
        return "below"
    return "above" if max(margins) < 0 or not all(above) or not _names_content(last_text) else "unknown"


def _is_footnote(text: str) -> bool:
    is_sentence = text.endswith(".") or len(text.split()) > _MAX_CAPTION_WORDS
    return is_sentence or is_unit_statement(text) or bool(re.match(_FOOTNOTE, text))


def _names_content(text: str) -> bool:
    """Return whether `text` may distinguish one table from another, unlike "Claims triangles 2023"."""
    return not (is_unit_statement(text) or re.search(_SHEET_HEADING, normalize_name(text)))
