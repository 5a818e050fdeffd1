"""Plots of one fit and of its simulated paths."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from claimcast.containers.age_period import AgePeriodTable
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list
from claimcast.core.lazy_types import Axes, Figure
from claimcast.core.messages import Option
from claimcast.projection.cells import is_banded
from claimcast.projection.estimate import Estimate, Terms
from claimcast.projection.forecast import Forecast, Totals
from claimcast.report import style
from claimcast.report.charts import (
    FAN_COLORS,
    add_figure_legend,
    create_panel_grid,
    draw_fan,
    get_or_create_axes,
    select_spaced_indices,
)

POINTS: dict[str, Any] = {"marker": "o", "linestyle": "none", "color": style.INK, "markersize": 3}

_AXIS_NAMES = {"age": "Age", "year": "Year", "cohort": "Year of birth"}
_MAX_LINES = 3
_DEFAULT_PANEL_COUNT = 6
_MAX_MARKED_POINTS = 20
_MAX_RESIDUAL_COLOR = 4.0


def plot_forecast(forecast: Forecast, ax: Axes | None) -> Axes:
    table, values, years = forecast.cells.table, forecast.central, forecast.years
    ax = _draw_last_observed(ax, forecast)
    for line, column in enumerate(select_spaced_indices(len(years), _MAX_LINES)):
        ax.plot(
            table.ages, values[:, column], label=f"Forecast {years[column]}", **style.get_series_style(line)
        )
    return _format_age_plot(ax, table, values)


def plot_fan_by_age(forecast: Forecast, year: int | None, ax: Axes | None) -> Axes:
    table, column = forecast.cells.table, forecast.find_column(year)
    ax = _draw_last_observed(ax, forecast)
    ax.plot(
        table.ages,
        forecast.central[:, column],
        color=style.BLUE,
        label=f"Forecast {forecast.years[column]}",
    )
    draw_fan(ax, table.ages, forecast.draws[:, :, column])
    return _format_age_plot(ax, table, forecast.draws[:, :, column])


def plot_fans_by_year(forecast: Forecast, ages: Any, group: str = "") -> Figure:
    table, observed, fitted = forecast.cells.table, forecast.cells.observed, forecast.fitted
    rows = (
        select_spaced_indices(len(table.ages), _DEFAULT_PANEL_COUNT)
        if ages is None
        else _find_age_rows(table, ages)
    )
    figure, axes = create_panel_grid(len(rows))
    starts = observed if forecast.starts_from_observed else fitted
    years = np.r_[table.years[-1], forecast.years]
    for ax, row in zip(axes, rows, strict=True):
        ax.plot(table.years, observed[row], label="Observed", **POINTS)
        ax.plot(table.years, fitted[row], color=style.GREY, linewidth=1, label="Fitted")
        ax.plot(years, np.r_[starts[row, -1], forecast.central[row]], color=style.BLUE, label="Forecast")
        draw_fan(ax, years, np.insert(forecast.draws[:, row], 0, starts[row, -1], axis=1))
        ax.set_title(
            style.format_label(
                f"{group}, age {table.age_labels[row]}" if group else f"Age {table.age_labels[row]}"
            )
        )
        style.format_integer_axis(ax.xaxis, max_ticks=4)
        style.format_amount_axis(ax.yaxis)
    figure.supylabel(get_value_label(table))
    figure.supxlabel("Year")
    add_figure_legend(figure, columns=6)
    return figure


def plot_total(totals: Totals, column: int, kind: str, ax: Axes | None) -> Axes:
    draws, central, year = totals.draws[:, column], totals.central[column], totals.years[column]
    ax = get_or_create_axes(ax)
    lower, upper = np.quantile(draws, [0.001, 0.999]).tolist()
    ax.hist(
        draws,
        bins=40,
        range=(lower, upper),
        weights=np.full(len(draws), 1 / len(draws)),
        color=FAN_COLORS[0.8],
    )
    ax.axvline(central, color=style.BLUE, label="Forecast")
    for probability, label in ((0.025, "95% interval"), (0.975, None)):
        ax.axvline(np.quantile(draws, probability), color=style.INK, linestyle="--", linewidth=1, label=label)
    quantity = "claims" if kind == "value" else "count"
    ax.set(xlabel=f"Total {quantity} in {year}", ylabel="Share of replicates")
    ax.locator_params(axis="x", nbins=6)
    style.format_amount_axis(ax.xaxis)
    style.format_percent_axis(ax.yaxis)
    ax.legend()
    return ax


def plot_parameters(estimate: Estimate, refits: Terms | None = None) -> Figure:
    vectors = [
        vector
        for vector in estimate.label_terms(estimate.terms)
        if vector.name not in estimate.fixed_functions
    ]
    draws = {} if refits is None else {vector.name: vector.values for vector in estimate.label_terms(refits)}
    figure, axes = create_panel_grid(len(vectors), size=(3.6, 2.5))
    for ax, (name, axis, labels, values) in zip(axes, vectors, strict=True):
        marker = "o" if len(labels) < _MAX_MARKED_POINTS else None
        ax.plot(labels, values, color=style.BLUE, marker=marker, markersize=3)
        if name in draws:
            draw_fan(ax, labels, draws[name])
        ax.set(xlabel=_AXIS_NAMES[axis], ylabel=name)
        style.format_integer_axis(ax.xaxis, max_ticks=4)
        style.format_amount_axis(ax.yaxis)
    if draws:
        add_figure_legend(figure, columns=3)
    return figure


def plot_residuals(table: AgePeriodTable, residuals: Floats, label: str, ax: Axes | None) -> Axes:
    ax = get_or_create_axes(ax)
    limit = min(_MAX_RESIDUAL_COLOR, float(np.nanmax(np.abs(residuals))))
    # A band's cell runs from its first age to the next band's.
    years = np.r_[table.years, table.years[-1] + 1] - 0.5
    ages = np.r_[table.ages, 2 * table.ages[-1] - table.ages[-2]] - 0.5
    mesh = ax.pcolormesh(years, ages, residuals, cmap=style.DIVERGING, vmin=-limit, vmax=limit)
    is_clipped = np.nanmax(np.abs(residuals)) > limit
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="both" if is_clipped else "neither")
    ax.set(xlabel="Year", ylabel="Age", facecolor=style.GREY)
    ax.grid(False)
    style.format_integer_axis(ax.xaxis)
    style.format_integer_axis(ax.yaxis)
    return ax


def set_group_title(ax: Axes, group: str) -> Axes:
    if group:
        ax.set_title(style.format_label(group))
    return ax


def get_value_label(table: AgePeriodTable) -> str:
    return "Claims per person" if table.kind == "value" else "Rate per unit of exposure"


def format_age_axis(ax: Axes, table: AgePeriodTable) -> None:
    ax.set_xlabel("First age of the band" if is_banded(table) else "Age")
    style.format_integer_axis(ax.xaxis, max_ticks=8)


def _draw_last_observed(ax: Axes | None, forecast: Forecast) -> Axes:
    ax, table, column = get_or_create_axes(ax), forecast.cells.table, forecast.cells.last_column
    ax.plot(table.ages, forecast.cells.observed[:, column], label=f"Observed {table.years[column]}", **POINTS)
    return ax


def _format_age_plot(ax: Axes, table: AgePeriodTable, values: Floats) -> Axes:
    format_age_axis(ax, table)
    ax.set_ylabel(get_value_label(table))
    if table.kind == "count" and (values > 0).all():
        ax.set_yscale("log", nonpositive="mask")  # rates span orders of magnitude
    style.format_amount_axis(ax.yaxis)
    ax.legend()
    return ax


def _find_age_rows(table: AgePeriodTable, ages: Any) -> list[int]:
    requested_ages = list(ages) if isinstance(ages, Iterable) and not isinstance(ages, str) else [ages]
    rows = {label: row for labels in (table.ages, table.age_labels) for row, label in enumerate(labels)}
    if not requested_ages or any(age not in rows for age in requested_ages):
        raise InputError(t"{Option('ages')} is {ages!r}. Choose among: {format_list(table.age_labels)}.")
    return [rows[age] for age in requested_ages]
