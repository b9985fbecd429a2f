"""A segment: the steps that run on one mesh, with their compiled stages."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.assembly.kernels import Compiler
from fbcontrol.domain.domain import Domain
from fbcontrol.domain.health import Watch
from fbcontrol.model.description import Describe, record
from fbcontrol.model.operations import (
    Clock,
    Combination,
    Equation,
    Integral,
    Operation,
    Output,
    Scheduled,
)
from fbcontrol.model.schemes import Scheme
from fbcontrol.model.variables import Variable
from fbcontrol.solvers import communicators
from fbcontrol.solvers.memory import Memory
from fbcontrol.sweep.feed import FeedStage
from fbcontrol.sweep.remeshing import Remeshing, RemeshStage
from fbcontrol.sweep.solve import SolveStage
from fbcontrol.sweep.stages import Arrays, ClockStage, CombinationStage, IntegralStage, Stage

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
    controls: Variable = field(default_factory=lambda: Variable("the controls", 0))


class Segment:
    """The problem described on one mesh.

    Attributes:
        start: Its first step.
        number: How many remeshes came before it.
        state: The variables that pass from step to step.
        initial: Their values before step 0.
        state_bytes: The size of the state on the fullest rank.
        step_bytes: The same for all that the frames of one step hold.
    """

    def __init__(self, setup: Setup, domain: Domain, start: int = 0, number: int = 0) -> None:
        self.setup, self.domain, self.start, self.number = setup, domain, start, number
        communicators.require_for_mesh(domain.comm, number)
        description = record(setup.describe, domain, setup.dt, setup.steps, setup.scheme)
        self.program = program = description.program
        self.compiler = Compiler(program.regions, setup.jit_options)
        self.watch = Watch(domain)
        self.state: list[Variable] = [program.positions, *program.carried]
        self.initial: Arrays = {variable: variable.value for variable in self.state}
        self._sizes: Floats | None = None

        self._entry: list[Stage] = []
        inputs = list(program.controls.values())
        offsets = accumulate((given.control.size for given in inputs), initial=0)
        self._feeds = [
            FeedStage(setup.controls, at, given, given.variable)
            for at, given in zip(offsets, inputs, strict=False)
        ]
        # An integral that is used in several places is scheduled several times, and built once.
        operations = {id(entry.operation): entry.operation for entry in description.schedule}
        self._built = {key: self._stage(o, description.active) for key, o in operations.items()}
        self._schedule = description.schedule

        framed = [o for o in operations.values() if isinstance(o, Equation | Integral)]
        held = {variable for o in framed for variable in (*o.reads, *o.writes)}
        due = [entry.operation for entry in self._wanted(False) if 1 in entry.steps]
        writes = Counter(variable for operation in due for variable in operation.writes)
        self.state_bytes = self._bytes(self.state)
        self.step_bytes = self._bytes(
            v for v in held for _ in range(writes[v] or 1)
        ) + _FRAME_BYTES * len(self._schedule)

    def _bytes(self, variables: Iterable[Variable]) -> int:
        own = sum(8 * variable.zero.size for variable in variables)
        return max(self.domain.comm.allgather(own))

    def _stage(self, operation: Operation, active: frozenset[Variable]) -> Stage:
        match operation:
            case Clock():
                return ClockStage(operation)
            case Combination():
                return CombinationStage(operation, active)
            case Integral():
                return IntegralStage(operation, active, self.compiler)
            case Equation():
                return SolveStage(operation, active, self.compiler, self.setup.memory)

    def _wanted(self, observe: bool) -> list[Scheduled]:
        return [entry for entry in self._schedule if observe or not entry.observes]

    def prepare(self, order: int, observe: bool = False) -> None:
        """Do the symbolic work for derivatives up to `order`."""
        for entry in self._wanted(observe):
            self._built[id(entry.operation)].prepare(order)

    def stages(self, step: int, observe: bool) -> list[Stage]:
        """The stages of a step."""
        own = [self._built[id(e.operation)] for e in self._wanted(observe) if step in e.steps]
        return [*(self._entry if step == self.start else ()), *self._feeds, *own]

    def outputs(self, step: int, observe: bool) -> list[Output]:
        """What is read at the end of a step."""
        due = (output for output in self.program.outputs if step in output.steps)
        return [output for output in due if observe or not output.quantity.is_observed]

    def release(self, reuse: bool) -> None:
        """Take back all factorisations."""
        for stage in self._built.values():
            stage.release(reuse)

    def remeshed(self, start: int, size: float | None) -> "Segment":
        """The segment that takes over at step `start`, on a new mesh of the domain as it stands."""
        from fbcontrol.remesh.handover import Handover

        handover = Handover(self.domain, self._wanted_sizes(size))
        following = Segment(self.setup, handover.new, start, self.number + 1)
        following._sizes = handover.sizes
        following._entry = [RemeshStage(handover, self.program, following.program)]
        pairs = zip(self._feeds, following._feeds, strict=True)
        following._feeds = [old.continued(new.target, handover) for old, new in pairs]
        return following

    def _wanted_sizes(self, size: float | None) -> Floats:
        from fbcontrol.remesh.handover import node_sizes

        if self._sizes is None:
            positions = self.program.positions
            moved = positions.value
            positions.set(positions.initial)
            self._sizes = node_sizes(self.domain.gather())
            positions.set(moved)
        return self._sizes if size is None else np.full_like(self._sizes, size)
