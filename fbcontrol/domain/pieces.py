"""The connected pieces of a distributed mesh."""

import numpy as np

from fbcontrol.arrays import Indices
from fbcontrol.domain.domain import Domain, Region
from fbcontrol.errors import from_root


def components(count: int, first: Indices, second: Indices) -> Indices:
    """Number the connected components of the graph with the given links."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def pieces(domain: Domain, subdomain: Region | None) -> list[Indices]:
    """This rank's cells in each piece, ghosts too, in an order that no partition changes."""
    cells = domain.gather_cells(domain.input_nodes[domain.owned_cells])
    rows = np.arange(len(cells)) if subdomain is None else domain.gather_subdomain(subdomain)

    def number() -> Indices:
        own = cells[rows]
        labels = components(cells.max() + 1, own[:, :1].repeat(own.shape[1]), own.ravel())
        numbers = np.full(len(cells), -1)
        numbers[rows] = np.unique(labels[own[:, 0]], return_inverse=True)[1]
        return numbers

    numbers = from_root(domain.comm, number)
    own = numbers[domain.mesh.topology.original_cell_index]
    return [np.flatnonzero(own == k) for k in range(numbers.max() + 1)]
