"""The panels that show an error structure."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from claimcast.core.lazy_types import Axes
from claimcast.health.correlation import compute_correlation
from claimcast.report.charts import add_side_legend, draw_dot_intervals
from claimcast.report.style import (
    BLUE,
    GREY,
    INK,
    SEQUENTIAL,
    format_amount_axis,
    format_integer_axis,
    format_label,
    get_series_style,
)

MAX_LABELLED_PRODUCTS = 6  # the largest; the others are grey
_FITTED: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 1.8}


def draw_correlation(ax: Axes, table: pd.DataFrame, rho: float, lam: float) -> Axes:
    lags = np.linspace(0, table["lag"].max(), 100)
    ax.plot(lags, compute_correlation(lags, rho, lam), **_FITTED)
    draw_dot_intervals(ax, table["lag"], table["correlation"], (table["lower"], table["upper"]))
    ax.set(title=f"Correlation: rho {rho:.2f}, lam {lam:.2f}", xlabel="Years apart")
    ax.set(ylabel="Correlation, with 80% interval", ylim=(min(0, table["lower"].min() - 0.03), 1.03))
    format_integer_axis(ax.xaxis)
    return ax


def draw_correlation_by_year(
    ax: Axes, pairs: pd.DataFrame, pooled: pd.DataFrame, rho: float, lam: float
) -> Axes:
    from matplotlib import colormaps

    years, lags = pairs.groupby("year"), np.linspace(0, pairs["lag"].max(), 100)
    for (year, rows), shade in zip(years, np.linspace(0, 0.85, len(years)), strict=True):
        color = colormaps[SEQUENTIAL](shade)
        ax.plot(rows["lag"], rows["correlation"], "o-", label=f"from {year}", color=color, ms=4, lw=0.8)
    ax.plot(pooled["lag"], pooled["correlation"], "x", color=INK, markersize=9, label="all years")
    ax.plot(lags, compute_correlation(lags, rho, lam), label="fitted", **_FITTED)
    ax.set(title=f"Correlation by starting year: rho {rho:.2f}, lam {lam:.2f}", xlabel="Years apart")
    ax.set(ylabel="Correlation", ylim=(min(0, pairs["correlation"].min() - 0.03), 1.03))
    format_integer_axis(ax.xaxis)
    add_side_legend(ax, columns=1 + len(years) // 13)
    return ax


def draw_sd_by_year(ax: Axes, by_year: pd.DataFrame, iota: float) -> None:
    for rows, style in _iter_product_rows(by_year, by_year):
        ax.plot(rows["year"], rows["sd_per_person"], **style)
    times = by_year["year"] - by_year["year"].max() - 1
    fitted = _fit_sd_curve(by_year, (1 + iota * times) ** 2)
    order = np.argsort(by_year["year"].to_numpy())
    ax.plot(by_year["year"].iloc[order], fitted.iloc[order], label="fitted", **_FITTED)
    _format_sd_axes(ax, f"By year: iota {iota:.3f}", "Year")
    format_integer_axis(ax.xaxis)


def draw_sd_by_age(ax: Axes, by_age: pd.DataFrame, by_year: pd.DataFrame) -> None:
    for rows, style in _iter_product_rows(by_age, by_year):
        ax.plot(rows["age"], rows["sd_per_person"], marker=".", **style)
    _format_sd_axes(ax, "By age", "First age of the five-year band")


def draw_sd_by_level(ax: Axes, by_year: pd.DataFrame, power: float) -> None:
    for rows, style in _iter_product_rows(by_year, by_year):
        ax.plot(rows["claim"], rows["sd_per_person"], "o", markersize=4, color=style["color"])
    ordered = by_year.sort_values("claim")
    ax.plot(
        ordered["claim"],
        _fit_sd_curve(ordered, (ordered["claim"] / ordered["claim"].mean()) ** power),
        **_FITTED,
    )
    _format_sd_axes(ax, f"By level: variance power {power:.1f}", "Age-normalised claim")
    format_amount_axis(ax.xaxis)


def draw_largest_claims(ax: Axes, largest: pd.DataFrame) -> Axes:
    ax.plot(np.arange(1, len(largest) + 1), largest["claims"], "o", markersize=4, color=BLUE)
    ax.set(
        title="The largest claims of one person in one year", xlabel="Rank", ylabel="Claims", ylim=(0, None)
    )
    format_amount_axis(ax.yaxis)
    format_integer_axis(ax.xaxis)
    return ax


def _iter_product_rows(
    table: pd.DataFrame, by_year: pd.DataFrame
) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Yield each product's rows and line style, which is the same in every panel."""
    by_size = by_year.groupby("product")["exposure"].sum().sort_values(ascending=False, kind="stable")
    for rank, product in enumerate(by_size.index):
        if rank < MAX_LABELLED_PRODUCTS:
            style = get_series_style(rank) | {"label": format_label(product)}
        else:
            label = "smaller products" if rank == MAX_LABELLED_PRODUCTS else None
            style = {"color": GREY, "linewidth": 0.7, "alpha": 0.6, "zorder": 1, "label": label}
        yield table[table["product"] == product], style


def _fit_sd_curve(by_year: pd.DataFrame, variance_shape: pd.Series) -> pd.Series:
    """Return standard deviations with `variance_shape`, scaled to the exposure-weighted variance."""
    scale = np.average(by_year["sd_per_person"] ** 2 / variance_shape, weights=by_year["exposure"])
    return np.sqrt(scale * variance_shape)


def _format_sd_axes(ax: Axes, title: str, x_label: str) -> None:
    ax.set(title=title, xlabel=x_label, ylabel="Standard deviation per person", ylim=(0, None))
    format_amount_axis(ax.yaxis)
