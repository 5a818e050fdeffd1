"""The public interface as JSON values.

To record a release, run `python -m tests.release.interface tests/release/VERSION.json` on its commit.
Then remove the members that the manual does not show. An entry leaves a record only with an upgrade step in
the changelog.
"""

import annotationlib
import inspect
import json
import sys
import typing
from dataclasses import fields, is_dataclass
from pathlib import Path

import click
import pandas as pd
from click.testing import CliRunner

import claimcast as cc
from claimcast.cli.main import main
from tests.release import uses

SPECIAL_METHODS = {"__getitem__", "__iter__", "__len__", "__contains__", "_repr_html_"}


def get_signature(function):
    """Annotations stay text, since some name types that are imported only for type checkers."""
    return inspect.signature(function, annotation_format=annotationlib.Format.STRING)


def describe_arguments(function):
    """Those that can be given by position, in order; those that can be given by name; and the required."""
    parameters = [p for p in get_signature(function).parameters.values() if p.name not in ("self", "cls")]
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return {
        "positions": [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)],
        "keywords": [p.name for p in named]
        + [k for p in parameters if p.kind is p.VAR_KEYWORD for k in _list_variadic_keywords(function, p)],
        "required": [p.name for p in named if p.default is p.empty],
    }


def _list_variadic_keywords(function, parameter):
    """The keywords behind `**options`, where a TypedDict lists them."""
    hint = parameter.annotation
    if isinstance(hint, str) and hint.startswith("Unpack["):
        hint = eval(hint, inspect.unwrap(function).__globals__)
    return (
        sorted(typing.get_args(hint)[0].__optional_keys__)
        if typing.get_origin(hint) is typing.Unpack
        else ["**"]
    )


def describe_members(value):
    """The arguments of each method of a class or an object, and None for each other attribute."""
    kind = value if isinstance(value, type) else type(value)
    names = {*dir(value), *(field.name for field in (fields(kind) if is_dataclass(kind) else ()))}
    members = {}
    for name in sorted(names - set(dir(Exception))):
        if name in SPECIAL_METHODS or not name.startswith("_"):
            member = getattr(kind, name, None)
            members[name] = (
                describe_arguments(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
            )
    return members


def describe_public_name(name):
    value = getattr(cc, name)
    if not isinstance(value, type):
        return {"call": describe_arguments(value)}
    if issubclass(value, Exception):
        return {"bases": [base.__name__ for base in value.__mro__]}
    call = describe_arguments(value)
    if any(argument.startswith("_") for argument in call["required"]):  # only the package can make one
        return {"members": describe_members(value)}
    return {"call": call, "members": describe_members(value)}


def collect_tables(value):
    """The table of each method that gives one without an argument."""
    tables = {}
    for name, signature in describe_members(value).items():
        method = getattr(type(value), name, None)
        if (
            signature
            and not signature["required"]
            and "DataFrame" in str(get_signature(method).return_annotation)
        ):
            try:
                table = getattr(value, name)()
            except cc.ClaimcastError:  # this result has no such table
                continue
            if isinstance(table, pd.DataFrame):
                tables[name] = table
    return tables


def describe_object(value):
    columns = {name: [str(column) for column in table] for name, table in collect_tables(value).items()}
    return {"members": describe_members(value), "columns": columns}


def describe_flags():
    context = click.Context(main)
    return {
        name: {
            flag: {
                "takes_a_value": not getattr(option, "is_flag", False),
                "choices": list(getattr(option.type, "choices", ())),
                "repeatable": ["yes"] if option.multiple else [],
                "required": ["yes"] if option.required else [],
            }
            for option in main.get_command(context, name).get_params(context)
            for flag in (*option.opts, *option.secondary_opts)
        }
        for name in main.list_commands(context)
    }


def run_command(command):
    result = CliRunner().invoke(main, [*uses.split_command(command), "--json"], catch_exceptions=False)
    assert result.exit_code in (0, 3), result.output  # chains this short need not converge
    return json.loads(result.stdout)


def describe_json(command):
    content = run_command(command)
    columns = {name: list(rows[0]) if rows else [] for name, rows in content["tables"].items()}
    keys = {part: list(content[part]) for part in ("diagnostics", "provenance")}
    return {"parts": list(content), "tables": columns, **keys}


if __name__ == "__main__":
    record = {
        "names": {name: describe_public_name(name) for name in cc.__all__},
        "objects": {
            area: {name: describe_object(value) for name, value in make().items()}
            for area, make in uses.OBJECTS.items()
        },
        "flags": describe_flags(),
        "json": {name: describe_json(command) for name, command in uses.COMMANDS.items()},
    }
    Path(sys.argv[1]).write_text(json.dumps(record, separators=(",", ":")) + "\n", "utf-8")
