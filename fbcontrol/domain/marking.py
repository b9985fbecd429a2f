"""Checks on the tags and the marker functions with which a user names the regions of a mesh."""

from collections.abc import Callable, Mapping
from itertools import combinations

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, anywhere, warn

type Marker = Callable[[Floats], NDArray[np.bool_]]

_ATOL = 1e-8  # The absolute tolerance of np.isclose.
_SMALL = 1e4 * _ATOL  # A mesh that is wider in all directions is taken to have larger cells.


def check_tags(mesh: Mesh, tags: MeshTags | None, keyword: str, dim: int) -> None:
    """Refuse tags that are not on the entities of this dimension, in this mesh or one like it."""
    if tags is None:
        return
    top = mesh.topology.dim
    if tags.dim != dim:
        other = {top: "cell_tags", top - 1: "facet_tags"}.get(tags.dim)
        raise InputError(
            f"{keyword} must mark entities of dimension {dim}, but these have dimension "
            f"{tags.dim}. " + (f"Give them as {other}." if other else "Leave them out.")
        )
    ours, theirs = mesh.topology.connectivity(top, 0), tags.topology.connectivity(top, 0)
    if anywhere(mesh.comm, theirs is None or not np.array_equal(ours.array, theirs.array)):
        raise InputError(
            f"{keyword} belong to another mesh, so their numbers would mark the wrong places. "
            "Make or read them for this mesh. After refining, carry them over with "
            "dolfinx.mesh.transfer_meshtag."
        )


def check_markers(mesh: Mesh, regions: Mapping[str, Marker | int]) -> None:
    """Warn of a marker whose tolerance is NumPy's, if that reaches from one node to the next."""
    markers = {name: marker for name, marker in regions.items() if callable(marker)}
    if not markers or not anywhere(mesh.comm, _has_close_nodes(mesh)):
        return
    for name, marker in markers.items():
        if any(
            all(anywhere(mesh.comm, _ends_at(marker, mesh, step)) for step in (axis, -axis))
            for axis in _ATOL * np.eye(3)[: mesh.geometry.dim]
        ):
            warn(
                f"The marker of {name!r} has a tolerance of {_ATOL:g}, as np.isclose has, and the "
                "mesh has nodes closer than that, so it may mark too much. Give np.isclose an "
                "atol far below the size of a cell, or use a smaller unit of length.",
                mesh.comm,
            )


def _has_close_nodes(mesh: Mesh) -> bool:
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    if len(x) == 0 or np.ptp(x, axis=0).min() > _SMALL:
        return False
    pairs = combinations(mesh.geometry.dofmaps[0].T, 2)
    return any((np.abs(x[a] - x[b]).max(axis=1) < 1.5 * _ATOL).any() for a, b in pairs)


def _ends_at(marker: Marker, mesh: Mesh, step: Floats) -> bool:
    """Whether a marker stops holding just one step away from some node."""
    near, far = (np.asarray(marker((mesh.geometry.x + f * step).T)) for f in (0.99, 1.01))
    return bool((near > far).any())
