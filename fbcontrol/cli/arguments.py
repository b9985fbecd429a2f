"""The flags that every script takes."""

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from mpi4py import MPI

from fbcontrol.cli.assignments import with_keys
from fbcontrol.cli.settings import Settings, describe_keys
from fbcontrol.errors import InputError

if TYPE_CHECKING:
    from _typeshed import SupportsWrite


class Parser(argparse.ArgumentParser):
    """Raises InputError on bad arguments, and prints its help once under MPI."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See --help.")

    def print_help(self, file: "SupportsWrite[str] | None" = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)


@dataclass(frozen=True)
class Arguments:
    """A parsed command line. None stands for the case's own default."""

    action: str
    assignments: list[str]
    settings: Settings
    out: Path
    max_evaluations: int | None
    method: str | None
    memory: float | None
    resume: bool
    overwrite: bool
    repeat: int
    plots: bool


def parse_arguments(
    argv: Sequence[str], defaults: Settings, script: Path, description: str | None
) -> Arguments:
    """Read the command line of `script`."""
    parser = Parser(
        prog=script.name,
        description=description,
        epilog=describe_keys(defaults),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    actions = ("optimize", "simulate", "gradient", "check")
    add("action", nargs="?", choices=actions, default="optimize", help="default: optimize")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key (see below)")
    out = Path("results", script.stem)
    add("--out", type=Path, default=out, metavar="DIR", help="result folder (default: %(default)s)")
    add("--max-evaluations", type=_positive(int), metavar="N", help="the optimiser's budget")
    add("--method", choices=("lbfgs", "newton"), help="with check, newton tests the Hessian too")
    add("--memory", type=_positive(float), metavar="MB", help="for the trajectory, per process")
    earlier = parser.add_mutually_exclusive_group().add_argument
    earlier("--resume", action="store_true", help="go on with the optimisation in DIR")
    earlier("--overwrite", action="store_true", help="replace the optimisation in DIR")
    add("--repeat", type=_positive(int), default=1, metavar="N", help="evaluate N times, to time")
    add("--no-plots", dest="plots", action="store_false", help="draw no pictures")
    flags = vars(parser.parse_args(argv))
    assignments = flags.pop("set")
    arguments = Arguments(
        assignments=assignments, settings=with_keys(defaults, assignments), **flags
    )
    if arguments.resume and arguments.action != "optimize":
        raise InputError(f"--resume goes with optimize, not with {arguments.action}.")
    if arguments.repeat > 1 and arguments.action not in ("simulate", "gradient"):
        raise InputError(f"--repeat goes with simulate or gradient, not with {arguments.action}.")
    return arguments


def _positive(kind: type[float]) -> Callable[[str], float]:
    """An argument type: a positive, finite number."""

    def number(text: str) -> float:
        value = kind(text)
        if not 0 < value < math.inf:
            raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
        return value

    return number
