"""The parsed rows of a table, and the inference of each row's origin and age."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from claimcast.containers.axes import (
    GRAIN_NAMES,
    Origins,
    compute_diagonal_steps,
    convert_ages_to_months,
    find_majority_step,
    infer_age_step,
    infer_age_unit,
    infer_grain,
    infer_origins,
    infer_valuation_step,
    infer_valuations,
)
from claimcast.containers.periods import MIN_MONTH_LENGTH, MONTH_END, Periods
from claimcast.containers.timeline import Timeline
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.formatting import quote_value
from claimcast.core.messages import Message, Option, column_option
from claimcast.inputs.parsing.ages import parse_development_age
from claimcast.inputs.parsing.names import infer_period_months, matches_name
from claimcast.inputs.parsing.periods import get_distinct_texts, parse_period_column
from claimcast.inputs.parsing.roles import Roles
from claimcast.inputs.schemas import TRIANGLE
from claimcast.inputs.table import Column, Table, mark_duplicates
from claimcast.inputs.triangles.layout import Layout
from claimcast.inputs.triangles.options import CELLS_OPTION, INCREMENTAL_OPTION, TriangleOptions
from claimcast.inputs.triangles.wide import is_age_column

_MIN_REPEATED_CLAIM_SHARE = 0.3
_MIN_OFF_STEP_AGES = 3
"""This many ages off the usual step are a second schedule, and not typing errors."""


@dataclass(frozen=True)
class Coordinates:
    """The origin and the age of each row. They are arbitrary in the rows of rejected groups."""

    origins: Origins
    ages: Ints
    """The months from the start of each row's origin to its valuation."""
    step: int
    """The months between ages."""
    age_unit: int | None = None
    """The months in one unit of the user's ages, or None if the table has valuations."""
    is_zero_based: bool = False
    has_accident_dates: bool = False
    has_payment_dates: bool = False
    is_snapshot: bool = False
    """Whether the rows are single claims, each with its amount to date."""
    accident_offsets: NDArray[np.int8] | None = None
    """For payments with accident dates, the months from the start of each row's origin to its accident."""

    @property
    def valuations(self) -> Ints:
        return self.origins.starts + self.ages

    def build_timeline(self, first_start: int, last_start: int, age_months: range) -> Timeline:
        """Return the timeline of these origins and ages, with labels in the user's notation."""
        origins = self.origins
        labels = tuple(map(origins.format_label, range(first_start, last_start + 1, origins.months)))
        ages = tuple(map(self._format_age, age_months))
        return Timeline(labels, ages, first_start, origins.months, tuple(age_months))

    def _format_age(self, months: int) -> int | float:
        age = (months - self.step if self.is_zero_based else months) / (self.age_unit or 1)
        return int(age) if age == int(age) else round(age, 4)


@dataclass(frozen=True, kw_only=True)
class Cells:
    """The parsed rows of a table. Each array has one entry for each row."""

    roles: Roles
    layout: Layout
    options: TriangleOptions
    """The user's options."""
    group_names: list[str]
    segments: dict[str, str]
    source_row_count: int
    groups: Ints
    """Indices into `group_names`."""
    coordinates: Coordinates
    values: Floats
    premium: Floats | None = None
    included: Bools
    """The rows that are valued after the start of their origin, and not after `cutoff`."""
    cutoff: int | None = None
    """The option `valued_at` as a month count."""
    has_partial_period: bool = False
    """Whether the last period was shortened to end at `cutoff`."""

    @property
    def table(self) -> Table:
        return self.roles.table

    @property
    def is_summed(self) -> bool:
        """Whether the rows are payments, which add up."""
        coordinates = self.coordinates
        if coordinates.has_accident_dates or coordinates.has_payment_dates:
            return not coordinates.is_snapshot
        return bool(self.options.records) and not self.layout.cumulative

    @property
    def observed(self) -> Bools:
        """The included rows that have a value and whose group is not rejected."""
        return self.included & self.table.usable & ~np.isnan(self.values)


def infer_coordinates(table: Table, layout: Layout, options: TriangleOptions, values: Floats) -> Coordinates:
    """Parse the origin and development columns, and detect whether the rows are single claims."""
    origin_periods, valuation_periods = _parse_axes(table, layout)
    is_summable = not layout.cumulative and options.records is not False
    has_payment_dates = (
        valuation_periods is not None
        and valuation_periods.form == "date"
        and is_summable
        and (valuation_periods.is_irregular or layout.has_payment_header)
    )
    origin_name = layout.origin.name
    if origin_periods.form == "number" and matches_name(origin_name, TRIANGLE.vocabulary["origin"].combined):
        stated_grain = infer_period_months(origin_name)  # as in "Accident quarter" above 1, 2, 3
        if stated_grain != 12:
            options = replace(options, grain=options.grain or stated_grain)
    year_start = _infer_year_start(table, origin_periods, valuation_periods, options)
    origins = infer_origins(origin_periods, options.grain, year_start)

    # Beside single claims, dates label periods only if those are calendar quarters, half-years or years.
    year_offset = (options.year_start or 1) - 1
    are_calendar_periods = origins.months > 1 and (origins.starts[0] - year_offset) % origins.months == 0
    is_claim_list = bool(layout.cumulative) and _is_claim_list(
        table, layout, origin_periods, valuation_periods
    )
    has_accident_dates = origin_periods.is_irregular or (
        (has_payment_dates or is_claim_list) and origin_periods.form == "date" and not are_calendar_periods
    )
    is_running_total = layout.has_payment_header or (
        valuation_periods is not None and bool(layout.cumulative) and valuation_periods.is_irregular
    )
    is_snapshot = bool(layout.cumulative) and (is_claim_list or has_accident_dates) and not is_running_total
    if has_accident_dates:
        if not (is_summable or is_snapshot):
            raise InputError(_describe_unsummable_accidents(layout))
        months, grain = origin_periods.month, options.grain or 12
        origins = Origins(months - (months - year_offset) % grain, grain, origin_periods.form)

    if valuation_periods is None:
        coordinates = _infer_from_ages(table, layout.development, options, origins, values)
    else:
        valuations = _convert_valuations(layout, valuation_periods, origins, has_payment_dates)
        is_early = valuations <= (origin_periods.month if has_accident_dates else origins.starts)
        _reject_early_rows(table, layout, is_early & (np.abs(values) > 0))
        if origin_periods.form == "year" and not (has_payment_dates or options.year_start):
            _check_fiscal_prefix(layout.origin, valuations)
        ages = valuations - origins.starts
        step = 1 if has_payment_dates else infer_valuation_step(valuations, ages, origins.months)
        coordinates = Coordinates(origins, ages, step, has_payment_dates=has_payment_dates)
    if has_accident_dates and not is_snapshot:
        offsets = (origin_periods.month - origins.starts).astype(np.int8)
        coordinates = replace(coordinates, accident_offsets=offsets)
    return replace(coordinates, has_accident_dates=has_accident_dates, is_snapshot=is_snapshot)


def _parse_axes(table: Table, layout: Layout) -> tuple[Periods, Periods | None]:
    """Return the periods of the origins, and those of the valuations unless the development is in ages."""
    origin, development = layout.origin, layout.development
    if is_age_column(table, development):
        return _mask_rejected_rows(table, parse_period_column(table, origin)), None
    origin_periods = parse_period_column(table, origin, related=[development])
    valuation_periods = parse_period_column(table, development, related=[origin])
    return _mask_rejected_rows(table, origin_periods), _mask_rejected_rows(table, valuation_periods)


def _mask_rejected_rows(table: Table, periods: Periods) -> Periods:
    """Copy a valid period into the rows of rejected groups, so that they do not affect the inference."""
    usable = table.usable
    if usable.all():
        return periods
    month, day = (np.where(usable, array, array[usable.argmax()]) for array in (periods.month, periods.day))
    return Periods(periods.form, month, day)


def _infer_year_start(
    table: Table, origins: Periods, valuations: Periods | None, options: TriangleOptions
) -> int | None:
    if (
        origins.form != "fiscal"
        or options.year_start
        or valuations is None
        or valuations.form in ("year", "fiscal")
    ):
        return options.year_start
    year_start = (int(valuations.month[0]) + 1) % 12 + 1
    if (valuations.day == MONTH_END).all() and infer_grain(valuations.month, 12) == 12 and year_start > 1:
        table.add_note(f"The fiscal year is taken to start in month {year_start}, after the valuations.")
        return year_start
    raise InputError(
        t"The origins are fiscal years. Give their first month, as in {Option('year_start', 4)}."
    )


def _is_claim_list(table: Table, layout: Layout, origins: Periods, valuations: Periods | None) -> bool:
    """Return whether claim numbers recur at each valuation, or the origins are dates within their months."""
    has_dates = origins.form == "date"
    if layout.claim is not None and not table.melted:
        claim_keys = [layout.claim.distinct[0], layout.origin.distinct[0]]
        cell_keys = [column.distinct[0] for column in (*layout.groups, layout.origin, layout.development)]
        if mark_duplicates(claim_keys).mean() > _MIN_REPEATED_CLAIM_SHARE and (
            mark_duplicates(cell_keys).any() or (has_dates and 1 < origins.day.min() < MIN_MONTH_LENGTH)
        ):
            return True
    is_mid_month = has_dates and bool(((origins.day > 1) & (origins.day < MIN_MONTH_LENGTH)).all())
    return (
        is_mid_month
        and valuations is not None
        and infer_grain(origins.month, 12) < infer_grain(valuations.month, 1)
    )


def _describe_unsummable_accidents(layout: Layout) -> Message:
    if layout.cumulative:
        return Message(
            t"Column {layout.value.title} is read as amounts to date of single accidents, but they are not "
            t"all valued on the same days, so they cannot be summed. If they are payments, give "
            t"{INCREMENTAL_OPTION}. If they are running totals, give the payments instead."
        )
    return Message(
        t"Column {layout.origin.title} holds the dates of single accidents. Only payments can be summed to a "
        t"triangle: give {INCREMENTAL_OPTION}, and omit {CELLS_OPTION}."
    )


def _convert_valuations(layout: Layout, periods: Periods, origins: Origins, has_payment_dates: bool) -> Ints:
    if origins.form == "number":
        raise InputError(
            t"Column {layout.origin.title} numbers the origins, but the development is given as calendar "
            t"periods. Write the origins as years with four digits, or choose a column of ages with "
            t"{column_option('development')}."
        )
    return periods.month + 1 if has_payment_dates else infer_valuations(periods, origins)


def _reject_early_rows(table: Table, layout: Layout, is_early: Bools) -> None:
    table.reject_cells(
        is_early,
        layout.value if table.melted else layout.development,
        lambda position: Message(
            t"is dated before its origin, {layout.origin.get_text(position)}. Correct it, or check "
            t"{Option('date_order')} and {Option('year_start')}."
        ),
    )


def _check_fiscal_prefix(origin: Column, valuations: Ints) -> None:
    label = origin.get_text(0)
    if label.casefold().startswith(("fy", "gj")) and (valuations % 12).all():
        raise InputError(
            t"{quote_value(label)} is a fiscal year, and no valuation is in December. Give the month of that "
            t"year in which it starts, as in {Option('year_start', int(valuations.min()) % 12 + 1)}. If it "
            t"is named after the year in which it ends, write it as 2020/21."
        )


def _infer_from_ages(
    table: Table, column: Column, options: TriangleOptions, origins: Origins, values: Floats
) -> Coordinates:
    """Convert the ages in `column` to months. Numbered `origins` may get their length from the diagonal."""
    ages, stated_unit = _parse_ages(table, column)
    usable = table.usable
    groups = np.zeros(len(table), dtype=np.int64) if table.groups is None else table.groups
    observed = usable & ~np.isnan(values)
    nonzero = observed & (values != 0) if (values[observed] != 0).any() else observed
    first_age, step = float(ages[usable].min()), infer_age_step(ages[usable])
    lags = np.nan_to_num(ages) - first_age - (origins.starts - origins.starts[usable].min()) / origins.months
    if step == 1 and _are_calendar_numbers(origins.starts[nonzero], lags[nonzero]):
        table.add_note("The development is read as calendar periods, as each origin starts one later.")
        return Coordinates(origins, (lags.astype(np.int64) + 1) * origins.months, origins.months)
    distinct_ages = np.unique(ages[usable])
    is_off_step = (distinct_ages - np.quantile(ages[usable], 0.5, method="lower")) % (step or 1) != 0
    has_second_step = step > 1 and min(is_off_step.sum(), (~is_off_step).sum()) >= _MIN_OFF_STEP_AGES
    if options.development_grain or (has_second_step and not (distinct_ages % 1).any()):
        step = float(np.gcd.reduce(np.round(np.unique(ages[usable] - first_age) * 12).astype(int))) / 12

    positions = origins.starts // origins.months
    diagonal_steps = compute_diagonal_steps(groups[observed], positions[observed], ages[observed])
    if not diagonal_steps.any():  # possibly a rectangle that is padded with zeros
        diagonal_steps = compute_diagonal_steps(groups[nonzero], positions[nonzero], ages[nonzero])
        if not find_majority_step(diagonal_steps):
            diagonal_steps = np.array([])
    if step == 1 and not find_majority_step(diagonal_steps):
        # In a sparse table few origins reach the latest diagonal, but those that do show its slope.
        diagonals = (positions + ages)[nonzero]
        if np.ptp(ages[nonzero][diagonals == diagonals.max()]) >= 2:
            diagonal_steps = np.ones(2)
    is_length_unknown = origins.form == "number" and not options.grain
    evidence = np.array([]) if is_length_unknown and stated_unit else diagonal_steps
    unit = options.age_unit or infer_age_unit(step, first_age, evidence, origins.months, stated_unit)
    if is_length_unknown:
        length = (find_majority_step(diagonal_steps) or 0) * unit
        if length in (1, 3, 6) and (step in (3, 6) or stated_unit or options.age_unit):
            origins = Origins(origins.starts // 12 * int(length), int(length), origins.form)

    months = np.where(usable, convert_ages_to_months(np.nan_to_num(ages), first_age, step, unit), 12)
    step_months = round(step * unit) or origins.months
    modal_remainder = np.bincount(np.round(months[usable]).astype(int) % step_months).argmax()
    table.reject_cells(
        usable & (months % step_months != modal_remainder),
        column,
        t"is off the even steps of {step or 1:g} between the other ages. Correct it, or select one step "
        t"with {Option('development_grain')}.",
    )
    return Coordinates(origins, months.astype(np.int64), step_months, unit, is_zero_based=first_age == 0)


def _parse_ages(table: Table, column: Column) -> tuple[Floats, int | None]:
    """Return each row's age, and the months in the unit that the labels or the header state."""
    codes, texts = get_distinct_texts(table, column)
    parsed = [parse_development_age(text) for text in texts]
    ages = np.array([age[0] if age else np.nan for age in parsed])[codes]
    table.reject_cells(
        np.isnan(ages), column, "is not a development age, as the others are. Write it as 0, 1, 2 or 12, 24."
    )
    units = {age[1] for age in parsed if age and age[1]}
    if len(units) > 1:
        names = ", ".join(f"{GRAIN_NAMES[unit]}s" for unit in sorted(units))
        raise InputError(f"The development ages are in several units ({names}). Write them all in one.")
    return ages, next(iter(units), None) or infer_period_months(column.name)


def _are_calendar_numbers(starts: Ints, lags: Floats) -> bool:
    """Return whether the third origin's development is numbered 3, 4, 5, where ages would be 1, 2, 3."""
    return bool((lags >= 0).all() and len(np.unique(starts[lags == 0])) > max(2, len(np.unique(starts)) / 2))
