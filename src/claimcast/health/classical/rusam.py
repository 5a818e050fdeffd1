"""Rusam's method: one age profile, and an extrapolated age-normalised claim."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from claimcast.containers.experience import Experience
from claimcast.containers.records import Records
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Finding
from claimcast.core.parameters import Parameterized, parameter
from claimcast.core.value_types import Choice, Integer, OneOf
from claimcast.health.checks import locate_product
from claimcast.health.classical.fit import TrendFit
from claimcast.health.forecast.tables import Years
from claimcast.health.normalisation import AdjustedRecords, NormalisedRecords, compute_female_shares
from claimcast.health.parameters import (
    declare_profile_from,
    declare_reference_age,
    declare_skip_years,
    declare_smoothing,
    require_defaults,
)
from claimcast.health.periods import require_yearly_claims
from claimcast.health.profiles import ProfileEstimator, compute_unisex_profile, to_profile_frame
from claimcast.inputs.health.records import read_health
from claimcast.report.content import Report, Table

RECORD_PARAMETERS = ("profile_from", "smoothing", "skip_years", "reference_age")
_TITLE = "Rusam's method"


def extrapolate_levels(
    years: ArrayLike, levels: ArrayLike, targets: ArrayLike, *, log: bool = False
) -> Floats:
    """Return the least-squares line through `levels`, or through their logarithms, at the years `targets`.

    The last axis of `levels` holds `years`, and that of the result `targets`.
    """
    times, values = np.asarray(years, dtype=float), np.asarray(levels, dtype=float)
    if len(np.unique(times)) < 2:
        raise FitError("Rusam's method needs at least two observed years.")
    if log and (values <= 0).any():
        raise FitError(
            "A log-linear extrapolation needs claims above zero in every year. Use the linear one."
        )
    centred_times = times - times.mean()
    centred_targets = np.atleast_1d(np.asarray(targets, dtype=float)) - times.mean()
    weights = 1 / len(times) + np.outer(centred_times, centred_targets) / (centred_times @ centred_times)
    return np.exp(np.log(values) @ weights) if log else values @ weights


@dataclass(frozen=True, kw_only=True)
class Rusam(Parameterized):
    """Extrapolate each product's age-normalised claim alone. The defaults give the statutory formula.

    Example:
        >>> claims = cc.example_path("nine_products_simulated")
        >>> cc.Rusam(extrapolation="log-linear").fit(claims).forecast()
    """

    years: int | None = parameter(
        OneOf(Integer(at_least=2), Choice(None)),
        "The number of each product's last observed years to use. None uses all.",
        default=3,
    )
    extrapolation: str = parameter(
        Choice("linear", "log-linear"),
        "Whether Rusam's line is fitted to the claims or to their logarithms.",
        default="linear",
    )
    profile_from: str = declare_profile_from("last")
    smoothing: float | None = declare_smoothing(None)
    skip_years: int = declare_skip_years()
    reference_age: int = declare_reference_age()

    def fit(self, data: Any, profile: Any = None) -> RusamFit:
        """Fit records by person or by age, or claims by product and year that are already age-normalised.

        Args:
            data: Records, or claims by product and year: a container, a file or a DataFrame.
            profile: The age profile: a file, a Series or a DataFrame. By default one is estimated.
        """
        container = data if isinstance(data, Experience | Records) else read_health(data)
        if isinstance(container, Experience):
            if profile is not None:
                raise InputError("These claims have no ages, so a profile does not apply. Give records.")
            require_defaults(self, "to claims that have no ages", *RECORD_PARAMETERS)
            return RusamFit(self, require_yearly_claims(container, _TITLE), None)
        if profile is not None:
            require_defaults(self, "where a profile is given", "profile_from", "smoothing")
        records = AdjustedRecords.from_records(container, skip_years=self.skip_years)
        years = (
            records.rows["year"].where(records.is_observed).groupby(records.rows["product"], observed=True)
        )
        is_recent = years.rank(method="dense", ascending=False) <= (self.years or np.inf)
        normalised = records.select_rows(is_recent, "in the last years").normalise_ages(
            to_profile_frame(profile),
            reference_age=self.reference_age,
            estimator=ProfileEstimator(self.profile_from, self.smoothing),
        )
        return RusamFit(self, normalised.to_experience(), normalised)


@dataclass(frozen=True)
class _ExtrapolatedLine:
    years: Ints
    claims: Floats
    is_log_linear: bool
    degrees_of_freedom: int = 0

    def predict(self, years: Ints, exposures: Floats, interval: float) -> dict[str, Floats]:
        trend = extrapolate_levels(self.years, self.claims, years, log=self.is_log_linear)
        return {"trend": trend, "mean": trend}


class RusamFit(TrendFit):
    """Rusam's forecast. The method has no measure of uncertainty, so its tables have no intervals.

    Example:
        >>> records = cc.example_path("health_records_simulated")
        >>> cc.Rusam(smoothing=1000).fit(records).price_basis()
    """

    def __init__(self, model: Rusam, experience: Experience, normalised: NormalisedRecords | None) -> None:
        self._normalised = normalised
        is_log_linear = model.extrapolation == "log-linear"
        lines, findings = {}, list(normalised.warnings if normalised else ())
        for product, history in experience.to_frame().dropna().groupby("product", sort=False):
            rows = history if model.years is None else history.tail(model.years)
            if len(rows) < 2 or (is_log_linear and (rows["claim"] <= 0).any()):
                continue
            lines[product] = _ExtrapolatedLine(
                rows["year"].to_numpy(), rows["claim"].to_numpy(), is_log_linear
            )
            if model.years is not None and len(rows) < model.years:
                text = f"Rusam's method has fewer than {model.years} observed years."
                findings.append(Finding("rusam-short-history", text, location=locate_product(product)))
        span = "all its" if model.years is None else f"its last {model.years}"
        super().__init__(
            model,
            experience,
            lines,
            findings,
            title=_TITLE,
            description=f"A {model.extrapolation} extrapolation of each product from {span} observed years.",
            requirement="two observed years" + (", with claims above zero" if is_log_linear else ""),
        )

    def profile(self) -> pd.DataFrame:
        """Return the age profile, given or estimated. Any other method accepts it as its profile."""
        return self._get_records().profile.rename_axis("age").reset_index()

    def price_basis(self, years: Years = None) -> pd.DataFrame:
        """Return the claim per person by product and age: the profile times the forecast.

        Args:
            years: One year or several. By default the pricing year, two years after the last observed one.
        """
        records = self._get_records()
        shares = compute_female_shares(records.rows, records.last_year) if "female" in records.profile else {}
        tables = []
        for product, year, level in self.forecast(years)[["product", "year", "mean"]].to_numpy():
            profile = compute_unisex_profile(records.profile, shares.get(product, np.nan))
            columns = {"product": product, "year": year, "age": profile.index, "mean": level * profile}
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    def _get_first_fitted_year(self, years: pd.Series) -> int:
        return int(years.tail(self.model.years or len(years)).min())

    def _get_records(self) -> NormalisedRecords:
        if self._normalised is None:
            raise InputError("These claims have no ages. Fit records by person or by age to get a profile.")
        return self._normalised

    def _build_report(self) -> Report:
        report = super()._build_report()
        if self._normalised is None:
            return report
        age_tables = {
            "price_basis": Table(self.price_basis(), "Claim per person by product and age"),
            "profile": Table(self.profile(), "Age profile"),
        }
        return replace(report, tables={**report.tables, **age_tables})
