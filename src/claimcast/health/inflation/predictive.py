"""The predictive distribution of `ProductInflation`.

An error times its weight is the sum of a permanent part, with variance lam sigma^2, and a transient AR(1)
part. Conditioning on the past through these two gives the normal formulas of docs/reference/inflation.md
without a matrix, so that rho and lam can differ by draw.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from claimcast.bayes.model import SINGLE_PART, FitState
from claimcast.core.arrays import Floats, Ints
from claimcast.core.findings import Finding
from claimcast.core.seeds import create_generator
from claimcast.health.correlation import compute_correlation
from claimcast.health.forecast.predictive import Predictive
from claimcast.health.inflation import checks, report
from claimcast.health.inflation.design import InflationDesign, ProductHistory
from claimcast.stats.gaussian import compute_loo_from_covariance


class InflationPredictive(Predictive):
    title, hints = "Product inflation", checks.MODEL_CHECK_HINTS

    def __init__(self, state: FitState) -> None:
        design: InflationDesign = state.parts[SINGLE_PART]
        posterior, correlation = state.runs[SINGLE_PART].posterior, design.assumptions.correlation
        self._design, self._posterior = design, posterior
        self._data, self._seed = state.data, state.request.seed
        self.products = list(design.histories)
        self.correlation = {**correlation.means, "iota": design.assumptions.iota}
        level, inflation = posterior.get_draws("level"), posterior.get_draws("product_inflation")
        sigma = posterior.get_draws("sigma") * design.unit
        rho, lam = (
            posterior.get_draws(name) if name in correlation.priors else value
            for name, value in correlation.means.items()
        )
        is_conditional = not state.request.prior_only
        self._product_draws = {
            product: _ProductDraws(
                design, history, level[:, index], inflation[:, index], sigma, rho, lam, is_conditional
            )
            for index, (product, history) in enumerate(design.histories.items())
        }

    def compute_trend(self, product: str, years: Ints) -> Floats:
        return self._product_draws[product].compute_trend(years)

    def compute_moments(self, product: str, years: Ints) -> tuple[Floats, Floats]:
        return self._product_draws[product].compute_moments(years)

    def draw_claims(self, product: str, years: Ints) -> Floats:
        return self._product_draws[product].draw_claims(
            years, create_generator(self._seed, "future", product)
        )

    def simulate_replicates(self, rng: np.random.Generator) -> Floats:
        products = self._product_draws.values()
        return np.concatenate(
            [draws.draw_unconditional_claims(draws.history.years, rng) for draws in products]
        ).T

    def simulate_loo_replicates(self, rng: np.random.Generator) -> Floats:
        return np.concatenate([draws.draw_loo_claims(rng) for draws in self._product_draws.values()]).T

    def build_findings(self, forecast: pd.DataFrame) -> Iterator[Finding]:
        return checks.check_fit(self._data, self._design, self._posterior, forecast)

    def describe_assumptions(self) -> dict[str, str]:
        return report.describe_assumptions(self._design)

    def build_notes(self) -> Iterator[str]:
        return report.describe_correlation_updates(self._design, self._posterior)


@dataclass(frozen=True, eq=False)
class _ProductDraws:
    """One product's parameters by draw, in the user's currency. Results have the shape (year, draw)."""

    design: InflationDesign
    history: ProductHistory
    level: Floats
    inflation: Floats
    sigma: Floats
    rho: Floats | float
    lam: Floats | float
    is_conditional: bool
    """Whether past errors inform future ones. They do not in a fit to the prior alone."""

    def compute_trend(self, years: Ints) -> Floats:
        return self.level * (1 + self.inflation * self.design.compute_time(years)[:, None])

    def compute_moments(self, years: Ints) -> tuple[Floats, Floats]:
        trend, weight = self.compute_trend(years), self._compute_weight(years)
        if not self.is_conditional:
            return trend, (self.sigma / weight) ** 2
        permanent_mean, permanent_variance, last_error = self._condition_on_history()
        decay = self.rho ** (years - self.history.years[-1])[:, None]
        mean = permanent_mean + decay * (last_error - permanent_mean)
        variance = (1 - decay) ** 2 * permanent_variance + self.sigma**2 * (1 - self.lam) * (1 - decay**2)
        return trend + mean / weight, variance / weight**2

    def draw_claims(self, years: Ints, rng: np.random.Generator) -> Floats:
        """Return joint draws of future claims. A year's draws do not depend on the other `years`."""
        all_years = np.arange(self.design.last_year + 1, years.max() + 1)
        if self.is_conditional:
            mean, variance, last_error = self._condition_on_history()
            permanent = mean + np.sqrt(variance) * rng.standard_normal(len(self.level))
            lags = np.diff(all_years, prepend=self.history.years[-1])
            claims = self._simulate_path(all_years, lags, permanent, last_error - permanent, rng)
        else:
            claims = self.draw_unconditional_claims(all_years, rng)
        return claims[years - all_years[0]]

    def draw_unconditional_claims(self, years: Ints, rng: np.random.Generator) -> Floats:
        permanent, transient = self.sigma * rng.standard_normal((2, len(self.level)))
        lags = np.diff(years, prepend=years[0])
        return self._simulate_path(
            years, lags, permanent * np.sqrt(self.lam), transient * np.sqrt(1 - self.lam), rng
        )

    def draw_loo_claims(self, rng: np.random.Generator) -> Floats:
        """Return a draw of each observed year's claim, given the other years."""
        years, errors = self.history.years, self._compute_weighted_errors()
        rho, lam = (np.reshape(value, (-1, 1, 1)) for value in (self.rho, self.lam))
        correlation = compute_correlation(np.abs(years[:, None] - years), rho, lam)
        loo_errors, loo_sds = compute_loo_from_covariance(errors.T, correlation)
        new_errors = self.sigma * loo_sds.T * rng.standard_normal(errors.shape)
        return self.history.claims[:, None] + (new_errors - loo_errors.T) / self._compute_weight(years)

    def _compute_weight(self, years: Ints) -> Floats:
        return self.design.compute_weight(self.history, years)[:, None]

    def _compute_weighted_errors(self) -> Floats:
        years = self.history.years
        return (self.history.claims[:, None] - self.compute_trend(years)) * self._compute_weight(years)

    def _simulate_path(
        self, years: Ints, lags: Ints, permanent: Floats, transient: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return claims in `years`. `transient` is the state `lags[0]` years before the first."""
        errors = np.empty((len(years), len(self.level)))
        for row, lag in enumerate(lags):
            decay = self.rho**lag
            innovation_sd = self.sigma * np.sqrt((1 - self.lam) * (1 - decay**2))
            transient = decay * transient + innovation_sd * rng.standard_normal(len(self.level))
            errors[row] = permanent + transient
        return self.compute_trend(years) + errors / self._compute_weight(years)

    def _condition_on_history(self) -> tuple[Floats, Floats, Floats]:
        """Return the conditional mean and variance of the permanent part, and the last observed error."""
        errors = self._compute_weighted_errors()
        decay = self.rho ** np.diff(self.history.years)[:, None]
        information = 1 + ((1 - decay) / (1 + decay)).sum(axis=0)
        score = errors[0] + ((errors[1:] - decay * errors[:-1]) / (1 + decay)).sum(axis=0)
        gain = self.lam / (1 - self.lam + self.lam * information)
        return gain * score, self.sigma**2 * (1 - self.lam) * gain, errors[-1]
