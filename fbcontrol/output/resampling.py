"""Bring the controls of a result folder to another mesh of the same domain, and to other steps."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import warn
from fbcontrol.files.archives import read_arrays
from fbcontrol.model.controls import Control, TimeGrid
from fbcontrol.output.folder import CONTROL_POINTS, CONTROL_TIMES


def resampled(
    folder: Path,
    values: Mapping[str, Floats],
    controls: Mapping[str, Control],
    grids: Mapping[str, TimeGrid],
) -> dict[str, Floats]:
    """The values for these controls. Any that cover another time or place stay as they are."""
    times, points = (
        read_arrays(folder / name) if (folder / name).exists() else {}
        for name in (CONTROL_TIMES, CONTROL_POINTS)
    )
    found = dict(values)
    for name, control in controls.items():
        if name not in values or values[name].shape == control.shape:
            continue
        own = values[name]
        if name in times and control.times is not None:
            own = _in_time(own, times[name], grids[name])
        if name in points and control.points is not None:
            own = _in_space(own, points[name], control.points, int(name in times))
        if own.shape == control.shape:
            found[name] = own
            if own.size < values[name].size:
                warn(f"{folder} has {name!r} on a finer mesh or finer steps, so detail is lost.")
    return found


def _in_time(values: Floats, times: Floats, grid: TimeGrid) -> Floats:
    assert grid.times is not None
    start = grid.times[0] - (0 if grid.has_knots else grid.weights[0])
    slack = 1e-6 * (grid.times[-1] - start)
    begins_alike = abs(times[0] - start) <= slack if grid.has_knots else times[0] > start + slack
    if len(times) != len(values) or abs(times[-1] - grid.times[-1]) > slack or not begins_alike:
        return values
    stored = TimeGrid(times, np.diff(times, prepend=start), grid.has_knots)
    return (stored.resampling(grid) @ values.reshape(len(times), -1)).reshape(-1, *values.shape[1:])


def _in_space(values: Floats, old: Floats, new: Floats, axis: int) -> Floats:
    """The folder holds no cells, so this interpolates between nearby points."""
    from scipy.interpolate import RBFInterpolator

    if old.shape[1] != new.shape[1] or values.shape[axis : axis + 1] != (len(old),):
        return values
    boxes, size = [(x.min(axis=0), x.max(axis=0)) for x in (old, new)], np.ptp(old, axis=0).max()
    if np.abs(np.diff(boxes, axis=0)).max() > 0.1 * size or np.array_equal(old, new):
        return values
    rows = np.moveaxis(values, axis, 0)
    spline = RBFInterpolator(old / size, rows, neighbors=12, smoothing=1e-10, kernel="linear")
    return np.moveaxis(spline(new / size), 0, axis)
