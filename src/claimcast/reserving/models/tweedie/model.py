"""Tweedie models of increments: over-dispersed Poisson, compound Poisson and gamma."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Literal

import pandas as pd

from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.parameters import parameter
from claimcast.core.seeds import resolve_seed
from claimcast.core.value_types import Choice, Number, OneOf
from claimcast.inputs.triangles.reader import as_triangles
from claimcast.reserving.model import Abilities, ReserveModel, fit_groups
from claimcast.reserving.models.tweedie.checks import check_glm
from claimcast.reserving.models.tweedie.fit import FittedGlm, TweedieFit
from claimcast.reserving.models.tweedie.glm import Glm
from claimcast.reserving.models.tweedie.power import PowerProfile
from claimcast.reserving.part_year import remove_unexpired_part


@dataclass(frozen=True)
class Tweedie(ReserveModel):
    """Independent increments with mean exp(c + a[origin] + b[age]) and variance dispersion * mean^power.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> totals = cc.Tweedie(1.5).fit(paid).totals()
    """

    power: float | Literal["estimate"] = parameter(
        OneOf(Number(at_least=1, at_most=2), Choice("estimate")),
        "The variance power, from 1 (over-dispersed Poisson) to 2 (gamma), or an estimate for each triangle.",
        default=1,
        label="Variance",
    )

    abilities = Abilities(distribution=True, bootstrap=True, one_year=True)

    def fit(
        self,
        data: Triangles | Triangle | pd.DataFrame,
        *,
        seed: int | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> TweedieFit:
        """Fit by quasi-likelihood, with the analytic error.

        Args:
            data: The triangles, or whatever `read_triangles` reads without options.
            seed: The default seed of the result's `bootstrap`. Nothing else is random.
            executor: Where the groups are fitted. By default in this process, in sequence.
            progress: Show a progress bar while many groups are fitted. By default True.
        """
        triangles = as_triangles(data)
        groups = fit_groups(self._fit_triangle, triangles, executor=executor, progress=progress)
        seed = None if seed is None else resolve_seed(seed)
        return TweedieFit(self, triangles, groups, power=self.power, seed=seed)

    def _fit_triangle(self, triangle: Triangle) -> FittedGlm:
        profile = PowerProfile.from_triangle(triangle) if self.power == "estimate" else None
        glm = Glm.fit(triangle, profile.estimate if profile else float(self.power))
        projection = replace(glm.build_projection(), findings=tuple(check_glm(glm, profile)))
        exposed_share = glm.future.exposed_share
        if not self.whole_origins and (exposed_share < 1).any():
            projection = remove_unexpired_part(projection, glm.build_projection(exposed_share))
        return FittedGlm(glm.copy_without_cache(), projection, profile)
