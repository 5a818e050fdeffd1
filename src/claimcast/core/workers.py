"""The state of a worker while it runs tasks: its share of the cores, its BLAS threads and its warnings."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple


class CapturedWarning(NamedTuple):
    """The arguments of `warnings.warn_explicit`."""

    message: str
    category: type[Warning]
    filename: str
    line_number: int


_core_limit: ContextVar[int | None] = ContextVar("core_limit", default=None)
_captured_warnings: ContextVar[list[CapturedWarning] | None] = ContextVar("captured_warnings", default=None)


def count_available_cores() -> int:
    """Return the number of cores that the caller may use: this process's, or a worker's share of them."""
    return _core_limit.get() or os.process_cpu_count() or 1


@contextmanager
def limit_cores(core_count: int) -> Iterator[None]:
    with _core_limit.set(core_count):
        yield


def _share_between_threads(
    create_context: Callable[[], AbstractContextManager[Any]],
) -> Callable[[], AbstractContextManager[None]]:
    """Reference-count a process-wide context: the first thread enters it, and the last one exits it."""
    lock, exit_stack, reference_count = threading.Lock(), ExitStack(), 0

    @contextmanager
    def enter_context() -> Iterator[None]:
        nonlocal reference_count
        with lock:
            if reference_count == 0:
                exit_stack.enter_context(create_context())
            reference_count += 1
        try:
            yield
        finally:
            with lock:
                reference_count -= 1
                if reference_count == 0:
                    exit_stack.close()

    return enter_context


@_share_between_threads
def limit_blas_threads() -> AbstractContextManager[Any]:
    """Use one BLAS thread. More would compete with other workers, and change how sums are rounded."""
    return _get_threadpool_controller().limit(limits=1)


@cache
def _get_threadpool_controller() -> Any:
    from threadpoolctl import ThreadpoolController

    import_module("scipy.linalg")  # SciPy bundles a second BLAS, which can be limited only once it is loaded
    return ThreadpoolController()


@contextmanager
def capture_warnings() -> Iterator[list[CapturedWarning]]:
    """Collect the current thread's warnings. Those of other threads are shown as before."""
    captured: list[CapturedWarning] = []
    with _captured_warnings.set(captured), _install_warning_hook():
        yield captured


@_share_between_threads
@contextmanager
def _install_warning_hook() -> Iterator[None]:
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = partial(_handle_warning, warnings.showwarning)
        yield


def _handle_warning(
    show_warning: Callable[..., None],
    message: object,
    category: type[Warning],
    filename: str,
    line_number: int,
    *arguments: Any,
) -> None:
    captured = _captured_warnings.get()
    if captured is None:
        show_warning(message, category, filename, line_number, *arguments)
    else:
        captured.append(CapturedWarning(str(message), category, filename, line_number))
