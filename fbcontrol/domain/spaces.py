"""Function spaces seen as arrays of dofs: where the dofs lie, and which rank owns them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem, la
from mpi4py import MPI
from numpy.typing import NDArray

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.distribution import facets_by_cell
from fbcontrol.domain.domain import Domain, Region
from fbcontrol.errors import InputError

type Element = Any
"""A `basix.ufl` element, or DOLFINx's shorthand `(family, degree[, shape])`."""

type Mask = NDArray[np.bool_]

_MAX_DEGREE, _MAX_COMPONENTS = 20, 10_000


def as_element(element: Element, domain: Domain) -> Element:
    """The `basix.ufl` element for a shorthand. The family "Real" is one number for the mesh."""
    if not isinstance(element, tuple):
        if getattr(element, "cell", None) != domain.mesh.ufl_cell():
            raise InputError(
                f"{element!r} is no element on {domain.cell_type} cells. "
                'Give ("Lagrange", 1), or a basix.ufl element on m.mesh.basix_cell().'
            )
        return element
    try:
        given = fem.ElementMetaData(*element)
        if given.degree > _MAX_DEGREE or math.prod(given.shape or ()) > _MAX_COMPONENTS:
            raise ValueError(
                f"the degree is at most {_MAX_DEGREE}, and the components {_MAX_COMPONENTS:,}."
            )
        if given.family == "Real":
            return basix.ufl.real_element(domain.cell_type, given.shape or ())
        return basix.ufl.element(
            given.family, domain.cell_type, given.degree, shape=given.shape, symmetry=given.symmetry
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{element!r} is no element on {domain.cell_type} cells: {error}"
        ) from None


@dataclass(frozen=True)
class Component:
    """An element that has no sub-elements, and its columns among a cell's dofs."""

    element: Element
    columns: Indices


def _components(element: Element, columns: Indices) -> list[Component]:
    if element.is_mixed:
        ends = np.cumsum([sub.dim for sub in element.sub_elements])
        parts = zip(element.sub_elements, np.split(columns, ends[:-1]), strict=True)
        return [leaf for sub, part in parts for leaf in _components(sub, part)]
    if not element.sub_elements:
        return [Component(element, columns)]
    size = element.block_size
    return [Component(element.sub_elements[0], columns[k::size]) for k in range(size)]


def components_of(V: fem.FunctionSpace) -> list[Component]:
    """The scalar parts of a space's element, in the order of its value's entries."""
    return _components(V.ufl_element(), np.arange(V.dofmap.list.shape[1] * V.dofmap.bs))


def is_plain(element: Element) -> bool:
    """Whether a scalar element's functions are its reference basis times the dofs, in any cell."""
    if element.is_real or element.is_quadrature or not element.pullback.is_identity:
        return False
    return bool(element.basix_element.dof_transformations_are_permutations)


class Space:
    """A function space. Its arrays hold a rank's owned dofs, then its ghosts."""

    def __init__(self, domain: Domain, element: Element) -> None:
        self.domain, self.element = domain, element
        self.V = fem.functionspace(domain.mesh, element)
        self._work = fem.Function(self.V)
        self.size: int = self._work.x.array.size
        self.owned: int = self.V.dofmap.index_map.size_local * self.V.dofmap.index_map_bs

    def function(self, name: str) -> fem.Function:
        """A zero function. Its space is a clone, so that its test function is its own."""
        # A copied vector shares its MPI communicators, of which there are only so many.
        function = fem.Function(self.V.clone(), self._work.copy().x, name)
        function.x.array[:] = 0
        return function

    def shared(self, values: Floats) -> Floats:
        """`values` with each ghost taken from its owner."""
        if self.domain.comm.size == 1:
            return values
        self._work.x.array[:] = values
        self._work.x.scatter_forward()
        return self._work.x.array.copy()

    def summed(self, parts: Floats) -> Floats:
        """The ranks' contributions added up in the owned entries."""
        if self.domain.comm.size == 1:
            return parts
        self._work.x.array[:] = parts
        self._work.x.scatter_reverse(la.InsertMode.add)
        return self._work.x.array.copy()

    @cached_property
    def components(self) -> list[Component]:
        """The scalar parts of the element, in the order of its value's entries."""
        return components_of(self.V)

    def cell_dofs(self, component: Component) -> Indices:
        """A component's dofs in each local cell."""
        block = self.V.dofmap.bs
        return self.V.dofmap.list[:, component.columns // block] * block + component.columns % block

    def values_of(self, function: fem.Function) -> Floats:
        """The array of a function of this element on these cells, whatever its own numbering."""
        return self.from_cells(Coefficients(function.function_space, function.x.array).by_cell())

    def from_cells(self, rows: Floats) -> Floats:
        """The array that has a row of values for the dofs of each local cell."""
        values = np.zeros(self.size)
        values[_unrolled(self.V)] = rows.ravel()
        return self.shared(values)

    def global_dofs(self) -> Indices:
        """The number of each local dof across ranks."""
        index_map, block = self.V.dofmap.index_map, self.V.dofmap.index_map_bs
        nodes = index_map.local_to_global(np.arange(self.size // block, dtype=np.int32))
        return (nodes[:, None] * block + np.arange(block)).ravel()

    def mask(self, region: Region | None, components: list[Component] | None = None) -> Mask:
        """Which dofs lie in a subdomain or on a boundary. None is the whole mesh."""
        if region is not None and not self.domain.is_subdomain(region):
            return self.facet_mask(self.domain.facets(region), components)
        cells = slice(None) if region is None else self.domain.cells(region)
        return self._marked([self.cell_dofs(c)[cells] for c in components or self.components])

    def sides(self, facets: Indices) -> tuple[Indices, Indices]:
        """A cell of each facet, and which of that cell's facets it is."""
        topology, dim = self.domain.mesh.topology, self.domain.dim
        to_cells = topology.connectivity(dim - 1, dim)
        cells = to_cells.array[to_cells.offsets[facets]]
        own = facets_by_cell(self.domain.mesh)[cells]
        return cells, np.argmax(own == facets[:, None], axis=1)

    def facet_dofs(self, facets: Indices, component: Component) -> Indices:
        """A component's dofs on each of `facets`."""
        cells, sides = self.sides(facets)
        closure = np.array(component.element.entity_closure_dofs[self.domain.dim - 1], dtype=int)
        return self.cell_dofs(component)[cells[:, None], closure[sides]]

    def facet_mask(self, facets: Indices, components: list[Component] | None = None) -> Mask:
        """Which dofs lie on `facets`."""
        return self._marked([self.facet_dofs(facets, c) for c in components or self.components])

    def _marked(self, dofs: list[Indices]) -> Mask:
        marks = np.zeros(self.size)
        for part in dofs:
            marks[part] = 1
        return self.shared(self.summed(marks)) > 0


def _unrolled(V: fem.FunctionSpace) -> Indices:
    return (V.dofmap.list[:, :, None] * V.dofmap.bs + np.arange(V.dofmap.bs)).ravel()


@dataclass(frozen=True)
class Coefficients:
    """The values of a function, without the cost of a `fem.Function`."""

    V: fem.FunctionSpace
    values: Floats

    @property
    def element(self) -> Element:
        """The element of the space."""
        return self.V.ufl_element()

    def by_cell(self) -> Floats:
        """A row for each local cell, which does not depend on how the dofs are numbered."""
        size = self.V.dofmap.list.shape[1] * self.V.dofmap.bs
        return self.values[_unrolled(self.V)].reshape(-1, size)


def function_on(domain: Domain, function: fem.Function) -> fem.Function:
    """A copy of a function, on a twin of its own domain."""
    V = function.function_space._cpp_object
    moved = type(V)(domain.mesh._cpp_object, V.element, V.dofmap)
    space = fem.FunctionSpace(domain.mesh, function.ufl_element(), moved)
    return fem.Function(space, function.copy().x, function.name)


@dataclass(frozen=True)
class Numbering:
    """Some dofs of a distributed array, as one array that is the same on every rank.

    Attributes:
        local: The dofs that this rank holds, the owned ones first.
        index: Their places in the common array.
        owned: How many of them this rank owns.
        size: The length of the common array.
        local_size: The length of this rank's array.
    """

    comm: MPI.Comm
    local: Indices
    index: Indices
    owned: int
    size: int
    local_size: int

    @classmethod
    def replicated(cls, comm: MPI.Comm, size: int) -> "Numbering":
        """For an array that every rank holds whole. Rank 0 counts as its owner."""
        every = np.arange(size)
        return cls(comm, every, every, size if comm.rank == 0 else 0, size, size)

    def spread(self, common: Floats, ghosts: bool = True) -> Floats:
        """The local array. Without ghosts, this is the transpose of `collect`."""
        held = slice(None if ghosts else self.owned)
        values = np.zeros(self.local_size)
        values[self.local[held]] = common[self.index[held]]
        return values

    def share(self, parts: Floats) -> Floats:
        """The transpose of `spread`, still to be summed over the ranks."""
        return np.bincount(self.index, parts[self.local], self.size).astype(float, copy=False)

    def collect(self, values: Floats) -> Floats:
        """The common array. Any further axes are kept."""
        common = np.zeros((self.size, *values.shape[1:]))
        common[self.index[: self.owned]] = values[self.local[: self.owned]]
        self.comm.Allreduce(MPI.IN_PLACE, common)
        return common


def number_by_position(space: Space, mask: Mask) -> tuple[Numbering, Floats]:
    """Number the masked dofs by x, then y, then z, whatever the partition; give their positions."""
    domain, block = space.domain, space.V.dofmap.index_map_bs
    points = space.V.tabulate_dof_coordinates()[:, : domain.dim]
    keys = points
    if space.element.discontinuous:  # Dofs that coincide are told apart by their cells.
        middles = np.empty_like(points)
        middles[space.V.dofmap.list] = points[space.V.dofmap.list].mean(axis=1, keepdims=True)
        keys = np.hstack([points, middles])
    nodes = np.flatnonzero(mask[::block])
    owned = nodes[nodes < space.owned // block]
    parts = domain.comm.allgather(keys[owned])
    every = np.concatenate(parts)
    # An irrational grid, so that round-off does not decide between equal coordinates.
    grid = np.floor(every / (np.pi * 1e-10 * (np.abs(every).max(initial=0) or 1)) + np.euler_gamma)
    order = np.lexsort(grid.T[::-1])
    first = sum(len(part) for part in parts[: domain.comm.rank])
    places = np.zeros((len(points), block))
    places[owned] = np.argsort(order)[first : first + len(owned), None] * block + np.arange(block)
    local = np.flatnonzero(mask)
    index = space.shared(places.ravel())[local].astype(int)
    numbering = Numbering(
        domain.comm, local, index, len(owned) * block, len(every) * block, space.size
    )
    return numbering, every[order, : domain.dim]
