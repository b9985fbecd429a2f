"""A forward run for its own sake: with observables, and with a look at each state."""

from collections.abc import Callable
from dataclasses import dataclass

from dolfinx import fem

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Domain
from fbcontrol.sweep.controls import ControlSpace
from fbcontrol.sweep.evaluation import Outcome
from fbcontrol.sweep.inputs import Values
from fbcontrol.sweep.run import Progress, Run
from fbcontrol.sweep.segment import Segment
from fbcontrol.sweep.segments import Segments


@dataclass(frozen=True)
class State:
    """The end of a step. The mesh and the functions are the live ones: copy what you keep."""

    step: int
    time: float
    domain: Domain
    fields: dict[str, fem.Function]


class Simulation(Outcome):
    """The results of a forward run, beyond those of an `Outcome`.

    Attributes:
        times: The time levels, from 0.
        observables: The value of each observed number at those times.
        final_values: Those of `observe_final`, flat: one number, or the entries node by node.
        final: The final mesh.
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
        self.times = segments.first.program.times.copy()

        def observe(segment: Segment, step: int) -> None:
            if callback and step < len(self.times):
                fields = {name: field.symbol for name, field in segment.program.fields.items()}
                segments.inputs.hand_over()
                callback(State(step, float(self.times[step]), segment.domain, fields))
                run.values = segments.inputs.look_within(segment)

        run = Run(segments, controls, values, None, progress, observe)
        run.restart()
        for step in run.steps:
            run.advance(step)
        self.final = run.segment(run.steps[-1]).domain.copy()
        segments.follow(None)
        super().__init__(run, space)
        self.observables = self._of_kind("observable")
        self.final_values = self._of_kind("final value")
