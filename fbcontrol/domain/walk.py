"""Follow places from cell to cell, on straight simplices that move a little at a time."""

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.distribution import facets_by_cell
from fbcontrol.domain.quality import beyond
from fbcontrol.domain.spaces import Space

_CLEAR = 1e-6  # A place that is so far inside a cell, as a part of it, is in no other.
_MOST_STEPS = 12


class Walk:
    """Starts from the cells where the places were last. It stays among the given owned cells.

    Attributes:
        cells: The last cell of each place, or −1.
    """

    def __init__(self, space: Space, cells: Indices) -> None:
        self._nodes, dim = space.V.dofmap.list, space.domain.dim
        facets = facets_by_cell(space.domain.mesh)
        own = facets[cells, :: -1 if dim == 1 else 1]  # Each is now opposite its vertex.
        sums = np.bincount(own.ravel(), np.repeat(cells + 1, dim + 1)).astype(int)
        self._across = np.full(facets.shape, -1)
        self._across[cells] = sums[own] - cells[:, None] - 2
        self.cells = np.empty(0, dtype=int)

    def follow(self, x: Floats, places: Floats) -> tuple[Indices, Floats, Floats]:
        """Those that are clearly in a cell, with their reference points and inverse Jacobians."""
        if len(self.cells) != len(places):
            self.cells = np.full(len(places), -1)
        rows = known = np.flatnonzero(self.cells >= 0)
        for _ in range(_MOST_STEPS):
            cells = self.cells.take(rows)
            weights = _barycentric(self._offsets(x, cells, places.take(rows, axis=0)))
            ahead = self._across[cells, weights.argmin(axis=0)]
            goes_on = (weights.min(axis=0) < 0) & (ahead >= 0)
            if not len(rows := rows[goes_on]):
                break
            self.cells[rows] = ahead[goes_on]
        nodes = self._offsets(x, self.cells[known], places[known]).transpose(2, 1, 0)
        inverse = np.linalg.inv((nodes[:, 1:] - nodes[:, :1]).mT)
        X = -np.vecdot(inverse, nodes[:, :1])
        is_clear = beyond(X, is_simplex=True) < -_CLEAR
        return known[is_clear], X[is_clear], inverse[is_clear]

    def _offsets(self, x: Floats, cells: Indices, places: Floats) -> Floats:
        """From each place to the vertices of its cell: (axes, vertices, places)."""
        return (x.take(self._nodes.take(cells, axis=0).T, axis=0) - places).transpose(2, 0, 1)


def _barycentric(offsets: Floats) -> Floats:
    """The weight of each vertex: the share of the simplex that the place and the others span."""
    if len(offsets) == 2:  # Written out, since a walk takes many small steps.
        (a, b), (c, d) = offsets.take([1, 2, 0], axis=1), offsets.take([2, 0, 1], axis=1)
        volumes = a * d - b * c
    else:
        others = (np.delete(offsets, k, axis=1).T for k in range(len(offsets) + 1))
        volumes = np.array([(-1) ** k * np.linalg.det(own) for k, own in enumerate(others)])
    return volumes / volumes.sum(axis=0)
