"""Findings about a line's methods and its selection."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from claimcast.core.findings import Finding, Location
from claimcast.core.messages import Message, Syntax
from claimcast.report.table_format import format_amount
from claimcast.reserving.projection import Projection
from claimcast.reserving.report.line import Blend
from claimcast.reserving.result import ReserveFit
from claimcast.reserving.review.plan import LinePlan

MAX_SCALE = 2
"""The largest unreported factor on a distribution's errors, and the reciprocal of the smallest."""
MAX_MANUAL_RATIO = 2
"""The largest unreported ratio of a manual ultimate or reserve to the methods', in either direction."""
MATERIAL_RESERVE_SHARE = 0.2


def merge_method_findings(fits: Mapping[str, ReserveFit]) -> Iterator[Finding]:
    """Yield each distinct finding of `fits` once, in TOML syntax and with the methods that have it."""
    names_by_finding: dict[Finding, list[str]] = {}
    for name, fit in fits.items():
        for finding in fit.findings:
            names_by_finding.setdefault(finding, []).append(name)
    for finding, names in names_by_finding.items():
        text = f"{finding.message.render(Syntax.TOML)} (Methods: {', '.join(names)}.)"
        yield replace(finding, message=Message(text))


def check_duplicate_methods(plan: LinePlan) -> Iterator[Finding]:
    for first, second in combinations(plan.weighted_methods, 2):
        if plan.methods[first] == plan.methods[second]:
            yield Finding(
                "duplicate-methods",
                f"The methods {first} and {second} have the same model and arguments. A method's name does "
                "not change what it does, so check that no key is missing, such as basis.",
            )


def check_scale(plan: LinePlan, selected: Projection, model: Projection, scale: float) -> Iterator[Finding]:
    if np.isclose(selected.reserve, model.reserve):
        return
    comparison = (
        f"The selection is {format_amount(selected.reserve)}, and {plan.distribution} gives "
        f"{format_amount(model.reserve)}"
    )
    if plan.scaling == "proportional" and min(selected.reserve, model.reserve) <= 0:
        yield Finding(
            "distribution-shifted",
            f"{comparison}. One is not positive, so the distribution is shifted, and not scaled.",
            parameter="scaling",
        )
    elif not 1 / MAX_SCALE <= scale <= MAX_SCALE:
        yield Finding(
            "distribution-scale-extreme",
            f"{comparison}, so its errors are multiplied by {scale:.3g}. Check the selection, or keep the "
            'errors unchanged with scaling = "shift".',
            parameter="scaling",
        )


def check_manual_ultimates(
    blend: Blend, selected: Projection, methods: Sequence[Projection]
) -> Iterator[Finding]:
    method_ultimates = np.array([projection.origin_ultimates for projection in methods])
    materiality = MATERIAL_RESERVE_SHARE * min(abs(projection.reserve) for projection in methods)
    for index in np.flatnonzero(np.isfinite(blend.manual_ultimates)).tolist():
        origin, ultimate, paid = (
            selected.triangle.origins[index],
            blend.manual_ultimates[index],
            selected.future.paid[index],
        )
        lowest, highest = method_ultimates[:, index].min(), method_ultimates[:, index].max()
        is_ultimate_extreme = highest > 0 and not _is_near_range(ultimate, lowest, highest)
        is_material = max(lowest - ultimate, ultimate - highest) > materiality
        is_reserve_extreme = is_material and not _is_near_range(
            ultimate - paid, lowest - paid, highest - paid
        )
        subject = f"The ultimate of origin {origin} is set to {format_amount(ultimate)}"
        location = Location(origin=origin)
        if ultimate < paid and not np.isclose(ultimate, paid):
            yield Finding(
                "manual-ultimate-below-paid",
                f"{subject}, below the {format_amount(paid)} that is paid, so its reserve is negative.",
                parameter="ultimate",
                location=location,
            )
        elif is_ultimate_extreme or is_reserve_extreme:
            earned_hint = ", and that it is for the earned part only" if selected.unexpired[index] else ""
            yield Finding(
                "manual-ultimate-extreme",
                f"{subject}, where the methods give {format_amount(lowest)} to {format_amount(highest)}. "
                f"Check the amount and its unit{earned_hint}.",
                parameter="ultimate",
                location=location,
            )
        if not blend.reasons[index]:
            yield Finding(
                "manual-ultimate-without-reason",
                f"{subject} without a reason. Give one with the key reason.",
                parameter="reason",
                location=location,
            )


def _is_near_range(value: float, lowest: float, highest: float) -> bool:
    return lowest / MAX_MANUAL_RATIO <= value <= highest * MAX_MANUAL_RATIO
