"""The stage that evaluates data, which stay fixed in space, at the nodes of a field."""

import inspect
from collections.abc import Collection, Sequence

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, RunError, together, warn
from fbcontrol.model.operations import Law, Sample
from fbcontrol.model.variables import Variable
from fbcontrol.sweep.stages import Arrays, Frame, Stage, accumulate

_PROBES = 24
"""In this many cells of each rank, derivatives are compared with differences."""

_SPANS = np.array([1, 1e-1, 1e-2, 1e-4])
"""The lengths of those differences, as parts of a line in the cell. One that agrees is enough."""

_NOISE = {1: 1e-13, 2: 1e-7}
"""By order, the relative change along such a line that is too small to judge."""


class SampleStage(Stage):
    """y = f(x) at each node. Its frame holds x, and the gradient of f once that is needed."""

    def __init__(self, sample: Sample, active: Collection[Variable]) -> None:
        self._x, self._y, self._law = sample.points, sample.target, sample.law
        self.writes, self._reads = sample.writes, sample.reads
        self._active = [variable for variable in sample.reads if variable in active]
        self._domain = self._y.space.domain
        self._unchecked = set() if sample.is_trusted else {1, 2}
        assert np.array_equal(self._x.space.V.dofmap.list, self._y.space.V.dofmap.list)
        _check_signature(self._law)

    def _call(self, points: Floats, order: int) -> Floats:
        values = np.array(self._law(points.copy(), order), dtype=float)
        if values.shape != (shape := (len(points), *[points.shape[1]] * order)):
            raise InputError(
                f"The function of m.data returned the shape {values.shape} for order {order}, "
                f"where it must be {shape}."
            )
        return values

    def _derivative(self, frame: Frame, order: int) -> Floats:
        points, comm = self._joined(frame.values[: len(self._reads)]), self._domain.comm

        def checked() -> Floats:
            if not np.isfinite(values := self._call(points, order)).all():
                raise RunError(f"The function of m.data is not finite for order {order}.")
            return values

        values = together(comm, checked)
        if order in self._unchecked:
            self._unchecked.remove(order)
            wrong, judged = comm.allreduce(together(comm, lambda: self._compare(points, order)))
            if wrong > max(judged / 2, 1):
                given, source = (("gradients", "values"), ("Hessians", "gradients"))[order - 1]
                warn(
                    f"The {given} that the function of m.data returns for order {order} disagree "
                    f"with differences of its {source}, so derivatives are wrong. Correct them.",
                    comm,
                )
        return values

    def _compare(self, nodes: Floats, order: int) -> Floats:
        """On how many lines a derivative disagrees with differences, and on how many f varies.

        The lines lie at random within cells, since kinks tend to pass through nodes.
        """
        cells, random = self._x.space.V.dofmap.list, np.random.default_rng(0)
        if not len(cells):
            return np.zeros(2)
        around = nodes[cells[random.integers(len(cells), size=_PROBES)]]
        start, end = np.einsum(
            "epn,pna->epa", random.dirichlet([1] * cells.shape[1], (2, _PROBES)), around
        )
        lines = np.append(0, _SPANS)[:, None, None] * (end - start)
        points, shape = (start + lines).reshape(-1, self._domain.dim), lines.shape[:2]
        values = self._call(points, order - 1).reshape(*shape, -1)
        slopes = self._call(points, order).reshape(*shape, -1, self._domain.dim)

        found = values[1:] - values[0]
        expected = np.vecdot(slopes[1:] + slopes[0], lines[1:, :, None]) / 2
        sizes, gaps = (abs(found) + abs(expected)).max(axis=2), abs(found - expected).max(axis=2)
        varies = sizes[0] > _NOISE[order] * abs(values[0]).max(axis=1)
        return np.array([(varies & (gaps > 1e-3 * sizes).all(axis=0)).sum(), varies.sum()])

    def _joined(self, arrays: Sequence[Floats]) -> Floats:
        """A row for each node: its coordinates, and the time if that counts."""
        x = arrays[0].reshape(-1, self._domain.dim)
        return np.column_stack([x, *(np.repeat(t, len(x)) for t in arrays[1:])])

    def _add(self, rows: Floats, bars: Arrays) -> None:
        """The transpose of `_joined`."""
        parts = rows[:, : self._domain.dim].ravel(), rows[:, self._domain.dim :].sum(axis=0)
        for variable, part in zip(self._reads, parts, strict=False):
            if variable in self._active:
                accumulate(bars, variable, part)

    def _gradient(self, frame: Frame) -> Floats:
        if len(frame.values) == len(self._reads):
            frame.values = [*frame.values, self._derivative(frame, 1)]
        return frame.values[-1]

    def forward(self, frame: Frame) -> None:
        frame.values = [variable.value for variable in self._reads]
        self._y.set(self._derivative(frame, 0))

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        dots.pop(self._y, None)
        frame.dots = ()
        if any(variable in dots for variable in self._reads):
            frame.dots = [self._joined([dots.get(v, v.zero) for v in self._reads])]
            dots[self._y] = np.vecdot(self._gradient(frame), frame.dots[0])

    def adjoint(self, frame: Frame, bars: Arrays) -> list[Floats]:
        if (bar := bars.pop(self._y, None)) is None or not self._active:
            return []
        self._add(bar[:, None] * self._gradient(frame), bars)
        return [bar]

    def curvature(self, frame: Frame, bars: Arrays) -> None:
        if frame.multipliers and frame.dots:
            change = np.einsum("nab,nb->na", self._derivative(frame, 2), frame.dots[0])
            self._add(frame.multipliers[0][:, None] * change, bars)


def _check_signature(law: Law) -> None:
    try:
        signature = inspect.signature(law, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled functions may have none.
        return
    try:
        signature.bind("points", "order")
    except TypeError:
        raise InputError(
            f"m.data needs a function of (points, order), not of {signature}. For points (n, d), "
            "it returns the values for order 0, the gradients for 1, and the Hessians for 2."
        ) from None
