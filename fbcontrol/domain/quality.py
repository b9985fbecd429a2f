"""The shape, size and orientation of cells, from their node positions."""

from functools import cache

import basix
import numpy as np

from fbcontrol.arrays import Floats, Indices

DEGENERATE = 1e-10
"""The quality at which a cell counts as flat."""

# Columns are the edges, from vertex 0, of the regular simplex with unit edges.
_REGULAR = np.array([[1, 1 / 2, 1 / 2], [0, 3**0.5 / 2, 3**0.5 / 6], [0, 0, (2 / 3) ** 0.5]])


@cache
def lagrange(cell_type: str, degree: int) -> basix.finite_element.FiniteElement:
    """The element whose dofs are the nodes of a cell."""
    cell = basix.CellType[cell_type]
    return basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )


def beyond(X: Floats, is_simplex: bool) -> Floats:
    """How far reference points lie outside their cell. It is not positive inside."""
    return np.maximum(-X.min(axis=1), (X.sum(axis=1) if is_simplex else X.max(axis=1)) - 1)


@cache
def _gradients(cell_type: str, degree: int) -> Floats:
    """Basis gradients on the ideal cell where a cell can first invert: (axis, point, node)."""
    element = lagrange(cell_type, degree)
    dim = element.points.shape[1]
    simplex = len(basix.geometry(element.cell_type)) == dim + 1
    points = element.points[:1] if simplex and degree == 1 else element.points
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    ideal = _REGULAR[:dim, :dim] if simplex else np.eye(dim)
    return np.einsum("ab,apn->bpn", np.linalg.inv(ideal), gradients)


def _jacobian(points: Floats, cells: Indices, gradients: Floats) -> tuple[list[Floats], Floats]:
    """The rows of J, each (axis, point, cell), and det J."""
    J = [gradients @ np.take(points[:, axis], cells.T) for axis in range(len(gradients))]
    if len(J) == 1:
        return J, J[0][0]
    if len(J) == 2:
        return J, J[0][0] * J[1][1] - J[0][1] * J[1][0]
    return J, (J[0] * np.cross(J[1], J[2], axis=0)).sum(axis=0)


def volumes(points: Floats, cells: Indices, cell_type: str, degree: int) -> Floats:
    """The length, area or volume of each cell."""
    element = lagrange(cell_type, degree)
    X, weights = basix.make_quadrature(element.cell_type, element.points.shape[1] * degree - 1)
    gradients = element.tabulate(1, X)[1:, :, :, 0]
    per_point = (_jacobian(points, cells, gradients[:, [q]])[1][0] for q in range(len(X)))
    return np.abs(sum(weight * det for weight, det in zip(weights, per_point, strict=True)))


def shape(points: Floats, cells: Indices, cell_type: str, degree: int) -> tuple[Floats, Floats]:
    """The quality and the size of each cell.

    Quality is the mean ratio of the cell's Jacobian at its worst node: 1 for an equilateral
    triangle, a regular tetrahedron, a square or a cube, and 0 for a flat or folded cell. It is
    negative for a cell of negative orientation. Size is the root mean square edge length.
    """
    J, det = _jacobian(points, cells, _gradients(cell_type, degree))
    dim = len(J)
    square = np.maximum(sum(np.einsum("apc,apc->pc", row, row) for row in J) / dim, 1e-300)
    ratio = (det if dim == 2 else np.sign(det) * np.abs(det) ** (2 / dim)) / square
    if len(ratio) == 1:
        return ratio[0], np.sqrt(square[0])
    quality = np.maximum(ratio.min(axis=0), 0) + np.minimum(ratio.max(axis=0), 0)
    return quality, np.sqrt(square.mean(axis=0))
