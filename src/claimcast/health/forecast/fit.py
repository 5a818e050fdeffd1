"""The result of a Bayesian inflation model."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd

from claimcast.bayes.checks.design import CheckSettings
from claimcast.bayes.fit import BayesianFit
from claimcast.bayes.model import SINGLE_PART, FitState
from claimcast.bayes.predictions import PredictiveSummary
from claimcast.containers.experience import Experience
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_list
from claimcast.core.lazy_types import Axes, DataArray, Figure
from claimcast.core.validation import check_choice, get_interval_probabilities
from claimcast.health.forecast import plots
from claimcast.health.forecast.checks import check_closures, check_forecast_products
from claimcast.health.forecast.predictive import Predictive
from claimcast.health.forecast.report import MAX_PANEL_COUNT, build_forecast_report
from claimcast.health.forecast.tables import (
    FORECAST_COLUMNS,
    DrawKind,
    Years,
    build_portfolio_table,
    build_repricing_table,
    resolve_forecast_years,
    sum_in_force,
)
from claimcast.health.periods import (
    PERIOD_NAMES,
    PRICING_HORIZON,
    build_step_frame,
    build_year_axis_frame,
    convert_steps_to_years,
)
from claimcast.inputs.health.experience import as_experience
from claimcast.report.content import Report
from claimcast.report.style import with_plot_style

if TYPE_CHECKING:
    pass


class InflationFit(BayesianFit):
    """Each product's level and inflation, and the forecasts that follow from them.

    `ProductInflation` and `MedicalTrend` return it. Claims are per person and age-normalised.

    Example:
        >>> claims = cc.example_path("nine_products_simulated")
        >>> cc.ProductInflation().fit(claims, seed=1).forecast(2019, interval=0.9)
    """

    _report_kind = "inflation report"

    data: Experience
    _unit, _quantity = "product", "claim"

    def __init__(self, state: FitState, predictive: Predictive) -> None:
        self._predictive, self._products = predictive, predictive.products
        self._last_year, self._per_year = state.data.last_year, state.data.per_year
        self._pricing_year = self._last_year + PRICING_HORIZON
        self._rows = build_step_frame(state.data)
        self._check_settings = CheckSettings(run_on_fit=True, hints=predictive.hints)
        super().__init__(state)

    def forecast(
        self, years: Years = None, interval: float = 0.8, *, by_period: bool = False
    ) -> pd.DataFrame:
        """Return the trend, and the claim to be observed (`mean`, `sd`, `lower`, `upper`) given past errors.

        Args:
            years: One year or several. By default the pricing year, two years after the last observed one.
            interval: The probability between `lower` and `upper`. By default 0.8.
            by_period: For claims by quarter or month, give a row for each. By default a year's row holds
                their average, in the same unit.
        """
        times, predictive = resolve_forecast_years(years, self._last_year), self._predictive
        probabilities = get_interval_probabilities(interval)
        axes: dict[str, Any] = {"product": self._products, "year": times}
        if by_period and self._per_year > 1:
            predictive = predictive.with_period_steps()
            axes[PERIOD_NAMES[self._per_year]] = range(1, self._per_year + 1)
            times = (times[:, None] * self._per_year + np.arange(self._per_year)).ravel()
        blocks = []
        for product in self._products:
            trend = predictive.compute_trend(product, times)
            # Conditional moments have less Monte Carlo error than the moments of draws.
            mean, variance = predictive.compute_moments(product, times)
            sd = np.sqrt(mean.var(axis=1, ddof=1) + variance.mean(axis=1))
            moments = [trend.mean(axis=1), trend.std(axis=1, ddof=1), mean.mean(axis=1), sd]
            claim_bounds = np.quantile(predictive.draw_claims(product, times), probabilities, axis=1)
            blocks.append(
                np.column_stack([*moments, *claim_bounds, *np.quantile(trend, probabilities, axis=1)])
            )
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return pd.DataFrame(np.concatenate(blocks), index, FORECAST_COLUMNS).reset_index()

    def portfolio(self, years: Years = None, interval: float = 0.8) -> pd.DataFrame:
        """Return the claim per person over all products (`mean` and so on) and the `total`, from joint draws.

        The total is exposure times the age-normalised claim. A product's last exposure carries forward unless
        a later one is planned, and a product whose rows end before the last year counts as closed.

        Args:
            years: One year or several. By default the pricing year.
            interval: The probability between each `lower` and `upper`. By default 0.8.
        """
        times = resolve_forecast_years(years, self._last_year)
        exposures = sum_in_force(self._rows, "exposure", self._products, times, self._per_year)
        means, draws = [], []
        for product, exposure in zip(self._products, exposures[..., None], strict=True):
            means.append((exposure * self._predictive.compute_moments(product, times)[0]).mean(axis=1))
            draws.append(exposure * self._predictive.draw_claims(product, times))
        total_mean, total_draws = np.sum(means, axis=0), np.sum(draws, axis=0).T
        return build_portfolio_table(times, exposures.sum(axis=0), total_mean, total_draws, interval)

    def forecast_draws(self, years: Years = None, *, kind: DrawKind = "claim") -> DataArray:
        """Return joint draws of the claims to be observed, or of the trends, by sample, product and year.

        Args:
            years: One year or several. By default the pricing year, two years after the last observed one.
            kind: "claim" (the default) for the claim to be observed, or "trend" for its expected level.
        """
        import xarray as xr

        check_choice("kind", kind, get_args(DrawKind))
        times, products = resolve_forecast_years(years, self._last_year), list(self._products)
        get_draws = self._predictive.draw_claims if kind == "claim" else self._predictive.compute_trend
        draws = np.stack([get_draws(product, times) for product in products]).transpose(2, 0, 1)
        return xr.DataArray(draws, {"product": products, "year": times}, ("sample", "product", "year"), kind)

    def repricing_probability(
        self,
        priced: Mapping[str, float] | pd.Series,
        threshold: float = 0.1,
        *,
        years: Years = None,
        kind: DrawKind = "claim",
    ) -> pd.DataFrame:
        """Return the probability that the required level differs from `priced` by more than `threshold`.

        This is a decision aid, not the statutory test.

        Args:
            priced: By product, the age-normalised claim per person that is now priced in. It is per quarter
                or month if the claims are.
            threshold: The deviation that allows a repricing, as a fraction. By default 0.1.
            years: One year or several. By default the pricing year, two years after the last observed one.
            kind: "claim" (the default) for the claim to be observed, or "trend" for its expected level.
        """
        return build_repricing_table(self.forecast_draws(years, kind=kind), priced, threshold)

    @with_plot_style
    def plot(self, products: str | Iterable[str] | None = None, *, held_out: Any = None) -> Figure:
        """Plot each product's line with its 80% band, claims and forecast.

        Args:
            products: One product or several. By default all.
            held_out: The complete data, whose later claims are shown too. By default none.
        """
        selected, end_year, held_out_rows = self._select_products(products), self._pricing_year, None
        if held_out is not None:
            held_out_rows = plots.select_held_out_claims(as_experience(held_out), self._last_year, selected)
            end_year = max(end_year, round(held_out_rows["year"].max()))
        rows = build_year_axis_frame(self.data)
        is_new = ~rows["product"].isin(rows.dropna()["product"])  # its planned rows give it a panel
        return plots.plot_forecasts(
            rows[rows["product"].isin(selected) & (rows["claim"].notna() | is_new)],
            {"forecast, 80% interval": self.forecast(range(self._last_year + 1, end_year + 1))},
            lines=self._build_trend_lines(selected, end_year),
            held_out=held_out_rows,
            disrupted=self._predictive.disrupted_steps,
            per_year=self._per_year,
        )

    @with_plot_style
    def plot_lines(self, *, ax: Axes | None = None) -> Axes:
        """Plot the lines of all products together.

        Args:
            ax: The axes to draw on. By default new ones.
        """
        lines = self._build_trend_lines(self._products, self._pricing_year)
        return plots.plot_trend_lines(
            lines, build_year_axis_frame(self.data).dropna(), ax, per_year=self._per_year
        )

    @with_plot_style
    def plot_inflation(self, *, ax: Axes | None = None) -> Axes:
        """Plot the posterior densities of each product's yearly inflation, and of the common one.

        Args:
            ax: The axes to draw on. By default new ones.
        """
        posterior = self._state.runs[SINGLE_PART].posterior
        product_draws = dict(zip(self._products, posterior.get_draws("product_inflation").T, strict=True))
        return plots.plot_inflation_densities(posterior.get_draws("inflation"), product_draws, ax)

    @with_plot_style
    def plot_exposure(self, *, ax: Axes | None = None) -> Axes:
        """Plot the insured of each product, observed and planned.

        Args:
            ax: The axes to draw on. By default new ones.
        """
        rows = build_year_axis_frame(self.data)
        return plots.plot_exposures(
            rows[rows["product"].isin(self._products)], self._last_year, ax, self._per_year
        )

    @cached_property
    def _pricing_forecast(self) -> pd.DataFrame:
        return self.forecast()

    def _build_trend_lines(self, products: Iterable[str], end_year: int) -> pd.DataFrame:
        first_years = self._rows.dropna().groupby("product")["year"].min()
        predictive, per_year = self._predictive.with_period_steps(), self._per_year
        lines = []
        for product in products:
            steps = np.arange(
                first_years.get(product, self._last_year + 1) * per_year, (end_year + 1) * per_year
            )
            trend, years = predictive.compute_trend(product, steps), convert_steps_to_years(steps, per_year)
            lower, upper = np.quantile(trend, [0.1, 0.9], axis=1)
            columns = {"trend": trend.mean(axis=1), "trend_lower": lower, "trend_upper": upper}
            lines.append(pd.DataFrame({"product": product, "year": years, **columns}))
        return pd.concat(lines)

    def _select_products(self, products: str | Iterable[str] | None) -> list[str]:
        if products is None:
            return list(self._products)
        names = [products] if isinstance(products, str) else [str(product) for product in products]
        if not names or not set(names) <= set(self._products):
            raise InputError(f"products is {products!r}. Name some of: {format_list(self._products)}.")
        return names

    def _simulate_replicates(self, part: str, rng: np.random.Generator) -> Floats:
        return self._predictive.simulate_replicates(rng)

    def _simulate_loo_replicates(self, part: str, rng: np.random.Generator) -> Floats:
        return self._predictive.simulate_loo_replicates(rng)

    def _get_predictive_draws(self) -> dict[str, Floats]:
        years = np.array([self._pricing_year])
        return {product: self._predictive.draw_claims(product, years)[0] for product in self._products}

    def _summarize_predictions(self, probabilities: Sequence[float]) -> dict[str, PredictiveSummary]:
        sd = self._pricing_forecast.set_index("product")["sd"]
        summaries = super()._summarize_predictions(probabilities)
        return {product: replace(summary, sd=sd[product]) for product, summary in summaries.items()}

    def _compute_expected_values(self, part: str) -> dict[str, Floats]:
        years, shape = np.array([self._pricing_year]), (self._state.request.chains, -1)
        return {
            product: self._predictive.compute_moments(product, years)[0].reshape(shape)
            for product in self._products
        }

    def _build_findings(self) -> Iterator[Finding]:
        yield from check_forecast_products(self.data, self._products)
        yield from check_closures(self._rows, self._last_year)
        if not self._state.request.prior_only:
            yield from self._predictive.build_findings(self._pricing_forecast)

    def _build_report(self) -> Report:
        frames = {"forecast": self._pricing_forecast, "portfolio": self.portfolio()}
        if self._per_year > 1:
            frames["forecast_by_period"] = self.forecast(by_period=True)
        plotters: dict[str, Callable[[], Any]] = {
            "forecast": partial(self.plot, self._products[:MAX_PANEL_COUNT]),
            "lines": self.plot_lines,
            "inflation": self.plot_inflation,
            "exposure": self.plot_exposure,
        }
        return self._add_posterior_sections(
            build_forecast_report(self._state, self._predictive, frames, plotters)
        )


def get_predictive(fit: InflationFit) -> Predictive:
    return fit._predictive


def build_report_with_held_out(fit: InflationFit, experience: Experience) -> Report:
    """Return the report of `fit`, whose plot also shows the later claims of `experience`."""
    report, rows, products = (
        fit._build_report(),
        experience.to_frame().dropna(),
        fit._products[:MAX_PANEL_COUNT],
    )
    if not rows["product"][rows["year"] > fit.data.last_year].isin(products).any():
        return report
    plot = replace(report.plots["forecast"], draw=partial(fit.plot, products, held_out=experience))
    return replace(report, plots={**report.plots, "forecast": plot})
