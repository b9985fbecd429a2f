"""The numbers that a rank's cells add to a matrix: their places, sizes and symmetry."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from fbcontrol.arrays import Floats, Indices
from fbcontrol.assembly.blocks import Block
from fbcontrol.errors import anywhere
from fbcontrol.solvers.dofs import FreeDofs

_ROUND_OFF = 1e-14
"""By this much of its row, within its own block, an entry may differ from its mirror image."""


@dataclass(frozen=True)
class Magnitudes:
    """What is known of the sizes in a matrix A.

    Attributes:
        rows: Σ |aᵢⱼ| over the columns j of each group, for each row i: (groups, rows).
        columns: The same for Aᵀ.
        symmetric: Whether A = Aᵀ, entry by entry.
    """

    rows: Floats
    columns: Floats
    symmetric: bool


class Entries:
    """Assembles blocks into a PETSc matrix on the free dofs."""

    def __init__(self, blocks: Mapping[tuple[int, int], Block], free: FreeDofs) -> None:
        self._blocks, self._free, rows = list(blocks.values()), free, free.rows()
        # The local dofs of all unknowns, end to end, and one more for whatever is left out.
        ends = np.cumsum([len(part) for part in rows]).tolist()
        self._parts = [slice(start, end) for start, end in pairwise([0, *ends])]
        row_of = np.concatenate([*rows, [-1]], dtype=PETSc.IntType)
        self._width = len(row_of)
        local = [
            np.append(np.where(part < 0, -1, np.arange(end - len(part), end)), -1).astype(np.int32)
            for part, end in zip(rows, ends, strict=True)
        ]
        places = [_places(block, local[a], local[b]) for (a, b), block in blocks.items()]
        diagonal = free.pack(local)  # PETSc's solvers need it to exist.
        i, j = (np.concatenate([*column, diagonal]) for column in zip(*places, strict=True))
        left_out = (i < 0) | (j < 0)
        i[left_out] = j[left_out] = self._width - 1

        self._values = np.zeros(len(i) + 1)  # The last stays zero.
        self._pairs = _mirror_images(i, j, len(i) - len(diagonal))
        start = self._width * np.concatenate([*free.local_groups, [0]], dtype=np.intp)
        self._row_slots, self._column_slots = start[j] + i, start[i] + j

        self.matrix = PETSc.Mat().create(free.comm)
        self.matrix.setSizes(((free.size, None), (free.size, None)))
        self.matrix.setType(PETSc.Mat.Type.AIJ)
        self.matrix.setPreallocationCOO(row_of[i], row_of[j])

    def assemble(self, may_be_symmetric: bool) -> Magnitudes:
        """Give the matrix its present values."""
        end, values = 0, self._values[:-1]
        for block in self._blocks:
            part = block.assemble()
            start, end = end, end + len(part)
            values[start:end] = part
        self.matrix.setValuesCOO(values)

        magnitudes, slots = np.abs(values), self._free.groups.count * self._width
        sums = np.bincount(self._row_slots, magnitudes, slots)
        rows = self._owned(sums)
        if may_be_symmetric and not anywhere(self._free.comm, not self._is_symmetric(sums)):
            return Magnitudes(rows, rows, True)
        return Magnitudes(
            rows, self._owned(np.bincount(self._column_slots, magnitudes, slots)), False
        )

    def _is_symmetric(self, sums: Floats) -> bool:
        """Whether this rank's share is. If all are, the matrix is."""
        entries, images = self._pairs
        values, mirrored = self._values.take(entries), self._values.take(images)
        if not len(uneven := np.flatnonzero(values != mirrored)):
            return True
        with np.errstate(invalid="ignore"):
            gaps = np.abs(values.take(uneven) - mirrored.take(uneven))
        entries = entries.take(uneven)
        scales = (sums.take(slots.take(entries)) for slots in (self._row_slots, self._column_slots))
        return bool((gaps <= _ROUND_OFF * np.minimum(*scales)).all())

    def _owned(self, sums: Floats) -> Floats:
        by_group = sums.reshape(-1, self._width)
        return np.array(
            [self._free.pack_sum([row[part] for part in self._parts]) for row in by_group]
        )


def _places(block: Block, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    i, j = block.places()
    # Columns past the local dofs hold only what other ranks add, and they add it themselves.
    return rows[i], columns.take(j, mode="clip")


def _mirror_images(i: Indices, j: Indices, count: int) -> tuple[Indices, Indices]:
    """The first `count` entries off the diagonal, in pairs. One that has no image gets −1."""
    entries = np.flatnonzero(i[:count] != j[:count])
    keys = np.minimum(i, j)[entries].astype(np.int64) << 32 | np.maximum(i, j)[entries]
    order = np.argsort(keys, kind="stable")
    entries, same = entries[order], np.diff(keys[order], prepend=-1, append=-1) == 0
    first, paired = ~same[:-1], same[1:]
    return entries[first], np.where(paired, np.roll(entries, -1), -1)[first]
