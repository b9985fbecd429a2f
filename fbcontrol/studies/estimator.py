"""Moving-horizon estimation: the state and some parameters, from the latest readings.

It fits the model over a window of samples, under the controls that were applied. The window starts
from the last estimate of the state there, and the priors are about the last estimates.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Domain
from fbcontrol.errors import RunError, trial, warn
from fbcontrol.model import equations
from fbcontrol.model.controls import Control, Prior
from fbcontrol.model.description import Describe, Description, Recipe
from fbcontrol.model.interpolation import Part
from fbcontrol.model.model import Model
from fbcontrol.model.operations import FIT
from fbcontrol.model.timeline import OPENING, Timeline
from fbcontrol.model.variables import Expr
from fbcontrol.studies import horizon
from fbcontrol.studies.derived import Delegate
from fbcontrol.studies.horizon import Course
from fbcontrol.studies.levels import minimize
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.state import State

_SILENT = 1e100  # The noise of a reading that is missing. So the forms are always the same.
_TOLERANCE, _EVALUATIONS = 1e-2, 6  # A tenth of a deviation is near enough.
_FAR = 10  # So many deviations are no chance.
_MOST_IN_A_ROW = 2  # Samples with a sudden misfit. After those, the plant has changed.
_MISFIT = 5.0  # Residuals of so many times the noise are worth a warning.


@dataclass(frozen=True)
class _Sample:
    """The controls that were applied from `start` to `end`, and the readings then."""

    start: float
    end: float
    applied: Course
    readings: dict[str, float]


class Estimator:
    """Keeps the window.

    Attributes:
        parameters: The latest estimates.
        scatter: The size of the latest residuals, in units of the noise.
    """

    def __init__(
        self, model: Problem, sensors: Mapping[str, float], priors: Mapping[str, Prior], window: int
    ) -> None:
        self._model, self.sensors, self.priors, self._window = model, sensors, priors, window
        self.parameters = {
            n: np.array(model.parameters[n]) for n in priors if n in model.parameters
        }
        self._samples: deque[_Sample] = deque()
        self._anchor: State | None = None
        self.scatter, self._cost, self._set_aside = np.nan, 0.0, 0
        self._has_warned = False

    def begin(self, state: State | None, start: float, end: float, applied: Course) -> None:
        """Take the first state, and compile all that is to come, on the first sample."""
        self._anchor = state and state.copy()
        problem = self._problem([_Sample(start, end, applied, {})])
        with trial():
            problem.simulate()
            run = problem.evaluate()
            problem.riesz(run.derivative())
            run._misfit().apply(np.ones((1, len(run.controls))))
        problem._rest()

    def estimate(
        self, start: float, end: float, applied: Course, readings: Mapping[str, float]
    ) -> State:
        """The state at the end of a sample that has just passed."""
        self._samples.append(latest := _Sample(start, end, applied, dict(readings)))
        count = len(latest.readings)
        with trial():
            problem = self._problem([*self._samples])
            while (controls := self._plausible(problem)) is None:
                if not self._drop_worst(problem, latest):
                    controls = problem.unpack(problem.pack())
                    break
                problem = self._problem([*self._samples])
            self._set_aside = (self._set_aside + 1) * (len(latest.readings) < count)
            return self._advance(problem, controls)

    def _plausible(self, problem: Problem) -> dict[str, Floats] | None:
        """The fit, unless it fails, defies the priors, or is suddenly far worse than the last."""
        try:
            result = minimize(problem, tolerance=_TOLERANCE, max_evaluations=_EVALUATIONS)
        except RunError:
            return None
        count = len(self._samples) * len(self.sensors)
        surprise = 2 * problem._space.cost(problem.pack(result.controls))
        is_wary = self._set_aside < _MOST_IN_A_ROW
        is_sudden = is_wary and result.cost > _FAR**2 * max(count / 2, self._cost)
        if surprise > _FAR**2 + count or is_sudden:
            return None
        self._cost = result.cost
        return result.controls

    def _drop_worst(self, problem: Problem, latest: _Sample) -> bool:
        """Make a gap of the latest reading that the model foretells worst, if one is left."""
        fits = problem.evaluate().fits
        misses = {
            n: abs(fits[n].residuals[-1]) for n, v in latest.readings.items() if np.isfinite(v)
        }
        if not misses:
            return False
        name = max(misses, key=misses.__getitem__)
        warn(
            f"At t = {latest.end:g} the controller sets the reading {latest.readings.pop(name):g} "
            f"of {name!r} aside: its model gives {fits[name].model[-1]:.6g}, and nothing within "
            "its priors explains that. Check the sensor, or widen the priors.",
            problem.comm,
        )
        return True

    def _advance(self, problem: Problem, controls: dict[str, Floats]) -> State:
        """Take an estimate, and move the window on."""
        is_full, anchors = len(self._samples) >= self._window, []

        def keep(state: State) -> None:
            if is_full and abs(state.time - self._samples[0].end) < problem.dt / 2:
                anchors.append(state.copy())

        run = problem.simulate(controls, keep)
        problem._rest()
        seen = run._residuals[run._noise < _SILENT]
        self.scatter = float(np.sqrt(np.mean(seen**2))) if len(seen) else np.nan
        if self.scatter > _MISFIT and not self._has_warned:
            self._has_warned = True
            warn(
                f"From t = {run.times[-1]:g}, the controller's model misses the readings by "
                f"{self.scatter:.3g} times their noise. Check the sensors, or estimate more.",
                problem.comm,
            )
        self.parameters = {name: controls[name] for name in self.parameters}
        if anchors:
            self._anchor = anchors[0]
            self._samples.popleft()
        return run.state

    def _problem(self, samples: list[_Sample]) -> Problem:
        model, (start, end) = self._model, (samples[0].start, samples[-1].end)
        given = model._setup.recipe
        line = Timeline.of(start, model.dt, round((end - start) / model.dt), None, None, None)
        line = replace(line, knots=dict.fromkeys(model.controls, "steps"), is_part=True)
        times = np.minimum([sample.end for sample in samples], line.until)
        readings = {
            name: np.array([sample.readings.get(name, np.nan) for sample in samples])
            for name in self.sensors
        }
        describe = _listening(given.describe, self, times, readings)
        problem = horizon.continued(
            model, _Fitting(describe, line, given.order, given.trapezoid, True), self._anchor
        )

        def known(control: Control) -> Control:
            if control.name not in model.controls:
                return control
            levels, ends = np.asarray(control.times), [sample.end for sample in samples]
            owners = np.searchsorted(ends, levels - model.dt / 2)
            rows = np.array(
                [
                    samples[k].applied.at(t)[control.name]
                    for k, t in zip(owners, levels, strict=True)
                ]
            )
            return replace(control, initial=rows, lower=rows, upper=rows)

        problem._lay_out(map(known, problem._declared()))
        problem.progress = model.progress
        return problem


class _Fitting(Recipe):
    """Of all that the model measures, only the fits and the observables are read."""

    def record(self, domain: Domain, first: Domain) -> Description:
        program = (description := super().record(domain, first)).program
        program.outputs[:] = [
            o for o in program.outputs if o.quantity is FIT or o.quantity.is_observed
        ]
        program.constraints.clear()
        return description


def _listening(
    describe: Describe, estimator: Estimator, times: Floats, readings: Mapping[str, Floats]
) -> Describe:
    """The model's function, with its sensors as fits and its unknowns as controls."""
    guesses, priors, noises = dict(estimator.parameters), estimator.priors, estimator.sensors

    class Listener(Delegate):
        def __init__(self, m: Model) -> None:
            self._inner = m

        def parameter(self, name: str, value: Any, **_: Any) -> Expr:
            if name not in guesses:
                return self._inner.parameter(name, value)
            own = {"time": "constant", "initial": guesses[name], "prior": priors[name]}
            return self._inner.control(name, guesses[name].shape, **own)

        def control(self, *arguments: Any, **keywords: Any) -> Expr:
            return self._inner.control(
                *arguments, **keywords | dict.fromkeys(("rate", "cost", "prior"))
            )

        def observe(self, name: str, value: Any, **_: Any) -> None:
            if name not in readings:
                return self._inner.observe(name, value)
            is_gap = np.isnan(readings[name])
            noise = np.where(is_gap, _SILENT, noises[name])
            return self._inner.fit(name, value, times, np.where(is_gap, 0, readings[name]), noise)

        def stop_when(self, *_: Any, **__: Any) -> None:
            """The plant has not stopped."""

    def listen(m: Model) -> None:
        describe(Listener(m))  # type: ignore[arg-type]
        for name in (name for name in priors if name not in guesses):
            _correct(m, name, priors[name])

    return listen


def _correct(m: Model, name: str, prior: Prior) -> None:
    """Add an unknown, piecewise linear change to a field and its history, at the window's start."""
    program = m._program
    field = program.fields[name]
    own = {"element": ("Lagrange", 1, field.symbol.ufl_shape or None), "on": field.region}
    if field.space.element.is_real:
        own = {"shape": field.symbol.ufl_shape}
    change = m.control(f"change of {name}", time="constant", prior=prior, **own)  # type: ignore[arg-type]
    with program.during(OPENING):
        for level in (field, *m._stepping.levels_of(field)):
            where = f"The estimate of {name!r}"
            equations.assign(
                program, Part.of(level.symbol, program, where), level.symbol + change, None, where
            )
