"""The folds of a rolling comparison, and one model's result on one of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Floats
from claimcast.core.findings import Failure, Finding
from claimcast.core.messages import Message
from claimcast.core.seeds import derive_seed
from claimcast.projection.simulation import SimulationSettings


@dataclass(frozen=True, eq=False)
class Fold:
    """The years to fit, and the outcome of the `target` year. `insured` is 0 where `actual` is missing."""

    table: AgePeriodTable
    target: int
    actual: Floats
    insured: Floats
    group: str

    @property
    def horizon(self) -> int:
        return int(self.target - self.table.years[-1])

    def build_forecast(
        self, values: Floats | None = None, draws: Floats | None = None, probabilities: Sequence[float] = ()
    ) -> Floats:
        """Return a `FoldResult.forecast`. It has NaN in place of `values` or `draws` that are None."""
        forecast = np.full((3, len(self.actual) + 1), np.nan)
        if values is not None:
            forecast[0] = np.r_[values, values @ self.insured]
        if draws is not None:
            forecast[1:] = np.quantile(np.c_[draws, draws @ self.insured], probabilities, axis=0)
        return forecast


@dataclass(frozen=True, eq=False)
class FoldResult:
    forecast: Floats
    """The rows are value, lower and upper. There is a column for each age, and a last one for the total."""
    statistics: Mapping[str, Any] = field(default_factory=dict)
    likelihood: object = None
    """A key that is equal for the results whose AIC and BIC are comparable."""
    failure: Failure | None = None
    failed_replicates: int = 0
    findings: Sequence[Finding] = ()


@dataclass(frozen=True)
class FoldSettings:
    simulation: SimulationSettings | None
    """None for no intervals."""
    probabilities: tuple[float, float]
    """Of the lower and the upper bound of an interval."""
    seed: int

    def derive_seed(self, fold: Fold) -> int:
        group_keys = [fold.group] if fold.group else []
        return derive_seed(self.seed, fold.target, *group_keys)


def average_results(results: Sequence[FoldResult]) -> FoldResult:
    """Return the mean of the forecasts and of their interval bounds."""
    has_failure = any(result.failure for result in results)
    failure = Failure(Message("A model of the average failed.")) if has_failure else None
    return FoldResult(np.mean([result.forecast for result in results], axis=0), failure=failure)
