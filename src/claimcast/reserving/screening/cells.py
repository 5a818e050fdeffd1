"""Outlier checks on the cells of a triangle."""

from collections.abc import Iterator

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Floats
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import pluralize
from claimcast.report.table_format import format_amount
from claimcast.stats.robust import compute_column_medians, compute_median, estimate_sd_from_order_statistic

OUTLIER_Z_THRESHOLD = 15
MAX_REPORTED_CELLS = 3

MIN_DEVIATION_SHARE = 0.2
"""A smaller deviation, as a share of the median origin's amount to date, has a robust residual of 0."""
MIN_MEAN_SHARE = 0.05
"""The floor of a cell's mean in its variance, on the same scale: a late cell can hold one large claim."""
MIN_RELATIVE_SCALE = 1e-3
"""The floor of the residual scale, for synthetic data without noise."""
MIN_NONZERO_CELLS = 10
MIN_RATIOS_PER_AGE = 3
MIN_CELLS_FOR_AGE_SCALE = 7

REFERENCE_ORIGIN_COUNT = 4
"""The number of preceding origins with whose first amounts the newest origin's is compared."""
MAX_REFERENCE_SPAN = 4
"""The comparison applies only if those amounts, and the last two premiums, lie within this factor."""
LOW_FIRST_AMOUNT_FACTOR = 4
"""An outlier is below the smallest of those amounts by this factor times the factor that they span."""


def check_cells(triangle: Triangle, residuals: Floats | None) -> Iterator[Finding]:
    """Yield findings for outlying cells. `residuals` are the model's standardised ones, if it has any."""
    yield from _check_residuals(triangle, residuals)
    yield from _check_newest_origin(triangle)


def _check_residuals(triangle: Triangle, residuals: Floats | None) -> Iterator[Finding]:
    """Report the largest outliers by the model's residuals or by robust ones.

    A model that estimates its variance from the same cells masks an outlier: Mack's residuals cannot exceed
    the square root of the number of link ratios. The chain ladder has no residuals at all.
    """
    magnitudes = np.abs(compute_robust_residuals(triangle))
    if residuals is not None:
        magnitudes = np.fmax(magnitudes, np.abs(residuals))
    outliers = np.argwhere(magnitudes > OUTLIER_Z_THRESHOLD).tolist()
    outliers.sort(key=lambda cell: -magnitudes[tuple(cell)])
    for rank, (origin_index, age_index) in enumerate(outliers[:MAX_REPORTED_CELLS], start=1):
        origin, age = triangle.origins[origin_index], triangle.ages[age_index]
        message = (
            f"Origin {origin}, age {age}: the increment "
            f"{format_amount(triangle.incremental[origin_index, age_index])} has an absolute standardised "
            f"residual of {magnitudes[origin_index, age_index]:,.0f}, above the outlier limit of "
            f"{OUTLIER_Z_THRESHOLD}."
        )
        if rank == 1:
            message += (
                " Check it: one such cell can decide the result. If it is one large claim, reserve that "
                "claim separately."
            )
        if rank == MAX_REPORTED_CELLS < len(outliers):
            message += f" The limit is also exceeded in {pluralize(len(outliers) - rank, 'more cell')}."
        yield Finding("cell-outlier", message, location=Location(origin=origin, age=age))


def _check_newest_origin(triangle: Triangle) -> Iterator[Finding]:
    """Report the newest origin's only amount if it is far below the preceding ones, and its premium is not.

    Its residual is small, since it cannot fall by more than its mean, but a chain ladder multiplies it up.
    """
    *references, newest = triangle.incremental[-REFERENCE_ORIGIN_COUNT - 1 :, 0].tolist()
    if len(references) < REFERENCE_ORIGIN_COUNT or not all(amount > 0 for amount in (*references, newest)):
        return
    smallest, largest = min(references), max(references)
    span = largest / smallest
    if span >= MAX_REFERENCE_SPAN or newest * LOW_FIRST_AMOUNT_FACTOR * span >= smallest:
        return
    premium = triangle.premium
    has_premium_fallen = premium is not None and 0 < premium[-1] * MAX_REFERENCE_SPAN < premium[-2]
    if triangle.observed[-1].sum() == 1 and not has_premium_fallen:
        origin, age = triangle.origins[-1], triangle.ages[0]
        yield Finding(
            "low-first-amount",
            f"The only amount of origin {origin} at age {age}, {format_amount(newest)}, is far below the "
            f"{format_amount(smallest)} to {format_amount(largest)} of the preceding origins. Check the "
            "figure and its unit: that origin's reserve depends on it.",
            location=Location(origin=origin, age=age),
        )


def compute_robust_residuals(triangle: Triangle) -> Floats:
    """Return each increment's residual from the median link ratio, origins by ages.

    The first age is compared with the neighbouring origins. The variance is proportional to the mean, with a
    robust scale. Deviations below `MIN_DEVIATION_SHARE` give 0.
    """
    increments = triangle.incremental
    cumulative = np.where(
        np.isnan(triangle.cumulative), np.nancumsum(increments, axis=1), triangle.cumulative
    )
    is_nonzero = np.abs(increments) > 0
    if is_nonzero.sum() < MIN_NONZERO_CELLS:
        return np.zeros(increments.shape)
    origin_sizes = np.abs(cumulative).max(axis=1)
    median_size = compute_median(np.where(origin_sizes > 0, origin_sizes, np.nan))

    previous = cumulative - increments
    ratios = increments / np.where(previous > 0, previous, np.nan)
    # Two ratios cannot show which is the outlier, so the last ages use the median of an earlier age.
    age_index = np.arange(ratios.shape[1])
    has_enough_ratios = np.isfinite(ratios).sum(axis=0) >= MIN_RATIOS_PER_AGE
    source_age_index = np.maximum.accumulate(np.where(has_enough_ratios, age_index, 0))
    expected = previous * compute_column_medians(ratios)[source_age_index]
    expected[:, 0] = _compute_neighbour_medians(increments[:, 0])

    deviations = increments - expected
    # Payments slow down, so an earlier age's ratio is only an upper limit.
    is_decay = (source_age_index < age_index) & (increments >= 0) & (deviations < 0)
    is_large = (np.abs(deviations) > MIN_DEVIATION_SHARE * median_size) & ~is_decay
    if not is_large.any():
        return np.zeros(increments.shape)
    residuals = deviations / np.sqrt(np.maximum(np.abs(expected), MIN_MEAN_SHARE * median_size))
    scale = _estimate_scale_by_age(np.where(is_nonzero, np.abs(residuals), np.nan))
    return np.where(is_large, residuals / np.fmax(scale, MIN_RELATIVE_SCALE * np.sqrt(median_size)), 0)


def _compute_neighbour_medians(values: Floats) -> Floats:
    """Return the median of the two values before and the two after each of `values`."""
    padded = np.pad(values, 2, constant_values=np.nan)
    return compute_column_medians(np.array([padded[shift : shift + len(values)] for shift in (0, 1, 3, 4)]))


def _estimate_scale_by_age(magnitudes: Floats) -> Floats:
    """Return the overall scale of the residuals, or an age's separate scale where that is larger."""
    has_enough_cells = np.isfinite(magnitudes).sum(axis=0) >= MIN_CELLS_FOR_AGE_SCALE
    age_scales = np.where(has_enough_cells, estimate_sd_from_order_statistic(magnitudes), 0)
    return np.fmax(age_scales, estimate_sd_from_order_statistic(magnitudes.ravel()))
