"""A fit's observations and their replicates, with the test results and findings that follow from them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from claimcast.bayes.checks import design
from claimcast.bayes.checks.design import CheckSettings, Layout, Site
from claimcast.bayes.checks.scores import censor_observations, compute_normal_scores
from claimcast.bayes.checks.statistics import (
    CheckResult,
    check_cells_within_ages,
    check_patterns,
    check_shocks,
    check_zeros,
)
from claimcast.core.arrays import Floats
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list
from claimcast.core.messages import Message, Text
from claimcast.report.table_format import format_amount
from claimcast.stats.calibration import compute_pit

INTERVAL_PROBABILITIES = {"median": 0.5, "lower": 0.1, "upper": 0.9}
MAX_REPLICATE = 1e100
"""Replaces the overflows of a vague prior."""
MAX_REPORTED_ALIASES = 3

_HINT_KEYS = {design.GROUP_PERIOD: design.PERIOD, design.SHOCK: design.PERIOD}
_DEFAULT_HINTS = {design.CELL: "Check that figure.", design.PRIOR: "Check the data's unit, and the priors."}


class PredictiveComparison:
    """`observations` has label columns and `value`. `replicates` has the shape (sample, observation)."""

    def __init__(
        self,
        observations: pd.DataFrame,
        replicates: Floats,
        shocks: Mapping[Site, Floats],
        settings: CheckSettings,
    ) -> None:
        replicates = np.nan_to_num(replicates, nan=MAX_REPLICATE).clip(-MAX_REPLICATE, MAX_REPLICATE)
        self.observations, self.layout = observations, Layout(observations)
        self.observed = censor_observations(observations["value"].to_numpy(float), replicates)
        self._replicates, self._shocks, self._settings = replicates, shocks, settings
        self.scores = compute_normal_scores(self.observed, replicates)

    @cached_property
    def results(self) -> list[CheckResult]:
        """The results of the tests that need neither the prior nor the pointwise densities."""
        results = list(
            check_patterns(self.layout, self.scores, has_age_effects=self._settings.has_age_effects)
        )
        if self.layout.is_triangle:
            reported_rows = {row for result in results for row in result.rows}
            cells = check_cells_within_ages(self.layout, self.scores)
            results = [cell for cell in cells if cell.column not in reported_rows] + results
        return [*results, *check_shocks(self._shocks), check_zeros(self.observed, self._replicates)]

    def compute_intervals(self, prefix: str = "") -> dict[str, Floats]:
        """Return each observation's median and 80% interval, as columns whose names start with `prefix`."""
        quantiles = np.quantile(self._replicates, list(INTERVAL_PROBABILITIES.values()), axis=0)
        return {prefix + name: values for name, values in zip(INTERVAL_PROBABILITIES, quantiles, strict=True)}

    def compute_pit(self, rng: np.random.Generator) -> Floats:
        return compute_pit(self.observed, self._replicates, None, rng)

    def build_new_findings(self, existing: Iterable[Finding]) -> list[Finding]:
        """Return a finding for each significant result, except for a cell that one of `existing` locates."""
        locations = [finding.location for finding in existing]
        findings = []
        for result in self.results:
            is_duplicate = result.statistic == design.CELL and any(
                _is_same_cell(result.site.location, location) for location in locations
            )
            if result.is_significant and not is_duplicate:
                findings.append(self.build_finding(result))
        return findings

    def build_finding(self, result: CheckResult) -> Finding:
        finding = self._describe_result(result)
        sentences: list[Text] = [Message(t"Model check: {finding.message}")]
        if result.aliases:
            aliases = format_list([site.label for site in result.aliases], MAX_REPORTED_ALIASES)
            sentences.append(f"The data cannot distinguish this from a departure in {aliases}.")
        hint_key = _HINT_KEYS.get(result.statistic, result.statistic)
        if hint := self._settings.hints.get(hint_key, _DEFAULT_HINTS.get(hint_key)):
            sentences.append(hint)
        return replace(finding, message=Message.join(" ", sentences), location=result.site.location)

    def _describe_result(self, result: CheckResult) -> Finding:
        """Return the code and the first sentence of a significant result."""
        location, is_triangle = result.site.location, self.layout.is_triangle
        side = "above" if result.departure > 0 else "below"
        size = abs(result.departure)
        gap = f"about {size:.0%} {side}" if 0.01 < size < 0.5 else f"far {side}"
        match result.statistic:
            case design.CELL:
                cell = f"in {location.period}"
                if is_triangle:
                    cell = f"of origin {location.origin} at age {location.age}"
                value = format_amount(self.observations["value"].iloc[result.column])
                return Finding(
                    "check-cell",
                    f"the amount {cell} ({value}) lies further {side} the rest than chance explains.",
                )
            case design.PERIOD | design.GROUP_PERIOD:
                period = (
                    f"the diagonal of {location.period}" if is_triangle else f"the whole of {location.period}"
                )
                return Finding(
                    "check-period", f"{period} lies {gap} the trend of the other periods, beyond chance."
                )
            case design.STEP:
                return Finding(
                    "check-step",
                    f"from {location.period} the amounts lie {gap} the line of the earlier periods, a "
                    "step that is beyond chance.",
                )
            case design.CURVATURE:
                direction = "upwards" if result.departure > 0 else "downwards"
                return Finding(
                    "check-curvature",
                    f"from {result.site.label} the data curve {direction} from the model's trend, beyond "
                    f"chance: the first and the last periods lie {side} it. Growth has changed, or those "
                    "periods were disrupted.",
                )
            case design.AGE:
                return Finding("check-age", f"age {location.age} lies {gap} the fitted curve, beyond chance.")
            case design.NOISE:
                return Finding(
                    "check-noise", "this series varies more than the model allows, relative to the others."
                )
            case design.ZEROS:
                expected = np.median((self._replicates <= 0).sum(axis=1))
                return Finding(
                    "check-zeros",
                    f"the number of amounts of zero or less is {result.value:g}, and the model expects "
                    f"{expected:.0f}.",
                )
            case design.SHOCK:
                change = "rise" if result.value > 0 else "fall"
                return Finding(
                    "check-shock",
                    f"the shared {change} in {location.period} is an outlier among those of all periods.",
                )
            case design.COVERAGE:
                return Finding(
                    "check-coverage",
                    f"the leave-one-out 80% intervals cover only {result.value:.0%} of the observations.",
                )
        suffix = ", and this series lies furthest out" if location.scope else ""
        return Finding("check-prior", f"the data lie outside what the priors expect{suffix}.")


def _is_same_cell(cell: Location, other: Location) -> bool:
    """Return whether `other` has each label of `cell`, whose labels are text."""
    pairs = [(cell.origin, other.origin), (cell.age, other.age), (cell.period, other.period)]
    has_same_labels = all(label is None or label == str(other_label) for label, other_label in pairs)
    return has_same_labels and set(cell.scope) <= set(other.scope)
