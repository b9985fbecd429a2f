"""gmsh's .geo scripts, meshed in a process of their own.

A script can set any option of gmsh, end the process or exhaust its memory.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from fbcontrol.domain.blocks import MAX_CELLS
from fbcontrol.domain.data import MeshData
from fbcontrol.domain.msh import read_msh
from fbcontrol.errors import InputError

_MESHER = Path(__file__).with_name("geo_mesher.py")


def read_geo(path: Path, h: float | None) -> MeshData:
    """Run a geometry script and mesh what it describes, with cells of size `h` if that is given."""
    with TemporaryDirectory(prefix="fbcontrol-") as folder:
        mesh = Path(folder) / "mesh.msh"
        arguments = [str(path.absolute()), str(mesh), str(float(h or 0)), str(MAX_CELLS)]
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
        return read_msh(mesh)
