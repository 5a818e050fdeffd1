"""The assumptions and notes in the report of a GAPC fit."""

import numpy as np

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.formatting import pluralize
from claimcast.projection.families import Family
from claimcast.projection.gapc.age_functions import format_age_function
from claimcast.projection.gapc.design import Design
from claimcast.projection.gapc.specification import Specification


def describe_assumptions(model: Specification, family: Family, *, by_exposure: bool) -> dict[str, str]:
    terms, trends = ["alpha(x)"] if model.static else [], []
    for number, function in enumerate(model.period, 1):
        terms.append(f"{format_age_function(function, number)}kappa{number}(t)")
    if model.period:
        trends.append(
            f"The period indexes follow {_describe_process(model.period_arima)}, with correlated steps."
        )
    if model.cohort is not None:
        terms.append(f"{format_age_function(model.cohort, 0)}gamma(t - x)")
        trends.append(f"The cohort index independently follows {_describe_process(model.cohort_arima)}.")
    response = "mean" if family.link == "identity" else f"{family.link}(mean)"
    errors = f"{model.family.title()}, fitted by maximum likelihood."
    errors += f" Cells are {'weighted' if by_exposure else 'not weighted'} by exposure."
    if model.clip:
        errors += f" The fit excludes {pluralize(model.clip, 'cohort')} at each end."
    return {
        "Model": f"{response} = {' + '.join(terms)}, for age x and year t. d is x less the mean age.",
        "Errors": errors,
        "Trend": " ".join(trends),
    }


def describe_unit_dependence(name: str, family: Family, design: Design, table: AgePeriodTable) -> list[str]:
    """Return a note for each result that depends on the currency unit."""
    if table.kind != "value" or family.link != "log":
        return []
    notes = []
    if not family.has_dispersion:
        notes.append(
            "On amounts of money, the Poisson deviance, AIC and BIC depend on the unit, and so does the "
            "model that AIC or BIC prefers. Judge models by their forecasts."
        )
    spans_constant = np.allclose(np.linalg.pinv(design.fixed_period) @ design.fixed_period.sum(axis=1), 1)
    if not (design.static or spans_constant):
        notes.append(
            f"{name} has no term that absorbs a change of unit. The same data in cents give another forecast."
        )
    return notes


def _describe_process(order: tuple[int, int, int] | None) -> str:
    return "a random walk with drift" if order is None else "an ARIMA({},{},{}) process".format(*order)
