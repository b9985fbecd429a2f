"""XDMF meshes with cell and facet tags, as DOLFINx, meshio and legacy DOLFIN write them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError
from fbcontrol.files.blocks import Block, check_nodes, lies_flat, mesh_from_blocks, split_by_group
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.files.paths import PathLike
from fbcontrol.files.xdmf_facets import Facets, companion_tags, tags_from
from fbcontrol.files.xdmf_grids import Grids, Tags, read_grids

_GIVE_THE_CELLS = (
    "Give the file of the cells as the mesh, and this one as facets=FILE, or keep it beside "
    "NAME.xdmf as NAME_facets.xdmf."
)


def read_xdmf(path: Path, facet_file: PathLike | None, notes: list[str]) -> MeshData:
    """Read the one mesh of an XDMF file, and as groups every whole-numbered array on elements.

    Args:
        path: The file of the cells.
        facet_file: A file with more facet tags. Without it, and if the mesh has none of its own,
            one is looked for beside the mesh.
        notes: Gains what the user should be warned of.
    """
    grids = read_grids(path)
    dim = max((block.dim for block in grids.elements), default=0)
    points = _points_of_cells(grids, dim, notes)
    tags = [array for array in grids.tags if array.elements.dim == dim]
    on_facets = [array for array in grids.tags if array.elements.dim == dim - 1]
    facets = Facets(points, [block for block in grids.elements if block.dim == dim])
    if facet_file is not None:
        on_facets += tags_from(facet_file, facets)
    elif not on_facets:
        on_facets = companion_tags(path, facets, notes)
    tags += [facets.without_filler(array) for array in on_facets]
    return mesh_from_blocks(points, [*grids.elements, *_groups(tags)], {}, "vtk", notes)


def _points_of_cells(grids: Grids, dim: int, notes: list[str]) -> Floats:
    """The points of a file, unless its elements are only the facets of a mesh."""
    if grids.tags and (grids.points is None or dim == 0):
        raise InputError(f"this file holds tags, such as of facets, and no mesh. {_GIVE_THE_CELLS}")
    if grids.points is None or dim == 0:
        raise InputError("there is no grid with cells and a geometry.")
    check_nodes(grids.points, grids.elements)
    if grids.tags and np.isfinite(grids.points).all() and not lies_flat(grids.points, dim):
        used = np.concatenate([b.nodes.ravel() for b in grids.elements if b.dim == dim])
        if not lies_flat(grids.points[used], dim):
            raise InputError(
                "this file holds facet tags, or else a curve in 2D or a surface in 3D, which are "
                f"not supported. {_GIVE_THE_CELLS}"
            )
        notes.append(
            f"it is read as a {dim}D mesh, but its unused nodes suggest that it holds the facet "
            f"tags of a {dim + 1}D one. {_GIVE_THE_CELLS}"
        )
    return grids.points


def _groups(tags: list[Tags]) -> Iterator[Block]:
    """The marked elements by number. A dimension's later arrays name groups ARRAY:NUMBER."""
    first_array: dict[int, str] = {}
    for array in tags:
        whole, marked = array.elements, array.numbers != -1
        blocks = split_by_group(whole.cell_type, whole.nodes[marked], array.numbers[marked])
        for number, block in blocks.items():
            plain = first_array.setdefault(whole.dim, array.name) == array.name
            yield block if plain else replace(block, groups=(f"{array.name}:{number}",))
