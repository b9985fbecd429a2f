"""Watching a moving mesh: its quality, its stretching, and whether it has tangled."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.domain.crossing import find_crossing
from fbcontrol.domain.domain import Domain
from fbcontrol.errors import TangleError, position

_THIN = {1: 0.0, 2: 0.45, 3: 0.25}  # Below this quality, a cell has been made thin on purpose.
_FIT = 0.8  # It then counts as having this one.

_ADVICE = (
    "If a phase runs out there, end the run with m.stop_when a little before its volume is 0{}. "
    "Otherwise take a smaller dt, a gentler control, or a higher threshold for remeshing."
)
_LENGTHS = "fb.Remeshing(merge=, split=, vanish=)"


@dataclass(frozen=True)
class Health:
    """How a mesh stands.

    Attributes:
        quality: That of the worst cell.
        stretch: The most by which a cell has grown or shrunk since the watch began, as a factor.
        layers: In proportion to the thickness of the whole mesh, and of each subdomain.
        fitness: As `quality`, but a cell that was thin at first is judged against that shape.
    """

    quality: float
    stretch: float
    layers: Floats
    fitness: float


class Watch:
    """Compares a mesh with how it stood when the watch began."""

    def __init__(self, domain: Domain) -> None:
        self._domain, comm = domain, domain.comm
        quality, self._sizes = domain.shape()
        self._orientation = np.sign(quality)
        self._is_thin = np.abs(quality) < _THIN[domain.dim]
        self._allowance = np.where(self._is_thin, _FIT / np.maximum(abs(quality), 1e-300), 1.0)
        self._regions = [cells[cells < len(quality)] for cells in domain.subdomains.values()]

        facets = domain.facet_vertices(domain.outline)
        self._nodes = np.unique(facets)
        numbers = comm.gather((domain.input_nodes[self._nodes], domain.input_nodes[facets]))
        if numbers:
            nodes, facets = (np.concatenate(column) for column in zip(*numbers, strict=True))
            distinct, self._first = np.unique(nodes, return_index=True)
            self._facets = np.searchsorted(distinct, facets)
        layers = self._layers(quality, self._sizes, self._outline())
        worst = domain.min_quality()
        self.initial = Health(worst, 1.0, layers, worst)

    def thin_cells(self) -> int:
        """How many cells were thin at first, if they are enough to be a layer and no accident."""
        count = self._domain.comm.allreduce(int(self._is_thin.sum()))
        return count if count >= max(4, 0.01 * self._domain.num_cells) else 0

    def _outline(self) -> Floats | None:
        """On rank 0, the vertices of the outer boundary and of the interfaces."""
        comm, points = self._domain.comm, self._domain.points.take(self._nodes, axis=0)
        parts = comm.gather(points) if comm.size > 1 else [points]
        return np.concatenate(parts)[self._first] if parts else None

    def _layers(self, quality: Floats, sizes: Floats, outline: Floats | None) -> Floats:
        """Each volume over the cross-section of the mesh, as its extent gives that."""
        dim = self._domain.dim
        volumes = (np.abs(quality) * sizes * sizes) ** (dim / 2)
        extent = 0 if outline is None else (outline.max(axis=0) - outline.min(axis=0)).max()
        sums = np.array([extent, volumes.sum(), *(volumes.take(c).sum() for c in self._regions)])
        self._domain.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums[1:] / sums[0] ** (dim - 1)

    def inspect(self, when: str, advice: str | None = None) -> Health:
        """Measure the mesh. Raises on all ranks if a cell has inverted or boundaries cross."""
        domain = self._domain
        quality, sizes = domain.shape()
        quality, ratios = quality * self._orientation, sizes / self._sizes
        measures = quality, quality * self._allowance, ratios, 1 / ratios
        worst = np.array([measure.min(initial=1) for measure in measures])
        worst[np.isnan(worst)] = -1
        domain.comm.Allreduce(MPI.IN_PLACE, worst, MPI.MIN)
        if worst[0] <= 0:
            cells = domain.owned_cells[~(quality > worst[0])]
            places = domain.comm.allgather(domain.points[cells].mean(axis=1)[:1])
            raise TangleError(
                f"The mesh tangled {when}: a cell inverted at {position(np.vstack(places)[0])}. "
                + (
                    advice
                    or _ADVICE.format(f", or let it go on with {_LENGTHS}" * (domain.dim < 3))
                )
            )
        if (place := self._crossing(outline := self._outline())) is not None:
            remedy = f"For fronts to merge or split, give the lengths in {_LENGTHS}. Or end"
            raise TangleError(
                f"The boundary ran into itself {when}, at {position(place)}. "
                + (remedy if domain.dim < 3 else "In 3D, the topology cannot change. End")
                + " the run before that with m.stop_when, or change the control."
            )
        layers = self._layers(quality, sizes, outline)
        return Health(float(worst[0]), float(1 / worst[2:].min()), layers, float(worst[1]))

    def _crossing(self, outline: Floats | None) -> Floats | None:
        place = None if outline is None else find_crossing(outline, self._facets, closed=True)
        return self._domain.comm.bcast(place)
