"""The unit and the basis of each group, which decide the groups that a total may add."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Severity
from claimcast.core.formatting import format_list, normalize_name, quote_value
from claimcast.core.messages import Option
from claimcast.inputs.parsing.semantics import (
    REINSURANCE_NAME,
    TREATY_NAME,
    classify_values,
    infer_reinsurance,
)
from claimcast.inputs.parsing.units import Unit, parse_unit
from claimcast.inputs.triangles.titles import MAX_NAMED_GROUPS, convert_triangle

_SUBSET_OR_AVERAGE_PATTERN = r"(?:of which|thereof|davon|dont|average|avg|severity|durchschnitt|cout moyen)\b"
_QUALIFIER_PATTERN = (
    r" (?:of which|thereof|davon|dont|ex|excl|excluding|without|ohne|hors|sans|incl|including|inkl)\b.*"
)
_OTHER_GROUPS = "other groups"
_UNSTATED_BASIS = "basis not stated"
_UNSTATED_UNIT = "unit not stated"


def replace_members(triangles: Triangles, members: Collection[Triangle]) -> Triangles:
    return Triangles(members, segments=triangles.segments, rejected=triangles.failures)


def convert_units(triangles: Triangles, findings: list[Finding]) -> Triangles:
    """Convert the groups of each currency to its smallest scale, and append a note of the units."""
    units = {group: parse_unit(triangle.unit) for group, triangle in triangles.items()}
    stated = {unit for unit in units.values() if unit.is_stated}
    if not stated:
        return triangles
    currencies = {unit.currency for unit in stated} - {""}
    default_currency = next(iter(currencies)) if len(currencies) == 1 else ""
    scales: dict[str, int] = {}
    for currency, scale in sorted(stated, key=lambda unit: unit.scale):
        scales.setdefault(currency or default_currency, scale)
    members, conversions = [], {}
    for group, unit in units.items():
        currency = unit.currency or default_currency
        if unit.is_stated:
            target = Unit(currency, scales[currency])
            members.append(convert_triangle(triangles[group], target))
            if target.scale != unit.scale:
                conversions[group] = f"{quote_value(group)} from {unit} to {target}"
        else:  # beside thousands, a group without a unit may be in either
            is_ambiguous = any(other.scale > 1 for other in stated)
            members.append(replace(triangles[group], unit=_UNSTATED_UNIT if is_ambiguous else ""))
    labels = sorted({str(Unit(*item)) for item in scales.items()})
    notes = [f"Unit of the amounts: {format_list(labels)}."]
    if unstated := [quote_value(group) for group, unit in units.items() if not unit.is_stated]:
        subjects = [quote_value(group) for group, unit in units.items() if unit.is_stated]
        notes = [
            f"Unit of {format_list(subjects, 5)}: {format_list(labels)}. None is stated for "
            f"{format_list(unstated, 5)}."
        ]
    if conversions:
        notes.append(f"Converted {format_list(conversions.values(), 5)}.")
    findings += [Finding("input-note", note, severity=Severity.NOTE) for note in notes]
    return replace_members(triangles, members)


def convert_like(second: Triangles, paid: Triangles) -> Triangles:
    """Return the `second` measure in the units of `paid`. Raise if their currencies or bases differ."""
    by_name = {normalize_name(group): triangle for group, triangle in paid.items()}
    members = []
    for group, triangle in second.items():
        target = next(iter(paid.values())) if len(paid) == 1 else by_name.get(normalize_name(group), triangle)
        unit, target_unit = parse_unit(triangle.unit), parse_unit(target.unit)
        has_other_basis = bool(triangle.basis and target.basis) and triangle.basis != target.basis
        is_counterpart = len(second) == 1 or normalize_name(group) in by_name
        if is_counterpart and (has_other_basis or unit.has_other_currency(target_unit)):
            paid_label, label = (f"{item.basis} {item.unit}".strip() for item in (target, triangle))
            raise InputError(
                t"The paid amounts are {paid_label}, but the amounts beside them are {label}. Select a pair "
                t"on one basis with {Option('table')} or {Option('sheet')}."
            )
        members.append(
            convert_triangle(triangle, target_unit) if unit.conflicts_with(target_unit) else triangle
        )
    return replace_members(second, members)


def separate_bases(triangles: Triangles) -> Triangles:
    """Give a distinct `basis` to groups whose names show that their sum would mix amounts or count twice."""
    if not 1 < len(triangles) < MAX_NAMED_GROUPS:
        return triangles
    bases = _complete_reinsurance_bases(triangles)
    triangles = replace_members(
        triangles, [replace(triangle, basis=bases[group]) for group, triangle in triangles.items()]
    )
    labels = _label_subsets(triangles) or classify_values(triangles) or _label_revaluations(triangles)
    return separate_groups(triangles, labels)


def separate_groups(triangles: Triangles, labels: Mapping[str, str]) -> Triangles:
    """Add `labels`, by group, to the bases. The remaining groups share one label."""
    if not labels:
        return triangles
    members = [
        replace(triangle, basis=", ".join(filter(None, (triangle.basis, labels.get(group, _OTHER_GROUPS)))))
        for group, triangle in triangles.items()
    ]
    return replace_members(triangles, members)


def _complete_reinsurance_bases(triangles: Triangles) -> dict[str, str]:
    """Interpret "Reinsurance" beside "Gross", "Direct" beside "Net", and "Motor" beside "Motor net"."""
    bases = {group: triangle.basis for group, triangle in triangles.items()}
    named = {group: basis for group in triangles if (basis := infer_reinsurance([group]))}
    named |= dict.fromkeys(_find_treaty_groups(set(triangles) - set(named)), "ceded")
    bases |= {group: basis for group, basis in named.items() if basis == "ceded"}
    if not named:
        has_cession = "ceded" in bases.values()
        return {group: basis or (_UNSTATED_BASIS if has_cession else "") for group, basis in bases.items()}
    for group in [group for group in triangles if group not in named]:
        name = normalize_name(group)
        terms = set(name.split())
        if re.search(rf"\b(?:{REINSURANCE_NAME})\b", name):
            bases[group] = "ceded"
        elif "direct" in terms:
            bases[group] = "gross"
        elif not bases[group] and (
            "ceded" in named.values() or any(terms < set(normalize_name(other).split()) for other in named)
        ):
            bases[group] = _UNSTATED_BASIS
    return bases


def _find_treaty_groups(groups: Collection[str]) -> list[str]:
    """Find "Motor RI" or "Motor XoL" beside "Motor". Without "Motor", they may be assumed business."""
    names = {group: normalize_name(group) for group in groups}
    pattern = rf"\b(?:{REINSURANCE_NAME}|{TREATY_NAME})\b"
    lines = {group: " ".join(re.sub(pattern, " ", name).split()) for group, name in names.items()}
    return [group for group, line in lines.items() if line != names[group] and line in names.values()]


def _label_subsets(triangles: Triangles) -> dict[str, str]:
    """Find "of which large" or "Average" among other groups, or "Motor excl. large" beside "Motor"."""
    names = {group: normalize_name(group) for group in triangles}
    subsets = [
        group
        for group, name in names.items()
        if re.match(_SUBSET_OR_AVERAGE_PATTERN, name)
        or re.sub(_QUALIFIER_PATTERN, "", name) in set(names.values()) - {name}
    ]
    return {group: group for group in subsets} if len(subsets) < len(names) else {}


def _label_revaluations(triangles: Triangles) -> dict[str, str]:
    """Find one portfolio at several valuations, such as "Motor 2022" and "Motor 2023"."""
    valuations: dict[tuple[str, int], dict[str, int]] = {}
    for group, triangle in triangles.items():
        if re.search(r"(19|20)\d\d", group):
            portfolio = re.sub(r"\d", "", group), triangle.timeline.start
            valuations.setdefault(portfolio, {})[group] = triangle.latest_valuation
    return {
        group: f"as of {triangles[group].valuation_label(valuation)}"
        for by_group in valuations.values()
        if len(set(by_group.values())) > 1
        for group, valuation in by_group.items()
    }
