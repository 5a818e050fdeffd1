"""Findings for case reserves that conflict with the fitted paid-incurred model."""

from collections.abc import Iterator

import numpy as np
from scipy.special import betainc

from claimcast.core.arrays import Bools, Floats
from claimcast.core.findings import Finding
from claimcast.reserving.models.paid_incurred.case_data import compute_log_changes, describe_cells
from claimcast.reserving.models.paid_incurred.means import JointCellMeans

CHECK_DRAW_COUNT = 100
MIN_TAIL_PROBABILITY = 1e-4
# Materiality, as shares of the sum of the latest case reserves
MIN_RESIDUAL_SHARE = 0.15
MIN_JUMP_SHARE = 0.04
MAX_CASE_NOISE_Z = 3.0


def check_case_reserves(means: JointCellMeans) -> Iterator[Finding]:
    """Yield the findings for one group that has case reserves."""
    cases, triangle = means.cases, means.data.triangle
    is_latest = cases.is_observed & (np.arange(len(triangle.ages)) == cases.opening_ages[:, -1:])
    probabilities, expected = _compute_tail_probabilities(means.thin_draws(CHECK_DRAW_COUNT))
    amounts = np.fmax(cases.amounts, 0)
    is_material = np.abs(amounts - expected) > MIN_RESIDUAL_SHARE * expected[is_latest].sum()
    is_improbable = is_material & (probabilities < MIN_TAIL_PROBABILITY)
    is_outlier = is_latest & (is_improbable | _find_jumps(means, amounts[is_latest].sum()))
    if is_outlier.any():
        cells, location = describe_cells(triangle, cases.amounts, is_outlier)
        yield Finding(
            "latest-case-reserve-outlier",
            f"A latest case reserve is far from what its history predicts: {cells}. Check the value: it is "
            "used, and can move the reserve either way, because it also affects the other origins. If it is "
            "one large claim, reserve that separately.",
            location=location,
        )
    prior = means.joint.model.case_noise_prior
    if np.median(np.log(means.draws["case_noise"])) > prior.log_mean + MAX_CASE_NOISE_Z * prior.log_sd:
        yield Finding(
            "case-reserves-volatile",
            "The case reserves are far more volatile than the payments. Check that the incurred amounts are "
            "cumulative and for the same business, and compare with the run-off model.",
        )


def _find_jumps(means: JointCellMeans, open_total: float) -> Bools:
    """Return the mask of extreme changes between ages, which the fitted effects would partly absorb."""
    amounts, structure = means.cases.amounts, means.joint.structure
    changes, sd = compute_log_changes(amounts)
    is_extreme = np.abs(changes) > max(
        np.log(structure.latest_outlier_ratio), structure.latest_outlier_sds * sd
    )
    return is_extreme & (np.abs(amounts * np.expm1(-changes)) > MIN_JUMP_SHARE * open_total)


def _compute_tail_probabilities(means: JointCellMeans) -> tuple[Floats, Floats]:
    """Return each case reserve's one-sided predictive probability, and the posterior median of its mean."""
    probabilities, expected = np.full((2, *means.cases.amounts.shape), np.nan)
    for age in range(probabilities.shape[1]):
        origins, distribution = means.build_observed_case_distribution(age)
        amounts = np.maximum(means.cases.amounts[origins, age, None], 0) / means.size
        nil, shape, scale = (
            distribution.nil_probability,
            distribution.shape,
            3 * np.exp(distribution.log_size),
        )
        cdf = (nil + (1 - nil) * betainc(shape, 1 + 3 * shape, amounts / (amounts + scale))).mean(axis=1)
        probabilities[origins, age] = np.where(amounts[:, 0] == 0, cdf, np.minimum(cdf, 1 - cdf))
        expected[origins, age] = means.size * np.median((1 - nil) * scale / 3, axis=1)
    return probabilities, expected
