"""The findings of a fit of `MedicalTrend`. Most concern judgement that is probably mistyped."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from claimcast.bayes.judgement import check_future_rate, get_mean_and_sd
from claimcast.bayes.posterior import Posterior
from claimcast.core.arrays import Floats
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import pluralize
from claimcast.core.messages import Message, Option
from claimcast.health.checks import check_last_period, check_outliers, locate_product
from claimcast.health.parameters import BENEFIT_CHANGES_OPTION, NEW_LEVELS_OPTION
from claimcast.health.periods import PERIOD_NAMES, PRICING_HORIZON, build_step_frame
from claimcast.health.trend.design import BENEFIT_CHANGE, Effect, TrendDesign
from claimcast.report.table_format import format_amount

MAX_INDEX_FALL = 0.05  # in a year
MAX_INDEX_JUMP = 0.15  # in a year, above the index's median growth
MAX_PEER_FACTOR = 2
MIN_PEER_COUNT = 3
CONFLICT_Z_THRESHOLD = 3.5  # between a stated size and the data
PRIOR_Z_THRESHOLD = 2  # between a size and the prior of an unknown size

# Typical standard deviations, for the regression that tests stated sizes.
PERMANENT_SHOCK_SD, TRANSIENT_SHOCK_SD, PRODUCT_DEVIATION_SD, DIFFUSE_SD = 0.03, 0.02, 0.03, 10.0

_OUTLIER_HINT = Message(
    t"If it is correct, the model takes it mostly as a one-off. Declare a permanent change with "
    t"{BENEFIT_CHANGES_OPTION}."
)
MODEL_CHECK_HINTS = {
    "cell": Message(t"Check that figure. {_OUTLIER_HINT}"),
    "period": Message(t"If that was transient, declare it with {Option('disrupted')}."),
    "step": Message(t"If its benefits changed, declare that with {BENEFIT_CHANGES_OPTION}."),
}


def check_fit(
    design: TrendDesign, posterior: Posterior, effect_draws: Mapping[Effect, Floats]
) -> Iterator[Finding]:
    """`effect_draws` holds the log sizes of the uncertain effects."""
    model = design.model
    if design.last_step not in design.disrupted_steps:
        yield from check_last_period(design.data)
    events = [(effect.product, effect.step) for effect in design.effects]
    yield from check_outliers(design.data, _OUTLIER_HINT, events)
    yield from _check_dates(design)
    yield from _check_index(design)
    yield from _check_new_products(design)
    past_inflation = float(posterior.get_draws("inflation").mean())
    yield from check_future_rate("future_inflation", model.future_inflation, past_inflation, "the claims")
    yield from check_future_rate("index_growth", model.index_growth, np.expm1(design.index_rate), "the index")
    yield from _check_planned_sizes(design)
    yield from _check_stated_sizes(design, posterior)
    yield from _check_estimated_sizes(effect_draws)


def estimate_effect_sizes(design: TrendDesign, posterior: Posterior) -> tuple[Floats, Floats]:
    """Return the log size of each effect and its variance, from a regression that ignores the stated sizes.

    The posterior cannot serve: it accommodates a wrong size with larger shocks. Here they have typical sds.
    """
    observed, products = design.observed, design.observed["product"]
    logs = np.log(design.floored_claims) - design.compute_log_index(observed["step"].to_numpy())
    noise = np.median(posterior.get_draws("noise")) / design.yearly_unit
    if design.season_count:
        noise *= np.hypot(1, np.median(posterior.get_draws("period_noise")))
    # The periods of a year share their errors, so together they count as one observation.
    weights = 1 / (design.per_year * (np.log1p(noise**2 / observed["exposure"]) + PRODUCT_DEVIATION_SD**2))
    columns = pd.DataFrame(np.column_stack([design.build_shared_columns(design.effects), logs]))
    sums = columns.mul(weights, axis=0).groupby(products).transform("sum")
    columns -= sums.div(weights.groupby(products).transform("sum"), axis=0)  # removes each product's level
    cross_products = columns.to_numpy().T @ columns.mul(weights, axis=0).to_numpy()
    prior_sds, year_count = np.full(len(cross_products) - 1, DIFFUSE_SD), len(design.years)
    prior_sds[: year_count - 1] = PERMANENT_SHOCK_SD
    prior_sds[year_count - 1 : 2 * year_count - 1] = TRANSIENT_SHOCK_SD
    covariance = np.linalg.inv(cross_products[:-1, :-1] + np.diag(prior_sds**-2))
    effect_columns = slice(-2 - len(design.effects), -2)
    return (covariance @ cross_products[:-1, -1])[effect_columns], np.diag(covariance)[effect_columns]


def _get_parameter_name(effect: Effect) -> str:
    return "benefit_changes" if effect.kind == BENEFIT_CHANGE else "disrupted"


def _format_stated_size(effect: Effect) -> str:
    return f"{np.expm1(effect.mean + effect.sd**2 / 2):+.0%}"


def _check_dates(design: TrendDesign) -> Iterator[Finding]:
    for period in design.unobserved_disruptions:
        yield Finding(
            "disruption-without-claims",
            t"{Option('disrupted')} has {period}, in which there are no claims.",
            location=Location(period=period),
        )
    for effect in design.effects:
        if effect.product is None:
            continue
        steps = design.observed["step"][design.observed["product"] == effect.product]
        if effect.step <= design.last_step and not (steps < effect.step).any():
            text = f"The benefit change of {effect.label} has no claim before it. Check its date."
            yield Finding("benefit-change-before-claims", text, parameter="benefit_changes")
        elif effect.step // design.per_year > design.last_year + PRICING_HORIZON:
            text = f"The benefit change of {effect.label} comes after the pricing year."
            yield Finding("benefit-change-after-pricing-year", text, parameter="benefit_changes")


def _check_index(design: TrendDesign) -> Iterator[Finding]:
    if design.model.index is None:
        return
    index = pd.Series(design.model.index).loc[design.first_year :]
    growth = index.pct_change()
    for year in index.index[(growth < -MAX_INDEX_FALL) | (growth > growth.median() + MAX_INDEX_JUMP)]:
        yield Finding(
            "trend-index-jump",
            f"The index moves by {growth[year]:+.0%} in {year}, from {index[year - 1]:g} to {index[year]:g}, "
            "and the claims follow it. Check that figure, and that all years are on one base.",
            parameter="index",
            location=Location(period=int(year)),
        )


def _check_new_products(design: TrendDesign) -> Iterator[Finding]:
    observed, peer_count = design.observed, len(design.row_indices)
    if peer_count < MIN_PEER_COUNT:
        for product in design.peer_priced_products:
            yield Finding(
                "new-product-few-peers",
                t"The price rests on only {pluralize(peer_count, 'peer')}, and so mostly on the prior of the "
                t"levels' sd. Give its level with {NEW_LEVELS_OPTION}.",
                location=locate_product(product),
            )
    peer_levels = observed.groupby("product").tail(2 * design.per_year).groupby("product")["claim"].mean()
    for product, judgement in (design.model.new_levels or {}).items():
        level, _ = get_mean_and_sd(judgement)
        if not peer_levels.min() / MAX_PEER_FACTOR < level < peer_levels.max() * MAX_PEER_FACTOR:
            yield Finding(
                "new-level-outlier",
                f"The stated level, {format_amount(level)}, is over a factor of {MAX_PEER_FACTOR} from the "
                f"peers' latest claims, {format_amount(peer_levels.min())} to "
                f"{format_amount(peer_levels.max())}. It counts per person and "
                f"{PERIOD_NAMES[design.per_year]}.",
                parameter="new_levels",
                location=locate_product(product),
            )
    rows, max_exposure = build_step_frame(design.data), observed.groupby("step")["exposure"].sum().max()
    planned = rows[rows["product"].isin(design.new_products)].groupby("product")["exposure"].max()
    for name, exposure in planned[planned > max_exposure].items():
        yield Finding(
            "new-product-exposure-high",
            f"This new product has a planned exposure of {format_amount(exposure)}, and all others together "
            f"had at most {format_amount(max_exposure)}. It dominates the total, so check it.",
            location=locate_product(name),
        )


def _check_planned_sizes(design: TrendDesign) -> Iterator[Finding]:
    """No claim can contradict a planned change, and the price follows it in full."""
    for effect in design.effects:
        is_planned = effect.has_stated_size and effect.step > design.last_step
        if is_planned and abs(effect.mean) > PRIOR_Z_THRESHOLD * design.constants.unknown_size_sd:
            yield Finding(
                "planned-change-large",
                f"You give {effect.name} as {_format_stated_size(effect)}, and the price follows that. Check "
                "that it is a fraction, such as 0.1 for +10%, and not a factor.",
                parameter="benefit_changes",
            )


def _check_stated_sizes(design: TrendDesign, posterior: Posterior) -> Iterator[Finding]:
    if not any(effect.has_stated_size and effect.step <= design.last_step for effect in design.effects):
        return
    for effect, size, variance in zip(design.effects, *estimate_effect_sizes(design, posterior), strict=True):
        limit = CONFLICT_Z_THRESHOLD * np.sqrt(variance + effect.sd**2)
        if effect.has_stated_size and abs(size - effect.mean) > limit:
            yield Finding(
                "stated-size-contradicted",
                f"You give {effect.name} as {_format_stated_size(effect)}, and the claims suggest about "
                f"{np.expm1(size):+.0%}. That distorts the inflation and widens every interval. Check its "
                "sign and date, and give it as a fraction, such as 0.2 for +20%.",
                parameter=_get_parameter_name(effect),
            )


def _check_estimated_sizes(effect_draws: Mapping[Effect, Floats]) -> Iterator[Finding]:
    for effect, draws in effect_draws.items():
        is_estimated = effect.kind == BENEFIT_CHANGE and not effect.has_stated_size
        if is_estimated and abs(draws.mean() - effect.mean) > PRIOR_Z_THRESHOLD * effect.sd:
            yield Finding(
                "estimated-change-large",
                f"The data put {effect.name} at {np.expm1(draws).mean():+.0%}, and the price follows that. "
                "Check the claims from then on, or give the size of the change.",
                parameter="benefit_changes",
            )
