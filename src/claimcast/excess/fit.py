"""A fitted excess layer."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from claimcast.core.errors import InputError
from claimcast.core.findings import Failure, emit_warnings
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.provenance import Provenance
from claimcast.core.validation import check_integer, check_number
from claimcast.excess import plots
from claimcast.excess.checks import check_fit, check_years
from claimcast.excess.counts import CountFit
from claimcast.excess.design import LayerData
from claimcast.excess.fitted import FittedLayer
from claimcast.excess.report import build_layer_report
from claimcast.excess.severity import Severity
from claimcast.report.content import Report
from claimcast.report.result import Result

_MAX_YEAR_DISTANCE = 50
_TARIFF_LAG = 2  # a year's statistics are ready in time for the tariff of the year after next


class ExcessFit(Result):
    """The result of `ExcessLayer.fit`. Surcharges are fractions of the basic risk premium.

    Example:
        >>> counts = cc.read_triangles(cc.example_path("swiss_motor_excess_counts"), cumulative=True)
        >>> fit = cc.ExcessLayer().fit(counts, cc.example_path("swiss_motor_excess_statistics"))
        >>> fit.what_if(11, inflation=0.03, pareto_index=2.5)
    """

    _report_kind = "excess report"

    def __init__(
        self, model: Any, data: LayerData, severity: Severity, counts: CountFit, year: int | None
    ) -> None:
        self.model, self._data = model, data
        year = int(data.years[-1]) + _TARIFF_LAG if year is None else self._check_year(year)
        self._layer = FittedLayer(model.model, model.settled_after, data, severity, counts, year)
        cells = pd.DataFrame(data.counts).assign(year=data.years)
        super().__init__(
            Provenance.record(model, cells, data.statistics),
            list(check_fit(self._layer)),
            inherited=data.reader_findings,
        )

    def surcharge(self, year: int | Iterable[int], *, interval: float = 0.8) -> pd.DataFrame:
        """Return the surcharge for one or more years, its root mean squared error, and an interval.

        The error is the estimation error. The process variance of a single year is much larger.

        Args:
            year: One year or several, labelled as the years of the data are.
            interval: The probability of the central interval. The default is 0.8.
        """
        years = [self._check_year(label) for label in _convert_to_list(year, "year")]
        emit_warnings(check_years(self._layer, years))
        return self._layer.estimate_surcharge(years, interval)

    def what_if(
        self, year: int, *, inflation: float | Iterable[float], pareto_index: float, interval: float = 0.8
    ) -> pd.DataFrame:
        """Return the surcharge if, after the data, counts grow by (1 + inflation) ** pareto_index.

        The growth is treated as known, so the error covers only the last year's level.

        Args:
            year: The tariff year, which must come after the data.
            inflation: One yearly rate of claims inflation or several, as fractions such as 0.03.
            pareto_index: The tail index of large claims.
            interval: The probability of the central interval. The default is 0.8.
        """
        year, last_year = self._check_year(year), int(self._data.years[-1])
        if year <= last_year:
            raise InputError(
                f"A what-if is on future growth, and {year} is not after {last_year}. Give a later year."
            )
        index = check_number("pareto_index", pareto_index, above=0, at_most=20)
        name = "inflation (a fraction, such as 0.03)"
        rates = np.array(
            [check_number(name, rate, above=-1, below=1) for rate in _convert_to_list(inflation, name)]
        )
        growth = (1 + rates) ** index
        table = self._layer.estimate_surcharge([last_year] * len(rates), interval).assign(year=year)
        for column in ("surcharge", "rmse", "lower", "upper"):
            table[column] *= growth ** (year - last_year)
        scenarios = pd.DataFrame({"inflation": rates, "pareto_index": index, "growth": growth - 1})
        return pd.concat([table.iloc[:, :2], scenarios, table.iloc[:, 2:]], axis=1)

    def history(self) -> pd.DataFrame:
        """Return each year's severity ratio X, raw ratio and fitted surcharge.

        The raw ratio is the excess amount reported to date, divided by the basic claims of the same policies.
        """
        return self._layer.build_history_table()

    def counts(self) -> pd.DataFrame:
        """Return the observed and fitted cumulative counts up to settlement. Future cells are only fitted."""
        data, fitted = self._data, self._layer.counts.compute_expected(self._data)
        age_count = fitted.shape[1]
        return pd.DataFrame(
            {
                "model": self.model.model,
                "year": np.repeat(data.years, age_count),
                "development": np.tile(data.ages[:age_count], len(data.years)),
                "observed": data.counts[:, :age_count].ravel(),
                "fitted": fitted.ravel(),
            }
        )

    def development(self) -> pd.DataFrame:
        """Return the change in the counts at each development year, including those after settlement."""
        return self._layer.build_development_table()

    def summary(self) -> pd.DataFrame:
        """Return the parameters and their standard errors, for volumes in the units of the data."""
        counts, severity = self._layer.counts, self._layer.severity
        estimates = {"Q": severity.ratio} | counts.estimates | counts.residual_variances
        variances = np.r_[
            severity.variance, counts.covariance.diagonal(), [np.nan] * len(counts.residual_variances)
        ]
        return pd.DataFrame(
            {
                "model": self.model.model,
                "parameter": list(estimates),
                "estimate": list(estimates.values()),
                "sd": np.sqrt(variances),
            }
        )

    def covariance(self) -> pd.DataFrame:
        """Return the covariance matrix of the count parameters. Q is independent of them."""
        names = list(self._layer.counts.estimates)
        table = pd.DataFrame(self._layer.counts.covariance, columns=names)
        table.insert(0, "parameter", names)
        return table

    def plot(self, *, interval: float = 0.8, ax: Axes | None = None) -> Axes:
        """Plot the surcharge up to the tariff year, against the raw ratios.

        Args:
            interval: The probability of the central interval. The default is 0.8.
            ax: The axes to draw on. By default a new figure is created.
        """
        return plots.plot_surcharge([self._layer], interval, ax)

    def plot_frequency(self, *, interval: float = 0.8, ax: Axes | None = None) -> Axes:
        """Plot the frequency of excess claims, and its forecast.

        Args:
            interval: The probability of the central interval. The default is 0.8.
            ax: The axes to draw on. By default a new figure is created.
        """
        return plots.plot_frequency([self._layer], interval, ax)

    def plot_severity(self, *, ax: Axes | None = None) -> Axes:
        """Plot each year's severity ratio X, which the model assumes to be constant.

        Args:
            ax: The axes to draw on. By default a new figure is created.
        """
        return plots.plot_severity(self._layer, ax)

    def plot_counts(self) -> Figure:
        """Plot the observed against the fitted counts, with a panel for each development year."""
        return plots.plot_counts([self._layer])

    def _check_year(self, year: object) -> int:
        first_year, last_year = self._data.years[[0, -1]].tolist()
        try:
            return check_integer(
                "year", year, at_least=first_year - _MAX_YEAR_DISTANCE, at_most=last_year + _MAX_YEAR_DISTANCE
            )
        except InputError:
            raise InputError(
                f"year is {year!r}, and the data have the years {first_year} to {last_year}. Give a whole "
                f"year on the same scale and within {_MAX_YEAR_DISTANCE} years of them, such as "
                f"{last_year + _TARIFF_LAG}."
            ) from None

    def _build_report(self) -> Report:
        return build_joint_report([self], {})


def build_joint_report(
    fits: Sequence[ExcessFit], failures: Mapping[str, Failure], what_if: pd.DataFrame | None = None
) -> Report:
    """Return one report for `fits` to the same data. `failures` holds the count models that failed."""
    parameters = pd.concat([fit.summary() for fit in fits], ignore_index=True)
    counts = pd.concat([fit.counts() for fit in fits], ignore_index=True)
    provenance = replace(fits[0].provenance, model="; ".join(fit.provenance.model for fit in fits))
    return build_layer_report([fit._layer for fit in fits], provenance, failures, what_if, parameters, counts)


def _convert_to_list(value: Any, name: str) -> list[Any]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise InputError(f"{name} is empty. Give at least one.")
    return values
