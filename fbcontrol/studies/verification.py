"""Replay controls with the cells halved and with the steps halved, and say whether they hold."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, RunError, trial, warn
from fbcontrol.model.timeline import is_number
from fbcontrol.optimize.result import Result
from fbcontrol.studies.family import Family, Halvings, Metrics
from fbcontrol.sweep.controls import Controls
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.simulation import Simulation

TOLERANCE = 0.02
_NEGLIGIBLE = 1e-7  # A cost below this part of the first guess's has vanished.
_MOST_GAIN = 5.0  # The most by which a cost that has fallen far widens its tolerance.
_BLOWN_UP = 1e6
_HALVED = {"space": "h halved", "time": "dt halved"}


@dataclass(frozen=True)
class Replay:
    """One run with the controls.

    Attributes:
        cells: Of its first mesh.
        steps: How many it took.
        cost: Its cost.
        constraints: For each, its "least" and "greatest" value and its "violation".
        metrics: The numbers that the caller asked for.
        warnings: Those of the run.
        halvings: How often the steps were halved. Smaller cells may have needed that.
        change: How far it is from the given run, in multiples of what is allowed.
    """

    cells: int
    steps: int
    cost: float
    constraints: dict[str, dict[str, float]]
    metrics: dict[str, Any]
    warnings: list[str]
    halvings: int = 0
    change: float = 0.0


@dataclass(frozen=True)
class Verification:
    """Whether controls do on a finer mesh, and with shorter steps, what they do on the problem.

    Attributes:
        holds: None if a replay could not be made, and no other speaks against them.
        message: The verdict and its reasons, in words.
        given: The run on the problem itself.
        space: The run with h halved, unless it could not be made.
        time: The same with dt halved.
    """

    holds: bool | None
    message: str
    given: Replay = field(repr=False)
    space: Replay | None = field(repr=False)
    time: Replay | None = field(repr=False)

    def runs(self) -> dict[str, Replay]:
        """Those that were made, by their names in words."""
        runs = {"given": self.given, _HALVED["space"]: self.space, _HALVED["time"]: self.time}
        return {name: run for name, run in runs.items() if run}

    def __str__(self) -> str:
        runs = self.runs()
        rows: dict[str, list[Any]] = {"": list(runs)}
        rows |= {
            key: [getattr(r, key) for r in runs.values()] for key in ("cells", "steps", "cost")
        }
        for name in self.given.constraints:
            rows[f"{name}: violation"] = [r.constraints[name]["violation"] for r in runs.values()]
        for name in (name for name, value in self.given.metrics.items() if is_number(value)):
            label = f"{name} (metric)" if name in rows else name
            rows[label] = [run.metrics.get(name, "-") for run in runs.values()]
        width = max(map(len, rows))
        lines = [f"  {name:<{width}}{''.join(map(_cell, row))}" for name, row in rows.items()]
        return "\n".join([*lines, self.message])


def _cell(value: Any) -> str:
    return f"{value:>14}" if isinstance(value, str | int) else f"{float(value):>14.6g}"


def verify(
    problem: Problem,
    controls: Controls | Result = None,
    *,
    metrics: Metrics | None = None,
    tolerance: float = TOLERANCE,
) -> Verification:
    """Replay controls with h halved, and with dt halved. A replay that cannot be made is a warning.

    Args:
        problem: The problem.
        controls: As for `simulate`, or a result of `minimize`.
        metrics: Gives further numbers to report of each run. They do not enter the verdict.
        tolerance: The relative change in the cost, and violation of a constraint, that still holds.

    Raises:
        RunError: If the run on the problem itself fails.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"fb.verify takes an fb.Problem first, not {problem!r}.")
    if not (is_number(tolerance) and 0 < tolerance < 1):
        raise InputError(f"tolerance is relative and must lie in (0, 1), not {tolerance!r}.")
    if isinstance(controls, Result):
        problem, controls = controls.problem or problem, controls.controls
    return Verifier(Family(problem, metrics), Halvings(), problem, controls, tolerance).verdict()


class Verifier:
    """Verifies controls of one variant of a family."""

    def __init__(
        self,
        family: Family,
        halvings: Halvings,
        problem: Problem,
        controls: Controls,
        tolerance: float = TOLERANCE,
    ) -> None:
        self._family, self._halvings, self._problem = family, halvings, problem
        self._reshaping: list[str] = []
        self._controls, self._tolerance = problem._space.pack_alike(controls), tolerance

    def verdict(
        self, run: Simulation | None = None, metrics: Mapping[str, Any] | None = None
    ) -> Verification:
        """Make the replays. `run` and its `metrics` are those of the problem itself, if at hand."""
        self._run = run = run or self._problem.simulate(self._controls)
        given = self._summary(self._problem, run, metrics)
        replays: dict[str, Replay] = {}
        gaps, faults = [], self._violated(given, "Even on the given mesh and steps")
        for kind in ("time", "space"):
            try:
                replays[kind], against = self._replay(kind, given, replays.get("time"))
            except (InputError, RunError, MemoryError) as error:
                cause = str(error) or "It ran out of memory."
                gaps.append(f"The replay with {_HALVED[kind]} could not be made. {cause}")
                warn(gaps[-1], self._problem.comm)
                continue
            finally:
                self._family.tidy()
            change, fault = self._compare(replays[kind], against, f"With {_HALVED[kind]}")
            replays[kind] = replace(replays[kind], change=change)
            faults += fault
        holds = False if faults else None if gaps else True
        remarks = [*gaps, *self._reshaping * (holds is False)]
        message = " ".join([*self._words(holds, given, replays, faults), *remarks])
        return Verification(holds, message, given, replays.get("space"), replays.get("time"))

    def _replay(self, kind: str, given: Replay, shorter: Replay | None) -> tuple[Replay, Replay]:
        """A replay, and the run to compare it with. Smaller cells may need shorter steps too."""
        space, time = self._halvings
        if kind == "time":
            return self._run_at(Halvings(space, time + 1)), given
        for more in range(2 if shorter else 0):
            with suppress(RunError):
                replay = self._run_at(Halvings(space + 1, time + more))
                if len(replay.warnings) <= len(given.warnings):
                    return replay, shorter if shorter and more else given
        return self._run_at(Halvings(space + 1, time + 2 * bool(shorter))), shorter or given

    def _run_at(self, halvings: Halvings) -> Replay:
        from fbcontrol.sweep.carrier import Carrier

        self._family.tidy(self._problem)
        other = self._family.at(halvings)
        controls = Carrier(self._problem._first, other._first).controls(self._controls)
        lower, upper = self._problem.bounds
        if ((lower <= self._controls) & (self._controls <= upper)).all():
            controls = controls.clip(*other.bounds)  # Interpolation may overshoot.
        with trial():
            run = other.simulate(controls)
        for name in self._problem._space.rates(self._controls):  # They are the controls' own.
            run.constraints[name] = self._run.constraints[name]
        has_grown = abs(run.cost) > _BLOWN_UP * abs(self._run.cost)
        if (
            has_grown
            and self._first_guess
            and abs(run.cost) > _BLOWN_UP * abs(self._first_guess.cost) > 0
        ):
            raise RunError(f"It blows up, to a cost of {run.cost:.3g}.")
        swelling = other._setup.domain.volume() / self._problem._setup.domain.volume() - 1
        if abs(swelling) > self._tolerance / 4:
            self._reshaping = [
                f"The finer mesh rounds the boundary, which changes its volume by {swelling:+.1%}. "
                "If that is not the true shape, give a .geo script or curved cells."
            ]
        with trial():
            return replace(self._summary(other, run), halvings=halvings.time - self._halvings.time)

    def _summary(
        self, problem: Problem, run: Simulation, metrics: Mapping[str, Any] | None = None
    ) -> Replay:
        if metrics is None:
            metrics = measured(self._family, problem, run)
        constraints = {}
        for name, values in run.constraints.items():
            limits, least, greatest = problem.constraints[name], values.min(), values.max()
            violation = max(limits.lower - least, greatest - limits.upper, 0.0)
            numbers = {"least": least, "greatest": greatest, "violation": violation}
            constraints[name] = {key: float(number) for key, number in numbers.items()}
        cells, steps = problem.domain.num_cells, len(run.times) - 1
        return Replay(cells, steps, run.cost, constraints, dict(metrics), list(run.warnings))

    @cached_property
    def _first_guess(self) -> Simulation | None:
        try:
            with trial():
                return self._problem.simulate()
        except RunError:
            return None

    def _compare(self, replay: Replay, against: Replay, where: str) -> tuple[float, list[str]]:
        """The change in multiples of what is allowed, and what is wrong in words."""
        moved, allowed = abs(replay.cost - against.cost), self._tolerance * abs(against.cost)
        if moved > allowed and self._first_guess:
            first, last = abs(self._first_guess.cost), abs(against.cost)
            gain = np.log(first / last) if 0 < last < first else 0.0
            allowed = max(allowed * np.clip(gain, 1, _MOST_GAIN), _NEGLIGIBLE * first - last)
        changes, faults = [_ratio(moved, allowed)], self._violated(replay, where, against)
        if changes[0] > 1:
            share = _ratio(moved, abs(against.cost))
            by = f", by {share:.1%}" if share < 1 else ""
            text = f"{where}, the cost goes from {against.cost:.4g} to {replay.cost:.4g}{by}."
            faults.insert(0, text)
        for name, own in replay.constraints.items():
            worse = own["violation"] - against.constraints[name]["violation"]
            changes.append(_ratio(worse, self._allowed(name, own["violation"])))
            was, slack = (self._slack(name, run) for run in (against, replay))
            # A limit that is only just met has shaped the optimum, whatever the cost shows.
            if was <= self._allowed(name, 0.0) / 10 and slack > 0:
                changes.append(_ratio(slack - max(was, 0), self._allowed(name, slack, True)))
                faults += [f"{where}, {name!r} stays {slack:.3g} clear of its limit."] * (
                    changes[-1] > 1
                )
        return max(changes), faults

    def _violated(self, replay: Replay, where: str, against: Replay | None = None) -> list[str]:
        """The violations that are too large, but for those that `against` has too."""
        return [
            f"{where}, {name!r} is violated by {own['violation']:.3g}."
            for name, own in replay.constraints.items()
            if own["violation"] > (allowed := self._allowed(name, own["violation"]))
            and not (against and against.constraints[name]["violation"] > allowed)
        ]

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

    def _words(
        self, holds: bool | None, given: Replay, replays: dict[str, Replay], faults: list[str]
    ) -> list[str]:
        if holds is None:
            return ["The result is not verified."]
        if not holds:
            kinds = [
                kind for kind in ("space", "time") if kind in replays and replays[kind].change > 1
            ]
            helps = bool(kinds) and not self._violated(given, "")
            advice = f"Refine in {' and in '.join(kinds)}, as --refine and refine= do."
            return ["The result does not hold.", *faults, *[advice] * helps]
        share = _ratio(max(abs(r.cost - given.cost) for r in replays.values()), abs(given.cost))
        cost = f"changes by {share:.1%} at most"
        if share > 1:
            cost = "stays under 1e-7 of the first guess's"
        words = [f"The result holds: with h or dt halved, the cost {cost}."]
        for name in given.constraints:
            worst = max(run.constraints[name]["violation"] for run in (given, *replays.values()))
            if worst > self._allowed(name, worst) / 100:
                words.append(f"{name!r} is violated by {worst:.2g} at most.")
        return words


def measured(family: Family, problem: Problem, run: Simulation) -> Mapping[str, Any]:
    """The metrics of a run. They may have been written for the given problem alone."""
    metrics = family.metrics(problem)
    try:
        return metrics(run) if metrics else {}
    except Exception as error:
        if problem is family.given:
            raise
        warn(f"The metrics fail on another mesh or with other steps: {error}", problem.comm)
        return {}


def _ratio(size: float, allowed: float) -> float:
    return float(size / allowed) if allowed else np.inf if size > 0 else 0.0


def _magnitude(values: Floats) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))
