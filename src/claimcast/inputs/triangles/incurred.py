"""Alignment of incurred amounts or case reserves with the paid amounts, and checks of the pair."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from claimcast.containers.triangle import DEFAULT_GROUP, Triangle, Triangles
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Failure, Finding
from claimcast.core.formatting import format_list, normalize_name, pluralize, quote_value
from claimcast.core.messages import Message, Option, column_option
from claimcast.inputs.triangles.checks import (
    format_cell,
    format_first_cell,
    locate_first_cell,
    scope_to_group,
)

MAX_CASE_TO_PAYMENT_RATIO = 100
"""Its inverse is the minimum. On the standard panel, case reserves are 0.3 to 6 times the later payments."""
SETTLED_CASE_RATIO_THRESHOLD = 0.9
"""Of case reserves to paid amounts. On the standard panel, those of the oldest origins reach 0.4."""
MAX_SETTLED_GROWTH = 1.1
"""The growth of a settled origin's paid amount over the last third of its ages."""
MIN_SCALE_CHECK_CELLS = 10


def attach_incurred(
    paid: Triangles, second: Triangles, is_case: bool, findings: list[Finding], absent: str | None
) -> Triangles:
    """Return `paid` with the incurred amounts from `second`, which holds case reserves if `is_case`.

    A group whose two triangles have different axes is rejected. Warnings are appended to `findings`.
    `absent` states whether an origin without a case reserve has closed.
    """
    measure = "case reserves" if is_case else "incurred amounts"
    counterparts = _match_groups(paid, second)
    triangles: list[Triangle] = []
    mismatches: dict[str, Failure] = {}
    cell_findings: list[Finding] = []
    for group, triangle in paid.items():
        counterpart = counterparts.get(group)
        if counterpart is None:
            triangles.append(triangle)
        elif mismatch := _describe_mismatch(triangle, counterpart, measure):
            mismatches[group] = Failure(mismatch)
        else:
            amounts = _reindex_like(counterpart, triangle)
            incurred = amounts + triangle.cumulative if is_case else amounts
            if absent != "missing":
                incurred = _close_absent_origins(triangle, incurred, measure, is_closed=absent == "closed")
            triangles.append(replace(triangle, incurred=incurred, measure="paid"))
            paid_amounts = _reindex_like(triangle, counterpart)
            cell_findings += [
                scope_to_group(finding, group)
                for finding in (
                    *_check_matching_cells(triangle, incurred, "paid amounts", measure),
                    *_check_matching_cells(counterpart, paid_amounts, measure, "paid amounts"),
                )
            ]

    first_mismatch = next((failure.message for failure in mismatches.values()), None)
    if len(mismatches) == len(counterparts):
        raise InputError(
            first_mismatch
            or f"The {measure} have the groups {format_list(map(quote_value, second))}, and the paid amounts "
            f"{format_list(map(quote_value, paid))}. Use the same names in both."
        )
    findings += [
        Finding("incurred-mismatch", t"Could not match the {measure}. {failure.message}").with_scope(group)
        for group, failure in mismatches.items()
    ]
    findings += _check_matching_groups(paid, second, counterparts, measure)
    findings += cell_findings

    pairs = [
        (triangle, triangle.incurred - triangle.cumulative)
        for triangle in triangles
        if triangle.incurred is not None
    ]
    findings += _check_case_sign(pairs)
    if is_case:
        findings += _check_swapped_measures(pairs)
    findings += [
        scope_to_group(finding, triangle.group)
        for triangle, case in pairs
        for finding in _check_case_scale(triangle.cumulative, case, measure, is_case)
    ]
    return Triangles(triangles, segments=paid.segments, rejected={**paid.failures, **mismatches})


def _match_groups(paid: Triangles, second: Triangles) -> dict[str, Triangle]:
    """Return the triangle of `second` for each paid group that has one."""
    if len(paid) == len(second) == 1 and DEFAULT_GROUP in (*paid, *second):
        return dict(zip(paid, second.values(), strict=True))
    by_name = {normalize_name(group): triangle for group, triangle in second.items()}
    matches = {group: second.get(group) or by_name.get(normalize_name(group)) for group in paid}
    return {group: triangle for group, triangle in matches.items() if triangle is not None}


def _reindex_like(triangle: Triangle, target: Triangle) -> Floats:
    """Return the cumulative amounts of `triangle` on the origins and ages of `target`."""
    frame = pd.DataFrame(triangle.cumulative, triangle.timeline.starts, triangle.timeline.age_months)
    frame = frame.reindex(index=target.timeline.starts, columns=target.timeline.age_months)
    return frame.to_numpy(float, copy=True)


def _close_absent_origins(paid: Triangle, incurred: Floats, measure: str, *, is_closed: bool) -> Floats:
    """Return `incurred` with the paid amounts of closed origins. Raise for one unless `is_closed`."""
    is_known = ~np.isnan(incurred)
    is_absent = ~np.isnan(paid.cumulative) & ~is_known & np.isin(paid.valuation, paid.valuation[is_known])
    if is_closed:
        return np.where(is_absent, paid.cumulative, incurred)
    has_later_value = is_known[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    is_trailing = is_absent & ~has_later_value & is_known.any(axis=1, keepdims=True)
    if is_trailing.any():
        raise InputError(
            t"There are paid amounts but no {measure} from {format_first_cell(paid, is_trailing)} on. If an "
            t"origin without them has closed, give {Option('absent', 'closed')}. If they are unknown, give "
            t"{Option('absent', 'missing')}."
        )
    return incurred


def _describe_mismatch(paid: Triangle, second: Triangle, measure: str) -> Message | None:
    """Return the reason why the two triangles cannot be paired, if there is one."""
    if (
        paid.timeline.origin_months != second.timeline.origin_months
        or paid.timeline.age_step != second.timeline.age_step
        or np.isnan(_reindex_like(second, paid)).all()
    ):
        paid_axes, second_axes = (
            f"{format_first_cell(triangle, triangle.observed)} ({triangle.timeline.age_months[0]} months), "
            f"in steps of {triangle.timeline.age_step}"
            for triangle in (paid, second)
        )
        return Message(
            f"The paid amounts start with {paid_axes}, but the {measure} with {second_axes}. Give both the "
            "same origins and ages."
        )
    if paid.latest_valuation == second.latest_valuation:
        return None
    earlier, later = sorted((paid, second), key=lambda triangle: triangle.latest_valuation)
    paid_date, second_date, earlier_date = (
        triangle.valuation_label(triangle.latest_valuation) for triangle in (paid, second, earlier)
    )
    cell = format_first_cell(later, later.observed & (later.valuation > earlier.latest_valuation))
    return Message(
        t"The paid amounts are as of {paid_date}, and the {measure} as of {second_date}: only one has "
        t"{cell}. Give both at one date, or truncate them with {Option('valued_at', earlier_date)}."
    )


def _check_matching_cells(
    triangle: Triangle, other_amounts: Floats, measure: str, other_measure: str
) -> Iterator[Finding]:
    unmatched = ~np.isnan(triangle.cumulative) & np.isnan(other_amounts)
    if unmatched.any():
        location = locate_first_cell(triangle, unmatched)
        yield Finding(
            "incurred-cells-unmatched",
            f"There are {measure} but no {other_measure} in {pluralize(int(unmatched.sum()), 'cell')}, first "
            f"{format_cell(location)}.",
            location=location,
        )


def _check_matching_groups(
    paid: Triangles, second: Triangles, counterparts: dict[str, Triangle], measure: str
) -> Iterator[Finding]:
    for group in paid:
        if group not in counterparts:
            failure = second.failures.get(group)
            reason = " " + failure.message if failure else ""
            yield Finding("incurred-group-missing", t"There are no {measure}.{reason}").with_scope(group)
    paid_names = {normalize_name(group) for group in (*paid, *paid.failures)}
    extra_groups = [group for group in second if normalize_name(group) not in paid_names]
    if len(second) > 1 and extra_groups:
        yield Finding(
            "paid-group-missing",
            f"Left out the {measure} of {format_list(map(quote_value, extra_groups), 5)}, which have no paid "
            "amounts.",
        )


def _is_dominant(count: int, other_count: int) -> bool:
    return count > max(4 * other_count, 2)


def _check_case_sign(pairs: list[tuple[Triangle, Floats]]) -> Iterator[Finding]:
    """Case reserves are rarely negative, and never all zero. `pairs` holds those of each triangle."""
    masks = [case < -1e-9 * np.abs(triangle.cumulative) for triangle, case in pairs]
    negative_count = sum(int(mask.sum()) for mask in masks)
    positive_count = sum(int((case > 0).sum()) for _, case in pairs)
    if negative_count:
        for (triangle, case), mask in zip(pairs, masks, strict=True):
            if not mask.any():
                continue
            location, index = locate_first_cell(triangle, mask), triangle.valuation[mask].argmin()
            paid = triangle.cumulative[mask][index]
            amounts = f"{paid + case[mask][index]:,.10g} against {paid:,.10g}"
            if _is_dominant(negative_count, positive_count):
                raise InputError(
                    f"Incurred is below paid in {pluralize(negative_count, 'cell')}, first "
                    f"{format_first_cell(triangle, mask)}: {amounts}. Check that the two are not swapped, "
                    "that they have one unit and basis, and that the incurred amounts are not case reserves "
                    "alone."
                )
            finding = Finding(
                "incurred-below-paid",
                f"Incurred is below paid in {pluralize(int(mask.sum()), 'cell')}, first "
                f"{format_cell(location)}: {amounts}. It is read as a negative case reserve.",
                location=location,
            )
            yield scope_to_group(finding, triangle.group)
    elif not positive_count:
        triangle = pairs[0][0]
        yield Finding(
            "incurred-equals-paid",
            f"Incurred equals paid in every cell, from {format_first_cell(triangle, triangle.observed)} on. "
            "Check that they are two tables.",
        )


def _check_swapped_measures(pairs: list[tuple[Triangle, Floats]]) -> Iterator[Finding]:
    """Case reserves eventually decrease with age, and cumulative payments do not."""
    paid_decreases = sum(int((np.diff(triangle.cumulative, axis=1) < 0).sum()) for triangle, _ in pairs)
    case_decreases = sum(int((np.diff(case, axis=1) < 0).sum()) for _, case in pairs)
    if _is_dominant(paid_decreases, case_decreases):
        triangle = next(triangle for triangle, _ in pairs if (triangle.incremental[:, 1:] < 0).any())
        mask = triangle.incremental < 0
        yield Finding(
            "paid-case-swapped",
            f"The paid amounts fall, first {format_first_cell(triangle, mask)}, and the case reserves rarely "
            "do. Check that the two are not swapped.",
            location=locate_first_cell(triangle, mask),
        )


def _check_case_scale(paid: Floats, case: Floats, measure: str, is_case: bool) -> Iterator[Finding]:
    """Case reserves approximate the later payments, which exposes another unit or another measure."""
    observed = np.isfinite(case)
    is_latest = observed & (observed[:, ::-1].cumsum(axis=1)[:, ::-1] == 1)
    is_earlier = observed & ~is_latest
    if is_earlier.sum() < MIN_SCALE_CHECK_CELLS:
        return
    latest_paid = np.where(is_latest, paid, 0).sum(axis=1, keepdims=True)
    case_total, later_payments = case[is_earlier].sum(), (latest_paid - paid)[is_earlier].sum()
    ratio = case_total / later_payments if case_total > 0 and later_payments > 0 else 1
    if not 1 / MAX_CASE_TO_PAYMENT_RATIO < ratio < MAX_CASE_TO_PAYMENT_RATIO:
        decimals = 0 if ratio > 1 else 4
        yield Finding(
            "case-reserve-scale",
            f"The case reserves are {ratio:,.{decimals}f} times the subsequent payments. Check that the "
            f"{measure} have the unit of the payments.",
        )
    elif is_case and (case[observed] >= SETTLED_CASE_RATIO_THRESHOLD * paid[observed]).all():
        oldest_index = observed.sum(axis=1).argmax()
        oldest_paid = paid[oldest_index, observed[oldest_index]]
        if oldest_paid[-1] < MAX_SETTLED_GROWTH * oldest_paid[2 * (len(oldest_paid) - 1) // 3]:
            yield Finding(
                "case-includes-paid",
                t"The case reserves are as large as the paid amounts, even where payments have run off. If "
                t"they include the payments, read them with {Option('incurred')} or "
                t"{column_option('incurred')}.",
            )
