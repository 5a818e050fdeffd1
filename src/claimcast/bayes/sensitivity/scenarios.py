"""The models of a sensitivity study, from the arguments `scenarios` and `grid`."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields, replace
from itertools import product
from typing import Any, Literal

from claimcast.bayes.model import BayesianModel
from claimcast.core.errors import InputError
from claimcast.core.validation import check_choice

BASELINE = "baseline"
MAX_GRID_POINTS = 1000

type Model = BayesianModel[Any, Any]
type Scenario = Model | Mapping[str, Any]
type Scenarios = Literal["standard", "variants"] | Mapping[str, Scenario] | Iterable[Scenario]


def build_study_models(
    model: Model, data: Any, scenarios: Scenarios | None, grid: Mapping[str, Iterable[Any]] | None
) -> tuple[Any, dict[str, Model]]:
    """Return `data` as the model's container, and the baseline followed by each scenario's model, by name."""
    if not isinstance(model, BayesianModel):
        raise InputError(f"A sensitivity study needs a Stan model, and {type(model).__name__} is not one.")
    data = model._prepare_data(data)
    if scenarios is None:
        scenarios = () if grid else "standard"
    if isinstance(scenarios, str):
        check_choice("scenarios", scenarios, ("standard", "variants"))
        candidates = model._build_scenarios() if scenarios == "standard" else model._build_variants()
        scenarios = _drop_equivalent_models(model, candidates, model._get_inactive_parameters(data))
    if isinstance(scenarios, BayesianModel):
        scenarios = [scenarios]
    named = dict(scenarios) if isinstance(scenarios, Mapping) else {}
    unnamed = () if isinstance(scenarios, Mapping) else scenarios
    if BASELINE in named:
        raise InputError(f"The name {BASELINE!r} is reserved for the model itself. Rename that scenario.")
    models = {str(name): _apply_scenario(model, scenario) for name, scenario in named.items()}
    for scenario in [*unnamed, *_expand_grid(grid or {})]:
        scenario_model = _apply_scenario(model, scenario)
        name = _name_scenario(model, scenario)
        if models.setdefault(name, scenario_model) != scenario_model:
            raise InputError(f"Two scenarios would be named {name!r}. Give them in a dict, with their names.")
    if not models:
        raise InputError("There is no scenario to compare with this model. Give at least one.")
    return data, {BASELINE: model, **models}


def get_arguments(model: Any) -> dict[str, Any]:
    """Return the value of each parameter of `model`, in the order of its constructor's fields."""
    return {field.name: getattr(model, field.name) for field in fields(model)}


def _drop_equivalent_models(
    baseline: Model, candidates: Mapping[str, Model], inactive: Collection[str]
) -> dict[str, Model]:
    """Drop each candidate that equals `baseline` or an earlier one, apart from `inactive` parameters."""

    def build_key(model: Model) -> object:
        return type(model), [value for name, value in get_arguments(model).items() if name not in inactive]

    keys, distinct = [build_key(baseline)], {}
    for name, candidate in candidates.items():
        if (key := build_key(candidate)) not in keys:
            keys.append(key)
            distinct[name] = candidate
    return distinct


def _apply_scenario(model: Any, scenario: object) -> Model:
    if isinstance(scenario, BayesianModel):
        return scenario
    if not isinstance(scenario, Mapping):
        raise InputError(
            f"A scenario is a Stan model or a dict of changed arguments, not {scenario!r}. "
            "To try several values of an argument, use grid={'name': [values]}."
        )
    for name in scenario:
        check_choice(f"A scenario's argument of {type(model).__name__}", name, get_arguments(model))
    return replace(model, **scenario)


def _expand_grid(grid: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    axes = {}
    for name, values in grid.items():
        axes[name] = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
        if not axes[name]:
            raise InputError(f"grid[{name!r}] is {values!r}. Give a list of values.")
    point_count = math.prod(map(len, axes.values()))
    if point_count > MAX_GRID_POINTS:
        raise InputError(
            f"The grid has {point_count:,} points, above the limit of {MAX_GRID_POINTS:,}. Give fewer values."
        )
    return [dict(zip(axes, point, strict=True)) for point in product(*axes.values())] if axes else []


def _name_scenario(baseline: Model, scenario: Scenario) -> str:
    """Return the arguments that `scenario` changes as text, or its class if that is not the baseline's."""
    if isinstance(scenario, Mapping):
        changes = scenario
    elif type(scenario) is type(baseline):
        changes = {
            name: value for name, value in get_arguments(scenario).items() if value != getattr(baseline, name)
        }
    else:
        return type(scenario).__name__
    assignments = [
        f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in changes.items()
    ]
    return ", ".join(assignments) or "unchanged"
