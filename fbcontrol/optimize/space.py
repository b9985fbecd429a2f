"""The space of controls: an inner product and a box."""

import numpy as np

from fbcontrol.sweep.problem import Problem


class ControlSpace:
    """The inner product M and the bounds of a problem's flat controls."""

    def __init__(self, problem: Problem) -> None:
        self.gram = problem.gram
        self.riesz = problem.riesz
        self.lower, self.upper = problem.bounds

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
