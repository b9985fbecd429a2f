"""Draws the charts that `output.panels` describes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fbcontrol.output.drawing.colors import color_scale
from fbcontrol.output.drawing.style import INK, LIMIT, MUTED, PALETTE, Picture, literal, new_figure
from fbcontrol.output.panels import Line, Panel, Shades

MOST_PANELS = 12
_NEAR = 4  # A limit that is more spans of the curves away than this would flatten them.


def chart(path: Path, panels: Sequence[Panel]) -> None:
    """Save panels as one picture."""
    figure_of(panels)[0].savefig(path)


def figure_of(panels: Sequence[Panel], spare: int = 0) -> tuple[Picture, list[Axes]]:
    """The panels in rows, after some empty axes, which are returned too."""
    count = min(len(panels), MOST_PANELS) + spare
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = new_figure(6.4 if count == 1 else 4.3 * columns, 3.7 * rows, layout="constrained")
    every = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for axes, panel in zip(every[spare:], panels, strict=False):
        _draw(axes, panel, letters=52 if count > 1 else 90)
    if len(panels) > MOST_PANELS:
        figure.suptitle(f"The first {MOST_PANELS} of {len(panels)}. The CSV files have all.")
    return figure, every[:spare]


def _draw(axes: Axes, panel: Panel, letters: int) -> None:
    """The legend has room for so many letters in a row."""
    axes.set(title=literal(panel.title), xlabel=literal(panel.xlabel), ylabel=literal(panel.ylabel))
    axes.ticklabel_format(useOffset=False, scilimits=(-3, 6))
    axes.locator_params(axis="x", nbins=6)
    if panel.shades:
        shade(axes, panel.shades)
        return
    are_many = len({line.color for line in panel.lines if line.role == "run"}) > 2
    entries: dict[str, Any] = {}
    for line in panel.lines:
        entries.setdefault(line.label, _plot(axes, line, are_many))
    _scale(axes, panel)
    axes.grid()
    if entries := {literal(label): own for label, own in entries.items() if label}:
        columns = min(4, max(1, letters // (max(map(len, entries)) + 6)))
        below: dict[str, Any] = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, -0.2 if panel.xlabel else -0.03),
        }
        axes.legend(entries.values(), entries, ncols=columns, fontsize="small", **below)


def _plot(axes: Axes, line: Line, are_many: bool) -> Line2D:
    x, y = np.asarray(line.x, float), np.asarray(line.y, float)
    color = PALETTE[line.color % len(PALETTE)]
    if line.role == "mark":
        style = (":", "-.")[line.color]
        return [axes.axvline(at, linestyle=style, color=INK, linewidth=1) for at in x][-1]
    looks: dict[str, dict[str, Any]] = {
        "run": {"color": color, "linewidth": 1.8, "marker": "o", "zorder": 3},
        "reference": {"color": color if are_many else MUTED, "linestyle": "--", "marker": "s"},
        "limit": {"color": LIMIT, "linestyle": ":", "linewidth": 2, "marker": "_"},
        "broken": {"color": LIMIT, "linestyle": "none", "marker": "o", "fillstyle": "none"},
    }
    look: dict[str, Any] = {"linewidth": 1.1, "markersize": 7} | looks[line.role]
    if line.style == "points":
        look["linestyle"] = "none"
        if line.role == "limit":
            look |= {"markersize": min(18, 200 / len(x)), "markeredgewidth": 2}
    elif line.role != "broken":
        look["markersize"] = 3 * (line.style == "dots" or len(x) == 1)
    return axes.plot(x, y, drawstyle="steps-pre" if line.style == "steps" else None, **look)[0]


def _scale(axes: Axes, panel: Panel) -> None:
    def values(*roles: str) -> np.ndarray:
        own = np.hstack([[], *(np.asarray(k.y, float) for k in panel.lines if k.role in roles)])
        return own[np.isfinite(own)]

    curves, limits = values("run", "reference"), values("limit")
    if panel.xlabel in ("evaluations", "entry"):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    if not panel.xlabel:
        axes.set_xticks([])
    if panel.is_log and curves.min() > 0:
        axes.set_yscale("log")
    elif panel.is_log:
        least = max(curves[curves > 0].min(), 1e-8 * curves.max())
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.5)
        axes.set_ylim(bottom=-0.2 * 10 ** np.floor(np.log10(least)))
    elif len(curves) and (span := np.ptp(curves)) > 1e-9 * np.abs(curves).max():
        near = limits[np.abs(limits - limits.clip(curves.min(), curves.max())) <= _NEAR * span]
        low, high = (f(np.append(curves, near)) for f in (np.min, np.max))
        axes.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))


def shade(axes: Axes, shades: Shades) -> None:
    """A map with its colour bar. The coordinates may come in any order."""
    x, y, z = (np.asarray(own, float) for own in (shades.x, shades.y, shades.values))
    scale = color_scale(np.nanmin(z), np.nanmax(z))
    colors: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm}
    if z.ndim == 1:
        axes.scatter(x, y, c=z, s=np.clip(2e4 / len(z), 2, 60), linewidths=0, **colors)
        axes.set_aspect("equal", "datalim")
    else:
        axes.pcolormesh(np.sort(x), np.sort(y), z[np.ix_(np.argsort(x), np.argsort(y))].T, **colors)
        axes.set(xlim=(x.min(), x.max()) if len(x) > 1 else None)
    axes.figure.colorbar(scale, ax=axes, label=literal(shades.label))
