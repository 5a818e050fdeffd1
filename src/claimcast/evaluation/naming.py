"""Names for the models of an evaluation."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

from claimcast.core.errors import InputError
from claimcast.core.formatting import quote_value
from claimcast.core.messages import Option
from claimcast.evaluation.fingerprint import compute_fingerprint, convert_to_builtins


def get_changed_parameters(model: object, *, match_type: bool = False) -> dict[str, Any]:
    """Return the fields of a dataclass that differ from their defaults. Any other model has none.

    With `match_type`, 1.0 differs from a default of 1.
    """
    normalize = compute_fingerprint if match_type else convert_to_builtins
    changed = {}
    for field in fields(model) if is_dataclass(model) else ():
        default = field.default if field.default_factory is MISSING else field.default_factory()
        value = getattr(model, field.name)
        if normalize(value) != normalize(default):
            changed[field.name] = value
    return changed


def format_model_name(model: object, *, match_type: bool = False) -> str:
    """Return the class name and the changed parameters, such as "Mack(diagonals=5)"."""
    changed = get_changed_parameters(model, match_type=match_type)
    arguments = ", ".join(f"{name}={value}" for name, value in changed.items())
    class_name = type(model).__name__
    return f"{class_name}({arguments})" if arguments else class_name


def list_labelled_items(items: Any) -> list[tuple[str | None, Any]]:
    """Return (label, item) pairs of a mapping, an iterable or one item. Only a mapping has labels."""
    if isinstance(items, Mapping):
        return [(str(label), item) for label, item in items.items()]
    if isinstance(items, Iterable) and not isinstance(items, str):
        return [(None, item) for item in items]
    return [(None, items)]


def name_models(
    models: Any,
    *,
    is_supported: Callable[[Any], bool],
    description: str,
    parameter: str = "models",
    format_name: Callable[[Any], str] = format_model_name,
    reserved_names: Collection[str] = (),
) -> dict[str, Any]:
    """Validate one model, an iterable or a mapping of models, and return them by unique name.

    Args:
        models: The user's argument.
        is_supported: Tests one model.
        description: The supported models, for error messages, such as "a reserving model".
        parameter: The name of the user's argument.
        format_name: Names a model that has no label.
        reserved_names: Names that the result uses for other rows.
    """
    named_models: dict[str, Any] = {}
    for label, model in list_labelled_items(models):
        if not is_supported(model):
            raise InputError(f"{quote_value(model)} is not {description}.")
        name = format_name(model) if label is None else label
        if name in reserved_names:
            raise InputError(f"The model name {name!r} is reserved. Choose another name.")
        if name in named_models:
            raise InputError(
                f"Two models are named {name!r}. Remove one, or give a dict from names to models."
            )
        named_models[name] = model
    if not named_models:
        raise InputError(t"{Option(parameter)} is empty. Give {description}.")
    return named_models
