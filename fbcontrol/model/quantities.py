"""What a run measures at the end of its steps: cost terms, constraints and observables."""

from collections.abc import Container, Iterable

import numpy as np
import ufl

from fbcontrol.domain.domain import Region
from fbcontrol.domain.spaces import Numbering, number_by_position
from fbcontrol.errors import InputError
from fbcontrol.model import forms
from fbcontrol.model.interpolation import interpolation
from fbcontrol.model.operations import Output, Quantity
from fbcontrol.model.program import Program
from fbcontrol.model.variables import Expr, Field


def varies_in_space(value: Expr | ufl.Form, where: str) -> bool:
    """Whether `value` is a field, rather than a number."""
    if isinstance(value, ufl.Form):
        return False
    return not forms.is_uniform(forms.as_expression(value, where))


def measure(
    program: Program,
    quantity: Quantity,
    value: Expr | ufl.Form,
    steps: Container[int],
    where: str,
    weight: float = 1.0,
) -> None:
    """Read a number at the end of each of `steps`."""
    integral = program.integral(value, where)
    with program.during(steps, closing=True, observes=quantity.is_observed):
        program.emit(integral)
    numbering = Numbering.replicated(program.domain.comm, 1)
    program.outputs.append(Output(quantity, integral.target, numbering, steps, weight))


def measure_at_nodes(
    program: Program, quantity: Quantity, value: Expr, region: Region | None, steps: Container[int]
) -> None:
    """Read an expression at each node of a region, at the end of each of `steps`."""
    where = f"The {quantity.kind} {quantity.name!r}"
    with program.during(steps, closing=True, observes=quantity.is_observed):
        field = nodal_field(program, quantity.name, value, region, where)
    numbering = number_by_position(field.space, field.space.mask(region))[0]
    program.outputs.append(Output(quantity, field, numbering, steps))


def nodal_field(program: Program, name: str, value: Expr, on: Region | None, where: str) -> Field:
    """Emit the interpolation of an expression at the nodes of the mesh."""
    value, domain = forms.as_expression(value, where), program.domain
    field = program.field(name, ("Lagrange", domain.degree, value.ufl_shape or None), on)
    facets = on is not None and not domain.is_subdomain(on)
    program.emit(interpolation(program, field, value, where, on, facets))
    return field


def steps_at(program: Program, times: float | Iterable[float]) -> frozenset[int]:
    """The steps that end at `times`."""
    levels = np.atleast_1d(np.asarray(times, dtype=float)) / program.dt
    steps = np.rint(levels)
    if (off := ~(np.abs(levels - steps) < 1e-6) | (steps < 0) | (steps > program.steps)).any():
        raise InputError(
            f"No step ends at the time {levels[off][0] * program.dt:g}. "
            f"Choose multiples of dt = {program.dt:g} from 0 to {program.times[-1]:g}."
        )
    return frozenset(steps.astype(int).tolist())
