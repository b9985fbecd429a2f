"""A controller around a simulated plant."""

from collections.abc import Callable
from contextlib import suppress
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


class _BegunError(Exception):
    """The first sample is planned."""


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
        own._lay_out(replace(control, **free) for control in horizon.declared(own))  # type: ignore[arg-type]
        meshes = MeshCarrier(model._setup.domain, own._setup.domain)
        inputs = model._first.program.controls, own._first.program.controls
        self._maps = {
            name: meshes.control(inputs[0][name], inputs[1][name]) for name in own.controls
        }
        self._flat = own.pack()

    def close(self, show: Callable[[dict[str, float]], None] | None = None) -> Loop:
        """Run the plant to its end. `show` gets the log's row for each sample."""
        plant, controller, self._show = self._plant, self._controller, show
        self._apply(
            Course.of(controller.problem, controller.problem.unpack(controller.problem.pack())), 0
        )
        with suppress(
            _BegunError
        ):  # The plant's stages at the start are to see the first controls.
            plant._steered(self._flat, self._first_sample)
        open_loop = plant.unpack(self._flat)
        run = plant._steered(self._flat, self._later_sample)
        samples = {key: np.array([row[key] for row in controller.log]) for key in controller.log[0]}
        return Loop(plant, plant.unpack(self._flat), open_loop, run, samples)

    def _first_sample(self, state: State) -> None:
        self._sample(state, None if self._controller.sensors else state.copy())
        raise _BegunError

    def _later_sample(self, state: State) -> None:
        assert isinstance(state, LiveState)
        controller = self._controller
        if state._is_last() or state.time < controller.time - 1e-6 * controller.sample:
            return None
        if not controller.sensors:
            return self._sample(state, state.copy())
        seen = state._observed()
        readings = {
            n: self._random.normal(seen[n], noise) for n, noise in controller.sensors.items()
        }
        return self._sample(state, None, readings)

    def _sample(
        self, now: State, state: State | None, readings: dict[str, float] | None = None
    ) -> None:
        controller = self._controller
        controller.step(state, readings=readings)
        assert controller.plan is not None
        self._apply(controller.plan, now.step)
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
    if levels is None:
        raise InputError("A simulated plant needs fixed steps, to end on each sample. Give it dt=.")
    samples = np.arange(controller.time, levels[-1] - 1e-6 * controller.sample, controller.sample)
    misses = np.abs(levels[np.searchsorted(levels, samples - 1e-6 * controller.sample)] - samples)
    if not len(samples) or levels[0] != samples[0] or misses.max() > 1e-6 * controller.sample:
        raise InputError(
            f"The plant must start at t = {controller.time:g}, like the model, and a step must end "
            f"on each sample. Give it a dt that divides {controller.sample:g}."
        )
    if controller._is_past_the_end(levels[-2]):
        raise InputError("The plant runs beyond the end of the shrinking horizon. End it there.")
