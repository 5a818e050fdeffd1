"""The text of a review's report, and the presentation of its tables."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from claimcast.core.formatting import format_list, pluralize
from claimcast.report.content import Section, Table
from claimcast.report.table_format import add_display_layout, format_amount
from claimcast.reserving.measures import capitalize_first
from claimcast.reserving.report.layout import AMOUNT_COLUMNS
from claimcast.reserving.report.line import LINE_RATIO_COLUMNS
from claimcast.reserving.report.sections import build_line_section
from claimcast.reserving.report.text import describe_basis, describe_separate_totals
from claimcast.reserving.review.plan import LinePlan
from claimcast.reserving.review.reserve_movements import RESERVE_STEPS
from claimcast.reserving.review.risk import RiskPlan
from claimcast.reserving.review.roll_forward import MOVEMENT_STEPS, compute_percentile
from claimcast.reserving.review.tables import Frames, LineReviews
from claimcast.reserving.risk.company import TOTAL_LABEL
from claimcast.reserving.risk.discounting import describe_discount
from claimcast.reserving.risk.tail_quantiles import CAPITAL_PROBABILITY

REVIEW_AMOUNT_COLUMNS = (
    *AMOUNT_COLUMNS, *MOVEMENT_STEPS, *RESERVE_STEPS, "selected", "risk_margin", "expected", "actual",
    "difference", "previous",
)  # fmt: skip
PERCENT_COLUMNS = (*LINE_RATIO_COLUMNS, "percentile", "probability", "confidence", "weight", "interval")
BRIEF_CAPTIONS = {
    "totals": "Selected reserves by line",
    "methods": "Each method's reserve, and the percentile of the selection in it",
    "company": f"Capital at {CAPITAL_PROBABILITY:.1%} to ultimate",
    "one_year_company": f"Capital at {CAPITAL_PROBABILITY:.1%} over one year",
    "quantiles": "Quantiles of the reserve, to ultimate",
    "one_year_quantiles": "Quantiles of the loss over one year",
    "risk_adjustment": "Risk adjustment and risk margin",
    "actual_and_expected": "Payments since the previous review, on its origins",
    "movements": "The change in ultimates since the previous review",
    "reserve_movements": "The change in the reserve since the previous review",
}
DETAIL_CAPTIONS = {
    "choices": "Every choice, with its reason",
    "grand_total": "The company's total",
    "reserves": "Selected reserves by origin",
    "origin_methods": "Each method by origin, with its weight and the percentile of the selection",
    "cash_flows": "Selected payments by calendar period",
    "factors": "Development factors",
    "assumption_tests": "Mack's tests",
    "company_correlations": "Correlations between the lines, to ultimate",
    "one_year_company_correlations": "Correlations between the lines, over one year",
    "origin_actual_and_expected": "Payments since the previous review, by origin",
    "origin_movements": "The change in ultimates by origin",
}
SECTION_TABLES = (
    "reserves",
    "origin_methods",
    "factors",
    "assumption_tests",
    "origin_actual_and_expected",
    "origin_movements",
)
"""Tables that the page shows line by line."""
_TABLES_WITH_TOTAL_ROW = ("company", "one_year_company", "risk_adjustment")
_TABLES_WITHOUT_AMOUNTS = (
    "choices", "factors", "assumption_tests", "company_correlations", "one_year_company_correlations",
)  # fmt: skip
_ROLL_FORWARD_TABLE_INDEX = 3
"""In a line's section, the roll-forward follows the selection and precedes the triangles."""


def build_tables(frames: Frames, *, thousands: bool) -> dict[str, Table]:
    tables = {}
    has_single_total = len(frames["grand_total"]) == 1
    for name in (*BRIEF_CAPTIONS, *DETAIL_CAPTIONS):
        if name not in frames:
            continue
        table = _build_table(name, frames[name], thousands, _build_total_row(frames, name))
        if not has_single_total:
            table = replace(table, brief=table.brief or name == "grand_total")
        tables[name] = table
    return tables


def _build_total_row(frames: Frames, name: str) -> Mapping[str, float] | None:
    """Return the row that the table `name` displays last. There is none across several bases."""
    if len(frames["grand_total"]) > 1:
        return None
    if name == "totals":
        return dict(zip(frames["grand_total"].columns, frames["grand_total"].iloc[0], strict=True))
    is_additive = name in ("actual_and_expected", "movements", "reserve_movements")
    return _sum_amounts(frames[name]) if is_additive else None


def build_summary_tables(frames: Frames) -> list[Table]:
    """Return the tables that follow the totals on the workbook's summary sheet, which scales them itself."""
    tables = build_tables(
        {name: frames[name] for name in ("grand_total", *BRIEF_CAPTIONS) if name in frames}, thousands=False
    )
    return [table.display or table for name, table in tables.items() if name not in ("totals", "grand_total")]


def build_sections(reviews: LineReviews, frames: Frames, *, thousands: bool) -> list[Section]:
    sections = []
    for number, (name, review) in enumerate(reviews.items(), start=1):
        section = build_line_section(review.line, [f"line_{number}"], thousands=thousands)
        tables = list(section.tables)
        if review.roll_forward:
            payments, movements = (
                frames[key][frames[key]["group"] == name].drop(columns="group")
                for key in ("origin_actual_and_expected", "origin_movements")
            )
            total = _sum_amounts(payments)
            total["percentile"] = compute_percentile(review.roll_forward.total_distribution, total["actual"])
            tables[_ROLL_FORWARD_TABLE_INDEX:_ROLL_FORWARD_TABLE_INDEX] = [
                _build_table("origin_actual_and_expected", payments, thousands, total),
                _build_table("origin_movements", movements, thousands, _sum_amounts(movements)),
            ]
        sections.append(replace(section, tables=tables))
    return sections


def _build_table(name: str, frame: pd.DataFrame, thousands: bool, total: Mapping[str, float] | None) -> Table:
    table = Table(
        frame,
        (BRIEF_CAPTIONS | DETAIL_CAPTIONS)[name],
        percent=tuple(column for column in PERCENT_COLUMNS if column in frame),
        brief=name in BRIEF_CAPTIONS,
        titles={"group": "line", "latest": "paid"},
        total=name in _TABLES_WITH_TOTAL_ROW and "basis" not in frame,
        paged=name not in SECTION_TABLES,
    )
    if name in _TABLES_WITHOUT_AMOUNTS:
        return table
    return add_display_layout(
        table, REVIEW_AMOUNT_COLUMNS, thousands=thousands, total=total if len(frame) > 1 else None
    )


def _sum_amounts(frame: pd.DataFrame) -> dict[str, float]:
    return {name: frame[name].sum(skipna=False) for name in frame if name in REVIEW_AMOUNT_COLUMNS}


def format_answer(
    frames_by_basis: Mapping[str, Frames], risk: RiskPlan, valuation: str, previous_valuation: str | None
) -> str:
    has_several = len(frames_by_basis) > 1
    paragraphs = [describe_separate_totals(len(frames_by_basis))] if has_several else []
    for label, frames in frames_by_basis.items():
        reserve = " ".join(_describe_reserve(frames, valuation))
        paragraphs += [
            f"{capitalize_first(label)}: {reserve}" if has_several else reserve + describe_basis(label),
            " ".join(_describe_risk(frames, risk)),
        ]
        if previous_valuation is not None:
            paragraphs.append(" ".join(_describe_roll_forward(frames, previous_valuation)))
    return "\n".join(filter(None, paragraphs))


def _describe_reserve(frames: Frames, valuation: str) -> Iterator[str]:
    total, line_count = frames["grand_total"].iloc[0], len(frames["totals"])
    lines = f" of the {pluralize(line_count, 'line')}" if line_count > 1 else ""
    error = f", with a prediction error (sd) of {format_amount(total['sd'])}" if "sd" in total else ""
    yield f"The selected reserve{lines} as of {valuation} is {format_amount(total['reserve'])}{error}."
    if "discounted" in total:
        yield f"Its present value is {format_amount(total['discounted'])}."
    if pd.notna(total.get("ibnr")):
        yield f"The undiscounted reserve less the case reserves is an IBNR of {format_amount(total['ibnr'])}."
    if "unexpired" in total:
        yield f"The reserve excludes {format_amount(total['unexpired'])} for losses that have yet to occur."


def _describe_risk(frames: Frames, risk: RiskPlan) -> Iterator[str]:
    if "one_year_company" in frames:
        capital = frames["one_year_company"].iloc[-1]
        yield (
            f"Over one year, the capital at {CAPITAL_PROBABILITY:.1%} is "
            f"{format_amount(capital['allocated'])}, after {format_amount(capital['diversification'])} of "
            "diversification between the lines."
        )
    elif "one_year_quantiles" in frames:
        row = frames["one_year_quantiles"].iloc[-1]
        yield f"Over one year, the loss at {100 * row['probability']:g}% is {format_amount(row['loss'])}."
    if "risk_adjustment" in frames:
        row = frames["risk_adjustment"].set_index("group").loc[TOTAL_LABEL]
        if risk.adjustment:
            yield (
                f"The risk adjustment is {format_amount(row['risk_adjustment'])}, a confidence level of "
                f"{row['confidence']:.0%}."
            )
        if risk.cost_of_capital:
            yield f"The risk margin is {format_amount(row['risk_margin'])}."


def _describe_roll_forward(frames: Frames, previous_valuation: str) -> Iterator[str]:
    payments, movements = _sum_amounts(frames["actual_and_expected"]), _sum_amounts(frames["movements"])

    def format_movement(step: str) -> str:
        is_rounding_error = abs(movements[step]) <= 1e-9 * abs(movements["ultimate"])
        value = 0 if is_rounding_error else movements[step]
        return f"+{format_amount(value)}" if value > 0 else format_amount(value)

    yield (
        f"Since {previous_valuation}, that review's origins paid {format_amount(payments['actual'])} against "
        f"an expected {format_amount(payments['expected'])}. Experience moved the ultimates by "
        f"{format_movement('experience')} and assumptions by {format_movement('assumptions')}. New business "
        f"added {format_amount(movements['new_origin'])}."
    )
    if "removed" in movements:
        yield f"Origins or lines that left the data removed {format_amount(-movements['removed'])}."
    if "unexplained" in movements:
        yield f"A further {format_movement('unexplained')} could not be split."


def describe_assumptions(plans: Mapping[str, LinePlan], risk: RiskPlan) -> dict[str, str]:
    assumptions = {
        "Selection": "Each line is fitted separately. An origin's ultimate is the weighted mean of its "
        "methods', or is set manually. The table of choices has every key with its reason."
    }
    distribution_methods = {plan.distribution for plan in plans.values()}
    if distribution_methods != {None}:
        assumptions["Distributions"] = (
            "A line's distribution is that of one method, centred on the selection. Its errors are "
            "multiplied by the `scale` in the table of methods."
        )
    if len(plans) > 1 and None not in distribution_methods:
        if isinstance(risk.correlation, str):
            source = f"The lines' payments share a random walk with an sd of {risk.inflation_sd:.1%} a year."
        else:
            source = f"The stated correlations, between {format_list(plans, 12)} in this order."
        assumptions["Dependence"] = f"{source} A normal copula joins the distributions of the lines."
    if risk.adjustment:
        method, level = risk.adjustment
        assumptions["Risk adjustment"] = (
            f"By the method {method} at {level:g}. A line's is standalone, and the total is diversified."
        )
    if risk.cost_of_capital:
        assumptions["Risk margin"] = (
            f"{100 * risk.cost_of_capital:g}% a year on the one-year loss at {CAPITAL_PROBABILITY:.1%}, "
            "which runs off with the reserve."
        )
    return assumptions | describe_discount(risk.discount)
