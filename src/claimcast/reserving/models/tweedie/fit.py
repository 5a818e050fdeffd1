"""The result of a Tweedie model."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from claimcast.containers.triangle import Triangles
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure
from claimcast.core.lazy_types import Axes
from claimcast.core.messages import Option
from claimcast.core.seeds import resolve_seed
from claimcast.core.validation import check_choice, check_number, check_replicates
from claimcast.report import style
from claimcast.report.charts import get_or_create_axes
from claimcast.report.content import Plot, Report, Table
from claimcast.reserving.direct import DirectFit
from claimcast.reserving.models.tweedie.bootstrap import Bootstrap, Replicates
from claimcast.reserving.models.tweedie.glm import Glm
from claimcast.reserving.models.tweedie.power import POWER_GRID, PowerProfile
from claimcast.reserving.projection import Projection
from claimcast.reserving.report.plots import format_group_suffix
from claimcast.reserving.tables import stack_groups

POWER_INTERVAL = 0.95


@dataclass(frozen=True, eq=False)
class FittedGlm:
    """One group's GLM, with its analytic projection."""

    glm: Glm
    analytic: Projection
    profile: PowerProfile | None


class TweedieFit(DirectFit):
    """The result of `Tweedie().fit(paid)`: a `ReserveFit` with the analytic prediction error.

    Its quantiles are lognormal until `bootstrap` simulates them. `summary` gives the power and dispersion.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> table = cc.Tweedie().fit(paid).bootstrap(2000, seed=1).quantile(0.95)
    """

    def __init__(
        self,
        model: object,
        triangles: Triangles,
        groups: Mapping[str, FittedGlm | Failure],
        *,
        power: float | str,
        seed: int | None,
        bootstrap: Bootstrap | None = None,
        replicates: Mapping[str, Replicates] | None = None,
    ) -> None:
        self._power = power
        self._groups, self._bootstrap, self._replicates = groups, bootstrap, replicates or {}
        self._fitted = {group: fitted for group, fitted in groups.items() if isinstance(fitted, FittedGlm)}
        outcomes = {group: self._build_outcome(group) for group in groups}
        power_text = "estimated power" if isinstance(power, str) else f"power {power:g}"
        name = f"Tweedie, {power_text}"
        distribution = "A lognormal with the analytic prediction error as its sd."
        if bootstrap:
            name += ", thesis bootstrap" if bootstrap.is_thesis else ", bootstrap"
            distribution = (
                f"{bootstrap.replicate_count:,} replicates of the {bootstrap.method} two-stage bootstrap."
            )
        assumptions = {
            "Increments": "Independent, with one level for each origin and one for each age.",
            "Variance": f"The dispersion times a power of the mean ({power_text}).",
            "Distribution": distribution,
            "Tail": "None: payments end at the last age.",
        }
        super().__init__(model, triangles, outcomes, name=name, assumptions=assumptions, seed=seed)

    def _build_outcome(self, group: str) -> Projection | Failure:
        fitted = self._groups[group]
        if isinstance(fitted, Failure):
            return fitted
        if self._bootstrap is None:
            return fitted.analytic
        try:
            return self._bootstrap.build_projection(fitted.glm, fitted.analytic, self._replicates[group])
        except FitError as error:
            return Failure.from_error(error)

    def bootstrap(
        self,
        replicates: int = 10_000,
        *,
        seed: int | None = None,
        method: Literal["standard", "thesis"] = "standard",
        executor: Executor | None = None,
        progress: bool = True,
    ) -> TweedieFit:
        """Return the same reserves, with a simulated distribution.

        Args:
            replicates: The number of pseudo-triangles, by default 10,000.
            seed: By default the fit's, or else one is drawn and recorded.
            method: "standard" (the default), or "thesis" for Pikanen's narrower form.
            executor: Where the replicates are drawn. By default in this process.
            progress: Show a bar for a long run. By default True.
        """
        replicates = check_replicates(replicates)
        check_choice("method", method, ("standard", "thesis"))
        seed = resolve_seed(self.provenance.seed if seed is None else seed)
        bootstrap = Bootstrap(method, replicates, seed)
        glms = {group: fitted.glm for group, fitted in self._fitted.items()}
        draws = bootstrap.run(glms, executor, progress)
        return TweedieFit(
            self.model,
            self._triangles,
            self._groups,
            power=self._power,
            seed=seed,
            bootstrap=bootstrap,
            replicates=draws,
        )

    def summary(self, *, interval: float = POWER_INTERVAL) -> pd.DataFrame:
        """Return each group's power and dispersion, an estimated power's interval and a bootstrap's counts.

        Args:
            interval: The confidence level of an estimated power's interval, by default 0.95.
        """
        check_number("interval", interval, above=0, below=1)
        rows = []
        for group, fitted in self._fitted.items():
            row: dict[str, object] = {"group": group, "power": fitted.glm.power}
            if fitted.profile:
                row["lower"], row["upper"] = fitted.profile.compute_interval(interval)
            row |= {"dispersion": fitted.glm.dispersion, "degrees_of_freedom": fitted.glm.degrees_of_freedom}
            if self._bootstrap:
                row["replicates"] = self._bootstrap.replicate_count
                row["negatives"] = self._replicates[group].negative_count
                row["redrawn"] = self._replicates[group].redraw_count
            rows.append(row)
        return pd.DataFrame(rows)

    def residuals(self) -> pd.DataFrame:
        """Return one row for each known increment, with its fitted mean and its residuals.

        `period` is the calendar period of the payment. `pearson` is (observed - fitted) / fitted^(power / 2).
        `residual` is that over the root of dispersion * (1 - leverage), and so has a variance near 1. A cell
        with a leverage of 1, such as a corner, is fitted exactly and has none.

        Example:
            >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
            >>> largest = cc.Tweedie(1.5).fit(paid).residuals().nlargest(3, "residual")
        """
        return stack_groups(
            {
                group: fitted.glm.copy_without_cache().build_residual_columns()
                for group, fitted in self._fitted.items()
            }
        )

    @style.with_plot_style
    def plot_power(self, group: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the profile log likelihood of the power, with its 95% interval.

        Args:
            group: The group, if there are several.
            ax: Axes to draw on. By default new ones.
        """
        name = self._get_projection(group).triangle.group
        profile = self._fitted[name].profile
        if profile is None:
            raise InputError(t"A fixed power has no profile. Fit with {Option('power', 'estimate')}.")
        ax = get_or_create_axes(ax)
        powers, log_likelihood = profile.interpolate()
        ax.axvspan(
            *profile.compute_interval(POWER_INTERVAL), color=style.SKY, alpha=0.3, label="95% interval"
        )
        ax.plot(powers, log_likelihood - np.max(log_likelihood))
        ax.plot(profile.estimate, 0, "o", color=style.VERMILION, label=f"Estimate: {profile.estimate:.2f}")
        ax.set(xlabel="Power", ylabel="Log likelihood less its maximum", xlim=(1, 2.02))
        ax.set_title(f"Profile likelihood of the power{format_group_suffix(name)}")
        ax.legend(loc="lower center")
        return ax

    def _build_report(self) -> Report:
        report = super()._build_report()
        plots = dict(report.plots)
        if self._power == "estimate":
            search_range = f"{POWER_GRID[0]:g} to {POWER_GRID[-1]:g}"
            caption = f"Power, with its 95% interval within {search_range}, and dispersion"
            table = Table(self.summary(), caption, brief=True)
            plot_profile = partial(self.plot_power, self._largest_group)
            plots["power"] = Plot(plot_profile, "Profile likelihood of the power")
        else:
            table = Table(self.summary(), "Power and dispersion", brief=len(self._fitted) == 1)
        return replace(report, tables={**report.tables, "tweedie": table}, plots=plots)
