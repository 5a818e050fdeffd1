"""Cancellation of work in other threads, since Python delivers Ctrl-C to the main thread only."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

type CancellationToken = tuple[str, ...]
"""The identifiers of the enclosing `cancel_on_error` blocks. They are text, so that they can be pickled."""

_cancelled_ids: set[str] = set()
_current_token: ContextVar[CancellationToken] = ContextVar("current_token", default=())


@contextmanager
def cancel_on_error() -> Iterator[CancellationToken]:
    """Yield a token for the tasks that the block submits, and cancel it if the block raises."""
    block_id = secrets.token_hex(8)
    try:
        yield (*_current_token.get(), block_id)
    except BaseException:
        _cancelled_ids.add(block_id)
        raise


@contextmanager
def use_token(token: CancellationToken) -> Iterator[None]:
    """Make the work in the block subject to the cancellation of `token`."""
    with _current_token.set(token):
        yield


def get_cancellation_check() -> Callable[[], bool]:
    """Return a function that tells, from any thread, whether the current thread's work was cancelled."""
    token = _current_token.get()
    return lambda: not _cancelled_ids.isdisjoint(token)


def raise_if_cancelled() -> None:
    if not _cancelled_ids.isdisjoint(_current_token.get()):
        raise KeyboardInterrupt
