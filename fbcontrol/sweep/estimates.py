"""The size of a step's error in the fields and the nodes, free of units."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats, Indices
from fbcontrol.sweep.segment import Segment

type Values = Sequence[Floats]
"""An array for each variable of a segment's state."""

_CORNERS = {"quadrilateral": [0, 1, 2], "hexahedron": [0, 1, 2, 4]}
"""A vertex and its neighbours, where these are not all of a cell's vertices."""


class Gauge:
    """Measures the *parts* of the state on one mesh.

    The first part is the nodes. Their error counts as the strain that it gives to a cell, and as a
    share of the mesh's extent. Each other part is an evolving field, or a subspace of a mixed one.
    """

    def __init__(self, segment: Segment) -> None:
        domain, positions = segment.domain, segment.program.positions
        self.segment, self._comm, self._dim = segment, domain.comm, domain.dim
        corners = _CORNERS.get(domain.cell_type, range(domain.dim + 1))
        self._corners = positions.dof_of_node[domain.owned_cells[:, corners]]
        self._parts = list(self._fields())

    def _fields(self) -> Iterator[tuple[int, Indices]]:
        for field, used in self.segment.description.stepping.evolving.items():
            components = [field.space.components[k] for k in sorted(used)]
            for element in dict.fromkeys(component.element for component in components):
                own = field.space.mask(None, [c for c in components if c.element == element])
                dofs = np.flatnonzero(own & field.space.mask(field.region))
                yield self.segment.state.index(field), dofs

    def _largest(self, numbers: Sequence[float] | Floats) -> Floats:
        largest = np.nan_to_num(np.array(numbers), nan=np.inf, neginf=-np.inf, posinf=np.inf)
        self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return largest

    def bounds(self, values: Values) -> Floats:
        """Each part's highest value, and its lowest with the sign changed. For nodes, 1 and 0."""
        parts = [values[k][dofs] for k, dofs in self._parts]
        rows = [(part.max(initial=-np.inf), -part.min(initial=np.inf)) for part in parts]
        return self._largest(np.array([(1.0, 0.0), *rows]))

    def distance(
        self, values: Values, others: Sequence[Values], weights: Sequence[float]
    ) -> Floats:
        """How far each part is from a weighted mean of other states."""

        def gap(k: int) -> Floats:
            return np.dot(weights, [values[k] - other[k] for other in others])

        fields = [np.abs(gap(k)[dofs]).max(initial=0) for k, dofs in self._parts]
        x, error = (array.reshape(-1, self._dim) for array in (values[0], gap(0)))
        edges, stretch = (a[self._corners[:, 1:]] - a[self._corners[:, :1]] for a in (x, error))
        strain = np.abs(np.linalg.solve(edges, stretch)).max(initial=0)
        box = self._largest(x.max(0, initial=-np.inf))
        box += self._largest(-x.min(0, initial=np.inf))
        return self._largest([max(strain, np.abs(error).max(initial=0) / box.max()), *fields])


def extrapolation(times: Sequence[float], time: float) -> list[float]:
    """The weights of the polynomial through values at `times`, at another time."""
    return [float(np.prod([(time - b) / (a - b) for b in times if b != a])) for a in times]
