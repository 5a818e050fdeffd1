"""The predictive distribution of `MedicalTrend`, by year."""

from collections.abc import Iterator
from copy import copy
from typing import Self

import numpy as np
import pandas as pd

from claimcast.bayes.model import SINGLE_PART, FitState
from claimcast.core.arrays import Floats, Ints
from claimcast.core.findings import Finding
from claimcast.core.messages import Message
from claimcast.health.forecast.predictive import Predictive
from claimcast.health.periods import PRICING_HORIZON
from claimcast.health.trend import checks, report
from claimcast.health.trend.design import TrendDesign
from claimcast.health.trend.paths import PathSimulator


class TrendPredictive(Predictive):
    """A year's claim is the average over its periods, weighted by their exposure."""

    title, hints = "Medical trend", checks.MODEL_CHECK_HINTS

    def __init__(self, state: FitState) -> None:
        self._design: TrendDesign = state.parts[SINGLE_PART]
        self._posterior = state.runs[SINGLE_PART].posterior
        self._paths = PathSimulator(self._design, self._posterior, state.request.seed)
        self._steps_per_row = self._design.per_year
        self.products, self.correlation = self._design.products, self._design.correlation.means

    @property
    def disrupted_steps(self) -> list[int]:
        return self._design.disrupted_steps

    def with_period_steps(self) -> Self:
        predictive = copy(self)
        predictive._steps_per_row = 1
        return predictive

    def compute_trend(self, product: str, years: Ints) -> Floats:
        steps = self._expand_steps(years)
        return self._paths.compute_trend(product, steps.ravel()).reshape(*steps.shape, -1).mean(axis=1)

    def compute_moments(self, product: str, years: Ints) -> tuple[Floats, Floats]:
        moments = [
            self._paths.compute_moments(product, steps, self._compute_weights(product, steps))
            for steps in self._expand_steps(years)
        ]
        return np.array([mean for mean, _ in moments]), np.array([variance for _, variance in moments])

    def draw_claims(self, product: str, years: Ints) -> Floats:
        steps = self._expand_steps(years)
        claims = self._paths.draw_claims(product, steps.ravel()).reshape(*steps.shape, -1)
        return (self._compute_weights(product, steps)[..., None] * claims).sum(axis=1)

    def draw_shared_growth(self) -> Floats:
        return self._paths.draw_shared_growth(self._design.last_year + PRICING_HORIZON)

    def simulate_replicates(self, rng: np.random.Generator) -> Floats:
        return self._paths.simulate_replicates(rng)

    def simulate_loo_replicates(self, rng: np.random.Generator) -> Floats:
        return self._paths.simulate_loo_replicates(rng)

    def build_findings(self, forecast: pd.DataFrame) -> Iterator[Finding]:
        return checks.check_fit(self._design, self._posterior, self._paths.effect_draws)

    def describe_assumptions(self) -> dict[str, str]:
        return report.describe_assumptions(self._design)

    def build_notes(self) -> Iterator[str | Message]:
        return report.build_notes(self._design, self._posterior, self._paths.effect_draws)

    def _expand_steps(self, years: Ints) -> Ints:
        """Return the steps of each year, in the shape (year, period)."""
        return years[:, None] * self._steps_per_row + np.arange(self._steps_per_row)

    def _compute_weights(self, product: str, steps: Ints) -> Floats:
        exposure = self._design.get_exposure(product, steps)
        return exposure / exposure.sum(axis=-1, keepdims=True)
