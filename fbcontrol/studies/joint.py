"""The runs of all scenarios at one value of the controls, taken together."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.errors import caution
from fbcontrol.studies.derived import Delegate
from fbcontrol.sweep.controls import ByName
from fbcontrol.sweep.evaluation import Evaluation
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.simulation import Simulation

_NONE = 2.0**-100
"""The weight of a cost that does not count. The weights of constraints are relative to it."""

_PLAIN = (
    "cost constraints fits volume min_quality remeshes events times stopped warnings stale "
    "follows_plan"
)

type Each = Callable[[Callable[[str, Problem], Any], str], dict[str, Any]]
"""Does work on each scenario, wherever that runs, as the sweep of this name."""


@dataclass(frozen=True)
class Joining:
    """How scenarios make up one problem.

    Attributes:
        weights: Of their costs. They add up to 1.
        maps: From the flat controls to those of each.
        sources: For each joint constraint, its scenario and its name there.
    """

    comm: MPI.Comm
    weights: Floats
    is_worst: bool
    maps: dict[str, Any]
    sources: dict[str, tuple[str, str]]

    def shares(self, costs: Floats) -> Floats:
        """The derivative of the joint cost by each scenario's."""
        return np.eye(len(costs))[costs.argmax()] if self.is_worst else self.weights

    def totals(self, runs: Mapping[str, Any]) -> dict[str, Any]:
        """The attributes of an `Outcome` that are not the first scenario's. Gives the warnings."""
        costs = np.array([run.cost for run in runs.values()])
        texts = [f"In {name!r}: {text}" for name, run in runs.items() for text in run.warnings]
        for text in texts:
            caution(text, self.comm)
        return {
            "cost": float(self.shares(costs) @ costs),
            "costs": costs,
            "constraints": {n: runs[s].constraints[own] for n, (s, own) in self.sources.items()},
            "min_quality": min(run.min_quality for run in runs.values()),
            "remeshes": sum(run.remeshes for run in runs.values()),
            "stopped": all(run.stopped for run in runs.values()),
            "warnings": texts,
        }


class JointSimulation(Delegate, Simulation):
    """Its observables, times and states are those of the first scenario.

    Attributes:
        scenarios: The simulation of each, by name.
        costs: Their costs.
    """

    def __init__(self, joining: Joining, runs: dict[str, Simulation]) -> None:
        self._inner, self.scenarios = next(iter(runs.values())), runs
        vars(self).update(joining.totals(runs))
        self._swings = {n: runs[s]._swings.get(own, 0.0) for n, (s, own) in joining.sources.items()}


class JointEvaluation(Delegate, Evaluation):
    """Each group of ranks keeps the evaluations of its own scenarios.

    Attributes:
        costs: That of each scenario.
    """

    costs: Floats

    def __init__(self, joining: Joining, each: Each, controls: Floats, plans: Any) -> None:
        self._joining, self._each, self.controls = joining, each, controls
        self._own: dict[str, Evaluation] = {}

        def evaluate(name: str, problem: Problem) -> SimpleNamespace:
            run = problem.evaluate(joining.maps[name] @ controls, (plans or {}).get(name))
            self._own[name], miss = run, run._miss()
            return SimpleNamespace(
                miss=miss and miss[0], **{k: getattr(run, k) for k in _PLAIN.split()}
            )

        self._runs = runs = each(evaluate, "forward")
        self._inner, self._instability = next(iter(runs.values())), None
        vars(self).update(joining.totals(runs), plan={n: run.plan for n, run in self._own.items()})
        self.stale = any(run.stale for run in runs.values())
        self.follows_plan = all(run.follows_plan for run in runs.values())

    def _miss(self) -> tuple[float, Callable[[], Floats]] | None:
        misses = {name: run.miss for name, run in self._runs.items() if run.miss is not None}
        if not misses:
            return None

        def own(name: str, run: Evaluation) -> Floats | None:
            return miss[1]() if (miss := run._miss()) else None

        return sum(misses.values()), lambda: self._rows(own, "adjoint").sum(axis=0)

    def _rows(self, work: Callable[[str, Evaluation], Floats | None], sweep: str) -> Floats:
        """A derivative for each scenario, by the joint controls."""
        found = self._each(lambda n, _: (work(n, self._own[n]), self._own[n]._instability), sweep)
        rows = np.zeros((len(found), len(self.controls)))
        for row, (name, (own, instability)) in zip(rows, found.items(), strict=True):
            row += 0 if own is None else own @ self._joining.maps[name]
            if instability and not self._instability:
                self._instability = f"In {name!r}: {instability}"
                self.warnings.append(self._instability)
                caution(self._instability, self._joining.comm)
        return rows

    def _weighted(
        self, shares: Floats, arrays: list[ByName], sweep: str, action: Callable[..., Floats]
    ) -> Floats:
        """The sum of a linear action on each scenario's cost × its share, and its constraints."""
        for given in arrays:
            self._require_matching(given)
        weights, sources = dict(zip(self._runs, shares, strict=True)), self._joining.sources

        def own(name: str, run: Evaluation) -> Floats | None:
            share = weights[name] or _NONE
            parts = [
                {
                    sources[n][1]: a / share
                    for n, a in given.items()
                    if sources[n][0] == name and np.any(a)
                }
                for given in arrays
            ]
            return share * action(name, run, *parts) if weights[name] or any(parts) else None

        return self._rows(own, sweep).sum(axis=0)

    @cached_property
    def gradients(self) -> Floats:
        """The derivative of each scenario's cost, as a row."""
        return self._rows(lambda _, run: run.derivative(), "adjoint")

    def derivative(self, weights: ByName | None = None, shares: Floats | None = None) -> Floats:
        """`shares` are the weights of the scenarios' costs, if not those of the risk."""
        if shares is not None and not any(map(np.any, (weights or {}).values())):
            return shares @ self.gradients
        shares = self._joining.shares(self.costs) if shares is None else shares
        return self._weighted(shares, [weights or {}], "adjoint", lambda _, r, w: r.derivative(w))

    def jacobian(self) -> dict[str, Floats]:
        if not self.constraints:
            return {}
        found = self._each(lambda n, p: self._own[n].jacobian() if p.constraints else {}, "tangent")
        maps = self._joining.maps
        return {name: found[s][own] @ maps[s] for name, (s, own) in self._joining.sources.items()}

    def hessian(
        self,
        direction: Floats,
        weights: ByName | None = None,
        curvatures: ByName | None = None,
        shares: Floats | None = None,
    ) -> Floats:
        def action(name: str, run: Evaluation, *arrays: ByName) -> Floats:
            return run.hessian(self._joining.maps[name] @ direction, *arrays)

        shares = self._joining.shares(self.costs) if shares is None else shares
        return self._weighted(shares, [weights or {}, curvatures or {}], "second adjoint", action)
