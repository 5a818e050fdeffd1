"""The text and the table specifications of the run-off model's report."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from claimcast.bayes.judgement import format_judgement
from claimcast.core.formatting import pluralize
from claimcast.report.content import Table
from claimcast.report.table_format import format_amount
from claimcast.reserving.models.runoff.design import Market
from claimcast.reserving.models.runoff.explanation import LAST_MODEL_STEP, START_STEP, sum_bridge_steps
from claimcast.reserving.models.runoff.judgement.spec import JudgementSpec

MIN_REPORTED_GAP = 0.1
"""The relative difference from the chain ladder above which the answer names the largest step."""
MAX_REPORTED_GROUPS = 3
STEP_DESCRIPTIONS = {
    "smoothed pattern": "past factors are smoothed over the ages, and towards the market and the priors",
    "recent experience": "recent origins and diagonals have more weight than old ones",
    "level of young origins": "an origin's level also depends on its neighbours and any premium",
    "case reserves": "the open case reserves differ from what the payments alone imply",
    "recoveries": "future cells without a payment have recoveries",
    "uncertain pattern": "uncertainty in the factors raises the sum of the payments",
    LAST_MODEL_STEP: "large outcomes raise the mean above the median",
}
TAIL_DESCRIPTIONS = {
    None: "none, so payments end at the last age",
    "curve": "the fitted pattern is extrapolated, with an uncertain level and slope",
    "case": "the case reserves that are open at the last age are paid, with uncertain adequacy",
}


def build_tables(
    bridge: pd.DataFrame,
    variance: pd.DataFrame,
    factors: pd.DataFrame,
    inflation: pd.DataFrame,
    *,
    is_single_group: bool,
) -> dict[str, Table]:
    share_columns = ("share_paid", "share_lower", "share_upper", "chain_ladder_share")
    return {
        "bridge": Table(bridge, "From the chain ladder to the reserve", brief=is_single_group),
        "variance": Table(variance, "The reserve's variance by source", ("share",), brief=is_single_group),
        "factors": Table(factors, "Implied factors and shares paid, with 80% intervals", share_columns),
        "inflation": Table(
            inflation,
            "Yearly growth of payments at the same age, with an 80% interval",
            ("rate", "lower", "upper", "premium_growth"),
        ),
    }


def describe_assumptions(markets: Sequence[Market], inflation: pd.DataFrame | None) -> dict[str, str]:
    """Return the report's lines by subject, in addition to those that the parameters declare."""
    model, groups = markets[0].model, [data for market in markets for data in market.groups]
    premium_count = sum(data.has_premium for data in groups)
    index_clause = "" if model.inflation_index is None else " beyond the index"
    lines = {
        "Payments": (
            "Each cell's mean has a level by origin and a pattern by age, and both drift over time. "
            "Future payments are added to the latest paid amount. Recoveries follow the group's history."
        ),
        "Pooling": _describe_pooling(markets),
        "Premium": f"Used as the exposure of {premium_count} of {pluralize(len(groups), 'group')}.",
        "Industry-wide change": (
            f"Random walks, with a yearly sd of {model.market_level_sd:.1%} in the cost of an origin, "
            f"{model.market_speed_sd:.1%} in the speed of settlement and {model.market_calendar_sd:.1%} "
            f"by calendar period. The average inflation in the data{index_clause} is assumed to continue."
        ),
    }
    if inflation is not None and inflation["rate"].notna().any():
        lines["Inflation in the data"] = _describe_inflation(inflation.dropna(subset="rate"))
    lines["Priors"] = "The defaults were estimated from US paid triangles of 1988-1997, up to age 10."
    lines["Tail"] = _describe_tail(model)
    has_benchmark = model.benchmark_factors is not None or model.benchmark_shares is not None
    if has_benchmark and model.benchmark_strength is None:
        strength = markets[0].structure.benchmark_strength
        lines["Benchmark strength"] = (
            f"At each age the benchmark has the credibility of {strength:g} origins."
        )
    return lines


def _describe_tail(spec: JudgementSpec) -> str:
    if not isinstance(spec.tail, Mapping):
        text = _format_tail(spec.tail)
        return f"{text[0].upper()}{text[1:]}."
    entries = [*spec.tail.items(), ("any other group", type(spec).tail)]
    return "; ".join(f"{group}: {_format_tail(tail)}" for group, tail in entries) + "."


def _format_tail(tail: Any) -> str:
    if tail is None or isinstance(tail, str):
        return TAIL_DESCRIPTIONS[tail]
    return f"a factor of {format_judgement(tail)}, paid in decreasing amounts after the last age"


def _describe_pooling(markets: Sequence[Market]) -> str:
    sizes = [len(market.groups) for market in markets]
    if max(sizes) == 1:
        return "Each group is fitted separately."
    pool_count = len({market.pool for market in markets})
    text = f"The groups of a segment share one market. Groups: {sum(sizes)}. Markets: {pool_count}."
    if pool_count < len(markets):
        text += (
            f" A market of over {markets[0].structure.max_group_count} groups is fitted in batches. They "
            "share its future shocks but not its estimates, so the range of the grand total is somewhat "
            "too narrow."
        )
    return text


def _describe_inflation(inflation: pd.DataFrame) -> str:
    rate, lower, upper, premium_growth = inflation[["rate", "lower", "upper", "premium_growth"]].median()
    detail = f"(80% interval {lower:.1%} to {upper:.1%})" if len(inflation) == 1 else "in the median group"
    premium_clause = "" if pd.isna(premium_growth) else f", and premium by {premium_growth:.1%}"
    return (
        f"Payments at the same age have changed by {rate:.1%} a year {detail}{premium_clause}. That combines "
        "inflation and change in volume, which a triangle cannot separate."
    )


def describe_chain_ladder_gaps(bridge: pd.DataFrame, *, has_total: bool = True) -> str:
    """Return a sentence with the largest step for each reserve that is far from the chain ladder's."""
    steps_by_group = {
        str(group): dict(zip(rows["step"], rows["amount"], strict=True))
        for group, rows in bridge.groupby("group", sort=False)
    }
    comparable = {group: steps for group, steps in steps_by_group.items() if START_STEP in steps}
    material = {group: steps for group, steps in comparable.items() if _has_material_gap(steps)}
    if has_total and len(steps_by_group) == 1:
        return " ".join(_describe_gap("The reserve", steps) for steps in material.values())
    sentences = []
    total_steps = sum_bridge_steps(bridge[bridge["group"].isin(list(comparable))]).to_dict()
    if has_total and total_steps and _has_material_gap(total_steps):
        is_complete = len(comparable) == len(steps_by_group)
        subject = "The total" if is_complete else "The total of the groups that have a chain ladder"
        sentences.append(_describe_gap(subject, total_steps))
    groups = sorted(material, key=lambda group: -abs(_compute_gap(material[group])))
    sentences += [
        _describe_gap(group, material[group], explain=False) for group in groups[:MAX_REPORTED_GROUPS]
    ]
    if len(groups) > MAX_REPORTED_GROUPS:
        sentences.append(
            f"The table bridge has {pluralize(len(groups) - MAX_REPORTED_GROUPS, 'more such group')}."
        )
    return " ".join(sentences)


def _compute_gap(steps: Mapping[str, float]) -> float:
    return sum(steps.values()) - steps[START_STEP]


def _has_material_gap(steps: Mapping[str, float]) -> bool:
    return abs(_compute_gap(steps)) > MIN_REPORTED_GAP * abs(steps[START_STEP])


def _describe_gap(subject: str, steps: Mapping[str, float], *, explain: bool = True) -> str:
    start, gap = steps[START_STEP], _compute_gap(steps)
    largest = max((step for step in steps if step != START_STEP), key=lambda step: abs(steps[step]))
    size = f"{abs(gap) / start:.0%}" if abs(gap) < 10 * start else format_amount(abs(gap))
    direction = "above" if gap > 0 else "below"
    sign = "+" if steps[largest] > 0 else ""
    explanation = f": {STEP_DESCRIPTIONS[largest]}" if explain and largest in STEP_DESCRIPTIONS else ""
    return (
        f"{subject} is {size} {direction} the chain ladder's {format_amount(start)}. The largest step is "
        f"{largest}, at {sign}{format_amount(steps[largest])}{explanation}."
    )
