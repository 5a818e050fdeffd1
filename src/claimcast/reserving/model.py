"""The base classes of reserving models, and the loop over groups that they share."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

from claimcast.bayes.model import get_supported_methods
from claimcast.bayes.sampler_parameters import METHODS
from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.core.parallel import run_tasks
from claimcast.core.parameters import Parameterized, parameter
from claimcast.core.validation import check_choice
from claimcast.core.value_types import Boolean

STAN_ONLY_SETTINGS = ("engine", "warmup", "adapt_delta", "max_treedepth")


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """The capabilities of a reserving model. Callers test these, and never the model's class."""

    distribution: bool = False
    """Its result has an sd and quantiles."""
    pooling: bool = False
    """One group's data can change another group's reserve."""
    tail: bool = False
    """It can project beyond the last age."""
    incurred: bool = False
    """It suits incurred amounts, which can decrease."""
    saving: bool = False
    """Its result has `save`."""
    sampling: bool = False
    """Its `fit` takes the sampler's settings."""
    bootstrap: bool = False
    """Its result has `bootstrap`."""
    one_year: bool = False
    """Its result, or the bootstrap of its result, has a one-year view."""


@dataclass(frozen=True, kw_only=True)
class ReserveModel(Parameterized):
    """A frozen dataclass of assumptions whose `fit(data, *, seed, executor, progress)` returns a ReserveFit.

    `DirectModel` implements `fit` for plain Python models, and `BayesianReserveModel` for Stan models.
    """

    abilities: ClassVar[Abilities] = Abilities()
    whole_origins: bool = parameter(
        Boolean(),
        "Reserve for all of an origin whose period has not ended, as underwriting years need.",
        default=False,
    )

    def _remove_default_tail(self) -> Self:
        """Return this model without a tail that it has by default."""
        return self


@dataclass(frozen=True, kw_only=True)
class PremiumModel(ReserveModel):
    """A model that uses premium, after the replacements of `screening.premium`."""

    trust_premium: bool = parameter(
        Boolean(), "Use every premium unchanged, even an outlier or a part-year premium.", default=False
    )


@dataclass(frozen=True, kw_only=True)
class OriginLevelModel(PremiumModel):
    """A model that reserves for an origin without payments at the level of the other origins."""

    closed: bool = parameter(
        Boolean(), "The newest origins that have paid nothing have no business.", default=False
    )
    late_start: bool = parameter(
        Boolean(),
        "The newest origins that have paid nothing have business, and will pay later.",
        default=False,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.closed and self.late_start:
            raise InputError(t"{Option('closed')} contradicts {Option('late_start')}. Give only one.")


def get_abilities(model: object) -> Abilities:
    """Return the abilities of a model or its class. A user's model need not declare any."""
    declared = getattr(model, "abilities", None)
    return declared if isinstance(declared, Abilities) else Abilities()


def remove_default_tail(model: Any) -> Any:
    """Return `model` as a backtest scores it: no observed outcome includes a tail."""
    return model._remove_default_tail() if isinstance(model, ReserveModel) else model


def assign_sampler_settings(
    models: Mapping[str, Any], settings: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """Return the `settings` that each Stan model takes, by name. A setting that none takes is an error."""
    assigned = {name: dict(settings) for name, model in models.items() if get_abilities(model).sampling}
    if settings and not assigned:
        raise InputError(t"{Option(next(iter(settings)))} is for Stan models, and there is none. Omit it.")
    method = settings.get("method", "exact")
    check_choice("method", method, METHODS)
    for name, model_settings in assigned.items():
        if method not in get_supported_methods(models[name]):
            del model_settings["method"]
        elif method != "exact":
            assigned[name] = {key: value for key, value in settings.items() if key not in STAN_ONLY_SETTINGS}
    for key in settings:
        if any(key in model_settings for model_settings in assigned.values()):
            continue
        if key == "method":
            raise InputError(t"{Option(key, method)} is not for {format_list(assigned)}. Omit it.")
        raise InputError(t"{Option(key)} is for Stan, which the approximate method does not run.")
    return assigned


def fit_groups[Fitted](
    function: Callable[[Triangle], Fitted],
    triangles: Triangles,
    *,
    executor: Executor | None = None,
    progress: bool = False,
) -> dict[str, Fitted | Failure]:
    """Return `function(triangle)` by group, with a Failure where it raises a FitError."""
    outcomes = run_tasks(
        partial(_fit_group, function),
        list(triangles.values()),
        description="Triangles",
        executor=executor,
        progress=progress,
    )
    return dict(zip(triangles, outcomes, strict=True))


def _fit_group[Fitted](function: Callable[[Triangle], Fitted], triangle: Triangle) -> Fitted | Failure:
    try:
        return function(triangle)
    except FitError as error:
        return Failure.from_error(error)
