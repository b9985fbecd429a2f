"""Model predictive control: plan ahead from where the plant stands, and apply the beginning."""

import time
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats, entry_names
from fbcontrol.errors import InputError, RunError, agreed, together, warn
from fbcontrol.machine import collect_garbage
from fbcontrol.model.controls import DURATION, Prior
from fbcontrol.model.timeline import is_number
from fbcontrol.optimize.minimize import Options
from fbcontrol.studies.derived import Derived
from fbcontrol.studies.horizon import Course
from fbcontrol.sweep.events import OverError
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.state import State


class Controller:
    """Gives the controls for one sample after another. All ranks make the same calls.

    Attributes:
        problem: The model.
        sample: The time from one call of `step` to the next.
        time: That of the next call.
        plan: The latest plan, over its whole horizon.
        first_plan: That of the first sample, which is the open-loop optimum.
        state: The one that the latest plan starts from.
        estimates: The latest values of the parameters that are estimated.
        log: A row of numbers for each sample.
    """

    def __init__(
        self,
        problem: Problem,
        sample: float | None = None,
        *,
        horizon: Literal["receding", "shrinking"] = "receding",
        max_iterations: int | None = None,
        max_seconds: float | None = None,
        soft: Mapping[str, float] | None = None,
        sensors: Mapping[str, float] | None = None,
        estimate: Mapping[str, ArrayLike | Prior] | None = None,
        window: int = 4,
        method: str = "auto",
        max_evaluations: int = 100,
        tolerance: float = 1e-6,
    ) -> None:
        """Nothing is run until the first `step`.

        Args:
            problem: The model, with the cost and the limits, over the first horizon.
            sample: A whole number of steps, if those are equal. Default: one.
            horizon: Whether the horizon moves on with the time, or keeps its end.
            max_iterations: For each sample after the first.
            max_seconds: The same in wall time.
            soft: The constraints that may be broken, each at the cost ½ weight × Σ violation².
            sensors: The observables that the plant shows, each with the deviation of its noise.
            estimate: The parameters and fields to estimate from those, each with its prior.
            window: How many samples the estimate looks back on.
            method: As for `minimize`.
            max_evaluations: The same, for each sample.
            tolerance: The same, relative to the first sample's gradient.
        """
        from fbcontrol.studies.estimator import Estimator
        from fbcontrol.studies.planner import Budget, Planner

        _check_model(problem, horizon)
        self.problem, self.sample = problem, _checked_sample(problem, sample)
        counts = [1 if max_iterations is None else max_iterations, window]
        if not all(isinstance(n, Integral) and n > 0 for n in counts) or not _is_positive(
            max_seconds
        ):
            raise InputError(
                "max_iterations and window are counts from 1 up, and max_seconds is positive."
            )
        options = Options(method, max_evaluations, tolerance)
        options.check(problem)
        self._budget, self._is_receding = Budget(max_iterations, max_seconds), horizon == "receding"
        limits = [n for n in problem.constraints if n.removesuffix(" rate") not in problem.controls]
        soft = _numbers_for(soft, limits, "soft", "limit on the state")
        if soft and method == "newton":
            raise InputError("Soft limits do not go with the method 'newton'. Take 'auto'.")
        self._planner = Planner(problem, self._is_receding, soft, options)
        self.sensors = _numbers_for(sensors, observables_of(problem), "sensors", "observed number")
        priors = _checked_priors(problem, estimate or {}, self.sensors)
        self._estimator = Estimator(problem, self.sensors, priors, window) if priors else None
        self._line = problem._setup.recipe.timeline
        self.time, self.log = self._line.start, list[dict[str, float]]()
        self.plan = self.first_plan = self._applied = self._planner.plan
        self.state: State | None = None
        self._has_ended = False

    @property
    def estimates(self) -> dict[str, Floats]:
        """The latest values of the parameters that are estimated."""
        return dict(self._estimator.parameters) if self._estimator else {}

    @property
    def is_finished(self) -> bool:
        """Whether a shrinking horizon has run out, or the model's event has come."""
        return self._has_ended or self._is_past_the_end(self.time)

    def _is_past_the_end(self, t: float) -> bool:
        return not self._is_receding and t > self._line.until - 1e-6 * self._line.span

    def step(
        self, state: State | None = None, *, readings: Mapping[str, float] | None = None
    ) -> Course:
        """The controls from now until the next sample, by name. Their `at(t)` gives a value.

        Args:
            state: The plant's, whole. At the first sample, the default is the model's start.
            readings: In its place, what the sensors show now. NaN or no entry is a gap.

        Raises:
            RunError: If the first sample fails. A later one falls back on the last plan, and warns.
        """
        began, last = time.perf_counter(), self.log[-1]["time"] if self.log else None
        t = self._time_of(state, readings)
        readings = self._checked(readings or {})
        row = {"time": t, "iterations": 0, "evaluations": 0, "cost": np.nan, "fell back": 1}
        try:
            if self._estimator and self._applied is not None and last is not None:
                state = self._estimator.estimate(last, t, self._applied, readings)
            result = self._planner.replan(t, state, self.estimates, self._budget, began)
            row |= {"iterations": result.iterations, "evaluations": result.evaluations}
            row |= {"cost": result.cost, "fell back": 0}
            self.state = state
        except RunError as error:
            if last is None:
                raise
            self._has_ended = isinstance(error, OverError)
            if not self._has_ended:
                text = f"At t = {t:g} the controller keeps to its last plan. {error}"
                warn(text, self.problem.comm)
        self.plan = plan = self._planner.plan
        assert plan is not None
        self.time = t + self.sample if self._is_receding else min(t + self.sample, self._line.until)
        self.first_plan, self._applied = self.first_plan or plan, plan.between(t, self.time)
        if self._estimator and last is None:
            self._estimator.begin(state, t, self.time, self._applied)
        collect_garbage(self.problem.comm)
        self.log.append(row | self._estimate_row() | {"seconds": time.perf_counter() - began})
        return self._applied

    def _time_of(self, state: State | None, readings: Mapping[str, float] | None) -> float:
        """The time of a call, if it is in order."""
        if not isinstance(state, State | None):
            raise InputError("step takes an fb.State. Give what sensors show as readings=.")
        if readings is not None and not self._estimator:
            raise InputError("For readings, give the Controller sensors= and estimate=.")
        if self.log and (state is not None) == bool(self._estimator):
            given = "readings= and no state" if self._estimator else "the plant's state"
            raise InputError(f"After its first sample, this Controller takes {given}.")
        t = self.time if state is None else float(state.time)
        earliest = self.log[-1]["time"] if self.log else self._line.start
        if (t < earliest and (self.log or not self._is_receding)) or self._is_past_the_end(t):
            raise InputError(
                f"The time {t:g} lies before the last sample or beyond the horizon. Stop once "
                "controller.is_finished, and make a new Controller for a new run."
            )
        return t

    def _checked(self, readings: Mapping[str, float]) -> dict[str, float]:
        def numbers() -> Floats:
            is_known = isinstance(readings, Mapping) and readings.keys() <= self.sensors.keys()
            if not is_known or not all(is_number(v) and not np.isinf(v) for v in readings.values()):
                raise InputError(
                    f"The readings are numbers by name, of {[*self.sensors]}, with "
                    f"NaN for a gap. They are {readings!r}."
                )
            return np.array([readings.get(name, np.nan) for name in self.sensors], dtype=float)

        comm = self.problem.comm
        return dict(
            zip(self.sensors, agreed(comm, together(comm, numbers), "The readings"), strict=True)
        )

    def _estimate_row(self) -> dict[str, float]:
        row = {"scatter": self._estimator.scatter} if self._estimator else {}
        for name, values in self.estimates.items():
            labels = entry_names(f"estimate of {name}", values.shape)
            row |= dict(zip(labels, map(float, values.flat), strict=True))
        return row


def observables_of(problem: Problem) -> list[str]:
    """The names of the numbers that a problem observes."""
    quantities = (output.quantity for output in problem._first.program.outputs)
    return [quantity.name for quantity in quantities if quantity.kind == "observable"]


def _is_positive(value: float | None) -> bool:
    return value is None or (is_number(value) and 0 < value < np.inf)


def _check_model(problem: Problem, horizon: str) -> None:
    if not isinstance(problem, Problem) or isinstance(problem, Derived):
        raise InputError(f"A Controller takes one fb.Problem, and no Scenarios: not {problem!r}.")
    if horizon not in ("receding", "shrinking"):
        raise InputError(f'The horizon is "receding" or "shrinking", not {horizon!r}.')
    program = problem._first.program
    if program.timing.duration is not None or program.fits:
        raise InputError(
            f"A Controller's model has no m.{DURATION} and no m.fit. For the least time, use "
            "m.stop_when; for readings, m.observe and sensors=."
        )
    if program.has_surgery:
        raise InputError(
            "A Controller's model cannot merge, split or vanish. Leave out those lengths."
        )
    if problem.remesh and any(own.points is not None for own in problem.controls.values()):
        raise InputError(
            "A Controller cannot take a control that is a field through remeshing. Make it an "
            "array of numbers, with shape functions in m.x."
        )


def _checked_sample(problem: Problem, sample: float | None) -> float:
    line = problem._setup.recipe.timeline
    if sample is None and line.is_even:
        return line.dt
    if sample is None or not _is_positive(sample) or sample > line.span * (1 + 1e-9):
        raise InputError(f"The sample is a time above 0, and at most the horizon of {line.span:g}.")
    if line.is_even and abs(sample / line.dt - max(round(sample / line.dt), 1)) > 1e-6:
        raise InputError(f"The sample {sample:g} is no whole number of steps of {line.dt:g}.")
    return float(sample)


def _numbers_for(
    given: Mapping[str, float] | None, known: Iterable[str], keyword: str, kind: str
) -> dict[str, float]:
    given, known = {} if given is None else given, list(known)
    is_named = isinstance(given, Mapping) and all(name in known for name in given)
    if not is_named or not all(v is not None and _is_positive(v) for v in given.values()):
        raise InputError(
            f"{keyword}= takes a positive number for each {kind} that it names, not {given!r}. "
            f"The problem has: {', '.join(map(repr, known)) or 'none'}."
        )
    return dict(given)


def _checked_priors(
    problem: Problem, estimate: Mapping[str, ArrayLike | Prior], sensors: Mapping[str, float]
) -> dict[str, Prior]:
    program = problem._first.program
    known = [*problem.parameters, *program.carried_by_name]
    if (
        bool(estimate) != bool(sensors)
        or not isinstance(estimate, Mapping)
        or estimate.keys() - known
    ):
        raise InputError(
            "sensors= and estimate= go together. The second takes a prior for each parameter or "
            f"field that it names, of: {', '.join(map(repr, known))}."
        )
    if estimate and not problem._setup.recipe.timeline.is_even:
        raise InputError("To estimate, a Controller needs a model with equal steps. Give it dt=.")
    return {name: own if isinstance(own, Prior) else Prior(own) for name, own in estimate.items()}
