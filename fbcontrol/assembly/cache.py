"""The cache of compiled kernels. An entry appears whole, so a killed run leaves no lock."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import basix
import dolfinx
import ffcx
import ufl
from mpi4py import MPI

from fbcontrol.errors import RunError, on_root, together

_CHECKSUM = "checksum"

loaded: dict[Path, Any] = {}
"""What this process has loaded, by its folder."""


def fetch[T](
    comm: MPI.Comm,
    root: Path,
    recipe: object,
    build: Callable[[Path], object],
    load: Callable[[Path], T],
) -> T:
    """Load the entry for `recipe`, which `build` writes into a folder if there is no sound one.

    Rank 0 goes first, so that the others find its work if they share a file system with it.
    """
    folder = root / "fbcontrol" / hashlib.sha1(repr((recipe, toolchain())).encode()).hexdigest()

    def obtain() -> None:
        try:
            if folder not in loaded:
                _provide(folder, build)
                loaded[folder] = load(folder)
        except (OSError, ImportError) as error:
            raise RunError(
                f"Cannot use the cache of compiled forms in {root}: {error}. "
                "Make room there, or point XDG_CACHE_HOME elsewhere."
            ) from error

    if comm.allreduce(folder not in loaded, MPI.LOR):
        on_root(comm, obtain)
        together(comm, obtain)
    return loaded[folder]


def _provide(folder: Path, build: Callable[[Path], object]) -> None:
    if _is_sound(folder):
        return
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=folder.parent, prefix="draft-"))
    entry = draft / "entry"
    try:
        entry.mkdir(0o755)
        build(entry)
        (entry / _CHECKSUM).write_bytes(_checksum(entry))
        if not _is_sound(folder):  # Otherwise another process was faster.
            with suppress(FileNotFoundError):
                folder.rename(draft / "damaged")
            entry.rename(folder)
    except OSError:
        if not _is_sound(folder):
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _is_sound(folder: Path) -> bool:
    """Purges of scratch disks leave folders without files, and a library cut short crashes."""
    try:
        return (folder / _CHECKSUM).read_bytes() == _checksum(folder)
    except OSError:
        return False


def _checksum(folder: Path) -> bytes:
    files = sorted(path for path in folder.iterdir() if path.name != _CHECKSUM)
    return "".join(f"{zlib.crc32(path.read_bytes()):08x} {path.name}\n" for path in files).encode()


def compiler() -> list[str]:
    """The command that compiles C, as CFFI finds it."""
    return shlex.split(os.getenv("CC") or sysconfig.get_config_var("CC") or "cc")


@cache
def toolchain() -> tuple[str, ...]:
    """What a compiled form depends on. Machines that share a cache may differ in any of it."""
    lines, version = [], "absent"
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    with suppress(OSError):
        run = subprocess.run(
            [*compiler(), "--version"], stdin=subprocess.DEVNULL, capture_output=True
        )
        version = run.stdout.decode(errors="replace").partition("\n")[0]
    return (
        next((line for line in lines if line.startswith(("flags", "Features"))), platform.node()),
        f"{shlex.join(compiler())}: {version}",
        *(os.getenv(name, "") for name in ("CFLAGS", "CPPFLAGS", "LDFLAGS")),
        repr(sorted(ffcx.get_options().items())),
        sys.version,
        *(library.__version__ for library in (basix, ffcx, ufl, dolfinx)),
    )
