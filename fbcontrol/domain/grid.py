"""Values on a rectilinear grid, as a function of space."""

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from fbcontrol.arrays import Floats


class GridFunction:
    """The cubic spline through the values if they are smooth, and otherwise the multilinear one.

    Attributes:
        shape: That of the value at one point.
        arrays: What it is made of.
    """

    def __init__(self, axes: list[Floats], values: Floats, is_smooth: bool) -> None:
        self.shape, self.arrays = values.shape[len(axes) :], [*axes, values]
        self._axes = [np.sort(axis) for axis in axes]
        self._values = values[np.ix_(*map(np.argsort, axes))].reshape(*map(len, axes), -1)
        degrees = tuple(min(3 if is_smooth else 1, len(axis) - 1) for axis in axes)
        knots, weights = [], self._values
        for k, (axis, degree) in enumerate(zip(self._axes, degrees, strict=True)):
            spline = make_interp_spline(axis, weights, degree, axis=k)
            knots.append(spline.t)
            weights = np.moveaxis(spline.c, 0, k)
        entries = np.moveaxis(weights, -1, 0)
        self._splines = [NdBSpline(tuple(knots), own, degrees) for own in entries]

    def evaluate(self, x: Floats, order: int, entry: int) -> tuple[Floats, Floats]:
        """The derivatives of one order, and by how many cells each point lies beyond the grid."""
        dim = len(self._axes)
        counts = [
            tuple(np.bincount(i, minlength=dim)) if i else (0,) * dim
            for i in np.ndindex((dim,) * order)
        ]
        known = {nu: self._splines[entry](x, nu=nu) for nu in set(counts)}
        values = np.column_stack([known[nu] for nu in counts]).reshape(len(x), *[dim] * order)
        first, second, before, last = np.array([axis[[0, 1, -2, -1]] for axis in self._axes]).T
        beyond = np.maximum((first - x) / (second - first), (x - last) / (last - before))
        return values, beyond.max(axis=1)

    def overshoot(self) -> float:
        """By how much it passes the range of its values, at the middles of the cells."""
        middles = [(axis[1:] + axis[:-1]) / 2 for axis in self._axes]
        x = np.stack(np.meshgrid(*middles), axis=-1).reshape(-1, len(middles))
        values = np.array([spline(x) for spline in self._splines])
        return float(max(values.max() - self._values.max(), self._values.min() - values.min()))
