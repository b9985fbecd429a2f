"""The rows of a system: the free dofs of its unknowns, in a group for each scalar component."""

from collections.abc import Sequence
from functools import cached_property
from itertools import count, groupby

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.spaces import Mask, Space


class Groups:
    """Rows that have the same units. No number from one group is compared with one from another.

    Attributes:
        labels: The group of each of this rank's rows.
        order: The groups, those of the field with most rows first.
    """

    def __init__(self, comm: MPI.Comm, labels: Indices, fields: list[int]) -> None:
        self.comm, self.labels, self.count = comm, labels, len(fields)
        own = np.bincount(labels, minlength=self.count)
        in_field = np.bincount(fields, comm.allreduce(own))[fields]
        self.order = tuple(np.argsort(-in_field, kind="stable").tolist())
        self._sorted, self._present = np.argsort(labels, kind="stable"), own > 0
        self._starts = (np.cumsum(own) - own)[self._present]

    def largest(self, vectors: Floats) -> Floats:
        """The largest magnitude in each group of each vector, over all ranks. NaN counts as ∞."""
        magnitudes = np.abs(vectors)
        if self.count == 1:
            result = np.maximum.reduce(magnitudes, axis=1, keepdims=True, initial=0.0)
        else:
            result, by_group = (
                np.zeros((len(vectors), self.count)),
                magnitudes.take(self._sorted, 1),
            )
            result[:, self._present] = np.maximum.reduceat(by_group, self._starts, axis=1)
        np.fmin(result, np.inf, out=result)
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
        return result

    def constants(self) -> Floats:
        """For each group, the vector that is 1 there and 0 elsewhere."""
        return np.eye(self.count)[:, self.labels]

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Values for the groups, in the last axis, as an array that broadcasts to the rows."""
        return values if self.count == 1 else values.take(self.labels, axis=-1)


class FreeDofs:
    """The owned free dofs of an equation's unknowns, laid end to end."""

    def __init__(self, parts: list[tuple[Space, Mask]]) -> None:
        self.spaces = [space for space, _ in parts]
        self.comm = self.spaces[0].domain.comm
        self.dofs = [np.flatnonzero(free[: space.owned]) for space, free in parts]
        self._ends = np.cumsum([len(dofs) for dofs in self.dofs]).tolist()
        self.size = int(self._ends[-1])

    def pack(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """The free entries of the unknowns' arrays."""
        parts = [array.take(dofs) for array, dofs in zip(arrays, self.dofs, strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def pack_sum(self, parts: list[Floats]) -> Floats:
        """The same for vectors that are still spread over the ranks."""
        return self.pack([s.summed(part) for s, part in zip(self.spaces, parts, strict=True)])

    def unpack(self, packed: Floats) -> list[Floats]:
        """The unknowns' arrays, zero where they are not free."""
        arrays = []
        for space, dofs, end in zip(self.spaces, self.dofs, self._ends, strict=True):
            array = np.zeros(space.size)
            array[dofs] = packed[end - len(dofs) : end]
            arrays.append(space.shared(array))
        return arrays

    def rows(self) -> list[Indices]:
        """The matrix row of each local dof of each unknown, or −1."""
        first = sum(self.comm.allgather(self.size)[: self.comm.rank])
        numbers = self.unpack(np.arange(self.size) + first + 1.0)
        return [(part - 1).astype(PETSc.IntType) for part in numbers]

    @cached_property
    def local_groups(self) -> list[Indices]:
        """The group of each local dof of each unknown."""
        labels: list[Indices] = [np.zeros(space.size, dtype=np.int32) for space in self.spaces]
        numbers = count()
        for space, own in zip(self.spaces, labels, strict=True):
            for component in space.components:
                own[space.cell_dofs(component)] = next(numbers)
        return labels

    @cached_property
    def groups(self) -> Groups:
        """The groups of the rows. The parts of a mixed element count as fields."""
        parts = ((k, c.element) for k, space in enumerate(self.spaces) for c in space.components)
        fields = [number for number, (_, same) in enumerate(groupby(parts)) for _ in same]
        return Groups(self.comm, self.pack(self.local_groups), fields)
