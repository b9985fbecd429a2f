"""The one call that gives a script its command line."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

from mpi4py import MPI

from fbcontrol.cli.arguments import parse_arguments
from fbcontrol.cli.assignments import set_parameters
from fbcontrol.cli.case import Case
from fbcontrol.cli.cases import Cases
from fbcontrol.cli.failures import exit_on_failure
from fbcontrol.cli.job import Job
from fbcontrol.cli.settings import Settings, TimedSettings, keys
from fbcontrol.domain.domain import Domain
from fbcontrol.errors import InputError, from_root, on_root
from fbcontrol.model.model import Model
from fbcontrol.output.folder import claim
from fbcontrol.output.notices import collected_warnings
from fbcontrol.sweep.remeshing import Remeshing
from fbcontrol.sweep.state import State

_OPTIONS = ("scheme", "times", "time_rule", "disk", "jit_options")
_OF_CASE = ("metrics", "method", "max_evaluations", "tolerance")


@overload
def main(
    case: Callable[[Model], None], /, *, argv: Sequence[str] | None = None, **defaults: Any
) -> None: ...


@overload
def main[S: Settings](
    case: Callable[[S], Case],
    settings: type[S],
    /,
    *,
    argv: Sequence[str] | None = None,
    **defaults: Any,
) -> None: ...


def main(
    case: Callable[[Any], Any],
    settings: type[Settings] | None = None,
    /,
    *,
    argv: Sequence[str] | None = None,
    **defaults: Any,
) -> None:
    """Run a script's problem as its command line asks.

    A plain script ends in `fb.main(describe, mesh="square.geo", dt=0.01, steps=30)`, and one
    with keys, metrics or figures of its own in `fb.main(case, Settings)`.

    Args:
        case: Makes a `Case` from the settings. Without `settings`, it describes a model instead.
        settings: `Settings` or a subclass.
        argv: The arguments, if not those of the process.
        defaults: Of any of the keys. Without `settings`, `mesh` may also be a `Domain` or a
            `State`; `until` and `time_tolerance` become keys; and `scheme`, `times`, `time_rule`,
            `disk` and `jit_options` go to the `Problem`, and `metrics`, `method`,
            `max_evaluations` and `tolerance` to the `Case`.

    Raises:
        SystemExit: With status 2 on bad input, and 1 on a failed run or a failed check.
        InputError: In a notebook, unless it is given `argv`.
    """
    if argv is None and _is_in_notebook():
        raise InputError(
            "fb.main reads a command line, and a notebook has none. Write instead:\n\n"
            '    problem = fb.Problem(describe, fb.read_mesh("mesh.geo"), dt=0.01, steps=30)\n'
            "    result = fb.minimize(problem, progress=True)\n"
            '    fb.save("results/run", problem, result)'
        )
    comm = MPI.COMM_WORLD
    with exit_on_failure(comm), collected_warnings(comm) as notices:
        if not callable(case):
            raise InputError(
                "fb.main takes a function: fb.main(describe, mesh=FILE, dt=..., steps=...), "
                "or fb.main(case, Settings)."
            )
        options = {} if settings else _problem_options(defaults)
        own = {key: defaults.pop(key) for key in _OF_CASE if key in defaults and not settings}
        is_timed = defaults.keys() & {"until", "time_tolerance"}
        kind = settings or (TimedSettings if is_timed else Settings)
        if unknown := set(defaults) - {key.name for key in keys(kind)}:
            raise InputError(f"fb.main got defaults for {sorted(unknown)}, which are not keys.")
        arguments = parse_arguments(
            sys.argv[1:] if argv is None else argv,
            replace(kind(), **defaults),
            Path(sys.argv[0]),
            sys.modules["__main__"].__doc__,
        )
        has_step = {"dt", "time_tolerance"} & {*defaults, *arguments.settings._assigned}
        if "until" in defaults and not has_step and not settings:
            raise InputError("until= needs a time step. Give fb.main dt=, or time_tolerance=.")
        out, overwrite = arguments.out, arguments.overwrite
        resume = arguments.resume or from_root(comm, arguments.verifies_in_place)
        on_root(comm, lambda: claim(out, overwrite=overwrite, resume=resume))
        chosen = arguments.settings
        built = case(chosen) if settings else Case(chosen.problem(case, **options), **own)
        if not isinstance(built, Case):
            raise InputError(f"the case function must return an fb.Case, not {built!r}.")
        set_parameters(built.problem, chosen, arguments.assignments)
        job = Job(Cases(built, chosen, case if settings else None), arguments, notices)
        job.run()
        job.require_success()


def _is_in_notebook() -> bool:
    """Whether the arguments of the process are those of a Jupyter kernel, as outside `%run`."""
    is_script = hasattr(sys.modules["__main__"], "__file__") and "ipykernel" not in sys.argv[0]
    return "ipykernel" in sys.modules and not is_script


def _problem_options(defaults: dict[str, Any]) -> dict[str, Any]:
    """Take out of a plain script's defaults what is no key, but an argument of the problem."""
    options: dict[str, Any] = {key: defaults.pop(key) for key in _OPTIONS if key in defaults}
    if isinstance(rule := defaults.get("remesh"), Remeshing) and rule.changes_topology:
        options["remesh"], defaults["remesh"] = rule, rule.quality
    if isinstance(defaults.get("mesh"), Domain | State):
        options["domain"] = defaults.pop("mesh")
    return options
