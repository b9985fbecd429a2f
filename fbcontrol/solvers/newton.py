"""Newton's method for a nonlinear stage, by PETSc's SNES."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError
from fbcontrol.solvers.linear import Solver
from fbcontrol.solvers.options import configure, reason_name
from fbcontrol.solvers.systems import SparseSystem

_POLISHED = 1e-9
"""The last correction to each field, relative to its size. The adjoint is exact only at a root."""

_ADVICE = "Take a smaller dt, better initial values, or other snes options in petsc_options."

_OPTIONS: dict[str, Any] = {
    "snes_rtol": 1e-10,
    "snes_atol": 1e-300,
    "snes_stol": 1e-6,
    "snes_max_it": 40,
    "snes_divergence_tolerance": -3,  # None: the residual starts at zero in a state at rest.
    "ksp_type": "preonly",
}


class _Jacobian:
    """The stage's own matrix and solver, as SNES's operator and preconditioner."""

    def __init__(self, system: SparseSystem) -> None:
        self._system = system
        self.solver: Solver | None = None
        self.error: RunError | None = None

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, image: PETSc.Vec) -> None:
        image.array[:] = np.nan if self.error else self._system.multiply(x.array_r)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        try:
            self.solver = self._system.factorise()[0]
            step.array[:] = self._system.solve_packed(self.solver, residual.array_r)
        except RunError as error:
            self.error = self.error or error
            step.array[:] = np.nan


class Newton:
    """Solves for the free dofs of a system."""

    def __init__(self, system: SparseSystem, options: Mapping[str, Any]) -> None:
        self._system, self._free, self._context = system, system.free, _Jacobian(system)
        self._groups = system.free.labels(by_component=False)
        comm, sizes = system.free.comm, (system.free.size, None)
        self._x = PETSc.Vec().createMPI(sizes, comm=comm)
        self._r = self._x.duplicate()
        self._jacobian = PETSc.Mat().createPython((sizes, sizes), self._context, comm=comm)
        self._snes = PETSc.SNES().create(comm)
        configure(self._snes, _OPTIONS, {k: v for k, v in options.items() if k.startswith("snes")})
        pc = self._snes.getKSP().getPC()
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(self._context)

    def solve(
        self,
        guess: list[Floats],
        set_free: Callable[[list[Floats]], None],
        residuals: Callable[[], list[Floats]],
    ) -> None:
        """Leave the unknowns at a root of `residuals`, which reads what `set_free` has set."""
        free, snes = self._free, self._snes

        def residual(x: Floats) -> Floats:
            set_free(free.unpack(x))
            return free.pack_sum(residuals())

        snes.setFunction(lambda _, x, r: r.setArray(residual(x.array_r)), self._r)
        snes.setJacobian(lambda _, x, *__: set_free(free.unpack(x.array_r)), self._jacobian)
        self._x.array[:] = free.pack(guess)
        self._context.error = self._context.solver = None
        snes.solve(None, self._x)
        if self._context.error:
            raise self._context.error
        if (reason := snes.getConvergedReason()) < 0:
            raise RunError(
                f"Newton's method stopped with {reason_name(PETSc.SNES.ConvergedReason, reason)} "
                f"after {snes.getIterationNumber()} iterations. {_ADVICE}"
            )
        set_free(free.unpack(self._polished(self._x.array_r.copy(), residual)))

    def _sizes(self, packed: Floats) -> Floats:
        """The norm of each field's part."""
        groups, count = self._groups
        return np.sqrt(self._free.comm.allreduce(np.bincount(groups, packed**2, count)))

    def _polished(self, x: Floats, residual: Callable[[Floats], Floats]) -> Floats:
        """Take full steps until each field has converged: in SNES's one norm, a small one is lost.

        The first step uses the last factorisation, and is mostly the only one. A field that is
        zero up to round-off counts as converged once its steps have twice failed to shrink.
        """
        if (solver := self._context.solver) is None:
            return x
        last, stalls = np.full(self._groups[1], np.inf), np.zeros(self._groups[1])
        for count in range(_OPTIONS["snes_max_it"]):
            r = residual(x)
            solver = self._system.factorise()[0] if count else solver
            step = self._system.solve_packed(solver, r)
            x = x - step
            steps, sizes = self._sizes(step), self._sizes(x)
            stalls += steps > 0.9 * last
            noise = np.where(stalls > 1, _POLISHED, 1e-16) * sizes.max()
            if np.all(steps <= np.maximum(_POLISHED * sizes, noise)):
                return x
            last = steps
        raise RunError(f"Newton's method did not converge in each field. {_ADVICE}")
