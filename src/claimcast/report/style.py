"""The plot style: colours, fonts, stamps, labels and axis formats. The user's rcParams are preserved."""

import logging
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import TYPE_CHECKING, Any

from claimcast.core.lazy_types import Axes, Figure
from claimcast.report.content import APPROXIMATE_STAMP, PRIOR_STAMP

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axis import Axis
    from matplotlib.text import Text

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
INK, GREY = "#222222", "#8A8A8A"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK)
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"

# Matplotlib takes each glyph from the first family that has it. The user's families precede these.
FALLBACK_FAMILIES = (
    *("Microsoft YaHei", "Microsoft JhengHei", "Yu Gothic", "Malgun Gothic"),  # Windows, CJK
    *("Nirmala UI", "Leelawadee UI", "Ebrima", "Segoe UI"),  # Windows, other scripts
    *("Hiragino Sans GB", "Hiragino Sans", "Apple SD Gothic Neo", "Arial Unicode MS"),  # macOS
    *("Noto Sans CJK JP", "Noto Sans CJK SC", "Noto Sans SC", "Noto Sans JP", "Noto Sans KR"),  # Linux, CJK
    *("WenQuanYi Zen Hei", "WenQuanYi Micro Hei", "Droid Sans Fallback", "IPAGothic", "NanumGothic"),
    *("Noto Sans Devanagari", "Noto Sans Bengali", "Noto Sans Tamil", "Noto Sans Thai", "Noto Sans Ethiopic"),
    *("FreeSerif", "STIXGeneral"),
)

_STAMP_ID, _NOTE_ID = "claimcast-warning", "claimcast-note"
_MAX_LABEL_LENGTH = 40
_LABEL_SUFFIX_LENGTH = 14
_STAMP_LINE_LENGTH = 40
_CHARACTERS_PER_INCH = 10
_SETTINGS: dict[Any, Any] = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titley": 1.0,  # automatic positioning measures every tick on each draw
    "figure.labelsize": 10,
    "font.size": 10,
    "grid.color": "#E6E6E6",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "text.parse_math": True,  # removes the escapes that `format_label` adds
    "text.usetex": False,
}


def with_plot_style[**Parameters, Target: Axes | Figure](
    plot: Callable[Parameters, Target],
) -> Callable[Parameters, Target]:
    """Decorate `plot` to use the package's style and the stamps of the result in its first argument."""

    @wraps(plot)
    def draw_plot(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Target:
        result = args[0] if args else None
        with apply_plot_settings():
            target = plot(*args, **kwargs)
            _wrap_titles(target)
            if message := getattr(result, "_get_plot_stamp", lambda: None)():
                add_stamp(target, message)
            if getattr(getattr(result, "provenance", None), "approximate", False):
                add_stamp(target, APPROXIMATE_STAMP)
            # Texts of axes that the caller created do not have the fallback families yet.
            for text in _iter_texts(target):
                text.set_fontfamily(_append_fallback_families(text.get_fontfamily()))
        return target

    return draw_plot


@contextmanager
def apply_plot_settings() -> Iterator[None]:
    """Set the package's rcParams, and restore the previous values on exit.

    `rc_context` would also revert the interactive mode that a notebook enables at its first figure.
    """
    import matplotlib as mpl
    from cycler import cycler

    logging.getLogger("matplotlib.font_manager").addFilter(_is_unrelated_to_fallback)
    settings = {**_SETTINGS, "axes.prop_cycle": cycler(color=PALETTE)}
    settings["font.family"] = _append_fallback_families(mpl.rcParams["font.family"])
    previous_settings = {name: mpl.rcParams[name] for name in settings}
    try:
        mpl.rcParams.update(settings)
        yield
    finally:
        mpl.rcParams.update(previous_settings)


def add_stamp(target: Axes | Figure, message: str) -> None:
    """Add `message` once: in the corner for a prior-only or approximate fit, otherwise in the centre."""
    import matplotlib.axes

    transform = target.transAxes if isinstance(target, matplotlib.axes.Axes) else target.transFigure
    options: dict[str, Any] = {"transform": transform, "color": VERMILION, "in_layout": False}
    if message in (PRIOR_STAMP, APPROXIMATE_STAMP):
        notes = [text.get_text().strip() for text in _iter_texts(target) if text.get_gid() == _NOTE_ID]
        if message not in notes:
            options |= {"gid": _NOTE_ID, "fontsize": 8, "ha": "right", "va": "top", "zorder": 10 - len(notes)}
            box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
            target.text(0.995, 0.995, "\n" * len(notes) + message, bbox=box, **options)
    elif not any(text.get_gid() == _STAMP_ID for text in _iter_texts(target)):
        options |= {"gid": _STAMP_ID, "weight": "bold", "ha": "center", "va": "center", "zorder": 10}
        box = {"facecolor": "white", "edgecolor": VERMILION, "alpha": 0.85}
        target.text(0.5, 0.5, wrap_label(message, _STAMP_LINE_LENGTH), bbox=box, **options)


def get_series_style(index: int) -> dict[str, Any]:
    """Return the colour and dash pattern of series `index`."""
    dashes = ("-", "--", ":", "-.")
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": dashes[index // len(PALETTE) % len(dashes)]}


def format_label(label: object) -> str:
    """Escape `label`, and truncate a long one in the middle, since labels often differ at the end."""
    text = str(label)
    if len(text) > _MAX_LABEL_LENGTH:
        prefix_length = _MAX_LABEL_LENGTH - _LABEL_SUFFIX_LENGTH - 1
        text = f"{text[:prefix_length]}\N{HORIZONTAL ELLIPSIS}{text[-_LABEL_SUFFIX_LENGTH:]}"
    return _escape_text(text)


def wrap_label(text: str, width: int) -> str:
    """Escape `text` and wrap it to `width` characters, without truncation."""
    return _escape_text(textwrap.fill(text, width))


def format_amount_axis(axis: Axis) -> None:
    """Label an axis with readable amounts: 1,500 or 2.5m."""
    axis.set_major_formatter(lambda value, _: _abbreviate_amount(value))


def format_log_amount_axis(axis: Axis, low: float, high: float) -> None:
    """Label a logarithmic axis with round amounts between `low` and `high`."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    if high > 2.5 * low:
        steps: tuple[int, ...] = (1, 2, 3, 5, 7)
        if high > 1000 * low:
            steps = (1,)
        elif high > 10 * low:
            steps = (1, 2, 5)
        axis.set_major_locator(LogLocator(subs=steps))
    else:
        axis.set_major_locator(MaxNLocator(nbins=5, steps=[1, 2, 5, 10]))
    axis.set_minor_formatter("")
    format_amount_axis(axis)


def format_percent_axis(axis: Axis) -> None:
    """Label an axis of fractions with percentages. Adding 0 turns -0.0 into 0.0."""
    axis.set_major_formatter(lambda value, _: f"{round(100 * value, 8) + 0:g}%")


def format_integer_axis(axis: Axis, *, max_ticks: int = 6) -> None:
    """Restrict ticks to integers, for years and ages."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(nbins=max_ticks, integer=True))
    axis.set_major_formatter("{x:.0f}")


def _escape_text(text: str) -> str:
    """Escape math markup, and a leading `_`, which would exclude a label from the legend."""
    text = text.replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def _abbreviate_amount(value: float) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m")):
        if abs(value) >= size:
            return f"{value / size:,g}{suffix}"
    return f"{round(value, 10) + 0:,g}"


def _wrap_titles(target: Axes | Figure) -> None:
    """Wrap each panel's title to the panel's width."""
    import matplotlib.figure

    if not isinstance(target, matplotlib.figure.Figure):
        return
    for ax in target.axes:
        gridspec, title = ax.get_gridspec(), ax.get_title("left")
        if gridspec and "\n" not in title:
            width = int(_CHARACTERS_PER_INCH * target.get_figwidth() / gridspec.ncols)
            if len(title) > width:
                ax.set_title(textwrap.fill(title, width, break_long_words=False), fontsize=9)


def _iter_texts(artist: Artist) -> Iterator[Text]:
    """Yield the existing texts of `artist`. `findobj` would also compute every tick, which is slow."""
    from matplotlib.axis import Axis
    from matplotlib.text import Text

    if isinstance(artist, Text):
        yield artist
    children = [artist.label, *artist.majorTicks] if isinstance(artist, Axis) else artist.get_children()
    for child in children:
        yield from _iter_texts(child)


def _append_fallback_families(families: list[str]) -> list[str]:
    return list(dict.fromkeys([*families, *_list_installed_fallbacks()]))


@cache
def _list_installed_fallbacks() -> list[str]:
    """Omit absent families, for each of which Matplotlib would log a warning."""
    from matplotlib.font_manager import get_font_names

    installed = set(get_font_names())
    return [family for family in FALLBACK_FAMILIES if family in installed]


def _is_unrelated_to_fallback(record: logging.LogRecord) -> bool:
    """Filter out Matplotlib's message that a fallback family lacks the requested font weight."""
    message = record.getMessage()
    return not ("font weight" in message and any(family in message for family in FALLBACK_FAMILIES))
