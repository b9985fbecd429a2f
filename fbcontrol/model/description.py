"""Running a user's function on a mesh, and checking what it described as a whole."""

from collections.abc import Callable
from dataclasses import dataclass

from fbcontrol.domain.domain import Domain
from fbcontrol.errors import InputError
from fbcontrol.model.model import Model
from fbcontrol.model.operations import Scheduled
from fbcontrol.model.program import Program
from fbcontrol.model.schemes import Scheme, Stepping
from fbcontrol.model.variables import Variable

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


def record(
    describe: Describe, domain: Domain, dt: float, steps: int, scheme: Scheme
) -> Description:
    """Call `describe` on a new model."""
    program = Program(domain, dt, steps)
    stepping = Stepping(program, scheme)
    describe(Model(program, stepping))
    schedule = stepping.schedule()
    needed = [entry.operation for entry in schedule if not entry.observes]

    for complaint in program.pending.values():
        raise InputError(complaint)
    read = {variable for operation in needed for variable in operation.reads}
    for name, given in program.controls.items():
        if given.variable not in read:
            raise InputError(
                f"Nothing uses the control {name!r}. Put it in an equation, a boundary "
                "condition, a move or a cost, or remove it."
            )
    for field in program.carried:  # The user may have filled a function by hand.
        field.set(field.space.shared(field.symbol.x.array.copy()))

    active: set[Variable] = {given.variable for given in program.controls.values()}
    while reached := {v for o in needed if active & set(o.reads) for v in o.writes} - active:
        active |= reached
    return Description(program, schedule, frozenset(active))
