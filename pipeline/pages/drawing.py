"""One look for every figure, drawn with no display and none of the user's matplotlib settings."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from pipeline.pages.page import Html, picture, printable

if TYPE_CHECKING:
    from zdp_core import Coordinate

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#555555"
RUN_COLOURS = (BLUE, GREEN, PURPLE, "#e69f00", "#56b4e9", ORANGE, "#000000")
LQR_COLOUR = ORANGE
GOAL: dict[str, Any] = {"color": GREY, "linestyle": ":", "label": "goal"}
ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
WIDTH_IN = 10.0
_MOST_POINTS = 3000
_STYLE: Any = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10.5,
    "font.size": 9.5,
    "grid.color": "#e3e6ea",
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "lines.linewidth": 1.4,
    "svg.fonttype": "none",
    "svg.hashsalt": "zdp",
    # A dollar sign in a user's name for a coordinate is no formula.
    "text.parse_math": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Figures are both made and saved inside this block."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        # The browser sets the text, with fonts for scripts that matplotlib's own lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def blank(height_in: float) -> Figure:
    """A figure as wide as the page."""
    return Figure((WIDTH_IN, height_in), layout="constrained")


def panels(rows: int, columns: int, height_in: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure, and its axes row by row."""
    figure = blank(height_in)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def embed(figure: Figure, name: str, caption: str) -> Html:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return picture(svg.getvalue(), name, caption)


def label(coordinate: "Coordinate") -> str:
    return printable(f"{coordinate.name} ({coordinate.unit or 'no unit'})")


def plain_log_ticks(axis: Axis) -> None:
    """Matplotlib's own are formulas, which are switched off."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def log_y(axes: Axes) -> None:
    """Call after plotting."""
    axes.set_yscale("log")
    plain_log_ticks(axes.yaxis)


def thinned(time_s: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Few enough samples for a page, [n] and [n, k], with the line broken at gaps in time."""
    stride = -(-len(time_s) // _MOST_POINTS)
    time_s, values = time_s[::stride], values[::stride].astype(float)
    steps = np.diff(time_s)
    usual_s = np.median(steps) if len(steps) else 0.0
    gaps = np.flatnonzero(steps > max(5 * usual_s, 0.1)) + 1
    return np.insert(time_s, gaps, np.nan), np.insert(values, gaps, np.nan, axis=0)
