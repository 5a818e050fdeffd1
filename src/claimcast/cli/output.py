"""The output options of every command, and the printing, export and saving of its result."""

import os
import shlex
import subprocess
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

from claimcast.core.errors import InputError
from claimcast.core.findings import MAX_BRIEF_MESSAGES, Finding, format_reading
from claimcast.core.messages import Message, Syntax

if TYPE_CHECKING:
    from claimcast.core.overwrite import ConflictFinder
    from claimcast.report.content import Report

EXIT_NOT_CONVERGED = 3
EXIT_INCOMPLETE = 4
ARGUMENTS_KEY = "claimcast.arguments"
"""The key in click's `meta` of the command line as it was typed."""
_APPROVED_FILES = "claimcast.approved_files"
"""The key in click's `meta` of the version of each existing file that `--save` may replace."""

seed_option = click.option(
    "--seed", type=int, help="Seed for random numbers. Without it, one is drawn and recorded."
)

thousands_option = click.option(
    "--thousands", is_flag=True, help="Show amounts in thousands. Files for programs keep them in full."
)


def add_output_options[Command: Callable[..., Any]](command: Command) -> Command:
    """Add `--out`, `--json` and `--overwrite`, and check `--out` before the command runs.

    The command receives `out` and `as_json`, and may call `is_overwrite_set`.
    """

    @click.option(
        "--out",
        type=click.Path(readable=False),
        help="Write a report: FILE.html, FILE.xlsx, or a directory of CSV and PNG files.",
    )
    @click.option(
        "--overwrite",
        is_flag=True,
        help="Replace an existing file that is not unchanged output of the same kind. Never an input.",
    )
    @click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
    @wraps(command)
    def run_command(*args: Any, out: str | Path | None, overwrite: bool, **options: Any) -> Any:
        if out is not None:
            from claimcast.report.export import check_destination

            output_format = check_destination(
                out, kind=_get_report_kind(), overwrite=overwrite, inputs=_get_argument_paths(exclude="out")
            )
            out = Path(out).expanduser()
            if output_format == "directory" and out.suffix:
                out.mkdir(parents=True, exist_ok=True)  # a Path drops its trailing slash
        return command(*args, out=out, **options)

    return cast(Command, run_command)


def print_reading(findings: Iterable[Finding]) -> None:
    """Print the reader's findings. Of those that recur for many groups, print the first few."""
    counts: Counter[str] = Counter()
    printed = []
    for finding in findings:
        counts[finding.code] += bool(finding.location.scope)
        if not finding.location.scope or counts[finding.code] <= MAX_BRIEF_MESSAGES:
            printed.append(finding)
    for line in format_reading(printed, Syntax.COMMAND_LINE):
        click.echo(line, err=True)
    if omitted_count := sum(max(count - MAX_BRIEF_MESSAGES, 0) for count in counts.values()):
        click.echo(f"The full report has {omitted_count:,} more such lines about other groups.", err=True)


def check_writable(path: Path | None) -> None:
    """Refuse a `--save` that cannot work, before the fit."""
    from claimcast.core import atomic, sources

    if path is not None:
        sources.check_not_source(path.expanduser(), _get_argument_paths(exclude="save"))
        atomic.check_writable(path)


def is_overwrite_set() -> bool:
    return bool(click.get_current_context().params["overwrite"])


def check_save_path(path: Path, find_conflict: ConflictFinder) -> None:
    """Raise unless `--save` may replace the file. Call it once the data are read, before any fit."""
    from claimcast.core.overwrite import check_replaceable

    check_replaceable(
        path, find_conflict, overwrite=is_overwrite_set(), inputs=_get_argument_paths(exclude="save")
    )
    click.get_current_context().meta.setdefault(_APPROVED_FILES, {})[path] = _get_file_version(path)


def check_fit_path(path: Path | None, data: Any) -> None:
    if path is not None:
        from claimcast.bayes.storage.replacement import identify_data, make_fit_conflict_finder

        check_save_path(path, make_fit_conflict_finder(identify_data(data)))


def print_output(text: str) -> None:
    """Print to standard output. Click handles a broken pipe, by exiting silently with status 1."""
    if sys.stdout is None:
        raise InputError("Cannot write to standard output: it is closed.")
    try:
        click.echo(text)
    except BrokenPipeError:
        raise
    except OSError as error:
        sys.stdout = None  # otherwise Python flushes the buffer again at exit, and fails with status 120
        raise InputError(f"Cannot write to standard output: {error.strerror}.") from error


def output_report(
    report: Report,
    *,
    out: Path | None,
    as_json: bool,
    inputs: Sequence[Path | None] = (),
    saves: Mapping[Path, Any] | None = None,
) -> None:
    """Save fits by their paths, write and print the report, and exit if it is unconverged or incomplete.

    A file that cannot be written is an error, but only once the rest is done: the result may have taken long.
    """
    from claimcast.report import json_output, text

    report = report.with_syntax(Syntax.COMMAND_LINE)
    parameters, seed = click.get_current_context().params, report.provenance.seed
    drawn_seed = seed if parameters.get("seed", seed) is None else None
    if drawn_seed is not None:
        click.echo(f"To get the same numbers again, add --seed {drawn_seed}", err=True)
    writes: list[Callable[[], Path]] = [
        partial(_save_result, fit, path) for path, fit in (saves or {}).items()
    ]
    if out is not None:
        import matplotlib as mpl

        from claimcast.report.export import export

        mpl.use("agg")
        report = replace(report, command=_format_command_line(drawn_seed))
        protected_paths = [*filter(None, inputs), *(saves or ())]
        writes.append(
            partial(
                export,
                report,
                out,
                kind=_get_report_kind(),
                overwrite=is_overwrite_set(),
                inputs=protected_paths,
            )
        )
    failures = []
    for write in writes:
        try:
            click.echo(f"Wrote {write()}", err=True)
        except InputError as error:
            failures.append(error.message)
    try:
        print_output(json_output.render_json(report) if as_json else text.render_text(report))
    except InputError as error:
        failures.append(error.message)
    if failures:
        raise InputError(Message.join(" ", failures))
    if not report.converged:
        click.get_current_context().exit(EXIT_NOT_CONVERGED)
    if not report.is_complete:
        click.get_current_context().exit(EXIT_INCOMPLETE)


def _save_result(result: Any, path: Path) -> Path:
    """The decision of `check_save_path` holds unless the file has changed since."""
    version = _get_file_version(path)
    approved_version = click.get_current_context().meta.get(_APPROVED_FILES, {}).get(path)
    return result.save(
        path, overwrite=is_overwrite_set() or (version is not None and version == approved_version)
    )


def _get_file_version(path: Path) -> tuple[int, int, int] | None:
    if not path.expanduser().exists():
        return None
    status = path.expanduser().stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _get_report_kind() -> str:
    return f"{click.get_current_context().command.name} report"


def _get_argument_paths(*, exclude: str | None = None) -> list[Path]:
    """Return the paths among the running command's arguments."""
    context = click.get_current_context()
    values = [
        context.params.get(str(parameter.name))
        for parameter in context.command.params
        if isinstance(parameter.type, click.Path) and parameter.name != exclude
    ]
    return [
        Path(path) for value in values for path in (value if isinstance(value, tuple) else [value]) if path
    ]


def _format_command_line(drawn_seed: int | None) -> str | None:
    """Return the command as typed, plus `drawn_seed`, with each path reduced to its file name."""
    context = click.get_current_context()
    if ARGUMENTS_KEY not in context.meta:
        return None
    paths = _get_argument_paths()
    arguments = ["claimcast"]
    for argument in context.meta[ARGUMENTS_KEY]:
        flag, equals, value = argument.partition("=") if argument.startswith("--") else ("", "", argument)
        path = Path(value)
        if path.name and (path in paths or (path.is_absolute() and os.path.isfile(path))):  # noqa: PTH113
            value = path.name + ("/" if value.endswith(("/", os.sep)) else "")
        arguments.append(flag + equals + value)
    if drawn_seed is not None:
        arguments += ["--seed", str(drawn_seed)]
    return subprocess.list2cmdline(arguments) if os.name == "nt" else shlex.join(arguments)
