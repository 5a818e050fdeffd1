"""The content of one line of business in a report, whether of one model or of a review."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from claimcast.containers.triangle import DEFAULT_GROUP, Triangle
from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Floats
from claimcast.report.table_format import format_amount
from claimcast.reserving.model import PremiumModel
from claimcast.reserving.patterns.pattern import Pattern
from claimcast.reserving.patterns.selection import FactorSelection
from claimcast.reserving.patterns.trace import CalculationTrace
from claimcast.reserving.projection import Projection
from claimcast.reserving.screening.premium import (
    EARNED_PART,
    WHOLE_PERIOD,
    PremiumReplacement,
    find_premium_replacements,
    replace_premiums,
)

ADDITIVE_COLUMNS = ("premium", "latest", "ultimate", "reserve", "case", "ibnr", "unexpired")
LINE_AMOUNT_COLUMNS = (*ADDITIVE_COLUMNS, "sd")
LINE_RATIO_COLUMNS = ("loss_ratio", "developed")
AVERAGE_LABELS = {
    "volume": "Volume-weighted",
    "volume_5": "Volume-weighted, last 5",
    "volume_3": "Volume-weighted, last 3",
    "simple": "Simple",
    "simple_5": "Simple, last 5",
    "simple_3": "Simple, last 3",
    "without_high_low": "Simple, without high, low",
}


@dataclass(frozen=True, eq=False)
class Method:
    title: str
    projection: Projection
    trace: CalculationTrace | None
    notes: Sequence[str] = ()
    """Its assumptions and their reason."""


@dataclass(frozen=True, eq=False)
class Blend:
    """The calculation of the selected ultimates from the methods."""

    weights: Floats
    """Origins by methods."""
    manual_ultimates: Floats
    """By origin, the ultimate that overrides the weights, or NaN."""
    reasons: Sequence[str]


class ExhibitPattern(NamedTuple):
    """The pattern whose link ratios an exhibit shows."""

    method_name: str | None
    """None if no method develops this measure, so that the pattern is the default one."""
    pattern: Pattern


@dataclass(frozen=True, eq=False)
class Line:
    triangle: Triangle
    selected: Projection
    methods: Mapping[str, Method]
    blend: Blend | None = None
    """None where the only method is the selection."""
    notes: Sequence[str] = ()
    trust_premium: bool = False

    @property
    def name(self) -> str:
        return self.triangle.group

    @property
    def heading(self) -> str:
        return "Triangle" if self.name == DEFAULT_GROUP else self.name

    @cached_property
    def premium(self) -> Floats | None:
        """The premium of whole origins that the models use, so that an outlier distorts no loss ratio."""
        return replace_premiums(self.triangle, self._premium_replacements).premium

    @property
    def earned_share(self) -> Floats:
        """By origin, the share of `premium` that is earned by the exposure that the ultimate covers."""
        future = self.selected.future
        return future.exposed_share if self.selected.whole else np.ones(len(future.paid))

    @property
    def premium_notes(self) -> list[str]:
        original, origins = self.triangle.premium, self.triangle.origins
        if original is None:
            return []
        return [
            f"The premium of origin {origins[index]} is {format_amount(premium)} for its whole period. The "
            f"data have {format_amount(original[index])}, which is taken to be "
            f"{'the part earned so far' if reason == EARNED_PART else 'an outlier'}."
            for index, premium, reason in self._premium_replacements
            if not (reason == EARNED_PART and self.selected.whole)  # the tables show it as in the data
        ]

    @cached_property
    def _premium_replacements(self) -> list[PremiumReplacement]:
        replacements = find_premium_replacements(
            self.triangle, PremiumModel(trust_premium=self.trust_premium)
        )
        return [replacement for replacement in replacements if replacement.reason != WHOLE_PERIOD]

    @cached_property
    def incurred(self) -> Floats | None:
        """The latest incurred amount of each origin."""
        return None if self.triangle.incurred is None else self.triangle.of_incurred().latest

    @cached_property
    def patterns(self) -> dict[str, ExhibitPattern]:
        """By measure, the pattern of the method with the largest weight that develops that measure."""
        names = list(self.methods)
        if self.blend:
            names = [
                names[index] for index in np.argsort(-self.blend.weights.sum(axis=0), kind="stable").tolist()
            ]
        method_patterns: dict[str, ExhibitPattern] = {}
        for name in names:
            if trace := self.methods[name].trace:
                method_patterns.setdefault(get_traced_measure(trace), ExhibitPattern(name, trace.pattern))
        triangles = {_get_measure(self.triangle): self.triangle}
        if self.triangle.incurred is not None:
            triangles["incurred"] = self.triangle.of_incurred()
        return {
            measure: method_patterns.get(measure)
            or ExhibitPattern(None, Pattern.from_triangle(triangle, FactorSelection()))
            for measure, triangle in triangles.items()
        }

    def build_origin_columns(self) -> dict[str, Any]:
        selected = self.selected
        latest, ultimates = selected.future.paid, selected.origin_ultimates
        amounts = {} if self.premium is None else {"premium": self.premium * self.earned_share}
        amounts |= {"latest": latest, "ultimate": ultimates, "reserve": selected.origin_reserves}
        if self.incurred is not None:
            amounts |= {"case": self.incurred - latest, "ibnr": ultimates - self.incurred}
        if selected.whole:
            amounts["unexpired"] = selected.unexpired
        columns = {"origin": self.triangle.origins, **add_ratio_columns(amounts)}
        if selected.uncertainty:
            columns["sd"] = selected.compute_origin_sd()
        return columns

    def build_total_row(self) -> dict[str, float]:
        columns = self.build_origin_columns()
        sums = {name: column.sum() for name, column in columns.items() if name in ADDITIVE_COLUMNS}
        row = {name: float(value) for name, value in add_ratio_columns(sums).items()}
        if self.selected.uncertainty:
            row["sd"] = self.selected.compute_sd()
        return row


def get_traced_measure(trace: CalculationTrace) -> str:
    """Return the measure that the pattern of `trace` develops."""
    return _get_measure(trace.pattern.future.triangle)


def _get_measure(triangle: Triangle) -> str:
    return "paid" if triangle.measure == "unknown" else triangle.measure


def add_ratio_columns(amounts: Mapping[str, Any]) -> dict[str, Any]:
    """Add `loss_ratio` and `developed`."""
    columns = dict(amounts)
    if "premium" in amounts:
        columns["loss_ratio"] = divide_or_default(amounts["ultimate"], amounts["premium"], np.nan)
    columns["developed"] = divide_or_default(amounts["latest"], amounts["ultimate"], np.nan)
    return columns


def format_step_labels(ages: Sequence[object]) -> list[str]:
    """Return the labels of the development steps, such as "12-24"."""
    return [f"{start}-{end}" for start, end in pairwise(ages)]
