"""The bootstrap: resample the table, refit it, and simulate one path for each replicate."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.messages import Option
from claimcast.core.parallel import run_tasks
from claimcast.core.seeds import create_generator
from claimcast.core.validation import check_choice, check_replicates
from claimcast.projection.estimate import Estimate, Terms
from claimcast.projection.forecast import MAX_STORED_NUMBERS, check_horizon

_RESAMPLING_METHODS = ("residual", "observed", "fitted")
_MAX_BLOCK_CELLS = 250_000
_MAX_BLOCK_REPLICATES = 250
_MAX_COUNT = 1e18  # the limit of NumPy's Poisson sampler


@dataclass(frozen=True)
class SimulationSettings:
    """The arguments of `bootstrap`. If `refit` is False, the parameters stay as they were fitted."""

    replicates: int
    horizon: int
    refit: bool
    resample: str | None
    drift_uncertainty: bool
    noise: bool
    volatility_uncertainty: bool

    def __post_init__(self) -> None:
        check_replicates(self.replicates)
        check_horizon(self.horizon)
        if self.resample is not None:
            check_choice(Option("resample"), self.resample, _RESAMPLING_METHODS)
        for name in ("drift_uncertainty", "noise", "volatility_uncertainty"):
            check_choice(Option(name), getattr(self, name), (True, False))

    def resolve_resampling(self, estimate: Estimate) -> SimulationSettings:
        """Return the settings with `resample` set. Only for true counts does the mean imply the variance."""
        has_counts = estimate.cells.table.kind == "count" and not estimate.family.has_dispersion
        return replace(self, resample=self.resample or ("observed" if has_counts else "residual"))

    def draws_counts(self, estimate: Estimate) -> bool:
        """Return whether values are drawn as Poisson or binomial counts, with no estimated dispersion."""
        return self.resample != "residual" and not estimate.family.has_dispersion


@dataclass(frozen=True, eq=False)
class Replicates:
    """The replicates that did not fail. `paths` has the axes replicate, age and future year."""

    paths: Floats
    terms: Terms


def simulate_replicates(
    estimate: Estimate,
    settings: SimulationSettings,
    seed: int,
    *,
    executor: Executor | None = None,
    progress: bool = False,
) -> Replicates:
    settings = settings.resolve_resampling(estimate)
    _check_feasibility(estimate, settings)
    age_count, year_count = estimate.cells.used.shape
    cell_count, total = age_count * (year_count + settings.horizon), settings.replicates
    block_size = max(1, min(_MAX_BLOCK_REPLICATES, _MAX_BLOCK_CELLS // cell_count))
    blocks = [(start, min(block_size, total - start)) for start in range(0, total, block_size)]
    task = partial(_simulate_block, estimate, settings, seed)
    results = run_tasks(task, blocks, description="Simulating", executor=executor, progress=progress)
    paths = np.concatenate([result.paths for result in results])
    if len(paths) < max(2, total / 2):
        raise FitError(
            t"{total - len(paths):,} of {total:,} replicates failed, too many for an interval. Choose a "
            t"smaller model, or exclude sparse cohorts with {Option('clip')}."
        )
    return Replicates(paths, Terms.concatenate([result.terms for result in results]))


def _check_feasibility(estimate: Estimate, settings: SimulationSettings) -> None:
    if settings.refit and estimate.convergence_failure:
        raise FitError(t"A bootstrap needs a fit that converged. {estimate.convergence_failure.message}")
    indexes = [(process, estimate.years_used, "years") for process in estimate.period_processes]
    if estimate.cohorts_used.size:
        indexes.append((estimate.cohort_process, estimate.cohorts_used, "cohorts"))
    for process, is_observed, unit in indexes:
        if process.count_degrees_of_freedom(is_observed) < 1:
            raise FitError(
                f"Two {unit} determine a trend but not its volatility, so there is no interval. Give at "
                f"least three {unit}."
            )
    cells = estimate.cells
    replicate_size = len(cells.used) * settings.horizon + sum(array.size for array in estimate.terms)
    if settings.replicates * replicate_size > MAX_STORED_NUMBERS:
        raise InputError(
            t"{settings.replicates:,} replicates of {len(cells.used)} ages and {settings.horizon} years "
            t"would not fit in memory. Set {Option('replicates')} to at most "
            t"{MAX_STORED_NUMBERS // replicate_size:,}, or shorten {Option('horizon')}."
        )
    if settings.resample != "residual" and (cells.values * cells.exposure).max() > _MAX_COUNT:
        raise InputError(
            t"Values above {_MAX_COUNT:g} cannot be drawn as counts. Use {Option('resample', 'residual')}."
        )


@np.errstate(all="ignore")
def _simulate_block(
    estimate: Estimate, settings: SimulationSettings, seed: int, block: tuple[int, int]
) -> Replicates:
    start, count = block
    cells, terms = estimate.cells, estimate.terms.repeat(count)
    if settings.refit:
        used, values = cells.used, np.tile(cells.values, (count, 1, 1))
        base = cells.values if settings.resample == "observed" else estimate.centre
        sizes = cells.exposure if settings.draws_counts(estimate) else cells.weights
        centres = np.broadcast_to(base[used], (count, estimate.cell_count))
        table_rng = create_generator(seed, "tables", start)
        values[:, used] = _resample_values(estimate, settings, centres, sizes[used], table_rng)
        terms, converged = estimate.refit(values)
        terms = terms.take(converged)
    volatility_rng = create_generator(seed, "volatility", start) if settings.volatility_uncertainty else None
    paths = estimate.simulate_paths(
        terms,
        settings.horizon,
        create_generator(seed, "paths", start),
        drift_uncertainty=settings.drift_uncertainty,
        volatility_rng=volatility_rng,
    )
    if settings.noise:
        family, centres = estimate.family, paths / estimate.mean_correction
        is_interior = (centres > family.lower_bound) & (centres < family.upper_bound)
        sizes = np.broadcast_to(estimate.latest_weights, paths.shape)[is_interior]
        noise_rng = create_generator(seed, "noise", start)
        paths[is_interior] = _resample_values(estimate, settings, centres[is_interior], sizes, noise_rng)
    is_finite = np.isfinite(paths).all(axis=(1, 2))
    return Replicates(paths[is_finite], terms.take(is_finite))


def _resample_values(
    estimate: Estimate, settings: SimulationSettings, centres: Floats, sizes: Floats, rng: np.random.Generator
) -> Floats:
    """Return random values around `centres`, for cells with the exposures or weights `sizes`."""
    family = estimate.family
    if settings.draws_counts(estimate):
        return family.draw_values(rng, np.minimum(centres, _MAX_COUNT / sizes), sizes)
    if not estimate.dispersion:
        return centres
    if settings.resample != "residual":
        return family.draw_values(rng, centres, sizes / estimate.dispersion)
    # Fitting shrinks the residuals: PLAT2 on three years absorbs two thirds of their variance.
    pool = estimate.residuals * np.sqrt(estimate.cell_count / estimate.degrees_of_freedom)
    return family.invert_residual(centres, rng.choice(pool, centres.shape) / np.sqrt(sizes))
