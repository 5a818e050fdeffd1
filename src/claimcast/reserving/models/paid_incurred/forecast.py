"""Future payments and case reserves from the paid-incurred model's posterior draws."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from claimcast.bayes.model import FitState
from claimcast.core.arrays import Floats, Ints
from claimcast.core.seeds import create_generator
from claimcast.reserving.models.paid_incurred.effects import compute_adequacy_weights
from claimcast.reserving.models.paid_incurred.means import JointCellMeans
from claimcast.reserving.models.runoff.age_draws import AgeDraws
from claimcast.reserving.models.runoff.forecast import (
    RunoffForecast,
    apply_recoveries,
    build_forecasts,
    build_recovery_distribution,
    select_group_draws,
)
from claimcast.reserving.models.runoff.judgement.adjustments import AdjustedProjection
from claimcast.reserving.models.runoff.judgement.development import compute_tail_shares
from claimcast.reserving.models.runoff.means import CellMeans
from claimcast.reserving.projection import PaymentDraws


@dataclass(frozen=True, eq=False)
class JointForecast(RunoffForecast):
    means: JointCellMeans
    _case_draws: dict[str, Floats] = field(default_factory=dict, init=False)
    """Set by `simulate_ages`: the case reserves of "next_year" and "last_age", as origins by draws."""

    def apply_judgement(self) -> AdjustedProjection:
        adjusted = super().apply_judgement()
        uncertainty = adjusted.projection.uncertainty
        assert isinstance(uncertainty, PaymentDraws)
        uncertainty = replace(uncertainty, signals=self._draw_booked_cases(self._case_draws["next_year"]))
        self._case_draws.clear()
        return replace(adjusted, projection=replace(adjusted.projection, uncertainty=uncertainty))

    def simulate_ages(self) -> Iterator[AgeDraws]:
        """Yield the payments. Each depends on the opening case reserve, and the closing one on both."""
        means, rng = self.draw_shocked_means()
        assert isinstance(means, JointCellMeans)
        data, triangle, transition = self.data, self.data.triangle, means.joint.transition
        paid = means.repeat_by_draw(data.paid)
        case_ratios, next_year_cases = np.zeros((2, *paid.shape))
        latest_cases = means.repeat_by_draw(np.fmax(means.cases.amounts[:, -1], 0))
        for age, is_future in enumerate(data.is_future.T):
            origins = np.flatnonzero(is_future)
            is_first = ~data.is_future[origins, age - 1] | (age == 0)
            payment_strength = case_ratios[origins] ** transition.payment_power
            payment_strength[is_first] = means.compute_opening_strength(
                age, origins[is_first], transition.payment_power
            )
            case_strength = case_ratios[origins] ** transition.case_power
            case_strength[is_first] = means.compute_opening_strength(
                age, origins[is_first], transition.case_power
            )

            log_payment = means.compute_log_steady_payment(age, origins) + means.compute_log_factor(
                age, payment_strength
            )
            amounts = means.build_distribution(log_payment, age).draw_amounts(rng)
            log_steady_case = means.compute_log_steady_case(np.full(len(origins), age), origins)
            log_case = log_steady_case + means.compute_log_factor(age, case_strength, is_case=True)
            cases = means.build_case_distribution(age, log_case, log_payment, amounts).draw_amounts(rng)
            if means.cases.closing_age is not None and age >= means.cases.closing_age:
                cases[:] = 0
            case_ratios[origins] = cases * np.exp(-log_steady_case)
            latest_cases[origins] = means.size * cases
            within_year = origins[triangle.valuation[origins, age] <= triangle.latest_valuation + 12]
            next_year_cases[within_year] = latest_cases[within_year]

            amounts *= means.size if age < data.active_age_count else 0.0
            recoveries = build_recovery_distribution(means, self.grid.scaled_ages[age])
            apply_recoveries(amounts, paid, origins, recoveries, rng)
            yield AgeDraws(age, origins, amounts)

        # An origin that is past the last age without a case reserve there gets its expected one.
        age_count = len(triangle.ages)
        origins = np.flatnonzero(
            ~means.cases.is_observed[:, -1] & ~data.is_future[:, -1] & (data.exposure > 0)
        )
        log_steady_case = means.compute_log_steady_case(np.full(len(origins), age_count - 1), origins)
        strength = means.compute_opening_strength(age_count, origins, 1)
        latest_cases[origins] = means.size * np.exp(log_steady_case) * strength
        self._case_draws.update(next_year=next_year_cases, last_age=latest_cases)

    def simulate_tail(self, age_count: int) -> Iterator[AgeDraws]:
        means, data = self.means, self.data
        if data.judgement.tail != "case":
            steady_means = CellMeans(means.design, means.group_index, means.draws, means.dates, {})
            yield from RunoffForecast(steady_means, self.market_shocks, self.seed, self.pool).simulate_tail(
                age_count
            )
            return
        sd, origins = means.joint.model.case_tail_sd, np.flatnonzero(data.exposure > 0)
        rng = create_generator(self.seed, "case tail", data.triangle.group)
        cases = self._case_draws["last_age"][origins]
        common_errors, origin_errors = rng.standard_normal(cases.shape[1]), rng.standard_normal(cases.shape)
        amounts = (
            cases
            * self._compute_payout_ratio(origins[-1:])
            * np.exp(sd * (common_errors + origin_errors) - sd**2)
        )
        tail_amount = max(amounts.sum(axis=0).mean(), 1e-300)
        shares = compute_tail_shares(tail_amount, self.expected[:, -1].sum(), age_count)
        for age, share in enumerate(shares, len(data.triangle.ages)):
            yield AgeDraws(age, origins, share * amounts)

    def _compute_payout_ratio(self, newest_origin: Ints) -> Floats:
        """Return draws of the payments and closing case reserve over the last ages, per unit of opening one.

        These are the steady means of `newest_origin`, whose case reserves all have the latest adequacy.
        """
        means, last_age = self.means, len(self.data.triangle.ages) - 1
        first_age = max(last_age - max(round(means.joint.structure.late_share * last_age), 1), 0)
        opening, closing = (
            np.exp(means.compute_log_steady_case(np.array([age]), newest_origin))
            for age in (first_age, last_age)
        )
        payments = sum(
            np.exp(means.compute_log_steady_payment(age, newest_origin))
            for age in range(first_age + 1, min(last_age + 1, self.data.active_age_count))
        )
        return ((payments + closing) / np.maximum(opening, closing))[0]

    def _draw_booked_cases(self, next_year_cases: Floats) -> Floats | None:
        """Return next year's case reserves after a year's change in adequacy, as draws by open origins."""
        means, joint, is_future = self.means, self.means.joint, self.data.is_future
        if not means.cases.is_observed.any():
            return None
        multiplier = joint.compute_multipliers(means.stack_log_scales(joint.scales))[:, -1]
        group_sd = joint.model.adequacy_sd * np.sqrt(multiplier)
        market_errors, group_errors = (
            create_generator(self.seed, "adequacy", *purpose).standard_normal(means.draw_count)
            for purpose in (("market", self.pool), ("group", self.data.triangle.group))
        )
        origins = np.flatnonzero(is_future.any(axis=1))
        weights = compute_adequacy_weights(self.grid, joint.structure)[
            is_future[origins].argmax(axis=1), None
        ]
        log_changes = joint.model.market_adequacy_sd * market_errors + weights * group_sd * group_errors
        return (next_year_cases[origins] * np.exp(log_changes)).T


def build_joint_forecasts(state: FitState) -> dict[str, JointForecast]:
    """Return the forecast of each fitted group."""
    forecasts, paid_forecasts = {}, build_forecasts(state)
    for part, run in state.runs.items():
        joint = state.parts[part].joint
        for index, data in enumerate(joint.groups):
            paid = paid_forecasts[data.triangle.group]
            draws = select_group_draws(run.posterior, joint, index)
            means = JointCellMeans(paid.means.design, index, draws, paid.means.dates, {}, joint)
            forecasts[data.triangle.group] = JointForecast(means, paid.market_shocks, paid.seed, paid.pool)
    return forecasts


def replicate_case_reserves(means: JointCellMeans, rng: np.random.Generator) -> Floats:
    """Return replicates as draws by observations, each given the earlier values. A negative one is zero."""
    is_observed = means.cases.is_observed
    amounts = np.zeros((is_observed.sum(), means.draw_count))
    index_by_cell = is_observed.cumsum().reshape(is_observed.shape) - 1
    for age in range(is_observed.shape[1]):
        origins, distribution = means.build_observed_case_distribution(age)
        amounts[index_by_cell[origins, age]] = distribution.draw_amounts(rng)
    return means.size * amounts.T
