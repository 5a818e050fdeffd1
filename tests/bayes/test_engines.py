import inspect
import shutil
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cmdstanpy
import pytest

import claimcast as cc
from claimcast.bayes.engines import cmdstan
from claimcast.bayes.engines.engine import SamplerSettings, StanJob
from claimcast.bayes.engines.program import read_program
from claimcast.bayes.engines.selection import resolve_engine_name
from claimcast.core.parallel import run_tasks
from claimcast.core.progress import create_progress_bar
from claimcast.core.resources import get_bundled_directory


def test_engine_argument_overrides_environment(monkeypatch):
    monkeypatch.delenv("CLAIMCAST_ENGINE", raising=False)
    assert resolve_engine_name(None) == "embedded"
    monkeypatch.setenv("CLAIMCAST_ENGINE", "cmdstan")
    assert (resolve_engine_name(None), resolve_engine_name("embedded")) == ("cmdstan", "embedded")
    monkeypatch.setenv("CLAIMCAST_ENGINE", "other")
    with pytest.raises(cc.InputError, match="CLAIMCAST_ENGINE"):
        resolve_engine_name(None)


def test_missing_cmdstan_error_gives_install_command(experience, monkeypatch, tmp_path):
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "nowhere"))
    with pytest.raises(cc.EngineError, match="install_cmdstan"):
        cc.ProductInflation().fit(experience, engine="cmdstan")


def test_check_version_rejects_old_cmdstan():
    cmdstan.check_version("2.37.0")
    with pytest.raises(cc.EngineError, match=r"2\.36\.0 is too old.*2\.37 or later"):
        cmdstan.check_version("2.36.0")


def test_cmdstanpy_accepts_sample_arguments():
    job = StanJob("csr", {})
    arguments = cmdstan.build_sample_arguments(job, SamplerSettings(1, 4, 100, 100, 0.8, 10))
    assert {*arguments, "output_dir"} <= set(inspect.signature(cmdstanpy.CmdStanModel.sample).parameters)
    assert {"runset", "idx"} <= set(inspect.signature(cmdstanpy.CmdStanModel._run_cmdstan).parameters)
    assert "exe_file" in inspect.signature(cmdstanpy.CmdStanModel).parameters
    assert "stanc_options" in inspect.signature(cmdstanpy.compile_stan_file).parameters


def test_cache_key_depends_on_includes_options_and_version(tmp_path):
    directory = shutil.copytree(get_bundled_directory("stan"), tmp_path / "stan")

    def compute_key(options=None, version="2.35"):
        return cmdstan.compute_cache_key(
            read_program(directory / "inflation_pooled.stan").files, options, version
        )

    first = compute_key()
    (directory / "inflation_pooled.stan").touch()
    assert compute_key() == first
    keys = {first, compute_key(options={"O1": True}), compute_key(version="2.36")}
    (directory / "functions" / "priors.stan").write_text("// changed")
    assert len({*keys, compute_key()}) == 4


@pytest.mark.parametrize("engine", ["cmdstan"], indirect=True)
def test_concurrent_fits_compile_once_in_paths_with_spaces(engine, tmp_path, monkeypatch, capsys):
    cache, program = tmp_path / "a cache", tmp_path / "coin.stan"
    (tmp_path / "temporary files").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "temporary files"))
    monkeypatch.setenv("CLAIMCAST_CACHE", str(cache))
    program.write_text("parameters { real x; } model { x ~ std_normal(); }")
    with ThreadPoolExecutor(3) as pool:
        executables = set(
            pool.map(
                lambda _: cmdstan.CmdStanEngine().build_executable(read_program(program), progress=True),
                range(3),
            )
        )
    assert [path.parent for path in executables] == [cache]
    assert capsys.readouterr().err.count("Compiling coin.stan") == 1
    assert list(tmp_path.glob("coin*")) == [program]


def test_progress_bar_writes_only_to_stderr(experience, monkeypatch, capfd):
    monkeypatch.setattr("claimcast.core.progress.DISPLAY_DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    cc.ProductInflation().fit(experience, seed=1)
    output = capfd.readouterr()
    assert (output.out, "Sampling" in output.err) == ("", True)


def test_progress_bar_is_disabled_for_redirected_stderr(monkeypatch, capfd):
    monkeypatch.setattr("claimcast.core.progress.DISPLAY_DELAY_SECONDS", 0)
    with create_progress_bar(3, "Work") as bar:
        assert bar.disable
    assert capfd.readouterr().err == ""


@pytest.fixture
def interruptible():
    """A background job ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("threads", [True, False], ids=["on threads", "on the main thread"])
def test_keyboard_interrupt_cancels_fits(engine, experience, threads):
    def fit_indefinitely(seed):
        return cc.ProductInflation().fit(experience, seed=seed, engine=engine, warmup=10**6, draws=10)

    cc.ProductInflation().fit(experience, engine=engine, warmup=20, draws=10)  # any compiling comes first
    before, outcomes = set(threading.enumerate()), []

    def fit_and_record(seed):
        try:
            outcomes.append(fit_indefinitely(seed))
        except KeyboardInterrupt:
            outcomes.append("cancelled")
            raise

    threading.Timer(0.5, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(2) as pool:
        run_tasks(fit_and_record, range(6), description="Fits", executor=pool if threads else None)
    for thread in set(threading.enumerate()) - before:
        thread.join(0 if thread.daemon else 20)
        assert thread.daemon or not thread.is_alive()
    assert set(outcomes) == {"cancelled"}


def test_data_rejected_by_stan_raise_fit_error(experience):
    class InvalidDataModel(cc.ProductInflation):
        def _build_job(self, part, *, prior_only):
            job = super()._build_job(part, prior_only=prior_only)
            return replace(job, data={**job.data, "rho": 2.0})

    with pytest.raises(cc.FitError, match="rho"):
        InvalidDataModel().fit(experience)
