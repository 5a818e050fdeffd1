"""Learn the run-off model's industry priors from the standard panel, accident years 1988-1997.

    python benchmarks/runoff_priors.py

It prints the defaults of `Runoff`, in about a minute. All ten ages of every origin are used, because the
priors must describe how insurers drift over the years that a reserve spans. The market's sds are not learned:
four lines in one decade say too little about them.

The method is variational empirical Bayes. It alternates between the normal approximation of each line's
posterior and a scoring step on the priors, with the insurers as the independent units.
"""

from dataclasses import replace

import numpy as np
from measure import print_table

import claimcast as cc
from claimcast.bayes.model import build_parts
from claimcast.reserving.models.runoff.approximation import QUADRATURE_WEIGHTS, Regression, fit_approximation

EFFECT_PARAMETERS = (
    *("pattern_slope_sd", "pattern_early_sd", "pattern_walk_sd"),
    *("late_drift_sd", "late_jump_sd", "calendar_sd", "drift_power", "jump_power"),
)
PAYMENT_PARAMETERS = ("claim_growth", "nil_odds", "nil_power", "least_variation")
HYPERPARAMETERS = (*EFFECT_PARAMETERS, *PAYMENT_PARAMETERS)
PRIORS = ("noise_prior", "level_sd_prior", "volume_sd_prior")
# Round numbers, so that a cross-validation does not start from the answer.
START = cc.Runoff(
    **dict.fromkeys(EFFECT_PARAMETERS, 0.3) | dict.fromkeys(("jump_power", "claim_growth", "nil_power"), 1.0),
    nil_odds=0.05,
    least_variation=0.03,
    noise_prior=cc.LogNormal(-5, 2),
    level_sd_prior=cc.LogNormal(-2, 1),
    volume_sd_prior=cc.LogNormal(-2, 1),
)
MAX_ITERATIONS, TOLERANCE, FINITE_DIFFERENCE_STEP = 40, 0.5, 1e-3
MIN_LOG_SD = 0.5  # the panel was screened for stable insurers, and users' business is not


def estimate_priors(triangles):
    """The run-off model with the priors that these complete triangles imply."""
    model = START
    fits = [fit_approximation(market.design) for market in build_parts(model, triangles).values()]
    for _ in range(MAX_ITERATIONS):
        slopes = np.vstack([_compute_gradients(fit) for fit in fits])
        step = np.linalg.solve(
            len(slopes) * np.cov(slopes.T) + 5 * np.eye(len(HYPERPARAMETERS)), slopes.sum(axis=0)
        )
        factors = np.exp(np.clip(step, -0.3, 0.3))
        numbers = {
            name: getattr(model, name) * factor for name, factor in zip(HYPERPARAMETERS, factors, strict=True)
        }
        model = replace(
            model,
            **numbers,
            noise_prior=_estimate_scale_prior(fits, 0),
            level_sd_prior=_estimate_scale_prior(fits, 1),
        )
        fits = [_refit_approximation(fit, model) for fit in fits]
        if step @ slopes.sum(axis=0) < TOLERANCE:  # twice the log density that the step should gain
            break
    else:
        raise RuntimeError("The priors did not converge.")

    model = replace(model, use_premium=False)
    fits = [fit_approximation(market.design) for market in build_parts(model, triangles).values()]
    for _ in range(6):
        model = replace(model, volume_sd_prior=_estimate_scale_prior(fits, 1))
        fits = [_refit_approximation(fit, model) for fit in fits]
    return replace(model, use_premium=True)


def _refit_approximation(fit, model):
    design = replace(fit.design, model=model)
    for _ in range(2):
        fit = Regression(design).solve_posterior(replace(fit, design=design).update_sites())
    return fit


def _estimate_scale_prior(fits, scale_index):
    """The lognormal that the groups' noises, or their level sds, are a sample of."""
    logs = np.concatenate([fit.sites.log_scales[:, scale_index] for fit in fits])
    variances = np.concatenate([1 / fit.compute_scale_derivatives()[1][:, scale_index] for fit in fits])
    return cc.LogNormal(float(logs.mean()), max(float(np.sqrt(logs.var() + variances.mean())), MIN_LOG_SD))


def _compute_gradients(fit):
    """Groups by numbers: the slope of each group's expected log density in the log of each number."""
    design, scales = fit.design, fit.sites.log_scales
    basis = design.build_loadings(design.group_layer).basis
    moments = np.concatenate([fit.centre[:, :, None], fit.root, fit.coupling], axis=2)

    def compute_effect_density(other):
        # Other priors have other principal components, in the same space.
        terms = np.linalg.pinv(other.build_loadings(other.group_layer).basis) @ basis @ moments
        variance = other.compute_group_variance(scales)
        return -((terms**2).sum(axis=2) / variance + np.log(variance)).sum(axis=1) / 2

    def compute_payment_density(other):
        expected = QUADRATURE_WEIGHTS @ replace(fit, design=other).compute_log_likelihood(scales)
        return np.bincount(design.observations.group, expected)

    def compute_gradient(name):
        density = compute_effect_density if name in EFFECT_PARAMETERS else compute_payment_density
        perturbed = replace(
            design.model, **{name: getattr(design.model, name) * np.exp(FINITE_DIFFERENCE_STEP)}
        )
        return (density(replace(design, model=perturbed)) - density(design)) / FINITE_DIFFERENCE_STEP

    return np.column_stack([compute_gradient(name) for name in HYPERPARAMETERS])


def main():
    estimated, shipped = estimate_priors(cc.read_schedule_p()), cc.Runoff()

    def format_value(value):
        return (
            f"{value.log_mean:.2f}, {value.log_sd:.2f}" if isinstance(value, cc.LogNormal) else f"{value:.3g}"
        )

    print_table(
        ["Argument", "Learned", "Default"],
        [
            [name, format_value(getattr(estimated, name)), format_value(getattr(shipped, name))]
            for name in PRIORS + HYPERPARAMETERS
        ],
    )


if __name__ == "__main__":
    main()
