"""The expected payment and case reserve of any cell, conditional on the observed case reserves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from claimcast.core.arrays import Floats, Ints
from claimcast.reserving.models.paid_incurred.case_data import CaseData
from claimcast.reserving.models.paid_incurred.design import JointDesign
from claimcast.reserving.models.paid_incurred.transition import (
    blend_strength,
    compute_carryover,
    compute_log_drawdown,
)
from claimcast.reserving.models.runoff.distribution import PaymentDistribution
from claimcast.reserving.models.runoff.effects import Effect
from claimcast.reserving.models.runoff.means import CellMeans


@dataclass(frozen=True, eq=False)
class JointCellMeans(CellMeans):
    """`design` is of the payments alone. `draws` also has the scales and effects of `joint`."""

    joint: JointDesign

    @property
    def cases(self) -> CaseData:
        return self.joint.cases[self.group_index]

    @cached_property
    def trust(self) -> Floats:
        return self.draws["market_trust"] + self.draws["trust"]

    def compute_log_mean(self, age: int, origins: Ints, delay_months: int = 0) -> Floats:
        """Return the log mean payment. It omits the small effect of noise in unobserved case reserves."""
        strength = self.compute_opening_strength(age, origins, self.joint.transition.payment_power)
        return self.compute_log_steady_payment(age, origins, delay_months) + self.compute_log_factor(
            age, strength
        )

    def compute_log_steady_payment(self, age: int, origins: Ints, delay_months: int = 0) -> Floats:
        return super().compute_log_mean(age, origins, delay_months)

    def compute_log_factor(self, age: int, strength: Floats, *, is_case: bool = False) -> Floats:
        """Return the log of the factor that the opening `strength` applies to a payment or a case reserve."""
        transition = self.joint.transition
        log_odds = (transition.case_log_odds if is_case else transition.payment_log_odds)[age]
        return np.log(blend_strength(expit(log_odds + self.trust), strength))

    def compute_opening_strength(self, age: int, origins: Ints, power: float) -> Floats:
        """Return the opening strength at `age` from the last observed case reserve, as origins by draws."""
        opening_ages = self.cases.opening_ages[origins, age]
        carryover = compute_carryover(self._log_decay, opening_ages, age)
        ages = np.maximum(opening_ages, 0)
        amounts = np.fmax(self.cases.amounts[origins, ages], 0)[:, None] / self.size
        return blend_strength(
            carryover, (amounts * np.exp(-self.compute_log_steady_case(ages, origins))) ** power
        )

    def compute_log_steady_case(self, ages: Ints, origins: Ints) -> Floats:
        """Return cells by draws, in the group's unit. Future adequacy is that of the latest period."""
        dates = self.data.triangle.valuation[origins, ages]
        indices_by_axis = self._get_axis_indices(origins, ages, dates)
        log_mean = self.repeat_by_draw(
            self.data.compute_log_exposure(origins, dates) + self.joint.log_case_curve[ages]
        )
        for effect, weights, values in self._case_paths:
            log_mean += (
                weights[ages, None] * values[np.minimum(indices_by_axis[effect.axis], len(values) - 1)]
            )
        return log_mean

    def build_case_distribution(
        self, age: int, log_mean: Floats, log_payment_mean: Floats, payments: Floats
    ) -> PaymentDistribution:
        """Return the distribution of the case reserves at `age`, given the same cells' `payments`."""
        drawdown = self.joint.transition.drawdown
        change = compute_log_drawdown(np.exp(log_mean), np.exp(log_payment_mean), payments, drawdown)
        log_noise = self.log_noise + np.log(self.draws["case_noise"])
        return self.joint.build_case_distribution(
            log_mean + change, log_noise, np.log(self.design.grid.scaled_ages[age])
        )

    def build_observed_case_distribution(self, age: int) -> tuple[Ints, PaymentDistribution]:
        """Return the origins with a case reserve at `age`, and its distribution given the earlier values."""
        data, origins = self.data, np.flatnonzero(self.cases.is_observed[:, age])
        strength = self.compute_opening_strength(age, origins, self.joint.transition.case_power)
        log_mean = self.compute_log_steady_case(np.full(len(origins), age), origins)
        log_mean += self.compute_log_factor(age, strength, is_case=True)
        log_payment_mean = self.compute_log_mean(age, origins)
        observed = np.full(len(data.paid), np.nan)
        mask = (data.first_ages == age) & (data.last_ages == age)
        observed[data.origins[mask]] = data.amounts[mask] / self.size
        payments = np.where(
            np.isnan(observed[origins, None]), np.exp(log_payment_mean), observed[origins, None]
        )
        return origins, self.build_case_distribution(age, log_mean, log_payment_mean, payments)

    @cached_property
    def _log_decay(self) -> Floats:
        return self.joint.transition.compute_log_decay(self.trust)

    @cached_property
    def _case_paths(self) -> list[tuple[Effect, Floats, Floats]]:
        """Each effect on the case reserves, with its weights by age and its values along its axis."""
        joint, paths = self.joint, []
        for effect in (*joint.market_layer.effects, *joint.group_layer.effects):
            weights = joint.compute_case_weights(effect)
            if not weights.any():
                continue
            values, variance = self._build_path(effect)
            if variance is not None:
                values = values - variance / 2
            if effect.axis == "age":
                values = joint.get_case_mixing(effect) @ values
            paths.append((effect, weights, values))
        return paths
