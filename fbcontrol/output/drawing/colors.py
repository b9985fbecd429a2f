"""Colour scales that show what happens in a field."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, TwoSlopeNorm

from fbcontrol.arrays import Floats, Indices
from fbcontrol.output.drawing.style import literal


def color_scale(low: float, high: float) -> ScalarMappable:
    """A diverging scale about zero for values of both signs, and else a sequential one."""
    size = max(abs(low), abs(high))
    if size == 0 or min(-low, high) > 0.05 * size:
        return ScalarMappable(Normalize(-(size or 1), size or 1), "RdBu_r")
    if high - low < 1e-9 * size:
        low, high = low - 0.1 * size, high + 0.1 * size
    return ScalarMappable(Normalize(low, high), "YlOrRd")


def unset_cells(frames: Sequence[Floats]) -> list[np.ndarray]:
    """Which cells lie outside a field's region, in frames with a row of values for each cell.

    A field is zero there, and before it is first solved for. That would spoil the scale only if
    its other values are far from zero, and otherwise no cell is named.
    """
    unset = [(own == 0).any(axis=1) & (own == 0).all(axis=1).any() for own in frames]
    rest = np.concatenate([own[~mask].ravel() for own, mask in zip(frames, unset, strict=True)])
    is_far = len(rest) and 0 < np.ptp(rest) < np.abs(rest).min()
    return unset if is_far else [np.zeros_like(mask) for mask in unset]


def phase_change(corners: Floats, values: Floats, regions: Indices) -> float | None:
    """The one value that a field has between subdomains, if it is above that in one of them and
    below in another. `corners` and `values` have a row for each cell."""
    size, labels = np.ptp(corners), np.repeat(regions, values.shape[1])
    keys = np.round(corners.reshape(-1, 3) / size, 9) + 0.0
    nodes = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    counts = np.bincount(np.unique([nodes, labels], axis=1)[0])
    between = values.ravel()[counts[nodes] > 1]
    if not len(between):
        return None
    centre = float(np.median(between))
    means = [values[regions == region].mean() - centre for region in np.unique(regions)]
    least = min(-min(means), max(means))
    return centre if least > max(np.ptp(between), 2e-4 * np.ptp(values)) else None


def field_scale(values: Floats, centre: float | None) -> ScalarMappable:
    """Each side of a `centre` gets half of the colours. A narrow peak may run off the scale."""
    low, high = float(values.min()), float(values.max())
    if centre is not None and low < centre < high:
        return ScalarMappable(TwoSlopeNorm(centre, low, high), "RdBu_r")
    inner = np.quantile(values, [0.002, 0.998])
    return (
        color_scale(*inner)
        if 0.02 < np.ptp(inner) / (high - low or 1) < 0.5
        else color_scale(low, high)
    )


def add_bar(scale: ScalarMappable, axes: Sequence[Axes], label: str, peaks: Floats) -> None:
    """The colour bar beside some axes. It is pointed where the `peaks` lie beyond it."""
    low, high = scale.get_clim()
    ends = ("neither", "min", "max", "both")[int(peaks[0] < low) + 2 * int(peaks[1] > high)]
    figure = axes[0].figure
    slim = max(20, 5 * figure.bbox.height / figure.dpi)
    bar = figure.colorbar(scale, ax=axes, label=literal(label), pad=0.02, extend=ends, aspect=slim)
    bar.outline.set_visible(False)  # type: ignore[operator]
    bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
    if isinstance(norm := scale.norm, TwoSlopeNorm):
        ticks = np.interp(np.arange(5), [0, 2, 4], [low, norm.vcenter, high])
        digits = 1 - int(np.floor(np.log10(np.diff(ticks).min())))
        bar.set_ticks(ticks.tolist(), labels=[f"{round(t, digits) + 0:.9g}" for t in ticks])
