import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
import threading
import warnings
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from claimcast.cli.executor_options import open_executor
from claimcast.core.errors import ClaimcastWarning, EngineError, InputError
from claimcast.core.executors import LocalProcessPool
from claimcast.core.findings import Finding, emit_warnings
from claimcast.core.parallel import run_tasks
from claimcast.core.workers import count_available_cores


def run_quietly(function, tasks, executor=None, **options):
    return run_tasks(function, tasks, description="Test", executor=executor, progress=False, **options)


def compute_square(number):
    if number < 0:
        raise InputError("negative")
    return number * number


def get_resources(_):
    return count_available_cores(), {
        pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
    }


def issue_warnings(number):
    emit_warnings([Finding("example", f"finding {number % 2}")])
    warnings.warn("overflow", RuntimeWarning, stacklevel=1)


class CountingExecutor(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *args, **kwargs):
        self.submitted += 1
        return super().submit(*args, **kwargs)


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(params=["serial", "threads", "processes"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    else:
        yield request.getfixturevalue("processes") if request.param == "processes" else None


def test_outcomes_preserve_task_order_and_trigger_one_callback_each(executor):
    announced = []
    outcomes = run_quietly(
        compute_square, range(500), executor, on_outcome=lambda *pair: announced.append(pair)
    )
    assert outcomes == [number**2 for number in range(500)]
    assert sorted(announced) == list(enumerate(outcomes))
    assert run_quietly(compute_square, [], executor) == []


def test_task_error_propagates_to_caller(executor):
    with pytest.raises(InputError, match="negative"):
        run_quietly(compute_square, [1, 2, -1, 3], executor)


def test_worker_warnings_propagate_to_caller(executor):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run_quietly(issue_warnings, range(6), executor)
    assert {(str(item.message), item.category) for item in caught} == {
        ("finding 0", ClaimcastWarning),
        ("finding 1", ClaimcastWarning),
        ("overflow", RuntimeWarning),
    }


def test_workers_share_the_cores_and_use_one_blas_thread(processes):
    share = (max(1, count_available_cores() // 2), {1})
    assert run_quietly(get_resources, range(4), processes) == [share] * 4
    with threadpool_limits(2), ThreadPoolExecutor(2) as threads:
        before = threadpool_info()
        assert run_quietly(get_resources, range(4), threads) == [share] * 4
        assert threadpool_info()[: len(before)] == before


def test_short_tasks_are_batched():
    with CountingExecutor(2) as pool:
        run_quietly(compute_square, range(20_000), pool)
    assert pool.submitted < 200


def test_slow_tasks_after_short_tasks_are_distributed():
    """A slow task blocks until one runs on the other thread, so a single batch for all would time out."""
    barrier = threading.Barrier(2, timeout=30)

    def run_task(is_slow):
        if is_slow:
            barrier.wait()
        return threading.get_ident()

    with ThreadPoolExecutor(2) as pool:
        thread_ids = run_quietly(run_task, [False] * 300 + [True] * 4, pool)
    assert len(set(thread_ids[300:])) == 2


def test_short_workload_starts_no_process(monkeypatch):
    ticks = itertools.count(step=1e-4)  # a clock on which each task takes the same short time
    monkeypatch.setattr("claimcast.core.parallel.time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    with LocalProcessPool(2) as pool:
        assert run_quietly(compute_square, range(1000), pool)[-1] == 999**2
        assert not pool.started


def test_dead_worker_raises_engine_error():
    with pytest.raises(EngineError, match="fewer jobs"), LocalProcessPool(2) as pool:
        run_quietly(os._exit, [1, 1], pool)


def test_cancelled_futures_raise_engine_error():
    class CancellingExecutor(ThreadPoolExecutor):
        def submit(self, *_):
            future = Future()  # as Dask leaves it when the scheduler is lost
            future.cancel()
            future.set_running_or_notify_cancel()
            return future

    with pytest.raises(EngineError, match="scheduler was lost"), CancellingExecutor() as pool:
        run_quietly(compute_square, [1, 2], pool)


def test_invalid_executor_is_rejected():
    with pytest.raises(InputError, match="executor is 4"):
        run_quietly(compute_square, [1], 4)


def test_jobs_never_exceed_the_cores(monkeypatch, capsys):
    monkeypatch.setattr("os.process_cpu_count", lambda: 3)
    with open_executor(64, None) as pool:
        assert pool.jobs == 3
    assert "Using 3" in capsys.readouterr().err
    with open_executor(1, None) as pool:
        assert pool is None
    with pytest.raises(InputError, match="not both"):
        open_executor(2, "tcp://127.0.0.1:1")


def test_missing_dask_error_names_the_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(EngineError, match=r"dask\[distributed\]"), open_executor(None, "tcp://127.0.0.1:1"):
        pass


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal to a process group")
@pytest.mark.parametrize("stop", ["ctrl-c", "kill"])
def test_no_worker_outlives_a_stopped_run(tmp_path, stop):
    script = tmp_path / "study.py"
    script.write_text(
        textwrap.dedent("""
            import os, sys, time
            from claimcast.core.executors import LocalProcessPool
            from claimcast.core.parallel import run_tasks

            def work(_):
                os.write(1, b"%d\\n" % os.getpid())
                time.sleep(600)

            if __name__ == "__main__":
                try:
                    with LocalProcessPool(2) as pool:
                        run_tasks(work, range(6), description="Test", executor=pool, progress=False)
                except KeyboardInterrupt:
                    sys.exit(130)
        """)
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, script],
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
        **pipes,
    ) as parent:
        workers = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
        if stop == "kill":
            parent.kill()
        else:
            os.killpg(parent.pid, signal.SIGINT)
        errors = parent.communicate(timeout=60)[1]  # returns once every worker has let go of the pipes
    if stop == "ctrl-c":
        assert (parent.returncode, errors) == (130, b"")
    alive = psutil.wait_procs(workers, timeout=2)[1]
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)
