"""The rows of a table: where it ends below its anchor, and which rows within it are not data."""

import re
from dataclasses import dataclass, field

import numpy as np

from claimcast.inputs.detection.anchors import (
    MAX_LABEL_STEP,
    Anchor,
    find_axes,
    find_continued_axis,
    find_matrix_anchors,
    find_role_names,
)
from claimcast.inputs.detection.cell_grid import CellGrid
from claimcast.inputs.detection.header_row import UNIT, HeaderSearch
from claimcast.inputs.parsing.labels import is_label
from claimcast.inputs.parsing.names import is_role_name, matches_name
from claimcast.inputs.parsing.semantics import is_summary
from claimcast.inputs.parsing.units import is_unit_statement
from claimcast.inputs.schemas import TRIANGLE

GROUP_VOCABULARY = TRIANGLE.select_vocabulary("group", "segment")

# The column codes of regulatory forms, rules, and abbreviated units.
_COLUMN_ANNOTATION = re.compile(
    r"[A-Z]\d{4}|\(\d\d?\)|\([a-z]\)|[-=_ ]+|(?i:[$£€]? ?(?:m|k|'?000s?)|mo?nths?|mos?\.?|yrs?)"
)


@dataclass(eq=False)
class Extent:
    """The rows and columns of one table, in grid coordinates."""

    anchor: Anchor
    header_row: int
    rows: list[int] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    title_rows: list[int] = field(default_factory=list)
    section_titles: list[str] = field(default_factory=list)
    """The titles of these rows alone, where several tables share one header."""
    rival_titles: list[str] = field(default_factory=list)
    footnotes: list[str] = field(default_factory=list)
    label_names: dict[int, str] = field(default_factory=dict)
    """The names of label columns that are not in the header row."""
    omitted_rows: list[int] = field(default_factory=list)
    unrecognized_rows: list[int] = field(default_factory=list)
    """Rows that are omitted, although nothing identifies them as summaries."""


def is_premium_name(text: str) -> bool:
    return matches_name(text, TRIANGLE.vocabulary["premium"].primary)


def find_long_extent(grid: CellGrid, anchor: Anchor, columns: range, search: HeaderSearch) -> Extent:
    """Extend a long table down until another header follows a gap or a title."""
    window = np.s_[:, columns.start : columns.stop]
    is_filled = grid.filled[window].any(axis=1)
    has_values = (grid.filled[window] & ~grid.textual[window]).any(axis=1)
    is_claimed = (grid.filled[window] & ~grid.unclaimed[window]).any(axis=1)
    names = grid.get_unclaimed_texts(anchor.row, columns)
    last_row = row = anchor.row
    after_gap = after_title = False
    for row in range(anchor.row + 1, grid.row_count):
        if is_claimed[row]:
            break
        if not is_filled[row]:
            after_gap = True
            continue
        if after_gap or after_title or not has_values[row]:
            has_data, cells = last_row > anchor.row, grid.get_unclaimed_texts(row, columns)
            if has_data and after_gap and _is_misaligned(grid, row, columns):
                break
            is_repeated_header = cells == names
            if has_data and (
                after_title if is_repeated_header else _is_new_header(grid, row, columns, after_gap, search)
            ):
                break
            is_caption = len(cells) == 1 == grid.textual[row, columns].sum() and len(names) > 2
            if is_caption or not has_values[row]:
                after_title = after_title or (
                    has_data and not is_repeated_header and not cells[0].startswith("#")
                )
                continue
        last_row = row
        after_gap = after_title = False
    # Text that touches the table is a footnote or an invalid row, and later stages decide which.
    is_text_row = is_filled & ~is_claimed & ~has_values
    while anchor.row < last_row < row - 2 and is_text_row[last_row + 1]:
        last_row += 1
    return Extent(anchor, anchor.row, list(range(anchor.row + 1, last_row + 1)))


def _is_misaligned(grid: CellGrid, row: int, columns: range) -> bool:
    """Return whether the cells of `row` belong to a block that does not line up with `columns`."""
    is_aligned = grid.filled[row, columns].all() and not grid.filled[row, columns.start - 1]
    return len(columns) > 1 and grid.extends_beyond(row, columns) and not is_aligned


def _is_new_header(grid: CellGrid, row: int, columns: range, after_gap: bool, search: HeaderSearch) -> bool:
    text_count, cell_count = grid.textual[row, columns].sum(), grid.unclaimed[row, columns].sum()
    next_cell_count = grid.filled[row + 1, columns].sum()  # a comment is narrower than the rows below it
    is_text_row = text_count == cell_count > max(1, 0.6 * next_cell_count)
    if is_text_row and (after_gap or len(find_role_names(grid, row, columns, search)) > 1):
        return True
    matrices = find_matrix_anchors(grid, row, search)
    return any(other.axis[0] < columns.stop and columns.start <= other.axis[-1] for other in matrices)


class MatrixScanner:
    """Extends a matrix down while its rows have labels. Labels that restart begin another table."""

    def __init__(self, grid: CellGrid, anchor: Anchor, columns: range, search: HeaderSearch) -> None:
        self.grid, self.anchor, self.search = grid, anchor, search
        self.key, self.axis = anchor.key, list(anchor.axis)
        self.columns = sorted({self.key, *columns})
        self.label_columns = [
            column
            for column in self.columns
            if column < self.axis[0]
            and (column <= self.key or not grid.numeric[anchor.row + 1 :, column].any())
        ]
        group_columns = [
            column
            for column in np.flatnonzero(grid.unclaimed[anchor.row]).tolist()
            if is_role_name(grid.texts[anchor.row, column], GROUP_VOCABULARY, search.option_names)
        ]
        self.identity_columns = sorted({*self.label_columns, *group_columns})

    def find_extents(self) -> list[Extent]:
        grid, anchor = self.grid, self.anchor
        content_columns = [*self.label_columns, *range(self.axis[0], self.axis[-1] + 1)]
        extents = [Extent(anchor, anchor.row)]
        identities: set[tuple[str, ...]] = set()
        pending: list[int] = []  # the unlabelled rows since the last data row
        after_gap = False
        for row in range(anchor.row + 1, grid.row_count):
            extent = extents[-1]
            if grid.has_claimed_cell(row, self.axis):
                break
            if not grid.filled[row, content_columns].any():
                after_gap = True
            elif (
                after_gap
                and extent.rows
                and grid.extends_beyond(row, self.columns)
                and not self._continues_labels(extent.rows[-1], row)
            ):
                break
            elif not extent.rows and self._is_column_numbering(row):
                extent.omitted_rows.append(row)
            elif not self._is_data_row(row, extent):
                if not extent.rows and self._supersedes_anchor(row):
                    return []
                if extent.rows and self._is_next_header(row, extent.rows[-1], pending):
                    break
                pending.append(row)
            else:
                identity = tuple(grid.texts[row, self.identity_columns])
                if not extent.rows:
                    self._classify_leading_rows(extent, pending)
                elif (after_gap or pending) and (
                    identity in identities or self._restarts_labels(extent.rows, row, pending)
                ):
                    extents.append(self._start_section(extent, pending))
                    identities = set()
                elif pending:
                    self._classify_inner_rows(extent, pending, row)
                extents[-1].rows.append(row)
                identities.add(identity)
                pending, after_gap = [], False
        if extents[-1].rows:
            self._classify_trailing_rows(extents[-1], pending)
        return extents

    def _start_section(self, previous: Extent, pending: list[int]) -> Extent:
        title_rows = self._classify_trailing_rows(previous, pending)
        return Extent(
            self.anchor,
            previous.header_row,
            section_titles=[self.grid.join_texts(row, self.columns) for row in title_rows],
            label_names=previous.label_names,
            omitted_rows=title_rows,
        )

    def _get_row_label(self, row: int) -> str:
        return " ".join(self.grid.texts[row, max(self.key - 1, 0) : self.axis[0]][:3])

    def _get_label_texts(self, row: int) -> dict[int, str]:
        return {column: text for column in self.label_columns if (text := self.grid.texts[row, column])}

    def _find_overlapping_axes(self, row: int, min_overlap: int = 2) -> list[tuple[int, ...]]:
        return [axis for axis in find_axes(self.grid, row) if len(set(axis) & set(self.axis)) >= min_overlap]

    def _repeats_row(self, row: int, other: int) -> bool:
        return bool((self.grid.texts[row, self.axis] == self.grid.texts[other, self.axis]).all())

    def _is_column_numbering(self, row: int) -> bool:
        """Return whether a row above dated origins only counts 1, 2, 3, as on a form."""
        texts, next_label = (
            self.grid.texts[row, [self.key, *self.axis]].tolist(),
            self.grid.parse_label(row + 1, self.key),
        )
        is_count = texts == [str(number) for number in range(1, len(texts) + 1)]
        return is_count and bool(next_label and next_label.is_period)

    def _is_comment(self, row: int) -> bool:
        """Return whether `row` is one sentence. A shorter text might be a group or a mistyped origin."""
        cells = [text for text in self.grid.texts[row, self.anchor.columns] if text]
        return len(cells) == 1 and len(re.findall(r"[^\W\d]{2,}", cells[0])) > 2

    def _is_data_row(self, row: int, extent: Extent) -> bool:
        text = self.grid.texts[row, self.key]
        if not is_label(text):
            is_ultimate = self.search.schema is TRIANGLE and matches_name(text, "ult|ultimate")
            return is_ultimate and is_label(self.grid.texts[row - 1, self.key])
        # Below a triangle of amounts, "5 yr" labels an average of link ratios.
        return not (extent.rows and re.search("[a-zA-Z]$", text) and self._is_ratio_row(row, extent))

    def _is_ratio_row(self, row: int, extent: Extent) -> bool:
        """Return whether `row` holds ratios, unlike the rest of `extent`."""
        return self.grid.has_ratios([row], self.axis) and not self.grid.has_ratios(extent.rows, self.axis)

    def _is_derived_row(self, row: int, extent: Extent) -> bool:
        return is_summary(self._get_row_label(row)) or self._is_ratio_row(row, extent)

    def _supersedes_anchor(self, row: int) -> bool:
        """Return whether `row` has the axis of the labels below, because it is longer or further down."""
        grid, anchor = self.grid, self.anchor
        axes = self._find_overlapping_axes(row)
        if not axes or is_premium_name(grid.texts[row, self.key]):
            return False
        is_near = row == anchor.row + 1 or (
            row == anchor.row + 2 and not grid.numeric[row - 1, self.axis].any()
        )
        is_anchor_numbering = grid.texts[anchor.row, self.axis[0]] == "1" and len(axes[0]) < len(self.axis)
        return len(axes[0]) > len(self.axis) or is_anchor_numbering or not is_near

    def _continues_labels(self, last_row: int, row: int) -> bool:
        """Return whether `row` has the next label, or is a summary that starts in the key column."""
        grid = self.grid
        previous, label = grid.parse_label(last_row, self.key), grid.parse_label(row, self.key)
        if previous and label:
            return (
                previous.is_period == label.is_period and abs(label.value - previous.value) <= MAX_LABEL_STEP
            )
        return is_summary(grid.texts[row, self.key]) and not grid.filled[row, self.key - 1]

    def _restarts_labels(self, rows: list[int], row: int, pending: list[int]) -> bool:
        """Return whether labels that rose throughout `rows` fall at `row`, below a title."""
        grid = self.grid
        values = [label.value for other in (*rows, row) if (label := grid.parse_label(other, self.key))]
        has_title = any(
            not grid.filled[other, self.axis].any() and not grid.texts[other, self.key].startswith("#")
            for other in pending
        )
        was_increasing = values[:-1] == sorted(set(values[:-1]))
        return has_title and len(values) > 2 and was_increasing and values[-1] < values[-2]

    def _is_next_header(self, row: int, last_row: int, pending: list[int]) -> bool:
        """Return whether `row` heads another table. It does not if the labels continue below it."""
        grid = self.grid
        following = range(row + 1, min(row + 4, grid.row_count))
        next_row = next((other for other in following if grid.filled[other, self.key]), None)
        if self._repeats_row(row, self.anchor.row):
            if any(not grid.filled[other, self.axis].any() for other in pending):  # a title precedes it
                return True
            # A header repeats on each printed page. It starts a table only if the rows repeat too.
            identities = grid.texts[:, self.identity_columns]
            earlier = identities[self.anchor.row + 1 : last_row + 1]
            return next_row is not None and bool((earlier == identities[next_row]).all(axis=1).any())
        if find_continued_axis(grid, row, self.anchor):
            return True
        if self._find_overlapping_axes(row) and not is_summary(grid.texts[row, self.key]):
            return True
        if not grid.textual[row, self.axis].any() or grid.numeric[row, self.axis].any():
            return False
        previous = grid.parse_label(last_row, self.key)
        label = None if next_row is None else grid.parse_label(next_row, self.key)
        return not (previous and label and 0 < label.value - previous.value <= MAX_LABEL_STEP)

    def _classify_leading_rows(self, extent: Extent, rows: list[int]) -> None:
        """Classify the `rows` above the data: a second axis, codes, units, label names or a title."""
        vocabulary = {role: names for role, names in self.search.schema.vocabulary.items() if role != "value"}
        for row in rows:
            cells, labels = self.grid.get_unclaimed_texts(row, self.axis), self._get_label_texts(row)
            has_axis = bool(self._find_overlapping_axes(row, len(self.axis) - 1))
            is_second_axis = has_axis and not any(map(is_premium_name, labels.values()))
            units = [text for text in dict.fromkeys(cells) if is_unit_statement(text)]
            is_annotation = all(
                text in units or _COLUMN_ANNOTATION.fullmatch(text) or UNIT.fullmatch(text) for text in cells
            )
            if is_annotation and len(units) == 1:
                extent.section_titles += units
            if not (is_second_axis or is_annotation):
                if not any(map(is_summary, labels.values())):
                    extent.rows.append(row)
                    continue
            elif labels and (
                is_second_axis or all(is_role_name(text, vocabulary) for text in labels.values())
            ):
                extent.label_names |= labels
            elif not cells:
                extent.section_titles += labels.values()
            if is_second_axis and self._prefers_lower_axis(extent.header_row, row):
                extent.label_names = self._get_label_texts(extent.header_row) | extent.label_names
                extent.omitted_rows.append(extent.header_row)
                extent.header_row = row
            else:
                extent.omitted_rows.append(row)

    def _prefers_lower_axis(self, upper_row: int, lower_row: int) -> bool:
        """Prefer the larger labels, and prefer periods to ages unless every origin starts on the left."""
        grid, middle = self.grid, self.axis[len(self.axis) // 2]
        upper, lower = grid.parse_label(upper_row, middle), grid.parse_label(lower_row, middle)
        if not (upper and lower):
            return False
        if upper.is_period == lower.is_period:
            return lower.value >= upper.value
        following = range(lower_row + 1, min(lower_row + 6, grid.row_count))
        origin_rows = [
            row for row in following if (label := grid.parse_label(row, self.key)) and label.is_period
        ]
        is_left_aligned = bool(origin_rows) and all(
            re.search("[1-9]", grid.texts[row, self.axis[0]]) for row in origin_rows
        )
        return lower.is_period != is_left_aligned

    def _classify_inner_rows(self, extent: Extent, rows: list[int], next_row: int) -> None:
        """Omit the summaries and comments among `rows`. The others remain, for the parsers to validate."""
        omitted = [row for row in rows if self._is_derived_row(row, extent)]
        if self._continues_labels(extent.rows[-1], next_row):
            omitted += [row for row in rows if row not in omitted and self._is_comment(row)]
        extent.omitted_rows += omitted
        extent.rows += [row for row in rows if row not in omitted]

    def _classify_trailing_rows(self, extent: Extent, rows: list[int]) -> list[int]:
        """Classify the `rows` below the last label. Return the final text rows, a possible title."""
        grid, last_data_row = self.grid, extent.rows[-1]
        text_rows: list[int] = []
        for row in rows:
            if self._repeats_row(row, extent.header_row):
                extent.omitted_rows.append(row)
                continue
            if not grid.numeric[row, self.axis].any():
                is_mistyped_origin = row == last_data_row + 1 and re.match(
                    r"\W*\d\S*$", self._get_row_label(row).strip()
                )
                (extent.rows if is_mistyped_origin else text_rows).append(row)
                continue
            follows_omitted = bool(extent.omitted_rows) and extent.omitted_rows[-1] > last_data_row
            max_distance = 1 if text_rows or follows_omitted else 2
            is_near = row <= extent.rows[-1] + max_distance
            if is_premium_name(grid.texts[row, self.key]):
                extent.rows.append(row)
            elif self._is_derived_row(row, extent):
                extent.omitted_rows += [row, *text_rows]
            elif is_near and self._resembles_data(row, last_data_row):
                extent.rows.append(row)  # the parsers reject it, or identify it as a total
            else:
                extent.unrecognized_rows.append(row)
                extent.omitted_rows += text_rows
            text_rows = []
        return text_rows

    def _resembles_data(self, row: int, last_data_row: int) -> bool:
        grid, label = self.grid, self._get_row_label(row).strip()
        resembles_label = len(re.findall(r"\d", label)) > 1 and len(re.findall(r"[^\W\d]", label)) < 4
        is_no_longer = grid.numeric[row, self.axis].sum() <= grid.numeric[last_data_row, self.axis].sum()
        has_only_numbers = not (label or grid.textual[row, self.axis].any())
        return bool(resembles_label or (is_no_longer and row == last_data_row + 1) or has_only_numbers)
