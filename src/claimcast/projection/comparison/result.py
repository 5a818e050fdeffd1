"""The scores of a rolling comparison."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Bools, Floats
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_list, pluralize
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.messages import Message, Option
from claimcast.core.provenance import Provenance
from claimcast.core.validation import check_choice
from claimcast.evaluation.folds import summarize_failures, summarize_findings
from claimcast.evaluation.result import EvaluationResult, render_messages
from claimcast.evaluation.scores import compute_coverage_indicators, rank_errors
from claimcast.projection.catalogue import FULL_NAMES
from claimcast.projection.cells import build_long_frame, is_banded
from claimcast.projection.comparison import plots as comparison_plots
from claimcast.projection.folds import Fold, FoldResult, FoldSettings
from claimcast.projection.tables import UNNAMED_GROUP
from claimcast.report.content import Plot, Report, Table
from claimcast.report.style import with_plot_style
from claimcast.report.table_format import format_amount

ALL_AGES = "all"
AVERAGE = "average"
_FIT_COLUMNS = ["parameters", "deviance", "log_likelihood", "aic", "bic", "converged", "cells"]
_TOTAL_COLUMNS = ["total_error", "total_coverage"]
_BAND_PERCENT_COLUMNS = ("coverage", "relative_error")
_PERCENT_COLUMNS = (*_BAND_PERCENT_COLUMNS, *_TOTAL_COLUMNS)
_FORECAST_ROWS = ("value", "lower", "upper")
_MAX_COVERAGE_SHORTFALL = 0.1
_MAX_MODELS_IN_MESSAGE = 15
_DEFAULT_PLOTTED_MODEL_COUNT = 6


class ProjectionComparison(EvaluationResult):
    """The result of `compare_projections`. `year` is always the year that was forecast.

    For several tables, `data` is a dictionary, and the tables by year have a column `group`.

    Example:
        >>> table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
        >>> cc.compare_projections(table, ["lc", "rusam2"], replicates=None).errors()
    """

    _report_kind = "project report"

    def __init__(
        self,
        tables: Mapping[str, AgePeriodTable],
        folds: Sequence[Fold],
        results: Mapping[str, Sequence[FoldResult]],
        band_masks: Mapping[str, Mapping[str, Bools]],
        average_members: Sequence[str],
        settings: FoldSettings,
        skipped_years: Sequence[str],
        provenance: Provenance,
    ) -> None:
        self.data: Any = tables.get(UNNAMED_GROUP, tables)
        self._tables, self._folds, self._results = tables, folds, results
        self._bands = list(dict.fromkeys(band for masks in band_masks.values() for band in masks))
        self._average_members, self._settings = average_members, settings
        self._runs = [
            (name, fold, result)
            for name in results
            for fold, result in zip(folds, results[name], strict=True)
        ]
        self._errors = self._build_errors(band_masks)
        super().__init__(
            provenance,
            self._build_findings(skipped_years),
            data_findings=[finding for table in tables.values() for finding in table.findings],
        )

    def summary(self, band: str = ALL_AGES) -> pd.DataFrame:
        """Return one row for each model, the best first, by the rank sum of the mean absolute error.

        Errors are averages over the windows in which a model gave a forecast. In the others it ranks last.
        `relative_error` is the mean of the absolute errors over the actual values, for unlike tables.
        `total_error` is the mean absolute relative error of the total, on the insured of the year forecast.

        Args:
            band: The name of a band of ages, such as "21-40". By default "all".
        """
        check_choice("band", band, self._bands)
        rows = self._errors[self._errors["band"] == band]
        groups = rows.assign(total_error=rows["total_error"].abs()).groupby("model", sort=False)
        table = groups.agg(
            mae=("mae", "mean"),
            rmse=("rmse", "mean"),
            mae_rank_sum=("mae_rank", "sum"),
            rmse_rank_sum=("rmse_rank", "sum"),
            coverage=("coverage", "mean"),
            total_error=("total_error", "mean"),
            total_coverage=("total_coverage", "mean"),
            windows=("mae", "count"),
        )
        table["failed"] = groups.size() - table["windows"]
        table["relative_error"] = groups["relative_error"].mean()
        table.insert(0, "rank", table["mae_rank_sum"].rank(method="min").astype(int))
        table = table.sort_values(["rank", "mae"], kind="stable").reset_index()
        return table if band == ALL_AGES else table.drop(columns=_TOTAL_COLUMNS)

    def by_band(self) -> pd.DataFrame:
        """Return the summary of each age band."""
        parts = {
            band: self.summary(band).drop(columns=_TOTAL_COLUMNS, errors="ignore") for band in self._bands
        }
        return pd.concat(parts, names=["band"]).reset_index("band").reset_index(drop=True)

    def errors(self) -> pd.DataFrame:
        """Return the errors, ranks and coverage of each model, in each band and year."""
        return self._errors.copy()

    def forecasts(self) -> pd.DataFrame:
        """Return every forecast, with its interval and the actual value."""
        parts = [
            build_long_frame(
                fold.table, [fold.target], **dict(zip(_FORECAST_ROWS, result.forecast[:, :-1], strict=True))
            ).assign(actual=fold.actual, model=name, group=fold.group)
            for name, fold, result in self._runs
        ]
        return self._arrange_group_column(
            pd.concat(parts, ignore_index=True)[["model", "age", "year", *_FORECAST_ROWS, "actual", "group"]]
        )

    def statistics(self) -> pd.DataFrame:
        """Return each fit's deviance, AIC and BIC.

        They are comparable only among fits of one family to the same cells with the same weights. The
        largest such set in each window is ranked.
        """
        runs = [(name, fold, result) for name, fold, result in self._runs if result.statistics]
        table = pd.DataFrame(
            [
                {"model": name, "first_year": fold.table.years[0], "last_year": fold.table.years[-1]}
                | {column: result.statistics[column] for column in _FIT_COLUMNS}
                | {"group": fold.group}
                for name, fold, result in runs
            ],
            columns=["model", "first_year", "last_year", *_FIT_COLUMNS, "group"],
        )
        likelihood_ids = pd.Series(
            pd.factorize(pd.Series([result.likelihood for _, _, result in runs], dtype=object))[0]
        )
        likelihood_ids = likelihood_ids.where(
            (likelihood_ids >= 0) & table["converged"] & table["aic"].notna()
        )
        windows = [table["group"], table["last_year"]]
        most_common_id = likelihood_ids.groupby(windows).transform(lambda ids: ids.mode().min())
        for criterion in ("aic", "bic"):
            comparable = table[criterion].where(likelihood_ids == most_common_id)
            table[f"{criterion}_rank"] = comparable.astype(float).groupby(windows).rank(method="min")
        return self._arrange_group_column(table)

    def criteria(self) -> pd.DataFrame:
        """Return the mean AIC and BIC of the comparable models, and their rank sums."""
        groups = self.statistics().dropna(subset="aic_rank").groupby("model", sort=False)
        table = groups.agg(
            aic=("aic", "mean"),
            bic=("bic", "mean"),
            aic_rank_sum=("aic_rank", "sum"),
            bic_rank_sum=("bic_rank", "sum"),
            windows=("aic", "count"),
        )
        return table.astype({"aic_rank_sum": int, "bic_rank_sum": int}).reset_index()

    def failures(self) -> pd.DataFrame:
        """Return why a model gave no forecast, or no interval, for a year."""
        return render_messages(self._build_failures(), "reason")

    @with_plot_style
    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Plot each model's mean absolute error, in every year and on average.

        Args:
            ax: The axes to draw on. By default, new ones.
        """
        return comparison_plots.plot_errors(
            self.summary(), self._errors[self._errors["band"] == ALL_AGES], ax
        )

    @with_plot_style
    def plot_forecasts(
        self, year: int | None = None, *, models: Sequence[str] | None = None, group: str | None = None
    ) -> Figure:
        """Plot forecasts against actual values.

        Args:
            year: The year forecast. By default, the last.
            models: Their names. By default, the best six.
            group: The name of a table. By default, the first.
        """
        if group is None:
            group = next(iter(self._tables))
        check_choice("group", group, self._tables)
        indices_by_year = {
            fold.target: index for index, fold in enumerate(self._folds) if fold.group == group
        }
        if year is None:
            year = max(indices_by_year)
        check_choice("year", year, indices_by_year)
        index, ranked_names = indices_by_year[year], self.summary()["model"].tolist()
        if models is None:
            models = ranked_names[:_DEFAULT_PLOTTED_MODEL_COUNT]
        values = {}
        for name in [models] if isinstance(models, str) else models:
            check_choice("The model", name, ranked_names)
            values[name] = self._results[name][index].forecast[0, :-1]
        return comparison_plots.plot_forecasts(self._folds[index], values)

    @with_plot_style
    def plot_coverage(self, *, ax: Axes | None = None) -> Axes:
        """Plot how often each model's intervals covered the actual value.

        Args:
            ax: The axes to draw on. By default, new ones.
        """
        return comparison_plots.plot_coverage(self.summary(), self._nominal_coverage, ax)

    def _arrange_group_column(self, table: pd.DataFrame) -> pd.DataFrame:
        """Move the column `group` to the front, or drop it if the data are one unnamed table."""
        other_columns = list(table.columns.drop("group"))
        return table[other_columns if UNNAMED_GROUP in self._tables else ["group", *other_columns]]

    def _build_errors(self, band_masks: Mapping[str, Mapping[str, Bools]]) -> pd.DataFrame:
        rows = []
        for band in self._bands:
            for name, fold, result in self._runs:
                mask = band_masks[fold.group].get(band)
                if mask is not None and not np.isnan(fold.actual[mask]).all():
                    scores = _compute_scores(fold, result, mask, with_total=band == ALL_AGES)
                    rows.append(
                        {"model": name, "band": band, "year": fold.target, **scores, "group": fold.group}
                    )
        errors = pd.DataFrame(rows)
        for position, measure in enumerate(("mae", "rmse"), start=list(errors).index("coverage")):
            ranks = rank_errors(errors[measure], [errors["group"], errors["band"], errors["year"]])
            errors.insert(position, f"{measure}_rank", ranks)
        return self._arrange_group_column(errors)

    def _build_failures(self) -> pd.DataFrame:
        rows = [
            (name, fold.target, result.failure.message, fold.group)
            for name, fold, result in self._runs
            if result.failure
        ]
        return self._arrange_group_column(pd.DataFrame(rows, columns=["model", "year", "reason", "group"]))

    @property
    def _nominal_coverage(self) -> float:
        lower, upper = self._settings.probabilities
        return upper - lower

    def _build_findings(self, skipped_years: Sequence[str]) -> Iterator[Finding]:
        if skipped_years:
            yield Finding(
                "fold-skipped",
                f"Gaps in the data leave no forecast to score for {format_list(skipped_years)}.",
            )
        for name, results in self._results.items():
            failures = [result.failure for result in results if result.failure]
            yield from summarize_failures(
                name, failures, len(results), "It has no forecast or no interval there."
            )
            model_findings = [
                [finding for finding in result.findings if finding not in fold.table.findings]
                for fold, result in zip(self._folds, results, strict=True)
            ]
            yield from summarize_findings(name, model_findings)
            if failed_count := sum(result.failed_replicates for result in results):
                finding = Finding(
                    "fold-replicates-failed",
                    f"{pluralize(failed_count, 'replicate')} failed, which the intervals omit.",
                )
                yield finding.with_scope(name)
        yield from self._check_coverage()

    def _check_coverage(self) -> Iterator[Finding]:
        coverages = self.summary().set_index("model")["coverage"]
        low_coverages = coverages[coverages < self._nominal_coverage - _MAX_COVERAGE_SHORTFALL]
        if low_coverages.empty:
            return
        entries = (f"{name} {coverage:.0%}" for name, coverage in low_coverages.items())
        hint = Message(t"Try a longer {Option('window')}.")
        if self._settings.simulation and not self._settings.simulation.noise:
            hint += t" The intervals also omit each cell's residual variation, which {Option('noise')} adds."
        yield Finding(
            "comparison-low-coverage",
            t"The {self._nominal_coverage:.0%} intervals covered too few actual values: "
            t"{format_list(entries, _MAX_MODELS_IN_MESSAGE)}. {hint}",
        )

    def _build_report(self) -> Report:
        summary, failures = self.summary(), self._build_failures()
        plots = {
            "errors": Plot(self.plot, "Mean absolute errors"),
            "forecasts": Plot(self.plot_forecasts, "Forecast against actual, in the last year"),
        }
        if summary["coverage"].notna().any():
            plots["coverage"] = Plot(self.plot_coverage, "Coverage of the intervals")
        tables = {
            "comparison": Table(summary, "The models, best first", _PERCENT_COLUMNS, brief=True),
            "criteria": Table(self.criteria(), "AIC and BIC, where they are comparable"),
            "bands": Table(self.by_band(), "The models by age band", _BAND_PERCENT_COLUMNS),
            "errors": Table(self.errors(), "Errors by band and year", _PERCENT_COLUMNS),
            "fit": Table(self.statistics(), "Each fit"),
            "forecasts": Table(self.forecasts(), "Forecasts and actual values"),
            "failures": Table(failures, "Failures"),
        }
        checks = ["Neighbouring windows share years, so a small lead in rank is weak evidence."]
        if any(map(is_banded, self._tables.values())):
            checks.append("The ages come in bands, which rules out models with a cohort term.")
        return self._create_report(
            "Comparison of projection methods",
            self._describe_ranking(summary),
            tables,
            plots=plots,
            assumptions=self._describe_assumptions(),
            diagnostics={"windows": len(self._folds), "failures": len(failures)},
            checks=checks,
        )

    def _describe_ranking(self, summary: pd.DataFrame) -> str:
        best, fold = summary.iloc[0], self._folds[0]
        answer = (
            f"Over {pluralize(len(self._folds), 'window')} of {len(fold.table.years)} years, each forecast "
            f"{pluralize(fold.horizon, 'year')} on, {best['model']} ranks first, with a mean absolute error "
            f"of {format_amount(best['mae'])}, or {best['relative_error']:.1%}."
        )
        if tied_names := summary["model"][summary["rank"] == 1].tolist()[1:]:
            answer += f" It shares that rank with {format_list(tied_names)}."
        return answer

    def _describe_assumptions(self) -> dict[str, str]:
        assumptions = {}
        if full_names := [f"{name}: {FULL_NAMES[name]}." for name in self._results if name in FULL_NAMES]:
            assumptions["Models"] = " ".join(full_names)
        assumptions["Ranks"] = (
            "Each window ranks the models by their error over the ages. A failure ranks last."
        )
        has_exposure = any(table.exposure is not None for table in self._tables.values())
        assumptions["Totals"] = (
            "On the insured of the year forecast." if has_exposure else "All ages have equal weight."
        )
        if len(self._tables) > 1:
            assumptions["Tables"] = (
                f"The windows are those of {format_list(self._tables)}, each fitted separately."
            )
        if self._average_members:
            assumptions["Average"] = (
                f"The mean of {format_list(self._average_members)}, and of their interval bounds."
            )
        if simulation := self._settings.simulation:
            assumptions["Intervals"] = (
                f"{100 * self._nominal_coverage:.4g}%, from {simulation.replicates:,} bootstrap replicates "
                "or from a posterior."
            )
        return assumptions


def _compute_scores(fold: Fold, result: FoldResult, age_mask: Bools, *, with_total: bool) -> dict[str, Any]:
    is_scored = age_mask & ~np.isnan(fold.actual)
    actual, forecast = fold.actual[is_scored], result.forecast[:, :-1][:, is_scored]
    errors = forecast[0] - actual
    actual_total, total_forecast = fold.insured[is_scored] @ actual, result.forecast[:, -1]
    has_total = with_total and actual_total != 0
    is_nonzero = actual != 0
    return {
        "mae": np.abs(errors).mean(),
        "rmse": np.sqrt((errors**2).mean()),
        "coverage": _compute_coverage(forecast, actual),
        "total_error": total_forecast[0] / actual_total - 1 if has_total else np.nan,
        "total_coverage": _compute_coverage(total_forecast, actual_total) if has_total else np.nan,
        "relative_error": np.abs(errors[is_nonzero] / actual[is_nonzero]).mean()
        if is_nonzero.any()
        else np.nan,
    }


def _compute_coverage(forecast: Floats, actual: Any) -> float:
    _, lower, upper = forecast
    return float(compute_coverage_indicators(actual, lower, upper).mean())
