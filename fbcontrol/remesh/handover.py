"""A remesh of a distributed domain, and the linear maps that carry dofs to the new mesh.

Rank 0 does the work on the gathered mesh. The weights are fixed when the remesh is planned.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain import quality
from fbcontrol.domain.domain import Domain, Region
from fbcontrol.domain.spaces import Component, Mask, Space
from fbcontrol.errors import on_root
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.mesher import remesh
from fbcontrol.remesh.transfer import Transfer


def node_sizes(mesh: MeshData) -> Floats:
    """The mean size of the cells around each node."""
    sizes = quality.shape(mesh.points, mesh.cells, mesh.cell_type, mesh.degree)[1]
    nodes = mesh.cells.ravel()
    return np.bincount(nodes, np.repeat(sizes, mesh.cells.shape[1])) / np.bincount(nodes)


@dataclass(frozen=True)
class _Block:
    """The map for one component, between some of the global dofs."""

    old: Indices
    new: Indices
    operator: Any


@dataclass(frozen=True)
class DofMap:
    """A linear map from the dofs of one space to those in `mask` of another."""

    old: Space
    new: Space
    blocks: list[_Block]
    mask: Mask

    def push(self, values: Floats) -> Floats:
        """The new values, with their ghosts."""
        blocks = [(b.old, b.new, b.operator) for b in self.blocks]
        return self.new.shared(_apply(blocks, self.old, self.new, values)) * self.mask

    def pull(self, parts: Floats) -> Floats:
        """The transpose, for sums that are spread over the ranks."""
        blocks = [(b.new, b.old, b.operator.T) for b in self.blocks]
        return _apply(blocks, self.new, self.old, self.new.summed(parts * self.mask))


def _apply(
    blocks: list[tuple[Indices, Indices, Any]], source: Space, target: Space, values: Floats
) -> Floats:
    """Gather the owned values, map them on rank 0, and return the target's owned ones."""
    comm, pieces = source.domain.comm, None
    parts, counts = comm.gather(values[: source.owned]), comm.gather(target.owned)
    if parts and counts:
        whole, result = np.concatenate(parts), np.zeros(sum(counts))
        for read, written, operator in blocks:
            result[written] = operator @ whole[read]
        pieces = np.split(result, np.cumsum(counts)[:-1])
    return np.pad(comm.scatter(pieces), (0, target.size - target.owned))


class Handover:
    """Meshes a domain anew as it stands.

    Attributes:
        new: The new domain.
        sizes: On rank 0, the wanted cell size at each of its nodes.
    """

    def __init__(self, old: Domain, sizes: Floats) -> None:
        self._old, comm = old, old.comm
        before = old.gather()
        after = on_root(comm, lambda: remesh(before, sizes))
        self.new = Domain.from_data(after, comm)
        self._meshes = before, self.new.gather()
        self._transfer: Any = on_root(comm, lambda: Transfer(*self._meshes))
        self._weights = on_root(comm, lambda: self._transfer.positions())
        self._maps: dict[tuple[Space, str, bool], DofMap] = {}
        self.sizes = sizes
        if self._weights is not None:
            self.sizes = np.clip(self._weights @ sizes, sizes.min(), sizes.max())

    def positions(self, old: Space, new: Space) -> DofMap:
        """The map for the positions of the nodes."""
        blocks = []
        for pair in zip(old.components, new.components, strict=True):
            dofs = []
            for space, component, mesh in zip((old, new), pair, self._meshes, strict=True):
                dofs.append(np.empty(len(mesh.points), dtype=int))
                dofs[-1][mesh.cells] = _gathered(space, component)
            blocks.append(_Block(dofs[0], dofs[1], self._weights))
        return DofMap(old, new, blocks if old.domain.comm.rank == 0 else [], new.mask(None))

    def field(self, old: Space, new: Space, region: Region | None, conservative: bool) -> DofMap:
        """The map for a field: interpolation, or, inside the mesh, a projection."""
        key = old, repr(region), conservative
        if key not in self._maps:
            self._maps[key] = DofMap(
                old, new, self._blocks(old, new, region, conservative), new.mask(region)
            )
        return self._maps[key]

    def _blocks(
        self, old: Space, new: Space, region: Region | None, conservative: bool
    ) -> list[_Block]:
        cells = None
        if region is not None and self._old.is_subdomain(region):
            cells = tuple(domain.gather_subdomain(region) for domain in (self._old, self.new))
        elif region is not None:
            conservative = False
        gathered = [
            (before.element, _gathered(old, before), _gathered(new, after))
            for before, after in zip(old.components, new.components, strict=True)
        ]
        operators: dict[Any, Any] = {}  # The components of a vector share one.

        def block(element: Any, before: Indices, after: Indices) -> _Block:
            (read, before), (written, after) = (
                np.unique(d, return_inverse=True) for d in (before, after)
            )
            if element.is_real:
                return _Block(read, written, np.eye(len(read)))
            key = element, before.tobytes(), after.tobytes()
            if key not in operators:
                operators[key] = self._transfer.field(
                    element.basix_element, before, after, conservative, cells=cells
                )
            return _Block(read, written, operators[key])

        return on_root(self._old.comm, lambda: [block(*entry) for entry in gathered]) or []


def _gathered(space: Space, component: Component) -> Indices:
    """On rank 0, the global dofs of a component in each cell."""
    return space.domain.gather_cells(space.global_dofs()[space.cell_dofs(component)])
