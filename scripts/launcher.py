"""Starting Python on several ranks, for the tests and the benchmarks."""

import sys
from pathlib import Path


def python_on(ranks: int) -> list[str]:
    """The command for this Python, under the `mpirun` beside it or else that on the path."""
    beside = Path(sys.executable).with_name("mpirun")
    launcher = [str(beside) if beside.exists() else "mpirun", "-n", str(ranks)]
    return [*(launcher if ranks > 1 else []), sys.executable]
