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
from fbcontrol.optimize.minimize import METHODS
from fbcontrol.output.folder import RESTART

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
    levels: int
    refine: int
    verify: bool
    memory: float | None
    resume: bool
    overwrite: bool
    repeat: int
    plots: bool

    def require_plain(self, what: str) -> None:
        """Refuse the flags that are for one optimisation."""
        given = {"resume": self.resume, "levels": self.levels > 1, "refine": self.refine}
        given |= {"method": self.method, "max-evaluations": self.max_evaluations}  # type: ignore[dict-item]
        for flag in (flag for flag in given if given[flag]):
            raise InputError(f"--{flag} does not go with {what}. Leave it out.")

    def verifies_in_place(self) -> bool:
        """Whether it asks to verify the optimisation that its own folder holds."""
        initial = self.settings.initial
        is_own = initial is None or (
            isinstance(initial, Path) and initial.resolve() == self.out.resolve()
        )
        holds_one = (self.out / RESTART).exists()
        return self.action == "verify" and is_own and holds_one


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
    actions = ("optimize", "simulate", "gradient", "check", "verify")
    add("action", nargs="?", choices=actions, default="optimize", help="default: optimize")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key (see below)")
    out = Path("results", script.stem)
    add("--out", type=Path, default=out, metavar="DIR", help="result folder (default: %(default)s)")
    add("--max-evaluations", type=_positive(int), metavar="N", help="the optimiser's budget")
    add("--method", choices=METHODS, help="with check, newton tests the Hessian too")
    add(
        "--levels", type=_positive(int), default=1, metavar="N", help="start N - 1 halvings coarser"
    )
    add(
        "--refine", type=_count, default=0, metavar="N", help="refine up to N times, until it holds"
    )
    add("--no-verify", dest="verify", action="store_false", help="do not replay the optimum")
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
    given = {"resume": arguments.resume, "levels": arguments.levels > 1, "refine": arguments.refine}
    for flag in (flag for flag in given if given[flag] and arguments.action != "optimize"):
        raise InputError(f"--{flag} goes with optimize, not with {arguments.action}.")
    if not arguments.verify and arguments.action == "verify":
        raise InputError("--no-verify goes with optimize, not with verify.")
    if arguments.repeat > 1 and arguments.action not in ("simulate", "gradient"):
        raise InputError(f"--repeat goes with simulate or gradient, not with {arguments.action}.")
    return arguments


def _count(text: str) -> int:
    """An argument type: 0, 1, 2 and so on."""
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 up, not {text}")
    return int(text)


def _positive(kind: type[float]) -> Callable[[str], float]:
    """An argument type: a positive, finite number."""

    def number(text: str) -> float:
        value = kind(text)
        if not 0 < value < math.inf:
            raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
        return value

    return number
