"""The chart of a fit, and those that a script asks for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from fbcontrol.model.look import Look, with_unit
from fbcontrol.output.drawing.panels import shade
from fbcontrol.output.drawing.style import INK, PALETTE, literal, new_figure
from fbcontrol.output.folder import Saved
from fbcontrol.output.panels import Shades

_MOST_FITS = 9


def fits(path: Path, saved: Saved, look: Look) -> None:
    """Readings against the model and its 95% band, over their residuals. Of many, the worst."""
    residuals = {name: (t[:, 1] - t[:, 3]) / t[:, 2] for name, t in saved.fits.items()}
    worst = sorted(residuals, key=lambda name: -np.mean(residuals[name] ** 2))[:_MOST_FITS]
    names = [name for name in residuals if name in worst]
    columns, rows = min(len(names), 3), -(-len(names) // 3)
    figure = new_figure(1.2 + 3.4 * columns, 4 * rows)
    panels = figure.subplots(2 * rows, columns, squeeze=False, height_ratios=[2.4, 1] * rows)
    if len(residuals) > len(names):
        figure.suptitle(f"The {len(names)} of {len(residuals)} fits with the largest residuals")
    for k in range(rows * columns):
        above, below = panels[2 * (k // columns) :][:2, k % columns]
        if k >= len(names):
            above.remove()
            below.remove()
            continue
        below.sharex(above)
        _fit(above, names[k], saved)
        above.set_ylabel(literal(look.units.get(names[k], "")))
        below.axhspan(-2, 2, color=PALETTE[-1], alpha=0.15, linewidth=0)
        below.plot(saved.fits[names[k]][:, 0], residuals[names[k]], ".", color=INK, markersize=3)
        below.set_xlabel(literal(with_unit("time", look.time)))
        below.set_ylabel("residual / noise" * (k % columns == 0))
    panels[0, 0].legend()
    figure.savefig(path)


def _fit(axes: Axes, name: str, saved: Saved) -> None:
    times, readings, _, model = saved.fits[name][np.argsort(saved.fits[name][:, 0])].T
    axes.plot(times, readings, ".", color=INK, markersize=3, label="readings")
    if name in saved.observables and name != "time":
        times, model = saved.observables["time"], saved.observables[name]
        if np.isfinite(band := 1.96 * saved.bands.get(name, np.array(np.inf))).all():
            axes.fill_between(times, model - band, model + band, alpha=0.3, label="95% band")
    axes.plot(times, model, color=PALETTE[0], linewidth=1.2, label="model")
    axes.set(title=literal(name))
    axes.tick_params(labelbottom=False)
    axes.grid()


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
    for k, xy in enumerate(curves.values()):
        x, y = (np.asarray(values, float) for values in xy)
        style = "o" * (len(x) <= 20) + ("-", "--", ":")[k // len(PALETTE) % 3]
        lines.append(axes.plot(x, y, style, markersize=4)[0])
    axes.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    axes.set(xscale="log" if logx else "linear", yscale="log" if logy else "linear")
    beside: dict[str, Any] = (
        {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(lines) > 5 else {}
    )
    axes.legend(lines, [literal(label) for label in curves], **beside)
    axes.grid()
    figure.savefig(path)


def heatmap(
    path: Path, x: ArrayLike, y: ArrayLike, values: ArrayLike, xlabel: str, ylabel: str, label: str
) -> None:
    """`values[i, j]` at `(x[i], y[j])`. The coordinates may come in any order."""
    figure = new_figure(6.4, 3.8)
    shade(axes := figure.subplots(), Shades(x, y, values, label))
    axes.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    figure.savefig(path)
