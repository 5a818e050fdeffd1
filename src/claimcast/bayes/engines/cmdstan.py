"""The CmdStan engine, through cmdstanpy, with a locked per-user cache of compiled programs."""

import hashlib
import json
import logging
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import cmdstanpy
from filelock import FileLock
from platformdirs import user_cache_path

from claimcast.bayes.engines.engine import SAMPLER_COLUMNS, SamplerSettings, StanDraws, StanJob
from claimcast.bayes.engines.program import Program
from claimcast.core.atomic import try_writing
from claimcast.core.cancellation import cancel_on_error, get_cancellation_check, raise_if_cancelled, use_token
from claimcast.core.errors import EngineError, FitError
from claimcast.core.progress import create_progress_bar, print_status
from claimcast.core.workers import count_available_cores

STANC_OPTIONS = {"O0": True}  # stanc's optimiser is still experimental
INSTALL_HINT = (
    "Install it with `python -m cmdstanpy.install_cmdstan`, which needs a C++ compiler and make, or set "
    "CMDSTAN to the directory that holds it. The embedded engine needs neither."
)
_INITIALIZATION_ERROR = re.compile(
    r"stage=parameter initialization|[Ii]nitialization failed|_free:|transforming variable"
)
_COMPILER_ERROR = re.compile(r"(?:Syntax|Semantic) error.*?(?=^\S*make\S*: |\Z)", re.DOTALL | re.MULTILINE)


class _CancellableModel(cmdstanpy.CmdStanModel):  # type: ignore[misc]
    """cmdstanpy runs each chain to its end in a thread, and starts the waiting ones even after Ctrl-C."""

    def sample_with_bar(
        self, settings: SamplerSettings, arguments: Mapping[str, object], *, show: bool
    ) -> Any:
        with (
            create_progress_bar(settings.chains * settings.iterations, "Sampling", show=show) as self._bar,
            cancel_on_error() as token,
            use_token(token),
        ):
            self._is_cancelled = get_cancellation_check()
            try:
                return self.sample(**arguments)
            finally:
                raise_if_cancelled()

    def _run_cmdstan(self, runset: Any, idx: int, **_: object) -> None:
        if self._is_cancelled():
            return
        pipes: Any = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with (
            Path(runset.stdout_files[idx]).open("wb") as console,
            subprocess.Popen(runset.cmd(idx), **pipes) as chain,
        ):
            iteration = 0
            for line in chain.stdout or ():
                console.write(line)
                if self._is_cancelled():
                    chain.kill()
                elif match := re.search(rb"Iteration: +(\d+)", line):
                    self._bar.update(int(match[1]) - iteration)
                    iteration = int(match[1])
        runset._set_retcode(idx, chain.returncode)


class CmdStanEngine:
    def __init__(self) -> None:
        try:
            self._home = Path(cmdstanpy.cmdstan_path())
            makefile = (self._home / "makefile").read_text(encoding="utf-8")
        except (ValueError, OSError) as error:
            raise EngineError(f"CmdStan was not found. {INSTALL_HINT}") from error
        match = re.search(r"CMDSTAN_VERSION := (\S+)", makefile)
        self._version = match[1] if match else "unknown"
        if match:
            check_version(self._version)

    def get_versions(self) -> dict[str, str]:
        return {"cmdstan": self._version, "cmdstanpy": cmdstanpy.__version__}

    def compile_program(self, program: Program, *, progress: bool) -> None:
        with _suppress_logging():
            self.build_executable(program, progress=progress)

    def sample(self, job: StanJob, settings: SamplerSettings, *, progress: bool) -> StanDraws:
        with _suppress_logging(), tempfile.TemporaryDirectory() as output:
            model = _CancellableModel(exe_file=self.build_executable(job.source, progress=progress))
            arguments = build_sample_arguments(job, settings) | {"output_dir": output}
            try:
                try:
                    fit = model.sample_with_bar(settings, arguments, show=progress)
                except RuntimeError as error:
                    if not (job.custom_program and _INITIALIZATION_ERROR.search(str(error))):
                        raise
                    fit = model.sample_with_bar(settings, arguments | {"inits": 0.5}, show=progress)
                variables = fit.stan_variables()
                stats = fit.method_variables()
            except (RuntimeError, ValueError) as error:
                reason = str(error).partition("Command and output files")[0].strip()
                raise FitError(f"Stan could not sample {job.source.name}: {reason}") from error
        shape = (settings.chains, settings.draws * settings.thin)
        return StanDraws(
            {
                name: draws.reshape(*shape, *draws.shape[1:])
                for name, draws in variables.items()
                if draws.size
            },
            {name: stats[column].T for name, column in SAMPLER_COLUMNS.items()},
        )

    def build_executable(self, program: Program, *, progress: bool = False) -> Path:
        """Return the executable of `program`, compiling it unless it is cached."""
        make_options = self._home / "make" / "local"
        options = {
            "stanc": STANC_OPTIONS,
            "make": make_options.read_text("utf-8") if make_options.exists() else "",
        }
        key = compute_cache_key(program.files, options, f"{self._version} in {self._home}")
        cache = Path(os.environ.get("CLAIMCAST_CACHE") or user_cache_path("claimcast"))
        executable = cache / f"{_sanitize_stem(program)}-{key}{'.exe' if sys.platform == 'win32' else ''}"
        try:
            if not executable.exists():
                cache.mkdir(parents=True, exist_ok=True)
                try_writing(cache)  # on Windows waiting for a lock that cannot be created never ends
                # One lock for all programs: any build may also make objects inside CmdStan's directory.
                with FileLock(cache / "build.lock"):
                    if not executable.exists():
                        if progress:
                            print_status(f"Compiling {program.name}; this is needed only once.")
                        _compile_program(program, executable, _find_build_directory(cache, self._home))
        except OSError as error:
            raise EngineError(
                f"Cannot build in {cache}: {error}. Set CLAIMCAST_CACHE to a writable directory."
            ) from error
        return executable


def check_version(version: str) -> None:
    """Raise EngineError if cmdstanpy does not support this version of CmdStan."""
    if tuple(int(part) for part in re.findall(r"\d+", version)[:2]) < (2, 37):
        raise EngineError(
            f"CmdStan {version} is too old: Claimcast needs 2.37 or later. Install a newer one with "
            "`python -m cmdstanpy.install_cmdstan`."
        )


def build_sample_arguments(job: StanJob, settings: SamplerSettings) -> dict[str, object]:
    return {
        "data": dict(job.data),
        "seed": settings.seed,
        "chains": settings.chains,
        "parallel_chains": min(settings.chains, count_available_cores()),
        "iter_warmup": settings.warmup,
        "iter_sampling": settings.draws * settings.thin,
        "adapt_delta": settings.adapt_delta,
        "max_treedepth": settings.max_treedepth,
        "metric": settings.metric,
        "inits": job.draw_initial_values(settings),
        "sig_figs": 17,
        "refresh": 10,
        "show_progress": False,
    }


def compute_cache_key(sources: Mapping[str, str], options: object, cmdstan: str) -> str:
    parts = [dict(sources), options, cmdstan, platform.system(), platform.machine()]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


def _sanitize_stem(program: Program) -> str:
    """Return the stem of the program's file name as an identifier that make and C++ accept."""
    return re.sub(r"^(?=\d)|\W", "_", Path(program.name).stem, flags=re.ASCII)


def _find_build_directory(*fallbacks: Path) -> Path:
    """Return a writable directory whose path make accepts. A user's directories may contain spaces."""
    shared = [os.environ.get(name, "") for name in ("PUBLIC", "PROGRAMDATA")] if os.name == "nt" else ["/tmp"]
    for candidate in filter(None, [tempfile.gettempdir(), *map(str, fallbacks), *shared]):
        with suppress(OSError):
            directory = Path(candidate).resolve()
            if re.fullmatch(r"(\w:)?[\w./\\+-]+", str(directory), re.ASCII):
                try_writing(directory)
                return directory
    raise EngineError(
        "CmdStan needs a build directory whose path has no space or other special character. Set "
        "CLAIMCAST_CACHE to one, or use the embedded engine."
    )


def _compile_program(program: Program, executable: Path, directory: Path) -> None:
    with tempfile.TemporaryDirectory(dir=directory) as build_directory:
        main = program.write(Path(build_directory)).replace(
            Path(build_directory, f"{_sanitize_stem(program)}.stan")
        )
        options = {**STANC_OPTIONS, "include-paths": [build_directory]}
        try:
            compiled = Path(cmdstanpy.compile_stan_file(main, stanc_options=options))
        except (ValueError, RuntimeError) as error:
            if match := _COMPILER_ERROR.search(str(error)):
                raise program.build_compile_error(
                    match[0].replace(main.name, program.name), build_directory
                ) from error
            raise EngineError(
                f"CmdStan could not build {program.name}. Check that a C++ compiler and make are installed, "
                f"or use the embedded engine.\n{str(error)[-2000:]}"
            ) from error
        partial = executable.with_suffix(".partial")
        partial.write_bytes(compiled.read_bytes())
        partial.chmod(0o755)
        partial.replace(executable)


@contextmanager
def _suppress_logging() -> Iterator[None]:
    """Filter cmdstanpy's log, since the fit reports the diagnostics."""

    def is_critical(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.CRITICAL

    logger = cmdstanpy.utils.get_logger()
    logger.addFilter(is_critical)
    try:
        yield
    finally:
        logger.removeFilter(is_critical)
