"""Gaussian priors of the flat controls: c = mean + L z, with independent z of deviation 1."""

from collections.abc import Callable, Mapping

import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.machine import require_room
from fbcontrol.model.controls import Control


class Priors:
    """L for all controls. Its methods act on the last axis, and give 0 where there is no prior.

    For one control, L is its deviations times a Kronecker product of Cholesky factors, for the
    correlations in time and in space.

    Attributes:
        covered: Which entries have a prior.
    """

    def __init__(self, controls: Mapping[str, Control], comm: MPI.Comm) -> None:
        self._blocks: list[tuple[slice, tuple[int, ...], list[Floats | None]]] = []
        means, deviations, start = [np.empty(0)], [np.empty(0)], 0
        for control in controls.values():
            part, prior = slice(start, start := start + control.size), control.prior
            means.append(np.ravel(control.initial))
            deviations.append(np.ravel(prior.deviation) if prior else np.zeros(control.size))
            if prior and (prior.time or prior.length):
                axes = [np.zeros(1) if a is None else a for a in (control.times, control.points)]
                factors = [
                    _factor(*pair, comm)
                    for pair in zip(axes, (prior.time, prior.length), strict=True)
                ]
                self._blocks.append((part, (*map(len, axes), -1), factors))
        self.mean, self._deviations = np.concatenate(means), np.concatenate(deviations)
        self.covered = self._deviations > 0
        self._weights = self.covered / np.where(self.covered, self._deviations, 1)

    def _along(self, flat: Floats, action: Callable[[Floats, Floats], Floats]) -> Floats:
        result = np.array(flat, dtype=float)
        for part, shape, factors in self._blocks if result.size else ():
            block = result[..., part].reshape(result.size // len(self.mean), *shape)
            for axis, factor in enumerate(factors, 1):
                if factor is not None:
                    front = block.swapaxes(0, axis)
                    done = action(factor, front.reshape(len(factor), -1))
                    block = done.reshape(front.shape).swapaxes(0, axis)
            result[..., part] = block.reshape(*result.shape[:-1], -1)
        return result

    def color(self, z: Floats) -> Floats:
        """L z."""
        return self._deviations * self._along(z, np.matmul)

    def color_transposed(self, derivative: Floats) -> Floats:
        """Lᵀ d."""
        return self._along(self._deviations * derivative, lambda L, b: L.T @ b)

    def whiten(self, change: Floats) -> Floats:
        """L⁻¹ c."""
        return self._along(self._weights * change, _solve)

    def precision(self, change: Floats) -> Floats:
        """(L Lᵀ)⁻¹ c."""
        return self._weights * self._along(self.whiten(change), lambda L, b: _solve(L, b, "T"))

    def variances(self) -> Floats:
        """The diagonal of L Lᵀ."""
        return self._deviations**2


def _solve(factor: Floats, b: Floats, trans: str = "N") -> Floats:
    from scipy.linalg import solve_triangular

    return solve_triangular(factor, b, trans, lower=True, check_finite=False)


def _factor(points: Floats, scale: float, comm: MPI.Comm) -> Floats | None:
    """Cholesky's, of the correlations exp(−distance / scale)."""
    from scipy.spatial.distance import cdist

    if not scale or len(points) < 2:
        return None
    what = f"A prior with correlations between {len(points):,} times or nodes"
    require_room(comm, 32 * len(points) ** 2, what, "Give the control fewer knots or nodes.")
    rows = points.reshape(len(points), -1) / scale
    return np.linalg.cholesky(np.exp(-cdist(rows, rows)) + 1e-10 * np.eye(len(rows)))
