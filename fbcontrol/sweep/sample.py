"""The stage that evaluates the user's own function at the nodes of a field."""

from collections.abc import Collection

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, RunError, together
from fbcontrol.model.operations import Sample
from fbcontrol.model.variables import Variable
from fbcontrol.sweep.stages import Arrays, Frame, Stage, accumulate


class SampleStage(Stage):
    """y = f(x) at each node. Its frame holds x, and the gradient of f once that is needed."""

    def __init__(self, sample: Sample, active: Collection[Variable]) -> None:
        self._x, self._y, self._law = sample.points, sample.target, sample.law
        self.writes, self._is_active = sample.writes, sample.points in active
        self._domain = self._y.space.domain
        assert np.array_equal(self._x.space.V.dofmap.list, self._y.space.V.dofmap.list)

    def _derivative(self, frame: Frame, order: int) -> Floats:
        points = frame.values[0].reshape(-1, self._domain.dim)
        shape = (len(points), *[self._domain.dim] * order)

        def checked() -> Floats:
            values = np.array(self._law(points.copy(), order), dtype=float)
            if values.shape != shape:
                raise InputError(
                    f"The function of m.data returned the shape {values.shape} for order {order}, "
                    f"where it must be {shape}."
                )
            if not np.isfinite(values).all():
                raise RunError(f"The function of m.data is not finite in step {frame.step}.")
            return values

        return together(self._domain.comm, checked)

    def _gradient(self, frame: Frame) -> Floats:
        if len(frame.values) == 1:
            frame.values = [*frame.values, self._derivative(frame, 1)]
        return frame.values[1]

    def forward(self, frame: Frame) -> None:
        frame.values = [self._x.value]
        self._y.set(self._derivative(frame, 0))

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        frame.dots = [dots[self._x].reshape(-1, self._domain.dim)] if self._x in dots else []
        dots.pop(self._y, None)
        if frame.dots:
            dots[self._y] = np.vecdot(self._gradient(frame), frame.dots[0])

    def adjoint(self, frame: Frame, bars: Arrays) -> list[Floats]:
        if (bar := bars.pop(self._y, None)) is None or not self._is_active:
            return []
        accumulate(bars, self._x, (bar[:, None] * self._gradient(frame)).ravel())
        return [bar]

    def curvature(self, frame: Frame, bars: Arrays) -> None:
        if frame.multipliers and frame.dots:
            change = np.einsum("nab,nb->na", self._derivative(frame, 2), frame.dots[0])
            accumulate(bars, self._x, (frame.multipliers[0][:, None] * change).ravel())
