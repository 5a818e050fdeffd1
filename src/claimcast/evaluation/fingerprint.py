"""Exact comparison and hashing of models and data. Their `repr` would round values and truncate arrays."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd


def compute_fingerprint(*values: object) -> str:
    """Return a SHA-256 hash of all the contents of `values`."""
    return hashlib.sha256(repr(convert_to_builtins(values)).encode()).hexdigest()


def convert_to_builtins(value: object) -> object:
    """Return the contents of `value` as nested lists and tuples of scalars."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return convert_to_builtins(value.to_dict())
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return [(key, convert_to_builtins(item)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [convert_to_builtins(item) for item in value]
    class_name = f"{type(value).__module__}.{type(value).__qualname__}"
    if is_dataclass(value):
        return class_name, [convert_to_builtins(getattr(value, field.name)) for field in fields(value)]
    if hasattr(value, "__dict__") and not callable(value):
        return class_name, convert_to_builtins(vars(value))
    return value
