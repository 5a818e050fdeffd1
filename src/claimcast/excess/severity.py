"""The mean excess claim as a multiple of the average basic claim."""

from dataclasses import dataclass

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError
from claimcast.excess.design import LayerData


@dataclass(frozen=True, eq=False)
class Severity:
    """The severity ratio of each year, its weighted mean and the test for a trend."""

    by_year: Floats
    """X, which is NaN for a year with no excess claim."""
    ratio: float
    """Q, the mean of X weighted by the number of excess claims."""
    variance: float
    degrees_of_freedom: int
    drift: float
    """The yearly change in X, by weighted least squares. The model assumes zero."""
    drift_p_value: float


def fit_severity(data: LayerData) -> Severity:
    """Estimate Q from the years that have an excess claim, and test X for a linear trend."""
    from scipy.special import stdtr

    counts = data.get_column("excess_count")
    has_claims = counts > 0
    year_count = int(has_claims.sum())
    if year_count < 2:
        raise FitError(
            f"{'Only one' if year_count else 'No'} year has an excess claim, and the severity ratio's error "
            "needs two. Give more years, or a lower limit."
        )
    by_year = (
        data.get_column("excess_amount")
        / np.where(has_claims, counts, np.nan)
        / data.get_column("average_claim")
    )
    weights = counts[has_claims] / counts[has_claims].sum()
    ratio = float(weights @ by_year[has_claims])
    if not ratio > 0:
        raise FitError("The excess claims have no amount. Give excess_amount for each year that has one.")
    deviations, time = by_year[has_claims] - ratio, data.time[has_claims] - weights @ data.time[has_claims]
    drift = float(weights @ (time * deviations) / (weights @ time**2))
    residual_variance = weights @ (deviations - drift * time) ** 2
    p_value = np.nan
    if year_count > 2:
        standard_error = np.sqrt(residual_variance / (year_count - 2) / (weights @ time**2))
        p_value = 2 * stdtr(year_count - 2, -abs(drift) / max(float(standard_error), 1e-12 * ratio))
    return Severity(
        by_year, ratio, float(weights @ deviations**2) / (year_count - 1), year_count - 1, drift, p_value
    )
