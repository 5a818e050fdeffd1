"""Messages that name parameters, which each front end spells in its own syntax."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from string.templatelib import Template, convert
from typing import Any, Self

type Text = str | Template | Message


class Syntax(StrEnum):
    """Where the user sets parameters."""

    PYTHON = "python"
    COMMAND_LINE = "command-line"
    TOML = "toml"


@dataclass(frozen=True)
class Option:
    """A parameter inside a message, with the value that the message recommends, if any."""

    name: str
    value: Any = field(default=None, hash=False)
    flag: str | None = None
    """The command-line flag, where it is not `name` with dashes, such as `--incremental`."""

    def render(self, syntax: Syntax) -> str:
        if syntax is Syntax.COMMAND_LINE:
            return self._render_arguments()
        if self.value is None:
            return f"`{self.name}`"
        if syntax is Syntax.TOML:
            return f"{self.name} = {format_toml_value(self.value)}"
        return f"{self.name}={self.value!r}"

    def _render_arguments(self) -> str:
        flag = self.flag or format_flag(self.name, negated=self.value is False)
        if self.value is None or isinstance(self.value, bool):
            return flag
        if isinstance(self.value, Mapping):
            arguments = [f"{key}={item}" for key, value in self.value.items() for item in _to_strings(value)]
        else:
            arguments = _to_strings(self.value)
        return " ".join(f"{flag} {_quote_argument(argument)}" for argument in arguments)

    def __str__(self) -> str:
        return self.render(Syntax.PYTHON)


def format_flag(name: str, *, negated: bool = False) -> str:
    return ("--no-" if negated else "--") + name.replace("_", "-")


def column_option(role: str, *column_names: str) -> Option:
    """Return the option that assigns columns to a role. The name "" assigns none."""
    names = column_names or ("NAME",)
    return Option("columns", {role: list(names) if len(names) > 1 else names[0] or None}, flag="--column")


def where_option(column_name: str, value: str) -> Option:
    """Return the option that selects the rows with `value` in a column."""
    return Option("where", {column_name: value})


class Message:
    """Text whose options are not spelled yet. `str()` spells them for Python.

    Build one from strings, t-strings and other messages: `Message(t"Give {Option('tail', 1.05)}.")`.
    """

    __slots__ = ("parts",)
    parts: tuple[str | Option, ...]

    def __init__(self, *texts: Text | Option) -> None:
        parts: list[str | Option] = []
        for part in (part for text in texts for part in _split_text(text) if part):
            if isinstance(part, str) and parts and isinstance(parts[-1], str):
                parts[-1] += part
            else:
                parts.append(part)
        self.parts = tuple(parts)

    @classmethod
    def join(cls, separator: str, texts: Iterable[Text | Option]) -> Self:
        return cls(*[part for text in texts for part in (separator, text)][1:])

    @property
    def options(self) -> tuple[Option, ...]:
        return tuple(part for part in self.parts if isinstance(part, Option))

    def render(self, syntax: Syntax) -> str:
        return "".join(part if isinstance(part, str) else part.render(syntax) for part in self.parts)

    def __str__(self) -> str:
        return self.render(Syntax.PYTHON)

    def __repr__(self) -> str:
        return repr(str(self))

    def __bool__(self) -> bool:
        return bool(self.parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Message) and self.parts == other.parts

    def __hash__(self) -> int:
        return hash(self.parts)

    def __add__(self, other: Text) -> Message:
        return Message(self, other)

    def __radd__(self, other: str) -> Message:
        return Message(other, self)


def _split_text(text: Text | Option) -> Iterable[str | Option]:
    if isinstance(text, Message):
        yield from text.parts
    elif isinstance(text, Template):
        for part in text:
            if isinstance(part, str):
                yield part
            elif isinstance(part.value, Option | Message | Template):
                yield from _split_text(part.value)
            else:
                yield format(convert(part.value, part.conversion), part.format_spec)
    else:
        yield text


def _to_strings(value: object) -> list[str]:
    values = value if isinstance(value, list | tuple) else [value]
    return ["" if item is None else str(item) for item in values]


def _quote_argument(argument: str) -> str:
    """Use double quotes, which both POSIX and Windows shells accept."""
    return argument if re.fullmatch(r"[\w.#=:/+,~-]*", argument) else f'"{argument}"'


def format_toml_value(value: object) -> str:
    """Return `value` as inline TOML. None, which TOML lacks, becomes an empty string."""
    import tomlkit

    def convert_value(item: Any) -> Any:
        if isinstance(item, Mapping):
            table = tomlkit.inline_table()
            table.update({str(key): convert_value(entry) for key, entry in item.items()})
            return table
        if isinstance(item, list | tuple):
            array = tomlkit.array()
            array.extend(map(convert_value, item))
            return array
        return tomlkit.item("" if item is None else item)

    return convert_value(value).as_string()
