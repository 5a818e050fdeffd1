"""The result of the bootstrap of persons."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from claimcast.bayes.priors import Beta
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.provenance import Provenance
from claimcast.core.validation import check_integer, get_interval_probabilities
from claimcast.health.correlation import compute_correlation
from claimcast.health.error_structure import plots as error_plots
from claimcast.health.error_structure.checks import check_estimates, check_largest_claims
from claimcast.health.error_structure.estimates import (
    compute_lag_correlations,
    compute_pair_correlations,
    estimate_parameters,
    get_iota_range,
)
from claimcast.health.error_structure.resampling import BootstrapMoments
from claimcast.health.inflation.model import ProductInflation
from claimcast.health.trend.model import MedicalTrend
from claimcast.report.charts import create_panel_grid, get_or_create_axes
from claimcast.report.content import Plot, Report, Table
from claimcast.report.result import Result
from claimcast.report.style import with_plot_style

MAX_LARGEST_CLAIMS = 100
BETA_MEAN_MARGIN = 0.01  # a beta prior needs a mean inside (0, 1)
MIN_BETA_SD = 0.001


@dataclass(frozen=True)
class Bootstrap:
    moments: Mapping[str, BootstrapMoments]
    """By product."""
    sd_by_age: pd.DataFrame
    largest_claims: pd.DataFrame
    last_year: int


class ErrorStructureFit(Result):
    """The estimates `rho`, `lam`, `iota` and `power`, with their uncertainty and supporting tables.

    Example:
        >>> records = cc.example_path("health_records_simulated")
        >>> cc.ErrorStructure(cap=50_000, replicates=200).fit(records, seed=1).to_model()
    """

    _report_kind = "inflation report"

    def __init__(
        self,
        bootstrap: Bootstrap,
        provenance: Provenance,
        findings: Iterable[Finding],
        reading: Sequence[Finding],
    ) -> None:
        observed = [product.estimate for product in bootstrap.moments.values()]
        replicates = [product.replicates for product in bootstrap.moments.values()]
        self._estimates = {name: float(value[0]) for name, value in estimate_parameters(observed).items()}
        self.rho, self.lam = self._estimates["rho"], self._estimates["lam"]
        self.iota, self.power = self._estimates["iota"], self._estimates["power"]
        self._replicates = estimate_parameters(replicates)

        lags, pairs = compute_lag_correlations(observed), compute_pair_correlations(observed)
        self._lag_columns = {"lag": lags.lags, "correlation": lags.values[0]}
        self._lag_replicates = compute_lag_correlations(replicates).values
        first_years = pairs.first_times + bootstrap.last_year + 1
        self._pair_columns = {"year": first_years, "lag": pairs.lags, "correlation": pairs.values[0]}
        self._pair_replicates = compute_pair_correlations(replicates).values

        self._by_year, self._by_age = _tabulate_sd_by_year(bootstrap), bootstrap.sd_by_age
        self._largest, self._reading = bootstrap.largest_claims, reading
        fit_findings = [
            *check_largest_claims(self.largest_claims()),
            *check_estimates(self._estimates, self._replicates, get_iota_range(observed)),
        ]
        super().__init__(provenance, [*findings, *fit_findings], inherited=reading)

    def summary(self, interval: float = 0.8) -> pd.DataFrame:
        """Return each estimate, with its standard deviation and its interval over the resamples.

        Args:
            interval: The probability between `lower` and `upper`. By default 0.8.
        """
        replicates = np.column_stack(list(self._replicates.values()))
        table = {"parameter": list(self._estimates), "estimate": list(self._estimates.values())}
        return pd.DataFrame(table | _summarise_replicates(replicates, interval))

    def correlations(self, interval: float = 0.8, *, by_year: bool = False) -> pd.DataFrame:
        """Return the correlation of age-normalised claims by lag, and the fitted curve.

        Args:
            interval: The probability between `lower` and `upper`. By default 0.8.
            by_year: Give a row for each starting `year` and lag. By default they are pooled by lag.
        """
        columns = self._pair_columns if by_year else self._lag_columns
        replicates = self._pair_replicates if by_year else self._lag_replicates
        fitted = compute_correlation(columns["lag"], self.rho, self.lam)
        return pd.DataFrame({**columns, **_summarise_replicates(replicates, interval), "fitted": fitted})

    def sd_by_year(self) -> pd.DataFrame:
        """Return the sd of each age-normalised claim, and the same for one insured person."""
        return self._by_year.copy()

    def sd_by_age(self) -> pd.DataFrame:
        """Return the age-normalised sd per person in five-year bands, labelled by their first age."""
        return self._by_age.copy()

    def largest_claims(self, count: int = 10) -> pd.DataFrame:
        """Return the largest yearly claims before any cap, and each one's share of the variance.

        Args:
            count: The number of claims, up to 100. By default 10.
        """
        return self._largest.head(
            check_integer("count", count, at_least=1, at_most=MAX_LARGEST_CLAIMS)
        ).copy()

    def to_model(self, model: Any = None, *, uncertain_correlation: bool = False) -> Any:
        """Return an inflation model with this rho and lam, and with this iota if it has one.

        Args:
            model: A `ProductInflation` (the default) or a `MedicalTrend`.
            uncertain_correlation: Make rho and lam beta priors with the resamples' mean and sd.
        """
        model = ProductInflation() if model is None else model
        if not isinstance(model, ProductInflation | MedicalTrend):
            raise InputError(f"model is {model!r}. Give a claimcast.ProductInflation or MedicalTrend.")
        rho: float | Beta = self.rho
        lam: float | Beta = self.lam
        if uncertain_correlation or getattr(model, "uncertain_correlation", False):
            rho, lam = _fit_beta_prior(self._replicates["rho"]), _fit_beta_prior(self._replicates["lam"])
        if isinstance(model, MedicalTrend):  # its errors grow with the level, so it needs no iota
            return replace(model, rho=rho, lam=lam)
        return replace(model, rho=rho, lam=lam, iota=self.iota, correlation=None, uncertain_correlation=False)

    @with_plot_style
    def plot(self) -> Figure:
        """Plot the correlation by lag, and the sd per person by year, by age and by level."""
        figure, axes = create_panel_grid(4, size=(4.6, 3.1))
        error_plots.draw_correlation(axes[0], self.correlations(), self.rho, self.lam)
        error_plots.draw_sd_by_year(axes[1], self._by_year, self.iota)
        error_plots.draw_sd_by_age(axes[2], self._by_age, self._by_year)
        error_plots.draw_sd_by_level(axes[3], self._by_year, self.power)
        figure.legend(*axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        return figure

    @with_plot_style
    def plot_correlations(self, *, ax: Axes | None = None) -> Axes:
        """Plot the correlation by starting year and lag. The model takes it to depend on the lag alone.

        Args:
            ax: The axes to draw on. By default new ones.
        """
        pairs = self.correlations(by_year=True)
        return error_plots.draw_correlation_by_year(
            get_or_create_axes(ax), pairs, self.correlations(), self.rho, self.lam
        )

    @with_plot_style
    def plot_largest_claims(self, *, ax: Axes | None = None) -> Axes:
        """Plot the largest yearly claims in order. A gap between them suggests where to cap.

        Args:
            ax: The axes to draw on. By default new ones.
        """
        return error_plots.draw_largest_claims(get_or_create_axes(ax), self._largest)

    def _build_report(self) -> Report:
        return Report(
            title="Error structure of age-normalised claims",
            answer=f"Resampling gives rho {self.rho:.2f}, lam {self.lam:.2f} and iota {self.iota:.3f}.",
            tables={
                "error_structure": Table(self.summary(), "Error structure, with 80% intervals", brief=True),
                "correlations": Table(self.correlations(), "Correlation by lag, with 80% intervals"),
                "sd_by_year": Table(self.sd_by_year(), "Standard deviation by product and year"),
                "sd_by_age": Table(self.sd_by_age(), "Standard deviation per person by five-year age band"),
                "largest_claims": Table(
                    self.largest_claims(),
                    "The largest yearly claims before any cap, and their share of the variance after it",
                    percent=("variance_share",),
                    brief=True,
                ),
            },
            plots={
                "error_structure": Plot(
                    self.plot, "Correlation by lag, and the standard deviation per person."
                ),
                "correlations": Plot(self.plot_correlations, "Correlation by starting year and lag."),
                "largest_claims": Plot(
                    self.plot_largest_claims, "The largest yearly claims, before any cap."
                ),
            },
            assumptions={
                "Error structure": (
                    f"From {len(self._replicates['rho']):,} resamples of each product's persons, each with "
                    "all their years. Persons are taken as independent, and all products share one structure."
                )
            },
            provenance=self.provenance,
            findings=self.findings,
            reading=self._reading,
        )


def _tabulate_sd_by_year(bootstrap: Bootstrap) -> pd.DataFrame:
    tables = []
    for product, moments in bootstrap.moments.items():
        estimate = moments.estimate
        sd_per_person = np.sqrt(estimate.variance_per_person[0])
        columns = {
            "product": product,
            "year": estimate.times + bootstrap.last_year + 1,
            "exposure": estimate.exposure,
            "claim": estimate.level[0],
            "sd": sd_per_person / np.sqrt(estimate.exposure),
            "sd_per_person": sd_per_person,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def _summarise_replicates(replicates: Floats, interval: float) -> dict[str, Floats]:
    lower, upper = np.quantile(replicates, get_interval_probabilities(interval), axis=0)
    return {"sd": replicates.std(axis=0, ddof=1), "lower": lower, "upper": upper}


def _fit_beta_prior(replicates: Floats) -> Beta:
    mean = float(np.clip(replicates.mean(), BETA_MEAN_MARGIN, 1 - BETA_MEAN_MARGIN))
    # Above this sd a shape parameter is below 1. The density is then unbounded, which hinders sampling.
    max_sd = np.sqrt(mean * (1 - mean) / (1 + 1 / min(mean, 1 - mean)))
    return Beta.from_moments(mean, float(min(max(replicates.std(), MIN_BETA_SD), max_sd)))
