"""The paid-incurred model's additions to the run-off model's report."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from claimcast.report.content import Report, Table
from claimcast.reserving.models.paid_incurred.assumptions import CaseAssumptions
from claimcast.reserving.models.paid_incurred.effects import compute_adequacy_weights
from claimcast.reserving.models.paid_incurred.means import JointCellMeans

ADEQUACY_COLUMNS = ("adequacy", "lower", "upper")


def build_adequacy_columns(means: JointCellMeans, probabilities: tuple[float, float]) -> dict[str, Any]:
    """Return the adequacy by period: a mean over its case reserves, weighted by each age's mean amount."""
    grid, triangle, cases, draws = means.design.grid, means.data.triangle, means.cases, means.draws
    origins, ages = np.nonzero(cases.is_observed)
    origin_indices = grid.get_origin_indices(triangle)[origins]
    period_indices = np.searchsorted(grid.periods, triangle.valuation[origins, ages])
    observed_periods, rows = np.unique(period_indices, return_inverse=True)
    age_totals = np.bincount(ages, np.maximum(cases.amounts[origins, ages], 0))
    mean_amounts = age_totals[ages] / np.bincount(ages)[ages] + 1e-300
    weights = mean_amounts / np.bincount(rows, mean_amounts)[rows]

    period_weights = np.zeros((len(observed_periods), len(grid.periods)))
    age_weights = compute_adequacy_weights(grid, means.joint.structure)
    np.add.at(period_weights, (rows, period_indices), weights * age_weights[ages])
    origin_weights = np.zeros((len(observed_periods), len(grid.starts)))
    np.add.at(origin_weights, (rows, origin_indices), weights)

    log_adequacy = draws["market_adequacy"][:, observed_periods] + draws["adequacy"] @ period_weights.T
    log_adequacy += (draws["market_origin_adequacy"] + draws["origin_adequacy"]) @ origin_weights.T
    deviations = np.expm1(log_adequacy - log_adequacy.mean(axis=1, keepdims=True))
    lower, median, upper = np.quantile(deviations, [probabilities[0], 0.5, probabilities[1]], axis=0)
    periods = [grid.period_labels[index] for index in observed_periods.tolist()]
    return {"period": periods, "adequacy": median, "lower": lower, "upper": upper}


def add_case_sections(report: Report, model: CaseAssumptions, adequacy: pd.DataFrame | None) -> Report:
    """Return `report` with the assumptions on case reserves, and any `adequacy` table."""
    tables = dict(report.tables)
    if adequacy is not None:
        caption = "Adequacy of the case reserves against its average, with 80% intervals"
        tables["adequacy"] = Table(adequacy, caption, ADEQUACY_COLUMNS)
    assumptions = {
        "Case reserves": (
            "A payment depends on its opening case reserve, to the degree that the group's history supports: "
            "the column case_weight has the dependent share at age 4. The adequacy of case reserves may "
            f"change, in the whole market by a yearly sd of {model.market_adequacy_sd:.0%}, and in a group "
            "by an amount estimated from its history."
        ),
        **report.assumptions,
        "Priors": "The defaults come from US paid and incurred triangles of 1988-1997, up to age 10.",
    }
    return replace(report, tables=tables, assumptions=assumptions)
