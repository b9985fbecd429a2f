"""Loads DOLFINx, and says so if it is missing or of a version that has not been tested."""

import gc
import os
import re
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

TESTED = (0, 11)

_WAYS = (
    "Get it in one of these ways:\n"
    "  - on Linux x86-64, install fbcontrol again with the extra [dolfinx];\n"
    "  - with conda: conda install -c conda-forge fenics-dolfinx=0.11 petsc4py mpich;\n"
    "  - in Docker: build fbcontrol's Dockerfile, or start from dolfinx/dolfinx:v0.11.0."
)


def _load_dolfinx() -> None:
    if find_spec("dolfinx_solver"):
        # The wheel's MPI serves one machine, and has no use for this cache of UCX, which grows by
        # 150 bytes whenever memory is unmapped: 0.15 MB for each new mesh.
        os.environ.setdefault("UCX_RCACHE_ENABLE", "n")
    if find_spec("dolfinx") is None:
        raise ImportError(f"fbcontrol needs DOLFINx 0.11. {_WAYS}")
    from mpi4py import MPI  # The DOLFINx wheel finds libmpi only once this has loaded it.

    # isort: split
    import dolfinx

    from fbcontrol.errors import warn

    found = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))
    if found < TESTED:
        raise ImportError(f"fbcontrol needs DOLFINx 0.11, not {dolfinx.__version__}. {_WAYS}")
    if found > TESTED:
        warn(
            f"fbcontrol is tested with DOLFINx 0.11, and this is {dolfinx.__version__}. "
            "Run `make validate` in a checkout before you rely on results, or install 0.11.",
            MPI.COMM_WORLD,
        )


def _restore_signal_handlers() -> None:
    """As it starts, PETSc takes over the signals that the program handles, unknown to Python."""
    from petsc4py import PETSc  # noqa: F401

    if threading.current_thread() is threading.main_thread():
        for number in signal.valid_signals():
            if callable(handler := signal.getsignal(number)):
                signal.signal(number, handler)


@contextmanager
def loaded() -> Iterator[None]:
    """Surround the package's imports. They leave no garbage, and to look takes a tenth of them."""
    collects = gc.isenabled()
    gc.disable()
    try:
        _load_dolfinx()
        _restore_signal_handlers()
        yield
    finally:
        if collects:
            gc.freeze()  # This pair files all that is there as old, without a look.
            gc.unfreeze()
            gc.enable()
