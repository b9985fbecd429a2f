"""The shape, size and orientation of cells, from their node positions."""

from functools import cache

import basix
import numpy as np

from fbcontrol.domain.data import Floats, Indices

# Columns are the edges, from vertex 0, of the regular simplex with unit edges.
_REGULAR = np.array([[1, 1 / 2, 1 / 2], [0, 3**0.5 / 2, 3**0.5 / 6], [0, 0, (2 / 3) ** 0.5]])


@cache
def _gradients(cell_type: str, degree: int) -> Floats:
    """Basis gradients on the ideal cell where a cell can first invert: (axis, point, node)."""
    cell = basix.CellType[cell_type]
    element = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )
    dim = element.points.shape[1]
    simplex = len(basix.geometry(cell)) == dim + 1
    points = element.points[:1] if simplex and degree == 1 else element.points
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    ideal = _REGULAR[:dim, :dim] if simplex else np.eye(dim)
    return np.einsum("ab,apn->bpn", np.linalg.inv(ideal), gradients)


def shape(points: Floats, cells: Indices, cell_type: str, degree: int) -> tuple[Floats, Floats]:
    """The quality and the size of each cell.

    Quality is the mean ratio of the cell's Jacobian at its worst node: 1 for an equilateral
    triangle, a regular tetrahedron, a square or a cube, and 0 for a flat or folded cell. It is
    negative for a cell of negative orientation. Size is the root mean square edge length.
    """
    gradients = _gradients(cell_type, degree)
    dim = len(gradients)
    J = [gradients @ np.take(points[:, axis], cells.T) for axis in range(dim)]
    if dim == 1:
        det = J[0][0]
    elif dim == 2:
        det = J[0][0] * J[1][1] - J[0][1] * J[1][0]
    else:
        det = (J[0] * np.cross(J[1], J[2], axis=0)).sum(axis=0)
    square = np.maximum(sum(np.einsum("apc,apc->pc", row, row) for row in J) / dim, 1e-300)
    ratio = (det if dim == 2 else np.sign(det) * np.abs(det) ** (2 / dim)) / square
    if len(ratio) == 1:
        return ratio[0], np.sqrt(square[0])
    quality = np.maximum(ratio.min(axis=0), 0) + np.minimum(ratio.max(axis=0), 0)
    return quality, np.sqrt(square.mean(axis=0))
