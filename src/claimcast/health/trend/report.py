"""The assumptions and notes in the report of `MedicalTrend`."""

from collections.abc import Iterator, Mapping

import numpy as np

from claimcast.bayes.judgement import format_judgement
from claimcast.bayes.posterior import Posterior
from claimcast.bayes.priors import describe_positive_prior
from claimcast.core.arrays import Floats
from claimcast.core.formatting import format_list
from claimcast.core.messages import Message, Option
from claimcast.health.forecast.report import CLAIMS_ASSUMPTION
from claimcast.health.periods import PERIOD_NAMES
from claimcast.health.trend.design import DISRUPTION, SCALE_NAMES, Effect, TrendDesign
from claimcast.health.trend.value_types import PeriodSizes
from claimcast.report.table_format import format_amount

MIN_REPORTED_SHOCK = 0.05


def describe_assumptions(design: TrendDesign) -> dict[str, str]:
    priors = {name: describe_positive_prior(getattr(design.model, f"{name}_prior")) for name in SCALE_NAMES}
    rate = "common yearly rate" if design.model.index is None else "common yearly rate above the index"
    assumptions = {
        "Claims": CLAIMS_ASSUMPTION,
        "Inflation": (
            f"Compound. The {rate} has the prior {design.inflation_prior}. The products' rates have the sd "
            f"sigma_b around it, with the prior {priors['sigma_b']}."
        ),
        "Shocks": (
            "Each year, all products share a permanent shock, whose sd has the prior "
            f"{priors['sigma_lasting']}, and a transient one, with {priors['sigma_passing']}. Both have "
            f"heavy tails. Each product also follows a random walk, with {priors['sigma_walk']}."
        ),
        "Levels": (
            f"For {design.last_year + 1}. Lognormal around alpha, and their log sd sigma_a has the prior "
            f"{priors['sigma_a']}."
        ),
        "Noise": (
            "Skewed, proportional to the level, and falling with exposure, plus rare one-off claims. At the "
            f"median claim, {format_amount(design.yearly_unit)} a year, the sd of one person's claims has "
            f"the prior {describe_positive_prior(design.noise_prior)}."
        ),
        "Correlation": f"Between a product's years: {design.correlation.describe()}.",
    }
    if design.season_count:
        period = PERIOD_NAMES[design.per_year]
        assumptions["Seasons"] = (
            f"Each {period} has a factor for all products, whose sd has the prior {priors['sigma_season']}. "
            f"Rates are yearly. A year's claim is per person and {period}: the average, weighted by exposure."
        )
    return assumptions | _describe_judgement(design)


def build_notes(
    design: TrendDesign, posterior: Posterior, effect_draws: Mapping[Effect, Floats]
) -> Iterator[str | Message]:
    """`effect_draws` holds the log sizes of the uncertain effects."""
    if subjects := [subject.lower() for subject in _describe_judgement(design)]:
        yield f"The forecast rests on your judgement of: {', '.join(subjects)}."
    if design.model.future_inflation is not None:
        rate = format_judgement(design.model.future_inflation, percent=True)
        yield (
            f"From the end of the data on, your inflation of {rate} a year replaces the fitted "
            f"{posterior.get_draws('inflation').mean():.1%}."
        )
    yield from _describe_estimated_sizes(design, effect_draws)
    if products := design.peer_priced_products:
        yield f"No claims yet for {format_list(products)}: such a product is priced as a draw from its peers."
    yield from _describe_large_shocks(design, posterior)


def _describe_estimated_sizes(design: TrendDesign, effect_draws: Mapping[Effect, Floats]) -> Iterator[str]:
    sizes = {
        effect: np.expm1(draws)
        for effect, draws in effect_draws.items()
        if not effect.has_stated_size and effect.step <= design.last_step
    }
    disruptions = [
        f"{size.mean():+.0%} in {effect.label}" for effect, size in sizes.items() if effect.kind == DISRUPTION
    ]
    if disruptions:
        yield f"The data put the disruption at {format_list(disruptions)}."
    for effect, size in sizes.items():
        if effect.kind != DISRUPTION:
            lower, upper = np.quantile(size, [0.1, 0.9])
            interval = f"80% interval {lower:+.0%} to {upper:+.0%}"
            yield f"The data put {effect.name} at {size.mean():+.0%} ({interval})."


def _describe_large_shocks(design: TrendDesign, posterior: Posterior) -> Iterator[Message]:
    permanent = np.log1p(posterior.get_draws("lasting_shock")).mean(axis=0)
    transient = np.log1p(posterior.get_draws("passing_shock")).mean(axis=0)
    changes = zip(design.years[1:], np.expm1(permanent + np.diff(transient)), strict=True)
    if shocks := [f"{change:+.0%} in {year}" for year, change in changes if abs(change) > MIN_REPORTED_SHOCK]:
        yield Message(
            t"Beside their trend, all products moved by {format_list(shocks)}. The model expects more such "
            t"shocks, and part of each to be permanent. If you know that a period was disrupted, declare it "
            t"with {Option('disrupted')}."
        )


def _describe_judgement(design: TrendDesign) -> dict[str, str]:
    model, sizes, lines = design.model, PeriodSizes(), {}
    if design.disrupted_steps:
        lines["Disrupted"] = f"{sizes.format(model.disrupted)}. None of it is permanent."
    changes = [
        f"{product} from {period}, {sizes.format_size(size)}."
        for product, product_changes in (model.benefit_changes or {}).items()
        for period, size in product_changes.items()
    ]
    if changes:
        lines["Benefit changes"] = " ".join(changes)
    if model.index is not None:
        levels = ", ".join(f"{year}: {level:.6g}" for year, level in model.index.items())
        lines["Index"] = f"Claims follow it one for one. {levels}."
        if model.index_growth is not None:
            lines["Index"] += (
                f" It then grows by {format_judgement(model.index_growth, percent=True)} a year."
            )
    if model.future_inflation is not None:
        rate = format_judgement(model.future_inflation, percent=True)
        lines["Future inflation"] = (
            f"{rate} a year, instead of the fitted common rate. Shocks are additional."
        )
    if model.new_levels:
        lines["New products' levels"] = " ".join(
            f"{product}: {format_judgement(level)}." for product, level in model.new_levels.items()
        )
    return lines
