"""gmsh's .msh format, versions 2.2 and 4.1, as text or binary.

gmsh itself is not asked to read these files: it runs one that does not look like a mesh as a
script, and likewise any FILE.opt beside it.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.errors import InputError
from fbcontrol.files.blocks import Block, GroupNames, mesh_from_blocks, split_by_group
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.files.msh_sections import Layout, Numbers, read_layout, read_sections, whole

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
_NAME = re.compile(rb'^\s*(\d)\s+(\d{1,10})\s+"(.*)"', re.MULTILINE)
_RUN = 4096  # How many elements of version 2 are examined at once.

type _EntityGroups = dict[tuple[int, int], tuple[int, ...]]


def read_msh(content: bytes, notes: list[str]) -> MeshData:
    """Read the cells and physical groups of a .msh file, and add to `notes` what is left out."""
    sections = read_sections(content)
    try:
        layout = read_layout(sections["MeshFormat"])
        groups = _groups(sections, layout)
        if layout.version == 2:
            tags, points, blocks = _read_version_2(sections, layout)
        else:
            tags, points, blocks = _read_version_4(sections, layout, groups)
    except InputError:
        raise
    except (ValueError, LookupError, struct.error) as error:
        raise InputError(
            "the file is damaged: its sections do not hold the numbers that they announce. "
            "Save it from gmsh again."
        ) from error
    if sections.get("Periodic", b"").strip(b"0\0 \t\r\n"):
        notes.append(
            "its periodicity is ignored: periodic conditions are not supported, and the paired "
            "sides are separate boundaries. Give each a condition, or remove the periodicity."
        )
    unnamed: GroupNames = {(dim, n): "" for (dim, _), numbers in groups.items() for n in numbers}
    names = {**unnamed, **_names(sections.get("PhysicalNames", b""))}
    return mesh_from_blocks(points, _with_rows(blocks, tags), names, "gmsh", notes)


def _names(body: bytes) -> GroupNames:
    try:
        body.decode()
        encoding = "utf-8"
    except UnicodeDecodeError:
        encoding = "latin-1"
    return {(int(dim), int(tag)): name.decode(encoding) for dim, tag, name in _NAME.findall(body)}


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
    sections: dict[str, bytes], layout: Layout
) -> tuple[Indices, Floats, list[Block]]:
    if "Nodes" in sections:
        table = _plain_nodes(sections["Nodes"], layout)
    else:
        table = _parametric_nodes(sections["ParametricNodes"], layout)

    count, _, body = sections["Elements"].partition(b"\n")
    if layout.binary:
        runs = _binary_runs(np.frombuffer(body, layout.byte_order + "i4", len(body) // 4))
    else:
        runs = _text_runs(whole(np.fromstring(body, sep=" ")))
    blocks = []
    for number, rows in runs:
        cell_type, size = _element(number)
        physical = np.abs(rows[:, 0]) if rows.shape[1] > size else np.zeros(len(rows), int)
        for group, block in split_by_group(cell_type, rows[:, -size:], physical).items():
            blocks.append(block if group else replace(block, groups=()))
    if sum(len(block.nodes) for block in blocks) != int(count):
        raise ValueError("elements are missing")
    return whole(table[:, 0]), table[:, 1:], blocks


def _plain_nodes(section: bytes, layout: Layout) -> Floats:
    """The tag and the three coordinates of each node of version 2."""
    count, _, body = section.partition(b"\n")
    if not layout.binary:
        return np.fromstring(body, sep=" ").reshape(int(count), 4)
    record = [("tag", layout.byte_order + "i4"), ("x", layout.byte_order + "f8", 3)]
    nodes = np.frombuffer(body[: 28 * int(count)], record)
    return np.column_stack([nodes["tag"], nodes["x"]])


def _parametric_nodes(section: bytes, layout: Layout) -> Floats:
    """The same, where each node goes on with its entity, and its place on a curve or surface."""
    count, _, body = section.partition(b"\n")
    if not layout.binary:
        return np.loadtxt(body.splitlines(), usecols=range(4), ndmin=2).reshape(int(count), 4)
    record, rows, position = struct.Struct(layout.byte_order + "i3d2i"), [], 0
    for _ in range(int(count)):
        *row, dim, _ = record.unpack_from(body, position)
        rows.append(row)
        position += record.size + (8 * dim if dim in (1, 2) else 0)
    return np.reshape(rows, (-1, 4))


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
    sections: dict[str, bytes], layout: Layout, groups: _EntityGroups
) -> tuple[Indices, Floats, list[Block]]:
    numbers = Numbers(sections["Nodes"], layout)
    tags, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(numbers.sizes(4)[0]):
        dim, _, parametric = numbers.ints(3).tolist()
        count, width = numbers.size(), 3 + (abs(dim) if parametric else 0)
        tags.append(numbers.sizes(count))
        points.append(numbers.floats(count * width).reshape(count, width)[:, :3])

    numbers = Numbers(sections["Elements"], layout)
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


def _groups(sections: dict[str, bytes], layout: Layout) -> _EntityGroups:
    """The physical groups of each entity of version 4, by its dimension and tag."""
    groups: _EntityGroups = {}
    for name, partitioned in {"Entities": False, "PartitionedEntities": True}.items():
        if layout.version == 4 and name in sections:
            groups |= _entity_groups(Numbers(sections[name], layout), partitioned)
    return groups


def _entity_groups(numbers: Numbers, partitioned: bool) -> _EntityGroups:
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
