"""Discount factors from a flat rate or a curve of spot rates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.validation import check_number
from claimcast.reserving.future import FutureCells
from claimcast.reserving.measures import PAID_TERMS, get_terms

Discount = float | Mapping[float, float]
"""A yearly rate, or spot rates by term in years."""


def build_spot_curve(discount: Discount) -> tuple[Floats, Floats]:
    """Validate `discount`, and return its sorted terms in years and their annually compounded spot rates."""
    points = list(discount.items()) if isinstance(discount, Mapping | pd.Series) else [(0, discount)]
    terms = [check_number("A term of the discount curve", term, at_least=0) for term, _ in points]
    rates = [check_number("The discount rate (0.03 for 3%)", rate, above=-0.5, below=1) for _, rate in points]
    if not terms or len(set(terms)) < len(terms):
        example = Option("discount", {1: 0.02, 10: 0.03})
        raise InputError(t"The discount curve needs one rate for each term, such as {example}.")
    order = np.argsort(terms)
    return np.array(terms)[order], np.array(rates)[order]


def compute_discount_factors(discount: Discount | None, future: FutureCells) -> Floats:
    """Return the discount factor of each future period. Only payments can be discounted."""
    if discount is not None and (terms := get_terms(future.triangle)) != PAID_TERMS:
        raise InputError(
            t"The triangle holds no payments, so its {terms.future} has no payment dates and no present "
            t"value. Omit {Option('discount')}, or use the paid triangle."
        )
    return compute_discount_factors_at(discount, future.payment_years)


def compute_discount_factors_at(discount: Discount | None, years: Floats) -> Floats:
    """Return the discount factors for `years`. Spot rates are linear between the terms and flat beyond."""
    if discount is None:
        return np.ones(len(years))
    return (1 + np.interp(years, *build_spot_curve(discount))) ** -years


def describe_discount(discount: Discount | None) -> dict[str, str]:
    """Return the report's assumption about discounting, by subject."""
    if discount is None:
        return {}
    terms, rates = build_spot_curve(discount)
    points = ", ".join(f"{100 * rate:g}% for {term:g} years" for term, rate in zip(terms, rates, strict=True))
    basis = f"{100 * rates[0]:g}% a year" if len(rates) == 1 else f"Spot rates of {points}"
    return {"Discounting": f"{basis}. Payments fall in the middle of their period."}
