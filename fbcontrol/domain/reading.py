"""From a mesh file to a domain, once its cells are found sound."""

import numpy as np
from mpi4py import MPI

from fbcontrol.domain.contact import find_contact, unglued
from fbcontrol.domain.domain import Domain
from fbcontrol.domain.quality import DEGENERATE, shape
from fbcontrol.errors import InputError, on_root, position, warn
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.files.meshes import read_data
from fbcontrol.files.paths import PathLike


def read_mesh(
    path: PathLike,
    h: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: PathLike | None = None,
) -> Domain:
    """Read a gmsh `.msh` or an XDMF file, or mesh a gmsh `.geo` script.

    Args:
        path: The file.
        h: The size of the cells, for a `.geo` script.
        comm: The ranks that share the mesh.
        facets: A second XDMF file, with the facet tags of an XDMF mesh. By default one such as
            `NAME_facets.xdmf` is taken, if it lies beside the mesh and matches it.
    """
    mesh = on_root(comm, lambda: _checked(read_data(path, h, facets=facets), path))
    return Domain.from_data(mesh, comm)


def _checked(mesh: MeshData, path: PathLike) -> MeshData:
    quality, _ = shape(mesh.points, mesh.cells, mesh.cell_type, mesh.degree)
    if len(bad := np.flatnonzero(~(np.abs(quality) > DEGENERATE))) > 0:
        raise InputError(
            f"{path}: {len(bad)} of the cells are flat or folded, the first near "
            f"{position(mesh.points[mesh.cells[bad[0]]].mean(axis=0))}. "
            "Repair the mesh there, or make it finer."
        )
    if (place := find_contact(mesh)) is not None:
        warn(f"{path}: {unglued(place)}")
    return mesh
