"""The selection of link ratios, factors and a tail: the parameters that the factor methods share."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option, column_option
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Choice, Integer, Label, ListOf, MappingOf, Number, OneOf, Pair
from claimcast.reserving.future import get_age_step
from claimcast.reserving.model import ReserveModel
from claimcast.reserving.patterns.tails import MAX_TAIL_YEARS, TAIL_CURVES


class _Age(Number):
    """A numeric age, in the triangle's labels."""

    @property
    def metavar(self) -> str:
        return "AGE"

    def parse_item(self, text: str) -> Any:
        age = super().parse_item(text)
        return int(age) if age.is_integer() else age


@dataclass(frozen=True, kw_only=True)
class FactorSelection(ReserveModel):
    """The parameters that determine a triangle's development pattern.

    A report describes them with `describe_selection`, whose lines replace those of the labels.
    """

    average: Literal["volume", "simple"] = parameter(
        Choice("volume", "simple"),
        "The average of each age's link ratios: volume-weighted or simple.",
        default="volume",
        label="Factors",
    )
    diagonals: int | None = parameter(
        Integer(at_least=1),
        "Average only the link ratios of this many latest origin periods.",
        default=None,
        default_text="all",
        label="Factors",
    )
    exclude: Collection[tuple[object, object]] = parameter(
        ListOf(Pair(Label("origin"), Label("age"))),
        "Link ratios to exclude, each by its origin and starting age.",
        default=(),
        label="Factors",
    )
    factors: Mapping[object, float] = parameter(
        MappingOf("age", Number(above=0)),
        "Selected factors, by the age at which each starts.",
        default={},
        label="Factors",
    )
    tail: float | Literal["exponential", "inverse-power"] | None = parameter(
        OneOf(Number(above=0), Choice(*TAIL_CURVES)),
        "A factor from the last age to ultimate, or a curve to fit to the factors. Without a tail, "
        "development ends at the last age.",
        default=None,
        label="Tail",
    )
    exclude_diagonals: Collection[object] = parameter(
        ListOf(Label("period"), allow_single=True),
        "Exclude the link ratios that end in these calendar periods.",
        default=(),
        label="Factors",
    )
    exclude_high: int = parameter(
        Integer(at_least=0),
        "Exclude this many of each age's highest link ratios. An age that would have none left keeps all.",
        default=0,
        label="Factors",
    )
    exclude_low: int = parameter(
        Integer(at_least=0),
        "Exclude this many of each age's lowest link ratios. An age that would have none left keeps all.",
        default=0,
        label="Factors",
    )
    tail_ages: tuple[float, float] | None = parameter(
        Pair(_Age(), _Age(), separator=","),
        "The starting ages of the first and the last factor to which the tail curve is fitted, in the "
        "triangle's labels.",
        default=None,
        default_text="all",
        label="Tail",
    )
    tail_years: float | None = parameter(
        Number(above=0, at_most=MAX_TAIL_YEARS, unit="years"),
        "How long the tail curve continues after the last age.",
        default=None,
        default_text=str(MAX_TAIL_YEARS),
        label="Tail",
    )
    basis: Literal["paid", "incurred"] = parameter(
        Choice("paid", "incurred"),
        "The amounts to develop. On either basis the reserve is the unpaid amount.",
        default="paid",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("tail_ages", "tail_years"):
            if getattr(self, name) is not None and not isinstance(self.tail, str):
                raise InputError(t"{Option(name)} needs a curve, such as {Option('tail', 'exponential')}.")
        if self.tail_ages and self.tail_ages[0] >= self.tail_ages[1]:
            raise InputError(t"{Option('tail_ages')} is {self.tail_ages!r}. Give a last age above the first.")


def has_incurred(triangle: Triangle) -> bool:
    return triangle.incurred is not None


def select_basis(triangle: Triangle, selection: FactorSelection) -> Triangle:
    """Return the paid or the incurred triangle, whichever `selection.basis` develops."""
    return triangle.of_incurred() if selection.basis == "incurred" and has_incurred(triangle) else triangle


def check_selection(selection: FactorSelection, groups: Iterable[Triangle]) -> None:
    """Raise an InputError for a basis, age, origin or period in `selection` that no group has."""
    triangles = [select_basis(triangle, selection) for triangle in groups]
    if selection.basis == "incurred" and not any(triangle.measure == "incurred" for triangle in triangles):
        raise InputError(
            t"{Option('basis', 'incurred')} needs incurred amounts as well as paid amounts. "
            t"Name their column with {column_option('incurred')}."
        )
    for age in (*selection.factors, *(selection.tail_ages or ())):
        if not any(match_label(age, triangle.ages[:-1]).any() for triangle in triangles):
            ages = format_list(sorted({start for triangle in triangles for start in triangle.ages[:-1]}))
            raise InputError(f"No factor starts at age {age}. Factors start at: {ages}.")
    for origin, age in selection.exclude:
        masks = (_match_cell(triangle, origin, age) & _find_known_pairs(triangle) for triangle in triangles)
        if not any(mask.any() for mask in masks):
            raise InputError(
                f"There is no link ratio of origin {origin} from age {age} to exclude. "
                "Name an origin, and an age at which both it and the next age are known."
            )
    for period in selection.exclude_diagonals:
        masks = (_match_diagonal(triangle, period) & _find_known_pairs(triangle) for triangle in triangles)
        if not any(mask.any() for mask in masks):
            latest = triangles[0].valuation_label(triangles[0].latest_valuation)
            raise InputError(
                f"No link ratio ends in the period {period}, so there is no such diagonal to exclude. "
                f"Name a diagonal by its calendar period. The latest is {latest}."
            )


def compute_link_ratios(triangle: Triangle) -> Floats:
    """Return the link ratios, origins by steps. NaN where a cell is unknown or the step starts from zero."""
    start = triangle.cumulative[:, :-1]
    return triangle.cumulative[:, 1:] / np.where(start != 0, start, np.nan)


def select_link_ratios(triangle: Triangle, selection: FactorSelection) -> Bools:
    """Return the mask of the pairs of cells that enter the averages, origins by steps."""
    used = _find_known_pairs(triangle)
    if selection.diagonals is not None:
        starts = triangle.valuation[:, 0]
        origin_spacing = starts[1] - starts[0] if len(starts) > 1 else get_age_step(triangle)
        used &= triangle.valuation[:, 1:] > triangle.latest_valuation - selection.diagonals * origin_spacing
    for origin, age in selection.exclude:
        used &= ~_match_cell(triangle, origin, age)
    for period in selection.exclude_diagonals:
        used &= ~_match_diagonal(triangle, period)
    low_count, high_count = selection.exclude_low, selection.exclude_high
    if low_count or high_count:
        ratios = np.where(used, compute_link_ratios(triangle), np.nan)
        ranks = ratios.argsort(axis=0, kind="stable").argsort(axis=0)
        ratio_count = np.isfinite(ratios).sum(axis=0)
        is_extreme = (ranks < low_count) | ((ranks >= ratio_count - high_count) & (ranks < ratio_count))
        used &= ~(is_extreme & (ratio_count > high_count + low_count))
    return used


def describe_selection(selection: FactorSelection) -> dict[str, str]:
    """Return a report's assumptions about `selection`, by subject."""
    lines = {}
    if selection.basis == "incurred":
        lines["Basis"] = "Incurred amounts. The unpaid amount is allocated to periods by the payment pattern."
    kind = "Volume-weighted" if selection.average == "volume" else "Simple"
    span = "all diagonals" if selection.diagonals is None else f"the last {selection.diagonals} diagonals"
    lines["Factors"] = f"{kind} averages of {span}."

    exclusions = [f"origin {origin} from age {age}" for origin, age in selection.exclude]
    exclusions += [f"the diagonal of {period}" for period in selection.exclude_diagonals]
    for count, side in ((selection.exclude_high, "highest"), (selection.exclude_low, "lowest")):
        if count:
            exclusions.append(f"the {count} {side} at each age that has enough")
    if exclusions:
        lines["Excluded ratios"] = ", ".join(exclusions)
    if selection.factors:
        lines["Selected factors"] = ", ".join(
            f"{factor:g} from age {age}" for age, factor in selection.factors.items()
        )
    return lines | {"Tail": _describe_tail(selection)}


def _describe_tail(selection: FactorSelection) -> str:
    if selection.tail is None:
        ending = "payments end" if selection.basis == "paid" else "the incurred amount is final"
        return f"None: {ending} at the last age."
    if not isinstance(selection.tail, str):
        return f"A factor of {selection.tail}, which runs off at the rate of the last ages."
    text = f"{TAIL_CURVES[selection.tail].capitalize()} decay of f - 1"
    if selection.tail_ages:
        first_age, last_age = selection.tail_ages
        text += f", fitted to the factors from age {first_age} to that from age {last_age}"
    if selection.tail_years or selection.tail != "exponential":
        text += f", for {selection.tail_years or MAX_TAIL_YEARS:g} years"
    return f"{text}."


def match_label(label: object, labels: Collection[object]) -> Bools:
    """Return the mask of the `labels` that equal `label`, as a number or as text."""
    return np.array([label == other or str(label) == str(other) for other in labels], dtype=bool)


def _match_diagonal(triangle: Triangle, period: object) -> Bools:
    """Return the mask of the steps that end in the calendar `period`, origins by steps."""
    end_dates = triangle.valuation[:, 1:]
    dates = np.unique(end_dates)
    labels = [triangle.valuation_label(date) for date in dates.tolist()]
    return np.isin(end_dates, dates[match_label(period, labels)])


def _match_cell(triangle: Triangle, origin: object, age: object) -> Bools:
    return match_label(origin, triangle.origins)[:, None] & match_label(age, triangle.ages[:-1])


def _find_known_pairs(triangle: Triangle) -> Bools:
    is_known = np.isfinite(triangle.cumulative)
    return is_known[:, :-1] & is_known[:, 1:]
