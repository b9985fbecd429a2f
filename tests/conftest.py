"""What keeps the suite short, and ends it when one of several ranks fails."""

import gc
import os
import sys

import pytest
from mpi4py import MPI

# The meshes here are tiny, so compiling takes far longer than running. `make validate` runs the
# suite with the full optimisation too.
os.environ.setdefault("FBCONTROL_CFLAGS", "-Og")


def pytest_runtest_setup(item):
    """`make validate` sets ALL_TESTS."""
    marks = {mark.name for mark in item.iter_markers()}
    is_long = "long" in marks or ("long_on_ranks" in marks and MPI.COMM_WORLD.size > 1)
    if is_long and not os.environ.get("ALL_TESTS"):
        pytest.skip("set ALL_TESTS=1 to run it")


def pytest_collection_finish():
    """Each remesh collects garbage, which need not look through all that was imported."""
    gc.collect()
    gc.freeze()


def pytest_runtest_logreport(report):
    """The other ranks would wait for this one for ever."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(report.nodeid, report.longreprtext, sep="\n", file=sys.__stderr__, flush=True)
        MPI.COMM_WORLD.Abort(1)
