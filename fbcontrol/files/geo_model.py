"""The model that a .geo script builds in gmsh: running the script, and measuring the result."""

import math
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import gmsh
import numpy as np

MEMORY = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")

_SIMPLICES_PER_CUBE = {1: 1.0, 2: 2.3, 3: 4.6}  # What gmsh makes of a cube of the mesh size.
_SCATTER = {1: 1.0, 2: 1.2, 3: 1.45}  # By how much its largest cells exceed the mesh size.
_BYTES_PER_CELL = 1000
_NO_SIZE = 1e22  # What gmsh reports for a size that is not set.
_UNKNOWN_MEMBER = re.compile(r"unknown (curve|surface|volume|point) \d+ in physical.*", re.I)


@dataclass(frozen=True)
class Mesh:
    """A mesh that gmsh has made.

    Attributes:
        content: As a .msh file.
        notes: What the user should be warned of.
        cells: The number of cells.
        mixed: Whether they are of several kinds.
        size: The mesh size that the largest of them stand for.
        curves: The number of edges on each curve, and the length of the longest.
    """

    content: bytes
    notes: tuple[str, ...]
    cells: int
    mixed: bool
    size: float
    curves: dict[int, tuple[int, float]]


def run_script(script: Path, folder: Path, variables: Mapping[str, float]) -> int:
    """Run a script in a new session, with a folder to write in, and give its top dimension."""
    if gmsh.isInitialized():
        gmsh.logger.stop()
        gmsh.clear()
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False)
    set_options({"General.Terminal": 0, "General.NumThreads": 1})
    gmsh.logger.start()
    for name, value in variables.items():
        gmsh.parser.setNumber(name, [value])
    # Opened directly, a script without a final newline silently loses the rest of its last line.
    wrapper = folder / "wrapper.geo"
    wrapper.write_bytes(b'Include "' + bytes(script) + b'";\n')
    gmsh.merge(str(wrapper))
    if (dim := gmsh.model.getDimension()) < 1:
        sys.exit("the script describes no curve, surface or volume.")
    return dim


def set_options(options: Mapping[str, float]) -> None:
    """Set numeric options."""
    for name, value in options.items():
        gmsh.option.setNumber(name, value)


def is_meshed(dim: int) -> bool:
    """Whether there are cells."""
    return len(gmsh.model.mesh.getElementTypes(dim)) > 0


def take_mesh(dim: int, folder: Path) -> Mesh:
    """Save the mesh with its groups, and measure it."""
    save_all = not gmsh.model.getPhysicalGroups(dim)
    set_options({"Mesh.SaveAll": save_all, "Mesh.MshFileVersion": 4.1, "Mesh.Binary": 1})
    gmsh.write(str(file := folder / "trial.msh"))
    kinds, cells, _ = gmsh.model.mesh.getElements(dim)
    curves = {}
    for _, tag in gmsh.model.getEntities(1):
        edges = gmsh.model.mesh.getElements(1, tag)[1]
        if edges and (dim == 1 or len(gmsh.model.getAdjacencies(1, tag)[0]) > 0):
            curves[tag] = len(edges[0]), _largest_measure(edges[0])
    sizes = [length for _, length in curves.values()]
    for kind, tags in zip(kinds, cells, strict=True):
        simplex = gmsh.model.mesh.getElementProperties(kind)[5] == dim + 1
        cube = _largest_measure(tags) * (_SIMPLICES_PER_CUBE[dim] if simplex else 1)
        sizes.append(cube ** (1 / dim) / _SCATTER[dim])
    unknown = [found[0] for line in gmsh.logger.get() if (found := _UNKNOWN_MEMBER.search(line))]
    notes = tuple(f"gmsh skips the {what}. Check its number." for what in dict.fromkeys(unknown))
    count, size = sum(map(len, cells)), float(max(sizes, default=0))
    return Mesh(file.read_bytes(), notes, count, len(kinds) > 1, size, curves)


def _largest_measure(elements: np.ndarray) -> float:
    return np.abs(gmsh.model.mesh.getElementQualities(elements, "volume")).max()


def size_range() -> tuple[float, float]:
    """The least and the greatest size that points and options ask for; infinite if they do not."""
    low, high, factor, from_points = (
        gmsh.option.getNumber(f"Mesh.MeshSize{name}")
        for name in ("Min", "Max", "Factor", "FromPoints")
    )
    points = gmsh.model.getBoundary(gmsh.model.getEntities(1), combined=False, oriented=False)
    for entity in gmsh.model.getEntities(2) + gmsh.model.getEntities(3):
        embedded = gmsh.model.mesh.getEmbedded(*entity)
        points += [inner for inner in embedded if inner[0] == 0 and _size_at(inner)]
    asked = [(from_points and _size_at(point)) or _NO_SIZE for point in points] or [_NO_SIZE]
    least, greatest = (min(max(size, low), high) for size in (min(asked), max(asked)))
    return (
        least * factor if least < _NO_SIZE else math.inf,
        greatest * factor if greatest < _NO_SIZE else math.inf,
    )


def _size_at(point: tuple[int, int]) -> float:
    return float(gmsh.model.mesh.getSizes([point])[0])


def field_kinds() -> set[str]:
    """What sets sizes away from points: the types of the size fields, and "Curvature"."""
    kinds = {gmsh.model.mesh.field.getType(tag) for tag in gmsh.model.mesh.field.list()}
    return kinds | ({"Curvature"} if gmsh.option.getNumber("Mesh.MeshSizeFromCurvature") else set())


def extent() -> np.ndarray:
    """The lowest and the highest corner of the model's bounding box."""
    return np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))


def uniform_cells(dim: int, size: float) -> float:
    """About how many cells of one size fill the model."""
    measure = sum(_measure(dim, tag) for _, tag in gmsh.model.getEntities(dim))
    return _SIMPLICES_PER_CUBE[dim] * measure / max(size, 1e-100) ** dim


def _measure(dim: int, tag: int) -> float:
    """The measure of an entity, or of its bounding box if it is not from OpenCASCADE."""
    if (dim, tag) in gmsh.model.occ.getEntities(dim):
        return gmsh.model.occ.getMass(dim, tag)
    box = gmsh.model.getBoundingBox(dim, tag)
    return math.prod(sorted(box[axis + 3] - box[axis] for axis in range(3))[-dim:])


def check_size(cells: float, dim: int, size: float, max_cells: int) -> None:
    """Refuse a mesh size that plainly gives too many cells, before time is spent on it."""
    limit = min(max_cells, MEMORY // _BYTES_PER_CELL)
    if cells > limit:
        sys.exit(
            f"the mesh size is too small: memory and the size limit allow {limit:,} cells. "
            f"Choose h above {size * (cells / limit) ** (1 / dim):.2g}."
        )
