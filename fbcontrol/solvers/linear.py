"""Linear solves that are right, or raise.

A solution x passes if its backward error is small in every row:

    |b − A x|ᵢ ≤ tolerance · Σⱼ |aᵢⱼ| max|x over the group of j|

That is Oettli and Prager's test with one size for each field, so no units enter it. Until it holds,
x is refined with the residuals of the rows that are not yet down to round-off.
"""

from dataclasses import dataclass

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError, anywhere, warn
from fbcontrol.solvers.dofs import Groups
from fbcontrol.solvers.entries import Magnitudes
from fbcontrol.solvers.ksp import ANOTHER_SOLVER, SINGULAR, Ksp, SolverError
from fbcontrol.solvers.scaling import Scaling, Side

NOT_FINITE = (
    "it produced NaN or an infinite value. Look for a division by zero, or for a root of zero or "
    "of a negative number, whose derivative does not exist."
)

_NO_SOLUTION = (
    "it has no solution: its matrix is singular, and its sources and fluxes do not add up to zero. "
    "Give each unknown a boundary value, or a multiplier for its mean."
)

_TOLERANCE = 1e-12
"""The backward error that passes; or a hundred times an iteration's own tolerance."""

_TINY = 1e-300
_EPSILON = 1e-16
_ROUND_OFF = 1e-14
_PASSES = 6

_SUSPECT = 1e11
"""A scaled solution this much larger than its right-hand side hints at a singular matrix."""


@dataclass(frozen=True)
class Profile:
    """All that is known of a matrix but its entries: before scaling, and how it is scaled."""

    magnitudes: Magnitudes
    norms: Floats
    scaling: Scaling


class Solver:
    """Solves with a scaled matrix, for vectors in their own units: (vectors, rows)."""

    def __init__(self, ksp: Ksp, groups: Groups) -> None:
        self.ksp, self._groups = ksp, groups

    def set_up(self, profile: Profile) -> None:
        """Take the matrix's present values."""
        self.profile, self._is_regular = profile, False
        self._floats = not self.ksp.direct and self._has_free_level()
        self.ksp.set_up()

    def solve(self, b: Floats, transpose: bool = False, at: Floats | None = None) -> Floats:
        """A⁻¹b, or with Aᵀ. If b is the residual `at` a state, it has the round-off of that."""
        groups, magnitudes = self._groups, self.profile.magnitudes
        transpose = transpose and not magnitudes.symmetric
        side = self.profile.scaling.sides[transpose]
        sums = magnitudes.columns if transpose else magnitudes.rows
        tolerance, rows = max(_TOLERANCE, 100 * self.ksp.tolerance), groups.by_row(side.rows)

        b = b * rows
        if (load := _greatest(loads := groups.largest(b))) == np.inf:
            raise RunError(NOT_FINITE)
        if not load:
            return b
        x = self._solve(b, loads, transpose, 0.0)
        for _ in range(_PASSES):
            if (size := _greatest(sizes := groups.largest(x))) == np.inf:
                self.ksp.fail(SINGULAR)
            if size > _SUSPECT * load:
                self.check_regular()
            residual = b - self.ksp.multiply(x, transpose)
            terms = np.dot(self._floored(sizes, side) * side.columns, sums) * rows
            passes = not anywhere(groups.comm, np.count_nonzero(abs(residual) > tolerance * terms))
            if passes and self._is_balanced(residual, size, load, tolerance, at):
                return x * groups.by_row(side.columns)
            errors = residual / (terms + _TINY)
            error = _greatest(groups.largest(errors))
            if self.ksp.gave_up or (passes and self._floats):
                break
            residual *= abs(errors) > _ROUND_OFF
            x += self._solve(residual, loads, transpose, min(0.001 * tolerance / error, 0.01))
        if passes:
            raise SolverError(_NO_SOLUTION if self._floats else SINGULAR)
        raise SolverError(
            f"its linear solver left a backward error of {error:.1e}. {ANOTHER_SOLVER}"
        )

    def _is_balanced(
        self, residual: Floats, size: float, load: float, tolerance: float, at: Floats | None
    ) -> bool:
        """Without a solution, an iteration grows until its round-off hides the whole load."""
        if self.ksp.direct or not (self._floats or size > 100 * _SUSPECT * load):
            return True
        allowed = (tolerance**0.5 if self._floats else 0.01) * load
        if at is not None:
            state = self._groups.largest(at) / self.profile.scaling.sides[0].columns
            allowed += _ROUND_OFF * _greatest(state)
        return _greatest(self._groups.largest(residual)) <= allowed

    def _solve(self, b: Floats, loads: Floats, transpose: bool, reduction: float) -> Floats:
        """Pivoting leaves noise in a field that nothing drives, which refinement only shrinks."""
        x, side = self.ksp.solve(b, transpose, reduction), self.profile.scaling.sides[transpose]
        if np.count_nonzero(loads) < loads.size:
            x *= self._groups.by_row(side.reached(loads[:, side.equations]) > 0)
        return x

    def _floored(self, sizes: Floats, side: Side) -> Floats:
        """Scaled sizes. That of a field at rest is the round-off in the terms that hold it."""
        return (
            sizes if self._groups.count == 1 else np.maximum(sizes, _EPSILON * side.reached(sizes))
        )

    def multiply(self, x: Floats, transpose: bool = False) -> Floats:
        """A x, or with Aᵀ."""
        side, by_row = self.profile.scaling.sides[transpose], self._groups.by_row
        return self.ksp.multiply(x / by_row(side.columns), transpose) / by_row(side.rows)

    def noise(self, sizes: Floats) -> Floats:
        """The round-off to expect in each group of a solution with these sizes."""
        side = self.profile.scaling.sides[0]
        return _EPSILON * side.reached(sizes / side.columns) * side.columns

    def check_regular(self) -> None:
        """Round-off can hide a zero pivot. Then one step of refinement changes the solution."""
        if self._is_regular:
            return
        if self.ksp.direct:
            b = np.random.default_rng(0).random((1, len(self._groups.labels))) + 1
            x = self.ksp.solve(b, False)
            change = self.ksp.solve(b - self.ksp.multiply(x), False)
            if (
                not self._groups.largest(change).max()
                < 1e-3 * self._groups.largest(x).max() + _TINY
            ):
                raise SolverError(SINGULAR)
        elif self._floats:
            warn(
                "A solve fixes one of its unknowns only up to a constant, so the level of that "
                "unknown is arbitrary. Give it a boundary value, or a multiplier for its mean.",
                self._groups.comm,
            )
        self._is_regular = True

    def _has_free_level(self) -> bool:
        """An iteration finds some solution of a singular system, and does not say so."""
        groups = self._groups
        images = self.multiply(groups.constants()) / (self.profile.magnitudes.rows + _TINY)
        is_free = (groups.largest(images).max(axis=1) < _ROUND_OFF) & self.profile.norms.any(axis=0)
        return bool(is_free.any())


def _greatest(sizes: Floats) -> float:
    return max(sizes.flat)  # For a few numbers, this is faster than NumPy.
