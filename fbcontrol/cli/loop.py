"""The one call that closes a loop around a simulated plant, and saves it as a script would."""

from dataclasses import replace
from pathlib import Path

from fbcontrol.cli.arguments import parse_arguments
from fbcontrol.cli.case import Case
from fbcontrol.cli.cases import Cases
from fbcontrol.cli.job import Job
from fbcontrol.cli.settings import Settings
from fbcontrol.errors import on_root
from fbcontrol.files.paths import PathLike
from fbcontrol.output.folder import claim
from fbcontrol.output.notices import collected_warnings
from fbcontrol.studies.controller import Controller
from fbcontrol.studies.loop import Circuit, Loop, check_loop
from fbcontrol.sweep.problem import Problem


def close_loop(
    controller: Controller, plant: Problem, *, seed: int = 0, out: PathLike | None = None
) -> Loop:
    """Run a plant from its start to its end, under a controller that has not been used.

    Args:
        controller: It gets the plant's states; or if it has sensors, their readings with noise.
        plant: It has the model's controls, and may differ in all else.
        seed: Of that noise.
        out: A result folder to save and draw the outcome in.
    """
    if out is None:
        return Circuit(controller, plant, seed).close()
    check_loop(controller, plant)
    settings = Settings(dt=plant.dt, steps=plant.steps or 1)
    arguments = replace(parse_arguments([], settings, Path("loop"), None), out=Path(out))
    on_root(plant.comm, lambda: claim(arguments.out, overwrite=False, resume=False))
    with collected_warnings(plant.comm) as notices:
        job = Job(
            Cases(Case(plant, controller=controller, seed=seed), settings), arguments, notices
        )
        job.run()
    assert job.loop is not None
    return job.loop
