"""The roll-forward of one line: actual against expected payments, and the movement of its ultimates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from claimcast.containers.triangle import Triangle, truncate_triangle
from claimcast.core.arrays import Bools, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list
from claimcast.report.table_format import format_amount
from claimcast.reserving.future import FutureCells
from claimcast.reserving.projection import Projection
from claimcast.reserving.review.data import format_valuation
from claimcast.reserving.review.reserve_movements import ReserveSteps, compute_reserve_steps
from claimcast.reserving.review.storage import SavedLine
from claimcast.reserving.risk.discounting import Discount
from claimcast.reserving.risk.distributions import Distribution, Empirical, match_moments

MOVEMENT_STEPS = ("experience", "assumptions", "new_origin", "unexplained", "removed")
RESTATEMENT_TOLERANCE = 1e-4
"""As a share of the amount paid. A smaller difference is rounding."""


@dataclass(frozen=True, eq=False)
class RollForward:
    payments: pd.DataFrame
    """By origin: expected, actual, difference and percentile."""
    total_distribution: Distribution | None
    """The previous review's distribution of the total of those payments."""
    movements: pd.DataFrame
    """By origin: previous, each of the `MOVEMENT_STEPS`, and ultimate."""
    reserve_steps: ReserveSteps
    findings: tuple[Finding, ...] = ()


def check_comparable(previous: SavedLine, triangle: Triangle) -> None:
    if previous.valuation > triangle.latest_valuation:
        raise InputError(
            f"previous: that review is as of {previous.label}, which is after this one's "
            f"{format_valuation(triangle)}."
        )
    has_common_origin = (_match_origins(previous, triangle) >= 0).any()
    if previous.origin_months != triangle.timeline.origin_months or not has_common_origin:
        raise InputError(
            f"previous: line {triangle.group} had the origins {format_list(previous.origins, 3)}, and now "
            f"has {format_list(triangle.origins, 3)}. Read the data at the same grain."
        )


def roll_line_forward(
    previous: SavedLine,
    selected: Projection,
    reprojection: Projection | None,
    is_manual: Bools,
    discounts: tuple[Discount | None, Discount | None],
) -> RollForward:
    """Split the change from `previous` to `selected`.

    `reprojection` is the previous configuration on the current data, or None if that fails. `is_manual` marks
    the origins whose ultimate that configuration sets manually. `discounts` are the previous and the current
    review's rates.
    """
    triangle, future = selected.triangle, selected.future
    current_indices = _match_origins(previous, triangle)
    is_retained = current_indices >= 0
    retained = current_indices[is_retained]
    ultimates = selected.origin_ultimates

    columns = {name: np.zeros(len(ultimates)) for name in ("previous", *MOVEMENT_STEPS)}
    columns["previous"][retained] = previous.ultimate[is_retained]
    columns["new_origin"] = ultimates.copy()
    # For an origin whose period had not ended, the part that was earned since is new business too.
    unearned_share = 1 - previous.exposed[is_retained]
    newly_exposed_share = future.exposed_share[retained] - previous.exposed[is_retained]
    earned_fraction = newly_exposed_share / np.where(unearned_share > 0, unearned_share, 1)
    columns["new_origin"][retained] = previous.unexpired[is_retained] * earned_fraction
    opening = (columns["previous"] + columns["new_origin"])[retained]
    if reprojection is None:
        columns["unexplained"][retained] = ultimates[retained] - opening
    else:
        after_experience = np.where(is_manual[retained], opening, reprojection.origin_ultimates[retained])
        columns["experience"][retained] = after_experience - opening
        columns["assumptions"][retained] = ultimates[retained] - after_experience
    origins = pd.Series(triangle.origins, dtype=object)
    movements = pd.DataFrame({"origin": origins, **columns, "ultimate": ultimates})

    findings = list(_check_restatement(previous, triangle, current_indices))
    if not is_retained.all():
        movements = pd.concat([tabulate_removed_line(previous)[~is_retained], movements], ignore_index=True)
        removed = format_list(previous.origins[index] for index in np.flatnonzero(~is_retained).tolist())
        findings.append(
            Finding(
                "origins-removed", f"The origins {removed} of the previous review are no longer in the data."
            )
        )
    payments, total_distribution = _compare_payments(previous, future, current_indices)
    reserve_steps = compute_reserve_steps(previous, selected, reprojection, movements, discounts)
    return RollForward(payments, total_distribution, movements, reserve_steps, tuple(findings))


def tabulate_removed_line(previous: SavedLine) -> pd.DataFrame:
    """Return the movements of a line that is no longer in the review."""
    origins = pd.Series(
        [int(label) if label.isdecimal() else label for label in previous.origins], dtype=object
    )
    steps = dict.fromkeys(MOVEMENT_STEPS, 0.0) | {"removed": -previous.ultimate}
    return pd.DataFrame({"origin": origins, "previous": previous.ultimate, **steps, "ultimate": 0.0})


def tabulate_new_line(selected: Projection) -> pd.DataFrame:
    """Return the movements of a line that the previous review lacked."""
    ultimates, origins = selected.origin_ultimates, pd.Series(selected.triangle.origins, dtype=object)
    steps: Mapping[str, Any] = dict.fromkeys(MOVEMENT_STEPS, 0.0) | {"new_origin": ultimates}
    return pd.DataFrame({"origin": origins, "previous": 0.0, **steps, "ultimate": ultimates})


def compute_percentile(distribution: Distribution | None, outcome: float) -> float:
    return distribution.percentile(outcome) if distribution and np.isfinite(outcome) else np.nan


def _match_origins(previous: SavedLine, triangle: Triangle) -> Ints:
    """Return the index in `triangle` of each origin of `previous`, or -1."""
    return pd.Index(triangle.timeline.starts).get_indexer(previous.starts)


def _compare_payments(
    previous: SavedLine, future: FutureCells, current_indices: Ints
) -> tuple[pd.DataFrame, Distribution | None]:
    """An outcome at a date within one of the previous periods has no percentile."""
    is_retained, valuation = current_indices >= 0, future.triangle.latest_valuation
    expected = previous.interpolate_payments(previous.expected, np.array([valuation]))[:, 0]
    actual = future.paid[current_indices] - previous.paid
    distributions: list[Distribution | None] = [None] * len(current_indices)
    total_distribution: Distribution | None = None
    for period in np.flatnonzero(previous.periods == valuation).tolist():
        if period == 0 and previous.next_draws is not None:
            distributions = [Empirical(draws) if draws.std() > 0 else None for draws in previous.next_draws.T]
        else:
            distributions = [
                match_moments(mean, sd) if sd > 0 else None
                for mean, sd in zip(expected, previous.sd[:, period], strict=True)
            ]
        if previous.total_draws is not None and period < previous.total_draws.shape[1]:
            total_distribution = Empirical(previous.total_draws[:, period])
        elif previous.total_sd[period] > 0:
            total_distribution = match_moments(expected.sum(), previous.total_sd[period])
    if expected[~is_retained].any():
        total_distribution = None
    columns = {
        "origin": pd.Series(
            [future.triangle.origins[index] for index in current_indices.tolist()], dtype=object
        ),
        "expected": expected,
        "actual": actual,
        "difference": actual - expected,
        "percentile": list(map(compute_percentile, distributions, actual, strict=True)),
    }
    return pd.DataFrame(columns)[is_retained], total_distribution


def _check_restatement(previous: SavedLine, triangle: Triangle, current_indices: Ints) -> Iterator[Finding]:
    truncated = truncate_triangle(triangle, previous.valuation)
    if truncated is None or truncated.latest_valuation != previous.valuation:
        return
    common = np.flatnonzero((current_indices >= 0) & (current_indices < len(truncated.origins)))
    restated_paid = FutureCells.from_triangle(truncated).paid[current_indices[common]]
    differences = np.nan_to_num(restated_paid - previous.paid[common])
    if np.abs(differences).sum() > RESTATEMENT_TOLERANCE * np.nansum(np.abs(previous.paid)):
        largest = int(np.abs(differences).argmax())
        origin, previous_paid = previous.origins[int(common[largest])], previous.paid[common[largest]]
        yield Finding(
            "payments-restated",
            f"The amounts paid by {previous.label} differ from the previous review's: origin {origin} had "
            f"{format_amount(previous_paid)} and now has {format_amount(restated_paid[largest])}. The "
            f"difference, {format_amount(differences.sum())} in total, counts as payments and as experience.",
            location=Location(origin=origin),
        )
