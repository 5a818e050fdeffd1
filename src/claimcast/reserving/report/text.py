"""The prose of a reserving report: its answer and its diagnostic notes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from claimcast.core.formatting import format_list, pluralize
from claimcast.core.messages import Message, Option
from claimcast.report.content import Report
from claimcast.report.table_format import format_amount
from claimcast.reserving.group_projections import GroupProjections
from claimcast.reserving.measures import PAID_TERMS, Terms, capitalize_first, get_terms
from claimcast.reserving.projection import Projection
from claimcast.reserving.risk.grand_total import GrandTotal, are_independent, describe_dependence
from claimcast.reserving.tables import sum_amounts

MAX_DESCRIBED_TOTALS = 6
MAX_MEAN_TO_MEDIAN = 1.25
MAX_SYMMETRIC_OFFSET = 0.1
"""Of the mean from the median, in interquartile ranges. Their ratio alone is unstable near zero."""
SELECT_OPTION = Option("Triangles.select", flag="--group")


def describe_result(groups: GroupProjections) -> Message:
    """Return the report's answer."""
    if not groups.has_total:
        answer = describe_missing_total(list(groups.failures), len(groups.outcomes))
        if len(groups.groups_by_basis) == 1:
            answer += describe_basis(next(iter(groups.groups_by_basis)))
        return answer + f" {describe_tail(list(groups.projections.values()), subject='Each result')}"
    summands = groups.get_summands()
    if len(summands) == 1:
        ((label, projections),) = summands.items()
        return _describe_total(groups, projections) + describe_basis(label)
    paragraphs = [Message(describe_separate_totals(len(summands)))]
    if len(summands) <= MAX_DESCRIBED_TOTALS:
        paragraphs += [
            Message(t"{capitalize_first(label)}: {_describe_total(groups, projections)}")
            for label, projections in summands.items()
        ]
    return Message.join("\n", paragraphs)


def describe_missing_total(failed_groups: Sequence[str], group_count: int) -> Message:
    return Message(
        t"There is no total, because there is no result for {len(failed_groups):,} of the {group_count:,} "
        t"groups: {format_list(failed_groups)}. Correct the cause, or select the others with {SELECT_OPTION}."
    )


def describe_separate_totals(total_count: int) -> str:
    return f"The amounts are on {total_count:,} different bases, so each has a total and none adds them up."


def describe_basis(label: str) -> str:
    """Return a sentence with the basis and unit in `label`, after a space, or "" if the data state none."""
    return f" Amounts: {label}." if label else ""


def _describe_total(groups: GroupProjections, projections: Sequence[Projection]) -> Message:
    total = sum_amounts(groups, projections, None)
    answer = f"{describe_subject(projections)} is {format_amount(total['reserve'])}"
    if groups.has_distribution:
        answer += f", with a prediction error (sd) of {format_amount(total['sd'])}"
        if len(projections) > 1 and are_independent(projections):
            answer += " if the groups are independent"
    answer += "."
    if groups.is_simulated:
        answer += _describe_skew(GrandTotal(projections))
    if np.isfinite(total.get("case", np.nan)):
        case, ibnr = format_amount(total["case"]), format_amount(total["ibnr"])
        answer += f" Of that, {case} is case reserves and {ibnr} is IBNR."
    if groups.failures:
        answer += f" This leaves out {len(groups.failures):,} of {len(groups.outcomes):,} groups."
    return Message(t"{answer} {describe_tail(projections)}{describe_part_year(projections)}")


def _describe_skew(total: GrandTotal) -> str:
    """Return a sentence with the median, after a space, or "" unless the mean is far above it."""
    lower, median, upper = total.build_distribution().quantiles(np.array([0.25, 0.5, 0.75]))
    is_symmetric = total.mean - median <= MAX_SYMMETRIC_OFFSET * (upper - lower)
    if is_symmetric or total.mean <= MAX_MEAN_TO_MEDIAN * median:
        return ""
    return f" That is the mean of a skewed distribution, whose median is {format_amount(median)}."


def describe_subject(projections: Sequence[Projection]) -> str:
    """Return the subject of the answer, such as "The undiscounted reserve of 3 groups as of 1997"."""
    triangles = [projection.triangle for projection in projections]
    terms = get_terms(*triangles)
    subject = f"The undiscounted {terms.future}" if terms == PAID_TERMS else f"The {terms.future}"
    if len(triangles) > 1:
        subject += f" of {pluralize(len(triangles), 'group')}"
    dates = {triangle.valuation_label(triangle.latest_valuation) for triangle in triangles}
    return f"{subject} as of {dates.pop()}" if len(dates) == 1 else subject


def describe_tail(projections: Sequence[Projection], subject: str = "It") -> str:
    """Return a sentence that says whether the reserve includes a tail."""
    last_months = {round(12 * projection.triangle.age_years[-1]) for projection in projections}
    last_age = "the last ages"
    if len(last_months) == 1:
        last_age = f"the last age in the data, {pluralize(last_months.pop(), 'month')}"
    has_tail = [
        projection.future.cells.shape[1] > len(projection.triangle.ages) for projection in projections
    ]
    if all(has_tail):
        return f"{subject} includes a tail beyond {last_age}."
    if any(has_tail):
        return f"Only some have a tail beyond {last_age}."
    return f"{subject} includes no tail beyond {last_age}."


def describe_part_year(projections: Sequence[Projection]) -> str | Message:
    """Return sentences about origins whose period has not ended, after a space, or "" if there are none."""
    origins = dict.fromkeys(
        projection.triangle.origins[index]
        for projection in projections
        for index in np.flatnonzero(projection.future.exposed_share < 1).tolist()
    )
    if not origins:
        return ""
    if not any(projection.whole for projection in projections):
        return f" It covers all of origin {format_list(origins)}, with the losses that have yet to occur."
    unexpired = format_amount(sum(projection.unexpired.sum() for projection in projections))
    return Message(
        t" It covers losses up to that date: the unexpired part of origin {format_list(origins)} is expected "
        t"to cost a further {unexpired}. For underwriting years, give {Option('whole_origins', True)}."
    )


def describe_checks(groups: GroupProjections) -> Iterator[str]:
    """Yield the grand total's assumption about dependence, and the location of the largest residual."""
    projections = list(groups.projections.values())
    if groups.has_total and groups.has_distribution:
        summands = groups.get_summands().values()
        yield from dict.fromkeys(describe_dependence(members) for members in summands if len(members) > 1)
    candidates = [
        (np.abs(projection.residuals), projection.triangle)
        for projection in projections
        if projection.residuals is not None and np.isfinite(projection.residuals).any()
    ]
    if not candidates:
        return
    magnitudes, triangle = max(candidates, key=lambda candidate: np.nanmax(candidate[0]))
    origin_index, age_index = map(int, np.unravel_index(np.nanargmax(magnitudes), magnitudes.shape))
    group = f" of {triangle.group}" if len(groups.outcomes) > 1 else ""
    yield (
        f"The largest absolute standardised residual is {magnitudes[origin_index, age_index]:.1f}: "
        f"origin {triangle.origins[origin_index]}{group} at age {triangle.ages[age_index]}."
    )


def apply_column_titles(report: Report, terms: Terms) -> Report:
    """Give the columns `reserve` and `payment` the headers of `terms`, for a measure other than paid."""
    if terms == PAID_TERMS:
        return report
    titles = {"reserve": terms.column, "payment": terms.payments}
    tables = {
        name: replace(table, titles={**table.titles, **titles}) for name, table in report.tables.items()
    }
    return replace(report, tables=tables)
