"""The interface between a fitted inflation model and `InflationFit`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

import numpy as np
import pandas as pd

from claimcast.core.arrays import Floats, Ints
from claimcast.core.findings import Finding
from claimcast.core.messages import Message


class Predictive(Protocol):
    """A predictive distribution of claims per person, in the user's currency and the shape (year, draw)."""

    title: str
    products: Sequence[str]
    """The products that have a forecast."""
    correlation: dict[str, float]
    """rho, lam and any iota, for a classical method with the same error structure."""
    hints: Mapping[str, Message]
    """What to do about a finding of the model check, by its statistic."""

    @property
    def disrupted_steps(self) -> Sequence[int]:
        return ()

    def compute_trend(self, product: str, years: Ints) -> Floats: ...

    def compute_moments(self, product: str, years: Ints) -> tuple[Floats, Floats]:
        """Return the mean and the variance of the claim in future `years`, given the parameters."""

    def draw_claims(self, product: str, years: Ints) -> Floats:
        """Return future claims. Draws are joint over all products and years, whichever are requested."""

    def with_period_steps(self) -> Predictive:
        """Return this distribution with methods that take steps (see `health.periods`) instead of years."""
        return self

    def draw_shared_growth(self) -> Floats | None:
        """Return the log growth of all products up to the pricing year, if the model has shared shocks."""
        return None

    def simulate_replicates(self, rng: np.random.Generator) -> Floats:
        """Return replicates of the observations, in the shape (draw, observation)."""

    def simulate_loo_replicates(self, rng: np.random.Generator) -> Floats:
        """Return each replicate given the product's other observations, as in the pointwise likelihood."""

    def build_findings(self, forecast: pd.DataFrame) -> Iterable[Finding]:
        """Return the model's findings about a fit to data, given the `forecast` for the pricing year."""

    def describe_assumptions(self) -> dict[str, str]: ...

    def build_notes(self) -> Iterable[str | Message]: ...
