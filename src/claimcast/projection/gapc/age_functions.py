"""The functions of age that multiply a period or a cohort index."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.parameters import Parameterized, parameter
from claimcast.core.value_types import InvalidValueError, Number, ValueType

type AgeFunction = str | Callable[[Floats], Any] | Sequence[float]


class _NamedFunction(NamedTuple):
    evaluate: Callable[[Floats], Floats]
    """Takes d, the age less the mean age."""
    formula: str


_NAMED_FUNCTIONS = {
    "free": _NamedFunction(lambda d: np.full(len(d), np.nan), "beta{}(x) "),
    "constant": _NamedFunction(np.ones_like, ""),
    "linear": _NamedFunction(lambda d: d, "d "),
    "falling": _NamedFunction(lambda d: -d, "(-d) "),
    "quadratic": _NamedFunction(lambda d: d**2 - np.mean(d**2), "(d^2 - mean d^2) "),
    "young": _NamedFunction(lambda d: np.maximum(-d, 0), "max(-d, 0) "),
}
_VALID_FORMS = (
    f"one of {', '.join(_NAMED_FUNCTIONS)}, a function of the array of ages, or a number for each age"
)


class AgeFunctionType(ValueType):
    """A sequence of numbers is stored as a tuple."""

    @property
    def metavar(self) -> str:
        return "FUNCTION"

    def describe(self) -> str:
        return f"an age function: {_VALID_FORMS}"

    def has_type(self, value: Any) -> bool:
        if isinstance(value, str):
            return value in _NAMED_FUNCTIONS
        return callable(value) or isinstance(value, Iterable)

    def validate(self, value: Any) -> Any:
        super().validate(value)
        if isinstance(value, str) or callable(value):
            return value
        try:
            return tuple(map(float, value))
        except TypeError, ValueError:
            raise InvalidValueError(value, self.describe()) from None

    def parse_item(self, text: str) -> Any:
        return text


@dataclass(frozen=True)
class YearsToPivot(Parameterized):
    """The age function of the cohort term of M8."""

    pivot_age: float = parameter(Number(at_least=0, at_most=1000), "The age at which the cohort effect ends.")

    def __call__(self, ages: Floats) -> Floats:
        return self.pivot_age - ages


def evaluate_age_function(function: AgeFunction, ages: Floats, parameter_name: str) -> Floats:
    """Return the value at each age, which is NaN for a free function."""
    if isinstance(function, str):
        return _NAMED_FUNCTIONS[function].evaluate(ages - ages.mean())

    def build_error(problem: str, hint: str = f"Give {_VALID_FORMS}.") -> InputError:
        return InputError(t"An age function of {Option(parameter_name)} {problem}. {hint}")

    result = function(ages.copy()) if callable(function) else function
    try:
        values = np.asarray(result, dtype=float)
    except TypeError, ValueError:
        raise build_error("does not return numbers") from None
    if values.shape not in ((), ages.shape):
        raise build_error(f"has {values.size} values for {len(ages)} ages")
    values = np.broadcast_to(values, ages.shape)
    if not np.isfinite(values).all():
        raise build_error(f"is not finite at age {ages[~np.isfinite(values)][0]:g}", "Give finite values.")
    if not values.any():
        raise build_error("is zero at every age", "Omit that term.")
    return values


def format_age_function(function: AgeFunction, term_number: int) -> str:
    """Return the factor that precedes an index in the model's formula."""
    if isinstance(function, YearsToPivot):
        return f"({function.pivot_age:g} - x) "
    if isinstance(function, str):
        return _NAMED_FUNCTIONS[function].formula.format(term_number)
    return f"f{term_number}(x) "
