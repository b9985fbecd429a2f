"""Fill a skeleton with triangles or tetrahedra, by gmsh."""

from collections import defaultdict
from types import ModuleType

import numpy as np
from scipy.spatial import KDTree

from fbcontrol.arrays import Floats, Indices
from fbcontrol.errors import RunError
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.gmsh_model import gmsh_model
from fbcontrol.remesh.skeleton import Skeleton, components, faces, number_rows

_OPTIONS = {
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.LcIntegrationPrecision": 1e-2,
    "Mesh.Smoothing": 1,
    "Mesh.Optimize": 1,
    "Mesh.OptimizeNetgen": 0,
    "Mesh.OptimizeThreshold": 0.5,
    "Mesh.RandomSeed": 1,
}
_GMSH_SIMPLEX = {2: 2, 3: 4}


def fill(skeleton: Skeleton, old: MeshData, sizes: Floats) -> tuple[Floats, Indices, Indices]:
    """Mesh each part of a skeleton whose facets are straight and use all of its points.

    Args:
        skeleton: The facets to keep.
        old: A mesh of about the same domain.
        sizes: The wanted edge length at each node of `old`.

    Returns:
        The points, which start with the skeleton's, the cells, and the part of each cell.
    """
    dim = skeleton.points.shape[1]
    with gmsh_model(_OPTIONS) as gmsh:
        (_add_surfaces if dim == 2 else _add_volumes)(gmsh, skeleton)
        view = gmsh.view.add("sizes")
        try:
            _set_sizes(gmsh, view, old, sizes)
            gmsh.model.mesh.generate(dim)
        finally:
            gmsh.view.remove(view)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        blocks = [
            gmsh.model.mesh.getElementsByType(_GMSH_SIMPLEX[dim], part + 1)[1].reshape(-1, dim + 1)
            for part in range(skeleton.sides.max() + 1)
        ]
    if not all(len(block) for block in blocks):
        raise RunError("gmsh left a part of the domain empty")
    used, cells = np.unique(np.vstack(blocks), return_inverse=True)
    order = np.argsort(tags)
    points = coordinates.reshape(-1, 3)[order[np.searchsorted(tags[order], used)], :dim]
    rows = np.full(len(points), -1)
    rows[KDTree(points).query(skeleton.points)[1]] = np.arange(len(skeleton.points))
    inner = rows < 0
    rows[inner] = len(skeleton.points) + np.arange(inner.sum())
    parts = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    return np.vstack([skeleton.points, points[inner]]), rows[cells], parts


def _set_sizes(gmsh: ModuleType, view: int, old: MeshData, sizes: Floats) -> None:
    dim = old.points.shape[1]
    cells = old.cells[:, : dim + 1]
    corners = np.pad(old.points, ((0, 0), (0, 3 - dim)))[cells]
    table = np.hstack([corners.mT.reshape(len(cells), -1), sizes[cells]])
    gmsh.view.addListData(view, "ST" if dim == 2 else "SS", len(cells), table.ravel())
    field = gmsh.model.mesh.field.add("PostView")
    gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)


def _add_surfaces(gmsh: ModuleType, skeleton: Skeleton) -> None:
    geo = gmsh.model.geo
    for tag, (x, y) in enumerate(skeleton.points.tolist(), start=1):
        geo.addPoint(x, y, 0, tag=tag)
    for tag, (a, b) in enumerate((skeleton.facets + 1).tolist(), start=1):
        geo.addLine(a, b, tag)
        geo.mesh.setTransfiniteCurve(tag, 2)
    tags = np.arange(len(skeleton.facets)) + 1
    left, right = skeleton.sides.T
    for part in range(skeleton.sides.max() + 1):
        lines = np.append(
            tags[(left == part) & (right != part)], -tags[(right == part) & (left != part)]
        )
        geo.addPlaneSurface([geo.addCurveLoop(loop) for loop in _loops(skeleton, lines)], part + 1)
    geo.synchronize()
    for part in np.unique(left[left == right]):
        gmsh.model.mesh.embed(1, tags[(left == part) & (right == part)], 2, part + 1)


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


def _add_volumes(gmsh: ModuleType, skeleton: Skeleton) -> None:
    # gmsh tells volumes and cavities apart by the surfaces around them, so each sheet is its own.
    triangles = skeleton.facets
    edges = number_rows(np.hstack([faces(triangles), skeleton.sides.repeat(3, axis=0)]))
    count = len(triangles)
    links = np.arange(count).repeat(3), count + edges
    sheets = components(count + edges.max() + 1, *links)[:count] + 1
    tags, first = np.unique(sheets, return_index=True)
    for tag in tags:
        gmsh.model.addDiscreteEntity(2, tag)
    nodes = np.arange(len(skeleton.points)) + 1
    gmsh.model.mesh.addNodes(2, tags[0], nodes, skeleton.points.ravel())
    for tag in tags:
        gmsh.model.mesh.addElementsByType(tag, 2, [], nodes[triangles[sheets == tag]].ravel())
    gmsh.model.mesh.reclassifyNodes()
    inner, outer = skeleton.sides[first].T
    for part in range(skeleton.sides.max() + 1):
        shell = gmsh.model.geo.addSurfaceLoop(tags[(inner == part) != (outer == part)])
        gmsh.model.geo.addVolume([shell], part + 1)
    gmsh.model.geo.synchronize()
    for part in np.unique(inner[inner == outer]):
        gmsh.model.mesh.embed(2, tags[(inner == part) & (outer == part)], 3, part + 1)
