"""The look that all pictures share."""

from io import BytesIO
from typing import Any, Literal

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

INK, MUTED, BLANK = "#22303c", "#8a949e", "#dfe3e8"
TARGET, LIMIT = "#0a9d58", "#b3202c"
PALETTE = (
    *("#1f6fb2", "#e8743b", "#0a9d58", "#e0b43e", "#7b52ab"),
    *("#19a6b8", "#d1498f", "#8c6239", "#8aa824", "#66737f"),
)

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.titlesize": "medium",
    "grid.color": "#e4e8ec",
    "legend.frameon": False,
}
"""For `matplotlib.rc_context`, so that a user's own settings stay as they are."""


class Picture(Figure):
    """A figure that a notebook shows, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        self.savefig(stream := BytesIO(), format="png", dpi=100)
        return stream.getvalue()


def new_figure(
    width: float,
    height: float,
    dpi: int = 130,
    layout: Literal["compressed", "constrained"] = "compressed",
) -> Picture:
    """An empty figure, with its size in inches."""
    figure = Picture((width, height), dpi=dpi, layout=layout)
    FigureCanvasAgg(figure)
    return figure


def literal(text: str) -> str:
    """`text` such that Matplotlib does not read mathematics into it."""
    return text.replace("$", r"\$")
