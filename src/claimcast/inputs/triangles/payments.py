"""Summation of payment records, with the inference of their valuation date and checks of completeness."""

import numpy as np
import pandas as pd

from claimcast.containers.axes import GRAIN_NAMES
from claimcast.containers.timeline import format_period
from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_list, pluralize, quote_value
from claimcast.core.messages import Message, Option
from claimcast.inputs import limits
from claimcast.inputs.table import combine_codes, mark_duplicates
from claimcast.inputs.triangles.cells import Cells
from claimcast.inputs.triangles.exposure import check_payment_exposure
from claimcast.inputs.triangles.grain import coarsen_payments, resolve_grains
from claimcast.inputs.triangles.grids import build_triangles
from claimcast.inputs.triangles.options import RECORDS_OPTION

MIN_COMPLETE_PERIOD_PROBABILITY = 0.01
MIN_EXPECTED_PAYMENTS = 20
"""Consecutive periods in which this many payments are expected are not empty by chance."""

_SAMPLE_STRIDE = 101
_FIT_ITERATIONS = 20
_HASH_MULTIPLIER = 40_009
_OUTLIER_ORIGIN_GAP_MONTHS = 120
_MAX_OUTLIER_ORIGIN_COUNT = 3
_MAX_OUTLIER_ORIGIN_SHARE = 0.01


def sum_payments(cells: Cells) -> dict[int, Triangle]:
    """Return the triangle of each group code, with zero in each past cell that has no row."""
    coordinates = cells.coordinates
    origin_months, step = resolve_grains(coordinates, cells.options)
    if coordinates.has_payment_dates:
        valuation = cells.cutoff or _infer_valuation(cells, step)
        _check_duplicate_rows(cells)
        _check_outlier_origins(cells)
        _check_blank_amounts(cells)
    else:
        latest = int(coordinates.valuations[cells.observed].max())
        valuation = cells.cutoff or latest
        valuation -= (valuation - latest) % min(coordinates.step, coordinates.origins.months)
    triangles = build_triangles(coarsen_payments(cells, valuation), zero_until=valuation)
    if coordinates.has_payment_dates and not cells.options.records:
        _check_empty_periods(cells, valuation, step)
    check_payment_exposure(cells, valuation, origin_months, step)
    cells.table.add_note("Rows are added up, and a period with no row counts as nothing paid.")
    return triangles


def _format_month(valuation: int) -> str:
    return str(format_period(valuation - 1, 1))


def _infer_valuation(cells: Cells, step: int) -> int:
    """Return the end of the last period with a payment. Raise if the payments seem to stop within it."""
    coordinates, observed = cells.coordinates, cells.observed
    valuations = coordinates.valuations[observed]
    latest, origin_start = int(valuations.max()), int(coordinates.origins.starts[observed][0])
    period_end = latest + (origin_start - latest) % step
    _check_late_payments(cells, period_end, step)
    # Earlier periods give the share of payments in the months that the last period lacks.
    is_in_last_period = valuations > period_end - step
    is_in_remainder = (period_end - valuations[~is_in_last_period]) % step < period_end - latest
    if not is_in_remainder.any():
        return period_end
    if (1 - is_in_remainder.mean()) ** is_in_last_period.sum() < MIN_COMPLETE_PERIOD_PROBABILITY:
        last_month, end_month = _format_month(latest), _format_month(period_end)
        raise InputError(
            t"The last payment is in {last_month}, so the period up to {end_month} looks incomplete. Give "
            t"{Option('valued_at', last_month)} to value every origin at that point of its period, or "
            t"{Option('valued_at', end_month)} if nothing more was paid."
        )
    return period_end


def _check_late_payments(cells: Cells, valuation: int, step: int) -> None:
    """Raise for a few payments long after the others, which would move the valuation and add zeros."""
    coordinates, observed = cells.coordinates, cells.observed
    periods_back = (valuation - coordinates.valuations) // step
    counts = np.bincount(periods_back[observed])
    later_counts = counts.cumsum() - counts
    newest_origin_end = int(coordinates.origins.starts[observed].max()) + coordinates.origins.months
    is_by_newest_origin = np.arange(len(counts)) >= (valuation - newest_origin_end) // step
    precedes_gap = np.r_[False, counts[:-1] == 0] & (counts > 3 * later_counts)
    precedes_drop = is_by_newest_origin & (counts >= 10 * later_counts)
    is_plausible_end = (later_counts > 0) & (precedes_gap | precedes_drop)
    if not is_plausible_end.any():
        return
    end_index = int(np.flatnonzero(is_plausible_end)[-1])
    position, column = int((observed & (periods_back < end_index)).argmax()), cells.layout.development
    plausible_month, last_month = _format_month(valuation - end_index * step), _format_month(valuation)
    raise InputError(
        t"{cells.table.format_location(position, column)}: {quote_value(column.get_text(position))} is one "
        t"of only {pluralize(int(later_counts[end_index]), 'payment')} after {plausible_month}. Correct it, "
        t"or give the valuation date: {Option('valued_at', plausible_month)} or "
        t"{Option('valued_at', last_month)}."
    )


def _check_duplicate_rows(cells: Cells) -> None:
    """Report rows that equal an earlier row in every column, as after a repeated export."""
    table, coordinates = cells.table, cells.coordinates
    # A hash of the amount and the dates finds the candidates, which each column then narrows.
    keys = pd.util.hash_array(cells.values) + (
        coordinates.valuations * _HASH_MULTIPLIER + coordinates.ages
    ).astype(np.uint64)
    sorted_keys = np.sort(keys)
    repeated_keys = sorted_keys[1:][sorted_keys[1:] == sorted_keys[:-1]]
    is_candidate = pd.Series(keys, copy=False).isin(repeated_keys).to_numpy()
    rows = np.flatnonzero(is_candidate & cells.observed & (cells.values != 0))
    for column in table.columns:
        if len(rows):
            keys[rows] = combine_codes([keys[rows], column.take(rows).distinct[0]])
            rows = rows[pd.Series(keys[rows]).duplicated(keep=False).to_numpy()]
    if len(rows):
        duplicates = rows[mark_duplicates([keys[rows]])]
        table.add_finding(
            Finding(
                "duplicate-payments",
                f"Added {pluralize(len(duplicates), 'row')} that repeat an earlier one in every cell: row "
                f"{format_list(table.rows[duplicates], 5)}.",
                location=table.locate(int(duplicates[0])),
            )
        )


def _check_outlier_origins(cells: Cells) -> None:
    """Report a default date such as 1970-01-01, which extends the triangle by decades."""
    table, starts, observed = cells.table, cells.coordinates.origins.starts, cells.observed
    first_start = int(starts.min(where=observed, initial=starts.max()))
    is_early = observed & (starts < first_start + _OUTLIER_ORIGIN_GAP_MONTHS)
    if is_early.sum() <= min(_MAX_OUTLIER_ORIGIN_COUNT, _MAX_OUTLIER_ORIGIN_SHARE * observed.sum()):
        position, column = int(is_early.argmax()), cells.layout.origin
        table.add_finding(
            Finding(
                "accident-date-outlier",
                f"{table.format_location(position, column)}: {quote_value(column.get_text(position))} is "
                "years before nearly all the other origins, and the triangle starts there. Check the date.",
                location=table.locate(position, column),
            )
        )


def _check_blank_amounts(cells: Cells) -> None:
    is_blank = cells.included & np.isnan(cells.values)
    if is_blank.any():
        cells.table.add_finding(
            Finding(
                "payment-amount-missing",
                f"Left out {pluralize(int(is_blank.sum()), 'payment')} with no amount.",
                location=cells.table.locate(int(is_blank.argmax()), cells.layout.value),
            )
        )


def _check_empty_periods(cells: Cells, valuation: int, step: int) -> None:
    """Raise for calendar periods without payments, as when the records start after the accidents."""
    starts, ages, observed = cells.coordinates.origins.starts, cells.coordinates.ages, cells.observed
    period_count = (valuation - int(starts.min(where=observed, initial=valuation)) - 1) // step + 1
    for stride in (_SAMPLE_STRIDE, 1):  # for most large files, a sample covers every period
        periods_back = (valuation - starts[::stride] - ages[::stride])[observed[::stride]] // step
        counts = np.bincount(periods_back, minlength=period_count)
        is_empty = counts == 0
        if not is_empty.any() or period_count > limits.MAX_PERIODS:
            return
    if np.median(counts[~is_empty]) < MIN_EXPECTED_PAYMENTS / 4:  # too sparse for estimates at this step
        if step < 12:
            _check_empty_periods(cells, valuation, 12)
        return
    origins_back = (valuation - starts[observed] - 1) // step
    missing_counts = np.where(is_empty, _estimate_payment_counts(origins_back, periods_back, is_empty), 0)
    gap_index = (~is_empty).cumsum()
    is_missing = is_empty & (np.bincount(gap_index, missing_counts)[gap_index] >= MIN_EXPECTED_PAYMENTS)
    if is_missing.any():
        months = [
            _format_month(valuation - index * step) for index in np.flatnonzero(is_missing)[::-1].tolist()
        ]
        unit = GRAIN_NAMES.get(step, "period") + ("s" if len(months) > 1 else "")
        hint = Message("Add the missing payments, or keep only the origins that are complete.")
        if is_missing[0]:
            last_month = _format_month(int((starts + ages)[observed].max()))
            hint = Message(t"If the records end earlier, give {Option('valued_at', last_month)}.")
        raise InputError(
            t"No payment is dated in the {unit} to {format_list(months, 5)}, though the other periods "
            t"suggest many, and zeros there would distort the factors. {hint} If nothing was paid, give "
            t"{RECORDS_OPTION}."
        )


def _estimate_payment_counts(origins_back: Ints, periods_back: Ints, is_empty: Bools) -> Floats:
    """Return the expected payments in each calendar period, from a chain ladder on the other periods.

    `origins_back` and `periods_back` count each payment's origin and date back from the valuation.
    """
    size = len(is_empty)
    counts = np.bincount(origins_back * size + origins_back - periods_back, minlength=size**2).reshape(
        size, size
    )
    cell_periods = np.subtract.outer(np.arange(size), np.arange(size))
    is_past = cell_periods >= 0
    weights = (is_past & ~is_empty[cell_periods]).astype(float)
    origin_totals, age_totals, pattern = counts.sum(axis=1), counts.sum(axis=0), np.ones(size)
    for _ in range(_FIT_ITERATIONS):
        levels = origin_totals / np.maximum(weights @ pattern, 1e-9)
        pattern = age_totals / np.maximum(levels @ weights, 1e-9)
    # Each cell is capped at its origin's total, so that one outlying date is not extrapolated.
    expected = np.minimum(np.outer(levels, pattern), origin_totals[:, None])
    return np.bincount(cell_periods[is_past], expected[is_past]).astype(float)
