"""gmsh's .msh format, versions 2.2 and 4.1, as text or binary.

gmsh itself is not asked to read these files: it runs one that does not look like a mesh as a
script, and likewise any FILE.opt beside it.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fbcontrol.arrays import Floats, Indices
from fbcontrol.errors import InputError
from fbcontrol.files.blocks import Block, GroupNames, mesh_from_blocks, split_by_group
from fbcontrol.files.mesh_data import MeshData

# The cell type and the number of nodes of each of gmsh's element types.
_ELEMENTS = {
    number: (cell_type, size)
    for cell_type, sizes in {
        "point": {15: 1},
        "interval": {1: 2, 8: 3},
        "triangle": {2: 3, 9: 6},
        "quadrilateral": {3: 4, 16: 8, 10: 9},
        "tetrahedron": {4: 4, 11: 10},
        "hexahedron": {5: 8, 17: 20, 12: 27},
        "prism": {6: 6, 18: 15, 13: 18},
        "pyramid": {7: 5, 19: 13, 14: 14},
    }.items()
    for number, size in sizes.items()
}
_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_NAME = re.compile(rb'^\s*(\d)\s+(\d{1,10})\s+"(.*)"', re.MULTILINE)
_RUN = 4096  # How many elements of version 2 are examined at once.

type _EntityGroups = dict[tuple[int, int], tuple[int, ...]]


@dataclass(frozen=True)
class _Layout:
    version: int
    binary: bool
    byte_order: str
    size_bytes: int


class _Numbers:
    """The numbers of one section, taken in order, from text or from binary data."""

    def __init__(self, body: bytes, layout: _Layout) -> None:
        self._layout = layout
        self._body = body
        self._text = None if layout.binary else np.fromstring(body, sep=" ")
        self._position = 0

    def _take(self, code: str, count: int) -> NDArray:
        if not 0 <= count <= len(self._body):
            raise ValueError("a count is out of range")
        if self._text is None:
            values = np.frombuffer(
                self._body, self._layout.byte_order + code, count, self._position
            )
            self._position += values.nbytes
            return values
        self._position += count
        return self._text[self._position - count : self._position].reshape(count)

    def floats(self, count: int) -> Floats:
        return self._take("f8", count).astype(np.float64)

    def ints(self, count: int) -> Indices:
        return _whole(self._take("i4", count))

    def sizes(self, count: int) -> Indices:
        return _whole(self._take(f"i{self._layout.size_bytes}", count))

    def size(self) -> int:
        return self.sizes(1).item()


def read_msh(path: Path) -> MeshData:
    """Read the cells and physical groups of a .msh file."""
    sections = _sections(path.read_bytes())
    try:
        layout = _layout(sections["MeshFormat"])
        read = _read_version_2 if layout.version == 2 else _read_version_4
        tags, points, blocks = read(sections, layout)
    except InputError:
        raise
    except (ValueError, LookupError) as error:
        raise InputError(
            "the file is damaged: its sections do not hold the numbers that they announce. "
            "Save it from gmsh again."
        ) from error
    names = _names(sections.get("PhysicalNames", b""))
    return mesh_from_blocks(points, _with_rows(blocks, tags), names, "gmsh")


def _sections(content: bytes) -> dict[str, bytes]:
    """What stands between each $Name and its $EndName."""
    content = content.removeprefix(codecs.BOM_UTF8)
    sections: dict[str, bytes] = {}
    position = 0
    while match := _SECTION.match(content, position):
        name, closing = match[1].decode(), b"$End" + match[1]
        end = content.find(closing, match.end())
        if end < 0:
            raise InputError(f"the file is cut short inside ${name}. Save or copy it again.")
        if name in sections and name in ("Nodes", "Elements"):
            raise InputError(f"there are several ${name} sections. Save it from gmsh again.")
        sections[name] = content[match.end() : end]
        position = end + len(closing)
    if "MeshFormat" not in sections:
        raise InputError(
            "this is not a gmsh mesh, which starts with $MeshFormat. Save it from gmsh in version "
            "4.1 or 2.2. A geometry script must have the ending .geo."
        )
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"there is no ${name} section. Mesh the geometry and save it again.")
    return sections


def _layout(body: bytes) -> _Layout:
    line, _, one = body.partition(b"\n")
    version, binary, size_bytes = map(float, line.split())
    if version not in (2, 2.1, 2.2, 4.1):
        raise InputError(f"version {version:g} is not supported. Save it in version 4.1 or 2.2.")
    if size_bytes not in (4, 8):
        raise ValueError("unknown size of size_t")
    byte_order = ">" if one.startswith(b"\0\0\0\1") else "<"
    return _Layout(int(version), bool(binary), byte_order, int(size_bytes))


def _names(body: bytes) -> GroupNames:
    try:
        body.decode()
        encoding = "utf-8"
    except UnicodeDecodeError:
        encoding = "latin-1"
    return {(int(dim), int(tag)): name.decode(encoding) for dim, tag, name in _NAME.findall(body)}


def _whole(values: NDArray) -> Indices:
    if (
        values.dtype.kind == "f"
        and not ((np.abs(values) < 2**53) & (values == values.round())).all()
    ):
        raise ValueError("a whole number was expected")
    return values.astype(np.int64)


def _element(number: int) -> tuple[str, int]:
    if number not in _ELEMENTS:
        raise InputError(
            f"gmsh's element type {number} is not supported. Set Mesh.ElementOrder to 1 or 2."
        )
    return _ELEMENTS[number]


def _with_rows(blocks: list[Block], tags: Indices) -> list[Block]:
    """Replace node tags, which may have gaps, by rows of the points, and unknown tags by -1."""
    known, rows = np.unique(tags, return_index=True)
    if len(known) < len(tags):
        raise InputError("two nodes have the same number. Save it from gmsh again.")
    if len(known) == 0:
        raise InputError("there are no nodes. Mesh the geometry before saving it.")
    result = []
    for block in blocks:
        place = np.searchsorted(known[:-1], block.nodes)
        result.append(replace(block, nodes=np.where(known[place] == block.nodes, rows[place], -1)))
    return result


def _read_version_2(
    sections: dict[str, bytes], layout: _Layout
) -> tuple[Indices, Floats, list[Block]]:
    count, _, body = sections["Nodes"].partition(b"\n")
    if layout.binary:
        record = [("tag", layout.byte_order + "i4"), ("x", layout.byte_order + "f8", 3)]
        nodes = np.frombuffer(body[: 28 * int(count)], record)
        tags, points = nodes["tag"], nodes["x"]
    else:
        table = np.fromstring(body, sep=" ").reshape(int(count), 4)
        tags, points = table[:, 0], table[:, 1:]

    count, _, body = sections["Elements"].partition(b"\n")
    if layout.binary:
        runs = _binary_runs(np.frombuffer(body, layout.byte_order + "i4", len(body) // 4))
    else:
        runs = _text_runs(_whole(np.fromstring(body, sep=" ")))
    blocks = []
    for number, rows in runs:
        cell_type, size = _element(number)
        physical = np.abs(rows[:, 0]) if rows.shape[1] > size else np.zeros(len(rows), int)
        for group, block in split_by_group(cell_type, rows[:, -size:], physical).items():
            blocks.append(block if group else replace(block, groups=()))
    if sum(len(block.nodes) for block in blocks) != int(count):
        raise ValueError("elements are missing")
    return _whole(tags), points.astype(np.float64), blocks


def _alike(values: Indices, width: int, header: slice) -> Indices:
    """The leading records of this width whose headers are those of the first."""
    rows = values[: min(len(values) // width, _RUN) * width].reshape(-1, width)
    same = (rows[:, header] == rows[0, header]).all(axis=1)
    return rows if same.all() else rows[: same.argmin()]


def _text_runs(values: Indices) -> Iterator[tuple[int, Indices]]:
    """Element types, each with the tags and nodes of the next few elements."""
    while len(values) > 0:
        _, number, tags = values[:3].tolist()
        rows = _alike(values, 3 + max(tags, 0) + _element(number)[1], slice(1, 3))
        yield number, rows[:, 3:]
        values = values[rows.size :]


def _binary_runs(values: Indices) -> Iterator[tuple[int, Indices]]:
    """The same from binary data, where one header serves any number of elements."""
    while len(values) > 0:
        number, count, tags = values[:3].tolist()
        width = 1 + max(tags, 0) + _element(number)[1]
        rows = _alike(values, 3 + max(count, 0) * width, slice(0, 3))
        yield number, rows[:, 3:].reshape(-1, width)[:, 1:]
        values = values[rows.size :]


def _read_version_4(
    sections: dict[str, bytes], layout: _Layout
) -> tuple[Indices, Floats, list[Block]]:
    groups: _EntityGroups = {}
    if "Entities" in sections:
        groups |= _entity_groups(_Numbers(sections["Entities"], layout), partitioned=False)
    if "PartitionedEntities" in sections:
        groups |= _entity_groups(
            _Numbers(sections["PartitionedEntities"], layout), partitioned=True
        )

    numbers = _Numbers(sections["Nodes"], layout)
    tags, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(numbers.sizes(4)[0]):
        dim, _, parametric = numbers.ints(3).tolist()
        count, width = numbers.size(), 3 + (abs(dim) if parametric else 0)
        tags.append(numbers.sizes(count))
        points.append(numbers.floats(count * width).reshape(count, width)[:, :3])

    numbers = _Numbers(sections["Elements"], layout)
    blocks = []
    block_count, element_count, _, _ = numbers.sizes(4)
    for _ in range(block_count):
        dim, entity, number = numbers.ints(3).tolist()
        count, (cell_type, size) = numbers.size(), _element(number)
        nodes = numbers.sizes(count * (1 + size)).reshape(count, 1 + size)[:, 1:]
        blocks.append(Block(cell_type, nodes, groups.get((dim, entity), ())))
    if sum(len(block.nodes) for block in blocks) != element_count:
        raise ValueError("elements are missing")
    return np.concatenate(tags), np.concatenate(points), blocks


def _entity_groups(numbers: _Numbers, partitioned: bool) -> _EntityGroups:
    """The physical groups of each entity, by its dimension and tag."""
    if partitioned:
        numbers.size()  # Partitions.
        numbers.ints(2 * numbers.size())  # Ghost entities.
    groups = {}
    for dim, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            tag, parent_dim = numbers.ints(1).item(), dim
            if partitioned:
                parent_dim, _ = numbers.ints(2)
                numbers.ints(numbers.size())  # Its partitions.
            numbers.floats(6 if dim > 0 else 3)  # Its bounding box.
            physical = np.abs(numbers.ints(numbers.size()))  # A sign gives the orientation.
            if dim > 0:
                numbers.ints(numbers.size())  # Its boundary.
            if parent_dim == dim:  # A cut between partitions carries the groups of what it cuts.
                groups[dim, tag] = tuple(physical.tolist())
    return groups
