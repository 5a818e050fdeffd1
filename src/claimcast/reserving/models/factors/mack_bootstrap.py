"""Mack's model by simulation, after England, Verrall and Wuthrich (2019)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from claimcast.containers.triangle import Triangle
from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.parameters import parameter
from claimcast.core.seeds import create_generator
from claimcast.core.validation import MAX_REPLICATES
from claimcast.core.value_types import Integer
from claimcast.reserving.models.factors.fit import Development
from claimcast.reserving.models.factors.mack import Mack
from claimcast.reserving.models.factors.prediction_error import PredictionError
from claimcast.reserving.projection import PaymentDraws

BLOCK_CELL_COUNT = 1_000_000
MIN_GAMMA_SHAPE, MAX_GAMMA_SHAPE = 1e-12, 1e24


@dataclass(frozen=True, kw_only=True)
class MackBootstrap(Mack):
    """Mack's reserve with a simulated distribution: gamma factors with Mack's errors, and gamma steps.

    Its one-year view refits the chain ladder to each simulated diagonal. It takes the paid basis only.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> table = cc.MackBootstrap().fit(paid, seed=1).one_year(0.995)
    """

    replicates: int = parameter(
        Integer(at_least=2, at_most=MAX_REPLICATES),
        "The number of simulated run-offs.",
        default=10_000,
        flag=False,
        label="Quantiles",
    )

    _name = "Mack, bootstrap"
    _uses_seed = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.basis != "paid":
            raise InputError(
                t"The Mack bootstrap does not take {Option('basis', self.basis)}. Omit it, or use Mack."
            )

    def _fit_triangle(self, triangle: Triangle, seed: int | None) -> Development:
        development = self._develop_triangle(triangle)
        assert development.prediction_error and seed is not None
        future = development.projection.future
        simulator = PathSimulator(development.prediction_error, seed, self.replicates)
        by_origin, by_period, next_by_origin = [], [], []
        for paths in simulator.simulate_blocks():
            increments = np.diff(paths, axis=2, prepend=0)[:, future.cells]
            by_origin.append(future.sum_by_origin(increments))
            by_period.append(future.sum_by_period(increments))
            next_by_origin.append(future.sum_next_period_by_origin(increments))
        draws = PaymentDraws(
            np.vstack(by_origin), np.vstack(by_period), next_by_origin=np.vstack(next_by_origin)
        )
        projection = replace(
            development.projection,
            uncertainty=draws,
            origin_columns={},
            total_columns={},
            simulate_one_year_losses=simulator.simulate_losses,
        )
        return replace(development, projection=projection)

    def _describe_assumptions(self) -> dict[str, str]:
        return super()._describe_assumptions() | {
            "Quantiles": f"From {self.replicates:,} replicates, with gamma factors and gamma steps."
        }


@dataclass(frozen=True, eq=False)
class PathSimulator:
    """Simulates cumulative amounts. They are too many to store, so each use repeats the same draws."""

    error: PredictionError
    seed: int
    replicates: int

    def simulate_blocks(self) -> Iterator[Floats]:
        """Yield replicates by origins by ages. An origin's observed cells hold its latest amount."""
        error, future, power = self.error, self.error.future, self.error.parameters.power
        rng = create_generator(self.seed, future.triangle.group)
        block_size = max(BLOCK_CELL_COUNT // future.cells.size, 1)
        scale = np.abs(error.whole_starts) ** power
        unit_variance = divide_or_default(error.whole_step_variance, scale, 0).max(axis=0, initial=0)
        for start in range(0, self.replicates, block_size):
            count = min(block_size, self.replicates - start)
            paths = np.tile(np.nan_to_num(future.paid)[:, None], (count, 1, future.cells.shape[1]))
            factors = _draw_gamma(np.tile(error.factors, (count, 1)), error.factor_variance, rng)
            for step, is_open in enumerate(future.cells[:, 1:].T):
                starts = paths[:, is_open, step]
                paths[:, is_open, step + 1] = _draw_gamma(
                    starts * factors[:, [step]], unit_variance[step] * np.abs(starts) ** power, rng
                )
            yield paths

    def simulate_losses(self, year: int = 1) -> Floats:
        """Return the change in the chain ladder's ultimates in that future `year`, replicates by origins."""
        return np.vstack(
            [
                self._estimate_ultimates(paths, year) - self._estimate_ultimates(paths, year - 1)
                for paths in self.simulate_blocks()
            ]
        )

    def _estimate_ultimates(self, paths: Floats, year: int) -> Floats:
        """Return the ultimates at the end of `year`. New link ratios revise each average, but not a tail."""
        error, future = self.error, self.error.future
        is_future, volume = future.cells[:, 1:], error.parameters.volume
        tail_start = len(volume)
        end_dates = future.triangle.valuation[:, :1] + future.step * np.arange(1, is_future.shape[1] + 1)
        is_observed = is_future & (end_dates <= future.triangle.latest_valuation + 12 * year) & (year > 0)

        starts = paths[..., :-1]
        weights = error.parameters.compute_weights(starts) * is_observed
        deviations = (weights * (paths[..., 1:] - error.factors * starts)).sum(axis=1)[:, :tail_start]
        new_volume = (weights * starts).sum(axis=1)[:, :tail_start]
        factors = np.tile(error.factors, (len(paths), 1))
        factors[:, :tail_start] += divide_or_default(deviations, volume + new_volume, 0)

        is_remaining = is_future & ~is_observed
        latest = paths[:, np.arange(len(is_remaining)), (~is_remaining).sum(axis=1)]
        return latest * np.where(is_remaining, factors[:, None], 1).prod(axis=2)


def _draw_gamma(means: Floats, variances: Floats, rng: np.random.Generator) -> Floats:
    """Draw gammas with these moments, negated where a mean is negative."""
    shape = divide_or_default(means**2, np.broadcast_to(variances, means.shape), np.inf)
    shape = np.clip(shape, MIN_GAMMA_SHAPE, MAX_GAMMA_SHAPE)
    return means * rng.standard_gamma(shape) / shape
