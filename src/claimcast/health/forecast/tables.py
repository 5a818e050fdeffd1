"""The years of a forecast, and the tables of the whole portfolio and of repricing probabilities."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list
from claimcast.core.lazy_types import DataArray
from claimcast.core.parameters import Parameter
from claimcast.core.validation import check_integer, check_number, get_interval_probabilities
from claimcast.core.value_types import Number
from claimcast.health.parameters import ByProduct
from claimcast.health.periods import PRICING_HORIZON, carry_forward

Years = int | Iterable[int] | None
DrawKind = Literal["claim", "trend"]

MAX_HORIZON = 100
FORECAST_COLUMNS = ["trend", "trend_sd", "mean", "sd", "lower", "upper", "trend_lower", "trend_upper"]
PRICED_LEVELS = Parameter(
    "priced", ByProduct(Number(above=0)), "The age-normalised claim now priced in.", None
)


def resolve_forecast_years(years: Years, last_year: int) -> Ints:
    """Return `years` in order, or the pricing year for None."""
    if years is None:
        return np.array([last_year + PRICING_HORIZON])
    requested = list(years) if isinstance(years, Iterable) and not isinstance(years, str) else [years]
    if not requested:
        raise InputError(f"years is empty. Give a year after {last_year}.")
    bounds = {"at_least": last_year + 1, "at_most": last_year + MAX_HORIZON}
    return np.unique([check_integer("The forecast year", year, **bounds) for year in requested])


def sum_in_force(
    rows: pd.DataFrame, column: str, products: Sequence[str], years: Ints, per_year: int
) -> Floats:
    """Return the sum of `column` over the periods of each future year, in the shape (product, year).

    `rows` come from `build_step_frame`. A product counts from its first row on. If its rows end before the
    last year with claims, it is closed and does not count.
    """
    future_steps, last_year = years[:, None] * per_year + np.arange(per_year), rows.dropna()["year"].max()
    indices = rows.groupby("product", sort=False).indices
    all_steps, all_values = rows["step"].to_numpy(), rows[column].to_numpy(float)
    sums = []
    for product in products:
        steps, values = all_steps[indices[product]], all_values[indices[product]]
        is_in_force = (future_steps >= steps[0]) & (steps[-1] >= last_year * per_year)
        sums.append((is_in_force * carry_forward(steps, values, future_steps)).sum(axis=1))
    return np.array(sums)


def find_closed_products(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the last row of each closed product, with its `share` of that period's insured."""
    rows = rows.assign(share=rows["exposure"] / rows.groupby("step")["exposure"].transform("sum"))
    last_rows = rows.groupby("product", sort=False).tail(1)
    return last_rows[last_rows["year"] < rows.dropna()["year"].max()]


def build_portfolio_table(
    years: Ints, exposure: Floats, mean: Floats, draws: Floats, interval: float
) -> pd.DataFrame:
    """Summarise the total claims from their `mean` by year and their `draws` in the shape (draw, year)."""
    bounds = np.quantile(draws, get_interval_probabilities(interval), axis=0)
    total = np.array([mean, draws.std(axis=0, ddof=1), *bounds])
    names = ["mean", "sd", "lower", "upper", "total", "total_sd", "total_lower", "total_upper"]
    columns = dict(zip(names, [*(total / exposure), *total], strict=True))
    return pd.DataFrame({"year": years, "exposure": exposure, **columns})


def build_repricing_table(
    draws: DataArray, priced: Mapping[str, float] | pd.Series, threshold: float
) -> pd.DataFrame:
    """Return, by product and year, the share of `draws` that differ from `priced` by over `threshold`."""
    check_number("threshold", threshold, above=0, below=1)
    levels = PRICED_LEVELS.validate(priced)
    if not levels:
        raise InputError("priced is empty. Give the level now priced in by product, such as {'T1': 1400}.")
    products = [str(product) for product in draws["product"].to_numpy()]
    if unknown := [product for product in levels if product not in products]:
        raise InputError(
            f"No forecast for the priced {format_list(unknown)}. The products: {format_list(products)}."
        )
    rows = []
    for product in (product for product in products if product in levels):
        level = float(levels[product])
        for year in draws["year"].to_numpy():
            change = draws.sel(product=product, year=year).to_numpy() / level - 1
            above, below = np.mean(change > threshold), np.mean(change < -threshold)
            rows.append((product, int(year), level, change.mean(), above, below, above + below))
    return pd.DataFrame(
        rows, columns=["product", "year", "priced", "change", "above", "below", "probability"]
    )
