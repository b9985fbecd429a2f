"""The quadratic program of one SQP step, solved by PIQP."""

from dataclasses import dataclass

import numpy as np

_ACCURACY = 1e-10
_MARGIN = 0.1  # A relaxed program keeps this part of the violation that could be removed.


@dataclass(frozen=True)
class Solution:
    """A step, and the multiplier of each row.

    Attributes:
        is_relaxed: Whether no step within the box could meet the constraints.
    """

    step: np.ndarray
    multipliers: np.ndarray
    is_relaxed: bool


@dataclass(frozen=True)
class Subproblem:
    """Minimise g·d + ½ d·Bd within a box, such that lower ≤ values + A d ≤ upper.

    If no d does that, the limits of each constraint are widened by little more than it takes, and
    never beyond its present violation, as in Powell's method.

    Attributes:
        limits: The lower and the upper one of each row.
        groups: The number of the constraint that each row belongs to.
        box: The least and the greatest d.
        units: For each entry of d, a size that it can be expected to have.
    """

    hessian: np.ndarray
    gradient: np.ndarray
    jacobian: np.ndarray
    limits: tuple[np.ndarray, np.ndarray]
    groups: np.ndarray
    box: tuple[np.ndarray, np.ndarray]
    units: np.ndarray

    def solve(self, values: np.ndarray) -> Solution | None:
        """The solution for these values of the constraints, unless PIQP finds none."""
        free = self.box[0] < self.box[1]
        units, step, multipliers = self.units[free], np.zeros(free.size), np.zeros(values.size)
        A, box = self.jacobian[:, free] * units, np.array(self.box)[:, free] / units
        sizes = by_group(np.linalg.norm(A, axis=1), self.groups)[self.groups]
        sizes[sizes == 0] = 1.0
        A, limits = A / sizes[:, None], (np.array(self.limits) - values) / sizes
        reach = np.abs(A) @ np.abs(box).max(axis=0, initial=0)
        limits[:, reach == 0] = [[-np.inf], [np.inf]]
        limits[0, limits[0] < -reach], limits[1, limits[1] > reach] = -np.inf, np.inf
        rows = np.isfinite(limits).any(axis=0)
        A, limits, groups = A[rows], limits[:, rows], self.groups[rows]
        if not free.any():
            return Solution(step, multipliers, False)

        widening = _widening(A, limits, groups, box)
        P, c = (
            self.hessian[np.ix_(free, free)] * np.outer(units, units),
            self.gradient[free] * units,
        )
        size = max(np.abs(P).max(), np.abs(c).max())
        found = _solve(P / size, c / size, A, limits + [[-1], [1]] * widening[groups], box)
        if found is None:
            return None
        x, duals, sides = found
        step[free] = np.select([sides < 0, sides > 0], np.array(self.box)[:, free], x * units)
        multipliers[rows] = duals * size / sizes[rows]
        return Solution(step, multipliers, bool(widening.any()))


def by_group(values: np.ndarray, groups: np.ndarray, count: int = 0) -> np.ndarray:
    """The largest of the values in each group, or 0."""
    largest = np.zeros(max(count, groups.max(initial=-1) + 1))
    np.maximum.at(largest, groups, values)
    return largest


def _widening(A: np.ndarray, limits: np.ndarray, groups: np.ndarray, box: np.ndarray) -> np.ndarray:
    """By how much the limits of each group are to be widened."""
    violations = by_group(np.maximum(limits[0], -limits[1]), groups)
    violated, n = np.flatnonzero(violations), A.shape[1]
    if not len(violated):
        return violations
    v, slack = violations[violated], groups[:, None] == violated
    rows = np.block([[A, slack], [A, -1.0 * slack]])
    open_ = np.full(len(A), np.inf)
    sides = np.array([np.append(limits[0], -open_), np.append(open_, limits[1])])
    needed = np.isfinite(sides).any(axis=0)
    prices = 1 / np.clip(v, 1e-3, None)
    found = _solve(
        np.zeros((n + len(v), n + len(v))),
        np.append(np.zeros(n), prices / prices.max()),
        rows[needed],
        sides[:, needed],
        np.hstack([box, [0 * v, v + _ACCURACY]]),
    )
    least = v if found is None else np.minimum(found[0][n:], v)
    is_met = least <= 1e-6 * v + 10 * _ACCURACY
    violations[violated] = 0.0 if is_met.all() else least + _MARGIN * (v - least)
    return violations


def _solve(
    P: np.ndarray, c: np.ndarray, A: np.ndarray, limits: np.ndarray, box: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The minimiser, the rows' multipliers, and on which side of the box each entry is held."""
    import piqp

    equal = limits[0] == limits[1]
    for accuracy in (_ACCURACY, _ACCURACY**0.5):
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_rel = accuracy
        solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = accuracy / 100
        P, E, G = map(np.asfortranarray, (P, A[equal], A[~equal]))
        solver.setup(P, c, E, limits[0, equal], G, *limits[:, ~equal], *box)
        if solver.solve() == piqp.PIQP_SOLVED:
            break
    else:
        return None

    # An interior point method leaves each product of a multiplier and its slack small, not zero.
    found, duals = solver.result, np.empty(len(A))
    x, image = found.x.copy(), G @ found.x
    above, below = found.z_u > limits[1, ~equal] - image, found.z_l > image - limits[0, ~equal]
    duals[equal], duals[~equal] = found.y, above * found.z_u - below * found.z_l
    return x, duals, 1 * (found.z_bu > box[1] - x) - 1 * (found.z_bl > x - box[0])
