"""A described problem, as a function of its controls."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fbcontrol import machine
from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Domain, Region, twin
from fbcontrol.errors import InputError, agreed, together
from fbcontrol.model.controls import Control
from fbcontrol.model.description import Describe, Recipe
from fbcontrol.model.operations import COST
from fbcontrol.model.schemes import SCHEMES
from fbcontrol.model.timeline import Timeline, is_number
from fbcontrol.model.variables import Field
from fbcontrol.solvers import communicators
from fbcontrol.solvers.memory import Memory
from fbcontrol.sweep.controls import Controls, ControlSpace
from fbcontrol.sweep.evaluation import Evaluation, Recorder
from fbcontrol.sweep.inputs import Parameters, Values
from fbcontrol.sweep.origin import Origin
from fbcontrol.sweep.plan import Plan
from fbcontrol.sweep.remeshing import Remeshing, require_support
from fbcontrol.sweep.run import Progress, Run
from fbcontrol.sweep.segment import Setup, moved
from fbcontrol.sweep.segments import Segments, require_alike
from fbcontrol.sweep.signature import signature
from fbcontrol.sweep.simulation import Simulation
from fbcontrol.sweep.state import State, origin_of

if TYPE_CHECKING:
    from fbcontrol.sweep.carrier import MeshCarrier

_BYTES_PER_CELL = 800
"""Less than the simplest problem needs."""


class Problem:
    """Cost, derivative and Hessian action of a free boundary problem, on plain arrays.

    All ranks call every method together. Arrays of controls are the same on every rank, and do
    not depend on the number of ranks.

    Attributes:
        controls: What each control's array looks like, by name.
        constraints: The limits of each constraint, by name.
        progress: If set, each sweep calls it after each step, with (sweep, done, total).
    """

    def __init__(
        self,
        describe: Describe,
        domain: Domain | Mesh | State,
        *,
        dt: float | None = None,
        steps: int | None = None,
        until: float | None = None,
        times: ArrayLike | None = None,
        time_tolerance: float | None = None,
        time_rule: Literal["rectangle", "trapezoid"] = "rectangle",
        scheme: Literal["euler", "bdf2"] = "euler",
        remesh: float | Remeshing = 0.0,
        memory: float | None = None,
        disk: str | PathLike[str] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Describe the problem on its first mesh.

        Args:
            describe: A function of a `Model`. It is called again on each new mesh.
            domain: The mesh at the start, or a state to go on from. The problem moves a copy.
            dt: The time step. With `time_tolerance`, the first one to try.
            steps: The number of steps.
            until: The time at which to end, in place of `steps`.
            times: Any rising time levels, in place of the three above. The first is the start.
            time_tolerance: Makes the steps adaptive: the relative error that each may add.
            time_rule: For running costs and integrated constraints. "trapezoid" has second order.
            scheme: "euler", the paper's first-order splitting, or "bdf2", of second order.
            remesh: The cell quality below which to remesh (0: never), or a `Remeshing`.
            memory: The MB per rank for the trajectory, kept factorisations and past meshes.
                Default: a third of the rank's share of the machine.
            disk: A folder for the checkpoints and past meshes that do not fit in `memory`.
                Default: recompute the first, and keep the others in the temporary folder.
            jit_options: DOLFINx's options for compiling forms.
        """
        if not callable(describe):
            raise InputError(f"A Problem takes a function of a Model first, not {describe!r}.")
        _check_choice("time scheme", scheme, SCHEMES)
        _check_choice("time rule", time_rule, ("rectangle", "trapezoid"))
        origin, start = None, None
        if isinstance(domain, State):
            origin, start, domain = origin_of(domain), float(domain.time), domain.domain
        given = domain if isinstance(domain, Domain) else Domain(domain)
        self.comm = given.comm
        line = together(
            self.comm, lambda: Timeline.of(start, dt, steps, until, times, time_tolerance)
        )
        numbers = [line.start, line.until, line.dt, line.tolerance or 0, *line.lengths]
        agreed(self.comm, np.array(numbers), "dt or steps")
        rule = remesh if isinstance(remesh, Remeshing) else Remeshing(remesh or 0.0)
        self.progress: Progress | None = None
        size = _BYTES_PER_CELL * given.num_cells / self.comm.size
        machine.require_room(
            self.comm, size, f"A run on {given.num_cells:,} cells", "Take a coarser mesh."
        )
        first = twin(given)
        if origin:
            first.points[:] = origin.rest
        is_trapezoid = time_rule == "trapezoid"
        setup = Setup(
            Recipe(
                describe, line, SCHEMES[scheme], is_trapezoid, has_surgery=rule.changes_topology
            ),
            first,
            first,
            origin,
            rule if remesh else None,
            copy.deepcopy(dict(jit_options or {})),
            Memory(0, None if disk is None else Path(disk), bool(remesh)),
        )
        self._describe(setup, [] if origin or given in moved else [given], memory)
        self._lay_out(self._declared())

    def _describe(self, setup: Setup, watched: list[Domain], memory: float | None) -> None:
        communicators.require_for_mesh(self.comm)
        self._setup, self._memory, self._recorder = setup, setup.memory, Recorder()
        self._latest: tuple[Evaluation, Values] | None = None
        self._segments = Segments(setup, watched)
        self._first = self._segments.first
        self.memory = memory
        if self._first.watch.initial.quality <= 0:
            raise InputError("The mesh has a flat or folded cell. Mesh the geometry again.")
        if setup.remeshing:
            require_support(setup.remeshing, self._first.program)

    def _declared(self) -> list[Control]:
        """The controls as the description has them, before they are laid out."""
        return [own.control for own in self._first.program.controls.values()]

    def _lay_out(self, controls: Iterable[Control]) -> None:
        self._space = ControlSpace(self._first.program, self._first.compiler, controls)
        self.controls, self.constraints = self._space.controls, self._first.program.constraints

    def _variant(
        self,
        domain: Domain,
        timeline: Timeline,
        remeshing: Remeshing | None,
        meshes: "MeshCarrier | None" = None,
    ) -> Self:
        """The problem with its present inputs, on another mesh of the domain and other steps."""
        from fbcontrol.sweep.carrier import Carrier, MeshCarrier

        old = self._setup
        self._segments.look()
        self._segments.inputs.require_steady()
        self._segments.inputs.hand_over()
        meshes = meshes or MeshCarrier(old.domain, domain)
        origin = old.origin and meshes.origin(old.origin, self._regions())
        recipe = replace(old.recipe, timeline=timeline)
        other = self._remade(recipe, domain, origin, remeshing, meshes.field)
        require_alike(self._first, other._first)
        carrier = Carrier(self._first, other._first, meshes)
        other._lay_out(map(carrier.declared, other._declared()))
        return other

    def _regions(self) -> dict[str, Region | None]:
        return {name: field.region for name, field in self._first.program.fields.items()}

    def _remade(
        self,
        recipe: Recipe,
        domain: Domain,
        origin: Origin | None,
        remeshing: Remeshing | None,
        carry: Callable[[Field, Field, Floats], Floats] | None,
    ) -> Self:
        """A problem with this one's inputs. Its controls are still to be laid out."""
        old, inputs, other = self._setup, self._segments.inputs, copy.copy(self)
        self._segments.look()
        inputs.hand_over()
        memory = Memory(0, self._memory.disk, bool(remeshing))
        other.comm = domain.comm
        setup = Setup(recipe, domain, old.home, origin, remeshing, old.jit_options, memory)
        other._describe(setup, [], self.memory)
        other._segments.inputs.inherit(inputs, carry)
        return other

    def _rest(self) -> None:
        """Free the trajectory, the factorisations and the later meshes."""
        self._recorder.release()
        self._segments.follow(None)
        self._segments.release(reuse=False)

    @property
    def domain(self) -> Domain:
        """The problem's own copy of the first mesh. It moves during a sweep, and is put back."""
        return self._first.domain

    @property
    def dt(self) -> float:
        """The time step, or the first of unequal ones."""
        return self._setup.recipe.timeline.dt

    @property
    def steps(self) -> int | None:
        """The number of steps unless an event comes. None if they are adaptive."""
        return len(self._setup.recipe.timeline.lengths) or None

    @property
    def times(self) -> Floats | None:
        """The time levels as they were given. None if they are adaptive."""
        return copy.copy(self._setup.recipe.timeline.levels)

    @property
    def has_events(self) -> bool:
        """Whether `m.stop_when` can end a run."""
        return bool(self._first.program.timing.events)

    @property
    def has_plans(self) -> bool:
        """Whether a run decides anything as it goes: remeshes, steps, or the step of an event."""
        return self.remesh is not None or self.steps is None or self.has_events

    @property
    def is_fit(self) -> bool:
        """Whether the whole cost comes from `m.fit` and from priors."""
        program = self._first.program
        others = [output for output in program.outputs if output.quantity is COST]
        return bool(program.fits) and not others and not any(c.cost for c in self.controls.values())

    @property
    def remesh(self) -> Remeshing | None:
        """When to remesh, if ever."""
        return self._setup.remeshing

    @property
    def parameters(self) -> Parameters:
        """The values of the parameters, by name. Assign to one, and the next call has it."""
        return self._segments.inputs.parameters

    @parameters.setter
    def parameters(self, values: Mapping[str, ArrayLike]) -> None:
        self.parameters.update(values)  # type: ignore[arg-type]

    @property
    def memory(self) -> float | None:
        """The budget in MB per rank. Set it to None for the default."""
        return self._memory.budget / 1e6

    @memory.setter
    def memory(self, megabytes: float | None) -> None:
        own = (
            machine.memory(self.comm) // 3 if megabytes is None else checked_budget(megabytes) * 1e6
        )
        self._rest()
        self._memory.budget = int(own)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The flat lower and upper bounds of the controls."""
        return self._space.join("lower"), self._space.join("upper")

    def pack(self, controls: Controls = None) -> Floats:
        """The flat array for controls by name, for one number, or for None (the initial values)."""
        return self._space.pack(controls)

    def unpack(self, flat: Floats) -> dict[str, Floats]:
        """The controls by name."""
        return self._space.unpack(np.array(flat, dtype=float))

    def gram(self, flat: Floats) -> Floats:
        """M c, where uᵀM v is the inner product of the controls."""
        return self._space.gram(flat)

    def riesz(self, derivative: Floats) -> Floats:
        """The gradient M⁻¹ d that belongs to the partial derivatives d."""
        return self._space.riesz(derivative)

    def evaluate(self, controls: Controls = None, plan: Plan | None = None) -> Evaluation:
        """Run forward, and keep what derivatives need. `plan` holds an earlier run's decisions."""
        self._latest = None
        with self._segments.sweeping() as values:
            run = Run(self._segments, self._space.pack_alike(controls), values, plan, self.progress)
            return Evaluation(run, self._space, self._recorder)

    def _observed(self, controls: Floats) -> Evaluation:
        """`evaluate`, with the observables on the tape."""
        self._latest = None
        with self._segments.sweeping() as values:
            run = Run(self._segments, controls, values, None, self.progress, observes=True)
            return Evaluation(run, self._space, self._recorder)

    def _at(self, controls: Controls) -> Evaluation:
        flat, values = self._space.pack_alike(controls), self._segments.look()
        if self._latest and self._latest[1] is values and (self._latest[0].controls == flat).all():
            return self._latest[0]
        return self._remembered(flat)

    def _remembered(self, controls: Controls) -> Evaluation:
        self._latest = self.evaluate(controls), self._segments.inputs.values
        return self._latest[0]

    def cost(self, controls: Controls = None) -> float:
        """The cost. A derivative at the same controls then needs no second forward sweep."""
        return self._remembered(controls).cost

    def derivative(self, controls: Controls = None) -> Any:
        """The partial derivatives of the cost: an array for an array, otherwise by name."""
        return self._shaped_like(controls, self._at(controls).derivative())

    def hessian(self, controls: Controls, direction: Controls) -> Any:
        """The Hessian of the cost, applied to `direction`, in the form of `direction`."""
        given = (
            {**dict.fromkeys(self.controls, 0.0), **direction}
            if isinstance(direction, Mapping)
            else direction
        )
        return self._shaped_like(direction, self._at(controls).hessian(self.pack(given)))

    def _shaped_like(self, given: Controls, flat: Floats) -> Floats | dict[str, Floats]:
        if given is None or isinstance(given, Mapping) or np.ndim(given) == 0:
            return self._space.unpack(flat)
        return flat.reshape(np.shape(given)) if np.size(given) == flat.size else flat

    def simulate(
        self, controls: Controls = None, callback: Callable[[State], None] | None = None
    ) -> Simulation:
        """Run forward with the observables. `callback` sees the state at each time level."""
        flat = self._space.pack_alike(controls)
        if controls is None:
            self._space.warn_if_outside(flat)
        return self._steered(flat, callback)

    def _steered(self, flat: Floats, callback: Callable[[State], None] | None) -> Simulation:
        """`simulate`, where the callback may fill in the controls of the steps to come."""
        with self._segments.sweeping() as values:
            self._recorder.release()
            return Simulation(self._segments, self._space, flat, values, self.progress, callback)

    def _fingerprint(self) -> Floats:
        return self._segments.inputs.fingerprint(self._segments.look())

    def signature(self) -> dict[str, str]:
        """What tells this problem from another, whatever the number of ranks."""
        return signature(self._setup, self._first, self._space, self.parameters)


def checked_budget(megabytes: float) -> float:
    """A memory budget, if it is one."""
    if not (is_number(megabytes) and 0 < megabytes < np.inf):
        raise InputError(f"The memory budget must be a positive number of MB, not {megabytes}.")
    return megabytes


def _check_choice(what: str, choice: str, choices: Collection[str]) -> None:
    if not isinstance(choice, str) or choice not in choices:
        raise InputError(
            f"There is no {what} {choice!r}. Choose {' or '.join(map(repr, choices))}."
        )
