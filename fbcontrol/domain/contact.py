"""Find where parts of a mesh touch or overlap without sharing their nodes.

In a sound mesh, a point of the outer boundary lies in no cells but those that it belongs to.
"""

from collections.abc import Iterator

import basix
import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.crossing import find_crossing
from fbcontrol.domain.quality import beyond, lagrange
from fbcontrol.errors import position
from fbcontrol.files.blocks import cell_facets, first_copies
from fbcontrol.files.mesh_data import MeshData

_TOLERANCE = 1e-6  # A point this near to a cell, relative to the cell's size, touches it.
_NEWTON_STEPS = 8
_BATCH = 5000


def unglued(place: Floats) -> str:
    """What to tell a user of a contact."""
    return (
        f"parts of the mesh touch or overlap near {position(place)} without being glued, so "
        "nothing passes between them, and an overlap counts twice. In gmsh, join them with "
        "BooleanFragments or Coherence."
    )


def find_contact(mesh: MeshData, outer: Indices | None = None) -> Floats | None:
    """A position where cells meet that are not joined there, or None.

    Args:
        mesh: A whole mesh, or some of its cells.
        outer: For some cells, which of their facets, counted cell by cell, are outer ones.
    """
    corners = mesh.cells[:, : lagrange(mesh.cell_type, 1).dim]
    facets = cell_facets(corners, mesh.cell_type)
    if outer is None:
        outer = np.flatnonzero(np.bincount(first_copies(facets)) == 1)
    parts = first_cells(corners)
    boxes = _Boxes(*_bounds(mesh))
    for places, nodes in _probes(mesh, facets, outer, parts):
        for start in range(0, len(places), _BATCH):
            probe, cell = boxes.around(places[start : start + _BATCH])
            probe += start
            foreign = ~(nodes[probe, :, None] == corners[cell, None]).any(axis=2).all(axis=1)
            if len(found := _inside(mesh, cell[foreign], places[probe[foreign]])) > 0:
                return found[0]
    # Slender parts can cross between the probes.
    return find_crossing(mesh.points, facets[outer]) if len(parts) > 1 else None


def first_cells(corners: Indices) -> Indices:
    """One cell of each connected part."""
    root = np.arange(corners.max() + 1)
    while ((roots := root[corners]) != roots[:, :1]).any():
        np.minimum.at(root, roots.ravel(), roots.min(axis=1).repeat(corners.shape[1]))
        while (root[root] != root).any():
            root = root[root]
    return np.unique(roots[:, 0], return_index=True)[1]


def _probes(
    mesh: MeshData, facets: Indices, outer: Indices, parts: Indices
) -> Iterator[tuple[Floats, Indices]]:
    """Positions, each with the vertices that a cell must have for it to belong to that cell.

    They are the middles of outer facets, their vertices, and the middle of a cell of each part:
    two layers of cells within one border have no outer facets.
    """
    element = lagrange(mesh.cell_type, mesh.degree)
    vertices = basix.geometry(element.cell_type)
    middles = vertices[np.array(basix.topology(element.cell_type)[-2])].mean(axis=1)
    weights = element.tabulate(0, middles)[0, :, :, 0]
    cell, side = np.divmod(outer, len(middles))
    yield np.einsum("pn,pna->pa", weights[side], mesh.points[mesh.cells[cell]]), facets[outer]
    rim = np.unique(facets[outer])
    yield mesh.points[rim], rim[:, None]
    weights = element.tabulate(0, vertices.mean(axis=0, keepdims=True))[0, 0, :, 0]
    yield weights @ mesh.points[mesh.cells[parts]], mesh.cells[parts, : len(vertices)]


def _bounds(mesh: MeshData) -> tuple[Floats, Floats]:
    """The lowest and the highest corner of a box around each cell, (axes, cells)."""
    straight = lagrange(mesh.cell_type, 1)
    weights = straight.tabulate(0, lagrange(mesh.cell_type, mesh.degree).points)[0, :, :, 0]
    nodes = mesh.points.T[:, mesh.cells.T]
    corners, others = nodes[:, : straight.dim], nodes[:, straight.dim :]
    low, high = corners.min(axis=1), corners.max(axis=1)
    bulge = np.abs(others - weights[straight.dim :] @ corners).max(axis=1, initial=0)
    margin = 2 * bulge + _TOLERANCE * (high - low)
    return low - margin, high + margin


class _Boxes:
    """A binary tree of boxes, in which neighbours along a Z-shaped curve share a parent."""

    def __init__(self, low: Floats, high: Floats) -> None:
        centres = low + high
        centres -= centres.min(axis=1, keepdims=True)
        grid = (centres / (centres.max() or 1) * (2**20 - 1)).astype(np.int64)
        code = np.zeros(low.shape[1], np.int64)
        for bit in reversed(range(20)):
            for row in grid:
                code = 2 * code + (row >> bit & 1)
        self._order = np.argsort(code)
        self._levels = [(low[:, self._order], high[:, self._order])]
        while (count := self._levels[-1][0].shape[1]) > 1:
            (low, high), pairs = self._levels[-1], np.arange(0, count, 2)
            self._levels.append(
                (np.minimum.reduceat(low, pairs, axis=1), np.maximum.reduceat(high, pairs, axis=1))
            )

    def around(self, points: Floats) -> tuple[Indices, Indices]:
        """The pairs of a point and a box that holds it."""
        point, box = np.arange(len(points)), np.zeros(len(points), int)
        for low, high in reversed(self._levels):
            point, box = np.tile(point, 2), np.append(2 * box, 2 * box + 1)
            point, box = point[box < low.shape[1]], box[box < low.shape[1]]
            for x, least, most in zip(points.T, low, high, strict=True):
                holds = (least[box] <= x[point]) & (x[point] <= most[box])
                point, box = point[holds], box[holds]
        return point, self._order[box]


def _inside(mesh: MeshData, cells: Indices, points: Floats) -> Floats:
    """Those of the points that lie in the cell given for each, or on its surface."""
    element = lagrange(mesh.cell_type, mesh.degree)
    vertices = basix.geometry(element.cell_type)
    simplex = len(vertices) == points.shape[1] + 1
    offsets = mesh.points[mesh.cells[cells]] - points[:, None]
    X = np.tile(vertices.mean(axis=0), (len(cells), 1))
    for _ in range(_NEWTON_STEPS):
        if len(X) == 0:
            break
        table = element.tabulate(1, X)[..., 0].transpose(1, 0, 2) @ offsets
        regular = np.linalg.det(table[:, 1:]) != 0
        table, X, offsets, points = table[regular], X[regular], offsets[regular], points[regular]
        step = np.linalg.solve(table[:, 1:].mT, table[:, 0, :, None])[..., 0]
        X, change = X - step, np.abs(step).max(axis=1)
        gaps = beyond(X, simplex)
        if (found := np.maximum(gaps, change) < _TOLERANCE).any():
            return points[found]
        hopeful = gaps < _TOLERANCE + 3 * change
        X, offsets, points = X[hopeful].clip(-1, 2), offsets[hopeful], points[hopeful]
    return points[:0]
