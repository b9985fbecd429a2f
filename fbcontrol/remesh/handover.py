"""The linear maps that carry dofs from one distributed domain to another, and a remesh.

Rank 0 does the work on the gathered mesh. The weights are fixed when the remesh is planned.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain import quality
from fbcontrol.domain.distribution import Partition
from fbcontrol.domain.domain import Domain, Region
from fbcontrol.domain.spaces import Component, Space
from fbcontrol.errors import from_root, on_root
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.maps import Block, DofMap, LowRank
from fbcontrol.remesh.mesher import remesh
from fbcontrol.remesh.surgery import Change, Healed, Operation
from fbcontrol.remesh.transfer import Transfer


def node_sizes(mesh: MeshData) -> Floats:
    """The mean size of the cells around each node."""
    sizes = quality.shape(mesh.points, mesh.cells, mesh.cell_type, mesh.degree)[1]
    nodes = mesh.cells.ravel()
    return np.bincount(nodes, np.repeat(sizes, mesh.cells.shape[1])) / np.bincount(nodes)


class Handover:
    """The maps between two meshes of nearly the same domain, with the same regions."""

    def __init__(self, old: Domain, new: Domain, before: MeshData | None = None) -> None:
        self._old, self.new = old, new
        self._meshes = before or old.gather(), new.gather()
        self._transfer: Any = on_root(old.comm, self._make_transfer)
        self._maps: dict[tuple[Space, str, bool], DofMap] = {}

    def _make_transfer(self) -> Transfer:
        return Transfer(*self._meshes)

    @cached_property
    def weights(self) -> Any:
        """On rank 0, the matrix that takes values at the old nodes to the new ones."""
        return on_root(self._old.comm, lambda: self._transfer.positions())

    def positions(self, old: Space, new: Space) -> DofMap:
        """The map for the positions of the nodes."""
        blocks = []
        for pair in zip(old.components, new.components, strict=True):
            dofs = []
            for space, component, mesh in zip((old, new), pair, self._meshes, strict=True):
                dofs.append(np.empty(len(mesh.points), dtype=int))
                dofs[-1][mesh.cells] = _gathered(space, component)
            blocks.append(Block(dofs[0], dofs[1], self.weights))
        return _map(blocks, old, new, None)

    def field(self, old: Space, new: Space, region: Region | None, conservative: bool) -> DofMap:
        """The map for a field: interpolation, or, inside the mesh, a projection."""
        key = old, repr(region), conservative
        if key not in self._maps:
            self._maps[key] = _map(self._blocks(old, new, region, conservative), old, new, region)
        return self._maps[key]

    def _blocks(
        self, old: Space, new: Space, region: Region | None, conservative: bool
    ) -> list[Block]:
        if len(old.components) != len(new.components):  # Numbers for each piece start afresh.
            return []
        cells, on_boundary = None, region is not None and not self._old.is_subdomain(region)
        if region is not None and not on_boundary:
            cells = tuple(domain.gather_subdomain(region) for domain in (self._old, self.new))
        gathered = [
            (before.element, _gathered(old, before), _gathered(new, after))
            for before, after in zip(old.components, new.components, strict=True)
        ]
        operators: dict[Any, Any] = {}  # The components of a vector share one.

        def block(element: Any, before: Indices, after: Indices) -> Block:
            (read, before), (written, after) = (
                np.unique(d, return_inverse=True) for d in (before, after)
            )
            if element.is_real:
                return Block(read, written, np.eye(len(read)))
            key = element, before.tobytes(), after.tobytes()
            if key not in operators:
                operators[key] = self._transfer.field(
                    element.basix_element,
                    before,
                    after,
                    conservative and not on_boundary,
                    cells=cells,
                    on_boundary=on_boundary,
                )
            return Block(read, written, operators[key])

        return on_root(self._old.comm, lambda: [block(*entry) for entry in gathered]) or []


class Renewal(Handover):
    """Meshes a domain anew as it stands.

    Attributes:
        data: On rank 0, the new mesh. With `partition`, that gives the same domain again.
        partition: How it was distributed.
        sizes: On rank 0, the wanted cell size at each of its nodes.
    """

    def __init__(self, old: Domain, sizes: Floats) -> None:
        before, self.partition = old.gather(), Partition()
        self.data = on_root(old.comm, lambda: self._mesh(before, sizes))
        super().__init__(old, Domain.from_data(self.data, old.comm, self.partition), before)
        self.sizes = sizes
        if self.weights is not None:
            self.sizes = np.clip(self.weights @ sizes, sizes.min(), sizes.max())

    def _mesh(self, before: MeshData, sizes: Floats) -> MeshData:
        return remesh(before, sizes)


class Healing(Renewal):
    """Meshes a domain anew as an operation leaves it.

    Attributes:
        changes: What was done.
        wound: See `Healed`. It is on rank 0, if anything was done.
    """

    def __init__(self, old: Domain, sizes: Floats, operation: Operation | None) -> None:
        """`operation` is needed on rank 0 alone."""
        self._operation, self._healed = operation, cast(Healed, None)
        self._kinds = old.kinds()
        super().__init__(old, sizes)
        self.changes: list[Change] = from_root(old.comm, lambda: self._healed.changes)
        self.wound = self._healed.wound if self._healed and self.changes else None

    def _mesh(self, before: MeshData, sizes: Floats) -> MeshData:
        assert self._operation is not None and self._operation.heal is not None
        self._healed = self._operation.heal(sizes)
        mesh = self._healed.mesh
        named = {n: own for n, own in mesh.boundaries.items() if n in self._kinds or len(own)}
        return replace(mesh, boundaries=named, kinds=self._kinds)

    def _make_transfer(self) -> Transfer:
        before, after = self._meshes
        return Transfer(before, replace(after, points=self._healed.bare), is_cut=True)

    @cached_property
    def weights(self) -> Any:
        """On rank 0, the matrix that takes values at the old nodes to the new ones."""
        return self._healed and self._healed.weights

    def positions(self, old: Space, new: Space) -> DofMap:
        """The map that puts the nodes in their places, and lets them follow any displacement."""
        linear, healed = super().positions(old, new), self._healed
        if healed is None:
            return linear
        read = np.column_stack([block.old for block in linear.blocks]).ravel()
        written = np.column_stack([block.new for block in linear.blocks]).ravel()
        spreads, gauges = healed.spreads, healed.gauges
        retreat = LowRank(spreads.reshape(-1, len(written)), gauges.reshape(-1, len(read)))
        linear = replace(linear, blocks=[*linear.blocks, Block(read, written, retreat)])
        before, after = np.empty(len(read)), np.empty(len(written))
        before[read], after[written] = self._meshes[0].points.ravel(), healed.mesh.points.ravel()
        return replace(linear, offset=after - linear.apply(before))


def _map(blocks: list[Block], old: Space, new: Space, region: Region | None) -> DofMap:
    comm = old.domain.comm
    mask = np.concatenate(comm.gather(new.mask(region)[: new.owned]) or [np.empty(0, dtype=bool)])
    return DofMap(blocks if comm.rank == 0 else [], comm.allreduce(old.owned), mask)


def _gathered(space: Space, component: Component) -> Indices:
    """On rank 0, the global dofs of a component in each cell."""
    return space.domain.gather_cells(space.global_dofs()[space.cell_dofs(component)])
