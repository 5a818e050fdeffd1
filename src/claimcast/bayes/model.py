"""The base class of every Stan model, and the state from which its result is built."""

import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from claimcast.bayes.custom_program import CUSTOM_FUNCTION_KEY, check_custom_program
from claimcast.bayes.engines.engine import StanJob
from claimcast.bayes.engines.program import Program, ProgramError, load_bundled_program, read_program
from claimcast.bayes.engines.selection import load_engine, resolve_engine_name
from claimcast.bayes.posterior import Posterior
from claimcast.bayes.sampler_parameters import DEFAULT_CHAINS, document_sampler_parameters
from claimcast.bayes.sampling import SamplerRun, SamplingRequest, add_switches, build_approximate_run, run_job
from claimcast.bayes.storage.encoding import decode_value, encode_value
from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure, Finding
from claimcast.core.messages import Message, Option
from claimcast.core.parallel import run_tasks
from claimcast.core.parameters import Parameterized
from claimcast.core.provenance import APPROXIMATE, Provenance
from claimcast.core.seeds import create_generator, derive_seed, resolve_seed

type Structure = Mapping[str, Any]

SINGLE_PART = ""
"""The name of the only part, for a model that fits all its data at once."""
MAX_POINTWISE_OBSERVATIONS = 600
"""With more observations, the pointwise densities take more memory than the posterior itself."""
MAX_REPORTED_FAILURES = 5


@dataclass(frozen=True, eq=False)
class FitState:
    """Everything from which a Bayesian result is built, and all that a saved fit holds."""

    model: Any
    data: Any
    request: SamplingRequest
    runs: Mapping[str, SamplerRun]
    """By part."""
    failures: Mapping[str, Failure]
    """By part, for those without a run."""
    provenance: Provenance
    structure: Structure
    """The constants, scales and rules of the fit: see `BayesianModel._build_structure`."""
    program: Program
    """The Stan program at the time of the fit."""
    can_resample: bool = True
    """False if sampling again would run a custom program from a saved file."""
    file_findings: tuple[Finding, ...] = ()
    """Findings about the file from which the fit was loaded."""
    extra_runs: tuple[Mapping[str, SamplerRun], ...] | None = None
    """Runs from other seeds on which some answers depend. None means that they are sampled on demand."""
    stored_tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """From a file: tables that needed other fits, which another machine or release would not reproduce."""

    @cached_property
    def parts(self) -> Mapping[str, Any]:
        """The independently sampled parts of the data, by name."""
        parts: Mapping[str, Any] = self.model._split_data(self.data, self.structure)
        return parts

    def build_fit(self) -> Any:
        return self.model._build_fit(self)

    def resample(self, **changes: Any) -> FitState:
        """Sample the same model, data and structure again, with `changes` to the fields of the request."""
        if not self.can_resample:
            raise InputError(
                f"This needs to sample {self.program.name} again, and a custom program is never run from a "
                "saved fit. Write fit.stan_code to a file, and pass that to fit(program=)."
            )
        request = replace(self.request, **changes)
        state: FitState = self.model._sample_parts(self.data, request, structure=self.structure)
        return state

    def build_stan_data(self) -> dict[str, Any]:
        """Return the data that Stan received. For several parts, return a dict of those by part."""
        data_by_part = {}
        for name in self.runs:
            job = self.model._build_job(self.parts[name], prior_only=self.request.prior_only)
            data_by_part[name] = dict(add_switches(job, self.request).data)
        return next(iter(data_by_part.values())) if len(self.parts) == 1 else data_by_part


class BayesianModel[Data, Fit](Parameterized, ABC):
    """A Stan model: a frozen dataclass of assumptions, whose `fit` returns a result."""

    # A subclass defines what to sample and how to read the draws. `Data` needs `to_frame` and `from_frame`.
    _supported_methods: ClassVar[tuple[str, ...]] = ("exact",)

    @document_sampler_parameters
    def fit(
        self,
        data: Any,
        *,
        seed: int | None = None,
        engine: str | None = None,
        chains: int = DEFAULT_CHAINS,
        warmup: int | None = None,
        draws: int | None = None,
        adapt_delta: float | None = None,
        max_treedepth: int | None = None,
        prior_only: bool = False,
        pointwise: bool | None = None,
        executor: Executor | None = None,
        progress: bool = True,
        method: str = "exact",
        program: str | os.PathLike[str] | None = None,
    ) -> Fit:
        """Sample the posterior.

        A fit that fails its convergence checks is retried with safer settings, unless `warmup`, `draws`,
        `adapt_delta` or `max_treedepth` is set.

        Args:
            data: What the model's reader returns, or a path or a DataFrame for it to read.
            seed: By default one is drawn and recorded.
            {sampler_parameters}
            prior_only: Omit the likelihood.
            pointwise: Keep each observation's log likelihood and the log prior. By default for small data.
            executor: Runs the parts of a model that fits groups separately.
            progress: Show a bar for a long fit, in a terminal or a notebook, and announce each retry.
            program: The path of an edited copy of the Stan program: see `write_program`. It must keep the
                likelihood. Unless an engine is named, CmdStan runs it where that is installed.

        Example:
            >>> cc.ProductInflation().fit(cc.example_path("nine_products_simulated"), seed=1).summary()
        """
        if method not in self._supported_methods:
            raise InputError(
                t"{Option('method', method)} does not apply to {type(self).__name__}. "
                t"Choose one of: {', '.join(self._supported_methods)}."
            )
        if method != "exact":
            _reject_stan_arguments(
                engine=engine,
                warmup=warmup,
                adapt_delta=adapt_delta,
                max_treedepth=max_treedepth,
                program=program,
            )
        container: Any = self._prepare_data(data)
        if pointwise is None:
            pointwise = len(container.to_frame()) <= MAX_POINTWISE_OBSERVATIONS and not prior_only
        request = SamplingRequest(
            seed=resolve_seed(seed),
            engine=resolve_engine_name(engine, has_custom_program=program is not None),
            chains=chains,
            warmup=warmup,
            draws=draws,
            adapt_delta=adapt_delta,
            max_treedepth=max_treedepth,
            prior_only=bool(prior_only),
            pointwise=bool(pointwise),
            method=method,
            program=None if program is None else read_program(program),
        )
        return self._build_fit(self._sample_parts(container, request, executor=executor, progress=progress))

    def write_program(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write this model's Stan program and the files that it includes, to read or to edit.

        Args:
            folder: The output directory, which is created if it does not exist.
            overwrite: Replace files there that differ, such as edited ones. By default False.

        Returns:
            The path of the program, for `fit(data, program=path)`.

        Example:
            >>> path = cc.CSR().write_program("my_model")
        """
        return get_model_program(self).write(Path(folder).expanduser(), overwrite=overwrite)

    def _sample_parts(
        self,
        data: Data,
        request: SamplingRequest,
        *,
        structure: Structure | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> FitState:
        """Sample each part of `data`. Without `structure`, use that of this release."""
        is_exact = request.method == "exact"
        if structure is None:
            structure = _build_current_structure(self, data, request.method)
        versions = load_engine(request.engine).get_versions() if is_exact else {}
        if request.program:
            is_function_edited = check_custom_program(
                request.program, self._program_name, request.engine, progress=progress
            )
            if is_function_edited and CUSTOM_FUNCTION_KEY not in structure:
                table = self._tabulate_custom_function(request.program, request.engine)
                structure = {**structure, CUSTOM_FUNCTION_KEY: table}
            versions["program"] = f"{request.program.name} (SHA-256 {request.program.digest})"
        parts = self._split_data(data, structure)
        is_single = len(parts) == 1
        run_part = partial(
            _run_part,
            self,
            request,
            is_single=is_single,
            show_bar=progress and is_single and executor is None,
            announce_retries=progress,
        )
        outcomes = run_tasks(
            run_part,
            list(parts.items()),
            description="Fitting",
            executor=executor,
            progress=progress and not is_single,
        )
        outcome_by_part = dict(zip(parts, outcomes, strict=True))
        runs = {name: run for name, run in outcome_by_part.items() if isinstance(run, SamplerRun)}
        failures = {
            name: failure for name, failure in outcome_by_part.items() if isinstance(failure, Failure)
        }
        if not runs:
            reasons = [Message(t"{name}: {failure.message}") for name, failure in failures.items()]
            raise FitError(t"Nothing could be fitted. {Message.join('; ', reasons[:MAX_REPORTED_FAILURES])}")
        frame = data.to_frame()  # type: ignore[attr-defined]
        engine = request.engine if is_exact else APPROXIMATE
        provenance = Provenance.record(self, frame, seed=request.seed, engine=engine, versions=versions)
        program = request.program or get_model_program(self)
        return FitState(self, data, request, runs, failures, provenance, structure, program)

    @abstractmethod
    def _prepare_data(self, data: Any) -> Data:
        """Return the user's data as a container."""

    def _build_structure(self, data: Data) -> Structure:
        """Return the constants, scales and rules that affect the answers besides the fields and the draws.

        It is called once, before sampling, and the result is saved with the fit. `_split_data` and the fit
        read it instead of module constants, so that a later release which changes those does not affect it.
        """
        return {}

    def _build_approximate_structure(self, data: Data) -> Structure:
        return self._build_structure(data)

    def _tabulate_custom_function(self, program: Program, engine: str) -> Structure:
        """Return a table of the function that `program` redefines, for a model that has an editable one."""
        raise NotImplementedError

    def _split_data(self, data: Data, structure: Structure) -> Mapping[str, Any]:
        """Return the independently sampled parts by name, each with what it needs of `structure`."""
        return {SINGLE_PART: data}

    @property
    @abstractmethod
    def _program_name(self) -> str:
        """The name of the model's file in stan/, without the suffix."""

    @abstractmethod
    def _build_job(self, part: Any, *, prior_only: bool) -> StanJob:
        """Return the program and its data, except the switches `prior_only` and `pointwise`."""

    @abstractmethod
    def _build_posterior(self, part: Any, draws: Mapping[str, Floats], rng: np.random.Generator) -> Posterior:
        """Convert Stan's `draws`, of shape (chain, draw, ...), to reported variables, which must converge."""

    def _approximate_posterior(
        self, part: Any, request: SamplingRequest, rng: np.random.Generator
    ) -> tuple[Posterior, Mapping[str, Floats]]:
        """Return draws in `request.shape` and, if `request.pointwise`, the densities that Stan would report.

        A model that lists "approximate" in `_supported_methods` overrides this.
        """
        raise NotImplementedError

    @abstractmethod
    def _build_fit(self, state: FitState, /) -> Fit: ...

    @abstractmethod
    def _build_scenarios(self) -> Mapping[str, BayesianModel[Data, Fit]]:
        """Return the scenarios of the standard sensitivity study, by name."""

    def _build_variants(self) -> Mapping[str, BayesianModel[Data, Fit]]:
        """Return the other forms of this model, by name."""
        return {}

    def _get_inactive_parameters(self, data: Data) -> Collection[str]:
        """Return the parameters that have no effect on `data`, which a study need not vary."""
        return ()

    def _resolve_parameter(self, name: str) -> Any:
        """Return the effective value of a parameter, also where None stands for a default."""
        return getattr(self, name)


def get_supported_methods(model: BayesianModel[Any, Any]) -> tuple[str, ...]:
    return model._supported_methods


def get_model_program(model: BayesianModel[Any, Any]) -> Program:
    return load_bundled_program(model._program_name)


def get_provenance_engine(settings: Mapping[str, Any]) -> str:
    """Return the engine that the provenance records for a fit with the keyword arguments `settings`."""
    if settings.get("method") == "approximate":
        return APPROXIMATE
    return resolve_engine_name(settings.get("engine"), has_custom_program=settings.get("program") is not None)


def build_parts(model: BayesianModel[Any, Any], data: Any, method: str = "exact") -> Mapping[str, Any]:
    """Return the parts that a new fit to `data` would sample, by name."""
    container = model._prepare_data(data)
    return model._split_data(container, _build_current_structure(model, container, method))


def _reject_stan_arguments(**arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise InputError(t"{Option(name)} is for Stan, which the approximate method does not run.")


def _build_current_structure(model: BayesianModel[Any, Any], data: Any, method: str) -> Structure:
    """Return the structure as a file would store it, so that a fit and its saved copy read equal values."""
    structure = (
        model._build_structure(data) if method == "exact" else model._build_approximate_structure(data)
    )
    stored: Structure = decode_value(encode_value(structure))
    return stored


def _run_part(
    model: BayesianModel[Any, Any],
    request: SamplingRequest,
    task: tuple[str, Any],
    *,
    is_single: bool,
    show_bar: bool,
    announce_retries: bool,
) -> SamplerRun | Failure:
    """Sample one named part. The failure of one among several does not stop the others."""
    name, part = task
    if name != SINGLE_PART:
        request = replace(request, seed=derive_seed(request.seed, name))
    try:
        if request.method == "approximate":
            rng = create_generator(request.seed, "approximate")
            return build_approximate_run(*model._approximate_posterior(part, request, rng), request)
        job = model._build_job(part, prior_only=request.prior_only)
        prefix = f"{name}: " if name else ""
        return run_job(
            job,
            partial(model._build_posterior, part),
            request,
            progress=show_bar,
            retry_prefix=prefix if announce_retries else None,
        )
    except (FitError, InputError) as error:
        if is_single or isinstance(error, ProgramError):
            raise
        return Failure.from_error(error)
