"""The calls that write a result folder as a script would, without a command line."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.cli.arguments import parse_arguments
from fbcontrol.cli.case import Case
from fbcontrol.cli.cases import Cases
from fbcontrol.cli.job import Job
from fbcontrol.cli.settings import Settings, TimedSettings
from fbcontrol.errors import InputError, from_root, on_root
from fbcontrol.files.paths import PathLike
from fbcontrol.optimize.result import Result
from fbcontrol.output.folder import Saved, claim, load
from fbcontrol.output.notices import collected_warnings
from fbcontrol.studies.controller import Controller
from fbcontrol.studies.family import Metrics
from fbcontrol.studies.loop import Circuit, Loop, check_loop
from fbcontrol.sweep.controls import Controls
from fbcontrol.sweep.problem import Problem


class _Saving(Job):
    """It is given an optimum, or the flat controls of a plain run."""

    def __init__(self, given: Result | Floats, *arguments: Any) -> None:
        self._given = given
        super().__init__(*arguments)

    def _prepare(self) -> None:
        if isinstance(self._given, Result):
            self._method, self._identity = self._given.method, self._problem.signature()
        else:
            self._initial = self._given

    def _optimize(self) -> dict[str, Any]:
        assert isinstance(self._given, Result)
        return self._conclude(self._given) | {"seconds": self._given.history["seconds"][-1]}


def save(
    folder: PathLike,
    problem: Problem,
    result: Result | Controls = None,
    *,
    metrics: Metrics | None = None,
    verify: bool = True,
    plots: bool = True,
    overwrite: bool = False,
) -> Saved:
    """Write the result folder that `main` would, with its pictures and its report.

    Args:
        folder: It is made if need be.
        problem: The one that was optimised.
        result: That of `minimize`; or controls in any other form, for a plain run with them.
        metrics: Gives further numbers to report of a run.
        verify: Whether to replay the controls with h halved and with dt halved.
        plots: Whether to draw.
        overwrite: Whether it may replace an earlier optimisation.

    Returns:
        What `load` gives. A notebook displays that as the report.
    """
    if not isinstance(problem, Problem) or not isinstance(folder, str | Path):
        raise InputError('fb.save takes a folder and a problem: fb.save("out", problem, result).')
    given: Result | Floats
    if isinstance(result, Result):
        _require_its_own(result.problem or problem, result)
        action, given = "optimize", result
    else:
        action, given = "verify" if verify else "simulate", problem._space.pack_alike(result)
    flags = {"action": action, "verify": verify, "plots": plots, "overwrite": overwrite}
    _run(Case(problem, metrics=metrics), folder, partial(_Saving, given), flags)
    return from_root(problem.comm, lambda: load(folder))


def _require_its_own(problem: Problem, result: Result) -> None:
    problem.pack(result.controls)
    now = problem._fingerprint()
    then = result.state.get("inputs", now)
    if then.shape != now.shape or not np.allclose(then, now, 1e-9, 0):
        raise InputError(
            "This result is that of other parameters or data than the problem has now. Put them "
            "back, or give result.controls in its place, for a plain run with those controls."
        )


def close_loop(
    controller: Controller,
    plant: Problem,
    *,
    seed: int = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Loop:
    """Run a plant from its start to its end, under a controller that has not been used.

    Args:
        controller: It gets the plant's states; or if it has sensors, their readings with noise.
        plant: It has the model's controls, and may differ in all else.
        seed: Of that noise.
        out: A result folder to save and draw the outcome in.
        overwrite: As for `save`.
    """
    if out is None:
        return Circuit(controller, plant, seed).close()
    check_loop(controller, plant)
    job = _run(Case(plant, controller=controller, seed=seed), out, Job, {"overwrite": overwrite})
    assert job.loop is not None
    return job.loop


def _run(case: Case, out: PathLike, make: Callable[..., Job], flags: dict[str, Any]) -> Job:
    comm, settings, folder = case.problem.comm, _settings_of(case.problem), Path(out)
    arguments = replace(parse_arguments([], settings, folder, None), out=folder, **flags)
    on_root(
        comm, lambda: claim(folder, overwrite=arguments.overwrite, resume=False, has_flags=False)
    )
    with collected_warnings(comm) as notices:
        (job := make(Cases(case, settings), arguments, notices)).run()
    return job


def _settings_of(problem: Problem) -> Settings:
    """The keys with which a script would make this problem."""
    line, source = problem._setup.recipe.timeline, problem._setup.domain._source
    keys: dict[str, Any] = {
        "dt": line.dt,
        "remesh": problem.remesh.quality if problem.remesh else 0.0,
    }
    if source:
        keys |= {"mesh": source.path, "h": source.h}
    if problem.steps:
        return Settings(steps=problem.steps, **keys)
    return TimedSettings(until=line.until, time_tolerance=line.tolerance, **keys)
