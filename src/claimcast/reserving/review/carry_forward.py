"""A previous review's selections by age, restated for the ages of the current triangle.

A selected factor or tail fixes the development between two ages in months. The current triangle may have
other ages, other labels for them, and a later last age.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from claimcast.bayes.judgement import get_mean_and_sd
from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list
from claimcast.reserving.patterns.interpolation import DevelopmentCurve
from claimcast.reserving.patterns.pattern import Pattern
from claimcast.reserving.patterns.selection import (
    FactorSelection,
    compute_link_ratios,
    match_label,
    select_basis,
)
from claimcast.reserving.patterns.tails import fit_tail_curve
from claimcast.reserving.review.storage import SavedLine

BENCHMARK_PARAMETERS = ("benchmark_factors", "benchmark_shares")
NO_TAIL: Mapping[str, Any] = {"tail": None, "tail_ages": None, "tail_years": None}


@dataclass(frozen=True, eq=False)
class AgeGrid:
    """The ages of the previous review's triangle."""

    months: Ints
    step: int
    labels: list[object]
    """Those of the first ages. A review that was saved without labels may have fewer than `months`."""

    @classmethod
    def from_saved_line(cls, saved: SavedLine, triangle: Triangle) -> Self:
        """Where `saved` has no ages, their labels are taken to follow the convention of `triangle`."""
        timeline = triangle.timeline
        if saved.ages is not None and saved.age_months is not None:
            months = saved.age_months
            step = int(months[1] - months[0]) if len(months) > 1 else saved.origin_months
            return cls(months, step, list(saved.ages))
        step = int(saved.periods[0] - saved.valuation) if len(saved.periods) else timeline.age_step
        months = np.arange(saved.last_age_months, 0, -step)[::-1]
        if step == timeline.age_step and timeline.age_months[0] in months:
            months = months[months >= timeline.age_months[0]]
            return cls(months, step, list(timeline.ages[: len(months)]))
        labels: list[object] = [*months.tolist()] if timeline.ages == timeline.age_months else []
        return cls(months, step, labels)

    def is_continued_by(self, triangle: Triangle) -> bool:
        """Return whether the ages that both have are the same, in months and in their labels."""
        timeline = triangle.timeline
        count = min(len(self.months), len(timeline.ages))
        has_same_months = self.months[:count].tolist() == list(timeline.age_months[:count])
        return has_same_months and self.labels[:count] == list(timeline.ages[:count])

    def find_step(self, label: object) -> int:
        """Return the index of the step that starts at the age with this `label`."""
        start_labels = self.labels[: len(self.months) - 1]
        is_match = match_label(label, start_labels)
        if not is_match.any():
            raise InputError(
                f"Age {label} of the previous review matches none of its ages in months, "
                f"{format_list(self.months.tolist())}. Run and save that review again."
            )
        return int(is_match.argmax())


def carry_model_forward(model: Any, saved: SavedLine, triangle: Triangle) -> Any:
    """Return `model`, which was selected for `saved`, with the same assumptions at the ages of `triangle`."""
    grid = AgeGrid.from_saved_line(saved, triangle)
    if isinstance(model, FactorSelection):
        return _carry_factor_selection(model, grid, select_basis(triangle, model))
    for name in BENCHMARK_PARAMETERS:
        if getattr(model, name, None) is not None and not grid.is_continued_by(triangle):
            raise InputError(f"{name} is for the ages of the previous review, which differ from today's.")
    return _carry_tail_judgement(model, grid, triangle)


def _carry_factor_selection(model: FactorSelection, grid: AgeGrid, triangle: Triangle) -> FactorSelection:
    months = np.array(triangle.timeline.age_months)
    has_tail = model.tail not in (None, 1)
    if grid.is_continued_by(triangle):
        added_months = int(months[-1] - grid.months[-1])
        if not has_tail or added_months <= 0:
            return model
        if isinstance(model.tail, str):
            return _shorten_tail_curve(model, added_months)
    else:
        model = _carry_exclusions(model, grid, triangle)
        if not (has_tail or model.factors):
            return model

    averages = Pattern.from_triangle(triangle, replace(model, factors={}, **NO_TAIL)).factors
    current_curve = _build_average_curve(triangle, averages)
    selected_curve, is_selected = _build_selected_curve(model, grid, current_curve)

    # Between consecutive ages of either triangle, development is wholly selected or wholly an average.
    knots = np.union1d(months, grid.months.clip(months[0], months[-1]))
    is_selected = np.append(False, is_selected)[np.searchsorted(grid.months, knots[:-1], side="right")]
    selected_factors = selected_curve.compute_factors(knots)
    parts = np.where(is_selected, selected_factors[:-1], current_curve.compute_factors(knots)[:-1])
    steps = np.searchsorted(months, knots[:-1], side="right") - 1
    factors = {
        triangle.ages[step]: float(parts[steps == step].prod())
        for step in np.unique(steps[is_selected]).tolist()
        if averages[step] > 0 or is_selected[steps == step].all()
    }
    tail = float(selected_factors[-1]) if has_tail else None
    return replace(model, factors=factors, tail=tail, tail_ages=None, tail_years=None)


def _build_average_curve(triangle: Triangle, averages: Floats) -> DevelopmentCurve:
    timeline = triangle.timeline
    factors = np.where(averages > 0, averages, 1)
    return DevelopmentCurve.from_factors(timeline.age_months, factors, timeline.origin_months)


def _build_selected_curve(
    model: FactorSelection, grid: AgeGrid, current_curve: DevelopmentCurve
) -> tuple[DevelopmentCurve, Bools]:
    """Return the current averages at the previous ages, with the factors and the tail of `model`.

    The mask has an entry for each previous age: whether the development from it is selected.
    """
    factors = current_curve.compute_factors(grid.months)[:-1]
    is_selected = np.append(np.zeros(len(factors), dtype=bool), model.tail not in (None, 1))
    for label, factor in model.factors.items():
        step = grid.find_step(label)
        factors[step], is_selected[step] = factor, True
    origin_months = current_curve.origin_months
    if not isinstance(model.tail, str):
        return DevelopmentCurve.from_factors(
            grid.months, factors, origin_months, model.tail or 1
        ), is_selected
    steps = np.arange(len(factors))
    first, last = map(grid.find_step, model.tail_ages) if model.tail_ages else (0, len(factors))
    curve_factors = np.where((first <= steps) & (steps <= last), factors, np.nan)
    factors = np.append(factors, fit_tail_curve(model.tail, curve_factors, grid.step, model.tail_years))
    return DevelopmentCurve.from_factors(grid.months, factors, origin_months), is_selected


def _shorten_tail_curve(model: FactorSelection, added_months: int) -> FactorSelection:
    """Return `model` with a tail curve that ends at the same age, in a triangle with a later last age."""
    if model.tail_years is None:
        return model
    years = model.tail_years - added_months / 12
    return replace(model, tail_years=years) if years > 0 else replace(model, **NO_TAIL)


def _carry_exclusions(model: FactorSelection, grid: AgeGrid, triangle: Triangle) -> FactorSelection:
    """Return `model`, excluding every link ratio of `triangle` that overlaps one that it excluded."""
    months, dates = np.array(triangle.timeline.age_months), triangle.valuation
    has_ratio = np.isfinite(compute_link_ratios(triangle))
    is_excluded = np.zeros(has_ratio.shape, dtype=bool)
    for origin, label in model.exclude:
        start = grid.months[grid.find_step(label)]
        overlaps = (months[1:] > start) & (months[:-1] < start + grid.step)
        is_excluded |= match_label(origin, triangle.origins)[:, None] & overlaps
    for period in model.exclude_diagonals:
        end = triangle.timeline.parse_valuation(period)
        is_excluded |= (dates[:, 1:] > end - grid.step) & (dates[:, :-1] < end)
    cells = np.argwhere(is_excluded & has_ratio).tolist()
    exclude = tuple((triangle.origins[row], triangle.ages[column]) for row, column in cells)
    return replace(model, exclude=exclude, exclude_diagonals=())


def _carry_tail_judgement(model: Any, grid: AgeGrid, triangle: Triangle) -> Any:
    """Return `model` with the mean of its tail factor, less the part that precedes the current last age."""
    tail, last_age = getattr(model, "tail", None), triangle.timeline.age_months[-1]
    if isinstance(tail, Mapping):
        tail = tail.get(triangle.group)
    if tail is None or isinstance(tail, str) or last_age <= grid.months[-1]:
        return model
    averages = Pattern.from_triangle(triangle, FactorSelection()).factors
    selection = FactorSelection(tail=get_mean_and_sd(tail)[0])
    curve, _ = _build_selected_curve(selection, grid, _build_average_curve(triangle, averages))
    return replace(model, tail=float(curve.compute_factors([last_age])[-1]))
