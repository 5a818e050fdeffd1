"""Parameters that are declared once, as fields of a frozen dataclass.

The declaration gives the validation, the `Args` entry of `help()`, the command-line flag, the key in a
review file and the line in a report:

    @dataclass(frozen=True, kw_only=True)
    class CapeCod(Parameterized):
        decay: float = parameter(Number(at_least=0, at_most=1), "The weight of a neighbour.", default=1)
"""

import inspect
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, Field, dataclass, field, replace
from typing import Any, ClassVar

from claimcast.core.errors import InputError
from claimcast.core.messages import Message, Option, format_flag
from claimcast.core.value_types import InvalidValueError, ValueType

_DOCSTRING_WIDTH = 100


@dataclass(frozen=True)
class Parameter:
    """The declaration of a parameter. See `parameter` for the fields."""

    name: str
    value_type: ValueType
    help: str
    default: Any
    default_text: str | None = None
    custom_flag: str | None = None
    has_flag: bool = True
    label: str | None = None
    requires: tuple[str, ...] = ()

    @property
    def is_required(self) -> bool:
        return self.default is MISSING

    @property
    def flag(self) -> str:
        return self.custom_flag or format_flag(self.name, negated=self.default is True)

    @property
    def option(self) -> Option:
        return Option(self.name, flag=self.flag)

    def describe_default(self) -> str | None:
        if self.default_text or self.is_required:
            return self.default_text
        return "none" if self.default in (None, (), {}) else repr(self.default)

    def validate(self, value: Any) -> Any:
        """Return `value` in canonical form, or raise an InputError that names the parameter."""
        if value is None and self.default is None:
            return None
        with self._raise_input_error():
            return self.value_type.validate(value)

    def parse(self, arguments: Sequence[str]) -> Any:
        """Return the validated value of the flag's arguments."""
        with self._raise_input_error():
            return self.value_type.validate(self.value_type.parse(arguments))

    @contextmanager
    def _raise_input_error(self) -> Iterator[None]:
        try:
            yield
        except InvalidValueError as error:
            entry = f" for {', '.join(map(str, error.labels))}" if error.labels else ""
            raise InputError(t"{self.option}{entry} is {error.value!r}. Give {error.expected}.") from None


def parameter(
    value_type: ValueType,
    help: str,
    *,
    default: Any = MISSING,
    default_text: str | None = None,
    flag: str | bool = True,
    label: str | None = None,
    requires: tuple[str, ...] = (),
    kw_only: Any = MISSING,
) -> Any:
    """Return the dataclass field of a parameter.

    Args:
        value_type: The valid values, with their bounds and unit.
        help: One or more sentences that hold in Python, on the command line and in a review file alike.
        default: Omitted for a required parameter. A default of None makes None valid.
        default_text: Describes the default in help texts, where its value does not, such as "all".
        flag: The command-line flag if it is not the name with dashes, or False for none.
        label: The subject of the line in a report. Without it, only a changed value gets a line.
        requires: Parameters of which at least one must be set if this one is.
        kw_only: As in `dataclasses.field`.
    """
    custom_flag = flag if isinstance(flag, str) else None
    declaration = Parameter(
        "", value_type, help, default, default_text, custom_flag, bool(flag), label, requires
    )
    initial: dict[str, Any] = (
        {"default_factory": default.copy} if isinstance(default, dict) else {"default": default}
    )
    is_hashable = not value_type.label_depth
    return field(**initial, hash=is_hashable, kw_only=kw_only, metadata={"parameter": declaration})


class Parameterized:
    """The base of a frozen dataclass whose fields are declared with `parameter`.

    A subclass checks conditions that involve several parameters in `__post_init__`, after calling this one.
    """

    _declared_parameters: ClassVar[Mapping[str, Parameter]] = {}

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls._declared_parameters = {
            name: replace(value.metadata["parameter"], name=name)
            for name, value in vars(cls).items()
            if isinstance(value, Field) and "parameter" in value.metadata
        }
        if cls.__doc__ and (parameters := get_parameters(cls)):
            cls.__doc__ = _insert_arguments(cls.__doc__, parameters)

    def __post_init__(self) -> None:
        parameters = get_parameters(self)
        changed_names = set()
        for name, declaration in parameters.items():
            if (value := getattr(self, name)) is not declaration.default:
                value = declaration.validate(value)
                object.__setattr__(self, name, value)
                if value != declaration.default:
                    changed_names.add(name)
        for name, declaration in parameters.items():
            if (
                name in changed_names
                and declaration.requires
                and changed_names.isdisjoint(declaration.requires)
            ):
                required = Message.join(" or ", (parameters[other].option for other in declaration.requires))
                raise InputError(t"{declaration.option} needs {required}.")


def get_parameters(model: object) -> dict[str, Parameter]:
    """Return the parameters of a model or its class: its own first, then those of its bases."""
    parameters: dict[str, Parameter] = {}
    for base in (model if isinstance(model, type) else type(model)).__mro__:
        for name, declaration in vars(base).get("_declared_parameters", {}).items():
            parameters.setdefault(name, declaration)
    return parameters


def describe_parameters(model: object) -> dict[str, str]:
    """Return a report's lines by subject, for the parameters that have a label or differ from the default."""
    lines = {}
    for name, declaration in get_parameters(model).items():
        value = getattr(model, name)
        if value is not None and (declaration.label or value != declaration.default):
            subject = declaration.label or name.replace("_", " ").capitalize()
            lines[subject] = f"{declaration.value_type.format(value)}. {declaration.help}"
    return lines


def _insert_arguments(docstring: str, parameters: Mapping[str, Parameter]) -> str:
    entries = []
    for name, declaration in parameters.items():
        default = declaration.describe_default()
        text = f"{name}: {declaration.help} Takes {declaration.value_type.describe()}."
        text += f" Default: {default}." if default else ""
        entries.append(
            textwrap.fill(text, _DOCSTRING_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
        )
    description, heading, example = inspect.cleandoc(docstring).partition("\n\nExample:")
    return "\n".join([description, "", "Args:", *entries]) + heading + example
