"""The options for reading a file. A command receives them as one dictionary, `read`."""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, cast

import click

from claimcast.core.errors import InputError
from claimcast.inputs.options import DATE_ORDERS, GRAINS, PLACEHOLDERS, FileOptions, split_options
from claimcast.inputs.schemas import SCHEMAS, TRIANGLE


def _group_pairs(
    pairs: Sequence[str], syntax: str, normalize_key: Callable[[str], str]
) -> dict[str, list[str]]:
    """Return the values of each key in the KEY=VALUE `pairs`. `syntax` describes them in an error."""
    values_by_key: dict[str, list[str]] = {}
    for pair in pairs:
        key, separator, value = pair.partition("=")
        if not separator:
            raise click.BadParameter(f"{pair!r} is not {syntax}.")
        values_by_key.setdefault(normalize_key(key), []).append(value)
    return values_by_key


def _parse_columns(context: click.Context, parameter: click.Parameter, pairs: Sequence[str]) -> object:
    columns = _group_pairs(
        pairs, "ROLE=NAME, as in origin=AY", lambda role: role.strip().lower().replace("-", "_")
    )
    return {role: names[0] if len(names) == 1 else names for role, names in columns.items()} or None


def _parse_filters(context: click.Context, parameter: click.Parameter, pairs: Sequence[str]) -> object:
    return _group_pairs(pairs, "COLUMN=VALUE, as in Basis=Gross", str.strip) or None


def _parse_selectors(context: click.Context, parameter: click.Parameter, names: Sequence[str]) -> object:
    return names[0] if len(names) == 1 else names or None


_GRAIN = click.Choice(list(GRAINS))
_FILE_OPTIONS = {
    "columns": click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="ROLE=NAME",
        callback=_parse_columns,
        help="The column that fills a role; ROLE= for none. Repeatable.",
    ),
    "where": click.option(
        "--where",
        multiple=True,
        metavar="COLUMN=VALUE",
        callback=_parse_filters,
        help="Read only the rows with this value. Repeatable.",
    ),
    **{
        name: click.option(f"--{name}", multiple=True, metavar=metavar, callback=_parse_selectors, help=text)
        for name, metavar, text in (
            ("sheet", "NAME", "The sheet of a workbook. Repeat it for a second file, or for more tables."),
            ("table", "TITLE", "One of several tables, by its title or its name in Excel; or all of them."),
            ("range", "B5:L15", "The cells of the table, with its header."),
        )
    },
    "encoding": click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1250."),
    "separator": click.option("--separator", metavar="CHAR", help="The column delimiter: , ; | or tab."),
    "decimal": click.option("--decimal", metavar="[.|,]", help="The decimal mark, where 1.234 is ambiguous."),
    "date_order": click.option(
        "--date-order", type=click.Choice(DATE_ORDERS), help="The order in a date such as 01/02/2024."
    ),
    "placeholder": click.option(
        "--placeholder", type=click.Choice(PLACEHOLDERS), help="What a dash or n/a among the numbers means."
    ),
}
_TRIANGLE_OPTIONS = {
    "cumulative": click.option(
        "--cumulative/--incremental", default=None, help="The basis, unless the column's name states it."
    ),
    "grain": click.option("--grain", type=_GRAIN, help="The length of an origin period."),
    "development_grain": click.option(
        "--development-grain", type=_GRAIN, help="The step between valuations, when aggregating to a grain."
    ),
    "age_unit": click.option("--age-unit", type=_GRAIN, help="The unit of the development ages."),
    "year_start": click.option(
        "--year-start", type=click.IntRange(1, 12), metavar="MONTH", help="The first month of a fiscal year."
    ),
    "valued_at": click.option(
        "--valued-at", metavar="PERIOD", help="The valuation date of the data. Later cells are left out."
    ),
    "records": click.option(
        "--records/--cells",
        default=None,
        help="Rows are payments to add up (no row means nothing paid), or cells (no row means unknown).",
    ),
    "incurred": click.option("--incurred", metavar="FILE", help="Incurred amounts, beside the paid ones."),
    "case": click.option("--case", metavar="FILE", help="Case reserves, beside the paid amounts."),
    "absent": click.option(
        "--absent",
        type=click.Choice(["closed", "missing"]),
        help="What it means that a claim has no later snapshot, or an origin no later case reserve.",
    ),
    "open_periods": click.option(
        "--open-periods",
        type=click.Choice(["keep", "drop"]),
        help="What to do with '2016 & prior', '7+' and '2023 YTD'. 'keep' also accepts a partial origin.",
    ),
    "subtotals": click.option(
        "--subtotals",
        type=click.Choice(["keep", "drop"]),
        help="What to do with a group that is the sum of others.  [default: drop, with a warning]",
    ),
}


def add_input_options[Command: Callable[..., Any]](command: Command) -> Command:
    """Add the options of every reader. Those that the user sets are passed in `read`."""
    return _add_read_options(command, _FILE_OPTIONS)


def add_triangle_options[Command: Callable[..., Any]](command: Command) -> Command:
    """Add the options of `read_triangles` to `read`. Use it together with `add_input_options`."""
    return _add_read_options(command, _TRIANGLE_OPTIONS)


def split_read_options(read: Mapping[str, Any], *schema_names: str) -> list[dict[str, Any]]:
    """Return the part of `read` that applies to each file of a command, given the name of its schema."""
    schemas = [SCHEMAS[name] for name in schema_names]
    columns = read.get("columns", {})
    roles = list(dict.fromkeys(role for schema in schemas for role in schema.roles))
    for role in columns:
        if role not in roles:
            raise InputError(f"--column {role}=: there is no such role. The roles: {', '.join(roles)}.")
    options_by_file = []
    for schema, options in zip(schemas, split_options(read, len(schemas)), strict=True):
        if schema is not TRIANGLE:
            options = {name: value for name, value in options.items() if name in FileOptions.__annotations__}
        options["columns"] = {role: name for role, name in columns.items() if role in schema.roles}
        options_by_file.append(options)
    return options_by_file


def _add_read_options[Command: Callable[..., Any]](
    command: Command, options: Mapping[str, Callable[[Any], Any]]
) -> Command:
    @wraps(command)
    def invoke_command(*args: Any, **kwargs: Any) -> Any:
        values = {name: kwargs.pop(name) for name in options}
        kwargs["read"] = kwargs.get("read", {}) | {
            name: value for name, value in values.items() if value is not None
        }
        return command(*args, **kwargs)

    for add_option in reversed(list(options.values())):
        add_option(invoke_command)
    return cast(Command, invoke_command)
