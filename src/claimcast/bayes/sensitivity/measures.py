"""The measures that a study compares, and their changes from the baseline."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from claimcast.bayes.convergence import compute_mean_mcse
from claimcast.bayes.diagnostics import Diagnostics
from claimcast.bayes.predictions import Predictions, PredictiveSummary
from claimcast.bayes.sensitivity.scenarios import BASELINE
from claimcast.core.validation import check_number, get_interval_probabilities

DIAGNOSTIC_COLUMNS = ("converged", "divergences", "r_hat", "ess_bulk")


class Measure(NamedTuple):
    name: str
    """The name of its column."""
    description: str
    probability: float | None = None
    """For a quantile."""

    @property
    def change_column(self) -> str:
        return "change" if self.name == "mean" else f"{self.name}_change"

    @property
    def columns(self) -> list[str]:
        return [self.name, f"{self.name}_error", self.change_column, f"{self.change_column}_error"]


MEAN = Measure("mean", "mean")
SD = Measure("sd", "sd")


def build_measures(interval: float, quantiles: float | Iterable[float]) -> list[Measure]:
    """Return the mean, the sd, the bounds of the central `interval`, and then the `quantiles`."""
    lower, upper = get_interval_probabilities(interval)
    values = quantiles if isinstance(quantiles, Iterable) and not isinstance(quantiles, str) else [quantiles]
    probabilities = dict.fromkeys(check_number("A quantile", value, above=0, below=1) for value in values)
    return [
        MEAN,
        SD,
        Measure("lower", f"lower end of the {100 * interval:g}% interval", lower),
        Measure("upper", f"upper end of the {100 * interval:g}% interval", upper),
        *(Measure(f"q{100 * p:.10g}", f"{100 * p:.10g}% quantile", p) for p in probabilities),
    ]


def compute_measures(predictions: Predictions, measures: Sequence[Measure]) -> pd.DataFrame:
    """Return a row for each label, with each measure and its Monte Carlo error."""
    draws = np.stack(list(predictions.expected.values()))
    columns = {"mean": draws.mean(axis=(1, 2)), "mean_error": compute_mean_mcse(draws)}
    probabilities = {measure.name: measure.probability for measure in measures if measure.probability}
    if probabilities or SD in measures:
        summary_by_label = predictions.summarize(list(probabilities.values()) or [0.5])
        nans = np.full(len(probabilities), np.nan)
        missing = PredictiveSummary(np.nan, np.nan, nans, nans)  # for a label whose projection failed
        summaries = [summary_by_label.get(label, missing) for label in predictions.expected]
        columns["sd"] = np.array([summary.sd for summary in summaries])
        columns["sd_error"] = np.array([summary.sd_error for summary in summaries])
        for index, name in enumerate(probabilities):
            columns[name] = np.array([summary.quantiles[index] for summary in summaries])
            columns[f"{name}_error"] = np.array([summary.errors[index] for summary in summaries])
    return pd.DataFrame(columns, index=list(predictions.expected))


def compute_changes(
    scenario: pd.DataFrame, baseline: pd.DataFrame, measures: Sequence[Measure]
) -> pd.DataFrame:
    """Return the measures of `scenario` and their relative changes from `baseline`, with errors."""
    reference = baseline.reindex(scenario.index)
    columns: dict[str, pd.Series] = {}
    for measure in measures:
        value, error, change, change_error = measure.columns
        # A low quantile may be near zero, and any change would be huge relative to it, so the sd is a floor.
        denominator = np.maximum(reference[value].abs(), reference["sd"] if measure.probability else 0)
        denominator = denominator.where(denominator != 0)
        # By the delta method, the baseline's error is scaled by the ratio if it is the denominator too.
        baseline_weight = (scenario[value] / denominator).where(denominator == reference[value].abs(), 1)
        columns[value], columns[error] = scenario[value], scenario[error]
        columns[change] = (scenario[value] - reference[value]) / denominator
        if scenario is baseline:
            columns[change_error] = 0.0 * scenario[value]
        else:
            columns[change_error] = (
                np.hypot(scenario[error], reference[error] * baseline_weight) / denominator
            )
    return pd.DataFrame(columns)


def build_changes_table(
    predictions: Mapping[str, Predictions],
    diagnostics: Mapping[str, Diagnostics],
    measures: Sequence[Measure],
) -> pd.DataFrame:
    """Return a row for each scenario and label. `predictions` and `diagnostics` are by scenario."""
    values = {scenario: compute_measures(predictions[scenario], measures) for scenario in predictions}
    tables = {scenario: compute_changes(values[scenario], values[BASELINE], measures) for scenario in values}
    for scenario, table in tables.items():
        for index, column in enumerate(DIAGNOSTIC_COLUMNS, start=len(MEAN.columns)):
            table.insert(index, column, getattr(diagnostics[scenario], column))
    return pd.concat(tables, names=["scenario", predictions[BASELINE].unit]).reset_index()
