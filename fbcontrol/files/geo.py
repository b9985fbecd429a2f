"""gmsh's .geo scripts, meshed in a process of their own.

A script can set any option of gmsh, end the process or exhaust its memory.
"""

import hashlib
import os
import re
import subprocess
import zlib
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from fbcontrol.errors import InputError, RunError
from fbcontrol.files import programs
from fbcontrol.files.blocks import MAX_CELLS
from fbcontrol.files.mesh_data import MeshData, Source
from fbcontrol.files.msh import read_msh
from fbcontrol.files.msh_sections import read_sections
from fbcontrol.files.paths import atomic

_REACHES_OUT = re.compile(rb"Include|Merge|File|Import|System|Onelab|Plugin|Get|Rand|Today|Save")
_ABOUT_H = re.compile(r"\bh\b")
_MOST_CACHED_BYTES = 10**7


def read_geo(path: Path, h: float | None, notes: list[str]) -> MeshData:
    """Run a geometry script and mesh what it describes, with cells of size `h` if that is given.

    What the user should be warned of is added to `notes`.
    """
    entry = _cache_entry(path, h)
    content = _load(entry) if entry else None
    if content is None:
        content = _run_gmsh(path, h)
        if entry and len(content) <= _MOST_CACHED_BYTES:
            _store(entry, content)
    sections = read_sections(content)
    notes += sections["Notes"].decode().splitlines()
    mesh, size = read_msh(content, notes), h or float(sections["Size"])
    source = Source(path.absolute(), path.read_bytes(), size, tuple(notes), _checksum(mesh))
    return replace(mesh, source=source)


def meshed_again(mesh: MeshData, factor: float) -> MeshData | None:
    """The mesh of the same script with h times a factor, unless something speaks against it."""
    source, notes = mesh.source, list[str]()
    if source is None or source.points != _checksum(mesh):
        return None
    try:
        if source.path.read_bytes() != source.script:
            return None
        other = read_geo(source.path, factor * source.h, notes)
    except (InputError, OSError):
        return None
    return other if set(notes) <= {n for n in source.notes if not _ABOUT_H.search(n)} else None


def _checksum(mesh: MeshData) -> int:
    return zlib.crc32(np.ascontiguousarray(mesh.points, dtype=float))


def _cache_entry(path: Path, h: float | None) -> Path | None:
    """Where the mesh is kept, if it depends on nothing but the script, `h` and the mesher."""
    script, gmsh = path.read_bytes(), find_spec("gmsh")
    if _REACHES_OUT.search(script) or not gmsh or not gmsh.origin:
        return None
    mesher = [Path(gmsh.origin), *sorted(Path(__file__).parent.glob("geo_*.py"))]
    versions = [(file.stat().st_mtime, str(file)) for file in mesher]
    key = hashlib.sha1(repr((script, h, versions)).encode()).hexdigest()
    return Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "fbcontrol", f"{key}.msh")


def _sealed(content: bytes) -> bytes:
    return content + f"$Checksum\n{hashlib.sha1(content).hexdigest()}\n$EndChecksum\n".encode()


def _load(entry: Path) -> bytes | None:
    """What was stored, unless it is missing or damaged."""
    try:
        stored = entry.read_bytes()
    except OSError:
        return None
    content = stored.rpartition(b"$Checksum\n")[0]
    return content if stored == _sealed(content) else None


def _store(entry: Path, content: bytes) -> None:
    with suppress(RunError, OSError):
        entry.parent.mkdir(parents=True, exist_ok=True)
        with atomic(entry) as scratch:
            scratch.write_bytes(_sealed(content))


def _run_gmsh(script: Path, h: float | None) -> bytes:
    """The .msh file that `geo_mesher` makes."""
    with TemporaryDirectory(prefix="fbcontrol-") as folder:
        mesh = Path(folder) / "mesh.msh"
        arguments = script.absolute(), mesh, float(h or 0), MAX_CELLS
        run = subprocess.run(
            programs.command("fbcontrol.files.geo_mesher", *arguments),
            env=programs.environment(),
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
        return mesh.read_bytes()
