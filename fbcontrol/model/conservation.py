"""Integrals that are kept through changes of topology.

Surgery hands a patch to another region, and with it such things as its latent heat. The patch is
small, but its derivative is not. So the next step begins by making up the difference nearby.
"""

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from fbcontrol.domain.spaces import Numbering
from fbcontrol.errors import InputError
from fbcontrol.model import equations
from fbcontrol.model.interpolation import Part
from fbcontrol.model.operations import Combination, Operation, Output, Quantity, Term
from fbcontrol.model.program import Program, checked_name
from fbcontrol.model.timeline import LEVELS, MENDING
from fbcontrol.model.variables import Expr

VOLUME = "volume"
"""The name of the loss that every change reports."""


def conserve(program: Program, name: str, form: ufl.Form, u: Expr) -> None:
    """Emit what `Model.conserve` needs, if the topology may change."""
    where = f"m.conserve({checked_name(name)!r})"
    part, quantity = Part.of(u, program, where), Quantity("loss", name)
    is_taken = name == VOLUME or any(output.quantity == quantity for output in program.outputs)
    if is_taken or part.shape or not isinstance(form, ufl.Form):
        raise InputError(f"{where} needs a name of its own, a form, and a scalar field or part.")
    if not program.has_surgery:
        return
    if program.wound is None:
        program.wound = program.marker(program.space(("Lagrange", 1)), np.empty(0, dtype=int))
    response = program.integral(expand_derivatives(ufl.derivative(form, u, program.wound)), where)
    if response.form.empty():
        raise InputError(f"{where} cannot be kept by {part.field.name!r}, which is not in it.")

    kept, total = program.field(f"{name} to keep", ("Real", 0)), program.integral(form, where)
    program.carried.append(kept)
    with program.during(LEVELS, closing=True):
        program.emit(total)
        program.emit(Combination(kept, [Term(1.0, total.target)]))
    with program.during(MENDING), program.aside() as entries:
        loss = program.add(total.target.like(where))
        find_loss: list[Operation] = [
            total,
            Combination(loss, [Term(1.0, kept), Term(-1.0, total.target)]),
        ]
        for operation in (*find_loss, response):
            program.emit(operation)
        slope = response.target.symbol
        is_idle = ufl.eq(slope, 0)
        change = ufl.conditional(is_idle, 0, loss.symbol) / ufl.conditional(is_idle, 1, slope)
        equations.assign(program, part, u + change * program.wound, None, where)
        for operation in find_loss:
            program.emit(operation)
    program.opening += entries
    program.outputs.append(
        Output(quantity, loss, Numbering.replicated(program.domain.comm, 1), MENDING)
    )
