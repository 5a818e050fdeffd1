"""The projection models by name. This module imports them lazily, so that `claimcast --help` stays quick."""

from typing import TYPE_CHECKING, Any

from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.parameters import Parameter, get_parameters
from claimcast.core.validation import check_choice

if TYPE_CHECKING:
    from claimcast.projection.contract import ProjectionModel

FULL_NAMES = {
    "lc": "Lee-Carter",
    "rh": "Renshaw-Haberman",
    "apc": "age-period-cohort",
    "cbd": "Cairns-Blake-Dowd",
    "m7": "Cairns-Blake-Dowd with a curvature and a cohort term",
    "plat": "Plat's model",
    "plat2": "Plat's model without its term for young ages",
    "rusam": "Rusam's product of age and year, as a GAPC model",
    "rusam2": "Rusam's classical method",
    "lca": "Lee-Carter on the values themselves",
    "fdm": "the functional data model",
    "m6": "Cairns-Blake-Dowd with a cohort term",
    "m8": "Cairns-Blake-Dowd with a cohort term that fades with age",
    "rh-free": "Renshaw-Haberman with a cohort effect that varies by age",
    "age-trend": "the Bayesian model of a drift and shocks by age",
}
MODEL_NAMES = tuple(FULL_NAMES)
_DEFAULT_NAMES = tuple(name for name in MODEL_NAMES if name not in ("m6", "m8", "rh-free", "age-trend"))
_PRESETS_WITHOUT_COHORT = ("lc", "cbd", "rusam")


def get_default_model_names(*, banded: bool = False) -> tuple[str, ...]:
    """Return the eleven models that Wolke compares, or if `banded`, those that accept age bands."""
    return tuple(name for name in _DEFAULT_NAMES if not banded or build_model(name).abilities.bands)


def build_model(name: str, **options: Any) -> ProjectionModel:
    """Return the model called `name`. Entries of `options` that it does not take are ignored."""
    from claimcast.projection.gapc.model import GAPC

    parameters = get_model_parameters(name)
    keywords = {key: value for key, value in options.items() if key in parameters}
    if name == "m8" and "pivot_age" not in keywords:
        raise InputError(t"m8 needs {Option('pivot_age')}, the age at which its cohort effect ends.")
    if name == "rh-free":
        return GAPC.rh(free_cohort=True, **keywords)
    model_class = _get_model_class(name)
    constructor = getattr(GAPC, name) if model_class is GAPC else model_class
    model: ProjectionModel = constructor(**keywords)
    return model


def get_model_parameters(name: str) -> dict[str, Parameter]:
    """Return the parameters that can be set for the model called `name`. Each has a command-line flag."""
    from claimcast.projection.gapc.age_functions import YearsToPivot

    parameters = get_parameters(_get_model_class(name))
    if name in _PRESETS_WITHOUT_COHORT:
        del parameters["cohort_arima"]
    if name == "m8":
        parameters |= get_parameters(YearsToPivot)
    return {key: declaration for key, declaration in parameters.items() if declaration.has_flag}


def load_parameter_classes() -> dict[str, type]:
    """Return the classes that declare the models' parameters, by the name that a command's help shows."""
    from claimcast.projection.gapc.age_functions import YearsToPivot

    classes = {name: _get_model_class(name) for name in ("lca", "fdm", "rusam2", "age-trend")}
    return {"GAPC models": _get_model_class("lc"), "m8": YearsToPivot, **classes}


def _get_model_class(name: str) -> type:
    from claimcast.projection.classical.fdm import FDM
    from claimcast.projection.classical.rusam import ClassicalRusam
    from claimcast.projection.gapc.model import GAPC, LCA
    from claimcast.projection.trend.model import AgeTrend

    check_choice("The model", name, MODEL_NAMES)
    return {"rusam2": ClassicalRusam, "lca": LCA, "fdm": FDM, "age-trend": AgeTrend}.get(name, GAPC)
