"""The posterior draws of a growth curve, arranged by company."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from claimcast.bayes.posterior import Posterior
from claimcast.containers.triangle import Triangle
from claimcast.core.arrays import Floats
from claimcast.core.errors import FitError
from claimcast.core.seeds import create_generator, derive_seed
from claimcast.reserving.models.growth.assumptions import COMPANY_EFFECTS, GrowthStructure
from claimcast.reserving.models.growth.custom_curve import TabulatedCurve
from claimcast.reserving.models.growth.design import GrowthDesign
from claimcast.reserving.patterns.curves import compute_log_growth


@dataclass(frozen=True, eq=False)
class CurveDraws:
    """One company's parameters, each a column of draws. Amounts are for one unit of premium."""

    curve: str | TabulatedCurve
    ulr: Floats
    omega: Floats
    theta: Floats
    sigma: Floats
    sd_origin: Floats
    seed: int
    structure: GrowthStructure

    def compute_share_paid(self, ages: Floats) -> Floats:
        """Return G at `ages` in years: draws by ages."""
        if isinstance(self.curve, TabulatedCurve):
            return self.curve.compute_share_paid(self.omega * np.log(ages / self.theta))
        return np.exp(compute_log_growth(self.curve, ages, self.omega, self.theta))

    def draw_new_origin_ulr(self, *purpose: object) -> Floats:
        """Draw the loss ratio of an origin without data: normal around the company's, and positive."""
        log_uniform = -create_generator(self.seed, "origin", *purpose).standard_exponential(self.ulr.shape)
        z = ndtri_exp(log_uniform + log_ndtr(self.ulr / self.sd_origin))
        return np.asarray(self.ulr - self.sd_origin * z)

    def draw_noise(self, column_count: int, *purpose: object) -> Floats:
        """Draw ratios of cumulative amounts to their medians: draws by `column_count`."""
        z = create_generator(self.seed, "noise", *purpose).standard_normal((len(self.sigma), column_count))
        return np.exp(np.minimum(self.sigma * z, self.structure.max_exponent))

    @property
    def mean_noise(self) -> Floats:
        return np.exp(np.minimum(self.sigma**2 / 2, self.structure.max_exponent))


@dataclass(frozen=True, eq=False)
class Company:
    triangle: Triangle
    curves: CurveDraws
    origin_ulr: Floats
    """Draws by the triangle's origins. An origin without a usable cell is drawn as a new one."""

    def get_final_age(self, to_age: float | None) -> float:
        """Return the age in years to which the reserve runs."""
        return float(self.triangle.age_years[-1] if to_age is None else to_age)


@dataclass(frozen=True, eq=False)
class Industry:
    """The posterior of the companies that were fitted together."""

    curve: str | TabulatedCurve
    design: GrowthDesign
    posterior: Posterior
    structure: GrowthStructure

    def build_companies(self, seed: int) -> dict[str, Company]:
        design, posterior = self.design, self.posterior
        companies = {}
        for index, triangle in enumerate(design.triangles):
            if len(design.triangles) > 1:
                draws = [posterior.get_draws(f"company_{name}")[:, index] for name in COMPANY_EFFECTS]
                effects = np.column_stack(draws)
            else:
                effects = self._stack_effects()
            curves = self._build_curves(effects, derive_seed(seed, "company", triangle.group))
            origin_indices = np.flatnonzero(design.company_index[design.first_cells] == index)
            rows = design.row[design.first_cells[origin_indices]]
            index_by_row = dict(zip(rows.tolist(), origin_indices.tolist(), strict=True))
            ulrs = [
                posterior.get_draws("origin_ulr")[:, index_by_row[row]]
                if row in index_by_row
                else curves.draw_new_origin_ulr(origin)
                for row, origin in enumerate(triangle.origins)
            ]
            companies[triangle.group] = Company(triangle, curves, np.column_stack(ulrs))
        return companies

    def build_common_curves(self, seed: int) -> CurveDraws:
        return self._build_curves(self._stack_effects(), seed)

    def draw_new_company(self, seed: int) -> tuple[CurveDraws, Floats]:
        """Draw a company of this industry, and the loss ratio of one of its origins."""
        posterior, rng = self.posterior, create_generator(seed, "new company")
        means, sds = self._stack_effects(), self._stack_effects(prefix="sd_")
        correlation = np.tile(np.eye(3), (len(means), 1, 1))
        for (i, first), (j, second) in combinations(enumerate(COMPANY_EFFECTS), 2):
            correlation[:, i, j] = correlation[:, j, i] = posterior.get_draws(f"cor_{first}_{second}")
        root = sds[:, :, None] * np.linalg.cholesky(correlation + 1e-12 * np.eye(3))

        effects, origin_ulr = np.empty_like(means), np.empty(len(means))
        pending = np.arange(len(means))
        for _ in range(self.structure.max_redraws):
            z = rng.standard_normal((len(pending), 3, 1))
            effects[pending] = means[pending] + (root[pending] @ z)[:, :, 0]
            origin_ulr[pending] = rng.normal(effects[pending, 0], posterior.get_draws("sd_origin")[pending])
            pending = np.flatnonzero((origin_ulr <= 0) | (effects[:, 1:] <= 0).any(axis=1))
            if not len(pending):
                return self._build_curves(effects, seed), origin_ulr[:, None]
        raise FitError(
            "A new company's parameters are hardly ever all positive. Tighten the priors of their sds."
        )

    def _stack_effects(self, prefix: str = "") -> Floats:
        return np.column_stack([self.posterior.get_draws(prefix + name) for name in COMPANY_EFFECTS])

    def _build_curves(self, effects: Floats, seed: int) -> CurveDraws:
        ulr, omega, theta = effects.T[:, :, None]
        sigma, sd_origin = (self.posterior.get_draws(name)[:, None] for name in ("sigma", "sd_origin"))
        return CurveDraws(self.curve, ulr, omega, theta, sigma, sd_origin, seed, self.structure)
