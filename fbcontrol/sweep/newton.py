"""Newton's method for a nonlinear stage, by PETSc's SNES."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fbcontrol.domain.data import Floats
from fbcontrol.errors import RunError
from fbcontrol.sweep.options import configure, reason_name
from fbcontrol.sweep.systems import SparseSystem

# The adjoint is exact only at a solution. A step below 1e-8 leaves an error of round-off size.
_OPTIONS = {
    "snes_rtol": 1e-14,
    "snes_atol": 1e-300,
    "snes_stol": 1e-8,
    "snes_max_it": 40,
    "snes_divergence_tolerance": -3,  # None: the residual starts at zero in a state at rest.
    "snes_linesearch_maxlambda": 1.0,
    "ksp_type": "preonly",
}


class _Jacobian:
    """The stage's own matrix and solver, as SNES's operator and preconditioner."""

    def __init__(self, system: SparseSystem) -> None:
        self._system = system
        self.error: RunError | None = None

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, image: PETSc.Vec) -> None:
        image.array[:] = self._system.multiply(x.array_r)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        try:
            solver = self._system.factorise()[0]
            step.array[:] = self._system.solve_packed(solver, residual.array_r)
        except RunError as error:
            self.error = self.error or error
            step.array[:] = np.nan


class Newton:
    """Solves for the free dofs of a system."""

    def __init__(self, system: SparseSystem, options: Mapping[str, Any]) -> None:
        self._free, self._context = system.free, _Jacobian(system)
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

        def function(snes: PETSc.SNES, x: PETSc.Vec, r: PETSc.Vec) -> None:
            set_free(free.unpack(x.array_r))
            r.array[:] = free.pack_sum(residuals())

        snes.setFunction(function, self._r)
        snes.setJacobian(lambda _, x, *__: set_free(free.unpack(x.array_r)), self._jacobian)
        self._x.array[:], self._context.error = free.pack(guess), None
        snes.solve(None, self._x)
        if self._context.error:
            raise self._context.error
        if (reason := snes.getConvergedReason()) < 0:
            raise RunError(
                f"Newton's method stopped with {reason_name(PETSc.SNES.ConvergedReason, reason)} "
                f"after {snes.getIterationNumber()} iterations. Take a smaller dt, start from "
                "better initial values, or set snes options in petsc_options."
            )
        set_free(free.unpack(self._x.array_r))
