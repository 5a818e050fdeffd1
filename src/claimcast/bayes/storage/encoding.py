"""Models and tables as JSON values, for saved fits. Decoding builds only the package's public classes."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from claimcast.core.errors import InputError


def encode_value(value: Any) -> Any:
    """Return `value` as JSON values. Every sequence becomes a list."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return [encode_value(item) for item in value]
    if isinstance(value, pd.DataFrame):
        columns = [
            [name, _get_dtype_name(cells), encode_value(cells.tolist())] for name, cells in value.items()
        ]
        return {"table": columns}
    if isinstance(value, Mapping):
        return {"mapping": [[encode_value(key), encode_value(item)] for key, item in value.items()]}
    if is_dataclass(value):
        names = [field.name for field in fields(value) if field.init]
        return {
            "class": get_public_name(value),
            "fields": {name: encode_value(getattr(value, name)) for name in names},
        }
    raise InputError(f"A {type(value).__name__} cannot be saved with a fit.")


def decode_value(value: Any) -> Any:
    """Invert `encode_value`. Every list becomes a tuple."""
    match value:
        case list():
            return tuple(decode_value(item) for item in value)
        case {"float": text}:
            return float(text)
        case {"table": columns}:
            return pd.DataFrame(
                {name: pd.Series(decode_value(cells), dtype=dtype) for name, dtype, cells in columns}
            )
        case {"mapping": pairs}:
            return {decode_value(key): decode_value(item) for key, item in pairs}
        case {"class": class_name, "fields": entries} if is_dataclass(get_public_class(class_name)):
            arguments = {name: decode_value(item) for name, item in entries.items()}
            return get_public_class(class_name)(**arguments)
        case dict():
            raise ValueError(f"unknown entry {list(value)}")
    return value


def get_public_name(value: object) -> str:
    """Return the name under which `claimcast` exports the class of `value`."""
    name = type(value).__name__
    if getattr(import_module("claimcast"), name, None) is not type(value):
        raise InputError(f"{name} is not a public class of Claimcast, so it cannot be saved with a fit.")
    return name


def get_public_class(name: str) -> Any:
    package = import_module("claimcast")
    member = getattr(package, name) if name in package.__all__ else None
    if not isinstance(member, type):
        raise ValueError(f"unknown class {name!r}")
    return member


def _get_dtype_name(column: pd.Series) -> str | None:
    """Return None for a text column, whose dtype differs between versions of pandas."""
    return str(column.dtype) if column.dtype.kind in "iufb" else None
