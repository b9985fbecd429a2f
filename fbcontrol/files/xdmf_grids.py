"""The points, elements and tags in one XDMF file."""

import math
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np
from numpy.typing import NDArray

from fbcontrol.arrays import Floats, Indices
from fbcontrol.errors import InputError
from fbcontrol.files.blocks import MAX_CELLS, Block, is_whole

# Name: the code in a mixed topology, the cell type and the number of nodes.
_TOPOLOGIES = {
    "polyvertex": (1, "point", 1),
    "polyline": (2, "interval", 2),
    "triangle": (4, "triangle", 3),
    "quadrilateral": (5, "quadrilateral", 4),
    "tetrahedron": (6, "tetrahedron", 4),
    "pyramid": (7, "pyramid", 5),
    "wedge": (8, "prism", 6),
    "hexahedron": (9, "hexahedron", 8),
    "edge_3": (34, "interval", 3),
    "quadrilateral_9": (35, "quadrilateral", 9),
    "triangle_6": (36, "triangle", 6),
    "quadrilateral_8": (37, "quadrilateral", 8),
    "tetrahedron_10": (38, "tetrahedron", 10),
    "hexahedron_20": (48, "hexahedron", 20),
    "hexahedron_27": (50, "hexahedron", 27),
}
_BY_CODE = {code: (cell_type, size) for code, cell_type, size in _TOPOLOGIES.values()}
# Legacy DOLFIN gives an entity without a mark the largest number of the array's type.
_UNMARKED = [2.0**31 - 1, 2.0**32 - 1, 2.0**63, 2.0**64, sys.float_info.max]
_MAX_VALUES = 27 * MAX_CELLS
_UNSUPPORTED = "is not supported. Use simplices, quadrilaterals or hexahedra of degree 1 or 2."


@dataclass(frozen=True)
class Tags:
    """An array of whole numbers on elements of one kind. Unmarked elements have -1."""

    name: str
    elements: Block
    numbers: Indices


@dataclass(frozen=True)
class Grids:
    """All grids of a file. One that holds only tags may have no points."""

    points: Floats | None
    elements: list[Block]
    tags: list[Tags]


def read_grids(path: Path) -> Grids:
    """Read the grids of an XDMF file, or the first one of a time series."""
    try:
        root = ElementTree.parse(path).getroot()
        grids = root.findall("Domain/Grid[Topology]") or root.findall(".//Grid[Topology]")[:1]
        points = _points(grids, path.parent)
        elements: list[Block] = []
        tags: list[Tags] = []
        for grid in grids:
            parts = _elements(grid.findall("Topology")[0], path.parent)
            parts = [(block, rows) for block, rows in parts if len(rows) > 0]
            elements += [block for block, _ in parts]
            for name, numbers in _tags(grid, path.parent, sum(len(rows) for _, rows in parts)):
                tags += [Tags(name, block, numbers[rows]) for block, rows in parts]
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"this is not a sound XDMF mesh ({error}). Write it again.") from error
    return Grids(points, elements, tags)


def _points(grids: list[Element], folder: Path) -> Floats | None:
    geometries = [geometry for grid in grids for geometry in grid.findall("Geometry[DataItem]")]
    if not geometries:
        return None
    kind = geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ"))
    if kind not in ("X", "XY", "XYZ"):
        raise InputError(f"the geometry type {kind} is not supported. Use XY or XYZ.")
    points, *others = (_array(geometry, folder) for geometry in geometries)
    if not all(np.array_equal(points, other) for other in others):
        raise InputError("there are several meshes. Write each to a file of its own.")
    return points.astype(np.float64).reshape(-1, len(kind))


def _elements(topology: Element, folder: Path) -> list[tuple[Block, Indices]]:
    """The elements of each kind, with their places in the grid."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    values = _array(topology, folder)
    if not is_whole(values):
        raise ValueError("a node number is not a whole number")
    values = values.astype(np.int64)
    if kind == "mixed":
        return _mixed_elements(values.ravel())
    if kind not in _TOPOLOGIES:
        raise InputError(f"the topology '{kind}' {_UNSUPPORTED}")
    _, cell_type, size = _TOPOLOGIES[kind]
    nodes = values.reshape(-1, size)
    if values.ndim == 2 and values.shape[1] not in (1, size):
        raise InputError(f"a {kind} with {values.shape[1]} nodes {_UNSUPPORTED}")
    return [(Block(cell_type, nodes), np.arange(len(nodes)))]


def _mixed_elements(values: Indices) -> list[tuple[Block, Indices]]:
    found = defaultdict(list)
    position = row = 0
    while position < len(values):
        code = int(values[position])
        if code not in _BY_CODE:
            raise InputError(f"the element type {code} {_UNSUPPORTED}")
        position += 2 if code <= 2 else 1  # Points and lines also state their number of nodes.
        found[code].append((row, position))
        position += _BY_CODE[code][1]
        row += 1
    parts = []
    for code, places in found.items():
        cell_type, size = _BY_CODE[code]
        rows, starts = np.transpose(places)
        parts.append((Block(cell_type, values[starts[:, None] + np.arange(size)]), rows))
    return parts


def _tags(grid: Element, folder: Path, count: int) -> Iterator[tuple[str, Indices]]:
    """The whole-numbered arrays on the elements, with -1 for each that is not marked."""
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        name = attribute.get("Name", "")
        if name.startswith("gmsh:") and name != "gmsh:physical":
            continue
        values = _array(attribute, folder).ravel()
        if len(values) < count:
            raise ValueError(f"the array '{name}' is too short")
        values = np.where(np.isin(values.astype(np.float64), _UNMARKED), -1.0, values)
        if len(values) == count and is_whole(values):
            yield name, values.astype(np.int64)


def _array(parent: Element, folder: Path) -> NDArray:
    """The values of an element's DataItem, from the XML itself or from the file that it names."""
    item = parent.find("DataItem")
    if item is None:
        raise ValueError(f"a {parent.tag} has no DataItem")
    shape = [int(size) for size in item.get("Dimensions", "").split()]
    if math.prod(shape) > _MAX_VALUES:
        raise InputError(f"an array has the shape {shape}, past the limit of {MAX_CELLS:,} cells.")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        return np.fromstring(text, sep=" ").reshape(shape)
    name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
    # meshio names binary files by the path that it was given, so look beside the XML as well.
    beside = folder / Path(name).name
    file = folder / name if (folder / name).is_file() else beside
    if not file.is_file():
        raise InputError(f"its data file {beside} is missing. Keep the two files together.")
    if storage == "HDF":
        return _hdf_array(file, dataset, shape)
    kind = item.get("NumberType", item.get("DataType", "Float"))
    code = {"Float": "f", "Int": "i", "UInt": "u"}[kind] + item.get("Precision", "4")
    order = ">" if item.get("Endian") == "Big" else "<"
    seek = int(item.get("Seek", "0"))
    return np.fromfile(file, order + code, math.prod(shape), offset=seek).reshape(shape)


def _hdf_array(file: Path, dataset: str, shape: list[int]) -> NDArray:
    try:
        with h5py.File(file, "r", locking=False) as content:
            values = content[dataset]
            if not isinstance(values, h5py.Dataset) or values.size != math.prod(shape):
                raise ValueError(f"{dataset} in {file.name} does not have the shape {shape}")
            return values[()].reshape(shape)
    except (OSError, RuntimeError) as error:
        raise InputError(f"its data file {file} is damaged ({error}). Write it again.") from error
