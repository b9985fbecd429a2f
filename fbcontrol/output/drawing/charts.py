"""Curves and heat maps, with Matplotlib."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.output.drawing.style import PALETTE, color_scale, literal, new_figure


def history(path: Path, history: Mapping[str, Floats]) -> None:
    """The cost and the gradient norm of each iterate."""
    figure = new_figure(9, 3.4)
    names = ("cost", "gradient_norm")
    for axes, name, color in zip(figure.subplots(1, 2), names, PALETTE, strict=False):
        axes.plot(history["evaluations"], history[name], "o-", markersize=3, color=color)
        scale = "log" if np.all(history[name] > 0) else "linear"
        axes.set(xlabel="evaluations", title=name.replace("_", " "), yscale=scale)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid()
    figure.savefig(path)


def curves(
    path: Path,
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]],
    xlabel: str,
    ylabel: str,
    logx: bool,
    logy: bool,
) -> None:
    """Labelled curves on one pair of axes."""
    figure = new_figure(6.4, 3.8)
    axes = figure.subplots()
    lines = []
    for xy in curves.values():
        x, y = (np.asarray(values, float) for values in xy)
        lines.append(axes.plot(x, y, "o-" if len(x) <= 20 else "-", markersize=4)[0])
    axes.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    axes.set(xscale="log" if logx else "linear", yscale="log" if logy else "linear")
    axes.legend(lines, [literal(label) for label in curves])
    axes.grid()
    figure.savefig(path)


def heatmap(
    path: Path, x: ArrayLike, y: ArrayLike, values: ArrayLike, xlabel: str, ylabel: str, label: str
) -> None:
    """`values[i, j]` at `(x[i], y[j])`. The coordinates may come in any order."""
    z = np.asarray(values, float)[np.ix_(np.argsort(x), np.argsort(y))]
    scale = color_scale(np.nanmin(z), np.nanmax(z))
    figure = new_figure(6.4, 3.8)
    axes = figure.subplots()
    axes.pcolormesh(np.sort(x), np.sort(y), z.T, cmap=scale.cmap, clim=scale.get_clim())
    axes.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    figure.colorbar(scale, ax=axes, label=literal(label))
    figure.savefig(path)
