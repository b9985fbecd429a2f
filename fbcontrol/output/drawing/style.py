"""The look that all pictures share."""

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

INK = "#22303c"
TARGET = "#0a9d58"
PALETTE = ("#1f6fb2", "#d1495b", "#0a9d58", "#e09f3e", "#7b52ab", "#66737f")


def new_figure(width: float, height: float, dpi: int = 130) -> Figure:
    """An empty figure, with its size in inches."""
    mpl.rcParams.update(
        {
            "axes.prop_cycle": cycler(color=PALETTE),
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.edgecolor": "#8a949e",
            "axes.titlesize": "medium",
            "grid.color": "#e4e8ec",
            "legend.frameon": False,
        }
    )
    figure = Figure((width, height), dpi=dpi, layout="compressed")
    FigureCanvasAgg(figure)
    return figure


def color_scale(low: float, high: float) -> ScalarMappable:
    """A diverging scale about zero for values of both signs, and else a sequential one."""
    size = max(abs(low), abs(high))
    if size == 0 or min(-low, high) > 0.05 * size:
        return ScalarMappable(Normalize(-(size or 1), size or 1), "RdBu_r")
    if high - low < 1e-9 * size:
        low, high = low - 0.1 * size, high + 0.1 * size
    return ScalarMappable(Normalize(low, high), "YlOrRd")


def literal(text: str) -> str:
    """`text` such that Matplotlib does not read mathematics into it."""
    return text.replace("$", r"\$")
