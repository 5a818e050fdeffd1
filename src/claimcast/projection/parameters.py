"""Parameters that several projection models declare."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from claimcast.core.arrays import Ints
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Integer, InvalidValueError, ListOf, ValueType


class _ModelName(ValueType):
    @property
    def metavar(self) -> str:
        return "NAME"

    def describe(self) -> str:
        return "text that is not blank"

    def has_type(self, value: Any) -> bool:
        return isinstance(value, str) and bool(value.strip())

    def parse_item(self, text: str) -> Any:
        return text


class _Years(ListOf):
    """Also accepts the mapping of years to sizes that `MedicalTrend` takes, if it states no size."""

    @property
    def metavar(self) -> str:
        return "YEAR,..."

    def validate(self, value: Any) -> Any:
        if isinstance(value, Mapping) and any(size is not None for size in value.values()):
            raise InvalidValueError(
                value,
                "the years without sizes, since a projection by age excludes them. Alternatively correct "
                "their claims by those sizes and keep them in the fit",
            )
        return super().validate(list(value) if isinstance(value, Mapping | Iterator) else value)


def declare_name(default: str) -> Any:
    return parameter(
        _ModelName(), "The model's name in tables and plots.", default=default, flag=False, label="Model"
    )


def declare_disrupted() -> Any:
    return parameter(
        _Years(Integer(at_least=0), allow_single=True),
        "Years with a transient effect, such as 2020 and 2021. They are excluded, and the trend runs across "
        "them.",
        default=(),
    )


def check_disrupted_years(disrupted: Iterable[int], years: Ints) -> None:
    if unknown_years := [year for year in disrupted if year not in years]:
        raise InputError(
            t"{Option('disrupted')} has {format_list(unknown_years)}, outside the table's years "
            t"{years[0]}-{years[-1]}."
        )
