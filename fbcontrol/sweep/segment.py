"""A segment: the steps that run on one mesh, with their compiled stages."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fbcontrol.domain.data import Floats
from fbcontrol.domain.domain import Domain
from fbcontrol.domain.health import Watch
from fbcontrol.model.controls import Input
from fbcontrol.model.description import Describe, Description, record
from fbcontrol.model.operations import Clock, Combination, Equation, Integral, Operation, Output
from fbcontrol.model.schemes import Scheme
from fbcontrol.model.variables import Field, Variable
from fbcontrol.sweep.kernels import Compiler
from fbcontrol.sweep.memory import Memory
from fbcontrol.sweep.remeshing import Remeshing, RemeshStage
from fbcontrol.sweep.solve import SolveStage
from fbcontrol.sweep.stages import Arrays, ClockStage, CombinationStage, Frame, IntegralStage, Stage

if TYPE_CHECKING:
    from fbcontrol.domain.handover import DofMap, Handover

_FRAME_BYTES = 800
"""What Python needs for a frame, apart from its arrays."""


@dataclass(frozen=True)
class Setup:
    """What all segments of a problem share. `controls` holds the flat array of all controls."""

    describe: Describe
    dt: float
    steps: int
    scheme: Scheme
    remeshing: Remeshing | None
    jit_options: Mapping[str, Any]
    memory: Memory
    controls: Variable


class ControlStage(Stage):
    """Gives a control its value for the step: from the first mesh, through all later ones."""

    def __init__(
        self,
        whole: Variable,
        offset: int,
        first: Input,
        target: Variable,
        chain: Sequence["DofMap"],
    ) -> None:
        self.whole, self.offset, self.first, self.chain = whole, offset, first, chain
        self._target, self.writes = target, [target]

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
        self._target.set(self._value(self.whole.value, frame.step))

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        dots[self._target] = self._value(dots[self.whole], frame.step)

    def adjoint(self, frame: Frame, bars: Arrays) -> Arrays:
        if (bar := bars.pop(self._target, None)) is not None:
            for carry in reversed(self.chain):
                bar = carry.pull(bar)
            bar, rows = self.first.numbering.share(bar), self._rows(bars[self.whole])
            for row, weight in self.first.grid.rows[frame.step]:
                rows[row] += weight * bar
        return {}


class Segment:
    """The problem described on one mesh.

    Attributes:
        start: Its first step.
        state: The variables that pass from step to step.
        initial: Their values before step 0.
        state_bytes: The size of the state on the fullest rank.
        step_bytes: The same for all that the frames of one step hold.
    """

    def __init__(self, setup: Setup, domain: Domain, start: int = 0) -> None:
        self.setup, self.domain, self.start = setup, domain, start
        description = record(setup.describe, domain, setup.dt, setup.steps, setup.scheme)
        self.program = program = description.program
        self.watch = Watch(domain)
        self.state: list[Variable] = [program.positions, *program.carried]
        self.initial: Arrays = {variable: variable.value for variable in self.state}
        self.sizes: Floats | None = None

        self._entry: list[Stage] = []
        self._controls: list[ControlStage] = []
        offset = 0
        for given in program.controls.values():
            self._controls.append(ControlStage(setup.controls, offset, given, given.variable, ()))
            offset += given.control.size
        compiler, built = Compiler(program.regions, setup.jit_options), {}
        self._stages: list[tuple[Stage, Container[int], bool]] = []
        for entry in description.schedule:
            if id(entry.operation) not in built:
                built[id(entry.operation)] = self._stage(entry.operation, description, compiler)
            self._stages.append((built[id(entry.operation)], entry.steps, entry.observes))

        framed = [
            e.operation
            for e in description.schedule
            if isinstance(e.operation, Equation | Integral)
        ]
        held = {variable for o in framed for variable in (*o.reads, *o.writes)}
        self.state_bytes = self._bytes(self.state)
        self.step_bytes = self._bytes(list(held)) + _FRAME_BYTES * len(self._stages)

    def _bytes(self, variables: list[Variable]) -> int:
        return max(
            self.domain.comm.allgather(sum(8 * variable.zero.size for variable in variables))
        )

    def _stage(self, operation: Operation, description: Description, compiler: Compiler) -> Stage:
        match operation:
            case Clock():
                return ClockStage(operation)
            case Combination():
                return CombinationStage(operation, description.active)
            case Integral():
                return IntegralStage(operation, description.active, compiler)
            case Equation():
                return SolveStage(operation, description.active, compiler, self.setup.memory)

    def prepare(self, order: int, observe: bool = False) -> None:
        """Do the symbolic work for derivatives up to `order`."""
        for stage, _, observes in self._stages:
            if observe or not observes:
                stage.prepare(order)

    def stages(self, step: int, observe: bool) -> list[Stage]:
        """The stages of a step."""
        own = [
            s for s, steps, observes in self._stages if step in steps and (observe or not observes)
        ]
        return [*(self._entry if step == self.start else ()), *self._controls, *own]

    def outputs(self, step: int, observe: bool) -> list[Output]:
        """What is read at the end of a step."""
        due = (output for output in self.program.outputs if step in output.steps)
        return [output for output in due if observe or not output.quantity.is_observed]

    def release(self, reuse: bool) -> None:
        """Take back all factorisations."""
        for stage in dict.fromkeys(stage for stage, _, _ in self._stages):
            stage.release(reuse)

    def remeshed(self, start: int, size: float | None) -> "Segment":
        """The segment that takes over at step `start`, on a new mesh of the domain as it stands."""
        from fbcontrol.domain.handover import Handover

        handover = Handover(self.domain, self._wanted_sizes(size))
        following = Segment(self.setup, handover.new, start)
        following.sizes = handover.sizes
        following._entry = [RemeshStage(handover, self.program, following.program)]
        pairs = zip(
            self._controls,
            self.program.controls.values(),
            following.program.controls.values(),
            strict=True,
        )
        following._controls = [_continued(*pair, handover) for pair in pairs]
        return following

    def _wanted_sizes(self, size: float | None) -> Floats:
        from fbcontrol.domain.handover import node_sizes

        if self.sizes is None:
            positions = self.program.positions
            moved = positions.value
            positions.set(positions.initial)
            self.sizes = node_sizes(self.domain.gather())
            positions.set(moved)
        return self.sizes if size is None else np.full_like(self.sizes, size)


def _continued(stage: ControlStage, old: Input, new: Input, handover: "Handover") -> ControlStage:
    chain = list(stage.chain)
    if isinstance(old.variable, Field) and isinstance(new.variable, Field):
        chain.append(
            handover.field(old.variable.space, new.variable.space, old.variable.region, False)
        )
    return ControlStage(stage.whole, stage.offset, stage.first, new.variable, chain)
