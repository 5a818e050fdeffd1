"""The result of every reserving model."""

import os
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, emit_warnings
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.parameters import describe_parameters
from claimcast.core.validation import check_choice, check_number
from claimcast.report.content import Plot, Report, Table
from claimcast.report.result import Result
from claimcast.report.style import with_plot_style
from claimcast.reserving import tables
from claimcast.reserving.checks import (
    build_incomplete_total_findings,
    check_model_input,
    collect_group_findings,
)
from claimcast.reserving.group_projections import GroupProjections
from claimcast.reserving.measures import TERMS_BY_MEASURE, capitalize_first
from claimcast.reserving.part_year import remove_unexpired_part
from claimcast.reserving.patterns.trace import CalculationTrace
from claimcast.reserving.projection import Outcomes, PaymentDraws, Projection
from claimcast.reserving.report import plots, text
from claimcast.reserving.report.layout import MAX_DETAILED_GROUPS, add_lines, scale_to_thousands
from claimcast.reserving.report.line import Line, Method
from claimcast.reserving.risk.discounting import Discount, build_spot_curve
from claimcast.reserving.risk.distributions import Distribution
from claimcast.reserving.risk.grand_total import GrandTotal
from claimcast.reserving.risk.margins import compute_present_values
from claimcast.reserving.risk.one_year import OneYearView
from claimcast.reserving.risk.tail_quantiles import is_tail_probability
from claimcast.reserving.tables import Level


class ReserveFit(Result):
    """Reserves by origin and by group, with their distribution and their cash flows.

    Every reserving model's `fit` returns one. Amounts are in the currency of the data. A `discount` is a
    yearly rate, such as 0.03, or spot rates by term in years, such as {1: 0.02, 10: 0.03}.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> table = cc.Mack().fit(paid).quantile([0.75, 0.995])
    """

    _report_kind = "reserve report"

    # A subclass sets `model` and `_triangles`, and implements `_name` and `_project_groups`. This class has
    # no constructor, so that a Bayesian fit can inherit from it too.
    model: Any
    _triangles: Triangles

    @property
    @abstractmethod
    def _name(self) -> str:
        """The model's name in titles and comparisons."""

    @abstractmethod
    def _project_groups(self) -> Outcomes:
        """Return each group's projection of whole origins. Called once, when a reserve is first needed."""

    def reserves(self) -> pd.DataFrame:
        """Return a row for each group and origin: latest, ultimate, reserve and its prediction error.

        The reserve is all that is unpaid. Where incurred amounts are known, `case` and `ibnr` add up to it.
        """
        return tables.build_reserve_table(self._group_projections)

    def totals(self) -> pd.DataFrame:
        """Return a row for each group, summed over its origins."""
        return tables.build_total_table(self._group_projections)

    def grand_total(self, *, discount: Discount | None = None) -> pd.DataFrame:
        """Return one row: the sum over all groups. This is a FitError if a group has failed.

        Groups that differ in basis, unit, measure or valuation are never added. There is then a row for each
        `basis`, as in every other sum over groups.

        Args:
            discount: A yearly rate, such as 0.03, or spot rates by term in years. By default none.
        """
        return tables.build_grand_total_table(self._group_projections, discount)

    def completed(self) -> pd.DataFrame:
        """Return a row for each observed or projected cell, with its standardised residual if it has one."""
        return tables.stack_groups(
            {group: tables.build_cell_columns(projection) for group, projection in self._projections.items()}
        )

    def reserve_draws(
        self, group: str | None = None, *, by: Literal["origin", "period"] = "origin"
    ) -> pd.DataFrame:
        """Return one group's simulated payments: a row for each draw, a column for each origin or period.

        Args:
            group: The group's name. Optional for a single triangle.
            by: "origin" (the default) or "period".
        """
        check_choice("by", by, ("origin", "period"))
        if group is None:
            self._group_projections.require_total()
        projection = self._get_projection(group)
        if not isinstance(projection.uncertainty, PaymentDraws):
            raise InputError(f"{self._name} has no simulated draws. Use a bootstrap or a Stan model.")
        if by == "origin":
            draws, labels = projection.draws.by_origin, list(projection.triangle.origins)
        else:
            draws, labels = projection.draws.by_period, projection.future.period_labels
        return pd.DataFrame(draws, columns=pd.Index(labels, name=by), copy=True)

    def failures(self) -> pd.DataFrame:
        """Return the groups that could not be read or fitted, each with the reason."""
        rows = [(group, str(failure)) for group, failure in self._group_projections.failures.items()]
        return pd.DataFrame(rows, columns=["group", "reason"])

    def quantile(
        self, probability: float | Iterable[float], *, by: Level = "group", discount: Discount | None = None
    ) -> pd.DataFrame:
        """Return the reserve that suffices with each probability.

        A simulated quantile has its Monte Carlo error in `mc_error`. Below 5% and above 95%, a Stan fit
        first makes further draws, to reduce that error to about 2% of the capital (the 99.5% quantile less
        the mean).

        Args:
            probability: Between 0 and 1, such as 0.995, or several.
            by: "group" (the default), "origin", or "all" for the grand total.
            discount: A yearly rate, such as 0.03, or spot rates by term in years. By default none.
        """
        return self._build_risk_measure_table(_measure_quantile, probability, by, discount)

    def tail_value_at_risk(
        self, probability: float | Iterable[float], *, by: Level = "group", discount: Discount | None = None
    ) -> pd.DataFrame:
        """Return the mean of the outcomes beyond each quantile.

        Args:
            probability: Between 0 and 1, such as 0.995, or several.
            by: "group" (the default), "origin", or "all" for the grand total.
            discount: A yearly rate, such as 0.03, or spot rates by term in years. By default none.
        """
        return self._build_risk_measure_table(_measure_tail_value, probability, by, discount)

    def cash_flows(self, *, discount: Discount | None = None) -> pd.DataFrame:
        """Return expected payments by calendar period. `years` runs from the valuation to mid-period.

        Args:
            discount: A yearly rate, such as 0.03, or spot rates by term in years. By default none.
        """
        return tables.build_cash_flow_table(self._group_projections, discount)

    def one_year(self, probability: float | Iterable[float] = 0.995, *, by: Level = "group") -> pd.DataFrame:
        """Return quantiles of the undiscounted loss over the next year.

        The loss is the year's payments plus the closing reserve, less the opening reserve.

        Args:
            probability: Of a smaller loss, or several. By default 0.995.
            by: "group" (the default), "origin", or "all" for the sum over the groups.

        Returns:
            The columns `probability`, `loss` and `one_year_sd`, and `mc_error` if the loss is simulated.

        Example:
            >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
            >>> table = cc.Mack().fit(paid).one_year([0.05, 0.95, 0.995])
        """
        check_choice("by", by, ("origin", "group", "all"))
        if by == "all":
            self._check_total()
        probabilities = check_probabilities(probability)
        return tables.build_one_year_table(
            self._group_projections, self._get_groups_for_probability, probabilities, by
        )

    def company_total(
        self, correlation: Any = "inflation", *, probability: float = 0.995, one_year: bool = False
    ) -> pd.DataFrame:
        """Treat the groups as one company's lines, and return their total and its capital by line.

        Args:
            correlation: One number for every pair of lines, a matrix, or a DataFrame or dicts by line. By
                default "inflation": the lines share a random walk in their payments, of 5% a year.
            probability: Capital is this quantile less the mean. By default 0.995.
            one_year: Take the loss over one year. By default, the reserve to ultimate.

        Returns:
            For each `line` and the total: `mean`, `sd`, `standalone`, `allocated` and `diversification`.

        Example:
            >>> paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997)
            >>> table = cc.Mack().fit(paid).company_total(0.25, one_year=True)
        """
        self._require_distribution()
        self._check_total()
        probability = check_number("probability", probability, above=0.5, at_most=0.9999)
        return tables.build_company_table(
            self._group_projections,
            self._get_groups_for_probability,
            correlation,
            probability,
            one_year=one_year,
        )

    def risk_adjustment(
        self, method: str = "quantile", level: float | None = None, *, discount: Discount | None = None
    ) -> pd.DataFrame:
        """Return IFRS 17's risk adjustment of each group, and the `confidence` level that it implies.

        Args:
            method: "quantile" (the default), "tail-value", "proportional-hazards" or "cost-of-capital". The
                last is also the risk margin, on the one-year loss at 99.5%.
            level: In that order, a probability (by default 0.75, or 0.4 for the tail value), the index of the
                transform (1.85), or the yearly cost of capital (0.06).
            discount: A yearly rate, or spot rates by term in years. By default none.

        Example:
            >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
            >>> table = cc.Mack().fit(paid).risk_adjustment("cost-of-capital", discount=0.03)
        """
        self._require_distribution()
        return tables.build_risk_adjustment_table(
            self._group_projections, self._get_groups_for_probability, method, level, discount
        )

    def discounted(self, discount: Discount, *, by: Literal["group", "origin"] = "group") -> pd.DataFrame:
        """Return the present value by "group", with its sd, or by "origin".

        Args:
            discount: A yearly rate, such as 0.03, or spot rates by term in years, such as {1: 0.02, 10:
                0.03}.
            by: "group" (the default) or "origin".
        """
        check_choice("by", by, ("group", "origin"))
        build_spot_curve(discount)  # rejects None
        if by == "group":
            return tables.build_present_value_table(self._group_projections, discount)
        values = [compute_present_values(projection, discount) for projection in self._projections.values()]
        return self.reserves()[["group", "origin", "reserve"]].assign(discounted=np.concatenate(values))

    def export(
        self, path: str | os.PathLike[str], *, thousands: bool = False, overwrite: bool = False
    ) -> Path:
        """Write a report: `.html`, `.xlsx`, or a directory of CSV and PNG files.

        Args:
            path: Its suffix selects the format. A file that was read is never replaced.
            thousands: Show amounts in thousands. Tables for programs keep them in full. By default False.
            overwrite: Replace a file that is not an unchanged report of the same kind. By default False.
        """
        from claimcast.report.export import export

        report = scale_to_thousands(self._build_report()) if thousands else self._build_report()
        return export(report, path, kind=self._report_kind, overwrite=overwrite)

    @with_plot_style
    def plot(self, group: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot paid and reserve by origin, or by group where there are several and none is named.

        Args:
            group: A group's name. By default all the groups.
            ax: Matplotlib axes to draw on, by default new ones.
        """
        if group is None and len(self._group_projections.outcomes) > 1:
            return plots.plot_reserves_by_group(self._projections, ax)
        return plots.plot_reserves_by_origin(self._get_projection(group), ax)

    @with_plot_style
    def plot_triangle(self, group: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the observed and projected increments as a heat map.

        Args:
            group: The group's name. Optional for a single triangle.
            ax: Matplotlib axes to draw on, by default new ones.
        """
        return plots.plot_heat_map(self._get_projection(group), ax)

    @with_plot_style
    def plot_development(
        self, group: str | None = None, *, held_out: Triangles | Triangle | pd.DataFrame | None = None
    ) -> Figure:
        """Plot each origin's cumulative amounts and their projection.

        Args:
            group: The group's name. Optional for a single triangle.
            held_out: The data before `as_of`, whose later amounts are drawn too. By default none.
        """
        return plots.plot_development(self._get_projection(group), held_out)

    @with_plot_style
    def plot_residuals(self, group: str | None = None) -> Figure:
        """Plot standardised residuals against fitted value, origin, age and calendar period.

        Args:
            group: The group's name. Optional for a single triangle.
        """
        return plots.plot_residuals(self._get_projection(group))

    @with_plot_style
    def plot_distribution(self, group: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the distribution of a group's reserve, or of the grand total where none is named.

        Args:
            group: A group's name. By default all the groups.
            ax: Matplotlib axes to draw on, by default new ones.
        """
        self._require_distribution()
        groups = self._group_projections
        summands = groups.get_summands() if group is None else {group: [self._get_projection(group)]}
        distributions = {
            label if len(summands) > 1 else self._name: GrandTotal(projections).build_distribution()
            for label, projections in summands.items()
        }
        return plots.plot_distributions(distributions, group, groups.terms, ax)

    @with_plot_style
    def plot_paid_to_incurred(self, group: str | None = None) -> Figure:
        """Plot paid over incurred by age and by origin.

        A rise across origins indicates faster payment or weaker case reserves.

        Args:
            group: The group's name. Optional for a single triangle.
        """
        return plots.plot_paid_to_incurred(self._get_projection(group).triangle)

    @with_plot_style
    def _plot_development_row(self, group: str) -> Axes:
        return plots.plot_development_row(self._get_projection(group))

    @cached_property
    def _group_projections(self) -> GroupProjections:
        outcomes = {
            group: self._finalize_projection(outcome) if isinstance(outcome, Projection) else outcome
            for group, outcome in self._project_groups().items()
        }
        return GroupProjections(self._name, {**outcomes, **self._triangles.failures}, self._has_strict_totals)

    @property
    def _has_strict_totals(self) -> bool:
        return True

    @property
    def _tail_projections(self) -> GroupProjections:
        """The projections for tail quantiles. A subclass may give them further draws."""
        return self._group_projections

    @property
    def _projections(self) -> Mapping[str, Projection]:
        return self._group_projections.projections

    @property
    def _largest_group(self) -> str:
        return self._group_projections.largest_group

    @property
    def _whole_origins(self) -> bool:
        return bool(self.model.whole_origins)

    @property
    def _trusts_premium(self) -> bool:
        return getattr(self.model, "trust_premium", False)

    def _finalize_projection(self, projection: Projection) -> Projection:
        """Apply the steps that all models share: the input checks, and the removal of an unexpired part."""
        if findings := tuple(check_model_input(projection, self.model)):
            projection = replace(projection, findings=(*projection.findings, *findings))
        return projection if self._whole_origins else remove_unexpired_part(projection)

    def _get_projection(self, group: str | None) -> Projection:
        return self._group_projections.get_projection(group)

    def _get_groups_for_probability(self, probability: float) -> GroupProjections:
        return get_group_projections(self, for_tail=is_tail_probability(probability))

    def _get_trace(self, group: str) -> CalculationTrace | None:
        """Return the calculation of the group's ultimates from selected factors, if the model has one."""
        return None

    def _collect_reserve_findings(self) -> tuple[Finding, ...]:
        return collect_group_findings(self._group_projections)

    def _check_total(self) -> None:
        self._group_projections.require_total()
        emit_warnings(build_incomplete_total_findings(self._group_projections))

    def _require_distribution(self) -> None:
        if not self._group_projections.has_distribution:
            raise InputError(
                f"{self._name} gives a reserve but no distribution. Use a stochastic model, such as Mack."
            )

    def _build_risk_measure_table(
        self,
        measure: tables.RiskMeasure,
        probability: float | Iterable[float],
        by: Level,
        discount: Discount | None,
    ) -> pd.DataFrame:
        check_choice("by", by, ("origin", "group", "all"))
        if by == "origin" and discount is not None:
            raise InputError('Discounted risk measures are for whole groups. Use by="group" or by="all".')
        probabilities = check_probabilities(probability)
        self._require_distribution()
        if by == "all":
            self._check_total()
        return tables.build_risk_measure_table(
            self._group_projections, self._get_groups_for_probability, measure, probabilities, by, discount
        )

    def _build_report(self) -> Report:
        groups, report_tables = self._group_projections, self._build_common_tables()
        report = Report(
            title=f"{capitalize_first(groups.terms.future_plural)}: {self._name}",
            answer=text.describe_result(groups),
            tables=report_tables,
            provenance=self.provenance,
            plots=self._build_plots(),
            assumptions=describe_parameters(self.model),
            diagnostics={"groups": len(groups.projections), "failed": len(groups.failures)},
            checks=list(text.describe_checks(groups)),
            findings=[*self.findings, *self._collect_reserve_findings()],
            reading=self._triangles.findings,
            is_complete=not groups.failures,
        )
        if len(groups.projections) <= MAX_DETAILED_GROUPS and groups.terms != TERMS_BY_MEASURE["mixed"]:
            lines = [self._build_line(group) for group in groups.projections]
            report = add_lines(report, lines, groups.groups_by_basis)
        return text.apply_column_titles(report, groups.terms)

    def _build_common_tables(self) -> dict[str, Table]:
        groups = self._group_projections
        count, has_several = len(groups.projections), len(groups.outcomes) > 1
        subject = capitalize_first(groups.terms.future_plural)
        reasons = [(group, failure.message) for group, failure in groups.failures.items()]
        failures = pd.DataFrame(reasons, columns=["group", "reason"])
        report_tables = {}
        if groups.has_total:
            report_tables["grand_total"] = Table(self.grand_total(), "Grand total", brief=has_several)
        report_tables |= {
            "reserves": Table(self.reserves(), f"{subject} by origin", brief=count == 1),
            "totals": Table(self.totals(), f"{subject} by group" if has_several else "Total", brief=True),
            "cash_flows": Table(self.cash_flows(), f"Expected {groups.terms.payments} by calendar period"),
            "failures": Table(failures, "Groups without a result", brief=bool(groups.failures)),
        }
        if count <= MAX_DETAILED_GROUPS:
            report_tables["completed"] = Table(self.completed(), "Observed and projected cells")
        return report_tables

    def _build_line(self, group: str) -> Line:
        projection = self._projections[group]
        methods = {self._name: Method(self._name, projection, self._get_trace(group))}
        return Line(projection.triangle, projection, methods, trust_premium=self._trusts_premium)

    def _build_plots(self) -> dict[str, Plot]:
        group, terms = self._largest_group, self._group_projections.terms
        projection = self._projections[group]
        if len(self._group_projections.outcomes) > 1:
            overview = f"Each group's {terms.future}"
            suffix = f" of {group}, the group with the largest {terms.future}"
        else:
            overview = f"{capitalize_first(terms.latest)} to date and {terms.future}"
            suffix = ""
        report_plots = {
            "reserves": Plot(self.plot, overview),
            "triangle": Plot(
                partial(self.plot_triangle, group), f"Observed and projected increments{suffix}"
            ),
            "development": Plot(partial(self._plot_development_row, group), f"Development by origin{suffix}"),
        }
        if projection.triangle.incurred is not None:
            draw = partial(self.plot_paid_to_incurred, group)
            report_plots["paid_to_incurred"] = Plot(draw, f"Paid over incurred{suffix}")
        if projection.residuals is not None and np.isfinite(projection.residuals).any():
            draw = partial(self.plot_residuals, group)
            report_plots["residuals"] = Plot(draw, f"Standardised residuals{suffix}")
        groups = self._group_projections
        has_few_totals = groups.has_total and len(groups.groups_by_basis) <= text.MAX_DESCRIBED_TOTALS
        if groups.has_distribution and has_few_totals:
            caption = f"Distribution of the total {terms.future}"
            report_plots["distribution"] = Plot(self.plot_distribution, caption)
        return report_plots


def get_group_projections(fit: ReserveFit, *, for_tail: bool = False) -> GroupProjections:
    """Return the projections of `fit` for another result. `for_tail` adds the draws for tail quantiles."""
    return fit._tail_projections if for_tail else fit._group_projections


def get_trace(fit: ReserveFit, group: str) -> CalculationTrace | None:
    return fit._get_trace(group)


def get_one_year_view(fit: ReserveFit, group: str | None = None, *, for_tail: bool = False) -> OneYearView:
    """Return the one-year view of `group`. `for_tail` adds the draws for tail quantiles."""
    groups = get_group_projections(fit, for_tail=for_tail)
    return groups.one_year_views[groups.get_projection(group).triangle.group]


def check_probabilities(probability: float | Iterable[float]) -> list[float]:
    """Return one probability or several as a list. Each must be strictly between 0 and 1."""
    values: list[object] = []
    if isinstance(probability, Iterable) and np.iterable(probability) and not isinstance(probability, str):
        values = list(probability)
    return [check_number("probability", value, above=0, below=1) for value in values or [probability]]


def _measure_quantile(distribution: Distribution, probability: float) -> tuple[float, float]:
    return distribution.quantile(probability), distribution.quantile_error(probability)


def _measure_tail_value(distribution: Distribution, probability: float) -> tuple[float, float]:
    return distribution.tail_value_at_risk(probability), distribution.tail_value_error(probability)
