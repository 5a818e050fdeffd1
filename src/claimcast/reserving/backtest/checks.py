"""The findings of a backtest."""

from collections.abc import Iterator

import numpy as np

from claimcast.core.findings import Finding, Location, Severity
from claimcast.core.formatting import format_list, pluralize
from claimcast.reserving.backtest.records import BacktestRecords
from claimcast.reserving.measures import PAID_TERMS, get_terms

MIN_OUTCOME_COUNT = 20
"""Fewer outcomes give imprecise scores, and one of them may well dominate."""
MAX_CRPS_SHARE = 0.5
MAX_GROUPS_IN_MESSAGE = 4


def check_backtest(records: BacktestRecords) -> Iterator[Finding]:
    terms = get_terms(*records.training_data.values())
    if terms != PAID_TERMS:
        yield Finding(
            "backtest-non-paid-measure",
            f"The triangles hold no payments: each outcome and forecast here is the {terms.future}.",
        )
    for model in records.model_names:
        yield from (finding.with_scope(model) for finding in _check_model(records, model))
    if records.unscored_groups:
        yield Finding(
            "backtest-no-outcome",
            f"There is no outcome to score for {_format_groups(list(records.unscored_groups))}. "
            "The table of unscored groups has each reason.",
        )
    unscaled = [group for group, target in records.targets.items() if np.isnan(records.get_scale(target))]
    if unscaled:
        yield Finding(
            "backtest-no-scale",
            f"The CRPS omits {_format_groups(unscaled)}. Their {records.scale_name} is unknown or "
            "not positive.",
        )


def _check_model(records: BacktestRecords, model: str) -> Iterator[Finding]:
    outcomes = records.outcomes[records.outcomes["model"] == model].set_index("group")
    failed = records.failures["group"][records.failures["model"] == model].tolist()
    if failed:
        yield Finding(
            "backtest-no-forecast",
            f"No forecast for {_format_groups(failed)}. The scores omit them, which may favour the model. "
            "The table of failures has each reason.",
            severity=Severity.ERROR,
        )
    unconverged = outcomes.index[~outcomes["converged"]].tolist()
    if unconverged:
        yield Finding(
            "backtest-not-converged",
            f"The fit did not converge for {_format_groups(unconverged)}. The scores include those "
            "forecasts.",
        )
    crps = outcomes["crps"].dropna()
    if len(crps) >= MIN_OUTCOME_COUNT and crps.max() > MAX_CRPS_SHARE * crps.sum():
        yield Finding(
            "backtest-dominant-group",
            f"This group makes {crps.max() / crps.sum():.0%} of the CRPS. Check its data and its forecast "
            "before you compare the means.",
            location=Location(scope=(str(crps.idxmax()),)),
        )


def _format_groups(groups: list[str]) -> str:
    return f"{pluralize(len(groups), 'group')}: {format_list(groups, MAX_GROUPS_IN_MESSAGE)}"
