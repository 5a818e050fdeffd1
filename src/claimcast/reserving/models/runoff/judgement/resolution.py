"""The judgement that applies to one triangle, in terms of its origins, ages and cells."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from claimcast.bayes.judgement import Judgement
from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list
from claimcast.core.messages import Message, Option, column_option
from claimcast.reserving.future import FutureCells, get_age_step
from claimcast.reserving.models.runoff.judgement.price_index import PriceIndex
from claimcast.reserving.models.runoff.judgement.spec import JudgementSpec, get_judgements, is_by_group
from claimcast.reserving.patterns.selection import match_label


@dataclass(frozen=True, eq=False)
class ResolvedJudgement:
    tail: Judgement | Literal["curve", "case"] | None
    """A factor, or the method by which the model estimates the tail."""
    to_age: float | None
    loss_ratios: Mapping[int, Judgement]
    """The plans, by origin index."""
    benchmark: Floats | None
    """The factor from each age to the next, or NaN where there is none. The last is to the ultimate."""
    benchmark_strength: float | None
    price_index: PriceIndex | None
    extra_inflation: Judgement | None
    is_one_off: Bools
    """Origins by ages: the observed cells of one-off periods."""
    is_excluded: Bools
    """Origins by ages: the individual one-off cells."""

    @property
    def adjusts_forecast(self) -> bool:
        """Whether any judgement applies to future payments. The default case tail is not a judgement."""
        tail = None if self.tail == "case" else self.tail
        adjustments = (tail, self.benchmark, self.price_index, self.extra_inflation)
        return bool(self.loss_ratios) or any(adjustment is not None for adjustment in adjustments)


def resolve_judgement(spec: JudgementSpec, triangles: Triangles, group: str) -> ResolvedJudgement:
    """Return the part of `spec` that applies to `group`. A group's entry overrides its segment's."""
    group_keys = (group, triangles.segments.get(group))
    values = {
        name: _look_up_value(value, group_keys) if is_by_group(name, value) else value
        for name, value in get_judgements(spec).items()
    }
    if "tail" in values and values["tail"] is None:  # a group without an entry keeps the model's default
        values["tail"] = type(spec).tail
    try:
        return _resolve_values(values, triangles[group], group_keys)
    except InputError as error:
        if len(triangles) == 1:
            raise
        raise InputError(t"{group}: {error.message}") from None


def _resolve_values(
    values: Mapping[str, Any], triangle: Triangle, group_keys: Sequence[object]
) -> ResolvedJudgement:
    tail, to_age = values.get("tail"), values.get("to_age")
    first_tail_month = triangle.timeline.age_months[-1] + get_age_step(triangle)
    if tail is not None and to_age and 12 * to_age < first_tail_month:
        raise InputError(
            t"{Option('to_age')} is {to_age:g} years, which leaves no age for a tail. The first age after "
            t"the data is {first_tail_month / 12:g} years."
        )
    levels, future_rate = values.get("inflation_index"), values.get("future_inflation")
    if (levels is None) != (future_rate is None):
        raise InputError(t"Give both {Option('inflation_index')} and {Option('future_inflation')}.")
    one_offs = values.get("one_off") or ()
    return ResolvedJudgement(
        tail=None if tail == 1 else tail,
        to_age=to_age,
        loss_ratios=_resolve_loss_ratios(values.get("loss_ratio"), triangle, group_keys),
        benchmark=_resolve_benchmark(
            values.get("benchmark_factors"), values.get("benchmark_shares"), triangle
        ),
        benchmark_strength=values.get("benchmark_strength"),
        price_index=None
        if levels is None
        else PriceIndex.from_levels(levels, values["future_inflation"], triangle),
        extra_inflation=values.get("extra_inflation"),
        is_one_off=_select_cells([item for item in one_offs if not isinstance(item, tuple)], triangle),
        is_excluded=_select_cells([item for item in one_offs if isinstance(item, tuple)], triangle),
    )


def check_labels(spec: JudgementSpec, triangles: Triangles) -> None:
    """Raise an InputError for a group, origin, period or cell of `spec` that is not in the data."""
    for name, value in get_judgements(spec).items():
        values_by_group = value if is_by_group(name, value) else {None: value}
        for group_key, group_value in values_by_group.items():
            selected = _select_triangles(name, group_key, triangles)
            if name == "loss_ratio" and isinstance(group_value, Mapping):
                _check_loss_ratio_labels(group_value, triangles)
            elif name == "one_off":
                for item in group_value:
                    _check_one_off(item, selected)


def _select_triangles(name: str, group_key: object, triangles: Triangles) -> list[Triangle]:
    """Return the triangles of the group or segment `group_key` in parameter `name`, or all for None."""
    selected = [
        triangle
        for group, triangle in triangles.items()
        if group_key is None or str(group_key) in (group, triangles.segments.get(group))
    ]
    if not selected:
        labels = format_list([*dict.fromkeys(triangles.segments.values()), *triangles])
        raise InputError(
            t"{Option(name)} names {group_key}, which is not a group or segment. The data have: {labels}."
        )
    return selected


def _check_loss_ratio_labels(loss_ratios: Mapping[Any, Any], triangles: Triangles) -> None:
    groups = {*triangles, *triangles.segments.values()}
    for key, value in loss_ratios.items():
        is_nested = isinstance(value, Mapping)
        selected = _select_triangles("loss_ratio", key if is_nested else None, triangles)
        origins = list(dict.fromkeys(str(origin) for triangle in selected for origin in triangle.origins))
        if not is_nested and str(key) in groups:
            if str(key) in origins:
                raise InputError(
                    t"{Option('loss_ratio')} names {key}, which is both a group and an origin. Give the "
                    t"plan by group and origin."
                )
            continue
        for origin in value if is_nested else [key]:
            _check_origin_grain(origin, selected)
            if str(origin) not in origins:
                expected = "an origin" if is_nested else "an origin or group"
                raise InputError(
                    t"{Option('loss_ratio')} names {origin}, which is not {expected} in the data. "
                    t"The origins run from {origins[0]} to {origins[-1]}."
                )


def _check_origin_grain(origin: object, triangles: Sequence[Triangle]) -> None:
    """Reject a plan for a year where a triangle has shorter origins, which would silently ignore it."""
    for triangle in triangles:
        subperiods = [label for label in triangle.origins if _is_subperiod(label, origin)]
        if subperiods:
            owner, hint = (f" of {triangle.group}", ", or name the group") if len(triangles) > 1 else ("", "")
            raise InputError(
                t"{Option('loss_ratio')} names the year {origin}, but the origins{owner} are shorter, such "
                t"as {subperiods[-1]}. Give a plan for each of those{hint}."
            )


def _check_one_off(item: object, triangles: Sequence[Triangle]) -> None:
    if any(_select_cells([item], triangle).any() for triangle in triangles):
        return
    triangle = triangles[0]
    if isinstance(item, tuple):
        raise InputError(
            t"{Option('one_off')} names origin {item[0]} at age {item[1]}, which is not an observed cell. "
            t"The data have the ages {format_list(triangle.ages)}."
        )
    dates = triangle.valuation[triangle.observed]
    first, last = (triangle.valuation_label(int(date)) for date in (dates.min(), dates.max()))
    raise InputError(t"{Option('one_off')} names the period {item}, but the data run from {first} to {last}.")


def _look_up_value(values: Mapping[Any, Any], keys: Iterable[object]) -> Any:
    """Return the value of the first of `keys` that is in `values`, compared as text, or None."""
    by_text = {str(key): value for key, value in values.items()}
    return next((by_text[str(key)] for key in keys if key is not None and str(key) in by_text), None)


def _resolve_loss_ratios(
    value: Any, triangle: Triangle, group_keys: Sequence[object]
) -> dict[int, Judgement]:
    """Return the plans by origin index. The group's entries override the general ones.

    A value without an origin applies to every open origin.
    """
    loss_ratios: dict[int, Judgement] = {}
    entries = (value, _look_up_value(value, group_keys)) if isinstance(value, Mapping) else (value,)
    for entry in entries:
        if isinstance(entry, Mapping):
            for index, origin in enumerate(triangle.origins):
                loss_ratio = _look_up_value(entry, [origin])
                if loss_ratio is not None and not isinstance(loss_ratio, Mapping):
                    loss_ratios[index] = loss_ratio
        elif entry is not None:
            is_open = FutureCells.from_triangle(triangle).cells.any(axis=1)
            if triangle.premium is not None:
                is_open &= triangle.premium != 0
            loss_ratios |= dict.fromkeys(np.flatnonzero(is_open).tolist(), entry)
    for index in loss_ratios:
        if triangle.premium is None or not triangle.premium[index] > 0:
            hint = Message("Add the premium")
            if triangle.premium is None:
                hint = Message(t"Name the premium's column with {column_option('premium')}")
            raise InputError(
                t"{Option('loss_ratio')} has a plan for origin {triangle.origins[index]}, which has no "
                t"premium. {hint}, or omit the plan."
            )
    return dict(sorted(loss_ratios.items()))


def _resolve_benchmark(factors: Any, shares: Any, triangle: Triangle) -> Floats | None:
    """Return `ResolvedJudgement.benchmark` from either `factors` or `shares`."""
    if factors is None and shares is None:
        return None
    if factors is not None and shares is not None:
        raise InputError(t"Give {Option('benchmark_factors')} or {Option('benchmark_shares')}, not both.")
    name, values = ("benchmark_factors", factors) if shares is None else ("benchmark_shares", shares)
    if isinstance(values, tuple):
        by_index = dict(enumerate(values))
    else:
        by_index = dict(
            sorted((_find_age_index(age, triangle, name), value) for age, value in values.items())
        )
    last_index = len(triangle.ages) - 1
    if min(by_index, default=0) > last_index:
        raise InputError(
            t"{Option(name)} starts at the age {min(values, key=float)}, after the data end. Use the ages of "
            t"the data: {format_list(triangle.ages)}."
        )
    if shares is None:
        tail_factor = np.prod([factor for index, factor in by_index.items() if index >= last_index])
    else:
        if any(end - start > 1 and start < last_index for start, end in pairwise(by_index)):
            raise InputError(t"{Option(name)} skips an age. Give every age from its first to its last.")
        tail_factor = 1 / by_index.get(last_index, 1)
        by_index = {start: by_index[end] / by_index[start] for start, end in pairwise(by_index)}
    link_ratios = np.full(last_index + 1, np.nan)
    for index, factor in by_index.items():
        link_ratios[min(index, last_index)] = factor
    link_ratios[last_index] = tail_factor
    return link_ratios


def _find_age_index(age: object, triangle: Triangle, name: str) -> int:
    """Return the index of `age`, which parameter `name` has. Ages continue after the data in equal steps."""
    ages = triangle.ages
    step = ages[1] - ages[0] if len(ages) > 1 else ages[0] or 1
    is_numeric = str(age).replace(".", "", 1).isdecimal()
    position = (float(str(age)) - ages[0]) / step if is_numeric else -1
    if position < 0 or abs(position - round(position)) > 1e-6:
        raise InputError(
            t"{Option(name)} names the age {age}, but the data have the ages {format_list(ages)}."
        )
    return round(position)


def _select_cells(items: Iterable[object], triangle: Triangle) -> Bools:
    """Return the mask of the observed cells that `items` name. A year selects all its quarters or months."""
    mask = np.zeros(triangle.observed.shape, dtype=bool)
    for item in items:
        if isinstance(item, tuple):
            mask |= np.outer(match_label(item[0], triangle.origins), match_label(item[1], triangle.ages))
            continue
        for date in np.unique(triangle.valuation[triangle.observed]).tolist():
            label = str(triangle.valuation_label(date))
            if label == str(item) or _is_subperiod(label, item):
                mask |= triangle.valuation == date
    return mask & triangle.observed


def _is_subperiod(period: object, year: object) -> bool:
    """Return whether `period` is a half, a quarter or a month of `year`."""
    return str(period)[:4] == str(year) and str(period)[4:5] in ("Q", "H", "-")
