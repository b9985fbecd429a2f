"""VTK's XML files.

DOLFINx's `VTKFile` writes numbers as text, does not escape names, and says nothing when the
disk is full. VTK's own writers take seconds to import.

The files are of version 1.0, the last that meshio reads. They hold VTK's linear and quadratic
cells, since the node order of its Lagrange cells depends on the version.
"""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
from numpy.typing import NDArray

from fbcontrol.arrays import Floats, Indices
from fbcontrol.files.blocks import TO_BASIX
from fbcontrol.files.paths import writing

_CELL_TYPES = {
    "interval": {1: 3, 2: 21},
    "triangle": {1: 5, 2: 22},
    "quadrilateral": {1: 9, 2: 28},
    "tetrahedron": {1: 10, 2: 24},
    "hexahedron": {1: 12, 2: 29},
}


@dataclass(frozen=True)
class Piece:
    """One rank's cells in Basix's node order, and data of shape (points or cells, components)."""

    points: Floats
    cells: Indices
    cell_type: str
    degree: int
    point_data: dict[str, Floats]
    cell_data: dict[str, Floats]

    def sections(self) -> dict[str, Mapping[str, Floats]]:
        """The arrays that both a piece and its index declare, by their XML section."""
        points = {"Points": self.points}
        return {"Points": points, "PointData": self.point_data, "CellData": self.cell_data}


def write_piece(path: Path, piece: Piece) -> None:
    """Write a .vtu file. meshio reads it only if there are cells."""
    count, nodes = piece.cells.shape
    order = np.argsort(TO_BASIX["vtk"].get((piece.cell_type, piece.degree), range(nodes)))
    root, grid = _document("UnstructuredGrid")
    body = SubElement(
        grid, "Piece", NumberOfPoints=str(len(piece.points)), NumberOfCells=str(count)
    )
    cells: dict[str, NDArray[Any]] = {
        "connectivity": piece.cells[:, order].astype(np.int32).reshape(-1, 1),
        "offsets": nodes * np.arange(1, count + 1, dtype=np.int32)[:, None],
        "types": np.full((count, 1), _CELL_TYPES[piece.cell_type][piece.degree], np.uint8),
    }
    for tag, arrays in (piece.sections() | {"Cells": cells}).items():
        section = SubElement(body, tag)
        for name, values in arrays.items():
            array = SubElement(section, "DataArray", _attributes(name, values), format="binary")
            array.text = b64encode(values.nbytes.to_bytes(8, "little") + values.tobytes()).decode()
    _write(path, root)


def write_index(path: Path, piece: Piece, sources: Sequence[str]) -> None:
    """Write a .pvtu file, which joins the files of pieces that hold the same data as `piece`."""
    root, grid = _document("PUnstructuredGrid")
    for tag, arrays in piece.sections().items():
        section = SubElement(grid, f"P{tag}")
        for name, values in arrays.items():
            SubElement(section, "PDataArray", _attributes(name, values))
    for source in sources:
        SubElement(grid, "Piece", Source=source)
    _write(path, root)


def write_collection(path: Path, frames: Mapping[float, Path]) -> None:
    """Write a .pvd file, which lists a file for each time."""
    root, collection = _document("Collection")
    for time, frame in frames.items():
        file = frame.relative_to(path.parent).as_posix()
        SubElement(collection, "DataSet", timestep=f"{time:.14g}", part="0", file=file)
    _write(path, root)


def _document(kind: str) -> tuple[Element, Element]:
    root = Element(
        "VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    return root, SubElement(root, kind)


def _attributes(name: str, values: NDArray[Any]) -> dict[str, str]:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind]
    components = str(values.shape[1])
    return {"type": f"{kind}{8 * values.itemsize}", "Name": name, "NumberOfComponents": components}


def _write(path: Path, root: Element) -> None:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
