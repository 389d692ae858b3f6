"""The house style for matplotlib, and thinning of long traces."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.figure import Figure as Canvas
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter

from odesim.recording import Array
from odesim.scripts.report.blocks import cell

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#6B4C9A", "#8C6D31")
INK, DATA, LIGHT = "#1c2430", "#a3abb6", "#7fb4dd"
HALF, WIDE = 5.2, 10.7  # widths in inches, at which text has one size in both kinds of figure

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
    "svg.fonttype": "none",
    "svg.hashsalt": "odesim",
    "font.size": 8.5,
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    **dict.fromkeys(
        ("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"), INK
    ),
}


@contextmanager
def style() -> Iterator[None]:
    """Draw, and call `picture`, inside this. The user's own matplotlibrc is set aside."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        # The browser sets the text, in its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def canvas(width: float = HALF, height: float = 3.2) -> Canvas:
    return Canvas(figsize=(width, height), layout="constrained")


def picture(figure: Canvas) -> str:
    """The SVG for a `Figure` block."""
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    # A hundredth of a point is finer than print, and XML cannot hold control characters.
    svg = re.sub(r' d="[^"<>]*"', _shorten, text.getvalue())
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "?", svg)


def _shorten(path: re.Match[str]) -> str:
    return re.sub(r"(?<=\.\d\d)\d+", "", path[0]).replace(" \n", " ")


def legend(figure: Canvas, handles: Sequence[Artist], labels: Sequence[str], **place: Any) -> Any:
    """A legend above the axes, in which names are cut to fit."""
    names = [shortened(f" {label}", 18) for label in labels]
    # On a narrow screen, only the left of a wide figure shows at first.
    side = "right" if figure.get_figwidth() <= HALF else "left"
    options = {"loc": f"outside upper {side}", "handlelength": 1.4, "columnspacing": 1.2, **place}
    made = figure.legend(handles, names, ncols=legend_columns(figure, labels), **options)
    for line in made.get_lines():
        line.set_linewidth(1.8)
    return made


def legend_columns(figure: Canvas, labels: Sequence[str]) -> int:
    """As many as fit the figure's width, at a generous 0.07 inches a letter."""
    widths = sorted((0.45 + 0.07 * min(len(label), 17) for label in labels), reverse=True)
    return max(1, int((np.cumsum(widths) <= figure.get_figwidth()).sum()))


def log_scale(axis: Axis) -> None:
    """Make an axis logarithmic, after plotting. Its usual labels are mathtext, which is off."""
    axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
    low, high = axis.get_view_interval()
    named = "123456789" if high < 4 * low else "25" if high < 100 * low else ""
    axis.set_major_formatter(FuncFormatter(lambda value, _: cell(float(value))))
    axis.set_minor_formatter(
        FuncFormatter(lambda value, _: cell(float(value)) * (f"{value:e}"[0] in named))
    )


def shortened(text: str, length: int) -> str:
    text = text.encode("utf-8", "replace").decode()
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def thin(values: Array, buckets: int = 500) -> np.ndarray:
    """Indices of the least and the greatest sample in each stretch, so that no spike is lost."""
    if len(values) <= 2 * buckets:
        return np.arange(len(values))
    width = -(-len(values) // buckets)
    starts = np.arange(0, len(values), width)
    stretches = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    extremes = [starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)]
    return np.unique(np.concatenate([[0, len(values) - 1], *extremes]))


def thin_steps(values: Array, buckets: int = 500) -> np.ndarray:
    """As `thin`, for a held input. One with few steps keeps each of them exactly."""
    steps = np.flatnonzero(np.diff(values, prepend=np.nan))
    return steps if len(steps) <= 4 * buckets else thin(values, buckets)
