"""From plain arrays to a distributed DOLFINx mesh, and its facets as arrays."""

from dataclasses import replace
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh
from mpi4py import MPI

from fbcontrol.arrays import Indices
from fbcontrol.files.mesh_data import MeshData


def vertex_counts(cell_type: str) -> tuple[int, int]:
    """The number of vertices of a cell, and of one of its facets."""
    topology = basix.topology(basix.CellType[cell_type])
    return len(topology[0]), len(topology[-2][0])


def share_of(data: MeshData | None, comm: MPI.Comm) -> MeshData:
    """`data` on rank 0, which holds it, and an empty piece of the same kind on the other ranks."""
    empty = data and replace(
        data,
        points=data.points[:0],
        cells=data.cells[:0],
        subdomains={name: cells[:0] for name, cells in data.subdomains.items()},
        boundaries={name: facets[:0] for name, facets in data.boundaries.items()},
    )
    empty = comm.bcast(empty)
    return data or empty


class Partition:
    """Deals a rank's cells out to the ranks, and from then on deals the same cells alike."""

    def __init__(self) -> None:
        self._ranks: tuple[Indices, Indices] | None = None

    def __call__(self, comm: MPI.Comm, parts: int, graph: Any, ghosting: bool) -> Any:
        if self._ranks is None:
            ranks = dolfinx.graph.partitioner()(comm, parts, graph, ghosting)
            self._ranks = np.array(ranks.array), np.array(ranks.offsets)
        return dolfinx.cpp.graph.AdjacencyList_int32(*self._ranks)


def create_mesh(piece: MeshData, comm: MPI.Comm, partition: Partition | None = None) -> Mesh:
    """Partition the mesh that the ranks' pieces make up. Its nodes are numbered across ranks."""
    shape = (piece.points.shape[1],)
    element = basix.ufl.element("Lagrange", piece.cell_type, piece.degree, shape=shape)
    partitioner = dolfinx.mesh.create_cell_partitioner(
        partition or Partition(), GhostMode.shared_facet, 2
    )
    mesh = dolfinx.mesh.create_mesh(comm, piece.cells, ufl.Mesh(element), piece.points, partitioner)
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    return mesh


def with_own_nodes(mesh: Mesh) -> Mesh:
    """A mesh with the same cells in the same order, whose nodes move independently.

    UFL takes the two for one, so that a form can hold what was made on either.
    """
    cpp = type(mesh._cpp_object)(mesh.comm, mesh.topology._cpp_object, mesh.geometry._cpp_object)
    symbol = mesh.ufl_domain()
    return Mesh(cpp, ufl.Mesh(symbol.ufl_coordinate_element(), symbol.ufl_id()))


def find_entities(mesh: Mesh, dim: int, vertices: Indices) -> Indices:
    """The local cells or facets, ghosts too, that any rank lists by their vertices' input nodes."""
    vertices = np.ascontiguousarray(vertices, dtype=np.int64)
    ones = np.ones(len(vertices), dtype=np.int32)
    local, values = dolfinx.io.distribute_entity_data(mesh, dim, vertices, ones)
    mesh.topology.create_connectivity(dim, 0)
    adjacency = dolfinx.graph.adjacencylist(local)
    return np.array(dolfinx.mesh.meshtags_from_entities(mesh, dim, adjacency, values).indices)


def facet_nodes(mesh: Mesh, facets: Indices) -> Indices:
    """The local geometry nodes of each facet, vertices first."""
    dim = mesh.topology.dim - 1
    return dolfinx.mesh.entities_to_geometry(mesh, dim, np.asarray(facets, dtype=np.int32))


def facet_vertices(mesh: Mesh, facets: Indices) -> Indices:
    """The local geometry nodes at the vertices of each facet."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    count = vertex_counts(mesh.topology.cell_name())[1]
    return facet_nodes(mesh, facets)[:, :count].reshape(-1, count)


def facets_by_cell(mesh: Mesh) -> Indices:
    """The facets of each local cell, in Basix's order."""
    dim = mesh.topology.dim
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, mesh.ufl_cell().num_facets)
