"""Learn the paid-incurred model's own industry priors from the standard panel, accident years 1988-1997.

    python benchmarks/paid_incurred_priors.py

It prints the defaults of `PaidIncurred`. The method is that of runoff_priors.py, on complete squares.
The run-off model's priors stay as they are, and so do the judgements. Three of those could be learned, and
are not: `case_weight` and `persistence` would creep towards 1, where no group can doubt its case reserves,
and `case_level_sd` towards 0, which suits only a market of stable insurers.
"""

from dataclasses import fields, replace

import numpy as np
from measure import print_table
from scipy.special import expit, logit

import claimcast as cc
from claimcast.bayes.model import build_parts
from claimcast.reserving.models.paid_incurred.design import CASE_NOISE_INDEX
from claimcast.reserving.models.runoff.approximation import Regression, fit_approximation

# Round numbers, so that a cross-validation does not start from the answer.
EFFECT_PARAMETERS = dict.fromkeys(
    ("origin_adequacy_sd", "origin_adequacy_jump_sd", "case_slope_sd", "case_walk_sd"), 0.1
)
SHARES = dict.fromkeys(("case_power", "drawdown"), 0.75)
SLOPES = dict.fromkeys(("case_weight_slope", "persistence_slope"), 0.0)
START = EFFECT_PARAMETERS | SHARES | SLOPES | {"case_claim_growth": 0.75, "case_least_variation": 0.05}
MAX_ITERATIONS, TOLERANCE, FINITE_DIFFERENCE_STEP, DRAWS = 20, 5, 1e-3, 8


def estimate_priors(triangles, runoff):
    """The model with the priors that these complete triangles imply, beside those of this run-off model."""
    shared = {entry.name: getattr(runoff, entry.name) for entry in fields(runoff) if entry.name != "tail"}
    model = cc.PaidIncurred(**shared, **START, case_noise_prior=cc.LogNormal(0, 0.7))
    fits = [fit_approximation(market.joint) for market in build_parts(model, triangles).values()]
    for _ in range(MAX_ITERATIONS):
        slopes = np.vstack([_compute_gradients(fit) for fit in fits])
        step = np.linalg.solve(len(slopes) * np.cov(slopes.T) + 5 * np.eye(len(START)), slopes.sum(axis=0))
        for name, change in zip(START, np.clip(0.8 * step, -0.4, 0.4), strict=True):
            model = _shift_parameter(model, name, change)
        noise = np.concatenate([fit.sites.log_scales[:, CASE_NOISE_INDEX] for fit in fits]).mean()
        model = replace(model, case_noise_prior=cc.LogNormal(float(noise), model.case_noise_prior.log_sd))
        if step @ slopes.sum(axis=0) < TOLERANCE:  # twice the log density that the step should gain
            return model
        fits = [_refit_approximation(fit, model) for fit in fits]
    raise RuntimeError("The priors did not converge.")


def _shift_parameter(model, name, change):
    current = getattr(model, name)
    shifted = (
        current + change
        if name in SLOPES
        else expit(logit(current) + change)
        if name in SHARES
        else current * np.exp(change)
    )
    return replace(model, **{name: float(shifted)})


def _convert_terms(fit, other, terms):
    """The same effects as terms of other priors, which have other principal components in the same space."""
    pairs = zip(
        other.group_layer.effects,
        fit.design.group_layer.effects,
        fit.design.group_layer.term_slices.values(),
        strict=True,
    )
    return np.concatenate(
        [np.linalg.pinv(new.basis) @ old.basis @ terms[:, term_slice] for new, old, term_slice in pairs],
        axis=1,
    )


def _refit_approximation(fit, model):
    design = replace(fit.design, model=model, tangent=None)
    centre = _convert_terms(fit, design, fit.centre[..., None])[..., 0]
    for _ in range(2):
        linearized = design.linearize_at(fit.market_centre, centre)
        fit = Regression(linearized).solve_posterior(fit.update_sites(linearized))
        centre = fit.centre
    return fit


def _compute_gradients(fit):
    """Groups by numbers: the slope of each group's expected log density in each number."""
    design, scales = fit.design, fit.sites.log_scales
    moments = np.concatenate([fit.centre[:, :, None], fit.root, fit.coupling], axis=2)
    z = np.random.default_rng(0).standard_normal((len(scales), DRAWS // 2, moments.shape[2] - 1))
    z, terms = np.concatenate([z, -z], axis=1), fit.root.shape[2]
    z[..., terms:] = z[0, :, terms:]  # the market's are the same for all groups
    market = fit.market_centre + z[0, :, terms:] @ fit.market_root.T
    group_terms = fit.centre[:, None] + z @ moments[..., 1:].swapaxes(1, 2)

    def compute_effect_density(other):
        variance = other.compute_group_variance(scales)
        return (
            -((_convert_terms(fit, other, moments) ** 2).sum(axis=2) / variance + np.log(variance)).sum(
                axis=1
            )
            / 2
        )

    def compute_amount_density(other):
        expected = other.compute_log_likelihood(other.compute_log_means(market, group_terms), scales).mean(
            axis=0
        )
        return np.bincount(design.steady_observations.group, expected)

    baseline = {density: density(design) for density in (compute_effect_density, compute_amount_density)}

    def compute_gradient(name):
        density = compute_effect_density if name in EFFECT_PARAMETERS else compute_amount_density
        other = replace(
            design, model=_shift_parameter(design.model, name, FINITE_DIFFERENCE_STEP), tangent=None
        )
        return (density(other) - baseline[density]) / FINITE_DIFFERENCE_STEP

    return np.column_stack([compute_gradient(name) for name in START])


def main():
    estimated, shipped = estimate_priors(cc.read_schedule_p(), cc.Runoff()), cc.PaidIncurred()
    rows = [[name, *(f"{getattr(model, name):.3g}" for model in (estimated, shipped))] for name in START]
    noises = (f"{model.case_noise_prior.log_mean:.2f}" for model in (estimated, shipped))
    print_table(["Argument", "Learned", "Default"], [*rows, ["case_noise_prior", *noises]])


if __name__ == "__main__":
    main()
