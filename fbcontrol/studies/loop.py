"""A controller around a simulated plant."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError
from fbcontrol.studies import horizon
from fbcontrol.studies.controller import Controller, observables_of
from fbcontrol.studies.derived import Derived
from fbcontrol.studies.horizon import Course
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.simulation import Simulation
from fbcontrol.sweep.state import LiveState, State


@dataclass(frozen=True)
class Loop:
    """What a closed loop has done.

    Attributes:
        problem: The plant, with a value of each control for each of its steps.
        controls: Those that were applied, for that problem.
        open_loop: Those of the first plan alone, to compare with. They keep its last values.
        simulation: The plant's run.
        samples: The columns of the controller's log.
    """

    problem: Problem
    controls: dict[str, Floats]
    open_loop: dict[str, Floats]
    simulation: Simulation
    samples: dict[str, Floats]


class Circuit:
    """Passes states or readings from a plant to a controller, and controls back."""

    def __init__(self, controller: Controller, plant: Problem, seed: int) -> None:
        from fbcontrol.sweep.carrier import MeshCarrier

        check_loop(controller, plant)
        self._controller, self._random, model = (
            controller,
            np.random.default_rng(seed),
            controller.problem,
        )
        recipe = plant._setup.recipe
        line = replace(recipe.timeline, knots=dict.fromkeys(plant.controls, "steps"))
        self._plant = own = horizon.continued(plant, replace(recipe, timeline=line), None)
        free = {"initial": 0.0, "lower": -np.inf, "upper": np.inf, "prior": None}
        own._lay_out(replace(control, **free) for control in own._declared())  # type: ignore[arg-type]
        meshes = MeshCarrier(model._setup.domain, own._setup.domain)
        inputs = model._first.program.controls, own._first.program.controls
        self._maps = {
            name: meshes.control(inputs[0][name], inputs[1][name]) for name in own.controls
        }
        self._flat = own.pack()

    def close(self, show: Callable[[dict[str, float]], None] | None = None) -> Loop:
        """Run the plant to its end. `show` gets the log's row for each sample."""
        plant, controller, self._show = self._plant, self._controller, show
        self._sample(0)  # From the model's start, since the plant's may depend on the controls.
        open_loop = plant.unpack(self._flat)
        run = plant._steered(self._flat, self._later_sample)
        controller._has_ended |= run.stopped
        samples = {key: np.array([row[key] for row in controller.log]) for key in controller.log[0]}
        return Loop(plant, plant.unpack(self._flat), open_loop, run, samples)

    def _later_sample(self, state: State) -> None:
        assert isinstance(state, LiveState)
        controller = self._controller
        is_due = state.time >= controller.time - 1e-6 * controller.sample
        if state._is_last() or controller.is_finished or not is_due:
            return
        seen, noises = state._observed(), controller.sensors.items()
        readings = {name: self._random.normal(seen[name], noise) for name, noise in noises}
        self._sample(state.step, None if readings else state.copy(), readings or None)

    def _sample(
        self, step: int, state: State | None = None, readings: dict[str, float] | None = None
    ) -> None:
        controller = self._controller
        controller.step(state, readings=readings)
        assert controller.plan is not None
        self._apply(controller.plan, step)
        if self._show:
            self._show(controller.log[-1])

    def _apply(self, plan: Course, step: int) -> None:
        """Fill in the plant's controls for all steps after this one."""
        for name, rows in self._plant._space.unpack(self._flat).items():
            values = plan.rows(name, np.asarray(self._plant.controls[name].times)[step:])
            rows[step:] = (values.reshape(len(values), -1) @ self._maps[name].T).reshape(
                rows[step:].shape
            )


def check_loop(controller: Controller, plant: Problem) -> None:
    """Refuse a plant that does not suit the controller."""
    if (
        not isinstance(controller, Controller)
        or not isinstance(plant, Problem)
        or isinstance(plant, Derived)
    ):
        raise InputError("A loop takes an fb.Controller, and one fb.Problem as its plant.")
    model, levels = controller.problem, plant.times
    if controller.log:
        raise InputError("This Controller has been used. Make a new one for each loop.")
    kinds = [
        {
            n: (c.points is None, c.shape[(c.times is not None) + (c.points is not None) :])
            for n, c in p.controls.items()
        }
        for p in (model, plant)
    ]
    if kinds[0] != kinds[1] or controller.sensors.keys() - observables_of(plant):
        raise InputError(
            f"The plant needs the model's controls {[*model.controls]}, in the same shapes, and "
            f"must observe its sensors {[*controller.sensors]}."
        )
    if levels is None or plant._first.program.has_surgery:
        raise InputError(
            "A simulated plant needs fixed steps, to end on each sample. Give it dt=, and no "
            "merge=, split= or vanish=."
        )
    samples = np.arange(controller.time, levels[-1] - 1e-6 * controller.sample, controller.sample)
    misses = np.abs(levels[np.searchsorted(levels, samples - 1e-6 * controller.sample)] - samples)
    if not len(samples) or levels[0] != samples[0] or misses.max() > 1e-6 * controller.sample:
        raise InputError(
            f"The plant must start at t = {controller.time:g}, like the model, and a step must end "
            f"on each sample. Give it a dt that divides {controller.sample:g}."
        )
    if controller._is_past_the_end(levels[-2]):
        raise InputError("The plant runs beyond the end of the shrinking horizon. End it there.")
    last = samples[-1] + model._setup.recipe.timeline.span
    if controller._is_receding and (end := horizon.end_of_data(model)) < last * (1 - 1e-9):
        raise InputError(
            f"The model's data in time end at {end:g}, and its horizons at {last:g}. Extend them."
        )
    for name, own in plant.controls.items():
        inner, outer = (np.array([c.lower, c.upper]) for c in (model.controls[name], own))
        if outer[0].min() > inner[0].min() or outer[1].max() < inner[1].max():
            raise InputError(f"The plant has tighter bounds on {name!r}. Give the model those too.")
