"""Where places lie in the mesh as it stands, and where lines cross one of its boundaries.

Both solve x(X₀ + E z) − D z = p for z in some cell, with x the cell's map. For a place p, z is the
reference point itself. For a line through p, all but the last entry of z lie along a facet, and the
last is the distance along the line, whose direction is the last column of D.

What a search finds does not depend on the one before, so a step that is run again is the same.
"""

from dataclasses import dataclass, field
from functools import cache
from itertools import product

import basix
import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.domain import Region
from fbcontrol.domain.quality import beyond
from fbcontrol.domain.spaces import Element, Mask, Space
from fbcontrol.domain.walk import Walk

ON_EDGE = 1e-9
"""So far beyond a cell, as a part of it, a point is still in it."""

_NEWTON_STEPS = 10


@cache
def _derivative_rows(dim: int, order: int) -> list[int]:
    counts = (np.bincount(axes, minlength=dim) for axes in product(range(dim), repeat=order))
    return [basix.index(*own.tolist()) for own in counts] if order else [0]


def basis(element: Element, X: Floats, order: int) -> Floats:
    """A scalar element's reference derivatives of one order: (points, dim ** order, dofs)."""
    if not len(X):
        return np.zeros((0, X.shape[1] ** order, element.dim))
    table = element.tabulate(order, np.ascontiguousarray(X))
    return (
        table[_derivative_rows(X.shape[1], order)].reshape(-1, len(X), element.dim).swapaxes(0, 1)
    )


@dataclass(frozen=True)
class Sites:
    """The places or lines that fall to this rank, as plain data.

    Attributes:
        rows: Which they are.
        cells: The cell of each.
        X: The reference point.
        distance: That along the line.
        E: How X follows z: for each, or one for all.
        inverse: How z follows a shift of the place against the mesh.
        found: For all places, whether any rank has them.
    """

    rows: Indices
    cells: Indices
    X: Floats
    distance: Floats
    E: Floats
    inverse: Floats
    found: Mask
    _tables: dict[tuple[int, int], Floats] = field(default_factory=dict)

    def basis(self, element: Element, order: int) -> Floats:
        """`basis` at the sites. It is kept for the later sweeps."""
        if (key := (hash(element), order)) not in self._tables:
            self._tables[key] = basis(element, self.X, order)
        return self._tables[key]


class Search:
    """Looks among the cells of a subdomain, or with a direction among the facets of a boundary.

    Args:
        space: That of the node positions.
        region: None for all cells, or for the outer boundary.
        direction: The unit vector of the lines.
        slack: A place that no cell holds may lie beyond one by this part of it.
    """

    def __init__(
        self, space: Space, region: Region | None, direction: Floats | None, slack: float
    ) -> None:
        self._domain = domain = space.domain
        self._element, self._direction, self._slack = space.components[0].element, direction, slack
        self._is_simplex, dim = domain.mesh.ufl_cell().is_simplex, domain.dim
        self._D = np.zeros((dim, dim))
        if direction is None:
            owned = np.arange(len(domain.owned_cells))
            self._cells = owned if region is None else np.intersect1d(owned, domain.cells(region))
            self._sides = np.zeros(len(self._cells), dtype=int)
            self._X0, self._E = np.zeros((1, dim)), np.eye(dim)[None]
        else:
            self._D[:, -1] = direction
            self._cells, self._sides = space.sides(domain.facets(region))
            kind = domain.mesh.basix_cell()
            corners = basix.geometry(kind)[np.array(basix.topology(kind)[-2])[:, :dim]]
            self._X0, self._E = corners[:, 0], np.zeros((len(corners), dim, dim))
            self._E[:, :, :-1] = (corners[:, 1:] - corners[:, :1]).mT
        self._nodes = np.ascontiguousarray(space.V.dofmap.list[self._cells].T)
        self._numbers = domain.mesh.topology.original_cell_index[self._cells]
        can_walk = direction is None and len(self._nodes) == dim + 1
        self._walk = Walk(space, self._cells) if can_walk else None

    def find(self, x: Floats, places: Floats) -> Sites:
        """With the nodes at `x`. Of several crossings, it takes the first ahead, or else behind."""
        if self._walk is None:
            return self._among_all(x, places)
        rows, X, inverse = self._walk.follow(x, places)
        found, cells = np.zeros(len(places), dtype=bool), self._walk.cells
        found[rows] = True
        self._domain.comm.Allreduce(MPI.IN_PLACE, found, MPI.LOR)
        if len(lost := np.flatnonzero(~found)):
            more = self._among_all(x, places[lost])
            found[lost], cells[lost] = more.found, -1
            cells[lost[more.rows]] = more.cells
            rows, X = np.append(rows, lost[more.rows]), np.vstack([X, more.X])
            inverse = np.concatenate([inverse, more.inverse])
        return Sites(rows, cells[rows], X, np.zeros(len(rows)), self._E, inverse, found)

    def _among_all(self, x: Floats, places: Floats) -> Sites:
        rows, pieces = self._candidates(x, places)
        X, distance, inverse, gap = self._solve(x, places[rows], pieces)
        gap = np.where(gap > ON_EDGE, gap, 0.0)
        near = np.flatnonzero(gap <= self._slack)
        keys = np.column_stack([self._numbers[pieces], abs(distance), distance < 0, gap, rows])
        parts = self._domain.comm.allgather(keys[near])
        every, first = np.concatenate(parts), sum(map(len, parts[: self._domain.comm.rank]))
        order = np.lexsort(every.T)
        found, best = np.unique(every[order, -1], return_index=True)
        chosen = order[best] - first
        own = near[chosen[(chosen >= 0) & (chosen < len(near))]]
        return Sites(
            rows[own],
            self._cells[pieces[own]],
            X[own],
            distance[own],
            self._E[self._sides[pieces[own]]],
            inverse[own],
            np.bincount(found.astype(int), minlength=len(places)) > 0,
        )

    def _candidates(self, x: Floats, places: Floats) -> tuple[Indices, Indices]:
        """The pairs of a place and a cell whose box it is in, or whose box its line meets."""
        coordinates = [np.ascontiguousarray(axis)[self._nodes] for axis in x.T]
        low, high = (np.array([f(c, axis=0) for c in coordinates]) for f in (np.min, np.max))
        margin = (3 * self._slack + (self._domain.degree - 1) / 2) * (high - low)
        low, high = low - margin, high + margin
        if self._direction is not None:
            offset = (low + high).T / 2 - places[:, None]
            across = np.vecdot(offset, offset) - (offset @ self._direction) ** 2
            rows, pieces = np.nonzero(across <= ((high - low) ** 2).sum(axis=0) / 2)
            return rows, pieces
        axis = np.ptp(places, axis=0).argmax()
        pieces = np.flatnonzero(
            ((low <= places.max(axis=0)[:, None]) & (high >= places.min(axis=0)[:, None])).all(0)
        )
        order = np.argsort(places[:, axis])
        line = places[order, axis]
        starts = line.searchsorted(low[axis, pieces])
        counts = line.searchsorted(high[axis, pieces], "right") - starts
        pieces = np.repeat(pieces, counts)
        rows = order[np.arange(len(pieces)) + np.repeat(starts + counts - counts.cumsum(), counts)]
        for other in (a for a in range(len(low)) if a != axis):
            own = places[rows, other]
            inside = (low[other, pieces] <= own) & (own <= high[other, pieces])
            rows, pieces = rows[inside], pieces[inside]
        return rows, pieces

    def _solve(self, x: Floats, p: Floats, pieces: Indices) -> tuple[Floats, ...]:
        """By Newton's method: X, the distance, the inverse Jacobian, and how far X is outside."""
        nodes, dim = x[self._nodes[:, pieces].T], self._domain.dim
        p, nodes = p - nodes[:, 0], nodes - nodes[:, :1]
        X0, E = self._X0[self._sides[pieces]], self._E[self._sides[pieces]]
        X, distance = X0 + E.sum(axis=2) / (dim + 1), np.zeros(len(p))
        is_affine = nodes.shape[1] == dim + 1
        for _ in range(1 if is_affine else _NEWTON_STEPS):
            A = (basis(self._element, X, 1) @ nodes).mT @ E - self._D
            is_flat = np.linalg.det(A) == 0
            inverse = np.linalg.inv(np.where(is_flat[:, None, None], np.eye(dim), A))
            miss = (
                p + np.outer(distance, self._D[:, -1]) - (basis(self._element, X, 0) @ nodes)[:, 0]
            )
            step = np.vecdot(inverse, miss[:, None])
            change = np.vecdot(E, step[:, None])
            X, distance = (X + change).clip(-1, 2), distance + step[:, -1] * self._D.any()
        is_lost = is_flat if is_affine else is_flat | (abs(change).max(axis=1, initial=0) > ON_EDGE)
        return X, distance, inverse, np.where(is_lost, np.inf, beyond(X, self._is_simplex))
