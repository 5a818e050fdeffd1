"""Further draws for tail quantiles, whose Monte Carlo error is large with a few thousand draws.

Most of that error comes from the future payments, which cost far less to draw than the posterior. So each
posterior draw first gets several simulations of the future, and only then is the posterior sampled again.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from claimcast.reserving.projection import Projection
from claimcast.reserving.risk.grand_total import GrandTotal

CAPITAL_PROBABILITY = 0.995
CENTRAL_PROBABILITIES = (0.05, 0.95)
DRAW_FIELDS = ("by_origin", "by_period", "next_by_origin", "year_by_origin", "signals")

type Projections = Mapping[str, Projection]
type Simulator = Callable[[int], Projections]
"""Returns the projections of one sampler run, given the index of the simulation."""


@dataclass(frozen=True)
class RefinementRule:
    """The stopping rule. It determines a fit's tail quantiles, and so is saved with the fit."""

    target_error: float = 0.02
    """The Monte Carlo error at which to stop, relative to the capital."""
    max_error: float = 0.025
    """The relative error above which the posterior is sampled again."""
    simulation_counts: tuple[int, ...] = (1, 4, 8, 16)
    """The numbers of simulations per posterior draw after which the error is tested."""
    max_runs: int = 4
    max_cell_draws: int = 60_000_000
    min_capital_share: float = 0.05
    """The error of a group with a smaller share of the largest group's capital is ignored."""

    def compute_budget(self, projections: Projections) -> int:
        """Return the maximum number of simulations over all runs."""
        cell_draws = sum(
            projection.expected.size * len(projection.draws.by_origin) for projection in projections.values()
        )
        affordable_count = self.max_cell_draws // max(cell_draws, 1)
        return max(min(affordable_count, self.max_runs * self.simulation_counts[-1]), 1)

    def allows_extra_runs(self, projections: Projections) -> bool:
        return self.compute_budget(projections) >= 2 * self.simulation_counts[-1]


def is_tail_probability(probability: float) -> bool:
    lower, upper = CENTRAL_PROBABILITIES
    return not lower <= probability <= upper


def refine_projections(
    projections: Projections, simulators: Iterable[Simulator], rule: RefinementRule
) -> Projections:
    """Return `projections` with the same means and with as many draws as `rule` requires and allows.

    The first of `simulators` is for the run that gave `projections`. The others are consumed only as needed.
    """
    runs: list[list[Projections]] = []
    merged, error, budget = projections, np.inf, rule.compute_budget(projections)
    for simulate in simulators:
        simulations: list[Projections] = []
        runs.append(simulations)
        for count in rule.simulation_counts:
            simulations += map(simulate, range(len(simulations), min(count, budget)))
            if any(simulation.keys() != projections.keys() for simulation in simulations):
                return merged
            # Every run has as many simulations as the first, so that all posterior draws have equal weight.
            if len(simulations) >= len(runs[0]):
                merged = _merge_runs(projections, runs)
                error = _compute_capital_error(merged, rule.min_capital_share)
                if error <= rule.target_error:
                    return merged
        if error <= rule.max_error or (len(runs) + 1) * rule.simulation_counts[-1] > budget:
            break
    return merged


def _compute_capital_error(projections: Projections, min_capital_share: float) -> float:
    """Return the largest relative Monte Carlo error of the capital of the grand total or a larger group."""
    totals = [GrandTotal([projection]) for projection in projections.values()]
    if len(projections) > 1:
        totals.append(GrandTotal(list(projections.values())))
    distributions = [total.build_distribution() for total in totals]
    quantiles = np.array([distribution.quantile(CAPITAL_PROBABILITY) for distribution in distributions])
    capitals = quantiles - [total.mean for total in totals]
    errors = np.array([distribution.quantile_error(CAPITAL_PROBABILITY) for distribution in distributions])
    is_material = capitals > max(min_capital_share * capitals[: len(projections)].max(), 0)
    return float((np.nan_to_num(errors, nan=np.inf)[is_material] / capitals[is_material]).max(initial=0))


def _merge_runs(projections: Projections, runs: Sequence[Sequence[Projections]]) -> Projections:
    return {
        group: _merge_draws(projection, [[simulation[group] for simulation in run] for run in runs])
        for group, projection in projections.items()
    }


def _merge_draws(base: Projection, runs: Sequence[Sequence[Projection]]) -> Projection:
    """Keep the simulations of one posterior draw adjacent, as `Empirical.quantile_error` assumes."""
    fields: dict[str, Any] = {}
    for name in DRAW_FIELDS:
        if getattr(base.draws, name) is not None:
            blocks = [
                np.stack([getattr(simulation.draws, name) for simulation in run], axis=1) for run in runs
            ]
            fields[name] = np.vstack(
                [block.reshape(block.shape[0] * block.shape[1], block.shape[2]) for block in blocks]
            )
    whole = None
    if base.whole:
        whole = _merge_draws(
            base.whole, [[simulation.whole or simulation for simulation in run] for run in runs]
        )
    return replace(base, uncertainty=replace(base.draws, **fields), whole=whole)
