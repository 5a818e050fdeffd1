"""The interface of every projection model and its result, for maximum likelihood and Stan alike."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from claimcast.core.parameters import Parameterized
from claimcast.projection.folds import Fold, FoldResult, FoldSettings
from claimcast.report.content import Report
from claimcast.report.result import Result


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """The capabilities of a model. Callers test these, and never the model's class."""

    bootstrap: bool = False
    """Its fit gets intervals from `bootstrap` and `simulate`."""
    sampling: bool = False
    """Its fit has posterior intervals, and supports checks, sensitivity studies and saving."""
    groups: bool = False
    """It fits several tables jointly."""
    bands: bool = True
    """It accepts age bands."""


@dataclass(frozen=True, kw_only=True)
class ProjectionModel(Parameterized, ABC):
    """A model of claims by age and year. A subclass declares `name` with `declare_name`.

    `fit(data, seed=, executor=, progress=)` returns a `ProjectionResult` with `converged`, `plot()`, and the
    tables `forecast(horizon)`, `total(horizon, exposure=)`, `summary()`, `fitted()` and `residuals()`.
    """

    name: str

    @property
    @abstractmethod
    def abilities(self) -> Abilities:
        """The capabilities of this model."""

    @abstractmethod
    def fit(self, data: Any, *, seed: int | None = None) -> Any: ...

    @abstractmethod
    def _forecast_fold(self, fold: Fold, settings: FoldSettings) -> FoldResult:
        """Return the forecast from one fold of a rolling comparison."""


class ProjectionResult(Result):
    """The base of the results that forecast a table by age and year."""

    _report_kind = "project report"

    @abstractmethod
    def _build_horizon_report(self, *, horizon: int, interval: float, noise: bool) -> Report:
        """Return the report. A simulation ignores `horizon` and `noise`, which it has fixed already."""

    def _build_report(self) -> Report:
        return build_horizon_report(self)


def build_horizon_report(
    result: ProjectionResult, *, horizon: int = 2, interval: float = 0.95, noise: bool = False
) -> Report:
    return result._build_horizon_report(horizon=horizon, interval=interval, noise=noise)


def forecast_fold(settings: FoldSettings, model: ProjectionModel, fold: Fold) -> FoldResult:
    return model._forecast_fold(fold, settings)
