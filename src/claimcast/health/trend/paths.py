"""Claims by period, given the draws of the parameters of `MedicalTrend`. Arrays have the shape (step, draw).

Shocks and errors are lognormal factors with a mean of 1. The formulas are in docs/reference/medical-trend.md.
The posterior calls permanent terms `lasting`, and transient ones `passing`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from claimcast.bayes.judgement import Judgement
from claimcast.bayes.posterior import Posterior
from claimcast.core.arrays import Floats, Ints
from claimcast.core.seeds import create_generator
from claimcast.health.trend.design import (
    DISRUPTION,
    EFFECT_DIMENSIONS,
    Effect,
    TrendDesign,
    compute_log_factor_moments,
)
from claimcast.stats.gaussian import compute_loo_from_covariance


class _FutureShocks(NamedTuple):
    """Logs of the shared shocks, by the number of years ahead, from 0."""

    permanent: Floats
    """Cumulative."""
    transient: Floats


class PathSimulator:
    def __init__(self, design: TrendDesign, posterior: Posterior, seed: int) -> None:
        self._design, self._get_draws, self._seed = design, posterior.get_draws, seed
        self._product_indices = {product: index for index, product in enumerate(design.products)}
        self._rate, self._sigma_walk = np.log1p(self._get_draws("inflation")), self._get_draws("sigma_walk")
        self._draw_count = len(self._rate)
        self._rho, self._lam = (
            self._get_draws(name) if name in design.correlation.priors else np.full(self._draw_count, value)
            for name, value in design.correlation.means.items()
        )
        self._step_decay = self._rho ** (1 / design.per_year)
        self._log_seasons = np.zeros((1, self._draw_count))
        self._period_variance: Floats | float = 0.0
        if design.season_count:
            self._log_seasons = np.log1p(self._get_draws("season").T)
            self._period_variance = (design.per_year - 1) * self._get_draws("period_noise") ** 2
        self.effect_draws: dict[Effect, Floats] = {}
        """The log sizes of the uncertain effects."""
        for effect in design.effects:
            if effect.sd:
                column = list(posterior.coords[EFFECT_DIMENSIONS[effect.kind]]).index(effect.label)
                self.effect_draws[effect] = np.log1p(self._get_draws(effect.kind)[:, column])
        self._shock_cache: dict[int, _FutureShocks] = {}

    def compute_trend(self, product: str, steps: Ints) -> Floats:
        """Return the expected claim without seasons. Future steps include draws of the permanent shocks."""
        return np.exp(self._compute_log_line(product, steps) + self._draw_permanent_growth(product, steps))

    def draw_claims(self, product: str, steps: Ints) -> Floats:
        design, rng = self._design, create_generator(self._seed, "future", product)
        all_steps = np.arange(design.last_step + 1, steps.max() + 1)
        transient = self._get_product_draws("passing_error", product)
        permanent = self._get_product_draws("lasting_error", product)
        errors = self._simulate_errors(product, all_steps, transient, permanent, rng)[steps - all_steps[0]]
        years_ahead = steps // design.per_year - design.last_year
        shock = self._draw_future_shocks(int(years_ahead.max())).transient[years_ahead]
        return self.compute_trend(product, steps) * np.exp(self._get_log_seasons(steps) + shock + errors)

    def compute_moments(self, product: str, steps: Ints, weights: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance, given the parameters, of a weighted sum of one year's claims."""
        design, lags = self._design, (steps - self._design.last_step)[:, None]
        variance = self._compute_relative_variance(product, steps)
        loading, decay = np.sqrt(np.log1p(variance)), self._step_decay**lags
        transient_mean = decay * self._get_product_draws("passing_error", product)
        error_mean = loading * (
            transient_mean + np.sqrt(self._lam) * self._get_product_draws("lasting_error", product)
        )
        # The conditional covariance of the logs between steps.
        autocorrelation = self._step_decay ** np.abs(lags - lags.T)[..., None]
        innovation_covariance = (1 - self._lam) * (autocorrelation - decay[:, None] * decay)
        walk_covariance = np.minimum(lags, lags.T)[..., None] / design.per_year * self._sigma_walk**2
        covariance = loading[:, None] * loading * innovation_covariance + walk_covariance

        logs = (
            self._compute_log_line(product, steps)
            + self._get_log_seasons(steps)
            + error_mean
            - loading**2 / 2
        )
        means = weights[:, None] * np.exp(logs + np.einsum("iid->id", covariance) / 2)
        second_moments = means[:, None] * means * np.exp(covariance)
        one_off = (
            np.einsum("iid->id", second_moments) * self._compute_independent_variance(variance, 1.0)
        ).sum(axis=0)
        years_ahead = steps[0] // design.per_year - design.last_year
        shock_factor = (1 + self._get_draws("sigma_lasting") ** 2) ** years_ahead
        shock_factor *= 1 + self._get_draws("sigma_passing") ** 2
        mean = means.sum(axis=0)
        return mean, shock_factor * (second_moments.sum(axis=(0, 1)) + one_off) - mean**2

    def draw_shared_growth(self, year: int) -> Floats:
        """Return the log factor that all products share, from the last observed period to `year`."""
        design, years_ahead = self._design, year - self._design.last_year
        middle_step = year * design.per_year + design.per_year // 2
        start, end = self._compute_shared_trend(np.array([design.last_step, middle_step]))
        shocks = self._draw_future_shocks(years_ahead)
        return end - start + shocks.permanent[years_ahead] + shocks.transient[years_ahead]

    def simulate_replicates(self, rng: np.random.Generator) -> Floats:
        """Return the observations with new errors, and a new random walk backwards from each latest level."""
        design, extra_variance = self._design, self._design.extra_variance

        def draw_logs(product: str, rows: Ints, steps: Ints) -> Floats:
            transient, permanent = rng.standard_normal((2, self._draw_count))
            errors = self._simulate_errors(
                product, design.steps, np.sqrt(1 - self._lam) * transient, permanent, rng
            )
            increments = self._sigma_walk * rng.standard_normal(errors.shape)
            increments[-1] = 0
            walk = np.cumsum(increments[::-1], axis=0)[::-1] / np.sqrt(design.per_year)
            normal = rng.standard_normal((len(rows), self._draw_count))
            deviation = (errors + walk)[steps - design.first_step] + _to_log_factor(
                extra_variance[rows, None], normal
            )
            return (
                self._compute_log_line(product, steps)
                + self._sum_transient_effects(product, steps)
                + deviation
            )

        return self._collect_observations(draw_logs)

    def simulate_loo_replicates(self, rng: np.random.Generator) -> Floats:
        """Return each observation given the shared effects and the product's other claims, as in LOO."""
        claims, extra_variance = self._design.floored_claims, self._design.extra_variance

        def draw_logs(product: str, rows: Ints, steps: Ints) -> Floats:
            variance = self._compute_relative_variance(product, steps)
            tail_weight = _to_tail_weight(
                self._design.constants.one_off_tail, self._get_draws("one_off")[:, rows].T
            )
            independent = np.log1p(self._compute_independent_variance(variance, tail_weight))
            independent += extra_variance[rows, None]
            mean = np.log(self._get_draws("alpha")) + self._compute_shared_trend(steps)
            mean = (
                mean + self._sum_transient_effects(product, steps) + self._sum_benefit_changes(product, steps)
            )
            mean -= (np.log1p(variance) + independent) / 2
            observed = np.log(claims[rows])[:, None]
            covariance = self._compute_product_covariance(steps, np.sqrt(np.log1p(variance)), independent)
            loo_errors, loo_sds = compute_loo_from_covariance((observed - mean).T, covariance)
            return observed - loo_errors.T + loo_sds.T * rng.standard_normal(loo_sds.T.shape)

        return self._collect_observations(draw_logs)

    def _collect_observations(self, draw_logs: Callable[[str, Ints, Ints], Floats]) -> Floats:
        """Return claims in the shape (draw, observation), with zeros for those below their floor."""
        design, steps = self._design, self._design.observed["step"].to_numpy()
        logs = [draw_logs(product, rows, steps[rows]) for product, rows in design.row_indices.items()]
        claims = np.exp(np.concatenate(logs)).T
        return np.where(design.floors > claims, 0.0, claims)

    def _get_product_draws(self, name: str, product: str) -> Floats:
        return self._get_draws(name)[:, self._product_indices[product]]

    def _get_log_seasons(self, steps: Ints) -> Floats:
        return self._log_seasons[steps % self._design.per_year]

    def _compute_log_line(self, product: str, steps: Ints) -> Floats:
        """Return the log trend without future permanent shocks."""
        rate_deviation = np.log1p(self._get_product_draws("product_inflation", product)) - self._rate
        past_changes = self._sum_benefit_changes(product, np.array([self._design.last_step]))
        changes = self._sum_benefit_changes(product, steps) - past_changes
        log_level, time = np.log(self._get_product_draws("level", product)), self._design.compute_time(steps)
        return log_level + rate_deviation * time[:, None] + changes + self._compute_shared_trend(steps)

    def _compute_shared_trend(self, steps: Ints) -> Floats:
        """Return the common log trend, which equals the rate times the time in the last observed period."""
        design, model = self._design, self._design.model
        is_later_shock = design.years[1:] > (steps // design.per_year)[:, None]
        later_shocks = is_later_shock @ np.log1p(self._get_draws("lasting_shock").T)
        logs = self._rate * design.compute_time(steps)[:, None] - later_shocks
        years_ahead = (steps - design.last_step)[:, None] / design.per_year
        if model.future_inflation is not None:
            future_rate = self._draw_log_rate(model.future_inflation, "future inflation")
            logs += (future_rate - self._rate) * years_ahead.clip(min=0)
            steps, years_ahead = np.minimum(steps, design.last_step), years_ahead.clip(max=0)
        if model.index is None:
            return logs
        if model.index_growth is None:
            design.require_index(int(steps.max()) // design.per_year, is_future=True)
        else:
            years_after_index = (steps - design.last_index_step).clip(min=0)[:, None] / design.per_year
            logs += self._draw_log_rate(model.index_growth, "index growth") * years_after_index
        index = design.compute_log_index(
            np.append(np.minimum(steps, design.last_index_step), design.last_step)
        )
        return logs + (index[:-1] - index[-1])[:, None] - design.index_rate * years_ahead

    def _draw_log_rate(self, rate: Judgement, purpose: str) -> Floats:
        return create_generator(self._seed, purpose).normal(
            *compute_log_factor_moments(rate), self._draw_count
        )

    def _compute_effect(self, effect: Effect, product: str, steps: Ints) -> Floats:
        return effect.build_mask(product, steps)[:, None] * self.effect_draws.get(effect, effect.mean)

    def _sum_benefit_changes(self, product: str, steps: Ints) -> Floats:
        logs = np.zeros((len(steps), self._draw_count))
        for effect in self._design.effects:
            if effect.product == product:
                logs += self._compute_effect(effect, product, steps)
        return logs

    def _sum_transient_effects(self, product: str, steps: Ints) -> Floats:
        """Return the sum of the transient shock, any disruption and the season in observed `steps`."""
        design = self._design
        logs = np.log1p(self._get_draws("passing_shock").T[steps // design.per_year - design.first_year])
        for effect in design.effects:
            if effect.kind == DISRUPTION:
                logs += self._compute_effect(effect, product, steps)
        return logs + self._get_log_seasons(steps)

    def _draw_permanent_growth(self, product: str, steps: Ints) -> Floats:
        """Return the product's random walk plus the shared permanent shocks, from the last observed step."""
        design, lags = self._design, (steps - self._design.last_step).clip(min=0)
        normal = create_generator(self._seed, "walk", product).standard_normal(
            (lags.max() + 1, self._draw_count)
        )
        walk = (np.cumsum(normal, axis=0) - normal[0])[lags] * self._sigma_walk / np.sqrt(design.per_year)
        years_ahead = (steps // design.per_year - design.last_year).clip(min=0)
        return walk + self._draw_future_shocks(int(years_ahead.max())).permanent[years_ahead]

    def _draw_future_shocks(self, year_count: int) -> _FutureShocks:
        if year_count not in self._shock_cache:
            rng = create_generator(self._seed, "shocks")
            tail_normal, normal = rng.standard_normal((year_count + 1, 2, 2, self._draw_count)).swapaxes(0, 1)
            sds = np.array([self._get_draws("sigma_lasting"), self._get_draws("sigma_passing")])
            tail_weight = _to_tail_weight(self._design.constants.shock_tail, tail_normal)
            permanent, transient = _to_log_factor(np.log1p(sds**2 * tail_weight), normal).swapaxes(0, 1)
            self._shock_cache[year_count] = _FutureShocks(
                np.cumsum(permanent, axis=0) - permanent[0], transient
            )
        return self._shock_cache[year_count]

    def _compute_relative_variance(self, product: str, steps: Ints) -> Floats:
        """Return the variance of the correlated error, relative to the squared mean of the claim."""
        noise = self._get_product_draws("product_noise", product) / self._design.yearly_unit
        return noise**2 / self._design.get_exposure(product, steps)[:, None]

    def _compute_independent_variance(self, variance: Floats, tail_weight: Floats | float) -> Floats:
        one_off_share = self._design.per_year * self._design.constants.one_off_share
        return variance * (one_off_share * tail_weight + self._period_variance)

    def _simulate_errors(
        self, product: str, steps: Ints, transient: Floats, permanent: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return the log errors of consecutive `steps`, from the state in the step before them."""
        errors = np.empty((len(steps), self._draw_count))
        innovation_sd = np.sqrt((1 - self._lam) * (1 - self._step_decay**2))
        for row, variance in enumerate(self._compute_relative_variance(product, steps)):
            innovation, tail_normal, one_off = rng.standard_normal((3, self._draw_count))
            transient = self._step_decay * transient + innovation_sd * innovation
            tail_weight = _to_tail_weight(self._design.constants.one_off_tail, tail_normal)
            errors[row] = _to_log_factor(np.log1p(variance), transient + np.sqrt(self._lam) * permanent)
            errors[row] += _to_log_factor(
                np.log1p(self._compute_independent_variance(variance, tail_weight)), one_off
            )
        return errors

    def _compute_product_covariance(self, steps: Ints, loading: Floats, independent: Floats) -> Floats:
        """Return the covariance of a product's log claims given the shared effects: (draw, step, step)."""
        time = (steps - self._design.first_step) / self._design.per_year
        sigma_a, sigma_b = (self._get_draws(name)[:, None, None] for name in ("sigma_a", "sigma_b"))
        sigma_walk, rho, lam = (draws[:, None, None] for draws in (self._sigma_walk, self._rho, self._lam))
        correlation = (1 - lam) * rho ** np.abs(time[:, None] - time) + lam
        errors = loading.T[:, :, None] * loading.T[:, None] * correlation
        errors += independent.T[:, None] * np.eye(len(time))
        line = sigma_a**2 + sigma_b**2 * np.outer(time, time)
        return line + sigma_walk**2 * np.minimum.outer(time, time) + errors


def _to_log_factor(log_variance: Floats | float, normal: Floats) -> Floats:
    """Return the log of a lognormal factor with a mean of 1, from standard `normal` draws."""
    return np.sqrt(log_variance) * normal - log_variance / 2


def _to_tail_weight(log_sd: float, normal: Floats) -> Floats:
    """Return a lognormal multiplier of a variance, with a mean of 1."""
    return np.exp(_to_log_factor(log_sd**2, normal))
