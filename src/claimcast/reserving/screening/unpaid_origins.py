"""Newest origins without payments, which are either a closed portfolio or a late start."""

from dataclasses import replace

import numpy as np

from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError
from claimcast.core.findings import Failure, Finding, Severity
from claimcast.core.formatting import format_list
from claimcast.core.messages import Message, Option
from claimcast.reserving.projection import describe_failures

MAX_UNPAID_PROBABILITY = 0.15
"""Having paid nothing by an age is rare if its estimated probability is at most this."""


def find_trailing_unpaid_origins(triangle: Triangle) -> Bools:
    """Return the mask of the origins after the last one that has a payment."""
    has_payments = (np.nan_to_num(triangle.cumulative) != 0) | (np.nan_to_num(triangle.incremental) != 0)
    return ~np.logical_or.accumulate(has_payments.any(axis=1)[::-1])[::-1]


def count_precedents(triangle: Triangle, is_unpaid: Bools) -> tuple[Floats, Floats]:
    """Return, for each origin in `is_unpaid`, how many others had paid nothing by its latest age.

    The second array is the estimated probability of that. Every origin in `is_unpaid` needs an observation.
    """
    has_started = np.nan_to_num(np.fmax(triangle.cumulative, triangle.incremental)).cumsum(axis=1) != 0
    is_reference = ~is_unpaid & np.logical_or.accumulate(has_started[:, -1])
    observed = triangle.observed[is_reference]
    counts = (observed & ~has_started[is_reference]).sum(axis=0).astype(float)
    probabilities = (counts + 0.5) / (observed.sum(axis=0) + 1)
    latest_ages = [np.flatnonzero(row)[-1] for row in triangle.observed[is_unpaid]]
    return counts[latest_ages], probabilities[latest_ages]


def reject_unexplained_origins(triangles: Triangles) -> Triangles:
    """Reject each group whose newest origins are unpaid, without precedent and without evidence of business.

    Raise a FitError if no group remains.
    """
    failures = {
        group: failure for group, triangle in triangles.items() if (failure := _find_failure(triangle))
    }
    if not failures:
        return triangles
    members = [triangle for group, triangle in triangles.items() if group not in failures]
    if not members:
        raise FitError(describe_failures(failures))
    return Triangles(
        members,
        segments=triangles.segments,
        rejected={**triangles.failures, **failures},
        reading=triangles.findings,
        companies=triangles.companies,
    )


def _find_failure(triangle: Triangle) -> Failure | None:
    is_unpaid = find_trailing_unpaid_origins(triangle) & triangle.observed.any(axis=1)
    if triangle.premium is not None:
        is_unpaid &= np.isnan(triangle.premium)
    if not is_unpaid.any():
        return None
    if triangle.incurred is not None and (triangle.incurred[is_unpaid] > 0).any():
        return None
    counts, probabilities = count_precedents(triangle, is_unpaid)
    if not ((counts == 0) & (probabilities <= MAX_UNPAID_PROBABILITY)).any():
        return None
    origins = format_list(triangle.origins[index] for index in np.flatnonzero(is_unpaid).tolist())
    return Failure(
        Message(
            t"Nothing has been paid for origin {origins}, unlike every earlier origin at that age, and there "
            t"is no premium to show business. If there is none, give {Option('closed', True)}. If payments "
            t"are only late, give {Option('late_start', True)}."
        )
    )


def remove_closed_origins(triangles: Triangles) -> Triangles:
    """Return `triangles` without their newest unpaid origins, with a note for each group that had any."""
    members, notes = [], []
    for group, triangle in triangles.items():
        origin_count = int((~find_trailing_unpaid_origins(triangle)).sum())
        if origin_count in (0, len(triangle.origins)):
            members.append(triangle)
            continue
        members.append(_truncate_origins(triangle, origin_count))
        message = f"Left out origin {format_list(triangle.origins[origin_count:])}, as without business."
        note = Finding("closed-origins-omitted", message, severity=Severity.NOTE)
        notes.append(note.with_scope(group) if len(triangles) > 1 else note)
    return Triangles(
        members,
        segments=triangles.segments,
        rejected=triangles.failures,
        reading=[*triangles.findings, *notes],
        companies=triangles.companies,
    )


def _truncate_origins(triangle: Triangle, origin_count: int) -> Triangle:
    return replace(
        triangle,
        cumulative=triangle.cumulative[:origin_count],
        incremental=triangle.incremental[:origin_count],
        incurred=None if triangle.incurred is None else triangle.incurred[:origin_count],
        premium=None if triangle.premium is None else triangle.premium[:origin_count],
        timeline=triangle.timeline.head(origin_count, len(triangle.ages)),
    )
