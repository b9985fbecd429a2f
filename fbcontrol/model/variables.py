"""The quantities that stages read and write: fields, parameters and the node positions.

A variable's `value` is an array that is never changed in place. To record a state is therefore
to keep references, and states share whatever did not change between them.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Domain, Region
from fbcontrol.domain.spaces import Space
from fbcontrol.errors import InputError

type Expr = Any
"""A UFL expression, or a number."""

NO_VALUE = (
    "The time, positions, fields, controls, parameters and integrals are symbols, which have no "
    "value while the problem is described. Use ufl.sin, ufl.exp and so on in place of math and "
    "numpy; ufl.conditional, ufl.max_value and ufl.min_value in place of if, max and min; and "
    "m.series for data in time."
)


class Variable:
    """A named array, and the UFL symbol through which forms see it."""

    symbol: Expr

    def __init__(self, name: str, size: int) -> None:
        self.name = name
        self.zero: Floats = np.broadcast_to(0.0, size)
        self.value: Floats = self.zero

    def set(self, value: Floats) -> None:
        """Take `value`, which nobody may change afterwards."""
        if value is not self.value:
            self.value = value
            self._load(value)

    def _load(self, value: Floats) -> None:
        """Copy the value to where compiled forms read it."""

    def like(self, name: str) -> "Variable":
        """A new variable of the same kind and size."""
        raise NotImplementedError

    @cached_property
    def direction(self) -> "Variable":
        """The symbol for this variable's change in tangent forms."""
        return self.like(f"change of {self.name}")


class Symbol(fem.Constant):
    """Stands for a control, a parameter, the time, a series or an integral."""

    is_hidden = False

    def __repr__(self) -> str:
        # UFL orders constants by this text. With a fixed width, a form that is described
        # again after a remesh has the same signature, and is not compiled again.
        return f"Constant({self.ufl_shape}, {self.count():012d})"

    def __float__(self) -> float:
        raise InputError(NO_VALUE)

    def evaluate(self, *_: object) -> float:
        return float(self)


class _Unset(Symbol):
    """A control or a parameter. While the problem is described, it holds NaN, and hides that."""

    @property
    def value(self) -> Floats:
        if self.is_hidden:
            raise InputError(NO_VALUE)
        return super().value

    @value.setter
    def value(self, value: Floats) -> None:
        raise InputError(
            "A control or a parameter cannot be set through its symbol. Pass controls to the "
            "problem's methods, and set problem.parameters[name]."
        )


class Function(fem.Function):
    """A field's function. Its views and copies share the type, so that forms can refuse them."""

    is_field = is_filled = False

    def interpolate(self, *arguments: Any, **keywords: Any) -> None:
        super().interpolate(*arguments, **keywords)
        self.is_filled = True

    def sub(self, i: int) -> "Function":
        return _same_values(super().sub(i))

    def copy(self) -> "Function":
        return _same_values(super().copy())

    def collapse(self) -> "Function":
        return _same_values(super().collapse())


def _same_values(function: fem.Function) -> Function:
    return Function(function.function_space, function.x, function.name)


class Parameter(Variable):
    """Numbers that are the same all over the mesh, and on every rank."""

    def __init__(
        self, name: str, domain: Domain, shape: tuple[int, ...] = (), unset: bool = False
    ) -> None:
        super().__init__(name, int(np.prod(shape)))
        self.domain = domain
        self.symbol = (_Unset if unset else Symbol)(domain.mesh, np.zeros(shape))
        self._array = self.symbol.value.reshape(-1)
        if unset:
            self.set(np.full(self.zero.size, np.nan))
            self.symbol.is_hidden = True

    def _load(self, value: Floats) -> None:
        self._array[:] = value

    def like(self, name: str) -> "Parameter":
        return Parameter(name, self.domain, self.symbol.ufl_shape)


class Field(Variable):
    """A finite element function. It is zero outside `region`, if it has one."""

    def __init__(self, name: str, space: Space, region: Region | None = None) -> None:
        super().__init__(name, space.size)
        self.space, self.region = space, region
        self.symbol = _same_values(space.function(name))
        self.symbol.is_field = True
        self.test = ufl.TestFunction(self.symbol.function_space)
        self._array = self.symbol.x.array

    def _load(self, value: Floats) -> None:
        self._array[:] = value

    def like(self, name: str) -> "Field":
        return Field(name, self.space, self.region)


class Positions(Variable):
    """The positions of the nodes, as dofs of `space`. To set them moves the mesh.

    Attributes:
        rest: Where they were when the mesh was made.
        initial: Where they are before a run. That differs only if it goes on from a state.
    """

    def __init__(self, space: Space) -> None:
        super().__init__("the node positions", space.size)
        self.space, self.region = space, None
        domain = space.domain
        self.symbol = ufl.SpatialCoordinate(domain.mesh)
        self._points = domain.points
        self.dof_of_node = np.empty(len(self._points), dtype=np.int32)
        self.dof_of_node[domain.mesh.geometry.dofmaps[0]] = space.V.dofmap.list
        self.value = self.rest = self.initial = self.read()

    def read(self) -> Floats:
        """Where the mesh's nodes are."""
        return self._as_dofs(self._points)

    def of_nodes(self, points: Floats) -> Floats:
        """The value that would put the mesh's nodes at these points."""
        return self.space.shared(self._as_dofs(points))

    def _as_dofs(self, points: Floats) -> Floats:
        dofs = np.empty_like(points)
        dofs[self.dof_of_node] = points
        return dofs.ravel()

    def _load(self, value: Floats) -> None:
        self._points[:] = value.reshape(self._points.shape).take(self.dof_of_node, axis=0)

    def like(self, name: str) -> Field:
        return Field(name, self.space)
