"""A forward run for its own sake: with observables, and with a look at each state."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fbcontrol import views
from fbcontrol.arrays import Floats
from fbcontrol.model.controls import stretched
from fbcontrol.sweep.controls import ControlSpace
from fbcontrol.sweep.evaluation import Outcome
from fbcontrol.sweep.inputs import Values
from fbcontrol.sweep.run import Progress, Run
from fbcontrol.sweep.segments import Segments
from fbcontrol.sweep.state import LiveState, State, detached

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Simulation(Outcome, views.Viewable):
    """The results of a forward run, beyond those of an `Outcome`.

    Attributes:
        observables: The value of each observed or fitted number at each of `times`.
        final_values: Those of `observe_final`, flat: one number, or the entries node by node.
        final: The final mesh.
        state: The state at the last time level, detached.
        control_times: The times of each control's rows, as a free duration has stretched them.
    """

    def __init__(
        self,
        segments: Segments,
        space: ControlSpace,
        controls: Floats,
        values: Values,
        progress: Progress | None,
        callback: Callable[[State], None] | None,
    ) -> None:
        def observe(run: Run, step: int) -> None:
            state = LiveState(run, step)
            if is_unobserved:  # Its chart then shows the size of the mesh.
                self._volumes.append(state.domain.volume())
            try:
                if callback:
                    segments.inputs.hand_over()
                    callback(state)
                    run.values = segments.inputs.look_within(run.segment(step))
                if run.pace.is_over:
                    self.state = detached(state)
            finally:
                state.expire()

        program = segments.first.program
        is_unobserved = all(output.quantity.kind != "observable" for output in program.outputs)
        self._volumes: list[float] = []
        run = Run(segments, controls, values, None, progress, observe)
        run.restart()
        for step in run.steps():
            run.advance(step)
        self.final = self.state.domain.copy()
        segments.follow(None)
        super().__init__(run, space)
        self.observables = run.readings.observed("observable", self.fits)
        self.final_values = run.readings.observed("final value")
        summed = (q for q in run.readings.values if q.kind == "constraint" and q.summed)
        self._swings = {q.name: np.abs([*run.readings.values[q].values()]).sum() for q in summed}
        timed = stretched(space.controls, space.unpack(controls)).items()
        self.control_times = {name: c.times.copy() for name, c in timed if c.times is not None}
        self._look, self._limits = program.look, program.constraints
        self._extremes = run.readings.extremes(self.times)

    def __repr__(self) -> str:
        steps = f"{len(self.times) - 1} steps to t = {self.times[-1]:.6g}"
        return f"<Simulation: {steps}, cost {self.cost:.6g}, observables {[*self.observables]}>"

    def plot(self, color: str | None = None) -> "Figure":
        """Draw the last state, coloured by a field, and the observables with their limits."""
        return views.figure(self, color)
