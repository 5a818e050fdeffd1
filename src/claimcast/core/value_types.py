"""Types of parameter: validation of Python values, parsing of command-line text, and descriptions."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

_UNBOUNDED = (None, math.inf, -math.inf)


class InvalidValueError(ValueError):
    """A value, or the entry of it that `labels` lead to, is not of the form `expected`."""

    def __init__(self, value: object, expected: str) -> None:
        super().__init__(value, expected)
        self.value, self.expected = value, expected
        self.labels: list[object] = []


class ValueType(ABC):
    """A subclass defines `metavar`, `describe`, `has_type` and `parse_item`, and may refine the rest."""

    @property
    @abstractmethod
    def metavar(self) -> str:
        """The placeholder in a command's help."""

    @property
    def label_depth(self) -> int:
        """The number of labels that can precede a value: 1 for `LABEL=VALUE`, 2 for `GROUP:LABEL=VALUE`."""
        return 0

    @abstractmethod
    def describe(self) -> str:
        """Return a noun phrase for the valid values, such as "a number above 0"."""

    @abstractmethod
    def has_type(self, value: Any) -> bool:
        """Return whether `value` has the right type and shape, regardless of bounds."""

    def validate(self, value: Any) -> Any:
        """Return `value` in a canonical form that can be saved, or raise InvalidValueError."""
        if not self.has_type(value):
            raise InvalidValueError(value, self.describe())
        return value

    @abstractmethod
    def parse_item(self, text: str) -> Any:
        """Parse one list item or one value after a label, or raise InvalidValueError."""

    def parse(self, arguments: Sequence[str]) -> Any:
        """Parse the arguments of a flag, one for each time that it was given."""
        if self.label_depth and any("=" in argument for argument in arguments):
            return parse_mapping(arguments, self.parse_item, nested=self.label_depth > 1)
        return self.parse_unlabelled(arguments)

    def parse_unlabelled(self, arguments: Sequence[str]) -> Any:
        if len(arguments) > 1:
            raise InvalidValueError(", ".join(arguments), "one value only")
        return self.parse_item(arguments[0].strip())

    def format(self, value: Any) -> str:
        """Return a valid value as a report shows it."""
        return str(value)


@dataclass(frozen=True, kw_only=True)
class Number(ValueType):
    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None
    """Infinity is valid only where this is `math.inf`."""
    unit: str = ""
    """Such as "years"."""
    is_fraction: bool = False
    """Whether the value is a rate or ratio that people read as a percentage."""

    @property
    def metavar(self) -> str:
        return self.unit.upper() or ("FRACTION" if self.is_fraction else "NUMBER")

    def describe(self) -> str:
        unit = f" of {self.unit}" if self.unit else ""
        example = " (0.05 means 5%)" if self.is_fraction else ""
        return f"a number{unit}{self.describe_bounds()}{example}"

    def describe_bounds(self) -> str:
        bounds = {
            "above": self.above,
            "at least": self.at_least,
            "below": self.below,
            "at most": self.at_most,
        }
        phrases = [f"{name} {bound:,.10g}" for name, bound in bounds.items() if bound not in _UNBOUNDED]
        return f" that is {' and '.join(phrases)}" if phrases else ""

    def has_type(self, value: Any) -> bool:
        return isinstance(value, Real) and not isinstance(value, bool)

    def validate(self, value: Any) -> Any:
        number = int(value) if isinstance(super().validate(value), Integral) else float(value)
        if not self._is_within_bounds(number):
            raise InvalidValueError(number, self.describe())
        return number

    def _is_within_bounds(self, value: float) -> bool:
        return (
            (abs(value) <= sys.float_info.max or value == self.at_most)
            and (self.above is None or value > self.above)
            and (self.at_least is None or value >= self.at_least)
            and (self.below is None or value < self.below)
            and (self.at_most is None or value <= self.at_most)
        )

    def parse_item(self, text: str) -> Any:
        try:
            return float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            raise InvalidValueError(text, f"{self.describe()}, with a point as the decimal mark") from None

    def format(self, value: Any) -> str:
        return f"{100 * value:.6g}%" if self.is_fraction else f"{value:,.10g} {self.unit}".strip()


@dataclass(frozen=True, kw_only=True)
class Integer(Number):
    @property
    def metavar(self) -> str:
        return self.unit.upper() or "N"

    def describe(self) -> str:
        return f"a whole number{self.describe_bounds()}"

    def has_type(self, value: Any) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool)

    def parse_item(self, text: str) -> Any:
        try:
            return int(text)
        except ValueError:
            raise InvalidValueError(text, self.describe()) from None


class Choice(ValueType):
    def __init__(self, *choices: object) -> None:
        self.choices = choices

    @property
    def metavar(self) -> str:
        return "|".join(map(str, self.choices))

    def describe(self) -> str:
        return " or ".join(map(repr, self.choices))

    def has_type(self, value: Any) -> bool:
        return not _is_collection(value) and value in self.choices

    def validate(self, value: Any) -> Any:
        return self.choices[self.choices.index(super().validate(value))]

    def parse_item(self, text: str) -> Any:
        for choice in self.choices:
            if str(choice).casefold() == text.casefold():
                return choice
        raise InvalidValueError(text, self.describe())


class Boolean(Choice):
    """On the command line this is a flag without an argument, which reverses the default."""

    def __init__(self) -> None:
        super().__init__(True, False)

    def format(self, value: Any) -> str:
        return "yes" if value else "no"


@dataclass(frozen=True)
class Label(ValueType):
    """The label of an origin, age, period, group or product. Only the data can tell whether it exists."""

    noun: str

    @property
    def metavar(self) -> str:
        return self.noun.upper()

    def describe(self) -> str:
        return f"{'an' if self.noun[0] in 'aeiou' else 'a'} {self.noun}"

    def has_type(self, value: Any) -> bool:
        return value is not None and not _is_collection(value)

    def validate(self, value: Any) -> Any:
        return normalize_label(super().validate(value))

    def parse_item(self, text: str) -> Any:
        return parse_label(text)


@dataclass(frozen=True)
class Pair(ValueType):
    """Two values, written `FIRST:SECOND` on the command line."""

    first: ValueType
    second: ValueType
    separator: str = ":"

    @property
    def metavar(self) -> str:
        return f"{self.first.metavar}{self.separator}{self.second.metavar}"

    def describe(self) -> str:
        return f"a pair of {self.first.describe()} and {self.second.describe()}"

    def has_type(self, value: Any) -> bool:
        return isinstance(value, tuple | list) and len(value) == 2

    def validate(self, value: Any) -> Any:
        first, second = super().validate(value)
        return self.first.validate(first), self.second.validate(second)

    def parse_item(self, text: str) -> Any:
        first, _, second = text.rpartition(self.separator)
        if not first or not second:
            raise InvalidValueError(text, f"{self.describe()}, as {self.metavar}")
        return self.first.parse_item(first.strip()), self.second.parse_item(second.strip())

    def parse_unlabelled(self, arguments: Sequence[str]) -> Any:
        return self.parse_item(self.separator.join(arguments))

    def format(self, value: Any) -> str:
        return f"({self.first.format(value[0])}, {self.second.format(value[1])})"


@dataclass(frozen=True)
class ListOf(ValueType):
    """A sequence, stored as a tuple. On the command line, commas or a repeated flag separate its items."""

    item: ValueType
    allow_single: bool = False
    """Whether one item may stand for a list of it."""

    @property
    def metavar(self) -> str:
        return f"{self.item.metavar},..."

    def describe(self) -> str:
        return f"a list in which each item is {self.item.describe()}"

    def has_type(self, value: Any) -> bool:
        return self._is_sequence(value) or (self.allow_single and self.item.has_type(value))

    def _is_sequence(self, value: Any) -> bool:
        return _is_collection(value) and not hasattr(value, "items")

    def validate(self, value: Any) -> Any:
        items = value if self._is_sequence(super().validate(value)) else [value]
        return tuple(map(self.item.validate, items))

    def parse_item(self, text: str) -> Any:
        return self.item.parse_item(text)

    def parse_unlabelled(self, arguments: Sequence[str]) -> Any:
        return tuple(map(self.parse_item, split_items(arguments)))

    def format(self, value: Any) -> str:
        return ", ".join(map(self.item.format, value)) or "none"


@dataclass(frozen=True)
class MappingOf(ValueType):
    """A value for each label, stored as a dict. A pandas Series is accepted too."""

    key: str
    """What the labels are, such as "origin"."""
    item: ValueType

    @property
    def metavar(self) -> str:
        return f"{self.key.upper()}={self.item.metavar},..."

    @property
    def label_depth(self) -> int:
        return 1 + self.item.label_depth

    def describe(self) -> str:
        return f"a value by {self.key}, each {self.item.describe()}"

    def has_type(self, value: Any) -> bool:
        return hasattr(value, "items") and all(self.item.has_type(item) for _, item in value.items())

    def validate(self, value: Any) -> Any:
        if not hasattr(value, "items"):
            raise InvalidValueError(value, self.describe())
        validated = {}
        for label, item in value.items():
            with _add_label(label):
                validated[normalize_label(label)] = self.item.validate(item)
        return validated

    def parse_item(self, text: str) -> Any:
        return self.item.parse_item(text)

    def parse_unlabelled(self, arguments: Sequence[str]) -> Any:
        raise InvalidValueError(", ".join(arguments), f"{self.describe()}, as {self.metavar}")

    def format(self, value: Any) -> str:
        return "; ".join(f"{label}: {self.item.format(item)}" for label, item in value.items()) or "none"


class OneOf(ValueType):
    """A value of the first alternative whose type it has."""

    def __init__(self, *alternatives: ValueType) -> None:
        self.alternatives = alternatives

    @property
    def metavar(self) -> str:
        return "|".join(dict.fromkeys(alternative.metavar for alternative in self.alternatives))

    @property
    def label_depth(self) -> int:
        return max(alternative.label_depth for alternative in self.alternatives)

    def describe(self) -> str:
        return ", or ".join(alternative.describe() for alternative in self.alternatives)

    def has_type(self, value: Any) -> bool:
        return any(alternative.has_type(value) for alternative in self.alternatives)

    def _select_alternative(self, value: Any) -> ValueType:
        for alternative in self.alternatives:
            if alternative.has_type(value):
                return alternative
        raise InvalidValueError(value, self.describe())

    def validate(self, value: Any) -> Any:
        return self._select_alternative(value).validate(value)

    def parse_item(self, text: str) -> Any:
        for alternative in self.alternatives:
            with suppress(InvalidValueError):
                return alternative.parse_item(text)
        raise InvalidValueError(text, self.describe())

    def parse_unlabelled(self, arguments: Sequence[str]) -> Any:
        for alternative in self.alternatives:
            with suppress(InvalidValueError):
                return alternative.parse_unlabelled(arguments)
        hint = ", with a point as the decimal mark" if "," in "".join(arguments) else ""
        raise InvalidValueError(", ".join(arguments), self.describe() + hint)

    def format(self, value: Any) -> str:
        return self._select_alternative(value).format(value)


class ByLabel(OneOf):
    """One value for all groups, origins or products, or a mapping with a value for each."""

    def __init__(self, key: str, item: ValueType) -> None:
        super().__init__(item, MappingOf(key, item))
        self.key, self.item = key, item

    @property
    def metavar(self) -> str:
        return f"[{self.key.upper()}{':' if self.item.label_depth else '='}]{self.item.metavar}"

    def describe(self) -> str:
        return f"{self.item.describe()}, or such a value by {self.key}"


def normalize_label(label: Any) -> int | float | str:
    """Return a label that can be saved, also for NumPy's numbers and pandas' periods."""
    label = label.item() if hasattr(label, "item") else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, int | float) else str(label)


def parse_label(text: str) -> int | float | str:
    """Return a number where `text` is exactly how that number prints, so that `007` and `1e3` stay text."""
    text = text.strip()
    for number_type in (int, float):
        with suppress(ValueError):
            if str(number := number_type(text)) == text and abs(number) < 1e15:
                return number
    return text


def split_items(arguments: Iterable[str]) -> list[str]:
    return [item.strip() for argument in arguments for item in argument.split(",")]


def parse_mapping(
    arguments: Iterable[str], parse_value: Callable[[str], Any], *, nested: bool = False
) -> dict[Any, Any]:
    """Parse `LABEL=VALUE,...`.

    If `nested`, a label may be `GROUP:LABEL`. The numeric labels after it in one argument share that group.
    """
    mapping: dict[Any, Any] = {}
    for argument in arguments:
        group = ""
        is_single_entry = not nested and argument.count("=") == 1 and argument.rfind(",") < argument.find("=")
        for item in [argument] if is_single_entry else split_items([argument]):  # its label may hold commas
            label, separator, value = item.rpartition("=")
            if not separator:
                raise InvalidValueError(item, "each entry as LABEL=VALUE, with a point as the decimal mark")
            if nested and (":" in label or not label[:1].isdigit()):
                group, _, label = label.rpartition(":")
            entries = mapping.setdefault(parse_label(group), {}) if group else mapping
            if not isinstance(entries, dict) or parse_label(label) in entries:
                raise InvalidValueError(item, "each label once")
            with _add_label(label):
                entries[parse_label(label)] = parse_value(value.strip())
    return mapping


def _is_collection(value: object) -> bool:
    return isinstance(value, Collection) and not isinstance(value, str)


@contextmanager
def _add_label(label: object) -> Iterator[None]:
    try:
        yield
    except InvalidValueError as error:
        error.labels.insert(0, label)
        raise
