"""Detection of a first or last origin whose accidents fill only a part of its period.

Such an origin is younger or older than its age states, which biases the factors and the reserve.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from claimcast.containers.timeline import format_period
from claimcast.containers.triangle import DEFAULT_GROUP, Triangle
from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.formatting import quote_value
from claimcast.core.messages import Option
from claimcast.inputs.options import GRAINS
from claimcast.inputs.triangles.cells import Cells

MAX_RESERVE_BIAS = 0.01
"""A partial origin is accepted if it changes the chain ladder's reserve by less than this share."""
MIN_EMPTY_PERIOD_PROBABILITY = 0.001
"""Periods without accidents are outside the exposure if they are less probable than this."""

_MIN_COMPARISON_PERIODS = 4
_LATE_REPORT_PRIOR_COUNT = 0.5
"""The newest period may have no payment yet, even if no other period was as slow."""
_MAX_FIRST_PAYMENT_DELAY = 24
_NO_PAYMENT = np.iinfo(np.int32).max
_CHUNK_SIZE = 1_000_000


class _Payments(NamedTuple):
    """The start of each payment's accident period, its age in months, and its amount."""

    starts: Ints
    ages: Ints
    amounts: Floats


def check_payment_exposure(cells: Cells, valuation: int, origin_months: int, step: int) -> None:
    """Raise if summing the payment rows to `origin_months` gives a partial origin that biases the reserve."""
    coordinates, observed = cells.coordinates, cells.observed
    source_months = 1 if coordinates.accident_offsets is not None else coordinates.origins.months
    if source_months == origin_months or cells.options.open_periods == "keep":
        return

    def get_accident_starts(rows: Ints) -> Ints:
        starts, offsets = coordinates.origins.starts[rows], coordinates.accident_offsets
        return starts if offsets is None else starts + offsets[rows]

    # The age at the first payment, by group and accident period. Chunks limit the temporary arrays.
    first_start = int(coordinates.origins.starts.min(where=observed, initial=valuation))
    period_count = (valuation - 1 - first_start) // source_months + 1
    first_ages = np.full(len(cells.group_names) * period_count, _NO_PAYMENT, dtype=np.int32)
    for offset in range(0, len(observed), _CHUNK_SIZE):
        rows = offset + np.flatnonzero(observed[offset : offset + _CHUNK_SIZE])
        starts = get_accident_starts(rows)
        ages = coordinates.origins.starts[rows] + coordinates.ages[rows] - starts
        period_index = ((starts - first_start) // source_months).clip(max=period_count - 1)
        np.minimum.at(first_ages, cells.groups[rows] * period_count + period_index, ages.astype(np.int32))

    period_starts = first_start + source_months * np.arange(period_count)
    for code, group_ages in enumerate(first_ages.astype(np.int64).reshape(-1, period_count)):
        exposure = _find_exposure(cells, period_starts, group_ages, valuation, source_months, origin_months)
        if exposure is None:
            continue
        rows = np.flatnonzero(observed & (cells.groups == code))
        starts = get_accident_starts(rows)
        ages = (coordinates.origins.starts[rows] + coordinates.ages[rows] - starts).clip(min=0)
        payments = _Payments(starts, ages, cells.values[rows])
        _check_bias(cells, code, exposure, payments, valuation, (source_months, origin_months, step))


def check_triangle_exposure(
    cells: Cells, triangles: Mapping[int, Triangle], origin_months: int, step: int
) -> None:
    """Raise if aggregating `triangles` to `origin_months` gives a partial origin that biases the reserve."""
    source_months = cells.coordinates.origins.months
    if source_months == origin_months or cells.options.open_periods == "keep":
        return
    for code, triangle in triangles.items():
        timeline, valuation = triangle.timeline, triangle.latest_valuation
        ages, amounts = np.array(timeline.age_months), np.nan_to_num(triangle.incremental)
        first_ages = np.where(np.nan_to_num(triangle.cumulative) != 0, ages, _NO_PAYMENT).min(axis=1)
        exposure = _find_exposure(cells, timeline.starts, first_ages, valuation, source_months, origin_months)
        if exposure is not None:
            origin_index, age_index = np.nonzero(amounts)
            payments = _Payments(timeline.starts[origin_index], ages[age_index], amounts[amounts != 0])
            _check_bias(cells, code, exposure, payments, valuation, (source_months, origin_months, step))


def _get_origin_start(cells: Cells, month: int, origin_months: int) -> int:
    return month - (month - (cells.options.year_start or 1) + 1) % origin_months


def _find_exposure(
    cells: Cells, starts: Ints, first_ages: Ints, valuation: int, source_months: int, origin_months: int
) -> tuple[int, int] | None:
    """Return the months in which the accidents start and end, or None if the origins seem whole.

    `first_ages` has the age at the first payment of each accident period in `starts`.
    """
    paid_index = np.flatnonzero(first_ages != _NO_PAYMENT)
    if len(paid_index) < _MIN_COMPARISON_PERIODS:
        return None
    exposed = slice(paid_index[0], paid_index[-1] + 1)
    starts, first_ages = starts[exposed], first_ages[exposed]
    start, end = int(starts[0]), int(starts[-1]) + source_months
    whole_start = _get_origin_start(cells, start, origin_months)
    whole_end = min(_get_origin_start(cells, end - 1, origin_months) + origin_months, valuation)

    def is_unexposed(empty_starts: range, prior_count: float) -> bool:
        """Return whether the other periods, at the same age, make these too improbable to be chance."""
        is_same_season = np.isin(starts % origin_months, np.array(empty_starts) % origin_months)
        if not empty_starts or (is_same_season.any() and (first_ages[is_same_season] == _NO_PAYMENT).all()):
            return False
        probability = 1.0
        for empty_start in empty_starts:
            age = valuation - empty_start
            is_unpaid = first_ages[valuation - starts >= min(age, valuation - end + source_months)] > age
            probability *= (is_unpaid.sum() + prior_count) / (len(is_unpaid) + prior_count)
        return probability < MIN_EMPTY_PERIOD_PROBABILITY

    # If the oldest accidents have only late payments, the records are truncated and do not show the exposure.
    is_truncated = first_ages[0] > np.median(first_ages[first_ages != _NO_PAYMENT]) + _MAX_FIRST_PAYMENT_DELAY
    starts_late = not is_truncated and is_unexposed(range(whole_start, start, source_months), 0)
    ends_early = is_unexposed(range(end, whole_end, source_months), _LATE_REPORT_PRIOR_COUNT)
    if not (starts_late or ends_early):
        return None
    return (start if starts_late else whole_start), (end if ends_early else max(whole_end, end))


def _check_bias(
    cells: Cells,
    code: int,
    exposure: tuple[int, int],
    payments: _Payments,
    valuation: int,
    grains: tuple[int, int, int],
) -> None:
    """Raise if the `exposure` biases the reserve. `grains` are the source, origin and step months."""
    (start, end), (source_months, origin_months, step) = exposure, grains
    accident_starts = np.arange(start, end, source_months)
    age_totals = np.abs(np.bincount(payments.ages, payments.amounts))
    period_counts = (valuation - accident_starts[:, None] >= np.arange(len(age_totals))).sum(axis=0)
    pattern = divide_or_default(age_totals, period_counts.astype(float), 0).cumsum()

    # The expected square for uniform exposure within origins. With whole ones, the chain ladder is exact.
    whole_start = _get_origin_start(cells, start, origin_months)
    origin_index = (accident_starts - whole_start) // origin_months
    origin_starts = whole_start + origin_months * np.arange(origin_index[-1] + 1)
    ages = np.arange((valuation - whole_start - 1) % step + 1, valuation - whole_start + 1, step)
    accident_ages = (origin_starts[origin_index] - accident_starts)[:, None] + ages
    square = np.zeros((len(origin_starts), len(ages)))
    np.add.at(square, origin_index, pattern[accident_ages.clip(0, len(pattern) - 1)])
    is_past = origin_starts[:, None] + ages <= valuation
    latest_index = is_past.sum(axis=1) - 1
    payment_origins = ((payments.starts - whole_start) // origin_months).clip(0, len(square) - 1)
    latest = np.abs(np.bincount(payment_origins, payments.amounts, len(square)))
    square *= divide_or_default(latest, square[np.arange(len(square)), latest_index], 0)[:, None]
    before, after = ((side * is_past[:, 1:]).sum(axis=0) for side in (square[:, :-1], square[:, 1:]))
    growth = np.r_[divide_or_default(after, before, 1)[::-1].cumprod()[::-1], 1]
    elapsed_share = ((valuation - origin_starts) / origin_months).clip(max=1)
    true_reserve = (square[:, -1] - latest).sum()
    estimate = (latest * growth[latest_index] * elapsed_share - latest).sum()
    if abs(estimate - true_reserve) <= MAX_RESERVE_BIAS * true_reserve or true_reserve <= 0:
        return

    boundaries = (start,) if end >= valuation else (start, end)
    grain = next(
        name
        for name, months in sorted(GRAINS.items(), key=lambda item: -item[1])
        if months == source_months
        or (months < origin_months and all(_get_origin_start(cells, b, months) == b for b in boundaries))
    )
    name = cells.group_names[code]
    group = "" if name == DEFAULT_GROUP else f" of group {quote_value(name)}"
    position = "first" if start > whole_start else "last"
    raise InputError(
        t"The accidents{group} run from {format_period(start, 1)} to {format_period(end - 1, 1)}, so the "
        t"{position} origin is partial, and does not develop like the others. That biases the reserve by "
        t"about {estimate / true_reserve - 1:+.0%}. Give {Option('grain', grain)}, at which every origin is "
        t"whole. To accept the bias, give {Option('open_periods', 'keep')}."
    )
