"""A distributed mesh with named subdomains and boundaries."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from mpi4py import MPI
from numpy.typing import NDArray

from fbcontrol import views
from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain import distribution, quality
from fbcontrol.domain.contact import unglued
from fbcontrol.domain.distribution import Partition
from fbcontrol.domain.marking import Marker, check_markers, check_tags
from fbcontrol.domain.skin import find_skin_contact
from fbcontrol.errors import InputError, warn
from fbcontrol.files.mesh_data import MeshData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Region = str | int | Sequence[str | int]
"""A group's name or number, or several of them."""

OUTER = "on_boundary"
"""The name of the whole outer boundary, in every mesh."""


class Domain(views.Viewable):
    """A mesh and its named regions.

    Attributes:
        mesh: The DOLFINx mesh. A problem moves a copy of its own, never this one.
        subdomains: This rank's cells, ghosts included, by name.
        boundaries: This rank's facets, by name. Interfaces are among them.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        subdomains: Mapping[str, Marker | int] | None = None,
        boundaries: Mapping[str, Marker | int] | None = None,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
    ) -> None:
        """Copy a DOLFINx mesh, and name its regions.

        Args:
            mesh: It is left as it is.
            subdomains: For each name, a number in `cell_tags`, or a function of the points
                `x` (3, n) that holds at the midpoints of the subdomain's cells.
            boundaries: For each name, a number in `facet_tags`, or a function that holds at the
                vertices of its facets. A function picks outer facets and those between subdomains.
            cell_tags: Numbered groups of cells.
            facet_tags: Numbered groups of facets.
        """
        piece = _owned_piece(mesh)
        dim, cells = mesh.topology.dim, np.arange(len(piece.cells), dtype=np.int32)
        check_tags(mesh, cell_tags, "cell_tags", dim)
        check_tags(mesh, facet_tags, "facet_tags", dim - 1)
        check_markers(mesh, {**(subdomains or {}), **(boundaries or {})})
        for name, group in _tagged(cell_tags, subdomains, piece.subdomain_numbers, mesh).items():
            if callable(group):
                group = cells[group(dolfinx.mesh.compute_midpoints(mesh, dim, cells).T)]
            piece.subdomains[name] = group[group < len(cells)]
        markers = {}
        for name, group in _tagged(facet_tags, boundaries, piece.boundary_numbers, mesh).items():
            if callable(group):
                markers[name] = group
            else:
                vertices = distribution.facet_vertices(mesh, group)
                piece.boundaries[name] = _global_nodes(mesh, vertices)
        # PETSc frees the solvers of problems that are gone only on a communicator that is in use.
        is_world = MPI.Comm.Compare(mesh.comm, MPI.COMM_WORLD) == MPI.CONGRUENT
        self._distribute(piece, MPI.COMM_WORLD if is_world else mesh.comm)
        if (place := find_skin_contact(self.mesh, self.comm)) is not None:
            warn(f"fb.Domain: {unglued(place)}")
        for name, marker in markers.items():
            marked = dolfinx.mesh.locate_entities(self.mesh, dim - 1, marker)
            self.boundaries[name] = np.intersect1d(marked, self.outline)
        for name, group in (self.subdomains | self.boundaries).items():
            if not self.count(group):
                raise InputError(f"The region {name!r} is empty. Check its marker or its number.")

    @classmethod
    def from_data(
        cls, data: MeshData | None, comm: MPI.Comm, partition: Partition | None = None
    ) -> "Domain":
        """Distribute the mesh that rank 0 holds. With the same `partition`, do it the same way."""
        return cls._from_pieces(distribution.share_of(data, comm), comm, partition)

    @classmethod
    def _from_pieces(
        cls, piece: MeshData, comm: MPI.Comm, partition: Partition | None = None
    ) -> "Domain":
        domain = cls.__new__(cls)
        domain._distribute(piece, comm, partition)
        return domain

    def _distribute(
        self, piece: MeshData, comm: MPI.Comm, partition: Partition | None = None
    ) -> None:
        self.comm = comm
        self.mesh = mesh = distribution.create_mesh(piece, comm, partition)
        self.cell_type, self.degree, self.dim = piece.cell_type, piece.degree, mesh.topology.dim
        vertices = piece.cells[:, : distribution.vertex_counts(piece.cell_type)[0]]
        self.subdomains = {
            name: distribution.find_entities(mesh, self.dim, vertices[cells])
            for name, cells in piece.subdomains.items()
        }
        self.boundaries = {
            name: distribution.find_entities(mesh, self.dim - 1, facets)
            for name, facets in piece.boundaries.items()
        }
        self._numbers = piece.subdomain_numbers, piece.boundary_numbers
        self._source, self._kinds = piece.source, piece.kinds
        cell_map = mesh.topology.index_map(self.dim)
        self.num_cells: int = cell_map.size_global
        self.owned_cells: Indices = mesh.geometry.dofmaps[0][: cell_map.size_local]

    def count(self, entities: Indices) -> int:
        """How many entities the ranks list in all."""
        return self.comm.allreduce(len(entities))

    def cells(self, region: Region) -> Indices:
        """This rank's cells in one or more subdomains."""
        return _union(region, self.subdomains, self._numbers[0], "subdomain")

    def facets(self, region: Region | None) -> Indices:
        """This rank's facets on one or more boundaries, or on the whole outer boundary."""
        groups = self.boundaries | {OUTER: self.exterior}
        return _union(OUTER if region is None else region, groups, self._numbers[1], "boundary")

    def is_subdomain(self, region: Region) -> bool:
        """Whether a region is made of cells. A boundary of the same name or number comes first."""
        if all(_name(part, self._numbers[1]) in self.boundaries for part in _parts(region)):
            return False
        return any(_name(part, self._numbers[0]) in self.subdomains for part in _parts(region))

    def is_outer(self, region: Region | None) -> bool:
        """Whether a boundary has facets on the outside of the mesh, or had before they vanished."""
        facets = np.intersect1d(self.facets(region), self.exterior)
        return bool(self.count(facets)) or any(outer for outer, _ in self._former(region))

    def is_interface(self, region: Region | None) -> bool:
        """The same for facets inside the mesh."""
        facets = self.interior(self.facets(region))
        return bool(self.count(facets)) or any(inner for _, inner in self._former(region))

    def is_boundary(self, region: Region | None) -> bool:
        """Whether either of the two holds. It does not for an empty list of names."""
        return self.is_outer(region) or self.is_interface(region)

    def _former(self, region: Region | None) -> list[tuple[bool, bool]]:
        names = [] if region is None else [_name(part, self._numbers[1]) for part in _parts(region)]
        return [self._kinds[name] for name in names if name in self._kinds]

    def kinds(self) -> dict[str, tuple[bool, bool]]:
        """Whether each boundary is outer, and an interface, for a mesh on which it may be empty."""
        names = [OUTER, *self.boundaries]
        return {name: (self.is_outer(name), self.is_interface(name)) for name in names}

    @property
    def may_be_empty(self) -> bool:
        """Whether a change of topology may have emptied a region."""
        return bool(self._kinds)

    @cached_property
    def exterior(self) -> Indices:
        """The outer facets that this rank owns."""
        return dolfinx.mesh.exterior_facet_indices(self.mesh.topology)

    def interior(self, facets: Indices) -> Indices:
        """Those of `facets` that this rank owns and that lie between two cells."""
        owned = facets[facets < self.mesh.topology.index_map(self.dim - 1).size_local]
        return np.setdiff1d(owned, self.exterior)

    def rim(self, cells: Indices) -> Indices:
        """The owned inner facets that have one of `cells` on just one side."""
        facets = distribution.facets_by_cell(self.mesh)[cells]
        return self.interior(np.flatnonzero(np.bincount(facets.ravel()) == 1))

    @cached_property
    def outline(self) -> Indices:
        """The owned facets on the outer boundary or between subdomains."""
        rims = [self.rim(cells) for cells in self.subdomains.values()]
        return np.unique(np.concatenate([self.exterior, *rims])).astype(np.int32)

    @property
    def points(self) -> Floats:
        """This rank's node positions, as a view."""
        return self.mesh.geometry.x[:, : self.dim]

    def shape(self) -> tuple[Floats, Floats]:
        """The signed quality and the size of each owned cell."""
        return quality.shape(self.points, self.owned_cells, self.cell_type, self.degree)

    def min_quality(self) -> float:
        """The quality of the worst cell: 1 is equilateral, 0 is flat."""
        return self.comm.allreduce(float(np.abs(self.shape()[0]).min(initial=1.0)), MPI.MIN)

    def volume(self) -> float:
        """The length, area or volume of the mesh."""
        volumes = quality.volumes(self.points, self.owned_cells, self.cell_type, self.degree)
        return self.comm.allreduce(float(volumes.sum()))

    def boundary_points(self, region: Region | None = None) -> Floats:
        """The positions of the nodes on a boundary (default: the outer one), on every rank."""
        nodes = np.unique(self.facet_nodes(self.facets(region)))
        numbers = np.concatenate(self.comm.allgather(self.input_nodes[nodes]))
        points = np.concatenate(self.comm.allgather(self.points[nodes]))
        return points[np.unique(numbers, return_index=True)[1]]

    @property
    def input_nodes(self) -> Indices:
        """For each local node, a number that does not depend on the partition."""
        return self.mesh.geometry.input_global_indices

    def facet_nodes(self, facets: Indices) -> Indices:
        """The local nodes of each facet, vertices first."""
        return distribution.facet_nodes(self.mesh, facets)

    def facet_vertices(self, facets: Indices) -> Indices:
        """The local nodes at the vertices of each facet."""
        return distribution.facet_vertices(self.mesh, facets)

    def copy(self) -> "Domain":
        """An independent domain, with the nodes where they stand now."""
        piece = _owned_piece(self.mesh)
        piece.subdomain_numbers.update(self._numbers[0])
        piece.boundary_numbers.update(self._numbers[1])
        piece.kinds.update(self._kinds)
        for name, cells in self.subdomains.items():
            piece.subdomains[name] = cells[cells < len(piece.cells)]
        for name, facets in self.boundaries.items():
            piece.boundaries[name] = _global_nodes(self.mesh, self.facet_vertices(facets))
        return Domain._from_pieces(piece, self.comm)

    def __repr__(self) -> str:
        regions = f"subdomains {[*self.subdomains]}, boundaries {[*self.boundaries]}"
        return f"<Domain: {self.num_cells} cells ({self.cell_type}), {regions}>"

    def plot(self) -> "Figure":
        """Draw the mesh with its named regions."""
        return views.figure(self)

    def gather_cells(self, rows: NDArray[Any]) -> NDArray[Any]:
        """A row per local cell, collected on rank 0 in the order of `gather`. Empty elsewhere."""
        owned = len(self.owned_cells)
        return self._gather(self.mesh.topology.original_cell_index[:owned], rows[:owned])

    def gather_nodes(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The same for a row per local node."""
        return self._gather(self.input_nodes, rows)

    def gather_subdomain(self, region: Region) -> Indices:
        """On rank 0, the cells of a subdomain, in the order of `gather`."""
        inside = np.isin(np.arange(len(self.owned_cells)), self.cells(region))
        return np.flatnonzero(self.gather_cells(inside))

    def _gather(self, numbers: Indices, rows: NDArray[Any]) -> NDArray[Any]:
        parts = self.comm.gather((numbers, rows))
        if parts is None:
            return rows[:0]
        numbers, rows = (np.concatenate(column) for column in zip(*parts, strict=True))
        return rows[np.unique(numbers, return_index=True)[1]]

    def gather(self) -> MeshData:
        """The whole mesh on rank 0, in an order that does not depend on the number of ranks."""
        boundaries = {}
        for name, facets in self.boundaries.items():
            vertices = self.input_nodes[self.facet_vertices(facets)]
            if vertices.shape[1] < 4:  # The order of a quadrilateral's vertices has a meaning.
                vertices = np.sort(vertices, axis=1)
            boundaries[name] = np.unique(
                np.vstack(self.comm.gather(vertices) or [vertices]), axis=0
            )
        return MeshData(
            points=self.gather_nodes(self.points),
            cells=self.gather_cells(self.input_nodes[self.owned_cells]),
            cell_type=self.cell_type,
            degree=self.degree,
            subdomains={name: self.gather_subdomain(name) for name in self.subdomains},
            boundaries=boundaries,
            subdomain_numbers=self._numbers[0],
            boundary_numbers=self._numbers[1],
            source=self._source,
            kinds=self._kinds,
        )


def twin(domain: Domain) -> Domain:
    """A copy with the same numbering, on which the arrays of the domain's functions hold too."""
    other = copy.copy(domain)
    other.mesh = distribution.with_own_nodes(domain.mesh)
    other.subdomains, other.boundaries = copy.deepcopy((domain.subdomains, domain.boundaries))
    return other


def _parts(region: Region) -> list[str | int]:
    return (
        list(region) if isinstance(region, Sequence) and not isinstance(region, str) else [region]
    )


def _name(part: str | int, numbers: dict[int, str]) -> str:
    return part if isinstance(part, str) else numbers.get(part, str(part))


def _union(
    region: Region, groups: dict[str, Indices], numbers: dict[int, str], kind: str
) -> Indices:
    for part in _parts(region):
        if _name(part, numbers) not in groups:
            known = ", ".join(map(repr, groups)) or "none"
            raise InputError(f"The mesh has no {kind} {part!r}. Known {kind} names: {known}.")
    members = [groups[_name(part, numbers)] for part in _parts(region)]
    return np.unique(np.concatenate([np.empty(0, np.int32), *members])).astype(np.int32)


def _tagged(
    tags: MeshTags | None,
    names: Mapping[str, Marker | int] | None,
    numbers: dict[int, str],
    mesh: Mesh,
) -> dict[str, Any]:
    """Each group's entities or marker, by name. Enters the tags' numbers in `numbers`."""
    used = set().union(*mesh.comm.allgather(set(np.unique(tags.values).tolist() if tags else [])))
    groups: dict[str, Any] = {}
    for name, given in (names or {}).items():
        if callable(given):
            groups[name] = given
        elif tags is not None and given in used:
            groups[name], numbers[given] = tags.find(given), name
        else:
            raise InputError(f"{name!r} is given as tag {given}, but the tags hold {sorted(used)}.")
    if tags is not None:
        groups |= {str(number): tags.find(number) for number in sorted(used - set(numbers))}
    return groups


def _global_nodes(mesh: Mesh, nodes: Indices) -> Indices:
    return mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)


def _owned_piece(mesh: Mesh) -> MeshData:
    """The nodes and cells that this rank owns, with no groups yet."""
    if not isinstance(mesh, Mesh):
        raise InputError(f"Expected a DOLFINx mesh, not {mesh!r}. Read files with fb.read_mesh.")
    dim, degree = mesh.topology.dim, mesh.geometry.cmaps[0].degree
    if mesh.geometry.dim != dim or degree > 2:
        raise InputError(
            f"The mesh has {dim}D cells of degree {degree} in {mesh.geometry.dim}D space. "
            "Use a mesh of degree 1 or 2 that fills a region of its space."
            + f" If it is flat, make or read it with gdim={dim}."
            * (mesh.geometry.dim > dim)
        )
    points = mesh.geometry.x[: mesh.geometry.index_map().size_local, :dim]
    cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    return MeshData(
        points.astype(np.float64), _global_nodes(mesh, cells), mesh.topology.cell_name(), degree
    )
