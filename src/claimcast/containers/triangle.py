"""Development triangles."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from claimcast.containers.conversion import convert_to_floats, extract_triangle_fields, infer_timeline
from claimcast.containers.timeline import Label, Timeline
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Failure, Finding, Location, Severity, convert_notes, format_reading
from claimcast.core.formatting import format_list, pluralize, quote_value
from claimcast.core.messages import Message, Text
from claimcast.core.validation import check_choice

DEFAULT_GROUP = "all"
GRID_COLUMNS = ("origin_start", "origin_months", "age_months")
FRAME_COLUMNS = ("group", "origin", "development", "cumulative", "incremental", *GRID_COLUMNS)
Measure = Literal["paid", "incurred", "case", "count", "unknown"]

_MAX_REPR_GROUPS = 10


def _set_read_only(values: NDArray[Any]) -> NDArray[Any]:
    values.flags.writeable = False
    return values


@dataclass(frozen=True, eq=False, repr=False)
class Triangle:
    """Amounts by origin and development age. NaN marks an unknown cell; a zero is an observation.

    Create one with `read_triangles` or `Triangle.from_array`.

    Attributes:
        cumulative: The amounts, with a row for each origin and a column for each age.
        incremental: Their increments.
        premium: One amount for each origin, or None.
        incurred: With paid amounts, the cumulative paid plus case reserves of the same cells, or None.
        measure: What the amounts are: "paid", "incurred", "case" (reserves alone), "count", or "unknown"
            if the input does not state it. The models treat unknown amounts as paid.
        unit: The currency and scale that the input states, such as "EUR thousand", or "".
        basis: What distinguishes amounts that must not be added, such as "gross" or "net", or "".
        has_underwriting_origins: Whether the origins are underwriting periods, which are reserved whole.
        findings: The reader's notes and warnings.

    Example:
        >>> cells = [[100, 150, 160], [110, 170, None], [120, None, None]]
        >>> triangle = cc.Triangle.from_array(cells, cumulative=True, origins=[2021, 2022, 2023])
        >>> triangle.latest.tolist()
        [160.0, 170.0, 120.0]
    """

    group: str
    cumulative: Floats
    incremental: Floats
    premium: Floats | None
    timeline: Timeline
    findings: tuple[Finding, ...] = ()
    incurred: Floats | None = None
    measure: Measure = "unknown"
    unit: str = ""
    basis: str = ""
    has_underwriting_origins: bool = False

    def __post_init__(self) -> None:
        for values in (self.cumulative, self.incremental, self.premium, self.incurred):
            if values is not None:
                _set_read_only(values)

    def __reduce__(self) -> tuple[Any, ...]:
        # Unpickling calls the constructor, because an unpickled array is writeable again.
        return Triangle, tuple(getattr(self, field.name) for field in fields(self))

    @classmethod
    def from_array(
        cls,
        values: ArrayLike,
        *,
        cumulative: bool,
        origins: Sequence[Any] | None = None,
        ages: Sequence[Any] | None = None,
        premium: ArrayLike | None = None,
        group: str = DEFAULT_GROUP,
        incurred: ArrayLike | None = None,
        measure: Measure = "unknown",
    ) -> Triangle:
        """Create a triangle from an array.

        Args:
            values: The amounts, with a row for each origin, a column for each age, and NaN where unknown.
            cumulative: True for cumulative amounts, and False for increments.
            origins: The label of each row, such as 2021 or "2021Q3". By default 1, 2, 3.
            ages: The label of each column, in origin periods or in months. By default 1, 2, 3.
            premium: One amount for each origin. By default there is none.
            group: The triangle's name. By default "all".
            incurred: Paid plus case reserves, with the shape and basis of `values`, which are then the paid
                amounts. By default there are none.
            measure: What `values` are: "paid", "incurred", "case", "count" or, by default, "unknown".
        """
        check_choice("cumulative=", cumulative, (True, False))
        check_choice("measure=", measure, get_args(Measure) if incurred is None else ("paid", "unknown"))
        grid = convert_to_floats("values", values)
        if grid.ndim != 2 or np.isnan(grid).all():
            raise InputError("values must be a table of origins by ages, with at least one number.")
        premiums = None if premium is None else convert_to_floats("premium", premium, grid.shape[:1])
        timeline = infer_timeline(origins, ages, *grid.shape)
        triangle = build_triangle(str(group), grid, cumulative, premiums, timeline)
        if incurred is None:
            return replace(triangle, measure=measure)
        incurred_grid = convert_to_floats("incurred", incurred, grid.shape)
        if not cumulative:
            incurred_grid = incurred_grid.cumsum(axis=1)
        return replace(triangle, incurred=incurred_grid, measure="paid")

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, reading: Iterable[str | Finding] = ()) -> Triangle:
        """Rebuild a triangle from the result of its `to_frame()`.

        Args:
            frame: The result of `to_frame()`.
            reading: Notes on how the data were read, as text or findings. By default there are none.
        """
        groups = Triangles.from_frame(frame)
        if len(groups) != 1:
            raise InputError(f"The frame holds {len(groups)} groups. Use Triangles.from_frame.")
        return replace(next(iter(groups.values())), findings=convert_notes(reading))

    @property
    def origins(self) -> tuple[Label, ...]:
        """The label of each origin, oldest first."""
        return self.timeline.origins

    @property
    def ages(self) -> tuple[int | float, ...]:
        """The label of each development age."""
        return self.timeline.ages

    @cached_property
    def observed(self) -> Bools:
        """The mask of cells whose cumulative amount or increment is known."""
        return _set_read_only(~(np.isnan(self.cumulative) & np.isnan(self.incremental)))

    @property
    def age_years(self) -> Floats:
        """Years from the start of an origin to its valuation at each age."""
        return np.array(self.timeline.age_months) / 12

    @property
    def origin_years(self) -> Floats:
        """The start of each origin, in years."""
        return self.timeline.starts / 12

    @property
    def valuation(self) -> Ints:
        """The valuation of every cell, future ones too, in months. See `valuation_label`."""
        return self.timeline.valuation

    @cached_property
    def latest_valuation(self) -> int:
        """The valuation of the latest diagonal, in months."""
        return int(self.valuation[self.observed].max())

    def valuation_label(self, months: int) -> Label:
        """Return the label of the period that ends at a valuation.

        Args:
            months: A valuation in months, as in `valuation` or `latest_valuation`.
        """
        return self.timeline.format_valuation(int(months))

    @cached_property
    def latest_index(self) -> Ints:
        """For each origin, the index of the last age with a known cumulative amount, or -1."""
        return _set_read_only(np.where(np.isnan(self.cumulative), -1, np.arange(len(self.ages))).max(axis=1))

    @property
    def latest(self) -> Floats:
        """The last known cumulative amount of each origin, or NaN."""
        return self.cumulative[np.arange(len(self.origins)), self.latest_index]

    def of_incurred(self) -> Triangle:
        """Return the incurred amounts as a separate triangle."""
        if self.incurred is None:
            raise InputError(f"Group {quote_value(self.group)} has no incurred amounts beside its paid ones.")
        triangle = build_triangle(self.group, self.incurred, True, self.premium, self.timeline)
        return replace(
            self,
            cumulative=triangle.cumulative,
            incremental=triangle.incremental,
            incurred=None,
            measure="incurred",
        )

    @property
    def has_open_underwriting_period(self) -> bool:
        """Whether the newest origin is an underwriting period that ends after the latest valuation."""
        newest_end = self.timeline.starts[-1] + self.timeline.origin_months
        return self.has_underwriting_origins and bool(newest_end > self.latest_valuation)

    def as_of(self, period: object) -> Triangle:
        """Return the cells known at the end of a period.

        Args:
            period: The last period to include, such as 1996, "2021Q3" or "2021-06".
        """
        truncated = truncate_triangle(self, self.timeline.parse_valuation(period))
        if truncated is None:
            raise InputError(self._format_empty_period_error(period))
        return truncated

    def _format_empty_period_error(self, period: object) -> str:
        first = self.valuation_label(int(self.valuation[self.observed].min()))
        return f"Nothing was observed by {period}: the first valuation is {first}. Choose a later period."

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each cell up to the latest valuation. The last three columns are in months."""
        return Triangles([self]).to_frame()

    def _build_columns(self) -> dict[str, NDArray[Any]]:
        mask = self.valuation <= self.latest_valuation
        mask[0, :] = mask[:, 0] = True  # `from_frame` needs every origin and every age
        origin_index, age_index = np.nonzero(mask)
        row_count = len(origin_index)
        return {
            "group": np.full(row_count, self.group, dtype=object),
            "origin": np.array(self.origins, dtype=object)[origin_index],
            "development": np.array(self.ages)[age_index],
            "cumulative": self.cumulative[mask],
            "incremental": self.incremental[mask],
            "premium": np.full(row_count, np.nan) if self.premium is None else self.premium[origin_index],
            "incurred": np.full(row_count, np.nan) if self.incurred is None else self.incurred[mask],
            "measure": np.full(row_count, self.measure, dtype=object),
            "origin_start": self.timeline.starts[origin_index],
            "origin_months": np.full(row_count, self.timeline.origin_months),
            "age_months": np.array(self.timeline.age_months)[age_index],
        }

    def _format_title(self) -> str:
        size = f"{pluralize(len(self.origins), 'origin')} by {pluralize(len(self.ages), 'age')}"
        return (
            f"Triangle {quote_value(self.group)}: {size}, as of {self.valuation_label(self.latest_valuation)}"
        )

    def __repr__(self) -> str:
        wide = pd.DataFrame(self.cumulative, index=list(self.origins), columns=list(self.ages))
        table = wide.to_string(na_rep="", max_rows=24, max_cols=12, float_format="{:,.10g}".format)
        return f"{self._format_title()}, cumulative\n{table}"

    @property
    def reading(self) -> tuple[str, ...]:
        """What was read and what was left out: `findings` as text."""
        return format_reading(self.findings)


def build_triangle(
    group: str, values: Floats, cumulative: bool, premium: Floats | None, timeline: Timeline
) -> Triangle:
    """Return a triangle from `values` on one basis, and derive the other basis."""
    if cumulative:
        return Triangle(group, values, np.diff(values, axis=1, prepend=0.0), premium, timeline)
    return Triangle(group, values.cumsum(axis=1), values, premium, timeline)


def truncate_triangle(triangle: Triangle, valuation: int) -> Triangle | None:
    """Return the cells up to the month count `valuation`, or None if none of them is observed."""
    is_past = triangle.valuation <= valuation
    observed = triangle.observed & is_past
    if not observed.any():
        return None
    origin_count = int(is_past[:, 0].sum())
    age_count = int(np.flatnonzero(observed.any(axis=0))[-1]) + 1

    def truncate_grid(grid: Floats) -> Floats:
        return np.where(is_past, grid, np.nan)[:origin_count, :age_count].copy()

    return replace(
        triangle,
        cumulative=truncate_grid(triangle.cumulative),
        incremental=truncate_grid(triangle.incremental),
        incurred=None if triangle.incurred is None else truncate_grid(triangle.incurred),
        premium=None if triangle.premium is None else triangle.premium[:origin_count],
        timeline=triangle.timeline.head(origin_count, age_count),
    )


class Triangles(Mapping[str, Triangle]):
    """Triangles by group, in order. `read_triangles` creates them from a file.

    Args:
        triangles: The triangles, each with a distinct group name.
        segments: Each group's segment, such as its line of business. By default there are none.
        rejected: The reason for each group that could not be read. By default there are none.
        reading: Notes on how the data were read, as text or findings. By default there are none.
        companies: Each group's company. By default it is the group's name without its segment.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_motor"), cumulative=False)
        >>> paid.as_of(2000)["all"].origins[-1]
        2000
    """

    def __init__(
        self,
        triangles: Iterable[Triangle],
        *,
        segments: Mapping[str, str] | None = None,
        rejected: Mapping[str, Text | Failure] | None = None,
        reading: Iterable[str | Finding] = (),
        companies: Mapping[str, str] | None = None,
    ) -> None:
        self._triangles: dict[str, Triangle] = {}
        for triangle in triangles:
            if not isinstance(triangle, Triangle):
                raise InputError(f"Triangles takes a list of Triangle, not of {type(triangle).__name__}.")
            if triangle.group in self._triangles:
                raise InputError(
                    f"Two triangles have the group {quote_value(triangle.group)}. Give each a distinct name."
                )
            self._triangles[triangle.group] = triangle
        if not self._triangles:
            raise InputError("There is no triangle. Give at least one.")
        self._segments = {group: name for group, name in (segments or {}).items() if group in self._triangles}
        self._companies = {group: name for group, name in (companies or {}).items() if group in self}
        self._failures = {
            group: reason if isinstance(reason, Failure) else Failure(Message(reason))
            for group, reason in (rejected or {}).items()
        }
        self._findings = convert_notes(reading)

    @property
    def segments(self) -> Mapping[str, str]:
        """Each group's segment, such as its line of business. Empty where the data have none."""
        return MappingProxyType(self._segments)

    @property
    def companies(self) -> Mapping[str, str]:
        """Each group's company. For example, Motor/A and Fire/A are the lines of company A."""
        return MappingProxyType(self._derive_companies() | self._companies)

    def _derive_companies(self) -> dict[str, str]:
        return {group: group.removeprefix(self._segments.get(group, "") + "/") for group in self}

    @property
    def rejected(self) -> Mapping[str, str]:
        """The reason for each group that could not be read."""
        return MappingProxyType({group: str(failure) for group, failure in self._failures.items()})

    @property
    def failures(self) -> Mapping[str, Failure]:
        """The entries of `rejected` as data."""
        return MappingProxyType(self._failures)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The reader's notes and warnings."""
        return self._findings

    def partition_by_basis(self) -> dict[str, tuple[str, ...]]:
        """Return the groups that may be added up, by a label of their basis and unit, such as "net, EUR".

        There is one entry if a total over all groups is meaningful. A group that states no basis or unit
        has that of the others, if they agree.
        """
        bases = _fill_unstated([triangle.basis for triangle in self.values()], "basis not stated")
        units = _fill_unstated([triangle.unit for triangle in self.values()], "unit not stated")
        groups_by_label: dict[str, list[str]] = {}
        for group, basis, unit in zip(self, bases, units, strict=True):
            groups_by_label.setdefault(", ".join(filter(None, (basis, unit))), []).append(group)
        return {label: tuple(groups) for label, groups in groups_by_label.items()}

    def __getitem__(self, group: str) -> Triangle:
        return self._triangles[group]

    def __iter__(self) -> Iterator[str]:
        return iter(self._triangles)

    def __len__(self) -> int:
        return len(self._triangles)

    def as_of(self, period: object) -> Triangles:
        """Return the cells known at the end of a period. A group without any moves to `rejected`.

        Args:
            period: The last period to include, such as 1996, "2021Q3" or "2021-06".
        """
        truncated: list[Triangle] = []
        reasons: dict[str, str] = {}
        for group, triangle in self.items():
            subset = truncate_triangle(triangle, triangle.timeline.parse_valuation(period))
            if subset is None:
                reasons[group] = triangle._format_empty_period_error(period)
            else:
                truncated.append(subset)
        if not truncated:
            raise InputError(next(iter(reasons.values())))
        dropped_count = _count_observed_cells(self.values()) - _count_observed_cells(truncated)
        message = f"As of {period}: left out {pluralize(dropped_count, 'later cell')}."
        note = Finding("as-of", message, severity=Severity.NOTE)
        findings = [
            finding
            for finding in self._select_findings({*self, *self._failures} - set(reasons))
            if not self._is_after_period(finding.location, period)
        ]
        return self._build_subset(truncated, {**self._failures, **reasons}, (*findings, note))

    def _select_findings(self, groups: set[str]) -> list[Finding]:
        """Return the findings without those that concern only groups other than `groups`."""
        return [
            finding
            for finding in self._findings
            if not (subjects := self._resolve_scope(finding.location.scope)) or groups.intersection(subjects)
        ]

    def _resolve_scope(self, scope: tuple[str, ...]) -> list[str]:
        """Return the groups of a finding's `scope`, which names a group, a table, or a table and a group."""
        if not scope:
            return []
        path = "/".join(scope)
        for name in (path, scope[-1]):
            if name in self._triangles or name in self._failures:
                return [name]
        return [group for group in (*self, *self._failures) if group.startswith(f"{path}/")]

    def _is_after_period(self, location: Location, period: object) -> bool:
        """Return whether `location` is a cell of one triangle that is valued after `period`."""
        groups = self._resolve_scope(location.scope) or [*self, *self._failures]
        triangle = self.get(groups[0]) if len(groups) == 1 else None
        if triangle is None or location.origin not in triangle.origins or location.age not in triangle.ages:
            return False
        cell = triangle.origins.index(location.origin), triangle.ages.index(location.age)
        return bool(triangle.valuation[cell] > triangle.timeline.parse_valuation(period))

    def _build_subset(
        self,
        triangles: Iterable[Triangle],
        rejected: Mapping[str, Text | Failure],
        findings: Iterable[Finding],
    ) -> Triangles:
        return Triangles(
            triangles, segments=self._segments, rejected=rejected, reading=findings, companies=self._companies
        )

    def select(self, groups: str | Iterable[str]) -> Triangles:
        """Return only these groups, in the order of `groups`.

        Args:
            groups: The name of a group, or several names.
        """
        is_collection = isinstance(groups, Iterable) and not isinstance(groups, str)
        names = list(dict.fromkeys(map(str, groups if is_collection else [groups])))
        for name in names:
            if name in self._failures:
                reason = self._failures[name].message
                raise InputError(t"The group {quote_value(name)} could not be read. {reason}")
            if name not in self:
                choices = format_list(map(quote_value, self))
                raise InputError(f"There is no group {quote_value(name)}. The groups: {choices}.")
        return self._build_subset([self[name] for name in names], {}, self._select_findings(set(names)))

    def to_frame(self) -> pd.DataFrame:
        """Return the concatenated frames of the triangles, then one row for each rejected group."""
        triangles = list(self.values())
        blocks = [triangle._build_columns() for triangle in triangles]
        # A rejected group's row copies the first row without its amounts, which preserves the dtypes.
        placeholder = {name: values[:1] for name, values in blocks[0].items()}
        placeholder |= dict.fromkeys(("cumulative", "incremental", "premium", "incurred"), np.array([np.nan]))
        blocks += [placeholder | {"group": np.array([group], dtype=object)} for group in self._failures]
        frame = pd.DataFrame({name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]})
        # An optional column exists only if it holds information, so the hash of paid amounts is stable.
        if self.companies != self._derive_companies():
            frame.insert(1, "company", frame["group"].map(dict(self.companies)).fillna(""))
        if self._segments:
            frame.insert(1, "segment", frame["group"].map(self._segments).fillna(""))
        for name in ("premium", "incurred"):
            if all(getattr(triangle, name) is None for triangle in triangles):
                del frame[name]
        if all(triangle.measure in ("paid", "unknown") for triangle in triangles):
            del frame["measure"]
        for name in ("basis", "unit"):
            labels = {group: getattr(triangle, name) for group, triangle in self.items()}
            if len(set(labels.values()) - {""}) > 1:
                frame[name] = frame["group"].map(labels).fillna("")
        if groups := [group for group, triangle in self.items() if triangle.has_open_underwriting_period]:
            frame["origin_type"] = np.where(frame["group"].isin(groups), "underwriting", "")
        if self._failures:
            frame["rejected"] = frame["group"].map(dict(self.rejected)).fillna("")
        if any(isinstance(triangle.origins[0], str) for triangle in triangles):
            frame["origin"] = frame["origin"].astype(str)
        return frame.infer_objects()

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, reading: Iterable[str | Finding] = ()) -> Triangles:
        """Rebuild triangles from the result of their `to_frame()`.

        Args:
            frame: The result of `to_frame()`.
            reading: Notes on how the data were read, as text or findings. By default there are none.
        """
        if missing := [name for name in FRAME_COLUMNS if name not in frame.columns]:
            raise InputError(
                f"from_frame takes the result of to_frame, but {format_list(missing)} is missing."
            )
        columns = {name: frame[name].to_numpy() for name in frame.columns}
        indices = frame.groupby("group", sort=False, observed=True).indices
        rows_by_group = {
            str(group): indices[group] for group in sorted(indices, key=lambda key: indices[key][0])
        }

        def collect_labels(name: str) -> dict[str, str]:
            if name not in columns:
                return {}
            labels = {group: columns[name][rows[0]] for group, rows in rows_by_group.items()}
            return {
                group: str(label) for group, label in labels.items() if not pd.isna(label) and label != ""
            }

        segments, companies, rejected = map(collect_labels, ("segment", "company", "rejected"))
        units, bases, origin_types = map(collect_labels, ("unit", "basis", "origin_type"))
        triangles = [
            Triangle(
                group,
                **extract_triangle_fields({name: values[rows] for name, values in columns.items()}),
                unit=units.get(group, ""),
                basis=bases.get(group, ""),
                has_underwriting_origins=origin_types.get(group) == "underwriting",
            )
            for group, rows in rows_by_group.items()
            if group not in rejected
        ]
        return cls(triangles, segments=segments, rejected=rejected, reading=reading, companies=companies)

    def __repr__(self) -> str:
        if len(self) == 1 and not self._failures:
            return repr(next(iter(self.values())))
        heading = pluralize(len(self), "triangle")
        if self._failures:
            heading += f", and {len(self._failures):,} rejected"
        lines = [heading, *(triangle._format_title() for triangle in list(self.values())[:_MAX_REPR_GROUPS])]
        if len(self) > _MAX_REPR_GROUPS:
            lines.append("...")
        return "\n".join(lines)

    @property
    def reading(self) -> tuple[str, ...]:
        """What was read and what was left out: `findings` as text."""
        return format_reading(self.findings)


def _fill_unstated(labels: list[str], default: str) -> list[str]:
    """Replace each empty label by the only other label, or by `default` if there are several."""
    stated = set(labels) - {""}
    replacement = default if len(stated) > 1 else next(iter(stated), "")
    return [label or replacement for label in labels]


def _count_observed_cells(triangles: Iterable[Triangle]) -> int:
    return sum(int(triangle.observed.sum()) for triangle in triangles)
