"""One bilinear form's share of a matrix, assembled on a rank without any communication."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fbcontrol.arrays import Floats, Indices

if TYPE_CHECKING:
    from fbcontrol.assembly.lanes import CellIntegrals

type Places = Callable[[], Indices]
"""Gives, for each owned cell, where each entry of its matrix is among the numbers."""

type Parts = tuple[list["CellIntegrals"], fem.Form | None]
"""A form's vectorised integrals, and the rest."""


class Block:
    """The numbers that a rank's cells contribute to a matrix, always in the same order."""

    def __init__(self, form: fem.Form, split: Callable[[Places], Parts] | None = None) -> None:
        self._shape = [V.dofmap.index_map_bs for V in form.function_spaces]
        self._csr = fem.create_matrix(form)
        self._cells, self._form = (
            split(cache(lambda: self._of_cells(form))) if split else ([], form)
        )
        # DOLFINx's own format is twice as fast as PETSc's, but takes only small square blocks.
        self._petsc = None
        if self._form and (self._shape[0] != self._shape[1] or self._shape[0] > 9):
            self._petsc, self._order = self._as_petsc()

    def places(self) -> tuple[Indices, Indices]:
        """The local row and column of each number. Columns may lie past the local dofs."""
        (height, width), csr = self._shape, self._csr
        rows = np.arange((len(csr.indptr) - 1) * height, dtype=np.int32).reshape(-1, height)
        i = np.repeat(rows, np.diff(csr.indptr), axis=0)
        j = csr.indices[:, None] * width + np.arange(width, dtype=np.int32)
        return np.repeat(i, width, axis=1).ravel(), np.tile(j, height).ravel()

    def _of_cells(self, form: fem.Form) -> Indices:
        (height, width), csr, mesh = self._shape, self._csr, form.mesh
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        i, j = (V.dofmap.map()[:owned].astype(np.int64) for V in form.function_spaces)
        keys = np.repeat(np.arange(len(csr.indptr) - 1), np.diff(csr.indptr)) << 32 | csr.indices
        blocks = np.searchsorted(keys, i[:, :, None] << 32 | j[:, None, :]).astype(np.int32)
        within = np.arange(height * width, dtype=np.int32).reshape(height, 1, width)
        return (height * width * blocks[:, :, None, :, None] + within).reshape(
            owned, -1 if owned else 0
        )

    def _as_petsc(self) -> tuple[PETSc.Mat, Indices]:
        """A serial matrix with the same pattern, and where in it each of `places` is stored."""
        i, j = self.places()
        counts = len(self._csr.indptr) - 1, int(self._csr.indices.max(initial=-1)) + 1
        size = [count * block for count, block in zip(counts, self._shape, strict=True)]
        order = np.lexsort((j, i))
        pattern = np.searchsorted(i[order], np.arange(size[0] + 1)), j[order]
        csr = [part.astype(PETSc.IntType) for part in pattern]
        matrix = PETSc.Mat().createAIJ(size, self._shape, csr=csr, comm=PETSc.COMM_SELF)
        matrix.setLGMap(
            *(
                PETSc.LGMap().create(np.arange(count, dtype=PETSc.IntType), block, PETSc.COMM_SELF)
                for count, block in zip(counts, self._shape, strict=True)
            )
        )
        return matrix, np.argsort(order)

    def assemble(self) -> Floats:
        """The numbers, valid until the next call."""
        if self._petsc is None:
            self._csr.set_value(0.0)
            numbers = (fem.assemble_matrix(self._csr, self._form) if self._form else self._csr).data
        else:
            from dolfinx.fem.petsc import assemble_matrix

            self._petsc.zeroEntries()
            assemble_matrix(self._petsc, self._form).assemble()
            numbers = self._petsc.getValuesCSR()[2][self._order]
        for integrals in self._cells:
            integrals.add_to(numbers)
        return numbers
