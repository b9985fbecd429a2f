"""gmsh's .geo scripts, meshed in a process of their own.

A script can set any option of gmsh, end the process or exhaust its memory.
"""

import hashlib
import os
import re
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from fbcontrol.errors import InputError, RunError
from fbcontrol.files.blocks import MAX_CELLS
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.files.msh import read_msh
from fbcontrol.files.paths import atomic

_MESHER = Path(__file__).with_name("geo_mesher.py")
_REACHES_OUT = re.compile(rb"Include|Merge|File|Import|System|Onelab|Plugin|Get|Rand|Today|Save")
_MOST_CACHED_BYTES = 10**7


def read_geo(path: Path, h: float | None) -> MeshData:
    """Run a geometry script and mesh what it describes, with cells of size `h` if that is given."""
    cached = _cache_entry(path, h)
    if cached and cached.exists():
        with suppress(InputError, OSError):
            return read_msh(cached)
    with TemporaryDirectory(prefix="fbcontrol-") as folder:
        mesh = Path(folder) / "mesh.msh"
        _run_gmsh(path, mesh, h)
        if cached and mesh.stat().st_size <= _MOST_CACHED_BYTES:
            with suppress(RunError, OSError):
                cached.parent.mkdir(parents=True, exist_ok=True)
                with atomic(cached) as scratch:
                    scratch.write_bytes(mesh.read_bytes())
        return read_msh(mesh)


def _cache_entry(path: Path, h: float | None) -> Path | None:
    """Where the mesh is kept, if it depends on nothing but the script, `h` and the mesher."""
    script, gmsh = path.read_bytes(), find_spec("gmsh")
    if _REACHES_OUT.search(script) or not gmsh or not gmsh.origin:
        return None
    programs = [(Path(file).stat().st_mtime, file) for file in (gmsh.origin, _MESHER)]
    key = hashlib.sha1(repr((script, h, programs)).encode()).hexdigest()
    return Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "fbcontrol", f"{key}.msh")


def _run_gmsh(script: Path, mesh: Path, h: float | None) -> None:
    arguments = [str(script.absolute()), str(mesh), str(float(h or 0)), str(MAX_CELLS)]
    run = subprocess.run(
        [sys.executable, "-P", _MESHER, *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    if run.returncode > 0 and run.stderr.strip():
        raise InputError(run.stderr.strip().splitlines()[-1])
    if run.returncode != 0:
        raise InputError("gmsh crashed or ran out of memory. Check the geometry, or raise h.")
    if not mesh.exists():
        raise InputError("the script ends gmsh. Remove its Exit command.")
