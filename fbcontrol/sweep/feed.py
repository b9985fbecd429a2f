"""The stage that hands a control to the forms."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.model.controls import Input
from fbcontrol.model.variables import Field, Variable
from fbcontrol.sweep.stages import Arrays, Frame, Stage

if TYPE_CHECKING:
    from fbcontrol.remesh.handover import DofMap, Handover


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
    chain: tuple["DofMap", ...] = ()

    def continued(self, target: Variable, handover: "Handover") -> "FeedStage":
        """The same stage on the next mesh."""
        if not isinstance(self.target, Field) or not isinstance(target, Field):
            return replace(self, target=target)
        carry = handover.field(self.target.space, target.space, target.region, conservative=False)
        return replace(self, target=target, chain=(*self.chain, carry))

    def _rows(self, flat: Floats) -> Floats:
        own = flat[self.offset : self.offset + self.first.control.size]
        return own.reshape(-1, self.first.numbering.size)

    def _value(self, flat: Floats, step: int) -> Floats:
        rows = self._rows(flat)
        value = np.sum([weight * rows[row] for row, weight in self.first.grid.rows[step]], axis=0)
        value = self.first.numbering.spread(value)
        for carry in self.chain:
            value = carry.push(value)
        return value

    def forward(self, frame: Frame) -> None:
        self.target.set(self._value(self.whole.value, frame.step))

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        dots[self.target] = self._value(dots[self.whole], frame.step)

    def adjoint(self, frame: Frame, bars: Arrays) -> Arrays:
        if (bar := bars.pop(self.target, None)) is not None:
            for carry in reversed(self.chain):
                bar = carry.pull(bar)
            bar, rows = self.first.numbering.share(bar), self._rows(bars[self.whole])
            for row, weight in self.first.grid.rows[frame.step]:
                rows[row] += weight * bar
        return {}
