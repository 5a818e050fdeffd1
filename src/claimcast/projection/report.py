"""The parts of a projection's report that are the same for every model."""

import numpy as np
import pandas as pd

from claimcast.core.messages import Message, Option
from claimcast.core.provenance import Provenance
from claimcast.projection.forecast import Forecast, describe_missing_exposure, get_last_exposure
from claimcast.projection.simulation import SimulationSettings
from claimcast.report.content import Report, Table
from claimcast.report.table_format import format_amount


def build_forecast_report(name: str, forecast: Forecast, interval: float, provenance: Provenance) -> Report:
    """Return a report with the answer, the totals and the forecast of the model called `name`."""
    table, answer = forecast.cells.table, _describe_growth(forecast)
    tables, checks = {}, []
    suffix = f", with {100 * interval:g}% intervals" if len(forecast.draws) else ""
    if get_last_exposure(table) is not None:
        totals = forecast.compute_totals().to_frame(interval)
        tables["totals"] = Table(totals, f"Total, for the insured of {table.years[-1]}{suffix}", brief=True)
        answer += f" That is {describe_total(totals, interval)}"
    elif table.exposure is not None:
        answer += f" {describe_missing_exposure(table)}"
        checks.append(Message(t"For a total, give the insured of every age with {Option('exposure')}."))
    quantity = "Claims per person" if table.kind == "value" else "Rates"
    tables["forecast"] = Table(forecast.to_frame(interval), f"{quantity} by age and year{suffix}", brief=True)
    extent = f"ages {table.age_labels[0]} to {table.age_labels[-1]} in {table.years[0]}-{table.years[-1]}"
    return Report(
        f"Projection by age: {name}",
        answer,
        tables,
        provenance,
        assumptions={"Data": f"The fit uses {extent}."},
        checks=checks,
        reading=table.findings,
    )


def describe_total(totals: pd.DataFrame, interval: float) -> str:
    last_row = totals.iloc[-1]
    text = f"a total of {format_amount(last_row['total'])}."
    if "lower" in last_row and last_row["total"] > 0:
        lower, upper = last_row[["lower", "upper"]] / last_row["total"] - 1
        text += f" Its {100 * interval:g}% interval runs from {lower:+.1%} to {upper:+.1%} around it."
    return text


def describe_simulation(settings: SimulationSettings) -> str:
    is_residual = settings.resample == "residual"
    source = "its residuals" if is_residual else f"draws around its {settings.resample} values"
    basis = f"a refit to the table resampled from {source}" if settings.refit else "the fitted parameters"
    return (
        f"Each of {settings.replicates:,} replicates is one simulated path, from {basis}. The drift is "
        f"treated as {'uncertain' if settings.drift_uncertainty else 'known'}, and the volatility as "
        f"{'uncertain' if settings.volatility_uncertainty else 'known'}. The observation noise of future "
        f"cells is {'included' if settings.noise else 'excluded'}."
    )


def _describe_growth(forecast: Forecast) -> str:
    """Return the change from the last observed year, for a fixed mix of ages."""
    table, column, year = forecast.cells.table, forecast.cells.last_column, forecast.years[-1]
    insured, observed = get_last_exposure(table), forecast.cells.observed[:, column]
    weights = np.where(np.isnan(observed), 0, 1 if insured is None else insured)
    base = weights @ np.nan_to_num(observed)
    if not base > 0:
        return f"The forecast runs to {year}."
    change = weights @ forecast.central[:, -1] / base - 1
    basis = "With equal weights by age" if insured is None else f"For the insured of {table.years[-1]}"
    direction = "above" if change >= 0 else "below"
    return (
        f"{basis}, the forecast for {year} is {abs(change):.1%} {direction} the observed "
        f"{table.years[column]}."
    )
