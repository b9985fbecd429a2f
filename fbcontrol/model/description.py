"""Running a user's function on a mesh, and checking what it described as a whole."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fbcontrol.domain.domain import Domain
from fbcontrol.errors import InputError, warn
from fbcontrol.model import forms, symbols
from fbcontrol.model.model import Model
from fbcontrol.model.operations import Combination, Equation, Integral, Operation, Probe, Scheduled
from fbcontrol.model.places import Places
from fbcontrol.model.program import Program
from fbcontrol.model.schemes import SCHEMES, Stepping
from fbcontrol.model.tally import Tally
from fbcontrol.model.timeline import Timeline
from fbcontrol.model.variables import Field, Parameter, Variable

type Describe = Callable[[Model], object]


@dataclass(frozen=True)
class Description:
    """A finished program.

    Attributes:
        schedule: All its operations, in order.
        active: The variables that depend on a control. Nothing is differentiated for the others.
    """

    program: Program
    stepping: Stepping
    schedule: list[Scheduled]
    active: frozenset[Variable]

    def digest(self) -> list[object]:
        """Equal for two descriptions on one mesh that say the same, but for their constants."""
        program = self.program
        arrays = [a for series in program.timing.series for a in (series.times, series.rows)]
        arrays += [value for _, value in program.parameters.values()]
        arrays += program.tables
        parts: list[object] = [output.steps for output in program.outputs]
        parts += [(event.sign, event.level) for event in program.timing.events]
        for operation in (entry.operation for entry in self.schedule):
            match operation:
                case Equation():
                    parts += [unknown.residual.signature() for unknown in operation.unknowns]
                case Integral():
                    parts.append(operation.form.empty() or operation.form.signature())
                case Combination(offset=np.ndarray() as offset):
                    arrays.append(offset)
                case Probe(places=places) if places not in program.variables.values():
                    arrays.append(places.value)
        return [*parts, *(zlib.crc32(array.tobytes()) for array in arrays)]


@dataclass(eq=False)
class Recipe:
    """A user's function, with all that it is described under.

    Attributes:
        order: That of the time scheme.
        trapezoid: Whether integrals over time are of second order.
        is_flexible: Whether the function has been seen to free the duration, or to name an event.
        has_surgery: Whether the topology may change.
    """

    describe: Describe
    timeline: Timeline
    order: int
    trapezoid: bool
    is_flexible: bool = False
    has_surgery: bool = False

    @property
    def scheme(self) -> str:
        """The name of the time scheme."""
        return next(name for name, order in SCHEMES.items() if order == self.order)

    def record(self, domain: Domain, first: Domain) -> Description:
        """Call the function on a new model of `domain`, in a problem that began on `first`."""
        program = Program(domain, first, self.timeline, self.is_flexible, self.has_surgery)
        stepping = Stepping(program, self.order)
        tally = Tally(program, places := Places(program), self.trapezoid)
        with symbols.explained():
            self.describe(Model(program, stepping, places, tally))
        tally.close()
        if program.timing.is_flexible and program.timing.gave_number:
            self.is_flexible = True  # It took m.dt for a number before it said that it is none.
            return self.record(domain, first)
        return _finished(program, stepping)


def _finished(program: Program, stepping: Stepping) -> Description:
    program.timing.check()
    program.look.check([*program.names, *program.fits], program.fields, program.domain.dim)
    if program.look.mirror is None:
        program.look.mirror = program.is_round
    for variable in program.variables.values():
        if isinstance(variable, Parameter):
            variable.symbol.is_hidden = False
    schedule = stepping.schedule()
    needed = [entry.operation for entry in schedule if not entry.observes]
    if program.is_round:
        _warn_if_plane(program, stepping, needed)

    for data in program.data:
        if data.is_on_this_mesh:
            data.variable.set(data.read())
    for field in program.carried:
        _take_values(field, program, stepping)
    for complaint in program.pending.values():
        raise InputError(complaint)
    read = {variable for operation in needed for variable in operation.reads}
    for name, given in program.controls.items():
        if given.variable not in read:
            raise InputError(
                f"Nothing uses the control {name!r}. Put it in an equation, a boundary "
                "condition, a move or a cost, or remove it."
            )

    wanted = {output.variable for output in program.outputs}
    for entry in reversed(schedule):  # Observed numbers get error bars; observed fields do not.
        if entry.observes and wanted.intersection(entry.operation.writes):
            wanted.update(entry.operation.reads)
            needed.append(entry.operation)

    active: set[Variable] = {program.timing.cut}
    active |= {given.variable for given in program.controls.values()}
    while reached := {v for o in needed if active & set(o.reads) for v in o.writes} - active:
        active |= reached
    return Description(program, stepping, schedule, frozenset(active))


def _warn_if_plane(program: Program, stepping: Stepping, operations: list[Operation]) -> None:
    solves = (o for o in operations if isinstance(o, Equation) and not o.diagonal)
    evolving = [u.residual for o in solves for u in o.unknowns if stepping.levels_of(u.field)]
    x = program.positions.symbol
    if evolving and not any(x in set(forms.nodes(residual)) for residual in evolving):
        warn(
            "The model uses m.radius(), but its equations are those of a plane. Multiply their "
            "integrands by the radius too, or give ready-made physics axisymmetric=True.",
            program.domain.comm,
        )


def _take_values(field: Field, program: Program, stepping: Stepping) -> None:
    """The user may have filled a function by hand. It then needs no stage, as it holds data."""
    field.set(field.space.shared(field.symbol.x.array.copy()))
    flags = [field.value.any(), not np.isfinite(field.value).all()]
    has_values, has_nan = program.domain.comm.allreduce(np.array(flags, dtype=int))
    if has_nan:
        raise InputError(
            f"The values of {field.name} hold NaN or are infinite. If they are computed from a "
            "control or a parameter, which has no value yet, use m.field(..., initial=expression)."
        )
    if (has_values or field.symbol.is_filled) and not stepping.levels_of(field):
        program.pending.pop(field, None)
