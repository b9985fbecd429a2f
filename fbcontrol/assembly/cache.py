"""The cache of compiled kernels. An entry appears whole, so a killed run leaves no lock."""

import hashlib
import platform
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx
import ffcx
import ufl
from mpi4py import MPI

from fbcontrol.errors import on_root

loaded: dict[Path, Any] = {}
"""What this process has loaded, by its folder."""


def fetch[T](
    comm: MPI.Comm,
    root: Path,
    recipe: object,
    build: Callable[[Path], object],
    load: Callable[[Path], T],
) -> T:
    """Load the entry for `recipe`, which `build` writes into a folder if there is none yet.

    Rank 0 goes first, so that the others find its work if they share a file system with it.
    """
    folder = root / "fbcontrol" / hashlib.sha1(repr((recipe, _toolchain())).encode()).hexdigest()
    if comm.allreduce(folder not in loaded, MPI.LOR):
        on_root(comm, lambda: _provide(folder, build))
    if folder not in loaded:
        _provide(folder, build)
        loaded[folder] = load(folder)
    return loaded[folder]


def _provide(folder: Path, build: Callable[[Path], object]) -> None:
    if folder.exists():
        return
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=folder.parent, prefix="draft-"))
    try:
        build(draft)
        draft.chmod(0o755)
        draft.rename(folder)
    except OSError:
        if not folder.exists():  # Otherwise another process was faster.
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@cache
def _toolchain() -> tuple[str, ...]:
    """What a compiled form depends on. Machines that share a cache may differ in any of it."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    flags = next(
        (line for line in lines if line.startswith(("flags", "Features"))), platform.node()
    )
    return flags, sys.version, ffcx.__version__, ufl.__version__, dolfinx.__version__
