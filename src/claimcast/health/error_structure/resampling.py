"""Resampling the persons of each product with replacement, each with all their years.

A resample is a count for each person, so its totals are a matrix product. Persons are taken a block at a
time: a multinomial draw gives each block its share of a resample, and the block then draws that many of its
persons. That is exactly the ordinary bootstrap, in memory that does not grow with persons x resamples.
"""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from claimcast.core.arrays import Floats, Ints
from claimcast.core.parallel import run_tasks
from claimcast.core.seeds import create_generator, derive_seed
from claimcast.health.error_structure.estimates import Moments

PERSONS_PER_TASK = 32_768
PERSONS_PER_BLOCK = 1_024  # a power of two, so that random bits select a person with no rejection step
RESAMPLES_PER_STEP = 32  # a step's counts then fit the processor's cache, and their positions fit 16 bits


@dataclass(frozen=True)
class Panel:
    """One product's persons (rows) by year (columns), with zeros where a person was not insured."""

    times: Ints
    exposure: Floats
    level: Floats
    weight: Floats
    """Exposure times the profile."""
    residual: Floats
    """Claims less weight times level."""


@dataclass(frozen=True)
class BootstrapMoments:
    estimate: Moments
    """The observed levels, with their covariance over the resamples."""
    replicates: Moments
    """Each resample's levels, with the covariance that a bootstrap of that resample would give."""


@dataclass(frozen=True)
class _Task:
    weight: Floats
    residual: Floats
    draw_counts: Ints
    """The number of these persons that each resample draws."""
    seed: int


def resample_persons(
    panels: Mapping[str, Panel], *, replicates: int, seed: int, executor: Executor | None, progress: bool
) -> dict[str, BootstrapMoments]:
    tasks = [
        (product, task)
        for product, panel in panels.items()
        for task in _build_tasks(product, panel, replicates, seed)
    ]
    results = run_tasks(
        _sum_resamples,
        [task for _, task in tasks],
        description="Resampling",
        executor=executor,
        progress=progress,
    )
    totals: dict[str, Floats] = {}
    for (product, _), result in zip(tasks, results, strict=True):
        totals[product] = totals.get(product, 0) + result
    return {product: _compute_moments(panel, totals[product]) for product, panel in panels.items()}


def _build_tasks(product: str, panel: Panel, replicates: int, seed: int) -> Iterator[_Task]:
    person_count = len(panel.weight)
    sample_sizes = np.full(replicates, person_count)
    for rows, draw_counts in _split_draws(
        sample_sizes, person_count, PERSONS_PER_TASK, create_generator(seed, product)
    ):
        yield _Task(
            panel.weight[rows], panel.residual[rows], draw_counts, derive_seed(seed, product, rows.start)
        )


def _split_draws(
    draw_counts: Ints, person_count: int, block_size: int, rng: np.random.Generator
) -> Iterator[tuple[slice, Ints]]:
    """Split each resample's draws among blocks of `block_size` persons, by sequential binomials."""
    for start in range(0, person_count, block_size):
        share = rng.binomial(draw_counts, min(1.0, block_size / (person_count - start)))
        draw_counts = draw_counts - share
        yield slice(start, start + block_size), share


def _sum_resamples(task: _Task) -> Floats:
    """Return each resample's sums of the weights, the residuals and the residuals' cross products."""
    rng = create_generator(task.seed)
    year_count = task.weight.shape[1]
    first, second = np.triu_indices(year_count)
    totals = np.zeros((len(task.draw_counts), 2 * year_count + len(first)))
    for rows, draw_counts in _split_draws(task.draw_counts, len(task.weight), PERSONS_PER_BLOCK, rng):
        residual = task.residual[rows]
        columns = np.hstack([task.weight[rows], residual, residual[:, first] * residual[:, second]])
        for start in range(0, len(draw_counts), RESAMPLES_PER_STEP):
            step = slice(start, start + RESAMPLES_PER_STEP)
            totals[step] += _draw_counts(draw_counts[step], len(columns), rng) @ columns
    return totals


def _draw_counts(draw_counts: Ints, person_count: int, rng: np.random.Generator) -> Floats:
    """Return how often each resample (row) draws each person (column)."""
    cells = np.repeat(
        np.arange(0, len(draw_counts) * person_count, person_count, dtype=np.uint16), draw_counts
    )
    if person_count == PERSONS_PER_BLOCK:
        bits = rng.bit_generator.random_raw(len(cells) // 4 + 1).view(np.uint16)
        cells += bits[: len(cells)] & np.uint16(person_count - 1)
    else:
        cells += rng.integers(person_count, size=len(cells), dtype=np.uint16)
    return (
        np.bincount(cells, minlength=len(draw_counts) * person_count).reshape(-1, person_count).astype(float)
    )


def _compute_moments(panel: Panel, totals: Floats) -> BootstrapMoments:
    year_count = len(panel.times)
    weight, residual, cross_products = np.split(totals, [year_count, 2 * year_count], axis=1)
    observed_weight = panel.weight.sum(axis=0)
    levels = panel.level + residual / weight

    # The linear part of the ratio has a known covariance. As a control variate it removes nearly all
    # the Monte Carlo error, which would otherwise rival the statistical error of a large portfolio.
    linear_covariance = panel.residual.T @ panel.residual / np.outer(observed_weight, observed_weight)
    covariance = linear_covariance + np.cov(levels.T) - np.cov((residual / observed_weight).T)

    first, second = np.triu_indices(year_count)
    scale = np.sqrt(weight * observed_weight)  # each resample at the observed exposure
    resample_covariances = np.empty((len(totals), year_count, year_count))
    resample_covariances[:, first, second] = resample_covariances[:, second, first] = cross_products / (
        scale[:, first] * scale[:, second]
    )
    return BootstrapMoments(
        Moments(panel.times, panel.exposure, panel.level[None], covariance[None]),
        Moments(panel.times, panel.exposure, levels, resample_covariances),
    )
