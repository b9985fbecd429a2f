"""Grow the GaAs crystal under feedback, on a plant whose heat losses are 20% off the model's.

The controller sees three noisy thermocouples, and never the front. Every 20 minutes it estimates
the losses and the state from them, and plans the heaters for the rest of the run. The plant has a
finer mesh and shorter steps than the controller's model.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from crystal import HEIGHT, RADIUS, START, furnace
from crystal import Settings as Crystal

import fbcontrol as fb

THERMOCOUPLES = {"bottom": (0, 0), "side": (RADIUS, 0.03), "top": (0, HEIGHT)}


@dataclass(frozen=True)
class Settings(Crystal):
    dt: float = 300.0
    steps: int = 60
    losses: float = 3.0
    mismatch: float = fb.setting(1.2, "the plant's heat losses, over the model's", above=0)
    noise: float = fb.setting(0.1, "the standard deviation of a thermocouple, in K", above=0)
    sample: float = fb.setting(1200.0, "the time between two plans, in s", above=0)


def case(s: Settings) -> fb.Case:
    def describe(m: fb.Model) -> None:
        furnace(m, s, time=7)
        for name, place in THERMOCOUPLES.items():
            m.observe(name, m.at(m.fields["T"], place), unit="K")

    plant = s.problem(describe, scheme="bdf2")
    plant.parameters["losses"] = s.mismatch * s.losses
    model = replace(s, h=0.009, dt=2 * s.dt, steps=s.steps // 2).problem(describe, scheme="bdf2")
    controller = fb.Controller(
        model,
        s.sample,
        horizon="shrinking",
        sensors=dict.fromkeys(THERMOCOUPLES, s.noise),
        estimate={"losses": 0.2 * s.losses},
        window=3,
        max_iterations=3,
        max_evaluations=60,
        tolerance=1e-3,
    )

    @cache
    def open_loop() -> fb.Simulation:
        return plant.simulate(controller.first_plan)

    def metrics(run: fb.Simulation) -> dict[str, float]:
        """The distance of the front from its target in mm, in the mean square over the run."""
        runs = {"open_loop_error": open_loop(), "closed_loop_error": run}
        return {name: np.sqrt(np.mean(own.observables["miss"] ** 2)) for name, own in runs.items()}

    end = START + s.rate * s.dt * s.steps
    target = [(0, end), (RADIUS, end)]
    return fb.Case(plant, controller=controller, metrics=metrics, target=target)


if __name__ == "__main__":
    fb.main(case, Settings)
