"""Payment delays in months, and the true development patterns that they imply."""

import numpy as np
from scipy import stats

DELAYS = {
    "exponential": stats.expon(scale=18),
    "gamma": stats.gamma(2, scale=10),
    "weibull-0.7": stats.weibull_min(0.7, scale=15),
    "weibull-1.5": stats.weibull_min(1.5, scale=24),
    "lognormal": stats.lognorm(1, scale=12),
    "pareto": stats.lomax(2, scale=18),
    "uniform": stats.uniform(0, 24),
}
LOSS_MONTHS = (np.arange(1200) + 0.5) / 100
"""The dates of loss within an accident year, for the midpoint rule."""


def compute_developed_share(delay, age):
    """Return the share of an accident year's ultimate that is paid by `age` in months."""
    return float(delay.cdf(age - LOSS_MONTHS).mean())
