"""What keeps the suite short, and ends it when one of several ranks fails."""

import gc
import os
import sys

# The meshes here are tiny, so compiling takes far longer than running. `make validate` runs the
# suite with the full optimisation too.
os.environ.setdefault("FBCONTROL_CFLAGS", "-Og")


def pytest_collection_finish():
    """Each remesh collects garbage, which need not look through all that was imported."""
    gc.collect()
    gc.freeze()


def pytest_runtest_logreport(report):
    """The other ranks would wait for this one for ever."""
    if report.failed:
        from mpi4py import MPI

        if MPI.COMM_WORLD.size > 1:
            print(report.nodeid, report.longreprtext, sep="\n", file=sys.__stderr__, flush=True)
            MPI.COMM_WORLD.Abort(1)
