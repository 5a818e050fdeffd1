"""The result of a growth curve."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import MISSING, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from claimcast.bayes.checks.design import CheckSettings
from claimcast.bayes.custom_program import CUSTOM_FUNCTION_KEY
from claimcast.bayes.model import SINGLE_PART
from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure, Finding
from claimcast.core.formatting import format_list
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.messages import Message
from claimcast.core.parameters import Parameter
from claimcast.core.seeds import derive_seed
from claimcast.core.validation import check_number, get_interval_probabilities
from claimcast.report.content import Plot, Report, Table
from claimcast.report.style import with_plot_style
from claimcast.reserving.bayesian import BayesianReserveFit
from claimcast.reserving.models.growth import plots
from claimcast.reserving.models.growth.assumptions import GrowthStructure
from claimcast.reserving.models.growth.checks import check_parameters, check_posterior
from claimcast.reserving.models.growth.custom_curve import TabulatedCurve
from claimcast.reserving.models.growth.design import (
    NO_USABLE_CELL_MESSAGE,
    ExcludedCell,
    GrowthDesign,
    find_excluded_cells,
)
from claimcast.reserving.models.growth.posterior import Company, Industry
from claimcast.reserving.models.growth.projection import (
    compute_mean_reserve,
    project_company,
    summarize_prediction,
)
from claimcast.reserving.models.growth.report import INDEPENDENCE_NOTE, describe_assumptions, describe_horizon
from claimcast.reserving.patterns.curves import AGE_IN_YEARS, CURVE_NAMES
from claimcast.reserving.patterns.exposure import get_premium
from claimcast.reserving.projection import Outcomes, Projection
from claimcast.reserving.tables import stack_groups

type Ages = float | Iterable[float] | None
SUMMARY_COLUMNS = ("mean", "sd", "lower", "upper")
_AGES = Parameter("ages", AGE_IN_YEARS, "An age of a prediction.", default=MISSING)


class GrowthFit(BayesianReserveFit):
    """The result of `GrowthCurve().fit(paid)`: a `ReserveFit` and a `BayesianFit`.

    It adds loss ratios (`ulrs`) and predictions at any age. Ages are in years, and may be `math.inf`.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997)
        >>> table = cc.GrowthCurve().fit(paid.select("Church Mut Ins Co"), seed=1).reserves()
    """

    _check_settings = CheckSettings(
        has_age_effects=False,
        hints={
            "cell": "Check that figure. This model gives all ages the same noise, "
            "which the first ages often exceed.",
            "age": "Try the other curve, or the default model.",
        },
    )

    def predict(self, ages: Ages = None, *, interval: float = 0.8) -> pd.DataFrame:
        """Return the predicted cumulative amount of every origin at `ages`.

        Args:
            ages: In years, one or several, and `math.inf` for the end. By default the age to which reserves
                run.
            interval: The probability between the lower and the upper end, by default 0.8.
        """
        rows = []
        for group, company in self._companies.items():
            prediction_ages, premium = self._resolve_ages(ages, company), get_premium(company.triangle)
            for row, origin in enumerate(company.triangle.origins):
                ultimate = company.origin_ulr[:, [row]] * (premium[row] if premium[row] >= 0 else np.nan)
                columns = summarize_prediction(company.curves, ultimate, prediction_ages, interval, origin)
                rows += [(group, origin, *values) for values in zip(*columns.values(), strict=True)]
        return pd.DataFrame(rows, columns=["group", "origin", "age", *SUMMARY_COLUMNS])

    def new_origin(
        self, ages: Ages = None, *, premium: float | Mapping[str, float] = 1, interval: float = 0.8
    ) -> pd.DataFrame:
        """Return each group's cumulative amount of an origin without data, by default as a loss ratio.

        Args:
            ages: In years, one or several, and `math.inf` for the end. By default the age to which reserves
                run.
            premium: One amount for every group, by default 1, or amounts for the groups that it names.
            interval: The probability between the lower and the upper end, by default 0.8.
        """
        premiums = premium if hasattr(premium, "items") else dict.fromkeys(self._companies, premium)
        tables = {}
        for group, amount in premiums.items():
            company = self._get_company(group)
            ultimate = company.curves.draw_new_origin_ulr() * check_number("premium", amount, above=0)
            tables[str(group)] = summarize_prediction(
                company.curves, ultimate, self._resolve_ages(ages, company), interval
            )
        if not tables:
            raise InputError("premium is empty. Give one amount, or an amount for each group of interest.")
        return stack_groups(tables)

    def new_company(self, ages: Ages = None, *, premium: float = 1, interval: float = 0.8) -> pd.DataFrame:
        """Return the cumulative amount of one origin of a company without data, for each segment.

        Args:
            ages: In years, one or several, and `math.inf` for the end. By default the age to which reserves
                run.
            premium: The premium of that origin, by default 1, which gives a loss ratio.
            interval: The probability between the lower and the upper end, by default 0.8.
        """
        amount, tables = check_number("premium", premium, above=0), {}
        for part in self._require_pooled_parts("A new company"):
            curves, ulr = self._industries[part].draw_new_company(derive_seed(self._state.request.seed, part))
            oldest = max(
                self._companies_by_part[part].values(), key=lambda company: company.triangle.age_years[-1]
            )
            tables[part] = summarize_prediction(
                curves, amount * ulr, self._resolve_ages(ages, oldest), interval
            )
        table = stack_groups(tables).rename(columns={"group": "segment"})
        return table.drop(columns="segment") if SINGLE_PART in tables else table

    def ulrs(self, *, interval: float = 0.8) -> pd.DataFrame:
        """Return each company's ultimate loss ratio and its difference from the industry's, with intervals.

        Args:
            interval: The probability between the lower and the upper end, by default 0.8.
        """
        probabilities, rows = get_interval_probabilities(interval), []
        for part in self._require_pooled_parts("A comparison with the industry"):
            industry_ulr = self._state.runs[part].posterior.get_draws("ulr")
            for group, company in self._companies_by_part[part].items():
                ulr = company.curves.ulr[:, 0]
                difference = ulr - industry_ulr
                summary = (ulr.mean(), ulr.std(ddof=1), *np.quantile(ulr, probabilities))
                comparison = (
                    difference.mean(),
                    *np.quantile(difference, probabilities),
                    (difference > 0).mean(),
                )
                rows.append((group, *summary, industry_ulr.mean(), *comparison))
        differences = ["difference", "difference_lower", "difference_upper"]
        return pd.DataFrame(
            rows, columns=["group", *SUMMARY_COLUMNS, "industry", *differences, "probability_above"]
        )

    def left_out(self) -> pd.DataFrame:
        """Return the observed cells that the fit could not use, each with the reason."""
        rows = [cell for triangle in self._triangles.values() for cell in find_excluded_cells(triangle)]
        return pd.DataFrame(rows, columns=list(ExcludedCell._fields))

    @with_plot_style
    def plot_ulrs(self, *, interval: float = 0.8, ax: Axes | None = None) -> Axes:
        """Plot the difference of each company's ultimate loss ratio from its industry's.

        Args:
            interval: The probability between the lower and the upper end, by default 0.8.
            ax: Matplotlib axes to draw on, by default new ones.
        """
        return plots.plot_ulrs(self.ulrs(interval=interval), interval, ax)

    @with_plot_style
    def plot_curves(self, *, ax: Axes | None = None) -> Axes:
        """Plot the share of the ultimate that is paid by each age, for each company and for the industry.

        Args:
            ax: Matplotlib axes to draw on, by default new ones.
        """
        seed = self._state.request.seed
        industries = {part: industry.build_common_curves(seed) for part, industry in self._industries.items()}
        return plots.plot_curves(industries, self._companies_by_part, ax)

    @with_plot_style
    def plot_fans(
        self,
        groups: str | Iterable[str] | None = None,
        *,
        held_out: Triangles | Triangle | pd.DataFrame | None = None,
        interval: float = 0.8,
    ) -> Figure:
        """Plot predicted and observed loss ratios by company, origin and age, with a new origin at the end.

        Args:
            groups: One name or several. By default the ten with the most premium.
            held_out: The uncut data, whose later amounts are drawn too. By default none.
            interval: The probability between the lower and the upper end, by default 0.8.
        """
        if groups is None:
            companies = plots.select_largest_companies(self._companies)
        else:
            is_collection = isinstance(groups, Iterable) and not isinstance(groups, str)
            companies = [self._get_company(group) for group in (groups if is_collection else [groups])]
        return plots.plot_fans(companies, len(self._companies), held_out, interval)

    @property
    def _name(self) -> str:
        return f"Growth curve ({'custom' if self._custom_curve else CURVE_NAMES[self.model.curve]})"

    @cached_property
    def _custom_curve(self) -> TabulatedCurve | None:
        table = self._state.structure.get(CUSTOM_FUNCTION_KEY)
        return TabulatedCurve(**table) if table else None

    @cached_property
    def _industries(self) -> dict[str, Industry]:
        state = self._state
        constants = {field.name: state.structure[field.name] for field in fields(GrowthStructure)}
        return {
            part: Industry(
                self._custom_curve or self.model.curve,
                GrowthDesign.from_triangles(state.parts[part]),
                run.posterior,
                GrowthStructure(**constants),
            )
            for part, run in state.runs.items()
        }

    @cached_property
    def _companies_by_part(self) -> dict[str, dict[str, Company]]:
        seed = self._state.request.seed
        return {part: industry.build_companies(seed) for part, industry in self._industries.items()}

    @cached_property
    def _companies(self) -> dict[str, Company]:
        return {
            group: company for pool in self._companies_by_part.values() for group, company in pool.items()
        }

    @property
    def _pooled_parts(self) -> list[str]:
        """The parts that have several companies."""
        return [part for part, companies in self._companies_by_part.items() if len(companies) > 1]

    def _require_pooled_parts(self, subject: str) -> list[str]:
        if not self._pooled_parts:
            raise InputError(f"{subject} needs a fit to two or more companies together, and this has none.")
        return self._pooled_parts

    def _get_company(self, group: object) -> Company:
        if str(group) not in self._companies:
            raise InputError(f"No group {group!r} was fitted. Name one of: {format_list(self._companies)}.")
        return self._companies[str(group)]

    def _resolve_ages(self, ages: Ages, company: Company) -> Floats:
        if ages is None:
            return np.array([company.get_final_age(self.model.to_age)])
        items: list[object] = list(ages) if isinstance(ages, Iterable) and not isinstance(ages, str) else []
        return np.array([_AGES.validate(age) for age in items or [ages]], dtype=float)

    def _project_groups(self) -> Outcomes:
        outcomes = {
            triangle.group: self._project_group(triangle.group, part)
            for part, triangles in self._state.parts.items()
            for triangle in triangles
        }
        return {group: outcomes[group] for group in self._triangles}

    def _project_group(self, group: str, part: str) -> Projection | Failure:
        if group not in self._companies:
            return self._state.failures.get(part, Failure(Message(NO_USABLE_CELL_MESSAGE)))
        try:
            return project_company(self._companies[group], self.model.to_age, part)
        except FitError as error:
            return Failure.from_error(error)

    def _build_findings(self) -> Iterator[Finding]:
        yield from super()._build_findings()
        pools = list(self._companies_by_part.values())
        yield from check_parameters(self.model, pools)
        if not self._state.request.prior_only:
            yield from check_posterior(self.model, pools)

    def _simulate_replicates(self, part: str, rng: np.random.Generator) -> Floats:
        design, replicates = self._industries[part].design, []
        for index, company in enumerate(self._companies_by_part[part].values()):
            curves, mask = company.curves, design.company_index == index
            share_paid = curves.compute_share_paid(company.triangle.age_years)[:, design.column[mask]]
            medians = design.premium[mask] * company.origin_ulr[:, design.row[mask]] * share_paid
            replicates.append(medians * curves.draw_noise(int(mask.sum()), "replicate", rng.integers(2**32)))
        return np.concatenate(replicates, axis=1)

    def _compute_mean_increments(self, group: str, draws: Ints) -> Floats:
        company = self._companies[group]
        curves, premium = company.curves, np.fmax(get_premium(company.triangle), 0)
        shares = np.diff(curves.compute_share_paid(company.triangle.age_years) * curves.mean_noise, prepend=0)
        return (premium * company.origin_ulr[draws])[:, :, None] * shares[draws, None, :]

    def _compute_mean_reserves(self, part: str) -> Mapping[str, Floats]:
        shape = self._state.runs[part].posterior.variables["sigma"].values.shape
        to_age = self.model.to_age
        return {
            group: compute_mean_reserve(company, self._projections[group].future, to_age).reshape(shape)
            for group, company in self._companies_by_part[part].items()
            if group in self._projections
        }

    def _build_report(self) -> Report:
        report = super()._build_report()
        tables = {
            "reserves": replace(report.tables["reserves"], percent=("ulr",)),
            "new_origin": Table(
                self.new_origin(), "Loss ratio of a new origin, with 80% intervals", SUMMARY_COLUMNS
            ),
            "left_out": Table(self.left_out(), "Cells left out"),
        }
        figures = {
            "fans": Plot(self.plot_fans, "Predicted and observed loss ratios"),
            "curves": Plot(self.plot_curves, "Share of the ultimate paid by each age"),
        }
        if self._pooled_parts:
            ulrs = self.ulrs()
            tables["ulrs"] = Table(ulrs, "Ultimate loss ratios, with 80% intervals", tuple(ulrs.columns[1:]))
            tables["new_company"] = Table(
                self.new_company(), "Loss ratio of a new company's origin", SUMMARY_COLUMNS
            )
            figures["ulrs"] = Plot(self.plot_ulrs, "Ultimate loss ratios against the industry's")
        assumptions = describe_assumptions(
            self.model, is_pooled=bool(self._pooled_parts), has_segments=len(self._state.parts) > 1
        )
        if self._custom_curve:
            assumptions["Curve"] = "G is defined by log_growth in the custom program."
        return self._add_posterior_sections(
            replace(
                report,
                answer=report.answer + describe_horizon(self.model),
                tables={**report.tables, **tables},
                plots={**report.plots, **figures},
                assumptions={**report.assumptions, **assumptions},
                checks=(*report.checks, INDEPENDENCE_NOTE),
            )
        )
