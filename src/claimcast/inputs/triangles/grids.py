"""Construction of each group's arrays from the parsed rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from claimcast.containers.timeline import Timeline
from claimcast.containers.triangle import Triangle, build_triangle
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.messages import Message, Option
from claimcast.inputs import limits
from claimcast.inputs.triangles.cells import Cells

type Extent = tuple[int, int, int]
"""The start of a triangle's first origin, its number of origins and its number of ages."""


def build_triangles(cells: Cells, *, zero_until: int | None = None) -> dict[int, Triangle]:
    """Return the triangle of each group code that is not rejected.

    With `zero_until`, the rows of a cell are summed, and a cell up to that valuation without rows is zero.
    """
    table, coordinates, observed = cells.table, cells.coordinates, cells.observed
    starts, ages = coordinates.origins.starts, coordinates.ages
    origin_months, step = coordinates.origins.months, coordinates.step
    if not observed.any():
        raise InputError(next(iter(table.rejected.values()), f"{table.subject} has no value."))
    first_age = int(ages[observed if zero_until else cells.included & table.usable].min())
    if zero_until and coordinates.age_unit is None:
        first_age = (first_age - 1) % step + 1
    extents = _compute_extents(cells, observed, first_age, zero_until)

    timelines: dict[Extent, Timeline] = {}
    triangles = {}
    for group, rows in _split_rows_by_group(cells.groups, cells.included & table.usable):
        if group not in extents:
            continue
        first_start, origin_count, age_count = extent = extents[group]
        if extent not in timelines:
            last_start = first_start + (origin_count - 1) * origin_months
            age_months = range(first_age, first_age + age_count * step, step)
            timelines[extent] = coordinates.build_timeline(first_start, last_start, age_months)
        timeline, value_rows = timelines[extent], rows[observed[rows]]
        flat_index = (starts[value_rows] - first_start) // origin_months * age_count
        flat_index += (ages[value_rows] - first_age) // step
        values = np.full(origin_count * age_count, np.nan)
        if zero_until:
            is_past = timeline.valuation.ravel() <= zero_until
            values[is_past] = np.bincount(flat_index, cells.values[value_rows], len(values))[is_past]
        else:
            values[flat_index] = cells.values[value_rows]
        premium = None
        if cells.premium is not None:
            origin_index = (starts[rows] - first_start) // origin_months
            premium = _collect_premium(cells.premium[rows], origin_index, origin_count)
        grid = values.reshape(origin_count, age_count)
        triangles[group] = build_triangle(
            cells.group_names[group], grid, bool(cells.layout.cumulative), premium, timeline
        )
    return triangles


def _compute_extents(
    cells: Cells, observed: Bools, first_age: int, zero_until: int | None
) -> dict[int, Extent]:
    """Return the extent of each group code, after applying the size limits."""
    table, coordinates, step = cells.table, cells.coordinates, cells.coordinates.step
    frame = pd.DataFrame(
        {"start": coordinates.origins.starts[observed], "age": coordinates.ages[observed]}, copy=False
    )
    grouped = frame.groupby(cells.groups[observed])
    first_starts, last_starts, last_ages = (
        grouped["start"].min(),
        grouped["start"].max(),
        grouped["age"].max(),
    )
    if zero_until:
        reachable_ages = (zero_until - first_starts - first_age) // step * step + first_age
        last_ages = (
            reachable_ages if coordinates.age_unit is None else reachable_ages.clip(upper=last_ages.max())
        )
    origin_counts = (last_starts - first_starts) // coordinates.origins.months + 1
    age_counts = (last_ages - first_age) // step + 1
    if max(origin_counts.max(), age_counts.max()) > limits.MAX_PERIODS:
        _reject_oversized_groups(cells, first_starts, age_counts)
    cell_count = int((origin_counts * age_counts)[~first_starts.index.isin(list(table.rejected))].sum())
    hint = Message(t"Choose a longer {Option('grain')}, or fewer groups.")
    limits.check_limit(table.subject, cell_count, limits.MAX_TRIANGLE_CELLS, "cells in its triangles", hint)
    extents = zip(first_starts.tolist(), origin_counts.tolist(), age_counts.tolist(), strict=True)
    return dict(zip(first_starts.index, extents, strict=True))


def _reject_oversized_groups(cells: Cells, first_starts: pd.Series, age_counts: pd.Series) -> None:
    coordinates, layout = cells.coordinates, cells.layout
    problem = Message(
        t"lies beyond the limit of {limits.MAX_PERIODS:,} periods on each axis. Correct it, or choose a "
        t"longer {Option('grain')}."
    )
    elapsed_months = coordinates.origins.starts - first_starts.reindex(cells.groups).to_numpy()
    is_beyond_limit = elapsed_months / coordinates.origins.months >= limits.MAX_PERIODS
    cells.table.reject_cells(cells.observed & is_beyond_limit, layout.origin, problem)
    is_too_wide = (age_counts > limits.MAX_PERIODS).reindex(cells.groups, fill_value=False).to_numpy()
    valuations = coordinates.valuations
    latest = pd.Series(np.where(cells.observed, valuations, 0)).groupby(cells.groups).transform("max")
    is_latest = valuations == latest.to_numpy()
    cells.table.reject_cells(cells.observed & is_too_wide & is_latest, layout.development, problem)


def _split_rows_by_group(groups: Ints, mask: Bools) -> Iterator[tuple[int, Ints]]:
    rows = np.flatnonzero(mask)
    # NumPy sorts small integer types by radix, in linear time.
    rows = rows[np.argsort(groups[rows].astype(np.min_scalar_type(groups.max())), kind="stable")]
    for group_rows in np.split(rows, np.flatnonzero(np.diff(groups[rows])) + 1):
        yield int(groups[group_rows[0]]), group_rows


def _collect_premium(amounts: Floats, origin_index: Ints, origin_count: int) -> Floats | None:
    mask = ~np.isnan(amounts) & (origin_index >= 0) & (origin_index < origin_count)
    if not mask.any():
        return None
    premium = np.full(origin_count, np.nan)
    premium[origin_index[mask]] = amounts[mask]
    return premium
