"""The embedded engine: Stan's compiler and sampler from the stanli wheel, with no C++ toolchain."""

import io
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from claimcast.bayes.engines.embedded_limits import CMDSTAN_HINT, check_constructs
from claimcast.bayes.engines.engine import SAMPLER_COLUMNS, SamplerSettings, StanDraws, StanJob
from claimcast.bayes.engines.program import Program, ProgramError
from claimcast.core.arrays import Floats
from claimcast.core.cancellation import get_cancellation_check
from claimcast.core.errors import EngineError, FitError
from claimcast.core.progress import create_progress_bar, is_interactive
from claimcast.core.resources import get_bundled_directory
from claimcast.core.workers import count_available_cores

try:
    import stanli
except (ImportError, OSError) as error:
    raise EngineError(
        f"The embedded engine cannot be loaded ({error}). Install stanli, or use the cmdstan engine."
    ) from error

_COMPILER_LOCK = threading.Lock()
_UNSUPPORTED_FEATURE = re.compile(r"unsupported (function|[a-z ]*type) (\w+)")


class _CancellableWatch(stanli._InterruptWatch):  # type: ignore[misc]
    """stanli polls for Ctrl-C on the main thread alone, and has no public way to cancel another thread."""

    def __init__(self) -> None:
        super().__init__()
        is_cancelled = get_cancellation_check()
        self.poll: Any = type(self.poll)(lambda _: int(self.tripped or is_cancelled()))


stanli._InterruptWatch = _CancellableWatch


class EmbeddedEngine:
    def get_versions(self) -> dict[str, str]:
        return {"stanli": version("stanli")}

    def compile_program(self, program: Program, *, progress: bool) -> None:
        with _COMPILER_LOCK:
            _compile_to_mir(program, is_custom=True)

    def sample(self, job: StanJob, settings: SamplerSettings, *, progress: bool) -> StanDraws:
        try:
            model = build_stan_model(job)
            with _capture_progress(settings, show=progress) as refresh:
                fit = model.sample(
                    seed=settings.seed,
                    chains=settings.chains,
                    parallel_chains=min(settings.chains, count_available_cores()),
                    warmup=settings.warmup,
                    samples=settings.draws * settings.thin,
                    delta=settings.adapt_delta,
                    max_depth=settings.max_treedepth,
                    metric=settings.metric,
                    inits=_build_inits(model, job, settings),
                    refresh=refresh,
                )
        except ProgramError:
            raise
        except (RuntimeError, ValueError) as error:
            raise FitError(f"Stan could not sample {job.source.name}: {error}") from error
        return StanDraws(
            {name: fit.draws(name) for name in fit.variables},
            {name: fit[column].reshape(settings.chains, -1) for name, column in SAMPLER_COLUMNS.items()},
        )


def build_stan_model(job: StanJob) -> Any:
    """Return the job's program with its data, as a `stanli.Model`."""
    with _COMPILER_LOCK:
        compiled = _compile_to_mir(job.source, is_custom=job.custom_program is not None)
    if job.custom_program is None:
        return stanli.Model(mir=compiled, data=dict(job.data))
    # If stanli cannot evaluate the generated quantities, it only warns, and omits them from the draws.
    with _COMPILER_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("error", "(?s).*failed at every probe point", RuntimeWarning)
        try:
            return stanli.Model(mir=compiled, data=dict(job.data))
        except (RuntimeError, RuntimeWarning) as error:
            if matches := _UNSUPPORTED_FEATURE.findall(str(error)):
                raise _build_unsupported_error(job.custom_program, *matches[-1]) from error
            raise RuntimeError(str(error)) from error


def _build_unsupported_error(program: Program, kind: str, name: str) -> ProgramError:
    location = (program.locate_variable(name) if kind == "function" else None) or program.name
    return ProgramError(
        f"{location} uses the {kind} {name}, which is valid Stan but which the embedded engine does not "
        f"support. {CMDSTAN_HINT}"
    )


@lru_cache(maxsize=32)
def _compile_to_mir(program: Program, *, is_custom: bool) -> str:
    if not is_custom:
        return stanli.stan_to_mir(program.files[program.name], include_paths=[get_bundled_directory("stan")])
    with tempfile.TemporaryDirectory() as directory:
        program.write(Path(directory))
        try:
            compiled: str = stanli.stan_to_mir(program.files[program.name], include_paths=[directory])
        except RuntimeError as error:
            raise program.build_compile_error(
                str(error).replace("'string'", f"'{program.name}'"), directory
            ) from error
    check_constructs(program)
    return compiled


def _build_inits(model: Any, job: StanJob, settings: SamplerSettings) -> Floats | None:
    initial_values = job.draw_initial_values(settings)
    if initial_values and job.custom_program:
        initial_values = _complete_initial_values(model, job, initial_values, settings.seed)
    return (
        np.array([model.unconstrain(dict(values)) for values in initial_values]) if initial_values else None
    )


def _draw_initial_points(model: Any, chains: int, seed: int) -> Any:
    """Return Stan's random initial points, as a fit of one transition with a negligible step."""
    null_transition = {"warmup": 0, "samples": 1, "max_depth": 1, "adapt_engaged": False, "step_size": 1e-12}
    return model.sample(chains=chains, seed=seed, init_radius=0.5, refresh=0, **null_transition)


def _complete_initial_values(
    model: Any, job: StanJob, initial_values: list[Mapping[str, Any]], seed: int
) -> list[Mapping[str, Any]]:
    """Keep the initial values that suit a custom program, and add Stan's: stanli takes all or none."""
    initial_draws = _draw_initial_points(model, len(initial_values), seed)
    if np.isnan(initial_draws.draws()).any():  # an error in the generated quantities voids the whole draw
        reduced_job = replace(job, custom_program=job.source.remove_generated_quantities())
        initial_draws = _draw_initial_points(build_stan_model(reduced_job), len(initial_values), seed)
    names = dict.fromkeys(re.split(r"[\[.:]", column)[0] for column in model.constrained_names)
    completed: list[Mapping[str, Any]] = []
    for chain, model_values in enumerate(initial_values):
        values = {name: initial_draws.draws(name)[chain, 0].ravel("F") for name in names}
        values = {
            name: value if initial_draws.variables[name] else value[0] for name, value in values.items()
        }
        values |= {name: value for name, value in model_values.items() if not np.size(value)}
        for name in (name for name in names if name in model_values):
            with suppress(ValueError):  # its size or its bounds were edited
                model.unconstrain(values | {name: model_values[name]})
                values[name] = model_values[name]
        completed.append(values)
    return completed


@contextmanager
def _capture_progress(settings: SamplerSettings, *, show: bool) -> Iterator[int]:
    """Convert stanli's progress lines into a bar. Yield its `refresh` interval, which is 0 for no output."""
    # Standard output belongs to the whole process, so only the main thread may redirect it.
    if not (show and is_interactive()) or threading.current_thread() is not threading.main_thread():
        yield 0
        return
    with (
        create_progress_bar(settings.chains * settings.iterations, "Sampling") as bar,
        redirect_stdout(_ProgressWriter(bar)),
    ):
        yield 100


class _ProgressWriter(io.StringIO):
    def __init__(self, bar: Any) -> None:
        super().__init__()
        self._bar = bar
        self._iteration_by_chain: dict[str, int] = {}

    def write(self, text: str) -> int:
        for chain, iteration in re.findall(r"Chain \[(\d+)\] Iteration: +(\d+)", text):
            self._bar.update(int(iteration) - self._iteration_by_chain.get(chain, 0))
            self._iteration_by_chain[chain] = int(iteration)
        return len(text)
