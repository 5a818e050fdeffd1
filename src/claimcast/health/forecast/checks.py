"""Findings about the products that a Bayesian forecast omits."""

from collections.abc import Collection, Iterator

import pandas as pd

from claimcast.containers.experience import Experience
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list
from claimcast.core.messages import Message, Option
from claimcast.health.checks import locate_product
from claimcast.health.forecast.tables import find_closed_products

MAX_CLOSED_SHARE = 0.2  # of the insured, in all products that end just before the last year


def check_forecast_products(experience: Experience, forecast_products: Collection[str]) -> Iterator[Finding]:
    for product in experience.products:
        if product not in forecast_products:
            yield Finding(
                "product-not-forecast",
                "There is no forecast: a product needs at least one year with a claim. MedicalTrend "
                "(--model medical-trend) prices a new product from its peers.",
                location=locate_product(product),
            )


def check_closures(rows: pd.DataFrame, last_year: int) -> Iterator[Finding]:
    """One product's early or misdated row advances `last_year`, which closes all other products."""
    closed, years = find_closed_products(rows), rows.dropna()["year"]
    closed = closed[closed["year"] >= years[years < last_year].max()]
    share = min(closed["share"].sum(), 1)
    if share <= MAX_CLOSED_SHARE:
        return
    closing_year = int(closed["year"].max())
    hint = Message("If it is open, add its claim or its planned exposure.")
    if len(closed) > 1:
        hint = Message(
            t"If they are open, add their claims or their planned exposure for {last_year}, or give "
            t"{Option('as_of', closing_year)}."
        )
    yield Finding(
        "products-closed",
        t"{format_list(closed['product'])} had {share:.0%} of the insured in {closing_year}, and no later "
        t"row. The portfolio's total excludes such a product as closed. {hint}",
        location=Location(period=closing_year),
    )
