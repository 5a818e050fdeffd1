"""Findings about a frequentist model's fit, forecast and intervals."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import convolve1d
from scipy.special import ndtri, stdtr

from claimcast.core.arrays import Bools, Floats
from claimcast.core.findings import Finding
from claimcast.core.messages import Option
from claimcast.projection.estimate import Estimate
from claimcast.projection.forecast import Forecast
from claimcast.projection.screening import mask_immaterial_residuals, screen_cells
from claimcast.projection.simulation import SimulationSettings

_MIN_DEGREES_OF_FREEDOM = 10  # with fewer, the sd of the residuals is too uncertain to identify outliers
_MAX_FORECAST_RATIO = 2  # to the range of the fitted values, within two years
_MIN_COVERAGE = 0.9  # of a 95% interval
_MIN_REPLICATES = 200  # fewer leave under five beyond each bound of a 95% interval
_NEIGHBOUR_KERNEL = np.array([1, 1, 1, 0, 1, 1, 1]) / 6


def check_fit(name: str, estimate: Estimate) -> Iterator[Finding]:
    cells = estimate.cells
    yield from estimate.findings
    yield from screen_cells(cells, _studentize_residuals(estimate))
    if estimate.is_saturated:
        yield Finding(
            "projection-saturated",
            f"{name} has as many parameters as cells ({estimate.cell_count}). It reproduces any data "
            "exactly, noise included, so its deviance is uninformative. Give more years, or choose a "
            "smaller model.",
        )
    forecast, history = estimate.compute_forecast(2), np.where(cells.used, estimate.centre, np.nan)
    if estimate.starts_from_observed:
        history = np.hstack([history, cells.observed[:, -1:]])
    minimum, maximum = np.fmin.reduce(history, axis=1)[:, None], np.fmax.reduce(history, axis=1)[:, None]
    is_in_range = (forecast > minimum / _MAX_FORECAST_RATIO) & (forecast < maximum * _MAX_FORECAST_RATIO)
    is_extreme = np.any((minimum > 0) & ~is_in_range, axis=1)
    if is_extreme.any():
        yield Finding(
            "projection-extreme-forecast",
            f"Within two years, {name} forecasts over twice the highest or under half the lowest value that "
            f"it fitted at {cells.format_ages(is_extreme)}. Inspect the parameters before you use it.",
            location=cells.locate_first(is_extreme),
        )


def check_forecast(forecast: Forecast) -> Iterator[Finding]:
    cells, is_negative = forecast.cells, np.any(forecast.central < 0, axis=1)
    if is_negative.any() and not (cells.observed < 0).any():
        yield Finding(
            "projection-negative-forecast",
            f"The forecast is negative at {cells.format_ages(is_negative)}. Choose a model with a log link, "
            "or a shorter horizon.",
            location=cells.locate_first(is_negative),
        )


def check_simulation(
    estimate: Estimate, settings: SimulationSettings, forecast: Forecast
) -> Iterator[Finding]:
    yield from check_forecast(forecast)
    draw_count = len(forecast.draws)
    if draw_count < settings.replicates:
        yield Finding(
            "projection-failed-replicates",
            f"{settings.replicates - draw_count:,} of {settings.replicates:,} replicates failed and are "
            "excluded. If those were the extreme ones, the intervals are too narrow.",
        )
    if draw_count < _MIN_REPLICATES:
        yield Finding(
            "projection-few-replicates",
            t"{draw_count} replicates are too few for a 95% interval. Set {Option('replicates', 1000)} or "
            t"more.",
        )
    yield from _check_volatility(estimate, settings, forecast)
    if settings.refit or settings.noise:
        yield from _check_resampling(estimate, settings)


def _check_volatility(
    estimate: Estimate, settings: SimulationSettings, forecast: Forecast
) -> Iterator[Finding]:
    year_count = int(estimate.years_used.sum())
    if estimate.period_processes:
        degrees_of_freedom = min(
            process.count_degrees_of_freedom(estimate.years_used) for process in estimate.period_processes
        )
        # With an estimated variance the error follows Student's t, but the interval is a normal one.
        coverage = float(2 * stdtr(degrees_of_freedom, ndtri(0.975)) - 1)
        if not settings.volatility_uncertainty and coverage < _MIN_COVERAGE:
            yield Finding(
                "projection-low-coverage",
                t"The volatility of the trend is estimated from only {year_count} years, and is treated as "
                t"known. Even if the model is right, a 95% interval of the trend then covers at most about "
                t"{coverage:.0%} of outcomes. Give more years, add {Option('volatility_uncertainty', True)}, "
                t"or use age-trend.",
            )
        if settings.volatility_uncertainty and degrees_of_freedom <= 2:
            yield Finding(
                "projection-infinite-variance",
                f"On {year_count} years, the error of the volatility has tails so heavy that a few "
                "replicates dominate every mean and sd. Use only the point forecast and the intervals.",
            )
            return
    is_extreme = _find_heavy_tailed_ages(forecast.draws)
    if is_extreme.any():
        yield Finding(
            "projection-extreme-replicates",
            f"A few replicates are extreme outliers at {estimate.cells.format_ages(is_extreme)}. They "
            "distort every mean and sd. Use the intervals, or a smaller model or a shorter horizon.",
            location=estimate.cells.locate_first(is_extreme),
        )


def _check_resampling(estimate: Estimate, settings: SimulationSettings) -> Iterator[Finding]:
    draws_counts = settings.draws_counts(estimate)
    if draws_counts and estimate.cells.table.kind == "value" and estimate.family.link != "logit":
        yield Finding(
            "projection-unit-dependent-intervals",
            t"Poisson resampling treats each unit of money as one event, so the intervals depend on the "
            t"unit. Those of {Option('resample', 'residual')} do not.",
        )
    if estimate.is_saturated and not draws_counts:
        yield Finding(
            "projection-no-residuals",
            "The fit leaves no residuals to resample, so the intervals come from the trends alone.",
        )


def _studentize_residuals(estimate: Estimate) -> Floats | None:
    """Return each residual over the sd of all the others, so that an outlier does not inflate its scale."""
    degrees_of_freedom, residuals = estimate.degrees_of_freedom, estimate.scaled_residuals
    if degrees_of_freedom < _MIN_DEGREES_OF_FREEDOM:
        return None
    other_squares = np.maximum(degrees_of_freedom - residuals**2, 1e-6)
    residuals = residuals * np.sqrt((degrees_of_freedom - 1) / other_squares)
    # A model with equal weights has larger residuals at ages with few insured.
    local_variance = convolve1d(np.nan_to_num(residuals**2).mean(axis=1), _NEIGHBOUR_KERNEL, mode="mirror")
    with np.errstate(all="ignore"):
        relative_errors = estimate.cells.values / estimate.centre - 1
    return mask_immaterial_residuals(
        residuals / np.sqrt(np.maximum(local_variance, 1))[:, None], relative_errors
    )


@np.errstate(over="ignore", invalid="ignore")
def _find_heavy_tailed_ages(draws: Floats) -> Bools:
    """Return where the last year's sd exceeds the width of its 95% interval. A normal sd is a quarter."""
    last_draws = draws[:, :, -1]
    lower, upper = np.quantile(last_draws, [0.025, 0.975], axis=0)
    return ~(last_draws.std(axis=0) <= upper - lower + 1e-9 * np.abs(upper))
