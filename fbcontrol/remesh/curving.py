"""Bend the straight facets of a mesh to the smooth boundary that its vertices lie on."""

from dataclasses import replace

import basix
import numpy as np
from scipy.sparse import csr_array

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.quality import lagrange, shape
from fbcontrol.errors import position, warn
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.skeleton import find_faces, number_rows, regions
from fbcontrol.remesh.splitting import with_degree

_SMOOTH = np.cos(np.radians(35))
"""Facets whose normals differ by more meet in a corner."""


def bent(mesh: MeshData) -> MeshData:
    """The mesh with cells of degree 2, which follow its outer boundary and its interfaces.

    Each end of an edge gives a parabola, from the normal there. The flatter of the two counts, so
    a plane stays one beside a corner, however blunt. If that spoils a cell, none is bent,
    with a warning.
    """
    straight, dim = with_degree(mesh, 2), mesh.points.shape[1]
    if dim == 1:
        return straight
    f, region = find_faces(straight, []), regions(straight)
    sides = np.column_stack([region[f.cell], np.append(region, -1)[f.neighbour]])
    rows = np.flatnonzero(sides[:, 0] > sides[:, 1])
    kind = basix.cell.subentity_types(basix.CellType[mesh.cell_type])[dim - 1][0]
    edges = np.array(basix.topology(kind)[1])
    nodes, x = f.nodes[rows], straight.points
    vertices = nodes[:, : edges.max() + 1]

    weighted = _corner_normals(x[vertices], edges)
    outward = x[vertices].mean(axis=1) - x[straight.cells[f.cell[rows]]].mean(axis=1)
    weighted *= np.sign(np.vecdot(weighted, outward[:, None]))[..., None]
    own = _unit(_unit(weighted).sum(axis=1))
    normals, alone = _vertex_normals(vertices, number_rows(sides[rows]), weighted, own)

    along = x[vertices[:, edges[:, 1]]] - x[vertices[:, edges[:, 0]]]
    a, b = (sign * np.vecdot(along, normals[:, edges[:, k]]) for k, sign in enumerate((-1, 1)))
    if dim == 2:  # A corner says nothing of the curve that ends in it.
        a, b = np.where(alone[:, :1], b, a), np.where(alone[:, 1:], a, b)
    heights = np.where(a * b > 0, np.sign(a) * np.minimum(abs(a), abs(b)), 0) / 4
    heights[abs(heights) < 1e-10 * np.linalg.norm(along, axis=2)] = 0
    middles = nodes[:, vertices.shape[1] :][:, : len(edges)]
    moved = x + _shifts(straight, middles, _unit(normals[:, edges].sum(axis=2)), heights)

    before, after = (shape(points, straight.cells, mesh.cell_type, 2)[0] for points in (x, moved))
    if (shares := after / before).min() > 0.3:
        return replace(straight, points=moved)
    warn(
        f"The cell at {position(x[straight.cells[shares.argmin()]].mean(axis=0))} is too thin to "
        "follow its curved boundary, so all boundaries stay polygons, and no finer mesh shows the "
        "error of that. Give a .geo script, or a mesh with curved cells."
    )
    return straight


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _corner_normals(x: Floats, edges: Indices) -> Floats:
    """Each facet's normal at its vertices, with Max's weights, whose sums are exact on spheres."""
    others = np.array([edges[(edges == v).any(axis=1)].sum(axis=1) - v for v in range(x.shape[1])])
    arms = x[:, others] - x[:, :, None]
    arms /= np.vecdot(arms, arms)[..., None]
    if x.shape[2] == 2:
        return arms[:, :, 0, ::-1] * (1, -1)
    return np.cross(arms[:, :, 0], arms[:, :, 1])


def _vertex_normals(
    vertices: Indices, kinds: Indices, weighted: Floats, own: Floats
) -> tuple[Floats, np.ndarray]:
    """The normal at each vertex of each facet, on its side of any corner; and if it is alone."""
    count, facet = vertices.size, np.arange(len(vertices)).repeat(vertices.shape[1])
    places = number_rows(np.column_stack([vertices.ravel(), kinds[facet]]))
    incidence = csr_array((np.ones(count), (np.arange(count), places)))
    i, j = (incidence @ incidence.T).nonzero()
    smooth = np.vecdot(own[facet[i]], own[facet[j]]) > _SMOOTH
    sums = csr_array((1.0 * smooth, (i, j)), shape=(count, count))
    normals = _unit(sums @ weighted.reshape(count, -1)).reshape(weighted.shape)
    return normals, (sums.sum(axis=1) == 1).reshape(vertices.shape)


def _shifts(mesh: MeshData, middles: Indices, normals: Floats, heights: Floats) -> Floats:
    """Move the middle of each edge by its height over each facet, and inner nodes along."""
    dim, (moved, where) = normals.shape[-1], np.unique(middles, return_inverse=True)
    matrices, loads = np.zeros((len(moved), dim, dim)), np.zeros((len(moved), dim))
    np.add.at(matrices, where, normals[..., :, None] * normals[..., None, :])
    np.add.at(loads, where, normals * heights[..., None])
    shifts = np.zeros_like(mesh.points)
    shifts[moved] = (np.linalg.pinv(matrices, rcond=0.02) @ loads[..., None])[..., 0]
    element = lagrange(mesh.cell_type, 2)
    on_edges = np.ravel(element.entity_dofs[1])
    for order in range(2, dim + 1):
        for own, closure in zip(
            *(d[order] for d in (element.entity_dofs, element.entity_closure_dofs)), strict=True
        ):
            around = mesh.cells[:, np.intersect1d(closure, on_edges)]
            shifts[mesh.cells[:, own]] = shifts[around].sum(axis=1, keepdims=True) / 2 ** (
                order - 1
            )
    return shifts
