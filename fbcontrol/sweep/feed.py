"""The stage that hands a control to the forms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.domain.spaces import Space
from fbcontrol.model.controls import Input
from fbcontrol.model.variables import Field, Variable
from fbcontrol.remesh.maps import DofMap, pull, push
from fbcontrol.sweep.shelf import Shelved
from fbcontrol.sweep.stages import Arrays, Frame, Stage, accumulate


@dataclass(eq=False)
class FeedStage(Stage):
    """Gives a control its value for the step.

    Attributes:
        whole: The flat array of all controls, in which this one starts at `offset`.
        first: The control on the first mesh, where its unknowns live.
        target: Its variable on the present mesh.
        cut: The length of a last step that an event has decided, and so the time of the value.
        chain: The maps from mesh to mesh that lead there, for a field.
    """

    whole: Variable
    offset: int
    first: Input
    target: Variable
    cut: Variable
    chain: Sequence[Shelved[DofMap]] = ()

    def _spaces(self) -> tuple[Space, Space]:
        assert isinstance(self.first.variable, Field) and isinstance(self.target, Field)
        return self.first.variable.space, self.target.space

    def _rows(self, flat: Floats) -> Floats:
        own = flat[self.offset : self.offset + self.first.control.size]
        return own.reshape(-1, self.first.numbering.size)

    def _value(self, flat: Floats, frame: Frame, order: int = 0) -> Floats:
        """The value at the step's end, or with order 1 its slope in time."""
        rows, shares = self._rows(flat), self.first.grid.rows(frame.tick)
        value = np.sum([weights[order] * rows[row] for row, *weights in shares], axis=0)
        value = self.first.numbering.spread(value)
        if self.chain:
            value = push((link.get() for link in self.chain), *self._spaces(), value)
        return value

    def _pull(self, bar: Floats, frame: Frame, bars: Arrays, order: int = 0) -> None:
        """The transpose of `_value`."""
        if self.chain:
            bar = pull((link.get() for link in reversed(self.chain)), *self._spaces(), bar)
        bar, rows = self.first.numbering.share(bar), self._rows(bars[self.whole])
        for row, *weights in self.first.grid.rows(frame.tick):
            rows[row] += weights[order] * bar

    def forward(self, frame: Frame) -> None:
        self.target.set(self._value(self.whole.value, frame))
        if frame.tick.is_cut and self.first.grid.has_knots:
            frame.values = [self._value(self.whole.value, frame, 1)]

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        rows = self._rows(dots[self.whole])
        if not frame.values and not any(
            rows[k].any() for k, *_ in self.first.grid.rows(frame.tick)
        ):
            dots.pop(self.target, None)  # No work is then done until a direction first acts.
            return
        dots[self.target] = self._value(dots[self.whole], frame)
        if frame.values:
            frame.dots = [
                dots.get(self.cut, self.cut.zero),
                self._value(dots[self.whole], frame, 1),
            ]
            accumulate(dots, self.target, frame.dots[0] * frame.values[0])

    def adjoint(self, frame: Frame, bars: Arrays) -> list[Floats]:
        if (bar := bars.pop(self.target, None)) is None:
            return []
        self._pull(bar, frame, bars)
        if not frame.values:
            return []
        accumulate(bars, self.cut, np.array([bar @ frame.values[0]]))
        return [bar]

    def curvature(self, frame: Frame, bars: Arrays) -> None:
        if frame.multipliers and frame.dots:
            (bar,), (later, slope) = frame.multipliers, frame.dots
            accumulate(bars, self.cut, np.array([bar @ slope]))
            self._pull(later * bar, frame, bars, 1)
