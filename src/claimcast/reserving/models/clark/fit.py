"""The result of Clark's method."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from claimcast.containers.triangle import Triangles
from claimcast.core.findings import Failure
from claimcast.report.content import Report, Table
from claimcast.reserving.direct import DirectFit
from claimcast.reserving.projection import Projection


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """One group's projection, and its row of the `summary` table."""

    projection: Projection
    summary: Mapping[str, float]


class ClarkFit(DirectFit):
    """The result of `Clark().fit(paid)`: a `ReserveFit` with lognormal quantiles, and each group's curve.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_motor"), cumulative=False)
        >>> curve = cc.Clark().fit(paid).summary()
    """

    def __init__(
        self,
        model: object,
        triangles: Triangles,
        groups: Mapping[str, FittedCurve | Failure],
        *,
        name: str,
        assumptions: Mapping[str, str],
    ) -> None:
        self._curves = {group: curve for group, curve in groups.items() if isinstance(curve, FittedCurve)}
        outcomes = {
            group: outcome if isinstance(outcome, Failure) else outcome.projection
            for group, outcome in groups.items()
        }
        super().__init__(model, triangles, outcomes, name=name, assumptions=assumptions)

    def summary(self) -> pd.DataFrame:
        """Return each group's `omega` and `theta`, in years, their standard errors, and the dispersion.

        With `cape_cod=True` the table also has the `loss_ratio` at an infinite age.
        """
        return pd.DataFrame([{"group": group, **curve.summary} for group, curve in self._curves.items()])

    def _build_report(self) -> Report:
        report = super()._build_report()
        table = Table(self.summary(), "The curve, with theta in years", brief=len(self._curves) == 1)
        return replace(report, tables={**report.tables, "curve": table})
