"""Running independent tasks in this thread or on any concurrent.futures executor."""

import os
import secrets
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import batched

from claimcast.core.cancellation import CancellationToken, cancel_on_error, raise_if_cancelled, use_token
from claimcast.core.errors import EngineError, InputError
from claimcast.core.executors import LocalProcessPool
from claimcast.core.progress import create_progress_bar
from claimcast.core.workers import (
    CapturedWarning,
    capture_warnings,
    count_available_cores,
    limit_blas_threads,
    limit_cores,
)

MIN_BATCH_COUNT = 128
"""Tasks are batched to amortise messages, but into enough batches to balance the load."""
PROCESS_STARTUP_SECONDS = 3.0
"""Work that is shorter than this does not repay starting processes."""
MIN_TASKS_PER_JOB_TO_PROBE = 8
"""With this many tasks for each process, timing the first ones in this process costs little."""
POLL_SECONDS = 0.5
"""Windows delivers Ctrl-C only between waits."""

_HOST_TOKEN = secrets.token_hex(8)


def run_tasks[Task, Outcome](
    function: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    *,
    description: str,
    executor: Executor | None = None,
    progress: bool = True,
    on_outcome: Callable[[int, Outcome], None] | None = None,
) -> list[Outcome]:
    """Return `function(task)` for each task, in the order of `tasks`.

    `on_outcome` is called in this thread with each task's index and outcome, as soon as that is known. The
    first exception or Ctrl-C cancels the pending tasks and those that run on threads. The warnings of worker
    processes are issued again here.
    """
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor is {executor!r}. Give a concurrent.futures executor, such as ProcessPoolExecutor(4) "
            "or a Dask client's get_executor()."
        )
    outcomes: dict[int, Outcome] = {}
    pending = deque(range(len(tasks)))
    with create_progress_bar(len(tasks), description, show=progress) as bar, limit_blas_threads():

        def record_outcome(index: int, outcome: Outcome) -> None:
            outcomes[index] = outcome
            if on_outcome is not None:
                on_outcome(index, outcome)
            bar.update()

        start_time = time.perf_counter()
        elapsed_times: list[float] = []
        while pending and (executor is None or _should_run_locally(executor, elapsed_times, len(pending))):
            raise_if_cancelled()
            # Callers sort long tasks first, so a probe takes the shortest.
            index = pending.popleft() if executor is None else pending.pop()
            record_outcome(index, function(tasks[index]))
            elapsed_times.append(time.perf_counter() - start_time)
        if executor is not None and pending:
            _run_on_executor(function, [(index, tasks[index]) for index in pending], executor, record_outcome)
    return [outcomes[index] for index in range(len(tasks))]


def _should_run_locally(executor: Executor, elapsed_times: Sequence[float], pending_count: int) -> bool:
    """Return whether to defer starting a LocalProcessPool, given the time elapsed after each task so far."""
    if not isinstance(executor, LocalProcessPool) or executor.started:
        return False
    if not elapsed_times:
        return pending_count == 1 or pending_count >= MIN_TASKS_PER_JOB_TO_PROBE * executor.jobs
    # The first task is excluded, as its time includes imports.
    seconds_per_task = (elapsed_times[-1] - elapsed_times[0]) / max(1, len(elapsed_times) - 1)
    return elapsed_times[-1] + seconds_per_task * pending_count < PROCESS_STARTUP_SECONDS


def _run_on_executor[Task, Outcome](
    function: Callable[[Task], Outcome],
    indexed_tasks: Sequence[tuple[int, Task]],
    executor: Executor,
    record_outcome: Callable[[int, Outcome], None],
) -> None:
    # Only the standard library's pools have this attribute, and only their workers share our cores.
    worker_count = getattr(executor, "_max_workers", None)
    core_count = count_available_cores() // min(worker_count, len(indexed_tasks)) if worker_count else 1
    batch_size = max(1, len(indexed_tasks) // MIN_BATCH_COUNT)
    issued_warnings: set[CapturedWarning] = set()
    with _translate_executor_errors(), cancel_on_error() as token:
        runner = _BatchRunner(function, token, max(1, core_count), _get_process_id())
        # Dask would traverse the tasks if they were arguments, and leaves them alone inside a partial.
        futures = {
            executor.submit(partial(runner.run_batch, batch))
            for batch in batched(indexed_tasks, batch_size, strict=False)
        }
        try:
            while futures:
                completed, futures = wait(futures, timeout=POLL_SECONDS, return_when=FIRST_COMPLETED)
                for future in completed:
                    outcomes, captured_warnings = future.result()
                    for index, outcome in outcomes.items():
                        record_outcome(index, outcome)
                    for warning in captured_warnings:
                        if warning not in issued_warnings:
                            issued_warnings.add(warning)
                            warnings.warn_explicit(*warning)
        finally:
            for future in futures:
                future.cancel()


@dataclass(frozen=True)
class _BatchRunner[Task, Outcome]:
    """What a worker needs to run a batch of tasks."""

    function: Callable[[Task], Outcome]
    token: CancellationToken
    core_count: int
    caller_process_id: str

    def run_batch(
        self, batch: Sequence[tuple[int, Task]]
    ) -> tuple[dict[int, Outcome], list[CapturedWarning]]:
        outcomes = {}
        is_caller_process = self.caller_process_id == _get_process_id()
        warning_context: AbstractContextManager[list[CapturedWarning]] = (
            nullcontext([]) if is_caller_process else capture_warnings()
        )
        with (
            use_token(self.token),
            limit_cores(self.core_count),
            limit_blas_threads(),
            warning_context as captured_warnings,
        ):
            for index, task in batch:
                raise_if_cancelled()
                outcomes[index] = self.function(task)
        return outcomes, list(dict.fromkeys(captured_warnings))


def _get_process_id() -> str:
    """Return an identifier that differs between machines by the token, and between forks by the pid."""
    return f"{_HOST_TOKEN}-{os.getpid()}"


@contextmanager
def _translate_executor_errors() -> Iterator[None]:
    try:
        yield
    except BrokenExecutor as error:
        raise EngineError(
            "A worker process stopped. It may have run out of memory: try fewer jobs. In a script, start "
            'processes only under `if __name__ == "__main__":`.'
        ) from error
    except getattr(sys.modules.get("distributed"), "KilledWorker", ()) as error:
        raise EngineError(
            "One task stopped several Dask workers in turn. They may have run out of memory: see their logs."
        ) from error
    except CancelledError as error:
        raise EngineError(
            "The executor cancelled its tasks: it was shut down, or its cluster's scheduler was lost. "
            "Start it again and repeat the run."
        ) from error
