"""Compare the paper's adjoint with the exact one, on the Stefan example.

The main run optimises with the exact adjoint. The metrics hold the angle between the two gradients
as the time step shrinks, and the figures add an optimisation with the paper's adjoint.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np
import stefan

import fbcontrol as fb


@dataclass(frozen=True)
class Settings(stefan.Settings):
    initial: float = 0.0
    structured: int = 24
    adjoint: Literal["exact"] = "exact"
    halvings: int = fb.setting(2, "how often to halve the time step", at_least=0, below=8)
    probe: float = fb.setting(10.0, "the control at which the gradients are compared")


def problem_with(adjoint: str, s: Settings) -> fb.Problem:
    return stefan.case(replace(s, adjoint=adjoint)).problem


def cosine(exact: fb.Problem, paper: fb.Problem, control: float) -> float:
    """Of the angle between two gradients, in the controls' inner product."""
    a, b = (problem.derivative(problem.pack(control)) for problem in (exact, paper))
    lengths = np.sqrt((a @ exact.riesz(a)) * (b @ exact.riesz(b)))
    if not lengths:
        raise fb.RunError(f"A gradient vanishes at the control {control}. Set another probe.")
    return float(a @ exact.riesz(b) / lengths)


def case(s: Settings) -> fb.Case:
    base, paper = stefan.case(s), problem_with("paper", s)

    @cache
    def angles() -> dict[str, list[float]]:
        finer = [replace(s, dt=s.dt / 2**k, steps=s.steps * 2**k) for k in range(s.halvings + 1)]
        pairs = ((problem_with("exact", level), problem_with("paper", level)) for level in finer)
        cosines = [cosine(exact, other, s.probe) for exact, other in pairs]
        degrees = np.degrees(np.arccos(np.clip(cosines, -1, 1))).tolist()
        return {"time_steps": [level.dt for level in finer], "cosines": cosines, "angles": degrees}

    def figures(draw: fb.Figures) -> None:
        curve = {"paper against exact": (angles()["time_steps"], angles()["angles"])}
        draw.curves("angle", curve, xlabel="time step", ylabel="angle in degrees", logx=True)
        if not draw.history:
            return
        budget = int(draw.history["evaluations"][-1])
        result = fb.minimize(paper, s.initial, max_evaluations=budget)
        histories = {"exact adjoint": draw.history, "paper's adjoint": result.history}
        costs = {name: (h["evaluations"], h["cost"]) for name, h in histories.items()}
        draw.curves("histories", costs, xlabel="evaluations", ylabel="cost", logy=True)
        draw.simulate("paper", result.controls)
        draw.snapshots("shapes", compare=["paper"], label="exact")

    return replace(base, metrics=lambda run: {**base.metrics(run), **angles()}, figures=figures)


if __name__ == "__main__":
    fb.main(case, Settings)
