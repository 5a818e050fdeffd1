"""Access to a review's configuration, with errors that name the key. Nothing in it is ever executed."""

import datetime
import difflib
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import astuple, dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import tomlkit

from claimcast.bayes.judgement import parse_judgement_text
from claimcast.bayes.priors import Beta, Cauchy, LogNormal, Normal, Prior, StudentT, Uniform
from claimcast.core.errors import FitError, InputError
from claimcast.core.formatting import format_list, quote_value
from claimcast.core.messages import Syntax
from claimcast.core.parameters import get_parameters
from claimcast.core.value_types import parse_label
from claimcast.reserving.catalogue import find_model_name

MAX_INTEGER_DIGITS = 40
MAX_CHOICES_IN_MESSAGE = 40
_PRIOR_FAMILIES: dict[str, type[Prior]] = {
    family.__name__: family for family in (Normal, LogNormal, StudentT, Cauchy, Beta, Uniform)
}
_JUDGEMENT_TEXT = re.compile(r"~|%$|^-?[0-9]+\.[0-9]+$")


@dataclass(frozen=True)
class ConfigTable:
    """A table of the configuration, with its dotted path."""

    content: Mapping[str, Any]
    path: str = ""

    def __contains__(self, name: str) -> bool:
        return name in self.content

    def __iter__(self) -> Iterator[str]:
        return iter(self.content)

    def format_key(self, name: str) -> str:
        """Return the dotted path of the entry `name`."""
        key = tomlkit.key(name).as_string()
        return f"{self.path}.{key}" if self.path else key

    def get(self, name: str, default: Any = None) -> Any:
        return self.content.get(name, default)

    def get_table(self, name: str) -> ConfigTable:
        content, key = self.get(name, {}), self.format_key(name)
        if not isinstance(content, Mapping):
            raise InputError(f"{key} is {quote_value(content)}. Give a table, as in [{key}].")
        return ConfigTable(content, key)

    def get_text(self, name: str, default: str = "") -> str:
        text = self.get(name, default)
        if not isinstance(text, str):
            raise InputError(f"{self.format_key(name)} is {text!r}. Give text in quotes.")
        return " ".join(text.split())

    def get_boolean(self, name: str) -> bool:
        value = self.get(name, False)
        if not isinstance(value, bool):
            raise InputError(f"{self.format_key(name)} is {value!r}. Give true or false, without quotes.")
        return value

    def parse_value(self, name: str, default: Any = None) -> Any:
        """Return an entry as a model takes it, with judgement, priors and numeric labels parsed."""
        with prefix_errors(self.format_key(name)):
            return _parse_value(self.get(name, default))

    def check_keys(self, valid_names: Collection[str], description: str = "a key here") -> None:
        for name in self.content:
            if name not in valid_names:
                raise InputError(
                    f"{self.format_key(name)} is not {description}. {suggest_choices(name, valid_names)}"
                )


def suggest_choices(value: object, choices: Iterable[object]) -> str:
    names = list(map(str, choices))
    closest = difflib.get_close_matches(str(value).lower(), names, n=1)
    suggestion = f"Did you mean {closest[0]}? " if closest else ""
    return f"{suggestion}There are: {format_list(names, MAX_CHOICES_IN_MESSAGE)}."


@contextmanager
def prefix_errors(key: str) -> Iterator[None]:
    """Re-raise an error of a reader or a model with the `key` that caused it, and in TOML syntax."""
    try:
        yield
    except (InputError, FitError) as error:
        raise type(error)(f"{key}: {error.message.render(Syntax.TOML)}") from None


def to_config_value(value: Any, key: str = "") -> Any:
    """Convert a Python value to what a TOML file would hold, so that any review can be saved."""
    if isinstance(value, Prior):
        return {type(value).__name__: list(astuple(value))}
    if model_name := find_model_name(value):
        arguments = {
            name: getattr(value, name)
            for name, declaration in get_parameters(value).items()
            if getattr(value, name) != declaration.default
        }
        return to_config_value({"model": model_name, **arguments}, key)
    if isinstance(value, pd.DataFrame):
        return to_config_value(value.to_dict("index"), key)
    if hasattr(value, "items"):
        table = ConfigTable({}, key)
        return {str(name): to_config_value(item, table.format_key(str(name))) for name, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [to_config_value(item, key) for item in value]
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, int) and abs(value) >= 10**MAX_INTEGER_DIGITS:
        raise InputError(f"{key} is an integer of more than {MAX_INTEGER_DIGITS} digits.")
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"{key} is a {type(value).__name__}. Give numbers, text, lists and tables.")


def _parse_value(value: Any) -> Any:
    if isinstance(value, str):
        return parse_judgement_text(value) if _JUDGEMENT_TEXT.search(value) else value
    if isinstance(value, list):
        return [_parse_value(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    if len(value) == 1 and value.keys() <= _PRIOR_FAMILIES.keys():
        ((family_name, arguments),) = value.items()
        return _parse_prior(family_name, arguments)
    return {parse_label(name): _parse_value(item) for name, item in value.items()}


def _parse_prior(family_name: str, arguments: object) -> Prior:
    family = _PRIOR_FAMILIES[family_name]
    names = [field.name for field in fields(family)]
    if not isinstance(arguments, list) or len(arguments) != len(names):
        raise InputError(f"Give the prior as {{ {family_name} = [{', '.join(names)}] }}.")
    return family(*arguments)
