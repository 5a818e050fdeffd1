"""The cells from which a table is extended: a row of regularly spaced axis labels, or of role names."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from claimcast.inputs.detection.cell_grid import CellGrid, find_runs
from claimcast.inputs.detection.header_row import HeaderSearch
from claimcast.inputs.parsing.labels import AxisLabel, is_label
from claimcast.inputs.parsing.names import is_role_name

MAX_LABEL_STEP = 13
"""The largest difference between consecutive row labels: a year in months, and one to spare."""

_LABEL_SAMPLE_SIZE = 14
_MAX_HEADER_DISTANCE = 7  # rows from a header to its first data


@dataclass(frozen=True)
class Anchor:
    """The header of a table, in grid coordinates. A matrix also has `axis` columns and a `key` column."""

    row: int
    columns: range
    """The columns that certainly belong to the table. More may lie on either side."""
    axis: tuple[int, ...] = ()
    key: int = -1
    """The column of row labels."""

    @property
    def is_matrix(self) -> bool:
        return bool(self.axis)


def find_matrix_anchors(grid: CellGrid, row: int, search: HeaderSearch) -> list[Anchor]:
    """Return the matrices headed by `row`. A further axis starts one if it restarts or has a key column."""
    anchors: list[Anchor] = []
    if not search.schema.has_matrix_layout:
        return anchors
    for axis in find_axes(grid, row):
        previous = anchors[-1] if anchors else None
        key = _find_key_column(grid, row, range(previous.columns.stop if previous else 0, axis[0]), search)
        if key is not None:
            anchors.append(Anchor(row, range(key, axis[-1] + 1), axis, key))
        elif previous and _restarts_axis(grid, previous, axis):
            anchors.append(Anchor(row, range(axis[0], axis[-1] + 1), axis, previous.key))
        elif previous and grid.unclaimed[row, previous.columns.stop : axis[0]].all():  # after a mistyped age
            anchors[-1] = Anchor(
                row, range(previous.columns.start, axis[-1] + 1), previous.axis + axis, previous.key
            )
    return anchors


def find_continued_axis(grid: CellGrid, row: int, anchor: Anchor) -> tuple[int, ...]:
    """Return the columns of new labels in `row`, if it repeats the corner of `anchor`. One label suffices."""
    corner = grid.texts[anchor.row, anchor.key]
    if len(anchor.axis) < 2:
        return ()
    if grid.texts[row, anchor.key] != corner or not (corner or is_label(grid.texts[row + 1, anchor.key])):
        return ()
    axis = tuple(column for column in anchor.axis if grid.unclaimed[row, column])
    before_last, last = (grid.parse_label(anchor.row, column) for column in anchor.axis[-2:])
    label = grid.parse_label(row, axis[0]) if axis else None
    if not (before_last and last and label):
        return ()
    is_next = label.value - last.value == last.value - before_last.value
    return axis if is_next and all(is_label(grid.texts[row, column]) for column in axis) else ()


def find_axes(grid: CellGrid, row: int) -> list[tuple[int, ...]]:
    """Return the columns of each run of labels in `row` that rises or falls in mostly equal steps."""
    runs: list[list[tuple[int, AxisLabel]]] = [[]]
    for column in np.flatnonzero(grid.unclaimed[row]).tolist():
        label = grid.parse_label(row, column)
        if label is None or (runs[-1] and not _continues_run(runs[-1], column, label)):
            runs.append([])
        if label is not None:
            runs[-1].append((column, label))
    axes = []
    for run in runs:
        if len(run) < 2:
            continue
        steps = [later.value - earlier.value for (_, earlier), (_, later) in pairwise(run)]
        step, step_count = Counter(steps).most_common(1)[0]
        is_plausible = abs(step) in (1, 3, 6, 12) if step_count == 1 else abs(step) <= 60
        if is_plausible and step_count > 0.6 * len(steps):
            axes.append(tuple(column for column, _ in run))
    return axes


def _continues_run(run: list[tuple[int, AxisLabel]], column: int, label: AxisLabel) -> bool:
    last_column, last_label = run[-1]
    step = label.value - last_label.value
    if label.is_period != last_label.is_period or step == 0:
        return False
    if len(run) == 1:
        return True
    previous_step = last_label.value - run[-2][1].value
    return step * previous_step > 0 and (column == last_column + 1 or step == previous_step)


def _restarts_axis(grid: CellGrid, previous: Anchor, axis: tuple[int, ...]) -> bool:
    first, second = grid.texts[previous.row, [previous.axis[0], axis[0]]]
    is_long_enough = min(len(axis), len(previous.axis)) > 2
    return is_long_enough and (first == second or first.isdecimal() != second.isdecimal())


def _find_key_column(grid: CellGrid, row: int, columns: range, search: HeaderSearch) -> int | None:
    """Return the one of `columns` that has regularly spaced labels below `row`, and no label in `row`."""
    vocabulary = search.schema.select_vocabulary(*search.schema.key_roles)
    scores = []
    for column in _list_leading_columns(grid, row, columns):
        window = grid.unclaimed[row + 1 : row + 1 + 2 * _LABEL_SAMPLE_SIZE, column]
        sample_rows = (np.flatnonzero(window)[:_LABEL_SAMPLE_SIZE] + row + 1).tolist()
        labels = {other: label for other in sample_rows if (label := grid.parse_label(other, column))}
        steps = Counter(abs(later.value - earlier.value) for earlier, later in pairwise(labels.values()))
        del steps[0]
        if not steps:
            continue
        step, first_row = steps.most_common(1)[0][0], min(labels)
        if step > MAX_LABEL_STEP or step % 1 or first_row > row + _MAX_HEADER_DISTANCE:
            continue
        corner = grid.texts[row, column]
        if is_label(corner) and corner not in ("N", "n"):
            return None  # `row` holds data
        if first_row <= row + 2 or grid.filled[first_row, columns.stop : columns.stop + 3].any():
            scores.append((is_role_name(corner, vocabulary), labels[first_row].is_period, column))
    return max(scores)[-1] if scores else None


def _list_leading_columns(grid: CellGrid, row: int, columns: range) -> list[int]:
    """Return those `columns`, left of an axis, that are adjacent to it or in a narrow block near it."""
    is_used = grid.unclaimed[row : row + _MAX_HEADER_DISTANCE + 1, : columns.stop].any(axis=0)
    is_used[: columns.start] = False
    result: list[int] = []
    for run in reversed(find_runs(is_used)):
        if run.stop != columns.stop:
            is_distant = run.stop < min(result, default=columns.stop) - 2
            if len(run) > 3 or len(result) > 2 or is_distant or grid.has_claimed_cell(row, run):
                break
        result += reversed(run)
    if grid.filled[row + 1, columns.stop]:  # prefer the columns in the block of the amounts
        block_columns = grid.get_bounding_box(row + 1, columns.stop)[1]
        return [column for column in result if column >= block_columns.start] or result
    return result


def find_long_anchors(grid: CellGrid, row: int, search: HeaderSearch) -> list[Anchor]:
    """Return the long tables headed by `row`. An empty column may lie within one header, or between two."""
    if grid.textual[row].sum() < (1 if search.schema.has_year_columns else 2):
        return []
    headers: list[tuple[range, set[str]]] = []
    for run in find_runs(grid.unclaimed[row]):
        names = find_role_names(grid, row, run, search)
        if not names:
            continue
        if not headers or _is_separate_header(grid, row, headers[-1], (run, names), search):
            headers.append((run, names))
        else:
            columns, earlier_names = headers[-1]
            headers[-1] = range(columns.start, run.stop), earlier_names | names
    return [
        Anchor(row, columns)
        for columns, names in headers
        if len(names) > 1 and _has_data_below(grid, row, columns, len(names), search)
    ]


def _is_separate_header(
    grid: CellGrid,
    row: int,
    left: tuple[range, set[str]],
    right: tuple[range, set[str]],
    search: HeaderSearch,
) -> bool:
    """Return whether two runs of role names head two tables: they share roles, or end at different rows."""
    (left_columns, left_names), (right_columns, right_names) = left, right
    if min(len(left_names), len(right_names)) < 2:
        return False
    shared_role_count = sum(
        all(
            any(is_role_name(name, {role: patterns}) for name in names) for names in (left_names, right_names)
        )
        for role, patterns in search.schema.vocabulary.items()
    )
    left_end, right_end = (
        grid.get_bounding_box(row, run.start)[0].stop for run in (left_columns, right_columns)
    )
    return shared_role_count > 1 or len(left_names & right_names) > 1 or abs(left_end - right_end) > 3


def find_role_names(grid: CellGrid, row: int, columns: range, search: HeaderSearch) -> set[str]:
    """Return the role names in `row`. Beside one, an axis of years counts as one more."""
    names = {text for text in grid.get_unclaimed_texts(row, columns)[:200] if search.is_role_name(text)}
    if names and search.schema.has_year_columns:
        axes = [axis for axis in find_axes(grid, row) if axis[0] in columns]
        first_label = grid.parse_label(row, axes[0][0]) if len(axes) == 1 else None
        if first_label and first_label.is_period and first_label.value > 1900 * 12:
            names.add("years")
    return names


def _has_data_below(grid: CellGrid, row: int, columns: range, name_count: int, search: HeaderSearch) -> bool:
    """Return whether numbers follow `row` before any better header does, unlike below a title."""
    for below in range(row + 1, min(row + _MAX_HEADER_DISTANCE, grid.row_count)):
        matrices = find_matrix_anchors(grid, below, search)
        if any(
            other.columns.start < columns.stop and columns.start < other.columns.stop for other in matrices
        ):
            return False
        if len(find_role_names(grid, below, columns, search)) > name_count:
            return False
        if (grid.numeric[below, columns] & grid.unclaimed[below, columns]).any():
            return True
    return False
