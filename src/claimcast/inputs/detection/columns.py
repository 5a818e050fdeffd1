"""The columns of a table: those that touch its anchor, and detached ones that have its shape."""

import numpy as np

from claimcast.inputs.detection.anchors import Anchor
from claimcast.inputs.detection.cell_grid import CellGrid, find_runs
from claimcast.inputs.detection.header_row import HeaderSearch
from claimcast.inputs.detection.rows import GROUP_VOCABULARY, is_premium_name
from claimcast.inputs.parsing.labels import is_label
from claimcast.inputs.parsing.names import is_role_name, matches_name
from claimcast.inputs.parsing.semantics import ULTIMATE


def find_column_runs(grid: CellGrid, anchor: Anchor, last_row: int, bounds: range) -> tuple[list[range], int]:
    """Return the runs of columns in `bounds` with cells down to `last_row`, and the anchor's run index."""
    is_used = grid.unclaimed[anchor.row : last_row + 1].any(axis=0)
    is_used[anchor.columns] = True
    is_used[: bounds.start] = is_used[bounds.stop :] = False
    runs = find_runs(is_used)
    return runs, next(index for index, run in enumerate(runs) if anchor.columns.start in run)


def find_columns(
    grid: CellGrid, anchor: Anchor, rows: list[int], bounds: range, search: HeaderSearch
) -> list[int]:
    """Return the columns, within `bounds`, of the table that has `anchor` and the data `rows`."""
    runs, anchor_index = find_column_runs(grid, anchor, rows[-1], bounds)
    columns = set(runs[anchor_index])
    if anchor.is_matrix:
        columns.add(anchor.key)
    for outward_runs in (runs[anchor_index + 1 :], runs[:anchor_index][::-1]):
        for run in outward_runs:
            if not _belongs_to_table(grid, anchor, rows, run, search):
                break
            columns.update(run)
    return sorted(columns)


def _belongs_to_table(
    grid: CellGrid, anchor: Anchor, rows: list[int], run: range, search: HeaderSearch
) -> bool:
    names, above, below = grid.get_unclaimed_texts(anchor.row, run), anchor.row - 1, rows[-1] + 1
    extends_down = grid.unclaimed[below, run].any() and not grid.filled[below, anchor.columns].any()
    extends_up = len(run) > 1 and above >= 0 and (grid.numeric[above, run] & grid.unclaimed[above, run]).any()
    if not names or extends_down or extends_up:
        return False
    if any(is_role_name(name, {}, search.option_names) for name in names):
        return True
    data_rows = [row for row in rows if grid.filled[row, anchor.columns].any()]
    has_same_height = grid.unclaimed[np.ix_(data_rows, run)].any(axis=1).mean() > 0.7
    has_numeric_header = grid.numeric[anchor.row, run].any()
    if not anchor.is_matrix:
        has_valid_header = not has_numeric_header or search.schema.has_year_columns
        return has_valid_header and (has_same_height or (len(run) == 1 and search.is_role_name(names[0])))
    if all(is_label(name) or matches_name(name, ULTIMATE) for name in names):
        return len(run) > 1 or has_same_height or not grid.numeric[above, run].any()
    has_premium = any(map(is_premium_name, names))
    if len(run) == 1:
        return has_premium or (has_same_height and not has_numeric_header)
    is_group = [is_role_name(name, GROUP_VOCABULARY) for name in names]
    return has_same_height and (all(is_group) or (has_premium and not any(is_group)))
