"""What a run measures at the end of its steps: cost terms, constraints, events and observables."""

import numpy as np
import ufl

from fbcontrol.domain.domain import Region
from fbcontrol.domain.spaces import Numbering, number_by_position
from fbcontrol.errors import InputError
from fbcontrol.model import forms
from fbcontrol.model.interpolation import interpolation
from fbcontrol.model.operations import Combination, Event, Guard, Output, Quantity, Term
from fbcontrol.model.program import Program
from fbcontrol.model.timeline import LEVELS, MARCH, When, is_number
from fbcontrol.model.variables import Expr, Field, Parameter, Variable


def varies_in_space(value: Expr | ufl.Form, where: str) -> bool:
    """Whether `value` is a field, rather than a number."""
    if isinstance(value, ufl.Form):
        return False
    return not forms.is_uniform(forms.as_expression(value, where))


def measure(
    program: Program, quantity: Quantity, value: Expr | ufl.Form, steps: When, where: str
) -> Output:
    """Read a number at the end of each of `steps`."""
    integral = program.integral(value, where)
    with program.during(steps, closing=True, observes=quantity.is_observed):
        program.emit(integral)
    return _output(program, quantity, integral.target, steps)


def _output(program: Program, quantity: Quantity, number: Parameter, steps: When) -> Output:
    numbering = Numbering.replicated(program.domain.comm, 1)
    program.outputs.append(Output(quantity, number, numbering, steps))
    return program.outputs[-1]


def integrate(
    program: Program, quantity: Quantity, value: Expr | ufl.Form, where: str, trapezoid: bool
) -> None:
    """Read each step's share of an integral over time."""
    integral, share = program.integral(value, where), program.add(Parameter(where, program.domain))
    with program.during(LEVELS if trapezoid else MARCH, closing=True):
        program.emit(integral)
    if trapezoid:
        half = program.timing.of_step("half the step", lambda now: [now.dt / 2])
        last = program.field(f"{where} a step back", ("Real", 0))
        program.carried.append(last)
        with program.during(MARCH, closing=True):
            program.emit(Combination(share, [Term(half, last), Term(half, integral.target)]))
        # In a sequel, the first level has the controls of the step after it, not of that before.
        is_past = program.timing.timeline.is_sequel and quantity.kind == "cost"
        with program.during(MARCH if is_past else LEVELS, closing=True):
            program.emit(Combination(last, [Term(1.0, integral.target)]))
    else:
        with program.during(MARCH, closing=True):
            program.emit(Combination(share, [Term(program.timing.dt, integral.target)]))
    _output(program, quantity, share, MARCH)


def measure_at_nodes(
    program: Program, quantity: Quantity, value: Expr, region: Region | None, steps: When
) -> Output:
    """Read an expression at each node of a region, at the end of each of `steps`."""
    where = f"The {quantity.kind} {quantity.name!r}"
    with program.during(steps, closing=True, observes=quantity.is_observed):
        field = nodal_field(program, quantity.name, value, region, where)
    numbering, points = number_by_position(field.space, field.space.mask(region))
    program.outputs.append(Output(quantity, field, numbering, steps, points))
    return program.outputs[-1]


def nodal_field(program: Program, name: str, value: Expr, on: Region | None, where: str) -> Field:
    """Emit the interpolation of an expression at the nodes of the mesh."""
    value, domain = forms.as_expression(value, where), program.domain
    field = program.field(name, ("Lagrange", domain.degree, value.ufl_shape or None), on)
    facets = on is not None and not domain.is_subdomain(on)
    program.emit(interpolation(program, field, value, where, on, facets))
    return field


def watch(
    program: Program,
    value: Expr | ufl.Form,
    levels: tuple[float | None, float | None],
    on: Region | None,
    required: bool,
) -> None:
    """Add an event for each of the levels (below, above) that is given."""
    where, events = "The value of m.stop_when", program.timing.events
    given = {sign: level for sign, level in zip((-1, 1), levels, strict=True) if level is not None}
    if not given or not all(is_number(level) and np.isfinite(level) for level in given.values()):
        raise InputError(
            "m.stop_when needs a number for above= or below=. For a level that is a symbol, "
            "take it from the value: m.stop_when(m.integral(form) - level, above=0)."
        )
    quantity = Quantity("event", f"m.stop_when {len(events) + 1}")
    if varies_in_space(value, where):
        output = measure_at_nodes(program, quantity, value, on, LEVELS)
    else:
        output = measure(program, quantity, value, LEVELS, where)
    events += [Event(output, sign, float(level), required) for sign, level in given.items()]


def add_guard(
    program: Program, value: Expr | ufl.Form, on: Region | None, text: str, level: float | None
) -> None:
    """Keep what computes a guard's value aside. It is never differentiated."""
    where = "The rate of m.limit_step" if level is None else "The value of m.warn_if"
    target: Variable
    with program.aside() as entries:
        if varies_in_space(value, where):
            target = nodal_field(program, where, value, on, where)
        else:
            program.emit(integral := program.integral(value, where))
            target = integral.target
    program.guards.append(Guard(text, target, level, [entry.operation for entry in entries]))
