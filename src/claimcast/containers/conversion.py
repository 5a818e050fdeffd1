"""The fields of a triangle, from a user's arrays or from the frame of `to_frame`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from claimcast.containers.axes import Origins, convert_ages_to_months, infer_age_unit, infer_origins
from claimcast.containers.periods import PERIOD_EXAMPLES, Periods, parse_periods
from claimcast.containers.timeline import Label, Timeline
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_cell, format_list


def convert_to_floats(name: str, values: Any, shape: tuple[int, ...] | None = None) -> Floats:
    """Return a copy of the argument `name` as floats. Raise for text, infinities or another `shape`."""
    try:
        array = np.array(values, dtype=float)
    except TypeError, ValueError:
        raise InputError(
            f"{name} must hold numbers only, in rows of one length, with NaN where unknown."
        ) from None
    if np.isinf(array).any():
        position = np.argwhere(np.isinf(array))[0].tolist()
        raise InputError(f"{name} has an infinite value at position {position}.")
    if shape and array.shape != shape:
        raise InputError(f"{name} must have {' by '.join(map(str, shape))} entries, to match the values.")
    return array


def infer_timeline(
    origins: Sequence[Any] | None, ages: ArrayLike | None, origin_count: int, age_count: int
) -> Timeline:
    """Return the timeline that the labels `origins` and `ages` imply. Each defaults to 1, 2, 3."""
    labels = [format_cell(label) for label in (range(1, origin_count + 1) if origins is None else origins)]
    if len(labels) != origin_count:
        raise InputError(f"origins must have {origin_count} entries, to match the values.")
    age_values = convert_to_floats("ages", range(1, age_count + 1) if ages is None else ages, (age_count,))
    axis = _parse_origins(labels)
    first_age = age_values[0]
    step = float(age_values[1] - first_age) if age_count > 1 else 0.0
    is_evenly_spaced = age_count == 1 or (step > 0 and np.allclose(np.diff(age_values), step))
    if not (first_age >= 0 and is_evenly_spaced):
        age_list = format_list(f"{age:g}" for age in age_values)
        raise InputError(f"ages must rise in even steps, unlike {age_list}.")
    unit = infer_age_unit(step, first_age, np.array([]), axis.months, None)
    return Timeline(
        origins=tuple(map(axis.format_label, axis.starts.tolist())),
        ages=_convert_age_labels(age_values),
        start=int(axis.starts[0]),
        origin_months=axis.months,
        age_months=tuple(round(age) for age in convert_ages_to_months(age_values, first_age, step, unit)),
    )


def extract_triangle_fields(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Triangle`, except its group, from one group's `columns` of the frame."""
    starts, origin_rows, origin_index = np.unique(
        columns["origin_start"], return_index=True, return_inverse=True
    )
    age_months, age_rows, age_index = np.unique(columns["age_months"], return_index=True, return_inverse=True)
    timeline = Timeline(
        origins=tuple(map(_convert_origin_label, columns["origin"][origin_rows])),
        ages=_convert_age_labels(columns["development"][age_rows]),
        start=int(starts[0]),
        origin_months=int(columns["origin_months"][0]),
        age_months=tuple(map(int, age_months)),
    )

    def build_grid(name: str) -> Floats:
        grid = np.full((len(starts), len(age_months)), np.nan)
        grid[origin_index, age_index] = columns.get(name, np.nan)
        return grid

    incurred, premium = build_grid("incurred"), build_grid("premium")
    has_incurred = not np.isnan(incurred).all()
    default_measure = "paid" if has_incurred else "unknown"
    return {
        "timeline": timeline,
        "cumulative": build_grid("cumulative"),
        "incremental": build_grid("incremental"),
        "incurred": incurred if has_incurred else None,
        "premium": None if np.isnan(premium).all() else premium[origin_index, age_index][origin_rows],
        "measure": str(columns["measure"][0]) if "measure" in columns else default_measure,
    }


def _parse_origins(labels: list[str]) -> Origins:
    periods = [period for period in parse_periods(labels) if period]
    if len(periods) == len(labels) and len({period.form for period in periods}) == 1:
        month, day = np.array([(period.month, period.day) for period in periods], dtype=np.int64).T
        origins = infer_origins(Periods(periods[0].form, month, day), None, None)
        if (np.diff(origins.starts) == origins.months).all():
            return origins
    raise InputError(
        f"origins must be consecutive numbers or periods, such as {PERIOD_EXAMPLES}, unlike "
        f"{format_list(labels, 4)}."
    )


def _convert_age_labels(ages: Floats) -> tuple[int | float, ...]:
    return tuple(int(age) if age == int(age) else float(age) for age in ages)


def _convert_origin_label(label: object) -> Label:
    text = str(label)
    return int(text) if text.removeprefix("-").isdecimal() else text
