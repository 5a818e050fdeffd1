"""Predictions from one company's growth curve."""

from typing import Any

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError
from claimcast.core.formatting import format_list
from claimcast.core.validation import get_interval_probabilities
from claimcast.reserving.future import FutureCells
from claimcast.reserving.models.growth.checks import check_company
from claimcast.reserving.models.growth.design import find_usable_cells
from claimcast.reserving.models.growth.posterior import Company, CurveDraws
from claimcast.reserving.patterns.curves import extend_ages
from claimcast.reserving.patterns.exposure import get_premium
from claimcast.reserving.projection import BAND_PROBABILITIES, PaymentDraws, Projection


def project_company(company: Company, to_age: float | None, pool: str) -> Projection:
    """Return the predicted cumulative amounts, less the amounts paid."""
    triangle, curves = company.triangle, company.curves
    ages = extend_ages(
        triangle,
        to_age,
        lambda ages: curves.compute_share_paid(ages).mean(axis=0),
        curves.structure.tail_years,
        curves.structure.lumped_share,
    )
    age_count = len(triangle.ages)
    future = FutureCells.from_triangle(triangle, len(ages) - age_count)
    paid, premium = future.require_paid(), _require_open_premium(future)
    share_paid = curves.compute_share_paid(ages)
    by_origin, next_by_origin, year_by_origin = np.zeros((3, len(share_paid), len(paid)))
    by_period = np.zeros((len(share_paid), len(future.periods)))
    expected, band = np.zeros(future.cells.sum()), np.zeros((2, future.cells.sum()))
    for row in np.flatnonzero(future.cells.any(axis=1) & (premium > 0)).tolist():
        columns, is_in_origin = np.flatnonzero(future.cells[row]), future.origin_index == row
        medians = premium[row] * company.origin_ulr[:, [row]] * share_paid[:, columns]
        # The tail keeps the noise of the last age. New noise each period would exceed its small payments.
        noise = curves.draw_noise(age_count, "reserve", triangle.origins[row])
        cumulative = medians * noise[:, np.minimum(columns, age_count - 1)]
        expected[is_in_origin] = np.diff((medians * curves.mean_noise).mean(axis=0), prepend=paid[row])
        band[:, is_in_origin] = np.quantile(cumulative, BAND_PROBABILITIES, axis=0)
        by_origin[:, row] = cumulative[:, -1] - paid[row]
        periods, starts = np.unique(future.period_index[is_in_origin], return_index=True)
        payments = np.add.reduceat(np.diff(cumulative, prepend=paid[row]), starts, axis=1)
        by_period[:, periods] += payments
        if periods[0] == 0:
            next_by_origin[:, row] = payments[:, 0]
        year_by_origin[:, row] = payments @ future.in_next_year[periods]
    fitted, residuals = _compute_fitted_and_residuals(company)
    return Projection(
        future,
        expected,
        PaymentDraws(by_origin, by_period, pool, next_by_origin, year_by_origin),
        band,
        fitted,
        residuals,
        origin_columns={"ulr": np.where(premium > 0, company.origin_ulr.mean(axis=0), np.nan)},
        findings=tuple(check_company(future, future.sum_by_origin(expected))),
    )


def compute_mean_reserve(company: Company, future: FutureCells, to_age: float | None) -> Floats:
    """Return the mean of the reserve given each draw of the parameters."""
    curves, is_open = company.curves, future.cells.any(axis=1)
    share_paid = curves.compute_share_paid(np.array([company.get_final_age(to_age)])) * curves.mean_noise
    ultimate = company.origin_ulr[:, is_open] @ _require_open_premium(future)[is_open]
    return ultimate * share_paid[:, 0] - future.paid[is_open].sum()


def summarize_prediction(
    curves: CurveDraws, ultimate: Floats, ages: Floats, interval: float, *purpose: object
) -> dict[str, Any]:
    """Return the predictive distribution at `ages`. `ultimate` is a column of draws of premium times ulr."""
    medians = ultimate * curves.compute_share_paid(ages)
    draws = medians * curves.draw_noise(1, "predict", *purpose)
    lower, upper = np.quantile(draws, get_interval_probabilities(interval), axis=0)
    mean = (medians * curves.mean_noise).mean(axis=0)
    return {"age": ages, "mean": mean, "sd": draws.std(axis=0, ddof=1), "lower": lower, "upper": upper}


def _require_open_premium(future: FutureCells) -> Floats:
    """Return the premium by origin. An open origin needs a positive one, unless premium and paid are 0."""
    premium = get_premium(future.triangle)
    is_empty = (premium == 0) & (future.paid == 0)
    is_invalid = future.cells.any(axis=1) & ~(premium > 0) & ~is_empty
    if is_invalid.any():
        origins = format_list(future.triangle.origins[row] for row in np.flatnonzero(is_invalid).tolist())
        raise FitError(
            f"The premium of origin {origins} is missing, zero or negative, and a growth curve predicts a "
            "share of the premium. Correct it, or use a model that needs none."
        )
    return premium


def _compute_fitted_and_residuals(company: Company) -> tuple[Floats, Floats]:
    """Return the median of each usable cell, and its standardised residual on the log scale."""
    triangle, curves = company.triangle, company.curves
    loss_ratios = company.origin_ulr.T @ curves.compute_share_paid(triangle.age_years) / len(curves.sigma)
    fitted = np.where(find_usable_cells(triangle), get_premium(triangle)[:, None] * loss_ratios, np.nan)
    return fitted, np.log(triangle.cumulative / fitted) / curves.sigma.mean()
