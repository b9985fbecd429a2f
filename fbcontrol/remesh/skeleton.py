"""The facets that a remesh must keep: the outer boundary, named facets and interfaces."""

from dataclasses import dataclass

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.pieces import components
from fbcontrol.domain.quality import lagrange
from fbcontrol.files.mesh_data import MeshData

OUTSIDE = -1


@dataclass(frozen=True)
class Skeleton:
    """Facets that divide a mesh into parts: sets of cells that are connected without crossing one.

    Attributes:
        points: Node positions.
        facets: Rows of `points`: the vertices, then the middle node of a curved edge.
        sides: For each facet, the part that its normal points out of and the part, or OUTSIDE,
            that it points into.
        names: Whether each facet belongs to each named boundary, (facets, boundaries).
    """

    points: Floats
    facets: Indices
    sides: Indices
    names: np.ndarray

    @property
    def vertices(self) -> Indices:
        """The facets without their middle nodes."""
        return self.facets[:, : self.points.shape[1]]

    def kinds(self) -> Indices:
        """A number for each facet, shared by those with the same sides and names."""
        return number_rows(np.column_stack([self.sides, self.names]))


def number_rows(rows: np.ndarray) -> Indices:
    """Number the distinct rows from 0, in lexicographic order."""
    order = np.lexsort(rows.T[::-1])
    numbers = np.zeros(len(rows), dtype=int)
    numbers[order[1:]] = np.cumsum((rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    return numbers


def match_rows(rows: np.ndarray, table: np.ndarray) -> Indices:
    """For each row, an equal row of `table`, or -1."""
    numbers = number_rows(np.vstack([table, rows]))
    where = np.full(len(numbers), -1)
    where[numbers[: len(table)]] = np.arange(len(table))
    return where[numbers[len(table) :]]


def faces(simplices: Indices) -> Indices:
    """The sorted faces of k-vertex simplices. Row k * s + v is opposite vertex v of simplex s."""
    k = simplices.shape[1]
    local = [np.delete(np.arange(k), v) for v in range(k)]
    return np.sort(simplices[:, local].reshape(-1, k - 1), axis=1)


def twins(rows: Indices) -> Indices:
    """For each row, the other row that equals it, or -1 unless there is exactly one."""
    numbers = number_rows(rows)
    own = np.arange(len(rows))
    other = np.bincount(numbers, own).astype(int)[numbers] - own
    return np.where(np.bincount(numbers)[numbers] == 2, other, -1)


def memberships(mesh: MeshData, names: list[str]) -> np.ndarray:
    """Whether each cell is in the mesh (always) and in each named subdomain, (cells, 1 + names)."""
    rows = np.arange(len(mesh.cells))
    groups = [rows, *(mesh.subdomains.get(name, rows[:0]) for name in names)]
    return np.column_stack([np.isin(rows, group) for group in groups])


def subdomains_of(mesh: MeshData, labels: Indices) -> np.ndarray:
    """Whether the cells of each label lie in each named subdomain, (labels, subdomains)."""
    return memberships(mesh, list(mesh.subdomains))[np.unique(labels, return_index=True)[1], 1:]


def regions(mesh: MeshData) -> Indices:
    """A number for each cell, shared by those that lie in the same subdomains."""
    return number_rows(memberships(mesh, list(mesh.subdomains)))


@dataclass(frozen=True)
class Faces:
    """The facets of all cells, cell by cell, in Basix's order.

    Attributes:
        cell: The cell of each.
        neighbour: The cell across it, or OUTSIDE.
        nodes: Its nodes, vertices first.
        names: Whether it belongs to each named boundary.
        kept: Whether it is outer, named or between subdomains.
    """

    cell: Indices
    neighbour: Indices
    nodes: Indices
    names: np.ndarray
    kept: np.ndarray


def find_faces(mesh: MeshData, names: list[str]) -> Faces:
    """The facets of all cells of a mesh, and which of them lie on the named boundaries."""
    dim = mesh.points.shape[1]
    corners = lagrange(mesh.cell_type, 1).entity_closure_dofs[dim - 1]
    vertices = np.sort(mesh.cells[:, corners].reshape(-1, len(corners[0])), axis=1)
    twin = twins(vertices)
    cell = np.arange(len(vertices)) // len(corners)
    neighbour = np.where(twin < 0, OUTSIDE, cell[twin])
    named = np.zeros((len(vertices), len(names)), dtype=bool)
    for column, name in enumerate(names):
        group = np.sort(mesh.boundaries.get(name, vertices[:0]), axis=1)
        near = np.isin(vertices, group).all(axis=1)
        named[near, column] = match_rows(vertices[near], group) >= 0
    region = regions(mesh)
    kept = (twin < 0) | named.any(axis=1) | (region[cell] != region[neighbour])
    local = lagrange(mesh.cell_type, mesh.degree).entity_closure_dofs[dim - 1]
    return Faces(cell, neighbour, mesh.cells[:, local].reshape(len(cell), -1), named, kept)


def find_skeleton(mesh: MeshData) -> tuple[Skeleton, Indices]:
    """The skeleton of a mesh, and the part that each cell belongs to."""
    dim = mesh.points.shape[1]
    f = find_faces(mesh, list(mesh.boundaries))
    parts = components(len(mesh.cells), f.cell[~f.kept], f.neighbour[~f.kept])
    sides = np.column_stack([parts[f.cell], np.append(parts, OUTSIDE)[f.neighbour]])
    first = np.where(sides[:, 0] == sides[:, 1], f.cell > f.neighbour, sides[:, 0] > sides[:, 1])
    rows = np.flatnonzero(f.kept & first)
    facets = f.nodes[rows]
    opposite = mesh.points[mesh.cells[:, : dim + 1].ravel()[rows]]
    inward = np.linalg.det(mesh.points[facets[:, :dim]] - opposite[:, None]) < 0
    facets[inward, :2] = facets[inward, 1::-1]
    return Skeleton(mesh.points, facets, sides[rows], f.names[rows]), parts


class Budget:
    """The change of volume that each part can still take."""

    def __init__(self, limits: Floats) -> None:
        self._limits = limits.tolist()
        self._spent = [0.0] * len(limits)

    def spend(self, moves: list[tuple[list[int], float]], share: float = 1.0) -> bool:
        """Book the moves, unless they take a part further beyond `share` of its limit.

        Args:
            moves: The sides of a facet, and the volume that the first gains from the second.
            share: The fraction of the limits that these moves may use.
        """
        totals: dict[int, float] = {}
        for (inner, outer), volume in moves:
            totals[inner] = totals.get(inner, self._spent[inner]) + volume
            totals[outer] = totals.get(outer, self._spent[outer]) - volume
        totals.pop(OUTSIDE, None)
        for part, total in totals.items():
            limit = self._limits[part]
            if abs(total) > max(share * limit, abs(self._spent[part]) + 1e-9 * limit):
                return False
        for part, total in totals.items():
            self._spent[part] = total
        return True
