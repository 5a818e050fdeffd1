"""The persons of a simulated product: their years of cover, and the cost of their illnesses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from claimcast.containers.records import SEXES
from claimcast.core.arrays import Floats, Ints
from claimcast.core.validation import check_number

CHRONIC_PREVALENCE = 0.2
CHRONIC_LOG_SD = 1.0
TRANSIENT_ILLNESS_RATE = 1.5  # illnesses under treatment, per person and year
YEARLY_COST_CV = 0.25  # the coefficient of variation of the cost of the same illnesses

_AGES = np.arange(20, 111)


def _build_profile() -> pd.DataFrame:
    """Return synthetic curves: costs rise with age and level off, and women's peak locally at age 33."""
    rise = 1 / (1 + np.exp(-(_AGES - 68) / 11))
    curves = pd.DataFrame(
        {"female": 0.75 + 2.6 * rise + 0.25 * np.exp(-(((_AGES - 33) / 6) ** 2)), "male": 0.65 + 4.4 * rise},
        index=pd.Index(_AGES, name="age"),
    )
    return (curves / curves.loc[40]).round(4)


PROFILE = _build_profile()


@dataclass(frozen=True)
class Illness:
    """A person's yearly cost relative to its expectation: chronic plus transient illness, with noise."""

    chronic: float
    persistence: float
    tail: float
    frequency: float = 1.0
    """The frequency of illness, relative to a typical product."""

    def __post_init__(self) -> None:
        check_number("chronic", self.chronic, at_least=0, below=1)
        check_number("persistence", self.persistence, at_least=0, below=1)
        check_number("tail", self.tail, at_least=0, at_most=3)

    @property
    def prevalence(self) -> float:
        return min(1.0, CHRONIC_PREVALENCE * self.frequency)

    @property
    def transient_rate(self) -> float:
        return TRANSIENT_ILLNESS_RATE * self.frequency

    def simulate_costs(self, person_count: int, year_count: int, rng: np.random.Generator) -> Floats:
        """Return costs with mean 1, in the shape (person, year)."""
        is_chronic = rng.random(person_count) < self.prevalence
        chronic_costs = is_chronic * _draw_unit_lognormal(CHRONIC_LOG_SD, person_count, rng)
        chronic_costs = chronic_costs * self.chronic / self.prevalence
        costs = np.empty((person_count, year_count))
        patients, illness_costs = np.empty(0, dtype=np.int64), np.empty(0)
        for year in range(year_count):
            # New illnesses replace those that end, so that the process is stationary.
            continues = rng.random(len(patients)) < self.persistence
            new_count = rng.poisson(
                person_count * self.transient_rate * (1 - self.persistence if year else 1)
            )
            patients = np.concatenate([patients[continues], rng.integers(person_count, size=new_count)])
            new_costs = _draw_unit_lognormal(self.tail, new_count, rng)
            illness_costs = np.concatenate([illness_costs[continues], new_costs])
            transient_costs = np.bincount(patients, weights=illness_costs, minlength=person_count)
            costs[:, year] = chronic_costs + transient_costs * (1 - self.chronic) / self.transient_rate
        return costs * rng.gamma(YEARLY_COST_CV**-2, YEARLY_COST_CV**2, costs.shape)

    def compute_covariance(self, times: Ints) -> Floats:
        """Return the exact covariance of one person's costs between `times`."""
        chronic = self.chronic**2 * (np.exp(CHRONIC_LOG_SD**2) / self.prevalence - 1)
        transient = (1 - self.chronic) ** 2 * np.exp(self.tail**2) / self.transient_rate
        noise = (1 + chronic + transient) * YEARLY_COST_CV**2
        lags = np.abs(times[:, None] - times)
        return chronic + transient * self.persistence**lags + noise * (lags == 0)


def simulate_cover(size: int, years: Ints, lapse: float, rng: np.random.Generator) -> pd.DataFrame:
    """Return a row for each person and year. A younger entrant immediately replaces each who lapses."""
    age = np.clip(rng.normal(rng.uniform(38, 55), 11, size), 21, 80).astype(np.int64)
    entry_year = years[0] - (rng.random(size) * np.minimum(age - 20, 25)).astype(np.int64)
    person, birth_year, sex = np.arange(size), years[0] - age, rng.integers(2, size=size)
    blocks = []

    def add_rows(indices: Ints | slice, year: int, exposure: Floats) -> None:
        columns = [person[indices], year - birth_year[indices], sex[indices], entry_year[indices]]
        blocks.append((np.array([*columns, np.full(len(exposure), year)]), exposure))

    for year in years.tolist():
        lapsed = np.flatnonzero(rng.random(size) < lapse)
        exposure = np.ones(size)
        exposure[lapsed] = rng.integers(1, 12, len(lapsed)) / 12
        add_rows(slice(None), year, exposure)
        person[lapsed] = person.max() + 1 + np.arange(len(lapsed))
        birth_year[lapsed] = year - rng.integers(25, 46, len(lapsed))
        sex[lapsed], entry_year[lapsed] = rng.integers(2, size=len(lapsed)), year
        add_rows(lapsed, year, 1 - exposure[lapsed])
    (persons, ages, sexes, entry_years, calendar_years), exposures = map(np.hstack, zip(*blocks, strict=True))
    return pd.DataFrame(
        {
            "person": persons,
            "year": calendar_years,
            "age": ages,
            "sex": pd.Categorical.from_codes(sexes, SEXES),
            "entry_year": entry_years,
            "exposure": exposures.round(2),
            "profile": PROFILE.to_numpy()[ages - _AGES[0], sexes],
        }
    )


def _draw_unit_lognormal(log_sd: float, size: int, rng: np.random.Generator) -> Floats:
    """Return lognormal draws with mean 1."""
    return rng.lognormal(-(log_sd**2) / 2, log_sd, size)
