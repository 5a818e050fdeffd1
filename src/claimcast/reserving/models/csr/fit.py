"""The result of the changing settlement rate model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from claimcast.bayes.model import SINGLE_PART
from claimcast.bayes.posterior import Posterior
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import FitError
from claimcast.core.findings import Failure
from claimcast.core.seeds import create_generator
from claimcast.report.content import Report
from claimcast.reserving.bayesian import BayesianReserveFit
from claimcast.reserving.future import FutureCells
from claimcast.reserving.models.csr.checks import check_design, check_posterior
from claimcast.reserving.models.csr.design import CSRDesign
from claimcast.reserving.projection import Outcomes, Projection


class CSRFit(BayesianReserveFit):
    """The result of `CSR().fit(paid)`: a `ReserveFit` and a `BayesianFit`.

    Its reserves come from the posterior predictive distribution of each origin's cumulative payments.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False)
        >>> table = cc.CSR().fit(paid, seed=1, chains=2, draws=500).totals()
    """

    @property
    def _name(self) -> str:
        return "Changing settlement rate"

    def _get_design_and_posterior(self, part: str) -> tuple[CSRDesign, Posterior]:
        return CSRDesign.from_triangle(self._state.parts[part]), self._state.runs[part].posterior

    def _project_groups(self) -> Outcomes:
        outcomes: dict[str, Projection | Failure] = {}
        for part, triangle in self._state.parts.items():
            try:
                outcomes[triangle.group] = self._state.failures.get(part) or self._project_part(part)
            except FitError as error:
                outcomes[triangle.group] = Failure.from_error(error)
        return outcomes

    def _project_part(self, part: str) -> Projection:
        design, posterior = self._get_design_and_posterior(part)
        rng = create_generator(self._state.request.seed, "project", part)
        sigma = posterior.get_draws("sigma")[:, None, :]
        log_noise = sigma * rng.standard_normal((len(sigma), len(design.exposure), len(design.columns)))
        cumulative = _predict_cumulative(design, posterior, log_noise, rng)

        log_medians = _compute_log_medians(design, posterior).mean(axis=0)
        fitted, residuals = np.full((2, *design.triangle.cumulative.shape), np.nan)
        cells = design.cell_rows, design.cell_columns
        fitted[cells] = np.exp(log_medians)
        residuals[cells] = (np.log(design.paid) - log_medians) / sigma.mean(axis=(0, 1))[design.age_index]
        projection = Projection.from_cumulative_draws(
            design.triangle, cumulative, fitted=fitted, residuals=residuals
        )
        findings = (*check_design(design, projection), *check_posterior(design, projection, residuals[cells]))
        return replace(projection, findings=findings)

    def _simulate_replicates(self, part: str, rng: np.random.Generator) -> Floats:
        design, posterior = self._get_design_and_posterior(part)
        sigma = posterior.get_draws("sigma")[:, design.age_index]
        return rng.lognormal(_compute_log_medians(design, posterior), sigma)

    def _compute_mean_increments(self, group: str, draws: Ints) -> Floats:
        part = SINGLE_PART if SINGLE_PART in self._state.parts else group
        design, posterior = self._get_design_and_posterior(part)
        fitted_levels = np.exp(posterior.get_draws("alpha")[draws])
        levels = np.repeat(fitted_levels.mean(axis=1, keepdims=True), len(design.exposure), axis=1)
        levels[:, design.rows] = fitted_levels
        variance = posterior.get_draws("sigma")[draws, None, :] ** 2
        shares = np.exp(_compute_log_development(design, posterior)[draws] + variance / 2)
        increments = np.zeros((len(draws), *design.triangle.cumulative.shape))
        increments[:, :, design.columns] = (design.exposure * levels)[:, :, None] * np.diff(shares, prepend=0)
        return increments

    def _compute_mean_reserves(self, part: str) -> Mapping[str, Floats]:
        design, posterior = self._get_design_and_posterior(part)
        rng = create_generator(self._state.request.seed, "headline", part)
        means = _predict_cumulative(design, posterior, posterior.get_draws("sigma")[:, None, :] ** 2 / 2, rng)
        reserve = np.nansum(means[:, :, -1] - FutureCells.from_triangle(design.triangle).paid, axis=1)
        return {design.triangle.group: reserve.reshape(posterior.variables["gamma"].values.shape)}

    def _build_report(self) -> Report:
        report, model = super()._build_report(), self.model
        assumptions = {
            "Cumulative payments": (
                "Independent and lognormal, with a level for each origin (alpha), a pattern by age (beta), "
                "and a settlement rate that changes by gamma a year. Each triangle is fitted separately."
            ),
            "Premium": "It only centres alpha's prior. Without it, the largest amount paid does that.",
            "Priors": (
                f"alpha: {model.alpha_prior}. beta: {model.beta_prior}. gamma: {model.gamma_prior}. "
                f"The decrease of the variance at each age: {model.variance_step_prior}."
            ),
            "Tail": "None: payments end at the last age.",
        }
        return self._add_posterior_sections(
            replace(report, assumptions={**report.assumptions, **assumptions})
        )


def _compute_log_development(design: CSRDesign, posterior: Posterior) -> Floats:
    """Return beta (1 - gamma)^years: draws by the triangle's origins by the model's ages."""
    speed = (1 - posterior.get_draws("gamma")[:, None]) ** design.years
    beta = np.pad(posterior.get_draws("beta"), ((0, 0), (0, 1)))
    return speed[:, :, None] * beta[:, None, :]


def _compute_log_medians(design: CSRDesign, posterior: Posterior) -> Floats:
    """Return the mean of each observed cell's log amount: draws by cells."""
    development = _compute_log_development(design, posterior)[:, design.cell_rows, design.age_index]
    return np.log(design.cell_exposure) + posterior.get_draws("alpha")[:, design.origin_index] + development


def _predict_cumulative(
    design: CSRDesign, posterior: Posterior, log_noise: Floats, rng: np.random.Generator
) -> Floats:
    """Return draws by the triangle's origins by its ages: the amount paid to date, then future amounts."""
    alpha, empty_rows = posterior.get_draws("alpha"), design.empty_rows
    future = FutureCells.from_triangle(design.triangle)
    log_levels = np.empty((len(alpha), len(design.exposure)))
    log_levels[:, design.rows] = alpha
    donor_indices = rng.integers(len(design.rows), size=(len(alpha), len(empty_rows)))
    log_levels[:, empty_rows] = np.take_along_axis(alpha, donor_indices, axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        log_ratios = log_levels[:, :, None] + _compute_log_development(design, posterior)
        medians = design.exposure[:, None] * np.exp(log_ratios)
        amounts = medians * np.exp(log_noise)
        for row in empty_rows:  # such an origin gets only the payments of its future ages
            past_ages = np.flatnonzero(~future.cells[row, design.columns])
            expected_to_date = medians[:, row, past_ages[-1:]].sum(axis=1, keepdims=True)
            amounts[:, row] += future.paid[row] - expected_to_date
    # An age that the model does not have repeats the one before.
    age_index = np.searchsorted(design.columns, np.arange(future.cells.shape[1]), "right") - 1
    is_predicted = (age_index >= 0) & future.cells[:, design.columns[age_index]]
    return np.where(is_predicted, amounts[:, :, age_index], future.paid[:, None])
