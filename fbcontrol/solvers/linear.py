"""A PETSc solver for a matrix whose values change."""

import warnings

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fbcontrol.arrays import Floats, Indices
from fbcontrol.errors import RunError
from fbcontrol.solvers.options import Options, Structure, cause, choose, configure, reason_name

NOT_FINITE = (
    "it produced NaN or an infinite value. Look for a division by zero, or for a root of zero or "
    "of a negative number, whose derivative does not exist."
)
_SINGULAR = (
    "its matrix is singular. Check that each unknown has enough boundary conditions, that a "
    "pressure is fixed somewhere, that the elements are stable, and that a field with an equation "
    "in one region only is declared with on=."
)


class Solver:
    """A KSP. A direct one still solves for the old values after the matrix has changed."""

    def __init__(
        self, matrix: PETSc.Mat, structure: Structure, labels: Indices, given: Options
    ) -> None:
        self._matrix, self._structure, self._labels, self._given = matrix, structure, labels, given
        self._choices = choose(structure, given)
        self._x, self._b = matrix.createVecs()
        self._dense: tuple[PETSc.Mat, PETSc.Mat] | None = None
        self._transposed: Solver | None = None
        self._transposed_is_current = False
        self._take_next_choice()

    def _take_next_choice(self) -> None:
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOperators(self._matrix)
        configure(self._ksp, self._choices.pop(0), self._given)
        self._pc = self._ksp.getPC()
        self.direct = self._ksp.getType() == "preonly" and self._pc.getType() in ("lu", "cholesky")
        self.uses_mumps = self.direct and self._pc.getFactorSolverType() == "mumps"
        if not self.direct:
            self._describe_components()

    def _fall_back(self, failure: str) -> None:
        """Change to the next choice of solver, or give up."""
        if not self._choices:
            # MUMPS does not recover from a failure, and the next matrix may be a good one.
            self._choices = choose(self._structure, self._given)
            self._take_next_choice()
            raise RunError(failure)
        if self._matrix.comm.rank == 0:
            warnings.warn(
                f"Multigrid failed on a system of {self._structure.rows:,} rows, so a direct "
                "solver takes over. A stage's petsc_options choose another.",
                stacklevel=1,
            )
        self._take_next_choice()
        self.factorise()
        self.check_regular()

    def _describe_components(self) -> None:
        """Tell multigrid each component's constant, and a field split the multipliers' rows."""
        matrix, comm = self._matrix, self._matrix.comm.tompi4py()
        count = comm.allreduce(int(self._labels.max(initial=0)), MPI.MAX) + 1
        if self._pc.getType() != "fieldsplit":
            if 1 < count <= 6:
                matrix.setNearNullSpace(_constants(matrix, self._labels, count))
            return
        weak = np.bincount(self._labels, matrix.getDiagonal().array <= 0, count)
        second = (comm.allreduce(weak) > 0)[self._labels]
        if not comm.allreduce(second.any(), MPI.LOR):
            second = self._labels == count - 1
        rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
        splits = [PETSc.IS().createGeneral(rows[part], comm) for part in (~second, second)]
        self._pc.setFieldSplitIS(("0", splits[0]), ("1", splits[1]))

    def factorise(self) -> None:
        """Take the matrix's present values."""
        self._transposed_is_current = False
        self._pc.setReusePreconditioner(False)
        try:
            self._pc.setUp()
        except PETSc.Error as error:
            self._fall_back(f"PETSc could not set up its solver: {cause(error)}")
        self._pc.setReusePreconditioner(True)
        if self._matrix.comm.tompi4py().allreduce(self._pc.getFailedReason() != 0, MPI.LOR):
            self._fall_back(_SINGULAR)

    def solve(self, b: Floats, transpose: bool = False) -> Floats:
        """A⁻¹b, or with Aᵀ."""
        transpose = transpose and not self._structure.symmetric
        if transpose and not self.direct:
            return self._transpose().solve(b)
        self._b.array[:] = b
        (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._b, self._x)
        if (reason := self._ksp.getConvergedReason()) < 0:
            self._fall_back(
                f"its linear solver stopped with {reason_name(PETSc.KSP.ConvergedReason, reason)}. "
                "If the matrix is not singular, choose another solver with petsc_options, such as "
                '{"ksp_type": "preonly", "pc_type": "lu"}.'
            )
            return self.solve(b, transpose)
        return self._x.array_r.copy()

    def solve_columns(self, columns: Floats, transpose: bool = False) -> Floats:
        """The same for each column. MUMPS reads its factors once for all of them."""
        count = columns.shape[1]
        if count == 1 or not (self.uses_mumps and self._structure.symmetric):
            return np.column_stack([self.solve(column, transpose) for column in columns.T])
        if self._dense is None:
            B = PETSc.Mat().createDense((self._x.sizes, (None, count)), comm=self._matrix.comm)
            B.assemble()
            self._dense = B, B.duplicate()
        B, X = self._dense
        B.getDenseArray()[:] = columns
        self._ksp.matSolve(B, X)
        return X.getDenseArray(readonly=True).copy()

    def _transpose(self) -> "Solver":
        """A solver for the transposed matrix, since not all preconditioners can be transposed."""
        if self._transposed is None:
            matrix = self._matrix.transpose(PETSc.Mat())
            self._transposed = Solver(matrix, self._structure, self._labels, self._given)
        elif not self._transposed_is_current:
            self._matrix.transpose(self._transposed._matrix)
        if not self._transposed_is_current:
            self._transposed.factorise()
            self._transposed_is_current = True
        return self._transposed

    def check_regular(self) -> None:
        """Round-off can hide a zero pivot. Then one step of refinement changes the solution."""
        x, r = self._matrix.createVecs()
        b = np.random.default_rng(0).random(x.local_size) + 1
        x.array[:] = self.solve(b)
        self._matrix.mult(x, r)
        r.array[:] = self.solve(b - r.array_r)
        if not r.norm() <= 1e-3 * x.norm():
            raise RunError(_SINGULAR)

    def footprint(self) -> int:
        """The bytes that a direct solver holds on the fullest rank."""
        factor, entries = self._pc.getFactorMatrix(), self._matrix.getInfo()["nz_used"]
        if self.uses_mumps:
            size = factor.getMumpsInfog(18) * 10**6 + 16 * entries / self._matrix.comm.size
        else:
            size = 12 * (factor.getInfo()["nz_used"] or 50 * entries)
        size += 8 * 18 * self._x.local_size + 50_000
        return self._matrix.comm.tompi4py().allreduce(int(size), MPI.MAX)

    def destroy(self) -> None:
        """Free the memory now, on all ranks together."""
        self._pc.destroy()
        self._ksp.destroy()


def _constants(matrix: PETSc.Mat, labels: Indices, count: int) -> PETSc.NullSpace:
    vectors = []
    for label in range(count):
        vector = matrix.createVecRight()
        vector.array[:] = labels == label
        if vector.normalize() > 0:
            vectors.append(vector)
    return PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
