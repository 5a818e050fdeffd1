"""The paid-incurred model's additions to the run-off model's Stan data and posterior."""

from dataclasses import replace

import numpy as np

from claimcast.bayes.engines.engine import StanJob
from claimcast.bayes.posterior import Posterior, Variable
from claimcast.reserving.models.paid_incurred.design import JointDesign
from claimcast.reserving.models.paid_incurred.effects import TRUST_EFFECTS
from claimcast.reserving.models.runoff.approximation import fit_approximation
from claimcast.reserving.models.runoff.sampling import build_stan_job


def build_joint_stan_job(design: JointDesign, *, prior_only: bool) -> StanJob:
    approximation = fit_approximation(design, prior_only=prior_only)
    assert isinstance(approximation.design, JointDesign)
    design, job = approximation.design, build_stan_job(approximation, "paid_incurred")
    observations, dependencies, model = design.steady_observations, design.dependencies, design.model
    observation_count = len(observations.group)
    case_indices = np.flatnonzero(dependencies.payment_index != np.arange(observation_count))
    payment_indices = dependencies.payment_index[case_indices]
    data = {
        "n_reserves": observation_count - design.payment_count,
        "log_start": observations.offset,
        "opening": dependencies.opening_index + 1,
        "opening_amount": np.maximum(observations.amount[dependencies.opening_index], 0),
        "reach": dependencies.carryover,
        "follow_log_odds": dependencies.log_odds,
        "strength_power": dependencies.power,
        "n_drawn": len(case_indices),
        "drawn": case_indices + 1,
        "drawn_by": payment_indices + 1,
        "drawn_amount": np.maximum(observations.amount[payment_indices], 0),
        "drawdown": float(model.drawdown),
        "scale_axes": np.eye(len(design.scales)) if prior_only else design.scale_axes,
        "noises": np.array(design.noise_shares, dtype=float),
        "step_years": design.transition.step_years,
        "case_claim_growth": float(model.case_claim_growth),
        "case_least_variation": float(design.case_assumptions.least_variation),
    }
    return replace(job, data={**job.data, **data})


def drop_trust_age_axis(posterior: Posterior) -> Posterior:
    """Return `posterior` without the age axis of the trust effects, which are constant over the ages."""
    trust_variables = {
        name: Variable(variable.dims[:-1], variable.values[..., 0].copy())
        for name, variable in posterior.variables.items()
        if name in TRUST_EFFECTS
    }
    return replace(posterior, variables={**posterior.variables, **trust_variables})
