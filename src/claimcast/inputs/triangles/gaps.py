"""The cells that a table lacks: omitted zeros, and ages or valuations that are not evenly spaced."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from claimcast.containers.axes import GRAIN_NAMES
from claimcast.containers.triangle import Triangle, build_triangle
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.findings import Finding
from claimcast.core.formatting import pluralize
from claimcast.inputs.table import Table
from claimcast.inputs.triangles.cells import Cells
from claimcast.inputs.triangles.checks import (
    find_missing_cells,
    format_cell,
    locate_first_cell,
    scope_to_group,
)
from claimcast.inputs.triangles.interpolation import interpolate_ages, shift_diagonals
from claimcast.inputs.triangles.options import CELLS_OPTION, RECORDS_OPTION

MAX_OMITTED_ZERO_SHARE = 0.01
"""A few gaps are read as zeros only if they would hold less than this share of the total."""
MIN_SCATTERED_GAP_COUNT, MIN_SCATTERED_GAP_SHARE = 5, 0.1
"""This many gaps, in this share of the past cells, are omitted zeros whatever they would hold."""
MIN_ORIGIN_GAP_COUNT = 3
"""Origins without rows had no claims if they form this many separate gaps."""

_MIN_ORIGIN_DENSITY, _MIN_ORIGINS_FOR_DENSITY = 0.5, 4
_MIN_AGE_DENSITY = 0.6
_MIN_SCHEDULED_SHARE = 0.95
_MIN_INTERIOR_GAP_SHARE = 0.5


def reject_outlying_labels(cells: Cells) -> None:
    """Reject a group in which a few rows lie far from all others in time, as after a mistyped label."""
    table, coordinates, layout = cells.table, cells.coordinates, cells.layout
    starts = coordinates.origins.starts
    for axis, months, step, column, min_count in (
        ("origins", starts, coordinates.origins.months, layout.origin, _MIN_ORIGINS_FOR_DENSITY),
        ("ages", coordinates.valuations, coordinates.step, layout.development, 1),
    ):
        rows = np.flatnonzero(cells.observed)
        grouped = pd.Series(months[rows]).groupby(cells.groups[rows])
        counts, spans = grouped.nunique(), (grouped.max() - grouped.min()) // step + 1
        is_sparse = (counts < _MIN_AGE_DENSITY * spans) & (counts >= max(min_count, 2))
        is_outlier = np.zeros(len(months), dtype=bool)
        for group in counts.index[is_sparse]:
            group_rows = rows[grouped.indices[group]]
            is_isolated = _find_isolated_rows(months[group_rows], starts[group_rows], step)
            is_outlier[group_rows[is_isolated]] = True
        table.reject_cells(
            is_outlier,
            layout.value if column in (table.melted or ()) else column,
            t"belongs to {axis} that are unevenly spaced: it is far from all the others, and steps of "
            t"{pluralize(step, 'month')} would leave most empty. Correct it.",
        )


def _find_isolated_rows(months: Ints, starts: Ints, step: int) -> Bools:
    """Return the rows beyond a gap of over half the span of `months`, if they have a minority of origins."""
    distinct = np.unique(months)
    gap_index = int(np.diff(distinct).argmax())
    is_later = months > distinct[gap_index]
    is_isolated = is_later if is_later.mean() <= 0.5 else ~is_later
    gap_months = distinct[gap_index + 1] - distinct[gap_index] - step
    is_minority = 2 * len(np.unique(starts[is_isolated])) < len(np.unique(starts))
    return is_isolated & (is_minority and 2 * gap_months > distinct[-1] - distinct[0])


def reject_sparse_triangles(cells: Cells, triangles: Mapping[int, Triangle]) -> dict[int, Triangle]:
    """Reject the groups whose origins or ages are still mostly unknown, and return the others."""
    sparse_codes = []
    for code, triangle in triangles.items():
        has_origin, has_age = triangle.observed.any(axis=1), triangle.observed.any(axis=0)
        lacks_origins = (
            has_origin.mean() < _MIN_ORIGIN_DENSITY and has_origin.sum() >= _MIN_ORIGINS_FOR_DENSITY
        )
        if lacks_origins or has_age[has_age.argmax() :].mean() < _MIN_AGE_DENSITY:
            sparse_codes.append(code)
    cells.table.reject_cells(
        cells.observed & np.isin(cells.groups, sparse_codes),
        cells.layout.value,
        t"is in a triangle whose origins or ages mostly have no value. If nothing was paid there, give "
        t"{RECORDS_OPTION}. If the amounts are unknown, give {CELLS_OPTION}.",
    )
    return {code: triangle for code, triangle in triangles.items() if code not in sparse_codes}


def has_omitted_zeros(cells: Cells, triangles: Mapping[int, Triangle]) -> bool:
    """Return whether the table looks like a query result, which lists a cell only if something was paid."""
    is_cumulative, has_short_steps = bool(cells.layout.cumulative), cells.coordinates.step < 12
    if is_cumulative and not has_short_steps:
        return False
    gap_count = scattered_count = cell_count = origin_gap_count = 0
    gap_amount = total_amount = 0.0
    has_zero = False
    for triangle in triangles.values():
        is_missing, has_origin = find_missing_cells(triangle), triangle.observed.any(axis=1)
        has_zero |= bool((triangle.incremental == 0).any())
        cell_count += int(triangle.observed.sum())
        origin_gap_count += int((has_origin[:-1] & ~has_origin[1:]).sum())
        if is_missing.any() and not has_uneven_schedule(triangle, is_cumulative):
            is_on_known_diagonal = np.isin(triangle.valuation, triangle.valuation[triangle.observed])
            scattered_count += int((is_missing & is_on_known_diagonal)[has_origin].sum())
            gap_counts = is_missing.sum(axis=0)
        else:
            gap_counts = np.zeros(len(triangle.ages), dtype=np.int64)
        age_totals = np.nansum(np.abs(triangle.incremental), axis=0)
        gap_count += int(gap_counts.sum())
        gap_amount += gap_counts @ (age_totals / np.maximum(triangle.observed.sum(axis=0) + gap_counts, 1))
        total_amount += age_totals.sum()

    if gap_count and cells.coordinates.origins.months < 12 and origin_gap_count >= MIN_ORIGIN_GAP_COUNT:
        # A table may list every cell of the origins that have claims, zeros too, and no other origin.
        return not (has_zero and scattered_count)
    if has_zero:
        return False
    if scattered_count >= max(
        MIN_SCATTERED_GAP_COUNT, MIN_SCATTERED_GAP_SHARE * (cell_count + scattered_count)
    ):
        return True
    are_gaps_small = gap_count >= 2 and gap_amount < MAX_OMITTED_ZERO_SHARE * total_amount
    return bool(are_gaps_small and has_short_steps and not (is_cumulative or cells.table.melted))


def fill_unchanged_cells(triangle: Triangle, valuation: int) -> Triangle:
    """Read each unknown cumulative amount up to `valuation` as equal to the one before it, or else zero."""
    amounts = pd.DataFrame(triangle.cumulative).ffill(axis=1).fillna(0).to_numpy()
    is_filled = triangle.valuation <= valuation
    return _replace_amounts(triangle, np.where(is_filled, amounts, np.nan))


def fill_closed_cells(triangle: Triangle) -> Triangle:
    """Read each unknown case reserve on a diagonal that has any as zero."""
    is_closed = ~triangle.observed & np.isin(triangle.valuation, triangle.valuation[triangle.observed])
    return _replace_amounts(triangle, np.where(is_closed, 0.0, triangle.cumulative))


def _replace_amounts(triangle: Triangle, cumulative: Floats) -> Triangle:
    return build_triangle(triangle.group, cumulative, True, triangle.premium, triangle.timeline)


def has_uneven_schedule(triangle: Triangle, is_cumulative: bool) -> bool:
    """Return whether the table has complete ages and complete diagonals, and omits several between them.

    Examples are the ages 3, 6, 9, 12, 24, 36, and year-ends that are followed by one March.
    """
    observed = triangle.observed
    is_missing = find_missing_cells(triangle) & observed.any(axis=1, keepdims=True)
    has_later_cell = observed[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    if not is_missing.any() or has_later_cell[is_missing].mean() < _MIN_INTERIOR_GAP_SHARE:
        return False
    is_complete_diagonal = ~np.isin(triangle.valuation, triangle.valuation[is_missing])
    is_at_incomplete_age = observed & is_missing.any(axis=0)
    if is_complete_diagonal[is_at_incomplete_age].sum() < _MIN_SCHEDULED_SHARE * is_at_incomplete_age.sum():
        return False
    if not is_cumulative and is_missing.sum() < MIN_SCATTERED_GAP_SHARE * observed.sum():
        return False  # the few oldest origins may have paid nothing at some ages
    # The latest diagonal has a cell at ages that the schedule otherwise omits.
    earlier_cells = observed & (triangle.valuation < triangle.latest_valuation)
    omitted_age_count = int((is_missing.any(axis=0) & ~earlier_cells.any(axis=0)).sum())
    omitted_valuations = np.setdiff1d(triangle.valuation[is_missing], triangle.valuation[observed])
    if not is_cumulative and len(omitted_valuations) and is_missing.sum() < observed.sum() / 3:
        return False  # a few diagonals of increments are lost, and are not included in the following ones
    has_short_steps = triangle.timeline.age_step < 12
    return omitted_age_count >= 2 or (has_short_steps and len(omitted_valuations) >= 2)


def regularize_schedule(table: Table, triangle: Triangle, is_cumulative: bool) -> Triangle:
    """Return `triangle` on evenly spaced ages without gaps. Cells are estimated only if no step avoids it.

    If not `is_cumulative`, each increment is the change since its origin's previous cell.
    """
    if not is_cumulative:
        if triangle.valuation[triangle.observed].min() > triangle.timeline.start + 12:
            return triangle  # the history starts late, so the increments do not add up to amounts to date
        amounts = np.where(triangle.observed, np.nancumsum(triangle.incremental, axis=1), np.nan)
        triangle = _replace_amounts(triangle, amounts)
    timeline, latest = triangle.timeline, triangle.latest_valuation
    is_missing = find_missing_cells(triangle) & triangle.observed.any(axis=1, keepdims=True)
    gap_valuations = np.unique(triangle.valuation[is_missing])
    steps = [
        step
        for step in GRAIN_NAMES
        if timeline.age_step < step <= timeline.origin_months and step % timeline.age_step == 0
    ]
    for step in steps:
        if ((latest - gap_valuations) % step).all():
            table.add_note(f"The ages are unevenly spaced, and are read in steps of a {GRAIN_NAMES[step]}.")
            return _select_ages(triangle, latest, step)
    if latest not in gap_valuations:
        for step in steps:
            for cycle_end in range(latest - timeline.age_step, latest - step, -timeline.age_step):
                if ((cycle_end - gap_valuations) % step).all():
                    return _align_with_latest_diagonal(table, triangle, cycle_end, step)
    return _interpolate_gaps(table, triangle, is_missing)


def _select_ages(triangle: Triangle, valuation: int, step: int) -> Triangle:
    """Return the ages that lie a multiple of `step` before `valuation`. Amounts stay level after the last."""
    timeline = triangle.timeline
    source_ages = np.array(timeline.age_months)
    first_age = (valuation - timeline.start - 1) % step + 1
    last_age = min(valuation - timeline.start, source_ages[-1] + step - 1)
    ages = np.arange(first_age, last_age + 1, step)
    age_index = np.searchsorted(source_ages, ages).clip(max=len(source_ages) - 1)
    is_known = (ages >= source_ages[0]) & (timeline.starts[:, None] + ages <= valuation)
    amounts = np.where(is_known, triangle.cumulative[:, age_index], np.nan)
    age_months = tuple(ages.tolist())
    selected = replace(timeline, ages=age_months, age_months=age_months)
    return build_triangle(triangle.group, amounts, True, triangle.premium, selected)


def _align_with_latest_diagonal(table: Table, triangle: Triangle, cycle_end: int, step: int) -> Triangle:
    """Move the diagonals that lie a multiple of `step` before `cycle_end` to the cycle of the latest one."""
    latest = triangle.latest_valuation
    on_cycle, off_cycle = _select_ages(triangle, cycle_end, step), _select_ages(triangle, latest, step)
    known, is_past = off_cycle.cumulative, off_cycle.valuation <= latest
    bases = on_cycle.cumulative
    if on_cycle.timeline.age_months[0] < off_cycle.timeline.age_months[0]:
        # Every age follows one on the cycle, so the first column of `shift_diagonals` is not needed.
        padding = ((0, 0), (1, 0))
        amounts = shift_diagonals(
            bases,
            np.pad(known, padding, constant_values=np.nan),
            np.pad(is_past, padding),
            (latest - cycle_end) / step,
        )[:, 1:]
    else:
        amounts = shift_diagonals(bases, known, is_past, (latest - cycle_end) / step)
    aligned = _replace_amounts(off_cycle, amounts)
    is_estimated = np.isnan(known) & ~np.isnan(amounts)
    latest_label, cycle_label = (triangle.valuation_label(months) for months in (latest, cycle_end))
    method = (
        f"The valuation {latest_label} is off the cycle of the earlier ones. The ultimates follow from the "
        f"cells up to {cycle_label}, and that of a newer origin from their trend."
    )
    _report_estimates(table, aligned, is_estimated, method)
    return aligned


def _interpolate_gaps(table: Table, triangle: Triangle, is_missing: Bools) -> Triangle:
    known = pd.DataFrame(triangle.cumulative)
    previous, following = known.ffill(axis=1).to_numpy(), known.bfill(axis=1).to_numpy()
    is_level = is_missing & (previous == following)
    if is_level.any():
        table.add_note("Where an amount is the same before and after a gap, nothing was paid in the gap.")
    amounts = np.where(is_level, previous, triangle.cumulative)
    is_estimated = is_missing & ~is_level & ~np.isnan(following)
    if is_estimated.any():
        amounts = np.where(is_estimated, interpolate_ages(amounts), amounts)
        method = "The ages are unevenly spaced, and the change over each gap follows the development pattern."
        _report_estimates(table, triangle, is_estimated, method)
    return _replace_amounts(triangle, amounts)


def _report_estimates(table: Table, triangle: Triangle, is_estimated: Bools, method: str) -> None:
    if not is_estimated.any():
        return
    location = locate_first_cell(triangle, is_estimated)
    message = (
        f"{method} Estimated {pluralize(int(is_estimated.sum()), 'earlier cell')}, first "
        f"{format_cell(location)}. Ranges and backtests treat them as observed."
    )
    table.add_finding(scope_to_group(Finding("cells-estimated", message, location=location), triangle.group))
