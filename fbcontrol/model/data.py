"""Data that stay fixed in space: on a grid, on other meshes, or from the user's own code."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, RunError, position, warn
from fbcontrol.model import forms
from fbcontrol.model.interpolation import interpolation
from fbcontrol.model.operations import Law, Sample
from fbcontrol.model.program import Program
from fbcontrol.model.timeline import is_number
from fbcontrol.model.variables import Expr, Field

_WHERE = "m.data"
_OVERSHOOT = 0.02  # Of the range of the values.


def declare_data(
    program: Program,
    source: Any,
    grid: Sequence[ArrayLike] | None,
    times: ArrayLike | None,
    degree: int,
    outside: float | None,
) -> Expr:
    """Add data to a description, and return their symbol. See `Model.data`."""
    if not (outside is None or (is_number(outside) and np.isfinite(outside))):
        raise InputError(f"outside= of {_WHERE} must be one finite number, not {outside!r}.")
    points = program.field(_WHERE, ("Lagrange", degree, (program.domain.dim,)))
    program.defer(interpolation(program, points, program.positions.symbol, _WHERE, None, False))

    def sampled(law: Law, **options: Any) -> Expr:
        target = program.field(_WHERE, ("Lagrange", degree))
        return program.defer(Sample(target, points, law, **options))

    if callable(source) and not isinstance(source, ufl.classes.Expr):
        if grid is not None or times is not None or outside is not None:
            raise InputError(f"A function of (points, order) takes only degree= in {_WHERE}.")
        return sampled(source)
    when = None if times is None else _times(times, source)
    slices = [source] if when is None else list(source)
    tables = (
        _on_grid(program, slices, grid, degree) if grid is not None else _on_meshes(points, slices)
    )
    shape = tables[0].shape
    if any(table.shape != shape for table in tables):
        raise InputError(f"The functions of {_WHERE} must have the same shape at all times.")
    program.tables += [array for table in tables for array in table.arrays]
    t = None if when is None else program.timing.add_series(when, when, _WHERE)
    laws = [_Entry(tables, when, k, outside) for k in range(int(np.prod(shape)))]
    return forms.shaped([sampled(law, time=t, is_trusted=True) for law in laws], shape)


def _times(times: ArrayLike, source: Any) -> Floats:
    when = _finite(times, "times")
    count = len(source) if isinstance(source, Sequence) or np.ndim(source) else 1
    if when.ndim != 1 or len(when) < 2 or (np.diff(when) <= 0).any() or count != len(when):
        raise InputError(
            f"{_WHERE} needs two or more times that rise, and values or a function for each: it "
            f"has {when.size} times, and {count} of those. In an array, time comes first."
        )
    return when


def _finite(given: Any, what: str) -> Floats:
    try:
        array = np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The {what} of {_WHERE} must be an array of numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"The {what} of {_WHERE} hold NaN, or are infinite. Fill the gaps first.")
    return array


def _on_grid(program: Program, slices: list[Any], grid: Any, degree: int) -> list[Any]:
    from fbcontrol.domain.grid import GridFunction

    dim, values = program.domain.dim, _finite(slices, "values")
    is_bare = dim == 1 and np.iterable(grid) and all(map(is_number, grid))
    axes = [
        _finite(axis, "axes") for axis in (grid if np.iterable(grid) and not is_bare else [grid])
    ]
    steps = (np.diff(axis) if axis.ndim == 1 else np.empty(0) for axis in axes)
    if len(axes) != dim or not all(len(d) and ((d > 0).all() or (d < 0).all()) for d in steps):
        raise InputError(
            f"grid= of {_WHERE} needs {dim} axes, each two or more coordinates that rise or fall: "
            "the arrays that np.meshgrid takes, not those that it gives."
        )
    if values.shape[1 : dim + 1] != (sizes := tuple(map(len, axes))):
        raise InputError(
            f"The values of {_WHERE} have the shape {values.shape[1:]} at one time, and its grid "
            f'{sizes}. Index them as values[x, y], as np.meshgrid does with indexing="ij". '
            "If they vary in time, give times=."
        )
    cell = np.prod([np.abs(np.diff(axis)).min() for axis in axes])
    if min(sizes) > 4 and program.domain.volume() < 0.1 * cell:
        text = f"The whole mesh is smaller than one cell of the grid of {_WHERE}. Check its units."
        warn(text, program.domain.comm)
    tables = [GridFunction(axes, own, is_smooth=degree > 1) for own in values]
    if (excess := max(table.overshoot() for table in tables)) > _OVERSHOOT * np.ptp(values) > 0:
        warn(
            f"Between the points of its grid, {_WHERE} passes the range of its values by "
            f"{excess:.2g}. If they jump, as in a map of materials, give it degree=1.",
            program.domain.comm,
        )
    return tables


def _on_meshes(points: Field, slices: list[Any]) -> list[Any]:
    from fbcontrol.domain.foreign import ForeignFunction

    if not all(isinstance(function, fem.Function) for function in slices):
        raise InputError(
            f"{_WHERE} needs values with grid=, a fem.Function, a list of either with times=, or a "
            f"function of (points, order). It was given {type(slices[0]).__name__}."
        )
    domain = points.space.domain
    if any(function.function_space.mesh is domain.mesh for function in slices):
        raise InputError(
            f"A function on m.mesh moves with it, and is lost to {_WHERE} at a remesh. Make it "
            "outside the problem's function, on the domain's mesh or any other."
        )
    return [ForeignFunction(function, domain.dim) for function in slices]


@dataclass(frozen=True)
class _Entry:
    """The `Law` for one entry of tables, with the time as the last coordinate if they vary."""

    tables: list[Any]
    times: Floats | None
    entry: int
    outside: float | None

    def __call__(self, points: Floats, order: int) -> Floats:
        if self.times is None:
            return self._of(0, points, order)
        x, t = points[:, :-1], points[0, -1] if len(points) else self.times[0]
        k = int(np.clip(np.searchsorted(self.times, t), 1, len(self.times) - 1))
        gap = self.times[k] - self.times[k - 1]
        share = (t - self.times[k - 1]) / gap
        parts = [(i, w) for i, w in ((k - 1, 1 - share), (k, share)) if w]
        inner = sum(weight * self._of(i, x, order) for i, weight in parts)
        whole = np.pad(inner, [(0, 0), *[(0, 1)] * order])
        if order:
            slope = (self._of(k, x, order - 1) - self._of(k - 1, x, order - 1)) / gap
            if order == 1:
                whole[:, -1] = slope
            else:
                whole[:, :-1, -1] = whole[:, -1, :-1] = slope
        return whole

    def _of(self, k: int, x: Floats, order: int) -> Floats:
        values, beyond = self.tables[k].evaluate(x, order, self.entry)
        if self.outside is not None:
            values[beyond > 1e-9] = 0 if order else self.outside
        elif (beyond > 0.501).any():  # As far as a pixel reaches from its centre.
            raise RunError(
                f"The mesh reaches {position(x[beyond.argmax()])}, where {_WHERE} has no values. "
                "Check their units, extend them, or give the value that holds there, as outside=."
            )
        return values
