"""Least-squares lines through age-normalised claims: one for each product, or all with one inflation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from claimcast.containers.experience import Experience
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import FitError
from claimcast.core.findings import Finding
from claimcast.core.parameters import Parameterized, parameter
from claimcast.core.validation import get_interval_probabilities
from claimcast.core.value_types import Number
from claimcast.health.checks import locate_product
from claimcast.health.classical.fit import Line, TrendFit
from claimcast.health.correlation import PUBLISHED_LAM, PUBLISHED_RHO, compute_error_covariance
from claimcast.health.forecast.tables import FORECAST_COLUMNS
from claimcast.health.parameters import CORRELATION_NUMBER, IOTA_HELP, LAM_HELP, RHO_HELP
from claimcast.health.periods import require_yearly_claims
from claimcast.inputs.health.experience import as_experience
from claimcast.report.content import Report, Table

_ANGLE_GRID_SIZE = 721
_SINGULAR_TOLERANCE = 1e-9


class _Estimate(NamedTuple):
    parameter: str
    estimate: float
    sd: float
    degrees_of_freedom: int


@dataclass(frozen=True)
class SeparateLines(Parameterized):
    """An ordinary least-squares line for each product alone, through all its years.

    Example:
        >>> claims = cc.example_path("nine_products_simulated")
        >>> cc.SeparateLines().fit(claims).forecast()
    """

    def fit(self, experience: Any) -> LinesFit:
        """Fit age-normalised claims by product and year. Intervals need three years of a product.

        Args:
            experience: Claims by product and year: an `Experience`, a file or a DataFrame.
        """
        title = "Separate lines"
        data = require_yearly_claims(as_experience(experience), title)
        lines = {
            product: _SeparateLine.from_history(history)
            for product, history in _split_histories(data).items()
            if len(history.times) > 1
        }
        estimates = [row for product, line in lines.items() for row in line.get_estimates(product)]
        findings = [
            Finding(
                "line-without-interval",
                "The separate line has no intervals, because two years leave no residual.",
                location=locate_product(product),
            )
            for product, line in lines.items()
            if not line.degrees_of_freedom
        ]
        description = "A least-squares line for each product, with independent errors of constant variance."
        return LinesFit(self, data, lines, estimates, findings, title=title, description=description)


@dataclass(frozen=True, kw_only=True)
class PooledGLS(Parameterized):
    """A level for each product and one inflation for all, by generalised least squares.

    This is the pooled model of `ProductInflation` without priors, with the same `rho`, `lam` and `iota`.

    Example:
        >>> claims = cc.example_path("nine_products_simulated")
        >>> cc.PooledGLS(rho=0.17, lam=0.05).fit(claims).forecast()
    """

    rho: float = parameter(CORRELATION_NUMBER, RHO_HELP, default=PUBLISHED_RHO, label="rho")
    lam: float = parameter(CORRELATION_NUMBER, LAM_HELP, default=PUBLISHED_LAM, label="lam")
    iota: float = parameter(Number(above=-1, below=1), IOTA_HELP, default=0.0, label="iota")

    def fit(self, experience: Any) -> LinesFit:
        """Fit age-normalised claims by product and year.

        Args:
            experience: Claims by product and year: an `Experience`, a file or a DataFrame.
        """
        title = "Pooled GLS"
        data = require_yearly_claims(as_experience(experience), title)
        lines, estimates = _fit_pooled_lines(self, _split_histories(data))
        description = "One inflation for all products, by generalised least squares."
        return LinesFit(self, data, lines, estimates, [], title=title, description=description)


class LinesFit(TrendFit):
    """Least-squares lines, with confidence and prediction intervals from Student's t.

    Example:
        >>> claims = cc.example_path("nine_products_simulated")
        >>> cc.PooledGLS().fit(claims).summary()
    """

    def __init__(
        self,
        model: SeparateLines | PooledGLS,
        experience: Experience,
        lines: Mapping[str, Line],
        estimates: Sequence[_Estimate],
        findings: Iterable[Finding],
        *,
        title: str,
        description: str,
    ) -> None:
        self._estimates = pd.DataFrame(estimates)
        super().__init__(model, experience, lines, findings, title=title, description=description)

    def summary(self, interval: float = 0.8) -> pd.DataFrame:
        """Return the level in the year after the last observed one, and the inflation relative to it.

        Args:
            interval: The probability between `lower` and `upper`. By default 0.8.
        """
        table = self._estimates.copy()
        half_width = _compute_t_quantile(interval, table.pop("degrees_of_freedom")) * table["sd"]
        return table.assign(lower=table["estimate"] - half_width, upper=table["estimate"] + half_width)

    def _build_report(self) -> Report:
        report = super()._build_report()
        estimates = Table(self.summary(), "Estimates, with 80% confidence intervals")
        return replace(report, tables={**report.tables, "estimates": estimates})


@dataclass(frozen=True)
class _History:
    """One product's observed years. Time is 0 in `base_year`, the year after the data."""

    base_year: int
    times: Ints
    exposures: Floats
    claims: Floats


@dataclass(frozen=True)
class _SeparateLine:
    base_year: int
    coefficients: Floats
    covariance: Floats
    variance: float
    degrees_of_freedom: int

    @classmethod
    def from_history(cls, history: _History) -> Self:
        design = np.vander(history.times, 2, increasing=True).astype(float)
        inverse = np.linalg.inv(design.T @ design)
        coefficients = inverse @ design.T @ history.claims
        residuals, degrees_of_freedom = history.claims - design @ coefficients, len(design) - 2
        variance = residuals @ residuals / degrees_of_freedom if degrees_of_freedom else np.nan
        return cls(history.base_year, coefficients, variance * inverse, variance, degrees_of_freedom)

    def get_estimates(self, product: str) -> list[_Estimate]:
        level, slope = self.coefficients
        base = level if level > 0 else np.nan  # inflation is undefined relative to a level of zero or less
        level_sd, inflation_sd = _propagate_sd(
            np.array([[1, 0], [-slope / base**2, 1 / base]]), self.covariance
        )
        return [
            _Estimate(f"level[{product}]", level, level_sd, self.degrees_of_freedom),
            _Estimate(f"inflation[{product}]", slope / base, inflation_sd, self.degrees_of_freedom),
        ]

    def predict(self, years: Ints, exposures: Floats, interval: float) -> dict[str, Floats]:
        design = np.vander(years - self.base_year, 2, increasing=True).astype(float)
        trend = design @ self.coefficients
        trend_sd = _propagate_sd(design, self.covariance)
        sd = _propagate_sd(design, self.covariance, self.variance)
        return _build_columns(
            trend, trend_sd, trend, sd, _compute_t_quantile(interval, self.degrees_of_freedom)
        )


@dataclass(frozen=True)
class _PooledLine:
    model: PooledGLS
    history: _History
    level: float
    inflation: float
    covariance: Floats
    """Of the estimates of `level` and `inflation`."""
    variance: float
    degrees_of_freedom: int

    def predict(self, years: Ints, exposures: Floats, interval: float) -> dict[str, Floats]:
        """The claim is conditional on the product's past errors. Its sd includes that of the estimates."""
        history = self.history
        past, future = slice(len(history.times)), slice(len(history.times), None)
        times = np.concatenate([history.times, years - history.base_year])
        errors = _compute_covariance(self.model, times, np.concatenate([history.exposures, exposures]))
        regression = np.linalg.solve(errors[past, past], errors[past, future]).T
        trend = self.level * (1 + self.inflation * times)
        gradients = np.column_stack([1 + self.inflation * times, self.level * times])
        mean = trend[future] + regression @ (history.claims - trend[past])
        noise = self.variance * np.diag(errors[future, future] - regression @ errors[past, future])
        sd = _propagate_sd(gradients[future] - regression @ gradients[past], self.covariance, noise)
        trend_sd = _propagate_sd(gradients[future], self.covariance)
        quantile = _compute_t_quantile(interval, self.degrees_of_freedom)
        return _build_columns(trend[future], trend_sd, mean, sd, quantile)


def _split_histories(experience: Experience) -> dict[str, _History]:
    base_year = experience.last_year + 1
    return {
        product: _History(
            base_year, rows["year"].to_numpy() - base_year, *rows[["exposure", "claim"]].to_numpy().T
        )
        for product, rows in experience.to_frame().dropna().groupby("product", sort=False)
    }


def _fit_pooled_lines(
    model: PooledGLS, histories: Mapping[str, _History]
) -> tuple[dict[str, _PooledLine], list[_Estimate]]:
    degrees_of_freedom = sum(len(history.times) for history in histories.values()) - len(histories) - 1
    if degrees_of_freedom < 1:
        raise FitError(
            f"Pooled GLS needs at least {len(histories) + 2} observed claims: one for each product's "
            "level, one for the inflation and one for the noise. Add years."
        )
    cross_products = np.array([_compute_cross_products(model, history) for history in histories.values()])
    inflation = _estimate_inflation(cross_products)
    direction = np.array([1.0, inflation])
    information = cross_products[:, :2, :2] @ direction @ direction
    levels = cross_products[:, 2, :2] @ direction / information
    contrasts = np.column_stack([levels, levels * inflation, -np.ones(len(levels))])
    variance = max(np.einsum("pi,pij,pj", contrasts, cross_products, contrasts), 0.0) / degrees_of_freedom

    # The information matrix is an arrowhead: the levels are coupled only through the inflation.
    coupling = levels * (cross_products[:, 1, :2] @ direction) / information
    inflation_variance = variance / (levels**2 @ cross_products[:, 1, 1] - coupling**2 @ information)
    lines = {}
    estimates = [_Estimate("inflation", inflation, np.sqrt(inflation_variance), degrees_of_freedom)]
    for index, (product, history) in enumerate(histories.items()):
        level = levels[index]
        covariance = inflation_variance * np.outer([-coupling[index], 1], [-coupling[index], 1])
        covariance[0, 0] += variance / information[index]
        lines[product] = _PooledLine(
            model, history, level, inflation, covariance, variance, degrees_of_freedom
        )
        estimates.append(_Estimate(f"level[{product}]", level, np.sqrt(covariance[0, 0]), degrees_of_freedom))
    estimates.append(_Estimate("sd_per_person", np.sqrt(variance), np.nan, degrees_of_freedom))
    return lines, estimates


def _compute_covariance(model: PooledGLS, times: Ints, exposures: Floats) -> Floats:
    return compute_error_covariance(times, exposures, model.rho, model.lam, model.iota)


def _compute_cross_products(model: PooledGLS, history: _History) -> Floats:
    """Return the sufficient statistics X' S^-1 X, where X has the columns 1, time and claim."""
    columns = np.column_stack([np.ones(len(history.times)), history.times, history.claims])
    return columns.T @ np.linalg.solve(_compute_covariance(model, history.times, history.exposures), columns)


def _estimate_inflation(cross_products: Floats) -> float:
    """Search over the angle of the lines' direction, given which the levels have a closed form."""
    from scipy.optimize import brentq

    # A product with one year fits any line exactly, and carries no information on the inflation.
    diagonal_product = cross_products[:, 0, 0] * cross_products[:, 1, 1]
    is_informative = np.linalg.det(cross_products[:, :2, :2]) > _SINGULAR_TOLERANCE * diagonal_product
    informative = cross_products[is_informative]

    def compute_explained_squares(angle: float) -> tuple[float, float]:
        """Return the sum of squares that the lines explain, and half its derivative."""
        direction, normal = (
            np.array([np.cos(angle), np.sin(angle)]),
            np.array([-np.sin(angle), np.cos(angle)]),
        )
        response, weighted = informative[:, 2, :2], informative[:, :2, :2] @ direction
        levels = response @ direction / (weighted @ direction)
        return levels @ (response @ direction), levels @ (response @ normal - levels * (weighted @ normal))

    angles = np.linspace(-np.pi / 2, np.pi / 2, _ANGLE_GRID_SIZE)
    best = int(np.argmax([compute_explained_squares(angle)[0] for angle in angles]))
    if not 0 < best < len(angles) - 1:
        raise FitError(
            "Pooled GLS finds no finite inflation: the claims are zero, or fall to zero. Check them."
        )
    angle = brentq(lambda x: compute_explained_squares(x)[1], angles[best - 1], angles[best + 1], xtol=1e-14)
    return float(np.tan(angle))


def _compute_t_quantile(interval: float, degrees_of_freedom: Any) -> Any:
    """Return the half-width of `interval` in standard errors, or NaN with no degree of freedom."""
    from scipy.special import stdtrit

    return stdtrit(degrees_of_freedom, get_interval_probabilities(interval)[1])


def _propagate_sd(gradients: Floats, covariance: Floats, extra_variance: Floats | float = 0.0) -> Floats:
    """Return the sd for each row of `gradients` by the delta method."""
    return np.sqrt(np.maximum(((gradients @ covariance) * gradients).sum(axis=1) + extra_variance, 0))


def _build_columns(
    trend: Floats, trend_sd: Floats, mean: Floats, sd: Floats, quantile: float
) -> dict[str, Floats]:
    claim_bounds = mean - quantile * sd, mean + quantile * sd
    trend_bounds = trend - quantile * trend_sd, trend + quantile * trend_sd
    return dict(zip(FORECAST_COLUMNS, (trend, trend_sd, mean, sd, *claim_bounds, *trend_bounds), strict=True))
