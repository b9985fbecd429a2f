"""The connected pieces of a fluid. Each has a pressure level and rigid motions of its own."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbcontrol import Expr, Model, Region


@dataclass(frozen=True)
class Piece:
    """One of them.

    Attributes:
        share: 1 in it, and 0 in the others.
        outer: Its facets on the outside of the mesh that this rank owns.
    """

    m: Model
    share: Expr
    outer: NDArray[np.int32]

    def facets(self, boundary: Region | None) -> NDArray[np.int32]:
        """Those of `outer` on a boundary."""
        return np.intersect1d(self.m.domain.facets(boundary), self.outer)

    def touches(self, boundary: Region) -> bool:
        """Whether any rank has some."""
        return bool(self.m.domain.count(self.facets(boundary)))


def pieces_of(m: Model, subdomain: Region | None) -> list[Piece]:
    """Those of a subdomain, or of the mesh."""
    domain, shares = m.domain, m.pieces(subdomain)
    to_cells = domain.mesh.topology.connectivity(domain.dim - 1, domain.dim)
    cells = to_cells.array[to_cells.offsets[domain.exterior]]
    inside = [s.x.array[s.function_space.dofmap.list[cells, 0]] > 0 for s in shares]
    return [
        Piece(m, share if len(shares) > 1 else 1, domain.exterior[own])
        for share, own in zip(shares, inside, strict=True)
    ]
