"""Plots of draws: traces and densities."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from claimcast.core.arrays import Floats
from claimcast.core.lazy_types import Axes, Figure
from claimcast.report.charts import add_figure_legend, create_panel_grid, draw_band, get_or_create_axes
from claimcast.report.style import (
    BLUE,
    GREY,
    INK,
    format_amount_axis,
    format_label,
    get_series_style,
    wrap_label,
)

BINS = 200


def plot_traces(draws: Mapping[str, Floats]) -> Figure:
    figure, axes = create_panel_grid(len(draws), size=(3.6, 2.2))
    for ax, (name, chains) in zip(axes, draws.items(), strict=True):
        for index, chain in enumerate(chains):
            ax.plot(chain, linewidth=0.4, alpha=0.75, label=f"chain {index + 1}")
        ax.set_title(format_label(name))
        format_amount_axis(ax.yaxis)
    figure.supxlabel("Draw")
    figure.supylabel("Value")
    for line in add_figure_legend(figure, columns=8).get_lines():
        line.set_linewidth(2)
    return figure


def plot_prior_posterior(prior: Mapping[str, Floats], posterior: Mapping[str, Floats]) -> Figure:
    figure, axes = create_panel_grid(len(posterior), size=(3.2, 2.4))
    for ax, (name, draws) in zip(axes, posterior.items(), strict=True):
        # Extend the range towards the prior's, by at most four posterior ranges on each side.
        low, high = _compute_range([draws])
        prior_low, prior_high = np.quantile(prior[name], [0.002, 0.97])
        max_extension = 4 * (high - low)
        span = np.clip(prior_low, low - max_extension, low), np.clip(prior_high, high, high + max_extension)
        x, density = _estimate_density(prior[name], span)
        draw_band(ax, x, 0, density, color=GREY, alpha=0.4, label="prior")
        ax.plot(*_estimate_density(draws, span), color=BLUE, label="posterior")
        _format_density_axes(ax, name)
    _label_density_figure(figure)
    return figure


def plot_scenario_densities(draws: Mapping[str, Mapping[str, Floats]]) -> Figure:
    """Plot a panel for each quantity, with a density for each scenario. The first is the baseline."""
    scenarios = list(dict.fromkeys(scenario for by_scenario in draws.values() for scenario in by_scenario))
    figure, axes = create_panel_grid(len(draws), size=(3.6, 2.6))
    for ax, (name, by_scenario) in zip(axes, draws.items(), strict=True):
        span = _compute_range(list(by_scenario.values()))
        for scenario, values in by_scenario.items():
            scenario_index = scenarios.index(scenario)
            style = (
                get_series_style(scenario_index - 1) | {"linewidth": 1.1}
                if scenario_index
                else {"color": INK, "linewidth": 2.2}
            )
            ax.plot(*_estimate_density(values, span), label=wrap_label(scenario, 45), **style)
        _format_density_axes(ax, name)
    _label_density_figure(figure)
    return figure


def plot_prior_density(distribution: Any, title: str, *, positive: bool, ax: Axes | None) -> Axes:
    """Plot a frozen SciPy distribution and its central 90%, truncated at zero if `positive`."""
    ax = get_or_create_axes(ax, size=(6.5, 3.4))
    retained_mass = distribution.sf(0) if positive else 1.0
    first, low, high, last = distribution.isf(retained_mass * np.array([0.999, 0.95, 0.05, 0.001]))
    x = np.linspace(max(first, low - (high - low) / 2), min(last, high + (high - low) / 2), 2 * BINS)
    digits = 2 - math.floor(math.log10(high - low))
    bounds = " and ".join(f"{round(bound, digits):z,.12g}" for bound in (low, high))
    (line,) = ax.plot(x, distribution.pdf(x) / retained_mass, label=f"{title}: 90% between {bounds}")
    inner = np.linspace(low, high, BINS)
    draw_band(ax, inner, 0, distribution.pdf(inner) / retained_mass, color=line.get_color(), alpha=0.2)
    ax.set(title="Prior", xlabel="Value", ylabel="Density", yticks=[])
    ax.set_ylim(0, 1.3 * ax.dataLim.y1)
    format_amount_axis(ax.xaxis)
    ax.legend(loc="upper right")
    return ax


def _compute_range(samples: Sequence[Floats]) -> tuple[float, float]:
    bounds = np.array([np.quantile(draws, [0.001, 0.998]) for draws in samples])
    low, high = bounds[:, 0].min(), bounds[:, 1].max()
    return (low, high) if high > low else (low - 0.5, high + 0.5)


def _estimate_density(draws: Floats, span: tuple[float, float]) -> tuple[Floats, Floats]:
    """Return a kernel density estimate, reflected at the extreme draws to respect parameter bounds."""
    from scipy.ndimage import gaussian_filter1d

    low, high = max(span[0], draws.min()), min(span[1], draws.max())
    if high <= low:
        return np.array(span), np.zeros(2)
    counts, edges = np.histogram(draws, BINS, (low, high))
    step = edges[1] - edges[0]
    robust_sd = np.subtract(*np.quantile(draws, [0.75, 0.25])) / 1.34
    width = np.clip(robust_sd * draws.size**-0.2 / step, 1, BINS / 4)
    return edges[1:] - step / 2, gaussian_filter1d(counts / (draws.size * step), width, mode="reflect")


def _format_density_axes(ax: Axes, name: str) -> None:
    ax.set(title=format_label(name), yticks=[])
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", nbins=5)
    format_amount_axis(ax.xaxis)


def _label_density_figure(figure: Figure) -> None:
    figure.supxlabel("Value")
    figure.supylabel("Density")
    add_figure_legend(figure, columns=2)
