"""The inputs from which a factor method computes its ultimates, for a workbook to repeat as formulas."""

from dataclasses import dataclass

from claimcast.core.arrays import Floats
from claimcast.reserving.patterns.pattern import Pattern


@dataclass(frozen=True, eq=False)
class LossExpectation:
    """The inputs of Bornhuetter-Ferguson, Benktander and Cape Cod other than the factors."""

    premium: Floats
    loss_ratios: Floats
    iterations: int = 1
    trend_and_decay: tuple[float, float] | None = None
    """Set for Cape Cod, whose loss ratios follow from the factors."""


@dataclass(frozen=True, eq=False)
class CalculationTrace:
    pattern: Pattern
    expectation: LossExpectation | None = None
    """None where an ultimate is the latest amount times the factors."""
