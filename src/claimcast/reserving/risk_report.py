"""The optional parts of a fit's report: quantiles, present values and year-end risk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Finding, deduplicate_findings
from claimcast.report.content import Report, Table
from claimcast.report.result import build_report
from claimcast.report.table_format import format_amount
from claimcast.reserving.report.text import apply_column_titles
from claimcast.reserving.result import ReserveFit, get_group_projections
from claimcast.reserving.risk.company import resolve_correlation
from claimcast.reserving.risk.discounting import Discount, describe_discount
from claimcast.reserving.risk.margins import COST_OF_CAPITAL
from claimcast.reserving.risk.one_year import compute_total_loss_sd
from claimcast.reserving.risk.tail_quantiles import CAPITAL_PROBABILITY
from claimcast.reserving.tables import Level


@dataclass(frozen=True)
class RiskRequest:
    """The year-end risk tables that a report includes."""

    one_year: bool = False
    correlation: float | str | None = None
    adjustment: tuple[str, float | None] | None = None
    """The method and the level of the risk adjustment."""

    @property
    def needs_one_year(self) -> bool:
        return self.one_year or self._uses_cost_of_capital

    @property
    def _uses_cost_of_capital(self) -> bool:
        return self.adjustment is not None and self.adjustment[0] == COST_OF_CAPITAL

    def restrict_to_fit(self, fit: ReserveFit) -> Self:
        """Remove the parts that need a one-year view, if `fit` has none."""
        if not self.needs_one_year or _has_one_year_view(fit):
            return self
        return replace(
            self, one_year=False, adjustment=None if self._uses_cost_of_capital else self.adjustment
        )


EMPTY_REQUEST = RiskRequest()


def build_risk_report(
    fit: ReserveFit,
    probabilities: Sequence[float],
    discount: Discount | None,
    request: RiskRequest = EMPTY_REQUEST,
) -> Report:
    """Return the report of `fit` with the tables of `build_risk_tables`."""
    report, groups = build_report(fit), get_group_projections(fit)
    tables = {**report.tables, **build_risk_tables(fit, probabilities, discount, request)}
    if request.one_year:
        for name, sds in compute_one_year_sds(fit).items():
            if name in tables:
                tables[name] = replace(tables[name], frame=tables[name].frame.assign(one_year_sd=sds))
    answer = report.answer
    if discount is not None and groups.has_single_total:
        subject = "reserve" if len(groups.projections) == 1 else "total"
        present_value = tables["grand_total"].frame["discounted"].iloc[0]
        answer += f" The {subject}'s present value is {format_amount(present_value)}."
    report = replace(
        report,
        answer=answer,
        tables=tables,
        findings=(*report.findings, *build_correlation_findings(fit, request)),
        assumptions={**report.assumptions, **describe_discount(discount)},
    )
    return apply_column_titles(report, groups.terms)


def build_risk_tables(
    fit: ReserveFit,
    probabilities: Sequence[float],
    discount: Discount | None,
    request: RiskRequest = EMPTY_REQUEST,
) -> dict[str, Table]:
    """Return the tables of present values, and if `fit` has a distribution, of quantiles and of `request`."""
    tables = {} if discount is None else _build_discounted_tables(fit, discount)
    if not get_group_projections(fit).has_distribution:
        return tables
    if probabilities:
        tables |= _build_quantile_tables(fit, probabilities, discount)
    if request.one_year:
        tables |= _build_one_year_tables(fit, probabilities or [CAPITAL_PROBABILITY])
    if request.correlation is not None and get_group_projections(fit).has_total:
        tables["company"] = _build_company_table(fit, request.correlation, one_year=False)
        if request.one_year:
            tables["one_year_company"] = _build_company_table(fit, request.correlation, one_year=True)
    if request.adjustment:
        frame = fit.risk_adjustment(*request.adjustment, discount=discount)
        tables["risk_adjustment"] = Table(frame, "Risk adjustment", percent=("confidence",), brief=True)
    return tables


def compute_one_year_sds(fit: ReserveFit) -> dict[str, Floats]:
    """Return the column `one_year_sd`, by the name of each table that has it."""
    groups = get_group_projections(fit)
    views = list(groups.one_year_views.values())
    total_sds = [
        compute_total_loss_sd([groups.one_year_views[name] for name in names])
        for names in groups.groups_by_basis.values()
    ]
    return {
        "totals": np.array([view.sd for view in views]),
        "reserves": np.concatenate([view.origin_sd for view in views]),
        "grand_total": np.array(total_sds),
    }


def build_correlation_findings(fit: ReserveFit, request: RiskRequest) -> tuple[Finding, ...]:
    groups = get_group_projections(fit)
    if request.correlation is None or not (groups.has_distribution and groups.has_total):
        return ()
    _, findings = resolve_correlation(request.correlation, groups.projections)
    if request.one_year:
        findings += resolve_correlation(request.correlation, groups.projections, one_year=True)[1]
    return deduplicate_findings(findings)


def _has_one_year_view(fit: ReserveFit) -> bool:
    try:
        return bool(get_group_projections(fit).one_year_views)
    except InputError, FitError:
        return False


def _build_discounted_tables(fit: ReserveFit, discount: Discount) -> dict[str, Table]:
    groups = get_group_projections(fit)
    tables = {
        "discounted": Table(fit.discounted(discount), "Present values", brief=True),
        "origin_discounted": Table(fit.discounted(discount, by="origin"), "Present values by origin"),
        "cash_flows": Table(fit.cash_flows(discount=discount), "Expected payments by calendar period"),
    }
    if groups.has_total:
        frame = fit.grand_total(discount=discount)
        tables["grand_total"] = Table(frame, "Grand total", brief=len(groups.outcomes) > 1)
    return tables


def _has_sum_of_groups(fit: ReserveFit) -> bool:
    """Return whether a grand total exists and adds at least two groups."""
    groups = get_group_projections(fit)
    return groups.has_total and len(groups.projections) > len(groups.groups_by_basis)


def _build_quantile_tables(
    fit: ReserveFit, probabilities: Sequence[float], discount: Discount | None
) -> dict[str, Table]:
    def build_table(by: Level, caption: str) -> Table:
        frame = _build_quantile_frame(fit, probabilities, by, discount)
        return Table(frame, f"{caption}, to ultimate", percent=("probability",), brief=by != "origin")

    groups, tables = get_group_projections(fit), {}
    if _has_sum_of_groups(fit):
        tables["grand_total_quantiles"] = build_table("all", "Quantiles of the grand total")
    tables["quantiles"] = build_table("group", f"Quantiles of the {groups.terms.future}")
    tables["origin_quantiles"] = build_table("origin", "Quantiles by origin")
    return tables


def _build_quantile_frame(
    fit: ReserveFit, probabilities: Sequence[float], by: Level, discount: Discount | None
) -> pd.DataFrame:
    frame = fit.quantile(probabilities, by=by)
    measures = {"tail_value_at_risk": fit.tail_value_at_risk(probabilities, by=by)}
    if discount is not None and by != "origin":
        measures["discounted"] = fit.quantile(probabilities, by=by, discount=discount)
    for name, measure in measures.items():
        frame[name] = measure["reserve"]
        if "mc_error" in measure:
            frame[f"{name}_mc_error"] = measure["mc_error"]
    # The errors come last, so that the other columns have the same positions for every model.
    return frame[sorted(frame.columns, key=lambda column: column.endswith("mc_error"))]


def _build_one_year_tables(fit: ReserveFit, probabilities: Sequence[float]) -> dict[str, Table]:
    def build_table(by: Level, suffix: str) -> Table:
        frame = fit.one_year(probabilities, by=by).drop(columns="one_year_sd")
        caption = f"Quantiles of the loss over one year{suffix}"
        return Table(frame, caption, percent=("probability",), brief=by != "origin")

    tables = {
        "one_year_quantiles": build_table("group", ""),
        "origin_one_year_quantiles": build_table("origin", ", by origin"),
    }
    if _has_sum_of_groups(fit):
        tables["grand_total_one_year_quantiles"] = build_table("all", ", for the grand total")
    return tables


def _build_company_table(fit: ReserveFit, correlation: float | str, *, one_year: bool) -> Table:
    horizon = "over one year" if one_year else "to ultimate"
    dependence = "shared inflation" if correlation == "inflation" else f"a correlation of {correlation}"
    caption = f"Capital at {CAPITAL_PROBABILITY:.1%} {horizon}, with {dependence}"
    return Table(fit.company_total(correlation, one_year=one_year), caption, brief=True)
