"""The worst of several costs, in a form that is smooth.

The optimiser gets one more control, the excess s, and minimises mean(J) + s such that each
Jᵢ ≤ mean(J) + s. The multipliers of that constraint are the weights of the scenarios there.
"""

import re
from dataclasses import replace

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.model.operations import Constraint
from fbcontrol.optimize.result import Result
from fbcontrol.studies.derived import Extended, ExtendedEvaluation
from fbcontrol.studies.joint import JointEvaluation
from fbcontrol.studies.scenarios import Scenarios
from fbcontrol.sweep.controls import ByName
from fbcontrol.sweep.evaluation import Evaluation

WORST = "worst case"
"""The name of the excess, and of the constraint."""


class Epigraph(Extended):
    """Scenarios with the risk "worst", as the optimiser sees them."""

    def __init__(self, scenarios: Scenarios) -> None:
        super().__init__(scenarios, {WORST: 1})
        self.constraints = scenarios.constraints | {WORST: Constraint(-np.inf, 0.0)}
        self._worst: dict[float, float] = {}

    def _extended(self, run: JointEvaluation, controls: Floats) -> Evaluation:
        self._worst[(own := _Excess(run, controls)).cost] = run.cost
        return own

    def _extra_for(self, run: JointEvaluation) -> Floats:
        return np.array([run.cost - run.costs.mean()])

    def lowered(self, result: Result) -> Result:
        """A result as the user is to see it: without the excess, and with the worst cost."""
        controls = dict(result.controls)
        costs = np.array([self._worst.get(cost, cost) for cost in result.history["cost"]])
        return replace(
            result,
            state=result.state | {"excess": np.append(controls.pop(WORST), result.cost)},
            controls=controls,
            cost=result.cost
            + float(result.state[f"constraint{len(self.constraints) - 1}_values"].max()),
            initial_cost=costs[0],
            history=result.history | {"cost": costs},
            constraints=result.constraints
            | {WORST: replace(result.constraints[WORST], violation=0.0)},
            message=re.sub(rf" Constraint '{WORST}' is violated by \S+", "", result.message),
        )


def lifted(result: Result) -> Result:
    """The inverse of `Epigraph.lowered`. Any other result stays."""
    if "excess" not in result.state:
        return result
    excess, cost = result.state["excess"]
    return replace(result, controls=result.controls | {WORST: excess}, cost=float(cost))


class _Excess(ExtendedEvaluation):
    def __init__(self, run: JointEvaluation, controls: Floats) -> None:
        super().__init__(run, controls)
        self.cost = float(run.costs.mean() + controls[-1])
        self.constraints = run.constraints | {WORST: run.costs - self.cost}

    def _split(self, arrays: ByName | None) -> tuple[dict[str, Floats], Floats]:
        others = dict(arrays or {})
        return others, others.pop(WORST, 0 * self._inner.costs)

    def _own_jacobian(self) -> Floats:
        rows = self._inner.gradients
        return np.pad(rows - rows.mean(axis=0), ((0, 0), (0, 1)), constant_values=-1)

    def derivative(self, weights: ByName | None = None) -> Floats:
        others, own = self._split(weights)
        shares = own + (1 - own.sum()) / len(own)
        return np.append(self._inner.derivative(others, shares), 1 - own.sum())

    def jacobian(self) -> dict[str, Floats]:
        others = {n: np.pad(rows, ((0, 0), (0, 1))) for n, rows in self._inner.jacobian().items()}
        return others | {WORST: self._own_jacobian()}

    def hessian(
        self, direction: Floats, weights: ByName | None = None, curvatures: ByName | None = None
    ) -> Floats:
        (others, own), (bends, bend), G = (
            self._split(weights),
            self._split(curvatures),
            self._own_jacobian(),
        )
        action = self._inner.hessian(
            direction[:-1], others, bends, own + (1 - own.sum()) / len(own)
        )
        return np.append(action, 0.0) + (bend * (G @ direction)) @ G
