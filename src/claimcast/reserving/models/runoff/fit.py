"""The result of the run-off model."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from claimcast.bayes.checks.design import CheckSettings
from claimcast.bayes.model import FitState
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure, suppress_warnings
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.messages import Message, Option
from claimcast.core.validation import get_interval_probabilities
from claimcast.core.workers import limit_blas_threads
from claimcast.report.content import Plot, Report
from claimcast.report.style import with_plot_style
from claimcast.reserving.bayesian import BayesianReserveFit
from claimcast.reserving.models.factors.chain_ladder import ChainLadder
from claimcast.reserving.models.runoff import explanation, plots
from claimcast.reserving.models.runoff.assumptions import RunoffStructure
from claimcast.reserving.models.runoff.checks import (
    check_approximation,
    check_priors,
    standardize_calendar_steps,
)
from claimcast.reserving.models.runoff.design import Market
from claimcast.reserving.models.runoff.forecast import (
    RunoffForecast,
    build_forecasts,
    build_zero_projection,
    compute_expected_reserve,
    compute_net_square,
    replicate_payments,
)
from claimcast.reserving.models.runoff.judgement.adjustments import AdjustedProjection
from claimcast.reserving.models.runoff.judgement.plan import PLAN_COLUMNS
from claimcast.reserving.models.runoff.payment_data import build_payment_data
from claimcast.reserving.models.runoff.report import (
    build_tables,
    describe_assumptions,
    describe_chain_ladder_gaps,
)
from claimcast.reserving.projection import Outcomes, Projection
from claimcast.reserving.result import get_group_projections
from claimcast.reserving.tables import stack_groups

type AmountsByGroup = dict[str, dict[str, float]]
"""By group, an amount for each step of the bridge."""

REFIT_PARAMETERS = {"one-off": ("one_off",), "inflation": ("inflation_index", "future_inflation")}
"""The judgement that affects the fit itself, by its step in the bridge."""
EXPLANATION_CELL_BUDGET = 1_000_000
"""The product of cells and draws that the explanatory tables of all groups aim for."""
MIN_EXPLANATION_DRAWS = 200


class RunoffFit(BayesianReserveFit):
    """Reserves with their predictive distribution, the posterior behind them, and their explanation.

    `Runoff.fit` and `claimcast.load` return one. `reserves()`, `totals()`, `quantile()` and `cash_flows()`
    give the results. `bridge()`, `factors()`, `variance()` and `inflation()` explain them.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> table = cc.Runoff().fit(paid, seed=1, method="approximate").bridge()
    """

    _check_settings = CheckSettings(
        hints={"period": Message(t"If it will not recur, give it as {Option('one_off')}.")}
    )

    def factors(self, interval: float = 0.8) -> pd.DataFrame:
        """Return the implied link ratio from each age and the share paid by it, with the chain ladder's.

        A factor is that of the origins for which it is still in the future, and includes any benchmark. The
        last is the tail factor. Plans and extra inflation are not included.

        Args:
            interval: The probability between `lower` and `upper`, by default 0.8. It covers the uncertainty
                of the expected factor, not the process variance of one origin's payments.
        """
        probabilities = get_interval_probabilities(interval)
        return stack_groups(
            {group: self._build_factor_columns(group, probabilities) for group in self._get_fitted_groups()}
        )

    def bridge(self) -> pd.DataFrame:
        """Return the columns group, step and amount, which lead from the chain ladder to this reserve."""
        return self._bridge.copy()

    def variance(self) -> pd.DataFrame:
        """Return each group's variance by source: chance, pattern, drift, market, and any judgement.

        The column `variance` sums to the square of the reserve's sd, and `share` to 1. Judgement that narrows
        the range has a negative part.
        """
        columns = {}
        for group in self._get_fitted_groups():
            share_by_source = explanation.compute_variance_shares(
                self._forecasts[group], self._adjusted[group], 2 * self._explanation_draw_count
            )
            shares = np.array(list(share_by_source.values()))
            variance = self._projections[group].compute_sd() ** 2
            columns[group] = {"source": list(share_by_source), "variance": variance * shares, "share": shares}
        return stack_groups(columns)

    def inflation(self, interval: float = 0.8) -> pd.DataFrame:
        """Return the yearly `rate` at which payments of the same age have grown, and the `premium_growth`.

        The rate combines inflation and growth in volume, which a triangle cannot separate.

        Args:
            interval: The probability between `lower` and `upper`, by default 0.8.
        """
        probabilities = get_interval_probabilities(interval)
        return stack_groups(
            {
                group: explanation.build_trend_columns(
                    self._forecasts[group].data, self._compute_square(group), probabilities
                )
                for group in self._get_fitted_groups()
            }
        )

    @with_plot_style
    def plot_factors(self, group: str | None = None) -> Figure:
        """Plot the implied factors and the chain ladder's over the observed ratios, and the shares paid.

        Args:
            group: The group's name. It is required if there are several.
        """
        triangle = self._get_projection(group).triangle
        if triangle.group not in self._adjusted:
            raise InputError(f"Nothing has been paid in {triangle.group}, so it has no factors.")
        columns = self._build_factor_columns(triangle.group, get_interval_probabilities(0.8))
        return plots.plot_factors(pd.DataFrame(columns), triangle)

    @with_plot_style
    def plot_bridge(self, group: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the bridge as a waterfall.

        Args:
            group: The group's name. By default the sum over all groups.
            ax: Matplotlib axes to draw on, by default new ones.
        """
        bridge = self._bridge
        if group is None and len(self._group_projections.outcomes) > 1:
            if len(self._group_projections.get_summands()) > 1:
                raise InputError("The groups are on different bases, so there is no total. Name a group.")
            return plots.plot_waterfall(explanation.sum_bridge_steps(bridge), ax)
        rows = bridge[bridge["group"] == self._get_projection(group).triangle.group]
        return plots.plot_waterfall(rows.set_index("step")["amount"], ax)

    @property
    def _name(self) -> str:
        return "Run-off model"

    @property
    def _markets(self) -> Mapping[str, Market]:
        return self._state.parts

    @cached_property
    def _forecasts(self) -> Mapping[str, RunoffForecast]:
        """For each group that has a payment and was fitted."""
        return build_forecasts(self._state)

    @cached_property
    def _adjustment_outcomes(self) -> dict[str, AdjustedProjection | Failure]:
        """For each group that has a payment."""
        outcomes: dict[str, AdjustedProjection | Failure] = {
            group: failure
            for part, failure in self._state.failures.items()
            for group in self._get_groups(part)
        }
        for group, forecast in self._forecasts.items():
            try:
                outcomes[group] = forecast.apply_judgement()
            except FitError as error:
                outcomes[group] = Failure.from_error(error)
        return outcomes

    @cached_property
    def _adjusted(self) -> dict[str, AdjustedProjection]:
        outcomes = self._adjustment_outcomes
        return {group: outcome for group, outcome in outcomes.items() if not isinstance(outcome, Failure)}

    def _get_groups(self, part: str) -> list[str]:
        return [data.triangle.group for data in self._markets[part].groups]

    def _get_fitted_groups(self) -> Iterator[str]:
        """Yield the groups that have a pattern, in the order of the data."""
        return (group for group in self._projections if group in self._adjusted)

    def _project_groups(self) -> Outcomes:
        with limit_blas_threads():  # the matrices are small, so more threads only add contention
            return {group: self._project_group(group) for group in self._triangles}

    def _project_group(self, group: str) -> Projection | Failure:
        outcome, request = self._adjustment_outcomes.get(group), self._state.request
        if isinstance(outcome, Failure):
            return outcome
        if outcome is None:
            structure = RunoffStructure.from_mapping(self._state.structure)
            data = build_payment_data(self._triangles, group, self.model, structure)
            projection = build_zero_projection(data, math.prod(self._sample_shape))
        else:
            projection = outcome.projection
        if self.model.loss_ratio is not None and not projection.origin_columns:
            missing = np.full(len(projection.future.paid), np.nan)
            projection = replace(projection, origin_columns=dict.fromkeys(PLAN_COLUMNS, missing))
        if request.prior_only or projection.residuals is None:
            return projection
        means = self._forecasts[group].means
        findings = [*projection.findings, *check_priors(means, projection.residuals)]
        if request.method == "approximate":
            findings += check_approximation(means)
        return replace(projection, findings=tuple(findings))

    def _simulate_replicates(self, part: str, rng: np.random.Generator) -> Floats:
        return np.hstack(
            [replicate_payments(self._forecasts[group].means, rng) for group in self._get_groups(part)]
        )

    def _get_standardized_shocks(self, part: str) -> Mapping[str, Floats]:
        return standardize_calendar_steps(self._forecasts[self._get_groups(part)[0]].means)

    def _compute_mean_reserves(self, part: str) -> Mapping[str, Floats]:
        reserves = {}
        for group in self._get_groups(part):
            adjustment = sum(self._adjusted[group].steps.values()) if group in self._adjusted else 0
            expected = compute_expected_reserve(self._forecasts[group].means)
            reserves[group] = expected.reshape(self._sample_shape) + adjustment
        return reserves

    def _compute_mean_increments(self, group: str, draws: Ints) -> Floats:
        if group not in self._adjusted:
            return np.zeros((len(draws), *self._triangles[group].valuation.shape))
        square = np.moveaxis(self._forecasts[group].means.select_draws(draws).compute_square(), 2, 0)
        multipliers = self._adjusted[group].benchmark_multipliers
        return square if multipliers is None else square * multipliers

    @cached_property
    def _explanation_draw_count(self) -> int:
        cell_count = sum(forecast.data.is_future.size for forecast in self._forecasts.values())
        return max(
            EXPLANATION_CELL_BUDGET // cell_count, math.prod(self._sample_shape) // 5, MIN_EXPLANATION_DRAWS
        )

    def _compute_square(self, group: str) -> Floats:
        return compute_net_square(self._forecasts[group].means.thin_draws(self._explanation_draw_count))

    def _build_factor_columns(self, group: str, probabilities: tuple[float, float]) -> dict[str, Any]:
        return explanation.build_factor_columns(
            self._forecasts[group].data, self._compute_square(group), self._adjusted[group], probabilities
        )

    def _get_stored_tables(self) -> Mapping[str, pd.DataFrame]:
        return {} if self._state.request.prior_only else {"bridge": self._bridge}

    @cached_property
    def _bridge(self) -> pd.DataFrame:
        if "bridge" in self._state.stored_tables:
            return self._state.stored_tables["bridge"]
        return stack_groups(
            {
                group: {"step": list(steps), "amount": list(steps.values())}
                for group, steps in self._compute_bridge_steps().items()
            }
        )

    def _compute_bridge_steps(self) -> AmountsByGroup:
        chain_ladders, refit_changes = self._fit_chain_ladders(), self._compute_refit_changes()
        steps_by_group = {}
        for group, projection in self._projections.items():
            chain_ladder = chain_ladders.get(group)
            if group in self._adjusted:
                adjusted = self._adjusted[group]
                changes = {
                    step: by_group[group] for step, by_group in refit_changes.items() if group in by_group
                }
                reserves = self._compute_step_reserves(self._forecasts[group], adjusted)
                steps = explanation.add_judgement_steps(
                    explanation.compute_model_steps(reserves, chain_ladder, changes),
                    adjusted,
                    projection.reserve,
                    whole_origins=self._whole_origins,
                )
            elif chain_ladder:
                steps = {
                    explanation.START_STEP: chain_ladder.reserve,
                    explanation.NO_PAYMENTS_STEP: -chain_ladder.reserve,
                }
            else:
                steps = {explanation.MISSING_START_STEP: 0.0}
            steps_by_group[group] = steps
        return steps_by_group

    def _fit_chain_ladders(self) -> Mapping[str, Projection]:
        model = ChainLadder(whole_origins=self._whole_origins)
        try:
            with suppress_warnings():
                return get_group_projections(model.fit(self._triangles, progress=False)).projections
        except FitError:
            return {}

    def _compute_step_reserves(
        self, forecast: RunoffForecast, adjusted: AdjustedProjection
    ) -> dict[str, float]:
        return explanation.compute_step_reserves(forecast, adjusted, whole_origins=self._whole_origins)

    def _compute_refit_changes(self) -> dict[str, AmountsByGroup]:
        """Return, for each of `REFIT_PARAMETERS` in use, an approximate fit with it minus one without it."""
        model = self.model
        steps = [step for step, names in REFIT_PARAMETERS.items() if getattr(model, names[0]) is not None]
        if not steps:
            return {}
        changes, reserves_with = {}, self._approximate_step_reserves(model)
        for step in steps:
            model = replace(model, **dict.fromkeys(REFIT_PARAMETERS[step]))
            reserves_without = self._approximate_step_reserves(model)
            changes[step] = {
                group: {name: reserve - reserves_without[group][name] for name, reserve in reserves.items()}
                for group, reserves in reserves_with.items()
                if reserves_without.get(group, reserves) != reserves
            }
            reserves_with = reserves_without
        return changes

    def _approximate_step_reserves(self, model: Any) -> AmountsByGroup:
        reserves = {}
        for group, forecast in build_forecasts(self._resample_approximately(model)).items():
            with suppress(FitError):
                reserves[group] = self._compute_step_reserves(forecast, forecast.apply_judgement())
        return reserves

    def _resample_approximately(self, model: Any) -> FitState:
        """Return the approximate draws of `model` for the same data, seed and structure."""
        request = replace(
            self._state.request, method="approximate", chains=4, draws=None, pointwise=False, program=None
        )
        return replace(self._state, model=model, request=request, can_resample=True).resample()

    def _build_report(self) -> Report:
        report, markets = super()._build_report(), list(self._markets.values())
        if self._state.request.prior_only:
            assumptions = {**report.assumptions, **describe_assumptions(markets, None)}
            return self._add_posterior_sections(replace(report, assumptions=assumptions))
        inflation, is_single_group = self.inflation(), len(self._projections) == 1
        tables = build_tables(
            self.bridge(), self.variance(), self.factors(), inflation, is_single_group=is_single_group
        )
        if self.model.loss_ratio is not None:
            reserves = report.tables["reserves"]
            tables["reserves"] = replace(reserves, percent=(*reserves.percent, *PLAN_COLUMNS))
        has_total = self._group_projections.has_single_total
        bridge_group = None if has_total else self._largest_group
        subject = "the reserve" if has_total else f"the reserve of {bridge_group}"
        caption = f"Why {subject} differs from the chain ladder's"
        model_plots = {"bridge": Plot(partial(self.plot_bridge, bridge_group), caption)}
        gaps = describe_chain_ladder_gaps(self._bridge, has_total=has_total)
        if self._largest_group in self._adjusted:
            caption = "Implied factors" if is_single_group else f"Implied factors of {self._largest_group}"
            model_plots["factors"] = Plot(partial(self.plot_factors, self._largest_group), caption)
        report = replace(
            report,
            answer=report.answer + f" {gaps}" if gaps else report.answer,
            tables={**report.tables, **tables},
            plots={**report.plots, **model_plots},
            assumptions={**report.assumptions, **describe_assumptions(markets, inflation)},
        )
        return self._add_posterior_sections(report)
