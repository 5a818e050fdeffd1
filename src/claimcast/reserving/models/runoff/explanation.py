"""Tables that explain a reserve: the bridge from the chain ladder, implied factors, and variance shares."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from claimcast.core.arrays import Floats
from claimcast.reserving.models.runoff.forecast import (
    RunoffForecast,
    compute_expected_recoveries,
    compute_expected_reserve,
)
from claimcast.reserving.models.runoff.judgement.adjustments import UNADJUSTED, AdjustedProjection
from claimcast.reserving.models.runoff.payment_data import PaymentData
from claimcast.reserving.patterns.pattern import Pattern
from claimcast.reserving.patterns.selection import FactorSelection
from claimcast.reserving.projection import Projection

START_STEP = "chain ladder"
MISSING_START_STEP = "chain ladder (none)"
NO_PAYMENTS_STEP = "nothing paid"
LAST_MODEL_STEP = "mean above median"
UNEXPIRED_STEP = "unexpired part"
STEP_ORDER = (
    START_STEP,
    NO_PAYMENTS_STEP,
    "smoothed pattern",
    "recent experience",
    "level of young origins",
    "recoveries",
    "uncertain pattern",
    LAST_MODEL_STEP,
    "one-off",
    "inflation",
    "case reserves",
    "benchmark",
    "tail",
    "extra inflation",
    "plan",
    UNEXPIRED_STEP,
)
RELATIVE_TOLERANCE = 1e-10
RECOVERY_DRAW_COUNT = 200
MAX_REGRESSORS_PER_EFFECT = 10
DRAWS_PER_REGRESSOR = 100


def compute_step_reserves(
    forecast: RunoffForecast, adjusted: AdjustedProjection, *, whole_origins: bool
) -> dict[str, float]:
    """Return the reserve after each of the model's steps: unless `whole_origins`, for losses to date."""
    data, projection = forecast.data, adjusted.projection
    assert projection.fitted is not None
    fitted = np.nan_to_num(projection.fitted)
    fitted_future, fitted_past = (fitted * data.is_future).sum(axis=1), (fitted * ~data.is_future).sum(axis=1)
    unadjusted, unexpired_shares = adjusted.unadjusted, np.zeros(len(fitted))
    if not whole_origins:
        unexpired_shares = np.where(data.is_future.any(axis=1), 1 - projection.future.exposed_share, 0)
        unadjusted = unadjusted - adjusted.unexpired.get(UNADJUSTED, 0) - unexpired_shares @ fitted_past

    def compute_reserve(past: Floats, future: Floats) -> float:
        return float(future.sum() - unexpired_shares @ (past + future))

    smoothed_future = data.paid * (_compute_factors_to_ultimate(fitted, data) - 1)
    recent_future = data.paid * fitted_future / np.where(fitted_past > 0, fitted_past, np.inf)
    fitted_reserve = compute_reserve(fitted_past, fitted_future)
    return {
        "smoothed pattern": compute_reserve(data.paid, smoothed_future),
        "recent experience": compute_reserve(data.paid, recent_future),
        "level of young origins": fitted_reserve,
        "recoveries": fitted_reserve
        - compute_expected_recoveries(forecast.means.thin_draws(RECOVERY_DRAW_COUNT)),
        "uncertain pattern": float(np.median(unadjusted)),
        LAST_MODEL_STEP: unadjusted.mean(),
    }


def _compute_factors_to_ultimate(fitted: Floats, data: PaymentData) -> Floats:
    """Return the chain ladder's factor by origin, from the `fitted` amounts of the cells that it uses."""
    cumulative, is_observed = fitted.cumsum(axis=1), np.isfinite(data.triangle.cumulative)
    mask = is_observed[:, :-1] & is_observed[:, 1:] & (cumulative[:, :-1] > 0)
    mask = np.where(mask.any(axis=0), mask, True)
    factors = (mask * cumulative[:, 1:]).sum(axis=0) / (mask * cumulative[:, :-1]).sum(axis=0)
    return np.where(data.is_future[:, 1:], factors, 1).prod(axis=1)


def compute_model_steps(
    step_reserves: Mapping[str, float],
    chain_ladder: Projection | None,
    refit_changes: Mapping[str, Mapping[str, float]],
) -> dict[str, float]:
    """Return steps that sum to the last of `step_reserves`.

    `refit_changes` has the change in `step_reserves` from each judgement that affects the fit. It becomes a
    separate step, so that the model's steps are those without judgement.
    """
    reserves = {START_STEP: chain_ladder.reserve} if chain_ladder else {MISSING_START_STEP: 0.0}
    for step, reserve in step_reserves.items():
        reserves[step] = reserve - sum(changes[step] for changes in refit_changes.values())
    steps = dict(zip(reserves, np.diff([0, *reserves.values()]).tolist(), strict=True))
    if not steps["recoveries"]:
        del steps["recoveries"]
    return steps | {step: changes[LAST_MODEL_STEP] for step, changes in refit_changes.items()}


def add_judgement_steps(
    steps: Mapping[str, float], adjusted: AdjustedProjection, reserve: float, *, whole_origins: bool
) -> dict[str, float]:
    """Return `steps` and one step for each adjustment of the forecast. They sum to `reserve`."""
    steps = dict(steps)
    unexpired = {} if whole_origins else adjusted.unexpired
    for step, change in adjusted.steps.items():
        steps[step] = steps.get(step, 0) + change - float(np.mean(unexpired.get(step, 0)))
    remainder = reserve - sum(
        steps.values()
    )  # not zero where a part-year origin's reserve was floored at zero
    if unexpired and abs(remainder) > RELATIVE_TOLERANCE * sum(map(abs, steps.values())):
        steps[UNEXPIRED_STEP] = remainder
    return steps


def sum_bridge_steps(bridge: pd.DataFrame) -> pd.Series:
    """Return each step's sum over the groups, which need not have the same steps."""
    sums = bridge.replace({"step": {MISSING_START_STEP: START_STEP}}).groupby("step")["amount"].sum()
    return sums[[step for step in STEP_ORDER if step in sums.index]]


def build_factor_columns(
    data: PaymentData, square: Floats, adjusted: AdjustedProjection, probabilities: tuple[float, float]
) -> dict[str, Any]:
    """Return the link ratios that `square` (origins by ages by draws) implies. The last is the tail factor.

    Patterns drift, so each link ratio is that of the origins for which it is still in the future.
    """
    if adjusted.benchmark_multipliers is not None:
        square = square * adjusted.benchmark_multipliers[..., None]
    cumulative, is_future, draw_count = square.cumsum(axis=1), data.is_future[:, 1:], square.shape[2]
    mask = np.where(is_future.any(axis=0), is_future, True)
    opening, closing = (
        np.einsum("oa,oad->ad", mask, part) for part in (cumulative[:, :-1], cumulative[:, 1:])
    )
    tail_factor = np.ones(draw_count)
    if adjusted.tail_factor is not None:
        tail_factor = adjusted.tail_factor[np.arange(draw_count) * len(adjusted.tail_factor) // draw_count]
    factors = np.vstack([closing / opening, tail_factor])
    chain_ladder = np.append(Pattern.from_triangle(data.triangle, FactorSelection()).factors, 1)
    with np.errstate(divide="ignore"):
        shares, chain_ladder_shares = (
            1 / np.cumprod(ratios[::-1], axis=0)[::-1] for ratios in (factors, chain_ladder)
        )
    return {
        "age": data.triangle.ages,
        **_summarize_draws(factors, probabilities, "factor", "lower", "upper"),
        "chain_ladder": chain_ladder,
        **_summarize_draws(shares, probabilities, "share_paid", "share_lower", "share_upper"),
        "chain_ladder_share": np.where(np.isfinite(chain_ladder_shares), chain_ladder_shares, np.nan),
    }


def build_trend_columns(
    data: PaymentData, square: Floats, probabilities: tuple[float, float]
) -> dict[str, Any]:
    """Return the yearly growth of payments at the same age, by weighted regression on observed cells."""
    triangle, judgement = data.triangle, data.judgement
    means = np.where(
        triangle.observed & ~judgement.is_one_off & ~judgement.is_excluded, square.mean(axis=2), 0
    )
    # An age has the weight of its mean payment, which is equal for all its origins.
    weights = np.where(means > 0, means.sum(axis=0), 0) / np.maximum((means > 0).sum(axis=0), 1)
    years = triangle.origin_years[:, None] - triangle.origin_years[0]
    years = years - (weights * years).sum(axis=0) / np.where(weights.any(axis=0), weights.sum(axis=0), 1)
    sum_of_squares, mask = (weights * years**2).sum(), weights > 0
    coefficients = np.full(mask.sum(), np.nan)
    if sum_of_squares > 1e-9 * weights.sum():
        coefficients = (weights * years)[mask] / sum_of_squares
    log_premium = (
        np.log(data.exposure[np.nonzero(mask)[0]]) if data.has_premium else np.full(mask.sum(), np.nan)
    )
    rates = np.expm1(coefficients @ np.log(square[mask]))[None]
    return {
        **_summarize_draws(rates, probabilities, "rate", "lower", "upper"),
        "premium_growth": [np.expm1(coefficients @ log_premium)],
    }


def _summarize_draws(draws: Floats, probabilities: tuple[float, float], *names: str) -> dict[str, Floats]:
    """Return the mean and two quantiles of each row of `draws`, under the three `names`."""
    return dict(zip(names, (draws.mean(axis=1), *np.quantile(draws, probabilities, axis=1)), strict=True))


def compute_variance_shares(
    forecast: RunoffForecast, adjusted: AdjustedProjection, max_draw_count: int
) -> dict[str, float]:
    """Return each source's share of the variance of the adjusted reserve."""
    indices = forecast.means.get_thinned_indices(max_draw_count)
    means = forecast.draw_shocked_means()[0].select_draws(indices)
    model_shares = _decompose_variance(
        adjusted.unadjusted[indices], compute_expected_reserve(means), means.get_time_varying_effects()
    )
    model_variance, variance = adjusted.unadjusted.var(ddof=1), adjusted.projection.compute_sd() ** 2
    shares = {source: share * model_variance / (variance or 1) for source, share in model_shares.items()}
    if forecast.data.judgement.adjusts_forecast:
        shares["judgement"] = (variance - model_variance) / (variance or 1)
    elif adjusted.tail_factor is not None:
        shares["tail"] = (variance - model_variance) / (variance or 1)
    return {source: float(share) for source, share in shares.items()}


def _decompose_variance(
    reserves: Floats, expected: Floats, effects_by_source: Mapping[str, Sequence[Floats]]
) -> dict[str, float]:
    """Return shares of the variance of `reserves` that sum to 1.

    `expected` is the mean of each of `reserves` conditional on all effects, including future ones. Effects
    are correlated in the posterior, so their variances are not additive. A source's part is therefore the
    reduction in variance from conditioning on it: first process variance ("chance"), then each of
    `effects_by_source` in order. The remainder belongs to the pattern and the origins' levels.
    """
    process_variance, systematic_variance = (reserves - expected).var(), expected.var()
    if not systematic_variance:
        return {
            "chance": float(process_variance > 0),
            "pattern": 0.0,
            **dict.fromkeys(effects_by_source, 0.0),
        }
    response = np.log(expected) if (expected > 0).all() else expected
    blocks, remainder, parts = [np.ones((len(response), 1))], 1.0, {}
    bin_count = int(np.clip(len(response) // DRAWS_PER_REGRESSOR, 1, MAX_REGRESSORS_PER_EFFECT))
    for source, effects in effects_by_source.items():
        blocks += [_bin_columns(values, bin_count) for values in effects]
        regressors = np.hstack(blocks)
        slopes, _, rank, _ = np.linalg.lstsq(regressors.T @ regressors, regressors.T @ response, rcond=1e-12)
        residual_variance = ((response - regressors @ slopes) ** 2).sum() / max(len(response) - int(rank), 1)
        parts[source] = max(remainder - residual_variance / response.var(ddof=1), 0)
        remainder -= parts[source]
    systematic_share = systematic_variance / (systematic_variance + process_variance)
    return {
        "chance": 1 - systematic_share,
        "pattern": systematic_share * remainder,
        **{source: systematic_share * parts[source] for source in reversed(parts)},
    }


def _bin_columns(values: Floats, bin_count: int) -> Floats:
    """Sum adjacent columns, because a long axis has more regressors than the draws can identify."""
    if values.shape[1] <= bin_count:
        return values
    return np.add.reduceat(values, np.arange(bin_count) * values.shape[1] // bin_count, axis=1)
