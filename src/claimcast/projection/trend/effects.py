"""Conditional draws of the effects that Stan integrates out, and of future shocks.

Stan's variables call permanent shocks `lasting`, and transient shocks `passing`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from claimcast.core.arrays import Floats, Ints
from claimcast.projection.trend.design import Group, build_step_matrix
from claimcast.stats.gaussian import compute_loo_from_precision
from claimcast.stats.smoothing import build_curvature_penalty, decompose_penalty

_MAX_BLOCK_NUMBERS = 4_000_000


class Hyperparameters(NamedTuple):
    """Stan's parameters. Each has an axis of draws, and then one of groups or of years where it varies."""

    drift: Floats
    lasting_sd: Floats
    passing_sd: Floats
    age_shock_sd: Floats
    age_drift_sd: Floats
    noise: Floats
    lasting_factor: Floats
    passing_factor: Floats
    group_drift_sd: Floats
    correlation: Floats

    def take(self, draws: slice) -> Hyperparameters:
        return Hyperparameters(*(array[draws] for array in self))


@dataclass(frozen=True, eq=False)
class Effects:
    """One group's effects, on the log scale. Each array has a leading axis of draws."""

    surface: Floats
    """The expected claims, by age and year."""
    start: Floats
    """The expected claims of the last year without its transient shock, by age."""
    extra_drift: Floats
    """The yearly change in addition to the common drift, by age."""
    permanent_shocks: Floats
    transient_shocks: Floats


class _ConditionalRegression:
    """The shocks and drifts of all groups as one normal regression, for a block of hyperparameter draws.

    A group's coefficients are its permanent shocks, its transient shocks, its group drift and its age drifts.
    """

    def __init__(self, groups: Sequence[Group], draws: Hyperparameters, *, prior_only: bool) -> None:
        self._groups, self._draws = groups, draws
        year_count = draws.passing_factor.shape[1]
        self._time = np.arange(1.0 - year_count, 1)
        levels = np.column_stack([-build_step_matrix(year_count), np.eye(year_count), self._time])
        self._loadings = [block_diag(levels, np.eye(group.pilot.age_basis.shape[1])) for group in groups]
        offsets = np.cumsum([0, *(loading.shape[1] for loading in self._loadings)])
        self._spans = [slice(*offsets[index : index + 2]) for index in range(len(groups))]
        self._precision = self._build_prior_precision(offsets)
        self._information_vector = np.zeros((len(draws.drift), offsets[-1], 1))
        if not prior_only:
            for index in range(len(groups)):
                self._add_likelihood(index)

    def _build_prior_precision(self, offsets: Ints) -> Floats:
        draws, group_count = self._draws, len(self._groups)
        permanent_sds = draws.lasting_sd[:, :, None] * draws.lasting_factor[:, None]
        transient_sds = draws.passing_sd[:, :, None] * draws.passing_factor[:, None]
        sds = np.concatenate([permanent_sds, transient_sds], axis=2)
        inverse_correlation = np.linalg.inv(_build_correlation_matrices(draws.correlation, group_count))
        precision, shocks = np.zeros((len(sds), offsets[-1], offsets[-1])), np.arange(sds.shape[2])
        for first, second in np.ndindex(group_count, group_count):
            precision[:, offsets[first] + shocks, offsets[second] + shocks] = (
                inverse_correlation[:, first, second, None] / sds[:, first] / sds[:, second]
            )
        for index in range(group_count):
            group_drift, *age_drifts = range(offsets[index] + len(shocks), offsets[index + 1])
            precision[:, group_drift, group_drift] = np.maximum(draws.group_drift_sd, 1e-9) ** -2
            precision[:, age_drifts, age_drifts] = draws.age_drift_sd[:, index, None] ** -2
        return precision

    def _add_likelihood(self, index: int) -> None:
        regression, span, loading = self._groups[index].regression, self._spans[index], self._loadings[index]
        products: Floats = (regression.rows.T / self._compute_row_variance(index)[:, None]) @ regression.rows
        products += regression.residual_products / self._draws.noise[:, index, None, None] ** 2
        self._precision[:, span, span] += loading.T @ products[:, :-1, :-1] @ loading
        drift_products = products[:, :-1, : len(self._time)] @ self._time
        response_products = products[:, :-1, -1] - self._draws.drift[:, None] * drift_products
        self._information_vector[:, span, 0] = response_products @ loading

    def _compute_row_variance(self, index: int) -> Floats:
        noise, shock_sd = self._draws.noise[:, index, None], self._draws.age_shock_sd[:, index, None]
        return noise**2 + shock_sd**2 * self._groups[index].regression.shock_weight

    def _compute_column_effects(self, index: int, coefficients: Floats) -> Floats:
        """Return a group's yearly levels and age drifts."""
        effects = coefficients[:, self._spans[index]] @ self._loadings[index].T
        effects[:, : len(self._time)] += np.outer(self._draws.drift, self._time)
        return effects

    def draw_coefficients(self, rng: np.random.Generator) -> Iterator[tuple[Floats, Floats]]:
        """Yield each group's coefficients, and the levels and age drifts that they imply."""
        normals = np.asarray(rng.standard_normal(self._information_vector.shape))
        noise = np.linalg.cholesky(self._precision) @ normals
        coefficients = np.linalg.solve(self._precision, self._information_vector + noise)[..., 0]
        for index, span in enumerate(self._spans):
            yield coefficients[:, span], self._compute_column_effects(index, coefficients)

    def compute_loo_moments(self) -> Iterator[Floats]:
        """Yield for each group the error and the sd of each working value, conditional on all the others."""
        covariance = np.linalg.inv(self._precision)
        mean = (covariance @ self._information_vector)[..., 0]
        for index, group in enumerate(self._groups):
            regression, span, loading = group.regression, self._spans[index], self._loadings[index]
            noise_variance = self._draws.noise[:, index, None] ** 2
            explained = 1 / noise_variance - 1 / self._compute_row_variance(index)
            shock_part: Floats = explained[..., None] * regression.rows
            weighted = regression.centred / noise_variance[..., None] - regression.rotation @ shock_part
            design = weighted[..., :-1]
            precision = (
                regression.centred_weight / noise_variance - explained @ regression.rotation.T**2 + 1e-6
            )
            precision -= np.vecdot(design @ (loading @ covariance[:, span, span] @ loading.T), design)
            column_effects = self._compute_column_effects(index, mean)
            information_vector = weighted[..., -1] - np.vecdot(design, column_effects[:, None])
            yield np.array(compute_loo_from_precision(information_vector, precision))


def _generate_blocks(
    groups: Sequence[Group], draws: Hyperparameters, *, prior_only: bool
) -> Iterator[_ConditionalRegression]:
    coefficient_count = sum(2 * group.regression.rows.shape[1] for group in groups)
    numbers_per_draw = coefficient_count**2 + max(group.regression.centred.size for group in groups)
    block_size = max(1, _MAX_BLOCK_NUMBERS // numbers_per_draw)
    for start in range(0, len(draws.drift), block_size):
        yield _ConditionalRegression(
            groups, draws.take(slice(start, start + block_size)), prior_only=prior_only
        )


def compute_loo_moments(groups: Sequence[Group], draws: Hyperparameters) -> list[Floats]:
    """Return for each group the leave-one-out errors and sds, each by draw and cell."""
    blocks = [
        list(block.compute_loo_moments()) for block in _generate_blocks(groups, draws, prior_only=False)
    ]
    return [np.concatenate(parts, axis=1) for parts in zip(*blocks, strict=True)]


def draw_effects(
    groups: Sequence[Group], draws: Hyperparameters, rng: np.random.Generator, *, prior_only: bool
) -> list[Effects]:
    blocks = [
        list(block.draw_coefficients(rng)) for block in _generate_blocks(groups, draws, prior_only=prior_only)
    ]
    effects, (draw_count, year_count) = [], draws.passing_factor.shape
    for index, (group, parts) in enumerate(zip(groups, zip(*blocks, strict=True), strict=True)):
        coefficients, column_effects = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        permanent, transient, group_drift, age_drift = np.split(
            coefficients, [year_count - 1, 2 * year_count - 1, 2 * year_count], axis=1
        )
        noise, shock_sd = draws.noise[:, index, None], draws.age_shock_sd[:, index, None]
        basis = group.pilot.age_basis
        shocks = shock_sd * rng.standard_normal((draw_count, (year_count - 1) * basis.shape[1]))
        if not prior_only:
            shocks += _compute_shock_update(group, column_effects, shocks, shock_sd, noise)
        basis_paths = age_drift[:, None] * np.arange(1 - year_count, 1)[:, None]
        basis_paths -= build_step_matrix(year_count) @ shocks.reshape(draw_count, year_count - 1, -1)
        changes = column_effects[:, None, :year_count] + basis @ basis_paths.mT
        if prior_only:  # the profile has no proper prior, so the pilot's is used
            start = np.tile(np.log(group.pilot.expected[:, -1]), (draw_count, 1))
        else:
            start = _draw_profile(group, changes, noise, rng)
        extra_drift = group_drift + age_drift @ basis.T
        effects.append(Effects(start[..., None] + changes, start, extra_drift, permanent, transient))
    return effects


def _compute_shock_update(
    group: Group, column_effects: Floats, shocks: Floats, shock_sd: Floats, noise: Floats
) -> Floats:
    """Return the addition that converts prior draws of the age `shocks` to posterior draws."""
    regression = group.regression
    variance = noise**2 + shock_sd**2 * regression.shock_weight
    residuals = regression.rows[:, -1] - column_effects @ regression.rows[:, :-1].T
    mean = shock_sd**2 * np.sqrt(regression.shock_weight) / variance * residuals
    shrinkage = (noise / np.sqrt(variance) - 1) * (shocks @ regression.shock_rotation.T)
    return (mean + shrinkage) @ regression.shock_rotation


def _draw_profile(group: Group, changes: Floats, noise: Floats, rng: np.random.Generator) -> Floats:
    """Draw each age's mean net of `changes`, graduated according to its noise."""
    weights = group.cells.used / group.variance
    weights[:, -1] += 1e-7 * weights.sum(axis=1).max()  # for an age with no cell
    root = np.sqrt(weights.sum(axis=1))
    means = np.vecdot(group.working_values - changes, weights) / root**2
    roughness, vectors = decompose_penalty(build_curvature_penalty(np.diff(group.cells.midpoints)), root)
    shrinkage = 1 / (1 + group.pilot.smoothing * noise**2 * roughness)
    centre = ((means * root) @ vectors * shrinkage) @ vectors.T / root
    errors = (rng.standard_normal(means.shape) @ vectors * noise * np.sqrt(shrinkage)) @ vectors.T / root
    # At ages without claims, a normal error on the log scale allows huge values, which the zeros rule out.
    return centre + errors / np.maximum(errors.std(axis=0), 1)


def _build_correlation_matrices(correlation: Floats, group_count: int) -> Floats:
    return np.where(np.eye(group_count, dtype=bool), 1, correlation[:, None, None])


def draw_future_shocks(
    groups: Sequence[Group],
    draws: Hyperparameters,
    year_spread: float,
    max_shock: float,
    rng: np.random.Generator,
) -> Iterator[tuple[Floats, Floats]]:
    """Yield for each group one future year's permanent shock by age, and its transient shock.

    Shocks are clipped at `max_shock`, without which the mean of the claims would be infinite.
    """
    draw_count, group_count = draws.noise.shape
    correlation_root = np.linalg.cholesky(_build_correlation_matrices(draws.correlation, group_count))
    normals = (correlation_root @ rng.standard_normal((2, draw_count, group_count, 1)))[..., 0]
    year_factors = np.exp(year_spread * rng.standard_normal((2, draw_count, 1)))
    sds = np.array([draws.lasting_sd, draws.passing_sd]) * year_factors
    permanent, transient = np.clip(normals * sds, -max_shock, max_shock)
    for index, group in enumerate(groups):
        basis = group.pilot.age_basis
        coefficients = draws.age_shock_sd[:, index, None] * rng.standard_normal((draw_count, basis.shape[1]))
        age_shocks = np.clip(coefficients @ basis.T, -max_shock, max_shock)
        yield permanent[:, index, None] + age_shocks, transient[:, index, None]


def draw_observations(expected: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
    """Draw claims with the relative `variance`, as a Poisson number of exponential amounts."""
    mean_count = 2 / variance
    return expected * rng.gamma(rng.poisson(np.broadcast_to(mean_count, expected.shape))) / mean_count
