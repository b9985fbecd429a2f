"""The same domain with cells of half or of twice the size, by the best way that it allows."""

from contextlib import suppress

import numpy as np

from fbcontrol.domain.domain import Domain
from fbcontrol.domain.quality import DEGENERATE, shape, volumes
from fbcontrol.errors import InputError, RunError, from_root, on_root
from fbcontrol.files.geo import meshed_again
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.curving import bent
from fbcontrol.remesh.grids import thinned
from fbcontrol.remesh.handover import node_sizes
from fbcontrol.remesh.mesher import remesh
from fbcontrol.remesh.splitting import split

_COARSER = 0.75  # A coarser mesh has at most this part of the cells.


def finer(domain: Domain) -> Domain:
    """A script is meshed again. Any other mesh is split, and its curved boundaries followed."""
    mesh = domain.gather()

    def make() -> MeshData:
        again = _meshed_again(mesh, 0.5)
        if again and 0.6 < len(again.cells) / len(mesh.cells) / 2**domain.dim < 1.7:
            return again
        return split(bent(mesh) if mesh.degree == 1 else mesh, mesh.degree)

    return Domain.from_data(on_root(domain.comm, make), domain.comm)


def coarser(domain: Domain) -> Domain | None:
    """A script is meshed again, a grid thinned, and simplices remeshed. None if nothing helps."""
    mesh, found = domain.gather(), []

    def remeshed() -> MeshData | None:
        with suppress(InputError, RunError):
            return remesh(mesh, 2 * node_sizes(mesh))
        return None

    def make() -> bool:
        for way in (lambda: _meshed_again(mesh, 2), lambda: thinned(mesh), remeshed):
            if (other := way()) and len(other.cells) <= _COARSER * len(mesh.cells):
                found.append(other)
                break
        return bool(found)

    if not from_root(domain.comm, make):
        return None
    return Domain.from_data(next(iter(found), None), domain.comm)


def _meshed_again(mesh: MeshData, factor: float) -> MeshData | None:
    """None unless a script gives a like mesh with cells of another size."""
    if (other := meshed_again(mesh, factor)) is None:
        return None
    kinds = [(m.cell_type, m.degree, {*m.subdomains}, {*m.boundaries}) for m in (mesh, other)]
    if kinds[0] != kinds[1]:
        return None
    sizes = [volumes(m.points, m.cells, m.cell_type, m.degree).sum() for m in (mesh, other)]
    quality = np.abs(shape(other.points, other.cells, other.cell_type, other.degree)[0]).min()
    return other if quality > DEGENERATE and 0.85 < sizes[0] / sizes[1] < 1 / 0.85 else None
