"""Find unglued parts in a distributed mesh, from the cells along its outer boundary."""

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import NDArray

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain import distribution
from fbcontrol.domain.contact import find_contact, first_cells
from fbcontrol.files.mesh_data import MeshData

_MAX_SHELLS = 16  # For so many pieces of the boundary, it is checked that they lie in no cell.


def find_skin_contact(mesh: Mesh, comm: MPI.Comm) -> Floats | None:
    """On rank 0, a position where cells meet that are not joined there, or None.

    The mesh must have a layer of ghost cells. No cell is looked at if the outer boundary is in
    one piece and has no two vertices in one place. `comm` is not the mesh's own copy: once that
    has sent Python objects, mpi4py crashes if the mesh is freed while an exception is raised.
    """
    dim = mesh.topology.dim
    owned = mesh.topology.index_map(dim).size_local
    to_cells = mesh.topology.connectivity(dim - 1, dim)
    outer = np.flatnonzero(np.diff(to_cells.offsets) == 1)
    outer = outer[to_cells.array[to_cells.offsets[outer]] < owned]
    boundary = _gathered(mesh, comm, distribution.facet_vertices(mesh, outer))
    if (seeds := comm.bcast(boundary and _suspects(*boundary))) is None:
        return None

    around = [_cells_around(mesh, owned, seed) for seed in seeds[:_MAX_SHELLS]]
    cells = np.unique(np.concatenate([to_cells.array[to_cells.offsets[outer]], *around]))
    facets = distribution.facets_by_cell(mesh)
    is_outer = comm.gather(np.isin(facets[cells], outer).ravel()) or []
    if (skin := _gathered(mesh, comm, mesh.geometry.dofmaps[0][cells])) is None:
        return None
    data = MeshData(*skin, mesh.topology.cell_name(), mesh.geometry.cmaps[0].degree)
    return find_contact(data, np.flatnonzero(np.concatenate(is_outer)))


def _gathered(mesh: Mesh, comm: MPI.Comm, nodes: Indices) -> tuple[Floats, Indices] | None:
    """On rank 0, the positions of the nodes in all ranks' rows, and the rows numbered for them."""
    geometry, used = mesh.geometry, np.unique(nodes)
    names = geometry.input_global_indices
    parts = comm.gather((names[used], geometry.x[used, : geometry.dim], names[nodes]))
    if parts is None:
        return None
    numbers, points, rows = map(np.concatenate, zip(*parts, strict=True))
    numbers, first = np.unique(numbers, return_index=True)
    return points[first], np.searchsorted(numbers, rows)


def _suspects(points: Floats, facets: Indices) -> Floats | None:
    """A point of each piece of an outer boundary, unless it is plainly that of one sound part."""
    shells = first_cells(facets)
    places = np.round((points - points[0]) / np.ptp(points, axis=0), 9)
    if len(shells) == 1 and len(np.unique(places, axis=0)) == len(points):
        return None
    return points[facets[shells, 0]]


def _cells_around(mesh: Mesh, owned: int, point: Floats) -> Indices:
    """The owned cells that have nodes on both sides of a point, along every axis."""
    x = mesh.geometry.x[:, : len(point)]
    sides: NDArray[np.uint8] = np.packbits(np.hstack([x <= point, x >= point]), axis=1)[:, 0]
    reached = np.zeros(owned, np.uint8)
    for nodes in mesh.geometry.dofmaps[0][:owned].T:
        reached |= sides[nodes]
    return np.flatnonzero(np.bitwise_count(reached) == 2 * len(point))
