"""Finding out that a vector equation is the same scalar equation in each component."""

import numpy as np
import ufl
from ufl.algorithms import expand_indices

from fbcontrol.domain.spaces import Mask, Space
from fbcontrol.model import forms
from fbcontrol.model.operations import Unknown
from fbcontrol.model.variables import Expr


def one_component(unknown: Unknown, jacobian: ufl.Form) -> tuple[Space, Mask, ufl.Form] | None:
    """The space, free dofs and matrix that each component of the unknown has, if they agree."""
    field, space = unknown.field, unknown.field.space
    count = space.V.dofmap.bs
    if field.symbol.ufl_shape != (count,) or count == 1 or space.element.is_real:
        return None
    free = unknown.free.reshape(-1, count)
    coupled = any(isinstance(n, ufl.classes.CoordinateDerivative) for n in forms.nodes(jacobian))
    if coupled or space.domain.count(np.flatnonzero(free != free[:, :1])):
        return None
    scalar = Space(space.domain, space.components[0].element)

    expanded = forms.map_integrands(expand_indices, jacobian)
    entries = [
        node
        for node in forms.nodes(expanded)
        if isinstance(node, ufl.classes.Indexed) and isinstance(_innermost(node), ufl.Argument)
    ]

    def block(i: int, j: int) -> ufl.Form:
        return forms.substitute(expanded, {e: _scalar_entry(e, (i, j), scalar) for e in entries})

    if not all(block(i, j).empty() for i in range(count) for j in range(count) if i != j):
        return None
    first = block(0, 0)
    if first.empty() or not all(block(k, k).equals(first) for k in range(1, count)):
        return None
    assert np.array_equal(scalar.V.dofmap.list, space.V.dofmap.list)
    return scalar, free[:, 0], first


def _innermost(entry: Expr) -> Expr:
    """The function in v[k], grad(v)[k, l] and the like."""
    node = entry.ufl_operands[0]
    while isinstance(node, ufl.classes.Grad):
        node = node.ufl_operands[0]
    return node


def _scalar_entry(entry: Expr, components: tuple[int, int], scalar: Space) -> Expr:
    """The entry, if the test and the trial function each have just one of their components."""
    number = _innermost(entry).number()
    component, *axes = map(int, entry.ufl_operands[1])
    if component != components[number]:
        return ufl.zero()
    function = ufl.Argument(scalar.V, number)
    for _ in axes:
        function = ufl.grad(function)
    return function[tuple(axes)] if axes else function
