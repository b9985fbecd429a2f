"""Newton's method for a nonlinear stage. PETSc's SNES damps it; convergence is judged by field."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, RunError, anywhere
from fbcontrol.solvers.homotopy import continued
from fbcontrol.solvers.ksp import ANOTHER_SOLVER, SINGULAR
from fbcontrol.solvers.linear import NOT_FINITE
from fbcontrol.solvers.options import cause, configure, reason_name, warn_of_unused
from fbcontrol.solvers.systems import SparseSystem

_TOLERANCE = 1e-9
"""The last correction to each field, relative to its size. The adjoint is exact only at a root."""

_NEAR = 1e-3
"""A Jacobian without branches is trusted this far from where it was taken, relative to the size."""

_VANISHED = 1e-28
"""A field that has fallen to this part of its first size has a root of zero."""

_NEGLIGIBLE = 1e-100
"""The weight of an equation whose terms are all zero at first."""

_ADVICE = (
    "Start it nearer to a solution, if there is one: give better initial values, ramp the load up "
    "over several steps, or take a smaller dt if the equation changes with time."
)

_IGNORED = ("snes_mf", "snes_fd", "snes_error_if_not_converged")
"""The exact Jacobian is needed in any case, and failure is judged here."""

_OPTIONS: dict[str, Any] = {"snes_stol": 0, "snes_max_it": 40, "ksp_type": "preonly"}


class _NoRootError(RunError):
    """The iteration began, and did not converge."""


class _Search:
    """One search for a root. Its vectors are in the layout of `SparseSystem.as_vectors`.

    Attributes:
        root: The result, once it is found.
        error: What a linear solve raised on the way.
    """

    def __init__(
        self, system: SparseSystem, residual: Callable[[Floats], Floats], start: Floats
    ) -> None:
        self._pool, self._groups, self._residual = system.pool, system.groups, residual
        self._largest, self._has_branches = system.groups.largest, system.has_branches
        self.start, self._start_sizes = start, self._largest(start)
        self.root: Floats | None = None
        self.error: RunError | None = None
        self._at: tuple[Floats, Floats] | None = None
        self._key, self._base, self._last = object(), start, self._start_sizes

    def residual(self, x: Floats) -> Floats:
        """F(x). The unknowns are left at x."""
        if self._at is None or anywhere(self._groups.comm, not np.array_equal(self._at[0], x)):
            self._at = x.copy(), self._residual(x)
        return self._at[1]

    def linearise(self, x: Floats) -> Floats:
        """Take the Jacobian J at x, and return Newton's step."""
        self._key, self._base = object(), x
        step = self.solve(self.residual(x))
        self._last = self._largest(step)
        return step

    def solve(self, b: Floats) -> Floats:
        """J⁻¹b."""
        return self._pool.solve(self._key, b, False, None, self._base)

    def multiply(self, x: Floats, transpose: bool = False) -> Floats:
        """J x, or with Jᵀ."""
        return self._pool.solver(self._key).multiply(x, transpose)

    def weights(self, step: Floats) -> Floats:
        """For each row, one over the size of its equation's terms on the way through `step`."""
        solver = self._pool.solver(self._key)
        sizes = np.maximum(self._start_sizes, self._largest(self.start - step))
        terms = np.maximum(sizes, 1e8 * solver.noise(sizes)) @ solver.profile.norms.T
        return self._groups.by_row(1 / np.where(terms > 0, terms, 1 / _NEGLIGIBLE))

    def settle(self, x: Floats) -> bool:
        """Take the root if one more step from x reaches it, with a Jacobian that holds at x."""
        step, sizes = self.solve(self.residual(x)), self._largest(x)
        steps, noise = self._largest(step), 10 * self._pool.solver(self._key).noise(sizes)
        if not np.isfinite(
            allowed := _TOLERANCE * sizes + noise + _VANISHED * self._start_sizes
        ).all():
            raise RunError(NOT_FINITE)
        if (open_ := steps > allowed).any():
            if (steps > 0.1 * self._last)[open_].all() and self._is_round_off(x, step, open_):
                for _ in range(3):
                    x = x - self.solve(self.residual(x))
                self.root = x
        elif self._is_near(x, steps, sizes, noise) or self._holds(x, step, allowed):
            self.root = x - step
        else:
            self.linearise(x)
            return self.settle(x)
        return self.root is not None

    def _is_near(self, x: Floats, steps: Floats, sizes: Floats, noise: Floats) -> bool:
        """Whether J was taken at x, or one short step before, as it is where Newton converges."""
        way = self._largest(x - self._base)
        converges = (way <= _NEAR * sizes + noise) & (steps <= 0.1 * way + noise)
        return not way.any() or (not self._has_branches and bool(converges.all()))

    def _holds(self, x: Floats, step: Floats, allowed: Floats) -> bool:
        """Whether J gives the slope of F along a step, once that is stretched beyond round-off."""
        share = (self._largest(step) / np.where(allowed > 0, allowed, np.inf)).max()
        return not share or bool((self._miss(x, -10 * step / share) <= allowed).all())

    def _is_round_off(self, x: Floats, step: Floats, groups: np.ndarray) -> bool:
        """Whether F is linear far beyond a step, and not well within it, as it is near a kink."""

        def is_linear(factor: float, tolerance: float) -> bool:
            change = factor * step
            return bool((self._miss(x, change) <= tolerance * self._largest(change))[groups].all())

        if not is_linear(1000, 0.1):
            return False
        self.linearise(x)
        return is_linear(1000, 0.1) and not is_linear(1e-6, 1e-3)

    def _miss(self, x: Floats, change: Floats) -> Floats:
        """By how much J misjudges a change of x from the change of F, in each group."""
        before = self.residual(x)
        with suppress(RunError):
            return self._largest(self.solve(self.residual(x + change) - before) - change)
        return np.full_like(self._last, np.inf)


class _Callbacks:
    """What SNES calls. It sees weighted residuals, so that its line search has no units.

    Between solves it holds no PETSc object: in parallel, PETSc never frees one that is let go
    while it destroys another.
    """

    @contextmanager
    def serving(self, system: SparseSystem, search: _Search) -> Iterator[None]:
        """Surround a solve. If the first Jacobian fails, that is no fault of the iteration."""
        self._step: Floats | None = search.linearise(search.start)
        self._system, self._search, self._weights = system, search, search.weights(self._step)
        try:
            yield
        finally:
            del self._system, self._search

    def _read(self, vector: PETSc.Vec) -> Floats:
        return self._system.as_vectors(vector.array_r.copy())

    @contextmanager
    def _guarded(self, result: PETSc.Vec | None = None) -> Iterator[None]:
        """An error must not pass through PETSc. NaN stops it instead."""
        try:
            yield
        except RunError as error:
            self._search.error = self._search.error or RunError(str(error))
        if self._search.error and result is not None:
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

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, image: PETSc.Vec) -> None:
        with self._guarded(image):
            product = self._search.multiply(self._weights * self._read(x), True)
            image.array[:] = self._system.as_packed(product)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        with self._guarded(step):
            known, self._step = self._step, None
            if known is None:  # SNES keeps a Jacobian for several steps.
                known = self._search.solve(self._read(residual) / self._weights)
            step.array[:] = self._system.as_packed(known)

    def converged(self, snes: PETSc.SNES, iteration: int, _: object) -> int:
        reasons = PETSc.SNES.ConvergedReason
        with self._guarded():
            if iteration and self._search.settle(self._read(snes.getSolution())):
                return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.DIVERGED_LINEAR_SOLVE if self._search.error else reasons.ITERATING


class Newton:
    """Solves for the free dofs of a system."""

    def __init__(self, system: SparseSystem, options: Mapping[str, Any]) -> None:
        self._system, self._callbacks = system, _Callbacks()
        self._given = {
            key: value
            for key, value in options.items()
            if key.startswith("snes") and not key.startswith(_IGNORED)
        }
        self._remembers = False
        self._create()

    def _create(self) -> None:
        free, callbacks = self._system.free, self._callbacks
        comm, sizes = free.comm, (free.size, None)
        self._x = PETSc.Vec().createMPI(sizes, comm=comm)
        self._snes = snes = PETSc.SNES().create(comm)
        snes.setFunction(callbacks.function, self._x.duplicate())
        jacobian = PETSc.Mat().createPython((sizes, sizes), callbacks, comm=comm)
        snes.setJacobian(callbacks.jacobian, jacobian)
        configure(snes, _OPTIONS, self._given)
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
        """Leave the unknowns at a root of `residuals`, which reads what `set_free` has set.

        If there is none to be found, they are left at the first guess.
        """
        system, free = self._system, self._system.free

        def residual(x: Floats) -> Floats:
            set_free(free.unpack(system.as_packed(x).copy()))
            return system.as_vectors(free.pack_sum(residuals()))

        search = _Search(system, residual, system.as_vectors(free.pack(guess)))
        if not system.groups.largest(search.residual(search.start)).any():
            return
        try:
            with system.pool.on_trial(), np.errstate(over="ignore", invalid="ignore"):
                search = self._solved(search, residual)
        except RunError:
            residual(search.start)  # Which puts the unknowns back.
            raise
        assert search.root is not None
        set_free(free.unpack(system.as_packed(search.root)))

    def _solved(self, search: _Search, residual: Callable[[Floats], Floats]) -> _Search:
        """A search that has found its root: this one, or else one from a nearer start."""
        try:
            with self._system.pool.on_trial():
                self._damped(search)
        except _NoRootError as error:
            if (start := continued(self._system, residual, search.start)) is None:
                raise RunError(str(error)) from None
            self._damped(search := _Search(self._system, residual, start))
        return search

    def _damped(self, search: _Search) -> None:
        if self._remembers:
            self._snes.destroy()
            self._x.destroy()
            self._create()
        snes = self._snes
        self._x.array[:] = self._system.as_packed(search.start)
        try:
            with self._callbacks.serving(self._system, search):
                snes.solve(None, self._x)
        except PETSc.Error as error:
            if not self._given or search.error:
                raise RunError(f"Newton's method failed in PETSc: {cause(error)}") from None
            raise InputError(
                f"PETSc cannot solve with the options {self._given}: {cause(error).strip('. ')}. "
                'Leave them out, or take the snes_type "newtonls", "newtontr" or "qn".'
            ) from None
        finally:  # Only a plain solve that succeeds is known to leave nothing behind in SNES.
            self._remembers = search.root is None or bool(self._given)
        warn_of_unused(snes, self._given)
        if search.root is None and not self._undamped(search):
            raise _NoRootError(f"Newton's method {_failure(snes, search.error)} {_ADVICE}")

    def _undamped(self, search: _Search) -> bool:
        """A line search fails on round-off, or on a field that grows from nothing. Go without."""
        x = search.start
        with suppress(RunError):
            for _ in range(self._snes.getTolerances()[3]):
                x = x - search.linearise(x)
                if search.settle(x):
                    return True
        return False


def _failure(snes: PETSc.SNES, error: RunError | None) -> str:
    """How an iteration ended that began with a regular Jacobian."""
    if error is None:
        reason = reason_name(PETSc.SNES.ConvergedReason, snes.getConvergedReason())
        return f"stopped with {reason} after {snes.getIterationNumber()} iterations."
    found = {NOT_FINITE: "its terms are NaN or infinite."}
    if str(error) == SINGULAR or str(error).endswith(ANOTHER_SOLVER):
        found[str(error)] = "it has no next step."
    return f"stopped because it diverged, to a state where {found.get(str(error), error)}"
