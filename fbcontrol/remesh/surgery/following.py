"""How the nodes of a new mesh follow a displacement of the old one, even beyond that."""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.locate import Locator
from fbcontrol.domain.quality import lagrange
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.transfer import evaluation


class Neighbours:
    """Extends values over a mesh, so that each node has the mean of its neighbours.

    The middle of an edge has the edge's ends for neighbours. A node on a wall has only those on
    walls, and any other on a front only those on fronts.

    Args:
        mesh: Of intervals or triangles.
        walls: The nodes of each facet of a wall.
        fronts: The same for fronts.
    """

    def __init__(self, mesh: MeshData, walls: Indices, fronts: Indices) -> None:
        self._count, dim = len(mesh.points), mesh.points.shape[1]
        local = lagrange(mesh.cell_type, mesh.degree).entity_closure_dofs[1]
        links = self._along(mesh.cells[:, local].reshape(-1, len(local[0])))
        for facets in (fronts, walls):
            others = diags_array(1.0 * ~np.isin(np.arange(self._count), facets))
            links = others @ links + (self._along(facets) if dim == 2 else 0)
        # A group of nodes that no known one is linked to gets 0.
        self._means = csr_array(diags_array(1 / (links.sum(axis=1) + 1e-9)) @ links)

    def _along(self, edges: Indices) -> csr_array:
        pairs = [(0, 1), (1, 0), (2, 0), (2, 1)][: 2 * edges.shape[1] - 2]
        rows, columns = edges[:, pairs].reshape(-1, 2).T
        return csr_array((np.ones(len(rows)), (rows, columns)), shape=(self._count,) * 2)

    def extended(self, values: Floats, unknown: Indices) -> Floats:
        """The values, a row for each node, with new ones at some nodes."""
        values, rows = values.copy(), self._means[unknown]
        values[unknown] = 0
        if len(unknown) and values.size:
            system = (eye_array(len(unknown)) - rows[:, unknown]).tocsc()
            values[unknown] = splu(system).solve(rows @ values)
        return values

    def extended_map(self, weights: csr_array, unknown: Indices) -> csr_array:
        """The same for the rows of a sparse matrix."""
        known = diags_array(1.0 * ~np.isin(np.arange(self._count), unknown)) @ weights
        rim = np.setdiff1d(self._means[unknown].indices, unknown)
        units = np.zeros((self._count, len(rim)))
        units[rim, np.arange(len(rim))] = 1
        shares = self.extended(units, unknown) - units
        return csr_array(known + csr_array(shares) @ known[rim])


def follow(old: MeshData, new: MeshData, neighbours: Neighbours, slack: float) -> csr_array:
    """Interpolation at the new nodes, extended to those that are over `slack` from the old mesh."""
    locator = Locator(old.points[old.cells], old.points.shape[1])
    cells = locator.find(new.points)
    X = locator.nearest(cells, new.points)
    weights = evaluation(lagrange(old.cell_type, old.degree), old.cells[cells], X, len(old.points))
    gaps = np.linalg.norm(weights @ old.points - new.points, axis=1)
    return neighbours.extended_map(weights, np.flatnonzero(gaps > slack))
