"""The plan of each line: its methods, their weights by origin, and the ultimates that are set manually."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from claimcast.bayes.sampler_parameters import METHODS
from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list, format_range
from claimcast.core.validation import check_choice, check_number
from claimcast.reserving.catalogue import select_default_model
from claimcast.reserving.model import get_abilities
from claimcast.reserving.report.line import Blend
from claimcast.reserving.review.config import ConfigTable, suggest_choices
from claimcast.reserving.review.methods import MethodPlan, build_method_plan, check_method_keys

LINE_KEYS = ("data", "reason", "methods", "weights", "origins", "distribution", "scaling")
"""The keys that can be set for one line, or at the top level for all."""
TOP_LEVEL_KEYS = ("title", "as_of", "seed", "method", "thousands", "previous", "risk", "lines", *LINE_KEYS)
SCALINGS = ("proportional", "shift")
WEIGHT_TOLERANCE = 1e-6

type OriginSpans = dict[str, tuple[int, int]]
"""The first and the end month of each origin, so that a year's label covers a quarterly line's origins."""


@dataclass(frozen=True, eq=False)
class LinePlan:
    key: str
    triangle: Triangle
    methods: Mapping[str, MethodPlan]
    blend: Blend
    distribution: str | None
    """The method whose distribution is scaled to the selection."""
    scaling: str
    reason: str

    @property
    def weighted_methods(self) -> list[str]:
        return [
            name for name, weights in zip(self.methods, self.blend.weights.T, strict=True) if weights.any()
        ]


def build_line_plans(config: ConfigTable, triangles: Mapping[str, Triangle]) -> dict[str, LinePlan]:
    fitting_method = config.get("method", "exact")
    check_choice("method", fitting_method, METHODS)
    for name in config.get_table("methods"):
        table = config.get_table("methods").get_table(name)
        check_method_keys(table.get_text("model", name), table)
    spans: OriginSpans = {}
    for triangle in triangles.values():
        spans |= _get_triangle_spans(triangle)
    plans = {name: build_line_plan(config, triangle, spans) for name, triangle in triangles.items()}
    for plan in plans.values():
        _check_incurred_basis(plan)

    # Top-level weights are validated even where every line overrides them.
    method_names = sorted({name for plan in plans.values() for name in plan.methods})
    origin_tables = config.get_table("origins")
    for table in (config, *map(origin_tables.get_table, origin_tables)):
        if "weights" in table:
            _parse_weights(table, method_names)
    is_method_used = any(
        "method" in method.settings for plan in plans.values() for method in plan.methods.values()
    )
    if fitting_method != "exact" and not is_method_used:
        raise InputError(f"method is {fitting_method!r}, which no model of this review has. Omit it.")
    return plans


def build_line_plan(
    config: ConfigTable, triangle: Triangle, spans: OriginSpans, *, is_previous: bool = False
) -> LinePlan:
    """Return the plan of `triangle`, given the `spans` of all lines' origins.

    `is_previous` marks the configuration of the previous review, whose origins may differ from today's.
    """
    line = config.get_table("lines").get_table(triangle.group)
    line.check_keys(
        LINE_KEYS, f"a key of a line. A model's arguments go under [{line.format_key('methods')}.NAME]"
    )
    methods = _build_methods(config, line, triangle)
    blend = _build_blend(config, line, triangle, list(methods), spans, is_previous=is_previous)
    scaling_table = line if "scaling" in line else config
    scaling = scaling_table.get("scaling", SCALINGS[0])
    check_choice(scaling_table.format_key("scaling"), scaling, SCALINGS)
    distribution = _select_distribution(line if "distribution" in line else config, methods, blend.weights)
    return LinePlan(line.path, triangle, methods, blend, distribution, scaling, line.get_text("reason"))


def build_origin_spans(origins: Iterable[object], starts: Ints, origin_months: int) -> OriginSpans:
    return {
        str(origin): (start, start + origin_months)
        for origin, start in zip(origins, starts.tolist(), strict=True)
    }


def _get_triangle_spans(triangle: Triangle) -> OriginSpans:
    return build_origin_spans(triangle.origins, triangle.timeline.starts, triangle.timeline.origin_months)


def _check_incurred_basis(plan: LinePlan) -> None:
    for method in plan.methods.values():
        if plan.triangle.incurred is None and getattr(method.model, "basis", None) == "incurred":
            raise InputError(
                f"{method.key} needs incurred amounts, and this line has none. Name them under [data], as in "
                f'columns = {{ incurred = "NAME" }}, or omit the method with {method.key} = false.'
            )


def _build_methods(config: ConfigTable, line: ConfigTable, triangle: Triangle) -> dict[str, MethodPlan]:
    shared_methods, line_methods = config.get_table("methods"), line.get_table("methods")
    names = list(dict.fromkeys([*shared_methods, *line_methods])) or [
        select_default_model({triangle.group: triangle})
    ]
    methods = {}
    for name in names:
        key = line_methods.format_key(name)
        if line_methods.get(name) is not False:
            tables = [table.get_table(name) for table in (shared_methods, line_methods) if name in table]
            methods[name] = build_method_plan(name, key, tables, config.get("method", "exact"))
        elif name not in shared_methods:
            raise InputError(f"{key} omits a method that [methods] does not have.")
    if not methods:
        raise InputError(f"{line_methods.path} omits every method. Keep one.")
    return methods


def _build_blend(
    config: ConfigTable,
    line: ConfigTable,
    triangle: Triangle,
    method_names: list[str],
    spans: OriginSpans,
    *,
    is_previous: bool,
) -> Blend:
    """A line's entries override the top level's. Within each, an origin's override those for all origins."""
    origin_count = len(triangle.origins)
    weights = np.zeros((origin_count, len(method_names)))
    manual_ultimates = np.full(origin_count, np.nan)
    reasons = [""] * origin_count
    lacks_weights = np.ones(origin_count, dtype=bool)

    def apply_table(table: ConfigTable, mask: Bools) -> None:
        for index in np.flatnonzero(mask & lacks_weights).tolist():
            reasons[index] = reasons[index] or table.get_text("reason")
        if "weights" in table and (table is line or (mask & lacks_weights).any()):
            weights[mask & lacks_weights] = _parse_weights(table, method_names, line)
            lacks_weights[mask] = False

    for level in (line, config):
        valid_spans = spans if level is config or is_previous else _get_triangle_spans(triangle)
        for rule, mask in _parse_origin_rules(level.get_table("origins"), triangle, valid_spans):
            if "ultimate" in rule and mask.any():
                if level is config or mask.sum() > 1:
                    raise InputError(f"{rule.format_key('ultimate')} must be for one origin of one line.")
                manual_ultimates[mask] = check_number(rule.format_key("ultimate"), rule.get("ultimate"))
            apply_table(rule, mask)
        if "weights" in level:
            apply_table(level, np.ones(origin_count, dtype=bool))

    undetermined = np.flatnonzero(lacks_weights & np.isnan(manual_ultimates)).tolist()
    if len(method_names) > 1 and undetermined and not is_previous:
        origins = format_list(triangle.origins[index] for index in undetermined)
        raise InputError(
            f"{line.format_key('weights')} is missing, and with several methods the origins {origins} need "
            f"weights, such as {{ {method_names[0]} = 1 }}."
        )
    # A manual ultimate takes its timing from the method with the most weight.
    weights[lacks_weights, weights.sum(axis=0).argmax()] = 1
    return Blend(weights, manual_ultimates, reasons)


def _parse_origin_rules(
    origin_tables: ConfigTable, triangle: Triangle, spans: OriginSpans
) -> list[tuple[ConfigTable, Bools]]:
    """Return each table with the mask of its origins. Manual ultimates come first, so their reasons apply."""
    rules: list[tuple[ConfigTable, Bools]] = []
    for name in origin_tables:
        rule = origin_tables.get_table(name)
        rule.check_keys(("weights", "ultimate", "reason"))
        mask = _parse_origin_range(name, rule.path, triangle, spans)
        for other_rule, other_mask in rules:
            overlap = mask & other_mask
            for key in ("weights", "ultimate"):
                if key in rule and key in other_rule and overlap.any():
                    raise InputError(
                        f"{rule.format_key(key)} and {other_rule.format_key(key)} are both for origin "
                        f"{triangle.origins[int(overlap.argmax())]}. Keep one."
                    )
        rules.append((rule, mask))
    return sorted(rules, key=lambda entry: "ultimate" not in entry[0])


def _parse_origin_range(text: str, key: str, triangle: Triangle, spans: OriginSpans) -> Bools:
    """Return the mask of one origin, or of a range such as "1995..1997", "1995.." or "..1994"."""
    labels = [label.strip() for label in text.split("..", 1)]
    for label in labels:
        is_open_end = not label and len(labels) > 1
        if label not in spans and not is_open_end:
            all_origins = format_range(min(spans, key=spans.__getitem__), max(spans, key=spans.__getitem__))
            raise InputError(
                f"{key}: there is no origin {label}. The origins are {all_origins}. "
                'Write a range as "FIRST..LAST".'
            )
    start = spans[labels[0]][0] if labels[0] else -np.inf
    end = spans[labels[-1]][1] if labels[-1] else np.inf
    if start >= end:
        raise InputError(f"{key}: the range is reversed. Put the earlier origin first.")
    return (start <= triangle.timeline.starts) & (triangle.timeline.starts < end)


def _parse_weights(
    parent: ConfigTable, method_names: Collection[str], line: ConfigTable | None = None
) -> Floats:
    table = parent.get_table("weights")
    table.check_keys(method_names, "a method" if line is None else f"a method of {line.path}")
    weights = np.array(
        [
            check_number(table.format_key(name), table.parse_value(name, 0), at_least=0, at_most=1)
            for name in method_names
        ]
    )
    if abs(weights.sum() - 1) > WEIGHT_TOLERANCE:
        raise InputError(f"{table.path} add up to {weights.sum():.7g}. They must add up to 1.")
    return weights / weights.sum()


def _select_distribution(
    table: ConfigTable, methods: Mapping[str, MethodPlan], weights: Floats
) -> str | None:
    """Return `distribution`. By default return the stochastic method with the most weight, or the first."""
    total_weights = dict(zip(methods, weights.sum(axis=0), strict=True))
    stochastic_names = [name for name, method in methods.items() if get_abilities(method.model).distribution]
    if "distribution" not in table:
        return max(stochastic_names, key=total_weights.__getitem__, default=None)
    name = table.get_text("distribution")
    if name not in stochastic_names:
        hint = suggest_choices(name, stochastic_names) if stochastic_names else "Add one, such as mack."
        raise InputError(
            f"{table.format_key('distribution')} is {name!r}, not a method with a distribution. {hint}"
        )
    return name
