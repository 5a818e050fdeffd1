"""The Munich chain ladder of Quarg and Mack (2004)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Finding, Location, deduplicate_findings
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option, column_option
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Number
from claimcast.reserving.models.factors.fit import Development
from claimcast.reserving.models.factors.incurred import check_incurred_amounts
from claimcast.reserving.models.factors.model import FactorModel
from claimcast.reserving.patterns.pattern import ROUNDING_TOLERANCE, Pattern, compute_future_increments
from claimcast.reserving.patterns.selection import has_incurred
from claimcast.reserving.patterns.variance import LinkRatioVariance
from claimcast.reserving.projection import Projection

BASES = ("paid", "incurred")
MAX_OVERSHOOT = 0.25
"""The distance beyond both chain ladder ultimates that gets a warning, as a share of the larger."""
MIN_CORRELATION_Z = -2


@dataclass(frozen=True, kw_only=True)
class MunichChainLadder(FactorModel):
    """Chain ladders of paid and of incurred amounts, each corrected by the origin's ratio of the two.

    An origin with a low ratio of paid to incurred gets higher paid factors and lower incurred ones, as far
    as the data support that. `basis` says which ultimate gives the reserve, and to which triangle `factors`
    and `tail` apply. The selection of link ratios applies to both, and averages are volume-weighted.

    Example:
        >>> nan = float("nan")
        >>> paid = [[40, 70, 85, 90], [50, 80, 99, nan], [45, 84, nan, nan], [60, nan, nan, nan]]
        >>> incurred = [[80, 90, 92, 93], [85, 99, 106, nan], [98, 110, nan, nan], [110, nan, nan, nan]]
        >>> both = cc.Triangle.from_array(paid, cumulative=True, incurred=incurred)
        >>> reserves = cc.MunichChainLadder().fit(both).reserves()
    """

    last_sigma: float | None = parameter(
        Number(at_least=0),
        "Mack's sigma for an age with one link ratio, in both triangles. Its unit is the square root of the "
        "currency.",
        default=None,
        default_text="by Mack's rule",
        label="Correction",
    )

    _name = "Munich chain ladder"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.average != "volume":
            raise InputError(
                t"The Munich chain ladder needs volume-weighted factors. Omit {Option('average')}."
            )

    def _check_data(self, triangles: Triangles) -> None:
        if not any(map(has_incurred, triangles.values())):
            raise InputError(
                t"The Munich chain ladder needs incurred amounts as well as paid amounts. "
                t"Name their column with {column_option('incurred')}."
            )
        super()._check_data(triangles)

    def _develop_triangle(self, triangle: Triangle) -> Development:
        if not has_incurred(triangle):
            raise FitError("There are no incurred amounts. Add them, or use the chain ladder.")
        triangles = (triangle, triangle.of_incurred())
        averages_only = replace(self, factors={}, tail=None, tail_ages=None, tail_years=None)
        patterns = [
            Pattern.from_triangle(amounts, self if basis == self.basis else averages_only)
            for basis, amounts in zip(BASES, triangles, strict=True)
        ]
        age_count = len(triangle.ages)
        paid_cells, incurred_cells = (pattern.future.cells[:, :age_count] for pattern in patterns)
        is_mismatched = (paid_cells != incurred_cells).any(axis=1)
        if is_mismatched.any():
            raise FitError(
                f"The paid and the incurred amounts of origin {triangle.origins[is_mismatched.argmax()]} end "
                "at different ages. Add the missing one."
            )
        ladders = [
            _CorrectedLadder.from_pattern(pattern, other.cumulative, self.last_sigma)
            for pattern, other in zip(patterns, reversed(triangles), strict=True)
        ]
        completed = _complete_triangles(ladders, paid_cells)
        last_age_amounts = completed[:, :, -1]

        index = BASES.index(self.basis)
        future, ladder = patterns[index].future, ladders[index]
        tail = np.outer(last_age_amounts[index], ladder.factors[age_count - 1 :].cumprod())
        ultimates = last_age_amounts * (1 if self.whole_origins else future.exposed_share)
        origin_columns, total_columns = {}, {}
        for basis, values in zip(BASES, ultimates, strict=True):
            origin_columns[f"{basis}_ultimate"] = values
            total_columns[f"{basis}_ultimate"] = values.sum()
        total_columns["lambda_paid"] = ladders[0].correlation
        total_columns["lambda_incurred"] = ladders[1].correlation
        projection = Projection(
            future,
            compute_future_increments(future, np.c_[completed[index], tail]),
            origin_columns=origin_columns,
            total_columns=total_columns,
            findings=deduplicate_findings(_build_findings(triangle, ladders, last_age_amounts)),
        )
        factor_columns = {"usual_ratio": ladder.mean_ratios, "correction": np.append(ladder.slopes, 0)}
        return Development(projection, patterns[index], factor_columns)

    def _describe_assumptions(self) -> dict[str, str]:
        sigma = "Mack's rule" if self.last_sigma is None else f"{self.last_sigma:g}"
        return super()._describe_assumptions() | {
            "Correction": "Each factor moves with the origin's ratio of paid to incurred, by one correlation "
            f"for all ages. The sigma of an age with one link ratio is {sigma}."
        }


@dataclass(frozen=True, eq=False)
class _CorrectedLadder:
    """One triangle's recursion: next = factor * amount + slope * (other amount - mean ratio * amount)."""

    latest: Floats
    factors: Floats
    mean_ratios: Floats
    """By age, the other triangle's amounts over this one's."""
    slopes: Floats
    correlation: float
    correlation_z: float
    """The correlation over its standard error."""
    uncorrected_ultimates: Floats
    """The chain ladder's amounts at the last age."""
    findings: list[Finding]

    @classmethod
    def from_pattern(cls, pattern: Pattern, other_amounts: Floats, last_sigma: float | None) -> Self:
        amounts, variance = pattern.future.triangle.cumulative, LinkRatioVariance(pattern)
        is_paired = (amounts > 0) & (other_amounts > 0)
        amounts, other_amounts = np.where(is_paired, amounts, 0), np.where(is_paired, other_amounts, 0)
        mean_ratios = divide_or_default(other_amounts.sum(axis=0), amounts.sum(axis=0), 1)
        excess = other_amounts - mean_ratios * amounts
        excess = np.where(np.abs(excess) > ROUNDING_TOLERANCE * other_amounts, excess, 0)
        excess = divide_or_default(excess, np.sqrt(amounts), 0)
        degrees_of_freedom = np.maximum(is_paired.sum(axis=0) - 1, 0)
        rho = np.sqrt(divide_or_default((excess**2).sum(axis=0), degrees_of_freedom, 0))[:-1]
        sigma = np.sqrt(np.nan_to_num(variance.variance))

        # One regression without an intercept, of the link ratios' residuals on those of the preceding ratios.
        mask = is_paired[:, :-1] & pattern.used & (variance.ratio_count > 1) & (sigma > 0) & (rho > 0)
        predictor = divide_or_default(excess[:, :-1], rho, 0)[mask]
        response = divide_or_default(variance.deviations, sigma * np.sqrt(amounts[:, :-1]), 0)[mask]
        correlation = float(predictor @ response / (predictor @ predictor)) if predictor.any() else 0.0
        if last_sigma is not None:
            sigma = np.where((variance.ratio_count < 2) & ~pattern.is_claim_free, last_sigma, sigma)

        latest = np.nan_to_num(pattern.future.require_paid())
        factors, findings = pattern.require_factors((latest != 0) | other_amounts.any(axis=1))
        is_future = pattern.future.cells[:, 1 : amounts.shape[1]]
        return cls(
            latest=latest,
            factors=factors,
            mean_ratios=mean_ratios,
            slopes=correlation * divide_or_default(sigma, rho, 0),
            correlation=correlation,
            correlation_z=correlation * float(np.linalg.norm(predictor)),
            uncorrected_ultimates=latest * np.where(is_future, factors[: len(rho)], 1).prod(axis=1),
            findings=findings,
        )


def _complete_triangles(ladders: list[_CorrectedLadder], future_cells: Bools) -> Floats:
    """Return paid and incurred amounts by origin and age: the latest amount, and then the projection."""
    age_count = future_cells.shape[1]
    completed = np.array([np.repeat(ladder.latest[:, None], age_count, axis=1) for ladder in ladders])
    for step in range(age_count - 1):
        is_open = future_cells[:, step + 1]
        for index, ladder in enumerate(ladders):
            amounts, other_amounts = completed[index, is_open, step], completed[1 - index, is_open, step]
            correction = ladder.slopes[step] * (other_amounts - ladder.mean_ratios[step] * amounts)
            completed[index, is_open, step + 1] = ladder.factors[step] * amounts + correction
    return completed


def _build_findings(
    triangle: Triangle, ladders: list[_CorrectedLadder], ultimates: Floats
) -> Iterator[Finding]:
    yield from check_incurred_amounts(triangle)
    for basis, ladder in zip(BASES, ladders, strict=True):
        yield from ladder.findings
        if ladder.correlation_z < MIN_CORRELATION_Z:
            yield Finding(
                "munich-negative-correlation",
                f"The {basis} link ratios contradict the method's premise: their lambda is negative, so the "
                "correction drives paid and incurred apart. Compare with the two chain ladders.",
            )
    uncorrected = np.array([ladder.uncorrected_ultimates for ladder in ladders])
    margin = MAX_OVERSHOOT * np.abs(uncorrected).max(axis=0)
    overshoots = (ultimates < uncorrected.min(axis=0) - margin) | (
        ultimates > uncorrected.max(axis=0) + margin
    )
    origins = [triangle.origins[row] for row in np.flatnonzero(overshoots.any(axis=0)).tolist()]
    if origins:
        yield Finding(
            "munich-overshoot",
            f"The correction takes origin {format_list(origins)} far outside the ultimates of both chain "
            "ladders. It overshoots where an age's ratios of paid to incurred hardly differ. Do not rely on "
            "these reserves.",
            location=Location(origin=origins[0]),
        )
    paid, incurred = ladders
    if ((paid.latest == 0) & (ultimates[0] == 0) & (incurred.latest > 0)).any():
        yield Finding(
            "munich-zero-paid-ultimate",
            t"An origin with case reserves has a paid ultimate of zero. Give {Option('basis', 'incurred')}.",
        )
