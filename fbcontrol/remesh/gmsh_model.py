"""The gmsh model that fills a boundary with simplices. It lives in the process of `gmsh_server`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from fbcontrol.arrays import Floats, Indices

_SESSION = {"General.Terminal": 0, "General.NumThreads": 1}
_FILLING = {
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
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


@dataclass(frozen=True)
class Outline:
    """Parts to fill, between walls: lines in 2D, and sheets of triangles in 3D.

    Attributes:
        points: Node positions.
        facets: Rows of `points`.
        walls: The wall of each facet, numbered from 1.
        borders: For each part, the closed sets of walls around it. In 2D these are loops, the
            outer one first, in which a wall that runs backwards is negative.
        embedded: For each part, the walls that have it on both sides.
        corners: The simplices of a background mesh, (simplices, vertices, axes).
        sizes: The wanted edge length at each of these corners.
    """

    points: Floats
    facets: Indices
    walls: Indices
    borders: list[list[Indices]]
    embedded: list[Indices]
    corners: Floats
    sizes: Floats


type Filling = tuple[Floats, list[Indices]]
"""Node positions, and the cells of each part."""


@contextmanager
def gmsh_model(options: Mapping[str, float]) -> Iterator[ModuleType]:
    """Give the gmsh module in a new session, which has an empty model and these options."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        for name, value in {**_SESSION, **options}.items():
            gmsh.option.setNumber(name, value)
        yield gmsh
    finally:
        gmsh.finalize()


def generate(outline: Outline) -> Filling:
    """Mesh the parts of an outline, and keep its facets."""
    dim = outline.points.shape[1]
    with gmsh_model(_FILLING) as gmsh:
        (_add_surfaces if dim == 2 else _add_volumes)(gmsh, outline)
        gmsh.model.geo.synchronize()
        for part, walls in enumerate(outline.embedded, start=1):
            if len(walls) > 0:
                gmsh.model.mesh.embed(dim - 1, walls, dim, part)
        _set_sizes(gmsh, outline.corners, outline.sizes)
        gmsh.model.mesh.generate(dim)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        blocks = [
            gmsh.model.mesh.getElementsByType(_GMSH_SIMPLEX[dim], part + 1)[1].reshape(-1, dim + 1)
            for part in range(len(outline.borders))
        ]
    order = np.argsort(tags)
    points = coordinates.reshape(-1, 3)[order, :dim]
    return points, [np.searchsorted(tags[order], block) for block in blocks]


def _add_surfaces(gmsh: ModuleType, outline: Outline) -> None:
    geo = gmsh.model.geo
    for tag, (x, y) in enumerate(outline.points.tolist(), start=1):
        geo.addPoint(x, y, 0, tag=tag)
    for tag, (a, b) in zip(outline.walls.tolist(), (outline.facets + 1).tolist(), strict=True):
        geo.addLine(a, b, tag)
        geo.mesh.setTransfiniteCurve(tag, 2)
    for part, loops in enumerate(outline.borders, start=1):
        geo.addPlaneSurface([geo.addCurveLoop(loop) for loop in loops], part)


def _add_volumes(gmsh: ModuleType, outline: Outline) -> None:
    geo, mesh = gmsh.model.geo, gmsh.model.mesh
    tags, nodes = np.unique(outline.walls), np.arange(len(outline.points)) + 1
    for tag in tags:
        gmsh.model.addDiscreteEntity(2, tag)
    mesh.addNodes(2, tags[0], nodes, outline.points.ravel())
    for tag in tags:
        mesh.addElementsByType(tag, 2, [], nodes[outline.facets[outline.walls == tag]].ravel())
    mesh.reclassifyNodes()
    for part, shells in enumerate(outline.borders, start=1):
        geo.addVolume([geo.addSurfaceLoop(shell) for shell in shells], part)


def _set_sizes(gmsh: ModuleType, corners: Floats, sizes: Floats) -> None:
    count, _, dim = corners.shape
    in_space = np.pad(corners, ((0, 0), (0, 0), (0, 3 - dim)))
    table = np.hstack([in_space.mT.reshape(count, -1), sizes])
    view = gmsh.view.add("sizes")
    gmsh.view.addListData(view, "ST" if dim == 2 else "SS", count, table.ravel())
    field = gmsh.model.mesh.field.add("PostView")
    gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)
