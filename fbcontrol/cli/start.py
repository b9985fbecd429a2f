"""Where a run starts from: initial controls, or the saved iterate of the same problem."""

import hashlib
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.cli.settings import Settings, keys
from fbcontrol.errors import InputError, RunError, from_root, on_root, warn
from fbcontrol.output.controls import read_controls
from fbcontrol.output.folder import RESTART, load
from fbcontrol.output.restart import Restart, read_restart
from fbcontrol.studies.family import Family
from fbcontrol.studies.levels import Rung
from fbcontrol.sweep.problem import Problem


def initial_controls(problem: Problem, initial: float | Path | None) -> Floats:
    """The flat controls that the key `initial` stands for."""
    if initial is None or isinstance(initial, int | float):
        return problem.pack(initial)
    grids = {name: given.grid for name, given in problem._first.program.controls.items()}
    given = from_root(problem.comm, lambda: read_controls(Path(initial), problem.controls, grids))
    on_root(problem.comm, lambda: _warn_if_refined(Path(initial), problem))
    try:
        return problem.pack(given)
    except InputError as error:
        raise InputError(f"{initial}: {error}") from error


def _warn_if_refined(path: Path, problem: Problem) -> None:
    summary = load(path).summary if path.is_dir() else {}
    if summary.get("level", 0) > 0:
        cells = summary.get("verification", {}).get("given", {}).get("cells", 0)
        if problem.domain.num_cells < cells or (problem.steps or np.inf) < summary["steps"]:
            warn(f"{path} was refined, and this run is coarser. The action verify repeats its own.")


def identify(problem: Problem, settings: Settings) -> dict[str, str]:
    """What must be the same for an optimisation to go on. Files count by their contents."""

    def own() -> dict[str, str]:
        names = [key.name for key in keys(settings) if key.name not in ("initial", "mesh")]
        return {name: _fingerprint(getattr(settings, name)) for name in names}

    return from_root(problem.comm, own) | problem.signature()


def saved_iterate(family: Family, folder: Path, settings: Settings, verb: str) -> Restart | None:
    """The restart file in `folder`, if there is one. That of another problem is refused."""
    path = folder / RESTART
    restart = from_root(family.given.comm, lambda: read_restart(path) if path.exists() else None)
    if restart is None:
        return None
    identity = identify(family.given, settings)
    has_keys = "h" in restart.identity  # What `fb.save` wrote has none.
    for key in keys(settings):  # The script may have gained keys, which stand at their defaults.
        is_default = getattr(settings, key.name) == key.default
        if key.name not in restart.identity and (is_default or not has_keys):
            identity.pop(key.name, None)
    if set(restart.identity.get("fields", "").split(", ")) <= set(identity["fields"].split(", ")):
        identity["fields"] = restart.identity["fields"]  # Ready-made physics may have gained some.
    differences = restart.differences(identity)
    if not differences:
        restart, differences = _with_present_cost(family, restart)
    if differences:
        raise InputError(
            f"cannot {verb}: {folder} holds a different problem. It differs in "
            f"{'; '.join(differences)}. To start from its controls, give "
            f"--set initial={folder} and another --out."
        )
    return restart


def _with_present_cost(family: Family, restart: Restart) -> tuple[Restart, list[str]]:
    """Shows an edit to the script. With a held plan, a fresh run need not give the saved cost."""
    result = restart.result
    if family.given.has_plans:
        return restart, []
    problem = family.at(Rung.of(result).halvings)
    try:
        cost = problem.evaluate(problem.pack(result.controls)).cost
    except RunError:
        return restart, ["its equations or data (the run with the saved controls now fails)"]
    is_near = partial(math.isclose, cost, result.cost)
    if is_near(rel_tol=1e-6, abs_tol=1e-9 * abs(result.initial_cost)):
        return restart, []
    change = f"the saved controls cost {result.cost:.7g}, now {cost:.7g}"
    # The first release, whose files lack this entry, moved the mesh of its physics in another way.
    if "inputs" not in result.state and is_near(
        rel_tol=0.1, abs_tol=1e-4 * abs(result.initial_cost)
    ):
        warn(f"The iterate is from an earlier release: {change}.", problem.comm)
        state = result.state | {"is_outdated": np.array(True)}
        return replace(restart, result=replace(result, state=state)), []
    return restart, [f"its equations or data ({change})"]


def _fingerprint(value: object) -> str:
    if isinstance(value, Path) and value.is_file():
        with value.open("rb") as stream:
            return f"file {hashlib.file_digest(stream, 'sha256').hexdigest()[:12]}"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)
