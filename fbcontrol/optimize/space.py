"""The space of controls: an inner product and a box."""

import numpy as np

from fbcontrol.sweep.problem import Problem


class ControlSpace:
    """The inner product M and the bounds of a problem's flat controls.

    M is the problem's, with each control measured in a scale of its own.

    Attributes:
        parts: The entries of each control.
    """

    def __init__(self, problem: Problem, scales: np.ndarray | float = 1.0) -> None:
        self._problem = problem
        self.lower, self.upper = problem.bounds
        entries = problem.unpack(np.arange(self.lower.size, dtype=float)).values()
        self.parts = [part.ravel().astype(int) for part in entries]
        self._scales = self.spread(np.broadcast_to(scales, len(self.parts)))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A number for each control, as a flat array."""
        return np.repeat(values, [part.size for part in self.parts])

    def gram(self, direction: np.ndarray) -> np.ndarray:
        """M v."""
        return self._problem.gram(direction / self._scales) / self._scales

    def riesz(self, derivative: np.ndarray) -> np.ndarray:
        """M⁻¹ d."""
        return self._scales * self._problem.riesz(self._scales * derivative)

    def lengths(self, direction: np.ndarray) -> np.ndarray:
        """The length of each control's share of a change."""
        products = direction * self.gram(direction)
        return np.sqrt([products[part].sum() for part in self.parts])

    def norm(self, direction: np.ndarray) -> float:
        """The length of a change in the controls."""
        return float(np.sqrt(direction @ self.gram(direction)))

    def clip(self, controls: np.ndarray) -> np.ndarray:
        """The controls, with each one moved inside its bounds."""
        return np.clip(controls, self.lower, self.upper)

    def free(self, controls: np.ndarray, derivative: np.ndarray) -> np.ndarray:
        """Which controls are not pressed against a bound."""
        down = (controls <= self.lower) & (derivative >= 0)
        up = (controls >= self.upper) & (derivative <= 0)
        return ~(down | up)

    def gradient(self, derivative: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The Riesz representative of a derivative among the changes of the free controls.

        This inverts a block of M, which is not a block of the inverse unless M is diagonal.
        """
        if free.all():
            return self.riesz(derivative)
        from scipy.sparse.linalg import LinearOperator, cg

        shape = (free.size, free.size)
        block = LinearOperator(shape, lambda v: free * self.gram(v), dtype=float)
        guess = LinearOperator(shape, lambda v: free * self.riesz(v), dtype=float)
        return cg(block, free * derivative, M=guess, rtol=1e-10, maxiter=200)[0]

    def gradient_norm(self, controls: np.ndarray, derivative: np.ndarray) -> float:
        """The length of the gradient in the free controls, which is zero at an optimum."""
        return float(
            np.sqrt(derivative @ self.gradient(derivative, self.free(controls, derivative)))
        )
