"""The result of the paid-incurred model."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from claimcast.core.arrays import Floats
from claimcast.core.findings import Failure, suppress_warnings
from claimcast.core.messages import Message
from claimcast.core.validation import get_interval_probabilities
from claimcast.report.content import Report
from claimcast.report.table_format import format_amount
from claimcast.reserving.models.paid_incurred.checks import check_case_reserves
from claimcast.reserving.models.paid_incurred.forecast import (
    JointForecast,
    build_joint_forecasts,
    replicate_case_reserves,
)
from claimcast.reserving.models.paid_incurred.report import (
    ADEQUACY_COLUMNS,
    add_case_sections,
    build_adequacy_columns,
)
from claimcast.reserving.models.runoff.explanation import LAST_MODEL_STEP, UNEXPIRED_STEP, add_judgement_steps
from claimcast.reserving.models.runoff.fit import AmountsByGroup, RunoffFit
from claimcast.reserving.models.runoff.model import Runoff
from claimcast.reserving.projection import Projection
from claimcast.reserving.tables import stack_groups

FORECAST_PARAMETERS = (
    "tail",
    "to_age",
    "loss_ratio",
    "extra_inflation",
    "benchmark_factors",
    "benchmark_shares",
    "benchmark_strength",
)
"""The judgement that adjusts the forecast without affecting the fit."""


class PaidIncurredFit(RunoffFit):
    """Reserves from payments and case reserves together, with every method of a `RunoffFit`.

    `PaidIncurred.fit` and `claimcast.load` return one. `reserve` is all that is unpaid, and the columns
    `case` and `ibnr` split it. `bridge()` has a step for the effect of the case reserves, and `adequacy()`
    shows how their strength has changed.

    Example:
        >>> both = cc.read_triangles(
        ...     cc.example_path("schedule_p_five_lines"), columns={"incurred": "cumulative_incurred"}
        ... ).as_of(1997)
        >>> table = cc.PaidIncurred().fit(both, seed=1, method="approximate").totals()
    """

    def adequacy(self, interval: float = 0.8) -> pd.DataFrame:
        """Return how strongly each group reserved in each calendar period, relative to its average.

        An `adequacy` of 0.1 means that the same future payments had case reserves 10% higher. The model
        corrects for that before it uses them. A steady trend is hard to distinguish from a change in the
        pattern.

        Args:
            interval: The probability between `lower` and `upper`, by default 0.8.
        """
        probabilities = get_interval_probabilities(interval)
        columns = {
            group: build_adequacy_columns(self._forecasts[group].means, probabilities)
            for group in self._projections
            if self._has_cases(group)
        }
        return (
            stack_groups(columns) if columns else pd.DataFrame(columns=["group", "period", *ADEQUACY_COLUMNS])
        )

    @property
    def _name(self) -> str:
        return "Paid-incurred model"

    @cached_property
    def _forecasts(self) -> Mapping[str, JointForecast]:
        return build_joint_forecasts(self._state)

    def _has_cases(self, group: str) -> bool:
        return group in self._forecasts and bool(self._forecasts[group].means.cases.is_observed.any())

    def _project_group(self, group: str) -> Projection | Failure:
        outcome = super()._project_group(group)
        if isinstance(outcome, Failure):
            return outcome
        if group not in self._forecasts and (open_total := np.nansum(outcome.future.case)) > 0:
            return Failure(
                Message(
                    f"Nothing has been paid, so the cost of case reserves of {format_amount(open_total)} "
                    "cannot be estimated. Use them as the reserve, or estimate it from the exposure."
                )
            )
        if not self._has_cases(group) or self._state.request.prior_only:
            return outcome
        means = self._forecasts[group].means
        case_weight = float(expit(logit(self.model.case_weight) + means.trust).mean())
        return replace(
            outcome,
            findings=(*outcome.findings, *check_case_reserves(means)),
            total_columns={**outcome.total_columns, "case_weight": case_weight},
        )

    def _simulate_replicates(self, part: str, rng: np.random.Generator) -> Floats:
        payments = super()._simulate_replicates(part, rng)
        cases = [
            replicate_case_reserves(self._forecasts[group].means, rng) for group in self._get_groups(part)
        ]
        return np.hstack([payments, *cases])

    def _compute_mean_reserves(self, part: str) -> Mapping[str, Floats]:
        """Shift the draws to the simulated mean, which includes the noise of future case reserves."""
        reserves = dict(super()._compute_mean_reserves(part))
        for group, draws in reserves.items():
            if group in self._adjusted:
                reserves[group] = draws + self._adjusted[group].projection.reserve - draws.mean()
        return reserves

    def _compute_bridge_steps(self) -> AmountsByGroup:
        """Return the steps of the payments alone, then the case reserves, then the forecast's adjustments."""
        paid_steps = {
            group: dict(zip(rows["step"], rows["amount"], strict=True))
            for group, rows in self._fit_payments().bridge().groupby("group", sort=False)
        }
        steps_by_group = {}
        for group, projection in self._projections.items():
            steps = paid_steps.get(group, {})
            if group in self._adjusted:
                adjusted = self._adjusted[group]
                steps.pop(UNEXPIRED_STEP, None)
                joint_reserve = self._compute_step_reserves(self._forecasts[group], adjusted)[LAST_MODEL_STEP]
                steps["case reserves"] = joint_reserve - sum(steps.values())
                steps = add_judgement_steps(
                    steps, adjusted, projection.reserve, whole_origins=self._whole_origins
                )
            steps_by_group[group] = steps
        return steps_by_group

    def _fit_payments(self) -> RunoffFit:
        """Return the run-off model's approximate fit to the same payments, without `FORECAST_PARAMETERS`."""
        arguments = {entry.name: getattr(self.model, entry.name) for entry in fields(Runoff)}
        arguments.update(dict.fromkeys(FORECAST_PARAMETERS))
        model = Runoff(**arguments)
        with suppress_warnings():
            fit: RunoffFit = self._resample_approximately(model).build_fit()
        return fit

    def _build_report(self) -> Report:
        adequacy = None if self._state.request.prior_only else self.adequacy()
        return add_case_sections(super()._build_report(), self.model, adequacy)
