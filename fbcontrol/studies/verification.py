"""Replay controls with the cells halved and with the steps halved, and say whether they hold."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fbcontrol.errors import InputError, RunError, trial, warn
from fbcontrol.model.timeline import is_number
from fbcontrol.optimize.result import Result
from fbcontrol.studies.family import Family, Halvings, Metrics
from fbcontrol.studies.judge import Judge
from fbcontrol.studies.posterior import Posterior
from fbcontrol.studies.replays import HALVED, Replay, Verification
from fbcontrol.sweep.controls import Controls
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.simulation import Simulation

TOLERANCE = 0.02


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
        self,
        run: Simulation | None = None,
        metrics: Mapping[str, Any] | None = None,
        posterior: Posterior | None = None,
    ) -> Verification:
        """Make the replays. The arguments are those of the problem itself, if they are at hand."""
        if self._problem.is_fit and posterior is None:
            with suppress(InputError, RunError), trial():  # The cost is then judged.
                posterior = Posterior(self._problem, self._controls)
        if posterior and posterior.undetermined.all():
            posterior = None
        self._run = run = run or self._problem.simulate(self._controls)
        self._judge = judge = Judge(self._problem, run, self._tolerance, posterior)
        given = self._summary(self._problem, run, metrics)
        replays: dict[str, Replay] = {}
        gaps, faults = [], judge.violations(given, "Even on the given mesh and steps")
        for kind in ("time", "space"):
            try:
                replays[kind], against = self._replay(kind, given, replays.get("time"))
            except (InputError, RunError, MemoryError) as error:
                cause = str(error) or "It ran out of memory."
                gaps.append(f"The replay with {HALVED[kind]} could not be made. {cause}")
                warn(gaps[-1], self._problem.comm)
                continue
            finally:
                self._family.tidy()
            change, fault = judge.compare(replays[kind], against, f"With {HALVED[kind]}")
            shift = judge.shift(replays[kind], against)
            replays[kind] = replace(replays[kind], change=change, shift=shift)
            faults += fault
        holds = False if faults else None if gaps else True
        if faults:
            words = [judge.objection(given, replays, faults), *gaps, *self._reshaping]
        else:
            words = (
                ["The result is not verified.", *gaps] if gaps else [judge.approval(given, replays)]
            )
        message = " ".join(words)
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
        if self._judge.is_blown_up(run.cost):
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
        replay = Replay(cells, steps, run.cost, constraints, dict(metrics), list(run.warnings))
        return replace(replay, _residuals=run._residuals, _worst=_worst_steps(problem, run))


def _worst_steps(problem: Problem, run: Simulation) -> dict[str, tuple[int, float]]:
    """For each limit at all steps, the row and the time at which it is nearest or most violated."""
    found = {}
    for name, limits in problem.constraints.items():
        if limits.stepwise and len(table := run._extremes.get(name, np.empty(0))):
            row = int(np.maximum(limits.lower - table[:, 1], table[:, 2] - limits.upper).argmax())
            found[name] = row, float(table[row, 0])
    return found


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
