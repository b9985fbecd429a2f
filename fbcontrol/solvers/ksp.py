"""One PETSc solver for one matrix, with no judgement of what it returns."""

from typing import NoReturn

import numpy as np
from petsc4py import PETSc

from fbcontrol.arrays import Floats
from fbcontrol.domain.spaces import Mask
from fbcontrol.errors import RunError, anywhere
from fbcontrol.solvers.dofs import Groups
from fbcontrol.solvers.options import Options, cause, configure, reason_name, warn_of_unused

SINGULAR = (
    "its matrix is singular, or too nearly so for double precision. Check that each unknown has "
    "enough boundary conditions, that a pressure is fixed somewhere, that the elements are stable, "
    "and that a field with an equation in one region only is declared with on=."
)
ANOTHER_SOLVER = (
    "If the matrix is not singular, choose another solver with petsc_options, such as "
    '{"ksp_type": "preonly", "pc_type": "lu"}.'
)
_OUT_OF_ITERATIONS = PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
_MUMPS_LACKS_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_MUMPS_LACKS_MEMORY = (-5, -7, -13, -19)


class SolverError(RunError):
    """A solver failed. Another one may not."""


class WorkspaceError(SolverError):
    """MUMPS needs more room for pivoting than it was given."""


class Ksp:
    """A KSP. It does not recover from a `SolverError`.

    Attributes:
        tolerance: That of its iteration, or 0.
        gave_up: Whether the last solve ran out of iterations. Its result may still be good.
    """

    def __init__(
        self, matrix: PETSc.Mat, groups: Groups, weak: Mask, defaults: Options, given: Options
    ) -> None:
        self.matrix, self._groups = matrix, groups
        self._arguments, self._unread = (groups, weak, defaults, given), given
        self._in, self._out = np.zeros((2, len(groups.labels)))  # The arrays of b and x.
        self._b, self._x = (
            PETSc.Vec().createWithArray(array, matrix.sizes[0], comm=matrix.comm)
            for array in (self._in, self._out)
        )
        self._transposed: Ksp | None = None
        self._transposed_is_current = False

        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        configure(self._ksp, defaults, given)
        self._pc = self._ksp.getPC()
        self.direct = self._ksp.getType() == "preonly" and self._pc.getType() in ("lu", "cholesky")
        self.uses_mumps = self.direct and self._pc.getFactorSolverType() == "mumps"
        self.tolerance, self.gave_up = 0.0, False
        if self._ksp.getType() != "preonly":
            self.tolerance = max(self._ksp.getTolerances()[:2])
        if not self.direct:
            self._describe_components(weak)

    def _describe_components(self, weak: Mask) -> None:
        """Tell multigrid each component's constant, and a field split the multipliers' rows."""
        matrix, groups = self.matrix, self._groups
        if self._pc.getType() != "fieldsplit":
            if 1 < groups.count <= 6:
                vectors = [matrix.createVecRight() for _ in range(groups.count)]
                for vector, constant in zip(vectors, groups.constants(), strict=True):
                    vector.array[:] = constant
                vectors = [vector for vector in vectors if vector.normalize() > 0]
                matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))
            return
        second = weak[groups.labels] if weak.any() else groups.labels == groups.count - 1
        rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
        splits = [PETSc.IS().createGeneral(rows[part], matrix.comm) for part in (~second, second)]
        self._pc.setFieldSplitIS(("0", splits[0]), ("1", splits[1]))

    def set_up(self) -> None:
        """Take the matrix's present values."""
        self._transposed_is_current = False
        self._pc.setReusePreconditioner(False)
        try:
            self._pc.setUp()
        except PETSc.Error as error:
            raise SolverError(f"PETSc could not set up its solver: {cause(error)}") from None
        self._pc.setReusePreconditioner(True)
        if anywhere(self._groups.comm, self._pc.getFailedReason() != 0):
            self.fail(SINGULAR if self.direct else f"its preconditioner failed. {ANOTHER_SOLVER}")

    def fail(self, message: str) -> NoReturn:
        """Raise a `SolverError`, with a better cause than `message` if MUMPS has one."""
        is_factor = self._pc.getType() in ("lu", "cholesky")
        if is_factor and self._pc.getFactorSolverType() == "mumps":
            status = self._pc.getFactorMatrix().getMumpsInfog(1)
            full = "MUMPS ran out of memory. Take a coarser mesh, a smaller --memory or more ranks."
            if status in _MUMPS_LACKS_WORKSPACE:
                raise WorkspaceError(full)
            message = full if status in _MUMPS_LACKS_MEMORY else message
        raise SolverError(message)

    def solve(self, vectors: Floats, transpose: bool, reduction: float = 0.0) -> Floats:
        """A⁻¹b for each vector b, or with Aᵀ. An iteration may stop at `reduction`."""
        if transpose and not self.direct:
            solutions = (other := self._transpose()).solve(vectors, False, reduction)
            self.gave_up = other.gave_up
            return solutions
        if self.uses_mumps and len(vectors) > 1:
            solutions = self._solve_together(vectors, transpose)
        else:
            solutions = self._solve_each(vectors, transpose, reduction)
        if self._unread:
            warn_of_unused(self._ksp, self._unread)
            self._unread = {}
        return solutions

    def _solve_each(self, vectors: Floats, transpose: bool, reduction: float) -> Floats:
        solutions, self.gave_up = np.empty_like(vectors), False
        for k in range(len(vectors)):
            self._in[:] = vectors[k]
            if self.direct:
                (self._pc.applyTranspose if transpose else self._pc.apply)(self._b, self._x)
            else:
                self._iterate(reduction)
            solutions[k] = self._out
        return solutions

    def _iterate(self, reduction: float) -> None:
        self._b.stateIncrease()
        size = self._b.normalize()  # So that even an absolute tolerance has no units.
        self._x.zeroEntries()
        self._ksp.setTolerances(rtol=max(self.tolerance, reduction))
        try:
            self._ksp.solve(self._b, self._x)
        except PETSc.Error as error:
            self.fail(f"its linear solver failed: {cause(error)} {ANOTHER_SOLVER}")
        if (reason := self._ksp.getConvergedReason()) == _OUT_OF_ITERATIONS:
            self.gave_up = True
        elif reason < 0:
            name = reason_name(PETSc.KSP.ConvergedReason, reason)
            self.fail(f"its linear solver stopped with {name}. {ANOTHER_SOLVER}")
        self._x.scale(size)

    def _solve_together(self, vectors: Floats, transpose: bool) -> Floats:
        """MUMPS reads its factors once for all of them."""
        B = PETSc.Mat().createDense((self._x.sizes, (None, len(vectors))), comm=self.matrix.comm)
        B.assemble()
        B.getDenseArray()[:], X = vectors.T, B.duplicate()
        (self._ksp.matSolveTranspose if transpose else self._ksp.matSolve)(B, X)
        solutions = X.getDenseArray(readonly=True).T.copy()
        B.destroy()
        X.destroy()
        return solutions

    def _transpose(self) -> "Ksp":
        """A solver for the transposed matrix, since not all preconditioners can be transposed."""
        if self._transposed is None:
            self._transposed = Ksp(self.matrix.transpose(PETSc.Mat()), *self._arguments)
        elif not self._transposed_is_current:
            self.matrix.transpose(self._transposed.matrix)
        if not self._transposed_is_current:
            self._transposed.set_up()
            self._transposed_is_current = True
        return self._transposed

    def multiply(self, vectors: Floats, transpose: bool = False) -> Floats:
        """A x for each vector x, or with Aᵀ."""
        images = np.empty_like(vectors)
        for k in range(len(vectors)):
            self._in[:] = vectors[k]
            (self.matrix.multTranspose if transpose else self.matrix.mult)(self._b, self._x)
            images[k] = self._out
        return images

    def footprint(self) -> int:
        """The bytes that a direct solver holds on the fullest rank, with its matrix."""
        factor, entries = self._pc.getFactorMatrix(), self.matrix.getInfo()["nz_used"]
        if self.uses_mumps:
            size = factor.getMumpsInfog(18) * 10**6 + 28 * entries / self.matrix.comm.size
        else:
            size = 12 * ((factor.getInfo()["nz_used"] or 50 * entries) + entries)
        size += 8 * (20 + 2 * self._groups.count) * self._x.local_size + 50_000
        return max(self._groups.comm.allgather(int(size)))

    def destroy(self) -> None:
        """Free the memory now, on all ranks together."""
        self._pc.destroy()
        self._ksp.destroy()
