"""The options that select a command's executor."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from concurrent.futures import Executor


def add_executor_options[Command: Callable[..., Any]](command: Command) -> Command:
    """Add `--jobs` and `--scheduler`. Pass both to `open_executor`."""
    command = click.option(
        "--scheduler", metavar="ADDRESS", help="Run the fits on the Dask cluster with this scheduler."
    )(command)
    return click.option(
        "--jobs",
        type=click.IntRange(min=1),
        metavar="N",
        help="Run the fits in N local processes, at most one for each core.",
    )(command)


def open_executor(jobs: int | None, scheduler: str | None) -> AbstractContextManager[Executor | None]:
    """Return a context manager for the selected executor, which is None for work in this process."""
    from claimcast.core.errors import InputError
    from claimcast.core.executors import MAX_PROCESSES, LocalProcessPool, connect_dask_cluster
    from claimcast.core.workers import count_available_cores

    if scheduler is not None:
        if jobs is not None:
            raise InputError("Give --jobs for local processes or --scheduler for a cluster, not both.")
        if not scheduler.strip():
            raise InputError("--scheduler is empty. Give an address in the form tcp://HOST:PORT.")
        return connect_dask_cluster(scheduler)
    cores = min(count_available_cores(), MAX_PROCESSES)
    if jobs is not None and jobs > cores:
        click.echo(f"--jobs is {jobs}, but the cores available are {cores}. Using {cores}.", err=True)
    processes = min(jobs or 1, cores)
    return LocalProcessPool(processes) if processes > 1 else nullcontext()
