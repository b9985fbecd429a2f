"""One step's stages, forwards and backwards; and the last step, whose length an event decides."""

from collections.abc import Callable, Sequence

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError
from fbcontrol.model.operations import Output
from fbcontrol.model.timeline import Tick
from fbcontrol.model.variables import Variable
from fbcontrol.sweep.stages import Arrays, Frame, Stage, accumulate

type Frames = list[Frame]


class Step:
    """Stages in their order."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._stages = stages

    def forward(self, tick: Tick, after: Callable[[Stage], None] | None = None) -> Frames:
        """Run the stages, and call `after` with each."""
        frames = [Frame(tick) for _ in self._stages]
        for stage, frame in zip(self._stages, frames, strict=True):
            stage.forward(frame)
            if after:
                after(stage)
        return frames

    def tangent(self, frames: Frames, dots: Arrays) -> None:
        """Carry tangents to the end of the step."""
        for stage, frame in zip(self._stages, frames, strict=True):
            stage.tangent(frame, dots)

    def adjoint(self, frames: Frames, bars: Arrays, keep: bool) -> None:
        """Carry adjoints to its start. With `keep`, the frames get their multipliers."""
        for stage, frame in zip(self._stages[::-1], frames[::-1], strict=True):
            multipliers = stage.adjoint(frame, bars)
            if keep:
                frame.multipliers = multipliers

    def tangents(self, frames: Frames, many: Sequence[Arrays]) -> None:
        """`tangent` for several directions at a time. The frames keep none of them."""
        for stage, frame in zip(self._stages, frames, strict=True):
            stage.tangents(frame, many)
            frame.dots = ()

    def adjoints(self, frames: Frames, many: Sequence[Arrays]) -> None:
        """The same for `adjoint`."""
        for stage, frame in zip(self._stages[::-1], frames[::-1], strict=True):
            stage.adjoints(frame, many)

    def second_adjoint(self, frames: Frames, bars: Arrays) -> None:
        """Carry the tangents of adjoints back. The frames hold their dots and multipliers."""
        for stage, frame in zip(self._stages[::-1], frames[::-1], strict=True):
            stage.curvature(frame, bars)
            stage.adjoint(frame, bars)


class CutStep(Step):
    """A step whose length h is such that a value g ends at its level.

    Each sweep passes it twice. The first pass holds h, and finds by how much g would miss, or the
    adjoint of h would fail to vanish. The second makes up for that, with the slope ∂g/∂h.
    """

    def __init__(
        self, stages: Sequence[Stage], cut: Variable, controls: Variable, g: Output, entry: int
    ) -> None:
        super().__init__(stages)
        self._cut, self._controls, self._g, self._entry = cut, controls, g, entry

    def _seed(self, size: float) -> Floats:
        weights = np.zeros(self._g.numbering.size)
        weights[self._entry] = size
        return self._g.numbering.spread(weights, ghosts=False)

    def _bar_of_length(self, bars: Arrays, reverse: Callable[[Arrays], None]) -> float:
        bars = bars | {self._controls: np.zeros(self._controls.value.size)}
        reverse(bars)
        return self._g.numbering.comm.allreduce(bars.get(self._cut, self._cut.zero)[0])

    def _slope(self, frames: Frames) -> float:
        seed = {self._g.variable: self._seed(1.0)}
        if slope := self._bar_of_length(seed, lambda b: Step.adjoint(self, frames, b, False)):
            return slope
        raise RunError("The value of m.stop_when only touches its level. Choose another level.")

    def _balance(self, frames: Frames, bars: Arrays, reverse: Callable[[Arrays], None]) -> None:
        multiplier = -self._bar_of_length(bars, reverse) / self._slope(frames)
        accumulate(bars, self._g.variable, self._seed(multiplier))

    def tangent(self, frames: Frames, dots: Arrays) -> None:
        held, g = dict(dots), self._g.variable
        super().tangent(frames, held)
        miss = self._g.numbering.collect(held.get(g, g.zero))[self._entry]
        dots[self._cut] = np.array([-miss / self._slope(frames)])
        super().tangent(frames, dots)

    def adjoint(self, frames: Frames, bars: Arrays, keep: bool) -> None:
        self._balance(frames, bars, lambda trial: Step.adjoint(self, frames, trial, False))
        super().adjoint(frames, bars, keep)

    def tangents(self, frames: Frames, many: Sequence[Arrays]) -> None:
        for dots in many:
            self.tangent(frames, dots)

    def adjoints(self, frames: Frames, many: Sequence[Arrays]) -> None:
        for bars in many:
            self.adjoint(frames, bars, False)

    def second_adjoint(self, frames: Frames, bars: Arrays) -> None:
        self._balance(frames, bars, lambda trial: Step.second_adjoint(self, frames, trial))
        super().second_adjoint(frames, bars)
