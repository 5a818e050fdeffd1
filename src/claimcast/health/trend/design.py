"""An experience on the axes of `MedicalTrend`, and the effects that judgement adds to it.

A step is a period, counted from the start of year 0. Sizes are logs, and time is in years.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from claimcast.bayes.judgement import Judgement, get_mean_and_sd
from claimcast.bayes.priors import LogNormal, Normal, Prior
from claimcast.containers.experience import Experience
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list
from claimcast.core.messages import Message, Option
from claimcast.health.correlation import Correlation
from claimcast.health.parameters import BENEFIT_CHANGES_OPTION, NEW_LEVELS_OPTION
from claimcast.health.periods import (
    PERIOD_NAMES,
    PRICING_HORIZON,
    build_step_frame,
    carry_forward,
    format_step,
)
from claimcast.health.trend.parameters import TrendParameters
from claimcast.health.trend.value_types import SUBPERIOD_PATTERN, Period, to_sizes

DISRUPTION, BENEFIT_CHANGE = "disruption", "benefit_change"
EFFECT_DIMENSIONS = {DISRUPTION: "disrupted", BENEFIT_CHANGE: "change"}
"""The dimension of each kind of effect in the posterior."""
SCALE_NAMES = ("sigma_a", "sigma_b", "sigma_walk", "sigma_lasting", "sigma_passing", "sigma_season")
_MONTHS_BY_PREFIX = {"H": 6, "Q": 3, "-": 1}


@dataclass(frozen=True)
class Constants:
    """The values that no argument changes. A fit records them, so that later releases keep its answers."""

    one_off_share: float = 0.12
    one_off_tail: float = 2.0
    shock_tail: float = 1.2
    noise_log_sd: float = 0.18
    unknown_size_sd: float = 0.3
    """Of the log of a disruption or a benefit change whose size is not given."""
    product_disruption_sd: float = 0.03
    rounding_sd: float = 0.001
    min_floor: float = 0.05
    max_floor: float = 0.75
    """With `min_floor`, the range of the censoring floor, as shares of a product's median claim."""
    common_level_sd: float = 1.0
    inflation_prior: Normal = Normal(0.035, 0.035)
    excess_inflation_prior: Normal = Normal(0.01, 0.03)
    relative_noise_prior: LogNormal = LogNormal(1.0, 1.0)
    period_noise_prior: LogNormal = LogNormal(-0.5, 1.0)


class Effect(NamedTuple):
    """A disruption, in one step of all products, or a benefit change, in one product from a step on."""

    kind: str
    label: str
    step: int
    product: str | None
    mean: float
    sd: float
    has_stated_size: bool

    @property
    def name(self) -> str:
        return f"the {self.kind.replace('_', ' ')} of {self.label}"

    def build_mask(self, products: object, steps: Ints) -> Bools:
        """Return whether the effect applies to each pair of `products` and `steps`."""
        if self.product is None:
            return steps == self.step
        return (steps >= self.step) & (products == self.product)


def compute_log_moments(mean: float, sd: float) -> tuple[float, float]:
    """Return the mean and the sd of the log of a lognormal amount with this `mean` and `sd`."""
    variance = np.log1p((sd / mean) ** 2)
    return float(np.log(mean) - variance / 2), float(np.sqrt(variance))


def compute_log_factor_moments(change: Judgement) -> tuple[float, float]:
    """Return the mean and the sd of log(1 + `change`)."""
    mean, sd = get_mean_and_sd(change)
    return compute_log_moments(1 + mean, sd)


def resolve_inflation_prior(model: TrendParameters, constants: Constants) -> Normal:
    default = constants.inflation_prior if model.index is None else constants.excess_inflation_prior
    return model.inflation_prior or default


class TrendDesign:
    def __init__(self, data: Experience, model: TrendParameters, constants: Constants) -> None:
        self.data, self.model, self.constants = data, model, constants
        self.per_year, self.products = data.per_year, list(data.products)
        self.correlation = Correlation(model.rho, model.lam)
        self.inflation_prior = resolve_inflation_prior(model, constants)

        frame = build_step_frame(data)
        self.observed = observed = frame.dropna().reset_index(drop=True)
        self.first_step, self.last_step = int(observed["step"].min()), int(observed["step"].max())
        self.steps = np.arange(self.first_step, self.last_step + 1)
        self.years = np.unique(self.steps // self.per_year)
        self.first_year, self.last_year = int(self.years[0]), int(self.years[-1])
        self.row_indices = observed.groupby("product", sort=False).indices
        self.new_products = [product for product in self.products if product not in self.row_indices]
        steps, exposures = frame["step"].to_numpy(), frame["exposure"].to_numpy()
        indices = frame.groupby("product", sort=False).indices
        self._exposures = {product: (steps[rows], exposures[rows]) for product, rows in indices.items()}

        self.unit = float(observed["claim"].where(observed["claim"] > 0).median())
        self.floors = self._compute_floors()
        self.unobserved_disruptions: list[Period] = []
        self.effects = [*self._build_disruptions(), *self._build_benefit_changes()]
        self._validate_data()
        first_index, last_index = self.compute_log_index(self.steps[[0, -1]])
        self.index_rate = float(last_index - first_index) * self.per_year / (self.last_step - self.first_step)
        """The index's average yearly growth over the data, in logs."""

    @property
    def noise_prior(self) -> Prior:
        """For the sd of one person's claims in a year, in the user's currency and at the median claim."""
        relative = self.constants.relative_noise_prior
        return self.model.noise_prior or LogNormal(
            relative.log_mean + float(np.log(self.yearly_unit)), relative.log_sd
        )

    @property
    def yearly_unit(self) -> float:
        return self.unit * self.per_year

    @property
    def season_count(self) -> int:
        return self.per_year if self.per_year > 1 else 0

    @property
    def disrupted_steps(self) -> list[int]:
        return [effect.step for effect in self.effects if effect.kind == DISRUPTION]

    @property
    def peer_priced_products(self) -> list[str]:
        """The new products whose level is not given."""
        return [product for product in self.new_products if product not in (self.model.new_levels or {})]

    @property
    def floored_claims(self) -> Floats:
        return np.maximum(self.observed["claim"].to_numpy(), self.floors)

    @property
    def extra_variance(self) -> Floats:
        """By observation, the log variance for rounding and for a product's deviation in a disruption."""
        is_disrupted = self.observed["step"].isin(self.disrupted_steps).to_numpy(float)
        return self.constants.rounding_sd**2 + self.constants.product_disruption_sd**2 * is_disrupted

    @property
    def last_index_step(self) -> int:
        return (max(self._index) + 1) * self.per_year - 1

    @property
    def _index(self) -> Mapping[int, float]:
        return cast("Mapping[int, float]", self.model.index)

    def compute_time(self, steps: Ints | int) -> Floats:
        """Return the years from the middle of the year after the data, to which `level` refers."""
        return np.asarray((steps + 0.5) / self.per_year - (self.last_year + 1.5))

    def get_exposure(self, product: str, steps: Ints) -> Floats:
        return carry_forward(*self._exposures[product], steps)

    def compute_log_index(self, steps: Ints) -> Floats:
        """Interpolate the log index between mid-years. It is constant after `last_index_step`."""
        if self.model.index is None:
            return np.zeros(len(steps))
        years, logs = list(self._index), np.log(list(self._index.values())).tolist()
        # The first and the last half year extrapolate the adjacent growth.
        knots, values = [years[0] - 0.5, *years], [1.5 * logs[0] - 0.5 * logs[1], *logs]
        if self.per_year > 1:
            knots.append(years[-1] + 0.5)
            values.append(1.5 * logs[-1] - 0.5 * logs[-2])
        return np.interp((steps + 0.5) / self.per_year - 0.5, knots, values)

    def require_index(self, end_year: int, *, is_future: bool) -> None:
        if missing := [year for year in range(self.first_year, end_year + 1) if year not in self._index]:
            alternative = (
                Message(t", or its assumed growth with {Option('index_growth')}") if is_future else ""
            )
            raise InputError(
                t"The index has no value for {format_list(missing)}. Give one for every year{alternative}."
            )

    def build_shared_columns(self, effects: Sequence[Effect]) -> Floats:
        """Return the design matrix of the shared effects, with a row for each observation.

        Its columns are the permanent and transient shocks, the seasons, `effects`, the level and time.
        """
        products, steps, years = (self.observed[name].to_numpy() for name in ("product", "step", "year"))
        shocks = [years[:, None] >= self.years[1:], years[:, None] == self.years]
        seasons = (steps[:, None] % self.per_year == np.arange(self.season_count)) - 1 / self.per_year
        masks = [effect.build_mask(products, steps) for effect in effects]
        line = [np.ones(len(steps)), self.compute_time(steps) - self.compute_time(self.steps).mean()]
        return np.column_stack([*shocks, seasons, *masks, *line])

    def _compute_floors(self) -> Floats:
        """Return the amount below which each claim is censored.

        Where some periods of a product have no claims, a zero only shows a value below its smallest claim.
        """
        products, claims = self.observed["product"], self.observed["claim"]
        positive = claims.where(claims > 0)
        median = positive.groupby(products).transform("median").fillna(self.unit)
        smallest = positive.groupby(products).transform("min").fillna(self.unit)
        floors = smallest.where(positive.isna().groupby(products).transform("any"), 0.0)
        return floors.clip(self.constants.min_floor * median, self.constants.max_floor * median).to_numpy()

    def _convert_period_to_steps(self, period: Period) -> range:
        if isinstance(period, int):
            return range(period * self.per_year, (period + 1) * self.per_year)
        year, suffix = SUBPERIOD_PATTERN.findall(period)[0]
        period_months, step_months = _MONTHS_BY_PREFIX[suffix[0]], 12 // self.per_year
        if period_months % step_months:
            raise InputError(
                f"The claims are by {PERIOD_NAMES[self.per_year]}, so they have no period {period}."
            )
        first_month = int(year) * 12 + (int(suffix[1:]) - 1) * period_months
        return range(first_month // step_months, (first_month + period_months) // step_months)

    def _build_effect(
        self, kind: str, label: str, step: int, product: str | None, size: Judgement | None
    ) -> Effect:
        sd = self.constants.unknown_size_sd
        moments = (-(sd**2) / 2, sd) if size is None else compute_log_factor_moments(size)
        return Effect(kind, label, step, product, *moments, has_stated_size=size is not None)

    def _build_disruptions(self) -> Iterator[Effect]:
        observed_steps, disrupted_steps = set(self.observed["step"]), set[int]()
        for period, size in to_sizes(self.model.disrupted).items():
            steps = [step for step in self._convert_period_to_steps(period) if step in observed_steps]
            if disrupted_steps.intersection(steps):
                raise InputError(t"{Option('disrupted')} has {period} twice, or within another period.")
            disrupted_steps.update(steps)
            if not steps:
                self.unobserved_disruptions.append(period)
            for step in steps:
                yield self._build_effect(DISRUPTION, str(format_step(step, self.per_year)), step, None, size)

    def _build_benefit_changes(self) -> Iterator[Effect]:
        for product, changes in (self.model.benefit_changes or {}).items():
            if product not in self.products:
                raise InputError(
                    t"{BENEFIT_CHANGES_OPTION} names {product!r}, which is no product of these data. The "
                    t"products: {format_list(self.products)}."
                )
            for period, size in changes.items():
                step = self._convert_period_to_steps(period)[0]
                yield self._build_effect(BENEFIT_CHANGE, f"{product} from {period}", step, product, size)

    def _validate_data(self) -> None:
        model = self.model
        if not self.unit > 0:
            raise InputError("Every claim is zero, so neither a level nor inflation can be estimated.")
        if self.observed.groupby("product")["year"].nunique().max() < 2:
            raise InputError("No product has claims in two years, so inflation cannot be estimated.")
        if len(self.disrupted_steps) == self.observed["step"].nunique():
            periods = format_list(format_step(step, self.per_year) for step in self.disrupted_steps)
            raise InputError(
                t"Every {PERIOD_NAMES[self.per_year]} of the data is disrupted ({periods}), so the normal "
                t"level cannot be estimated. Remove some from {Option('disrupted')}, or add data."
            )
        if invalid := [product for product in model.new_levels or {} if product not in self.new_products]:
            raise InputError(
                t"{NEW_LEVELS_OPTION} is given for {format_list(invalid)}. Only a product with planned "
                t"exposure and no claims takes one, and these data have "
                t"{format_list(self.new_products) or 'none'}."
            )
        if model.index is not None:
            self.require_index(max([self.last_year, *self._index]), is_future=False)
            if model.index_growth is None and model.future_inflation is None:
                self.require_index(self.last_year + PRICING_HORIZON, is_future=True)
