"""The report of a Bayesian inflation fit."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from claimcast.bayes.model import SINGLE_PART, FitState
from claimcast.containers.experience import Experience
from claimcast.core.formatting import format_list, pluralize
from claimcast.health.forecast.predictive import Predictive
from claimcast.health.forecast.tables import find_closed_products
from claimcast.health.periods import PERIOD_NAMES, PRICING_HORIZON, build_step_frame, get_rate_period
from claimcast.report.content import Plot, Report, Table

MAX_PANEL_COUNT = 50
CLAIMS_ASSUMPTION = "Per person and age-normalised. In crude averages, ageing would appear as inflation."


def build_forecast_report(
    state: FitState,
    predictive: Predictive,
    frames: Mapping[str, pd.DataFrame],
    plotters: Mapping[str, Callable[[], Any]],
) -> Report:
    """Return the report without its posterior sections. `frames` and `plotters` are by their report keys."""
    data, products = state.data, predictive.products
    year = data.last_year + PRICING_HORIZON
    inflation = state.runs[SINGLE_PART].posterior.get_draws("inflation")
    lower, upper = np.quantile(inflation, [0.1, 0.9])
    caption = "Each product's claims, line and forecast."
    if len(products) > MAX_PANEL_COUNT:
        caption += f" These are the first {MAX_PANEL_COUNT} products."
    model_notes = () if state.request.prior_only else predictive.build_notes()
    return Report(
        title=predictive.title,
        answer=(
            f"Inflation is {inflation.mean():.1%} a {get_rate_period(data)} (80% interval {lower:.1%} to "
            f"{upper:.1%}), over {pluralize(len(products), 'product')}. The forecast is for {year}."
        ),
        tables=_build_tables(frames, data.per_year, year),
        provenance=state.provenance,
        plots={
            "forecast": Plot(plotters["forecast"], caption),
            "lines": Plot(plotters["lines"], "All lines together"),
            "inflation": Plot(plotters["inflation"], "Each product's inflation, and the common one"),
            "exposure": Plot(plotters["exposure"], "Exposure by product"),
        },
        assumptions=predictive.describe_assumptions(),
        checks=[*_describe_ended_products(data), *model_notes],
        reading=data.findings,
    )


def _build_tables(frames: Mapping[str, pd.DataFrame], per_year: int, year: int) -> dict[str, Table]:
    period, is_yearly = PERIOD_NAMES[per_year], per_year == 1
    unit = "" if is_yearly else f" per {period}"
    forecast_caption = (
        f"Age-normalised claim{unit} in {year}, with 80% intervals. The mean is the forecast: the "
        "product's trend, plus the part of its recent deviation that is expected to persist."
    )
    portfolio_caption = (
        f"All products in {year}, with 80% intervals: the claim per person, and the total claims"
    )
    if not is_yearly:
        portfolio_caption += f". The exposure and the claim count each {period}."
    tables = {
        "forecast": Table(frames["forecast"], forecast_caption, brief=True),
        "portfolio": Table(frames["portfolio"], portfolio_caption, brief=True),
    }
    if not is_yearly:
        tables["forecast_by_period"] = Table(frames["forecast_by_period"], f"The claim by {period} in {year}")
    return tables


def _describe_ended_products(experience: Experience) -> Iterator[str]:
    rows, last_year = build_step_frame(experience), experience.last_year
    last_claim_years = rows.dropna().groupby("product", sort=False)["year"].max()
    ended, closed = last_claim_years.index[last_claim_years < last_year], find_closed_products(rows)
    if len(ended):
        yield f"No claim in {last_year} for {format_list(ended)}: such a line rests on earlier years."
    if len(closed):
        yield f"The portfolio's total excludes {format_list(closed['product'])}, as closed."
