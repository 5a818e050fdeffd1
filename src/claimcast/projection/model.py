"""The base of the models that give a point estimate, and get their intervals from a bootstrap."""

from abc import abstractmethod
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure
from claimcast.core.messages import Message, Option
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Choice
from claimcast.core.workers import limit_blas_threads
from claimcast.inputs.ages.reader import as_age_period
from claimcast.projection.checks import check_fit
from claimcast.projection.contract import Abilities, ProjectionModel
from claimcast.projection.estimate import Estimate
from claimcast.projection.fit import ProjectionFit
from claimcast.projection.folds import Fold, FoldResult, FoldSettings
from claimcast.projection.simulation import simulate_replicates


@dataclass(frozen=True, kw_only=True)
class FrequentistModel(ProjectionModel):
    jump_off: str = parameter(
        Choice("fitted", "observed"),
        "The values of the last year from which the forecast starts.",
        default="fitted",
        label="Start",
    )

    @property
    def abilities(self) -> Abilities:
        """The capabilities of this model."""
        return Abilities(bootstrap=True)

    def fit(
        self,
        data: Any,
        *,
        weights: Any = None,
        seed: int | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> ProjectionFit:
        """Fit a table by age and year.

        Args:
            data: What `read_age_period` returns, or a path or a DataFrame for it to read.
            weights: A weight for each cell, ages by years. A cell with a weight of zero is excluded.
            seed, executor, progress: Accepted by every model. This fit is deterministic and ignores them.
        """
        return ProjectionFit(self, self._run_estimation(as_age_period(data), weights))

    @abstractmethod
    def _estimate_terms(self, table: AgePeriodTable, weights: Any) -> Estimate: ...

    def _run_estimation(self, table: AgePeriodTable, weights: Any = None) -> Estimate:
        with limit_blas_threads():  # the matrices are too small to gain from threads
            estimate = self._estimate_terms(table, weights)
        last_values = estimate.cells.observed[:, -1]
        is_unusable = np.isnan(last_values) | ((last_values <= 0) & (estimate.family.link != "identity"))
        if estimate.starts_from_observed and is_unusable.any():
            raise FitError(
                t"The forecast cannot start from the observed {table.years[-1]}, which is missing or zero "
                t"at {estimate.cells.format_ages(is_unusable)}. Use {Option('jump_off', 'fitted')}."
            )
        return estimate

    def _forecast_fold(self, fold: Fold, settings: FoldSettings) -> FoldResult:
        estimate = self._run_estimation(fold.table)
        likelihood = (type(estimate.family), estimate.cells.weights.tobytes())
        result = FoldResult(
            fold.build_forecast(),
            estimate.compute_statistics(),
            likelihood if estimate.has_likelihood else None,
        )
        values = estimate.compute_forecast(fold.horizon)[:, -1]
        if not estimate.converged:
            return replace(result, failure=estimate.convergence_failure)
        if not np.isfinite(values).all():
            return replace(result, failure=Failure(Message(f"The forecast of {self.name} is infinite.")))
        findings = tuple(check_fit(self.name, estimate))
        result = replace(result, forecast=fold.build_forecast(values), findings=findings)
        if settings.simulation is None:
            return result
        try:
            replicates = simulate_replicates(estimate, settings.simulation, settings.derive_seed(fold))
        except (FitError, InputError) as error:
            return replace(result, failure=Failure.from_error(error))
        draws = replicates.paths[:, :, -1]
        return replace(
            result,
            forecast=fold.build_forecast(values, draws, settings.probabilities),
            failed_replicates=settings.simulation.replicates - len(draws),
        )
