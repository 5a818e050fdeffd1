"""The result of checking a fit."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from claimcast.bayes.checks.comparison import PredictiveComparison
from claimcast.bayes.checks.plots import plot_check
from claimcast.bayes.checks.statistics import (
    NOMINAL_COVERAGE,
    SIGNIFICANCE_LEVEL,
    CheckResult,
    check_coverage,
    check_prior_predictive,
)
from claimcast.bayes.model import FitState
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Severity
from claimcast.core.formatting import format_list, pluralize
from claimcast.core.lazy_types import Figure
from claimcast.core.seeds import create_generator
from claimcast.report.content import NOT_CONVERGED, Plot, Report, Table
from claimcast.report.result import Result
from claimcast.report.style import with_plot_style

MAX_PLOTTED_OBSERVATIONS = 150
OVERCOVERAGE_Z_THRESHOLD = 2.5
COLUMNS = ("statistic", "place", "value", "limit", "p_value", "departure", "finding")


class ModelCheck(Result):
    """What `fit.check()` returns: the data compared with the prior and posterior predictive distributions.

    `findings` and `warnings` hold each significant result, with the cell or the period that it concerns.

    Example:
        >>> check = cc.ProductInflation().fit(cc.example_path("nine_products_simulated"), seed=1).check()
        >>> check.table()
        >>> check.plot()
    """

    _report_kind = "check report"

    def __init__(
        self,
        state: FitState,
        posterior: PredictiveComparison | None,
        prior: PredictiveComparison | None,
        loo_pit: Floats | None,
        notes: Sequence[str],
    ) -> None:
        comparison = posterior or prior
        assert comparison is not None
        self._layout, self._notes, self._data_findings = comparison.layout, list(notes), state.data.findings
        self._converged = all(run.diagnostics.converged for run in state.runs.values())
        self._results: list[CheckResult] = []
        columns: dict[str, Floats | float] = {}
        if posterior:
            self._results += posterior.results
            columns |= posterior.compute_intervals()
            columns["residual"] = posterior.scores.values[:, 0].copy()
            columns["pit"] = posterior.compute_pit(create_generator(state.request.seed, "ties"))
            columns["loo_pit"] = np.nan if loo_pit is None else loo_pit
        if loo_pit is not None:
            self._add_coverage_result(loo_pit)
        if prior:
            self._results.append(check_prior_predictive(prior.layout, prior.scores))
            columns |= prior.compute_intervals("prior_")
        statistic_by_row = np.full(len(comparison.observations), "", object)
        for result in reversed(self._results):
            statistic_by_row[list(result.rows)] = result.statistic
        self._observations = comparison.observations.assign(**columns, finding=statistic_by_row)
        findings = [comparison.build_finding(result) for result in self._results if result.is_significant]
        if not self._converged:
            findings.insert(0, Finding("check-fit-not-converged", NOT_CONVERGED, severity=Severity.ERROR))
        super().__init__(state.provenance, findings, inherited=self._data_findings)

    def table(self) -> pd.DataFrame:
        """Return a row for each finding, and for the most extreme `place` of each other statistic.

        `value` is the statistic, which is a `finding` from about `limit` on. `p_value` is the probability of
        so extreme a value anywhere in data from the model. `departure` is roughly how far the data lie above
        the model there, as a fraction.
        """
        rows = [
            (r.statistic, r.site.label, r.value, r.limit, r.p_value, r.departure, r.is_significant)
            for r in self._results
        ]
        return pd.DataFrame(rows, columns=COLUMNS)

    def observations(self) -> pd.DataFrame:
        """Return each observation's `value` and predictive intervals, in the data's units.

        `median`, `lower` and `upper` give the posterior predictive 80% interval, and the `prior_` columns the
        prior one. `pit` is the share of replicates below the value, and `residual` its normal score.
        `loo_pit` is that share had the observation been left out of the fit. `finding` names a statistic
        that is significant for it.
        """
        return self._observations.copy()

    @with_plot_style
    def plot(self, series: str | Iterable[str] | None = None) -> Figure:
        """Plot the prior and posterior predictive intervals, the residuals, LOO-PIT and the tests.

        Args:
            series: The products, groups or ages whose intervals to show. By default as many as fit, those
                with the largest residuals first. The lower panels always hold all observations.
        """
        indices = self._select_default_series() if series is None else self._find_series(series)
        return plot_check(self._layout, self._observations, self.table(), indices)

    def _add_coverage_result(self, loo_pit: Floats) -> None:
        result = check_coverage(loo_pit)
        self._results.append(result)
        standard_error = np.sqrt(NOMINAL_COVERAGE * (1 - NOMINAL_COVERAGE) / len(loo_pit))
        if result.value > NOMINAL_COVERAGE + OVERCOVERAGE_Z_THRESHOLD * standard_error:
            self._notes.append(
                f"The leave-one-out 80% intervals cover {result.value:.0%} of the observations, so the "
                "model's noise may be wider than that of the data."
            )

    def _select_default_series(self) -> list[int]:
        rows_by_series = self._layout.rows
        residuals = np.abs(np.asarray(self._observations.get("residual", np.zeros(len(self._observations)))))
        order = np.argsort([-residuals[rows].max() for rows in rows_by_series], kind="stable").tolist()
        cumulative_sizes = np.cumsum([len(rows_by_series[index]) for index in order])
        count = (
            1
            if self._layout.is_triangle
            else max(int((cumulative_sizes <= MAX_PLOTTED_OBSERVATIONS).sum()), 1)
        )
        return sorted(order[:count])

    def _find_series(self, series: str | Iterable[str]) -> list[int]:
        labels = self._layout.series.labels
        index_by_name = {
            name: index for index, label in enumerate(labels) for name in (label.removeprefix("age "), label)
        }
        is_collection = isinstance(series, Iterable) and not isinstance(series, str)
        names = set(map(str, series)) if is_collection else {str(series)}
        if not names or not names <= index_by_name.keys():
            raise InputError(f"`series` is {series!r}. Choose from: {format_list(labels)}.")
        return sorted({index_by_name[name] for name in names})

    def _get_plot_stamp(self) -> str | None:
        return None if self._converged else NOT_CONVERGED

    def _build_report(self) -> Report:
        table = self.table()
        significant = [
            f"{result.statistic} ({result.site.label})" for result in self._results if result.is_significant
        ]
        if significant:
            answer = (
                f"The model check has {pluralize(len(significant), 'finding')}: {format_list(significant)}."
            )
        else:
            answer = f"The model check finds nothing in {pluralize(table['statistic'].nunique(), 'test')}."
        return Report(
            title="Model check",
            answer=answer,
            tables={
                "model_check": Table(
                    table, "The data against replicates from the model", percent=("departure",), brief=True
                ),
                "observations": Table(self._observations, "Each observation, with 80% predictive intervals"),
            },
            provenance=self.provenance,
            plots={
                "model_check": Plot(self.plot, "The data against the priors and against the fitted model")
            },
            assumptions={"Model check": f"A p-value under {SIGNIFICANCE_LEVEL:g} is a finding."},
            diagnostics={"converged": self._converged},
            checks=tuple(self._notes),
            findings=self.findings,
            reading=self._data_findings,
        )
