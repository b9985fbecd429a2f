"""Running scripts as a user would: in this process, or in processes of their own."""

import json
import os
import subprocess
from pathlib import Path

import stefan
from launcher import python_on

import fbcontrol as fb

STEFAN = Path(__file__).parents[1] / "demos" / "stefan.py"
TINY = ["--set", "structured=4", "--set", "steps=4", "--set", "dt=0.05", "--no-plots"]


def command(*arguments, ranks=1):
    return [*python_on(ranks), *map(str, arguments)]


def environment():
    return os.environ | {"OMP_NUM_THREADS": "1"}


def run(*arguments, ranks=1, cwd=None):
    return subprocess.run(
        command(*arguments, ranks=ranks),
        cwd=cwd,
        env=environment(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=600,
    )


def summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads((folder / "summary.json").read_text(), parse_constant=refuse)


def stefan_main(folder, *argv, case=stefan.case):
    """The exit status of a tiny Stefan run in this process."""
    try:
        fb.main(case, stefan.Settings, argv=[*TINY, "--out", str(folder), *map(str, argv)])
    except SystemExit as stop:
        return stop.code
    return 0
