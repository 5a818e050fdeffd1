"""Development beyond the last age: fitted tail curves, and the timing of a selected tail factor."""

import numpy as np

from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError
from claimcast.core.messages import Option
from claimcast.stats.robust import estimate_sd_from_mad

TAIL_CURVES = {"exponential": "exponential", "inverse-power": "inverse power"}
"""The name in a report, by the value of `tail`."""
MAX_TAIL_YEARS = 100
MAX_TAIL_FACTOR = 100
LUMPED_SHARE = 1e-3
"""The end of a tail is paid in one step once no more than this share of the tail remains."""
DECAY_WINDOW_MONTHS = 24
"""The development in this many months before the last age sets the decay of a selected tail."""
MAX_DECAY_MONTHS = 120
MAX_DECAY_SLOWDOWN = 3
"""The limits of that decay's time constant: in months, and relative to its average up to the last age."""
MAX_SELECTED_TAIL_MONTHS = 360
OUTLIER_LOG_GAP, OUTLIER_SD_COUNT = np.log(10), 3
"""A factor is a low outlier if f - 1 is under a tenth of the others' line, and this many sds below it."""


def select_curve_factors(factors: Floats) -> Bools:
    """Return the mask of the `factors` to which a line through log(f - 1) is fitted.

    That logarithm has no lower bound as f approaches 1, so low outliers are excluded.
    """
    mask = factors > 1
    steps = np.flatnonzero(mask)
    logs = np.log(factors[steps] - 1)
    if len(steps) == 3:  # too few for a robust line: test the lowest against the other two, with a wider gap
        lowest, *others = np.argsort(logs)
        predicted = np.polyval(np.polyfit(steps[others], logs[others], 1), steps[lowest])
        mask[steps[lowest]] = logs[lowest] > predicted - 2 * OUTLIER_LOG_GAP
    elif len(steps) > 3:  # Siegel's repeated medians
        off_diagonal = ~np.eye(len(steps), dtype=bool)
        slopes = np.subtract.outer(logs, logs)[off_diagonal] / np.subtract.outer(steps, steps)[off_diagonal]
        residuals = logs - steps * np.median(np.median(slopes.reshape(len(steps), -1), axis=1))
        residuals -= np.median(residuals)
        mask[steps] = residuals > -max(OUTLIER_LOG_GAP, OUTLIER_SD_COUNT * estimate_sd_from_mad(residuals))
    return mask


def fit_log_line(values: Floats) -> tuple[float, float] | None:
    """Return the slope and intercept of log(`values`) by index, or None if fewer than two are positive."""
    indices = np.flatnonzero(values > 0)
    if len(indices) < 2:
        return None
    slope, intercept = np.polyfit(indices, np.log(values[indices]), 1)
    return slope, intercept


def fit_tail_curve(curve: str, factors: Floats, step_months: int, years: float | None = None) -> Floats:
    """Return the factors of the tail, from a line through log(f - 1). NaN in `factors` is ignored.

    The line is in the step's number, or for an inverse power in its logarithm. Without `years`, the tail
    must converge.
    """
    name = TAIL_CURVES[curve]
    fitted_steps = np.flatnonzero(select_curve_factors(factors))
    if len(fitted_steps) < 2:
        raise FitError(t"An {name} tail needs two factors above 1. Give {Option('tail')} as a number.")
    tail_step_count = max(int((years or MAX_TAIL_YEARS) * 12 / step_months + 1e-9), 1)
    steps = np.arange(len(factors) + tail_step_count)
    regressor = steps if curve == "exponential" else np.log1p(steps)
    slope, intercept = np.polyfit(regressor[fitted_steps], np.log(factors[fitted_steps] - 1), 1)
    if not slope < 0:
        raise FitError(
            t"The factors do not fall fast enough for an {name} tail. Give {Option('tail')} as a number."
        )
    log_factors = np.log1p(np.exp(intercept + slope * regressor[len(factors) :]))
    log_remaining = np.cumsum(log_factors[::-1])[::-1]
    converges = log_factors[-1] <= LUMPED_SHARE * log_factors[0] if curve == "exponential" else slope < -1
    if not ((converges or years) and log_remaining[0] < np.log(MAX_TAIL_FACTOR)):
        raise FitError(
            t"The factors do not fall fast enough for an {name} tail. Give {Option('tail')} as a number, "
            t"or end it with {Option('tail_years')}."
        )
    last_step = int((log_remaining > LUMPED_SHARE * log_remaining[0]).sum())
    return np.exp(np.append(log_factors[:last_step], log_remaining[last_step:][:1]))


def split_tail_factor(tail: float, factors: Floats, step_months: float) -> Floats:
    """Return the factors of the steps that follow `factors`, whose product is `tail`.

    The undeveloped amount continues to decay exponentially, at the rate at which it fell over the last of
    `factors`. That is exact for an exponential delay. A missing or negative factor counts as 1.
    """
    if tail == 1:
        return np.zeros(0)
    # The first half of the factors is excluded, since the rate is still rising there.
    window = max(min(int(DECAY_WINDOW_MONTHS / step_months), len(factors) // 2), 1)
    late_growth = np.where(factors > 0, factors, 1)[-window:].prod()
    late_development = abs(1 - 1 / late_growth)  # relative to the amount at the last age, as is tail - 1
    late_rate = np.log1p(late_development / abs(tail - 1)) / window
    average_rate = -np.log(abs(tail - 1) / max(tail, 1)) / (len(factors) + 1)
    rate = max(late_rate, average_rate / MAX_DECAY_SLOWDOWN, step_months / MAX_DECAY_MONTHS)
    step_count = min(int(-np.log(LUMPED_SHARE) / rate), int(MAX_SELECTED_TAIL_MONTHS / step_months) - 1) + 1
    remaining_shares = np.append(np.exp(-rate * np.arange(step_count)), 0)
    growth = tail - (tail - 1) * remaining_shares
    return np.asarray(growth[1:] / growth[:-1])
