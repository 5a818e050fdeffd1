"""The value types and parameter declarations that several health models share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from claimcast.bayes.priors import Beta
from claimcast.bayes.value_types import PriorOf
from claimcast.core.errors import InputError
from claimcast.core.messages import Message, Option, Text
from claimcast.core.parameters import get_parameters, parameter
from claimcast.core.value_types import (
    Choice,
    Integer,
    InvalidValueError,
    Label,
    ListOf,
    MappingOf,
    Number,
    OneOf,
    ValueType,
)

CORRELATION_NUMBER = Number(at_least=0, below=1)
CORRELATION_NUMBER_OR_PRIOR = OneOf(CORRELATION_NUMBER, PriorOf(Beta))
RHO_HELP = "The correlation between consecutive years of the transient part of a product's errors."
LAM_HELP = "The share of the variance of a product's errors that is permanent."
IOTA_HELP = "The yearly growth of the standard deviation of the errors."
BENEFIT_CHANGES_OPTION = Option("benefit_changes", flag="--benefit-change")
NEW_LEVELS_OPTION = Option("new_levels", flag="--new-level")


class ByProduct(MappingOf):
    """A value for each product. The keys are stored as text, like the products of the data."""

    def __init__(self, item: ValueType) -> None:
        super().__init__("product", item)

    def validate(self, value: Any) -> dict[str, Any]:
        items = {str(product): item for product, item in super().validate(value).items()}
        if len(items) < len(value):
            raise InvalidValueError([product for product, _ in value.items()], "each product once")
        return items


class PersonList(ListOf):
    """One or several persons, stored as text. Each flag names one, whose label may contain commas."""

    def __init__(self) -> None:
        super().__init__(Label("person"), allow_single=True)

    @property
    def metavar(self) -> str:
        return self.item.metavar

    def validate(self, value: Any) -> tuple[str, ...]:
        return tuple(map(str, super().validate(list(value) if isinstance(value, Iterator) else value)))

    def parse_unlabelled(self, arguments: Sequence[str]) -> tuple[str, ...]:
        return tuple(arguments)


@dataclass(frozen=True, kw_only=True)
class SmoothingStrength(Number):
    """A number, or None for no smoothing, which is written 0 on the command line."""

    def validate(self, value: Any) -> Any:
        return None if value is None else super().validate(value)

    def parse_item(self, text: str) -> Any:
        return super().parse_item(text) or None


def declare_reference_age() -> Any:
    return parameter(Integer(at_least=0, at_most=130), "The age at which the profile is 1.", default=40)


def declare_skip_years() -> Any:
    help_text = "The number of first calendar years of each person's cover to exclude, usually 3."
    return parameter(Integer(at_least=0, at_most=50), help_text, default=0)


def declare_cap() -> Any:
    help_text = "The limit on one person's claims in a year. The excess is spread as a loading."
    return parameter(Number(above=0), help_text, default=None)


def declare_replicates() -> Any:
    help_text = "The number of bootstrap resamples for the error structure."
    return parameter(Integer(at_least=100, at_most=100_000), help_text, default=5000)


def declare_drop() -> Any:
    help_text = "The persons to exclude from the error structure. Their claims stay in any price."
    return parameter(PersonList(), help_text, default=())


def declare_profile_from(default: str) -> Any:
    help_text = "The years from which the age profile is estimated if none is given."
    return parameter(Choice("pooled", "last"), help_text, default=default)


def declare_smoothing(default: float | None) -> Any:
    help_text = (
        "The strength of the Whittaker-Henderson smoothing of an estimated profile. None, or 0 on the "
        "command line, turns it off."
    )
    return parameter(SmoothingStrength(at_least=1e-6, at_most=1e9), help_text, default=default)


def require_defaults(model: object, context: Text, *names: str, hint: str = "Omit it.") -> None:
    """Raise an InputError unless the parameters `names` are at their defaults.

    `context` completes the sentence "... does not apply".
    """
    declarations = [get_parameters(model)[name] for name in names]
    options = [item.option for item in declarations if getattr(model, item.name) != item.default]
    if options:
        raise InputError(t"{Message.join(', ', options)} does not apply {Message(context)}. {hint}")
