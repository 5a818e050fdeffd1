"""The terms for a projection's amounts, which depend on the measure that the triangle holds."""

from typing import NamedTuple

from claimcast.containers.triangle import Triangle


class Terms(NamedTuple):
    """Lower-case noun phrases for captions and headers."""

    latest: str
    """What the column `latest` holds."""
    future: str
    """What the column `reserve` holds."""
    future_plural: str
    """`future`, for several origins or groups."""
    column: str
    """The displayed header of the column `reserve`."""
    payments: str = "change"
    """What the future increments are."""
    caution: str = ""
    """Why the result is not a reserve."""


PAID_TERMS = Terms("paid", "reserve", "reserves", "reserve", "payments")
TERMS_BY_MEASURE = {
    "paid": PAID_TERMS,
    "unknown": PAID_TERMS,
    "incurred": Terms(
        "incurred",
        "IBNR",
        "IBNR",
        "ibnr",
        caution="The amounts are incurred, not paid, so the result is the IBNR: the ultimate less the "
        "incurred amount. Add the case reserves to get the total unpaid amount.",
    ),
    "case": Terms(
        "case reserves",
        "change in case reserves",
        "change in case reserves",
        "change",
        caution="The amounts are case reserves, so the result is their change, not the unpaid amount. Use "
        "paid or incurred amounts.",
    ),
    "count": Terms(
        "claims",
        "number of further claims",
        "number of further claims",
        "further_claims",
        caution="The figures are numbers of claims, so the result is a number of claims, not an amount.",
    ),
    "mixed": Terms(
        "amount",
        "further development",
        "further development",
        "development",
        caution="The groups hold different measures, such as paid and incurred. Only the result of paid "
        "amounts is the unpaid amount.",
    ),
}


def get_terms(*triangles: Triangle) -> Terms:
    """Return the terms that `triangles` share, or those for mixed measures."""
    distinct_terms = {TERMS_BY_MEASURE[triangle.measure] for triangle in triangles}
    return distinct_terms.pop() if len(distinct_terms) == 1 else TERMS_BY_MEASURE["mixed"]


def capitalize_first(text: str) -> str:
    """Capitalize the first letter only: `str.capitalize` would turn "IBNR" into "Ibnr"."""
    return text[0].upper() + text[1:]
