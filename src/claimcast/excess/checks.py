"""Findings about a fitted excess layer."""

from collections.abc import Iterable, Iterator

from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.excess.counts import SIGNIFICANCE_LEVEL
from claimcast.excess.fitted import FittedLayer

MAX_LATE_CHANGE = 0.1
_MAX_EXTRAPOLATION_YEARS = 5


def check_fit(layer: FittedLayer) -> Iterator[Finding]:
    """Yield the findings about the data, the counts, the severity and the surcharge of `layer`."""
    yield from layer.data.findings
    yield from layer.counts.findings
    yield from check_years(layer, [layer.tariff_year])
    late_change = compute_late_change(layer)
    if late_change is not None and abs(late_change) > MAX_LATE_CHANGE:
        yield Finding(
            "excess-late-development",
            t"{describe_late_change(layer, late_change)} Consider a higher {Option('settled_after')}.",
        )
    if layer.severity.drift_p_value < SIGNIFICANCE_LEVEL:
        yield Finding(
            "excess-severity-trend",
            f"{describe_severity_trend(layer)} The model assumes that it is constant: see the severity plot.",
        )
    if layer.build_history_table()["surcharge"].max() > 1:
        yield Finding(
            "excess-surcharge-above-premium",
            "The surcharge exceeds the basic premium. Check that the volume counts claims in units, and that "
            "average_claim and excess_amount are in the same unit.",
        )


def check_years(layer: FittedLayer, years: Iterable[int]) -> Iterator[Finding]:
    """Yield a finding if any of `years` is more than `_MAX_EXTRAPOLATION_YEARS` outside the data."""
    first_year, last_year = layer.data.years[[0, -1]].tolist()
    distant_years = [
        year for year in years if max(first_year - year, year - last_year) > _MAX_EXTRAPOLATION_YEARS
    ]
    if distant_years:
        yield Finding(
            "excess-distant-year",
            f"Year {format_list(distant_years)} lies more than {_MAX_EXTRAPOLATION_YEARS} years from the "
            f"data ({first_year} to {last_year}). The error assumes a constant rate of growth.",
            location=Location(period=distant_years[0]),
        )


def compute_late_change(layer: FittedLayer) -> float | None:
    """Return the change in the counts after settlement, chained over the later development years."""
    table = layer.build_development_table()
    changes = table["change"][~table["modelled"]].dropna()
    return float((1 + changes).prod() - 1) if len(changes) else None


def describe_late_change(layer: FittedLayer, change: float) -> str:
    age = layer.data.ages[layer.settled_after]
    return f"After development {age} the counts changed by {change:+.1%}, which the surcharge excludes."


def describe_severity_trend(layer: FittedLayer) -> str:
    severity = layer.severity
    p_value = f"= {severity.drift_p_value:.2g}" if severity.drift_p_value >= 0.001 else "< 0.001"
    return f"The severity ratio moves by {severity.drift / severity.ratio:+.1%} a year (p {p_value})."
