"""Runs the tests that are marked `mpi` again, on several ranks."""

import subprocess
from pathlib import Path

import pytest
from launcher import python_on

TESTS = Path(__file__).parent
MARKED = sorted(
    path.relative_to(TESTS)
    for path in TESTS.rglob("test_*.py")
    if "pytest.mark." + "mpi" in path.read_text(encoding="utf-8")
)


def rerun(ranks, *arguments):
    pytest_ = ["-m", "pytest", "-qx", "-m", "mpi", "-p", "no:cacheprovider"]
    command = [*python_on(ranks), *pytest_, *arguments]
    done = subprocess.run(command, cwd=TESTS, capture_output=True, text=True, timeout=600)
    print(done.stdout)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks


@pytest.mark.parametrize("room", sorted({str(file.parent) for file in MARKED}))
def test_on_two_ranks(room):
    rerun(2, *(file for file in MARKED if str(file.parent) == room))


def test_the_reference_table_and_scenarios_on_three_ranks():
    rerun(
        3,
        "sweep/test_reference.py::test_reference_table[16]",
        "studies/test_scenarios.py::test_groups_of_ranks_get_states_own_functions_and_later_changes",
    )
