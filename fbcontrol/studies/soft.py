"""A problem in which some limits may be broken, at a price.

Slack controls widen the limits, and the cost has their squares. Unlike a penalty on the violations,
that stays easy to optimise however high the price.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.studies.derived import Extended, ExtendedEvaluation
from fbcontrol.sweep.controls import ByName
from fbcontrol.sweep.evaluation import Evaluation
from fbcontrol.sweep.problem import Problem

MOST_SLACKS = 32  # For one constraint. With more steps, neighbours share one.


class Softened(Extended):
    """Each finite limit of a soft constraint is a constraint of its own.

    Attributes:
        sides: For each of those, the soft one's name, and 1 for an upper limit or else −1.
    """

    def __init__(self, problem: Problem, weights: Mapping[str, float], steps: int | None) -> None:
        self.prices = {name: weights[name] for name in problem.constraints if name in weights}
        most = min(steps or MOST_SLACKS, MOST_SLACKS)
        sizes = {_slack(n): most if problem.constraints[n].stepwise else 1 for n in self.prices}
        super().__init__(problem, sizes)
        self.constraints = {n: c for n, c in problem.constraints.items() if n not in weights}
        self.sides: dict[str, tuple[str, int]] = {}
        for name, limits in ((name, problem.constraints[name]) for name in self.prices):
            sides = {1: replace(limits, lower=-np.inf), -1: replace(limits, upper=np.inf)}
            for sign, own in sides.items():
                if np.isfinite([own.lower, own.upper]).any():
                    key = f"{name}, from {'above' if sign > 0 else 'below'}"
                    self.constraints[key], self.sides[key] = own, (name, sign)

    def slacks_of(self, name: str, run: Evaluation) -> np.ndarray:
        """For each value of a constraint, its slack among the extra controls."""
        own = self.unpack(np.arange(-self._space.size, self._count, 1.0))[_slack(name)].astype(int)
        size, steps = run.constraints[name].size, len(run.plan.levels()) - 1
        steps = steps if len(own) > 1 and size % steps == 0 else size
        return own[np.arange(size) * steps // size * min(len(own), steps) // steps]

    def _extended(self, run: Evaluation, controls: Floats) -> Evaluation:
        return _SoftEvaluation(self, run, controls)

    def _extra_for(self, run: Evaluation) -> Floats:
        slacks = self.pack()[self._space.size :]
        for name in self.prices:
            limits, values = self._inner.constraints[name], run.constraints[name]
            excess = np.abs(values - np.clip(values, limits.lower, limits.upper))
            np.maximum.at(slacks, self.slacks_of(name, run), excess)
        return slacks


def _slack(name: str) -> str:
    return f"slack of {name}"


class _SoftEvaluation(ExtendedEvaluation):
    def __init__(self, problem: Softened, run: Evaluation, controls: Floats) -> None:
        super().__init__(run, controls)
        self._sides, self._prices = problem.sides, np.zeros(len(self.extra))
        self._slacks = {name: problem.slacks_of(name, run) for name in problem.prices}
        for name, price in problem.prices.items():
            self._prices[self._slacks[name]] = price
        self.cost = run.cost + float(self._prices @ self.extra**2) / 2
        self.constraints = {n: own for n, own in run.constraints.items() if n not in self._slacks}
        for key, (name, sign) in self._sides.items():
            self.constraints[key] = run.constraints[name] - sign * self.extra[self._slacks[name]]

    def _merged(self, arrays: ByName | None) -> dict[str, Floats]:
        """Weights for the run's own constraints."""
        merged: dict[str, Floats] = {}
        for key, array in (arrays or {}).items():
            name = self._sides[key][0] if key in self._sides else key
            merged[name] = merged.get(name, 0.0) + array
        return merged

    def _by_slack(self, key: str) -> Floats:
        """The derivative of one side by the extra controls."""
        name, sign = self._sides[key]
        return -sign * np.eye(len(self.extra))[self._slacks[name]]

    def derivative(self, weights: ByName | None = None) -> Floats:
        pulls = (
            w @ self._by_slack(key) for key, w in (weights or {}).items() if key in self._sides
        )
        own = sum(pulls, self._prices * self.extra)
        return np.append(self._inner.derivative(self._merged(weights)), own)

    def jacobian(self) -> dict[str, Floats]:
        rows = self._inner.jacobian()
        hard = {n: np.pad(own, ((0, 0), (0, len(self.extra)))) for n, own in rows.items()}
        return hard | {
            k: np.hstack([rows[n], self._by_slack(k)]) for k, (n, _) in self._sides.items()
        }
