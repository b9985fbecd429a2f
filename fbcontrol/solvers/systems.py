"""The matrix of an equation on its free dofs: assembled from blocks, and factorised."""

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from fbcontrol.arrays import Floats, Indices
from fbcontrol.assembly import derivatives
from fbcontrol.assembly.blocks import Block
from fbcontrol.assembly.components import one_component
from fbcontrol.assembly.kernels import Compiler
from fbcontrol.domain.spaces import Mask, Space
from fbcontrol.errors import RunError
from fbcontrol.model import forms
from fbcontrol.model.operations import Equation
from fbcontrol.solvers.linear import NOT_FINITE, Solver
from fbcontrol.solvers.memory import Memory
from fbcontrol.solvers.pool import SolverPool

type Blocks = Mapping[tuple[int, int], ufl.Form]


class FreeDofs:
    """The owned free dofs of an equation's unknowns, laid end to end."""

    def __init__(self, parts: list[tuple[Space, Mask]]) -> None:
        self.spaces = [space for space, _ in parts]
        self.comm = self.spaces[0].domain.comm
        self.dofs = [np.flatnonzero(free[: space.owned]) for space, free in parts]
        self._ends = np.cumsum([len(dofs) for dofs in self.dofs])
        self.size = int(self._ends[-1])

    def pack(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """The free entries of the unknowns' arrays."""
        return np.concatenate([array[dofs] for array, dofs in zip(arrays, self.dofs, strict=True)])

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

    def labels(self, by_component: bool) -> tuple[Indices, int]:
        """For each row, the number of its component or its sub-element; and their count."""
        labels, count = [], 0
        for space in self.spaces:
            labels.append(np.zeros(space.size))
            for _, group in groupby(
                space.components, lambda c: id(c) if by_component else c.element
            ):
                for component in group:
                    labels[-1][space.cell_dofs(component)] = count
                count += 1
        return self.pack(labels).astype(np.int16), count

    def check_finite(self, packed: Floats) -> Floats:
        """Raise on all ranks if any has NaN."""
        if not self.comm.allreduce(bool(np.isfinite(packed).all()), MPI.LAND):
            raise RunError(NOT_FINITE)
        return packed


class DiagonalSystem:
    """The system of an interpolation. Its diagonal serves as its factorisation."""

    def __init__(self, equation: Equation, compiler: Compiler) -> None:
        (unknown,) = equation.unknowns
        self.free = FreeDofs([(unknown.field.space, unknown.free)])
        shape = unknown.field.symbol.ufl_shape
        ones = forms.as_expression(np.ones(shape), equation.name)
        self._sums = compiler.vector(derivatives.derivative(unknown.residual, unknown.field, ones))

    def factorise(self, memory: Memory | None = None) -> tuple[Floats, bool]:
        """The diagonal, which is not worth keeping."""
        return self.free.pack_sum([self._sums.assemble()]), False

    def solve(self, diagonal: Floats, rhs: list[Floats], transpose: bool = False) -> list[Floats]:
        """Divide."""
        return self.free.unpack(self.free.check_finite(self.free.pack_sum(rhs) / diagonal))

    def release(self, memory: Memory, reuse: bool) -> None:
        """Nothing is kept."""


class SparseSystem:
    """A PETSc matrix and its solvers.

    If a vector unknown has the same equation in each component, as a harmonic mesh velocity does,
    the matrix is that of one component, and a solve has several right-hand sides.
    """

    def __init__(self, equation: Equation, blocks: Blocks, compiler: Compiler) -> None:
        self.free = own = FreeDofs([(u.field.space, u.free) for u in equation.unknowns])
        self._columns = 1
        if list(blocks) == [(0, 0)] and (same := one_component(equation.unknowns[0], blocks[0, 0])):
            space, free, form = same
            self._columns = own.spaces[0].V.dofmap.bs
            own, blocks = FreeDofs([(space, free)]), {(0, 0): form}
        self._blocks = [Block(compiler.form(form)) for form in blocks.values()]

        rows = own.rows()
        pattern = [
            _pattern(A, rows[i], rows[j]) for A, (i, j) in zip(self._blocks, blocks, strict=True)
        ]
        diagonal = own.pack(rows)  # PETSc's solvers need it to exist.
        i, j = (np.concatenate([*column, diagonal]) for column in zip(*pattern, strict=True))
        self._values = np.zeros(len(i))
        self._matrix = PETSc.Mat().create(own.comm)
        self._matrix.setSizes(((own.size, None), (own.size, None)))
        self._matrix.setType(PETSc.Mat.Type.AIJ)
        self._matrix.setPreallocationCOO(i, j)
        self._pool = SolverPool(
            self._matrix,
            own.spaces[0].domain.dim,
            own.labels(by_component=True)[0],
            equation.petsc_options,
        )

    def factorise(self, memory: Memory | None = None) -> tuple[Solver, bool]:
        """Assemble and factorise. Says too whether `memory` has room to keep the result."""
        end = 0
        for block in self._blocks:
            values = block.assemble()
            start, end = end, end + len(values)
            self._values[start:end] = values
        self._matrix.setValuesCOO(self.free.check_finite(self._values))
        return self._pool.factorise(memory)

    def multiply(self, packed: Floats) -> Floats:
        """The product with the matrix as last assembled."""
        x, image = self._matrix.createVecs()
        product = np.empty((x.local_size, self._columns))
        for k in range(self._columns):
            x.array[:] = packed[k :: self._columns]
            self._matrix.mult(x, image)
            product[:, k] = image.array_r
        return product.ravel()

    def solve_packed(self, solver: Solver, rhs: Floats, transpose: bool = False) -> Floats:
        """Solve for the free dofs."""
        columns = self.free.check_finite(rhs).reshape(-1, self._columns)
        return self.free.check_finite(solver.solve_columns(columns, transpose).ravel())

    def solve(self, solver: Solver, rhs: list[Floats], transpose: bool = False) -> list[Floats]:
        """Solve for the unknowns' arrays."""
        return self.free.unpack(self.solve_packed(solver, self.free.pack_sum(rhs), transpose))

    def release(self, memory: Memory, reuse: bool) -> None:
        """Take back the kept factorisations."""
        self._pool.release(memory, reuse)


def _pattern(block: Block, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """The matrix row and column of each number of a block. PETSc drops those with −1."""
    i, j = block.places()
    # Columns past the local dofs hold only what other ranks add, and they add it themselves.
    return rows[i], np.pad(columns, (0, 1), constant_values=-1).take(j, mode="clip")
