"""The run-off model's data as arrays: the markets, their observations and the loadings on the effects."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import entr

from claimcast.bayes.model import SINGLE_PART
from claimcast.containers.triangle import Triangles
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import FitError
from claimcast.reserving.models.runoff.assumptions import RunoffAssumptions, RunoffStructure
from claimcast.reserving.models.runoff.distribution import PaymentDistribution
from claimcast.reserving.models.runoff.effects import (
    SCALES,
    Effect,
    Layer,
    VarianceMultipliers,
    build_group_layer,
    build_market_layer,
)
from claimcast.reserving.models.runoff.grid import Grid, get_grid_key
from claimcast.reserving.models.runoff.payment_data import PaymentData, build_payment_data

MAX_AXIS_LENGTH = 120


class Loadings(NamedTuple):
    """A layer adds `(weights * (basis @ terms)[indices]).sum(axis=0)` to the observations' log means."""

    basis: Floats
    indices: Ints
    weights: Floats


class Observations(NamedTuple):
    """The payments of all groups, ordered by group. Amounts are in units of each group's size."""

    group: Ints
    amount: Floats
    offset: Floats
    log_age: Floats
    origin: Ints
    age: Ints
    """A row index of `Design.spans`."""
    period: Ints
    is_one_off: Bools

    @classmethod
    def concatenate_parts(cls, parts: Iterable[Observations]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def sum_effects(
        self, market_loadings: Loadings, group_loadings: Loadings, market_terms: Floats, group_terms: Floats
    ) -> Floats:
        """Return the offsets plus both layers, as draws by observations.

        `market_terms` is draws by terms, and `group_terms` is groups by draws by terms.
        """
        total = np.tile(self.offset, (len(market_terms), 1))
        for terms, loadings, group in (
            (market_terms[None], market_loadings, np.zeros_like(self.group)),
            (group_terms, group_loadings, self.group),
        ):
            values = terms @ loadings.basis.T
            for indices, weights in zip(loadings.indices, loadings.weights, strict=True):
                total += weights * values[group, :, indices].T
        return total


@dataclass(frozen=True, eq=False)
class Design:
    model: RunoffAssumptions
    groups: Sequence[PaymentData]
    grid: Grid
    curve: Floats
    """The shares by age with which a payment across a gap is split."""

    scales: ClassVar[tuple[str, ...]] = SCALES
    noise_shares: ClassVar[tuple[float, ...]] = (1, 0, 0)
    """For each scale, the share of the observations whose noise it multiplies."""
    scale_axes: ClassVar[Floats] = np.eye(len(SCALES))
    """Each row is a direction in the log scales. The posterior is nearly independent along these."""

    @cached_property
    def market_layer(self) -> Layer:
        return build_market_layer(self.model, self.grid)

    @cached_property
    def group_layer(self) -> Layer:
        observations = self.observations
        return build_group_layer(
            self.model, self.grid, np.unique(observations.period[observations.is_one_off])
        )

    @cached_property
    def sizes(self) -> Floats:
        """Each group's approximate total for one year of business, which is the unit of its amounts."""
        stored_sizes = self.grid.structure.sizes
        return np.array(
            [stored_sizes.get(data.triangle.group) or self._estimate_size(data) for data in self.groups]
        )

    def _estimate_size(self, data: PaymentData) -> float:
        cumulative_shares = np.append(0, self.grid.shares.cumsum())
        shares = cumulative_shares[data.last_ages + 1] - cumulative_shares[data.first_ages]
        return float(np.maximum(data.amounts, 0).sum() / (data.exposure[data.origins] @ shares))

    @cached_property
    def spans(self) -> Floats:
        """The split of a payment by age, with a row for each age and then for each span across a gap."""
        first_ages, last_ages = np.array(list(self._row_by_span)).T
        ages = np.arange(len(self.curve))
        shares = np.where((ages >= first_ages[:, None]) & (ages <= last_ages[:, None]), self.curve, 0)
        return shares / shares.sum(axis=1, keepdims=True)

    @cached_property
    def _row_by_span(self) -> dict[tuple[int, int], int]:
        gaps = {
            (first_age, last_age)
            for data in self.groups
            for first_age, last_age in zip(data.first_ages, data.last_ages, strict=True)
            if first_age < last_age
        }
        single_ages = [(age, age) for age in range(len(self.curve))]
        return {span: row for row, span in enumerate([*single_ages, *sorted(gaps)])}

    @cached_property
    def observations(self) -> Observations:
        grid, spans, parts = self.grid, self.spans, []
        # Across a gap, the log of the summed means is linearised in the effects around `curve`.
        log_shares = spans @ np.log(grid.shares) + entr(spans).sum(axis=1)
        for group_index, data in enumerate(self.groups):
            origins = grid.get_origin_indices(data.triangle)[data.origins]
            rows = np.array(
                [self._row_by_span[span] for span in zip(data.first_ages, data.last_ages, strict=True)]
            )
            dates = grid.starts[origins] + (spans @ grid.age_months)[rows]
            parts.append(
                Observations(
                    group=np.full(len(origins), group_index),
                    amount=data.amounts / self.sizes[group_index],
                    offset=data.compute_log_exposure(data.origins, dates) + log_shares[rows],
                    log_age=(spans @ np.log(grid.scaled_ages))[rows],
                    origin=origins,
                    age=rows,
                    period=np.abs(dates[:, None] - grid.periods).argmin(axis=1),
                    is_one_off=data.judgement.is_one_off[data.origins, data.last_ages],
                )
            )
        return Observations.concatenate_parts(parts)

    def build_observation_table(self) -> pd.DataFrame:
        rows = [
            (data.triangle.group, data.triangle.origins[origin], data.triangle.ages[age], amount)
            for data in self.groups
            for origin, age, amount in zip(
                data.origins.tolist(), data.last_ages.tolist(), data.amounts, strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["group", "origin", "development", "value"])

    def build_basis(self, effect: Effect) -> Floats:
        """Return the basis of `effect`, with a row for each index that observations have on its axis."""
        return self.spans @ effect.basis if effect.axis == "age" else effect.basis

    def build_weights(self, effect: Effect) -> Floats:
        """Return the coefficient of `effect` for each observation."""
        weights = (self.spans @ effect.weight)[self.observations.age]
        return np.where(self.observations.is_one_off, weights, 0) if effect.is_one_off else weights

    def build_loadings(self, layer: Layer) -> Loadings:
        bases = [self.build_basis(effect) for effect in layer.effects]
        first_rows = np.cumsum([0, *map(len, bases[:-1])])
        indices = first_rows[:, None] + [getattr(self.observations, effect.axis) for effect in layer.effects]
        weights = np.array([self.build_weights(effect) for effect in layer.effects])
        return Loadings(block_diag(*bases), indices, weights)

    def compute_log_means(self, market_terms: Floats, group_terms: Floats) -> Floats:
        """Return draws by observations. The arguments are those of `Observations.sum_effects`."""
        loadings = self.build_loadings(self.market_layer), self.build_loadings(self.group_layer)
        return self.observations.sum_effects(*loadings, market_terms, group_terms)

    def linearize_at(self, market_terms: Floats, group_terms: Floats) -> Design:
        """Return a design whose loadings are valid near these terms. This one is linear already."""
        return self

    @cached_property
    def scale_priors(self) -> Floats:
        """The prior means and sds of the log scales, as 2 by groups by scales."""
        model, moments = self.model, []
        for data in self.groups:
            level_prior = model.level_sd_prior if data.has_premium else model.volume_sd_prior
            priors = (model.noise_prior, level_prior, model.drift_scale_prior)
            moments.append([(prior.log_mean, prior.log_sd) for prior in priors])
        return np.array(moments).transpose(2, 0, 1)

    @property
    def market_variance(self) -> Floats:
        return self.market_layer.variances[:, 0]

    def compute_multipliers(self, log_scales: Floats) -> Floats:
        """Replace the last axis of `log_scales` with one for the fields of `VarianceMultipliers`."""
        return np.stack(VarianceMultipliers.from_scales(self.model, self.grid.structure, log_scales), axis=-1)

    def compute_group_variance(self, log_scales: Floats) -> Floats:
        """Replace the last axis of `log_scales` with one for the prior variances of a group's terms."""
        return self.compute_multipliers(log_scales) @ self.group_layer.variances.T

    def compute_log_likelihood(self, log_mean: Floats, log_scales: Floats) -> Floats:
        """Return each observation's log density, in its group's unit.

        The last axis of `log_mean` is observations, and the last two of `log_scales` are groups and scales.
        """
        observations = self.observations
        log_noise = log_scales[..., observations.group, 0]
        distribution = PaymentDistribution.from_mean(self.model, log_mean, log_noise, observations.log_age)
        return distribution.compute_log_density(observations.amount)


@dataclass(frozen=True, eq=False)
class Market:
    """Groups that are fitted together."""

    model: RunoffAssumptions
    structure: RunoffStructure
    groups: Sequence[PaymentData]
    pool: str
    """The batches of one large market have the same pool, and therefore the same future shocks."""
    has_group_axis: bool
    """Whether the posterior variables have a group axis. They have none if every group is fitted alone."""

    @cached_property
    def design(self) -> Design:
        grid = Grid.from_groups(self.groups, self.structure)
        if max(len(grid.starts), len(grid.ages)) > MAX_AXIS_LENGTH:
            raise FitError(
                f"The run-off model takes at most {MAX_AXIS_LENGTH} origins and {MAX_AXIS_LENGTH} ages. The "
                f"data have {len(grid.starts)} and {len(grid.ages)}. Sum by quarter or year, or use Mack."
            )
        return Design(self.model, self.groups, grid, grid.shares)


def measure_structure(
    model: RunoffAssumptions, triangles: Triangles, structure: RunoffStructure
) -> RunoffStructure:
    """Return `structure` with the `paces` and `sizes` of `triangles`."""
    paces, sizes = {}, {}
    for market in build_markets(model, triangles, structure).values():
        with suppress(FitError):  # the error recurs when this market is fitted, without stopping the others
            for data, size in zip(market.groups, market.design.sizes, strict=True):
                paces[data.triangle.group] = market.design.grid.pace
                sizes[data.triangle.group] = size
    return replace(structure, paces=paces, sizes=sizes)


def build_markets(
    model: RunoffAssumptions, triangles: Triangles, structure: RunoffStructure
) -> dict[str, Market]:
    """Return one market for each segment, basis and grain, in batches if large. Omit unpaid groups."""
    groups_by_key: dict[object, list[PaymentData]] = {}
    # Gross and net amounts of one portfolio are not independent evidence, so bases share no market.
    bases = {group: label for label, groups in triangles.partition_by_basis().items() for group in groups}
    for group, triangle in triangles.items():
        data = build_payment_data(triangles, group, model, structure)
        if data.payment_count:
            market_key = triangles.segments.get(group, ""), bases[group], get_grid_key(triangle)
            key = group if model.alone else market_key
            groups_by_key.setdefault(key, []).append(data)
    if not groups_by_key:
        raise FitError(
            "No payment is above zero, so there is nothing to develop. Check that the values are paid "
            "amounts with a positive sign, or estimate the reserve from the exposure."
        )
    has_group_axis = any(len(groups) > 1 for groups in groups_by_key.values())
    groups_by_pool: dict[str, list[PaymentData]] = {}
    for groups in groups_by_key.values():
        first_group = groups[0].triangle.group
        pool = triangles.segments.get(first_group, "") if has_group_axis else first_group
        while not pool or pool in groups_by_pool:
            pool = f"{pool} with {first_group}".strip()
        groups_by_pool[SINGLE_PART if len(groups_by_key) == 1 else pool] = groups
    return {
        name: Market(model, structure, batch, pool, has_group_axis)
        for pool, groups in groups_by_pool.items()
        for name, batch in _split_batches(pool, groups, structure.max_group_count).items()
    }


def _split_batches(pool: str, groups: list[PaymentData], max_size: int) -> dict[str, list[PaymentData]]:
    """Assign `groups` round-robin by name, so that batches are similar and independent of the row order."""
    batch_count = math.ceil(len(groups) / max_size)
    if batch_count == 1:
        return {pool: groups}
    ordered = sorted(groups, key=lambda data: data.triangle.group)
    return {
        f"{pool} batch {index + 1} of {batch_count}".strip(): ordered[index::batch_count]
        for index in range(batch_count)
    }
