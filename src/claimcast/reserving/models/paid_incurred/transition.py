"""The dependence of a cell on its opening case reserve.

The effects give every payment and case reserve a steady mean. The *strength* of a case reserve is its ratio
to that mean, to a power slightly below 1. A share of the next payment, and of the next case reserve, is
proportional to the strength.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from claimcast.core.arrays import Floats, Ints
from claimcast.reserving.models.paid_incurred.assumptions import CaseAssumptions, CaseStructure
from claimcast.reserving.models.runoff.grid import Grid


class Transition(NamedTuple):
    """The log odds of the dependent shares are by age, and exclude the trust effects."""

    payment_log_odds: Floats
    case_log_odds: Floats
    step_years: float
    """The scaled years from one age to the next, at most 1."""
    payment_power: float
    drawdown: float

    @classmethod
    def from_grid(cls, model: CaseAssumptions, grid: Grid, structure: CaseStructure) -> Self:
        step_years = min(grid.pace * np.diff(grid.age_months).min(initial=12) / 12, 1)
        log_ages = np.log(grid.scaled_ages / structure.middle_age)
        return cls(
            payment_log_odds=logit(model.case_weight) + model.case_weight_slope * log_ages,
            case_log_odds=logit(model.persistence) + model.persistence_slope * log_ages - np.log(step_years),
            step_years=float(step_years),
            payment_power=model.case_power,
            drawdown=model.drawdown,
        )

    @property
    def case_power(self) -> float:
        """The power with which a year of short steps attenuates a strength as one yearly step does."""
        return float(self.payment_power**self.step_years)

    def compute_log_decay(self, trust: Floats | float = 0.0) -> Floats:
        """Return the log share of an initial deviation that remains, by age and any draws of `trust`."""
        return np.log(self.case_power * expit(np.add.outer(self.case_log_odds, trust))).cumsum(axis=0)


def compute_carryover(log_decay: Floats, opening_ages: Ints, age: Ints | int) -> Floats:
    """Return the share of a deviation at `opening_ages` that remains at the start of `age`, or 0 for -1."""
    shares = np.exp(log_decay[np.maximum(age - 1, 0)] - log_decay[np.maximum(opening_ages, 0)])
    return np.where(opening_ages >= 0, shares.T, 0).T


def blend_strength(weight: Floats, strength: Floats) -> Floats:
    """Return the weighted mean of `strength` and 1."""
    return 1 + weight * (strength - 1)


def compute_log_drawdown(case_mean: Floats, payment_mean: Floats, payment: Floats, drawdown: float) -> Floats:
    """Return the log of the factor on `case_mean` where the cell's `payment` differs from `payment_mean`."""
    return drawdown * np.log((case_mean + payment_mean) / (case_mean + np.maximum(payment, 0)))
