"""From the blocks of elements in a mesh file to one checked mesh."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import basix
import numpy as np
from numpy.typing import NDArray

from fbcontrol.arrays import Floats, Indices
from fbcontrol.errors import InputError, position
from fbcontrol.files.mesh_data import MeshData

MAX_CELLS = 20_000_000
MAX_MEGABYTES = 2000

_FLAT = 1e-10  # A coordinate that varies less than this, relative to the others, is constant.
_DEGREES = {
    "interval": {2: 1, 3: 2},
    "triangle": {3: 1, 6: 2},
    "quadrilateral": {4: 1, 9: 2},
    "tetrahedron": {4: 1, 10: 2},
    "hexahedron": {8: 1, 27: 2},
}
_CUBE = [0, 1, 3, 2, 4, 5, 7, 6]
_VTK_EDGES = [8, 11, 16, 9, 17, 10, 19, 18, 12, 15, 13, 14]
_GMSH = {
    ("triangle", 2): [0, 1, 2, 4, 5, 3],
    ("quadrilateral", 1): [0, 1, 3, 2],
    ("quadrilateral", 2): [0, 1, 3, 2, 4, 7, 5, 6, 8],
    ("tetrahedron", 2): [0, 1, 2, 3, 8, 9, 5, 7, 6, 4],
    ("hexahedron", 1): _CUBE,
    ("hexahedron", 2): [*_CUBE, *range(8, 14), 15, 14, *range(16, 27)],
}
_VTK = _GMSH | {
    ("tetrahedron", 2): [0, 1, 2, 3, 9, 8, 5, 7, 6, 4],
    ("hexahedron", 2): [*_CUBE, *_VTK_EDGES, 24, 22, 20, 21, 23, 25, 26],
}
TO_BASIX = {"gmsh": _GMSH, "vtk": _VTK}
"""The columns that put the nodes of a cell in Basix's order, where a format has another."""

type Group = int | str
type GroupNames = Mapping[tuple[int, Group], str]
"""The groups that a file declares, by dimension and number. One without a name has ""."""


@dataclass(frozen=True)
class Block:
    """Elements of one kind that belong to the same groups.

    Attributes:
        cell_type: The name of a Basix cell type.
        nodes: Rows of the file's points, (elements, nodes per element), vertices first.
        groups: The numbers of the groups, or names for those that have no number.
    """

    cell_type: str
    nodes: Indices
    groups: tuple[Group, ...] = ()

    @property
    def dim(self) -> int:
        """The dimension of the elements."""
        return len(basix.topology(basix.CellType[self.cell_type])) - 1

    @property
    def vertices(self) -> Indices:
        """The corner nodes of each element."""
        return self.nodes[:, : len(basix.topology(basix.CellType[self.cell_type])[0])]


def split_by_group(cell_type: str, nodes: Indices, numbers: Indices) -> dict[int, Block]:
    """One block for each of the group numbers that the elements carry."""
    order = np.argsort(numbers, kind="stable")
    groups, starts = np.unique(numbers[order], return_index=True)
    parts = np.split(nodes[order], starts)[1:]
    return {n: Block(cell_type, part, (n,)) for n, part in zip(groups.tolist(), parts, strict=True)}


def mesh_from_blocks(
    points: Floats, blocks: Sequence[Block], names: GroupNames, node_order: str, notes: list[str]
) -> MeshData:
    """Make the elements of highest dimension the cells, and those just below them the facets.

    Args:
        points: All node positions of the file, used or not.
        blocks: All elements of the file. One element may be in several blocks.
        names: The groups that the file declares.
        node_order: Whose order the nodes of an element are in: "gmsh" or "vtk".
        notes: Gains what the user should be warned of.
    """
    blocks = [block for block in blocks if len(block.nodes) > 0]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError("there are no cells. Mesh the geometry before saving it.")
    check_nodes(points, blocks)

    cell_blocks = [block for block in blocks if block.dim == dim]
    cell_type, degree = _kind(cell_blocks)
    cells, subdomains = _merged_cells(cell_blocks)
    cells = cells[:, TO_BASIX[node_order].get((cell_type, degree), slice(None))]
    used = np.flatnonzero(np.bincount(cells.ravel()))
    renumbered = np.full(len(points), -1)
    renumbered[used] = np.arange(len(used))
    points, cells = _flattened(points[used], dim), renumbered[cells]

    facet_blocks = [
        Block(block.cell_type, renumbered[block.vertices], block.groups)
        for block in blocks
        if block.dim == dim - 1 and block.groups
    ]
    boundaries, strays = _boundaries(points, cells, cell_type, facet_blocks)
    for group in strays:
        name = names.get((dim - 1, group)) or group
        notes.append(f"boundary {name!r} has facets that belong to no cell; they are left out.")
    notes += _empty_groups(blocks, names, dim)
    subdomains_by_name, subdomain_numbers = _named(subdomains, names, dim)
    boundaries_by_name, boundary_numbers = _named(boundaries, names, dim - 1)
    return MeshData(
        points,
        cells,
        cell_type,
        degree,
        subdomains_by_name,
        boundaries_by_name,
        subdomain_numbers,
        boundary_numbers,
    )


def is_whole(values: NDArray) -> bool:
    """Whether all values are whole numbers, small enough for a float to hold them exactly."""
    return bool(((np.abs(values) < 2**53) & (values == values.round())).all())


def check_nodes(points: Floats, blocks: Sequence[Block]) -> None:
    """Raise InputError unless all nodes of the blocks are rows of `points`."""
    if any(((block.nodes < 0) | (block.nodes >= len(points))).any() for block in blocks):
        raise InputError("an element refers to a node that is not in the file.")


def cell_facets(cells: Indices, cell_type: str) -> Indices:
    """The vertices of the facets of all cells, one cell after the other."""
    local = np.array(basix.topology(basix.CellType[cell_type])[-2])
    return cells[:, local].reshape(-1, local.shape[1])


def lies_flat(points: Floats, dim: int) -> bool:
    """Whether all coordinates but the first `dim` are constant."""
    extent = np.ptp(points, axis=0)
    return not (extent[dim:] > _FLAT * extent.max()).any()


def _empty_groups(blocks: Sequence[Block], names: GroupNames, dim: int) -> list[str]:
    """A note on the declared groups of cells or facets that no element belongs to, if any."""
    filled = {(block.dim, group) for block in blocks for group in block.groups}
    empty = [key for key in names if key[0] >= dim - 1 and key not in filled]
    if not empty:
        return []
    listed = ", ".join(repr(names[key] or key[1]) for key in empty)
    advice = (
        "Check that their entities exist and are meshed; Boolean operations renumber them."
        if filled
        else "In version 2.2, gmsh drops all groups if Mesh.SaveAll is set. Save it in 4.1."
    )
    return [f"these groups have no elements, and are left out: {listed}. {advice}"]


def _kind(blocks: Sequence[Block]) -> tuple[str, int]:
    """The one cell type and degree of the blocks."""
    kinds = sorted({(block.cell_type, block.nodes.shape[1]) for block in blocks})
    described = " and ".join(f"{size}-node {cell_type}" for cell_type, size in kinds)
    if len(kinds) > 1:
        raise InputError(
            f"mixed cells are not supported, and there are {described} cells. Mesh with one kind; "
            "in gmsh, drop Recombine or set Mesh.SubdivisionAlgorithm = 1."
        )
    [(cell_type, size)] = kinds
    if cell_type not in _DEGREES:
        raise InputError(f"{cell_type} cells are not supported. Mesh with tetrahedra or hexahedra.")
    if size not in _DEGREES[cell_type]:
        sizes = " or ".join(map(str, _DEGREES[cell_type]))
        raise InputError(
            f"{described} cells are not supported. Use {sizes} nodes; in gmsh, set "
            "Mesh.ElementOrder to 1 or 2 and Mesh.SecondOrderIncomplete = 0."
        )
    return cell_type, _DEGREES[cell_type][size]


def first_copies(vertices: Indices) -> Indices:
    """For each row, the first row that holds the same vertices in any order."""
    keys = np.sort(vertices, axis=1)
    order = np.lexsort(keys.T)
    keys = keys[order]
    new = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))
    first = np.empty_like(order)
    first[order] = order[new][np.cumsum(new) - 1]
    return first


def _merged_cells(blocks: Sequence[Block]) -> tuple[Indices, dict[Group, list[Indices]]]:
    """Each cell once, in the order of the file, and the cells of each group."""
    stored = Block(blocks[0].cell_type, np.concatenate([block.nodes for block in blocks]))
    kept, rows = np.unique(first_copies(stored.vertices), return_inverse=True)
    if len(kept) > MAX_CELLS:
        raise InputError(f"there are {len(kept):,} cells, and the limit is {MAX_CELLS:,}.")
    groups = defaultdict(list)
    for block, part in zip(blocks, _by_block(rows, blocks), strict=True):
        for group in block.groups:
            groups[group].append(part)
    return stored.nodes[kept], groups


def _by_block(values: Indices, blocks: Sequence[Block]) -> list[Indices]:
    """Split one value per element into one array per block."""
    return np.split(values, np.cumsum([len(block.nodes) for block in blocks], dtype=int))[:-1]


def _flattened(points: Floats, dim: int) -> Floats:
    """The first `dim` coordinates, if the others are constant."""
    if not (np.abs(points) < 1e100).all():
        raise InputError("a node has a coordinate that is NaN, infinite or beyond 1e100.")
    if points.shape[1] < dim:
        raise InputError(f"the cells are {dim}D, but nodes have {points.shape[1]} coordinates.")
    if not lies_flat(points, dim):
        what, place, whole = {
            1: ("a curve in 2D or 3D", "on the x axis", "Surface"),
            2: ("a surface in 3D", "in the xy plane", "Volume"),
        }[dim]
        raise InputError(
            f"{what} is not supported. Put the mesh {place}; or, if it is a boundary, mesh the "
            f"inside and add a Physical {whole}, so that gmsh saves it."
        )
    return np.ascontiguousarray(points[:, :dim])


def _boundaries(
    points: Floats, cells: Indices, cell_type: str, blocks: Sequence[Block]
) -> tuple[dict[Group, list[Indices]], list[Group]]:
    """The facets of each group, and the groups that also have facets of no cell.

    The vertices of a facet are in the order that its first cell gives them.
    """
    facets = cell_facets(cells, cell_type)
    if any(block.nodes.shape[1] != facets.shape[1] for block in blocks):
        raise InputError(f"a boundary has elements that cannot be facets of {cell_type} cells.")
    first = first_copies(np.concatenate([facets, *(block.nodes for block in blocks)]))
    sharing = np.bincount(first[: len(facets)])
    if sharing.max() > 2:
        raise InputError(
            f"cells overlap near {position(points[facets[sharing.argmax()]].mean(axis=0))}, where "
            f"{sharing.max()} share one facet. Remove the overlap from the geometry."
        )
    groups, strays = defaultdict(list), []
    for block, rows in zip(blocks, _by_block(first[len(facets) :], blocks), strict=True):
        found = rows[rows < len(facets)]
        for group in block.groups:
            if len(found) < len(rows) and group not in strays:
                strays.append(group)
            if len(found) > 0:
                groups[group].append(facets[found])
    return groups, strays


def _named(
    groups: Mapping[Group, list[Indices]], names: GroupNames, dim: int
) -> tuple[dict[str, Indices], dict[int, str]]:
    """The members of the groups by name, each member once, and the name of each number."""
    name_of = {group: names.get((dim, group)) or str(group) for group in groups}
    members: dict[str, list[Indices]] = defaultdict(list)
    for group, parts in groups.items():
        members[name_of[group]] += parts
    return (
        {name: np.unique(np.concatenate(parts), axis=0) for name, parts in members.items()},
        {group: name for group, name in name_of.items() if isinstance(group, int)},
    )
