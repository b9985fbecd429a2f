"""Mesh files of every supported kind."""

import math
from numbers import Real
from pathlib import Path

from fbcontrol.errors import InputError, warn
from fbcontrol.files.blocks import MAX_MEGABYTES
from fbcontrol.files.geo import read_geo
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.files.msh import read_msh
from fbcontrol.files.paths import PathLike, reading


def read_data(
    path: PathLike, h: float | None = None, *, facets: PathLike | None = None
) -> MeshData:
    """Read a .msh or .xdmf mesh, or mesh a .geo script, on this rank alone.

    What is left out or ignored gives a warning.

    Args:
        path: The file. Its ending gives its kind.
        h: The mesh size for a .geo script.
        facets: A second XDMF file, with the facet tags of an XDMF mesh.

    Raises:
        InputError: If a file is missing, damaged or too large, or its mesh is not supported.
    """
    if h is not None and not (isinstance(h, Real) and 0 < h < math.inf):
        raise InputError(f"The mesh size h must be a positive number, not {h!r}.")
    notes: list[str] = []
    with reading(path, MAX_MEGABYTES) as file:
        mesh = _read(file, h, facets, notes)
    for note in notes:
        warn(f"{path}: {note}")
    return mesh


def _read(path: Path, h: float | None, facets: PathLike | None, notes: list[str]) -> MeshData:
    ending = path.suffix.lower()
    if h is not None and ending != ".geo":
        notes.append(f"h = {h} is ignored, since this is a finished mesh. Give a .geo script.")
    if ending in (".xdmf", ".xmf"):
        from fbcontrol.files.xdmf import read_xdmf

        return read_xdmf(path, facets, notes)
    if facets is not None:
        raise InputError("only an XDMF mesh takes a file of facets. In gmsh, use physical groups.")
    if ending in (".msh", ".msh2", ".msh4"):
        return read_msh(path.read_bytes(), notes)
    if ending == ".geo":
        return read_geo(path, h, notes)
    raise InputError("a mesh file must end in .msh, .geo or .xdmf. gmsh or meshio can convert it.")
