"""Linear maps between the dofs of two meshes. They are plain data, held and applied on rank 0."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.spaces import Mask, Space
from fbcontrol.errors import on_root


@dataclass(frozen=True)
class Block:
    """The map for one component, between some of the global dofs."""

    old: Indices
    new: Indices
    operator: Any


@dataclass(frozen=True)
class LowRank:
    """The operator leftᵀ right."""

    left: Floats
    right: Floats

    def __matmul__(self, u: Floats) -> Floats:
        return (self.right @ u) @ self.left

    def __rmatmul__(self, v: Floats) -> Floats:
        return (self.left @ v) @ self.right

    __array_ufunc__ = None  # So that an array leaves `v @ operator` to this class.


@dataclass(frozen=True)
class DofMap:
    """A map from all `old_size` dofs of one space to those in `mask` of another.

    Attributes:
        offset: What is added to values, but not to their changes.
    """

    blocks: list[Block]
    old_size: int
    mask: Mask
    offset: Floats | float = 0.0

    def apply(self, whole: Floats) -> Floats:
        """The linear part."""
        result = np.zeros(len(self.mask))
        for block in self.blocks:
            result[block.new] += block.operator @ whole[block.old]
        return result * self.mask

    def matrix(self) -> Any:
        """The whole as a sparse matrix, if it is an interpolation."""
        from scipy.sparse import coo_array

        parts = [(block, coo_array(block.operator)) for block in self.blocks]
        entries = [(own.data, block.new[own.row], block.old[own.col]) for block, own in parts]
        data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return coo_array((data, (rows, columns)), shape=(len(self.mask), self.old_size)).tocsr()

    def apply_transposed(self, whole: Floats) -> Floats:
        """The transpose of `apply`."""
        whole, result = whole * self.mask, np.zeros(self.old_size)
        for block in self.blocks:
            result[block.old] += whole[block.new] @ block.operator
        return result


def push(maps: Iterable[DofMap], old: Space, new: Space, values: Floats) -> Floats:
    """Carry values through some maps in turn. The result has its ghosts."""
    return new.shared(_through((m.apply for m in maps), old, new, values))


def carry(dofs: DofMap, old: Space, new: Space, values: Floats) -> Floats:
    """`push` through one map, with its offset."""
    return new.shared(_through([lambda whole: dofs.apply(whole) + dofs.offset], old, new, values))


def pull(maps: Iterable[DofMap], old: Space, new: Space, parts: Floats) -> Floats:
    """The transpose, for sums that are spread over the ranks. `maps` come last first."""
    return _through((m.apply_transposed for m in maps), new, old, new.summed(parts))


def _through(
    steps: Iterable[Callable[[Floats], Floats]], source: Space, target: Space, values: Floats
) -> Floats:
    """Gather the owned values, map them on rank 0, and return the target's owned ones."""
    comm = source.domain.comm
    parts, counts = comm.gather(values[: source.owned]) or [], comm.gather(target.owned) or []

    def pieces() -> list[Floats]:
        whole = np.concatenate(parts)
        for step in steps:
            whole = step(whole)
        return np.split(whole, np.cumsum(counts)[:-1])

    return np.pad(comm.scatter(on_root(comm, pieces)), (0, target.size - target.owned))
