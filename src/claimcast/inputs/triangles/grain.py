"""Aggregation to longer origins and development steps."""

from dataclasses import replace

import numpy as np

from claimcast.containers.axes import GRAIN_NAMES, Origins
from claimcast.containers.timeline import Label, Timeline, format_period
from claimcast.containers.triangle import Triangle, build_triangle
from claimcast.core.arrays import Ints
from claimcast.core.errors import InputError
from claimcast.core.formatting import pluralize
from claimcast.core.messages import Option
from claimcast.inputs.table import combine_codes, mark_duplicates
from claimcast.inputs.triangles.cells import Cells, Coordinates
from claimcast.inputs.triangles.options import TriangleOptions

_ROUNDING_TOLERANCE = 1e-9


def resolve_grains(coordinates: Coordinates, options: TriangleOptions) -> tuple[int, int]:
    """Return the months in an origin and in a development step of the result."""
    source_months, source_step = coordinates.origins.months, coordinates.step
    origin_months = options.grain or source_months
    is_aggregated = origin_months != source_months or coordinates.has_payment_dates
    step = options.development_grain or (max(origin_months, source_step) if is_aggregated else source_step)
    for name, target, source in (
        ("grain", origin_months, source_months),
        ("development_grain", step, source_step),
    ):
        if target % source:
            raise InputError(
                t"{Option(name)} asks for {GRAIN_NAMES.get(target, 'step')}s, but the data come in steps of "
                t"{pluralize(source, 'month')}, which cannot be split. Omit it."
            )
    if step > origin_months and (origin_months, step) != (source_months, source_step):
        raise InputError(t"{Option('development_grain')} must not be longer than {Option('grain')}.")
    return origin_months, step


def coarsen_payments(cells: Cells, valuation: int) -> Cells:
    """Assign each payment to its cell at the target grains, with valuations counted back from `valuation`."""
    coordinates, origins, premium = cells.coordinates, cells.coordinates.origins, cells.premium
    origin_months, step = resolve_grains(coordinates, cells.options)
    if (origin_months, step) == (origins.months, coordinates.step):
        return cells
    starts = _coarsen_starts(origins.starts, origins.months, origin_months, cells.options.year_start)
    valuations = valuation - (valuation - coordinates.valuations) // step * step
    coarse = Coordinates(Origins(starts, origin_months, origins.form), valuations - starts, step)
    del valuations
    if premium is not None and origin_months != origins.months:
        # Each row repeats the premium of its origin, which must be counted once.
        is_first = ~mark_duplicates([cells.groups, origins.starts, np.isnan(premium)])
        keys = combine_codes([cells.groups, starts])
        premium = np.bincount(keys[is_first], premium[is_first]).astype(float)[keys]
    return replace(cells, coordinates=coarse, premium=premium)


def coarsen_triangle(
    triangle: Triangle, origin_months: int, step: int, year_start: int | None, *, closes: bool = False
) -> Triangle | None:
    """Sum the origins to `origin_months`, at valuations every `step` months back from the latest.

    An amount stays level after the last age of `triangle`, or falls to zero if it `closes`. Return None if
    unknown cells would change the total amount to date.
    """
    timeline, valuation = triangle.timeline, triangle.latest_valuation
    starts = _coarsen_starts(timeline.starts, timeline.origin_months, origin_months, year_start)
    first_start = int(starts[0])
    origin_index = (starts - first_start) // origin_months
    ages = np.arange((valuation - first_start - 1) % step + 1, valuation - first_start + 1, step)

    # The age of each source origin at each age of the longer origin that contains it.
    source_ages = (starts - timeline.starts)[:, None] + ages
    last_age = timeline.age_months[-1]
    age_count = int((source_ages.min(axis=0) < last_age + closes).sum()) + 1  # until all reach `last_age`
    ages, source_ages = ages[:age_count], source_ages[:, :age_count]
    age_offsets = source_ages.clip(max=last_age) - timeline.age_months[0]
    age_index, remainders = np.divmod(age_offsets, timeline.age_step)
    is_on_grid = (remainders == 0) & (age_index >= 0)
    amounts = np.take_along_axis(triangle.cumulative, np.where(is_on_grid, age_index, 0), axis=1)
    amounts[~is_on_grid] = np.nan
    amounts[(source_ages <= 0) | (closes & (source_ages > last_age))] = 0.0

    values = np.zeros((origin_index[-1] + 1, len(ages)))
    np.add.at(values, origin_index, amounts)
    coarse_starts = first_start + origin_months * np.arange(len(values))
    values[coarse_starts[:, None] + ages > valuation] = np.nan
    if np.isnan(values).all():
        return None
    age_count = int(np.flatnonzero(~np.isnan(values).all(axis=0))[-1]) + 1
    premium = None if triangle.premium is None else np.bincount(origin_index, triangle.premium).astype(float)
    labels: tuple[Label, ...] = timeline.origins
    if origin_months != timeline.origin_months:
        labels = tuple(format_period(start, origin_months) for start in coarse_starts.tolist())
    age_months = tuple(ages[:age_count].tolist())
    coarse_timeline = Timeline(labels, age_months, first_start, origin_months, age_months)
    coarse = build_triangle(triangle.group, values[:, :age_count].copy(), True, premium, coarse_timeline)
    latest = np.where(closes & (valuation - timeline.starts > last_age), 0.0, triangle.latest)
    tolerance = _ROUNDING_TOLERANCE * np.nansum(np.abs(latest))
    return coarse if abs(np.nansum(coarse.latest) - np.nansum(latest)) <= tolerance else None


def _coarsen_starts(starts: Ints, source_months: int, target_months: int, year_start: int | None) -> Ints:
    """Return the start of the period of `target_months` that contains each origin."""
    if target_months == source_months:
        return starts
    offset = (year_start or 1) - 1
    if ((starts - offset) % source_months).any():
        raise InputError(
            t"The origins do not fit calendar {GRAIN_NAMES[target_months]}s. Give {Option('year_start')}."
        )
    return starts - (starts - offset) % target_months
