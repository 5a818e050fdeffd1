"""The scores of a backtest of inflation models."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from claimcast.core.findings import Failure, Finding
from claimcast.core.formatting import pluralize
from claimcast.core.lazy_types import Figure
from claimcast.core.provenance import Provenance
from claimcast.evaluation.folds import summarize_failures
from claimcast.evaluation.result import EvaluationResult
from claimcast.evaluation.scores import compute_central_coverage_indicators, select_common_outcomes
from claimcast.report.charts import add_figure_legend, create_panel_grid
from claimcast.report.content import Plot, Report, Table
from claimcast.report.style import GREY, PALETTE, format_label, format_percent_axis, with_plot_style

MIN_EXPOSURE_BY_SIZE = {"2,000 and more": 2000, "500 to 1,999": 500, "under 500": 0}
ALL_PRODUCTS = "all products"
TOTAL = "the total"
MIN_WINDOWS_TO_RANK = 10
_OUTCOME_COLUMNS = ["portfolio", "last_year", "product", "size"]


class FailedFold(NamedTuple):
    model: str
    portfolio: str
    last_year: int
    failure: Failure


def classify_sizes(exposures: pd.Series) -> list[str]:
    return [
        next(size for size, min_exposure in MIN_EXPOSURE_BY_SIZE.items() if exposure >= min_exposure)
        for exposure in exposures
    ]


class InflationBacktest(EvaluationResult):
    """What `backtest_inflation` returns: each model's forecasts against the claims that followed.

    Errors and the CRPS are relative to the product's mean claim in the fitted years. The total is the claim
    per person over all products, weighted by their last known exposure. `failures` lists the failed fits.

    Example:
        >>> claims = cc.example_path("nine_products_simulated")
        >>> cc.backtest_inflation(claims, cc.PooledGLS(), window=3, horizon=1).outcomes()
    """

    _report_kind = "inflation report"

    def __init__(
        self,
        outcomes: pd.DataFrame,
        failed_folds: Sequence[FailedFold],
        fold_count: int,
        provenance: Provenance,
        data_findings: Iterable[Finding],
    ) -> None:
        self._outcomes = outcomes
        self.failures = pd.DataFrame(
            [(fold.model, fold.portfolio, fold.last_year, str(fold.failure)) for fold in failed_folds],
            columns=["model", "portfolio", "last_year", "reason"],
        )
        super().__init__(
            provenance, self._build_findings(failed_folds, fold_count), data_findings=data_findings
        )

    def outcomes(self) -> pd.DataFrame:
        """Return a row for each model, window and product or total, with the outcome's `percentile`."""
        return self._outcomes.copy()

    def scores(self) -> pd.DataFrame:
        """Return coverage, CRPS and bias by model and size of product, on the outcomes common to all models.

        `crps_change` is relative to the first model's: below zero is better.
        """
        table = select_common_outcomes(self._outcomes, _OUTCOME_COLUMNS)
        table = table.assign(
            coverage_80=compute_central_coverage_indicators(table["percentile"], 0.8),
            coverage_95=compute_central_coverage_indicators(table["percentile"], 0.95),
        )
        table = pd.concat([table, table[table["size"] != TOTAL].assign(size=ALL_PRODUCTS)])
        scores = (
            table.groupby(["size", "model"], sort=False)
            .agg(
                n=("crps", "size"),
                coverage_80=("coverage_80", "mean"),
                coverage_95=("coverage_95", "mean"),
                crps=("crps", "mean"),
                bias=("error", "mean"),
            )
            .reset_index()
        )
        baseline_crps = scores.groupby("size")["crps"].transform("first")
        scores.insert(list(scores).index("crps") + 1, "crps_change", scores["crps"] / baseline_crps - 1)
        order = scores["size"].map([*MIN_EXPOSURE_BY_SIZE, ALL_PRODUCTS, TOTAL].index)
        return scores.iloc[np.argsort(order.to_numpy(), kind="stable")].reset_index(drop=True)

    @with_plot_style
    def plot(self) -> Figure:
        """Plot the 80% coverage and the CRPS of each model, by size of product."""
        scores = self.scores()
        figure, axes = create_panel_grid(2, size=(4.4, 3.2), sharey=True)
        sizes, models = list(scores["size"].unique()), scores.groupby("model", sort=False)
        for index, (model, rows) in enumerate(models):
            positions = rows["size"].map(sizes.index) + 0.5 * ((index + 0.5) / len(models) - 0.5)
            for ax, column in zip(axes, ("coverage_80", "crps"), strict=True):
                ax.plot(
                    rows[column],
                    positions,
                    "o",
                    color=PALETTE[index % len(PALETTE)],
                    label=format_label(model),
                )
        axes[0].axvline(0.8, color=GREY, zorder=0)
        axes[0].set(xlabel="Outcomes within the 80% interval", xlim=(0, 1.03), ylabel="Insured")
        axes[0].set_yticks(range(len(sizes)), sizes)
        axes[0].invert_yaxis()
        axes[1].set(xlabel="CRPS over the mean claim (lower is better)", xlim=(0, None))
        for ax in axes:
            format_percent_axis(ax.xaxis)
        add_figure_legend(figure, columns=3)
        return figure

    def _build_findings(self, failed_folds: Sequence[FailedFold], fold_count: int) -> Iterator[Finding]:
        scored_models = set(self._outcomes["model"])
        for model in dict.fromkeys(fold.model for fold in failed_folds):
            failures = [fold.failure for fold in failed_folds if fold.model == model]
            consequence = "No model is scored on them." if model in scored_models else "It has no score."
            yield from summarize_failures(model, failures, fold_count, consequence)
        fits = self._outcomes.drop_duplicates(["model", "portfolio", "last_year"])
        for name, count in fits["model"][~fits["converged"]].value_counts().items():
            finding = Finding(
                "backtest-not-converged",
                f"The fit did not converge in {count:,} of {pluralize(fold_count, 'window')}. The scores "
                "include those forecasts.",
            )
            yield finding.with_scope(name)

    def _build_report(self) -> Report:
        scores = self.scores()
        window_count = len(self._outcomes.drop_duplicates(["portfolio", "last_year"]))
        overall = scores[scores["size"] == ALL_PRODUCTS]
        answer = "No outcome was forecast by every model."
        if len(overall):
            best = overall.iloc[int(overall["crps"].argmin())]
            answer = (
                f"In a backtest on {pluralize(best['n'], 'outcome')} from "
                f"{pluralize(window_count, 'window')}, {best['model']} has "
                f"{'the lowest CRPS,' if len(overall) > 1 else 'a CRPS of'} {best['crps']:.4f}."
            )
        checks = []
        if window_count < MIN_WINDOWS_TO_RANK:
            checks.append(
                "A window's outcomes share their shocks, and overlapping windows share their claims. So few "
                "windows can reveal a model that fails, but cannot rank models that are close."
            )
        percent_columns = ("coverage_80", "coverage_95", "crps_change", "bias")
        tables = {
            "backtest": Table(
                scores, "Coverage and CRPS by size of product, and for the total", percent_columns, brief=True
            ),
            "outcomes": Table(self.outcomes(), "Each forecast against its outcome", ("error", "percentile")),
        }
        plots = {"backtest": Plot(self.plot, "Coverage and CRPS of each model")} if len(scores) else {}
        return self._create_report("Backtest of inflation models", answer, tables, plots=plots, checks=checks)
