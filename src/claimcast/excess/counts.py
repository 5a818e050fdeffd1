"""The two models of the number of excess claims, by Gisler, Hofmann and Schnieper (1986)."""

import math
from dataclasses import dataclass, field

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list
from claimcast.core.messages import Message, Option
from claimcast.excess.design import LayerData

SIGNIFICANCE_LEVEL = 0.01
_MAX_GROWTH = 20.0  # a yearly factor above this, or below its inverse, means an unidentified trend
_MAX_EXPONENT = 600  # keeps exp(log growth x time) finite
_SCORE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class VarianceComponent:
    """An independent component of the covariance of (log R in the first year, log v)."""

    covariance: Floats
    degrees_of_freedom: float = math.inf

    def compute_variance(self, time: Floats) -> Floats:
        """Return this component's variance of log R at `time`, in years since the first."""
        return self.covariance[0, 0] + 2 * time * self.covariance[0, 1] + time**2 * self.covariance[1, 1]


@dataclass(frozen=True, eq=False)
class CountFit:
    """The estimates of one count model."""

    growth: float
    """v, the yearly factor by which the excess frequency grows."""
    rates: Floats
    """The first year's cumulative count for each unit of volume, by development up to settlement."""
    variance_components: tuple[VarianceComponent, ...]
    estimates: dict[str, float]
    covariance: Floats
    """The covariance matrix of `estimates`, in their order."""
    residual_variances: dict[str, float] = field(default_factory=dict)
    checks: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()

    def compute_expected(self, data: LayerData) -> Floats:
        """Return the expected cumulative counts, by year and by development up to settlement."""
        return np.outer(data.get_column("volume") * self.growth**data.time, self.rates)


def fit_additive(data: LayerData, settled_after: int) -> CountFit:
    """Fit Poisson increments with mean a_i v^j A_j by maximum likelihood.

    Each a_i has a closed form given v, which leaves one score equation in log v.
    """
    from scipy.optimize import brentq

    increments = np.diff(data.counts[:, : settled_after + 1], axis=1, prepend=0.0)
    _check_observations(data, increments, min_counts=(2, 1), estimand="a rate")
    sums, time = np.nansum(increments, axis=0), data.time
    decreases = np.argwhere(increments < 0)
    for age in decreases[:, 1].tolist():
        if sums[age] <= 0:
            raise FitError(
                t"The changes in the counts at development {data.ages[age]} add up to {sums[age]:g}, and the "
                t"additive model needs a positive sum. Set {Option('settled_after', age - 1)}, or "
                t"use the multiplicative model. Check too that the counts are cumulative."
            )
    if not sums.any():
        raise FitError(
            f"There is no excess claim up to development {data.ages[settled_after]}. Check the counts."
        )
    volumes = np.where(np.isnan(increments), 0, data.get_column("volume")[:, None])

    def compute_exposures(log_growth: float) -> Floats:
        return volumes * np.exp(log_growth * (time - time.mean()))[:, None]

    def compute_score(log_growth: float) -> float:
        exposure = compute_exposures(log_growth)
        return float(time @ np.nansum(increments, axis=1) - sums @ (time @ exposure / exposure.sum(axis=0)))

    bound = min(math.log(_MAX_GROWTH), _MAX_EXPONENT / time[-1])
    if not compute_score(-bound) > _SCORE_TOLERANCE > -_SCORE_TOLERANCE > compute_score(bound):
        raise FitError(
            "The excess claims are concentrated in the first or the last year, so the rate of growth "
            "cannot be estimated. Give more years, or a lower limit."
        )
    growth = math.exp(brentq(compute_score, -bound, bound, xtol=1e-14))
    exposure = volumes * (growth**time)[:, None]
    totals = exposure.sum(axis=0)
    rates, mean_times = sums / totals, time @ exposure / totals
    means = exposure * rates

    # The inverse of the Fisher information in closed form, which also holds for a column without claims.
    trend_variance = 1 / (means * (time[:, None] - mean_times) ** 2).sum()
    trend_gradient = np.r_[growth, -rates * mean_times]
    covariance = np.diag(np.r_[0, rates / totals]) + trend_variance * np.outer(trend_gradient, trend_gradient)
    log_jacobian = np.array(
        [np.r_[0, np.ones_like(rates) / rates.sum()], np.r_[1 / growth, np.zeros_like(rates)]]
    )

    dispersion, degrees_of_freedom, checks = _estimate_dispersion(increments, means)
    covariance = dispersion * covariance
    findings = []
    if len(decreases):
        findings.append(
            Finding(
                "excess-decreasing-count",
                f"The count falls in {format_list(data.format_cell(*cell) for cell in decreases)}. "
                "Poisson increments cannot be negative. The additive model accepts the decrease, because "
                "the increments of that development year have a positive sum.",
                location=Location(origin=int(data.years[decreases[0, 0]]), age=data.ages[decreases[0, 1]]),
            )
        )
    for age in np.flatnonzero((volumes > 0).sum(axis=0) == 1).tolist():
        findings.append(
            Finding(
                "excess-single-observation",
                f"The additive rate at development {data.ages[age]} rests on one observation.",
                location=Location(age=data.ages[age]),
            )
        )
    for age in np.flatnonzero(sums == 0).tolist():
        checks.append(
            f"No claim emerged at development {data.ages[age]}: its rate is zero, and adds no error."
        )
    return CountFit(
        growth,
        rates.cumsum(),
        (VarianceComponent(log_jacobian @ covariance @ log_jacobian.T, degrees_of_freedom),),
        {"v": growth} | {f"a_{age}": float(rate) for age, rate in enumerate(rates)},
        covariance,
        checks=tuple(checks),
        findings=tuple(findings),
    )


def fit_multiplicative(data: LayerData, settled_after: int) -> CountFit:
    """Fit a line to the first log frequency and a mean to each log factor, by weighted least squares."""
    from scipy.linalg import block_diag

    counts, volume = data.counts[:, : settled_after + 1], data.get_column("volume")
    if (counts == 0).any():
        cells = format_list(data.format_cell(*cell) for cell in np.argwhere(counts == 0))
        raise FitError(f"The count is zero in {cells}, and zero has no logarithm. Use the additive model.")
    logs = np.diff(np.log(counts), axis=1, prepend=np.log(volume)[:, None])
    _check_observations(
        data, logs, min_counts=(3, 2), estimand="a variance", alternative=", or use the additive model"
    )
    coefficients, blocks, components, residual_variances = [], [], [], {}
    for age, column in enumerate(logs.T):
        is_observed = ~np.isnan(column)
        design = np.vander(data.time[is_observed], 2 if age == 0 else 1)
        unscaled_covariance = np.linalg.inv(design.T @ (volume[is_observed, None] * design))
        fitted = unscaled_covariance @ design.T @ (volume[is_observed] * column[is_observed])
        degrees_of_freedom = len(design) - len(fitted)
        residual_variance = (
            float(volume[is_observed] @ (column[is_observed] - design @ fitted) ** 2) / degrees_of_freedom
        )
        block = residual_variance * unscaled_covariance
        coefficients += fitted.tolist()
        blocks.append(block)
        # The first block is ordered (slope, intercept). Later columns shift only the intercept.
        covariance = block[::-1, ::-1] if age == 0 else np.diag([block[0, 0], 0])
        components.append(VarianceComponent(covariance, degrees_of_freedom))
        residual_variances[f"sigma2_{age}"] = residual_variance
    slope, *alphas = coefficients
    return CountFit(
        math.exp(slope),
        np.exp(np.cumsum(alphas)),
        tuple(components),
        {"nu": slope} | {f"alpha_{age}": alpha for age, alpha in enumerate(alphas)},
        block_diag(*blocks),
        residual_variances,
    )


def _check_observations(
    data: LayerData, changes: Floats, *, min_counts: tuple[int, int], estimand: str, alternative: str = ""
) -> None:
    """Raise `FitError` if a column of `changes` has too few observations for `estimand`.

    `min_counts` holds the minimum for the first column, which also determines the trend, and for later ones.
    """
    for age, count in enumerate((~np.isnan(changes)).sum(axis=0)):
        min_count = min_counts[min(age, 1)]
        if count < min_count:
            descriptions = {0: "no observation", 1: "only one observation"}
            observed = descriptions.get(count, f"only {count} observations")
            hint = Message(t"Set {Option('settled_after', age - 1)}") if age else "Give more years"
            raise FitError(
                t"Development {data.ages[age]} has {observed}, and estimating {estimand} needs "
                t"{min_count}. {hint}{alternative}."
            )


def _estimate_dispersion(increments: Floats, means: Floats) -> tuple[float, float, list[str]]:
    """Return the factor on the Poisson covariance, its degrees of freedom, and a note on Pearson's test.

    The factor is Pearson's dispersion (quasi-Poisson) if the test rejects the Poisson variance, and else 1.
    """
    from scipy.special import chdtrc

    has_mean = means > 0
    degrees_of_freedom = int(has_mean.sum() - has_mean.any(axis=0).sum() - 1)
    if degrees_of_freedom < 1:
        return 1, math.inf, []
    statistic = float(((increments[has_mean] - means[has_mean]) ** 2 / means[has_mean]).sum())
    dispersion = statistic / degrees_of_freedom
    summary = (
        f"The increments scatter around the additive model with {dispersion:.2f} times the Poisson variance"
    )
    if chdtrc(degrees_of_freedom, statistic) >= SIGNIFICANCE_LEVEL:
        return 1, math.inf, [f"{summary}, which is no evidence against the model."]
    return dispersion, degrees_of_freedom, [f"{summary}, so the counts' covariance is scaled by that factor."]


COUNT_MODELS = {"additive": fit_additive, "multiplicative": fit_multiplicative}
