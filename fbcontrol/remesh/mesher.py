"""Make a new mesh of the domain that a deformed mesh covers."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.crossing import find_crossing
from fbcontrol.domain.quality import shape, volumes
from fbcontrol.errors import InputError, RunError, position
from fbcontrol.files.blocks import MAX_CELLS
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.machine import own_memory
from fbcontrol.remesh import REMESHABLE
from fbcontrol.remesh.curves import adapt_curves
from fbcontrol.remesh.fill import fill
from fbcontrol.remesh.polish import polish
from fbcontrol.remesh.skeleton import (
    Budget,
    Skeleton,
    faces,
    find_skeleton,
    match_rows,
    number_rows,
    subdomains_of,
)
from fbcontrol.remesh.surfaces import adapt_surfaces

_VOLUME_TOLERANCE = 1e-3
_TARGET = {2: 0.76, 3: 0.37}  # Around worse cells, smaller sizes are tried.
_BRIEF_TARGET = 0.6
_BEND, _BRIEF_BEND = np.radians([17, 29])  # The turn wanted at most along one curved edge.
_ATTEMPTS = 4
_PER_CUBE = {2: 2.3, 3: 8.5}  # Regular cells in a cube of their size.
_BYTES_PER_CELL = 4000
_GROWTH = 0.35  # Of the size, per distance from a place that needs small cells.


@dataclass(frozen=True)
class Layout:
    """What is to be meshed.

    Attributes:
        inside: Whether each of the skeleton's parts lies in each named subdomain.
        volumes: Those of the parts.
        is_brief: Whether the mesh is to have few cells rather than to last long.
    """

    skeleton: Skeleton
    inside: np.ndarray
    volumes: Floats
    is_brief: bool = False


def require_remeshable(cell_type: str, degree: int) -> None:
    """Raise InputError unless meshes of these cells can be remeshed."""
    if (cell_type, degree) not in REMESHABLE:
        raise InputError(
            f"Remeshing is not available for {cell_type} cells of degree {degree}. "
            "Use triangles of degree 1 or 2 or tetrahedra of degree 1, or set remesh=0."
        )


def require_room(volume: float | Floats, size: Floats, dim: int) -> None:
    """Raise RunError if this rank cannot mesh these volumes with cells of these sizes."""
    with np.errstate(divide="ignore", over="ignore"):
        cells = _PER_CUBE[dim] * np.sum(volume / size.astype(float) ** dim)
    if cells > (limit := min(MAX_CELLS, own_memory() // _BYTES_PER_CELL)):
        raise RunError(
            f"Remeshing would make about {cells:.2g} cells, and there is room for {limit:,}. "
            "Give fb.Remeshing a larger size."
        )


def require_room_for(mesh: MeshData, sizes: Floats) -> None:
    """The same for the domain of a mesh, with sizes at its nodes."""
    own = volumes(mesh.points, mesh.cells, mesh.cell_type, mesh.degree)
    require_room(own, sizes[mesh.cells].mean(axis=1), mesh.points.shape[1])


def remesh(mesh: MeshData, sizes: Floats) -> MeshData:
    """A well-shaped mesh of the same domain, with the same named groups, corners and sharp edges.

    New nodes on boundaries and interfaces lie on the old ones, and the volume of each subdomain
    changes by less than 0.1%. Cells are smaller than wanted where that, or their quality, needs it.

    Args:
        mesh: The deformed mesh.
        sizes: The wanted edge length at each of its nodes.

    Raises:
        InputError: If the cells are of a kind that cannot be remeshed.
        RunError: If no valid mesh is found.
    """
    require_remeshable(mesh.cell_type, mesh.degree)
    if not (np.isfinite(mesh.points).all() and np.isfinite(sizes).all() and (sizes > 0).all()):
        raise RunError("Remeshing needs finite positions and positive, finite sizes.")
    require_room_for(mesh, sizes)
    skeleton, parts = find_skeleton(mesh)
    if (place := find_crossing(mesh.points, skeleton.vertices)) is not None:
        raise RunError(f"Remeshing failed: the boundary runs into itself at {position(place)}.")
    inside = subdomains_of(mesh, parts)
    return mesh_layout(Layout(skeleton, inside, _part_volumes(mesh, parts)), mesh, sizes)


def mesh_layout(layout: Layout, mesh: MeshData, sizes: Floats) -> MeshData:
    """Mesh a layout like `mesh`, which has the skeleton's points, and cells that cover it."""
    best, best_quality, cause = None, 0.0, "a new cell is folded"
    for _ in range(_ATTEMPTS):
        try:
            new = _attempt(mesh, layout, sizes)
        except RunError as error:
            cause, sizes = str(error), 0.8 * sizes
            continue
        quality, size = shape(new.points, new.cells, new.cell_type, new.degree)
        if quality.min() > 1.03 * best_quality:
            best, best_quality = new, quality.min()
        poor = quality < (_BRIEF_TARGET if layout.is_brief else _TARGET[mesh.points.shape[1]])
        if not poor.any():
            break
        centres = new.points[new.cells[poor]].mean(axis=1)
        sizes = limited(sizes, mesh.points, centres, 0.6 * size[poor])
    if best is None:
        raise RunError(f"Remeshing failed: {cause}. Remesh sooner, or use a finer mesh.")
    return best


def _attempt(mesh: MeshData, layout: Layout, sizes: Floats) -> MeshData:
    dim, old = mesh.points.shape[1], layout.skeleton
    limits = 0.9 * _VOLUME_TOLERANCE * layout.volumes
    if dim == 2:
        # Edges that cannot be merged stay short, and their neighbours are then graded to match.
        bend = _BRIEF_BEND if layout.is_brief else _BEND
        trial = adapt_curves(old, sizes, Budget(limits), bend)
        skeleton = adapt_curves(old, _graded(sizes, mesh, trial, 1.6), Budget(limits), bend)
    else:
        skeleton = adapt_surfaces(old, sizes, Budget(limits))
    if find_crossing(skeleton.points, skeleton.vertices) is not None:
        raise RunError("two parts of the boundary nearly touch")

    used, facets = np.unique(skeleton.vertices, return_inverse=True)
    straight = replace(skeleton, points=skeleton.points[used], facets=facets)
    points, cells, parts = _mesh_inside(straight, mesh, _graded(sizes, mesh, skeleton, 1.2))
    edges = faces(cells)
    on_skeleton = match_rows(np.sort(facets, axis=1), edges)
    if (on_skeleton < 0).any():
        raise RunError("gmsh did not keep the boundary")
    if mesh.degree == 2:
        numbers = number_rows(edges)
        middles = np.empty((numbers.max() + 1, dim))
        middles[numbers] = points[edges].mean(axis=1)
        middles[numbers[on_skeleton]] = skeleton.points[skeleton.facets[:, 2]]
        cells = np.hstack([cells, len(points) + numbers.reshape(-1, 3)])
        points = np.vstack([points, middles])

    subdomains: dict[str, Indices] = {
        name: np.flatnonzero(layout.inside[parts, k]) for k, name in enumerate(mesh.subdomains)
    }
    boundaries = {name: facets[skeleton.names[:, k]] for k, name in enumerate(mesh.boundaries)}
    new = replace(mesh, points=points, cells=cells, subdomains=subdomains, boundaries=boundaries)
    if np.abs(_part_volumes(new, parts) / layout.volumes - 1).max() >= _VOLUME_TOLERANCE:
        raise RunError("the volume would change, as it does when the mesh is tangled")
    return new


def _mesh_inside(
    skeleton: Skeleton, mesh: MeshData, sizes: Floats
) -> tuple[Floats, Indices, Indices]:
    """Fill and polish at unit scale, on rounded input, so that round-off changes no decision."""
    scale = 2.0 ** np.ceil(np.log2(1.2345 * np.ptp(skeleton.points, axis=0).max()))
    grid = 2.0 ** np.floor(np.log2(1e-7 * sizes.min() / scale))
    origin = np.round(skeleton.points.min(axis=0) / scale + 0.01234) * scale

    def unit(lengths: Floats) -> Floats:
        return np.round(lengths / scale / grid) * grid + 0.0

    rounded = replace(skeleton, points=unit(skeleton.points - origin))
    background = replace(mesh, points=unit(mesh.points - origin))
    points, cells, parts = fill(rounded, background, unit(sizes))
    points, cells, parts = polish(points, cells, parts, rounded)
    inner = origin + scale * points[len(skeleton.points) :]
    return np.vstack([skeleton.points, inner]), cells, parts


def _part_volumes(mesh: MeshData, parts: Indices) -> Floats:
    return np.bincount(parts, volumes(mesh.points, mesh.cells, mesh.cell_type, mesh.degree))


def _graded(sizes: Floats, mesh: MeshData, skeleton: Skeleton, ratio: float) -> Floats:
    """Sizes that are, next to a facet, at most `ratio` times the facet's own."""
    corners = skeleton.points[skeleton.vertices]
    lengths = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)
    return limited(sizes, mesh.points, corners.mean(axis=1), ratio * lengths)


def limited(sizes: Floats, points: Floats, places: Floats, limits: Floats) -> Floats:
    """Lower the sizes to the limits at some places, and to gradually more away from them."""
    # The distance to a place, lifted by its limit, is hypot(limit, growth * distance).
    tree = KDTree(np.column_stack([_GROWTH * places, limits]))
    return np.minimum(sizes, tree.query(np.pad(_GROWTH * points, ((0, 0), (0, 1))))[0])
