"""Plots of one or both count models, fitted to the same data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.lazy_types import Axes, Figure
from claimcast.excess.counts import COUNT_MODELS
from claimcast.excess.estimate import estimate_frequency, estimate_surcharge
from claimcast.excess.fitted import FittedLayer
from claimcast.report import style
from claimcast.report.charts import create_panel_grid, draw_band, get_or_create_axes

_FREQUENCY_SCALE = 1_000_000
_MARKER_STYLE: dict[str, Any] = {"marker": "o", "linestyle": "none", "color": style.INK, "markersize": 5}


@style.with_plot_style
def plot_surcharge(layers: Sequence[FittedLayer], interval: float, ax: Axes | None = None) -> Axes:
    """Plot each layer's surcharge and its interval against the raw ratios."""
    ax, first_layer = get_or_create_axes(ax), layers[0]
    _draw_curves(
        ax,
        layers,
        interval,
        lambda layer, time: estimate_surcharge(layer.severity, layer.counts, time, interval),
    )
    ax.plot(
        first_layer.data.years,
        first_layer.build_history_table()["raw_ratio"],
        label="Raw ratio, reported to date",
        **_MARKER_STYLE,
    )
    for layer in layers:
        value = layer.estimate_surcharge([first_layer.tariff_year])["surcharge"].iloc[0]
        ax.plot(first_layer.tariff_year, value, marker="D", color=_get_line_style(layer)["color"])
    style.format_percent_axis(ax.yaxis)
    return _format_year_plot(ax, "Share of the basic risk premium")


@style.with_plot_style
def plot_frequency(layers: Sequence[FittedLayer], interval: float, ax: Axes | None = None) -> Axes:
    """Plot each layer's settled excess frequency against the latest observed frequencies."""
    ax, data, settled_after = get_or_create_axes(ax), layers[0].data, layers[0].settled_after

    def estimate_per_million(layer: FittedLayer, time: Floats) -> dict[str, Floats]:
        return {
            name: _FREQUENCY_SCALE * values
            for name, values in estimate_frequency(layer.counts, time, interval).items()
        }

    _draw_curves(ax, layers, interval, estimate_per_million)
    rates = _FREQUENCY_SCALE * data.counts[:, : settled_after + 1] / data.get_column("volume")[:, None]
    latest_index = np.where(np.isnan(rates), 0, np.arange(settled_after + 1)).max(axis=1)
    latest, is_settled = rates[np.arange(len(rates)), latest_index], latest_index == settled_after
    ax.plot(data.years[is_settled], latest[is_settled], label="Observed, settled", **_MARKER_STYLE)
    if not is_settled.all():
        label = "Observed, still developing"
        ax.plot(
            data.years[~is_settled],
            latest[~is_settled],
            label=label,
            markerfacecolor="white",
            **_MARKER_STYLE,
        )
    style.format_amount_axis(ax.yaxis)
    return _format_year_plot(ax, "Excess claims per million claims")


@style.with_plot_style
def plot_severity(layer: FittedLayer, ax: Axes | None = None) -> Axes:
    """Plot the yearly severity ratios, sized by claim count, against their weighted mean."""
    ax, data, ratio = get_or_create_axes(ax), layer.data, layer.severity.ratio
    claims = data.get_column("excess_count")
    ax.axhline(ratio, color=style.BLUE, label="Weighted mean")
    sizes = 160 * claims / claims.max()
    ax.scatter(data.years, layer.severity.by_year, sizes, style.INK, label="Year (area: its excess claims)")
    ax.margins(y=0.15)
    style.format_amount_axis(ax.yaxis)
    return _format_year_plot(ax, "Mean excess claim / average basic claim")


@style.with_plot_style
def plot_counts(layers: Sequence[FittedLayer]) -> Figure:
    """Plot the observed and fitted cumulative counts, with a panel for each development year."""
    data = layers[0].data
    figure, axes = create_panel_grid(layers[0].settled_after + 1, size=(3.7, 2.2), sharey=True)
    for age, ax in enumerate(axes):
        for layer in layers:
            label = f"Fitted, {layer.name}"
            ax.plot(
                data.years, layer.counts.compute_expected(data)[:, age], label=label, **_get_line_style(layer)
            )
        ax.plot(data.years, data.counts[:, age], label="Observed", **_MARKER_STYLE)
        ax.set(title=f"Development {data.ages[age]}", xlabel="Year")
        style.format_integer_axis(ax.xaxis)
    axes[0].set_ylim(bottom=0)
    figure.supylabel("Cumulative excess claims")
    figure.legend(handles=axes[0].get_lines(), loc="outside upper right", ncols=3)
    return figure


def _get_line_style(layer: FittedLayer) -> dict[str, Any]:
    index = list(COUNT_MODELS).index(layer.name)
    return {"color": style.PALETTE[index], "linestyle": ("-", "--")[index]}


def _draw_curves(
    ax: Axes,
    layers: Sequence[FittedLayer],
    interval: float,
    estimate: Callable[[FittedLayer, Floats], dict[str, Floats]],
) -> None:
    """Draw each model's curve and band over the observed years and the tariff year."""
    (start, end), tariff_year = layers[0].data.years[[0, -1]], layers[0].tariff_year
    years = np.linspace(min(start, tariff_year), max(end, tariff_year), 100)
    for layer in layers:
        curve, line_style = estimate(layer, years - start), _get_line_style(layer)
        label = f"{layer.name.capitalize()} model, with {100 * interval:g}% interval"
        draw_band(ax, years, curve["lower"], curve["upper"], color=line_style["color"], alpha=0.15)
        ax.plot(years, curve["value"], label=label, **line_style)
    if tariff_year > end:
        ax.axvline(end + 0.5, color=style.GREY, linestyle=":", label="End of the data")


def _format_year_plot(ax: Axes, quantity: str) -> Axes:
    ax.set(xlabel="Year", ylabel=quantity)
    ax.set_ylim(bottom=0)
    style.format_integer_axis(ax.xaxis, max_ticks=13)
    ax.legend()
    return ax
