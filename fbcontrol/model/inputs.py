"""Adding controls and parameters to a description."""

import math
from dataclasses import replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Region
from fbcontrol.domain.spaces import Element, Numbering, number_by_position
from fbcontrol.errors import InputError
from fbcontrol.machine import require_room
from fbcontrol.model.controls import DURATION, Control, Input, Norm, Time, TimeGrid, checked_array
from fbcontrol.model.operations import Constraint
from fbcontrol.model.program import Program
from fbcontrol.model.timeline import is_number
from fbcontrol.model.variables import Expr, Field, Parameter

_MAX_ENTRIES = 10_000
"""In an array that forms hold. The code for a kernel grows with their number."""

_COPIES = 30
"""An optimiser soon holds this many arrays of the controls' size."""


def declare_control(
    program: Program, control: Control, element: Element | None, region: Region | None, time: Time
) -> Expr:
    """Add a control to a description, with its axes in time and space, and return its symbol."""
    name, line = program.claim(control.name), program.timing.timeline
    time = line.knots.get(name, time)
    variable, numbering, points = _in_space(program, name, control.shape, element, region)
    size = TimeGrid.count(time, line) * numbering.size
    size += sum(given.control.size for given in program.controls.values())
    require_room(
        program.domain.comm,
        8 * _COPIES * size,
        f"An optimisation of {size:,} unknowns",
        "Give the controls fewer knots with time=, or a smaller region with on=.",
    )
    grid = TimeGrid.of(time, line, name)
    for knot in grid.times[1:-1].tolist() if grid.has_knots and grid.times is not None else []:
        program.timing.mark(knot)
    axes = [len(axis) for axis in (grid.times, points) if axis is not None]
    shape = (*axes, *variable.symbol.ufl_shape)
    if line.is_part and len(grid.weights) < 2:
        control = replace(control, rate=None)
    if control.rate is not None:
        if len(grid.weights) < 2 or not control.rate >= 0:
            raise InputError(f"A rate limit needs rate ≥ 0, and {name!r} must vary in time.")
        program.constraints[program.claim(f"{name} rate")] = Constraint(-control.rate, control.rate)
    control = replace(control, shape=shape, times=grid.times, points=points)
    program.controls[name] = Input(control, grid, variable, numbering)
    return variable.symbol


def declare_duration(
    program: Program,
    initial: float | None,
    lower: float | None,
    upper: float | None,
    metric: Norm | None,
) -> Expr:
    """Add the control that stretches all steps, and return its symbol."""
    timing, line = program.timing, program.timing.timeline
    initial, upper = line.span if initial is None else initial, np.inf if upper is None else upper
    if not is_number(initial) or not 0 < initial < np.inf:
        raise InputError(f"m.duration needs a positive number for initial=, not {initial!r}.")
    lower = 1e-3 * initial if lower is None else lower
    if not is_number(lower) or not lower > 0:
        raise InputError(f"m.duration needs a positive number for lower=, not {lower!r}.")
    metric = metric or Norm(1 / initial**2)
    span = line.start, line.until
    control = Control(DURATION, (), initial, lower, upper, None, metric, None, span=span)
    symbol = declare_control(program, control, None, None, "constant")
    variable = program.controls[DURATION].variable
    assert isinstance(variable, Parameter)
    timing.duration = variable
    return symbol


def _in_space(
    program: Program,
    name: str,
    shape: tuple[int, ...],
    element: Element | None,
    region: Region | None,
) -> tuple[Field | Parameter, Numbering, Floats | None]:
    if element is None:
        sizes = isinstance(shape, tuple) and all(isinstance(n, Integral) and n > 0 for n in shape)
        if region is not None or not sizes:
            raise InputError(
                f"The control {name!r} needs a shape such as (3,), or, to be a field, "
                'element=("Lagrange", 1).'
            )
        parameter = _array(program, name, tuple(map(int, shape)))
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


def _array(program: Program, name: str, shape: tuple[int, ...]) -> Parameter:
    if math.prod(shape) > _MAX_ENTRIES:
        raise InputError(
            f"{name!r} has the shape {shape}, and a form can hold at most {_MAX_ENTRIES:,} numbers "
            'in an array. For values in space, use a field: element=("Lagrange", 1).'
        )
    return program.add(Parameter(name, program.domain, shape, unset=True))


def declare_parameter(program: Program, name: str, value: ArrayLike) -> Expr:
    """Add a parameter to a description, and return its symbol."""
    first = parameter_value(program.claim(name), value)
    parameter = _array(program, name, first.shape)
    program.parameters[name] = parameter, first
    return parameter.symbol


def parameter_value(name: str, value: ArrayLike, shape: tuple[int, ...] | None = None) -> Floats:
    """A read-only copy of finite numbers, in a shape or else in their own."""
    what = f"The parameter {name!r}"
    array = checked_array(value, shape, what)
    if not array.size or not np.isfinite(array).all():
        raise InputError(f"{what} is empty or infinite. Give finite numbers.")
    return array
