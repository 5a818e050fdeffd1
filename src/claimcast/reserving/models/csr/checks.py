"""Findings about one triangle's fit by the changing settlement rate model."""

from collections.abc import Iterator

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list
from claimcast.reserving.models.csr.design import CSRDesign
from claimcast.reserving.projection import Projection

MAX_REPORTED_CELLS = 4
MAX_NEGATIVE_SHARE = 0.05  # of an origin's paid amount
MIN_DEGREES_OF_FREEDOM_PER_AGE, MIN_RESIDUAL_RMS = 3, 0.4
"""Each uniform variance step costs two degrees of freedom. With few left, sigma far exceeds the residuals."""


def check_design(design: CSRDesign, projection: Projection) -> Iterator[Finding]:
    """Yield findings about the data that the fit does not use."""
    triangle, future_cells = design.triangle, projection.future.cells
    excluded_cells = [
        f"origin {triangle.origins[row]} at age {triangle.ages[column]}"
        for row, column in np.argwhere(triangle.cumulative <= 0)
    ]
    if excluded_cells:
        yield Finding(
            "csr-cells-excluded",
            "A cumulative amount of zero or less has no logarithm. Left out: "
            f"{format_list(excluded_cells, MAX_REPORTED_CELLS)}.",
        )
    empty_origins = design.get_origin_labels(design.empty_rows[future_cells[design.empty_rows].any(axis=1)])
    if empty_origins:
        yield Finding(
            "csr-origin-without-payments",
            f"Origins with no positive amount take the level of the others: {format_list(empty_origins)}. "
            "Their reserve is what such an origin would still pay.",
            location=Location(origin=empty_origins[0]),
        )
    empty_ages = design.get_age_labels(np.setdiff1d(np.flatnonzero(future_cells.any(axis=0)), design.columns))
    if empty_ages:
        yield Finding(
            "csr-age-without-payments",
            f"No payment is projected at the ages that have no positive amount: {format_list(empty_ages)}.",
            location=Location(age=empty_ages[0]),
        )
    if triangle.premium is not None and not design.uses_premium:
        yield Finding("csr-premium-unused", "Some premium is missing or not positive, so the fit uses none.")


def check_posterior(design: CSRDesign, projection: Projection, residuals: Floats) -> Iterator[Finding]:
    """Yield findings about the reserves and the standardised `residuals` by cell."""
    degrees_of_freedom = len(residuals) - len(design.rows) - len(design.columns)
    is_small = degrees_of_freedom < MIN_DEGREES_OF_FREEDOM_PER_AGE * len(design.columns)
    if is_small and np.sqrt(np.mean(residuals**2)) < MIN_RESIDUAL_RMS:
        yield Finding(
            "csr-variance-prior-dominates",
            "The triangle is too small for CSR's wide prior on the variances, which then inflates the "
            "reserve and its sd. Narrow variance_step_prior, or use the default model.",
            parameter="variance_step_prior",
        )
    if (projection.origin_reserves < -MAX_NEGATIVE_SHARE * np.abs(projection.future.paid)).any():
        yield Finding(
            "csr-negative-reserve",
            "CSR predicts without the latest paid amount, and here that gives some origins a negative "
            f"reserve of over {MAX_NEGATIVE_SHARE:.0%} of their paid amount.",
        )
