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
from fbcontrol.sweep.stages import Arrays, Frame, Stage


@dataclass(eq=False)
class FeedStage(Stage):
    """Gives a control its value for the step.

    Attributes:
        whole: The flat array of all controls, in which this one starts at `offset`.
        first: The control on the first mesh, where its unknowns live.
        target: Its variable on the present mesh.
        chain: The maps from mesh to mesh that lead there, for a field.
    """

    whole: Variable
    offset: int
    first: Input
    target: Variable
    chain: Sequence[Shelved[DofMap]] = ()

    def _spaces(self) -> tuple[Space, Space]:
        assert isinstance(self.first.variable, Field) and isinstance(self.target, Field)
        return self.first.variable.space, self.target.space

    def _rows(self, flat: Floats) -> Floats:
        own = flat[self.offset : self.offset + self.first.control.size]
        return own.reshape(-1, self.first.numbering.size)

    def _value(self, flat: Floats, step: int) -> Floats:
        rows = self._rows(flat)
        value = np.sum([weight * rows[row] for row, weight in self.first.grid.rows[step]], axis=0)
        value = self.first.numbering.spread(value)
        if self.chain:
            value = push((link.get() for link in self.chain), *self._spaces(), value)
        return value

    def forward(self, frame: Frame) -> None:
        self.target.set(self._value(self.whole.value, frame.step))

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        dots[self.target] = self._value(dots[self.whole], frame.step)

    def adjoint(self, frame: Frame, bars: Arrays) -> list[Floats]:
        if (bar := bars.pop(self.target, None)) is not None:
            if self.chain:
                bar = pull((link.get() for link in reversed(self.chain)), *self._spaces(), bar)
            bar, rows = self.first.numbering.share(bar), self._rows(bars[self.whole])
            for row, weight in self.first.grid.rows[frame.step]:
                rows[row] += weight * bar
        return []
