"""The variance parameters of Mack's model."""

from collections.abc import Iterator

import numpy as np

from claimcast.core.arithmetic import divide_or_default
from claimcast.core.arrays import Bools, Floats
from claimcast.core.errors import FitError
from claimcast.core.findings import Finding
from claimcast.reserving.patterns.pattern import ROUNDING_TOLERANCE, Pattern, get_step_amounts
from claimcast.reserving.patterns.tails import fit_log_line, select_curve_factors

MAX_TAIL_VARIANCE_RATIO = 100
"""An extrapolated tail variance is rejected at this multiple of the largest estimated variance."""


class LinkRatioVariance:
    """The dispersion of the link ratios around their averages, for each step before the tail.

    Attributes:
        variance: sigma^2: the variance of a step from an amount C, over |C|^power. It is NaN where neither
            the link ratios nor Mack's rule give one.
        factor_variance: The estimation variance of each average.
        volume: The denominator of each average.
        deviations: Each step's end amount less its fitted value, origins by steps.
        fitted, residuals: Fitted values and standardised residuals, origins by ages.
    """

    def __init__(self, pattern: Pattern) -> None:
        start, end = get_step_amounts(pattern.future.triangle, pattern.used)
        self.start, self.end, self.power = start, end, pattern.power
        scale = np.abs(start) ** self.power
        has_ratio = (start != 0) & np.isfinite(pattern.averages)
        fitted = start * pattern.averages
        deviates = np.abs(end - fitted) > ROUNDING_TOLERANCE * np.abs(end)
        self.deviations = np.where(has_ratio & deviates, end - fitted, 0)
        self.ratio_count = has_ratio.sum(axis=0)

        sum_of_squares = divide_or_default(self.deviations**2, scale, 0).sum(axis=0)
        self.variance = divide_or_default(sum_of_squares, np.maximum(self.ratio_count - 1, 0), np.nan)
        for step in np.flatnonzero(self.ratio_count < 2):
            self.variance[step] = 0 if pattern.is_claim_free[step] else apply_mack_rule(self.variance[:step])

        weights = self.compute_weights(start)
        self.volume = (weights * start).sum(axis=0)
        self.factor_variance = self.variance * divide_or_default(
            (weights**2 * scale).sum(axis=0), self.volume**2, 0
        )

        leverage = divide_or_default(weights * start, self.volume, 0)
        has_residual = has_ratio & (self.ratio_count > 1)
        residual_variance = np.where(has_residual, self.variance * scale * (1 - leverage), 0)
        residuals = divide_or_default(self.deviations, np.sqrt(np.maximum(residual_variance, 0)), np.nan)
        first_age = np.full(len(start), np.nan)
        self.fitted, self.residuals = np.c_[first_age, fitted], np.c_[first_age, residuals]

    def compute_weights(self, start: Floats) -> Floats:
        """Return the weights for which an average is sum(weight * end) / sum(weight * `start`)."""
        return np.ones_like(start) if self.power == 1 else divide_or_default(np.ones_like(start), start, 0)


class MackParameters(LinkRatioVariance):
    """The variances that a prediction error needs. Each array has a last entry for the whole tail."""

    def __init__(self, pattern: Pattern, is_needed: Bools) -> None:
        """Raise a FitError if a step in the mask `is_needed` has no variance."""
        super().__init__(pattern)
        is_needed = is_needed[: len(pattern.averages)]
        is_missing = is_needed & np.isnan(self.variance)
        if is_missing.any():
            raise FitError(
                f"The variance from age {pattern.future.triangle.ages[is_missing.argmax()]} needs two link "
                "ratios there or at the age before. Use the chain ladder, which needs none."
            )
        self.findings = list(self._build_findings(pattern, is_needed))
        tail_variances = self._extrapolate_to_tail(pattern.factors)
        if tail_variances is None:
            tail_variances = np.array([self.variance[-1], self.factor_variance[-1]])
            self.findings.append(
                Finding(
                    "tail-variance-not-extrapolated",
                    "The tail's variances cannot be read from a trend. It takes those of the last factor.",
                )
            )
        self.variance = np.append(self.variance, tail_variances[0])
        self.factor_variance = np.append(self.factor_variance, tail_variances[1])

    def _build_findings(self, pattern: Pattern, is_needed: Bools) -> Iterator[Finding]:
        is_extrapolated = is_needed & (self.ratio_count < 2) & ~pattern.is_claim_free
        if is_extrapolated[1:2].any():
            yield Finding(
                "mack-variance-repeated", "Mack's rule needs two earlier variances. The only one is repeated."
            )
        if (is_extrapolated & (self.ratio_count == 0)).any():
            yield Finding(
                "selected-factor-without-error",
                "A selected factor has no link ratio, and gets no estimation error.",
            )
        if (pattern.future.triangle.cumulative < 0).any():
            yield Finding(
                "negative-cumulative-amount",
                "Some cumulative amounts are negative. Their variance is that of their absolute value.",
            )
        if ((self.start == 0) & (self.end != 0) & is_needed).any():
            yield Finding(
                "development-from-zero",
                "Development from an amount of zero has no link ratio, and adds no variance.",
            )

    def _extrapolate_to_tail(self, factors: Floats) -> Floats | None:
        """Return both variances at the step where a line through log(f - 1) equals the tail, if plausible."""
        step_count = len(self.variance)
        tail, factors = factors[step_count:].prod(), factors[:step_count]
        if tail == 1:
            return np.zeros(2)
        if step_count == 0 or np.isnan(self.variance[-1]):
            raise FitError("There are too few link ratios to give the tail a variance. Use the chain ladder.")
        # Where a factor is barely above 1, so are its link ratios, and their variance is an outlier too.
        is_on_curve = select_curve_factors(factors)
        is_reliable = is_on_curve | ~(factors > 1)
        for step in np.flatnonzero(self.ratio_count < 2).tolist():  # Mack's rule propagates such a variance
            is_reliable[step] = is_reliable[max(step - 2, 0) : step].all()
        factor_line = fit_log_line(is_on_curve * (factors - 1))
        variance_line = fit_log_line(is_reliable * self.variance)
        factor_variance_line = fit_log_line(is_reliable * self.factor_variance)
        if not (tail > 1 and factor_line and variance_line and factor_variance_line and factor_line[0] < 0):
            return None
        slope, intercept = factor_line
        position = (np.log(tail - 1) - intercept) / slope
        logs = np.array([np.polyval(variance_line, position), np.polyval(factor_variance_line, position)])
        limits = MAX_TAIL_VARIANCE_RATIO * np.nanmax([self.variance, self.factor_variance], axis=1)
        return np.exp(logs) if (logs < np.log(limits)).all() else None


def apply_mack_rule(earlier_variances: Floats) -> float:
    """Return the next variance: continue the decrease of the last two, or repeat the smaller."""
    if len(earlier_variances) < 2 or np.isnan(earlier_variances[-2]):
        return earlier_variances[-1] if len(earlier_variances) else np.nan
    previous, last = earlier_variances[-2:]
    return min(last * (last / previous), previous) if previous > 0 else 0
