"""The program that meshes a script: geo_mesher.py SCRIPT MESH H MAX_CELLS, with H = 0 for none.

It imports nothing from fbcontrol, so that it starts quickly and stays out of MPI.
"""

import math
import os
import re
import resource
import sys
from pathlib import Path

import gmsh

_COMMENT = re.compile(rb"//[^\n]*|/\*.*?\*/", re.DOTALL)
_DECLARES_H = re.compile(rb"DefineConstant\s*\[[^;]*\bh\s*=|Exists\s*\(\s*h\s*\)")
_SIMPLICES_PER_CUBE = {1: 1.0, 2: 2.3, 3: 4.6}  # What gmsh makes of a cube of the mesh size.
_BYTES_PER_CELL = 1000
_MEMORY = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
_NO_SIZE = 1e22  # What gmsh reports for a size that is not set.
_GRADING = 3  # How many times h a script's cells are taken to be, if nothing else bounds them.


def mesh_script(script: Path, mesh: Path, h: float, max_cells: int) -> None:
    """Mesh the geometry in its top dimension, and save it with its groups."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("General.NumThreads", 1)
    if h:
        gmsh.parser.setNumber("h", [h])
    # Opened directly, a script without a final newline silently loses the rest of its last line.
    wrapper = mesh.with_suffix(".geo")
    wrapper.write_bytes(b'Include "' + bytes(script) + b'";\n')
    gmsh.merge(str(wrapper))
    dim = gmsh.model.getDimension()
    if dim < 1:
        sys.exit("the script describes no curve, surface or volume.")

    if h and not _DECLARES_H.search(_COMMENT.sub(b"", script.read_bytes())):
        gmsh.model.mesh.clear()
        for name, value in {"Min": h, "Max": h, "Factor": 1}.items():
            gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)
    if len(gmsh.model.mesh.getElementTypes(dim)) == 0:
        _check_size(dim, h, max_cells)
        gmsh.model.mesh.generate(dim)

    save_all = not gmsh.model.getPhysicalGroups(dim)
    for name, value in {"SaveAll": save_all, "MshFileVersion": 4.1, "Binary": 1}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(mesh))


def _check_size(dim: int, h: float, max_cells: int) -> None:
    """Refuse a mesh that plainly has too many cells, before time is spent on it."""
    limit = min(max_cells, _MEMORY // _BYTES_PER_CELL)
    size = _largest_size(_GRADING * h or _NO_SIZE)
    measure = sum(_measure(dim, tag) for _, tag in gmsh.model.getEntities(dim))
    if _SIMPLICES_PER_CUBE[dim] * measure > limit * size**dim:
        smallest = (_SIMPLICES_PER_CUBE[dim] * measure / limit) ** (1 / dim)
        sys.exit(
            f"the mesh size is too small: memory and the size limit allow {limit:,} cells. "
            f"Choose h above {smallest:.2g}."
        )


def _largest_size(default: float) -> float:
    """The largest mesh size that the options and the sizes at points allow, if they bound it."""
    size = gmsh.option.getNumber("Mesh.MeshSizeMax")
    corners = gmsh.model.getBoundary(gmsh.model.getEntities(1), combined=False, oriented=False)
    at_corners = gmsh.model.mesh.getSizes(corners)
    if gmsh.option.getNumber("Mesh.MeshSizeFromPoints") and min(at_corners, default=0) > 0:
        size = min(size, max(*at_corners, gmsh.option.getNumber("Mesh.MeshSizeMin")))
    return (size if size < _NO_SIZE else default) * gmsh.option.getNumber("Mesh.MeshSizeFactor")


def _measure(dim: int, tag: int) -> float:
    """The measure of an entity, or of its bounding box if it is not from OpenCASCADE."""
    if (dim, tag) in gmsh.model.occ.getEntities(dim):
        return gmsh.model.occ.getMass(dim, tag)
    box = gmsh.model.getBoundingBox(dim, tag)
    return math.prod(sorted(box[axis + 3] - box[axis] for axis in range(3))[-dim:])


def _limit_memory() -> None:
    """Fail alone, where the estimate was too low, before the whole machine runs out."""
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    if sys.platform == "linux" and soft == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_AS, (max(_MEMORY * 3 // 4, 4 * 10**9), hard))


if __name__ == "__main__":
    _limit_memory()
    try:
        mesh_script(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]))
    except Exception as error:
        sys.exit(f"gmsh failed: {' '.join(str(error).split()) or 'out of memory?'}")
