"""The stages that a user writes, turned into operations: solve, assign and move."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from fbcontrol.domain.domain import Region
from fbcontrol.domain.spaces import Mask
from fbcontrol.errors import InputError
from fbcontrol.model import forms
from fbcontrol.model.conditions import (
    Condition,
    Dirichlet,
    Multiplier,
    Slip,
    constrain,
    slip_multipliers,
)
from fbcontrol.model.interpolation import Part, fill, over_facets
from fbcontrol.model.operations import Combination, Equation, Motion, Term, Unknown
from fbcontrol.model.program import Program
from fbcontrol.model.schemes import Stepping
from fbcontrol.model.timeline import MARCH
from fbcontrol.model.variables import Expr, Field


def solve(
    program: Program,
    stepping: Stepping,
    equation: Any,
    functions: Expr | Sequence[Expr],
    conditions: Sequence[Condition],
    move: Expr | None,
    petsc_options: Mapping[str, Any],
) -> None:
    """Emit a solve. See `Model.solve`."""
    several = isinstance(functions, list | tuple)
    fields = [_unknown(program, function) for function in (functions if several else [functions])]
    where = "The solve for " + ", ".join(repr(field.name) for field in fields)
    residual = program.prepare(_as_residual(equation, fields), where)
    conditions = conditions if isinstance(conditions, Sequence) else [conditions]
    for used in (*fields, *conditions):
        program.pending.pop(used, None)
    if move is None:
        if program.current is MARCH and stepping.advances(residual):
            stepping.advance()
        program.emit(_equation(program, where, residual, fields, conditions, None, petsc_options))
        return
    w = program.variables.get(move)
    if not isinstance(w, Field) or w not in fields or w.space is not program.positions.space:
        domain = program.domain
        raise InputError(
            f"{where} can only move the mesh with one of its unknowns, of the mesh's own "
            f'element: ("Lagrange", {domain.degree}, ({domain.dim},)).'
        )
    residual = forms.substitute(residual, {stepping.velocity.symbol: w.symbol})
    with stepping.implicit_move(w) as motion:
        program.emit(_equation(program, where, residual, fields, conditions, motion, petsc_options))


def move(program: Program, stepping: Stepping, velocity: Expr) -> None:
    """Emit an explicit move. See `Model.move`."""
    where = "The mesh velocity"
    velocity = forms.as_expression(velocity, where)
    w = program.variables.get(velocity)
    if not isinstance(w, Field) or w.space is not program.positions.space:
        w = program.add(program.positions.like("velocity of a move"))
        assign(program, Part.of(w.symbol, program, where), velocity, None, where)
    stepping.move(w)


def _unknown(program: Program, function: Expr) -> Field:
    for field in program.fields.values():
        if field.symbol is function:
            return field
    raise InputError(
        f"m.solve was asked for {function}, which is not a field. "
        "Give the whole function that m.field returned, or a list of them."
    )


def _as_residual(equation: Any, fields: Sequence[Field]) -> ufl.Form:
    """The residual of `F`, `F == 0` or `a == L`."""
    if not isinstance(equation, ufl.equation.Equation):
        return equation
    residual = equation.lhs - equation.rhs if isinstance(equation.rhs, ufl.Form) else equation.lhs
    trials = {ufl.TrialFunction(field.symbol.function_space): field.symbol for field in fields}
    return forms.substitute(residual, trials)


def _equation(
    program: Program,
    where: str,
    residual: ufl.Form,
    fields: list[Field],
    conditions: Sequence[Condition],
    motion: Motion | None,
    petsc_options: Mapping[str, Any],
) -> Equation:
    """Emit the boundary data, and return the equation that is to follow them."""
    for condition in conditions:
        if not isinstance(condition, Dirichlet | Slip):
            raise InputError(
                f"{where} has a boundary condition of type {type(condition).__name__}, which "
                "cannot be differentiated. Make it with m.dirichlet or m.slip."
            )
        if condition.part.field not in fields:
            raise InputError(
                f"{where} has a boundary condition for {condition.part.field.name!r}, which is "
                "not one of its unknowns. Give it to the solve for that field."
            )
    _check_arguments(program, residual, fields, where)
    solved = [*fields, *([motion.positions] if motion else [])]
    dofs: dict[Field, tuple[Mask, Field | None]] = {}
    multipliers = []
    for field in fields:
        own = [condition for condition in conditions if condition.part.field is field]
        constraints = constrain(program, field, own, solved)
        data = constraints.data
        for slips, corners in constraints.walls:
            data = _projected(program, where, data, slips, corners)
        dofs[field] = constraints.free, data
        multipliers += constraints.multipliers
    return replace(
        _coupled(program, where, residual, dofs, multipliers, motion),
        petsc_options=dict(petsc_options),
    )


def _projected(
    program: Program, where: str, data: Field | None, slips: list[Slip], corners: Mask
) -> Field:
    """Emit boundary data that equal `data`, but for the `corners`, where they obey `slips` too."""
    assert data is not None
    field, part = program.add(data.like(data.name)), slips[0].part
    change = ufl.dot(part.of_function(field.symbol - data.symbol), part.of_function(field.test))
    parts = [
        over_facets(program, change, slip.region, part.components[0].element) for slip in slips
    ]
    residual = program.prepare(sum(parts, ufl.Form([])), where)
    multipliers = slip_multipliers(program, slips, field, corners)
    program.emit(_coupled(program, where, residual, {field: (corners, data)}, multipliers, None))
    return field


def _coupled(
    program: Program,
    where: str,
    residual: ufl.Form,
    dofs: dict[Field, tuple[Mask, Field | None]],
    multipliers: list[Multiplier],
    motion: Motion | None,
) -> Equation:
    """The equation for fields, given with their free dofs and their data, and for multipliers."""
    dofs = dofs | {multiplier.field: (multiplier.free, None) for multiplier in multipliers}
    for multiplier in multipliers:
        residual += program.prepare(multiplier.residual, where)
    named = program.inputs(residual)
    for variable in program.deferred_inputs(named):
        if variable in dofs or (motion and variable is motion.positions):
            raise InputError(
                f"{where} uses an m.integral or an m.at of what it solves for. Make that number an "
                'unknown: a field with the element ("Real", 0), and an equation of its own in this '
                "solve; or take it of m.old(u). If this solve moves the mesh past m.data, m.at or "
                "m.gauge, use m.move instead."
            )
    unknowns = []
    for field, (free, data) in dofs.items():
        others = {o.test: ufl.zero(*o.test.ufl_shape) for o in dofs if o is not field}
        block = forms.substitute(residual, others) if others else residual
        if block.empty() or not (field in named or (motion and field is motion.velocity)):
            missing = "the test function of " if block.empty() else ""
            raise InputError(f"{where} does not contain {missing}{field.name!r}. Add its equation.")
        forms.check_linear(block, field.test, where)
        unknowns.append(Unknown(field, block, free, data))
    inputs = [variable for variable in named if variable not in dofs]
    return Equation(where, unknowns, inputs, motion)


def _check_arguments(program: Program, residual: ufl.Form, fields: list[Field], where: str) -> None:
    arguments = {node for node in forms.nodes(residual) if isinstance(node, ufl.Argument)}
    if any(argument.number() > 0 for argument in arguments):
        raise InputError(
            f"{where} has rank 2, but a residual has rank 1. "
            "Write the field itself in place of the trial function, or pass a == L."
        )
    if not arguments:
        raise InputError(
            f"{where} has rank 0, but a residual has rank 1. "
            "Multiply it by the test function that m.field returns."
        )
    for argument in arguments - {field.test for field in fields}:
        owner = next((n for n, f in program.fields.items() if f.test == argument), None)
        raise InputError(
            f"{where} holds the test function of {repr(owner) if owner else 'another space'}. "
            "Use the test functions that m.field returned for the unknowns of this solve."
        )


def assign(program: Program, part: Part, value: Expr, region: Region | None, where: str) -> None:
    """Emit part = value, in `region` or wherever the field lives. Its other dofs stay."""
    field = part.field
    region = field.region if region is None else region
    dofs = field.space.mask(region, part.components) & field.space.mask(field.region)
    facets = region is not None and not program.domain.is_subdomain(region)
    terms, offset = fill(program, part, value, dofs, where, region, facets)
    if program.domain.count(kept := np.flatnonzero(~dofs)):
        terms.append(Term(1.0, field, kept, kept))
    program.emit(Combination(field, terms, offset))
