"""On a real Dask cluster on loopback: a scheduler, and two workers in processes of their own."""

import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import claimcast as cc
from claimcast.core.executors import connect_dask_cluster
from claimcast.core.parallel import run_tasks

distributed = pytest.importorskip("distributed")

FILE = cc.example_path("schedule_p_workers_comp.csv")
SHORT = {"seed": 1, "chains": 1, "warmup": 150, "draws": 100, "progress": False}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A client, and the process of each worker by name. No nanny brings a killed worker back."""
    settings = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, protocol="tcp", **settings) as local:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command += ["--local-directory", tmp_path_factory.mktemp("dask")]
        workers = {name: subprocess.Popen([*command, "--name", name]) for name in ("first", "second")}
        try:
            with distributed.Client(local, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=120)
                yield client, workers
        finally:
            for worker in workers.values():
                worker.kill()
                worker.wait()


@pytest.fixture
def executor(cluster):
    """An executor on the cluster. The test fails unless tasks ran there."""
    client, _ = cluster

    def executed():
        return client.run(lambda dask_worker: dask_worker.state.executed_count)

    before = executed()
    with connect_dask_cluster(client.scheduler.address) as executor:
        yield executor
    assert any(count > before[worker] for worker, count in executed().items())


@pytest.fixture(scope="module")
def paid():
    return cc.read_triangles(FILE)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_many_triangles(executor, paid):
    known = paid.select(list(paid)[:3]).as_of(1993)
    for reserve in (
        lambda **where: cc.Mack().fit(known, **where),
        lambda **where: cc.Tweedie(1.5).fit(known, **where).bootstrap(3000, seed=1, **where),
        lambda **where: cc.CSR().fit(known, **SHORT, **where),
        lambda **where: cc.Runoff(alone=True).fit(known, **SHORT, **where),
    ):
        assert_same(reserve(executor=executor).reserves(), reserve().reserves())


def test_a_sensitivity_study(executor, paid):
    known = next(iter(paid.values())).as_of(1993)
    serial = cc.sensitivity(cc.CSR(), known, **SHORT).table()
    assert_same(cc.sensitivity(cc.CSR(), known, executor=executor, **SHORT).table(), serial)
    with ThreadPoolExecutor(2) as threads:
        assert_same(cc.sensitivity(cc.CSR(), known, executor=threads, **SHORT).table(), serial)


def test_the_command_takes_a_scheduler(cluster, executor, run_json):
    arguments = ["backtest", FILE, "--as-of", 1997, "--model", "tweedie", "--replicates", 500, "--seed", 1]
    assert run_json(*arguments, "--scheduler", cluster[0].scheduler.address) == run_json(*arguments)


def test_unreachable_scheduler_error_names_the_address(run, monkeypatch):
    monkeypatch.setattr("claimcast.core.executors.CONNECT_TIMEOUT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))  # ours, and not listening
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        outcome = run("backtest", FILE, "--as-of", 1997, "--model", "mack", "--scheduler", address)
    assert outcome.exit_code == 2
    assert f"No Dask scheduler answers at '{address}'" in outcome.stderr


def test_task_that_kills_workers_raises_engine_error():
    def lost(task):
        raise distributed.KilledWorker("task", None, 3)

    with ThreadPoolExecutor(1) as pool, pytest.raises(cc.EngineError, match="several Dask workers"):
        run_tasks(lost, [1], description="Tasks", executor=pool)


def test_a_backtest_survives_a_worker_that_is_killed_midway(cluster, executor, paid, tmp_path):
    """The last test of the module, as it leaves one worker."""
    client, workers = cluster
    models, checkpoint = [cc.Mack(), cc.CSR()], tmp_path / "fits.jsonl"

    def finished():
        return len(checkpoint.read_text().splitlines()) - 1 if checkpoint.exists() else 0

    def first_is_busy(dask_scheduler):
        return any(worker.name == "first" and worker.processing for worker in dask_scheduler.workers.values())

    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(
            cc.backtest, models, paid, 1997, checkpoint=checkpoint, executor=executor, **SHORT
        )
        while not running.done() and not (finished() > 10 and client.run_on_scheduler(first_is_busy)):
            time.sleep(0.01)
        workers["first"].kill()
        at_the_kill = finished()
        result = running.result(timeout=300)
    assert 10 < at_the_kill < 20 == finished()
    assert len(client.nthreads()) == 1
    serial = cc.backtest(models, paid, 1997, **SHORT)
    assert_same(result.outcomes(), serial.outcomes())
    assert_same(result.scores(), serial.scores())
