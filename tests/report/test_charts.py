"""The shared chart components draw the values that they receive."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from claimcast.report import charts


def test_fan_spans_central_quantiles():
    ax = charts.get_or_create_axes()
    charts.draw_fan(ax, [0, 1], np.tile(np.arange(101.0)[:, None], 2))
    bounds = [np.unique(band.get_paths()[0].vertices[:, 1]) for band in ax.collections]
    assert_allclose(bounds, [[2.5, 97.5], [10, 90], [25, 75]])
    assert [band.get_label() for band in ax.collections] == ["95%", "80%", "50%"]


@pytest.mark.parametrize("horizontal", [False, True])
def test_dot_intervals_follow_orientation(horizontal):
    ax = charts.get_or_create_axes()
    charts.draw_dot_intervals(ax, [1], [5], ([3], [8]), horizontal=horizontal)
    columns = [1, 0] if horizontal else [0, 1]
    assert_allclose(ax.lines[0].get_xydata()[:, columns], [[1, 5]])
    assert_allclose(ax.collections[0].get_segments()[0][:, columns], [[1, 3], [1, 8]])


def test_residual_panel_averages_by_position():
    ax = charts.get_or_create_axes()
    charts.draw_residual_panel(ax, np.array([2, 2, 5]), np.array([1.0, 3.0, -1.0]), mean_label="Mean")
    assert_allclose(ax.lines[-1].get_xydata(), [[2, 2], [5, -1]])


def test_figure_legend_lists_each_label_once():
    figure, axes = charts.create_panel_grid(5)
    for ax, label in zip(axes, "aabab", strict=True):
        ax.plot([0, 1], label=label)
    legend = charts.add_figure_legend(figure, columns=2)
    assert len(figure.axes) == 5
    assert [text.get_text() for text in legend.get_texts()] == ["a", "b"]
