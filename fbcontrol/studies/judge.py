"""By how much a replay may differ from the run that it repeats, and the verdict in words."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError, trial
from fbcontrol.studies.posterior import Posterior
from fbcontrol.studies.replays import Replay
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.simulation import Simulation

_NEGLIGIBLE = 1e-7  # A cost below this part of the first guess's has vanished.
_MOST_GAIN = 5.0  # The most by which a cost that has fallen far widens its tolerance.
_BLOWN_UP = 1e6
_POOR_FIT = 3.0
_IN_FIRST_STEP = " in the first step"
_MOST_SHIFT = 0.5  # Deviations. The whole error of a first-order method is twice that of a halving.


class Judge:
    """Compares replays with one run of a problem. A fit is judged by its `posterior`."""

    def __init__(
        self, problem: Problem, run: Simulation, tolerance: float, posterior: Posterior | None
    ) -> None:
        self._problem, self._run, self._tolerance = problem, run, tolerance
        self._posterior = posterior

    def shift(self, replay: Replay, against: Replay) -> float | None:
        """How far a fit's estimate would move."""
        if self._posterior is None or replay._residuals is None or against._residuals is None:
            return None
        return self._posterior.shift(replay._residuals - against._residuals)

    def is_blown_up(self, cost: float) -> bool:
        """Whether a cost is beyond anything that an error of discretisation explains."""
        if abs(cost) <= _BLOWN_UP * abs(self._run.cost) or not self._first_guess:
            return False
        return abs(cost) > _BLOWN_UP * abs(self._first_guess.cost) > 0

    def compare(self, replay: Replay, against: Replay, where: str) -> tuple[float, list[str]]:
        """The change in multiples of what is allowed, and what is wrong in words."""
        change, fault = self._in_cost(replay, against)
        changes, faults = [change], [f"{where}, {fault}."] * (change > 1)
        faults += self.violations(replay, where, against)
        for name, own in replay.constraints.items():
            worse = own["violation"] - against.constraints[name]["violation"]
            changes.append(_ratio(worse, self._allowed(name, own["violation"])))
            was, slack = (self._slack(name, run) for run in (against, replay))
            # A limit that is only just met has shaped the optimum, whatever the cost shows.
            if was <= self._allowed(name, 0.0) / 10 and slack > 0:
                changes.append(_ratio(slack - max(was, 0), self._allowed(name, slack, True)))
                if changes[-1] > 1:
                    faults.append(
                        f"{where}, {name!r} stays {self._amount(name, slack)} clear of its limit, "
                        "which held the optimum back."
                    )
        return max(changes), faults

    def _in_cost(self, replay: Replay, against: Replay) -> tuple[float, str]:
        if (shift := self.shift(replay, against)) is not None:
            return shift / _MOST_SHIFT, f"the estimate moves by {shift:.2g} standard deviations"
        moved = abs(replay.cost - against.cost)
        share = _ratio(moved, abs(against.cost))
        by = f", by {share:.1%}" if share < 1 else ""
        fault = f"the cost goes from {against.cost:.4g} to {replay.cost:.4g}{by}"
        return _ratio(moved, self._allowed_in_cost(abs(against.cost), moved)), fault

    def violations(self, replay: Replay, where: str, against: Replay | None = None) -> list[str]:
        """The violations that are too large, but for those that `against` has too."""
        return [
            f"{where}, {name!r} is violated by {self._amount(name, own['violation'])}"
            f"{self._when(replay, name)}; {allowed:.2g} would pass."
            for name, own in replay.constraints.items()
            if own["violation"] > (allowed := self._allowed(name, own["violation"]))
            and not (against and against.constraints[name]["violation"] > allowed)
        ]

    def _amount(self, name: str, size: float, digits: int = 3) -> str:
        return f"{size:.{digits}g} {self._run._look.units.get(name, '')}".strip()

    def _when(self, replay: Replay, name: str) -> str:
        if name not in replay._worst:
            return ""
        row, time = replay._worst[name]
        return f" at t = {time:.6g}" if row else _IN_FIRST_STEP

    def objection(self, given: Replay, replays: Mapping[str, Replay], faults: list[str]) -> str:
        """Why a result does not hold, and what would help."""
        words = ["The result does not hold.", *faults]
        if any(f"{_IN_FIRST_STEP}; " in fault for fault in faults):
            words.append(
                "The start itself may break the limit, which is not checked there, and which no "
                "refining mends. First bound the first value of the control, or let it ramp up."
            )
        kinds = [kind for kind in sorted(replays) if replays[kind].change > 1]
        if kinds and not self.violations(given, ""):
            words.append(f"Refine in {' and in '.join(kinds)}, as --refine and refine= do.")
        return " ".join(words)

    def approval(self, given: Replay, replays: Mapping[str, Replay]) -> str:
        """How well a result holds."""
        share = _ratio(max(abs(r.cost - given.cost) for r in replays.values()), abs(given.cost))
        effect = f"cost changes by {share:.1%} at most"
        if self._posterior:
            shift = max(replay.shift or 0.0 for replay in replays.values())
            effect = f"estimate moves by {shift:.2f} standard deviations at most"
        elif share > 1:
            effect = "cost stays under 1e-7 of the first guess's"
        words = [f"The result holds: with h or dt halved, the {effect}."]
        if self._problem.is_fit and (size := np.sqrt(np.mean(self._run._residuals**2))) > _POOR_FIT:
            words.append(f"But the model misses the readings by {size:.3g} times their noise.")
        for name in given.constraints:
            worst = max(run.constraints[name]["violation"] for run in (given, *replays.values()))
            if worst > self._allowed(name, worst) / 100:
                words.append(f"{name!r} is violated by {self._amount(name, worst, 2)} at most.")
        return " ".join(words)

    @cached_property
    def _first_guess(self) -> Simulation | None:
        try:
            with trial():
                return self._problem.simulate()
        except RunError:
            return None

    def _allowed_in_cost(self, cost: float, moved: float) -> float:
        allowed = self._tolerance * cost
        if moved <= allowed or not self._first_guess:
            return allowed
        first = abs(self._first_guess.cost)
        gain = np.log(first / cost) if 0 < cost < first else 0.0
        return max(allowed * min(max(gain, 1.0), _MOST_GAIN), _NEGLIGIBLE * first - cost)

    def _slack(self, name: str, replay: Replay) -> float:
        limits, own = self._problem.constraints[name], replay.constraints[name]
        return min(own["least"] - limits.lower, limits.upper - own["greatest"])

    def _allowed(self, name: str, distance: float, is_slack: bool = False) -> float:
        """A part of the range of a constraint's values, so that its zero hardly matters."""
        values, limits = self._run.constraints[name], self._problem.constraints[name]
        size: float = max(np.ptp(values), self._run._swings.get(name, 0.0))
        most = 0.1 * _magnitude(np.array([limits.lower, limits.upper]))
        if values.size == 1:
            size = max(size, 5 * most if is_slack else most)
        if distance > self._tolerance * size and (first := self._first_guess):
            size = max(size, min(np.ptp([*values, *first.constraints[name]]), most or np.inf))
        return self._tolerance * max(size, 1e-3 * _magnitude(values))


def _ratio(size: float, allowed: float) -> float:
    return float(size / allowed) if allowed else np.inf if size > 0 else 0.0


def _magnitude(values: Floats) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))
