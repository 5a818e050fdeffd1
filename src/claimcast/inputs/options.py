"""The options that every reader takes. The command line imports this module, so it stays light."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypedDict, cast

from claimcast.core.errors import InputError
from claimcast.core.formatting import format_cell, format_list, quote_value
from claimcast.core.messages import Option, column_option, where_option
from claimcast.inputs.schemas import Schema

if TYPE_CHECKING:
    import pandas as pd


class ArrowFrame(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


type Source = "str | os.PathLike[str] | pd.DataFrame | ArrowFrame"

GRAINS = {"year": 12, "half": 6, "quarter": 3, "month": 1}
DATE_ORDERS = ("dmy", "mdy", "ymd")
PLACEHOLDERS = ("zero", "missing")
TABLE_SELECTORS = ("sheet", "table", "range")

_CHOICES = {"decimal": (".", ","), "date_order": DATE_ORDERS, "placeholder": PLACEHOLDERS}
_SEPARATOR_ALIASES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";"}


class FileOptions(TypedDict, total=False):
    """The options of every reader. Each is needed only where the file is ambiguous."""

    columns: Mapping[str, str | Sequence[str] | None] | None
    sheet: str | Sequence[str] | None
    table: str | Sequence[str] | None
    range: str | Sequence[str] | None
    where: Mapping[str, object] | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    date_order: str | None
    placeholder: str | None


class OptionalFilters(dict[str, object]):
    """The `where` filters of the first file, which apply to a later file only if it has their columns."""


def split_options(options: Mapping[str, Any], file_count: int) -> list[dict[str, Any]]:
    """Return the options of each file. A table selector has one value for all files, or one for each."""
    options_by_file = [dict(options) for _ in range(file_count)]
    for name in TABLE_SELECTORS:
        values = options.get(name)
        if not isinstance(values, list | tuple):
            continue
        if len(values) != file_count:
            raise InputError(t"{Option(name)} has {len(values)} values. Give one, or one for each file.")
        for file_options, value in zip(options_by_file, values, strict=True):
            file_options[name] = value
    for file_options in options_by_file[1:]:
        if isinstance(file_options.get("where"), Mapping):
            file_options["where"] = OptionalFilters(file_options["where"])
    return options_by_file


def validate_options(options: Mapping[str, Any], schema: Schema) -> FileOptions:
    """Return `options` without None values, and with selectors, filters and column names as lists of text."""
    for name in options:
        if name not in FileOptions.__annotations__:
            valid_names = ", ".join(FileOptions.__annotations__)
            raise InputError(f"There is no option {name}=. Every reader takes {valid_names}.")
    result = {name: value for name, value in options.items() if value is not None}
    for name, choices in _CHOICES.items():
        if name in result:
            check_option_choice(name, result[name], choices)
    if "separator" in result:
        result["separator"] = _validate_separator(str(result["separator"]))
    for name in TABLE_SELECTORS:
        if name in result:
            result[name] = _validate_selector(name, result[name])
    result["where"] = _validate_filters(result.get("where", {}))
    result["columns"] = _validate_columns(result.get("columns", {}), schema)
    return cast(FileOptions, result)


def check_option_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(t"{Option(name)} is {value!r}. Choose one of: {format_list(choices)}.")


def _to_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _validate_separator(text: str) -> str:
    separator = _SEPARATOR_ALIASES.get(text.lower(), text)
    if len(separator) != 1 or not separator.isascii() or separator.isalnum() or separator in '\0\r\n"':
        raise InputError(
            t"{Option('separator')} is {quote_value(separator)}. Give one character, such as ; or tab."
        )
    return separator


def _validate_selector(name: str, value: object) -> list[str]:
    names = _to_list(value)
    if not names or not all(isinstance(item, str) for item in names):
        raise InputError(t"{Option(name)} is {value!r}. Give the name of one {name}.")
    return names


def _validate_filters(where: object) -> dict[str, object]:
    from pandas.api.types import is_list_like

    if not isinstance(where, Mapping):
        example = where_option("Basis", "Gross")
        raise InputError(t"{Option('where')} takes a dictionary of columns and values, as in {example}.")
    filters: dict[str, object] = {
        str(name): [format_cell(value) for value in (values if is_list_like(values) else [values])]
        for name, values in where.items()
    }
    return OptionalFilters(filters) if isinstance(where, OptionalFilters) else filters


def _validate_columns(columns: object, schema: Schema) -> dict[str, list[str]]:
    option = Option("columns", flag="--column")
    if not isinstance(columns, Mapping):
        example = column_option("year", "Jahr")
        raise InputError(t"{option} takes a dictionary of roles and column names, as in {example}.")
    for role in columns:
        if role not in schema.roles:
            raise InputError(
                t"{option} has no role {quote_value(role)} here. The role comes first, then the column's "
                t"name. The roles: {', '.join(schema.roles)}."
            )
    return {
        role: [str(name) for name in _to_list(names) if name not in (None, "")]
        for role, names in columns.items()
    }
