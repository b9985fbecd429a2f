"""A finite element function on another mesh, as a function of space."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from fbcontrol.arrays import Floats
from fbcontrol.domain.locate import Locator
from fbcontrol.domain.quality import beyond, lagrange
from fbcontrol.domain.sites import basis
from fbcontrol.domain.spaces import Coefficients, components_of, is_plain
from fbcontrol.errors import InputError


class ForeignFunction:
    """A copy of a function and its mesh, whole on each rank.

    Attributes:
        shape: That of the value at one point.
        arrays: What it is made of.
    """

    def __init__(self, function: fem.Function, dim: int) -> None:
        V, self.shape = function.function_space, function.ufl_shape
        mesh, self._components = V.mesh, components_of(V)
        degree = mesh.geometry.cmaps[0].degree
        is_readable = all(is_plain(part.element) for part in self._components)
        if not is_readable or len(self._components) != np.prod(self.shape):
            raise InputError("m.data needs a function of Lagrange or DG elements. Interpolate it.")
        if (mesh.topology.dim, mesh.geometry.dim) != (dim, dim) or degree > 2:
            raise InputError(f"m.data needs a function on a {dim}D mesh of degree 1 or 2.")
        owned = mesh.topology.index_map(dim).size_local
        own = (
            mesh.topology.original_cell_index[:owned],
            mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], :dim],
            Coefficients(V, function.x.array).by_cell()[:owned],
        )
        numbers, nodes, dofs = map(np.concatenate, zip(*mesh.comm.allgather(own), strict=True))
        self._nodes, self._dofs = self.arrays = [a[np.argsort(numbers)] for a in (nodes, dofs)]
        if not np.isfinite(dofs).all():
            raise InputError("The function of m.data holds NaN, or is infinite.")
        self._map = lagrange(mesh.topology.cell_name(), degree)
        self._is_simplex = mesh.ufl_cell().is_simplex

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._nodes, self._nodes.shape[2])

    def evaluate(self, x: Floats, order: int, entry: int) -> tuple[Floats, Floats]:
        """The derivatives of one order, and by how many cells each point lies beyond the mesh."""
        dim, part = x.shape[1], self._components[entry]
        if not len(x):
            return np.zeros((0, *[dim] * order)), np.zeros(0)
        cells = self._locator.find(x)
        X = self._locator.coordinates(cells, x)
        dofs, nodes = self._dofs[cells][:, None, part.columns], self._nodes[cells]
        values = np.vecdot(basis(part.element, X, min(order, 1)), dofs)
        if order:
            inverse = np.linalg.inv(basis(self._map, X, 1) @ nodes)
            values = np.vecdot(inverse, values[:, None])
        if order == 2:
            bending = np.vecdot(basis(self._map, X, 2) @ nodes, values[:, None])
            second = np.vecdot(basis(part.element, X, 2), dofs) - bending
            values = inverse @ second.reshape(-1, dim, dim) @ inverse.mT
        return values.reshape(len(x), *[dim] * order), beyond(X, self._is_simplex)
