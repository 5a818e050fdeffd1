"""The `claimcast` command."""

import errno
import io
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from claimcast.cli.output import ARGUMENTS_KEY
from claimcast.core.errors import ClaimcastError, ClaimcastWarning
from claimcast.core.messages import Syntax

COMMANDS = ("demo", "inflation", "reserve", "review", "backtest", "project", "excess")
EXIT_INVALID_INPUT = 2
EXIT_INTERRUPTED = 130


class _LazyGroup(click.Group):
    """Finds each command in the module of its name, and turns the package's errors into messages."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return getattr(import_module(f"claimcast.cli.{cmd_name}"), cmd_name)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        ctx.meta[ARGUMENTS_KEY] = tuple(args)
        return super().resolve_command(ctx, args)

    def main(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().main(*args, **kwargs)
        except OSError as error:  # click prints --help and --version itself
            if error.filename or error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EBADF):
                raise
            sys.stdout = None  # otherwise Python flushes the buffer again at exit
            click.echo(f"Error: Cannot write the output: {error.strerror}.", err=True)
            sys.exit(EXIT_INVALID_INPUT)

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")  # a label may not fit the console's code page
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ClaimcastWarning)  # the report carries them
                # A user cannot act on a library's deprecation. Filters from -W or pytest take precedence.
                for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                    warnings.simplefilter("ignore", category, append=True)
                return super().invoke(ctx)
        except ClaimcastError as error:
            click.echo(f"Error: {error.message.render(Syntax.COMMAND_LINE)}", err=True)
            ctx.exit(EXIT_INVALID_INPUT)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(EXIT_INTERRUPTED)


@click.group("claimcast", cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="claimcast")
def main() -> None:
    """Forecast insurance claims with honest uncertainty."""
