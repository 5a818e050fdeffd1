"""One model's outcomes for all groups."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from claimcast.containers.triangle import Triangles
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure
from claimcast.core.formatting import format_list, quote_value
from claimcast.reserving.measures import Terms, get_terms
from claimcast.reserving.projection import Outcomes, PaymentDraws, Projection, describe_failures
from claimcast.reserving.risk.one_year import OneYearView, build_one_year_views

MAX_SUGGESTED_GROUPS = 8


@dataclass(frozen=True, eq=False)
class GroupProjections:
    """The part of a result that tables, reports, comparisons and backtests read.

    The constructor raises a FitError unless at least one group has a projection.
    """

    name: str
    """The model's name."""
    outcomes: Outcomes
    has_strict_totals: bool = True
    """False only for a fit saved by 0.2.0 or earlier, whose one total adds whichever groups were fitted."""

    def __post_init__(self) -> None:
        if not self.projections:
            raise FitError(describe_failures(self.failures))

    @cached_property
    def projections(self) -> Mapping[str, Projection]:
        return {group: outcome for group, outcome in self.outcomes.items() if isinstance(outcome, Projection)}

    @cached_property
    def failures(self) -> Mapping[str, Failure]:
        return {group: outcome for group, outcome in self.outcomes.items() if isinstance(outcome, Failure)}

    @cached_property
    def groups_by_basis(self) -> Mapping[str, tuple[str, ...]]:
        """The fitted groups that may be added up, by the label of their total."""
        if not self.has_strict_totals:
            return {"": tuple(self.projections)}
        return partition_projections(self.projections)

    @property
    def has_total(self) -> bool:
        """Whether sums over groups are given: a sum without a failed group would understate the reserve."""
        return not (self.failures and self.has_strict_totals)

    @property
    def has_single_total(self) -> bool:
        return self.has_total and len(self.groups_by_basis) == 1

    def require_total(self) -> None:
        """Raise a FitError that names the failed groups, unless `has_total`."""
        if self.has_total:
            return
        group, failure = next(iter(self.failures.items()))
        raise FitError(
            t"There is no total, because there is no reserve for "
            t"{format_list(map(quote_value, self.failures))}. {group}: {failure.message} "
            t"For a total of the other groups, fit {format_selection(list(self.projections))}."
        )

    def get_summands(self) -> dict[str, list[Projection]]:
        """Return the projections of each grand total by its label, or raise if a group has failed."""
        self.require_total()
        return {
            label: [self.projections[group] for group in groups]
            for label, groups in self.groups_by_basis.items()
        }

    def get_basis_column(self, label: str) -> dict[str, str]:
        """Return the column that identifies a grand total. It exists only if there are several."""
        return {"basis": label} if len(self.groups_by_basis) > 1 else {}

    @property
    def has_distribution(self) -> bool:
        return all(projection.uncertainty for projection in self.projections.values())

    @property
    def is_simulated(self) -> bool:
        return all(
            isinstance(projection.uncertainty, PaymentDraws) for projection in self.projections.values()
        )

    @cached_property
    def has_unexpired_part(self) -> bool:
        """Whether the reserves exclude the unexpired part of an origin."""
        return any(projection.whole for projection in self.projections.values())

    @cached_property
    def has_incurred(self) -> bool:
        return any(projection.triangle.incurred is not None for projection in self.projections.values())

    @cached_property
    def largest_group(self) -> str:
        """The group with the largest reserve, which a report plots in detail."""
        return max(self.projections, key=lambda group: self.projections[group].reserve)

    @cached_property
    def terms(self) -> Terms:
        return get_terms(*(projection.triangle for projection in self.projections.values()))

    @cached_property
    def one_year_views(self) -> Mapping[str, OneYearView]:
        return build_one_year_views(self.projections, self.name)

    def get_projection(self, group: str | None) -> Projection:
        """Return the projection of `group`, which may be None if there is only one."""
        if group is None and len(self.projections) == 1:
            return next(iter(self.projections.values()))
        outcome = self.outcomes.get(str(group))
        if outcome is None:
            problem = "There are several groups" if group is None else f"There is no group {group!r}"
            raise InputError(f"{problem}. Name one of: {format_list(self.projections)}.")
        if isinstance(outcome, Failure):
            raise FitError(t"Group {group} has no reserve. {outcome.message}")
        return outcome


def format_selection(groups: list[str]) -> str:
    """Return the Python expression that selects `groups`, or the start of it if there are many."""
    if len(groups) <= MAX_SUGGESTED_GROUPS:
        return f"data.select({groups!r})"
    return f"data.select([{groups[0]!r}, {groups[1]!r}, ...]), with the {len(groups):,} that have a reserve"


def partition_projections(projections: Mapping[str, Projection]) -> dict[str, tuple[str, ...]]:
    """Return the groups that share a basis, a unit, a measure and a valuation, by a label such as "net, EUR".

    The label names the measure and the valuation only where they differ between the groups.
    """
    triangles = Triangles(projection.triangle for projection in projections.values())
    basis_labels = {
        group: label for label, groups in triangles.partition_by_basis().items() for group in groups
    }
    has_mixed_measures = len({get_terms(triangle) for triangle in triangles.values()}) > 1
    latest_valuation = max(triangle.latest_valuation for triangle in triangles.values())
    # A group without future cells has the same reserve at any later date.
    valuations = {
        group: projection.triangle.latest_valuation if projection.future.cells.any() else latest_valuation
        for group, projection in projections.items()
    }
    valuation_labels = {
        triangle.latest_valuation: triangle.valuation_label(triangle.latest_valuation)
        for triangle in triangles.values()
    }
    has_mixed_valuations = len(set(valuations.values())) > 1
    groups_by_label: dict[str, list[str]] = {}
    for group, triangle in triangles.items():
        parts = [basis_labels[group]]
        if has_mixed_measures:
            parts.append(get_terms(triangle).latest)
        if has_mixed_valuations:
            parts.append(f"as of {valuation_labels[valuations[group]]}")
        groups_by_label.setdefault(", ".join(filter(None, parts)), []).append(group)
    return {label: tuple(groups) for label, groups in groups_by_label.items()}
