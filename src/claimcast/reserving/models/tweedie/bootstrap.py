"""The two-stage bootstrap of Tweedie GLMs, run in batches."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.parallel import run_tasks
from claimcast.core.seeds import create_generator
from claimcast.reserving.models.tweedie.checks import check_bootstrap, check_thesis_floor
from claimcast.reserving.models.tweedie.glm import Glm
from claimcast.reserving.models.tweedie.sampler import BootstrapSampler
from claimcast.reserving.part_year import remove_unexpired_part
from claimcast.reserving.projection import PaymentDraws, Projection

BLOCK_CELL_COUNT = 320_000
"""The cells of all the triangles that are refitted at once: few enough to stay in the processor's cache."""
MIN_BLOCK_SIZE = 16
BLOCKS_PER_BATCH = 20
MIN_REDRAW_LIMIT = 30
"""Pseudo-triangles without a fit are redrawn, until more have failed than this and than were requested."""
MAX_DRAW_BYTES = 4e9


@dataclass(eq=False)
class Replicates:
    """One group's simulated payments. The last axis runs over replicates."""

    by_origin: Floats
    by_period: Floats
    next_by_origin: Floats
    """It has no rows at power 1, where no single cell is drawn."""
    negative_count: int = 0
    redraw_count: int = 0
    is_complete: bool = True

    @classmethod
    def allocate(cls, glm: Glm, size: int) -> Self:
        by_origin, by_period, next_by_origin = (np.zeros((count, size)) for count in _count_rows(glm))
        return cls(by_origin, by_period, next_by_origin)

    def absorb_batch(self, batch: Replicates, start: int) -> None:
        """Move the draws of `batch` to the columns from `start` on, so that they are never held twice."""
        columns = slice(start, start + batch.by_origin.shape[1])
        self.by_origin[:, columns] = batch.by_origin
        self.by_period[:, columns] = batch.by_period
        self.next_by_origin[:, columns] = batch.next_by_origin
        batch.by_origin = batch.by_period = batch.next_by_origin = np.empty((0, 0))
        self.negative_count += batch.negative_count
        self.redraw_count += batch.redraw_count
        self.is_complete &= batch.is_complete


@dataclass(frozen=True)
class Bootstrap:
    """The settings of a bootstrap."""

    method: str
    replicate_count: int
    seed: int

    @property
    def is_thesis(self) -> bool:
        return self.method == "thesis"

    def run(
        self, glms: Mapping[str, Glm], executor: Executor | None, progress: bool
    ) -> dict[str, Replicates]:
        """Return the replicates of each group in `glms`."""
        count = self.replicate_count
        required_bytes = 8 * count * sum(sum(_count_rows(glm)) for glm in glms.values())
        if required_bytes > MAX_DRAW_BYTES:
            raise InputError(
                f"The draws would take {required_bytes / 1e9:,.1f} GB. Ask for at most "
                f"{int(count * MAX_DRAW_BYTES / required_bytes):,} replicates, or fit fewer groups at a time."
            )
        replicates = {group: Replicates.allocate(glm, count) for group, glm in glms.items()}
        batches: list[_Batch] = []
        for glm in glms.values():
            size = BLOCKS_PER_BATCH * _compute_block_size(glm)
            batches += [_Batch(self, glm, start, min(size, count - start)) for start in range(0, count, size)]

        def store_batch(index: int, outcome: Replicates) -> None:
            batch = batches[index]
            replicates[batch.glm.future.triangle.group].absorb_batch(outcome, batch.start)

        run_tasks(
            _Batch.run,
            batches,
            description="Bootstrap",
            executor=executor,
            progress=progress,
            on_outcome=store_batch,
        )
        return replicates

    def build_projection(self, glm: Glm, analytic: Projection, replicates: Replicates) -> Projection:
        """Return the reserve of `analytic`, with `replicates` as its distribution."""
        if not replicates.is_complete:
            raise FitError(
                "Most pseudo-triangles have no fit, so the bootstrap fails. Use the analytic error."
            )
        next_by_origin = None if glm.power == 1 else replicates.next_by_origin.T
        simulated = replace(
            analytic.whole or analytic,
            uncertainty=PaymentDraws(replicates.by_origin.T, replicates.by_period.T, None, next_by_origin),
            simulate_one_year_losses=partial(self._simulate_one_year_losses, glm),
        )
        if analytic.whole:
            simulated = remove_unexpired_part(simulated)
        by_origin = simulated.draws.by_origin
        totals = by_origin.sum(axis=1)
        findings = [*analytic.findings, *check_bootstrap(analytic, totals, replicates.redraw_count)]
        if self.is_thesis and glm.power == 2 and replicates.negative_count:
            findings += check_thesis_floor(glm)
        return replace(
            simulated,
            origin_columns={
                "bootstrap_mean": by_origin.mean(axis=0),
                "analytic_sd": analytic.compute_origin_sd(),
            },
            total_columns={
                "bootstrap_mean": totals.mean(),
                "analytic_sd": analytic.compute_sd(),
                "dispersion": glm.dispersion,
            },
            findings=tuple(findings),
        )

    def _simulate_one_year_losses(self, glm: Glm) -> Floats:
        """Return replicates by origins. Each draws the next twelve months, and refits the model with them."""
        glm, count = glm.copy_without_cache(), self.replicate_count
        losses = np.zeros((count, len(glm.origin_levels)))
        if glm.is_settled or glm.dispersion == 0:
            return losses
        group = glm.future.triangle.group
        sampler = BootstrapSampler(glm, self.is_thesis, create_generator(self.seed, group, "one year"))
        filled_count = redraw_count = 0
        while filled_count < count:
            size = min(_compute_block_size(glm), count - filled_count)
            values, _ = sampler.draw_pseudo_data(size)
            costs = sampler.simulate_year_end_costs(*sampler.refit(values))
            losses[filled_count : filled_count + len(costs), sampler.origin_mask] = costs
            filled_count += len(costs)
            redraw_count += size - len(costs)
            if redraw_count > max(count, MIN_REDRAW_LIMIT):
                raise FitError(f"Most simulated diagonals of {group} have no fit. Use Mack.")
        return losses - glm.future.sum_by_origin(glm.means[glm.future.cells])


@dataclass(frozen=True, eq=False)
class _Batch:
    """`size` replicates of one group from the index `start` on, with a separate random stream."""

    bootstrap: Bootstrap
    glm: Glm
    start: int
    size: int

    def run(self) -> Replicates:
        glm, future = self.glm.copy_without_cache(), self.glm.future
        replicates = Replicates.allocate(glm, self.size)
        if glm.is_settled or glm.dispersion == 0:
            expected = glm.means[future.cells]
            replicates.by_origin[:] = future.sum_by_origin(expected)[:, None]
            replicates.by_period[:] = future.sum_by_period(expected)[:, None]
            if glm.power != 1:
                replicates.next_by_origin[:] = future.sum_next_period_by_origin(expected)[:, None]
            return replicates

        rng = create_generator(self.bootstrap.seed, future.triangle.group, self.start)
        sampler = BootstrapSampler(glm, self.bootstrap.is_thesis, rng)
        filled_count = 0
        while filled_count < self.size and replicates.redraw_count <= max(self.size, MIN_REDRAW_LIMIT):
            size = min(_compute_block_size(glm), self.size - filled_count)
            values, negative_count = sampler.draw_pseudo_data(size)
            by_origin, by_period, *next_by_origin = sampler.simulate_payments(*sampler.refit(values))
            fitted_count = by_origin.shape[1]
            columns = slice(filled_count, filled_count + fitted_count)
            replicates.by_origin[sampler.origin_mask, columns] = by_origin
            replicates.by_period[:, columns] = by_period
            if next_by_origin:
                replicates.next_by_origin[sampler.origin_mask, columns] = next_by_origin[0]
            replicates.negative_count += negative_count
            replicates.redraw_count += size - fitted_count
            filled_count += fitted_count
        replicates.is_complete = filled_count == self.size
        return replicates


def _count_rows(glm: Glm) -> tuple[int, int, int]:
    """Return the row counts of the three arrays of `Replicates`."""
    origin_count = len(glm.origin_levels)
    return origin_count, len(glm.future.periods), 0 if glm.power == 1 else origin_count


def _compute_block_size(glm: Glm) -> int:
    return max(BLOCK_CELL_COUNT // glm.future.cells.size, MIN_BLOCK_SIZE)
