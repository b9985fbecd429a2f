"""Find the cell or facet that holds a point, or is nearest to it."""

import numpy as np
from scipy.spatial import KDTree

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.quality import lagrange

_ELEMENTS = {
    (element.points.shape[1], element.dim): element
    for cell in ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
    for element in (lagrange(cell, 1), lagrange(cell, 2))
}
_BATCH = 20_000
_NEWTON_STEPS = 6


class Locator:
    """A search among straight or curved cells, which may have fewer dimensions than space.

    Args:
        nodes: Positions, (cells, nodes per cell, axes), in Basix's order.
        dim: The dimension of the cells.
    """

    def __init__(self, nodes: Floats, dim: int) -> None:
        self._origins = nodes[:, 0]
        self._nodes = nodes - nodes[:, :1]
        self._curved = nodes.shape[1] > dim + 1
        self._element = _ELEMENTS[dim, nodes.shape[1]]
        self._is_box = self._element.cell_type.name in ("quadrilateral", "hexahedron")
        self._inverses = _right_inverse(self._nodes[:, axis_ends(self._element.points)])
        centres = nodes.mean(axis=1)
        radii = np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1)
        self._radii = radii * (1.2 if self._curved else 1.001)
        self._centres = KDTree(centres)
        # Lifted by these heights, balls of all sizes are searched with the one largest radius.
        heights = np.sqrt((self._radii.max() - self._radii) * (self._radii.max() + self._radii))
        self._balls = KDTree(np.column_stack([centres, heights]))

    def find(self, x: Floats) -> Indices:
        """The cell nearest to each point."""
        batches = np.array_split(x, len(x) // _BATCH + 1)
        return np.concatenate([self._find(batch) for batch in batches])

    def is_near(self, x: Floats, reach: float) -> np.ndarray:
        """Whether each point is within so many radii of its nearest cell."""
        rows = self.find(x)
        return self._gaps(rows, x) <= reach * self._radii[rows]

    def project(self, x: Floats) -> Floats:
        """For each point, one close to it on the cells."""
        rows = self.find(x)
        return self._position(rows, self.nearest(rows, x))

    def coordinates(self, rows: Indices, x: Floats) -> Floats:
        """The reference coordinates of points in the given cells, extended beyond them."""
        x = x - self._origins[rows]
        X = np.einsum("pa,pad->pd", x, self._inverses[rows])
        if not self._curved:
            return X
        left = np.arange(len(X))
        for _ in range(_NEWTON_STEPS):
            start = X[left].clip(-1, 2)
            table = self._element.tabulate(1, start)[..., 0].transpose(1, 0, 2)
            table = table @ self._nodes[rows[left]]
            own = start + np.einsum(
                "pa,pad->pd", x[left] - table[:, 0], _right_inverse(table[:, 1:])
            )
            X[left], left = own, left[np.abs(own - X[left]).max(axis=1) > 1e-9]
            if not len(left):
                break
        return X

    def nearest(self, rows: Indices, x: Floats) -> Floats:
        """The same, brought into the reference cell."""
        X = self.coordinates(rows, x)
        if self._is_box:
            return X.clip(0, 1)
        inside = np.maximum(X, 0)
        return inside / (inside.sum(axis=1) + np.maximum(1 - X.sum(axis=1), 0))[:, None]

    def _find(self, x: Floats) -> Indices:
        rows = self._centres.query(x)[1]
        gaps = self._gaps(rows, x)
        # First among the balls that hold the point, then among all that could hold a nearer one.
        for reach in (0, 1):
            lost = np.flatnonzero(gaps > 1e-10 * self._radii[rows])
            if not len(lost):
                break
            lifted = np.column_stack([x[lost], np.zeros(len(lost))])
            found = self._balls.query_ball_point(lifted, self._radii.max() + reach * gaps[lost])
            point = np.concatenate([lost, np.repeat(lost, [len(near) for near in found])])
            candidate = np.concatenate([rows[lost], [i for near in found for i in near]])
            candidate = candidate.astype(int)
            gap = self._gaps(candidate, x[point])
            order = np.lexsort((gap, point))
            best = order[np.searchsorted(point[order], lost)]
            rows[lost], gaps[lost] = candidate[best], gap[best]
        return rows

    def _gaps(self, rows: Indices, x: Floats) -> Floats:
        return np.linalg.norm(self._position(rows, self.nearest(rows, x)) - x, axis=1)

    def _position(self, rows: Indices, X: Floats) -> Floats:
        weights = self._element.tabulate(0, X)[0, :, 1:, 0] if self._curved else X
        return self._origins[rows] + np.einsum("pn,pna->pa", weights, self._nodes[rows, 1:])


def axis_ends(points: Floats) -> Indices:
    """Which of a reference cell's nodes is the unit point of each axis."""
    return (points[:, None] == np.eye(points.shape[1])).all(axis=2).argmax(axis=0)


def _right_inverse(A: Floats) -> Floats:
    """The pseudo-inverses of matrices with independent rows."""
    if A.shape[1:] == (2, 2):
        adjugate = A[:, ::-1, ::-1].mT * [[1, -1], [-1, 1]]
        return adjugate / (A[:, 0, 0] * A[:, 1, 1] - A[:, 0, 1] * A[:, 1, 0])[:, None, None]
    if A.shape[1] == A.shape[2]:
        return np.linalg.inv(A)
    return A.mT @ np.linalg.inv(A @ A.mT)
