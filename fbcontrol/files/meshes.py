"""Mesh files of every supported kind."""

import math
from numbers import Real
from pathlib import Path

from fbcontrol.errors import InputError
from fbcontrol.files.geo import read_geo
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.files.msh import read_msh
from fbcontrol.files.paths import PathLike, reading

MAX_MEGABYTES = 2000


def read_data(path: PathLike, h: float | None = None) -> MeshData:
    """Read a .msh or .xdmf mesh, or mesh a .geo script, on this rank alone.

    Args:
        path: The file. Its ending gives its kind.
        h: The mesh size for a .geo script. Other files hold a finished mesh, and ignore it.

    Raises:
        InputError: If the file is missing, damaged or too large, or its mesh is not supported.
    """
    if h is not None and not (isinstance(h, Real) and 0 < h < math.inf):
        raise InputError(f"The mesh size h must be a positive number, not {h!r}.")
    with reading(path, MAX_MEGABYTES) as file:
        return _read(file, h)


def _read(path: Path, h: float | None) -> MeshData:
    match path.suffix.lower():
        case ".msh" | ".msh2" | ".msh4":
            return read_msh(path)
        case ".geo":
            return read_geo(path, h)
        case ".xdmf" | ".xmf":
            from fbcontrol.files.xdmf import read_xdmf

            return read_xdmf(path)
    raise InputError("a mesh file must end in .msh, .geo or .xdmf. gmsh or meshio can convert it.")
