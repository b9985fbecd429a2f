"""Laplace's approximation of a fit's posterior, with the Gauss–Newton Hessian.

With a prior, the unknowns are c = mean + L z. If they are many, the readings tell of only a few
combinations of z, which a randomised range finder gives (Halko, Martinsson and Tropp 2011). All
others keep their prior. What is left is a small dense problem, as it is for a few parameters.
"""

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError
from fbcontrol.optimize.directions import FAINT, Directions, are_faint, sizes_of, unit_rows
from fbcontrol.optimize.gauss_newton import MOST_DENSE
from fbcontrol.sweep.problem import Problem

_MOST_UNKNOWN = 500  # Unknowns without a prior.
_BLOCK, _MOST_RANK = 16, 1000
_TAIL = 0.05  # The sum of the eigenvalues left out. A variance is off by this part at most.
_LOOSE = 0.5  # A collinear direction with a deviation of this part of the unknowns is undetermined.


class Posterior:
    """The covariance is Σ axis axisᵀ over the rows of `axes`, plus the prior beyond `basis`.

    Attributes:
        controls: Where it is taken, flat.
        fits: Those of the run there.
        times: Its time levels.
        residuals: Those of the readings, in units of their noise.
        axes: Independent changes of the controls by one deviation.
        seen: The change of the residuals along each axis, as a column.
        undetermined: Which axes neither the readings nor a prior determine.
        basis: The combinations of z that are among the axes, as orthonormal rows.
        is_whole: Whether those are all.
        is_cut: Whether the readings tell of more than there was room for.
        pull: How many deviations it is from the optimum, along each axis.
    """

    def __init__(self, problem: Problem, controls: Floats) -> None:
        self._priors = priors = problem._space.priors
        lower, upper = problem.bounds
        self.controls, self._movable = controls, lower < upper
        plain = np.flatnonzero(self._movable & ~priors.covered)
        if len(plain) > _MOST_UNKNOWN:
            raise InputError(
                f"Error bars for {len(plain):,} unknowns need a prior. Give the field one: "
                "m.control(..., prior=fb.Prior(deviation, length=, time=))."
            )
        run = problem.evaluate(controls)
        self._misfit, self.fits, self.times = run._misfit(), run.fits, run.times
        self.residuals, self.is_cut = self._misfit.residuals, False
        covered = np.flatnonzero(self._movable & priors.covered)
        self.is_whole = len(covered) <= MOST_DENSE
        self.basis = unit_rows(covered, len(controls)) if self.is_whole else self._informed()

        spanning = np.vstack([unit_rows(plain, len(controls)), self._colored(self.basis)])
        known = np.eye(len(self.basis), len(spanning), len(plain))
        matrix = np.vstack([self._misfit.apply(spanning).T, known])
        sizes, spans = (
            np.append(sizes_of(problem, controls, k)[plain], np.full(len(self.basis), np.inf))
            for k in (1, FAINT)
        )
        found = Directions(matrix * ~are_faint(matrix, spans))
        self.axes, self.seen = found.deviations @ spanning, found.left[: len(self.residuals)]
        self.undetermined = found.undetermined(sizes, _LOOSE)
        z = self.basis @ priors.whiten(controls - priors.mean)
        self.pull = np.append(self.residuals, z) @ found.left

    def _colored(self, z: Floats) -> Floats:
        return self._movable * self._priors.color(z)

    def _informed(self) -> Floats:
        """An orthonormal basis of the rows of J L, but for a tail that changes next to nothing."""
        random, count = np.random.default_rng(0), len(self.residuals)
        basis, most = np.empty((0, len(self.controls))), min(count, int(self._priors.covered.sum()))
        while len(basis) < most:
            rows = self._misfit.transposed(random.standard_normal((_BLOCK, count)))
            rows = self._priors.color_transposed(self._movable * rows)
            for _ in range(2):  # Once leaves round-off, which the next block would take for news.
                rows = rows - rows @ basis.T @ basis
            if np.sum(rows**2) / _BLOCK <= _TAIL:
                break
            if len(basis) >= _MOST_RANK:
                self.is_cut = True
                break
            _, sizes, new = np.linalg.svd(rows, full_matrices=False)
            basis = np.vstack([basis, new[sizes > max(1e-3 * _TAIL, 1e-12 * sizes[0])]])
        return basis

    def variances(self, which: np.ndarray) -> Floats:
        """Those of the controls, from some of the axes and from all beyond them."""
        kept = self._movable * self._priors.variances() - np.sum(self._colored(self.basis) ** 2, 0)
        return np.sum(self.axes[which] ** 2, axis=0) + (not self.is_whole) * np.maximum(kept, 0)

    def beyond(self, z: Floats) -> Floats:
        """Changes of the controls outside the axes, from rows of independent normal numbers."""
        return (not self.is_whole) * self._colored(z - z @ self.basis.T @ self.basis)

    def shift(self, residuals: Floats) -> float:
        """By how many deviations the estimate would move, if the residuals changed by this."""
        return float(np.linalg.norm(residuals @ self.seen[:, ~self.undetermined]))
