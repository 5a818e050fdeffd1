"""Chart components that the models' plots share. Keyword `options` are passed to Matplotlib."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from claimcast.core.arrays import Floats, Ints
from claimcast.core.lazy_types import Axes, Figure
from claimcast.report.style import BLUE, GREY, INK, SKY, VERMILION, format_label, format_percent_axis

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axis import Axis
    from matplotlib.legend import Legend
    from matplotlib.typing import ColorType

FAN_COLORS = {0.95: "#D4E7F3", 0.8: "#A6CDE6", 0.5: "#70B0D6"}


def get_or_create_axes(ax: Axes | None = None, *, size: tuple[float, float] = (7.5, 4.2)) -> Axes:
    """Return `ax`, or the axes of a new figure of `size` inches."""
    import matplotlib.pyplot as plt

    return ax if ax is not None else plt.subplots(figsize=size, layout="constrained")[1]


def create_panel_grid(
    panel_count: int, *, columns: int | None = None, size: tuple[float, float] = (3.2, 2.4), **options: Any
) -> tuple[Figure, list[Axes]]:
    """Create a figure with `panel_count` panels of `size` inches each."""
    import matplotlib.pyplot as plt

    if not columns:
        columns = panel_count if panel_count <= 3 else min(5, math.ceil(math.sqrt(panel_count)))
    rows = math.ceil(panel_count / columns)
    figure_size = (max(6.5, size[0] * columns), size[1] * rows + 0.8)
    figure, axes = plt.subplots(
        rows, columns, figsize=figure_size, layout="constrained", squeeze=False, **options
    )
    for unused_axes in axes.flat[panel_count:]:
        unused_axes.remove()
    return figure, list(axes.flat[:panel_count])


def add_figure_legend(figure: Figure, *, columns: int, side: Literal["upper", "lower"] = "upper") -> Legend:
    """Add one legend outside the panels, with one entry for each distinct label in any panel."""
    entries: dict[str, Artist] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    location: Any = f"outside {side} center"
    return figure.legend(entries.values(), entries.keys(), loc=location, ncols=columns)


def add_side_legend(ax: Axes, *, columns: int = 1) -> None:
    """Add a legend to the right of `ax`."""
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=columns)


def draw_band(
    ax: Axes, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, color: ColorType = SKY, **options: Any
) -> None:
    """Shade the area between `lower` and `upper`."""
    ax.fill_between(x, lower, upper, color=color, linewidth=0, **options)


def draw_fan(ax: Axes, x: ArrayLike, draws: Floats) -> None:
    """Draw the central 95%, 80% and 50% bands of `draws`, which has one column for each `x`."""
    for coverage, color in FAN_COLORS.items():
        lower, upper = np.quantile(draws, [(1 - coverage) / 2, (1 + coverage) / 2], axis=0)
        draw_band(ax, x, lower, upper, color=color, label=f"{coverage:.0%}")


def draw_dot_intervals(
    ax: Axes,
    positions: ArrayLike,
    estimates: ArrayLike,
    bounds: tuple[ArrayLike, ArrayLike] | None,
    *,
    horizontal: bool = False,
    color: str = BLUE,
    marker: str = "o",
    **options: Any,
) -> None:
    """Draw a marker at each estimate, on a line between its lower and upper `bounds`."""
    if bounds is not None:
        draw_lines = ax.hlines if horizontal else ax.vlines
        draw_lines(positions, *bounds, color=color)
    x, y = (estimates, positions) if horizontal else (positions, estimates)
    ax.plot(x, y, marker, color=color, **options)


def draw_bar_intervals(
    ax: Axes, estimates: Sequence[float], bounds: Floats | None, *, label: str, interval_label: str
) -> None:
    """Draw a horizontal bar for each estimate. `bounds` has a row of lower and upper bound for each."""
    positions = np.arange(len(estimates))
    ax.barh(positions, estimates, color=SKY, label=label)
    if bounds is not None:
        ax.hlines(positions, bounds[:, 0], bounds[:, 1], color=INK, label=interval_label)


def draw_residual_panel(
    ax: Axes, x: Floats | Ints, residuals: Floats, *, mean_label: str | None = None, **options: Any
) -> None:
    """Draw `residuals` around a zero line. With `mean_label`, add their mean at each distinct `x`."""
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.scatter(x, residuals, **{"s": 12, "color": BLUE, "alpha": 0.6, **options})
    if mean_label is not None:
        ax.plot(pd.Series(residuals).groupby(x).mean(), color=VERMILION, label=mean_label)


def draw_pp_plot(
    ax: Axes, curves: Iterable[tuple[ArrayLike, ArrayLike, dict[str, Any]]], critical_value: float
) -> None:
    """Draw `curves` (x, y, line options) against the diagonal and its Kolmogorov-Smirnov band."""
    diagonal = np.array([0.0, 1.0])
    lower, upper = diagonal - critical_value, diagonal + critical_value
    draw_band(ax, diagonal, lower, upper, color=GREY, alpha=0.18, label="5% limits of KS")
    ax.plot(diagonal, diagonal, color=GREY, linewidth=0.8)
    for x, y, options in curves:
        ax.plot(x, y, linewidth=1.4, clip_on=False, **options)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    format_percent_axis(ax.xaxis)
    format_percent_axis(ax.yaxis)


def set_row_labels(ax: Axes, labels: Sequence[str]) -> None:
    """Label the rows 0, 1, 2, ... from the top. `labels` must already be escaped."""
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.grid(visible=False, axis="y")


def set_category_ticks(axis: Axis, labels: Sequence[object], *, max_ticks: int) -> None:
    """Label the positions 0, 1, 2, ... at a stride that gives at most `max_ticks` ticks."""
    stride = math.ceil(len(labels) / max_ticks)
    axis.set_ticks(range(0, len(labels), stride), [format_label(label) for label in labels[::stride]])


def select_spaced_indices(count: int, max_count: int) -> list[int]:
    """Return at most `max_count` evenly spaced indices below `count`, including the first and last."""
    return np.unique(np.linspace(0, count - 1, max_count).round().astype(int)).tolist()


def join_rows(values: Floats) -> Floats:
    """Flatten `values` with NaN after each row, so that one artist draws all rows as separate lines."""
    return np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
