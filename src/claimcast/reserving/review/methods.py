"""A review's method: a model with its arguments and its fitting settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from claimcast.bayes.model import get_supported_methods
from claimcast.containers.triangle import Triangles
from claimcast.core.errors import InputError
from claimcast.core.messages import Syntax, format_toml_value
from claimcast.core.parameters import get_parameters
from claimcast.core.validation import check_replicates
from claimcast.reserving.catalogue import MODELS, load_model_class
from claimcast.reserving.model import get_abilities
from claimcast.reserving.result import ReserveFit
from claimcast.reserving.review.config import ConfigTable, prefix_errors, suggest_choices

# `program` is excluded, since a review file must never run code.
SAMPLER_KEYS = ("method", "engine", "chains", "warmup", "draws", "adapt_delta", "max_treedepth")


@dataclass(frozen=True)
class MethodPlan:
    """Two plans are equal if they give the same fit."""

    model: Any
    settings: Mapping[str, Any]
    """The arguments of the sampler or the bootstrap."""
    key: str = field(compare=False)
    entries: Mapping[str, Any] = field(compare=False)
    """The method's configuration, with `model` and without `reason`."""
    reason: str = field(compare=False)

    def format_entries(self) -> str:
        return ", ".join(f"{name} = {format_toml_value(value)}" for name, value in self.entries.items())

    def fit(self, triangles: Triangles, seed: int) -> ReserveFit:
        with prefix_errors(self.key):
            if not get_abilities(self.model).bootstrap:
                return self.model.fit(triangles, seed=seed, progress=False, **self.settings)
            fit = self.model.fit(triangles, seed=seed, progress=False)
            return fit.bootstrap(**self.settings, seed=seed, progress=False) if self.settings else fit


def build_method_plan(name: str, key: str, tables: Sequence[ConfigTable], default_method: str) -> MethodPlan:
    """Merge a method's `tables`. A later table extends an earlier one, unless it names another model."""
    model_name = name
    tables_by_key: dict[str, ConfigTable] = {}
    reasons: list[str] = []
    for table in tables:
        if table.get_text("model", model_name) != model_name:
            model_name, tables_by_key, reasons = table.get_text("model"), {}, []
        check_method_keys(model_name, table)
        tables_by_key |= {entry: table for entry in table if entry not in ("model", "reason")}
        reasons.append(table.get_text("reason"))

    model_class = load_model_class(model_name)
    arguments = {entry: table.parse_value(entry) for entry, table in tables_by_key.items()}
    settings = {entry: arguments.pop(entry) for entry in _get_setting_keys(model_class) if entry in arguments}
    model = _build_model(model_name, arguments, tables_by_key, key)
    abilities = get_abilities(model)
    if abilities.sampling and default_method in get_supported_methods(model):
        settings.setdefault("method", default_method)
    if abilities.bootstrap and "replicates" in settings:
        with prefix_errors(tables_by_key["replicates"].format_key("replicates")):
            check_replicates(settings["replicates"])
    entries = {"model": model_name} | {entry: table.get(entry) for entry, table in tables_by_key.items()}
    return MethodPlan(model, settings, key, entries, " ".join(filter(None, reasons)))


def check_method_keys(model_name: str, table: ConfigTable) -> None:
    if model_name not in MODELS:
        problem = f"is {model_name!r}, which is not a model" if "model" in table else "is missing"
        raise InputError(f"{table.format_key('model')} {problem}. {suggest_choices(model_name, MODELS)}")
    model_class = load_model_class(model_name)
    valid_names = ["model", "reason", *get_parameters(model_class), *_get_setting_keys(model_class)]
    table.check_keys(valid_names, f"an argument of the model {model_name}")


def _get_setting_keys(model_class: type) -> Sequence[str]:
    abilities = get_abilities(model_class)
    if abilities.sampling:
        return SAMPLER_KEYS
    return ("replicates",) if abilities.bootstrap else ()


def _build_model(
    model_name: str, arguments: Mapping[str, Any], tables_by_key: Mapping[str, ConfigTable], key: str
) -> Any:
    """Return the model. An error starts with the key of the first argument that it names."""
    model_class = load_model_class(model_name)
    for name, declaration in get_parameters(model_class).items():
        if declaration.is_required and name not in arguments:
            raise InputError(f"{key}.{name} is missing. The model {model_name} needs it.")
    try:
        return model_class(**arguments)
    except InputError as error:
        names = [option.name for option in error.message.options if option.name in tables_by_key]
        error_key = tables_by_key[names[0]].format_key(names[0]) if names else key
        raise InputError(f"{error_key}: {error.message.render(Syntax.TOML)}") from None
