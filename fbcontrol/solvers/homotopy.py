"""A nearer start for Newton's method, by the Newton homotopy F(x) = (1 − θ) F(x₀).

That ramps up all that drives a system, as a flow that starts from rest with a long step needs.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError
from fbcontrol.solvers.systems import SparseSystem

_ATTEMPTS, _ITERATIONS = 30, 6
_FIRST, _LEAST = 0.02, 1e-5  # Increments of θ.
_CLOSE = 0.01  # A point is on the path once the correction is this part of the way from x₀.


def continued(
    system: SparseSystem, residual: Callable[[Floats], Floats], start: Floats
) -> Floats | None:
    """A point near the root at the end of the path from `start`, unless the path is lost."""
    load, x, reached, increment = residual(start), start, 0.0, _FIRST
    for _ in range(_ATTEMPTS):
        aim = min(reached + increment, 1.0)
        if (found := _corrected(system, residual, (1 - aim) * load, x, start)) is None:
            increment /= 4
        else:
            x, reached, increment = found, aim, 2 * increment
        if reached == 1 or increment < _LEAST:
            break
    return x if reached == 1 else None


def _corrected(
    system: SparseSystem,
    residual: Callable[[Floats], Floats],
    rest: Floats,
    x: Floats,
    start: Floats,
) -> Floats | None:
    """Solve F(x) = rest roughly, by full Newton steps."""
    largest = system.groups.largest
    with suppress(RunError), system.pool.on_trial():
        for _ in range(_ITERATIONS):
            key = object()
            step = system.pool.solve(key, residual(x) - rest, False, None, x)
            x = x - step
            noise = 100 * system.pool.solver(key).noise(largest(x))
            if np.all(largest(step) <= _CLOSE * largest(x - start) + noise):
                return x
        raise RunError  # So that the solvers which it has led to are forgotten.
    return None
