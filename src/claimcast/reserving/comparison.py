"""Several reserving models side by side."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd

from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure, Finding, Severity
from claimcast.core.formatting import format_list, pluralize
from claimcast.core.lazy_types import Axes
from claimcast.core.messages import Message
from claimcast.core.provenance import Provenance
from claimcast.core.validation import check_choice
from claimcast.evaluation.naming import list_labelled_items
from claimcast.evaluation.result import EvaluationResult
from claimcast.report.content import NOT_CONVERGED, Plot, Report, Table
from claimcast.report.result import build_report
from claimcast.report.style import with_plot_style
from claimcast.report.table_format import format_amount
from claimcast.reserving.group_projections import format_selection, partition_projections
from claimcast.reserving.measures import Terms, capitalize_first, get_terms
from claimcast.reserving.projection import Projection
from claimcast.reserving.report import plots
from claimcast.reserving.report.text import (
    MAX_DESCRIBED_TOTALS,
    apply_column_titles,
    describe_basis,
    describe_missing_total,
    describe_separate_totals,
    describe_subject,
    describe_tail,
)
from claimcast.reserving.result import ReserveFit, check_probabilities, get_group_projections
from claimcast.reserving.risk.discounting import Discount, describe_discount
from claimcast.reserving.risk.grand_total import GrandTotal
from claimcast.reserving.risk.tail_quantiles import is_tail_probability
from claimcast.reserving.risk_report import (
    EMPTY_REQUEST,
    RiskRequest,
    build_correlation_findings,
    build_risk_tables,
    compute_one_year_sds,
)
from claimcast.reserving.tables import sum_amounts

DEFAULT_QUANTILES = (0.75, 0.995)


def compare_reserves(fits: Mapping[str, ReserveFit] | Iterable[ReserveFit]) -> ReserveComparison:
    """Set fitted reserving models side by side.

    Args:
        fits: A list of reserving results, or a dictionary of them by name.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> table = cc.compare_reserves([cc.Mack().fit(paid), cc.Tweedie().fit(paid)]).summary()
    """
    labelled_fits = list_labelled_items(fits)
    if not labelled_fits or not all(isinstance(fit, ReserveFit) for _, fit in labelled_fits):
        raise InputError("Give a list of fitted reserving models: [cc.Mack().fit(paid), ...].")
    names = [get_group_projections(fit).name if label is None else label for label, fit in labelled_fits]
    occurrences: Counter[str] = Counter()
    named_fits = {}
    for name, (_, fit) in zip(names, labelled_fits, strict=True):
        occurrences[name] += 1
        named_fits[f"{name} ({occurrences[name]})" if names.count(name) > 1 else name] = fit
    return ReserveComparison(named_fits)


class ReserveComparison(EvaluationResult):
    """What `compare_reserves` returns: the tables of several fits, each with a first column `model`.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> table = cc.compare_reserves([cc.Mack().fit(paid), cc.Tweedie().fit(paid)]).summary()
    """

    _report_kind = "reserve report"

    def __init__(
        self,
        outcomes: Mapping[str, ReserveFit | Failure],
        *,
        quantiles: Sequence[float] = (),
        discount: Discount | None = None,
        year_end: RiskRequest = EMPTY_REQUEST,
    ) -> None:
        self.fits = {name: fit for name, fit in outcomes.items() if not isinstance(fit, Failure)}
        self._failures = {name: failure for name, failure in outcomes.items() if isinstance(failure, Failure)}
        if not self.fits:
            reasons = [Message(t"{name}: {failure.message}") for name, failure in self._failures.items()]
            raise FitError(Message.join("\n", ["No model gives an answer.", *reasons]))
        self._quantiles, self._discount, self._risk_request = quantiles, discount, year_end
        self._groups_by_model = {name: get_group_projections(fit) for name, fit in self.fits.items()}
        projections = [groups.projections for groups in self._groups_by_model.values()]
        self._common_groups = [
            group for group in projections[0] if all(group in other for other in projections)
        ]
        if not self._common_groups:
            raise InputError("No group has a reserve from every model. Fit them to the same triangles.")
        all_groups = chain.from_iterable(groups.outcomes for groups in self._groups_by_model.values())
        common_groups = set(self._common_groups)
        self._missing_groups = [group for group in dict.fromkeys(all_groups) if group not in common_groups]
        self._groups_by_basis = partition_projections(
            {group: projections[0][group] for group in self._common_groups}
        )
        super().__init__(
            _merge_provenances([fit.provenance for fit in self.fits.values()]),
            self._build_findings(),
            data_findings=[finding for fit in self.fits.values() for finding in fit._triangles.findings],
        )

    def summary(
        self,
        group: str | None = None,
        *,
        quantiles: Iterable[float] = DEFAULT_QUANTILES,
        discount: Discount | None = None,
    ) -> pd.DataFrame:
        """Return one row for each model: of one group, or summed over the groups of each basis.

        Args:
            group: A group's name. By default the sum, which is a FitError if a model lacks a group.
            quantiles: Their probabilities, by default 0.75 and 0.995.
            discount: A yearly rate, such as 0.03, or spot rates by term in years. By default none.
        """
        probabilities, rows = check_probabilities(quantiles), []
        for (label, name), projections in self._get_summands(group).items():
            groups = self._groups_by_model[name]
            quantile_columns = dict.fromkeys(
                (f"quantile_{probability}" for probability in probabilities), np.nan
            )
            error_columns: dict[str, float] = {}
            for probability in probabilities if groups.has_distribution else ():
                # A fit may have a larger sample for tail quantiles.
                source = get_group_projections(self.fits[name], for_tail=is_tail_probability(probability))
                total = GrandTotal(
                    [source.get_projection(projection.triangle.group) for projection in projections]
                )
                distribution = total.build_distribution()
                quantile_columns[f"quantile_{probability}"] = distribution.quantile(probability)
                if source.is_simulated:
                    error_columns[f"mc_error_{probability}"] = distribution.quantile_error(probability)
            amounts = sum_amounts(groups, projections, discount)
            present_values = {key: amounts.pop(key) for key in list(amounts) if key.startswith("discounted")}
            labels = {"model": name, "basis": label} if label else {"model": name}
            rows.append({**labels, **amounts, **quantile_columns, **present_values, **error_columns})
        return pd.DataFrame(rows)

    def table(
        self,
        measure: Literal["reserve", "ultimate", "sd"] = "reserve",
        *,
        by: Literal["origin", "group"] = "origin",
    ) -> pd.DataFrame:
        """Return one column for each model, and one row for each origin or group.

        Args:
            measure: "reserve" (the default), "ultimate" or "sd".
            by: "origin" (the default) or "group".
        """
        check_choice("measure", measure, ("reserve", "ultimate", "sd"))
        check_choice("by", by, ("origin", "group"))
        keys = ["group", "origin"] if by == "origin" else ["group"]
        if conflicts := set(keys) & set(self.fits):
            raise InputError(
                f"The model name {format_list(sorted(conflicts))} is also a column name. Rename it."
            )
        rows = self.reserves() if by == "origin" else self.totals()
        columns = {name: part.set_index(keys)[measure] for name, part in rows.groupby("model", sort=False)}
        return pd.concat(columns, axis=1, sort=False).reset_index()

    def reserves(self) -> pd.DataFrame:
        """Return one row for each model, group and origin."""
        return self._stack_tables(ReserveFit.reserves)

    def totals(self) -> pd.DataFrame:
        """Return one row for each model and group."""
        return self._stack_tables(ReserveFit.totals)

    def failures(self) -> pd.DataFrame:
        """Return the groups that each model could not fit, with the reason."""
        return self._stack_tables(ReserveFit.failures)

    @with_plot_style
    def plot(self, group: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the distributions of the reserve on one scale. A model without one is a vertical line.

        Args:
            group: A group's name. By default the sum, which is a FitError if a model lacks a group.
            ax: Matplotlib axes to draw on, by default new ones.
        """
        distributions: dict[str, Any] = {}
        for (label, name), projections in self._get_summands(group).items():
            total = GrandTotal(projections)
            has_distribution = self._groups_by_model[name].has_distribution
            legend = f"{name}: {label}" if label else name
            distributions[legend] = total.build_distribution() if has_distribution else total.mean
        return plots.plot_distributions(distributions, group, self._terms, ax)

    def _get_summands(self, group: str | None) -> dict[tuple[str, str], list[Projection]]:
        """Return the projections of each total, by basis and model. The basis is "" if there is only one."""
        if group is None and self._missing_groups:
            raise FitError(
                f"There is no total, because a model has no reserve for {format_list(self._missing_groups)}. "
                f"Name a group, or fit every model to {format_selection(self._common_groups)}."
            )
        groups_by_label = self._groups_by_basis if group is None else {"": (group,)}
        return {
            (label if len(groups_by_label) > 1 else "", name): projections
            for label, groups in groups_by_label.items()
            for name, projections in self._get_projections(groups).items()
        }

    def _get_projections(self, selected: Sequence[str]) -> dict[str, list[Projection]]:
        return {
            name: list(map(groups.get_projection, selected)) for name, groups in self._groups_by_model.items()
        }

    def _stack_tables(self, get_table: Callable[[ReserveFit], pd.DataFrame]) -> pd.DataFrame:
        return _stack_by_model({name: get_table(fit) for name, fit in self.fits.items()})

    def _build_findings(self) -> Iterator[Finding]:
        for name, failure in self._failures.items():
            finding = Finding(
                "comparison-model-failed",
                t"The model failed, and is omitted from the comparison. {failure.message}",
                severity=Severity.ERROR,
            )
            yield finding.with_scope(name)
        baseline, *others = self._get_projections(self._common_groups).values()
        pairs = [pair for projections in others for pair in zip(baseline, projections, strict=True)]
        if not all(_has_same_data(first, second) for first, second in pairs):
            yield Finding(
                "comparison-different-data",
                "The models were fitted to different data, so their reserves are not like for like.",
            )
        elif any(first.future.cells.shape != second.future.cells.shape for first, second in pairs):
            yield Finding(
                "comparison-different-tails",
                "The models project to different ages: the reserves differ by their tails too.",
            )
        if len({groups.has_unexpired_part for groups in self._groups_by_model.values()}) > 1:
            yield Finding(
                "comparison-different-exposure",
                "Only some of the models exclude the losses that occur after the valuation.",
            )

    @property
    def _terms(self) -> Terms:
        projections = chain.from_iterable(self._get_projections(self._common_groups).values())
        return get_terms(*(projection.triangle for projection in projections))

    def _get_plot_stamp(self) -> str | None:
        stamps = {name: stamp for name, fit in self.fits.items() if (stamp := fit._get_plot_stamp())}
        return f"{format_list(stamps)}: {next(iter(stamps.values()))}" if stamps else None

    def _build_report(self) -> Report:
        reports = {name: build_report(fit) for name, fit in self.fits.items()}
        requests = {name: self._risk_request.restrict_to_fit(fit) for name, fit in self.fits.items()}
        tables, report_plots = self._build_tables(requests), {}
        if self._missing_groups:
            group_count = len(self._missing_groups) + len(self._common_groups)
            answer = describe_missing_total(self._missing_groups, group_count)
        else:
            summary = self.summary(quantiles=self._quantiles or DEFAULT_QUANTILES, discount=self._discount)
            answer = Message(self._describe_ranges(summary))
            group_count = len(self._common_groups)
            scope = f" of {pluralize(group_count, 'group')}" if group_count > 1 else ""
            if len(self._groups_by_basis) > 1:
                scope = " of each basis"
            tables = {"comparison": Table(summary, f"The total reserve{scope}", brief=True), **tables}
            caption = "Distribution of the total reserve under each model"
            report_plots["distributions"] = Plot(self.plot, caption)
        assumptions = {
            f"{name}: {subject}": description
            for name, report in reports.items()
            for subject, description in report.assumptions.items()
        }
        report = self._create_report(
            "Reserves by model",
            answer,
            tables,
            plots=report_plots,
            assumptions=assumptions | describe_discount(self._discount),
            diagnostics={
                "converged": all(report.converged for report in reports.values()),
                "models": {name: dict(report.diagnostics) for name, report in reports.items()},
            },
            checks=[
                Message(t"{name}: {check}") for name, report in reports.items() for check in report.checks
            ],
            extra_findings=[
                finding.with_scope(name)
                for name, report in reports.items()
                for finding in self._collect_model_findings(self.fits[name], report, requests[name])
            ],
        )
        is_complete = not (self._failures or self._missing_groups)
        return apply_column_titles(replace(report, is_complete=is_complete), self._terms)

    def _collect_model_findings(
        self, fit: ReserveFit, report: Report, request: RiskRequest
    ) -> Iterator[Finding]:
        if request != self._risk_request:
            yield Finding(
                "comparison-no-one-year-view",
                "The model has no one-year view, and is omitted from those tables.",
            )
        yield from build_correlation_findings(fit, request)
        yield from (finding for finding in report.findings if finding not in report.reading)
        if not report.converged:
            yield Finding("comparison-not-converged", NOT_CONVERGED, severity=Severity.ERROR)

    def _build_tables(self, requests: Mapping[str, RiskRequest]) -> dict[str, Table]:
        group_count = len(self._common_groups) + len(self._missing_groups)
        by: Literal["origin", "group"] = "group" if group_count > 1 else "origin"
        failures = self.failures()
        tables = {
            "side_by_side": Table(self.table(by=by), f"Each model's reserve, by {by}", brief=True),
            "reserves": Table(self.reserves(), "Reserves by origin"),
            "totals": Table(self.totals(), "Reserves by group"),
            "failures": Table(failures, "Groups without a reserve", brief=len(failures) > 0),
        }
        risk_tables: dict[str, dict[str, Table]] = {}
        for name, fit in self.fits.items():
            for key, table in build_risk_tables(fit, self._quantiles, self._discount, requests[name]).items():
                risk_tables.setdefault(key, {})[name] = table
            if requests[name].one_year:
                one_year_sds = compute_one_year_sds(fit)
                for key in ("totals", "reserves"):
                    frame = tables[key].frame
                    frame.loc[frame["model"] == name, "one_year_sd"] = one_year_sds[key]
        for key, tables_by_model in risk_tables.items():
            frame = _stack_by_model({name: table.frame for name, table in tables_by_model.items()})
            tables[key] = replace(list(tables_by_model.values())[-1], frame=frame, brief=False)
        return tables

    def _describe_ranges(self, summary: pd.DataFrame) -> str:
        if len(self._groups_by_basis) == 1:
            (label,) = self._groups_by_basis
            return self._describe_range(summary, self._common_groups) + describe_basis(label)
        paragraphs = [describe_separate_totals(len(self._groups_by_basis))]
        if len(self._groups_by_basis) <= MAX_DESCRIBED_TOTALS:
            for label, groups in self._groups_by_basis.items():
                description = self._describe_range(summary[summary["basis"] == label], groups)
                paragraphs.append(f"{capitalize_first(label)}: {description}")
        return "\n".join(paragraphs)

    def _describe_range(self, summary: pd.DataFrame, group_names: Sequence[str]) -> str:
        order = summary["reserve"].to_numpy().argsort().tolist()
        lowest, highest = summary.iloc[order[0]], summary.iloc[order[-1]]
        projections_by_model = list(self._get_projections(group_names).values())
        tails = set(map(describe_tail, projections_by_model))
        sentences = [
            f"{describe_subject(projections_by_model[0])} runs from {format_amount(lowest['reserve'])} "
            f"({lowest['model']}) to {format_amount(highest['reserve'])} ({highest['model']}).",
            tails.pop() if len(tails) == 1 else "The models project to different ages.",
        ]
        if all(groups.has_unexpired_part for groups in self._groups_by_model.values()):
            sentences.append("It leaves out losses that occur after that date.")
        return " ".join(sentences)


def _merge_provenances(provenances: Sequence[Provenance]) -> Provenance:
    """Return one provenance for all fits. If their seeds differ, each model's description has its seed."""
    seeds = list(dict.fromkeys(provenance.seed for provenance in provenances if provenance.seed is not None))
    models = [
        f"{provenance.model} with seed {provenance.seed}"
        if len(seeds) > 1 and provenance.seed is not None
        else provenance.model
        for provenance in provenances
    ]
    return Provenance(
        model="; ".join(models),
        seed=seeds[0] if seeds else None,
        engine=", ".join(dict.fromkeys(provenance.engine for provenance in provenances)),
        versions={
            name: version for provenance in provenances for name, version in provenance.versions.items()
        },
        data_hash=", ".join(dict.fromkeys(provenance.data_hash for provenance in provenances)),
    )


def _stack_by_model(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames, names=["model"]).reset_index("model").reset_index(drop=True)


def _has_same_data(first: Projection, second: Projection) -> bool:
    left, right = first.triangle.incremental, second.triangle.incremental
    return left.shape == right.shape and np.allclose(left, right, atol=0, equal_nan=True)
