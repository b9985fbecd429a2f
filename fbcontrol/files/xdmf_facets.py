"""Facet tags of an XDMF mesh: those in a second file, and those that stand for no mark."""

import re
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.errors import InputError
from fbcontrol.files.blocks import MAX_MEGABYTES, Block, cell_facets, check_nodes, first_copies
from fbcontrol.files.paths import PathLike, reading
from fbcontrol.files.xdmf_grids import Tags, read_grids

# The words by which the two files of a pair are usually told apart.
_FACET_WORD = re.compile(
    r"(mesh)?(facet|face|boundary|boundarie|bound|bnd|bc|line|edge|surface|surf|triangle|tag|marker"
    r"|mf|mt|ft|mvc)(mesh|tag|marker)?s?"
)
_OTHER_WORD = re.compile(r"(mesh|(sub)?domain|cell|volume|tetra|tet|region|function|physical)s?")
_WORD = re.compile(r"\d+|[A-Z]?[^\W\d_A-Z]+|[A-Z]+")
_SAME_PLACE = 0.01  # A point is at a vertex if it is this near, relative to the next vertex.


class Facets:
    """The facets of some cells, to compare tagged elements with."""

    def __init__(self, points: Floats, cells: list[Block]) -> None:
        self.points, self.dim = points, cells[0].dim
        self._cells = [block for block in cells if block.cell_type == cells[0].cell_type]

    @cached_property
    def _by_cell(self) -> Indices:
        """The vertices of each facet of each cell, (cells, facets, vertices)."""
        cells = np.concatenate([block.vertices for block in self._cells])
        cells = cells[np.unique(first_copies(cells))]
        facets = cell_facets(cells, self._cells[0].cell_type)
        return facets.reshape(len(cells), -1, facets.shape[1])

    def number(self, elements: Block) -> tuple[Indices, Indices]:
        """A number for each facet of each cell, and that of each element, or -1 if it is none."""
        own = self._by_cell.reshape(-1, self._by_cell.shape[2])
        fits = elements.vertices.shape[1] == own.shape[1]
        rows = elements.vertices if fits else np.full((len(elements.nodes), own.shape[1]), -1)
        numbers, found = np.split(first_copies(np.vstack([own, rows])), [len(own)])
        return numbers.reshape(len(self._by_cell), -1), np.where(found < len(own), found, -1)

    def vertices_at(self, points: Floats) -> Indices:
        """The vertex at each of the points, or -1."""
        from scipy.spatial import KDTree

        vertices, axes = np.unique(self._by_cell), min(points.shape[1], self.points.shape[1])
        own, points = self.points[vertices, :axes], points[:, :axes]
        if not (np.isfinite(own).all() and np.isfinite(points).all()):
            raise InputError("a node has a coordinate that is NaN or infinite.")
        distances, nearest = KDTree(own).query(points, k=2)
        at_one = distances[:, 0] < _SAME_PLACE * distances[:, 1]
        return np.where(at_one, vertices[nearest[:, 0]], -1)

    def without_filler(self, tags: Tags) -> Tags:
        """The tags, with inner facets unmarked if they have the number that stands for no mark.

        That is 0 in gmsh's arrays and in those that list every inner facet. In the latter it is
        also any number that most inner facets have, and that encloses a single cell.
        """
        by_cell, found = self.number(tags.elements)
        shared = np.append(np.bincount(by_cell.ravel()) == 2, False)
        inner = shared[found]
        complete = inner.any() and len(np.unique(found[inner])) == shared.sum()
        fillers = [0] if complete or tags.name == "gmsh:physical" else []
        if complete and self.dim > 1:
            numbers, counts = np.unique(tags.numbers[inner], return_counts=True)
            usual = inner & (tags.numbers == numbers[counts.argmax()])
            if 2 * usual.sum() > inner.sum() and np.isin(by_cell, found[usual]).all(axis=1).any():
                fillers.append(numbers[counts.argmax()])
        unmarked = inner & np.isin(tags.numbers, fillers)
        return replace(tags, numbers=np.where(unmarked, -1, tags.numbers))


def tags_from(path: PathLike, facets: Facets) -> list[Tags]:
    """The facet tags in a second file, on the nodes of the mesh.

    Raises:
        InputError: If the file has none, or they belong to another mesh.
    """
    with reading(path, MAX_MEGABYTES) as file:
        if not (tags := _matched_tags(file, facets)):
            raise InputError(f"there are no whole-numbered tags on facets of a {facets.dim}D mesh.")
        return tags


def companion_tags(mesh: Path, facets: Facets, notes: list[str]) -> list[Tags]:
    """The facet tags in the one file beside the mesh that is named like it and matches it."""
    refusals = []
    for files in _companions(mesh):
        found = {}
        for path in files:
            try:
                with reading(path, MAX_MEGABYTES) as file:
                    if tags := _matched_tags(file, facets):
                        found[path.name] = tags
            except InputError as error:
                refusals.append(f"no facet tags are taken from {error}")
        if len(found) == 1:
            return found.popitem()[1]
        if found:
            notes.append(
                f"no facet tags are read, since {' and '.join(found)} each have some for it. "
                "Choose one with facets=FILE, or move the others away."
            )
            return []
        if refusals:
            break
    notes += refusals
    return []


def _companions(mesh: Path) -> tuple[list[Path], list[Path]]:
    """The files named as the facets of this mesh, and those named as the facets of any."""
    own, general = [], []
    for path in sorted(mesh.parent.glob("*")):
        words = _words(path)
        is_xdmf = path.suffix.lower() in (".xdmf", ".xmf")
        if is_xdmf and path != mesh and any(map(_FACET_WORD.fullmatch, words)):
            if _proper(words) == _proper(_words(mesh)):
                own.append(path)
            elif not _proper(words):
                general.append(path)
    return own, general


def _words(path: Path) -> list[str]:
    return [word.lower() for word in _WORD.findall(path.stem)]


def _proper(words: list[str]) -> list[str]:
    """The words that name a mesh, and not a kind of file."""
    return [w for w in words if not (_FACET_WORD.fullmatch(w) or _OTHER_WORD.fullmatch(w))]


def _matched_tags(path: Path, facets: Facets) -> list[Tags]:
    """Nodes go by position if the file has points of its own, and otherwise by number."""
    grids = read_grids(path)
    same_points = grids.points is not None and _same(grids.points, facets.points)
    result = []
    for tags in grids.tags:
        if (elements := tags.elements).dim != facets.dim - 1:
            continue
        if grids.points is not None and not same_points:
            check_nodes(grids.points, [elements])
            rows = facets.vertices_at(grids.points[elements.vertices.ravel()])
            elements = replace(elements, nodes=rows.reshape(elements.vertices.shape))
        strays = facets.number(elements)[1] < 0
        # Among the very same points, a few strays are curves or surfaces that bound no cell.
        if strays.mean() > (0.5 if same_points else 0):
            raise InputError(
                f"{strays.sum()} of its {len(strays)} facets are not facets of the mesh. "
                "Write both files from the same mesh."
            )
        result.append(replace(tags, elements=elements))
    return result


def _same(first: Floats, second: Floats) -> bool:
    """Whether two lists of points are equal, in the coordinates that both have."""
    axes = min(first.shape[1], second.shape[1])
    return np.array_equal(first[:, :axes], second[:, :axes])
