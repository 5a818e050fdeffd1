"""Clark's growth curves (2003), the maximum likelihood counterpart of the Bayesian growth curve."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.messages import Option, column_option
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Boolean
from claimcast.inputs.triangles.reader import as_triangles
from claimcast.reserving.model import Abilities, PremiumModel, fit_groups
from claimcast.reserving.models.clark.checks import check_curve
from claimcast.reserving.models.clark.fit import ClarkFit, FittedCurve
from claimcast.reserving.models.clark.likelihood import CurveEstimate
from claimcast.reserving.part_year import remove_unexpired_part
from claimcast.reserving.patterns.curves import (
    CURVE_FORMULAS,
    CURVE_NAMES,
    check_to_age,
    declare_curve,
    declare_to_age,
    describe_curve_tail,
    extend_ages,
)
from claimcast.reserving.patterns.exposure import require_premium
from claimcast.reserving.screening.premium import (
    build_premium_findings,
    find_premium_replacements,
    replace_premiums,
)


@dataclass(frozen=True)
class Clark(PremiumModel):
    """A growth curve through each triangle's increments, by maximum likelihood, with its prediction error.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_motor"), cumulative=False)
        >>> totals = cc.Clark("weibull", to_age=30).fit(paid).totals()
    """

    curve: Literal["loglogistic", "weibull"] = declare_curve()
    to_age: float | None = declare_to_age()
    cape_cod: bool = parameter(
        Boolean(),
        "Give all origins one loss ratio on their premium. Otherwise each origin has a separate ultimate, "
        "which is Clark's LDF method.",
        default=False,
        label="Increments",
        kw_only=True,
    )

    abilities = Abilities(distribution=True, tail=True)

    def fit(
        self,
        data: Triangles | Triangle | pd.DataFrame,
        *,
        seed: int | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> ClarkFit:
        """Fit a curve to each triangle separately.

        Args:
            data: The triangles, or whatever `read_triangles` reads without options.
            seed: Unused, since nothing is random. Every model accepts it.
            executor: Where the groups are fitted. By default in this process, in sequence.
            progress: Show a progress bar while many groups are fitted. By default True.
        """
        triangles = as_triangles(data)
        check_to_age(self.to_age, triangles.values())
        if self.cape_cod and all(triangle.premium is None for triangle in triangles.values()):
            raise InputError(
                t"{Option('cape_cod')} needs premium. Name its column with {column_option('premium')}."
            )
        groups = fit_groups(self._fit_triangle, triangles, executor=executor, progress=progress)
        variant = f"{CURVE_NAMES[self.curve]}, Cape Cod" if self.cape_cod else CURVE_NAMES[self.curve]
        assumptions = self._describe_assumptions()
        return ClarkFit(self, triangles, groups, name=f"Clark ({variant})", assumptions=assumptions)

    def _fit_triangle(self, triangle: Triangle) -> FittedCurve:
        replacements = find_premium_replacements(triangle, self) if self.cape_cod else ()
        findings = list(build_premium_findings(triangle, replacements))
        triangle = replace_premiums(triangle, replacements)
        origin_count = len(triangle.origins)
        level_index = np.zeros(origin_count, dtype=np.int64) if self.cape_cod else np.arange(origin_count)
        estimate = CurveEstimate(triangle, self.curve, self._compute_exposure(triangle), level_index)

        ages = extend_ages(
            triangle,
            self.to_age,
            lambda ages: estimate.compute_shares(estimate.log_parameters, ages).cumsum(),
        )
        projection = estimate.build_projection(ages)
        findings += check_curve(estimate, projection, cape_cod=self.cape_cod)
        projection = replace(projection, findings=tuple(findings))
        exposed_share = projection.future.exposed_share
        if not self.whole_origins and (exposed_share < 1).any():
            projection = remove_unexpired_part(projection, estimate.build_projection(ages, exposed_share))
        return FittedCurve(projection, self._summarize_curve(estimate))

    def _compute_exposure(self, triangle: Triangle) -> Floats:
        paid = np.nansum(triangle.incremental, axis=1)
        if not self.cape_cod:
            return (paid > 0).astype(float)
        premium = require_premium(triangle)
        if paid[premium > 0].sum() <= 0:
            raise FitError("Nothing is paid on the origins that have premium, so there is no loss ratio.")
        return premium

    def _summarize_curve(self, estimate: CurveEstimate) -> dict[str, float]:
        omega, theta = np.exp(estimate.log_parameters)
        log_omega_sd, log_theta_sd = np.sqrt(np.diag(estimate.covariance)[-2:])
        row = {
            "omega": omega,
            "omega_sd": omega * log_omega_sd,
            "theta": theta,
            "theta_sd": theta * log_theta_sd,
        }
        if self.cape_cod:
            row["loss_ratio"] = estimate.ultimates.sum() / estimate.exposure.sum()
        return row | {"dispersion": estimate.dispersion, "degrees_of_freedom": estimate.degrees_of_freedom}

    def _describe_assumptions(self) -> dict[str, str]:
        level = "premium times one loss ratio" if self.cape_cod else "a separate ultimate"
        return {
            "Increments": f"Independent and over-dispersed Poisson. An origin pays {level} along the curve.",
            "Curve": f"{CURVE_FORMULAS[self.curve]}, at t years from the average date of loss.",
            "Distribution": "A lognormal with the prediction error as its sd. It assumes the curve's form.",
            "Tail": describe_curve_tail(self.to_age),
        }
