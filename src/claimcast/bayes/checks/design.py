"""The layout of a model's observations, and the patterns in them that a check tests for."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from claimcast.core.arrays import Floats, Ints
from claimcast.core.findings import Location
from claimcast.core.formatting import get_natural_sort_key
from claimcast.core.messages import Text

# The values of the column `statistic`.
CELL = "cell"
PERIOD = "period"
GROUP_PERIOD = "own period"
STEP = "step"
CURVATURE = "curvature"
AGE = "age"
NOISE = "noise"
ZEROS = "zeros"
SHOCK = "shock"
COVERAGE = "coverage"
PRIOR = "prior"

MIN_CURVATURE_PERIODS = 4
"""With three periods, curvature cannot be distinguished from one outlying period."""
_TIME_COLUMNS = ("period", "year")
_TRIANGLE_COLUMNS = ("origin", "development")


@dataclass(frozen=True)
class CheckSettings:
    """How a model configures its checks."""

    run_on_fit: bool = False
    """Whether every fit runs the tests that need no more sampling, and warns of their findings."""
    hints: Mapping[str, Text] = field(default_factory=dict)
    """What to do about a finding, by statistic."""
    has_age_effects: bool = True
    """Whether each age of a triangle has a free effect. If not, the ages are tested too."""


@dataclass(frozen=True)
class Site:
    """The observations to which a test refers."""

    label: str
    """The entry in the column `place`."""
    location: Location = field(default_factory=Location)

    @classmethod
    def from_period(cls, period: str, series: str | None = None) -> Site:
        if series is None:
            return cls(period, Location(period=period))
        return cls(f"{period} of {series}", Location(scope=(series,), period=period))


ALL_OBSERVATIONS = Site("all")


class Axis(NamedTuple):
    codes: Ints
    """For each observation, the index of its label."""
    labels: list[str]

    def get_label(self, row: int) -> str:
        return self.labels[self.codes[row]]


class Patterns(NamedTuple):
    """Possible departures of the data from the model: a column for each, with a row for each observation."""

    statistic: str
    columns: sparse.csc_matrix
    get_site: Callable[[int], Site]
    """Returns the site of a column."""


class Layout:
    """The observations by series (product, age or group) and period, and in a triangle by origin and age."""

    def __init__(self, observations: pd.DataFrame) -> None:
        self.is_triangle = set(_TRIANGLE_COLUMNS) <= set(observations)
        other_columns = {"value", *_TIME_COLUMNS}
        if self.is_triangle:
            other_columns.update(_TRIANGLE_COLUMNS)
            self.origins, self.ages = (_build_axis(observations[name]) for name in _TRIANGLE_COLUMNS)
        self.series = _build_series_axis(
            observations[[name for name in observations if name not in other_columns]]
        )
        periods = next((observations[name] for name in _TIME_COLUMNS if name in observations), None)
        if periods is None:
            periods = pd.Series(self.origins.codes + self.ages.codes + 1)
        self.periods = _build_axis(periods)
        time = periods.to_numpy(float) if periods.dtype.kind in "iuf" else self.periods.codes
        self.time = (time - time.mean()) / (time.std() or 1)
        self.rows: list[Ints] = list(pd.Series(self.series.codes).groupby(self.series.codes).indices.values())
        """The row indices of each series."""
        self.has_several_series = len(self.rows) > 1

    def get_series_site(self, series_index: int) -> Site:
        series = self.series.labels[series_index]
        return Site(series, Location(scope=self._get_scope(series)))

    def get_cell_site(self, row: int) -> Site:
        series, period = self.series.get_label(row), self.periods.get_label(row)
        scope = self._get_scope(series)
        if not self.is_triangle:
            return Site(f"{series} in {period}", Location(scope=scope, period=period))
        origin, age = self.origins.get_label(row), self.ages.get_label(row)
        suffix = f" of {series}" if scope else ""
        return Site(f"origin {origin} at age {age}{suffix}", Location(scope=scope, origin=origin, age=age))

    def build_free_effects(self, rows: Ints, *, has_age_effects: bool) -> Floats:
        """Return the effects that any model fits to a series: a line, or levels by origin and age."""
        if not self.is_triangle:
            return np.column_stack([np.ones(len(rows)), self.time[rows]])
        axes = (self.origins, self.ages) if has_age_effects else (self.origins,)
        return np.hstack([axis.codes[rows, None] == np.unique(axis.codes[rows]) for axis in axes]).astype(
            float
        )

    def generate_patterns(self, weights: Floats, *, has_age_effects: bool) -> Iterator[Patterns]:
        """Yield the patterns to test. `weights` is the change of each score for a rise of 100%."""
        periods = self.periods.labels
        yield Patterns(CELL, _build_indicators(np.arange(len(weights)), weights), self.get_cell_site)
        if self.has_several_series or self.is_triangle:
            columns = _build_indicators(self.periods.codes, weights)
            yield Patterns(PERIOD, columns, lambda column: Site.from_period(periods[column]))
        if self.has_several_series and self.is_triangle:
            yield self._build_series_patterns(GROUP_PERIOD, self.periods, weights, Site.from_period)
        if self.is_triangle and not has_age_effects:
            yield self._build_series_patterns(AGE, self.ages, weights, self._get_age_site)
        if not self.is_triangle:
            yield self._build_step_patterns(weights)
        if len(periods) >= MIN_CURVATURE_PERIODS:
            quadratic = sparse.csc_matrix((weights * self.time**2)[:, None])
            yield Patterns(CURVATURE, quadratic, lambda _: Site(f"{periods[0]} to {periods[-1]}"))

    def _get_scope(self, series: str) -> tuple[str, ...]:
        return (series,) if self.has_several_series else ()

    def _get_age_site(self, age: str, series: str) -> Site:
        suffix = f" of {series}" if self.has_several_series else ""
        return Site(f"age {age}{suffix}", Location(scope=self._get_scope(series), age=age))

    def _build_series_patterns(
        self, statistic: str, axis: Axis, weights: Floats, build_site: Callable[[str, str], Site]
    ) -> Patterns:
        """Return a pattern for each label of `axis` in each series. `build_site` takes those two."""
        size = len(axis.labels)
        return Patterns(
            statistic,
            _build_indicators(self.series.codes * size + axis.codes, weights),
            lambda column: build_site(axis.labels[column % size], self.series.labels[column // size]),
        )

    def _build_step_patterns(self, weights: Floats) -> Patterns:
        """Return each permanent change in one series that has at least two observations on either side."""
        sorted_rows = (rows[np.argsort(self.time[rows])] for rows in self.rows)
        later_rows = [rows[start:] for rows in sorted_rows for start in range(2, len(rows) - 1)]
        indices = np.concatenate([np.zeros(0, int), *later_rows])
        offsets = np.cumsum([0, *map(len, later_rows)])
        columns = sparse.csc_matrix((weights[indices], indices, offsets), (len(weights), len(later_rows)))

        def get_site(column: int) -> Site:
            row = int(later_rows[column][0])
            series, period = self.series.get_label(row), self.periods.get_label(row)
            return Site(f"{series} from {period}", Location(scope=self._get_scope(series), period=period))

        return Patterns(STEP, columns, get_site)


def _build_axis(labels: pd.Series) -> Axis:
    distinct = list(labels.unique())
    distinct.sort(key=None if labels.dtype.kind in "iuf" else lambda label: get_natural_sort_key(str(label)))
    texts = [f"{label:g}" if isinstance(label, float) else str(label) for label in distinct]
    return Axis(pd.Index(distinct).get_indexer(pd.Index(labels)), texts)


def _build_series_axis(keys: pd.DataFrame) -> Axis:
    """Return an axis with one label for each distinct row of `keys`, which may have no column."""
    columns = [[f"age {label}" if name == "age" else str(label) for label in keys[name]] for name in keys]
    names = [", ".join(labels) for labels in zip(*columns, strict=True)] if columns else ["all"] * len(keys)
    codes, labels = pd.factorize(np.array(names, object))
    return Axis(codes, list(labels))


def _build_indicators(codes: Ints, weights: Floats) -> sparse.csc_matrix:
    return sparse.csc_matrix((weights, (np.arange(len(codes)), codes)))
