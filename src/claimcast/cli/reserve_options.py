"""Building the reserving models that `claimcast reserve` and `claimcast backtest` name."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import click
from click.core import ParameterSource

from claimcast.cli.parameter_options import (
    Arguments,
    check_arguments_apply,
    parse_argument,
    parse_arguments,
    require_model,
)
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.parameters import Parameter, get_parameters
from claimcast.core.value_types import split_items
from claimcast.reserving.catalogue import ModelClasses, find_capable_models, load_model_class

SWEEP_PARAMETER = "power"
"""Several values of this parameter give one model for each."""
_SD_SUFFIX = re.compile(r"~[^,=]*(?=,|$)")


def is_model_specified() -> bool:
    """Return whether `--model` was given. If not, the data determine the default."""
    return click.get_current_context().get_parameter_source("model_names") is not ParameterSource.DEFAULT


def require_ability(ability: str, model_names: Sequence[str], **options: object) -> None:
    """Raise an InputError if one of `options` is set and no model of `model_names` has `ability`."""
    if not any(getattr(load_model_class(name).abilities, ability) for name in model_names):
        for name, value in options.items():
            if value is not None:
                require_model(Option(name), find_capable_models(ability), model_names)


def build_models(
    model_names: Sequence[str], arguments: Arguments, replicates: int | None = None
) -> dict[str, Any]:
    """Return each model, by its label, with the `arguments` that apply to it."""
    classes = {name: load_model_class(name) for name in model_names}
    check_arguments_apply(ModelClasses(), model_names, arguments)
    models = {}
    for name, model_arguments in _distribute_arguments(classes, arguments).items():
        values = split_items(model_arguments.get(SWEEP_PARAMETER, ()))
        if len(values) > 1:
            variants = {f"{name}-{value}": {**model_arguments, SWEEP_PARAMETER: [value]} for value in values}
        else:
            variants = {name: model_arguments}
        for label, variant in variants.items():
            models[label] = classes[name](**parse_arguments(name, classes[name], variant))
    if replicates is None:
        return models
    # A model that always simulates has `replicates` as a parameter. For others it sizes the fit's bootstrap.
    resized = {
        label: replace(model, replicates=replicates)
        for label, model in models.items()
        if "replicates" in get_parameters(model)
    }
    if not resized:
        require_ability("bootstrap", model_names, replicates=replicates)
    return models | resized


def _distribute_arguments(
    classes: Mapping[str, type], arguments: Arguments
) -> dict[str, dict[str, Sequence[str]]]:
    """Return the arguments of each model. A flag that several models have goes to those that accept it."""
    distributed: dict[str, dict[str, Sequence[str]]] = {name: {} for name in classes}
    shared_parameters = []
    for parameter_name, texts in arguments.items():
        declarations = {
            name: declaration
            for name, model in classes.items()
            if (declaration := get_parameters(model).get(parameter_name)) and declaration.has_flag
        }
        recipients = dict.fromkeys(declarations, texts)
        if len(declarations) > 1:
            recipients = _select_recipients(declarations, texts) or recipients
            shared_parameters.append(declarations)
        for name, model_texts in recipients.items():
            distributed[name][parameter_name] = model_texts
    for declarations in shared_parameters:
        # Such as `to_age`, which a growth curve takes alone and the run-off model only with a tail.
        unsatisfied = [
            name
            for name, declaration in declarations.items()
            if declaration.requires and distributed[name].keys().isdisjoint(declaration.requires)
        ]
        if len(unsatisfied) < len(declarations):
            for name in unsatisfied:
                distributed[name].pop(declarations[name].name, None)
    return distributed


def _select_recipients(
    declarations: Mapping[str, Parameter], texts: Sequence[str]
) -> dict[str, Sequence[str]]:
    """Return the text of one flag for each model that can use it, or nothing if no model accepts `texts`.

    A model that takes only certain numbers gets `VALUE` for `VALUE~SD`. A certain value of a parameter that
    some models require goes only to those: a certain loss ratio would replace the run-off model's estimate.
    """
    accepting = [name for name, declaration in declarations.items() if _is_valid(declaration, texts)]
    if not accepting:
        return {}
    certain_texts = [_SD_SUFFIX.sub("", text) for text in texts]
    is_certain = not any("~" in text for text in texts)
    requiring = [name for name, declaration in declarations.items() if declaration.is_required]
    if is_certain and requiring:
        return dict.fromkeys(requiring, texts)
    return {
        name: texts if name in accepting else certain_texts
        for name, declaration in declarations.items()
        if name in accepting or declaration.is_required or _is_valid(declaration, certain_texts)
    }


def _is_valid(declaration: Parameter, texts: Sequence[str]) -> bool:
    with suppress(InputError):
        parse_argument(declaration, texts)
        return True
    return False
