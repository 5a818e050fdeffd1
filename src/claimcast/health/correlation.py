"""The variance and serial correlation of the errors in one product's age-normalised claims."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from claimcast.bayes.priors import Beta, encode_prior
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.messages import Option

CORRELATION_PRESETS = {
    "outpatient-women": (0.59, 0.26),
    "outpatient-men": (0.62, 0.26),
    "inpatient-women": (0.17, 0.06),
    "inpatient-men": (0.17, 0.05),
    "dental-women": (0.18, 0.07),
    "dental-men": (0.15, 0.07),
}
"""rho and lam by cover and sex, as Piontkowski estimated them from person-level claims."""
PUBLISHED_RHO, PUBLISHED_LAM = 0.6, 0.25
_SCENARIO_STEP, _MAX_SCENARIO_VALUE = 0.1, 0.95


@dataclass(frozen=True)
class Correlation:
    """rho and lam in a Bayesian model. Each is a fixed number or has a beta prior."""

    rho: float | Beta
    lam: float | Beta

    @property
    def values(self) -> dict[str, float | Beta]:
        return {"rho": self.rho, "lam": self.lam}

    @property
    def priors(self) -> dict[str, Beta]:
        """The priors of those parameters that are sampled."""
        return {name: value for name, value in self.values.items() if isinstance(value, Beta)}

    @property
    def means(self) -> dict[str, float]:
        """The fixed values, or the means of the priors."""
        return {
            name: value.mean if isinstance(value, Beta) else float(value)
            for name, value in self.values.items()
        }

    def describe(self) -> str:
        return " and ".join(
            f"{name} has the prior {value}" if isinstance(value, Beta) else f"{name} is {value:.4g}"
            for name, value in self.values.items()
        )

    def build_stan_data(self) -> dict[str, Any]:
        data: dict[str, Any] = {}
        for name, mean in self.means.items():
            data[f"{name}_varies"] = int(name in self.priors)
            data[f"fixed_{name}"] = mean
            data[f"{name}_prior"] = encode_prior(self.priors.get(name, Beta(1, 1)))
        return data

    def draw_initial_values(self, rng: np.random.Generator) -> dict[str, Floats]:
        """Return `free_rho` and `free_lam` for Stan. A fixed parameter has length 0."""
        initial_values = {f"free_{name}": np.zeros(0) for name in self.values}
        for name, prior in self.priors.items():
            initial_values[f"free_{name}"] = np.clip(rng.beta(prior.a, prior.b, 1), 0.01, 0.99)
        return initial_values

    def build_scenarios(self) -> Iterator[tuple[str, Mapping[str, float | Beta]]]:
        """Yield the name and the values of two sensitivity scenarios: both parameters up, and both down.

        Except around the published values, the name gives the step, because a unisex study pairs the
        scenarios of women and men by name.
        """
        is_published = self == Correlation(PUBLISHED_RHO, PUBLISHED_LAM)
        for step in (_SCENARIO_STEP, -_SCENARIO_STEP):
            values = {name: _shift_parameter(value, step) for name, value in self.values.items()}
            if is_published:
                yield ", ".join(f"{name} = {value}" for name, value in values.items()), values
            else:
                yield f"rho and lam {step:+g}", values


def _shift_parameter(value: float | Beta, step: float) -> float | Beta:
    """Return `value` moved by `step`, within its range. A beta prior keeps its weight a + b."""
    mean = value.mean if isinstance(value, Beta) else value
    lower = min(mean, 1 - _MAX_SCENARIO_VALUE) if isinstance(value, Beta) else 0.0
    new_mean = round(min(max(mean + step, lower), max(mean, _MAX_SCENARIO_VALUE)), 12)
    if isinstance(value, Beta):
        weight = value.a + value.b
        return Beta(new_mean * weight, (1 - new_mean) * weight)
    return new_mean


def compute_correlation(lags: Floats | Ints, rho: float | Floats, lam: float | Floats) -> Floats:
    return (1 - lam) * rho ** np.asarray(lags, dtype=float) + lam


def compute_error_covariance(times: Ints, exposures: Floats, rho: float, lam: float, iota: float) -> Floats:
    """Return the covariance between years, for a variance of 1 per person at time 0."""
    growth = 1 + iota * times
    if (growth <= 0).any():
        raise InputError(
            t"{Option('iota')} is {iota:g}, so 1 + iota t is not above 0 at t = {times[growth.argmin()]}, "
            t"where the last observed year is t = -1. Give a value nearer to 0."
        )
    sd = growth / np.sqrt(exposures)
    return np.outer(sd, sd) * compute_correlation(np.abs(times[:, None] - times), rho, lam)
