"""A surcharge and its error, from the fitted severity and counts."""

import numpy as np

from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Floats
from claimcast.core.validation import get_interval_probabilities
from claimcast.excess.counts import CountFit
from claimcast.excess.severity import Severity


def estimate_frequency(counts: CountFit, time: Floats, interval: float) -> dict[str, Floats]:
    """Return R, the settled number of excess claims per unit of volume, with its error and interval."""
    return _add_error_columns(counts.rates[-1] * counts.growth**time, _list_variances(counts, time), interval)


def estimate_surcharge(
    severity: Severity, counts: CountFit, time: Floats, interval: float
) -> dict[str, Floats]:
    """Return Z = Q R with its error and interval. Q and R are independent, so relative variances add."""
    severity_component = (
        np.full_like(time, severity.variance / severity.ratio**2),
        severity.degrees_of_freedom,
    )
    value = severity.ratio * counts.rates[-1] * counts.growth**time
    return _add_error_columns(value, [*_list_variances(counts, time), severity_component], interval)


def _list_variances(counts: CountFit, time: Floats) -> list[tuple[Floats, float]]:
    return [
        (component.compute_variance(time), component.degrees_of_freedom)
        for component in counts.variance_components
    ]


def _add_error_columns(
    value: Floats, components: list[tuple[Floats, float]], interval: float
) -> dict[str, Floats]:
    """Return `value` with its root mean squared error and interval, by the delta method.

    `components` holds independent terms of the variance of log(value), with their degrees of freedom.
    The interval is symmetric in logarithms, with Student's t on Satterthwaite's degrees of freedom, because
    some components are estimated from a few years only.
    """
    from scipy.special import stdtrit

    variance = np.sum([component for component, _ in components], axis=0)
    satterthwaite_sum = np.sum(
        [component**2 / degrees_of_freedom for component, degrees_of_freedom in components], axis=0
    )
    degrees_of_freedom = divide_or_default(variance**2, np.fmax(satterthwaite_sum, 0), np.inf)
    interval_factor = np.exp(
        stdtrit(degrees_of_freedom, get_interval_probabilities(interval)[1]) * np.sqrt(variance)
    )
    return {
        "value": value,
        "rmse": value * np.sqrt(variance),
        "lower": value / interval_factor,
        "upper": value * interval_factor,
    }
