"""The rigid motions that frictionless walls leave free, and that Stokes flow cannot determine."""

from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem

from fbcontrol import Domain, Expr, Region
from fbcontrol.physics.pieces import Piece

_FREE = 1e-8
"""A motion of unit size is free if its mean square normal velocity on the walls is below this."""


def free_motions(piece: Piece, walls: Region, axisymmetric: bool = False) -> list[Expr]:
    """A basis of the rigid velocity fields of a piece that are tangential to all of `walls`."""
    m, domain = piece.m, piece.m.domain
    outline = np.vstack(
        domain.comm.allgather(domain.points[domain.facet_vertices(piece.outer).ravel()])
    )
    centre, size = outline.mean(axis=0), np.ptp(outline, axis=0).max()
    generators = _generators(domain.dim)[slice(1, 2) if axisymmetric else slice(None)]
    generators[:, :, 0] -= generators[:, :, 1:] @ centre / size
    generators[:, :, 1:] /= size

    midpoints, normals = _midpoints_and_normals(domain, piece.facets(walls))
    leaks = np.einsum("kij,fj,fi->fk", generators, np.insert(midpoints, 0, 1, axis=1), normals)
    squares, mixtures = np.linalg.eigh(domain.comm.allreduce(leaks.T @ leaks))
    free = mixtures.T[squares <= _FREE * domain.comm.allreduce(len(leaks))]
    motions = domain.comm.bcast(np.tensordot(free, generators, 1))
    return [fem.Constant(m.mesh, motion) * ufl.as_vector([1, *m.x]) for motion in motions]


def _generators(dim: int) -> np.ndarray:
    """The translations and rotations, as matrices that act on (1, x)."""
    pairs = list(combinations(range(dim + 1), 2))
    matrices = np.zeros((len(pairs), dim + 1, dim + 1))
    for matrix, (i, j) in zip(matrices, pairs, strict=True):
        matrix[j, i], matrix[i, j] = 1, -1
    return matrices[:, 1:]


def _midpoints_and_normals(domain: Domain, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    vertices = domain.points[domain.facet_vertices(facets)]
    midpoints = vertices.mean(axis=1)
    return midpoints, np.linalg.svd(vertices - midpoints[:, None])[2][:, -1]
