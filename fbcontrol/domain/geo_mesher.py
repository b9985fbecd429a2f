"""The program that meshes a script: geo_mesher.py SCRIPT MESH H MAX_CELLS, with H = 0 for none.

It imports nothing from fbcontrol, so that it starts quickly and stays out of MPI.
"""

import math
import os
import re
import sys
from pathlib import Path

import gmsh

_COMMENT = re.compile(rb"//[^\n]*|/\*.*?\*/", re.DOTALL)
_DECLARES_H = re.compile(rb"DefineConstant\s*\[[^;]*\bh\s*=|Exists\s*\(\s*h\s*\)")
_SIMPLICES_PER_CUBE = {1: 1.0, 2: 2.3, 3: 4.6}  # What gmsh makes of a cube of the mesh size.
_BYTES_PER_CELL = 1000


def mesh_script(script: Path, mesh: Path, h: float, max_cells: int) -> None:
    """Mesh the geometry in its top dimension, and save it with its groups."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("General.NumThreads", 1)
    if h:
        gmsh.parser.setNumber("h", [h])
    gmsh.merge(str(script))
    dim = gmsh.model.getDimension()
    if dim < 1:
        sys.exit("the script describes no curve, surface or volume.")

    if h and not _DECLARES_H.search(_COMMENT.sub(b"", script.read_bytes())):
        gmsh.model.mesh.clear()
        for name, value in {"Min": h, "Max": h, "Factor": 1}.items():
            gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)
    if len(gmsh.model.mesh.getElementTypes(dim)) == 0:
        _check_size(dim, max_cells)
        gmsh.model.mesh.generate(dim)

    save_all = not gmsh.model.getPhysicalGroups(dim)
    for name, value in {"SaveAll": save_all, "MshFileVersion": 4.1, "Binary": 1}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(mesh))


def _check_size(dim: int, max_cells: int) -> None:
    """Refuse a mesh that plainly has too many cells, before time is spent on it."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit = min(max_cells, memory // _BYTES_PER_CELL)
    size = _largest_size()
    measure = sum(_measure(dim, tag) for _, tag in gmsh.model.getEntities(dim))
    if _SIMPLICES_PER_CUBE[dim] * measure > limit * size**dim:
        smallest = (_SIMPLICES_PER_CUBE[dim] * measure / limit) ** (1 / dim)
        sys.exit(
            f"a mesh size of {size:g} is too small: memory and the size limit allow {limit:,} "
            f"cells. Choose h above {smallest:.2g}."
        )


def _largest_size() -> float:
    """The largest mesh size that the options and the sizes at points allow."""
    size = gmsh.option.getNumber("Mesh.MeshSizeMax")
    corners = gmsh.model.getBoundary(gmsh.model.getEntities(1), combined=False, oriented=False)
    at_corners = gmsh.model.mesh.getSizes(corners)
    if gmsh.option.getNumber("Mesh.MeshSizeFromPoints") and min(at_corners, default=0) > 0:
        size = min(size, max(*at_corners, gmsh.option.getNumber("Mesh.MeshSizeMin")))
    return size * gmsh.option.getNumber("Mesh.MeshSizeFactor")


def _measure(dim: int, tag: int) -> float:
    """The measure of an entity, or of its bounding box if it is not from OpenCASCADE."""
    if (dim, tag) in gmsh.model.occ.getEntities(dim):
        return gmsh.model.occ.getMass(dim, tag)
    box = gmsh.model.getBoundingBox(dim, tag)
    return math.prod(sorted(box[axis + 3] - box[axis] for axis in range(3))[-dim:])


if __name__ == "__main__":
    try:
        mesh_script(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]))
    except Exception as error:
        sys.exit(f"gmsh failed: {' '.join(str(error).split())}")
