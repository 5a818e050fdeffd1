"""The names of the reserving models on the command line and in review files. Classes load on first use."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any

MODELS = {
    "runoff": "Runoff",
    "paid-incurred": "PaidIncurred",
    "growth": "GrowthCurve",
    "csr": "CSR",
    "tweedie": "Tweedie",
    "mack": "Mack",
    "mack-bootstrap": "MackBootstrap",
    "chain-ladder": "ChainLadder",
    "bornhuetter-ferguson": "BornhuetterFerguson",
    "cape-cod": "CapeCod",
    "benktander": "Benktander",
    "munich": "MunichChainLadder",
    "clark": "Clark",
}
"""The public class of each model."""


def load_model_class(name: str) -> Any:
    return getattr(import_module("claimcast"), MODELS[name])


class ModelClasses(Mapping[str, Any]):
    """The class of each model by name, imported on access."""

    def __getitem__(self, name: str) -> Any:
        return load_model_class(name)

    def __iter__(self) -> Iterator[str]:
        return iter(MODELS)

    def __len__(self) -> int:
        return len(MODELS)


def find_model_name(model: object) -> str | None:
    return next((name for name, class_name in MODELS.items() if class_name == type(model).__name__), None)


def select_default_model(triangles: Mapping[str, Any]) -> str:
    has_incurred = any(triangle.incurred is not None for triangle in triangles.values())
    return "paid-incurred" if has_incurred else "runoff"


def find_capable_models(ability: str) -> list[str]:
    """Return the names of the models whose `abilities` include `ability`."""
    return [name for name, model in ModelClasses().items() if getattr(model.abilities, ability)]
