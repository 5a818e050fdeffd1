"""The fits of women and men, or of both together, and weighted sums of their forecasts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd

from claimcast.containers.experience import Experience
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_list, get_natural_sort_key
from claimcast.core.lazy_types import DataArray
from claimcast.core.messages import Option
from claimcast.core.seeds import create_generator
from claimcast.core.validation import get_interval_probabilities
from claimcast.health.by_sex import BOTH_SEXES, stack_by_sex
from claimcast.health.error_structure.fit import ErrorStructureFit
from claimcast.health.forecast.fit import InflationFit, get_predictive
from claimcast.health.forecast.tables import DrawKind, Years, build_portfolio_table, sum_in_force
from claimcast.health.periods import build_step_frame
from claimcast.health.profiles import UNISEX_COLUMN, compute_unisex_profile, get_shares_by_sex


@dataclass(frozen=True, eq=False)
class Component:
    """What was fitted for one sex, or for both together."""

    fit: InflationFit
    experience: Experience
    """Including the years after `as_of`."""
    age_exposure: pd.DataFrame
    """The exposure by product, year, age and column of `profile`."""
    profile: pd.DataFrame
    profile_variance: pd.DataFrame | None
    """By age and product, the relative variance that an estimated profile adds to the price."""
    error_structure: ErrorStructureFit | None
    record_findings: tuple[Finding, ...]

    @property
    def products(self) -> Sequence[str]:
        return get_predictive(self.fit).products

    @property
    def findings(self) -> list[Finding]:
        error_findings = self.error_structure.findings if self.error_structure else ()
        return [*self.record_findings, *error_findings, *self.fit.findings]

    def sum_weights(self, years: Ints, *, ageing: bool) -> Floats:
        """Return the sum of exposure times the profile, in the shape (product, year).

        Each of `years` takes the insured of the product's latest year up to it, and with `ageing` adds the
        years between to their ages. An age outside the profile takes the nearest value, and a gap is
        interpolated.
        """
        cells, steps = self.age_exposure, build_step_frame(self.fit.data)
        columns = []
        for year in years:
            ages = cells["age"] + (year - cells["year"]).clip(lower=0) if ageing else cells["age"]
            weight = pd.Series(0.0, cells.index)
            for name in self.profile:
                values = self.profile[name].dropna().sort_index()
                factors = np.interp(ages, values.index, values)
                weight += cells["exposure"].where(cells["profile_column"] == name, 0.0) * factors
            sums = cells.assign(weight=weight).groupby(["product", "year"], as_index=False)["weight"].sum()
            columns.append(sum_in_force(steps.merge(sums), "weight", self.products, np.array([year]), 1))
        return np.hstack(columns)

    def draw_profile_factors(self, product: str, ages: pd.Index, draw_count: int) -> tuple[Floats, Floats]:
        """Return the relative variance of the profile at `ages`, and lognormal factors with a mean of 1.

        The factors have the shape (age, draw). Each age has its marginal distribution, not the joint one.
        """
        if self.profile_variance is None:
            return np.zeros(len(ages)), np.ones((len(ages), 1))
        variance = self.profile_variance.loc[ages, product].to_numpy()
        log_variance = np.log1p(variance)[:, None]
        scores = create_generator(self.fit.provenance.seed or 0, "profile", product).normal(size=draw_count)
        return variance, np.exp(np.sqrt(log_variance) * scores - log_variance / 2)


class Mix:
    def __init__(
        self,
        components: Mapping[str, Component],
        female_shares: Mapping[str, float],
        *,
        has_estimated_profile: bool,
    ) -> None:
        """`female_shares` are by product, and empty if the price does not depend on sex."""
        self.components, self.female_shares = components, female_shares
        self.has_estimated_profile = has_estimated_profile
        self.is_by_sex = BOTH_SEXES not in components
        products = {product for component in components.values() for product in component.products}
        self.products = sorted(products, key=get_natural_sort_key)
        for sex, component in components.items():
            required = [product for product in self.products if sex in self.get_shares(product)]
            if missing := [product for product in required if product not in component.products]:
                raise InputError(
                    t"{format_list(missing)} has no {sex} claims, so {Option('female_share')} cannot mix "
                    t"them in. Give the share by product."
                )

    @property
    def has_shared_shocks(self) -> bool:
        """Whether the models of both sexes have shocks, which then affect them alike."""
        return self.is_by_sex and all(
            get_predictive(component.fit).draw_shared_growth() is not None
            for component in self.components.values()
        )

    def get_shares(self, product: str) -> dict[str, float]:
        """Return the weight of each component in the age-normalised claim of `product`."""
        return get_shares_by_sex(self.female_shares[product]) if self.is_by_sex else {BOTH_SEXES: 1.0}

    def _compute_age_weights(self, product: str, sex: str | None) -> pd.DataFrame:
        """Return the weight of each component (columns) in the price of `product` at each age (rows)."""
        female_share = self.female_shares.get(product, np.nan) if sex is None else float(sex == "female")
        if not self.is_by_sex:
            return compute_unisex_profile(self.components[BOTH_SEXES].profile, female_share).to_frame(
                BOTH_SEXES
            )
        columns = {
            name: share * self.components[name].profile[UNISEX_COLUMN]
            for name, share in get_shares_by_sex(female_share).items()
        }
        return pd.DataFrame(columns).dropna()

    def draw_forecasts(self, years: Years, kind: DrawKind) -> dict[str, DataArray]:
        """Return each component's draws. With shared shocks, they are paired by the rank of shared growth."""
        draws = {
            sex: component.fit.forecast_draws(years, kind=kind) for sex, component in self.components.items()
        }
        if self.has_shared_shocks:
            female_order, male_order = (
                np.argsort(np.asarray(get_predictive(self.components[sex].fit).draw_shared_growth()))
                for sex in ("female", "male")
            )
            draws["male"] = draws["male"].isel(sample=male_order[np.argsort(female_order)])
        return draws

    def summarise_portfolio(self, years: Years, interval: float, *, ageing: bool = True) -> pd.DataFrame:
        """Return total claims in currency: each forecast times the sum of exposure times the profile."""
        exposures, means, totals, is_planned = [], [], [], []
        for sex, draws in self.draw_forecasts(years, "claim").items():
            component, times = self.components[sex], draws["year"].to_numpy()
            rows, weight = build_step_frame(component.fit.data), component.sum_weights(times, ageing=ageing)
            source_years = sum_in_force(rows, "year", component.products, times, 1)
            is_planned.append(np.where(weight > 0, source_years == times, np.nan))
            forecast = component.fit.forecast(years)["mean"].to_numpy().reshape(weight.shape)
            exposures.append(sum_in_force(rows, "exposure", component.products, times, 1).sum(axis=0))
            means.append((forecast * weight).sum(axis=0))
            totals.append((draws.to_numpy() * weight).sum(axis=1))
        exposure, mean, total = (np.sum(terms, axis=0) for terms in (exposures, means, totals))
        labels = [_format_age_mix(flags, ageing=ageing) for flags in np.vstack(is_planned).T]
        return build_portfolio_table(times, exposure, mean, total, interval).assign(age_mix=labels)

    def compute_forecast(self, years: Years = None, interval: float = 0.8) -> pd.DataFrame:
        if not self.is_by_sex:
            return self.components[BOTH_SEXES].fit.forecast(years, interval)
        weights = {product: pd.DataFrame([self.get_shares(product)]) for product in self.products}
        return self._combine_forecasts(weights, years, interval, is_by_age=False).drop(columns="age")

    def compute_price_basis(
        self, years: Years = None, interval: float = 0.8, sex: str | None = None
    ) -> pd.DataFrame:
        products = self.components[sex].products if sex and self.is_by_sex else self.products
        weights = {product: self._compute_age_weights(product, sex) for product in products}
        return self._combine_forecasts(weights, years, interval, is_by_age=True)

    def build_profile_table(self) -> pd.DataFrame:
        if not self.is_by_sex:
            return self.components[BOTH_SEXES].profile.rename_axis("age").reset_index()
        columns = {sex: component.profile[UNISEX_COLUMN] for sex, component in self.components.items()}
        return pd.DataFrame(columns).rename_axis("age").reset_index()

    def _combine_forecasts(
        self, weights: Mapping[str, pd.DataFrame], years: Years, interval: float, *, is_by_age: bool
    ) -> pd.DataFrame:
        """Return the forecast of weighted sums. By product, `weights` has the shape (age, sex).

        With `is_by_age`, the weights include the profile, whose error is independent of the forecast's.
        """
        probabilities, has_shared_shocks = get_interval_probabilities(interval), self.has_shared_shocks
        forecasts = stack_by_sex(
            {sex: component.fit.forecast(years, interval) for sex, component in self.components.items()}
        )
        draws = {kind: self.draw_forecasts(years, kind) for kind in get_args(DrawKind)}
        tables = []
        for (product, year), rows in forecasts.groupby(["product", "year"]):
            if product not in weights:
                continue
            sexes, age_weights = list(weights[product]), weights[product].to_numpy()
            moments = rows.set_index("sex").loc[sexes] if self.is_by_sex else rows
            columns = {"product": product, "year": year, "age": weights[product].index}
            variances, factors = np.zeros(age_weights.shape), [np.ones((1, 1))] * len(sexes)
            if is_by_age:
                for index, sex in enumerate(sexes):
                    variances[:, index], factors[index] = self.components[sex].draw_profile_factors(
                        str(product), weights[product].index, draws["trend"][sex].sizes["sample"]
                    )
            for mean, sd in (("trend", "trend_sd"), ("mean", "sd")):
                means, sds = moments[mean].to_numpy(), moments[sd].to_numpy()
                columns[mean] = age_weights @ means
                profile_term = (age_weights**2 * variances) @ (means**2 + sds**2)
                columns[sd] = np.sqrt(age_weights**2 @ sds**2 + profile_term)
            for kind, prefix in (("claim", ""), ("trend", "trend_")):
                sex_draws = np.array([draws[kind][sex].sel(product=product, year=year) for sex in sexes])
                terms = [
                    age_weights[:, [index]] * factors[index] * sex_draws[index] for index in range(len(sexes))
                ]
                bounds = np.quantile(np.sum(terms, axis=0), probabilities, axis=1)
                columns[f"{prefix}lower"], columns[f"{prefix}upper"] = bounds
                if has_shared_shocks and len(sexes) > 1:
                    cross_term = 2 * age_weights.prod(axis=1) * np.cov(sex_draws)[0, 1]
                    columns[f"{prefix}sd"] = np.sqrt(columns[f"{prefix}sd"] ** 2 + cross_term)
            tables.append(pd.DataFrame(columns))
        tables.sort(key=lambda table: get_natural_sort_key(table["product"][0]))
        return pd.concat(tables, ignore_index=True)


def _format_age_mix(is_planned: Floats, *, ageing: bool) -> str:
    """Name the source of a year's insured. By product, `is_planned` is 1, 0, or NaN if it is not in force."""
    labels = {1: "planned", 0: "closed block" if ageing else "constant"}
    return " and ".join(label for flag, label in labels.items() if flag in is_planned)
