"""The result of a backtest, and its report."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list, get_natural_sort_key, pluralize
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.provenance import Provenance
from claimcast.core.validation import check_choice
from claimcast.evaluation.result import EvaluationResult, render_messages
from claimcast.evaluation.scores import compute_crps_differences, describe_crps_ranking
from claimcast.report.content import Plot, Report, Table
from claimcast.report.style import with_plot_style
from claimcast.reserving.backtest import plots
from claimcast.reserving.backtest.checks import MIN_OUTCOME_COUNT, check_backtest
from claimcast.reserving.backtest.records import CALIBRATION_COLUMNS, BacktestRecords
from claimcast.reserving.future import FutureCells
from claimcast.stats.calibration import compute_ks_critical_value, compute_ks_distance

MAX_BRIEF_ROWS = 12


class Backtest(EvaluationResult):
    """How the reserves of each model compared with what was paid afterwards, from `backtest`.

    Start from `scores()` and `plot()`. `outcomes()` has each forecast, and `failures()` the missing ones.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp"))
        >>> table = cc.backtest([cc.Mack(), cc.ChainLadder()], paid, as_of=1997).scores()
    """

    _report_kind = "backtest report"

    def __init__(self, records: BacktestRecords, provenance: Provenance) -> None:
        self._records = records
        super().__init__(provenance, check_backtest(records), data_findings=records.training_data.findings)

    def scores(self, *, by_segment: bool = False) -> pd.DataFrame:
        """Return one row for each model, or for each model and segment.

        `n` outcomes were scored, `unconverged` of them from a fit that failed its checks, and `failed` more
        had no forecast. `actual_to_expected` is for the next diagonal, summed over the groups.

        Args:
            by_segment: Give a row for each segment too. By default False.
        """
        records = self._records
        rows: list[dict[str, str]] = [{"model": model} for model in records.model_names]
        if by_segment:
            rows = [row | {"segment": segment} for row in rows for segment in self._segments]
        tables = (records.outcomes, records.failures, records.next_diagonal)
        return pd.DataFrame(
            row | _compute_scores(*(_select_rows(table, row) for table in tables)) for row in rows
        )

    def differences(self, baseline: str | None = None) -> pd.DataFrame:
        """Return each model's CRPS less the baseline's, on the `n` outcomes that both forecast.

        Negative is better. `difference_se` takes the outcomes as independent.

        Args:
            baseline: A model's name, by default the first.
        """
        models = self._records.model_names
        baseline = models[0] if baseline is None else baseline
        check_choice("baseline", baseline, models)
        return compute_crps_differences(self._records.crps_by_model.reindex(columns=models), baseline)

    def outcomes(self) -> pd.DataFrame:
        """Return the payments after the cut, their forecast and their percentile, by model and group.

        `lower` and `upper` bound the central 90% interval.
        """
        return self._records.outcomes.drop(columns=CALIBRATION_COLUMNS)

    def next_diagonal(self) -> pd.DataFrame:
        """Return each origin's first payments after the cut, actual and expected."""
        return self._records.next_diagonal.copy()

    def failures(self) -> pd.DataFrame:
        """Return the forecasts that a model could not give, each with the reason."""
        return render_messages(self._records.failures, "reason")

    def unscored(self) -> pd.DataFrame:
        """Return the groups that have no outcome to score any model on, each with the reason."""
        return render_messages(self._records.unscored, "reason")

    def fit_warnings(self) -> pd.DataFrame:
        """Return the warnings of the individual fits."""
        return render_messages(self._records.fit_warnings, "warning")

    @with_plot_style
    def plot(self, segment: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the PP plot of all outcomes or of one segment. A calibrated model follows the diagonal.

        Args:
            segment: A segment's name. By default all the outcomes.
            ax: Matplotlib axes to draw on, by default new ones.
        """
        outcomes = self._get_outcomes_with_percentiles()
        if segment is not None:
            if segment not in set(outcomes["segment"]):
                raise InputError(
                    f"The segment {segment!r} has no percentiles. "
                    f"Those that have: {format_list(filter(None, outcomes['segment'].unique())) or 'none'}."
                )
            outcomes = _select_rows(outcomes, {"segment": segment})
        return plots.plot_pp(outcomes, self._records.model_names, segment, ax)

    @with_plot_style
    def plot_segments(self) -> Figure:
        """Draw a PP plot for each segment."""
        return plots.plot_pp_by_segment(self._get_outcomes_with_percentiles(), self._records.model_names)

    @with_plot_style
    def plot_next_diagonal(self) -> Figure:
        """Plot each group's actual payments on the next diagonal against the expected, for each model."""
        if self._records.next_diagonal.empty:
            raise InputError("No model has a forecast of a next diagonal that is known. See failures().")
        return plots.plot_next_diagonal(self._records.next_diagonal, self._records.model_names)

    @property
    def _segments(self) -> list[str]:
        records = self._records
        segments = set(map(records.get_segment, [*records.targets, *records.rejected_groups]))
        return sorted(segments, key=get_natural_sort_key)

    def _get_outcomes_with_percentiles(self) -> pd.DataFrame:
        outcomes = self._records.outcomes.dropna(subset="percentile")
        if outcomes.empty:
            raise InputError("No outcome has a percentile. That needs a stochastic model, such as Mack.")
        return outcomes

    def _get_plot_stamp(self) -> str | None:
        return None if self._records.outcomes["converged"].all() else "Some fits did not converge"

    def _build_report(self) -> Report:
        records, scores = self._records, self.scores()
        has_segments = len(self._segments) > 1
        tables = {
            "scores": Table(scores, "Scores", ("coverage_90",), brief=True),
            "segment_scores": Table(
                self.scores(by_segment=True), "Scores by segment", ("coverage_90",), brief=has_segments
            ),
            "differences": Table(self.differences(), "CRPS against the first model, on the same outcomes"),
            "outcomes": Table(
                self.outcomes(),
                "Each outcome",
                ("percentile",),
                brief=0 < len(records.outcomes) <= MAX_BRIEF_ROWS,
            ),
            "next_diagonal": Table(self.next_diagonal(), "Actual and expected on the next diagonal"),
            "failures": Table(
                records.failures, "Failed fits", brief=0 < len(records.failures) <= MAX_BRIEF_ROWS
            ),
            "unscored": Table(records.unscored, "Groups with no outcome"),
            "fit_warnings": Table(records.fit_warnings, "Warnings of the individual fits"),
        }
        figures = {}
        if records.outcomes["percentile"].notna().any():
            figures["calibration"] = Plot(self.plot, "PP plot of the outcomes' percentiles")
            if has_segments:
                figures["segments"] = Plot(self.plot_segments, "PP plots by segment")
        if len(records.next_diagonal):
            figures["next_diagonal"] = Plot(self.plot_next_diagonal, "The next diagonal, group by group")
        counts = {name: int(scores[name].sum()) for name in ("failed", "unconverged")}
        return self._create_report(
            f"Backtest as of {records.as_of}",
            _describe_scores(scores, records),
            tables,
            plots=figures,
            assumptions=_describe_assumptions(records),
            diagnostics={"converged": not counts["unconverged"], **counts, "unscored": len(records.unscored)},
            checks=list(_build_notes(records)),
        )


def _select_rows(table: pd.DataFrame, labels: Mapping[str, str]) -> pd.DataFrame:
    return table[(table[list(labels)] == list(labels.values())).all(axis=1)]


def _compute_scores(
    outcomes: pd.DataFrame, failures: pd.DataFrame, diagonal: pd.DataFrame
) -> dict[str, float]:
    stochastic = outcomes.dropna(subset="percentile")
    expected = diagonal["expected"].sum()
    return {
        "n": len(outcomes),
        "failed": len(failures),
        "ks": compute_ks_distance(
            stochastic["lower_percentile"].to_numpy(), stochastic["upper_percentile"].to_numpy()
        ),
        "coverage_90": stochastic["covered"].mean(),
        "crps": outcomes["crps"].mean(),
        "actual_to_expected": diagonal["actual"].sum() / expected if expected > 0 else np.nan,
        "unconverged": int((~outcomes["converged"]).sum()),
    }


def _describe_scores(scores: pd.DataFrame, records: BacktestRecords) -> str:
    if not scores["n"].any():
        return "No model gave a forecast. The table of failures has each reason."
    coverages = [
        f"{row.coverage_90:.0%} for {row.model}" for row in scores.dropna(subset="coverage_90").itertuples()
    ]
    sentences = []
    if coverages:
        sentences.append(f"The share of outcomes inside the 90% interval is {format_list(coverages)}.")
    if ranking := describe_crps_ranking(records.crps_by_model):
        sentences.append(ranking)
    return " ".join(sentences) or "Without a distribution, the CRPS is the absolute error of the reserve."


def _describe_assumptions(records: BacktestRecords) -> dict[str, str]:
    horizon = f" in the next {pluralize(records.horizon, 'calendar period')}" if records.horizon else ""
    pooling = "Each triangle is fitted alone."
    if records.pooled_models:
        scope = "for each segment" if records.training_data.segments else "to all the triangles together"
        names = format_list(records.pooled_models)
        pooling = f"Fitted once {scope}: {names}. Other models take each triangle alone."
    assumptions = {
        "Outcome": f"Each group's payments after {records.as_of}{horizon}, up to the last age "
        "observed by then.",
        "Pooling": pooling,
    }
    futures = map(FutureCells.from_triangle, records.training_data.values())
    if any((future.exposed_share < 1).any() for future in futures):
        assumptions["Part-year origin"] = (
            "Its later payments include those for losses after the cut, and so does its forecast."
        )
    if records.replicates:
        assumptions["Bootstrap"] = f"A Tweedie model is scored on {records.replicates:,} replicates."
    approximated = [name for name, settings in records.sampler_settings.items() if "method" in settings]
    if approximated:
        assumptions["Method"] = f"The approximate method, without sampling, for {format_list(approximated)}."
    overrides = {
        name: f"{name} {value}"
        for settings in records.sampler_settings.values()
        for name, value in settings.items()
        if name not in ("pointwise", "method")
    }
    if overrides:
        assumptions["Sampler"] = f"Each model's default settings, with {format_list(overrides.values())}."
    return assumptions


def _build_notes(records: BacktestRecords) -> Iterator[str]:
    outcome_count = len(records.targets)
    yield (
        f"A calibrated model has a coverage near 90% and, 19 times in 20, a KS below "
        f"{compute_ks_critical_value(outcome_count):.3f} on "
        f"{pluralize(outcome_count, 'independent outcome')}. "
        f"The CRPS is a share of each group's {records.scale_name}: lower is better."
    )
    if outcome_count < MIN_OUTCOME_COUNT:
        yield "With so few outcomes, the scores can show only a large miscalibration or difference."
    if len(records.fit_warnings):
        yield f"The individual fits gave {pluralize(len(records.fit_warnings), 'warning')}: see fit_warnings."
    if records.resumed_count:
        yield f"The checkpoint supplied {pluralize(records.resumed_count, 'fit')}."
