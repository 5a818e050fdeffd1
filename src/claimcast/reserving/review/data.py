"""Reading a review's triangles: from one file for all lines, from a file for each line, or from both."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.errors import InputError
from claimcast.core.findings import Failure, Finding
from claimcast.core.formatting import quote_value
from claimcast.core.messages import Syntax
from claimcast.core.resources import example_path
from claimcast.inputs.options import FileOptions
from claimcast.inputs.triangles.reader import as_triangles, read_triangles
from claimcast.reserving.measures import PAID_TERMS, get_terms
from claimcast.reserving.review.config import ConfigTable, prefix_errors, suggest_choices
from claimcast.reserving.risk.company import TOTAL_LABEL

SOURCE_KEYS = ("file", "example")
SECOND_FILE_KEYS = ("incurred", "case")
READER_KEYS = (
    *(
        name
        for name, parameter in inspect.signature(read_triangles).parameters.items()
        if parameter.kind == parameter.KEYWORD_ONLY
    ),
    *FileOptions.__annotations__,
)


def read_lines(config: ConfigTable, directory: Path, data: Any) -> Triangles:
    """Return the lines to review. Paths are relative to `directory`, and `data` replaces `data.file`."""
    shared_table, line_tables = config.get_table("data"), config.get_table("lines")
    shared_table.check_keys([*SOURCE_KEYS, "lines", *READER_KEYS])
    lines: dict[str, Triangle] = {}
    failures: Mapping[str, Failure] = {}
    findings: list[Finding] = []
    if data is not None or _has_source(shared_table):
        triangles = _read_source(shared_table, {}, directory, data)
        lines, failures, findings = dict(triangles), triangles.failures, list(triangles.findings)
    for name in line_tables:
        if "data" in line_tables.get_table(name):
            table = line_tables.get_table(name).get_table("data")
            table.check_keys([*SOURCE_KEYS, *READER_KEYS])
            triangles = _read_source(table, shared_table.content, directory, None)
            if name not in triangles and len(triangles) + len(triangles.failures) > 1:
                raise InputError(
                    f"{table.path} holds several triangles, and none is {name}. Choose with where."
                )
            lines[name] = replace(triangles.get(name) or next(iter(triangles.values())), group=name)
            findings += triangles.findings
    if not lines:
        raise InputError('data.file is missing. Name the triangles, as in [data] file = "claims.csv".')

    names = _select_line_names(config, lines, failures)
    triangles = _truncate_lines(
        Triangles([lines[name] for name in names], reading=findings), config.get("as_of")
    )
    _check_lines(triangles)
    return triangles


def _has_source(table: ConfigTable) -> bool:
    return any(key in table for key in SOURCE_KEYS)


def _read_source(table: ConfigTable, shared: Mapping[str, Any], directory: Path, data: Any) -> Triangles:
    """A line that names its file inherits the `shared` options, but not a shared second file."""
    if all(key in table for key in SOURCE_KEYS):
        raise InputError(
            f"{table.format_key('file')} and {table.format_key('example')} are both given. Keep one."
        )
    overridden_keys = SOURCE_KEYS + SECOND_FILE_KEYS if _has_source(table) else ()
    inherited = {key: value for key, value in shared.items() if key not in overridden_keys}
    merged = ConfigTable({**inherited, **table.content}, table.path)
    options = {key: merged.get(key) for key in merged if key in READER_KEYS}
    for key in SECOND_FILE_KEYS:
        if key in options:
            options[key] = directory / Path(merged.get_text(key)).expanduser()
    if data is None and not _has_source(merged):
        raise InputError(f"{table.format_key('file')} is missing. Name this line's triangle.")
    with prefix_errors(table.path):
        if isinstance(data, Triangle | Triangles):
            return as_triangles(data)
        if data is None and "example" in merged:
            data = example_path(merged.get_text("example"))
        elif data is None:
            data = directory / Path(str(merged.get("file"))).expanduser()
        return read_triangles(data, **options)


def _select_line_names(
    config: ConfigTable, lines: Mapping[str, Triangle], failures: Mapping[str, Failure]
) -> list[str]:
    """Return `data.lines`. By default return all lines, in the order of their tables if each has one."""
    line_tables = config.get_table("lines")
    available = list({**lines, **failures})
    line_tables.check_keys(available, "a line of the data")
    if len(line_tables.content) == len(available):
        available = list(line_tables)
    requested = config.get_table("data").get("lines", available)
    if not isinstance(requested, list) or not requested:
        raise InputError(f"data.lines is {requested!r}. Give a list of the lines to review.")
    names = list(dict.fromkeys(map(str, requested)))
    for name in names:
        if name not in available:
            raise InputError(
                f"data.lines has {quote_value(name)}, which is not in the data. "
                f"{suggest_choices(name, available)}"
            )
        if name not in lines:
            reason = failures[name].message.render(Syntax.TOML)
            raise InputError(f"data: line {name} could not be read. {reason} To omit it, give data.lines.")
    line_tables.check_keys(names, "among data.lines")
    return names


def get_latest_line(triangles: Triangles) -> Triangle:
    return max(triangles.values(), key=lambda triangle: triangle.latest_valuation)


def format_valuation(triangle: Triangle) -> str:
    return str(triangle.valuation_label(triangle.latest_valuation))


def _truncate_lines(triangles: Triangles, period: object) -> Triangles:
    if period is None:
        return triangles
    with prefix_errors("as_of"):
        triangles = triangles.as_of(period)
        for name, failure in triangles.failures.items():
            raise InputError(t"Line {name}: {failure.message}")
        latest = get_latest_line(triangles)
        if latest.latest_valuation < latest.timeline.parse_valuation(period):
            raise InputError(
                f"The data have no valuation at the end of {period}. "
                f"The last before it is {format_valuation(latest)}."
            )
    return triangles


def _check_lines(triangles: Triangles) -> None:
    latest = get_latest_line(triangles)
    for name, triangle in triangles.items():
        if name == TOTAL_LABEL:
            raise InputError(
                f"data: a line is called {TOTAL_LABEL}, as the company's row is. "
                "Rename it, or give data.lines."
            )
        if get_terms(triangle) != PAID_TERMS:
            raise InputError(
                f"data: line {name} holds {get_terms(triangle).latest}, and a review reserves for what is "
                "unpaid. Name the payments, and any incurred amounts beside them: "
                'columns = { value = "...", incurred = "..." }.'
            )
        has_future_cells = (triangle.valuation > triangle.latest_valuation).any()
        if triangle.latest_valuation < latest.latest_valuation and has_future_cells:
            raise InputError(
                f"data: line {name} is valued at {format_valuation(triangle)}, and {latest.group} at "
                f"{format_valuation(latest)}. Give as_of."
            )
