"""The result of a classical method: a line for each product."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from claimcast.containers.experience import Experience
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import FitError
from claimcast.core.findings import Finding
from claimcast.core.formatting import pluralize
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.parameters import describe_parameters
from claimcast.core.provenance import Provenance
from claimcast.core.validation import get_interval_probabilities
from claimcast.health.checks import check_last_period, check_outliers, locate_product
from claimcast.health.forecast.plots import plot_forecasts, plot_trend_lines, select_held_out_claims
from claimcast.health.forecast.tables import Years, resolve_forecast_years
from claimcast.health.periods import PRICING_HORIZON, carry_forward
from claimcast.inputs.health.experience import as_experience
from claimcast.report.content import Plot, Report, Table
from claimcast.report.result import Result
from claimcast.report.style import with_plot_style

QUANTILE_DRAW_COUNT = 2000


class Line(Protocol):
    """The fitted line of one product."""

    @property
    def degrees_of_freedom(self) -> int:
        """Of the residual variance. It is 0 for a line without intervals."""

    def predict(self, years: Ints, exposures: Floats, interval: float) -> dict[str, Floats]:
        """Return the columns of a forecast table."""


class TrendFit(Result):
    """A forecast for each product from a line through its age-normalised claims.

    Example:
        >>> claims = cc.example_path("nine_products_simulated")
        >>> cc.SeparateLines().fit(claims).plot_lines()
    """

    _report_kind = "inflation report"

    def __init__(
        self,
        model: Any,
        experience: Experience,
        lines: Mapping[str, Line],
        findings: Iterable[Finding],
        *,
        title: str,
        description: str,
        requirement: str = "two observed years",
    ) -> None:
        """`description` states the method in a report, and `requirement` what a product needs for a line."""
        self.model, self.experience, self._lines = model, experience, lines
        self._title, self._description = title, description
        if not lines:
            raise FitError(f"{title}: no product has {requirement}.")
        super().__init__(
            Provenance.record(model, experience.to_frame()),
            [*findings, *self._check_forecast(requirement)],
            inherited=experience.findings,
        )

    def forecast(self, years: Years = None, interval: float = 0.8) -> pd.DataFrame:
        """Return the trend and the claim to be observed (`mean`) by product and year.

        Where the method has them, `trend_lower` and `trend_upper` bound a confidence interval of the trend,
        and `lower` and `upper` a prediction interval of the claim.

        Args:
            years: One year or several. By default the pricing year, two years after the last observed one.
            interval: The probability between `lower` and `upper`. By default 0.8.
        """
        get_interval_probabilities(interval)
        return self._predict_lines(resolve_forecast_years(years, self.experience.last_year), interval)

    @with_plot_style
    def plot(self, *, held_out: Any = None) -> Figure:
        """Plot each product's claims, line and forecast, with 80% intervals where the method has them.

        Args:
            held_out: The complete data, whose later claims are shown too. By default none.
        """
        observed, lines, held_out_rows = self._build_plot_data(held_out)
        forecast = self.forecast(None if held_out_rows is None else held_out_rows["year"].unique())
        return plot_forecasts(observed, {self._title: forecast}, lines=lines, held_out=held_out_rows)

    @with_plot_style
    def plot_lines(self, *, held_out: Any = None, ax: Axes | None = None) -> Axes:
        """Plot all lines together, with their 80% confidence intervals where the method has them.

        Args:
            held_out: The complete data, whose later claims are shown as circles. By default none.
            ax: The axes to draw on. By default new ones.
        """
        observed, lines, held_out_rows = self._build_plot_data(held_out)
        return plot_trend_lines(lines, observed, ax, bands="trend_lower" in lines, held_out=held_out_rows)

    def _predict_lines(self, years: Ints, interval: float) -> pd.DataFrame:
        tables = []
        for product, rows in self.experience.to_frame().groupby("product", sort=False):
            if product in self._lines:
                exposures = carry_forward(rows["year"].to_numpy(), rows["exposure"].to_numpy(), years)
                columns = self._lines[product].predict(years, exposures, interval)
                tables.append(pd.DataFrame({"product": product, "year": years, **columns}))
        return pd.concat(tables, ignore_index=True)

    def _check_forecast(self, requirement: str) -> Iterator[Finding]:
        yield from check_last_period(self.experience)
        yield from check_outliers(self.experience)
        for product in self.experience.products:
            if product not in self._lines:
                text = f"There is no forecast by {self._title}: a product needs {requirement}."
                yield Finding("product-not-forecast", text, location=locate_product(product))
        forecast = self.forecast()
        for product in forecast["product"][forecast["mean"] <= 0]:
            text = f"The forecast by {self._title} is not above 0."
            yield Finding("forecast-not-positive", text, location=locate_product(product))

    def _build_plot_data(self, held_out: Any) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame | None]:
        """Return the observed claims, each line from its first fitted year on, and the held-out claims."""
        observed, last_year = self.experience.to_frame().dropna(), self.experience.last_year
        end_year, held_out_rows = last_year + PRICING_HORIZON, None
        if held_out is not None:
            held_out_rows = select_held_out_claims(as_experience(held_out), last_year, self._lines)
            end_year = max(end_year, held_out_rows["year"].max())
        lines = self._predict_lines(np.arange(observed["year"].min(), end_year + 1), 0.8)
        first_years = observed.groupby("product")["year"].agg(self._get_first_fitted_year)
        return observed, lines[lines["year"] >= lines["product"].map(first_years)], held_out_rows

    def _get_first_fitted_year(self, years: pd.Series) -> int:
        return int(years.min())

    def _build_report(self) -> Report:
        forecast = self.forecast()
        year = forecast["year"].iloc[0]
        caption = f"Age-normalised claim in {year}" + (", with 80% intervals" if "lower" in forecast else "")
        return Report(
            title=self._title,
            answer=f"A forecast for {pluralize(len(forecast), 'product')} in {year}.",
            tables={"forecast": Table(forecast, caption, brief=True)},
            plots={
                "forecast": Plot(self.plot, "Each product's observed claims, line and forecast."),
                "lines": Plot(self.plot_lines, "All lines together"),
            },
            assumptions={self._title: self._description, **describe_parameters(self.model)},
            provenance=self.provenance,
            findings=self.findings,
            reading=self.experience.findings,
        )


def build_quantile_draws(fit: TrendFit, year: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return evenly spaced quantiles of each product's forecast, shuffled as if products were independent.

    A forecast without an interval is repeated.
    """
    from scipy.special import stdtrit

    probabilities = (np.arange(QUANTILE_DRAW_COUNT) + 0.5) / QUANTILE_DRAW_COUNT
    draws = {}
    for row in fit.forecast(year).to_dict("records"):
        errors = np.zeros(QUANTILE_DRAW_COUNT)
        if degrees_of_freedom := fit._lines[row["product"]].degrees_of_freedom:
            errors = row["sd"] * rng.permutation(stdtrit(degrees_of_freedom, probabilities))
        draws[row["product"]] = row["mean"] + errors
    return pd.DataFrame(draws)
