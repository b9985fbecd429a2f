"""The solvers of one matrix, of which some are kept for the backward sweep."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fbcontrol.arrays import Indices
from fbcontrol.solvers.linear import Solver
from fbcontrol.solvers.memory import Memory
from fbcontrol.solvers.options import Options, Structure


class SolverPool:
    """The solvers of one matrix: those that frames keep, and one that is overwritten each time."""

    def __init__(self, matrix: PETSc.Mat, dim: int, labels: Indices, options: Options) -> None:
        self._matrix, self._labels = matrix, labels
        self._options = {key: value for key, value in options.items() if not key.startswith("snes")}
        self._probe, self._image = matrix.createVecs()
        self._probe.array[:] = np.random.default_rng(0).random(self._probe.local_size) + 1
        self._structure = Structure(matrix.size[0], matrix.comm.size, dim)
        self._scratch: Solver | None = None
        self._footprint: int | None = None
        self._kept: list[Solver] = []
        self._spare: list[Solver] = []
        self._debt = 0

    def _inspect(self) -> Structure:
        """What the matrix has been so far. Symmetry is probed with one product from each side."""
        matrix, image, before = self._matrix, self._image, self._structure
        if not before.symmetric and not before.positive:
            return before
        diagonal = matrix.getDiagonal(image).array_r.copy()
        flags = np.array([before.symmetric, before.positive and (diagonal > 0).all()])
        if before.symmetric:
            matrix.mult(self._probe, image)
            product = image.array_r.copy()
            matrix.multTranspose(self._probe, image)
            scale = np.abs(diagonal) + np.abs(product)
            flags[0] = (np.abs(product - image.array_r) <= 1e-13 * scale).all()
        matrix.comm.tompi4py().Allreduce(MPI.IN_PLACE, flags, MPI.LAND)
        return replace(before, symmetric=bool(flags[0]), positive=bool(flags[1]))

    def _create(self) -> Solver:
        return Solver(self._matrix, self._structure, self._labels, self._options)

    def _may_keep(self, memory: Memory) -> bool:
        if not self._footprint or not self._scratch or self._footprint > memory.room:
            return False
        is_new = self._scratch.uses_mumps and not self._spare
        if is_new and not memory.admit_mumps(self._matrix.comm.tompi4py()):
            return False
        memory.room -= self._footprint
        self._debt += self._footprint
        return True

    def factorise(self, memory: Memory | None) -> tuple[Solver, bool]:
        """A solver for the present values, and whether it stays valid until `release`."""
        if (structure := self._inspect()) != self._structure:
            self._structure, self._scratch, self._footprint = structure, None, None
            self._kept, self._spare = [], []
        if memory and self._may_keep(memory):
            self._kept.append(self._spare.pop() if self._spare else self._create())
            self._kept[-1].factorise()
            return self._kept[-1], True
        first = self._scratch is None
        solver = self._scratch or self._create()
        solver.factorise()
        if first and solver.direct:
            solver.check_regular()
            self._footprint = solver.footprint()
        self._scratch = solver
        return solver, False

    def release(self, memory: Memory, reuse: bool) -> None:
        """End a run. With `reuse`, the next one gets the symbolic factorisations that it used."""
        memory.room, self._debt = memory.room + self._debt, 0
        for solver in self._spare if reuse else self._spare + self._kept:
            solver.destroy()
        self._spare, self._kept = self._kept if reuse else [], []
