"""The result of a factor method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from claimcast.containers.triangle import Triangles
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Failure
from claimcast.report.content import Report, Table
from claimcast.reserving.direct import DirectFit
from claimcast.reserving.models.factors.prediction_error import PredictionError
from claimcast.reserving.patterns import exhibits
from claimcast.reserving.patterns.pattern import Pattern, compute_factors_to_ultimate, get_step_amounts
from claimcast.reserving.patterns.trace import CalculationTrace
from claimcast.reserving.projection import Projection
from claimcast.reserving.report.layout import MAX_DETAILED_GROUPS
from claimcast.reserving.tables import stack_groups


@dataclass(frozen=True, eq=False)
class Development:
    """One group's projection, with its factors."""

    projection: Projection
    pattern: Pattern
    factor_columns: dict[str, Floats] = field(default_factory=dict)
    """Further columns of the `factors` table, with one value for each age."""
    prediction_error: PredictionError | None = None
    earned_projection: Projection | None = None
    """With a part-year origin: the projection of whole origins, with the errors of their earned parts."""
    trace: CalculationTrace | None = None
    """None where the ultimates do not follow from `pattern` alone."""


class FactorFit(DirectFit):
    """The result of a model of the chain ladder family: a `ReserveFit`, with its factors.

    `link_ratios`, `averages` and `assumption_tests` support the selection of factors. With
    `basis="incurred"` they describe the incurred amounts.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> fit = cc.Mack().fit(paid)
        >>> tables = fit.link_ratios(wide=True), fit.averages(), fit.factors(), fit.yearly_errors()
    """

    def __init__(
        self,
        model: object,
        triangles: Triangles,
        groups: Mapping[str, Development | Failure],
        *,
        name: str,
        assumptions: Mapping[str, str],
        seed: int | None = None,
    ) -> None:
        self._developments = {
            group: outcome for group, outcome in groups.items() if isinstance(outcome, Development)
        }
        outcomes = {
            group: outcome if isinstance(outcome, Failure) else outcome.projection
            for group, outcome in groups.items()
        }
        super().__init__(model, triangles, outcomes, name=name, assumptions=assumptions, seed=seed)

    def factors(self) -> pd.DataFrame:
        """Return the factor from each age to the next, and to ultimate. That of the last age is the tail."""
        return self._build_table(_build_factor_columns)

    def link_ratios(self, *, wide: bool = False) -> pd.DataFrame:
        """Return each link `ratio` by origin and starting age, its ending `period`, and if it is `used`.

        Args:
            wide: Lay the ratios out as a triangle, with a column for each age. By default False.
        """
        table = self._build_table(lambda development: exhibits.build_link_ratio_columns(development.pattern))
        if not wide:
            return table
        rows = pd.MultiIndex.from_frame(table[["group", "origin"]].drop_duplicates())
        return table.pivot(index=["group", "origin"], columns="age", values="ratio").reindex(rows)

    def averages(self) -> pd.DataFrame:
        """Return the standard averages of each age's link ratios, and the `selected` factor.

        `volume` and `simple` are over all diagonals, and `volume_5` and the like over the latest.
        `without_high_low` is the simple average without the two extremes. The model's parameters affect
        only `selected`.
        """
        return self._build_table(lambda development: exhibits.build_average_columns(development.pattern))

    def assumption_tests(self) -> pd.DataFrame:
        """Return Mack's tests for a calendar effect, and for correlation between successive link ratios.

        `verdict` says whether the `statistic` lies inside Mack's `interval`, from `lower` to `upper`. The
        interval of the correlation holds only half of all triangles that meet the assumption, so read its
        `p_value` too.
        """
        return self._build_table(
            lambda development: exhibits.build_assumption_test_columns(development.pattern)
        )

    def yearly_errors(self) -> pd.DataFrame:
        """Return Mack's error by the future `year` in which it emerges, after Merz and Wuthrich.

        `sd` is that of the year's change in the estimated ultimate, as seen today. `remaining_sd` is the root
        of the sum of squares from that year on, so the first is Mack's error.
        """
        return self._build_table(self._build_yearly_error_columns)

    def _build_yearly_error_columns(self, development: Development) -> dict[str, object]:
        if development.prediction_error is None:
            raise InputError(f"{self._name} gives a reserve but no error. Use Mack.")
        yearly_variances = development.prediction_error.iterate_yearly_variances()
        variances = np.array([total for _, total in yearly_variances]).clip(min=0)
        return {
            "year": range(1, len(variances) + 1),
            "sd": np.sqrt(variances),
            "remaining_sd": np.sqrt(variances[::-1].cumsum()[::-1]),
        }

    def _build_table(self, build_columns: Callable[[Development], Mapping[str, Any]]) -> pd.DataFrame:
        return stack_groups(
            {group: build_columns(development) for group, development in self._developments.items()}
        )

    def _get_trace(self, group: str) -> CalculationTrace | None:
        return self._developments[group].trace

    def _build_report(self) -> Report:
        report = super()._build_report()
        tables = {"factors": Table(self.factors(), "Development factors")}
        if len(self._developments) <= MAX_DETAILED_GROUPS:
            tables |= {
                "link_ratios": Table(self.link_ratios(), "Link ratios"),
                "averages": Table(self.averages(), "Averages of the link ratios"),
                "assumption_tests": Table(self.assumption_tests(), "Mack's tests", percent=("interval",)),
            }
            if self._group_projections.has_distribution:
                tables["yearly_errors"] = Table(self.yearly_errors(), "The error by year of the run-off")
        return replace(report, tables={**report.tables, **tables})


def _build_factor_columns(development: Development) -> dict[str, object]:
    pattern, ages = development.pattern, development.projection.triangle.ages
    to_ultimate = compute_factors_to_ultimate(pattern.factors)[: len(ages)]
    starts, _ = get_step_amounts(pattern.future.triangle, pattern.used)
    return {
        "age": ages,
        "ratios": np.append(np.count_nonzero(starts, axis=0), 0),
        "factor": np.append(pattern.factors[: len(ages) - 1], to_ultimate[-1]),
        "to_ultimate": to_ultimate,
        **development.factor_columns,
    }
