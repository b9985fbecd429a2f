"""Newton's method for a nonlinear stage. PETSc's SNES damps it; convergence is judged by field."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError, anywhere
from fbcontrol.solvers.options import configure, reason_name
from fbcontrol.solvers.systems import SparseSystem

_TOLERANCE = 1e-9
"""The last correction to each field, relative to its size. The adjoint is exact only at a root."""

_NEGLIGIBLE = 1e-100
"""The weight of an equation whose terms are all zero at first."""

_ADVICE = "Take a smaller dt, better initial values, or other snes options in petsc_options."

_OPTIONS: dict[str, Any] = {"snes_stol": 0, "snes_max_it": 40, "ksp_type": "preonly"}


class _Search:
    """One search for a root. Its vectors are in the layout of `SparseSystem.as_vectors`.

    Attributes:
        root: The result, once it is found.
    """

    def __init__(
        self, system: SparseSystem, residual: Callable[[Floats], Floats], start: Floats
    ) -> None:
        self._pool, self._groups, self._residual = system.pool, system.groups, residual
        self._largest = system.groups.largest
        self.start, self._start_sizes = start, self._largest(start)
        self.root: Floats | None = None
        self._at: tuple[Floats, Floats] | None = None
        self._key, self._last = object(), self._start_sizes

    def residual(self, x: Floats) -> Floats:
        """F(x). The unknowns are left at x."""
        if self._at is None or anywhere(self._groups.comm, not np.array_equal(self._at[0], x)):
            self._at = x.copy(), self._residual(x)
        return self._at[1]

    def linearise(self, x: Floats) -> Floats:
        """Take the Jacobian J at x, and return Newton's step."""
        self._key = object()
        step = self.solve(self.residual(x))
        self._last = self._largest(step)
        return step

    def solve(self, b: Floats) -> Floats:
        """J⁻¹b."""
        return self._pool.solve(self._key, b, False, None)

    def multiply(self, x: Floats) -> Floats:
        """J x."""
        return self._pool.solver(self._key).multiply(x)

    def weights(self, step: Floats) -> Floats:
        """For each row, one over the size of its equation's terms on the way through `step`."""
        solver = self._pool.solver(self._key)
        sizes = np.maximum(self._start_sizes, self._largest(self.start - step))
        terms = np.maximum(sizes, 1e8 * solver.noise(sizes)) @ solver.profile.norms.T
        return self._groups.by_row(1 / np.where(terms > 0, terms, 1 / _NEGLIGIBLE))

    def settle(self, x: Floats) -> bool:
        """Take the root if one more step from x, with the last Jacobian, reaches it."""
        residual = self.residual(x)
        step = self.solve(residual)
        steps, sizes = self._largest(step), self._largest(x)
        open_ = steps > _TOLERANCE * sizes + 10 * self._pool.solver(self._key).noise(sizes)
        if not open_.any():
            self.root = x - step
        elif (steps > 0.1 * self._last)[open_].all() and self._is_linear(x, residual, step, open_):
            for _ in range(3):
                x = x - self.solve(self.residual(x))
            self.root = x
        return self.root is not None

    def _is_linear(self, x: Floats, residual: Floats, step: Floats, groups: np.ndarray) -> bool:
        """Whether F is linear far beyond a step. Steps that then do not shrink are round-off."""
        far = 1000 * step
        with suppress(RunError):
            miss = self.solve(self.residual(x + far) - residual) - far
            return bool((self._largest(miss) <= 0.1 * self._largest(far))[groups].all())
        return False


class _Callbacks:
    """What SNES calls. It sees weighted residuals, so that its line search has no units.

    Between solves it holds no PETSc object: in parallel, PETSc never frees one that is let go
    while it destroys another.
    """

    @contextmanager
    def serving(self, system: SparseSystem, search: _Search) -> Iterator[None]:
        """Surround a solve. What went wrong in a callback is raised after it."""
        self._step, self._system = search.linearise(search.start), system
        self._search, self._weights = search, search.weights(self._step)
        self._error: RunError | None = None
        try:
            yield
            if self._error:
                raise self._error
        finally:
            del self._system, self._search, self._error

    def _read(self, vector: PETSc.Vec) -> Floats:
        return self._system.as_vectors(vector.array_r.copy())

    @contextmanager
    def _guarded(self, result: PETSc.Vec | None = None) -> Iterator[None]:
        """An error must not pass through PETSc. NaN stops it instead."""
        try:
            yield
        except RunError as error:
            self._error = self._error or error
        if self._error and result is not None:
            result.array[:] = np.nan

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, r: PETSc.Vec) -> None:
        r.array[:] = self._system.as_packed(self._weights * self._search.residual(self._read(x)))

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        with self._guarded():
            if snes.getIterationNumber() > 0:
                self._step = self._search.linearise(self._read(x))

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, image: PETSc.Vec) -> None:
        with self._guarded(image):
            product = self._weights * self._search.multiply(self._read(x))
            image.array[:] = self._system.as_packed(product)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        with self._guarded(step):
            step.array[:] = self._system.as_packed(self._step)

    def converged(self, snes: PETSc.SNES, iteration: int, _: object) -> int:
        reasons = PETSc.SNES.ConvergedReason
        with self._guarded():
            if iteration and self._search.settle(self._read(snes.getSolution())):
                return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.DIVERGED_LINEAR_SOLVE if self._error else reasons.ITERATING


class Newton:
    """Solves for the free dofs of a system."""

    def __init__(self, system: SparseSystem, options: Mapping[str, Any]) -> None:
        self._system, self._callbacks = system, _Callbacks()
        comm, sizes, callbacks = system.free.comm, (system.free.size, None), self._callbacks
        self._x = PETSc.Vec().createMPI(sizes, comm=comm)
        self._snes = snes = PETSc.SNES().create(comm)
        snes.setFunction(callbacks.function, self._x.duplicate())
        jacobian = PETSc.Mat().createPython((sizes, sizes), callbacks, comm=comm)
        snes.setJacobian(callbacks.jacobian, jacobian)
        configure(snes, _OPTIONS, {k: v for k, v in options.items() if k.startswith("snes")})
        snes.setConvergenceTest(callbacks.converged)
        pc = snes.getKSP().getPC()
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(callbacks)

    def solve(
        self,
        guess: list[Floats],
        set_free: Callable[[list[Floats]], None],
        residuals: Callable[[], list[Floats]],
    ) -> None:
        """Leave the unknowns at a root of `residuals`, which reads what `set_free` has set."""
        system, free = self._system, self._system.free

        def residual(x: Floats) -> Floats:
            set_free(free.unpack(system.as_packed(x).copy()))
            return system.as_vectors(free.pack_sum(residuals()))

        search = _Search(system, residual, system.as_vectors(free.pack(guess)))
        if system.groups.largest(search.residual(search.start)).any():
            self._damped(search)
            assert search.root is not None
            set_free(free.unpack(system.as_packed(search.root)))

    def _damped(self, search: _Search) -> None:
        snes = self._snes
        self._x.array[:] = self._system.as_packed(search.start)
        with self._callbacks.serving(self._system, search):
            snes.solve(None, self._x)
        if search.root is None and not self._undamped(search):
            reason = reason_name(PETSc.SNES.ConvergedReason, snes.getConvergedReason())
            raise RunError(
                f"Newton's method stopped with {reason} after {snes.getIterationNumber()} "
                f"iterations. {_ADVICE}"
            )

    def _undamped(self, search: _Search) -> bool:
        """A line search fails on round-off, or on a field that grows from nothing. Go without."""
        x = search.start
        with suppress(RunError):
            for _ in range(self._snes.getTolerances()[3]):
                x = x - search.linearise(x)
                if search.settle(x):
                    return True
        return False
