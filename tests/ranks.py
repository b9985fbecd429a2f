"""For tests that also run on several ranks."""

from contextlib import nullcontext

import pytest
from mpi4py import MPI


def warns(match):
    """Expect a warning, which the first rank alone gives."""
    return pytest.warns(UserWarning, match=match) if MPI.COMM_WORLD.rank == 0 else nullcontext()
