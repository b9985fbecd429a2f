"""A segment: the steps that run on one mesh, with their compiled stages."""

import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any
from weakref import WeakSet

from fbcontrol.arrays import Floats
from fbcontrol.assembly.kernels import Compiler
from fbcontrol.domain.domain import Domain
from fbcontrol.domain.health import Watch
from fbcontrol.model.description import Describe, Description, record
from fbcontrol.model.operations import (
    Clock,
    Combination,
    Equation,
    Integral,
    Operation,
    Output,
    Sample,
    Scheduled,
)
from fbcontrol.model.schemes import Scheme
from fbcontrol.model.variables import Variable
from fbcontrol.solvers.memory import Memory
from fbcontrol.sweep.feed import FeedStage
from fbcontrol.sweep.remeshing import Remeshing
from fbcontrol.sweep.sample import SampleStage
from fbcontrol.sweep.solve import SolveStage
from fbcontrol.sweep.stages import Arrays, ClockStage, CombinationStage, IntegralStage, Stage

_FRAME_BYTES = 800
"""What Python needs for a frame, apart from its arrays."""

moved: WeakSet[Domain] = WeakSet()
"""The domains that problems move. One that starts from such a domain takes it as it stands."""


@dataclass(frozen=True)
class Setup:
    """What all segments of a problem share.

    Attributes:
        domain: The first mesh, as it stands at time 0. It never moves.
        controls: Holds the flat array of all controls.
    """

    describe: Describe
    domain: Domain
    dt: float
    steps: int
    scheme: Scheme
    remeshing: Remeshing | None
    jit_options: Mapping[str, Any]
    memory: Memory
    controls: Variable = field(default_factory=lambda: Variable("the controls", 0))

    def record(self, domain: Domain) -> Description:
        """Describe the problem on a mesh."""
        return record(self.describe, domain, self.domain, self.dt, self.steps, self.scheme)


@dataclass(frozen=True)
class Sizes:
    """The bytes, on the fullest rank, of a state and of all that the frames of one step hold."""

    state: int
    step: int

    @property
    def alive(self) -> int:
        """About what the mesh takes while it is alive, with its forms, matrices and solvers."""
        return 4 * 10**6 + 60 * self.step


type Packed = list[Floats | None]
"""Arrays for some of a segment's state, by their place in it. They outlive the segment."""


class Segment:
    """The problem described on one mesh.

    Attributes:
        state: The variables that pass from step to step.
        constants: The values that the user's own constants had in the description.
        feeds: The stages that hand over the controls, by name.
    """

    def __init__(self, setup: Setup, domain: Domain) -> None:
        self.setup, self.domain = setup, domain
        moved.add(domain)
        self.description = description = setup.record(domain)
        self.program = program = description.program
        self.compiler = Compiler(program.regions, setup.jit_options)
        self.watch = Watch(domain)
        self.state = program.state
        self.constants = [constant.read() for constant in program.constants]
        self._prepared: set[tuple[int, bool]] = set()

        inputs = program.controls
        offsets = accumulate((given.control.size for given in inputs.values()), initial=0)
        self.feeds = {
            name: FeedStage(setup.controls, at, given, given.variable)
            for at, (name, given) in zip(offsets, inputs.items(), strict=False)
        }
        # An integral that is used in several places is scheduled several times, and built once.
        operations = {id(entry.operation): entry.operation for entry in description.schedule}
        self._built = {key: self._stage(o, description.active) for key, o in operations.items()}
        self._schedule = description.schedule

        framed = [o for o in operations.values() if isinstance(o, Equation | Integral | Sample)]
        held = {variable for o in framed for variable in (*o.reads, *o.writes)}
        due = [entry.operation for entry in self._wanted(False) if 1 in entry.steps]
        writes = Counter(variable for operation in due for variable in operation.writes)
        frames = self._bytes(v for v in held for _ in range(writes[v] or 1))
        self.sizes = Sizes(self._bytes(self.state), frames + _FRAME_BYTES * len(self._schedule))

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
            case Sample():
                return SampleStage(operation, active)
            case Equation():
                return SolveStage(operation, active, self.compiler, self.setup.memory)

    def _wanted(self, observe: bool) -> list[Scheduled]:
        return [entry for entry in self._schedule if observe or not entry.observes]

    def prepare(self, order: int, observe: bool = False) -> None:
        """Do the symbolic work for derivatives up to `order`."""
        if (order, observe) not in self._prepared:
            for entry in self._wanted(observe):
                self._built[id(entry.operation)].prepare(order)
            self._prepared.add((order, observe))

    def stages(self, step: int, observe: bool) -> list[Stage]:
        """The stages of a step."""
        own = [self._built[id(e.operation)] for e in self._wanted(observe) if step in e.steps]
        return [*self.feeds.values(), *own]

    def outputs(self, step: int, observe: bool) -> list[Output]:
        """What is read at the end of a step."""
        due = (output for output in self.program.outputs if step in output.steps)
        return [output for output in due if observe or not output.quantity.is_observed]

    def release(self, reuse: bool) -> None:
        """Take back all factorisations."""
        for stage in self._built.values():
            stage.release(reuse)

    def pack(self, arrays: Arrays) -> Packed:
        """Those of `arrays` that belong to the state."""
        return [arrays.get(variable) for variable in self.state]

    def unpack(self, packed: Packed) -> Arrays:
        """The inverse of `pack`. An empty list stands for no arrays."""
        return {v: a for v, a in zip(self.state, packed, strict=False) if a is not None}

    def layout(self) -> int:
        """A checksum of where each entry of this rank's arrays lies on the mesh."""
        checksum = zlib.crc32(self.domain.input_nodes[self.domain.mesh.geometry.dofmaps[0]])
        for space in self.program.spaces.values():
            checksum = zlib.crc32(space.V.dofmap.list, zlib.crc32(space.global_dofs(), checksum))
        return checksum
