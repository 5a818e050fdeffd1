"""Scores of several models on the same outcomes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from claimcast.core.arrays import Floats
from claimcast.core.formatting import pluralize

_DIFFERENCE_COLUMNS = ["model", "baseline", "n", "crps", "baseline_crps", "difference", "difference_se"]
_TIE_TOLERANCE = 1e-9
_SIGNIFICANCE_LEVEL = 0.05
_RANK_DIGITS = 8


def compute_coverage_indicators(observed: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Floats:
    """Return 1 where `observed` is within the closed interval, 0 where not, and NaN without an interval."""
    observed, lower, upper = (np.asarray(values, dtype=float) for values in (observed, lower, upper))
    return np.where(np.isnan(lower), np.nan, (lower <= observed) & (observed <= upper))


def compute_central_coverage_indicators(percentiles: pd.Series, level: float) -> pd.Series:
    """Return 1 where a percentile is within the central interval of probability `level`, 0 or NaN."""
    return ((percentiles - 0.5).abs() <= level / 2).astype(float).where(percentiles.notna())


def select_common_outcomes(table: pd.DataFrame, outcome_columns: Sequence[str]) -> pd.DataFrame:
    """Return the rows of the outcomes that every model in `table` forecast."""
    model_counts = table.groupby(list(outcome_columns))["model"].transform("size")
    return table[model_counts == table["model"].nunique()]


def rank_errors(errors: pd.Series, by: list[pd.Series]) -> pd.Series:
    """Rank `errors` within the groups `by`. Errors that differ only by rounding tie, and NaN ranks last."""
    groups = errors.map(lambda error: float(f"{error:.{_RANK_DIGITS}g}")).groupby(by)
    return groups.rank(method="min").fillna(groups.transform("size")).astype(int)


def compute_crps_differences(crps: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """Return each model's mean paired difference from `baseline`. `crps` has a column for each model."""
    rows = []
    for model in crps.columns.drop(baseline):
        pairs = crps[[model, baseline]].dropna()
        differences = pairs[model] - pairs[baseline]
        rows.append((model, baseline, len(pairs), *pairs.mean(), differences.mean(), differences.sem()))
    return pd.DataFrame(rows, columns=_DIFFERENCE_COLUMNS)


def describe_crps_ranking(crps: pd.DataFrame) -> str:
    """Name the model with the lowest CRPS, and say whether a paired t-test separates it from the second.

    `crps` has a column for each model. The text is empty unless at least two models have a score.
    """
    from scipy.stats import t

    crps = crps.dropna(axis="columns", how="all").dropna(how="all")
    if crps.shape[1] < 2:
        return ""
    common = crps.dropna()
    if common.empty:
        return "No outcome has a forecast from every model, so the models cannot be ranked."
    best, second = common.mean().sort_values(kind="stable").index[:2]
    scope = (
        f" on the {pluralize(len(common), 'outcome')} common to all models" if len(common) < len(crps) else ""
    )
    if np.allclose(common[second], common[best], rtol=_TIE_TOLERANCE, atol=0):
        return f"{best} and {second} tie for the lowest CRPS{scope}."
    differences = common[second] - common[best]
    critical_value = t.isf(_SIGNIFICANCE_LEVEL / 2, len(differences) - 1) if len(differences) > 1 else np.nan
    if differences.mean() > critical_value * differences.sem():
        improvement = differences.mean() / common[second].mean()
        return f"{best} has the lowest CRPS{scope}, {improvement:.1%} below {second}."
    return f"{best} has the lowest CRPS{scope}, but its lead over {second} could be chance."
