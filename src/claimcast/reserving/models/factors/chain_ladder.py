"""The chain ladder."""

from dataclasses import dataclass

from claimcast.containers.triangle import Triangle
from claimcast.reserving.models.factors.fit import Development
from claimcast.reserving.models.factors.model import FactorModel
from claimcast.reserving.patterns.pattern import Pattern, compute_future_increments
from claimcast.reserving.patterns.selection import select_basis
from claimcast.reserving.patterns.trace import CalculationTrace
from claimcast.reserving.projection import Projection


@dataclass(frozen=True, kw_only=True)
class ChainLadder(FactorModel):
    """Develop each origin's latest amount by average link ratios.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> reserves = cc.ChainLadder(exclude_high=1, exclude_low=1, tail=1.01).fit(paid).reserves()
    """

    _name = "Chain ladder"

    def _develop_triangle(self, triangle: Triangle) -> Development:
        pattern = Pattern.from_triangle(select_basis(triangle, self), self)
        cumulative, _, findings = pattern.complete_triangle()
        expected = compute_future_increments(pattern.future, cumulative)
        projection = Projection(pattern.future, expected, findings=tuple(findings))
        return Development(projection, pattern, trace=CalculationTrace(pattern))
