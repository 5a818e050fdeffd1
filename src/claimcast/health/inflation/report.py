"""The assumptions and notes in the report of `ProductInflation`."""

from collections.abc import Iterator

from claimcast.bayes.posterior import Posterior
from claimcast.bayes.priors import describe_positive_prior
from claimcast.health.forecast.report import CLAIMS_ASSUMPTION
from claimcast.health.inflation.design import InflationDesign
from claimcast.report.table_format import format_amount


def describe_assumptions(design: InflationDesign) -> dict[str, str]:
    model = design.assumptions
    inflation = f"One rate for all products, with the prior {model.inflation_prior}."
    if model.slope == "hierarchical":
        inflation = (
            f"Each product's rate is normal around a common one, with the prior {model.inflation_prior}. "
            f"Their sd sigma_b has the prior {describe_positive_prior(model.sigma_b_prior)}."
        )
    levels = f"Each has the prior {model.level_prior}."
    if model.level == "hierarchical":
        levels = (
            f"Lognormal around alpha, with the prior {model.level_prior}. Their log sd sigma_a has the "
            f"prior {describe_positive_prior(model.sigma_a_prior)}."
        )
    noise = "The sd of one person's yearly claims" if model.noise_prior else "sigma^2"
    preset = f", from the preset {model.preset}" if model.preset else ""
    return {
        "Claims": CLAIMS_ASSUMPTION,
        "Trend": f"level x (1 + inflation x t), where t is 0 in {design.last_year + 1}.",
        "Scale": (
            f"Priors are for claims divided by their median, {format_amount(design.unit)}. So is sigma, the "
            f"sd of a claim over {design.reference_exposure:,.6g} insured: a sigma of 1 is an sd of "
            f"{format_amount(design.sd_per_person)} for one person."
        ),
        "Inflation": inflation,
        "Levels": levels,
        "Noise": (
            f"Normal, with a variance that falls with exposure. {noise} has the prior "
            f"{describe_positive_prior(model.noise_prior or model.variance_prior)}. Its sd grows by iota = "
            f"{model.iota:.4g} a year."
        ),
        "Correlation": f"Between a product's years: {model.correlation.describe()}{preset}.",
    }


def describe_correlation_updates(design: InflationDesign, posterior: Posterior) -> Iterator[str]:
    for name, prior in design.assumptions.correlation.priors.items():
        draws = posterior.get_draws(name)
        shift = abs(draws.mean() - prior.mean) / prior.sd
        yield (
            f"The data moved {name} by {shift:.1f} prior sd, from {prior.mean:.2f} (sd {prior.sd:.2f}) "
            f"to {draws.mean():.2f} (sd {draws.std():.2f}). Yearly totals carry little information on it."
        )
