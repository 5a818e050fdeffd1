"""The expected loss methods: Bornhuetter-Ferguson, Benktander and Cape Cod."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option, column_option
from claimcast.core.parameters import parameter
from claimcast.core.value_types import ByLabel, Integer, Number
from claimcast.reserving.future import FutureCells
from claimcast.reserving.model import PremiumModel
from claimcast.reserving.models.factors.fit import Development
from claimcast.reserving.models.factors.model import FactorModel
from claimcast.reserving.patterns.exposure import require_premium
from claimcast.reserving.patterns.pattern import Pattern, compute_factors_to_ultimate
from claimcast.reserving.patterns.selection import match_label, select_basis
from claimcast.reserving.patterns.trace import CalculationTrace, LossExpectation
from claimcast.reserving.projection import Projection
from claimcast.reserving.screening.premium import (
    build_premium_findings,
    find_premium_replacements,
    replace_premiums,
)

MAX_PLAUSIBLE_LOSS_RATIO = 5
MAX_ACTUAL_TO_EXPECTED = 8
"""A ratio of actual to expected amounts beyond this, or its inverse, suggests different units."""
MAX_ITERATIONS = 1000


@dataclass(frozen=True, kw_only=True)
class _ExpectedLossModel(FactorModel, PremiumModel):
    """The reserve is an expected ultimate times the share that is not yet developed."""

    @abstractmethod
    def _compute_loss_ratios(self, future: FutureCells, premium: Floats, developed_share: Floats) -> Floats:
        """Return the expected loss ratio of each origin."""

    def _select_origins_needing_premium(self, future: FutureCells) -> Bools:
        return future.cells[:, -1]

    def _select_reserved_origins(self, future: FutureCells, premium: Floats) -> Bools:
        return premium > 0

    def _revise_ultimates(self, future: FutureCells, ultimates: Floats, developed_share: Floats) -> Floats:
        """Return the ultimates to which the undeveloped share is applied, from the prior `ultimates`."""
        return ultimates

    def _build_expectation(self, premium: Floats, loss_ratios: Floats) -> LossExpectation:
        return LossExpectation(premium, loss_ratios)

    def _check_data(self, triangles: Triangles) -> None:
        super()._check_data(triangles)
        if all(triangle.premium is None for triangle in triangles.values()):
            raise InputError(t"{self._name} needs premium. Name its column with {column_option('premium')}.")

    def _develop_triangle(self, triangle: Triangle) -> Development:
        replacements = find_premium_replacements(triangle, self)
        findings = list(build_premium_findings(triangle, replacements))
        triangle = replace_premiums(triangle, replacements)
        pattern = Pattern.from_triangle(select_basis(triangle, self), self)
        future = pattern.future
        premium = require_premium(triangle, self._select_origins_needing_premium(future))

        is_reserved = self._select_reserved_origins(future, premium)
        factors, factor_findings = pattern.require_factors(is_reserved)
        if not factors.all():
            raise FitError(
                t"The factor from age {triangle.ages[factors.argmin()]} is zero, so there is no payment "
                t"pattern. Select one with {Option('factors')}."
            )
        cumulative_shares = np.append(0, 1 / compute_factors_to_ultimate(factors))
        developed_share = cumulative_shares[future.latest_age_index + 1]
        loss_ratios = self._compute_loss_ratios(future, premium, developed_share)
        ultimates = self._revise_ultimates(future, premium * loss_ratios, developed_share)

        findings += factor_findings
        findings += _check_unreserved_origins(future, is_reserved)
        findings += _check_loss_ratios(future, premium, loss_ratios, developed_share)
        projection = Projection(
            future,
            np.outer(ultimates, np.diff(cumulative_shares))[future.cells],
            origin_columns={"expected_loss_ratio": loss_ratios},
            findings=tuple(findings),
            expected_paid=ultimates * developed_share,
        )
        trace = CalculationTrace(pattern, self._build_expectation(premium, loss_ratios))
        return Development(projection, pattern, trace=trace)


def _check_unreserved_origins(future: FutureCells, is_reserved: Bools) -> Iterator[Finding]:
    rows = np.flatnonzero(future.cells.any(axis=1) & ~is_reserved & (future.paid != 0))
    origins = [future.triangle.origins[row] for row in rows.tolist()]
    if origins:
        yield Finding(
            "origin-without-premium",
            f"Origin {format_list(origins)} has payments but no premium, and gets a reserve of zero.",
            location=Location(origin=origins[0]),
        )


def _check_loss_ratios(
    future: FutureCells, premium: Floats, loss_ratios: Floats, developed_share: Floats
) -> Iterator[Finding]:
    if (loss_ratios > MAX_PLAUSIBLE_LOSS_RATIO).any() or (loss_ratios < 0).any():
        yield Finding(
            "expected-loss-ratio-out-of-range",
            f"The expected loss ratio is outside 0 to {MAX_PLAUSIBLE_LOSS_RATIO:.0%}. That is valid if it is "
            "a cost for each unit of exposure. Otherwise check the units: 0.7 means 70%.",
        )
    is_known = np.isfinite(loss_ratios * future.paid)
    actual = future.paid[is_known].sum()
    expected = (premium * loss_ratios * developed_share)[is_known].sum()
    is_plausible = expected / MAX_ACTUAL_TO_EXPECTED <= actual <= expected * MAX_ACTUAL_TO_EXPECTED
    if actual > 0 and expected > 0 and not is_plausible:
        yield Finding(
            "expected-loss-mismatch",
            f"The amounts to date are {actual / expected:.3g} times what the premium and the loss ratio "
            "imply. Check that premium and claims are in the same unit.",
        )


@dataclass(frozen=True)
class BornhuetterFerguson(_ExpectedLossModel):
    """Premium times an expected loss ratio, times the chain ladder's undeveloped share.

    Example:
        >>> insurers = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997)
        >>> totals = cc.BornhuetterFerguson(0.7).fit(insurers).totals()
    """

    loss_ratio: float | Mapping[object, float] = parameter(
        ByLabel("origin", Number(at_least=0)),
        "The expected ultimate over the premium, such as 0.7, for all origins or for each open origin. "
        "Cape Cod estimates it instead.",
        label="Expected loss ratio",
    )

    _name = "Bornhuetter-Ferguson"

    def _check_data(self, triangles: Triangles) -> None:
        super()._check_data(triangles)
        for origin in self.loss_ratio if isinstance(self.loss_ratio, Mapping) else ():
            if not any(match_label(origin, triangle.origins).any() for triangle in triangles.values()):
                raise InputError(t"There is no origin {origin}. Remove it from {Option('loss_ratio')}.")

    def _compute_loss_ratios(self, future: FutureCells, premium: Floats, developed_share: Floats) -> Floats:
        origins = future.triangle.origins
        if not isinstance(self.loss_ratio, Mapping):
            return np.full(len(origins), float(self.loss_ratio))
        loss_ratios = np.full(len(origins), np.nan)
        for origin, loss_ratio in self.loss_ratio.items():
            loss_ratios[match_label(origin, origins)] = loss_ratio
        missing_rows = np.flatnonzero(np.isnan(loss_ratios) & future.cells.any(axis=1)).tolist()
        if missing_rows:
            missing_origins = format_list(origins[row] for row in missing_rows)
            raise FitError(t"{Option('loss_ratio')} lacks the origins {missing_origins}. Add them.")
        return loss_ratios

    def _describe_assumptions(self) -> dict[str, str]:
        ratio = self.loss_ratio
        text = "Given by origin." if isinstance(ratio, Mapping) else f"{ratio:.2%} of premium."
        return super()._describe_assumptions() | {"Expected loss ratio": text}


@dataclass(frozen=True)
class Benktander(BornhuetterFerguson):
    """Iterated Bornhuetter-Ferguson: each iteration takes the previous ultimate as its expectation.

    Two iterations weight the chain ladder's reserve by the developed share, and Bornhuetter-Ferguson's by
    the rest.

    Example:
        >>> insurers = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997)
        >>> totals = cc.Benktander(0.7).fit(insurers).totals()
    """

    iterations: int = parameter(
        Integer(at_least=1, at_most=MAX_ITERATIONS),
        "One iteration is Bornhuetter-Ferguson, and many approach the chain ladder.",
        default=2,
        label="Iterations",
        kw_only=True,
    )

    _name = "Benktander"

    def _select_reserved_origins(self, future: FutureCells, premium: Floats) -> Bools:
        return (premium > 0) | ((future.paid != 0) & (self.iterations > 1))

    def _revise_ultimates(self, future: FutureCells, ultimates: Floats, developed_share: Floats) -> Floats:
        for _ in range(self.iterations - 1):
            ultimates = future.require_paid() + (1 - developed_share) * ultimates
        return ultimates

    def _build_expectation(self, premium: Floats, loss_ratios: Floats) -> LossExpectation:
        return LossExpectation(premium, loss_ratios, self.iterations)


@dataclass(frozen=True, kw_only=True)
class CapeCod(_ExpectedLossModel):
    """Bornhuetter-Ferguson with an estimated loss ratio: the amounts to date over the used-up premium.

    Example:
        >>> insurers = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997)
        >>> reserves = cc.CapeCod(trend=0.02, decay=0.75).fit(insurers).reserves()
    """

    trend: float = parameter(
        Number(above=-0.5, below=1, is_fraction=True),
        "The yearly growth of the loss ratio from origin to origin, such as 0.03.",
        default=0,
        label="Expected loss ratio",
    )
    decay: float = parameter(
        Number(at_least=0, at_most=1),
        "The weight, in one origin's loss ratio, of an origin a year away. 1 weights all origins equally, "
        "and 0 gives the chain ladder.",
        default=1,
        label="Expected loss ratio",
    )

    _name = "Cape Cod"

    def _select_origins_needing_premium(self, future: FutureCells) -> Bools:
        return np.ones(len(future.paid), dtype=bool)

    def _compute_loss_ratios(self, future: FutureCells, premium: Floats, developed_share: Floats) -> Floats:
        is_known, years = np.isfinite(future.paid), future.triangle.origin_years
        if premium[is_known] @ developed_share[is_known] <= 0:
            raise FitError("No origin has both premium and a known amount paid, so there is no loss ratio.")
        year_differences = np.subtract.outer(years, years[is_known])
        weights = self.decay ** np.abs(year_differences)
        used_up_premium = weights @ (premium * developed_share)[is_known]
        is_undefined = (used_up_premium <= 0) & (premium > 0) & future.cells.any(axis=1)
        if is_undefined.any():
            raise FitError(
                t"Origin {future.triangle.origins[is_undefined.argmax()]} has no amount from which to "
                t"estimate its loss ratio. Give {Option('decay')} above 0."
            )
        trended_amounts = (weights * (1 + self.trend) ** year_differences) @ future.paid[is_known]
        return divide_or_default(trended_amounts, used_up_premium, 0)

    def _build_expectation(self, premium: Floats, loss_ratios: Floats) -> LossExpectation:
        return LossExpectation(premium, loss_ratios, trend_and_decay=(self.trend, self.decay))

    def _describe_assumptions(self) -> dict[str, str]:
        text = "One for all origins of a triangle: the amount paid over the premium used up."
        if self.trend or self.decay != 1:
            text = (
                f"The amounts to date, brought to each origin's level at {100 * self.trend:g}% a year, "
                f"over the premium used up. An origin's weight is multiplied by {self.decay:g} a year away."
            )
        return super()._describe_assumptions() | {"Expected loss ratio": text}
