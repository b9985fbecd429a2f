"""The geometry of slip walls: where they face along axes, are smooth, or meet."""

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.domain import Domain
from fbcontrol.domain.spaces import Component, Mask, Space

_CORNER = 0.07
"""Walls meet in a corner or an edge if their normals spread by more than this: about 30°."""


def normal_components(space: Space, components: list[Component], facets: Indices) -> Mask | None:
    """The dofs normal to a wall whose facets all face along axes. None for any other wall."""
    domain = space.domain
    extents = np.ptp(domain.points[domain.facet_nodes(facets)], axis=1)
    flat = extents <= 1e-11 * extents.max(axis=1, keepdims=True)
    if domain.count(facets[~flat.any(axis=1)]):
        return None
    masks = [space.facet_mask(facets[flat[:, k]], [c]) for k, c in enumerate(components)]
    return np.logical_or.reduce(masks)


def constrained_directions(vectors: Space, facets: Indices, movable: Mask) -> tuple[Mask, Mask]:
    """Which equations keep the nodes of `vectors` from passing through a wall, without redundancy.

    Returns:
        The nodes where the wall is smooth, which take the one equation Σ n·u = 0, summed over the
        facets around them; and, at edges and corners, the independent rows of Σ n (n·u) = 0.
    """
    spread = _spread_of_normals(vectors, facets)
    is_smooth = _independent(spread, np.ones_like(movable)).sum(axis=1) == 1
    rows = _independent(spread, movable)
    return is_smooth & rows.any(axis=1), (rows & ~is_smooth[:, None]).ravel()


def _normals(domain: Domain, facets: Indices) -> Floats:
    """A unit normal of each facet, of either sign."""
    vertices = domain.points[domain.facet_vertices(facets)]
    edges = vertices[:, 1 : domain.dim] - vertices[:, :1]
    if domain.dim == 1:
        return np.ones((len(facets), 1))
    normals = edges[:, 0, ::-1] * (1, -1) if domain.dim == 2 else np.cross(edges[:, 0], edges[:, 1])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _spread_of_normals(space: Space, facets: Indices) -> Floats:
    """The mean of n nᵀ over the facets around each node: (node, axis, axis)."""
    domain = space.domain
    facets = facets[facets < domain.mesh.topology.index_map(domain.dim - 1).size_local]
    normals = _normals(domain, facets)
    sums = np.zeros((space.size // domain.dim, domain.dim, domain.dim))
    nodes = space.facet_dofs(facets, space.components[0]) // domain.dim
    np.add.at(sums, nodes, (normals[:, :, None] * normals[:, None, :])[:, None])
    for k in range(domain.dim):
        sums[:, k] = space.shared(space.summed(sums[:, k].ravel())).reshape(-1, domain.dim)
    return sums / np.maximum(np.trace(sums, axis1=1, axis2=2), 1)[:, None, None]


def _independent(spread: Floats, movable: Mask) -> Mask:
    """Per node, the rows of `spread` that constrain movable components: pivoted elimination."""
    count, dim = spread.shape[:2]
    nodes, open_ = np.arange(count), movable.reshape(count, dim)
    rest = spread * open_[:, :, None] * open_[:, None, :]
    chosen = np.zeros((count, dim), dtype=bool)
    for _ in range(dim):
        diagonal = np.diagonal(rest, axis1=1, axis2=2)
        pivot = np.argmax(diagonal * (1 - 1e-6 * np.arange(dim)), axis=1)  # Ties go to the first.
        size, row = diagonal[nodes, pivot], rest[nodes, pivot]
        chosen[nodes, pivot] |= size > _CORNER
        rest = rest - row[:, :, None] * row[:, None, :] / np.maximum(size, _CORNER)[:, None, None]
    return chosen
