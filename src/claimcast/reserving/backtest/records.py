"""The inputs and fits of a backtest, and its tables of single forecasts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from claimcast.containers.triangle import Triangles
from claimcast.core.findings import Failure, Finding
from claimcast.core.formatting import format_list
from claimcast.core.messages import Message
from claimcast.reserving.backtest.target import Score, Target

CALIBRATION_COLUMNS = ["covered", "lower_percentile", "upper_percentile"]
_LABEL_COLUMNS = ["model", "segment", "group"]
_VALUE_COLUMNS = ["actual", "expected", "sd", "lower", "upper", "percentile", "crps"]


@dataclass(frozen=True)
class FitRecord:
    """All that a backtest retains of one fit. `scores` and `failures` are by group."""

    scores: Mapping[str, Score]
    failures: Mapping[str, Failure]
    converged: bool = True
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class BacktestRecords:
    as_of: object
    horizon: int | None
    replicates: int | None
    sampler_settings: Mapping[str, Mapping[str, Any]]
    """By name, for the Stan models only."""
    pooled_models: Sequence[str]
    """The models that were fitted once for each segment."""
    training_data: Triangles
    targets: Mapping[str, Target]
    unscored_groups: Mapping[str, Failure]
    """The groups that have no outcome."""
    rejected_groups: Mapping[str, Failure]
    """The groups that could not be read. They count as failures of every model."""
    fits: Mapping[str, Sequence[FitRecord]]
    """By model name."""
    resumed_count: int

    @property
    def model_names(self) -> list[str]:
        return list(self.fits)

    @cached_property
    def has_premium(self) -> bool:
        return any(target.premium > 0 for target in self.targets.values())

    @property
    def scale_name(self) -> str:
        return "total premium" if self.has_premium else "total paid to date"

    def get_scale(self, target: Target) -> float:
        """Return the divisor of a group's CRPS, or NaN if it is not positive."""
        scale = target.premium if self.has_premium else target.paid
        return scale if scale > 0 else np.nan

    def get_segment(self, group: str) -> str:
        return self.training_data.segments.get(group, "")

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        rows = []
        for labels, target, score, converged in self._iter_scores():
            calibration = np.array(
                [score.covered, score.lower_percentile, score.upper_percentile], dtype=float
            )
            amounts = (target.actual, score.expected, score.sd, score.lower, score.upper)
            percentile = calibration[1:].mean()
            crps = score.crps / self.get_scale(target)
            rows.append((*labels, *amounts, percentile, crps, converged, *calibration))
        frame = pd.DataFrame(
            rows, columns=[*_LABEL_COLUMNS, *_VALUE_COLUMNS, "converged", *CALIBRATION_COLUMNS]
        )
        return frame.astype(
            dict.fromkeys([*_VALUE_COLUMNS, *CALIBRATION_COLUMNS], float) | {"converged": bool}
        )

    @cached_property
    def crps_by_model(self) -> pd.DataFrame:
        """A row for each group, and a column for each model that has a score."""
        return self.outcomes.dropna(subset="crps").pivot(index="group", columns="model", values="crps")

    @cached_property
    def next_diagonal(self) -> pd.DataFrame:
        rows = [
            (model, segment, group, self.training_data[group].origins[origin_index], actual, expected)
            for (model, segment, group), target, score, _ in self._iter_scores()
            for origin_index, actual, expected in zip(
                target.next_origin_indices, target.next_payments, score.next_diagonal, strict=True
            )
        ]
        return pd.DataFrame(rows, columns=[*_LABEL_COLUMNS, "origin", "actual", "expected"])

    @cached_property
    def failures(self) -> pd.DataFrame:
        rows = [
            (model, self.get_segment(group), group, failure.message)
            for model, fits in self.fits.items()
            for failures in (*(fit.failures for fit in fits), self.rejected_groups)
            for group, failure in failures.items()
        ]
        return pd.DataFrame(rows, columns=[*_LABEL_COLUMNS, "reason"])

    @cached_property
    def unscored(self) -> pd.DataFrame:
        rows = [(group, failure.message) for group, failure in self.unscored_groups.items()]
        return pd.DataFrame(rows, columns=["group", "reason"])

    @cached_property
    def fit_warnings(self) -> pd.DataFrame:
        rows = [
            (
                model,
                format_list(fit.scores, max_count=3),
                Message.join(": ", [*finding.location.scope, finding.message]),
            )
            for model, fits in self.fits.items()
            for fit in fits
            for finding in fit.findings
        ]
        return pd.DataFrame(rows, columns=["model", "groups", "warning"])

    def _iter_scores(self) -> Iterator[tuple[tuple[str, str, str], Target, Score, bool]]:
        """Yield the labels, target, score and convergence of each forecast."""
        for model, fits in self.fits.items():
            fits_by_group = {group: fit for fit in fits for group in fit.scores}
            for group, target in self.targets.items():
                if fit := fits_by_group.get(group):
                    yield (model, self.get_segment(group), group), target, fit.scores[group], fit.converged
