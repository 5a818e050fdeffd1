"""The executors behind `--jobs` and `--scheduler`."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from claimcast.core.errors import EngineError, InputError

CONNECT_TIMEOUT_SECONDS = 10
WORKER_TIMEOUT_SECONDS = 60
MAX_PROCESSES = 61 if sys.platform == "win32" else sys.maxsize  # the limit of ProcessPoolExecutor


class LocalProcessPool(ProcessPoolExecutor):
    """Processes that start on first use, leave Ctrl-C to their parent, and never outlive it."""

    def __init__(self, jobs: int) -> None:
        # Forking a process that has threads, as Stan and BLAS do, can deadlock.
        super().__init__(
            jobs, mp_context=multiprocessing.get_context("spawn"), initializer=_initialize_worker
        )
        self.jobs, self.started = jobs, False

    def submit[Outcome](self, fn: Callable[..., Outcome], /, *args: Any, **kwargs: Any) -> Future[Outcome]:
        self.started = True
        _set_interrupts_blocked(True)  # a new process inherits this, so Ctrl-C cannot interrupt its startup
        try:
            return super().submit(fn, *args, **kwargs)
        finally:
            _set_interrupts_blocked(False)

    def __exit__(self, error_type: type[BaseException] | None, *details: Any) -> None:
        if error_type is None:
            self.shutdown(cancel_futures=True)
        else:
            self.terminate_workers()


def _set_interrupts_blocked(is_blocked: bool) -> None:
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK if is_blocked else signal.SIG_UNBLOCK, {signal.SIGINT})


def _initialize_worker() -> None:
    # A handler, because CmdStan would inherit SIG_IGN and run on after Ctrl-C.
    signal.signal(signal.SIGINT, lambda *_: None)
    _set_interrupts_blocked(False)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextmanager
def connect_dask_cluster(address: str) -> Iterator[Executor]:
    """Yield an executor on the Dask cluster whose scheduler listens at `address`."""
    try:
        from distributed import Client
    except ImportError as error:
        raise EngineError('A cluster needs Dask. Add it with: pip install "dask[distributed]"') from error

    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r}. Give the address that `dask scheduler` printed, "
            "in the form tcp://HOST:PORT."
        ) from error
    with client:
        _check_workers(client, address)
        yield client.get_executor(pure=False)


def _check_workers(client: Any, address: str) -> None:
    """Require workers with this version, since the provenance records no other."""
    from importlib.metadata import PackageNotFoundError, version

    def get_installed_version() -> str:  # nested, so that it is pickled by value
        try:
            return version("claimcast")
        except PackageNotFoundError:
            return "none"

    try:
        client.wait_for_workers(1, timeout=WORKER_TIMEOUT_SECONDS)
    except TimeoutError as error:
        raise EngineError(
            f"The Dask scheduler at {address} has had no worker for {WORKER_TIMEOUT_SECONDS} seconds. "
            f"Start some with: dask worker {address}"
        ) from error
    expected_version = get_installed_version()
    for worker, worker_version in client.run(get_installed_version).items():
        if worker_version != expected_version:
            raise EngineError(
                f"The Dask worker at {worker} needs claimcast {expected_version}, and has {worker_version}. "
                "Install the same version on every worker."
            )
