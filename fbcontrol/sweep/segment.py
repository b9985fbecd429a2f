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
from fbcontrol.model.description import Description, Recipe
from fbcontrol.model.operations import (
    Clock,
    Combination,
    Equation,
    Guard,
    Integral,
    Operation,
    Output,
    Probe,
    Sample,
    Scheduled,
)
from fbcontrol.model.timeline import Tick
from fbcontrol.model.variables import Variable
from fbcontrol.solvers.memory import Memory
from fbcontrol.sweep.clock import ClockStage
from fbcontrol.sweep.feed import FeedStage
from fbcontrol.sweep.origin import Origin
from fbcontrol.sweep.probe import ProbeStage
from fbcontrol.sweep.remeshing import Remeshing
from fbcontrol.sweep.sample import SampleStage
from fbcontrol.sweep.solve import SolveStage
from fbcontrol.sweep.stages import FORWARD, Arrays, CombinationStage, IntegralStage, Stage

_FRAME_BYTES = 800
"""What Python needs for a frame, apart from its arrays."""

MESH_BYTES = 4 * 10**6
"""What a mesh takes while it is alive, however small it is."""

moved: WeakSet[Domain] = WeakSet()
"""The domains that problems move. One that starts from such a domain takes it as it stands."""


@dataclass(frozen=True)
class Setup:
    """What all segments of a problem share.

    Attributes:
        domain: The first mesh, as it stood when it was made. It never moves.
        home: The mesh that the user's own functions are on: that, or the one that it refines.
        origin: The state that the problem goes on from, if any.
        controls: Holds the flat array of all controls.
    """

    recipe: Recipe
    domain: Domain
    home: Domain
    origin: Origin | None
    remeshing: Remeshing | None
    jit_options: Mapping[str, Any]
    memory: Memory
    controls: Variable = field(default_factory=lambda: Variable("the controls", 0))

    def record(self, domain: Domain) -> Description:
        """Describe the problem on a mesh."""
        return self.recipe.record(domain, self.home)


@dataclass(frozen=True)
class Sizes:
    """The bytes, on the fullest rank, of a state and of all that the frames of one step hold."""

    state: int
    step: int

    @property
    def alive(self) -> int:
        """About what the mesh takes while it is alive, with its forms, matrices and solvers."""
        return MESH_BYTES + 60 * self.step


type Packed = list[Floats | None]
"""Arrays for some of what passes between a segment's steps, in order. They outlive the segment."""


class Segment:
    """The problem described on one mesh.

    Attributes:
        state: The variables that pass from step to step.
        constants: The values that the user's own constants had in the description.
        feeds: The stages that hand over the controls, by name.
        health: How the mesh stands before step 0.
        given: The variables that the state gives which the problem goes on from.
        past_steps: The lengths of the last two steps before that state, or zeros.
    """

    def __init__(self, setup: Setup, domain: Domain) -> None:
        self.setup, self.domain = setup, domain
        moved.add(domain)
        self.description = description = setup.record(domain)
        self.program = program = description.program
        self.compiler = Compiler(program.regions, setup.jit_options)
        self.watch = Watch(domain)
        self.state, self.health = program.state, self.watch.initial
        self._passed = [*self.state, program.timing.cut]
        self.given: Arrays = {}
        self.past_steps = 0.0, 0.0
        self.constants = [constant.read() for constant in program.constants]
        self._prepared: set[tuple[int, bool]] = set()

        inputs = program.controls
        offsets = accumulate((given.control.size for given in inputs.values()), initial=0)
        self.feeds = {
            name: FeedStage(setup.controls, at, given, given.variable, program.timing.cut)
            for at, (name, given) in zip(offsets, inputs.items(), strict=False)
        }
        # An integral that is used in several places is scheduled several times, and built once.
        operations = {id(entry.operation): entry.operation for entry in description.schedule}
        self._built = {key: self._stage(o, description.active) for key, o in operations.items()}
        self._schedule = description.schedule
        self._times = {time for entry in self._schedule for time in entry.steps.times or ()}
        self._lists: dict[object, list[Stage]] = {}
        self._guards: list[tuple[Guard, list[Stage]]] | None = None

        framed = [o for o in operations.values() if _is_framed(o, description)]
        held = {variable for o in framed for variable in (*o.reads, *o.writes)}
        due = [entry.operation for entry in self._wanted(False) if "march" in entry.steps.phases]
        writes = Counter(variable for operation in due for variable in operation.writes)
        frames = self._bytes(v for v in held for _ in range(writes[v] or 1))
        self.sizes = Sizes(self._bytes(self.state), frames + _FRAME_BYTES * len(self._schedule))

    def start_from(self, origin: Origin) -> None:
        """Take a state's values, in place of those that the stages at the start would give."""
        self.given, self.past_steps = origin.values_for(self.description)
        for variable, value in self.given.items():
            variable.set(value)
        self.program.positions.initial = self.program.positions.value
        self.health = self.watch.inspect("in the state")
        self._schedule = origin.schedule_for(self.description, self.given)
        for operation in (entry.operation for entry in self._schedule):
            if id(operation) not in self._built:
                self._built[id(operation)] = self._stage(operation, self.description.active)

    def take_wound(self, values: Floats | None) -> None:
        """Show the forms where the topology has changed. Rank 0 has a value for each node."""
        wound, domain = self.program.wound, self.domain
        if wound is not None and (values := domain.comm.bcast(values)) is not None:
            dofs = wound.function_space.dofmap.list
            vertices = domain.mesh.geometry.dofmaps[0][:, : dofs.shape[1]]
            wound.x.array[dofs] = values[domain.input_nodes[vertices]]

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
            case Probe():
                return ProbeStage(operation, active)
            case Equation():
                return SolveStage(operation, active, self.compiler, self.setup.memory)

    def _wanted(self, observe: bool) -> list[Scheduled]:
        return [entry for entry in self._schedule if observe or not entry.observes]

    def prepare(self, action: int, observe: bool = False) -> None:
        """Do the symbolic work for the stages' actions up to this one."""
        if (action, observe) not in self._prepared:
            for entry in self._wanted(observe):
                self._built[id(entry.operation)].prepare(action)
            self._prepared.add((action, observe))

    def stages(self, tick: Tick, observe: bool) -> list[Stage]:
        """The stages of a step."""
        key = tick.phase, tick.mends, observe, tick.end if tick.end in self._times else None
        if key not in self._lists:
            own = [self._built[id(e.operation)] for e in self._wanted(observe) if tick in e.steps]
            self._lists[key] = own
        return [*self.feeds.values(), *self._lists[key]]

    def outputs(self, tick: Tick, observe: bool) -> list[Output]:
        """What is read at the end of a step."""
        due = (output for output in self.program.outputs if tick in output.steps)
        return [output for output in due if observe or not output.quantity.is_observed]

    def guards(self) -> list[tuple[Guard, list[Stage]]]:
        """Each guard, with the stages that compute its value."""
        if self._guards is None:
            self._guards = [
                (guard, [self._stage(operation, frozenset()) for operation in guard.operations])
                for guard in self.program.guards
            ]
            for stage in (stage for _, stages in self._guards for stage in stages):
                stage.prepare(FORWARD)
        return self._guards

    def release(self, reuse: bool) -> None:
        """Take back all factorisations."""
        for stage in self._built.values():
            stage.release(reuse)

    def pack(self, arrays: Arrays) -> Packed:
        """Those of `arrays` that pass from step to step."""
        return [arrays.get(variable) for variable in self._passed]

    def unpack(self, packed: Packed) -> Arrays:
        """The inverse of `pack`. An empty list stands for no arrays."""
        return {v: a for v, a in zip(self._passed, packed, strict=False) if a is not None}

    def layout(self) -> int:
        """A checksum of where each entry of this rank's arrays lies on the mesh."""
        checksum = zlib.crc32(self.domain.input_nodes[self.domain.mesh.geometry.dofmaps[0]])
        for space in self.program.spaces.values():
            checksum = zlib.crc32(space.V.dofmap.list, zlib.crc32(space.global_dofs(), checksum))
        return checksum


def _is_framed(operation: Operation, description: Description) -> bool:
    """Whether the frames of an operation hold the arrays that it reads and writes."""
    if isinstance(operation, Combination):
        return any(term.factor in description.active for term in operation.terms)
    return not isinstance(operation, Clock)
