"""Detection of open origins that lack their latest value, and so would get a wrong reserve or none."""

from collections.abc import Mapping

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Ints
from claimcast.core.messages import Message, Option
from claimcast.inputs.triangles.cells import Cells
from claimcast.inputs.triangles.checks import format_cell, locate_first_cell
from claimcast.inputs.triangles.options import RECORDS_OPTION


def find_missing_latest_values(cells: Cells, triangles: Mapping[int, Triangle]) -> dict[str, Message]:
    """Return, by group name, the error for each of `triangles` in which an open origin lacks that value."""
    if cells.is_summed or cells.options.records or cells.options.absent == "missing":
        return {}
    blank_rows = np.flatnonzero(cells.included & np.isnan(cells.values))
    errors = {}
    for code, triangle in triangles.items():
        on_diagonal = triangle.observed[triangle.valuation == triangle.latest_valuation]
        if 2 * on_diagonal.sum() < len(on_diagonal):
            continue  # the few cells may be a budget, which `check_missing_cells` reports
        group_rows = blank_rows[cells.groups[blank_rows] == code]
        if cell := _find_stale_origin(triangle) or _find_blank_corner(cells, triangle, group_rows):
            errors[triangle.group] = _format_error(triangle, cell)
    return errors


def _find_stale_origin(triangle: Triangle) -> str | None:
    """Return the address of the first open origin's blank cell at the last age that it has reached."""
    observed = triangle.observed
    reached_counts = (triangle.valuation <= triangle.latest_valuation).sum(axis=1)
    for origin_index in np.flatnonzero(observed.any(axis=1)).tolist():
        last_index = int(np.flatnonzero(observed[origin_index])[-1])
        due_index = int(reached_counts[origin_index]) - 1
        if last_index < due_index and _is_open(triangle, origin_index, last_index):
            mask = np.zeros_like(observed)
            mask[origin_index, due_index] = True
            return format_cell(locate_first_cell(triangle, mask))
    return None


def _is_open(triangle: Triangle, origin_index: int, age_index: int) -> bool:
    """Return whether the origin changed at `age_index`, or any origin changed at a later age."""
    has_later_change = np.nan_to_num(triangle.incremental[:, age_index + 1 :]).any()
    return bool(has_later_change or triangle.incremental[origin_index, age_index] != 0)


def _find_blank_corner(cells: Cells, triangle: Triangle, blank_rows: Ints) -> str | None:
    """Return the address of a blank at an end of the latest diagonal, which removed an origin or an age.

    Several blank origins at the end are a line in run-off, and several at one age are a shorter history.
    """
    origins, timeline = cells.coordinates.origins, triangle.timeline
    starts, ages = origins.starts[blank_rows], cells.coordinates.ages[blank_rows]
    is_due = starts + ages <= triangle.latest_valuation
    on_diagonal = starts + ages == triangle.latest_valuation
    is_newer = is_due & (starts >= timeline.starts[-1] + timeline.origin_months)
    if len(np.unique(starts[is_newer])) == 1 and on_diagonal[is_newer].any():
        return f"origin {origins.format_label(int(starts[is_newer][0]))}"
    is_later = is_due & (starts >= timeline.start) & (ages >= timeline.age_months[-1] + timeline.age_step)
    if is_later.sum() == 1 and on_diagonal[is_later].all() and _is_open(triangle, 0, len(triangle.ages) - 1):
        return f"origin {triangle.origins[0]} at {int(ages[is_later][0])} months"
    return None


def _format_error(triangle: Triangle, cell: str) -> Message:
    latest = triangle.latest_valuation
    message = Message(
        t"The latest value of {cell} is missing, so the reserve as of {triangle.valuation_label(latest)} is "
        t"unknown. Enter it, or give {RECORDS_OPTION} if a blank means that nothing was paid."
    )
    earlier_valuations = triangle.valuation[triangle.observed & (triangle.valuation < latest)]
    if not len(earlier_valuations):
        return message
    period = triangle.valuation_label(int(earlier_valuations.max()))
    return Message(t"{message} For the reserve at the previous diagonal, give {Option('valued_at', period)}.")
