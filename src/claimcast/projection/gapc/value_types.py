"""Types of the parameters of `GAPC`."""

from collections.abc import Sequence
from typing import Any

from claimcast.core.value_types import Integer, InvalidValueError, ValueType, split_items

_MAX_ARIMA_ORDER = (5, 2, 5)


class ArimaOrder(ValueType):
    @property
    def metavar(self) -> str:
        return "P,D,Q"

    def describe(self) -> str:
        return f"an order (p, d, q) of whole numbers from (0, 0, 0) to {_MAX_ARIMA_ORDER}"

    def has_type(self, value: Any) -> bool:
        return isinstance(value, tuple | list) and len(value) == len(_MAX_ARIMA_ORDER)

    def validate(self, value: Any) -> Any:
        entries = zip(super().validate(value), _MAX_ARIMA_ORDER, strict=True)
        try:
            return tuple(Integer(at_least=0, at_most=limit).validate(entry) for entry, limit in entries)
        except InvalidValueError:
            raise InvalidValueError(value, self.describe()) from None

    def parse_item(self, text: str) -> Any:
        return Integer().parse_item(text)

    def parse_unlabelled(self, arguments: Sequence[str]) -> Any:
        return tuple(map(self.parse_item, split_items(arguments)))


class Function(ValueType):
    """A Python callable, which has no text form."""

    @property
    def metavar(self) -> str:
        return "FUNCTION"

    def describe(self) -> str:
        return "a function"

    def has_type(self, value: Any) -> bool:
        return callable(value)

    def parse_item(self, text: str) -> Any:
        raise InvalidValueError(text, "a Python function")

    def format(self, value: Any) -> str:
        return str(getattr(value, "__name__", type(value).__name__))
