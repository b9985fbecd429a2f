"""Split every cell of a mesh into cells of half its size, or change the degree of its cells."""

from dataclasses import replace
from itertools import product

import basix
import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.quality import lagrange
from fbcontrol.files.mesh_data import MeshData

# A simplex's children, by the nodes of its cell of degree 2. The inner four of a tetrahedron lie
# around one of three diagonals.
_TRIANGLES = [(0, 5, 4), (5, 1, 3), (4, 3, 2), (3, 4, 5)]
_TIPS = [(0, 9, 8, 7), (9, 1, 6, 5), (8, 6, 2, 4), (7, 5, 4, 3)]
_DIAGONALS = {(4, 9): (5, 6, 8, 7), (5, 8): (4, 6, 9, 7), (6, 7): (4, 5, 9, 8)}


def split(mesh: MeshData, degree: int) -> MeshData:
    """A mesh of this degree whose nodes lie on the old cells, with the same named groups."""
    children = _children(mesh.cell_type)
    ways = np.zeros(len(mesh.cells), dtype=int)
    if len(children) > 1:  # The shortest diagonal keeps the quality.
        nodes = _values(mesh.cell_type, 1, lagrange(mesh.cell_type, 2).points)
        lines = np.array([nodes[a] - nodes[b] for a, b in _DIAGONALS])
        ways = np.linalg.norm(lines @ mesh.points[mesh.cells[:, :4]], axis=2).argmin(axis=1)
    dim = mesh.points.shape[1]
    facet = basix.cell.subentity_types(basix.CellType[mesh.cell_type])[dim - 1][0].name
    return _divided(mesh, children, ways, degree, facet if dim > 1 else None)


def with_degree(mesh: MeshData, degree: int) -> MeshData:
    """The same cells, with the nodes of another degree."""
    whole = lagrange(mesh.cell_type, 1).points[None, None]
    return _divided(mesh, whole, np.zeros(len(mesh.cells), dtype=int), degree, None)


def _children(cell_type: str) -> Floats:
    """The reference vertices of the children: (ways to split, children, vertices, axes)."""
    nodes, vertices = (lagrange(cell_type, degree).points for degree in (2, 1))
    if cell_type == "triangle":
        return nodes[np.array([_TRIANGLES])]
    if cell_type == "tetrahedron":
        ways = [
            [*_TIPS, *((*ends, ring[k - 1], ring[k]) for k in range(4))]
            for ends, ring in _DIAGONALS.items()
        ]
        return nodes[np.array(ways)]
    return np.array([[(vertices + at) / 2 for at in product((0, 1), repeat=vertices.shape[1])]])


def _values(cell_type: str, degree: int, X: Floats) -> Floats:
    values = lagrange(cell_type, degree).tabulate(0, X.reshape(-1, X.shape[-1]))[0, :, :, 0]
    return values.reshape(*X.shape[:-1], -1)


def _divided(
    mesh: MeshData, children: Floats, ways: Indices, degree: int, facet: str | None
) -> MeshData:
    """The mesh of these children. Named facets are split too, if their kind of cell is given."""
    cell_type, count = mesh.cell_type, children.shape[1]
    tokens = np.random.default_rng(0).integers(2**63, size=len(mesh.points), dtype=np.uint64)

    def keys(vertices: Indices, cell_type: str, X: Floats) -> np.ndarray:
        """A number for each point, which is the same in all cells that share it."""
        weights = np.rint(64 * _values(cell_type, 1, X)).astype(np.uint64)
        return np.einsum("cv,knv->ckn", tokens[vertices[:, : weights.shape[-1]]], weights)

    nodes = _values(cell_type, 1, lagrange(cell_type, degree).points) @ children
    names = np.empty((len(mesh.cells), *nodes.shape[1:3]), dtype=np.uint64)
    points = np.empty((*names.shape, mesh.points.shape[1]))
    for way, X in enumerate(nodes):
        cells = mesh.cells[ways == way]
        names[ways == way] = keys(cells, cell_type, X)
        points[ways == way] = _values(cell_type, mesh.degree, X) @ mesh.points[cells][:, None]
    known, first, numbers = np.unique(names, return_index=True, return_inverse=True)
    order = np.argsort(first)
    ranks = np.argsort(order)

    def parts(facets: Indices) -> Indices:
        own = keys(facets, facet, _children(facet)[0]) if facet else np.uint64(64) * tokens[facets]
        return ranks[np.searchsorted(known, own)].reshape(-1, facets.shape[1])

    return replace(
        mesh,
        points=points.reshape(-1, points.shape[-1])[first[order]],
        cells=ranks[numbers].reshape(-1, nodes.shape[2]),
        degree=degree,
        subdomains={
            name: (count * rows[:, None] + np.arange(count)).ravel()
            for name, rows in mesh.subdomains.items()
        },
        boundaries={name: parts(facets) for name, facets in mesh.boundaries.items()},
    )
