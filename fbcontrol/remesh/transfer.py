"""Linear maps of positions and fields from a mesh to another of nearly the same domain."""

from dataclasses import replace
from functools import cached_property

import basix
import numpy as np
from basix.finite_element import FiniteElement
from scipy.sparse import csr_array, diags_array, eye_array, kron
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial import KDTree

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.locate import Locator, axis_ends
from fbcontrol.domain.quality import lagrange
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.skeleton import find_faces, memberships, number_rows

_ROUND_OFF = 1e-12
_NEAR = 0.1  # After a cut, a field is extrapolated over no more than this share of a cell.


class Transfer:
    """Maps from an old mesh to a new one with the same named groups.

    A point is looked for in the old cells of its own subdomains, and is extrapolated from the
    nearest if it lies in none. A dof on a boundary or interface reads only old dofs on the same.
    If the new mesh `is_cut`, some of its points are far from their old region. Those take the
    value of the nearest place in it.
    """

    def __init__(self, old: MeshData, new: MeshData, is_cut: bool = False) -> None:
        self._old, self._new, self._is_cut = old, new, is_cut
        self._dim = old.points.shape[1]
        self._geometry = lagrange(old.cell_type, old.degree)
        inside = [memberships(mesh, list(old.subdomains)) for mesh in (old, new)]
        self._regions = np.split(number_rows(np.vstack(inside)), [len(old.cells)])
        self._locators: dict[int, tuple[Indices, Locator]] = {}
        self._located: dict[bytes, tuple[Indices, Floats]] = {}
        self._restricted: dict[tuple[bytes, bytes], Transfer] = {}

    def positions(self) -> csr_array:
        """The matrix W, with rows that sum to 1, for which W @ old.points is new.points."""
        old, new = self._old, self._new
        shape = len(new.points), len(old.points)
        return self._interpolation(self._geometry, old.cells, new.cells, shape)[0]

    def field(
        self,
        element: FiniteElement,
        old_dofs: Indices,
        new_dofs: Indices,
        conservative: bool,
        *,
        cells: tuple[Indices, Indices] | None = None,
        on_boundary: bool = False,
    ) -> "csr_array | Projection":
        """The map from the old dofs of a scalar field to the new ones, for use with `@`.

        Args:
            element: A scalar element of Lagrange type, continuous or not.
            old_dofs: The dofs of each old cell, in Basix's order and numbered without gaps.
            new_dofs: The same for the new cells.
            conservative: If false, interpolate. If true, interpolate on boundaries and interfaces
                only, and take the closest field in L² that has the same integral.
            cells: The old and the new cells of the subdomain that the field lives on. Other dofs
                are not read, and become 0.
            on_boundary: Whether it lives on a boundary, so that the dofs inside say nothing.
        """
        shape = int(new_dofs.max()) + 1, int(old_dofs.max()) + 1
        transfer = self
        if cells is not None:
            if not len(cells[1]):
                return csr_array(shape)
            transfer = self._restrict(*cells)
            old_dofs, new_dofs = old_dofs[cells[0]], new_dofs[cells[1]]
        W, fixed = transfer._interpolation(element, old_dofs, new_dofs, shape, on_boundary)
        free = np.setdiff1d(new_dofs, fixed)
        if not conservative or not len(free):
            return W

        degree = 2 * element.embedded_superdegree + 2
        X, weights = basix.make_quadrature(self._geometry.cell_type, degree)
        rows = np.arange(len(new_dofs)).repeat(len(X))
        new_values = evaluation(element, new_dofs[rows], np.tile(X, (len(new_dofs), 1)), shape[0])
        found, old_X = transfer._locate(X)
        old_values = evaluation(element, old_dofs[found], old_X, shape[1])
        gradients = self._geometry.tabulate(1, X)[1:, :, :, 0].transpose(1, 0, 2)
        J = gradients @ transfer._new.points[transfer._new.cells][:, None]
        dx = (np.abs(np.linalg.det(J)) * weights).ravel()
        return Projection(old_values, new_values, dx, W, free)

    def _restrict(self, old_cells: Indices, new_cells: Indices) -> "Transfer":
        key = old_cells.tobytes(), new_cells.tobytes()
        if key not in self._restricted:
            meshes = _submesh(self._old, old_cells), _submesh(self._new, new_cells)
            self._restricted[key] = Transfer(*meshes, self._is_cut)
        return self._restricted[key]

    def _map(self, mesh: MeshData, X: Floats) -> Floats:
        """The positions of reference points in all cells, (cells, points, axes)."""
        return self._geometry.tabulate(0, X)[0, :, :, 0] @ mesh.points[mesh.cells]

    def _locator(self, region: int) -> tuple[Indices, Locator]:
        if region not in self._locators:
            same = self._regions[0] == region
            rows = np.flatnonzero(same) if same.any() else np.arange(len(same))
            nodes = self._old.points[self._old.cells[rows]]
            self._locators[region] = rows, Locator(nodes, self._dim)
        return self._locators[region]

    def _locate(self, X: Floats) -> tuple[Indices, Floats]:
        """The old cells and coordinates of the reference points X of all new cells."""
        if (key := X.tobytes()) in self._located:
            return self._located[key]
        x = self._map(self._new, X).reshape(-1, self._dim)
        middle = self._geometry.points.mean(axis=0)
        # A point on a jump of the old field is read from the side of its own cell.
        nudged = self._map(self._new, X + 1e-7 * (middle - X)).reshape(x.shape)
        regions = self._regions[1].repeat(len(X))
        cells, old_X = np.empty(len(x), dtype=int), np.empty_like(x)
        for region in np.unique(regions):
            rows, locator = self._locator(region)
            here = regions == region
            found = locator.find(nudged[here])
            own = locator.coordinates(found, x[here])
            if self._is_cut:
                nearest = locator.nearest(found, x[here])
                own = np.where(np.abs(own - nearest).max(axis=1)[:, None] > _NEAR, nearest, own)
            cells[here], old_X[here] = rows[found], own
        self._located[key] = cells, old_X
        return cells, old_X

    @cached_property
    def _boundaries(self) -> list[tuple[Indices, Indices, Locator]]:
        """The old and new faces of each kind of boundary or interface, the most named first."""
        tables = [find_faces(mesh, list(self._old.boundaries)) for mesh in (self._old, self._new)]
        kinds = []
        for f, regions in zip(tables, self._regions, strict=True):
            sides = regions[f.cell], np.append(regions, -1)[f.neighbour]
            kinds.append(np.column_stack([-f.names.sum(axis=1), f.names, *sides])[f.kept])
        old_kind, new_kind = np.split(number_rows(np.vstack(kinds)), [len(kinds[0])])
        old_rows, new_rows = (np.flatnonzero(f.kept) for f in tables)
        boundaries = []
        for kind in np.intersect1d(old_kind, new_kind):
            rows = old_rows[old_kind == kind]
            locator = Locator(self._old.points[tables[0].nodes[rows]], self._dim - 1)
            boundaries.append((rows, new_rows[new_kind == kind], locator))
        return boundaries

    def _interpolation(
        self,
        element: FiniteElement,
        old_dofs: Indices,
        new_dofs: Indices,
        shape: tuple[int, int],
        on_boundary: bool = False,
    ) -> tuple[csr_array, Indices]:
        """The interpolation matrix, and the new dofs on boundaries and interfaces."""
        cells, X = self._locate(element.points)
        samples = evaluation(element, old_dofs[cells], X, shape[1])
        functionals = kron(eye_array(len(new_dofs)), csr_array(element.interpolation_matrix), "csr")
        reach = 1.0 if self._is_cut and not on_boundary else np.inf
        W, fixed = self._boundary_interpolation(element, old_dofs, new_dofs, shape, reach)
        dofs, first = np.unique(new_dofs, return_index=True)
        inner = ~np.isin(dofs, fixed)
        return W + _scatter(dofs[inner], shape[0]) @ functionals[first[inner]] @ samples, fixed

    def _boundary_interpolation(
        self,
        element: FiniteElement,
        old_dofs: Indices,
        new_dofs: Indices,
        shape: tuple[int, int],
        reach: float,
    ) -> tuple[csr_array, Indices]:
        """For the dofs that have an old facet of their kind within so many of its sizes."""
        W, fixed = csr_array(shape), np.empty(0, dtype=int)
        local = np.array(element.entity_closure_dofs[self._dim - 1])
        if not local.size or self._dim == 1:
            return W, fixed
        reference = element.interpolation_matrix @ element.points
        old_x, new_x = np.zeros((shape[1], self._dim)), np.zeros((shape[0], self._dim))
        old_x[old_dofs] = self._map(self._old, reference)
        new_x[new_dofs] = self._map(self._new, reference)
        old_faces, new_faces = (
            d[:, local].reshape(-1, local.shape[1]) for d in (old_dofs, new_dofs)
        )
        cell_type = self._geometry.cell_type
        corners = basix.geometry(cell_type)[basix.topology(cell_type)[self._dim - 1]]
        facet = basix.geometry(basix.cell.subentity_types(cell_type)[self._dim - 1][0])
        edges = corners[:, axis_ends(facet)] - corners[:, :1]

        for old_rows, new_rows, locator in self._boundaries:
            dofs = np.setdiff1d(new_faces[new_rows], fixed)
            if len(dofs) and reach < np.inf:
                dofs = dofs[locator.is_near(new_x[dofs], reach)]
            if not len(dofs):
                continue
            found = locator.find(new_x[dofs])
            cells, face = np.divmod(old_rows[found], len(corners))
            s = locator.nearest(found, new_x[dofs])
            X = corners[face, 0] + np.einsum("pv,pva->pa", s, edges[face])
            values = evaluation(element, old_dofs[cells], X, shape[1])
            values += _linear_correction(values, old_x, new_x[dofs], np.unique(old_faces[old_rows]))
            W, fixed = W + _scatter(dofs, shape[0]) @ values, np.append(fixed, dofs)
        return W, fixed


def _submesh(mesh: MeshData, cells: Indices) -> MeshData:
    groups: dict[str, Indices] = {
        name: np.flatnonzero(np.isin(cells, rows)) for name, rows in mesh.subdomains.items()
    }
    return replace(mesh, cells=mesh.cells[cells], subdomains=groups)


def _matrix(weights: Floats, columns: Indices, width: int) -> csr_array:
    rows, k = np.nonzero(np.abs(weights) > _ROUND_OFF)
    return csr_array((weights[rows, k], (rows, columns[rows, k])), shape=(len(weights), width))


def _scatter(rows: Indices, height: int) -> csr_array:
    return _matrix(np.ones((len(rows), 1)), rows[:, None], height).T.tocsr()


def evaluation(element: FiniteElement, dofs: Indices, X: Floats, width: int) -> csr_array:
    """The map from all dofs to the values at points, each with its cell's dofs and coordinates."""
    return _matrix(element.tabulate(0, X)[0, :, :, 0], dofs, width)


def _linear_correction(W: csr_array, old_x: Floats, new_x: Floats, sources: Indices) -> csr_array:
    """Weights on nearby sources that make W exact for linear functions.

    A dof on a merged edge lies just off the old boundary, whose own bend then spans the gap.
    """
    count = min(len(sources), 4 * old_x.shape[1] - 2)
    near = sources[KDTree(old_x[sources]).query(new_x, count)[1]]
    offsets = old_x[near] - old_x[near].mean(axis=1, keepdims=True)
    weights = np.einsum("pa,pak->pk", new_x - W @ old_x, np.linalg.pinv(offsets, rcond=1e-5))
    weights -= weights.mean(axis=1, keepdims=True)
    total = np.abs(weights).sum(axis=1)
    weights[(total < 100 * _ROUND_OFF) | (total > 4)] = 0
    return _matrix(weights, near, len(old_x))


class Projection:
    """W, plus the change of the free dofs that minimises the L² error and restores the integral."""

    def __init__(
        self, old_values: csr_array, new_values: csr_array, dx: Floats, W: csr_array, free: Indices
    ) -> None:
        error, basis = old_values - new_values @ W, new_values[:, free]
        tests = basis.T @ diags_array(dx)
        self._W, self._free, self._mass = W, free, (tests @ basis).tocsc()
        self._load, self._lost, self._integrals = tests @ error, dx @ error, dx @ basis
        one = self._factors.solve(self._integrals)
        self._one = one / (self._integrals @ one)

    @cached_property
    def _factors(self) -> SuperLU:
        return splu(self._mass, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    def __matmul__(self, u: Floats) -> Floats:
        change, result = self._factors.solve(self._load @ u), self._W @ u
        result[self._free] += change + self._one * (self._lost @ u - self._integrals @ change)
        return result

    def __rmatmul__(self, v: Floats) -> Floats:
        inner = v[self._free]
        mean = self._one @ inner
        weights = self._factors.solve(inner - mean * self._integrals, "T")
        return v @ self._W + weights @ self._load + mean * self._lost

    __array_ufunc__ = None  # So that an array leaves `v @ projection` to this class.
