"""The result of a review."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from claimcast.containers.triangle import Triangles
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Finding, collect_findings, format_reading
from claimcast.core.formatting import format_list
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.messages import Message, Syntax
from claimcast.core.provenance import Provenance
from claimcast.core.validation import check_choice
from claimcast.report.content import NOT_CONVERGED, Plot, Report
from claimcast.report.result import Result
from claimcast.report.style import with_plot_style
from claimcast.reserving.measures import PAID_TERMS
from claimcast.reserving.report.plots import plot_distributions, plot_reserves_by_group
from claimcast.reserving.report.workbook import build_sheets
from claimcast.reserving.review import report, tables
from claimcast.reserving.review.config import ConfigTable, suggest_choices
from claimcast.reserving.review.data import format_valuation, get_latest_line
from claimcast.reserving.review.plan import LinePlan
from claimcast.reserving.review.plots import plot_line_panels, plot_movements
from claimcast.reserving.review.risk import CompanyRisk, RiskPlan
from claimcast.reserving.review.storage import SavedReview

type Grouping = Literal["group", "origin"]


class ReserveReview(Result):
    """What `review` returns: the selected reserves of a company's lines, their risk, and the roll-forward.

    Tables name a line in the column `group`, and hold amounts in the currency of the data. `export` writes
    them all, and a workbook has a sheet of formulas for each line.

    Example:
        >>> closed = cc.review(cc.example_path("review.toml"), method="approximate")
        >>> tables = closed.totals(), closed.methods(), closed.company_total(one_year=True)
    """

    _report_kind = "review report"

    def __init__(
        self,
        config: ConfigTable,
        triangles: Triangles,
        plans: Mapping[str, LinePlan],
        risk_plan: RiskPlan,
        reviews: tables.LineReviews,
        previous: SavedReview | None,
        seed: int,
    ) -> None:
        self._config = config
        self._triangles = triangles
        self._plans = plans
        self._risk_plan = risk_plan
        self._reviews = reviews
        self._previous_valuation = next(iter(previous.lines.values())).label if previous else None
        self._selected = {name: review.line.selected for name, review in reviews.items()}
        line_findings = collect_findings({name: review.findings for name, review in reviews.items()})
        self._lines_by_basis = triangles.partition_by_basis()
        try:
            self._companies = {
                label: self._build_company_risk(names, seed) for label, names in self._lines_by_basis.items()
            }
        except FitError as error:  # the cause is often an input error that a line's finding describes
            raise FitError(Message.join("\n", [error.message, *format_reading(line_findings)])) from None
        self._frames_by_basis = {label: self._tabulate_basis(label) for label in self._lines_by_basis}
        self._frames = {
            **tables.stack_bases(self._frames_by_basis),
            **tables.tabulate_methods(reviews, plans),
            **(tables.tabulate_roll_forward(reviews, previous) if previous else {}),
            **(tables.tabulate_reserve_movements(reviews, previous, risk_plan.discount) if previous else {}),
            "choices": tables.tabulate_choices(config),
        }
        findings = [*line_findings, *risk_plan.check_rates()]
        findings += [finding for company in self._companies.values() for finding in company.findings]
        if previous:
            findings += self._compare_line_names(previous)
        self._reader_findings = [
            replace(finding, message=Message(finding.message.render(Syntax.TOML)))
            for finding in triangles.findings
        ]
        super().__init__(self._record_provenance(seed), findings, inherited=self._reader_findings)

    @property
    def converged(self) -> bool:
        """Whether every fit converged that has weight or gives a line's distribution."""
        return all(review.converged for review in self._reviews.values())

    def reserves(self) -> pd.DataFrame:
        """Return the selection by line and origin, with premium, loss ratio, share developed and errors."""
        return self._get_frame("reserves")

    def totals(self) -> pd.DataFrame:
        """Return the selection of each line, summed over its origins."""
        return self._get_frame("totals")

    def grand_total(self) -> pd.DataFrame:
        """Return the company's selection, whose errors allow for the dependence between its lines.

        Lines that differ in basis or unit are never added: there is then a row for each `basis`.
        """
        return self._get_frame("grand_total")

    def cash_flows(self) -> pd.DataFrame:
        """Return the selected payments by line and calendar period."""
        return self._get_frame("cash_flows")

    def methods(self, *, by: Grouping = "group") -> pd.DataFrame:
        """Return each method's reserve, and the `percentile` of the selection in its distribution.

        Args:
            by: "group" (the default), with the `scale` of the line's distribution, or "origin", with weights.
        """
        return self._get_frame("methods", by)

    def quantiles(self, *, one_year: bool = False) -> pd.DataFrame:
        """Return the quantiles of `risk.quantiles`, for each line and for the "total".

        Args:
            one_year: Give those of the loss over one year. By default, of the reserve to ultimate.
        """
        if one_year:
            return self._get_frame("one_year_quantiles", requirement="one_year = true under [risk]")
        return self._get_frame("quantiles", requirement="a stochastic method")

    def company_total(self, *, one_year: bool = False) -> pd.DataFrame:
        """Return each line's capital at 99.5%, `standalone` and `allocated`, and the `diversification`.

        Args:
            one_year: Take the loss over one year. By default, the reserve to ultimate.
        """
        requirement = "several lines, each with a stochastic method"
        if one_year:
            return self._get_frame(
                "one_year_company", requirement=f"{requirement}, and one_year = true under [risk]"
            )
        return self._get_frame("company", requirement=requirement)

    def risk_adjustment(self) -> pd.DataFrame:
        """Return the best estimate, IFRS 17's adjustment with its confidence level, and the risk margin."""
        return self._get_frame(
            "risk_adjustment", requirement="risk_adjustment or cost_of_capital under [risk]"
        )

    def actual_and_expected(self, *, by: Grouping = "group") -> pd.DataFrame:
        """Return the payments since the previous review, what it expected, and each outcome's percentile.

        Args:
            by: "group" (the default) or "origin".
        """
        return self._get_frame("actual_and_expected", by, requirement="a previous review")

    def movements(self, *, by: Grouping = "group") -> pd.DataFrame:
        """Return the change from the `previous` ultimate, as `experience`, `assumptions` and `new_origin`.

        Args:
            by: "group" (the default) or "origin".
        """
        return self._get_frame("movements", by, requirement="a previous review")

    def reserve_movements(self) -> pd.DataFrame:
        """Return the steps from each line's `opening` to its `closing` reserve, discounted if that was."""
        return self._get_frame("reserve_movements", requirement="a previous review")

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Save the choices and the selected amounts, so that the next review can roll forward from them.

        Args:
            path: Such as "2025.nc". Every later release reads the file.
            overwrite: Replace a file other than a review of the same data and valuation. By default False.
        """
        settings: dict[str, Any] = {
            key: value for key, value in self._config.content.items() if key not in ("data", "previous")
        }
        settings["lines"] = {}
        for name, plan in self._plans.items():
            table = self._config.get_table("lines").get_table(name)
            entries = {key: value for key, value in table.content.items() if key != "data"}
            # Every method is named, since a later release may have another default model.
            entries["methods"] = {method: {} for method in plan.methods} | entries.get("methods", {})
            settings["lines"][name] = entries
        saved_lines = {name: review.saved for name, review in self._reviews.items()}
        return SavedReview(settings, saved_lines).write(path, overwrite=overwrite)

    @with_plot_style
    def plot(self, group: str | None = None) -> Axes | Figure:
        """Plot the reserve of each line, or one line's selection beside its methods.

        Args:
            group: The line. By default, all of them in one plot.
        """
        if group is None and len(self._reviews) > 1:
            return plot_reserves_by_group(self._selected, None)
        name = next(iter(self._reviews)) if group is None else str(group)
        if name not in self._reviews:
            raise InputError(f"There is no line {name}. {suggest_choices(name, self._reviews)}")
        return plot_line_panels(self._reviews[name].line, self._reviews[name].distributions)

    def _build_company_risk(self, names: Sequence[str], seed: int) -> CompanyRisk:
        plan = self._risk_plan.select_lines(list(self._reviews), names)
        risks = {name: risk for name in names if (risk := self._reviews[name].risk)}
        return CompanyRisk(plan, {name: self._selected[name] for name in names}, risks, seed)

    def _tabulate_basis(self, label: str) -> tables.Frames:
        reviews = {name: self._reviews[name] for name in self._lines_by_basis[label]}
        company = self._companies[label]
        return tables.tabulate_reserves(reviews, company, self._risk_plan.discount) | company.tables

    def _select_basis_frames(self, label: str) -> tables.Frames:
        """Return the tables of one basis. A removed line has no known basis, so it needs a single one."""
        if len(self._lines_by_basis) == 1:
            return self._frames
        roll_forward = {
            name: frame[frame["group"].isin(self._lines_by_basis[label])]
            for name, frame in self._frames.items()
            if name in ("actual_and_expected", "movements")
        }
        return self._frames_by_basis[label] | roll_forward

    def _get_plot_stamp(self) -> str | None:
        return None if self.converged else NOT_CONVERGED

    def _get_frame(self, name: str, by: Grouping = "group", *, requirement: str = "") -> pd.DataFrame:
        check_choice("by", by, ("group", "origin"))
        if name not in self._frames:
            raise InputError(f"This table needs {requirement}.")
        return self._frames[name if by == "group" else f"origin_{name}"].copy()

    def _record_provenance(self, seed: int) -> Provenance:
        fit_provenances = [
            provenance for review in self._reviews.values() for provenance in review.provenances
        ]
        provenance = Provenance.record(
            None,
            self._triangles.to_frame(),
            seed=seed,
            engine=", ".join(sorted({fit.engine for fit in fit_provenances})),
            versions={name: version for fit in fit_provenances for name, version in fit.versions.items()},
        )
        return replace(provenance, model="A review, with the keys in the table of choices")

    def _compare_line_names(self, previous: SavedReview) -> Iterator[Finding]:
        if removed := [name for name in previous.lines if name not in self._reviews]:
            yield Finding(
                "lines-removed",
                f"The previous review had lines that this one lacks: {format_list(removed)}. "
                "They show as removed.",
            )
        if added := [name for name in self._reviews if name not in previous.lines]:
            yield Finding(
                "lines-added",
                f"The previous review lacked {format_list(added)}, whose ultimates all count as new.",
            )

    def _build_plots(self) -> dict[str, Plot]:
        plots = {}
        if len(self._reviews) > 1:
            plots["reserves"] = Plot(self.plot, "Each line's selected reserve")
        for number, (label, company) in enumerate(self._companies.items(), start=1):
            key_suffix = f"_{number}" if len(self._companies) > 1 else ""
            caption_suffix = f": {label}" if label else ""
            if distribution := company.reserve_distribution:
                draw = partial(
                    with_plot_style(plot_distributions), {"Selected": distribution}, None, PAID_TERMS, None
                )
                caption = f"Distribution of the total reserve, to ultimate{caption_suffix}"
                plots[f"distribution{key_suffix}"] = Plot(draw, caption)
            if "movements" in self._frames:
                draw = partial(with_plot_style(plot_movements), self._select_basis_frames(label)["movements"])
                caption = f"The change in the earlier origins' ultimates{caption_suffix}"
                plots[f"movements{key_suffix}"] = Plot(draw, caption)
        for number, name in enumerate(self._reviews, start=1):
            plots[f"line_{number}"] = Plot(partial(self.plot, name), f"The selection of {name}")
        return plots

    def _build_report(self) -> Report:
        frames, thousands = self._frames, self._config.get_boolean("thousands")
        valuation = format_valuation(get_latest_line(self._triangles))
        frames_by_basis = {label: self._select_basis_frames(label) for label in self._lines_by_basis}
        checks = []
        if deterministic := [name for name, review in self._reviews.items() if not review.risk]:
            checks.append(
                f"No method of {format_list(deterministic)} has a distribution, so the total has none."
            )
        return Report(
            title=self._config.get_text("title") or "Reserve review",
            answer=report.format_answer(
                frames_by_basis, self._risk_plan, valuation, self._previous_valuation
            ),
            tables=report.build_tables(frames, thousands=thousands),
            provenance=self.provenance,
            plots=self._build_plots(),
            assumptions=report.describe_assumptions(self._plans, self._risk_plan),
            diagnostics={"groups": len(self._reviews), "converged": self.converged},
            checks=checks,
            findings=self.findings,
            reading=self._reader_findings,
            thousands=thousands,
            sections=lambda _: report.build_sections(self._reviews, frames, thousands=thousands),
            sheets=partial(
                build_sheets,
                [review.line for review in self._reviews.values()],
                self._lines_by_basis,
                precedes_tables=True,
                summary_tables=report.build_summary_tables(frames),
                amounts=report.REVIEW_AMOUNT_COLUMNS,
            ),
        )
