"""The base classes of Stan reserving models and their fits."""

import os
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from claimcast.bayes.fit import BayesianFit
from claimcast.bayes.model import BayesianModel, FitState, Structure
from claimcast.bayes.predictions import PredictiveSummary
from claimcast.bayes.sampling import SamplerRun
from claimcast.containers.triangle import Triangles
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import FitError
from claimcast.core.findings import Finding, suppress_warnings
from claimcast.core.lazy_types import Axes
from claimcast.core.seeds import derive_seed
from claimcast.inputs.triangles.reader import as_triangles
from claimcast.report.content import Plot
from claimcast.report.style import with_plot_style
from claimcast.reserving.group_projections import GroupProjections
from claimcast.reserving.model import OriginLevelModel
from claimcast.reserving.projection import Projection
from claimcast.reserving.report import trend_plots
from claimcast.reserving.result import ReserveFit, get_group_projections
from claimcast.reserving.risk.tail_quantiles import Projections, RefinementRule, Simulator, refine_projections
from claimcast.reserving.screening.premium import (
    PremiumReplacement,
    build_premium_findings,
    find_premium_replacements,
    replace_premiums,
)
from claimcast.reserving.screening.unpaid_origins import reject_unexplained_origins, remove_closed_origins

MAX_PLOTTED_CELL_DRAWS = 200_000
MIN_PLOTTED_DRAWS = 200


class BayesianReserveFit(BayesianFit, ReserveFit):
    def __init__(self, state: FitState) -> None:
        self._triangles = state.data
        super().__init__(state)

    @abstractmethod
    def _compute_mean_reserves(self, part: str) -> Mapping[str, Floats]:
        """Return each group's expected reserve for whole origins given the parameters: chains by draws."""

    @abstractmethod
    def _compute_mean_increments(self, group: str, draws: Ints) -> Floats:
        """Return the expected increments for these indices of posterior draws: draws by origins by ages."""

    @with_plot_style
    def plot_pattern(self, group: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the share paid by each age for the oldest and the newest origin, with 80% intervals.

        Args:
            group: The group's name. Optional for a single triangle.
            ax: Matplotlib axes to draw on, by default new ones.
        """
        projection = self._get_projection(group)
        return trend_plots.plot_pattern(projection, self._compute_plotted_means(projection), ax)

    @with_plot_style
    def plot_loss_ratios(self, group: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot each origin's loss ratio, or without premium its ultimate, with an 80% interval.

        Args:
            group: The group's name. Optional for a single triangle.
            ax: Matplotlib axes to draw on, by default new ones.
        """
        return trend_plots.plot_loss_ratios(self._get_projection(group), ax)

    @with_plot_style
    def plot_calendar(self, group: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot each calendar period's observed and modelled deviation from one fixed pattern.

        Args:
            group: The group's name. Optional for a single triangle.
            ax: Matplotlib axes to draw on, by default new ones.
        """
        projection = self._get_projection(group)
        return trend_plots.plot_calendar(projection, self._compute_plotted_means(projection), ax)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write a NetCDF file that `claimcast.load` reopens, and that ArviZ reads.

        It includes any extra sampler runs that tail quantiles need, so the first save can take longer than
        the fit.

        Args:
            path: The file to write, such as "fit.nc".
            overwrite: Replace a file other than a fit of the same data and valuation. By default False.
        """
        from claimcast.bayes.storage.saving import check_save_path, save_fit

        check_save_path(self._state, path, overwrite=overwrite)  # fail before the extra runs
        rule = self._refinement_rule
        extra_runs: tuple[Mapping[str, SamplerRun], ...] = ()
        if rule and self.converged and rule.allows_extra_runs(self._projections):
            _, extra_runs = self._refinement
        state = replace(self._state, extra_runs=extra_runs, stored_tables=self._get_stored_tables())
        return save_fit(state, path, overwrite=overwrite)

    def _get_stored_tables(self) -> Mapping[str, pd.DataFrame]:
        """Return the tables to save because they cannot be recomputed from the draws."""
        return {}

    def _compute_plotted_means(self, projection: Projection) -> Floats:
        """Return the expected increments of evenly spaced posterior draws."""
        draw_count, triangle = len(projection.draws.by_origin), projection.triangle
        limit = max(MAX_PLOTTED_CELL_DRAWS // triangle.incremental.size, MIN_PLOTTED_DRAWS)
        plotted_count = min(draw_count, limit)
        draw_index = np.arange(plotted_count) * draw_count // plotted_count
        return self._compute_mean_increments(triangle.group, draw_index)

    def _build_plots(self) -> dict[str, Plot]:
        group = self._largest_group
        suffix = f" of {group}" if len(self._group_projections.outcomes) > 1 else ""
        return super()._build_plots() | {
            "pattern": Plot(partial(self.plot_pattern, group), f"Pattern by age{suffix}"),
            "loss_ratios": Plot(
                partial(self.plot_loss_ratios, group), f"Ultimate by origin{suffix}, over any premium"
            ),
            "calendar": Plot(
                partial(self.plot_calendar, group),
                f"Calendar trend{suffix}. Constant inflation does not show: one fixed pattern absorbs it.",
            ),
        }

    @property
    def _refinement_rule(self) -> RefinementRule | None:
        fields = self._state.structure.get("tail_refinement")
        return RefinementRule(**fields) if fields and not self._state.request.prior_only else None

    @property
    def _tail_projections(self) -> GroupProjections:
        return self._refinement[0]

    @cached_property
    def _refinement(self) -> tuple[GroupProjections, tuple[Mapping[str, SamplerRun], ...]]:
        """The projections with draws for tail quantiles, and the extra sampler runs that they use."""
        groups, rule = self._group_projections, self._refinement_rule
        if rule is None:
            return groups, ()
        used_runs = []

        def iterate_simulators() -> Iterator[Simulator]:
            yield partial(self._simulate_projections, self._state, 0)
            for run_index, runs in enumerate(self._iterate_extra_runs(), start=1):
                used_runs.append(runs)
                yield partial(self._simulate_projections, replace(self._state, runs=runs), run_index)

        refined = refine_projections(groups.projections, iterate_simulators(), rule)
        return replace(groups, outcomes={**groups.outcomes, **refined}), tuple(used_runs)

    def _iterate_extra_runs(self) -> Iterator[Mapping[str, SamplerRun]]:
        """Yield the extra runs of a loaded fit, or else new runs until one fails or does not converge."""
        state = self._state
        if state.extra_runs is not None:
            yield from state.extra_runs
            return
        if not self.converged:
            return
        for run_index in count(1):
            seed = derive_seed(state.request.seed, "far tail", run_index)
            try:
                runs = state.resample(seed=seed, pointwise=False).runs
            except FitError:
                return
            if runs.keys() != state.runs.keys() or not all(
                run.diagnostics.converged for run in runs.values()
            ):
                return
            yield runs

    def _simulate_projections(self, state: FitState, run_index: int, simulation_index: int) -> Projections:
        """Project the posterior of `state` with random streams that are specific to the two indices."""
        if run_index == simulation_index == 0:
            return self._projections
        seed = derive_seed(state.request.seed, "future", run_index, simulation_index)
        with suppress_warnings():
            fit = replace(state, request=replace(state.request, seed=seed)).build_fit()
            return get_group_projections(fit).projections

    def _compute_expected_values(self, part: str) -> Mapping[str, Floats]:
        means = dict(self._compute_mean_reserves(part))
        for group, projection in self._projections.items():
            if group in means and projection.whole and projection.whole.reserve:
                means[group] = means[group] * projection.reserve / projection.whole.reserve
        return means

    def _get_predictive_draws(self) -> Mapping[str, Floats]:
        return {group: self.reserve_draws(group).to_numpy().sum(axis=1) for group in self._projections}

    def _summarize_predictions(self, probabilities: Sequence[float]) -> Mapping[str, PredictiveSummary]:
        """Use the quantiles of `quantile`, so that a sensitivity study agrees with the fit."""
        summaries = super()._summarize_predictions(probabilities)
        return {
            str(group): replace(
                summaries[str(group)],
                quantiles=rows["reserve"].to_numpy(),
                errors=rows["mc_error"].to_numpy(),
            )
            for group, rows in self.quantile(probabilities).groupby("group", sort=False)
        }

    def _get_observations(self, part: str) -> pd.DataFrame:
        """Add the calendar `period` of each cell."""
        table = super()._get_observations(part)
        groups = table["group"] if "group" in table else [part or next(iter(self._triangles))] * len(table)
        periods = []
        for group, origin, age in zip(groups, table["origin"], table["development"], strict=True):
            triangle = self._triangles[group]
            date = triangle.valuation[triangle.origins.index(origin), triangle.ages.index(age)]
            periods.append(triangle.valuation_label(date))
        return table.assign(period=periods)

    def _build_findings(self) -> Iterable[Finding]:
        return self._collect_reserve_findings()

    def _finalize_projection(self, projection: Projection) -> Projection:
        group = projection.triangle.group
        replacements = get_premium_replacements(group, self._state.structure)
        findings = build_premium_findings(self._triangles[group], replacements)
        return super()._finalize_projection(replace(projection, findings=(*findings, *projection.findings)))

    @property
    def _whole_origins(self) -> bool:
        return not self._state.structure.get("part_year")

    @property
    def _has_strict_totals(self) -> bool:
        return bool(self._state.structure.get("strict_totals"))

    @property
    def _trusts_premium(self) -> bool:
        """A fit that was saved without premium screening used the original premiums, and reports them."""
        return super()._trusts_premium or "premium_replacements" not in self._state.structure


class BayesianReserveModel[Fit: BayesianReserveFit](BayesianModel[Triangles, Fit], OriginLevelModel):
    """A subclass extends `_build_structure`, and splits the result of `apply_premium_replacements`."""

    def _prepare_data(self, data: Any) -> Triangles:
        triangles = as_triangles(data)
        if self.closed:
            return self._remove_closed_origins(triangles)
        return triangles if self.late_start else reject_unexplained_origins(triangles)

    def _remove_closed_origins(self, triangles: Triangles) -> Triangles:
        """A model that gives such origins no exposure keeps them, with a reserve of zero."""
        return remove_closed_origins(triangles)

    def _build_structure(self, data: Triangles) -> Structure:
        """A fit that was saved without one of these keys is loaded without that adjustment."""
        replacements = {group: find_premium_replacements(triangle, self) for group, triangle in data.items()}
        return {
            "part_year": not self.whole_origins,
            "premium_replacements": {group: entries for group, entries in replacements.items() if entries},
            "strict_totals": True,
            "tail_refinement": asdict(RefinementRule()),
        }


def get_premium_replacements(group: str, structure: Structure) -> list[PremiumReplacement]:
    return [PremiumReplacement(*entry) for entry in structure.get("premium_replacements", {}).get(group, ())]


def apply_premium_replacements(data: Triangles, structure: Structure) -> Triangles:
    """Return the triangles with the premiums that the fit uses."""
    if not structure.get("premium_replacements"):
        return data
    triangles = [
        replace_premiums(triangle, get_premium_replacements(group, structure))
        for group, triangle in data.items()
    ]
    return Triangles(triangles, segments=data.segments, rejected=data.failures, companies=data.companies)
