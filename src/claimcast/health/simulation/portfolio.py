"""Simulated portfolios of insured persons, whose true values are known."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from claimcast.containers.records import Records
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Severity
from claimcast.core.lazy_types import Axes
from claimcast.core.provenance import Provenance
from claimcast.core.seeds import create_generator, resolve_seed
from claimcast.core.validation import check_integer, check_number
from claimcast.health.error_structure.estimates import Moments, estimate_parameters
from claimcast.health.simulation.persons import PROFILE, Illness, simulate_cover
from claimcast.inputs.health.records import read_records
from claimcast.report.charts import add_side_legend, get_or_create_axes
from claimcast.report.content import Plot, Report, Table
from claimcast.report.result import Result
from claimcast.report.style import (
    format_amount_axis,
    format_integer_axis,
    format_label,
    get_series_style,
    with_plot_style,
)

DEFAULT_SIZES = (5000, 3000, 2000, 1200, 800, 450, 300, 150, 80)
MEDIAN_LEVEL, LEVEL_LOG_SD = 1500.0, 0.3
MAX_PERSON_YEARS = 50_000_000
SIMULATION_NOTICE = "These records are simulated. They describe no real person or insurer."


def simulate_portfolio(
    insured: Sequence[int] = DEFAULT_SIZES,
    *,
    years: int = 5,
    last_year: int = 2024,
    inflation: float = 0.03,
    inflation_spread: float = 0.01,
    shock: float = 0.01,
    chronic: float = 0.3,
    persistence: float = 0.65,
    tail: float = 1.3,
    lapse: float = 0.05,
    seed: int | None = None,
) -> SimulatedPortfolio:
    """Simulate each insured person's claims, year by year. The defaults resemble outpatient cover.

    Args:
        insured: The size of each product. They are named "Simulated 1" and so on, which labels every result.
        years: The number of years to simulate. By default 5.
        last_year: The last of those years. By default 2024.
        inflation: The mean compound growth of claims a year.
        inflation_spread: The standard deviation of that growth between products.
        shock: The standard deviation of a yearly shock to inflation, shared by all products.
        chronic: The share of claims that comes from chronic illness.
        persistence: The probability that a transient illness continues into the next year.
        tail: The standard deviation of the logarithm of a transient illness's cost.
        lapse: The probability that a person leaves in a year. An entrant replaces them.
        seed: By default one is drawn and recorded.

    Example:
        >>> cc.simulate_portfolio([3000, 400], years=6, seed=1).records
    """
    sizes = _name_products(insured)
    check_integer("years", years, at_least=3, at_most=30)
    check_integer("last_year", last_year, at_least=1950, at_most=2150)
    check_number("inflation", inflation, at_least=-0.2, at_most=0.5)
    check_number("inflation_spread", inflation_spread, at_least=0, at_most=0.1)
    check_number("shock", shock, at_least=0, at_most=0.5)
    check_number("lapse", lapse, at_least=0, at_most=0.5)
    if sum(sizes.values()) * years > MAX_PERSON_YEARS:
        raise InputError(
            f"The portfolio exceeds {MAX_PERSON_YEARS:,} person-years. Give fewer insured or years."
        )
    illness = Illness(chronic=chronic, persistence=persistence, tail=tail)
    seed = resolve_seed(seed)

    times = np.arange(-years, 0)
    calendar_years = times + last_year + 1
    log_shocks = np.cumsum(create_generator(seed, "shocks").normal(0, shock, years))
    frames, level_tables, moments, person_count = [], [], [], 0
    for product, size in sizes.items():
        rng = create_generator(seed, "product", product)
        relative_level = rng.lognormal(0, LEVEL_LOG_SD)
        growth = rng.normal(inflation, inflation_spread)
        level = MEDIAN_LEVEL * relative_level * (1 + growth) ** times * np.exp(log_shocks - log_shocks[-1])
        # Frequency and severity each explain half of a product's log level.
        product_illness = replace(illness, frequency=np.sqrt(relative_level))
        cover = simulate_cover(size, calendar_years, lapse, rng)
        rows, exact = _simulate_claims(cover, times, level, product_illness, rng)
        frames.append(rows.assign(person=rows["person"] + person_count + 1))
        person_count += rows["person"].max() + 1
        moments.append(exact)
        columns: dict[str, object] = {
            "product": product,
            "year": calendar_years,
            "exposure": exact.exposure,
            "level": level,
        }
        columns |= {"sd": np.sqrt(np.diag(exact.covariance[0])), "inflation": growth}
        level_tables.append(pd.DataFrame(columns))

    frame = pd.concat(frames, ignore_index=True)
    product_codes = np.repeat(np.arange(len(sizes)), [len(rows) for rows in frames])
    frame.insert(1, "product", pd.Categorical.from_codes(product_codes, list(sizes)))
    records = read_records(frame)
    notice = Finding("simulated-records", SIMULATION_NOTICE, severity=Severity.NOTE)
    levels = pd.concat(level_tables, ignore_index=True)
    call = (
        f"simulate_portfolio(insured={list(sizes.values())}, {years=}, {last_year=}, {inflation=}, "
        f"{inflation_spread=}, {shock=}, {lapse=}, {chronic=}, {persistence=}, {tail=})"
    )
    return SimulatedPortfolio(
        replace(records, findings=(notice, *records.findings)),
        levels,
        {name: float(value[0]) for name, value in estimate_parameters(moments).items()},
        replace(Provenance.record(None, levels, seed=seed), model=call),
    )


def _name_products(insured: Sequence[int]) -> dict[str, int]:
    sizes = {f"Simulated {number}": size for number, size in enumerate(np.atleast_1d(insured).tolist(), 1)}
    if not sizes:
        raise InputError("insured is empty. Give the size of at least one product, such as [2000, 300].")
    return {name: check_integer(f"The size of {name}", size, at_least=1) for name, size in sizes.items()}


def _simulate_claims(
    cover: pd.DataFrame, times: Ints, level: Floats, illness: Illness, rng: np.random.Generator
) -> tuple[pd.DataFrame, Moments]:
    """Return one product's records, and the exact moments of its age-normalised claims."""
    person_index, year_index = cover["person"].to_numpy(), cover["year"].to_numpy() - cover["year"].min()
    weight = np.zeros((person_index.max() + 1, len(times)))
    weight[person_index, year_index] = cover["exposure"] * cover["profile"]
    claims = level * weight * illness.simulate_costs(len(weight), len(times), rng)
    rows = cover.drop(columns="profile").assign(claims=claims[person_index, year_index].round(2))

    exposure = np.bincount(year_index, weights=rows["exposure"]).astype(float)
    scale = level / weight.sum(axis=0)
    covariance = illness.compute_covariance(times) * (weight.T @ weight) * np.outer(scale, scale)
    return rows, Moments(times, exposure, level[None], covariance[None])


class SimulatedPortfolio(Result):
    """Simulated `records`, their age `profile`, and the true `rho`, `lam`, `iota` and `power`.

    The true values are what `ErrorStructure` would estimate from the exact covariances.

    Example:
        >>> cc.simulate_portfolio([3000, 400], seed=1).levels()
    """

    _report_kind = "inflation report"

    def __init__(
        self, records: Records, levels: pd.DataFrame, structure: Mapping[str, float], provenance: Provenance
    ) -> None:
        super().__init__(provenance)
        self.records = records
        self.profile = PROFILE.copy()
        self.rho, self.lam, self.iota, self.power = (
            structure[name] for name in ("rho", "lam", "iota", "power")
        )
        self._levels = levels

    def levels(self) -> pd.DataFrame:
        """Return the true age-normalised claim by product and year, and the sd of the observed one."""
        return self._levels.copy()

    @with_plot_style
    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Plot the true level of each product.

        Args:
            ax: The axes to draw on. By default new ones.
        """
        ax = get_or_create_axes(ax)
        products = self._levels.groupby("product", sort=False)
        for index, (product, rows) in enumerate(products):
            ax.plot(rows["year"], rows["level"], label=format_label(product), **get_series_style(index))
        ax.set(title="True levels of a simulated portfolio", xlabel="Year", ylabel="Age-normalised claim")
        format_amount_axis(ax.yaxis)
        format_integer_axis(ax.xaxis)
        add_side_legend(ax, columns=1 + (len(products) - 1) // 17)
        return ax

    def _build_report(self) -> Report:
        last_levels = self._levels[self._levels["year"] == self._levels["year"].max()]
        return Report(
            title="Simulated health portfolio",
            answer=(
                f"{SIMULATION_NOTICE} The true rho is {self.rho:.2f}, lam {self.lam:.2f} and iota "
                f"{self.iota:.3f}."
            ),
            tables={
                "products": Table(
                    last_levels, "True values in the last year", percent=("inflation",), brief=True
                ),
                "levels": Table(self._levels, "True values by year", percent=("inflation",)),
            },
            plots={"levels": Plot(self.plot, "The true age-normalised claim of each simulated product.")},
            provenance=self.provenance,
            reading=self.records.findings,
        )
