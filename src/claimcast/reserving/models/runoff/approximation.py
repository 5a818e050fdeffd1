"""A normal approximation of the posterior, and the change of variables that it gives the sampler.

The method is variational. Each observation has a site approximation: a normal term that fits its log
likelihood over the current distribution of its log mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.reserving.models.runoff.design import Design
from claimcast.reserving.models.runoff.distribution import PaymentDistribution
from claimcast.stats.matrices import compute_inverse_root

QUADRATURE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
QUADRATURE_WEIGHTS = _HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum()
MAX_ITERATIONS = 40
TOLERANCE = 0.12
"""The largest change in the last iteration, in posterior sds."""
SITE_STEP_SIZE = 0.6
FINITE_DIFFERENCE_STEP = 0.05
INITIAL_SITE_PRECISION = 3.0
MIN_SITE_PRECISION = 0.05
MAX_LOG_MEAN_STEP = 2
MAX_LOG_SCALE_STEP = 0.7
PRECISION_DAMPING = 0.1
"""As in stan/functions/runoff/coordinates.stan."""
SCALE_ROTATION_WEIGHTS = (-10, 1, -30)
"""For the level sd, the drift scale and any adequacy scale. A scale that varies more has a larger weight."""


class Sites(NamedTuple):
    """The site approximations of the observations in information form, and each group's log scales."""

    precision: Floats
    information: Floats
    log_scales: Floats


class Regression:
    """The sufficient statistics of the normal posterior under site approximations.

    An observation depends on one value of each effect. So the sums are accumulated over pairs of values, in a
    matrix for each group (the group's effects, then the market's), and only then projected onto the terms.
    """

    def __init__(self, design: Design) -> None:
        group, market = design.build_loadings(design.group_layer), design.build_loadings(design.market_layer)
        self.design = design
        self._group_basis, self._market_basis = group.basis, market.basis
        self._value_count = len(group.basis) + len(market.basis)
        value_indices = np.vstack([group.indices, len(group.basis) + market.indices])
        self._indices = value_indices + self._value_count * design.observations.group
        self._weights = np.vstack([group.weights, market.weights])
        self._pair_indices = self._indices[:, None] * self._value_count + value_indices
        self._pair_weights = self._weights[:, None] * self._weights

    def solve_posterior(self, sites: Sites) -> Approximation:
        """Return the exact posterior under `sites`. Groups are independent given the market."""
        design, group_basis, market_basis = self.design, self._group_basis, self._market_basis
        group_count, size = len(design.groups), self._value_count
        group_rows, market_rows = slice(len(group_basis)), slice(len(group_basis), None)
        gram = np.bincount(
            self._pair_indices.ravel(), (self._pair_weights * sites.precision).ravel(), group_count * size**2
        ).reshape(group_count, size, size)
        information = np.bincount(
            self._indices.ravel(), (self._weights * sites.information).ravel(), group_count * size
        ).reshape(group_count, size, 1)

        # Eliminate each group's terms, which leaves the Schur complement for the market's.
        prior_precision = (
            np.eye(group_basis.shape[1]) / design.compute_group_variance(sites.log_scales)[:, None]
        )
        precisions = group_basis.T @ gram[:, group_rows, group_rows] @ group_basis + prior_precision
        root = np.array([compute_inverse_root(precision) for precision in precisions])
        value_root = group_basis @ root
        cross_precision = value_root.mT @ gram[:, group_rows, market_rows] @ market_basis
        group_information = value_root.mT @ information[:, group_rows]
        stacked = cross_precision.reshape(-1, market_basis.shape[1])
        market_gram = gram[:, market_rows, market_rows].sum(axis=0)
        market_precision = market_basis.T @ market_gram @ market_basis - stacked.T @ stacked
        market_root = compute_inverse_root(market_precision + np.diag(1 / design.market_variance))
        market_information = (
            market_basis.T @ information[:, market_rows, 0].sum(axis=0)
            - stacked.T @ group_information.ravel()
        )
        market_centre = market_root @ (market_root.T @ market_information)
        centre = (root @ (group_information - cross_precision @ market_centre[:, None]))[..., 0]
        coupling = -root @ cross_precision @ market_root

        values = np.hstack([centre @ group_basis.T, np.tile(market_basis @ market_centre, (group_count, 1))])
        market_factor = np.concatenate(
            [group_basis @ coupling, np.tile(market_basis @ market_root, (group_count, 1, 1))], axis=1
        )
        covariance = market_factor @ market_factor.mT
        covariance[:, group_rows, group_rows] += value_root @ value_root.mT
        mean = design.observations.offset + (self._weights * values.take(self._indices)).sum(axis=0)
        sd = np.sqrt((self._pair_weights * covariance.take(self._pair_indices)).sum(axis=(0, 1)))
        return Approximation(design, sites, market_centre, market_root, centre, root, coupling, mean, sd)


@dataclass(frozen=True, eq=False)
class Approximation:
    """A normal distribution of the terms.

    With standard normal z, the market's terms are `market_centre + market_root @ z_market`, and those of
    group k are `centre[k] + root[k] @ z[k] + coupling[k] @ z_market`.
    """

    design: Design
    sites: Sites
    market_centre: Floats
    market_root: Floats
    centre: Floats
    root: Floats
    coupling: Floats
    log_mean: Floats
    """By observation."""
    log_mean_sd: Floats

    def compute_variance_slopes(self, axis_index: int) -> Floats:
        """Return the slope of the log prior variances along one of the `scale_axes`, as groups by terms."""
        design, log_scales = self.design, self.sites.log_scales
        step = FINITE_DIFFERENCE_STEP * design.scale_axes[axis_index]
        ratios = design.compute_group_variance(log_scales + step) / design.compute_group_variance(
            log_scales - step
        )
        return np.log(ratios) / FINITE_DIFFERENCE_STEP / 2

    def compute_log_likelihood(self, log_scales: Floats) -> Floats:
        """Return quadrature nodes by observations."""
        log_means = self.log_mean + self.log_mean_sd * QUADRATURE_NODES[:, None]
        return self.design.compute_log_likelihood(log_means, log_scales)

    @cached_property
    def log_likelihood(self) -> Floats:
        """At the current log scales, as quadrature nodes by observations."""
        return self.compute_log_likelihood(self.sites.log_scales)

    def update_sites(self, next_design: Design | None = None) -> Sites:
        """Return the sites of the next iteration, for `next_design` if its offsets differ."""
        sites, offset = self.sites, self.design.observations.offset
        offset_change = (next_design or self.design).observations.offset - offset
        log_likelihood = self.log_likelihood
        slope = (QUADRATURE_WEIGHTS * QUADRATURE_NODES) @ log_likelihood / self.log_mean_sd
        curvature = -(QUADRATURE_WEIGHTS * (QUADRATURE_NODES**2 - 1)) @ log_likelihood / self.log_mean_sd**2
        target_precision = np.maximum(
            curvature, np.maximum(np.abs(slope) / MAX_LOG_MEAN_STEP, MIN_SITE_PRECISION)
        )
        target_information = slope + target_precision * (self.log_mean - offset)
        precision = sites.precision + SITE_STEP_SIZE * (target_precision - sites.precision)
        information = sites.information + SITE_STEP_SIZE * (target_information - sites.information)
        scale_gradient, scale_curvature = self.compute_scale_derivatives()
        scale_steps = np.clip(scale_gradient / scale_curvature, -MAX_LOG_SCALE_STEP, MAX_LOG_SCALE_STEP)
        return Sites(
            precision,
            information - precision * offset_change,
            sites.log_scales + scale_steps @ self.design.scale_axes,
        )

    def compute_scale_sd(self) -> Floats:
        """Return the posterior sd of each group's log scales along the `scale_axes`."""
        if not self.sites.precision.any():
            return self.design.scale_priors[1]
        return self.compute_scale_derivatives(marginal=True)[1] ** -0.5

    def compute_scale_derivatives(self, *, marginal: bool = False) -> tuple[Floats, Floats]:
        """Return the gradient and the curvature of the log posterior along each group's `scale_axes`.

        The `marginal` curvature lets the effects adapt to the scales. It is smaller, so Newton steps with it
        overshoot.
        """
        design, log_scales, axes = self.design, self.sites.log_scales, self.design.scale_axes
        prior_means, prior_sds = design.scale_priors
        gradient = (prior_means - log_scales) / prior_sds**2 @ axes.T
        curvature = 1 / prior_sds**2 @ axes.T**2

        prior_variance = design.compute_group_variance(log_scales)
        variance_ratio = ((self.root**2).sum(axis=2) + (self.coupling**2).sum(axis=2)) / prior_variance
        excess = self.centre**2 / prior_variance + variance_ratio - 1
        contraction = np.maximum(1 - variance_ratio, 0) ** (2 if marginal else 1)
        for index in range(log_scales.shape[1]):
            slopes = self.compute_variance_slopes(index)
            gradient[:, index] += (slopes * excess).sum(axis=1) / 2
            curvature[:, index] += (slopes**2 * contraction).sum(axis=1) / 2

        group = design.observations.group
        residual_shares = (1 - self.sites.precision * self.log_mean_sd**2) ** 2
        data_weight = np.bincount(group, residual_shares) / np.bincount(group) if marginal else 1
        current = self._sum_by_group(self.log_likelihood)
        for index in np.flatnonzero(design.noise_shares).tolist():
            step = FINITE_DIFFERENCE_STEP * axes[index]
            lower, upper = (
                self._sum_by_group(self.compute_log_likelihood(log_scales - step)),
                self._sum_by_group(self.compute_log_likelihood(log_scales + step)),
            )
            gradient[:, index] += (upper - lower) / FINITE_DIFFERENCE_STEP / 2
            second_difference = (2 * current - upper - lower) / FINITE_DIFFERENCE_STEP**2
            curvature[:, index] += data_weight * np.maximum(second_difference, 0.5)
        return gradient, curvature

    def _sum_by_group(self, log_likelihood: Floats) -> Floats:
        """Return each group's expected log likelihood, from quadrature nodes by observations."""
        expected = QUADRATURE_WEIGHTS @ log_likelihood
        return np.asarray(np.bincount(self.design.observations.group, expected), dtype=float)


def fit_approximation(design: Design, *, prior_only: bool = False) -> Approximation:
    if prior_only:
        zeros = np.zeros(len(design.observations.group))
        return Regression(design).solve_posterior(Sites(zeros, zeros, design.scale_priors[0]))
    approximation = _iterate_sites(design)
    if len(design.spans) == len(design.curve):
        return approximation
    # Split the payments across gaps again, by the estimated pattern.
    market_pattern = design.market_layer.compute_values(approximation.market_centre)["market_pattern"]
    group_pattern = design.group_layer.compute_values(approximation.centre.mean(axis=0))["pattern"]
    return _iterate_sites(replace(design, curve=design.grid.shares * np.exp(market_pattern + group_pattern)))


def _iterate_sites(design: Design) -> Approximation:
    observations, regression = design.observations, Regression(design)
    log_scales = design.scale_priors[0].copy()
    log_scales[:, 0] += 1
    log_ratios = np.log(np.maximum(observations.amount * np.exp(-observations.offset), 0) + 0.3)
    precision = np.full(len(log_ratios), INITIAL_SITE_PRECISION)
    current = regression.solve_posterior(Sites(precision, precision * log_ratios, log_scales))
    for _ in range(MAX_ITERATIONS):
        linearized = current.design.linearize_at(current.market_centre, current.centre)
        if linearized is not regression.design:
            regression = Regression(linearized)
        previous, current = current, regression.solve_posterior(current.update_sites(linearized))
        mean_changes = np.abs(current.log_mean - previous.log_mean) / current.log_mean_sd
        # The sd of a log scale is about one over the square root of its group's observation count.
        scale_changes = np.abs(current.sites.log_scales - previous.sites.log_scales).T
        if (
            max(mean_changes.max(), (scale_changes * np.bincount(observations.group) ** 0.5).max())
            < TOLERANCE
        ):
            break
    return current


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The change of variables under which the posterior is nearly standard normal.

    stan/functions/runoff/coordinates.stan applies it in the sampler, and `compute_group_terms` in the
    approximate method.
    """

    approximation: Approximation
    scale_sd: Floats
    root: Floats
    """That of `approximation`, rotated so that a change of the level sd or drift scale stretches its axes."""
    response: Floats
    """By group, the slopes of each axis's precision, then of its information vector, in several precisions.

    Those are the observations', then the priors' of each variance multiplier other than `fixed`.
    """
    noise_power: Floats
    """By group: the observations' precision decreases with approximately this power of the noise."""

    @classmethod
    def from_approximation(cls, approximation: Approximation) -> Self:
        design, log_scales, root = approximation.design, approximation.sites.log_scales, approximation.root
        variance = design.compute_group_variance(log_scales)
        weights_by_axis = zip(range(1, log_scales.shape[1]), SCALE_ROTATION_WEIGHTS, strict=False)
        slopes = sum(
            weight * approximation.compute_variance_slopes(index) for index, weight in weights_by_axis
        )
        root = root @ np.linalg.eigh(root.mT @ ((slopes / variance)[..., None] * root))[1]
        variance_parts = design.group_layer.variances * design.compute_multipliers(log_scales)[:, None]
        precision_parts = variance_parts / variance[..., None] ** 2
        precision = (root**2).mT @ precision_parts
        information = root.mT @ (precision_parts * approximation.centre[..., None])
        # At the centre each axis has precision 1 and information 0. The data supply what the priors do not.
        precision[..., 0] = 1 - precision.sum(axis=2)
        information[..., 0] = -information.sum(axis=2)
        response = np.concatenate([precision, information], axis=1)
        return cls(
            approximation,
            approximation.compute_scale_sd(),
            root,
            response,
            _estimate_noise_power(approximation),
        )

    def build_stan_data(self) -> dict[str, Any]:
        approximation, log_scales = self.approximation, self.approximation.sites.log_scales
        return {
            "market_centre": approximation.market_centre,
            "market_root": approximation.market_root,
            "scale_centre": log_scales,
            "scale_sd": self.scale_sd,
            "centre_multipliers": approximation.design.compute_multipliers(log_scales).T,
            "noise_power": self.noise_power,
            "centre": approximation.centre.T,
            "coupling": approximation.coupling.reshape(-1, approximation.coupling.shape[2]),
            "root": self.root,
            "response": self.response,
        }

    def compute_group_terms(
        self, group_index: int, z: Floats, z_market: Floats, log_scales: Floats
    ) -> Floats:
        """Return the terms of one group, as draws by terms."""
        approximation, design = self.approximation, self.approximation.design
        scale_centre = approximation.sites.log_scales[group_index]
        ratios = design.compute_multipliers(scale_centre) / design.compute_multipliers(log_scales)
        ratios[:, 0] = np.exp(
            self.noise_power[group_index] * ((scale_centre - log_scales) @ design.noise_shares)
        )
        changes = (ratios - 1) / (1 + PRECISION_DAMPING * ratios)
        added_precision, information = (changes @ half.T for half in np.split(self.response[group_index], 2))
        sd = 1 / np.sqrt(1 + added_precision)
        return (
            approximation.centre[group_index]
            + z_market @ approximation.coupling[group_index].T
            + (sd * (z - sd * information)) @ self.root[group_index].T
        )


def _estimate_noise_power(approximation: Approximation) -> Floats:
    model, observations = approximation.design.model, approximation.design.observations
    log_noise = approximation.sites.log_scales[observations.group, 0]
    low_noise_shape, high_noise_shape = (
        PaymentDistribution.from_mean(
            model, approximation.log_mean, log_noise + step, observations.log_age
        ).shape
        for step in (-FINITE_DIFFERENCE_STEP, FINITE_DIFFERENCE_STEP)
    )
    weights = np.sqrt(approximation.sites.precision) + 1e-9
    differences = np.bincount(observations.group, weights * np.log(low_noise_shape / high_noise_shape))
    return differences / np.bincount(observations.group, 2 * FINITE_DIFFERENCE_STEP * weights)
