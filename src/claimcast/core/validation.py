"""Validation of the arguments of functions and methods. Models declare theirs in `parameters`."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.value_types import Number

MAX_REPLICATES = 10_000_000


def check_choice(name: str | Option, value: object, choices: Collection[object]) -> None:
    if not any(value == choice for choice in choices):
        raise InputError(t"{name} is {value!r}. Choose one of: {', '.join(map(str, choices))}.")


def check_number(
    name: str | Option,
    value: object,
    *,
    above: float = -math.inf,
    below: float = math.inf,
    at_least: float = -math.inf,
    at_most: float = math.inf,
) -> float:
    """Return the value as a float, if it is finite and within the limits."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if above < number < below and at_least <= number <= at_most:
            return number
    bounds = Number(above=above, at_least=at_least, below=below, at_most=at_most).describe_bounds()
    raise InputError(t"{name} is {value!r}. Give a finite number{bounds}.")


def check_integer(name: str | Option, value: object, *, at_least: int, at_most: int | None = None) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= at_least and (at_most is None or number <= at_most):
            return number
    bounds = f"of at least {at_least}" if at_most is None else f"from {at_least} to {at_most}"
    raise InputError(t"{name} is {value!r}. Give a whole number {bounds}.")


def check_replicates(replicates: object) -> int:
    return check_integer(Option("replicates"), replicates, at_least=2, at_most=MAX_REPLICATES)


def get_interval_probabilities(interval: object) -> tuple[float, float]:
    """Return the probabilities that bound a central interval: 0.1 and 0.9 for 0.8."""
    tail = (1 - check_number(Option("interval"), interval, above=0, below=1)) / 2
    return tail, 1 - tail
