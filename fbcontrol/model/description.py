"""Running a user's function on a mesh, and checking what it described as a whole."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fbcontrol.domain.domain import Domain
from fbcontrol.errors import InputError
from fbcontrol.model import symbols
from fbcontrol.model.model import Model
from fbcontrol.model.operations import Combination, Equation, Integral, Scheduled
from fbcontrol.model.program import Program
from fbcontrol.model.schemes import Scheme, Stepping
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
    schedule: list[Scheduled]
    active: frozenset[Variable]

    def digest(self) -> list[object]:
        """Equal for two descriptions on one mesh that say the same, but for their constants."""
        program = self.program
        arrays = [*program.tables.values(), *(value for _, value in program.parameters.values())]
        parts: list[object] = [[output.weight for output in program.outputs]]
        for operation in (entry.operation for entry in self.schedule):
            match operation:
                case Equation():
                    parts += [unknown.residual.signature() for unknown in operation.unknowns]
                case Integral():
                    parts.append(operation.form.empty() or operation.form.signature())
                case Combination(offset=np.ndarray() as offset):
                    arrays.append(offset)
        return [*parts, *(zlib.crc32(array.tobytes()) for array in arrays)]


def record(
    describe: Describe, domain: Domain, first: Domain, dt: float, steps: int, scheme: Scheme
) -> Description:
    """Call `describe` on a new model of `domain`, in a problem that began on `first`."""
    program = Program(domain, first, dt, steps)
    stepping = Stepping(program, scheme)
    with symbols.explained():
        describe(Model(program, stepping))
    for variable in program.variables.values():
        if isinstance(variable, Parameter):
            variable.symbol.is_hidden = False
    schedule = stepping.schedule()
    needed = [entry.operation for entry in schedule if not entry.observes]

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

    active: set[Variable] = {given.variable for given in program.controls.values()}
    while reached := {v for o in needed if active & set(o.reads) for v in o.writes} - active:
        active |= reached
    return Description(program, schedule, frozenset(active))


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
    if (has_values or field.symbol.is_filled) and not stepping.has_history(field):
        program.pending.pop(field, None)
