"""Forecast insurance claims with honest uncertainty."""

from importlib import import_module
from typing import Any

import lazy_loader

# The names in __init__.pyi load on first use, so that importing the package and asking for help stay quick.
_load, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("claimcast")
    return _load(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
