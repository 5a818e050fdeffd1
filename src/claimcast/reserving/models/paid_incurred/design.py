"""The paid-incurred model's data as arrays. The observations are all payments, then all case reserves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit

from claimcast.core.arrays import Floats, Ints
from claimcast.reserving.models.paid_incurred.assumptions import CaseAssumptions, CaseStructure
from claimcast.reserving.models.paid_incurred.case_data import CaseData, build_case_data
from claimcast.reserving.models.paid_incurred.effects import (
    JOINT_SCALES,
    JOINT_VARIANCE_PARTS,
    PAYMENT_ONLY_EFFECTS,
    TRUST_EFFECTS,
    CaseEffect,
    build_group_case_effects,
    build_market_case_effects,
)
from claimcast.reserving.models.paid_incurred.transition import (
    Transition,
    blend_strength,
    compute_carryover,
    compute_log_drawdown,
)
from claimcast.reserving.models.runoff.assumptions import SD_RANGE
from claimcast.reserving.models.runoff.design import Design, Loadings, Market, Observations
from claimcast.reserving.models.runoff.distribution import PaymentDistribution
from claimcast.reserving.models.runoff.effects import Effect, Layer, VarianceMultipliers

ULTIMATE_AGE_MONTHS = 12_000
ADEQUACY_SCALE_INDEX = JOINT_SCALES.index("adequacy_scale")
CASE_NOISE_INDEX = JOINT_SCALES.index("case_noise")


class Dependencies(NamedTuple):
    """For each observation, the others on which its mean depends. Without one, the index is its own."""

    opening_index: Ints
    """The opening case reserve."""
    carryover: Floats
    """1 if that is at the previous age, less across a gap, and 0 if there is none."""
    log_odds: Floats
    power: Floats
    payment_index: Ints
    """For a case reserve, the payment in the same cell."""


class Tangent(NamedTuple):
    """The linearised log means: an offset, and the slopes in the summed effects of each related cell."""

    offset: Floats
    cell_slope: Floats
    opening_slope: Floats
    payment_slope: Floats
    trust_slope: Floats


@dataclass(frozen=True, eq=False)
class JointDesign(Design):
    model: CaseAssumptions
    cases: Sequence[CaseData]
    structure: CaseStructure
    tangent: Tangent | None = None
    """With a tangent, offsets and loadings give the log means. Without one, the steady log means."""

    scales: ClassVar[tuple[str, ...]] = JOINT_SCALES
    noise_shares: ClassVar[tuple[float, ...]] = (1, 0, 0, 0, 0.5)
    # The first axis changes the payments' noise, and keeps that of the case reserves constant.
    scale_axes: ClassVar[Floats] = np.eye(len(JOINT_SCALES)) - np.eye(len(JOINT_SCALES), k=CASE_NOISE_INDEX)

    @cached_property
    def paid(self) -> Design:
        """The run-off design of the payments alone."""
        return Design(self.model, self.groups, self.grid, self.curve)

    @cached_property
    def market_layer(self) -> Layer:
        case_effects = build_market_case_effects(self.model, self.grid, self.structure)
        return Layer((*self.paid.market_layer.effects, *case_effects))

    @cached_property
    def group_layer(self) -> Layer:
        case_effects = build_group_case_effects(self.model, self.grid, self.structure)
        return Layer((*self.paid.group_layer.effects, *case_effects), JOINT_VARIANCE_PARTS)

    @cached_property
    def transition(self) -> Transition:
        return Transition.from_grid(self.model, self.grid, self.structure)

    @cached_property
    def payout_shares(self) -> Floats:
        """Ages by ages: when the base curve pays what is open at each age. The last age maps to itself."""
        shares = np.triu(np.tile(self.grid.shares, (len(self.curve), 1)), 1)
        shares[-1, -1] = 1
        return shares / shares.sum(axis=1, keepdims=True)

    @cached_property
    def log_case_curve(self) -> Floats:
        """The base curve of the case reserves by age: a share of the losses that are incurred and unpaid."""
        grid = self.grid
        shares = replace(grid, age_months=np.append(grid.age_months, ULTIMATE_AGE_MONTHS)).shares
        unexpired = np.maximum(1 - grid.age_months / grid.origin_months, 0)
        unpaid = shares[::-1].cumsum()[::-1][1:] - unexpired
        return np.log(self.structure.case_share * unpaid / shares[:-1].sum())

    @cached_property
    def steady_observations(self) -> Observations:
        """With the offsets of the steady means. A case reserve's `age` is a row after those of `spans`."""
        grid, parts = self.grid, [self.paid.observations]
        for group_index, (data, cases) in enumerate(zip(self.groups, self.cases, strict=True)):
            origins, ages = np.nonzero(cases.is_observed)
            dates = data.triangle.valuation[origins, ages]
            parts.append(
                Observations(
                    group=np.full(len(ages), group_index),
                    amount=cases.amounts[origins, ages] / self.paid.sizes[group_index],
                    offset=data.compute_log_exposure(origins, dates) + self.log_case_curve[ages],
                    log_age=np.log(grid.scaled_ages[ages]),
                    origin=grid.get_origin_indices(data.triangle)[origins],
                    age=len(self.paid.spans) + ages,
                    period=np.searchsorted(grid.periods, dates),
                    is_one_off=np.zeros(len(ages), dtype=bool),
                )
            )
        return Observations.concatenate_parts(parts)

    @cached_property
    def observations(self) -> Observations:
        if self.tangent is None:
            return self.steady_observations
        return self.steady_observations._replace(offset=self.tangent.offset)

    @property
    def payment_count(self) -> int:
        """The number of observations that are payments, including zero and negative ones."""
        return len(self.paid.observations.group)

    @cached_property
    def dependencies(self) -> Dependencies:
        transition, log_decay = self.transition, self.transition.compute_log_decay()
        payment_parts: list[Dependencies] = []
        case_parts: list[Dependencies] = []
        payment_start, case_start = 0, self.payment_count
        for data, cases in zip(self.groups, self.cases, strict=True):
            case_origins, case_ages = np.nonzero(cases.is_observed)
            payment_indices = payment_start + np.arange(len(data.amounts))
            case_indices = case_start + np.arange(len(case_ages))
            payment_start += len(payment_indices)
            case_start += len(case_indices)

            payment_by_cell, case_by_cell = np.full((2, *cases.amounts.shape), -1)
            is_single_age = data.first_ages == data.last_ages
            payment_by_cell[data.origins[is_single_age], data.last_ages[is_single_age]] = payment_indices[
                is_single_age
            ]
            case_by_cell[case_origins, case_ages] = case_indices

            opening_ages = cases.opening_ages[data.origins, data.first_ages]
            payment_parts.append(
                Dependencies(
                    opening_index=np.where(
                        opening_ages < 0, payment_indices, case_by_cell[data.origins, opening_ages]
                    ),
                    carryover=compute_carryover(log_decay, opening_ages, data.first_ages),
                    log_odds=transition.payment_log_odds[data.first_ages],
                    power=np.full(len(payment_indices), transition.payment_power),
                    payment_index=payment_indices,
                )
            )
            opening_ages = cases.opening_ages[case_origins, case_ages]
            cell_payments = payment_by_cell[case_origins, case_ages]
            case_parts.append(
                Dependencies(
                    opening_index=np.where(
                        opening_ages < 0, case_indices, case_by_cell[case_origins, opening_ages]
                    ),
                    carryover=compute_carryover(log_decay, opening_ages, case_ages),
                    log_odds=transition.case_log_odds[case_ages],
                    power=np.full(len(case_indices), transition.case_power),
                    payment_index=np.where(cell_payments < 0, case_indices, cell_payments),
                )
            )
        return Dependencies(*map(np.concatenate, zip(*payment_parts, *case_parts, strict=True)))

    def build_observation_table(self) -> pd.DataFrame:
        rows = [
            (
                data.triangle.group,
                data.triangle.origins[origin],
                data.triangle.ages[age],
                cases.amounts[origin, age],
            )
            for data, cases in zip(self.groups, self.cases, strict=True)
            for origin, age in np.argwhere(cases.is_observed).tolist()
        ]
        table = self.paid.build_observation_table()
        if rows:
            table = pd.concat([table, pd.DataFrame(rows, columns=table.columns)], ignore_index=True)
        table.insert(1, "measure", np.where(table.index < self.payment_count, "payments", "case reserves"))
        return table

    def get_case_mixing(self, effect: Effect) -> Floats:
        """Return the weights, as ages by ages, with which a case reserve averages `effect` over the ages."""
        return np.eye(len(self.curve)) if isinstance(effect, CaseEffect) else self.payout_shares

    def compute_case_weights(self, effect: Effect) -> Floats:
        """Return the coefficient of `effect` in a case reserve by age: the mean over its later payments."""
        if effect.name in PAYMENT_ONLY_EFFECTS:
            return np.zeros(len(self.curve))
        return self.get_case_mixing(effect) @ effect.weight

    def build_basis(self, effect: Effect) -> Floats:
        if effect.axis != "age":
            return effect.basis
        payment_rows = self.paid.build_basis(effect)
        if isinstance(effect, CaseEffect) and effect.name not in TRUST_EFFECTS:
            payment_rows = np.zeros_like(payment_rows)
        return np.vstack([payment_rows, self.get_case_mixing(effect) @ effect.basis])

    def build_weights(self, effect: Effect) -> Floats:
        """Return the coefficient of `effect` in each observation's steady log mean."""
        is_case_effect = isinstance(effect, CaseEffect)
        payment_weights = np.zeros(self.payment_count) if is_case_effect else self.paid.build_weights(effect)
        case_ages = self.steady_observations.age[self.payment_count :] - len(self.paid.spans)
        return np.append(payment_weights, self.compute_case_weights(effect)[case_ages])

    def build_loadings(self, layer: Layer) -> Loadings:
        steady, dependencies, tangent = super().build_loadings(layer), self.dependencies, self.tangent
        if tangent is None:
            return steady
        rows = []
        for effect, indices, weights in zip(layer.effects, steady.indices, steady.weights, strict=True):
            cell_weights = (
                tangent.trust_slope if effect.name in TRUST_EFFECTS else tangent.cell_slope * weights
            )
            for related, slope in (
                (dependencies.opening_index, tangent.opening_slope),
                (dependencies.payment_index, tangent.payment_slope),
            ):
                related_weights = slope * weights[related]
                if np.array_equal(indices[related], indices):  # each row costs time, so equal ones are merged
                    cell_weights = cell_weights + related_weights
                elif related_weights.any():
                    rows.append((indices[related], related_weights))
            rows.append((indices, cell_weights))
        row_indices, row_weights = zip(*rows, strict=True)
        return Loadings(steady.basis, np.array(row_indices), np.array(row_weights))

    def linearize_at(self, market_terms: Floats, group_terms: Floats) -> JointDesign:
        log_steady, trust = (
            draws[0] for draws in self._compute_steady_means(market_terms[None], group_terms[:, None])
        )
        observations = self.steady_observations
        opening_index, carryover, _, power, payment_index = self.dependencies
        share, strength, log_mean = self._apply_transition(log_steady, trust)
        factor, means = blend_strength(carryover * share, strength), np.exp(log_mean)
        opening_slope = -carryover * share * power * strength / factor
        trust_slope = carryover * share * (1 - share) * (strength - 1) / factor

        # The chain rule through the drawdown
        drawdown = np.where(payment_index != np.arange(len(means)), self.transition.drawdown, 0)
        payment_means, payments = means[payment_index], np.maximum(observations.amount[payment_index], 0)
        payment_slope = drawdown * payment_means / (means + payment_means)
        cell_slope = 1 + drawdown * (means / (means + payment_means) - means / (means + payments))
        opening_slope = cell_slope * opening_slope + payment_slope * opening_slope[payment_index]
        trust_slope = cell_slope * trust_slope + payment_slope * trust_slope[payment_index]

        effects = log_steady - observations.offset
        linear_part = (
            cell_slope * effects
            + opening_slope * effects[opening_index]
            + payment_slope * effects[payment_index]
        )
        offset = self._apply_drawdown(log_mean) - linear_part - trust_slope * trust
        linearized = replace(
            self, tangent=Tangent(offset, cell_slope, opening_slope, payment_slope, trust_slope)
        )
        # Share the cached properties that do not depend on the tangent.
        vars(linearized).update(
            {name: value for name, value in vars(self).items() if name not in ("tangent", "observations")}
        )
        return linearized

    def compute_log_means(self, market_terms: Floats, group_terms: Floats) -> Floats:
        _, _, log_mean = self._apply_transition(*self._compute_steady_means(market_terms, group_terms))
        return self._apply_drawdown(log_mean)

    @cached_property
    def scale_priors(self) -> Floats:
        priors = (self.model.adequacy_scale_prior, self.model.case_noise_prior)
        moments = np.array([(prior.log_mean, prior.log_sd) for prior in priors]).T
        return np.dstack([self.paid.scale_priors, np.repeat(moments[:, None], len(self.groups), axis=1)])

    def compute_multipliers(self, log_scales: Floats) -> Floats:
        """Append the adequacy multiplier, in which the adequacy scale has the role of the drift scale."""
        substituted = log_scales[..., [0, 1, ADEQUACY_SCALE_INDEX]]
        adequacy = VarianceMultipliers.from_scales(self.model, self.grid.structure, substituted).drift
        return np.concatenate([self.paid.compute_multipliers(log_scales), adequacy[..., None]], axis=-1)

    def build_case_distribution(
        self, log_mean: Floats, log_noise: Floats, log_age: Floats
    ) -> PaymentDistribution:
        """Return the distribution of a case reserve. Its noise is proportional to the step between ages."""
        log_step_noise = log_noise + np.log(self.transition.step_years)
        return PaymentDistribution.from_mean(self.case_assumptions, log_mean, log_step_noise, log_age)

    def compute_log_likelihood(self, log_mean: Floats, log_scales: Floats) -> Floats:
        observations, cases = self.steady_observations, slice(self.payment_count, None)
        log_noise = (log_scales[..., 0] + log_scales[..., CASE_NOISE_INDEX])[..., observations.group[cases]]
        distribution = self.build_case_distribution(
            log_mean[..., cases], log_noise, observations.log_age[cases]
        )
        payment_densities = self.paid.compute_log_likelihood(log_mean[..., : self.payment_count], log_scales)
        case_densities = distribution.compute_log_density(observations.amount[cases])
        return np.concatenate([payment_densities, case_densities], axis=-1)

    @cached_property
    def case_assumptions(self) -> CaseAssumptions:
        """`model` with the parameters of the payment distribution replaced by those for case reserves."""
        model = self.model
        min_variation = max(model.case_least_variation * np.sqrt(self.transition.step_years), SD_RANGE[0])
        return replace(model, claim_growth=model.case_claim_growth, least_variation=min_variation)

    @cached_property
    def _steady_loadings(self) -> tuple[Loadings, Loadings]:
        return super().build_loadings(self.market_layer), super().build_loadings(self.group_layer)

    def _compute_steady_means(self, market_terms: Floats, group_terms: Floats) -> tuple[Floats, Floats]:
        """Return the steady log means and the trust, as draws by observations."""
        observations = self.steady_observations
        log_steady = observations.sum_effects(*self._steady_loadings, market_terms, group_terms)
        trust = market_terms[:, -1:] + group_terms[observations.group, :, -1].T  # each layer's last term
        return log_steady, trust

    def _apply_transition(self, log_steady: Floats, trust: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the dependent share, the opening case reserve's strength, and the resulting log mean."""
        opening_index, carryover, log_odds, power, _ = self.dependencies
        opening_amounts = np.maximum(self.steady_observations.amount[opening_index], 0)
        strength = (opening_amounts * np.exp(-log_steady[..., opening_index])) ** power
        share = expit(log_odds + trust)
        return share, strength, log_steady + np.log(blend_strength(carryover * share, strength))

    def _apply_drawdown(self, log_mean: Floats) -> Floats:
        indices, means = self.dependencies.payment_index, np.exp(log_mean)
        payments = self.steady_observations.amount[indices]
        change = compute_log_drawdown(means, means[..., indices], payments, self.transition.drawdown)
        return log_mean + np.where(indices == np.arange(len(indices)), 0, change)


@dataclass(frozen=True, eq=False)
class JointMarket(Market):
    """A market with each group's case reserves. Its `design` is of the payments alone."""

    model: CaseAssumptions
    cases: Sequence[CaseData]
    case_structure: CaseStructure

    @classmethod
    def from_market(cls, market: Market, model: CaseAssumptions, structure: CaseStructure) -> Self:
        groups, cases_by_group = [], []
        for data in market.groups:
            cases, judgement = build_case_data(data, structure, market.structure.rounding), data.judgement
            if judgement.tail == "case" and (cases.closing_age is not None or not cases.is_observed.any()):
                judgement = replace(judgement, tail=None)
            groups.append(replace(data, judgement=judgement, findings=(*data.findings, *cases.findings)))
            cases_by_group.append(cases)
        return cls(
            model, market.structure, groups, market.pool, market.has_group_axis, cases_by_group, structure
        )

    @cached_property
    def joint(self) -> JointDesign:
        paid = self.design
        return JointDesign(self.model, self.groups, paid.grid, paid.curve, self.cases, self.case_structure)
