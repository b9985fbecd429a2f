"""The limited-memory BFGS approximation of the Hessian, in the control's inner product."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fbcontrol.optimize.quadratic import Quadratic
from fbcontrol.optimize.space import ControlSpace

MAX_PAIRS = 100  # A pair costs far less than a sweep.


@dataclass(frozen=True)
class Memory:
    """Past steps s and the changes y of the derivative over them, a row each, oldest first."""

    steps: np.ndarray
    changes: np.ndarray

    @classmethod
    def empty(cls, size: int) -> Self:
        """A memory with no pairs, for `size` controls."""
        return cls(np.empty((0, size)), np.empty((0, size)))

    def remember(self, s: np.ndarray, y: np.ndarray, expected: np.ndarray) -> "Memory":
        """Add a pair. `expected` is the change Bs that the model foretold.

        Where the cost is not convex along s, y is blended with Bs (Powell's damping). The model
        then stays convex, and its next step in that direction is five times as long.
        """
        found, foretold = s @ y, s @ expected
        if found <= 1e-8 * abs(foretold):
            if foretold <= 0:
                return self
            y = expected + 0.8 * foretold / (foretold - found) * (y - expected)
        return Memory(
            np.vstack([self.steps, s])[-MAX_PAIRS:], np.vstack([self.changes, y])[-MAX_PAIRS:]
        )


class QuasiNewton:
    """The BFGS updates B of σM, and their inverse.

    Args:
        memory: The pairs to update with.
        space: Gives M.
        sigma: The curvature to assume if there are no pairs.
    """

    def __init__(self, memory: Memory, space: ControlSpace, sigma: float) -> None:
        self._space = space
        self._s, self._y = s, y = memory.steps, memory.changes
        products = s @ y.T
        self._sy = np.diag(products)
        self._sigma = _curvature(s[-1], y[-1], space) if len(s) else sigma
        self._upper_inverse = np.linalg.inv(np.triu(products))
        # Row k is B s / √(s·Bs) for pair k, with B as it stood before that pair.
        self._removed = np.zeros_like(s)
        for k, step in enumerate(s):
            action = self._partial_action(step, k)
            if (curvature := step @ action) > 0:
                self._removed[k] = action / np.sqrt(curvature)

    def model(self, controls: np.ndarray, derivative: np.ndarray) -> Quadratic:
        """The model around some controls. It is cheap, so it is minimised closely."""
        return Quadratic(controls, derivative, self._action, self._inverse, forcing=0.01, faces=30)

    def matrix(self, gram: np.ndarray) -> np.ndarray:
        """B as a dense matrix, given M as one."""
        added = self._y / np.sqrt(self._sy)[:, None]
        return self._sigma * gram + added.T @ added - self._removed.T @ self._removed

    def _action(self, v: np.ndarray) -> np.ndarray:
        return self._partial_action(v, len(self._s))

    def _partial_action(self, v: np.ndarray, pairs: int) -> np.ndarray:
        y, removed = self._y[:pairs], self._removed[:pairs]
        update = (y @ v / self._sy[:pairs]) @ y - (removed @ v) @ removed
        return self._sigma * self._space.gram(v) + update

    def _inverse(self, derivative: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The two-loop recursion in matrix form, between two restrictions to the free controls."""
        q = free * derivative
        alpha = self._upper_inverse @ (self._s @ q)
        r = self._space.riesz(q - alpha @ self._y) / self._sigma
        return free * (r + (self._sy * alpha - self._y @ r) @ self._upper_inverse @ self._s)


def _curvature(s: np.ndarray, y: np.ndarray, space: ControlSpace) -> float:
    """|y| / |s|, the curvature to assume in directions that have not been tried.

    The usual y·y / s·y follows the stiffest direction, and makes for short steps in the flat
    ones, of which a control problem has many. With s·y / s·s, many trials are rejected.
    """
    return float(np.sqrt(y @ space.riesz(y)) / space.norm(s))
