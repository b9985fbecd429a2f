"""Watching a moving mesh: its quality, its stretching, and whether it has tangled."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.domain.crossing import find_crossing
from fbcontrol.domain.domain import Domain
from fbcontrol.errors import RunError, position


@dataclass(frozen=True)
class Health:
    """The worst quality of a cell, and the most by which one has grown or shrunk, as a factor."""

    quality: float
    stretch: float


class Watch:
    """Compares a mesh with how it stood when the watch began."""

    def __init__(self, domain: Domain) -> None:
        self._domain, comm = domain, domain.comm
        quality, self._sizes = domain.shape()
        self._orientation = np.sign(quality)
        self.initial = Health(domain.min_quality(), 1.0)

        facets = domain.facet_vertices(domain.outline)
        self._nodes = np.unique(facets)
        numbers = comm.gather((domain.input_nodes[self._nodes], domain.input_nodes[facets]))
        if numbers:
            nodes, facets = (np.concatenate(column) for column in zip(*numbers, strict=True))
            distinct, self._first = np.unique(nodes, return_index=True)
            self._facets = np.searchsorted(distinct, facets)

    def inspect(self, when: str) -> Health:
        """Measure the mesh. Raises on all ranks if a cell has inverted or boundaries cross."""
        domain = self._domain
        quality, sizes = domain.shape()
        quality, ratios = quality * self._orientation, sizes / self._sizes
        worst = np.array([quality.min(initial=1), ratios.min(initial=1), 1 / ratios.max(initial=1)])
        worst[np.isnan(worst)] = -1
        domain.comm.Allreduce(MPI.IN_PLACE, worst, MPI.MIN)
        if worst[0] <= 0:
            cells = domain.owned_cells[~(quality > worst[0])]
            places = domain.comm.allgather(domain.points[cells].mean(axis=1)[:1])
            raise RunError(
                f"The mesh tangled {when}: a cell inverted at {position(np.vstack(places)[0])}. "
                "Take a smaller dt or a gentler control, or a higher threshold for remeshing."
            )
        if (place := self._crossing()) is not None:
            raise RunError(
                f"The boundary ran into itself {when}, at {position(place)}. "
                "The domain cannot change its topology; end the run earlier or change the control."
            )
        return Health(float(worst[0]), float(1 / worst[1:].min()))

    def _crossing(self) -> Floats | None:
        if self._domain.dim == 1:
            return None
        comm, points = self._domain.comm, self._domain.points.take(self._nodes, axis=0)
        parts = comm.gather(points) if comm.size > 1 else [points]
        place = parts and find_crossing(
            np.concatenate(parts)[self._first], self._facets, closed=True
        )
        return self._domain.comm.bcast(place)
