"""Adding to a description what a run takes from outside."""

from dataclasses import replace

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Region
from fbcontrol.domain.spaces import Element, Numbering, number_by_position
from fbcontrol.errors import InputError
from fbcontrol.model.controls import Control, Input, Time, TimeGrid
from fbcontrol.model.operations import Constraint
from fbcontrol.model.program import Program
from fbcontrol.model.variables import Expr, Field, Parameter


def declare_control(
    program: Program, control: Control, element: Element | None, region: Region | None, time: Time
) -> Expr:
    """Add a control to a description, with its axes in time and space, and return its symbol."""
    name = program.claim(control.name)
    grid = TimeGrid.of(time, program.times, name)
    variable, numbering, points = _in_space(program, name, control.shape, element, region)
    axes = [len(axis) for axis in (grid.times, points) if axis is not None]
    shape = (*axes, *variable.symbol.ufl_shape)
    if control.rate is not None:
        if len(grid.weights) < 2 or not control.rate >= 0:
            raise InputError(f"A rate limit needs rate ≥ 0, and {name!r} must vary in time.")
        program.constraints[program.claim(f"{name} rate")] = Constraint(-control.rate, control.rate)
    control = replace(control, shape=shape, times=grid.times, points=points)
    program.controls[name] = Input(control, grid, variable, numbering)
    return variable.symbol


def _in_space(
    program: Program,
    name: str,
    shape: tuple[int, ...],
    element: Element | None,
    region: Region | None,
) -> tuple[Field | Parameter, Numbering, Floats | None]:
    if element is None:
        sizes = isinstance(shape, tuple) and all(isinstance(n, int) and n > 0 for n in shape)
        if region is not None or not sizes:
            raise InputError(
                f"The control {name!r} needs a shape such as (3,), or, to be a field, "
                'element=("Lagrange", 1).'
            )
        parameter = program.add(Parameter(name, program.domain, shape))
        return parameter, Numbering.replicated(program.domain.comm, parameter.zero.size), None
    field = program.field(name, element, region)
    element = field.space.element
    nodal = (
        not element.is_mixed and not element.is_real and field.space.V.element.interpolation_ident
    )
    if shape or not nodal or element.is_symmetric:
        raise InputError(
            f"The control {name!r} needs one Lagrange element, which gives its shape too: "
            'element=("Lagrange", 1, (2,)).'
        )
    numbering, points = number_by_position(field.space, field.space.mask(region))
    if not numbering.size:
        raise InputError(
            f"The control {name!r} has no dofs on {region!r}. Use a continuous element."
        )
    return field, numbering, points
