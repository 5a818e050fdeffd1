"""Types of parameter values that involve a prior."""

from dataclasses import dataclass
from typing import Any

from claimcast.bayes.judgement import format_judgement, parse_judgement_text
from claimcast.bayes.priors import Normal, Prior
from claimcast.core.errors import InputError
from claimcast.core.value_types import InvalidValueError, Number, ValueType


@dataclass(frozen=True, kw_only=True)
class UncertainNumber(Number):
    """A judgement: a number, or a `Normal` whose mean is within the bounds. Its text is `VALUE[~SD]`."""

    sd_below: float | None = None

    @property
    def metavar(self) -> str:
        return f"{super().metavar}[~SD]"

    def describe(self) -> str:
        return f"{super().describe()}, certain or with a normal sd"

    def has_type(self, value: Any) -> bool:
        return isinstance(value, Normal) or super().has_type(value)

    def validate(self, value: Any) -> Any:
        if not isinstance(value, Normal):
            return float(super().validate(value))
        super().validate(value.mean)
        if self.sd_below is not None and value.sd >= self.sd_below:
            raise InvalidValueError(value, f"an sd below {self.sd_below:g}")
        return value

    def parse_item(self, text: str) -> Any:
        try:
            return parse_judgement_text(text)
        except InputError:
            expected = "VALUE or VALUE~SD, both or neither in percent, with a point as the decimal mark"
            raise InvalidValueError(text, expected) from None

    def format(self, value: Any) -> str:
        return format_judgement(value, percent=self.is_fraction)


YEARLY_RATE = UncertainNumber(above=-0.5, below=1, sd_below=0.5, is_fraction=True)
"""Its bounds reject a rate or an sd that was typed in percentage points, such as 4 for 4%."""


class PriorOf(ValueType):
    """A prior of one of the given families. Its text is the constructor call, such as `LogNormal(0, 0.4)`."""

    def __init__(self, *families: type[Prior]) -> None:
        self.families = families

    @property
    def metavar(self) -> str:
        return "PRIOR"

    def describe(self) -> str:
        return f"a {' or '.join(family.__name__ for family in self.families)} prior"

    def has_type(self, value: Any) -> bool:
        return isinstance(value, self.families)

    def parse_item(self, text: str) -> Any:
        name, _, arguments = text.removesuffix(")").partition("(")
        families = {family.__name__.casefold(): family for family in self.families}
        try:
            return families[name.strip().casefold()](*map(float, arguments.split(",")))
        except InputError:
            raise
        except KeyError, TypeError, ValueError:
            raise InvalidValueError(text, f"{self.describe()}, as FAMILY(NUMBER, NUMBER)") from None
