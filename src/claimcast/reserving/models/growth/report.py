"""The text of a growth curve's report."""

from claimcast.bayes.priors import describe_positive_prior
from claimcast.reserving.models.growth.assumptions import COMPANY_PRIORS, PRIORS, GrowthAssumptions
from claimcast.reserving.patterns.curves import CURVE_FORMULAS, CURVE_NAMES, describe_curve_tail, format_age

INDEPENDENCE_NOTE = (
    "This model takes cumulative amounts as independent and predicts from its curve, not from the latest "
    "paid amount. Compare it with another model, above all for old origins."
)


def describe_horizon(model: GrowthAssumptions) -> str:
    """Return a sentence on the end of the tail, to append to the answer, or "" without a tail."""
    return "" if model.to_age is None else f" The curve is followed to {format_age(model.to_age)}."


def describe_assumptions(model: GrowthAssumptions, *, is_pooled: bool, has_segments: bool) -> dict[str, str]:
    priors = " ".join(
        f"{name.removesuffix('_prior')}: {describe_positive_prior(getattr(model, name))}."
        for name in PRIORS
        if is_pooled or name not in COMPANY_PRIORS
    )
    pooling = "A company that is fitted alone has no company effects."
    if is_pooled:
        priors += f" Correlations: LKJ({model.lkj_shape:g})."
        industry = "their segment's" if has_segments else "the industry's"
        pooling = f"The companies' ulr, omega and theta are jointly normal around {industry}."
    return {
        "Cumulative payments": "Independent and lognormal, around premium times the origin's ulr times G.",
        "Curve": f"G is {CURVE_NAMES[model.curve]}: {CURVE_FORMULAS[model.curve]}, at the age t in years.",
        "Companies": pooling,
        "Origins": (
            "Each origin's ulr is normal around its company's, with no trend. A ulr is the loss ratio at an "
            "infinite age, whereas the reserve and the ultimate stop where the tail does."
        ),
        "Priors": priors,
        "Tail": describe_curve_tail(model.to_age),
    }
