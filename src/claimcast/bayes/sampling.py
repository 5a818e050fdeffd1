"""Running one Stan job to convergence, with bounded retries."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from claimcast.bayes import retries
from claimcast.bayes.convergence import compute_convergence_statistics
from claimcast.bayes.custom_program import (
    PosteriorBuilder,
    check_densities,
    translate_missing_data_error,
    wrap_posterior_builder,
)
from claimcast.bayes.diagnostics import Diagnostics
from claimcast.bayes.engines.engine import SamplerSettings, StanDraws, StanJob
from claimcast.bayes.engines.program import Program
from claimcast.bayes.engines.selection import load_engine
from claimcast.bayes.posterior import Posterior
from claimcast.bayes.sampler_parameters import DEFAULT_MAX_TREEDEPTH, MAX_TOTAL_DRAWS, SAMPLER_PARAMETERS
from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.messages import Option
from claimcast.core.progress import print_status
from claimcast.core.seeds import create_generator
from claimcast.core.workers import count_available_cores

DEFAULT_APPROXIMATE_DRAWS = 1000


@dataclass(frozen=True)
class SamplingRequest:
    """The user's sampler settings. None leaves a setting to the model."""

    seed: int
    engine: str
    chains: int
    warmup: int | None
    draws: int | None
    adapt_delta: float | None
    max_treedepth: int | None
    prior_only: bool
    pointwise: bool
    method: str = "exact"
    program: Program | None = None
    """The user's edited copy of the model's program."""

    def __post_init__(self) -> None:
        for name, declaration in SAMPLER_PARAMETERS.items():
            if name != "engine":  # `resolve_engine_name` validates it, with the environment variable
                object.__setattr__(self, name, declaration.validate(getattr(self, name)))
        if self.draws and self.chains * self.draws > MAX_TOTAL_DRAWS:
            raise InputError(
                t"{Option('chains')} times {Option('draws')} is {self.chains * self.draws:,}, above the "
                t"limit of {MAX_TOTAL_DRAWS:,}. Reduce one of them."
            )

    @property
    def shape(self) -> tuple[int, int]:
        """The chains and draws of an approximation, whose independent draws have the sampler's layout."""
        return self.chains, self.draws or DEFAULT_APPROXIMATE_DRAWS

    @property
    def max_retries(self) -> int:
        """Zero if the user chose a setting that a retry would replace."""
        settings = (self.warmup, self.draws, self.adapt_delta, self.max_treedepth)
        return retries.MAX_RETRIES if all(setting is None for setting in settings) else 0


@dataclass(frozen=True, eq=False)
class SamplerRun:
    """One finished run of the sampler, or the draws of an approximation, which have no `stats`."""

    posterior: Posterior
    stats: Mapping[str, Floats]
    convergence: Mapping[str, Floats]
    """For each variable, a row of R-hat, bulk ESS and tail ESS for each element."""
    densities: Mapping[str, Floats]
    """If requested: `log_lik` by observation, `log_lik_total` and `log_prior`."""
    settings: SamplerSettings
    diagnostics: Diagnostics
    retry_notes: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.settings.chains, self.settings.draws


def add_switches(job: StanJob, request: SamplingRequest) -> StanJob:
    """Return `job` with the data `prior_only` and `pointwise`, which every program takes."""
    switches = {"prior_only": int(request.prior_only), "pointwise": int(request.pointwise)}
    return replace(job, data={**job.data, **switches})


def build_approximate_run(
    posterior: Posterior, densities: Mapping[str, Floats], request: SamplingRequest
) -> SamplerRun:
    """Return independent draws as a run: the ESS is their count, and the other diagnostics are NaN."""
    _check_finite(posterior)
    chains, draws = request.shape
    sample_size = float(chains * draws)
    return SamplerRun(
        posterior=posterior,
        stats={},
        convergence={
            name: np.tile([np.nan, sample_size, sample_size], (len(posterior.get_element_draws(name)), 1))
            for name in posterior.variables
        },
        densities=_extract_densities(densities) if request.pointwise else {},
        settings=SamplerSettings(
            request.seed, chains, warmup=0, draws=draws, adapt_delta=np.nan, max_treedepth=0
        ),
        diagnostics=Diagnostics(
            0, 0, r_hat=np.nan, ess_bulk=np.nan, ess_tail=np.nan, ebfmi=np.nan, retries=0
        ),
        retry_notes=(),
    )


def run_job(
    job: StanJob,
    build_posterior: PosteriorBuilder,
    request: SamplingRequest,
    *,
    progress: bool,
    retry_prefix: str | None = None,
) -> SamplerRun:
    """Sample, and retry within a budget. Unless `retry_prefix` is None, each retry prints a line with it."""
    job = add_switches(job, request)
    if request.program:
        job = replace(job, custom_program=request.program)
        build_posterior = wrap_posterior_builder(build_posterior, job)
    settings = SamplerSettings(
        seed=request.seed,
        chains=request.chains,
        warmup=int(request.warmup or job.warmup),
        draws=int(request.draws or job.draws),
        adapt_delta=float(request.adapt_delta or job.adapt_delta),
        max_treedepth=request.max_treedepth or DEFAULT_MAX_TREEDEPTH,
        metric=job.metric,
    )
    run, stats = _run_once(job, build_posterior, request, settings, (), progress=progress)
    budget = retries.BUDGET_FACTOR * retries.estimate_cost(settings, stats)
    while not run.diagnostics.converged and len(run.retry_notes) < request.max_retries:
        failed_checks = "; ".join(run.diagnostics.list_failed_checks())
        failure = f"Run {len(run.retry_notes) + 1} failed its checks ({failed_checks})"
        retry_settings = retries.choose_retry_settings(run.settings, run.diagnostics, stats, budget)
        if retry_settings and retries.is_severe_failure(run.diagnostics, stats):
            pilot_settings = retries.build_pilot_settings(retry_settings, budget)
            pilot_stats = _call_engine(job, request, pilot_settings, progress=False).stats
            budget -= retries.estimate_cost(pilot_settings, pilot_stats)
            if retries.estimate_cost(retry_settings, pilot_stats) > budget:
                retry_settings = None
        if retry_settings is None:
            note = (
                f"{failure}. No retry within {retries.BUDGET_FACTOR:g} times the first run's cost could be "
                "expected to pass."
            )
            return replace(run, retry_notes=(*run.retry_notes, note))
        changes = f"adapt_delta {retry_settings.adapt_delta:g} and {retry_settings.iterations:,} iterations"
        if retry_prefix is not None:
            print_status(f"{retry_prefix}{failure}. Retrying with {changes}.")
        notes = (*run.retry_notes, f"{failure}, so it was repeated with {changes}.")
        run, stats = _run_once(job, build_posterior, request, retry_settings, notes, progress=progress)
        budget -= retries.estimate_cost(retry_settings, stats)
    return run


def _call_engine(
    job: StanJob, request: SamplingRequest, settings: SamplerSettings, *, progress: bool
) -> StanDraws:
    try:
        return load_engine(request.engine).sample(job, settings, progress=progress)
    except FitError as error:
        if program_error := translate_missing_data_error(job, error):
            raise program_error from error
        raise


def _run_once(
    job: StanJob,
    build_posterior: PosteriorBuilder,
    request: SamplingRequest,
    settings: SamplerSettings,
    retry_notes: tuple[str, ...],
    *,
    progress: bool,
) -> tuple[SamplerRun, Mapping[str, Floats]]:
    """Return the thinned run, and the statistics of every transition, on which its diagnostics are based."""
    output, thin = _call_engine(job, request, settings, progress=progress), settings.thin
    draws = output.variables
    if thin > 1:
        draws = {name: values[:, ::thin].copy() for name, values in draws.items()}
    posterior = build_posterior(draws, create_generator(settings.seed, "interpret"))
    _check_finite(posterior)
    with ThreadPoolExecutor(count_available_cores()) as pool:  # NumPy releases the GIL while it sorts
        statistics = pool.map(
            lambda name: compute_convergence_statistics(posterior.get_element_draws(name)),
            posterior.variables,
        )
        convergence = dict(zip(posterior.variables, statistics, strict=True))
    diagnostics = Diagnostics.from_run(
        np.concatenate(list(convergence.values())), output.stats, settings.max_treedepth, len(retry_notes)
    )
    stats = {name: values[:, ::thin] for name, values in output.stats.items()}
    for name in ("diverging", "tree_depth"):  # a retained draw also represents those dropped after it
        stats[name] = output.stats[name].reshape(settings.chains, -1, thin).max(axis=2)
    if request.pointwise and job.custom_program:
        check_densities(draws, len(posterior.observations), job)
    densities = _extract_densities(draws) if request.pointwise else {}
    return SamplerRun(
        posterior, stats, convergence, densities, settings, diagnostics, retry_notes
    ), output.stats


def _check_finite(posterior: Posterior) -> None:
    for name, variable in posterior.variables.items():
        if not np.isfinite(variable.values).all():
            raise FitError(f"The draws of {name} are not all finite. Check the data and its prior.")


def _extract_densities(variables: Mapping[str, Floats]) -> dict[str, Floats]:
    """A program reports `log_lik_total` only if its pointwise terms do not sum to the log likelihood."""
    log_lik = variables["log_lik"]
    shape = log_lik.shape[:2]
    total = variables["log_lik_total"].reshape(shape) if "log_lik_total" in variables else log_lik.sum(axis=2)
    log_prior = variables["log_prior"].reshape(*shape, -1).sum(axis=2)
    return {"log_lik": log_lik, "log_lik_total": total, "log_prior": log_prior}
