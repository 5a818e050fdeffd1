"""A report's plots as PNG images."""

import io
import math
from dataclasses import dataclass

from claimcast.core.findings import suppress_warnings
from claimcast.core.lazy_types import Figure
from claimcast.report.content import APPROXIMATE_STAMP, NOT_CONVERGED, Report
from claimcast.report.style import add_stamp, apply_plot_settings

_DPI, _MAX_PIXELS = 150, 12_000_000


@dataclass(frozen=True)
class PlotImage:
    """A rendered plot."""

    png: bytes
    caption: str
    size_inches: tuple[float, float]


def render_plots(report: Report) -> dict[str, PlotImage]:
    """Render every plot of `report`, and close the figures that this creates."""
    import matplotlib.pyplot as plt

    # Load the backend first: in a notebook that turns interactive mode on, and `ioff` would undo it.
    plt.draw_if_interactive()
    images = {}
    existing_figures = set(plt.get_fignums())
    for name, plot in report.plots.items():
        try:
            with plt.ioff(), apply_plot_settings(), suppress_warnings():
                target = plot.draw()
                if not report.converged:
                    add_stamp(target, NOT_CONVERGED)
                if report.provenance.approximate:
                    add_stamp(target, APPROXIMATE_STAMP)
                figure = target.figure.figure
                width, height = figure.get_size_inches()
                png = _encode_png(figure, min(_DPI, math.sqrt(_MAX_PIXELS / (width * height))))
            images[name] = PlotImage(png, plot.caption, (width, height))
        finally:
            for number in set(plt.get_fignums()) - existing_figures:
                plt.close(number)
    return images


def _encode_png(figure: Figure, dpi: float) -> bytes:
    """Render `figure` in one pass. `savefig` would add a second pass for the layout."""
    import numpy as np
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    renderer, png = FigureCanvasAgg(figure), io.BytesIO()
    figure.set(dpi=dpi, facecolor="white")
    renderer.draw()
    Image.fromarray(np.asarray(renderer.buffer_rgba())).convert("RGB").save(
        png, "png", dpi=(dpi, dpi), compress_level=2
    )
    return png.getvalue()
