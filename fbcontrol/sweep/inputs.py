"""What a run is given beside its controls, and noticing what the user has changed.

A run takes one `Values` when it begins, and its derivatives keep to those. Between runs, and in
the callback of a simulation, the user may change parameters, constants and functions.
"""

import zlib
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import dataclass
from itertools import compress, zip_longest
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Domain, twin
from fbcontrol.domain.spaces import Space
from fbcontrol.errors import InputError, agreed, warn
from fbcontrol.model.inputs import parameter_value
from fbcontrol.model.program import Program
from fbcontrol.model.variables import Field, Positions
from fbcontrol.sweep.segment import Segment
from fbcontrol.sweep.stages import Arrays


class Parameters(MutableMapping[str, float | Floats]):
    """The values of a problem's parameters, by name. To change an array, assign a whole new one."""

    def __init__(self, first: dict[str, Floats]) -> None:
        self._values = first

    def __getitem__(self, name: str) -> float | Floats:
        return self._values[name] if self._values[name].ndim else float(self._values[name])

    def __setitem__(self, name: str, value: ArrayLike) -> None:
        if name not in self._values:
            known = ", ".join(map(repr, self._values)) or "none. Declare one with m.parameter"
            raise InputError(f"The problem has no parameter {name!r}. Its parameters: {known}.")
        self._values[name] = parameter_value(name, value, self._values[name].shape)

    def __delitem__(self, name: str) -> None:
        raise InputError("A parameter cannot be removed. Give it another value.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(dict(self))


@dataclass(frozen=True, eq=False)
class Values:
    """The inputs of a run. As long as none changes, runs get the same object.

    Attributes:
        parameters: Flat, in their order.
        constants: Those of the user's constants that hold on every mesh, by their number.
        initial: The state before step 0.
    """

    parameters: list[Floats]
    constants: dict[int, Floats]
    initial: list[Floats]

    def give_to(self, segment: Segment) -> None:
        """Set the parameters and constants on one mesh."""
        program = segment.program
        for (parameter, _), value in zip(program.parameters.values(), self.parameters, strict=True):
            parameter.set(value)
        for number, constant in enumerate(program.constants):
            constant.variable.set(self.constants.get(number, segment.constants[number]))


class Inputs:
    """Watches all that the user can reach, on every mesh. All ranks make the same calls."""

    def __init__(self, first: Segment, watched: list[Domain]) -> None:
        self._moments: tuple[Values, Floats] | None = None
        self._first, self._setup, self._comm = first, first.setup, first.domain.comm
        self._domains, self._points = [first.domain, *watched], first.domain.points.copy()
        self.parameters = Parameters({n: v for n, (_, v) in first.program.parameters.items()})
        self.values = Values([], {}, [variable.value for variable in first.state])
        self._described, self._initial = first.constants, self.values.initial
        self._constants: WeakKeyDictionary[fem.Constant, tuple[int, Floats]] = WeakKeyDictionary()
        self._functions: WeakKeyDictionary[fem.Function, int] = WeakKeyDictionary()
        self._is_steady = False
        self._watch(first.program)
        self.hand_over()
        try:
            agreed(self._comm, np.concatenate([[], *first.constants]), "Constants")
        except InputError:
            warn("A fem.Constant differs between the ranks, so results depend on them.", self._comm)

    def admit(self, segment: Segment) -> None:
        """Take in the description on a later mesh."""
        first, program = self._first.program, segment.program
        if self.values.constants and _shapes(program) != _shapes(first):
            raise InputError(
                "A fem.Constant was changed, but the problem's function makes other constants on "
                "a later mesh. Use m.parameter for what you change."
            )
        outer = {constant.source: number for number, constant in enumerate(first.constants)}
        for number, constant in enumerate(program.constants):
            if constant.source in outer:  # It may have changed since the run began.
                segment.constants[number] = self._described[outer[constant.source]]
        self._watch(program)

    def inherit(
        self, other: "Inputs", carry: Callable[[Field, Field, Floats], Floats] | None
    ) -> None:
        """Take what the user has given to the same problem on another mesh or other steps.

        Without `carry`, the run begins from another state, and takes no initial values.
        """
        now, first = other.look(), self._first
        foreign = [data.variable for data in first.program.data if not data.is_on_this_mesh]
        states = zip(other._first.state, first.state, now.initial, other._initial, strict=True)
        initial = [*self.values.initial]
        for k, (old, new, value, described) in enumerate(states):
            is_edited = other._comm.allreduce(not np.array_equal(value, described))
            if carry and (is_edited or (new in foreign and new not in first.given)):
                assert isinstance(old, Field) and isinstance(new, Field)
                initial[k] = first.given[new] = carry(old, new, value)
        self.parameters.update(p for p in other.parameters.items() if p[0] in self.parameters)
        self.values = Values([], now.constants, initial)
        for inputs in (self, other):  # The user's handle on a constant may now be the new one.
            inputs._watch_constants(first.program, anew=inputs is self)

    def _watch(self, program: Program) -> None:
        self._watch_constants(program)
        for function in _reachable(program):
            self._functions.setdefault(function, 0)

    def _watch_constants(self, program: Program, anew: bool = False) -> None:
        for number, constant in enumerate(program.constants):
            if anew or constant.source not in self._constants:
                if (changed := self.values.constants.get(number)) is not None:
                    constant.source.value = changed.reshape(constant.source.ufl_shape)
                self._constants[constant.source] = number, constant.read()

    def require_steady(self) -> None:
        """Refuse a function that would give later meshes another problem than the first has."""
        if self._is_steady:
            return
        again, first = self._setup.record(twin(self._setup.domain)), self._first
        same = again.digest() == first.description.digest() and all(
            now.source is then.source or np.array_equal(now.read(), value)
            for now, then, value in zip(
                again.program.constants, first.program.constants, first.constants, strict=True
            )
        )
        if self._comm.allreduce(not same):
            raise InputError(
                "The problem's function no longer describes what it did when the problem was made, "
                "so a new mesh would get another problem. Make a new Problem, or use m.parameter "
                "for what you change."
            )
        self._watch(again.program)
        self._is_steady = True

    def hand_over(self) -> None:
        """Note how the functions stand, before the user gets at them."""
        for function in list(self._functions):
            self._functions[function] = zlib.crc32(function.x.array)

    def look(self) -> Values:
        """The inputs for a run that begins now."""
        self._is_steady, first = False, self._first
        moved = any(not np.array_equal(d.points, self._points) for d in self._domains)
        if self._comm.allreduce(moved):
            raise InputError(
                "The nodes of the mesh have moved since the problem was made. "
                "Make a new Problem for the mesh as it is now."
            )
        edits = self._edits(first)
        own = (data for data in first.program.data if data.variable not in first.given)
        edits |= {data.variable: data.read() for data in own}
        initial = [edits.get(v, a) for v, a in zip(first.state, self.values.initial, strict=True)]
        return self._update(initial)

    def fingerprint(self, values: Values) -> Floats:
        """Numbers that change with the inputs, and but for round-off not with the ranks."""
        first = self._first
        constants = (values.constants.get(k, value) for k, value in enumerate(first.constants))
        if self._moments is None or self._moments[0] is not values:
            pairs = zip(first.state, values.initial, strict=True)
            sums = np.array([_moments(v.space, a, first.program.positions) for v, a in pairs])
            self._moments = values, self._comm.allreduce(sums)
        return np.concatenate([*values.parameters, *constants, *self._moments[1]])

    def look_within(self, segment: Segment) -> Values:
        """Let the changes that a simulation's callback has made take effect."""
        positions = segment.program.positions
        if self._comm.allreduce(not np.array_equal(positions.read(), positions.value)):
            positions.set(positions.space.shared(positions.read()))
        self._edits(segment)
        return self._update(self.values.initial)

    def _edits(self, segment: Segment) -> Arrays:
        """Take the functions on one mesh that have changed. Refuse changes on other meshes."""
        own = _reachable(segment.program)
        changed = {f for f, seen in list(self._functions.items()) if zlib.crc32(f.x.array) != seen}
        flags = np.array([bool(changed - own.keys()), *(f in changed for f in own)], dtype=int)
        elsewhere, *edited = self._comm.allreduce(flags)
        for function in changed - own.keys() if elsewhere else changed:  # The others stay pending.
            self._functions[function] = zlib.crc32(function.x.array)
        if elsewhere:
            raise InputError(
                "A function was changed on another mesh than the one that the run is on, so the "
                "change has no effect. The problem's function makes new ones after each remesh: "
                "keep the first, or make yours outside it, on the domain's mesh."
            )
        fields = ((function, own[function]) for function in compress(own, edited))
        edits: Arrays = {field: field.space.values_of(function) for function, field in fields}
        for field, values in edits.items():
            field.set(values)
        return edits

    def _update(self, initial: list[Floats]) -> Values:
        parameters = [
            agreed(self._comm, np.ravel(value), f"The values of the parameter {name!r}")
            for name, value in self.parameters.items()
        ]
        old, changed = self.values, self._changed_constants()
        pairs = zip_longest([*parameters, *initial], [*old.parameters, *old.initial])
        differs = any(a is not b and not np.array_equal(a, b) for a, b in pairs)
        if self._comm.allreduce(differs) or changed:
            self.values = Values(parameters, old.constants | changed, initial)
        return self.values

    def _changed_constants(self) -> dict[int, Floats]:
        """A change to a constant on any mesh is one to its like on all of them."""
        watched = list(self._constants.items())
        now = ((number, np.ravel(c.value).astype(float), seen) for c, (number, seen) in watched)
        own = {number: value for number, value, seen in now if value.tobytes() != seen.tobytes()}
        changed = {}
        for number in sorted(set().union(*self._comm.allgather(set(own)))):
            value = own.get(number, np.empty(0))
            changed[number] = agreed(self._comm, value, "The values of a fem.Constant")
        for constant, (number, _) in watched:
            if number in changed and changed[number].size == constant.value.size:
                constant.value = changed[number].reshape(constant.ufl_shape)
                self._constants[constant] = number, changed[number]
        return changed


def _shapes(program: Program) -> list[tuple[int, ...]]:
    return [constant.source.ufl_shape for constant in program.constants]


def _reachable(program: Program) -> dict[fem.Function, Field]:
    """The functions on a mesh that the user can change, and the field that each one feeds."""
    fields = {field.symbol: field for field in program.carried_by_name.values()}
    return fields | {data.source: data.variable for data in program.data if data.is_on_this_mesh}


def _moments(space: Space, values: Floats, positions: Positions) -> Floats:
    """This rank's share of two sums that change with the sign and the place of any value."""
    cells, dofmap = space.domain.owned_cells, space.V.dofmap
    x = positions.rest.reshape(-1, space.domain.dim)
    size = space.domain.comm.allreduce(float(np.abs(x).max(initial=0)), MPI.MAX)
    centres = x[positions.dof_of_node[cells]].mean(axis=1) / size
    weights = np.outer(
        2 + np.sin(centres @ [7.3, 4.1, 2.9][: x.shape[1]]), 2 + np.arange(dofmap.bs)
    )
    rows = values.reshape(-1, dofmap.bs)[dofmap.list[: len(cells)]]
    return np.array([np.vdot(weights, np.maximum(sign * rows, 0).sum(axis=1)) for sign in (1, -1)])
