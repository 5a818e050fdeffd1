"""Meyers' changing settlement rate model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from claimcast.bayes.engines.engine import StanJob
from claimcast.bayes.model import SINGLE_PART, FitState, Structure
from claimcast.bayes.posterior import Posterior, Variable
from claimcast.bayes.priors import REAL_FAMILIES, Normal, Prior, Uniform, encode_prior
from claimcast.bayes.sensitivity.perturbations import widen_prior
from claimcast.bayes.value_types import PriorOf
from claimcast.containers.triangle import DEFAULT_GROUP, Triangle, Triangles
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.parameters import parameter
from claimcast.reserving.bayesian import BayesianReserveModel, apply_premium_replacements
from claimcast.reserving.model import Abilities
from claimcast.reserving.models.csr.design import CSRDesign
from claimcast.reserving.models.csr.fit import CSRFit

WIDE_PRIOR_SD = math.sqrt(10)
# Above zero, because the posterior of a triangle whose development has stopped would concentrate there.
MIN_VARIANCE_STEP = 1e-10


@dataclass(frozen=True)
class CSR(BayesianReserveModel[CSRFit]):
    """log(cumulative paid / premium) ~ normal(alpha[origin] + beta[age] (1 - gamma)^years, sigma[age]).

    Each triangle is fitted separately.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> table = cc.CSR().fit(paid, seed=1, chains=2, draws=500).totals()
    """

    gamma_prior: Prior = parameter(
        PriorOf(*REAL_FAMILIES),
        "The yearly increase of the settlement rate.",
        default=Normal(0, 0.05),
        flag=False,
        label="Priors",
    )
    alpha_prior: Normal = parameter(
        PriorOf(Normal),
        "Each origin's log loss ratio at the last age.",
        default=Normal(-0.4, WIDE_PRIOR_SD),
        default_text="Normal(-0.4, sqrt(10))",
        flag=False,
        label="Priors",
    )
    beta_prior: Normal = parameter(
        PriorOf(Normal),
        "The log of the share paid by each age, for the first origin.",
        default=Normal(0, WIDE_PRIOR_SD),
        default_text="Normal(0, sqrt(10))",
        flag=False,
        label="Priors",
    )
    variance_step_prior: Uniform = parameter(
        PriorOf(Uniform),
        "The decrease of sigma^2 from each age to the next.",
        default=Uniform(MIN_VARIANCE_STEP, 1),
        flag=False,
        label="Priors",
    )

    abilities = Abilities(distribution=True, saving=True, sampling=True, one_year=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.variance_step_prior.lower < MIN_VARIANCE_STEP:
            raise InputError(
                t"The lower end of {Option('variance_step_prior')} is {self.variance_step_prior.lower:g}. "
                t"Give at least {MIN_VARIANCE_STEP:g}."
            )

    def _split_data(self, data: Triangles, structure: Structure) -> Mapping[str, Triangle]:
        data = apply_premium_replacements(data, structure)
        return {SINGLE_PART: data[DEFAULT_GROUP]} if list(data) == [DEFAULT_GROUP] else data

    @property
    def _program_name(self) -> str:
        return "csr"

    def _build_job(self, part: Triangle, *, prior_only: bool) -> StanJob:
        design = CSRDesign.from_triangle(part)
        data = {
            "origins": len(design.rows),
            "ages": len(design.columns),
            "cells": len(design.origin_index),
            "origin": design.origin_index + 1,
            "age": design.age_index + 1,
            "log_ratio": np.log(design.paid / design.cell_exposure),
            "years": design.years[design.rows],
            "alpha_mean": float(self.alpha_prior.mean),
            "alpha_sd": float(self.alpha_prior.sd),
            "beta_mean": float(self.beta_prior.mean),
            "beta_sd": float(self.beta_prior.sd),
            "gamma_prior": encode_prior(self.gamma_prior),
            "smallest_step": float(self.variance_step_prior.lower),
            "largest_step": float(self.variance_step_prior.upper),
        }
        initializer = partial(self._draw_initial_values, len(design.columns))
        return StanJob("csr", data, initializer, adapt_delta=0.85, warmup=300)

    def _draw_initial_values(self, age_count: int, rng: np.random.Generator) -> dict[str, Any]:
        lower, upper = self.variance_step_prior.lower, self.variance_step_prior.upper
        shares = np.geomspace(1e-2, 1e-4, age_count) * rng.lognormal(0, 0.7, age_count).clip(max=10)
        return {"slowing": rng.normal(0, 0.02), "variance_step": lower + (upper - lower) * shares}

    def _build_posterior(
        self, part: Triangle, draws: Mapping[str, Floats], rng: np.random.Generator
    ) -> Posterior:
        design = CSRDesign.from_triangle(part)
        variables = {
            "gamma": Variable((), draws["gamma"]),
            "alpha": Variable(("origin",), draws["alpha"]),
            "beta": Variable(("early_age",), draws["beta"][..., :-1]),
            "sigma": Variable(("age",), draws["sigma"]),
        }
        ages = design.get_age_labels(design.columns)
        coords = {"origin": design.get_origin_labels(design.rows), "early_age": ages[:-1], "age": ages}
        return Posterior(variables, coords, design.build_observations())

    def _build_fit(self, state: FitState) -> CSRFit:
        return CSRFit(state)

    def _build_scenarios(self) -> dict[str, CSR]:
        lower, upper = self.variance_step_prior.lower, self.variance_step_prior.upper
        changes: dict[str, dict[str, Any]] = {
            "constant settlement rate": {"gamma_prior": Normal(0, 1e-4)},
            "freer settlement rate": {"gamma_prior": widen_prior(self.gamma_prior, 3)},
            "tighter loss ratios": {"alpha_prior": widen_prior(self.alpha_prior, 1 / 5)},
            "freer loss ratios": {"alpha_prior": widen_prior(self.alpha_prior, 2)},
            "smaller variances": {"variance_step_prior": Uniform(lower, lower + (upper - lower) / 10)},
            "larger variances": {"variance_step_prior": Uniform(lower, lower + (upper - lower) * 2)},
        }
        return {name: replace(self, **change) for name, change in changes.items()}
