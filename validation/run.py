"""Compare fbcontrol with exact solutions and published benchmarks, as a Markdown table."""

import argparse
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path

from comparison import Case, Comparison
from mpi4py import MPI

import fbcontrol as fb

HEADER = """\
| case | quantity | value | reference | error | tolerance | result |
|---|---|---|---|---|---|---|"""


def all_cases() -> dict[str, Case]:
    """The cases of every module `*_cases.py` beside this file."""
    modules = [import_module(p.stem) for p in sorted(Path(__file__).parent.glob("*_cases.py"))]
    return {name: case for module in modules for name, case in module.CASES.items()}


def row(name: str, c: Comparison) -> str:
    """A line of the table. Relative errors are in percent."""
    errors = (
        f"{100 * c.error:.2g}% | {100 * c.tolerance:g}%"
        if c.reference
        else f"{c.error:.1e} | {c.tolerance:g}"
    )
    result = "ok" if c.passed else "MISSED"
    return f"| {name} | {c.quantity} | {c.value:.6g} | {c.reference:.6g} | {errors} | {result} |"


def show(line: str) -> None:
    """Print once, whatever the number of ranks."""
    if MPI.COMM_WORLD.rank == 0:
        print(line, flush=True)


def validate(name: str, case: Case) -> bool:
    """Run a case, print its rows, and say whether all passed."""
    try:
        comparisons = case()
    except fb.RunError as error:
        show(f"| {name} | {' '.join(str(error).split())} | | | | | FAILED |")
        return False
    for comparison in comparisons:
        show(row(name, comparison))
    return all(comparison.passed for comparison in comparisons)


def main(cases: Mapping[str, Case], arguments: Sequence[str]) -> int:
    """Run the chosen cases. The exit status is 1 if any misses its tolerance."""
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"cases: {', '.join(cases)}")
    parser.add_argument(
        "names", nargs="*", help="names of cases, or their beginnings; default: all"
    )
    names = tuple(parser.parse_args(arguments).names)
    for name in names:
        if not any(known.startswith(name) for known in cases):
            parser.error(f"there is no case {name!r}. The cases are: {', '.join(cases)}.")
    show(HEADER)
    passed = [validate(name, case) for name, case in cases.items() if name.startswith(names or "")]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main(all_cases(), sys.argv[1:]))
