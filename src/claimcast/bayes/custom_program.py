"""Running a user's edited program instead of the model's built-in one."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from claimcast.bayes.engines.engine import SamplerSettings, StanJob
from claimcast.bayes.engines.program import Program, ProgramError, load_bundled_program
from claimcast.bayes.engines.selection import load_engine
from claimcast.bayes.engines.syntax import get_name, parse_program
from claimcast.bayes.likelihood_check import build_removed_variable_error, check_likelihood
from claimcast.bayes.posterior import Posterior, Variable
from claimcast.core.arrays import Floats
from claimcast.core.resources import get_bundled_directory

type PosteriorBuilder = Callable[[Mapping[str, Floats], np.random.Generator], Posterior]

CUSTOM_FUNCTION_KEY = "custom_function"
"""The key, in a fit's structure, of the table of a function that its custom program redefines."""

_EVALUATION_BLOCKS = """
data { int n; vector[n] x; }
parameters { real unused; }
model { unused ~ std_normal(); }
generated quantities { vector[n] y = CALL; }
"""
_GENERATED_BLOCK = "generated quantities"
_RESERVED_AXES = {"chain", "draw", "part"}
_MISSING_DATA = re.compile(r"does not exist;.*?variable name=(\w+)|unknown data variable (\w+)", re.DOTALL)


def check_custom_program(program: Program, bundled_name: str, engine: str, *, progress: bool) -> bool:
    """Raise a ProgramError unless `engine` can run `program`, and it has the likelihood of `bundled_name`.

    Returns:
        Whether it redefines the function that the model can tabulate: see `check_likelihood`.
    """
    bundled_names = {path.name for path in get_bundled_directory("stan").glob("*.stan")}
    if program.name in bundled_names - {f"{bundled_name}.stan"}:
        raise ProgramError(
            f"{program.name} is the program of another model: this one runs {bundled_name}.stan. "
            "Get that with model.write_program(folder)."
        )
    load_engine(engine).compile_program(program, progress=progress)
    return check_likelihood(program, bundled_name)


def evaluate_function(program: Program, engine: str, call: str, x: Floats) -> Floats:
    """Return `call`, a Stan expression in the vector `x` and the functions of `program`."""
    text = program.get_text_before("data") + _EVALUATION_BLOCKS.replace("CALL", call)
    job = StanJob("", {"n": len(x), "x": x}, custom_program=Program(program.name, {program.name: text}))
    settings = SamplerSettings(seed=1, chains=1, warmup=20, draws=1, adapt_delta=0.8, max_treedepth=2)
    return load_engine(engine).sample(job, settings, progress=False).variables["y"][0, 0]


def wrap_posterior_builder(build_posterior: PosteriorBuilder, job: StanJob) -> PosteriorBuilder:
    """Return a builder that also checks the draws of the custom program, and keeps the variables it adds."""
    builtin_outputs = parse_program(load_bundled_program(job.program)).outputs

    def build_custom_posterior(draws: Mapping[str, Floats], rng: np.random.Generator) -> Posterior:
        _check_generated_quantities(draws, job)
        try:
            removed = builtin_outputs - parse_program(job.source).outputs - set(draws)
            posterior = build_posterior(_CheckedDraws(draws, removed, job), rng)
            _check_shapes(posterior)
        except ProgramError:
            raise
        except (ValueError, LookupError) as error:
            raise ProgramError(
                f"Claimcast cannot read the draws of {job.source.name} ({error}). Keep the size of each "
                f"variable that the built-in {job.program}.stan reports."
            ) from error
        standard_names = {*builtin_outputs, "log_lik_total"}
        added_draws = {name: draws[name] for name in draws if name not in standard_names}
        _check_added_variables(added_draws, job.source)
        return _add_variables(posterior, added_draws)

    return build_custom_posterior


def check_densities(draws: Mapping[str, Floats], observation_count: int, job: StanJob) -> None:
    """Raise a ProgramError unless the custom program reports `log_prior`, and `log_lik` by observation."""
    for name in ("log_prior", "log_lik"):
        if name not in draws:
            raise _build_removed_variable_error(name, job)
    if draws["log_lik"].shape[2:] != (observation_count,):
        raise ProgramError(
            f"log_lik in {job.source.name} needs a term for each of the {observation_count} observations. "
            "Keep its size, or pass pointwise=False."
        )


def translate_missing_data_error(job: StanJob, error: Exception) -> ProgramError | None:
    """Return a ProgramError if the engine's `error` is about data that only a custom program declares."""
    program = job.custom_program
    if program is None or not (match := _MISSING_DATA.search(str(error))):
        return None
    name = match[1] or match[2]
    return ProgramError(
        f"{program.locate_variable(name) or program.name} asks for the data {name}, which the model does not "
        f"supply. Define it under transformed data, from: {', '.join(job.data)}."
    )


class _CheckedDraws(dict[str, Floats]):
    """Draws that raise on any lookup of a `removed` variable, so that no default silently replaces it."""

    def __init__(self, draws: Mapping[str, Floats], removed: set[str], job: StanJob) -> None:
        super().__init__(draws)
        self._removed, self._job = removed, job

    def _reject_removed(self, name: object) -> None:
        if name in self._removed:
            raise _build_removed_variable_error(str(name), self._job)

    def __contains__(self, name: object) -> bool:
        self._reject_removed(name)
        return super().__contains__(name)

    def __getitem__(self, name: str) -> Floats:
        self._reject_removed(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Floats | None = None) -> Floats | None:  # type: ignore[override]
        self._reject_removed(name)
        return super().get(name, default)


def _build_removed_variable_error(name: str, job: StanJob) -> ProgramError:
    return build_removed_variable_error(name, job.source, load_bundled_program(job.program))


def _check_generated_quantities(draws: Mapping[str, Floats], job: StanJob) -> None:
    """Raise a ProgramError if the generated quantities failed in some draw. Both engines then write NaN."""
    parsed = parse_program(job.source)
    names = [name for name in draws if name in parsed.get_variables(_GENERATED_BLOCK) and draws[name].size]
    if not names:
        return
    is_missing = np.all(
        [np.isnan(draws[name]).reshape(*draws[name].shape[:2], -1).all(axis=2) for name in names], axis=0
    )
    if not is_missing.any():
        return
    bundled = parse_program(load_bundled_program(job.program))
    bundled_statements = {tuple(map(get_name, statement.tokens)) for statement in bundled.statements}
    locations = dict.fromkeys(
        statement.location
        for statement in parsed.statements
        if statement.block == _GENERATED_BLOCK
        and tuple(map(get_name, statement.tokens)) not in bundled_statements
    )
    hint = f" Check the edits in {'; '.join(locations)}." if locations else ""
    raise ProgramError(
        f"The generated quantities of {job.source.name} have no value in {is_missing.sum():,} of "
        f"{is_missing.size:,} draws: a function's argument was outside its domain, a variable was outside "
        f"its bounds or unassigned, or `reject` was called.{hint}"
    )


def _check_added_variables(draws: Mapping[str, Floats], program: Program) -> None:
    for name, values in draws.items():
        if not np.isfinite(values).all():
            raise ProgramError(
                f"{name} ({program.locate_variable(name) or program.name}) is NaN or infinite in some "
                "draws. Assign all its elements, and keep each function's arguments within its domain."
            )


def _add_variables(posterior: Posterior, draws: Mapping[str, Floats]) -> Posterior:
    variables, coords = dict(posterior.variables), dict(posterior.coords)
    used_names = {*variables, *coords, *posterior.display_names.values(), *_RESERVED_AXES}
    for stan_name, values in draws.items():
        name = f"stan_{stan_name}" if stan_name in used_names else stan_name
        dims = tuple(f"{name}_dim_{axis}" for axis in range(values.ndim - 2))
        coords |= {dim: range(1, size + 1) for dim, size in zip(dims, values.shape[2:], strict=True)}
        variables[name] = Variable(dims, np.asarray(values, float))
    return replace(posterior, variables=variables, coords=coords)


def _check_shapes(posterior: Posterior) -> None:
    for name, (dims, values) in posterior.variables.items():
        expected = tuple(len(posterior.coords[dim]) for dim in dims)
        if values.shape[2:] != expected:
            raise ValueError(f"{name} has the shape {values.shape[2:]}, not {expected}")
