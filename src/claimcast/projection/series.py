"""Time series models of the period and cohort indexes.

Each is a regression with correlated normal errors. The same linear algebra therefore interpolates, forecasts
and simulates a random walk, ARIMA, Holt's method and a straight line, for many replicates at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy.linalg import cholesky, solve_triangular, toeplitz

from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError

_MAX_PARTIAL_CORRELATION = 0.9999
_MAX_SLOPE_SMOOTHING = 0.25  # Piontkowski's limit: an unrestricted Holt trend overfits the last few steps
_SINGULAR_OBJECTIVE = 1e10


class Process(ABC):
    """A level, optionally a slope, and errors. The last trend term is the drift, if the process has one."""

    @abstractmethod
    def compute_covariance(self, length: int) -> Floats:
        """Return the covariance of the errors, up to a factor."""

    @property
    def trend_term_count(self) -> int:
        return 2

    @property
    def has_drift(self) -> bool:
        return True

    @property
    def covariance_parameter_count(self) -> int:
        return 0

    def compute_whitener(self, is_observed: Bools, term_count: int) -> tuple[Floats, Floats]:
        """Return the matrix that decorrelates the errors of the observations, and the whitened regressors."""
        length = len(is_observed)
        factor = np.linalg.cholesky(self.compute_covariance(length)[np.ix_(is_observed, is_observed)])
        whitener = solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)
        return whitener, whitener @ _build_regressors(length, term_count)[is_observed]

    def compute_weights(self, is_observed: Bools, term_count: int) -> Floats:
        """Return the best linear unbiased predictor of the other values, as weights on the observations."""
        length = len(is_observed)
        whitener, regressors = self.compute_whitener(is_observed, term_count)
        cross_covariance = self.compute_covariance(length)[np.ix_(~is_observed, is_observed)] @ whitener.T
        trend = _build_regressors(length, term_count)[~is_observed] - cross_covariance @ regressors
        return (cross_covariance + trend @ np.linalg.pinv(regressors)) @ whitener

    def count_degrees_of_freedom(self, is_observed: Bools) -> int:
        return int(is_observed.sum()) - self.trend_term_count - self.covariance_parameter_count


@dataclass(frozen=True)
class Arima(Process):
    """ARIMA with a mean, or with a drift after one difference."""

    differences: int = 1
    partial_correlations: tuple[float, ...] = ()
    """These parameterise the autoregressive part."""
    moving_average: tuple[float, ...] = ()

    @classmethod
    def fit(cls, order: Sequence[int], series: Floats, is_observed: Bools, index_name: str) -> Arima:
        """Return the exact maximum likelihood estimate among the stationary and invertible models."""
        p, d, q = order

        def build_process(point: Floats) -> Arima:
            moving_average = -_solve_autoregression(point[p:])[0]
            return cls(d, tuple(point[:p].tolist()), tuple(moving_average.tolist()))

        description = f"ARIMA({p},{d},{q}) for {index_name}"
        _check_length(build_process(np.zeros(p + q)), is_observed, description, "Choose a lower order")
        if not p + q:
            return cls(d)
        starts = [np.r_[[ar] * p, [ma] * q] for ar, ma in product((0, 0.6, -0.6), repeat=2)]
        bounds = [(-_MAX_PARTIAL_CORRELATION, _MAX_PARTIAL_CORRELATION)] * (p + q)
        return build_process(
            _maximize_likelihood(build_process, series, is_observed, d, np.unique(starts, axis=0), bounds)
        )

    @property
    def trend_term_count(self) -> int:
        return min(self.differences + 1, 2)

    @property
    def has_drift(self) -> bool:
        return self.differences < 2

    @property
    def covariance_parameter_count(self) -> int:
        return len(self.partial_correlations) + len(self.moving_average)

    def compute_covariance(self, length: int) -> Floats:
        lag_count = len(self.moving_average)
        coefficients, correlations = _solve_autoregression(np.array(self.partial_correlations))
        while len(correlations) < length + lag_count:
            correlations.append(float(coefficients @ correlations[: -len(coefficients) - 1 : -1]))
        two_sided = np.array(correlations)[np.abs(np.arange(-lag_count, length + lag_count))]
        kernel = np.r_[1, self.moving_average]
        matrix = toeplitz(np.convolve(two_sided, np.convolve(kernel, kernel[::-1]), "valid"))
        for _ in range(self.differences):
            matrix = matrix.cumsum(axis=0).cumsum(axis=1)
        return matrix


RANDOM_WALK = Arima()


@dataclass(frozen=True)
class Holt(Process):
    """Holt's linear trend. An innovation moves the level and the slope by these shares of itself."""

    level_smoothing: float
    slope_smoothing: float

    @classmethod
    def fit(cls, series: Floats, is_observed: Bools) -> Holt:
        def build_process(point: Floats) -> Holt:
            return cls(float(point[0]), float(point[1] * min(point[0], _MAX_SLOPE_SMOOTHING)))

        _check_length(cls(1, 0), is_observed, "Holt's method", "Use the random walk")
        starts = np.array(list(product((0.1, 0.5, 0.9), (0.1, 0.9))))
        return build_process(
            _maximize_likelihood(build_process, series, is_observed, 0, starts, [(0, 1)] * 2)
        )

    @property
    def covariance_parameter_count(self) -> int:
        return 2

    def compute_covariance(self, length: int) -> Floats:
        impulse_response = np.r_[1, self.level_smoothing + self.slope_smoothing * np.arange(1, length)]
        effects = np.tril(toeplitz(impulse_response))
        return effects @ effects.T


class Extrapolator:
    """Completes indexes that are observed at the same times. The last axes of a series are index and time."""

    def __init__(self, processes: Sequence[Process], is_observed: Bools, length: int) -> None:
        self._processes = processes
        self._observed_times = np.flatnonzero(is_observed)
        self._is_observed = np.isin(np.arange(length), self._observed_times)
        self._weights = self._map_processes(
            lambda process: process.compute_weights(self._is_observed, process.trend_term_count).T
        )

    def predict(self, series: Floats) -> Floats:
        observations = series[..., self._observed_times]
        completed = np.empty((*series.shape[:-1], len(self._is_observed)))
        completed[..., self._is_observed] = observations
        completed[..., ~self._is_observed] = _multiply_by_index(observations, self._weights)
        return completed

    def simulate(
        self,
        series: Floats,
        rng: np.random.Generator,
        *,
        drift_uncertainty: bool,
        volatility_rng: np.random.Generator | None = None,
    ) -> Floats:
        """Return one path for each replicate of `series`.

        A shock is a random combination of the past residuals, so it has their covariance even if that is
        singular. With `volatility_rng`, each replicate draws a volatility, and the errors follow Student's t.
        """
        is_observed, replicate_count = self._is_observed, len(series)
        observations = series[..., self._observed_times]
        residuals = _multiply_by_index(observations, self._map_processes(self._build_residual_matrix))
        normal_shape = (replicate_count, len(self._observed_times), int((~is_observed).sum()))
        shocks = residuals @ rng.standard_normal(normal_shape)
        if volatility_rng is not None:
            degrees = min(process.count_degrees_of_freedom(is_observed) for process in self._processes)
            shocks *= np.sqrt(degrees / volatility_rng.chisquare(degrees, (replicate_count, 1, 1)))
        completed = self.predict(series)
        roots = self._map_processes(partial(self._build_error_root, drift_uncertainty=drift_uncertainty))
        completed[..., ~is_observed] += _multiply_by_index(shocks, roots)
        return completed

    def _map_processes(self, build_matrix: Callable[[Process], Floats]) -> list[Floats]:
        matrices = {process: build_matrix(process) for process in set(self._processes)}
        return [matrices[process] for process in self._processes]

    def _build_residual_matrix(self, process: Process) -> Floats:
        whitener, regressors = process.compute_whitener(self._is_observed, process.trend_term_count)
        matrix = whitener - regressors @ np.linalg.pinv(regressors) @ whitener
        return matrix.T / np.sqrt(process.count_degrees_of_freedom(self._is_observed))

    def _build_error_root(self, process: Process, *, drift_uncertainty: bool) -> Floats:
        """Return the Cholesky factor of the covariance of the prediction errors."""
        is_observed, estimated_term_count = self._is_observed, process.trend_term_count
        if process.has_drift and not drift_uncertainty:
            estimated_term_count -= 1
        error = np.eye(len(is_observed))[~is_observed]
        error[:, is_observed] = -process.compute_weights(is_observed, estimated_term_count)
        return cholesky(error @ process.compute_covariance(len(is_observed)) @ error.T)


def _multiply_by_index(series: Floats, matrices: Sequence[Floats]) -> Floats:
    return np.stack([series[..., index, :] @ matrix for index, matrix in enumerate(matrices)], axis=-2)


def _build_regressors(length: int, term_count: int) -> Floats:
    return np.vander(np.arange(length, dtype=float), term_count, increasing=True)


def _solve_autoregression(partial_correlations: Floats) -> tuple[Floats, list[float]]:
    """Return the coefficients and the first autocorrelations, by the Durbin-Levinson recursion."""
    coefficients, correlations, variance = np.zeros(0), [1.0], 1.0
    for value in partial_correlations:
        correlations.append(float(coefficients @ correlations[:0:-1] + value * variance))
        coefficients = np.r_[coefficients - value * coefficients[::-1], value]
        variance *= 1 - value**2
    return coefficients, correlations


def _check_length(process: Process, is_observed: Bools, description: str, hint: str) -> None:
    degrees_of_freedom = process.count_degrees_of_freedom(is_observed)
    if degrees_of_freedom < 1:
        count = int(is_observed.sum())
        min_count = count - degrees_of_freedom + 1
        raise FitError(
            f"{description} needs {min_count} values, and has {count}. {hint}, or give more years."
        )


def _maximize_likelihood(
    build_process: Callable[[Floats], Process],
    series: Floats,
    is_observed: Bools,
    differences: int,
    starts: Floats,
    bounds: Sequence[tuple[float, float]],
) -> Floats:
    """Return the point that maximises the likelihood of `series` after `differences` differences."""
    from scipy.optimize import minimize

    values = series[is_observed] / (np.ptp(series[is_observed]) or 1)

    def compute_objective(point: Floats) -> float:
        process = build_process(point)
        try:
            whitener, regressors = process.compute_whitener(is_observed, process.trend_term_count)
        except np.linalg.LinAlgError:  # several roots are at the unit circle
            return _SINGULAR_OBJECTIVE
        whitened, removed = whitener @ values, regressors[:, :differences]
        residuals = whitened - regressors @ np.linalg.lstsq(regressors, whitened)[0]
        log_determinant = np.linalg.slogdet(removed.T @ removed)[1] - 2 * np.log(whitener.diagonal()).sum()
        return float((len(values) - differences) * np.log(residuals @ residuals + 1e-24) + log_determinant)

    results = [
        minimize(compute_objective, start, method="L-BFGS-B", bounds=bounds, tol=1e-11) for start in starts
    ]
    return min(results, key=lambda result: result.fun).x
