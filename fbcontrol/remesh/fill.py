"""Fill a skeleton with triangles or tetrahedra, by gmsh."""

from collections import defaultdict

import numpy as np
from scipy.spatial import KDTree

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.pieces import components
from fbcontrol.errors import RunError
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.gmsh_client import generate
from fbcontrol.remesh.gmsh_model import Outline
from fbcontrol.remesh.skeleton import Skeleton, faces, number_rows


def fill(skeleton: Skeleton, old: MeshData, sizes: Floats) -> tuple[Floats, Indices, Indices]:
    """Mesh each part of a skeleton whose facets are straight and use all of its points.

    Args:
        skeleton: The facets to keep.
        old: A mesh of about the same domain.
        sizes: The wanted edge length at each node of `old`.

    Returns:
        The points, which start with the skeleton's, the cells, and the part of each cell.
    """
    points, blocks = generate(_outline(skeleton, old, sizes))
    if not all(len(block) for block in blocks):
        raise RunError("gmsh left a part of the domain empty")
    used, cells = np.unique(np.vstack(blocks), return_inverse=True)
    points = points[used]
    rows = np.full(len(points), -1)
    rows[KDTree(points).query(skeleton.points)[1]] = np.arange(len(skeleton.points))
    inner = rows < 0
    rows[inner] = len(skeleton.points) + np.arange(inner.sum())
    parts = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    return np.vstack([skeleton.points, points[inner]]), rows[cells], parts


def _outline(skeleton: Skeleton, old: MeshData, sizes: Floats) -> Outline:
    dim = skeleton.points.shape[1]
    walls = np.arange(len(skeleton.facets)) + 1 if dim == 2 else _sheets(skeleton)
    borders, embedded = [], []
    for part in range(skeleton.sides.max() + 1):
        behind, ahead = (skeleton.sides == part).T
        around = np.append(walls[behind & ~ahead], -walls[ahead & ~behind])
        borders.append(_loops(skeleton, around) if dim == 2 else [np.unique(np.abs(around))])
        embedded.append(np.unique(walls[behind & ahead]))
    cells = old.cells[:, : dim + 1]
    return Outline(
        skeleton.points, skeleton.facets, walls, borders, embedded, old.points[cells], sizes[cells]
    )


def _loops(skeleton: Skeleton, lines: Indices) -> list[Indices]:
    """Join signed line tags into simple loops. The outer loop comes first."""
    ends = skeleton.facets[np.abs(lines) - 1]
    ends[lines < 0] = ends[lines < 0, ::-1]
    leaving = defaultdict(list)
    for row, start in enumerate(ends[:, 0]):
        leaving[start].append(row)
    loops = []
    for vertex in ends[:, 0]:
        path: dict[int, int] = {}
        while leaving[vertex]:
            path[vertex] = leaving[vertex].pop()
            vertex = ends[path[vertex], 1]
            if vertex in path:
                loop = list(path)[list(path).index(vertex) :]
                loops.append([path.pop(v) for v in loop])
    loops.sort(key=lambda loop: -np.linalg.det(skeleton.points[ends[loop]]).sum())
    return [lines[loop] for loop in loops]


def _sheets(skeleton: Skeleton) -> Indices:
    """Number, from 1, the connected sets of triangles that have the same sides.

    gmsh tells volumes and cavities apart by the surfaces around them, so each sheet is its own.
    """
    edges = number_rows(np.hstack([faces(skeleton.facets), skeleton.sides.repeat(3, axis=0)]))
    count = len(skeleton.facets)
    links = np.arange(count).repeat(3), count + edges
    return components(count + edges.max() + 1, *links)[:count] + 1
